//! The native messages of consumers, since version 3. Like the others, they never change once released.

use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::Batch;

use super::Heading;

#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub enum Call {
    Subscribe(Box<Subscribe>),
    /// The server may wait for less.
    Poll {
        wait_ms: u32,
    },
    Commit,
    Seek(Box<Seek>),
    Assignment,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Subscribe {
    pub topics: Vec<String>,
    /// Consumers of one group share the vgroups, and their offsets are kept. Without one, this consumer gets everything
    /// and leaves no trace.
    pub group: Option<String>,
    /// For SHOW CONSUMERS.
    pub client_id: String,
    pub start: Start,
}

/// Where to begin in a vgroup for which the group has no offset.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Start {
    /// With the next write.
    #[default]
    Latest,
    /// With what is left of the log.
    Earliest,
    /// With every stored row, and then the writes since.
    Stored,
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Seek {
    pub topic: String,
    pub vgroup: u32,
    pub offset: u64,
}

#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub struct Delivery {
    pub topic: String,
    pub database: String,
    /// 0 for the changes to supertables.
    pub vgroup: u32,
    /// Seeking here gives it again, if it came from the log.
    pub offset: u64,
    pub content: Content,
}

#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub enum Content {
    Rows {
        heading: Heading,
        rows: Batch,
        /// Consecutive runs of the rows: each one's table and length. A query's rows belong to no table.
        tables: Vec<(String, u32)>,
    },
    /// From a topic WITH META: statements that make the same changes in another database.
    Statements(Vec<String>),
}

/// A vgroup that a consumer reads.
#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Share {
    pub topic: String,
    pub vgroup: u32,
    /// How far it has come.
    pub offset: u64,
    /// The least and the greatest offset that it can seek.
    pub begin: u64,
    pub end: u64,
}

impl Delivery {
    /// Whether one that came from a socket is safe to read.
    pub fn is_well_formed(&self) -> bool {
        let Content::Rows { heading, rows, tables } = &self.content else { return true };
        let assigned: u64 = tables.iter().map(|&(_, rows)| u64::from(rows)).sum();
        heading.describes(rows) && (tables.is_empty() || assigned == rows.rows as u64)
    }
}
