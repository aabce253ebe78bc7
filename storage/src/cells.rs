//! Decoded rows, as they pass between cache blocks, segments and queries.
//!
//! A cell is a value, a NULL or absent. A query sees the last two alike, but when two rows have one key, the later
//! row's NULL replaces the earlier value while its absent cell keeps it.

use std::ops::Range;

use tidemill_core::{ByteStrings, Column, ColumnId, Physical, Values};

/// The numbers are part of the segment format.
pub mod state {
    pub const VALUE: u64 = 0;
    pub const ABSENT: u64 = 1;
    pub const NULL: u64 = 2;
}

/// One column of some rows.
#[derive(Debug, Clone)]
pub struct Cells {
    pub column: Column,
    /// Which of the column's NULLs were written as such. `None` when all of them are absent cells.
    cleared: Option<Vec<bool>>,
}

impl From<Values> for Cells {
    fn from(values: Values) -> Self {
        Self { column: values.into(), cleared: None }
    }
}

impl From<Column> for Cells {
    fn from(column: Column) -> Self {
        Self { column, cleared: None }
    }
}

impl Cells {
    pub fn absent(physical: Physical, rows: usize) -> Self {
        let column = if rows == 0 { Column::new(physical) } else { Column::nulls(physical, rows) };
        Self { column, cleared: None }
    }

    /// Spreads `values` over the rows whose [`state`] is a value, of which there must be as many.
    pub fn spread(values: Values, states: &[u64]) -> Self {
        let mut cells = Self::absent(values.physical(), states.len());
        if let Some(last) = values.len().checked_sub(1) {
            let mut seen = 0;
            let source = |&state: &u64| {
                let position = seen.min(last as u32);
                seen += u32::from(state == state::VALUE);
                position
            };
            let sources: Vec<u32> = states.iter().map(source).collect();
            let valid: Vec<bool> = states.iter().map(|&state| state == state::VALUE).collect();
            cells.column.values = match &values {
                // A gap gets an empty string, where a copy of its neighbour might be huge.
                Values::Bytes(strings) => {
                    let string =
                        |(&source, &valid): (&u32, &bool)| if valid { strings.get(source as usize) } else { &[] };
                    Values::Bytes(sources.iter().zip(&valid).map(string).collect())
                }
                _ => Column::from(values).take(&sources).values,
            };
            cells.column.valid = Some(valid);
        }
        cells.cleared =
            states.contains(&state::NULL).then(|| states.iter().map(|&state| state == state::NULL).collect());
        cells
    }

    pub fn state(&self, row: usize) -> u64 {
        match &self.cleared {
            _ if self.column.is_valid(row) => state::VALUE,
            Some(cleared) if cleared[row] => state::NULL,
            _ => state::ABSENT,
        }
    }

    pub fn size_bytes(&self) -> usize {
        self.column.size_bytes() + self.cleared.as_ref().map_or(0, Vec::len)
    }

    pub fn slice(&self, rows: Range<usize>) -> Self {
        Self { column: self.column.slice(rows.clone()), cleared: self.cleared.as_ref().map(|all| all[rows].to_vec()) }
    }

    pub fn take(&self, rows: &[u32]) -> Self {
        let cleared = self.cleared.as_ref().map(|all| rows.iter().map(|&row| all[row as usize]).collect());
        Self { column: self.column.take(rows), cleared }
    }

    pub fn extend_from(&mut self, other: &Self, rows: Range<usize>) {
        let len = self.column.len();
        match (&mut self.cleared, &other.cleared) {
            (None, None) => {}
            (Some(cleared), None) => cleared.resize(len + rows.len(), false),
            (cleared, Some(more)) => cleared.get_or_insert_with(|| vec![false; len]).extend(&more[rows.clone()]),
        }
        self.column.extend_from(&other.column, rows);
    }

    fn pad_to(&mut self, len: usize) {
        if len > self.column.len() {
            self.column.push_nulls(len - self.column.len());
            self.cleared.iter_mut().for_each(|cleared| cleared.resize(len, false));
        }
    }
}

/// The values that 64-bit words stand for.
pub fn values_from_words(physical: Physical, words: Vec<u64>) -> Values {
    match physical {
        Physical::Bool => Values::Bool(words.iter().map(|&word| word != 0).collect()),
        Physical::Int => Values::Int(bytemuck::cast_vec(words)),
        Physical::UInt => Values::UInt(words),
        Physical::Float => Values::Float(bytemuck::cast_vec(words)),
        Physical::Decimal | Physical::Bytes => panic!("a {physical:?} column was read as words"),
    }
}

/// The values that a write's strings stand for.
pub fn values_from_strings(physical: Physical, strings: ByteStrings) -> Values {
    match physical {
        Physical::Decimal => {
            Values::Decimal(strings.joined().as_chunks().0.iter().map(|&bytes| i128::from_le_bytes(bytes)).collect())
        }
        _ => Values::Bytes(strings),
    }
}

/// Rows on their way into a segment.
#[derive(Debug, Default)]
pub struct Rows {
    /// In ascending order of id, so the timestamps come first.
    pub columns: Vec<(ColumnId, Cells)>,
}

impl Rows {
    pub fn len(&self) -> usize {
        self.times().len()
    }

    pub fn times(&self) -> &[i64] {
        self.columns.first().map_or(&[], |(_, times)| times.column.ints())
    }

    pub fn size_bytes(&self) -> usize {
        self.columns.iter().map(|(_, cells)| cells.size_bytes()).sum()
    }

    /// A column that only one side has is absent from the other's rows.
    pub fn append(&mut self, other: Self) {
        let (len, more) = (self.len(), other.len());
        if len == 0 {
            *self = other;
            return;
        }
        for (id, cells) in other.columns {
            let position = self.columns.binary_search_by_key(&id, |(id, _)| *id).unwrap_or_else(|position| {
                self.columns.insert(position, (id, Cells::absent(cells.column.physical(), len)));
                position
            });
            self.columns[position].1.extend_from(&cells, 0..more);
        }
        self.columns.iter_mut().for_each(|(_, cells)| cells.pad_to(len + more));
    }

    pub fn slice(&self, rows: Range<usize>) -> Self {
        Self { columns: self.columns.iter().map(|(id, cells)| (*id, cells.slice(rows.clone()))).collect() }
    }
}
