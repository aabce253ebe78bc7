//! Topics: their statements, and what consumers ask of vnodes and of the mnode.
//!
//! Invariant: an offset is the index of the last log entry that has been dealt with. It means the same on every replica.

mod bind;
mod define;
mod logged;
mod plan;
mod rows;
mod spell;
mod stored;

pub use bind::OpenTopic;
pub use logged::Named;
use plan::Input;
pub use plan::{Plan, Tables};
use rkyv::{Archive, Deserialize, Serialize};
pub use spell::statement;
use tidemill_core::catalog::topic::Position;
use tidemill_core::notice::Notice;
use tidemill_core::{Batch, Field, LogIndex, VgroupId};

/// A topic's id and one of its vgroups: what one member of a group reads at a time.
pub type Share = (u64, VgroupId);

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum LogRequest {
    Bounds,
    /// The bounds, as soon as there is an entry after this one, or else after so many milliseconds.
    Await(LogIndex, u32),
    /// Some of what the topic has from there on.
    Read(Position, Plan),
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct LogReply {
    /// The least offset from which the log can be read.
    pub begin: LogIndex,
    pub end: LogIndex,
    /// What follows the parts.
    pub next: Position,
    pub parts: Vec<Part>,
    /// No later catalogue was used to read them.
    pub definitions_version: u64,
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum Part {
    Rows(Block),
    Notice(Notice),
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Block {
    pub fields: Vec<Field>,
    pub batch: Batch,
    /// Consecutive runs of the rows: each one's table and length. A query's rows belong to no table.
    pub tables: Vec<(String, u32)>,
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Member {
    pub id: u64,
    /// One that has no group shares with nobody.
    pub group: Option<String>,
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
    pub shares: Vec<(Share, Option<Position>)>,
    /// Of all groups, if they were asked for.
    pub members: Vec<Member>,
}
