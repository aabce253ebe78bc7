//! Topics: their statements, and what consumers ask of vnodes and of the mnode.
//!
//! Invariant: an offset is the index of the last log entry that has been dealt with. It means the same on every replica.

mod bind;
mod define;
mod extract;

pub use bind::OpenTopic;
pub use extract::{Block, Plan, Tables};
use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::{LogIndex, VgroupId};

/// A topic's id and one of its vgroups: what one member of a group reads at a time.
pub type Share = (u64, VgroupId);

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum LogRequest {
    Bounds,
    /// The bounds, as soon as there is an entry after this one, or else after so many milliseconds.
    Await(LogIndex, u32),
    /// The topic's rows in some of the entries after this one.
    Read(LogIndex, Plan),
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct LogReply {
    /// The least offset from which the log can be read.
    pub begin: LogIndex,
    pub end: LogIndex,
    /// The offset that follows the blocks.
    pub last: LogIndex,
    pub blocks: Vec<Block>,
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Member {
    pub id: u64,
    pub group: String,
    pub client_id: String,
    pub user: String,
    pub address: String,
    pub topics: Vec<u64>,
    pub shares: Vec<Share>,
    pub session_timeout_ms: u32,
    pub subscribed_ms: i64,
    pub polled_ms: i64,
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum GroupRequest {
    /// Joins or stays, keeping its shares.
    Renew(Member),
    /// Joins or stays, and takes the shares that are due to it in exchange for those it has.
    Rebalance(Member),
    Leave(u64),
    List,
}

#[derive(Debug, Clone, Default, Archive, Serialize, Deserialize)]
pub struct GroupReply {
    /// Those that the member now has, each with the group's committed offset.
    pub shares: Vec<(Share, Option<LogIndex>)>,
    /// Of all groups, if they were asked for.
    pub members: Vec<Member>,
}
