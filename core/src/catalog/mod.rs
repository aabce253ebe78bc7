//! The mnode's state: nodes, users, and databases with their placement, supertables, views, TSMAs, topics and streams.
//!
//! A [`Catalog`] is immutable once published. A [`CatalogChange`] is planned against the newest one into [`Record`]s,
//! which state results rather than requests, so that replaying a log never depends on the rules of the day.

pub mod account;
mod burdens;
mod change;
mod nodes;
mod options;
mod placement;
mod retention;
mod split;
mod steering;
pub mod stream;
mod supertable;
pub mod topic;
mod transaction;
mod tsma;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use burdens::{Demand, Demands};
pub use change::{CatalogChange, SupertableSpec};
pub use nodes::{DEFAULT_PORT, Dnode, NodeChange, Nodes, canonical_endpoint};
pub use options::{CacheModel, DatabaseOption, DatabaseOptions, MINUTES_PER_DAY};
pub use placement::{Host, Placement};
pub use retention::{RETENTIONS_MAX, Retention, Rollup};
use serde::{Deserialize, Serialize};
pub use steering::Outlook;
pub use transaction::{Duty, Stage, Transaction};
pub use tsma::{Aggregated, Buckets, Tsma, TsmaChange};

use crate::schema::Schema;
use crate::{Code, ColumnId, DatabaseId, DnodeId, Error, Result, SupertableId, VgroupId};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    /// Rises with every change.
    pub version: u64,
    /// The greatest id yet given to a database or supertable.
    last_id: u64,
    last_vgroup: VgroupId,
    /// How many of the changes were checkpoints of streams, or commits of consumers.
    #[serde(default)]
    checkpoints: u64,
    pub databases: BTreeMap<String, Arc<Database>>,
    #[serde(default)]
    pub accounts: Arc<account::Accounts>,
    #[serde(default)]
    pub nodes: Arc<Nodes>,
    /// Those that have not ended, oldest first.
    #[serde(default)]
    pub transactions: Vec<Transaction>,
    /// The requests of the last transactions to be carried out, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    fulfilled: Vec<u64>,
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
    /// With the SMA indexes, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tsmas: Vec<Tsma>,
    /// By id.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub topics: BTreeMap<u64, Arc<topic::Topic>>,
    /// Those that read it.
    #[serde(default)]
    pub streams: BTreeMap<String, Arc<stream::Stream>>,
}

/// A shard of a database. It owns the tables whose names hash from `first_hash` up to the next vgroup's.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Vgroup {
    pub id: VgroupId,
    pub first_hash: u32,
    /// Where its replicas are wanted. The first is meant to lead.
    #[serde(default = "on_the_founder")]
    pub dnodes: Vec<DnodeId>,
    /// The vgroups that were split to make it, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ancestors: Vec<VgroupId>,
}

fn on_the_founder() -> Vec<DnodeId> {
    vec![DnodeId::FOUNDER]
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rollup: Option<Rollup>,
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

/// One step of the catalogue's log. These types are a stored format: a new field needs a default. `Drain` and
/// `Balance` change nothing themselves: their transactions stay open for as long as the work lasts.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Record {
    AddDatabase(Database),
    SetOptions { database: String, options: DatabaseOptions },
    DropDatabase { database: String },
    PutSupertable { database: String, supertable: Supertable },
    DropSupertable { database: String, name: String },
    SetTsmas { database: String, tsmas: Vec<Tsma> },
    PutView { database: String, name: String, view: View },
    DropView { database: String, name: String },
    Account(account::AccountRecord),
    Topic(topic::TopicRecord),
    Stream(stream::StreamRecord),
    Place { database: String, options: DatabaseOptions, placements: Vec<Placement> },
    Move { placements: Vec<Placement> },
    Split { database: String, whole: VgroupId, halves: Vec<Vgroup> },
    Drain { id: DnodeId },
    Balance,
    PutDnode { id: DnodeId, dnode: Dnode },
    DropDnode { id: DnodeId },
    SetMnodes { dnodes: Vec<DnodeId> },
    SetQnode { id: DnodeId, created_ms: Option<i64> },
    Begin(Transaction),
    Decide { transaction: u64, stage: Stage },
    End { transaction: u64 },
}

impl Catalog {
    pub fn database(&self, name: &str) -> Result<&Arc<Database>> {
        self.databases.get(name).ok_or_else(|| {
            let known = self.databases.keys().map(String::as_str);
            Error::unknown(Code::NO_SUCH_DATABASE, "database", name, known, "SHOW DATABASES")
        })
    }

    pub fn database_by_id(&self, id: DatabaseId) -> Option<&Arc<Database>> {
        self.databases.values().find(|database| database.id == id)
    }

    /// The database that a vgroup belongs to.
    pub fn database_of(&self, vgroup: VgroupId) -> Option<&Arc<Database>> {
        self.databases.values().find(|database| database.vgroup(vgroup).is_some())
    }

    /// Whether the vgroup existed and was dropped, as opposed to being in the making or newer than this version.
    pub fn has_dropped(&self, vgroup: VgroupId) -> bool {
        let mut prepared = self.transactions.iter().flat_map(Transaction::prepared);
        vgroup <= self.last_vgroup && self.placement(vgroup).is_empty() && prepared.all(|new| new.id != vgroup)
    }

    /// Whether the two agree on all but supertables, views and offsets, and the transactions that change those.
    pub fn differs_only_in_schemas(&self, other: &Self) -> bool {
        let bare = |catalog: &Self| {
            let mut bare = Self { version: 0, last_id: 0, checkpoints: 0, ..catalog.clone() };
            bare.transactions.retain(|transaction| !matches!(*transaction.record, Record::PutSupertable { .. }));
            for database in bare.databases.values_mut().map(Arc::make_mut) {
                (database.supertables, database.views) = Default::default();
                for topic in database.topics.values_mut().map(Arc::make_mut) {
                    (topic.groups, topic.revisions, topic.revised_after) = Default::default();
                }
                database.streams.values_mut().for_each(|stream| Arc::make_mut(stream).progress = Default::default());
            }
            bare
        };
        bare(self) == bare(other)
    }

    /// The greatest id that a supertable can have in this version.
    pub fn last_supertable(&self) -> SupertableId {
        SupertableId(self.last_id)
    }

    /// Applies a record that [`Catalog::plan`] made from this version.
    pub fn apply(&mut self, record: Record) {
        self.version += 1;
        self.carry_out(record);
    }

    fn carry_out(&mut self, record: Record) {
        let version = self.version;
        match record {
            Record::AddDatabase(database) => {
                self.use_ids_of(&database);
                self.databases.insert(database.name.clone(), Arc::new(database));
            }
            Record::SetOptions { database, options } => self.edit(&database).options = options,
            Record::DropDatabase { database } => drop(self.databases.remove(&database)),
            Record::PutSupertable { database, supertable } => {
                self.last_id = self.last_id.max(supertable.id.0);
                self.edit(&database).revise(supertable.name.clone(), Some(supertable), version);
            }
            Record::DropSupertable { database, name } => {
                let database = self.edit(&database);
                database.tsmas.retain(|tsma| tsma.table != name);
                database.revise(name, None, version);
            }
            Record::SetTsmas { database, tsmas } => self.edit(&database).tsmas = tsmas,
            Record::PutView { database, name, view } => drop(self.edit(&database).views.insert(name, view)),
            Record::DropView { database, name } => drop(self.edit(&database).views.remove(&name)),
            Record::Topic(record) => self.apply_to_topics(record),
            Record::Account(record) => self.apply_to_accounts(record),
            Record::Stream(record) => self.apply_to_streams(record),
            Record::Place { database, options, placements } => {
                self.edit(&database).options = options;
                self.apply_placements(placements);
            }
            Record::Move { placements } => self.apply_placements(placements),
            Record::Split { database, whole, halves } => self.edit(&database).split(whole, halves, version),
            Record::Drain { .. } | Record::Balance => {}
            Record::PutDnode { id, dnode } => Arc::make_mut(&mut self.nodes).put(id, dnode),
            Record::DropDnode { id } => {
                let nodes = Arc::make_mut(&mut self.nodes);
                nodes.dnodes.remove(&id);
                nodes.snodes.remove(&id);
                nodes.qnodes.remove(&id);
            }
            Record::SetQnode { id, created_ms: Some(ms) } => _ = Arc::make_mut(&mut self.nodes).qnodes.insert(id, ms),
            Record::SetQnode { id, created_ms: None } => _ = Arc::make_mut(&mut self.nodes).qnodes.remove(&id),
            Record::SetMnodes { dnodes } => Arc::make_mut(&mut self.nodes).mnodes = dnodes,
            Record::Begin(transaction) => self.open_transaction(transaction),
            Record::Decide { transaction, stage } => self.decide(transaction, stage),
            Record::End { transaction } => self.end_transaction(transaction),
        }
    }

    fn use_ids_of(&mut self, database: &Database) {
        self.last_id = self.last_id.max(database.id.0);
        self.last_vgroup = database.vgroup_ids().fold(self.last_vgroup, Ord::max);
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

    /// Whether anything follows the logs of its vgroups, which are then kept beyond what the replicas need.
    pub fn has_log_readers(&self) -> bool {
        !self.topics.is_empty() || !self.streams.is_empty()
    }

    pub fn supertable_by_id(&self, id: SupertableId) -> Option<&Arc<Supertable>> {
        self.supertables.values().find(|supertable| supertable.id == id)
    }

    pub fn vgroup(&self, id: VgroupId) -> Option<&Vgroup> {
        self.vgroups.iter().find(|vgroup| vgroup.id == id)
    }

    pub fn vgroup_ids(&self) -> impl Iterator<Item = VgroupId> {
        self.vgroups.iter().map(|vgroup| vgroup.id)
    }

    /// The same for every vgroup.
    pub fn replicas(&self) -> usize {
        self.vgroups[0].dnodes.len()
    }

    /// The position in `vgroups` of a table's owner.
    pub fn vgroup_position(&self, table_name: &str) -> usize {
        self.position_of_hash(table_hash(table_name))
    }

    fn position_of_hash(&self, hash: u32) -> usize {
        self.vgroups.partition_point(|vgroup| vgroup.first_hash <= hash) - 1
    }

    pub fn vgroup_of(&self, table_name: &str) -> VgroupId {
        self.vgroups[self.vgroup_position(table_name)].id
    }
}

/// Decides which vgroup owns a table. It is part of the stored format, and of the native protocol.
pub fn table_hash(name: &str) -> u32 {
    (xxhash_rust::xxh3::xxh3_64(name.as_bytes()) >> 32) as u32
}
