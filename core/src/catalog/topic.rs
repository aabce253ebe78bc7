//! Topics, and how far each consumer group has read them.
//!
//! Invariant: a topic's name is unique among all databases, and its id is never reused, so a commit that arrives late
//! cannot reach a later topic of the same name. These types are a stored format: a new field needs a default.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Catalog, Database, Supertable};
use crate::notice::Notice;
use crate::schema::{Schema, SchemaChange, check_name};
use crate::{Code, Error, LogIndex, Result, SupertableId, TableId, VgroupId, bail, limits};

const TOPICS_MAX: usize = 1000;
/// Of one topic.
const GROUPS_MAX: usize = 100;
const REVISIONS_MAX: usize = 1000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Topic {
    pub id: u64,
    pub name: String,
    pub created_ms: i64,
    pub definition: TopicDefinition,
    /// How far each consumer group has dealt with each vgroup. The mnode's index is a version of the catalogue.
    pub groups: BTreeMap<String, BTreeMap<VgroupId, Position>>,
    /// With META, the newest changes to its supertables: all of those after the version `revised_after`.
    pub revisions: VecDeque<Revision>,
    pub revised_after: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Revision {
    pub version: u64,
    pub supertable: String,
    pub change: Revised,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Revised {
    Created(Schema),
    Altered(Vec<SchemaChange>),
    Dropped,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct TopicDefinition {
    /// The whole statement that created it.
    pub sql: String,
    /// In which its times are understood: a name, seconds east of UTC, or nothing for the machine's own.
    pub zone: String,
    pub subject: Subject,
    pub cargo: Cargo,
    /// The subject's at that time. The statement's names are looked up here, so that later changes cannot break it.
    pub schema: Option<Schema>,
}

/// The tables whose rows a topic carries.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum Subject {
    Database,
    Children(SupertableId),
    /// With the hash of its name, which finds its vgroup also after a split.
    Table(u32, TableId),
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum Cargo {
    Rows,
    WithMeta,
    OnlyMeta,
}

/// Where reading goes on: with the stored rows, if some are still to come, and then after an entry of the log.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub struct Position {
    pub index: LogIndex,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stored: Option<Cursor>,
}

/// Table ids are the same on every replica, so any can go on from here.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub struct Cursor {
    pub table: TableId,
    /// The time of its next row, if it has been begun.
    pub from: Option<i64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Offset {
    pub topic: u64,
    pub vgroup: VgroupId,
    pub position: Position,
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

impl Subject {
    /// For a table of a vgroup that the topic reads.
    pub fn includes(self, table: TableId, supertable: Option<SupertableId>) -> bool {
        match self {
            Self::Database => true,
            Self::Children(wanted) => supertable == Some(wanted),
            Self::Table(_, wanted) => table == wanted,
        }
    }
}

impl Cargo {
    pub fn has_rows(self) -> bool {
        self != Self::OnlyMeta
    }

    pub fn has_notices(self) -> bool {
        self != Self::Rows
    }
}

impl From<LogIndex> for Position {
    fn from(index: LogIndex) -> Self {
        Self { index, stored: None }
    }
}

impl Topic {
    /// Those that can hold its rows.
    pub fn vgroups(&self, database: &Database) -> Vec<VgroupId> {
        match self.definition.subject {
            Subject::Table(hash, _) => vec![database.vgroups[database.position_of_hash(hash)].id],
            Subject::Database | Subject::Children(_) => database.vgroup_ids().collect(),
        }
    }

    pub fn committed(&self, group: &str, vgroup: VgroupId) -> Option<Position> {
        self.groups.get(group)?.get(&vgroup).copied()
    }

    fn tells_of(&self, supertable: &Supertable) -> bool {
        let is_subject = [Subject::Database, Subject::Children(supertable.id)].contains(&self.definition.subject);
        self.definition.cargo.has_notices() && is_subject && !supertable.is_virtual
    }

    /// What a reader that knows the supertables as of a version has yet to hear, and the version that it then knows.
    /// One that knows version 0 is told of them as they are.
    pub fn supertable_notices(&self, database: &Database, known: u64) -> Result<(Vec<Notice>, u64)> {
        let newest = self.revisions.back().map_or(self.revised_after, |revision| revision.version);
        if known == 0 {
            let all = database.supertables.values().filter(|supertable| self.tells_of(supertable));
            return Ok((all.map(|it| Notice::CreateSupertable(it.name.clone(), it.schema.clone())).collect(), newest));
        } else if known < self.revised_after {
            let name = &self.name;
            bail!(
                OUT_OF_RANGE,
                "the supertables of `{name}` have changed more than {REVISIONS_MAX} times since this group last read \
                 it; use DROP CONSUMER GROUP, and start again from the stored data"
            );
        }
        let notices = |Revision { supertable, change, .. }: &Revision| match change {
            Revised::Created(schema) => vec![Notice::CreateSupertable(supertable.clone(), schema.clone())],
            Revised::Altered(all) => {
                all.iter().map(|it| Notice::AlterSupertable(supertable.clone(), it.clone())).collect()
            }
            Revised::Dropped => vec![Notice::DropSupertable(supertable.clone())],
        };
        let unheard = self.revisions.range(self.revisions.partition_point(|revision| revision.version <= known)..);
        Ok((unheard.flat_map(notices).collect(), newest.max(known)))
    }
}

impl Database {
    /// Replaces or drops a supertable, and notes that for the topics which tell of it.
    pub(super) fn revise(&mut self, name: String, after: Option<Supertable>, version: u64) {
        let after = after.map(Arc::new);
        let before = match &after {
            Some(after) => self.supertables.insert(name.clone(), after.clone()),
            None => self.supertables.remove(&name),
        };
        let Some(subject) = after.as_ref().or(before.as_ref()) else { return };
        for topic in self.topics.values_mut().filter(|topic| topic.tells_of(subject)).map(Arc::make_mut) {
            let change = match (&before, &after) {
                (Some(before), Some(after)) => Revised::Altered(before.schema.changes_to(&after.schema)),
                (None, Some(after)) => Revised::Created(after.schema.clone()),
                (_, None) => Revised::Dropped,
            };
            topic.revisions.push_back(Revision { version, supertable: name.clone(), change });
            if topic.revisions.len() > REVISIONS_MAX {
                topic.revised_after = topic.revisions.pop_front().expect("there are many").version;
            }
        }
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
                let (revisions, revised_after) = (VecDeque::new(), self.version + 1);
                let topic =
                    Box::new(Topic { id, name, created_ms: now_ms, definition, groups, revisions, revised_after });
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
                self.checkpoints += 1;
                for Offset { topic, vgroup, position } in offsets {
                    let heirs: Vec<VgroupId> = self.heirs(vgroup).map(|heir| heir.id).collect();
                    let Some(topic) = self.edit_topic(topic) else { continue };
                    let offsets = topic.groups.entry(group.clone()).or_default();
                    offsets.extend(heirs.is_empty().then_some((vgroup, position)));
                    // It comes from before a split, so the heirs may have gone further.
                    for heir in heirs {
                        let known = offsets.entry(heir).or_insert(position);
                        *known = if known.index < position.index { position } else { *known };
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
