//! The mnode's state: databases, their placement, supertables and views.
//!
//! A [`Catalog`] is immutable once published. A [`CatalogChange`] is planned against the newest one into [`Record`]s,
//! which state results rather than requests, so that replaying a log never depends on the rules of the day.

pub mod account;
mod change;
mod options;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use change::{CatalogChange, SupertableSpec};
pub use options::{CacheModel, DatabaseOption, DatabaseOptions, MINUTES_PER_DAY};
use serde::{Deserialize, Serialize};

use crate::schema::Schema;
use crate::{Code, ColumnId, DatabaseId, Error, Result, SupertableId, VgroupId};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    /// Rises with every change.
    pub version: u64,
    /// The greatest id yet given to a database or supertable.
    last_id: u64,
    last_vgroup: VgroupId,
    pub databases: BTreeMap<String, Arc<Database>>,
    #[serde(default)]
    pub accounts: Arc<account::Accounts>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Database {
    pub id: DatabaseId,
    pub name: String,
    pub created_ms: i64,
    pub options: DatabaseOptions,
    /// In ascending order of `first_hash`, which starts at 0.
    pub vgroups: Vec<Vgroup>,
    pub supertables: BTreeMap<String, Arc<Supertable>>,
    pub views: BTreeMap<String, View>,
}

/// A shard of a database. It owns the tables whose names hash from `first_hash` up to the next vgroup's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vgroup {
    pub id: VgroupId,
    pub first_hash: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Supertable {
    pub id: SupertableId,
    pub name: String,
    pub created_ms: i64,
    pub updated_ms: i64,
    pub schema: Schema,
    pub comment: Option<String>,
    pub is_virtual: bool,
    pub indexes: Vec<TagIndex>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TagIndex {
    pub name: String,
    pub tag: ColumnId,
    pub created_ms: i64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    pub query: String,
    pub created_ms: i64,
}

/// One step of the catalogue's log. These types are a stored format: a new field needs a default.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Record {
    AddDatabase(Database),
    SetOptions { database: String, options: DatabaseOptions },
    DropDatabase { database: String },
    PutSupertable { database: String, supertable: Supertable },
    DropSupertable { database: String, name: String },
    PutView { database: String, name: String, view: View },
    DropView { database: String, name: String },
    Account(account::AccountRecord),
}

impl Catalog {
    pub fn database(&self, name: &str) -> Result<&Arc<Database>> {
        self.databases.get(name).ok_or_else(|| {
            let known = self.databases.keys().map(String::as_str);
            Error::unknown(Code::NO_SUCH_DATABASE, "database", name, known, "SHOW DATABASES")
        })
    }

    /// The database that a vgroup belongs to.
    pub fn database_of(&self, vgroup: VgroupId) -> Option<&Arc<Database>> {
        self.databases.values().find(|database| database.vgroups.iter().any(|known| known.id == vgroup))
    }

    /// Whether the vgroup existed and was dropped, as opposed to being newer than this version.
    pub fn has_dropped(&self, vgroup: VgroupId) -> bool {
        vgroup <= self.last_vgroup && self.database_of(vgroup).is_none()
    }

    /// The greatest id that a supertable can have in this version.
    pub fn last_supertable(&self) -> SupertableId {
        SupertableId(self.last_id)
    }

    /// Applies a record that [`Catalog::plan`] made from this version.
    pub fn apply(&mut self, record: Record) {
        self.version += 1;
        match record {
            Record::AddDatabase(database) => {
                self.last_id = database.id.0;
                self.last_vgroup = database.vgroups.iter().map(|vgroup| vgroup.id).fold(self.last_vgroup, Ord::max);
                self.databases.insert(database.name.clone(), Arc::new(database));
            }
            Record::SetOptions { database, options } => self.edit(&database).options = options,
            Record::DropDatabase { database } => drop(self.databases.remove(&database)),
            Record::PutSupertable { database, supertable } => {
                self.last_id = self.last_id.max(supertable.id.0);
                self.edit(&database).supertables.insert(supertable.name.clone(), Arc::new(supertable));
            }
            Record::DropSupertable { database, name } => drop(self.edit(&database).supertables.remove(&name)),
            Record::PutView { database, name, view } => drop(self.edit(&database).views.insert(name, view)),
            Record::DropView { database, name } => drop(self.edit(&database).views.remove(&name)),
            Record::Account(record) => self.apply_to_accounts(record),
        }
    }

    fn edit(&mut self, database: &str) -> &mut Database {
        Arc::make_mut(self.databases.get_mut(database).expect("a record names a database that exists"))
    }
}

impl Database {
    pub fn supertable(&self, name: &str) -> Result<&Arc<Supertable>> {
        self.supertables.get(name).ok_or_else(|| {
            let known = self.supertables.keys().map(String::as_str);
            Error::unknown(Code::NO_SUCH_TABLE, "supertable", name, known, "SHOW STABLES")
        })
    }

    pub fn supertable_by_id(&self, id: SupertableId) -> Option<&Arc<Supertable>> {
        self.supertables.values().find(|supertable| supertable.id == id)
    }

    /// The position in `vgroups` of a table's owner. The hash is part of the stored format.
    pub fn vgroup_position(&self, table_name: &str) -> usize {
        let hash = (xxhash_rust::xxh3::xxh3_64(table_name.as_bytes()) >> 32) as u32;
        self.vgroups.partition_point(|vgroup| vgroup.first_hash <= hash) - 1
    }

    pub fn vgroup_of(&self, table_name: &str) -> VgroupId {
        self.vgroups[self.vgroup_position(table_name)].id
    }
}
