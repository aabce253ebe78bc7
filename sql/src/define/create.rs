//! CREATE TABLE, STABLE and VTABLE.

use std::sync::Arc;

use tidemill_core::catalog::account::Privilege;
use tidemill_core::catalog::{CatalogChange, Database, Rollup, Supertable, SupertableSpec};
use tidemill_core::mutation::Mutation;
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::schema::{ColumnDef, ColumnSpec, Role, Schema, check_table_name};
use tidemill_core::table::{ColumnSource, TableKind, TableMeta, Tags};
use tidemill_core::{ColumnId, DataType, Result, bail, error};

use super::{TableOptions, compression};
use crate::Session;
use crate::access::WrittenTable;
use crate::ast::{ColumnDefinition, CreateChild, CreateTable, Name, SourceColumn, TableName, Using};
use crate::names::Relation;
use crate::write::ValueReader;

/// Names that a query would never read as a column's.
const PSEUDO_COLUMNS: [&str; 12] = [
    "tbname",
    "_rowts",
    "_c0",
    "_wstart",
    "_wend",
    "_wduration",
    "_qstart",
    "_qend",
    "_qduration",
    "_irowts",
    "_isfilled",
    "_irowts_origin",
];

pub(crate) fn describe_child(
    database: &Database,
    supertable: &Supertable,
    name: &str,
    tags: Tags,
    now_nanos: i64,
) -> Result<TableMeta> {
    let kind = TableKind::Child { supertable: supertable.id, composite_key: supertable.schema.composite_key, tags };
    describe(database, name, kind, now_nanos)
}

fn describe(database: &Database, name: &str, kind: TableKind, now_nanos: i64) -> Result<TableMeta> {
    check_table_name(name)?;
    if database.supertables.contains_key(name) {
        bail!(TABLE_EXISTS, "`{name}` is a supertable already; choose another name");
    }
    Ok(TableMeta { name: name.to_owned(), created_ms: now_nanos / 1_000_000, ttl_days: 0, kind, extras: None })
}

pub(super) fn check_column_name(name: &str) -> Result<()> {
    if PSEUDO_COLUMNS.contains(&name) {
        bail!(BAD_IDENTIFIER, "`{name}` is a pseudo-column; choose another name");
    }
    Ok(())
}

pub(super) fn check_spec(
    spec: &mut ColumnSpec,
    role: Role,
    database: &Database,
    warnings: &mut Vec<String>,
) -> Result<()> {
    check_column_name(&spec.name)?;
    compression::check(&mut spec.compression, spec.data_type, role, database, warnings)
}

fn specs(
    sql: &str,
    definitions: &[ColumnDefinition],
    role: Role,
    database: &Database,
    warnings: &mut Vec<String>,
) -> Result<Vec<ColumnSpec>> {
    let spec = |(position, definition): (usize, &ColumnDefinition)| {
        let mut spec = definition.spec.clone();
        let checked = match definition.is_key && (position != 1 || role == Role::Tag) {
            true => Err(error!(INVALID_OPERATION, "only the second column can join the timestamp in the key")),
            false => check_spec(&mut spec, role, database, warnings),
        };
        checked.map(|()| spec).map_err(|error| definition.span.locate(sql, error))
    };
    definitions.iter().enumerate().map(spec).collect()
}

impl Session {
    pub(super) async fn create_table(&self, sql: &str, table: CreateTable, warnings: &mut Vec<String>) -> Result<()> {
        let CreateTable { name, if_not_exists, .. } = &table;
        let database = self.user_database(name.database.as_deref()).map_err(|error| name.span.locate(sql, error))?;
        let options = TableOptions::read(sql, &table.options, warnings)?;
        let columns = specs(sql, &table.columns, Role::Column, &database, warnings)?;
        let tags = specs(sql, &table.tags, Role::Tag, &database, warnings)?;
        let composite_key = table.columns.iter().any(|column| column.is_key);
        if composite_key && (table.is_virtual || options.is_virtual) {
            bail!(INVALID_OPERATION, "a virtual table aligns its sources by time alone, so it has no second key");
        }
        if !tags.is_empty() {
            options.check_for_supertable()?;
            let (comment, is_virtual) = (options.comment.flatten(), options.is_virtual);
            let spec = SupertableSpec { name: name.name.clone(), columns, tags, composite_key, comment, is_virtual };
            return self.create_supertable(&database, spec, options.rollup, *if_not_exists).await;
        }
        if *if_not_exists && database.supertables.contains_key(&name.name) {
            return Ok(());
        }
        let (schema, mut sources) = (Schema::new(columns, tags, composite_key)?, Vec::new());
        for (column, definition) in schema.columns.iter().zip(&table.columns) {
            if let Some(source) = &definition.source {
                sources.push(self.column_source(sql, &database, column, source).await?);
            }
        }
        let kind = TableKind::Normal(Box::new(schema));
        let mut meta = options.apply(describe(&database, &name.name, kind, self.cluster.now_nanos())?)?;
        if table.is_virtual {
            meta.extras.get_or_insert_default().sources = Some(sources);
        }
        self.mutate_all(vec![(database.vgroup_of(&name.name), (meta, *if_not_exists))], Mutation::CreateTables).await
    }

    async fn create_supertable(
        &self,
        database: &Arc<Database>,
        spec: SupertableSpec,
        rollup: Option<Rollup>,
        if_not_exists: bool,
    ) -> Result<()> {
        match self.find_table(database, &spec.name).await? {
            Some(_) if if_not_exists => Ok(()),
            Some(_) => bail!(TABLE_EXISTS, "table `{}` exists already; choose another name", spec.name),
            None => {
                let database = database.name.clone();
                let change = match rollup {
                    Some(rollup) => CatalogChange::CreateRollupSupertable { database, spec, rollup, if_not_exists },
                    None => CatalogChange::CreateSupertable { database, spec, if_not_exists },
                };
                self.cluster.change_catalog(change).await
            }
        }
    }

    /// The supertable that a child in `database` names.
    pub(crate) fn supertable_of(&self, database: &Database, using: &Using) -> Result<Arc<Supertable>> {
        if let Some(other) = using.supertable.database.as_deref().filter(|&named| named != database.name) {
            self.user_database(Some(other))?;
            bail!(INVALID_OPERATION, "a child lives with its supertable; name it as `{other}`.name");
        }
        database.supertable(&using.supertable.name).cloned()
    }

    /// Every child is checked before the first is created.
    pub(super) async fn create_children(
        &self,
        sql: &str,
        children: &[CreateChild],
        warnings: &mut Vec<String>,
    ) -> Result<()> {
        let (now_nanos, rights) = (self.cluster.now_nanos(), self.user.rights()?);
        let (mut reader, mut tables) = (ValueReader::new(self, sql, now_nanos), Vec::with_capacity(children.len()));
        for CreateChild { name, if_not_exists, using, sources } in children {
            let described = async {
                let database = self.user_database(name.database.as_deref())?;
                let supertable =
                    self.supertable_of(&database, using).map_err(|error| using.supertable.span.locate(sql, error))?;
                let tags = reader.tags(using, &database, &supertable)?;
                let options = TableOptions::read(sql, &using.options, warnings)?;
                let mut meta = options.apply(describe_child(&database, &supertable, &name.name, tags, now_nanos)?)?;
                match (sources, supertable.is_virtual) {
                    (None, false) => {}
                    (None, true) => bail!(
                        INVALID_OPERATION,
                        "`{}` is virtual; create its children with CREATE VTABLE",
                        supertable.name
                    ),
                    (Some(_), false) => {
                        bail!(INVALID_OPERATION, "`{}` was not created with VIRTUAL 1", supertable.name)
                    }
                    (Some(sources), true) => {
                        let sources = self.child_sources(sql, &database, &supertable.schema, sources).await?;
                        meta.extras.get_or_insert_default().sources = Some(sources);
                    }
                }
                let child = WrittenTable { name: &name.name, supertable: Some(supertable.id), described: Some(&meta) };
                rights.require_writes(&database, [child].into_iter()).await?;
                Ok((database.vgroup_of(&name.name), (meta, *if_not_exists)))
            };
            tables.push(described.await.map_err(|error| name.span.locate(sql, error))?);
            yield_if_needed().await;
        }
        self.mutate_all(tables, Mutation::CreateTables).await
    }

    async fn child_sources(
        &self,
        sql: &str,
        database: &Database,
        schema: &Schema,
        given: &[(Option<Name>, SourceColumn)],
    ) -> Result<Vec<ColumnSource>> {
        let mut sources: Vec<ColumnSource> = Vec::new();
        for (position, (name, source)) in given.iter().enumerate() {
            let column = match name {
                Some(name) => schema.find(Role::Column, &name.text).map_err(|error| name.span.locate(sql, error))?,
                None => schema.columns.get(position + 1).ok_or_else(|| {
                    error!(
                        COLUMN_COUNT,
                        "there are more sources than the {} columns after the timestamp",
                        schema.columns.len() - 1
                    )
                })?,
            };
            if sources.iter().any(|known| known.column == column.id) {
                bail!(DUPLICATE_COLUMN, "column `{}` is given two sources", column.name);
            }
            sources.push(self.column_source(sql, database, column, source).await?);
        }
        Ok(sources)
    }

    pub(super) async fn column_source(
        &self,
        sql: &str,
        database: &Database,
        column: &ColumnDef,
        source: &SourceColumn,
    ) -> Result<ColumnSource> {
        if column.id == ColumnId::TIMESTAMP {
            bail!(
                INVALID_OPERATION,
                "`{}` is the key and takes no source: it holds the times of all of them",
                column.name
            );
        }
        let [source_database, source_table, source_column] =
            self.source_path(sql, database, column.data_type, source).await?;
        Ok(ColumnSource { column: column.id, source_database, source_table, source_column })
    }

    /// The database, table and column of a source that a virtual column of this type, in `database`, can read.
    pub(super) async fn source_path(
        &self,
        sql: &str,
        database: &Database,
        wanted: DataType,
        SourceColumn { column, span }: &SourceColumn,
    ) -> Result<[String; 3]> {
        // An unqualified source is in the session's database, as every other name is, or else beside the table.
        let owner = column.database.clone().or(self.database.clone()).unwrap_or(database.name.clone());
        let name =
            TableName { database: Some(owner.clone()), name: column.table.clone().unwrap_or_default(), span: *span };
        let checked = self.relation(&name).await.and_then(|relation| match relation {
            Relation::Table(table) if !table.is_virtual() => {
                self.user.rights()?.require_table(Privilege::Read, &table.database, &table.meta)?;
                let (found, precision) =
                    (table.schema().find(Role::Column, &column.name)?.data_type, table.database.options.precision);
                if table.meta.has_composite_key() {
                    bail!(
                        INVALID_OPERATION,
                        "`{}` has a composite key, so its rows cannot be aligned by time",
                        name.name
                    );
                }
                if !found.same_kind(wanted) || found.length() > wanted.length() {
                    bail!(WRONG_VALUE_TYPE, "the source is {found}; declare the virtual column so, not as {wanted}");
                }
                if precision != database.options.precision {
                    bail!(
                        INVALID_OPERATION,
                        "the source counts time in {}; keep the virtual table in a database that does too",
                        precision.name()
                    );
                }
                Ok(())
            }
            _ => bail!(INVALID_OPERATION, "`{}` stores no rows; a source is a normal or a child table", name.name),
        });
        checked.map(|()| [owner, name.name, column.name.clone()]).map_err(|error| span.locate(sql, error))
    }
}
