//! DROP TABLE, STABLE and VTABLE.

use ahash::AHashSet;
use tidemill_core::catalog::{CatalogChange, TsmaChange};
use tidemill_core::mutation::{DroppedTable, Mutation};
use tidemill_core::{Code, Error, Result, error};

use super::check_kind;
use crate::Session;
use crate::ast::{TableName, TableWord};

impl Session {
    /// Every name is checked before anything is dropped.
    pub(super) async fn drop_tables(
        &self,
        sql: &str,
        kind: TableWord,
        mut names: Vec<(TableName, bool)>,
    ) -> Result<()> {
        let mut seen = AHashSet::new();
        names.retain(|(table, _)| seen.insert((table.database.clone(), table.name.clone())));
        let database_of = |name: &TableName| {
            self.user_database(name.database.as_deref()).map_err(|error| name.span.locate(sql, error))
        };
        let databases = names.iter().map(|(name, _)| database_of(name)).collect::<Result<Vec<_>>>()?;
        let wanted: Vec<_> =
            databases.iter().zip(&names).map(|(database, (name, _))| (database, name.name.as_str())).collect();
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
}
