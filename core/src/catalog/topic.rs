//! Topics, and how far each consumer group has read them.
//!
//! Invariant: a topic's name is unique among all databases, and its id is never reused, so a commit that arrives late
//! cannot reach a later topic of the same name. These types are a stored format: a new field needs a default.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Catalog, Database};
use crate::schema::{Schema, check_name};
use crate::{Code, Error, LogIndex, Result, SupertableId, TableId, VgroupId, bail, limits};

pub const TOPICS_MAX: usize = 1000;
/// Of one topic.
pub const GROUPS_MAX: usize = 100;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Topic {
    pub id: u64,
    pub name: String,
    pub created_ms: i64,
    pub definition: TopicDefinition,
    /// For each consumer group, the last entry of each vgroup that it has dealt with.
    pub groups: BTreeMap<String, BTreeMap<VgroupId, LogIndex>>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct TopicDefinition {
    /// The whole statement that created it.
    pub sql: String,
    /// In which its times are understood: a name, seconds east of UTC, or nothing for the machine's own.
    pub zone: String,
    pub subject: Subject,
    /// The subject's at that time. The statement's names are looked up here, so that later changes cannot break it.
    pub schema: Option<Schema>,
}

/// The tables whose rows a topic carries.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum Subject {
    Database,
    Children(SupertableId),
    Table(VgroupId, TableId),
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Offset {
    pub topic: u64,
    pub vgroup: VgroupId,
    pub index: LogIndex,
}

#[derive(Debug, Clone, PartialEq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum TopicChange {
    Create { database: String, name: String, definition: Box<TopicDefinition>, if_not_exists: bool },
    Drop { topic: u64 },
    DropGroup { topic: u64, group: String },
    Commit { group: String, offsets: Vec<Offset> },
}

/// One that names a topic which is gone does nothing.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum TopicRecord {
    Add { database: String, topic: Box<Topic> },
    Drop { topic: u64 },
    DropGroup { topic: u64, group: String },
    Commit { group: String, offsets: Vec<Offset> },
}

impl Topic {
    /// Those that can hold its rows.
    pub fn vgroups(&self, database: &Database) -> Vec<VgroupId> {
        match self.definition.subject {
            Subject::Table(vgroup, _) => vec![vgroup],
            Subject::Database | Subject::Children(_) => database.vgroup_ids().collect(),
        }
    }

    pub fn committed(&self, group: &str, vgroup: VgroupId) -> Option<LogIndex> {
        self.groups.get(group)?.get(&vgroup).copied()
    }
}

impl Catalog {
    pub fn topics(&self) -> impl Iterator<Item = (&Arc<Database>, &Arc<Topic>)> {
        self.databases.values().flat_map(|database| database.topics.values().map(move |topic| (database, topic)))
    }

    pub fn topic(&self, name: &str) -> Result<(&Arc<Database>, &Arc<Topic>)> {
        let found = self.topics().find(|(_, topic)| topic.name == name);
        found.ok_or_else(|| Error::unknown(Code::NO_SUCH_TOPIC, "topic", name, [], "SHOW TOPICS"))
    }

    pub fn topic_by_id(&self, id: u64) -> Option<(&Arc<Database>, &Arc<Topic>)> {
        self.databases.values().find_map(|database| Some((database, database.topics.get(&id)?)))
    }

    pub(super) fn plan_topics(&self, change: TopicChange, now_ms: i64) -> Result<Option<TopicRecord>> {
        Ok(Some(match change {
            TopicChange::Create { database, name, definition, if_not_exists } => {
                check_name("topic", &name, limits::TABLE_NAME_BYTES_MAX)?;
                self.database(&database)?;
                match self.topic(&name) {
                    Ok(_) if if_not_exists => return Ok(None),
                    Ok(_) => bail!(TOPIC_EXISTS, "topic `{name}` exists already; add IF NOT EXISTS"),
                    Err(_) if self.topics().count() >= TOPICS_MAX => {
                        bail!(OUT_OF_RANGE, "there are {TOPICS_MAX} topics already; drop one first")
                    }
                    Err(_) => {}
                }
                let (id, definition, groups) = (self.last_id + 1, *definition, BTreeMap::new());
                let topic = Box::new(Topic { id, name, created_ms: now_ms, definition, groups });
                TopicRecord::Add { database, topic }
            }
            TopicChange::Drop { topic } => TopicRecord::Drop { topic },
            TopicChange::DropGroup { topic, group } => TopicRecord::DropGroup { topic, group },
            TopicChange::Commit { group, offsets } => {
                let mut topics = offsets.iter().filter_map(|offset| Some(self.topic_by_id(offset.topic)?.1));
                if let Some(full) = topics.find(|it| it.groups.len() >= GROUPS_MAX && !it.groups.contains_key(&group)) {
                    let name = &full.name;
                    bail!(OUT_OF_RANGE, "topic `{name}` has {GROUPS_MAX} groups already; use DROP CONSUMER GROUP");
                }
                TopicRecord::Commit { group, offsets }
            }
        }))
    }

    pub(super) fn apply_to_topics(&mut self, record: TopicRecord) {
        match record {
            TopicRecord::Add { database, topic } => {
                self.last_id = self.last_id.max(topic.id);
                self.edit(&database).topics.insert(topic.id, topic.into());
            }
            TopicRecord::Drop { topic } => drop(self.edit_owner(topic).map(|owner| owner.topics.remove(&topic))),
            TopicRecord::DropGroup { topic, group } => drop(self.edit_topic(topic).map(|it| it.groups.remove(&group))),
            TopicRecord::Commit { group, offsets } => {
                for Offset { topic, vgroup, index } in offsets {
                    if let Some(topic) = self.edit_topic(topic) {
                        topic.groups.entry(group.clone()).or_default().insert(vgroup, index);
                    }
                }
            }
        }
    }

    fn edit_owner(&mut self, topic: u64) -> Option<&mut Database> {
        self.databases.values_mut().find(|database| database.topics.contains_key(&topic)).map(Arc::make_mut)
    }

    fn edit_topic(&mut self, topic: u64) -> Option<&mut Topic> {
        self.edit_owner(topic)?.topics.get_mut(&topic).map(Arc::make_mut)
    }
}
