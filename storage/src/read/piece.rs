//! A stored block or a cached chunk, seen alike.

use std::cell::{OnceCell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use ahash::AHashMap;
use tidemill_core::scan::{ScanColumn, Summary};
use tidemill_core::{ColumnId, LogIndex, Physical, Result, TimeRange, Values};

use super::Selection;
use crate::cells::Cells;
use crate::memtable::{Chunk, Memtable, Run};
use crate::segment::StoredRows;

pub const TIMESTAMPS: ScanColumn = ScanColumn { id: ColumnId::TIMESTAMP, physical: Physical::Int };

pub struct Piece {
    pub range: TimeRange,
    source: Source,
}

enum Source {
    Stored(StoredRows),
    Cached { memtable: Rc<Memtable>, chunk: Chunk, runs: OnceCell<Vec<Run>> },
}

impl Piece {
    pub fn stored(rows: StoredRows) -> Self {
        Self { range: rows.entry.range, source: Source::Stored(rows) }
    }

    pub fn cached(memtable: Rc<Memtable>, chunk: Chunk) -> Self {
        Self { range: chunk.range, source: Source::Cached { memtable, chunk, runs: OnceCell::new() } }
    }

    pub fn as_stored(&self) -> Option<&StoredRows> {
        if let Source::Stored(rows) = &self.source { Some(rows) } else { None }
    }

    pub fn rows(&self) -> usize {
        match &self.source {
            Source::Stored(rows) => rows.entry.rows as usize,
            Source::Cached { chunk, .. } => chunk.rows as usize,
        }
    }

    /// Greater for a piece that was written later.
    pub fn age(&self) -> (LogIndex, u32) {
        match &self.source {
            Source::Stored(rows) => (rows.segment.meta.index, 0),
            Source::Cached { chunk, .. } => (chunk.index, chunk.number),
        }
    }

    /// Whether the keys ascend strictly.
    pub fn is_ordered(&self) -> bool {
        !matches!(self.source, Source::Cached { chunk: Chunk { ordered: false, .. }, .. })
    }

    /// Whether every row is wanted, or tolerated, as it stands. Cached rows are cheaper to leave out than to read.
    pub fn is_whole_in(&self, selection: &Selection, tolerated: TimeRange) -> bool {
        let range = if let Source::Stored(_) = self.source { tolerated } else { selection.range };
        self.is_ordered() && range.covers(self.range) && self.deleted(selection).next().is_none()
    }

    /// The ranges that were deleted after the piece was written, as far as they touch it.
    fn deleted(&self, selection: &Selection) -> impl Iterator<Item = TimeRange> {
        let applied = match &self.source {
            Source::Stored(rows) => rows.segment.meta.deletions_applied,
            Source::Cached { chunk, .. } => chunk.index,
        };
        selection
            .tombstones
            .iter()
            .filter(move |tombstone| tombstone.hits(applied, self.range))
            .map(|found| found.range)
    }

    pub fn summary(&self, column: ScanColumn) -> Result<Option<Summary>> {
        match &self.source {
            Source::Stored(rows) => rows.summary(column),
            Source::Cached { .. } => Ok(None),
        }
    }

    /// Adds the columns that may have cells here. Some may be added twice.
    pub fn list_columns(&self, columns: &mut Vec<ScanColumn>) -> Result<()> {
        match &self.source {
            Source::Stored(rows) => columns.extend(rows.columns()?),
            Source::Cached { memtable, .. } => memtable.list_columns(self.runs(TimeRange::ALL), columns),
        }
        Ok(())
    }

    pub async fn cells(&self, column: ScanColumn) -> Result<Cells> {
        match &self.source {
            Source::Stored(rows) => rows.cells(column).await,
            Source::Cached { memtable, .. } => Ok(memtable.cells(self.runs(TimeRange::ALL), column)),
        }
    }

    /// A chunk's runs. The first call decides the range that they must cover.
    fn runs(&self, range: TimeRange) -> &[Run] {
        match &self.source {
            Source::Stored(_) => &[],
            Source::Cached { memtable, chunk, runs } => runs.get_or_init(|| memtable.runs(chunk, range)),
        }
    }
}

/// The wanted rows of a piece in order of time, and rows of one time in order of arrival.
pub struct OpenPiece {
    pub piece: Piece,
    pub times: Vec<i64>,
    order: Order,
    /// Kept because several merged blocks may draw on one piece.
    columns: RefCell<AHashMap<ColumnId, Rc<Cells>>>,
}

/// Where an open piece's rows are in the piece.
enum Order {
    From(usize),
    Listed(Vec<u32>),
}

impl OpenPiece {
    /// `None` if no row is wanted.
    pub async fn open(piece: Piece, selection: &Selection) -> Result<Option<Self>> {
        let deleted: Vec<TimeRange> = piece.deleted(selection).collect();
        if deleted.iter().any(|range| range.covers(piece.range)) {
            return Ok(None);
        }
        piece.runs(selection.range);
        let Values::Int(mut times) = piece.cells(TIMESTAMPS).await?.column.values else {
            unreachable!("timestamps are integers")
        };
        let order = if piece.is_ordered() && deleted.is_empty() {
            let wanted = selection.range.positions_in(&times);
            times.truncate(wanted.end);
            times.drain(..wanted.start);
            Order::From(wanted.start)
        } else {
            let is_wanted = |time| selection.range.contains(time) && !deleted.iter().any(|range| range.contains(time));
            let mut rows: Vec<(i64, u32)> =
                times.iter().copied().zip(0..).filter(|&(time, _)| is_wanted(time)).collect();
            rows.sort_by_key(|&(time, _)| time);
            let order;
            (times, order) = rows.into_iter().unzip();
            Order::Listed(order)
        };
        Ok((!times.is_empty()).then(|| Self { piece, times, order, columns: RefCell::default() }))
    }

    /// Appends some of the rows, as positions in `times`.
    pub async fn append_to(&self, out: &mut Cells, column: ScanColumn, rows: Range<usize>) -> Result<()> {
        let known = self.columns.borrow().get(&column.id).cloned();
        let cells = match known {
            Some(cells) => cells,
            None => Rc::new(self.piece.cells(column).await?),
        };
        match &self.order {
            Order::From(first) => out.extend_from(&cells, first + rows.start..first + rows.end),
            Order::Listed(order) if out.column.is_empty() => *out = cells.take(&order[rows.clone()]),
            Order::Listed(order) => out.extend_from(&cells.take(&order[rows.clone()]), 0..rows.len()),
        }
        if rows.len() < self.times.len() {
            self.columns.borrow_mut().insert(column.id, cells);
        }
        Ok(())
    }
}
