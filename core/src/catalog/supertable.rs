//! The rules for creating a supertable, and for changing its schema and its indexes.

use super::{Catalog, Database, Record, Rollup, Supertable, SupertableSpec, TagIndex};
use crate::schema::{Role, Schema, SchemaChange, check_name, check_table_name};
use crate::{Result, SupertableId, bail, error, limits};

impl Catalog {
    pub(super) fn create_supertable(
        &self,
        database: String,
        spec: SupertableSpec,
        rollup: Option<Rollup>,
        if_not_exists: bool,
        now_ms: i64,
    ) -> Result<Option<Record>> {
        let owner = self.database(&database)?;
        let supertable = match owner.supertables.contains_key(&spec.name) {
            true if if_not_exists => return Ok(None),
            true => bail!(SUPERTABLE_EXISTS, "supertable `{}` exists already; add IF NOT EXISTS", spec.name),
            false => Supertable { rollup, ..self.new_supertable(owner, spec, now_ms)? },
        };
        supertable.check_rollup(&owner.options)?;
        Ok(Some(Record::PutSupertable { database, supertable }))
    }

    fn new_supertable(&self, database: &Database, spec: SupertableSpec, now_ms: i64) -> Result<Supertable> {
        check_table_name(&spec.name)?;
        if database.options.single_stable && !database.supertables.is_empty() {
            bail!(INVALID_OPERATION, "database `{}` has SINGLE_STABLE 1 and a supertable already", database.name);
        }
        let schema = Schema::new(spec.columns, spec.tags, spec.composite_key)?;
        let first_tag = schema.tags.first().ok_or_else(|| error!(TAG_COUNT, "a supertable needs at least one tag"))?;
        let index =
            TagIndex { name: format!("{}_{}", first_tag.name, spec.name), tag: first_tag.id, created_ms: now_ms };
        Ok(Supertable {
            id: SupertableId(self.last_id + 1),
            name: spec.name,
            created_ms: now_ms,
            updated_ms: now_ms,
            schema,
            comment: spec.comment,
            is_virtual: spec.is_virtual,
            indexes: vec![index],
            rollup: None,
        })
    }

    pub(super) fn edited(
        &self,
        database: String,
        name: &str,
        now_ms: i64,
        edit: impl FnOnce(&mut Supertable) -> Result<()>,
    ) -> Result<Record> {
        let mut supertable = Supertable::clone(self.database(&database)?.supertable(name)?);
        supertable.updated_ms = now_ms;
        edit(&mut supertable)?;
        Ok(Record::PutSupertable { database, supertable })
    }
}

impl Database {
    /// The supertable that has an index of this name.
    pub fn indexed_by(&self, index_name: &str) -> Option<&Supertable> {
        let has_index = |supertable: &&Supertable| supertable.indexes.iter().any(|index| index.name == index_name);
        let of_sma = || self.supertables.get(&self.tsma(index_name).filter(|it| it.is_index)?.table).map(|it| &**it);
        self.supertables.values().map(|supertable| &**supertable).find(has_index).or_else(of_sma)
    }
}

impl Supertable {
    pub(super) fn alter(&mut self, changes: &[SchemaChange]) -> Result<()> {
        let adds_or_drops =
            |it: &SchemaChange| matches!(it, SchemaChange::Add(Role::Column, _) | SchemaChange::Drop(Role::Column, _));
        if self.rollup.is_some() && changes.iter().any(adds_or_drops) {
            bail!(BAD_ALTER, "`{}` has a ROLLUP, so its columns are fixed; create another supertable", self.name);
        }
        self.schema = self.schema.altered(changes)?;
        self.indexes.retain(|index| self.schema.tags.iter().any(|tag| tag.id == index.tag));
        Ok(())
    }

    pub(super) fn add_index(&mut self, name: String, tag_name: &str, now_ms: i64) -> Result<()> {
        check_name("index", &name, limits::TABLE_NAME_BYTES_MAX)?;
        let tag = self.schema.find(Role::Tag, tag_name)?;
        if let Some(index) = self.indexes.iter().find(|index| index.tag == tag.id) {
            bail!(INVALID_OPERATION, "tag `{tag_name}` has the index `{}` already", index.name);
        }
        self.indexes.push(TagIndex { name, tag: tag.id, created_ms: now_ms });
        Ok(())
    }
}

/// The changes that let `schema` hold what `wanted` describes, apart from its key timestamp.
pub(super) fn growth(schema: &Schema, wanted: &SupertableSpec) -> Vec<SchemaChange> {
    let columns = wanted
        .columns
        .iter()
        .skip(1)
        .map(|spec| (Role::Column, spec, schema.column(&spec.name), schema.tag(&spec.name)));
    let tags = wanted.tags.iter().map(|spec| (Role::Tag, spec, schema.tag(&spec.name), schema.column(&spec.name)));
    columns
        .chain(tags)
        .filter_map(|(role, spec, existing, in_other_role)| match (existing, in_other_role) {
            (None, None) => Some(SchemaChange::Add(role, spec.clone())),
            (Some(existing), _)
                if existing.data_type.same_kind(spec.data_type)
                    && existing.data_type.length() < spec.data_type.length() =>
            {
                Some(SchemaChange::Widen(role, spec.name.clone(), spec.data_type))
            }
            _ => None,
        })
        .collect()
}
