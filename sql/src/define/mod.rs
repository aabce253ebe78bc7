//! CREATE, ALTER and DROP. Databases, supertables, views and indexes change in the catalogue; all other tables in the
//! vnodes that own them.
//!
//! Invariant: an option either takes effect, or is refused, or is named in a warning.

mod alter;
pub(crate) mod compression;
mod create;
mod database_options;
mod drop;
mod table_options;
mod tsma;

use std::sync::Arc;

use ahash::AHashMap;
pub(crate) use create::describe_child;
use futures_util::future::join_all;
pub(crate) use table_options::TableOptions;
use tidemill_core::catalog::{CatalogChange, Database, TsmaChange};
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::{Code, Result, VgroupId, bail};

use crate::ast::{Definition, Query, TableName, TableWord};
use crate::{Session, query};

/// How many tables one mutation creates or drops.
const TABLES_PER_MUTATION: usize = 4096;

/// Adds a warning, unless the statement has given it already.
pub(crate) fn warn(warnings: &mut Vec<String>, warning: String) {
    if !warnings.contains(&warning) {
        warnings.push(warning);
    }
}

impl Session {
    pub(crate) async fn define(&self, sql: &str, definition: Definition, warnings: &mut Vec<String>) -> Result<()> {
        let change = match definition {
            Definition::CreateDatabase { name, if_not_exists: true, .. } if crate::system::is_database(&name.text) => {
                return Ok(());
            }
            Definition::CreateDatabase { name, options, if_not_exists } => CatalogChange::CreateDatabase {
                name: name.text,
                options: database_options::read(sql, &options, warnings)?,
                if_not_exists,
            },
            Definition::AlterDatabase { name, options } => CatalogChange::AlterDatabase {
                name: self.user_database(Some(&name.text))?.name.clone(),
                options: database_options::read(sql, &options, warnings)?,
            },
            Definition::DropDatabase { name, if_exists } => match self.user_database(Some(&name.text)) {
                Err(error) if error.code != Code::NO_SUCH_DATABASE => return Err(error),
                _ => CatalogChange::DropDatabase { name: name.text, if_exists },
            },
            Definition::CreateTable(table) => return self.create_table(sql, table, warnings).await,
            Definition::CreateChildren(children) => return self.create_children(sql, &children, warnings).await,
            Definition::AlterTable { kind, table, action } => {
                let altered = self.alter_table(sql, kind, &table, action, warnings).await;
                return altered.map_err(|error| table.span.locate(sql, error));
            }
            Definition::DropTables { kind, tables } => return self.drop_tables(sql, kind, tables).await,
            Definition::CreateView { name, query, or_replace } => {
                self.view_change(sql, name, &query, or_replace).await?
            }
            Definition::DropView { name, if_exists } => {
                CatalogChange::DropView { database: self.owner_of(&name)?, name: name.name, if_exists }
            }
            Definition::CreateIndex { name, table, tag, if_not_exists } => {
                let database = self.shared_database(&name, &table)?.name.clone();
                CatalogChange::CreateIndex {
                    database,
                    supertable: table.name,
                    name: name.name,
                    tag: tag.text,
                    if_not_exists,
                }
            }
            Definition::CreateTsma(create) => self.tsma_change(sql, create, warnings).await?,
            Definition::EnableTsmas => {
                warn(warnings, "querySmaOptimize has no effect: a TSMA is used wherever it fits".to_owned());
                return Ok(());
            }
            Definition::DropTsma { name, if_exists } => CatalogChange::Tsma {
                database: self.owner_of(&name)?,
                change: TsmaChange::Drop { name: name.name, if_exists },
            },
            Definition::DropIndex { name, if_exists } => {
                CatalogChange::DropIndex { database: self.owner_of_index(&name)?, name: name.name, if_exists }
            }
        };
        let (CatalogChange::CreateDatabase { name, options, .. } | CatalogChange::AlterDatabase { name, options }) =
            &change
        else {
            return self.user.change_catalog(change).await;
        };
        database_options::warn_of_no_object_storage(options, &self.cluster.node(), warnings);
        let name = name.clone();
        self.change_placement(change, warnings).await?;
        if let Some(database) = self.cluster.catalog().databases.get(&name) {
            database_options::warn_of_unused_laxity(database, warnings);
        }
        Ok(())
    }

    /// The database of an index or a TSMA and of what it is on. Either name may give it.
    pub(crate) fn shared_database(&self, name: &TableName, on: &TableName) -> Result<Arc<Database>> {
        match (name.database.as_deref(), on.database.as_deref()) {
            (Some(own), Some(other)) if own != other => {
                bail!(INVALID_OPERATION, "`{}` must be in the database of `{}`", name.name, on.name)
            }
            (own, other) => self.user_database(other.or(own)),
        }
    }

    fn owner_of(&self, name: &TableName) -> Result<String> {
        Ok(self.user_database(name.database.as_deref())?.name.clone())
    }

    /// With no database named or selected, the one database that has such an index.
    pub(crate) fn owner_of_index(&self, name: &TableName) -> Result<String> {
        let catalog = self.cluster.catalog();
        let owners: Vec<_> =
            catalog.databases.values().filter(|database| database.indexed_by(&name.name).is_some()).collect();
        match owners[..] {
            [only] if name.database.is_none() && self.database.is_none() => Ok(only.name.clone()),
            _ => self.owner_of(name),
        }
    }

    /// The query is bound once now, so that a view that could never be read is refused.
    async fn view_change(&self, sql: &str, name: TableName, query: &Query, or_replace: bool) -> Result<CatalogChange> {
        let database = self.user_database(name.database.as_deref())?;
        if database.supertables.contains_key(&name.name) || self.find_table(&database, &name.name).await?.is_some() {
            bail!(TABLE_EXISTS, "`{}` is a table, which would hide the view; choose another name", name.name);
        }
        let within = Session { database: Some(database.name.clone()), ..self.clone() };
        drop(query::select(&within, sql, query).await?);
        let query = query.span.text(sql).to_owned();
        Ok(CatalogChange::CreateView { database: database.name.clone(), name: name.name, query, or_replace })
    }

    /// Sends each vgroup its items, all vgroups at once, and fails if any table is refused.
    async fn mutate_all<T: Clone>(&self, items: Vec<(VgroupId, T)>, mutation: fn(Vec<T>) -> Mutation) -> Result<()> {
        let mut by_vgroup: AHashMap<VgroupId, Vec<T>> = AHashMap::new();
        items.into_iter().for_each(|(vgroup, item)| by_vgroup.entry(vgroup).or_default().push(item));
        let send = async |(vgroup, items): (VgroupId, Vec<T>)| {
            for chunk in items.chunks(TABLES_PER_MUTATION) {
                self.cluster.mutate(vgroup, Frame::new(&mutation(chunk.to_vec()))).await?.all_tables()?;
            }
            Ok(())
        };
        join_all(by_vgroup.into_iter().map(&send)).await.into_iter().collect()
    }
}

/// STABLE and VTABLE guard against naming a table of another kind by mistake.
fn check_kind(word: TableWord, name: &str, is_supertable: bool, is_virtual: bool) -> Result<()> {
    match word {
        TableWord::Stable if !is_supertable => bail!(NO_SUCH_SUPERTABLE, "`{name}` is not a supertable; say TABLE"),
        TableWord::Vtable if !is_virtual => bail!(INVALID_OPERATION, "`{name}` is not a virtual table; say TABLE"),
        _ => Ok(()),
    }
}
