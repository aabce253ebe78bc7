//! Streams, how far each has come, and the nodes that run them.
//!
//! Invariant: a stream has at most one runner, which its `epoch` names. Whatever stops or moves a stream gives it a new
//! epoch, and a checkpoint that bears an older one is refused.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::account::UserId;
use super::{Catalog, Database};
use crate::schema::check_name;
use crate::{DnodeId, LogIndex, Result, SupertableId, VgroupId, bail, limits};

const STREAMS_MAX: usize = 1000;

/// It belongs to the database that it reads, but its name is unique in the cluster.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Stream {
    /// The version of the catalogue that added it.
    pub id: u64,
    pub created_ms: i64,
    pub definition: StreamDefinition,
    pub is_paused: bool,
    /// `None` while no node can run it.
    pub runner: Option<DnodeId>,
    pub epoch: u64,
    pub progress: Progress,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct StreamDefinition {
    pub name: String,
    /// The whole CREATE STREAM.
    pub sql: String,
    /// The author's: an IANA name, a POSIX rule, or seconds east of UTC. `None` is the node's.
    pub zone: Option<String>,
    /// `None` is root.
    pub author: Option<UserId>,
    pub source_database: String,
    /// The supertable that it reads all or part of, or else the normal table.
    pub source: String,
    pub target_database: String,
    pub target: String,
    pub target_id: SupertableId,
    /// The target's column for each that the query gives.
    pub columns: Vec<String>,
}

/// All that a new runner needs. The output reflects every log entry up to these positions.
#[derive(
    Debug, Clone, Default, PartialEq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
#[serde(default)]
pub struct Progress {
    pub positions: Vec<Position>,
    /// The earliest time that the stream answers for.
    pub origin: Option<i64>,
    /// Windows that end before this are closed, and have been written.
    pub frontier: Option<i64>,
    /// Whether the rows that were stored before the stream are still to be read.
    pub owes_history: bool,
    /// Why its last round failed.
    pub failure: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Position {
    pub vgroup: VgroupId,
    pub read: LogIndex,
    /// The latest timestamp that was written there.
    pub newest: Option<i64>,
}

#[derive(Debug, Clone, PartialEq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum StreamChange {
    Create {
        definition: Box<StreamDefinition>,
        progress: Progress,
        if_not_exists: bool,
    },
    Drop(u64),
    Pause(u64),
    /// With where to go on from, if not from the checkpoint.
    Resume(u64, Option<Progress>),
    Checkpoint {
        id: u64,
        epoch: u64,
        progress: Progress,
    },
    /// Moves one stream that is on no node, or on the wrong one.
    Assign,
    CreateSnode(DnodeId),
    DropSnode(DnodeId),
}

/// A stored format.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum StreamRecord {
    Put(Box<Stream>),
    Drop { database: String, name: String },
    Checkpoint { database: String, name: String, progress: Progress },
    SetSnodes(BTreeMap<DnodeId, i64>),
}

impl Catalog {
    pub fn streams(&self) -> impl Iterator<Item = &Arc<Stream>> + Clone {
        self.databases.values().flat_map(|database| database.streams.values())
    }

    pub fn stream_named(&self, name: &str) -> Option<&Arc<Stream>> {
        self.databases.values().find_map(|database| database.streams.get(name))
    }

    pub fn stream(&self, id: u64) -> Option<&Arc<Stream>> {
        self.streams().find(|stream| stream.id == id)
    }

    /// Rises with every change but a stream's checkpoint or a consumer's commit, so that caches can outlive those.
    pub fn definitions_version(&self) -> u64 {
        self.version - self.checkpoints
    }

    pub(super) fn plan_streams(
        &self,
        change: StreamChange,
        now_ms: i64,
        online: &[DnodeId],
    ) -> Result<Option<StreamRecord>> {
        let epoch = self.version + 1;
        let put = |stream: Stream| StreamRecord::Put(Box::new(Stream { epoch, ..stream }));
        let copy = |id: u64| self.stream(id).map(|stream| Stream::clone(stream));
        Ok(match change {
            StreamChange::Create { definition, if_not_exists: true, .. }
                if self.stream_named(&definition.name).is_some() =>
            {
                None
            }
            StreamChange::Create { definition, progress, .. } => {
                self.check_new_stream(&definition)?;
                let runner = self.least_busy(self.stream_hosts(self.database(&definition.source_database)?, online));
                let definition = *definition;
                Some(put(Stream {
                    id: epoch,
                    created_ms: now_ms,
                    definition,
                    is_paused: false,
                    runner,
                    epoch,
                    progress,
                }))
            }
            StreamChange::Drop(id) => copy(id).map(|Stream { definition, .. }| StreamRecord::Drop {
                database: definition.source_database,
                name: definition.name,
            }),
            StreamChange::Pause(id) => {
                copy(id).filter(|stream| !stream.is_paused).map(|stream| put(Stream { is_paused: true, ..stream }))
            }
            StreamChange::Resume(id, progress) => copy(id).filter(|stream| stream.is_paused).map(|stream| {
                put(Stream { is_paused: false, progress: progress.unwrap_or(stream.progress), ..stream })
            }),
            StreamChange::Checkpoint { id, epoch, progress } => match copy(id).filter(|stream| stream.epoch == epoch) {
                Some(Stream { definition, .. }) => Some(StreamRecord::Checkpoint {
                    database: definition.source_database,
                    name: definition.name,
                    progress,
                }),
                None => bail!(INVALID_OPERATION, "the stream was stopped or moved meanwhile"),
            },
            StreamChange::Assign => {
                self.misplaced_stream(online).map(|(stream, runner)| put(Stream { runner, ..stream.clone() }))
            }
            StreamChange::CreateSnode(id) => {
                let mut snodes = self.nodes.dnode(id).map(|_| self.nodes.snodes.clone())?;
                if snodes.insert(id, now_ms).is_some() {
                    bail!(INVALID_OPERATION, "dnode {id} is an snode already");
                }
                Some(StreamRecord::SetSnodes(snodes))
            }
            StreamChange::DropSnode(id) => {
                let mut snodes = self.nodes.snodes.clone();
                if snodes.remove(&id).is_none() {
                    bail!(INVALID_OPERATION, "dnode {id} is not an snode; SHOW SNODES lists those that are");
                }
                Some(StreamRecord::SetSnodes(snodes))
            }
        })
    }

    pub(super) fn apply_to_streams(&mut self, record: StreamRecord) {
        match record {
            StreamRecord::Put(mut stream) => {
                let StreamDefinition { source_database, name, .. } = stream.definition.clone();
                self.databases[&source_database].follow_splits(&mut stream.progress.positions);
                self.edit(&source_database).streams.insert(name, stream.into());
            }
            StreamRecord::Drop { database, name } => drop(self.edit(&database).streams.remove(&name)),
            StreamRecord::Checkpoint { database, name, progress } => {
                self.checkpoints += 1;
                let stream = self.edit(&database).streams.get_mut(&name).expect("a record names a stream that exists");
                Arc::make_mut(stream).progress = progress;
            }
            StreamRecord::SetSnodes(snodes) => Arc::make_mut(&mut self.nodes).snodes = snodes,
        }
    }

    pub fn check_new_stream(&self, new: &StreamDefinition) -> Result<()> {
        check_name("stream", &new.name, limits::TABLE_NAME_BYTES_MAX)?;
        if self.stream_named(&new.name).is_some() {
            bail!(STREAM_EXISTS, "stream `{}` exists already; add IF NOT EXISTS or choose another name", new.name);
        }
        if self.streams().count() >= STREAMS_MAX {
            bail!(OUT_OF_RANGE, "a cluster has at most {STREAMS_MAX} streams; DROP STREAM first");
        }
        let (mut fed, mut followed) = (vec![(&new.target_database, &new.target)], 0);
        while let Some(&table) = fed.get(followed) {
            if table == (&new.source_database, &new.source) {
                bail!(INVALID_OPERATION, "the stream would read its own output; write INTO another supertable");
            }
            for known in self.streams().map(|stream| &stream.definition) {
                let target = (&known.target_database, &known.target);
                if (&known.source_database, &known.source) == table && !fed.contains(&target) {
                    fed.push(target);
                }
            }
            followed += 1;
        }
        Ok(())
    }

    /// A stream that is not where it should be, and its new place.
    pub fn misplaced_stream(&self, online: &[DnodeId]) -> Option<(&Stream, Option<DnodeId>)> {
        self.databases.values().filter(|database| !database.streams.is_empty()).find_map(|database| {
            let hosts = self.stream_hosts(database, online);
            let is_placed = |stream: &Stream| stream.runner.map_or(hosts.is_empty(), |runner| hosts.contains(&runner));
            let stream = database.streams.values().find(|stream| !is_placed(stream))?;
            Some((&**stream, self.least_busy(hosts)))
        })
    }

    /// The snodes that are online, or else the nodes that have the data.
    fn stream_hosts(&self, source: &Database, online: &[DnodeId]) -> Vec<DnodeId> {
        let among = |test: &dyn Fn(&DnodeId) -> bool| online.iter().copied().filter(test).collect::<Vec<_>>();
        match among(&|id| self.nodes.snodes.contains_key(id)) {
            none if none.is_empty() => among(&|id| source.vgroups.iter().any(|vgroup| vgroup.dnodes.contains(id))),
            snodes => snodes,
        }
    }

    fn least_busy(&self, hosts: Vec<DnodeId>) -> Option<DnodeId> {
        hosts.into_iter().min_by_key(|&host| self.streams().filter(|stream| stream.runner == Some(host)).count())
    }
}
