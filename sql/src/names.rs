//! Finds what a name means, and what a wrong one was probably meant to be.
//!
//! Supertables and views are in the catalogue; every other table is known only to the vnode that its name hashes to.
//! A table takes priority over a view of the same name.

use std::sync::Arc;

use ahash::AHashMap;
use futures_util::StreamExt;
use futures_util::future::{join_all, try_join_all};
use tidemill_core::catalog::{Database, Supertable, View};
use tidemill_core::scan::TableSelection;
use tidemill_core::schema::Schema;
pub use tidemill_core::suggestion;
use tidemill_core::table::{TableKind, TableMeta};
use tidemill_core::{Code, DataType, Error, Result, SupertableId, TableId, VgroupId, bail, error, limits};

use crate::ast::TableName;
use crate::system::{self, SystemTable};
use crate::{Session, listing};

/// The pseudo-column that holds the name of a row's table.
pub(crate) const TABLE_NAME: &str = "tbname";
pub(crate) const TABLE_NAME_TYPE: DataType = DataType::VarChar(limits::TABLE_NAME_BYTES_MAX as u32);
/// The names by which any table's key timestamp goes.
pub(crate) const TIME_NAMES: [&str; 2] = ["_rowts", "_c0"];

/// How many vgroups offer their first batch of tables as suggestions. It bounds the cost of a wrong name.
const SUGGESTING_VGROUPS: usize = 8;

pub enum Relation {
    Super(Arc<Database>, Arc<Supertable>),
    Table(Table),
    View(Arc<Database>, View),
    System(&'static SystemTable),
}

/// A child, normal or virtual table.
#[derive(Debug, Clone)]
pub struct Table {
    pub database: Arc<Database>,
    pub vgroup: VgroupId,
    pub id: TableId,
    pub meta: TableMeta,
    /// `Some` for a child.
    pub supertable: Option<Arc<Supertable>>,
}

/// Finds the supertables of many children. The catalogue knows them by name, so it is searched once for each id.
#[derive(Default)]
pub struct Supertables(AHashMap<SupertableId, Option<Arc<Supertable>>>);

impl Supertables {
    pub fn get(&mut self, database: &Database, id: SupertableId) -> Option<Arc<Supertable>> {
        self.0.entry(id).or_insert_with(|| database.supertable_by_id(id).cloned()).clone()
    }

    /// `None` for a child whose supertable is not in this version of the database.
    pub fn table(
        &mut self,
        database: &Arc<Database>,
        vgroup: VgroupId,
        (id, meta): (TableId, TableMeta),
    ) -> Option<Table> {
        let supertable = match meta.supertable() {
            Some(supertable) => Some(self.get(database, supertable)?),
            None => None,
        };
        Some(Table { database: database.clone(), vgroup, id, meta, supertable })
    }
}

impl Table {
    pub fn schema(&self) -> &Schema {
        match (&self.meta.kind, &self.supertable) {
            (TableKind::Normal(schema), _) => schema,
            (_, supertable) => &supertable.as_ref().expect("a child has its supertable").schema,
        }
    }

    pub fn is_virtual(&self) -> bool {
        self.meta.sources().is_some()
    }
}

impl Session {
    /// The database that a name is in: its own qualifier, or else the session's.
    pub fn database_name<'a>(&'a self, qualifier: Option<&'a str>) -> Result<&'a str> {
        qualifier.or(self.database.as_deref()).ok_or_else(|| {
            error!(NO_DATABASE_SELECTED, "no database is selected; write the name as db.name, or run USE db first")
        })
    }

    /// A database that holds users' data, and in which this user has some right.
    pub fn user_database(&self, qualifier: Option<&str>) -> Result<Arc<Database>> {
        let name = self.database_name(qualifier)?;
        if system::is_database(name) {
            bail!(INVALID_OPERATION, "`{name}` is a system database, which can only be read");
        }
        self.user.rights()?.database(name).cloned()
    }

    /// Something on which the user has some right.
    pub async fn relation(&self, name: &TableName) -> Result<Relation> {
        let relation = self.look_up(name).await?;
        self.require_sight(&relation, &name.name).map(|()| relation)
    }

    async fn look_up(&self, name: &TableName) -> Result<Relation> {
        let database_name = self.database_name(name.database.as_deref())?;
        if system::is_database(database_name) {
            return system::table(database_name, &name.name).map(Relation::System);
        }
        let database = self.user_database(Some(database_name))?;
        if let Some(supertable) = database.supertables.get(&name.name).cloned() {
            return Ok(Relation::Super(database, supertable));
        }
        match (self.find_table(&database, &name.name).await?, database.views.get(&name.name).cloned()) {
            (Some(table), _) => Ok(Relation::Table(table)),
            (None, Some(view)) => Ok(Relation::View(database, view)),
            (None, None) => Err(self.no_such_table(&database, &name.name).await),
        }
    }

    pub async fn find_table(&self, database: &Arc<Database>, name: &str) -> Result<Option<Table>> {
        Ok(self.find_tables(&[(database, name)]).await?.pop().flatten())
    }

    /// Looks the names up with one request to each vgroup, and answers in their order.
    pub async fn find_tables(&self, names: &[(&Arc<Database>, &str)]) -> Result<Vec<Option<Table>>> {
        let mut positions_by_vgroup: AHashMap<VgroupId, Vec<usize>> = AHashMap::new();
        for (position, (database, name)) in names.iter().enumerate() {
            positions_by_vgroup.entry(database.vgroup_of(name)).or_default().push(position);
        }
        let requests = positions_by_vgroup.iter().map(|(&vgroup, positions)| {
            self.cluster.find_tables(vgroup, positions.iter().map(|&position| names[position].1.to_owned()).collect())
        });
        let (mut tables, mut supertables) = (vec![None; names.len()], Supertables::default());
        for (found, (&vgroup, positions)) in try_join_all(requests).await?.into_iter().zip(&positions_by_vgroup) {
            for (found, &position) in found.into_iter().zip(positions) {
                tables[position] = found.and_then(|found| supertables.table(names[position].0, vgroup, found));
            }
        }
        Ok(tables)
    }

    pub async fn no_such_table(&self, database: &Database, name: &str) -> Error {
        let lister = format!("SHOW {}.TABLES", database.name);
        if !self.user.rights().is_ok_and(|rights| rights.sees_all_tables(database)) {
            return Error::unknown(Code::NO_SUCH_TABLE, "table", name, [], &lister);
        }
        let first_batch = async |vgroup| listing::tables(&*self.cluster, vgroup, TableSelection::All).next().await;
        let batches =
            join_all(database.vgroups.iter().take(SUGGESTING_VGROUPS).map(|vgroup| first_batch(vgroup.id))).await;
        let tables = batches.iter().flatten().flatten().flatten().map(|(_, meta)| &meta.name);
        let known = database.supertables.keys().chain(database.views.keys()).chain(tables).map(String::as_str);
        Error::unknown(Code::NO_SUCH_TABLE, "table", name, known, &lister)
    }
}
