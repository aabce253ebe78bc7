//! Reads one table's rows in key order, wherever they lie. Queries, flushes and compactions all read this way.
//!
//! The rows come in pieces: stored blocks and cached chunks. A piece that is in order, overlaps no other and has lost
//! no row to a deletion is handed on as it is, undecoded. Only the others are opened and merged, and then only by their
//! keys: a column is decoded when somebody asks for it.

mod block;
mod piece;

use std::ops::Range;
use std::rc::Rc;

pub use block::Block;
use block::Part;
use piece::OpenPiece;
pub use piece::{Piece, TIMESTAMPS};
use tidemill_core::{Result, TableId, TimeRange};

use crate::memtable::Memtable;
use crate::tables::Tombstone;
use crate::version::FileSet;

/// About how many rows a merged block has.
const MERGED_ROWS: usize = 4096;
/// The least that each open piece may give to a merged block, however many there are.
const MERGED_ROWS_PER_PIECE_MIN: usize = 64;

/// Which rows to read.
#[derive(Clone)]
pub struct Selection {
    pub table: TableId,
    pub composite_key: bool,
    pub range: TimeRange,
    pub descending: bool,
    pub tombstones: Vec<Tombstone>,
}

/// A snapshot of one table's rows, and a position in it.
pub struct TableReader {
    selection: Selection,
    /// A stored block is handed on whole if it lies within this, even if not within the selection's range.
    tolerated: TimeRange,
    file_sets: Rc<[FileSet]>,
    /// The file sets whose indexes are yet to be searched, so that a read that stops early never visits them.
    unsearched: Range<usize>,
    /// Sorted so that the piece to be reached first is the last.
    waiting: Vec<Piece>,
    open: Vec<Part>,
}

impl TableReader {
    pub fn new<'a>(
        selection: Selection,
        file_sets: Rc<[FileSet]>,
        memtables: impl IntoIterator<Item = &'a Rc<Memtable>>,
    ) -> Self {
        let Selection { table, range, .. } = selection;
        let pieces = memtables.into_iter().flat_map(|memtable| {
            memtable.chunks(table, range).into_iter().map(|chunk| Piece::cached(memtable.clone(), chunk))
        });
        Self::with_cached(selection, file_sets, pieces)
    }

    /// With the cached chunks of an earlier moment.
    pub fn with_cached(selection: Selection, file_sets: Rc<[FileSet]>, cached: impl Iterator<Item = Piece>) -> Self {
        let range = selection.range;
        let start = file_sets.partition_point(|set| set.range.last < range.first);
        let unsearched = start..start + file_sets[start..].partition_point(|set| set.range.first <= range.last);
        let mut reader =
            Self { selection, tolerated: range, file_sets, unsearched, waiting: cached.collect(), open: Vec::new() };
        reader.sort_waiting();
        reader
    }

    pub fn tolerate(&mut self, range: TimeRange) {
        self.tolerated = range;
    }

    pub async fn next_block(&mut self) -> Result<Option<Block>> {
        loop {
            let reach = self.reach();
            match (self.next_start().await?, reach) {
                (None, None) => return Ok(None),
                (Some(start), _) if reach.is_none_or(|reach| start <= reach) => {}
                (_, reach) => return self.merge_up_to(reach.expect("a piece is open")).await.map(Some),
            }
            let piece = self.waiting.pop().expect("a piece is waiting");
            let end = self.span(piece.range).last;
            if self.open.is_empty()
                && piece.is_whole_in(&self.selection, self.tolerated)
                && self.next_start_up_to(end).await?.is_none_or(|start| start > end)
            {
                return Ok(Some(Block::Whole(piece)));
            }
            if let Some(piece) = OpenPiece::open(piece, &self.selection).await? {
                self.open.push(Part { rows: 0..piece.times.len(), piece: Rc::new(piece) });
            }
        }
    }

    /// A time as a position in the direction of reading.
    fn position(&self, time: i64) -> i64 {
        if self.selection.descending { !time } else { time }
    }

    /// A range of times as a range of positions.
    fn span(&self, range: TimeRange) -> TimeRange {
        if self.selection.descending { TimeRange::new(!range.last, !range.first) } else { range }
    }

    fn sort_waiting(&mut self) {
        let mut waiting = std::mem::take(&mut self.waiting);
        waiting.sort_unstable_by_key(|piece| std::cmp::Reverse(self.span(piece.range).first));
        self.waiting = waiting;
    }

    /// Where the next unopened piece starts. With pieces open, file sets beyond their reach are left unsearched.
    async fn next_start(&mut self) -> Result<Option<i64>> {
        self.next_start_up_to(self.reach().unwrap_or(i64::MAX)).await
    }

    /// Where the next unopened piece starts, if that is at or before `limit`; else any later position, or `None`.
    async fn next_start_up_to(&mut self, limit: i64) -> Result<Option<i64>> {
        loop {
            let start = self.waiting.last().map(|piece| self.span(piece.range).first);
            let mut rest = self.unsearched.clone();
            let next = if self.selection.descending { rest.next_back() } else { rest.next() };
            let is_due = |set: &&FileSet| self.span(set.range).first <= start.unwrap_or(limit).min(limit);
            let Some(set) = next.map(|at| &self.file_sets[at]).filter(is_due) else { return Ok(start) };
            for segment in &set.segments {
                let found = |rows| self.waiting.push(Piece::stored(rows));
                segment.find(self.selection.table, self.selection.range, found).await?;
            }
            self.unsearched = rest;
            self.sort_waiting();
        }
    }

    /// How far the next merged block goes: until some open piece has given its share, or else all have ended.
    fn reach(&self) -> Option<i64> {
        let share = (MERGED_ROWS / self.open.len().max(1)).max(MERGED_ROWS_PER_PIECE_MIN);
        let position = |part: &Part, ahead: usize| {
            let row = if self.selection.descending { part.rows.end - 1 - ahead } else { part.rows.start + ahead };
            self.position(part.piece.times[row])
        };
        let long = self.open.iter().filter(|part| part.rows.len() > share);
        let end = || self.open.iter().map(|part| position(part, part.rows.len() - 1)).max();
        long.map(|part| position(part, share - 1)).min().or_else(end)
    }

    async fn merge_up_to(&mut self, reach: i64) -> Result<Block> {
        let descending = self.selection.descending;
        let wanted = self.span(TimeRange::new(i64::MIN, reach));
        let mut parts = Vec::new();
        for Part { piece, rows } in &mut self.open {
            let count = wanted.positions_in(&piece.times[rows.clone()]).len();
            let cut = if descending { rows.end - count } else { rows.start + count };
            let (before, after) = (rows.start..cut, cut..rows.end);
            let (taken, left) = if descending { (after, before) } else { (before, after) };
            *rows = left;
            parts.extend((count > 0).then(|| Part { piece: piece.clone(), rows: taken }));
        }
        self.open.retain(|part| !part.rows.is_empty());
        Block::merged(parts, self.selection.composite_key).await
    }
}
