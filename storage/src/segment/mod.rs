//! Segments: the immutable files that hold a file set's rows.
//!
//! A segment is a paged stream of blocks, index pages and, at its end, a directory of the index pages. A block holds
//! rows by column: either one table's, with a summary of each column, or the short tails of many tables.
//! `docs/formats/segment.md` has the bytes.

mod block;
mod index;
mod read_cache;
mod reader;
mod writer;

use std::ops::Range;

pub use block::totals_of;
pub use index::Entry;
pub use read_cache::ReadCache;
pub use reader::{Segment, StoredRows};
use serde::{Deserialize, Serialize};
use tidemill_core::{LogIndex, TimeRange};
pub use writer::{Layout, SegmentWriter};

/// What the manifest says of a segment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SegmentMeta {
    pub number: u64,
    pub file_set: i64,
    /// Of RETENTIONS. Raw rows are on level 0.
    #[serde(default, skip_serializing_if = "is_raw")]
    pub rollup_level: usize,
    /// The newest log entry that the rows may come from. Where two segments have one key, the greater index wins.
    pub index: LogIndex,
    /// The deletions up to this entry have left no row here.
    pub deletions_applied: LogIndex,
    pub range: TimeRange,
    pub rows: u64,
    /// Where the directory lies. It ends the stream.
    pub directory: Range<u64>,
    /// When the newest of the rows was flushed.
    pub flushed_ms: i64,
}

fn is_raw(level: &usize) -> bool {
    *level == 0
}

impl SegmentMeta {
    pub fn size_bytes(&self) -> u64 {
        self.directory.end
    }

    pub fn file_name(file_set: i64, number: u64) -> String {
        format!("f{file_set}-{number}.seg")
    }
}
