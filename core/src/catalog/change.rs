//! Requests to change the catalogue, and the rules that turn one into a record.

use rkyv::{Archive, Deserialize, Serialize};

use super::supertable::growth;
use super::{Catalog, Database, DatabaseOption, DatabaseOptions, Host, NodeChange, Record, Rollup, Vgroup, View};
use crate::schema::{ColumnSpec, SchemaChange, check_name, check_table_name};
use crate::{DatabaseId, DnodeId, Result, VgroupId, bail, limits};

#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub enum CatalogChange {
    CreateDatabase {
        name: String,
        options: Vec<DatabaseOption>,
        if_not_exists: bool,
    },
    AlterDatabase {
        name: String,
        options: Vec<DatabaseOption>,
    },
    DropDatabase {
        name: String,
        if_exists: bool,
    },
    CreateSupertable {
        database: String,
        spec: SupertableSpec,
        if_not_exists: bool,
    },
    AlterSupertable {
        database: String,
        name: String,
        change: SchemaChange,
    },
    CommentSupertable {
        database: String,
        name: String,
        comment: Option<String>,
    },
    /// For schemaless writes: creates the supertable, or adds what it lacks and widens what is too short. A name that
    /// has another type or role already is left alone, for the writer to find in the new version.
    GrowSupertable {
        database: String,
        spec: SupertableSpec,
    },
    DropSupertable {
        database: String,
        name: String,
        if_exists: bool,
    },
    CreateIndex {
        database: String,
        supertable: String,
        name: String,
        tag: String,
        if_not_exists: bool,
    },
    DropIndex {
        database: String,
        name: String,
        if_exists: bool,
    },
    CreateView {
        database: String,
        name: String,
        query: String,
        or_replace: bool,
    },
    DropView {
        database: String,
        name: String,
        if_exists: bool,
    },
    Account(super::account::AccountChange),
    Nodes(NodeChange),
    Redistribute {
        vgroup: VgroupId,
        dnodes: Vec<DnodeId>,
    },
    Topic(super::topic::TopicChange),
    Tsma {
        database: String,
        change: super::TsmaChange,
    },
    CreateRollupSupertable {
        database: String,
        spec: SupertableSpec,
        rollup: Rollup,
        if_not_exists: bool,
    },
    Stream(super::stream::StreamChange),
    Split(VgroupId),
    Balance,
    KillTransaction(u64),
}

#[derive(Debug, Clone, Default, PartialEq, Archive, Serialize, Deserialize)]
pub struct SupertableSpec {
    pub name: String,
    /// The key timestamp comes first.
    pub columns: Vec<ColumnSpec>,
    pub tags: Vec<ColumnSpec>,
    pub composite_key: bool,
    pub comment: Option<String>,
    pub is_virtual: bool,
}

impl Catalog {
    /// The record that carries out a change; `None` if there is nothing to do.
    pub fn plan(&self, change: CatalogChange, now_ms: i64, online: &[Host]) -> Result<Option<Record>> {
        use CatalogChange::*;
        Ok(Some(match change {
            CreateDatabase { name, if_not_exists: true, .. } if self.databases.contains_key(&name) => return Ok(None),
            CreateDatabase { name, options, .. } => {
                Record::AddDatabase(self.new_database(name, &options, now_ms, online)?)
            }
            AlterDatabase { name, options } => {
                if let Some(fixed) = options.iter().find_map(|option| option.name_if_fixed()) {
                    bail!(
                        BAD_DATABASE_OPTION,
                        "{fixed} is fixed when a database is created; copy the data to a new one"
                    );
                }
                let database = self.database(&name)?;
                let replicas = options.iter().rev().find_map(|option| option.replicas());
                let placements = replicas.map_or(Ok(Vec::new()), |count| self.resize(database, count, online))?;
                let options = database.options.clone().with(&options)?;
                match placements.is_empty() {
                    true => Record::SetOptions { database: name, options },
                    false => Record::Place { database: name, options, placements },
                }
            }
            DropDatabase { name, if_exists: true } if !self.databases.contains_key(&name) => return Ok(None),
            DropDatabase { name, .. } => Record::DropDatabase { database: self.database(&name)?.name.clone() },
            CreateSupertable { database, spec, if_not_exists } => {
                return self.create_supertable(database, spec, None, if_not_exists, now_ms);
            }
            CreateRollupSupertable { database, spec, rollup, if_not_exists } => {
                return self.create_supertable(database, spec, Some(rollup), if_not_exists, now_ms);
            }
            AlterSupertable { database, name, change } => {
                let owner = self.database(&database)?;
                self.edited(database, &name, now_ms, |supertable| {
                    supertable.alter(&[change])?;
                    owner.check_tsmas(&name, &supertable.schema)
                })?
            }
            CommentSupertable { database, name, comment } => self.edited(database, &name, now_ms, |supertable| {
                supertable.comment = comment;
                Ok(())
            })?,
            GrowSupertable { database, spec } => {
                let owner = self.database(&database)?;
                match owner.supertables.get(&spec.name).map(|supertable| growth(&supertable.schema, &spec)) {
                    None => return self.create_supertable(database, spec, None, false, now_ms),
                    Some(changes) if changes.is_empty() => return Ok(None),
                    Some(changes) => {
                        self.edited(database, &spec.name, now_ms, |supertable| supertable.alter(&changes))?
                    }
                }
            }
            DropSupertable { database, name, if_exists } => match self.database(&database)?.supertables.get(&name) {
                Some(_) => Record::DropSupertable { database, name },
                None if if_exists => return Ok(None),
                None => {
                    bail!(NO_SUCH_SUPERTABLE, "supertable `{name}` does not exist; SHOW STABLES lists those that do")
                }
            },
            CreateIndex { database, supertable, name, tag, if_not_exists } => {
                let owner = self.database(&database)?;
                match owner.indexed_by(&name).is_some() || owner.tsma(&name).is_some() {
                    true if if_not_exists => return Ok(None),
                    true => bail!(INVALID_OPERATION, "index `{name}` exists already; choose another name"),
                    false => self.edited(database, &supertable, now_ms, |owner| owner.add_index(name, &tag, now_ms))?,
                }
            }
            DropIndex { database, name, if_exists } => match self.database(&database)?.indexed_by(&name) {
                Some(owner) if owner.indexes.iter().all(|index| index.name != name) => {
                    self.database(&database)?.without_tsmas(|index| index.name == name)
                }
                Some(owner) => self.edited(database, &owner.name, now_ms, |supertable| {
                    supertable.indexes.retain(|index| index.name != name);
                    Ok(())
                })?,
                None if if_exists => return Ok(None),
                None => bail!(INVALID_OPERATION, "index `{name}` does not exist; SHOW INDEXES lists those that do"),
            },
            Tsma { database, change } => return self.plan_tsma(database, change, now_ms),
            CreateView { database, name, query, or_replace } => {
                check_table_name(&name)?;
                if self.database(&database)?.views.contains_key(&name) && !or_replace {
                    bail!(TABLE_EXISTS, "view `{name}` exists already; use CREATE OR REPLACE VIEW");
                }
                Record::PutView { database, name, view: View { query, created_ms: now_ms } }
            }
            DropView { database, name, if_exists } => match self.database(&database)?.views.get(&name) {
                Some(_) => Record::DropView { database, name },
                None if if_exists => return Ok(None),
                None => bail!(NO_SUCH_TABLE, "view `{name}` does not exist; SHOW VIEWS lists those that do"),
            },
            Topic(change) => return Ok(self.plan_topics(change, now_ms)?.map(Record::Topic)),
            Account(change) => return Ok(self.plan_accounts(change, now_ms)?.map(Record::Account)),
            Nodes(change) => return self.plan_nodes(change, now_ms, online),
            Split(vgroup) => self.plan_split(vgroup, &Vec::from_iter(online.iter().map(|host| host.id)))?,
            Balance => Record::Balance,
            KillTransaction(id) => self.plan_kill(id)?,
            Stream(change) => {
                let online = Vec::from_iter(online.iter().map(|host| host.id));
                return Ok(self.plan_streams(change, now_ms, &online)?.map(Record::Stream));
            }
            Redistribute { vgroup, dnodes } => self.redistribute(vgroup, dnodes, online)?,
        }))
    }

    fn new_database(&self, name: String, given: &[DatabaseOption], now_ms: i64, online: &[Host]) -> Result<Database> {
        check_name("database", &name, limits::DATABASE_NAME_BYTES_MAX)?;
        if self.databases.contains_key(&name) || matches!(&*name, "information_schema" | "performance_schema") {
            bail!(DATABASE_EXISTS, "database `{name}` exists already; add IF NOT EXISTS or choose another name");
        }
        let options = DatabaseOptions::new(given)?;
        let replicas = given.iter().rev().find_map(|option| option.replicas()).unwrap_or(1);
        // One vnode for each core.
        let cores: u32 = online.iter().filter(|host| !host.is_compute_only).map(|host| host.cores).sum();
        let usual = (cores / replicas.max(1)).clamp(1, limits::VGROUPS_MAX);
        let count = given.iter().fold(usual, |count, option| match option {
            DatabaseOption::Vgroups(given) => *given,
            _ => count,
        });
        let vgroup = |(dnodes, position): (Vec<DnodeId>, u32)| Vgroup {
            id: VgroupId(self.last_vgroup.0 + 1 + position),
            first_hash: ((u64::from(position) << 32) / u64::from(count)) as u32,
            dnodes,
            ancestors: Vec::new(),
        };
        Ok(Database {
            id: DatabaseId(self.last_id + 1),
            name,
            created_ms: now_ms,
            options,
            vgroups: self.place(count, replicas, online)?.into_iter().zip(0..).map(vgroup).collect(),
            supertables: Default::default(),
            views: Default::default(),
            tsmas: Vec::new(),
            topics: Default::default(),
            streams: Default::default(),
        })
    }
}
