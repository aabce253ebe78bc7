//! The slow path: why a line does not fit, and how the schemas must grow so that it does.
//!
//! Invariant: only a line that is good in every other way grows a schema, and the first such line decides a type.

use std::collections::BTreeMap;
use std::rc::Rc;

use ahash::AHashMap;
use futures_util::StreamExt;
use tidemill_core::catalog::{CatalogChange, SupertableSpec};
use tidemill_core::schema::{ColumnSpec, Role, check_name, check_table_name};
use tidemill_core::{Code, DataType, Error, Result, bail, error, limits};
use tidemill_net::line::{FieldValue, Kind, excerpt};
use tidemill_net::point::Series;

use super::batch::Destination;
use super::is_the_servers_fault;
use super::measurement::Measurement;
use super::naming::NULL_TAG;

const TIMESTAMP_COLUMN: &str = "_ts";
const CHANGES_IN_FLIGHT: usize = 16;

/// The growth that some lines need, by supertable.
pub(super) struct Survey<'a> {
    pub destination: &'a Destination,
    drafts: BTreeMap<String, Draft>,
}

/// What one supertable gains or widens.
#[derive(Default)]
struct Draft {
    existing: Option<Rc<Measurement>>,
    changes: Changes,
    added_columns: usize,
    added_tags: usize,
}

/// Names with their roles and types, in the order of their first appearance.
#[derive(Default)]
struct Changes {
    list: Vec<(Role, ColumnSpec)>,
    positions: AHashMap<String, usize>,
}

impl<'a> Survey<'a> {
    pub fn new(destination: &'a Destination) -> Self {
        Self { destination, drafts: BTreeMap::new() }
    }

    /// Notes what a row needs, whose time the database keeps, or says why it is refused.
    pub fn admit<'f>(&mut self, series: Series, fields: impl IntoIterator<Item = (&'f str, FieldValue)>) -> Result<()> {
        let (database, name) = (&self.destination.database, series.supertable.clone());
        check_table_name(&name)?;
        let tags = self.destination.child(series)?.tags;
        let draft = self.drafts.entry(name.to_string());
        let draft =
            draft.or_insert_with(|| Draft { existing: self.destination.measurement(&name), ..Draft::default() });
        match &draft.existing {
            Some(existing) if !existing.is_writable() => bail!(
                BAD_LINE,
                "supertable `{}` is virtual or has a composite key, so lines cannot write to it",
                excerpt(&*name)
            ),
            None if database.views.contains_key(&*name) => return Err(name_taken(&name)),
            _ => {}
        }
        let mut needs = Changes::default();
        if tags.is_empty() && draft.find(NULL_TAG).is_none_or(|(role, _)| role != Role::Tag) {
            draft.need(&mut needs, Role::Tag, NULL_TAG, DataType::NChar(0), 0)?;
        }
        for tag in &tags {
            draft.need(&mut needs, Role::Tag, &tag.key, tag.value.kind.data_type(), tag.text.len())?;
        }
        for (key, value) in fields {
            let len = if value.kind.is_string() { value.word as usize } else { 0 };
            draft.need(&mut needs, Role::Column, key, value.kind.data_type(), len)?;
        }
        draft.accept(needs)
    }

    /// Changes the catalogue. Gives the supertables that could not grow, each with the reason.
    pub async fn grow(self) -> Result<Vec<(String, Error)>> {
        let destination = self.destination;
        let drafts = self.drafts.into_iter().filter(|(_, draft)| !draft.changes.list.is_empty());
        let changes = drafts.map(async |(name, draft)| (name.clone(), destination.grow(draft.into_spec(name)).await));
        let mut outcomes = futures_util::stream::iter(changes).buffered(CHANGES_IN_FLIGHT);
        let mut refused = Vec::new();
        while let Some((name, outcome)) = outcomes.next().await {
            match outcome {
                Ok(()) => {}
                Err(error) if is_the_servers_fault(&error) || error.code == Code::NOT_PERMITTED => return Err(error),
                Err(error) => refused.push((name, error)),
            }
        }
        Ok(refused)
    }
}

impl Destination {
    /// Creates the supertable, or adds and widens what `spec` has more of. No write changes a schema in another way.
    pub async fn grow(&self, spec: SupertableSpec) -> Result<()> {
        let (cluster, database) = (&self.ingest.cluster, &self.database);
        self.rights.require_definition(database, &spec.name)?;
        if !database.supertables.contains_key(&spec.name) {
            let found = cluster.find_tables(database.vgroup_of(&spec.name), vec![spec.name.clone()]).await?;
            if found.iter().any(Option::is_some) {
                return Err(name_taken(&spec.name));
            }
        }
        cluster.change_catalog(CatalogChange::GrowSupertable { database: database.name.clone(), spec }).await
    }
}

fn name_taken(name: &str) -> Error {
    error!(TABLE_EXISTS, "`{}` names a table or view that is no supertable; rename the measurement", excerpt(name))
}

impl Draft {
    fn find(&self, name: &str) -> Option<(Role, DataType)> {
        self.changes.find(name).or_else(|| match &self.existing {
            Some(existing) => existing.find(name).map(|(role, column)| (role, column.data_type)),
            None => (name == TIMESTAMP_COLUMN).then_some((Role::Column, DataType::Timestamp)),
        })
    }

    /// Adds to `needs` what it takes to hold one tag or field, whose value has `len` bytes if it is a string.
    fn need(&self, needs: &mut Changes, role: Role, name: &str, given: DataType, len: usize) -> Result<()> {
        let noun = |role| if role == Role::Tag { "tag" } else { "field" };
        check_name(noun(role), name, limits::COLUMN_NAME_BYTES_MAX)?;
        let shown = || format!("{} `{}`", noun(role), excerpt(name));
        if role == Role::Tag && len > limits::TAG_LENGTH_MAX as usize {
            bail!(VALUE_TOO_LONG, "{} has more than {} bytes; make it a field", shown(), limits::TAG_LENGTH_MAX);
        }
        let key = self.existing.as_ref().map_or(TIMESTAMP_COLUMN, |found| &found.supertable.schema.columns[0].name);
        if role == Role::Column && name == key {
            bail!(BAD_LINE, "{} takes no value, since its column is TIMESTAMP and the key; use another name", shown());
        }
        let data_type = match needs.find(name).or_else(|| self.find(name)) {
            None => given,
            Some((known, _)) if known != role => {
                bail!(DUPLICATE_COLUMN, "{} is also a {}; rename one of them", shown(), noun(known))
            }
            Some((_, known)) if !(known.same_kind(given) || role == Role::Tag && known.is_text()) => {
                let remedy = match Kind::of(known).filter(|_| role == Role::Column) {
                    Some(kind) => format!("write it like {}, or use another name", kind.example()),
                    None => "use another name, or write it with SQL".to_owned(),
                };
                bail!(BAD_LINE, "{} is {} here, but its column is {}; {remedy}", shown(), given.name(), known.name())
            }
            Some((_, known)) if known.length().is_none_or(|length| len <= length as usize) => return Ok(()),
            Some((_, known)) => known,
        };
        // TDengine's rule, which leaves short strings room to vary.
        let length = if len < 1024 { (len + 1).next_power_of_two() } else { len };
        needs.put(role, ColumnSpec::new(name, data_type.with_length(length as u32)));
        Ok(())
    }

    /// Takes on all of one line's needs, or none.
    fn accept(&mut self, needs: Changes) -> Result<()> {
        let added = |role| needs.list.iter().filter(|need| need.0 == role && self.find(&need.1.name).is_none()).count();
        let (added_columns, added_tags) =
            (self.added_columns + added(Role::Column), self.added_tags + added(Role::Tag));
        let schema = self.existing.as_ref().map(|existing| &existing.supertable.schema);
        let (columns, tags) = schema.map_or((1, 0), |schema| (schema.columns.len(), schema.tags.len()));
        if tags + added_tags > limits::TAGS_MAX {
            bail!(TOO_MANY_COLUMNS, "a measurement has at most {} tags; make some of them fields", limits::TAGS_MAX);
        }
        if columns + added_columns + tags + added_tags > limits::COLUMNS_MAX {
            bail!(TOO_MANY_COLUMNS, "a measurement has at most {} columns and tags; split it", limits::COLUMNS_MAX);
        }
        (self.added_columns, self.added_tags) = (added_columns, added_tags);
        needs.list.into_iter().for_each(|(role, spec)| self.changes.put(role, spec));
        Ok(())
    }

    fn into_spec(self, name: String) -> SupertableSpec {
        let key = ColumnSpec::new(TIMESTAMP_COLUMN, DataType::Timestamp);
        let mut spec = SupertableSpec { name, columns: vec![key], ..SupertableSpec::default() };
        for (role, column) in self.changes.list {
            (if role == Role::Tag { &mut spec.tags } else { &mut spec.columns }).push(column);
        }
        spec
    }
}

impl Changes {
    fn find(&self, name: &str) -> Option<(Role, DataType)> {
        self.positions.get(name).map(|&position| (self.list[position].0, self.list[position].1.data_type))
    }

    fn put(&mut self, role: Role, spec: ColumnSpec) {
        match *self.positions.entry(spec.name.clone()).or_insert(self.list.len()) {
            position if position < self.list.len() => self.list[position].1 = spec,
            _ => self.list.push((role, spec)),
        }
    }
}
