//! The rows that are logged but not yet flushed.
//!
//! The cache blocks are the write frames themselves: nothing is copied or sorted on the way in. All that a write adds
//! is, for each of its tables, a run that points into the frame. A table's runs are linked in order of arrival and
//! grouped into chunks, which reads treat like stored blocks that may be out of order.
//!
//! Invariant: runs are never changed, so a copy of a [`Chunk`] is a snapshot of its rows.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::Arc;

use tidemill_core::frame::{Frame, unarchive};
use tidemill_core::memory::{MemoryPool, Reservation};
use tidemill_core::mutation::{ArchivedMutation, Mutation};
use tidemill_core::scan::ScanColumn;
use tidemill_core::write::{ArchivedSection, ArchivedSectionColumn};
use tidemill_core::{ByteStrings, ColumnId, LogIndex, TableId, TimeRange};

use crate::cells::{Cells, state, values_from_strings, values_from_words};
use crate::table_map::TableMap;

const CHUNK_ROWS_MAX: u32 = 4096;
/// Decoded. It keeps chunks of very wide rows short.
const CHUNK_BYTES_MAX: u32 = 4 << 20;
/// Chunks that overlap in time are decoded together, so a table may have only this many bytes of them.
const OVERLAPPING_BYTES_MAX: u32 = 32 << 20;
const NONE: u32 = u32::MAX;

/// Rows of one table that are adjacent in one section.
#[derive(Debug, Clone, Copy)]
pub struct Run {
    section: u32,
    start: u32,
    len: u32,
    previous: u32,
}

impl Run {
    fn rows(self) -> Range<usize> {
        self.start as usize..(self.start + self.len) as usize
    }
}

/// Runs of one table that arrived one after another.
#[derive(Debug, Clone, Copy)]
pub struct Chunk {
    pub range: TimeRange,
    /// The entry that wrote the first run. No deletion of the table lies between it and the last run.
    pub index: LogIndex,
    /// Rises with arrival.
    pub number: u32,
    pub rows: u32,
    /// Whether the timestamps ascend strictly.
    pub ordered: bool,
    sealed: bool,
    pub decoded_bytes: u32,
    last_run: u32,
    previous: u32,
}

struct TableRows {
    last_chunk: u32,
    overlapping_bytes: u32,
    /// The greatest timestamp before the last chunk.
    newest_before: i64,
}

#[derive(Default)]
struct Contents {
    /// Each section's frame, and its position there.
    sections: Vec<(Arc<Frame<Mutation>>, u32)>,
    runs: Vec<Run>,
    chunks: Vec<Chunk>,
    tables: TableMap<TableRows>,
    /// Of all rows.
    range: Option<TimeRange>,
    frame_bytes: usize,
    too_disordered: bool,
}

pub struct Memtable {
    contents: RefCell<Contents>,
    memory: RefCell<Reservation>,
}

impl Memtable {
    pub fn new(pool: &MemoryPool) -> Self {
        Self { contents: RefCell::default(), memory: RefCell::new(pool.reservation()) }
    }

    pub fn size_bytes(&self) -> usize {
        self.memory.borrow().bytes()
    }

    /// Counts the memory against another pool from now on.
    pub fn charge_to(&self, pool: &MemoryPool) {
        self.memory.replace(pool.charge(self.size_bytes()));
    }

    /// Whether reading some table would soon need too much memory, so that it is time to flush.
    pub fn is_too_disordered(&self) -> bool {
        self.contents.borrow().too_disordered
    }

    /// Adds a write's rows. `tables` has the table of each run of each section, or `None` to leave the run out.
    pub fn insert(&self, index: LogIndex, frame: &Arc<Frame<Mutation>>, tables: &[Option<TableId>]) {
        let mut contents = self.contents.borrow_mut();
        let (mut tables, mut words) = (tables.iter(), Vec::new());
        for (position, section) in sections_of(frame).iter().enumerate() {
            contents.sections.push((frame.clone(), position as u32));
            let rows = section.runs.last().map_or(0, |run| run.end.to_native() as usize);
            words.clear();
            section.timestamps.append_to(0..rows, &mut words);
            let (times, row_bytes) = (bytemuck::cast_slice(&words), decoded_row_bytes(section, rows));
            let (range, mut start): (TimeRange, _) = (unarchive(&section.range), 0);
            contents.range = Some(contents.range.map_or(range, |known| known.hull(range)));
            for (run, table) in section.runs.iter().zip(&mut tables) {
                let end = run.end.to_native();
                if let Some(table) = *table {
                    contents.add_rows(table, index, start..end, times, row_bytes);
                }
                start = end;
            }
        }
        contents.frame_bytes += frame.capacity_bytes() + size_of::<Frame<Mutation>>();
        self.memory.borrow_mut().resize(contents.size_bytes());
    }

    /// Makes the table's next rows start a chunk, so that a deletion falls between chunks.
    pub fn seal(&self, table: TableId) {
        let Contents { tables, chunks, .. } = &mut *self.contents.borrow_mut();
        if let Some(rows) = tables.get(table) {
            chunks[rows.last_chunk as usize].sealed = true;
        }
    }

    /// The tables that have rows, ascending.
    pub fn tables(&self) -> Vec<TableId> {
        self.contents.borrow().tables.tables()
    }

    /// All rows lie within this. `None` if there are none.
    pub fn range(&self) -> Option<TimeRange> {
        self.contents.borrow().range
    }

    /// The table's chunk, if it has just one.
    pub fn only_chunk(&self, table: TableId) -> Option<Chunk> {
        let contents = self.contents.borrow();
        Some(contents.chunks[contents.tables.get(table)?.last_chunk as usize]).filter(|chunk| chunk.previous == NONE)
    }

    /// The table's greatest timestamp.
    pub fn newest(&self, table: TableId) -> Option<i64> {
        let contents = self.contents.borrow();
        contents
            .tables
            .get(table)
            .map(|rows| rows.newest_before.max(contents.chunks[rows.last_chunk as usize].range.last))
    }

    /// The table's chunks that overlap the range, newest first.
    pub fn chunks(&self, table: TableId, range: TimeRange) -> Vec<Chunk> {
        let contents = self.contents.borrow();
        let last = contents.tables.get(table).map(|rows| &contents.chunks[rows.last_chunk as usize]);
        let all = std::iter::successors(last, |chunk| contents.chunks.get(chunk.previous as usize));
        all.filter(|chunk| chunk.range.overlaps(range)).copied().collect()
    }

    /// A chunk's runs in order of arrival. Those that lie wholly outside the range may be left out.
    pub fn runs(&self, chunk: &Chunk, range: TimeRange) -> Vec<Run> {
        let contents = self.contents.borrow();
        let last = contents.runs.get(chunk.last_run as usize);
        let newest_first = std::iter::successors(last, |run| contents.runs.get(run.previous as usize)).copied();
        let time = |run: &Run, row: usize| contents.section(run).timestamps.get(row) as i64;
        let mut runs: Vec<Run> = match chunk.ordered && !range.covers(chunk.range) {
            true => newest_first
                .skip_while(|run| time(run, run.rows().start) > range.last)
                .take_while(|run| time(run, run.rows().end - 1) >= range.first)
                .collect(),
            false => newest_first.collect(),
        };
        runs.reverse();
        runs
    }

    /// Adds all of a chunk's runs, in order of arrival.
    pub fn append_runs(&self, chunk: &Chunk, runs: &mut Vec<Run>) {
        let (all, start) = (&self.contents.borrow().runs, runs.len());
        runs.extend(std::iter::successors(all.get(chunk.last_run as usize), |run| all.get(run.previous as usize)));
        runs[start..].reverse();
    }

    /// Adds the columns, other than the timestamps, that the runs may have cells for. Some may be added twice.
    pub fn list_columns(&self, runs: &[Run], columns: &mut Vec<ScanColumn>) {
        let contents = self.contents.borrow();
        let mut listed: &[ArchivedSectionColumn] = &[];
        for run in runs {
            let found = &contents.section(run).columns;
            if !found.iter().map(|column| column.id.0).eq(listed.iter().map(|column| column.id.0)) {
                let describe = |column: &ArchivedSectionColumn| ScanColumn {
                    id: ColumnId(column.id.0.to_native()),
                    physical: unarchive(&column.physical),
                };
                columns.extend(found.iter().map(describe));
                listed = found;
            }
        }
    }

    pub fn cells(&self, runs: &[Run], wanted: ScanColumn) -> Cells {
        let contents = self.contents.borrow();
        let rows = runs.iter().map(|run| run.len as usize).sum();
        let mut gathered = Gathered::new(wanted.physical.is_word(), rows);
        // Sections mostly have the same columns, so the last position is tried first.
        let mut position = 0;
        for run in runs {
            let section = contents.section(run);
            if wanted.id == ColumnId::TIMESTAMP {
                section.timestamps.append_to(run.rows(), &mut gathered.words);
                continue;
            }
            let is_wanted = |column: &&ArchivedSectionColumn| column.id.0 == wanted.id.0;
            let column = section.columns.get(position).filter(is_wanted).or_else(|| {
                position = section.columns.partition_point(|column| column.id.0 < wanted.id.0);
                section.columns.get(position).filter(is_wanted)
            });
            gathered.add(column, run.rows());
        }
        let values = match wanted.physical.is_word() {
            true => values_from_words(wanted.physical, gathered.words),
            false => values_from_strings(wanted.physical, gathered.strings),
        };
        match gathered.states {
            Some(states) => Cells::spread(values, &states),
            None => values.into(),
        }
    }
}

impl Contents {
    fn section(&self, run: &Run) -> &ArchivedSection {
        let (frame, position) = &self.sections[run.section as usize];
        &sections_of(frame)[*position as usize]
    }

    fn size_bytes(&self) -> usize {
        fn held<T>(vector: &Vec<T>) -> usize {
            vector.capacity() * size_of::<T>()
        }
        self.frame_bytes + held(&self.sections) + held(&self.runs) + held(&self.chunks) + self.tables.size_bytes()
    }

    /// Adds rows of the newest section, whose timestamps are `times`.
    fn add_rows(&mut self, table: TableId, index: LogIndex, mut rows: Range<u32>, times: &[i64], row_bytes: u32) {
        if rows.is_empty() {
            return;
        }
        let fresh = TableRows { last_chunk: NONE, overlapping_bytes: 0, newest_before: i64::MIN };
        let table = self.tables.get_or_insert(table, fresh);
        while !rows.is_empty() {
            if self.chunks.get(table.last_chunk as usize).is_none_or(|chunk| chunk.sealed) {
                if let Some(full) = self.chunks.get(table.last_chunk as usize) {
                    table.overlapping_bytes +=
                        if full.range.first <= table.newest_before { full.decoded_bytes } else { 0 };
                    table.newest_before = table.newest_before.max(full.range.last);
                    self.too_disordered |= table.overlapping_bytes > OVERLAPPING_BYTES_MAX;
                    table.overlapping_bytes = table.overlapping_bytes.min(OVERLAPPING_BYTES_MAX);
                }
                let number = self.chunks.len() as u32;
                self.chunks.push(Chunk::new(index, number, std::mem::replace(&mut table.last_chunk, number)));
            }
            let chunk = &mut self.chunks[table.last_chunk as usize];
            let mut len = (rows.end - rows.start).min(CHUNK_ROWS_MAX - chunk.rows);
            if u64::from(len) * u64::from(row_bytes) > u64::from(CHUNK_BYTES_MAX - chunk.decoded_bytes) {
                len = (CHUNK_BYTES_MAX - chunk.decoded_bytes).div_ceil(row_bytes);
            }
            let run = Run { section: self.sections.len() as u32 - 1, start: rows.start, len, previous: chunk.last_run };
            chunk.add(self.runs.len() as u32, &times[run.rows()], len * row_bytes);
            self.runs.push(run);
            rows.start += len;
        }
    }
}

impl Chunk {
    fn new(index: LogIndex, number: u32, previous: u32) -> Self {
        let range = TimeRange::EMPTY;
        Self { range, index, number, rows: 0, ordered: true, sealed: false, decoded_bytes: 0, last_run: NONE, previous }
    }

    fn add(&mut self, run: u32, times: &[i64], decoded_bytes: u32) {
        let ascending = times.is_sorted_by(|earlier, later| earlier < later);
        let range =
            if ascending { TimeRange::new(times[0], times[times.len() - 1]) } else { TimeRange::spanning(times) };
        self.ordered &= ascending && (self.rows == 0 || self.range.last < range.first);
        self.range = self.range.hull(range);
        self.rows += times.len() as u32;
        self.decoded_bytes += decoded_bytes;
        self.last_run = run;
        self.sealed = self.rows == CHUNK_ROWS_MAX || self.decoded_bytes >= CHUNK_BYTES_MAX;
    }
}

pub fn sections_of(frame: &Frame<Mutation>) -> &[ArchivedSection] {
    match frame.get() {
        ArchivedMutation::Write(sections) => sections,
        _ => &[],
    }
}

fn decoded_row_bytes(section: &ArchivedSection, rows: usize) -> u32 {
    let strings: usize = section.columns.iter().map(|column| column.bytes.len()).sum();
    (size_of::<u64>() * (1 + section.columns.len()) + strings / rows.max(1)) as u32
}

/// The values of one column so far, and the state of each row once some row has no value.
struct Gathered {
    is_word: bool,
    words: Vec<u64>,
    strings: ByteStrings,
    states: Option<Vec<u64>>,
}

impl Gathered {
    fn new(is_word: bool, rows: usize) -> Self {
        let words = Vec::with_capacity(if is_word { rows } else { 0 });
        Self { is_word, words, strings: ByteStrings::default(), states: None }
    }

    #[inline]
    fn add(&mut self, column: Option<&ArchivedSectionColumn>, rows: Range<usize>) {
        match column {
            Some(column) if column.rows.is_none() && column.nulls.is_empty() => {
                self.states.iter_mut().for_each(|states| states.resize(states.len() + rows.len(), state::VALUE));
                self.add_values(column, rows);
            }
            _ => self.add_irregular(column, rows),
        }
    }

    #[inline]
    fn add_values(&mut self, column: &ArchivedSectionColumn, cells: Range<usize>) {
        if self.is_word {
            return column.words.append_to(cells, &mut self.words);
        }
        let mut start = cells.start.checked_sub(1).map_or(0, |previous| column.words.get(previous) as usize);
        for cell in cells {
            let end = column.words.get(cell) as usize;
            self.strings.push(&column.bytes[start..end]);
            start = end;
        }
    }

    fn add_irregular(&mut self, column: Option<&ArchivedSectionColumn>, rows: Range<usize>) {
        let values_so_far = self.words.len() + self.strings.len();
        let mut states = self.states.take().unwrap_or_else(|| vec![state::VALUE; values_so_far]);
        let base = states.len();
        states.resize(base + rows.len(), state::ABSENT);
        if let Some(column) = column {
            let row_of_cell = column.rows.as_ref();
            let first_cell_from = |row: usize| {
                row_of_cell.map_or(row, |rows| rows.partition_point(|found| (found.to_native() as usize) < row))
            };
            for cell in first_cell_from(rows.start)..first_cell_from(rows.end) {
                let row = row_of_cell.map_or(cell, |rows| rows[cell].to_native() as usize);
                let is_null = column.nulls.binary_search(&(cell as u32).into()).is_ok();
                states[base + row - rows.start] = if is_null { state::NULL } else { state::VALUE };
                if !is_null {
                    self.add_values(column, cell..cell + 1);
                }
            }
        }
        self.states = Some(states);
    }
}
