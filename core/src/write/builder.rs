//! Collects rows for one vgroup as they are parsed, and seals them into a frame.

use std::ops::Range;
use std::sync::Arc;

use super::{Packed, Run, Section, SectionColumn};
use crate::frame::Frame;
use crate::mutation::Mutation;
use crate::simd::widest;
use crate::table::TableMeta;
use crate::{ByteStrings, ColumnId, Physical, TableId, TimeRange, Value};

/// The table that rows are for.
#[derive(Debug, Clone)]
pub enum Target {
    Known(TableId),
    /// Found by name, or else created as described.
    Described(TableMeta),
}

/// Slots order as their sections do in the frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SectionSlot(u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TableSlot(u32);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ColumnSlot(u32);

/// Columns of words, in the order in which [`SectionBuilder::push_row`] is given their cells. None is named twice.
pub type Layout = Arc<[(ColumnId, Physical)]>;

/// How many words are staged before they move to their columns: few enough to stay in the nearest cache.
const STAGED_WORDS_MAX: usize = 512;

#[derive(Debug, Default)]
pub struct WriteBuilder {
    sections: Vec<SectionBuilder>,
}

impl WriteBuilder {
    /// The size at which a caller should seal the frame and start another.
    pub const FULL_BYTES: usize = 2 << 20;

    /// Starts a section, for one normal table or for children of one supertable.
    pub fn add_section(&mut self) -> SectionSlot {
        self.sections.push(SectionBuilder::default());
        SectionSlot(self.sections.len() as u32 - 1)
    }

    #[inline]
    pub fn section(&mut self, slot: SectionSlot) -> &mut SectionBuilder {
        &mut self.sections[slot.0 as usize]
    }

    pub fn is_empty(&self) -> bool {
        self.sections.iter().all(|section| section.targets.is_empty())
    }

    /// Visits every column, so ask once per batch of rows.
    pub fn size_bytes(&self) -> usize {
        self.sections.iter().map(SectionBuilder::size_bytes).sum()
    }

    pub fn finish(self) -> Frame<Mutation> {
        let sections: Vec<Section> = self
            .sections
            .into_iter()
            .filter(|section| !section.targets.is_empty())
            .map(SectionBuilder::finish)
            .collect();
        let body_bytes = sections.iter().map(archived_size_estimate).sum::<usize>() + 64;
        Frame::with_capacity(&Mutation::Write(sections), body_bytes)
    }
}

/// Slightly high: a frame is cached as it is, so it should neither regrow nor keep much slack.
fn archived_size_estimate(section: &Section) -> usize {
    let column = |column: &SectionColumn| {
        64 + column.words.size_bytes()
            + column.bytes.len()
            + 4 * (column.nulls.len() + column.rows.as_ref().map_or(0, Vec::len))
    };
    96 + 12 * section.runs.len()
        + section.described.iter().map(described_size).sum::<usize>()
        + section.timestamps.size_bytes()
        + section.columns.iter().map(column).sum::<usize>()
}

fn described_size(table: &TableMeta) -> usize {
    64 + table.name.len() + table.packed_tags().len()
}

#[derive(Debug, Default)]
pub struct SectionBuilder {
    targets: Vec<Option<TableId>>,
    described: Vec<TableMeta>,
    described_bytes: usize,
    table_of_row: Vec<u32>,
    timestamps: Vec<i64>,
    columns: Vec<ColumnBuilder>,
    /// By column id, which a schema gives out densely.
    slot_of_column: Vec<Option<ColumnSlot>>,
    /// The cells of the last rows, row after row. Moving many to a column at once costs far less than one at a time.
    staged: Vec<u64>,
    staged_layout: Layout,
}

impl SectionBuilder {
    /// Add each table once: between two slots of one table, the order of arrival is lost.
    pub fn add_table(&mut self, target: Target) -> TableSlot {
        self.targets.push(match target {
            Target::Known(id) => Some(id),
            Target::Described(table) => {
                self.described_bytes += described_size(&table);
                self.described.push(table);
                None
            }
        });
        TableSlot(self.targets.len() as u32 - 1)
    }

    /// Finds or adds a column other than the key timestamp.
    #[inline]
    pub fn column(&mut self, id: ColumnId, physical: Physical) -> ColumnSlot {
        match self.slot_of_column.get(id.0 as usize) {
            Some(&Some(slot)) => slot,
            _ => self.add_column(id, physical),
        }
    }

    #[cold]
    fn add_column(&mut self, id: ColumnId, physical: Physical) -> ColumnSlot {
        let (slot, index) = (ColumnSlot(self.columns.len() as u32), id.0 as usize);
        self.columns.push(ColumnBuilder::new(id, physical));
        self.slot_of_column.resize(self.slot_of_column.len().max(index + 1), None);
        self.slot_of_column[index] = Some(slot);
        slot
    }

    pub fn rows(&self) -> usize {
        self.timestamps.len()
    }

    /// Starts a row. Each `set` then gives one of its cells; setting a cell again replaces it.
    #[inline]
    pub fn start_row(&mut self, table: TableSlot, timestamp: i64) {
        if !self.staged.is_empty() {
            self.unstage();
        }
        self.table_of_row.push(table.0);
        self.timestamps.push(timestamp);
    }

    /// Adds a whole row, to which no `set` may add. It is quickest when row after row shares one `Layout`.
    #[inline(always)]
    pub fn push_row(&mut self, table: TableSlot, timestamp: i64, layout: &Layout, words: &[u64]) {
        debug_assert_eq!(layout.len(), words.len());
        if !Arc::ptr_eq(layout, &self.staged_layout) || self.staged.len() >= STAGED_WORDS_MAX {
            self.unstage();
            self.staged_layout.clone_from(layout);
        }
        self.staged.extend_from_slice(words);
        self.table_of_row.push(table.0);
        self.timestamps.push(timestamp);
    }

    /// Adds whole rows of one table by column, to which no `set` may add.
    pub fn push_run<'a>(
        &mut self,
        table: TableSlot,
        timestamps: &[i64],
        columns: impl Iterator<Item = (ColumnSlot, &'a [u64])>,
    ) {
        if !self.staged.is_empty() {
            self.unstage();
        }
        let rows = self.rows() as u32..(self.rows() + timestamps.len()) as u32;
        self.table_of_row.resize(rows.end as usize, table.0);
        self.timestamps.extend_from_slice(timestamps);
        for (slot, words) in columns {
            debug_assert_eq!(words.len(), timestamps.len());
            self.columns[slot.0 as usize].add_cells(rows.clone()).extend_from_slice(words);
        }
    }

    #[inline(never)]
    fn unstage(&mut self) {
        let (layout, end) = (Arc::clone(&self.staged_layout), self.rows() as u32);
        let Some(rows @ 1..) = self.staged.len().checked_div(layout.len()) else { return };
        for (position, &(id, physical)) in layout.iter().enumerate() {
            let slot = self.column(id, physical);
            let words = self.columns[slot.0 as usize].add_cells(end - rows as u32..end);
            words.extend(self.staged.chunks_exact(layout.len()).map(|row| row[position]));
        }
        self.staged.clear();
    }

    /// `word` is the integer, the boolean as 0 or 1, or the bits of the `f64`.
    #[inline]
    pub fn set_word(&mut self, column: ColumnSlot, word: u64) {
        self.cell(column).words.push(word);
    }

    #[inline]
    pub fn set_bytes(&mut self, column: ColumnSlot, bytes: &[u8]) {
        self.cell(column).strings.push(bytes);
    }

    /// An explicit NULL, which replaces a stored value.
    pub fn set_null(&mut self, column: ColumnSlot) {
        let column = self.cell(column);
        column.nulls.push(column.cells - 1);
        if column.physical.is_word() {
            // Repeating a neighbour keeps the packed words narrow.
            column.words.push(column.words.last().copied().unwrap_or(0));
        } else {
            column.strings.push(&[]);
        }
    }

    /// The value must be NULL or of the column's physical type.
    pub fn set(&mut self, column: ColumnSlot, value: &Value) {
        match value {
            Value::Null => self.set_null(column),
            Value::Bool(value) => self.set_word(column, u64::from(*value)),
            Value::Int(value) => self.set_word(column, *value as u64),
            Value::UInt(value) => self.set_word(column, *value),
            Value::Float(value) => self.set_word(column, value.to_bits()),
            Value::Decimal(value) => self.set_bytes(column, &value.to_le_bytes()),
            Value::Bytes(value) => self.set_bytes(column, value),
        }
    }

    #[inline]
    fn cell(&mut self, column: ColumnSlot) -> &mut ColumnBuilder {
        let row = self.timestamps.len() as u32 - 1;
        let column = &mut self.columns[column.0 as usize];
        if column.cells != row || column.rows.is_some() {
            column.place_irregular_cell(row);
        }
        column.cells += 1;
        column
    }

    fn size_bytes(&self) -> usize {
        let column = |column: &ColumnBuilder| 8 * column.words.len() + column.strings.size_bytes();
        12 * self.rows() + 8 * self.staged.len() + self.described_bytes + self.columns.iter().map(column).sum::<usize>()
    }

    fn finish(mut self) -> Section {
        self.unstage();
        let mut runs: Vec<Run> = self.targets.iter().map(|&table| Run { table, end: 0 }).collect();
        self.table_of_row.iter().for_each(|&table| runs[table as usize].end += 1);
        let mut start = 0;
        for run in &mut runs {
            start += std::mem::replace(&mut run.end, start);
        }
        // A counting sort by table. Each run's `end` advances from its start as its rows are placed.
        let mut order = vec![0; self.rows()];
        let mut place_of_row = self.table_of_row;
        for (row, slot) in place_of_row.iter_mut().enumerate() {
            let run = &mut runs[*slot as usize];
            order[run.end as usize] = row as u32;
            *slot = run.end;
            run.end += 1;
        }
        let order = (!order.is_sorted()).then_some(order.as_slice());
        self.columns.retain(|column| column.cells > 0);
        self.columns.sort_by_key(|column| column.id);
        Section {
            runs,
            described: self.described,
            range: widest(
                #[inline(always)]
                || TimeRange::spanning(&self.timestamps),
            ),
            timestamps: Packed::new(bytemuck::cast_slice(&self.timestamps), order),
            columns: self.columns.into_iter().map(|column| column.finish(order, &place_of_row)).collect(),
        }
    }
}

#[derive(Debug)]
struct ColumnBuilder {
    id: ColumnId,
    physical: Physical,
    cells: u32,
    /// The row of each cell. `None` while cell `i` belongs to row `i`.
    rows: Option<Vec<u32>>,
    nulls: Vec<u32>,
    words: Vec<u64>,
    strings: ByteStrings,
}

impl ColumnBuilder {
    fn new(id: ColumnId, physical: Physical) -> Self {
        Self {
            id,
            physical,
            cells: 0,
            rows: None,
            nulls: Vec::new(),
            words: Vec::new(),
            strings: ByteStrings::default(),
        }
    }

    /// Counts a cell for each of the rows, and gives the words for the caller to add to.
    #[inline]
    fn add_cells(&mut self, rows: Range<u32>) -> &mut Vec<u64> {
        if self.cells != rows.start || self.rows.is_some() {
            self.rows.get_or_insert_with(|| (0..self.cells).collect()).extend(rows.clone());
        }
        self.cells += rows.len() as u32;
        &mut self.words
    }

    /// Makes room for the cell of a row that follows a gap, or that has a cell already.
    fn place_irregular_cell(&mut self, row: u32) {
        let rows = self.rows.get_or_insert_with(|| (0..self.cells).collect());
        if rows.last() == Some(&row) {
            self.cells -= 1;
            self.words.truncate(self.cells as usize);
            self.strings.truncate(self.cells as usize);
            self.nulls.pop_if(|cell| *cell == self.cells);
        } else {
            rows.push(row);
        }
    }

    fn finish(self, row_order: Option<&[u32]>, place_of_row: &[u32]) -> SectionColumn {
        if self.cells as usize == place_of_row.len() {
            return self.reordered(row_order, None);
        }
        let place = |cell: u32| place_of_row[self.rows.as_ref().map_or(cell, |rows| rows[cell as usize]) as usize];
        let mut placed: Vec<(u32, u32)> = (0..self.cells).map(|cell| (place(cell), cell)).collect();
        placed.sort_unstable();
        let (rows, order): (Vec<u32>, Vec<u32>) = placed.into_iter().unzip();
        self.reordered(Some(&order), Some(rows))
    }

    fn reordered(&self, order: Option<&[u32]>, rows: Option<Vec<u32>>) -> SectionColumn {
        let source = |cell: u32| order.map_or(cell, |order| order[cell as usize]);
        let mut nulls = Vec::new();
        if !self.nulls.is_empty() {
            nulls.extend((0..self.cells).filter(|&cell| self.nulls.binary_search(&source(cell)).is_ok()));
        }
        let mut bytes = Vec::with_capacity(self.strings.joined().len());
        let words = if self.physical.is_word() {
            Packed::new(&self.words, order)
        } else {
            let append = |cell: u32| {
                bytes.extend_from_slice(self.strings.get(source(cell) as usize));
                bytes.len() as u64
            };
            Packed::new(&(0..self.cells).map(append).collect::<Vec<u64>>(), None)
        };
        SectionColumn { id: self.id, physical: self.physical, rows, nulls, words, bytes }
    }
}
