//! ALTER TABLE, STABLE and VTABLE.

use tidemill_core::catalog::{CatalogChange, Database, Supertable};
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::schema::{Role, Schema, SchemaChange};
use tidemill_core::table::{TableChange, TableKind};
use tidemill_core::{Result, bail};

use super::create::{check_column_name, check_spec};
use super::{TableOptions, check_kind, compression};
use crate::Session;
use crate::ast::{Alteration, Setting, TableName, TableWord};
use crate::names::{Relation, Table};
use crate::write::ValueReader;

impl Session {
    pub(super) async fn alter_table(
        &self,
        sql: &str,
        kind: TableWord,
        name: &TableName,
        action: Alteration,
        warnings: &mut Vec<String>,
    ) -> Result<()> {
        match self.relation(name).await? {
            Relation::Super(database, supertable) => {
                check_kind(kind, &name.name, true, supertable.is_virtual)?;
                for change in supertable_changes(sql, &database, &supertable, action, warnings)? {
                    self.cluster.change_catalog(change).await?;
                }
                Ok(())
            }
            Relation::Table(table) => {
                check_kind(kind, &name.name, false, table.is_virtual())?;
                let changes = self.table_changes(sql, &table, action, warnings).await?;
                // A change that cannot work is refused here, rather than after it has been logged.
                if let TableKind::Normal(schema) = &table.meta.altered(&changes)?.kind {
                    table.database.check_tsmas(&name.name, schema)?;
                }
                let mutation = Frame::new(&Mutation::AlterTable(table.id, changes));
                self.cluster.mutate(table.vgroup, mutation).await?.all_tables().map(drop)
            }
            Relation::View(..) => bail!(BAD_ALTER, "`{}` is a view; change it with CREATE OR REPLACE VIEW", name.name),
            Relation::System(_) => bail!(BAD_ALTER, "`{}` is a system table, which can only be read", name.name),
        }
    }

    async fn table_changes(
        &self,
        sql: &str,
        table: &Table,
        action: Alteration,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<TableChange>> {
        let (schema, database) = (table.schema(), &table.database);
        Ok(match action {
            Alteration::Schema(changes, source) => {
                let sourced = match (&changes[..], &source) {
                    ([SchemaChange::Add(_, spec)], Some(source)) => {
                        let path = self.source_path(sql, database, spec.data_type, source).await?;
                        Some(TableChange::SetSourceByName(spec.name.clone(), path))
                    }
                    _ => None,
                };
                checked(changes, schema, database, warnings)?
                    .into_iter()
                    .map(TableChange::Schema)
                    .chain(sourced)
                    .collect()
            }
            Alteration::SetTags(_) if table.supertable.is_none() => vec![TableChange::SetTags(Vec::new())],
            Alteration::SetTags(assignments) => {
                let (mut reader, mut values) = (ValueReader::new(self, sql, self.cluster.now_nanos()), Vec::new());
                for (name, expr) in &assignments {
                    let tag = schema.find(Role::Tag, &name.text).map_err(|error| name.span.locate(sql, error))?;
                    if values.iter().any(|(id, _)| *id == tag.id) {
                        bail!(DUPLICATE_COLUMN, "tag `{}` is set twice", tag.name);
                    }
                    values.push((tag.id, reader.constant(expr, tag, database)?));
                }
                vec![TableChange::SetTags(values)]
            }
            Alteration::SetSource(name, source) => {
                let column = schema.find(Role::Column, &name.text).map_err(|error| name.span.locate(sql, error))?;
                let source = match &source {
                    Some(source) => Some(self.column_source(sql, database, column, source).await?),
                    None => None,
                };
                let path = source.map(|source| [source.source_database, source.source_table, source.source_column]);
                vec![TableChange::SetSource(column.id, path)]
            }
            Alteration::Options(settings) => {
                let options = altered_options(sql, &settings, warnings)?;
                options
                    .comment
                    .map(TableChange::SetComment)
                    .into_iter()
                    .chain(options.ttl_days.map(TableChange::SetTtl))
                    .collect()
            }
        })
    }
}

fn supertable_changes(
    sql: &str,
    database: &Database,
    supertable: &Supertable,
    action: Alteration,
    warnings: &mut Vec<String>,
) -> Result<Vec<CatalogChange>> {
    let (owner, name) = (database.name.clone(), supertable.name.clone());
    match action {
        Alteration::Schema(changes, None) => {
            let alter = |change| CatalogChange::AlterSupertable { database: owner.clone(), name: name.clone(), change };
            Ok(checked(changes, &supertable.schema, database, warnings)?.into_iter().map(alter).collect())
        }
        Alteration::Options(settings) => {
            let options = altered_options(sql, &settings, warnings)?;
            options.check_for_supertable()?;
            Ok(Vec::from_iter(options.comment.map(|comment| CatalogChange::CommentSupertable {
                database: owner,
                name,
                comment,
            })))
        }
        Alteration::SetTags(_) => bail!(BAD_ALTER, "`{name}` is a supertable; tag values belong to its children"),
        Alteration::Schema(..) | Alteration::SetSource(..) => {
            bail!(BAD_ALTER, "`{name}` is a supertable; sources belong to its children")
        }
    }
}

fn altered_options(sql: &str, settings: &[Setting], warnings: &mut Vec<String>) -> Result<TableOptions> {
    if settings.iter().any(|setting| setting.name == "VIRTUAL") {
        bail!(BAD_ALTER, "VIRTUAL is fixed when a table is created");
    }
    if settings.iter().any(|setting| setting.name == "ROLLUP") {
        bail!(BAD_ALTER, "ROLLUP is fixed when a supertable is created; copy the rows to a new one");
    }
    TableOptions::read(sql, settings, warnings)
}

/// Checks what the schema's own rules do not.
fn checked(
    mut changes: Vec<SchemaChange>,
    schema: &Schema,
    database: &Database,
    warnings: &mut Vec<String>,
) -> Result<Vec<SchemaChange>> {
    for change in &mut changes {
        match change {
            SchemaChange::Add(role, spec) => check_spec(spec, *role, database, warnings)?,
            SchemaChange::Rename { to, .. } => check_column_name(to)?,
            SchemaChange::SetCompression(name, wanted) => {
                compression::check(
                    wanted,
                    schema.find(Role::Column, name)?.data_type,
                    Role::Column,
                    database,
                    warnings,
                )?;
            }
            SchemaChange::Drop(..) | SchemaChange::Widen(..) => {}
        }
    }
    Ok(changes)
}
