//! Rows on their way in: the columnar layout that is built once, then mailed, logged and cached unchanged.

mod builder;
mod packed;

pub use builder::{ColumnSlot, Layout, SectionBuilder, SectionSlot, TableSlot, Target, WriteBuilder};
pub use packed::{ArchivedPacked, Packed};
use rkyv::{Archive, Deserialize, Serialize};

use crate::table::TableMeta;
use crate::{ColumnId, Physical, TableId, TimeRange};

/// Rows of tables that share a schema. Each table's rows are adjacent and in their order of arrival.
#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub struct Section {
    pub runs: Vec<Run>,
    /// The tables that are created if they are missing: one for each run without an id, in the same order.
    pub described: Vec<TableMeta>,
    pub range: TimeRange,
    pub timestamps: Packed,
    /// In ascending order of id.
    pub columns: Vec<SectionColumn>,
}

/// One table's rows, from the end of the run before.
#[derive(Debug, Clone, Copy, PartialEq, Archive, Serialize, Deserialize)]
pub struct Run {
    pub table: Option<TableId>,
    pub end: u32,
}

/// The cells that a section gives for one column. A row without a cell keeps what an earlier write gave it.
#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub struct SectionColumn {
    pub id: ColumnId,
    pub physical: Physical,
    /// The row of each cell, ascending. `None` when every row has one.
    pub rows: Option<Vec<u32>>,
    /// The cells that are an explicit NULL, ascending.
    pub nulls: Vec<u32>,
    /// Each cell's 64 bits; for strings and decimals, where it ends in `bytes`.
    pub words: Packed,
    pub bytes: Vec<u8>,
}

impl Physical {
    /// Whether a cell is a 64-bit word rather than a string. A decimal is a string of 16 little-endian bytes.
    pub const fn is_word(self) -> bool {
        !matches!(self, Self::Bytes | Self::Decimal)
    }
}
