//! Row-wise work on columns without boxing values: comparing, encoding as keys, and gathering.

use std::cmp::Ordering;
use std::ops::Range;

use hashbrown::HashTable;
use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::varint::{self, Reader};
use tidemill_core::{Batch, ByteStrings, Column, Physical, Result, Value, Values};

use crate::expr::Expr;

/// The rows that an operator aims to put in a batch: enough to hide per-batch costs, few enough to stay in cache.
pub const BATCH_ROWS: usize = 4096;

/// In a list of row numbers, a row of NULLs.
pub const NO_ROW: u32 = u32::MAX;

/// A fixed-width type that a column can hold.
pub trait Native: Copy + Default + PartialOrd + 'static {
    /// Panics for a column of another type, which the planner rules out.
    fn slice(column: &Column) -> &[Self];

    fn values(values: Vec<Self>) -> Values;
}

macro_rules! native {
    ($($type:ty => $variant:ident),*) => {$(
        impl Native for $type {
            #[inline]
            fn slice(column: &Column) -> &[Self] {
                match &column.values {
                    Values::$variant(values) => values,
                    other => panic!("a {:?} column was read as {}", other.physical(), stringify!($type)),
                }
            }

            fn values(values: Vec<Self>) -> Values {
                Values::$variant(values)
            }
        }
    )*};
}

native!(bool => Bool, i64 => Int, u64 => UInt, f64 => Float, i128 => Decimal);

#[inline]
pub fn strings(column: &Column) -> &ByteStrings {
    match &column.values {
        Values::Bytes(strings) => strings,
        other => panic!("a {:?} column was read as strings", other.physical()),
    }
}

pub fn column_of<T: Native>(values: impl IntoIterator<Item = T>) -> Column {
    T::values(values.into_iter().collect()).into()
}

pub fn nullable_column_of<T: Native>(values: impl IntoIterator<Item = Option<T>>) -> Column {
    let (values, valid) = values.into_iter().map(|value| (value.unwrap_or_default(), value.is_some())).unzip();
    with_validity(T::values(values), valid)
}

pub fn with_validity(values: Values, valid: Vec<bool>) -> Column {
    Column { values, valid: valid.contains(&false).then_some(valid) }
}

/// The values among `rows` that are not NULL.
pub fn present<T: Native>(column: &Column, rows: Range<usize>) -> impl Iterator<Item = T> {
    let values = T::slice(column);
    rows.filter(|&row| column.is_valid(row)).map(|row| values[row])
}

/// The positions of the flags that are set.
pub fn positions(flags: &[bool]) -> Vec<u32> {
    let (mut kept, mut len) = (vec![0; flags.len()], 0);
    // Readings that pass a test come in runs, so most stretches have none.
    for (stretch, start) in flags.chunks(32).zip((0..).step_by(32)) {
        if stretch.iter().fold(false, |any, &flag| any | flag) {
            // Writing every position and advancing only past the kept ones leaves no branch to mispredict.
            for (&flag, row) in stretch.iter().zip(start..) {
                kept[len] = row;
                len += usize::from(flag);
            }
        }
    }
    kept.truncate(len);
    kept
}

/// The rows of a batch at ascending positions.
pub fn keep(batch: Batch, rows: &[u32]) -> Batch {
    if rows.len() == batch.rows { batch } else { batch.take(rows) }
}

/// As [`Column::take`], with NULL for [`NO_ROW`].
pub fn take_or_null(column: &Column, rows: &[u32]) -> Column {
    if !rows.contains(&NO_ROW) {
        return column.take(rows);
    }
    let Some(&stand_in) = rows.iter().find(|&&row| row != NO_ROW) else {
        return Column::nulls(column.physical(), rows.len());
    };
    let valid = rows.iter().map(|&row| row != NO_ROW && column.is_valid(row as usize)).collect();
    let rows: Vec<u32> = rows.iter().map(|&row| if row == NO_ROW { stand_in } else { row }).collect();
    Column { values: column.take(&rows).values, valid: Some(valid) }
}

/// Gathers `(column, row)` picks from columns of one type.
pub fn interleave(columns: &[&Column], picks: &[(u32, u32)]) -> Column {
    fn gather<T: Native>(columns: &[&Column], picks: &[(u32, u32)]) -> Values {
        T::values(picks.iter().map(|&(column, row)| T::slice(columns[column as usize])[row as usize]).collect())
    }
    let values = match columns[0].physical() {
        Physical::Bool => gather::<bool>(columns, picks),
        Physical::Int => gather::<i64>(columns, picks),
        Physical::UInt => gather::<u64>(columns, picks),
        Physical::Float => gather::<f64>(columns, picks),
        Physical::Decimal => gather::<i128>(columns, picks),
        Physical::Bytes => Values::Bytes(
            picks.iter().map(|&(column, row)| strings(columns[column as usize]).get(row as usize)).collect(),
        ),
    };
    let valid = || picks.iter().map(|&(column, row)| columns[column as usize].is_valid(row as usize)).collect();
    Column { values, valid: columns.iter().any(|column| column.valid.is_some()).then(valid) }
}

/// Appends a batch to one that may not have its columns yet.
pub fn append(all: &mut Batch, more: Batch) {
    if all.rows == 0 {
        *all = more;
    } else {
        all.extend_from(&more, 0..more.rows);
    }
}

/// The runs of equal partition numbers in a batch. Without such a column the batch is one run.
pub fn partition_runs(batch: &Batch, partition: Option<usize>) -> impl Iterator<Item = (i64, Range<usize>)> {
    let numbers = partition.map(|column| batch.columns[column].ints());
    let mut start = 0;
    std::iter::from_fn(move || {
        let rest = (start < batch.rows).then_some(start..batch.rows)?;
        let (number, len) = match numbers.map(|numbers| &numbers[rest.clone()]) {
            Some(numbers) => (numbers[0], numbers.iter().take_while(|&&number| number == numbers[0]).count()),
            None => (0, rest.len()),
        };
        start += len;
        Some((number, rest.start..start))
    })
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct SortKey {
    pub column: usize,
    pub descending: bool,
    pub nulls_first: bool,
}

impl SortKey {
    /// NULL is the smallest value.
    pub fn new(column: usize, descending: bool) -> Self {
        Self { column, descending, nulls_first: !descending }
    }

    #[inline]
    pub fn compare(self, left: &Column, left_row: usize, right: &Column, right_row: usize) -> Ordering {
        let (order, reversed) = match (left.is_valid(left_row), right.is_valid(right_row)) {
            (true, true) => (compare_values(left, left_row, right, right_row), self.descending),
            (left_valid, right_valid) => (left_valid.cmp(&right_valid), !self.nulls_first),
        };
        if reversed { order.reverse() } else { order }
    }
}

/// Compares two rows of batches with the same columns.
#[inline]
pub fn compare_rows(keys: &[SortKey], left: &Batch, left_row: usize, right: &Batch, right_row: usize) -> Ordering {
    let mut orders =
        keys.iter().map(|key| key.compare(&left.columns[key.column], left_row, &right.columns[key.column], right_row));
    orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

/// Compares two values of one type that are not NULL, as [`Value`] does.
#[inline]
pub fn compare_values(left: &Column, left_row: usize, right: &Column, right_row: usize) -> Ordering {
    match &left.values {
        Values::Bool(values) => values[left_row].cmp(&bool::slice(right)[right_row]),
        Values::Int(values) => values[left_row].cmp(&i64::slice(right)[right_row]),
        Values::UInt(values) => values[left_row].cmp(&u64::slice(right)[right_row]),
        Values::Float(values) => {
            Value::float_key(values[left_row]).cmp(&Value::float_key(f64::slice(right)[right_row]))
        }
        Values::Decimal(values) => values[left_row].cmp(&i128::slice(right)[right_row]),
        Values::Bytes(values) => values.get(left_row).cmp(strings(right).get(right_row)),
    }
}

/// Appends one value, so that equal values give equal bytes and [`decode`] finds its end.
#[inline]
pub fn encode(column: &Column, row: usize, out: &mut Vec<u8>) {
    let valid = column.is_valid(row);
    out.push(u8::from(valid));
    match &column.values {
        _ if !valid => {}
        Values::Bool(values) => out.push(u8::from(values[row])),
        Values::Int(values) => out.extend(values[row].to_le_bytes()),
        Values::UInt(values) => out.extend(values[row].to_le_bytes()),
        Values::Float(values) if values[row].is_nan() => out.extend(f64::NAN.to_le_bytes()),
        Values::Float(values) => out.extend((values[row] + 0.0).to_le_bytes()),
        Values::Decimal(values) => out.extend(values[row].to_le_bytes()),
        Values::Bytes(values) => varint::put_bytes(out, values.get(row)),
    }
}

/// Appends to the column a value that [`encode`] wrote. `None` if the bytes have run out.
pub fn decode(reader: &mut Reader<'_>, column: &mut Column) -> Option<()> {
    if reader.byte()? == 0 {
        column.push_nulls(1);
        return Some(());
    }
    match &mut column.values {
        Values::Bool(values) => values.push(reader.byte()? != 0),
        Values::Int(values) => values.push(i64::from_le_bytes(reader.array()?)),
        Values::UInt(values) => values.push(u64::from_le_bytes(reader.array()?)),
        Values::Float(values) => values.push(f64::from_le_bytes(reader.array()?)),
        Values::Decimal(values) => values.push(i128::from_le_bytes(reader.array()?)),
        Values::Bytes(values) => values.push(reader.bytes()?),
    }
    if let Some(valid) = &mut column.valid {
        valid.push(true);
    }
    Some(())
}

/// Appends to the batch every row that the bytes encode.
pub fn decode_rows(bytes: &[u8], batch: &mut Batch) {
    let mut reader = Reader(bytes);
    while !reader.is_empty() {
        for column in &mut batch.columns {
            decode(&mut reader, column).expect("encoded rows are whole");
        }
        batch.rows += 1;
    }
}

/// Numbers distinct keys from 0, in the order in which they first appear.
#[derive(Default)]
pub struct KeyTable {
    numbers: HashTable<u32>,
    keys: ByteStrings,
    hasher: ahash::RandomState,
    scratch: Vec<u8>,
    /// Neighbouring rows often share their key.
    recent: u32,
}

impl KeyTable {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn size_bytes(&self) -> usize {
        self.keys.size_bytes() + self.numbers.capacity() * (size_of::<u32>() + 1)
    }

    /// The encoded values of a key.
    pub fn key(&self, number: u32) -> &[u8] {
        self.keys.get(number as usize)
    }

    /// The number of the key in one row of these columns. A new key gets the table's length.
    pub fn number<'a>(&mut self, columns: impl IntoIterator<Item = &'a Column>, row: usize) -> u32 {
        self.number_within(&[], columns, row)
    }

    /// As [`KeyTable::number`], for a key that starts with `prefix`.
    pub fn number_within<'a>(
        &mut self,
        prefix: &[u8],
        columns: impl IntoIterator<Item = &'a Column>,
        row: usize,
    ) -> u32 {
        self.load(prefix, columns, row);
        let Self { numbers, keys, hasher, scratch, recent } = self;
        if keys.is_empty() || keys.get(*recent as usize) != scratch.as_slice() {
            let entry = numbers.entry(
                hasher.hash_one(scratch.as_slice()),
                |&number| keys.get(number as usize) == scratch.as_slice(),
                |&number| hasher.hash_one(keys.get(number as usize)),
            );
            *recent = *entry.or_insert(keys.len() as u32).get();
            if *recent as usize == keys.len() {
                keys.push(scratch);
            }
        }
        *recent
    }

    pub fn find<'a>(&mut self, columns: impl IntoIterator<Item = &'a Column>, row: usize) -> Option<u32> {
        self.load(&[], columns, row);
        let key = self.scratch.as_slice();
        self.numbers.find(self.hasher.hash_one(key), |&number| self.key(number) == key).copied()
    }

    fn load<'a>(&mut self, prefix: &[u8], columns: impl IntoIterator<Item = &'a Column>, row: usize) {
        self.scratch.clear();
        self.scratch.extend_from_slice(prefix);
        columns.into_iter().for_each(|column| encode(column, row, &mut self.scratch));
    }
}

/// Stands in for a column that nothing will read.
pub fn placeholder() -> Column {
    Column::new(Physical::Bool)
}

/// Evaluates the expressions. A column that passes through is moved rather than copied.
pub fn project(mut batch: Batch, exprs: &[Expr]) -> Result<Batch> {
    let mut uses = vec![0u32; batch.columns.len()];
    let mut columns = Vec::with_capacity(exprs.len());
    for expr in exprs {
        columns.push(match expr.as_column() {
            Some(column) => {
                uses[column] += 1;
                placeholder()
            }
            None => expr.evaluate(&batch)?.into_owned(),
        });
    }
    for (output, column) in columns.iter_mut().zip(exprs).filter_map(|(output, expr)| Some((output, expr.as_column()?)))
    {
        uses[column] -= 1;
        match uses[column] {
            0 => std::mem::swap(output, &mut batch.columns[column]),
            _ => output.clone_from(&batch.columns[column]),
        }
    }
    Ok(Batch::new(columns, batch.rows))
}
