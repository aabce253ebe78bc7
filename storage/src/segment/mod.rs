//! Segments: the immutable files that hold a file set's rows.
//!
//! A segment is a paged stream of blocks, index pages and, at its end, a directory of the index pages. A block holds
//! rows by column: either one table's, with a summary of each column, or the short tails of many tables.
//! Once its blocks are in object storage, its file holds only the index pages and the directory.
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

use crate::objects::ObjectsMeta;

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
    /// Where the blocks are, if not in the file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) objects: Option<ObjectsMeta>,
}

fn is_raw(level: &usize) -> bool {
    *level == 0
}

impl SegmentMeta {
    /// Of the file.
    pub fn size_bytes(&self) -> u64 {
        self.directory.end
    }

    /// Of the stream that holds the blocks, wherever that is.
    pub fn data_bytes(&self) -> u64 {
        self.objects.map_or(self.size_bytes(), |objects| objects.bytes)
    }

    pub fn file_name(&self) -> String {
        Self::name_for(self.file_set, self.objects.map(|objects| objects.id), self.number)
    }

    pub fn name_for(file_set: i64, objects: Option<u64>, number: u64) -> String {
        match objects {
            None => format!("f{file_set}-{number}.seg"),
            Some(id) => format!("f{file_set}-o{id:016x}-{number}.seg"),
        }
    }

    /// The id of the objects that a file of this name keeps in use.
    pub fn objects_in(file_name: &str) -> Option<u64> {
        u64::from_str_radix(file_name.split_once("-o")?.1.get(..16)?, 16).ok()
    }
}
