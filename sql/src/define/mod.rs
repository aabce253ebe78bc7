//! CREATE, ALTER and DROP. Databases, supertables, views and indexes change in the catalogue; all other tables in the
//! vnodes that own them.
//!
//! Invariant: an option either takes effect, or is refused, or is named in a warning.

mod alter;
pub(crate) mod compression;
mod create;
mod database_options;
mod table_options;
mod tsma;

use ahash::{AHashMap, AHashSet};
pub(crate) use create::describe_child;
use futures_util::future::join_all;
pub(crate) use table_options::TableOptions;
use tidemill_core::catalog::{CatalogChange, TsmaChange};
use tidemill_core::frame::Frame;
use tidemill_core::mutation::{DroppedTable, Mutation};
use tidemill_core::{Code, Error, Result, VgroupId, bail, error};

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
            Definition::DropTables { kind, mut tables } => {
                let mut seen = AHashSet::new();
                tables.retain(|(table, _)| seen.insert((table.database.clone(), table.name.clone())));
                return self.drop_tables(sql, kind, &tables).await;
            }
            Definition::CreateView { name, query, or_replace } => {
                self.view_change(sql, name, &query, or_replace).await?
            }
            Definition::DropView { name, if_exists } => {
                CatalogChange::DropView { database: self.owner_of(&name)?, name: name.name, if_exists }
            }
            Definition::CreateIndex { name, table, tag, if_not_exists } => {
                let database = self.user_database(table.database.as_deref().or(name.database.as_deref()))?.name.clone();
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
        self.move_replicas(change, warnings).await?;
        self.cluster
            .catalog()
            .databases
            .get(&name)
            .inspect(|database| database_options::warn_of_unused_laxity(database, warnings));
        Ok(())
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

    /// Every name is checked before anything is dropped.
    async fn drop_tables(&self, sql: &str, kind: TableWord, names: &[(TableName, bool)]) -> Result<()> {
        let database_of = |name: &TableName| {
            self.user_database(name.database.as_deref()).map_err(|error| name.span.locate(sql, error))
        };
        let databases = names.iter().map(|(name, _)| database_of(name)).collect::<Result<Vec<_>>>()?;
        let wanted: Vec<_> =
            databases.iter().zip(names).map(|(database, (name, _))| (database, name.name.as_str())).collect();
        let (mut changes, mut tables) = (Vec::new(), Vec::new());
        for (((name, if_exists), database), table) in names.iter().zip(&databases).zip(self.find_tables(&wanted).await?)
        {
            let checked = match (database.supertables.get(&name.name), table) {
                (Some(supertable), _) => {
                    let (database, name) = (database.name.clone(), name.name.clone());
                    changes.push(CatalogChange::DropSupertable { database, name, if_exists: true });
                    check_kind(kind, &supertable.name, true, supertable.is_virtual)
                }
                (None, Some(table)) => {
                    tables.push((table.vgroup, DroppedTable::new(table.id, &table.meta)));
                    if database.tsmas_of(&name.name).next().is_some() {
                        let change = TsmaChange::DropAllOf { table: name.name.clone() };
                        changes.push(CatalogChange::Tsma { database: database.name.clone(), change });
                    }
                    check_kind(kind, &name.name, false, table.is_virtual())
                }
                _ if *if_exists => Ok(()),
                _ if kind == TableWord::Stable => database
                    .supertable(&name.name)
                    .map(drop)
                    .map_err(|error| Error { code: Code::NO_SUCH_SUPERTABLE, ..error }),
                _ if database.views.contains_key(&name.name) => {
                    Err(error!(NO_SUCH_TABLE, "`{}` is a view; use DROP VIEW", name.name))
                }
                _ => Err(self.no_such_table(database, &name.name).await),
            };
            checked.map_err(|error| name.span.locate(sql, error))?;
        }
        self.mutate_all(tables, Mutation::DropNamedTables).await?;
        for change in changes {
            self.cluster.change_catalog(change).await?;
        }
        Ok(())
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
