//! What replicas say of themselves, for SHOW and the system tables.

use rkyv::{Archive, Deserialize, Serialize};

use crate::{DnodeId, TimeRange};

/// What a vnode or an mnode is to its group.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum ReplicaRole {
    Leader,
    Follower,
    Candidate,
    /// It has no vote until it has caught up.
    Learner,
    /// Its node runs, but cannot open it.
    Error,
    #[default]
    Offline,
}

impl ReplicaRole {
    pub fn name(self) -> &'static str {
        match self {
            Self::Leader => "leader",
            Self::Follower => "follower",
            Self::Candidate => "candidate",
            Self::Learner => "learner",
            Self::Error => "error",
            Self::Offline => "offline",
        }
    }
}

/// The state of one vnode.
#[derive(Debug, Clone, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct VnodeStatus {
    pub dnode: DnodeId,
    pub core: u32,
    pub role: ReplicaRole,
    pub role_since_ms: i64,
    pub started_ms: i64,
    /// The last log entry that it has applied.
    pub applied: u64,
    /// Why the vnode refuses writes or all service, if it does.
    pub fault: Option<String>,
    pub tables: u64,
    pub cache_block_bytes: u64,
    pub last_cache_bytes: u64,
    pub last_cache_tables: u64,
    pub log_bytes: u64,
    pub table_meta_bytes: u64,
    pub file_sets: Vec<FileSetStatus>,
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct FileSetStatus {
    /// The file set's start in multiples of the database's DURATION.
    pub id: i64,
    pub range: TimeRange,
    /// The bytes on each storage tier.
    pub tier_bytes: [u64; 3],
    pub segments: u32,
    /// Stored rows, counting overwritten and deleted ones until compaction.
    pub rows: u64,
    pub should_compact: bool,
    /// The bytes in object storage.
    pub object_bytes: u64,
}
