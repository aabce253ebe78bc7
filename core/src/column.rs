//! Columns and batches of rows: what scans produce, operators consume and clients receive.

use std::ops::Range;

use rkyv::{Archive, Deserialize, Serialize};

use crate::{DataType, Physical, Value};

/// The name and type of one column of a result.
#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Field {
    pub name: String,
    pub data_type: DataType,
}

impl Field {
    pub fn new(name: impl Into<String>, data_type: DataType) -> Self {
        Self { name: name.into(), data_type }
    }
}

/// Byte strings laid end to end.
#[derive(Debug, Clone, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct ByteStrings {
    ends: Vec<u64>,
    bytes: Vec<u8>,
}

impl ByteStrings {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    #[inline]
    pub fn get(&self, index: usize) -> &[u8] {
        &self.bytes[self.start_of(index)..self.ends[index] as usize]
    }

    #[inline]
    pub fn push(&mut self, string: &[u8]) {
        self.bytes.extend_from_slice(string);
        self.ends.push(self.bytes.len() as u64);
    }

    /// Doubles what it has copied, since one short copy costs as much as a long one.
    pub fn push_repeated(&mut self, string: &[u8], count: usize) {
        let (start, end) = (self.bytes.len(), self.bytes.len() + count * string.len());
        self.bytes.extend_from_slice(&string[..string.len().min(end - start)]);
        while self.bytes.len() < end {
            self.bytes.extend_from_within(start..self.bytes.len().min(start + end - self.bytes.len()));
        }
        self.ends.extend((1..=count).map(|copies| (start + copies * string.len()) as u64));
    }

    pub fn truncate(&mut self, len: usize) {
        self.ends.truncate(len);
        self.bytes.truncate(self.start_of(self.ends.len()));
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> + DoubleEndedIterator + Clone {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Every string's bytes, joined.
    pub fn joined(&self) -> &[u8] {
        &self.bytes
    }

    pub fn size_bytes(&self) -> usize {
        self.bytes.len() + self.ends.len() * size_of::<u64>()
    }

    pub fn extend_from(&mut self, other: &Self, rows: Range<usize>) {
        let (start, end) = (other.start_of(rows.start), other.start_of(rows.end));
        let shift = (self.bytes.len() as u64).wrapping_sub(start as u64);
        self.bytes.extend_from_slice(&other.bytes[start..end]);
        self.ends.extend(other.ends[rows].iter().map(|end| end.wrapping_add(shift)));
    }

    #[inline]
    fn start_of(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(0, |previous| self.ends[previous] as usize)
    }

    fn is_well_formed(&self) -> bool {
        self.ends.is_sorted() && self.start_of(self.len()) == self.bytes.len()
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for ByteStrings {
    fn from_iter<I: IntoIterator<Item = T>>(strings: I) -> Self {
        let mut all = Self::default();
        strings.into_iter().for_each(|string| all.push(string.as_ref()));
        all
    }
}

/// A column's values. The slot of a NULL holds an arbitrary value.
#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub enum Values {
    Bool(Vec<bool>),
    Int(Vec<i64>),
    UInt(Vec<u64>),
    Float(Vec<f64>),
    Decimal(Vec<i128>),
    Bytes(ByteStrings),
}

/// Evaluates `$fixed` for a vector of any fixed-width type, with `$wrap` as its variant, or else `$variable`.
macro_rules! by_width {
    ($values:expr, |$vector:ident, $wrap:pat_param| $fixed:expr, |$strings:ident| $variable:expr) => {
        match $values {
            Values::Bool($vector) => {
                let $wrap = Values::Bool;
                $fixed
            }
            Values::Int($vector) => {
                let $wrap = Values::Int;
                $fixed
            }
            Values::UInt($vector) => {
                let $wrap = Values::UInt;
                $fixed
            }
            Values::Float($vector) => {
                let $wrap = Values::Float;
                $fixed
            }
            Values::Decimal($vector) => {
                let $wrap = Values::Decimal;
                $fixed
            }
            Values::Bytes($strings) => $variable,
        }
    };
}

impl Values {
    pub fn new(physical: Physical) -> Self {
        match physical {
            Physical::Bool => Self::Bool(Vec::new()),
            Physical::Int => Self::Int(Vec::new()),
            Physical::UInt => Self::UInt(Vec::new()),
            Physical::Float => Self::Float(Vec::new()),
            Physical::Decimal => Self::Decimal(Vec::new()),
            Physical::Bytes => Self::Bytes(ByteStrings::default()),
        }
    }

    pub fn physical(&self) -> Physical {
        match self {
            Self::Bool(_) => Physical::Bool,
            Self::Int(_) => Physical::Int,
            Self::UInt(_) => Physical::UInt,
            Self::Float(_) => Physical::Float,
            Self::Decimal(_) => Physical::Decimal,
            Self::Bytes(_) => Physical::Bytes,
        }
    }

    pub fn len(&self) -> usize {
        by_width!(self, |vector, _| vector.len(), |strings| strings.len())
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn pad_to(&mut self, len: usize) {
        by_width!(self, |vector, _| vector.resize(len, Default::default()), |strings| {
            strings.ends.resize(len, strings.bytes.len() as u64)
        })
    }
}

#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub struct Column {
    pub values: Values,
    /// `false` marks a NULL. `None` means that there is none.
    pub valid: Option<Vec<bool>>,
}

impl From<Values> for Column {
    fn from(values: Values) -> Self {
        Self { values, valid: None }
    }
}

impl Column {
    pub fn new(physical: Physical) -> Self {
        Values::new(physical).into()
    }

    pub fn nulls(physical: Physical, rows: usize) -> Self {
        let mut column = Self::new(physical);
        column.push_nulls(rows);
        column
    }

    pub fn repeated(physical: Physical, value: &Value, rows: usize) -> Self {
        let mut column = Self::new(physical);
        column.push_repeated(value, rows);
        column
    }

    pub fn physical(&self) -> Physical {
        self.values.physical()
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    #[inline]
    pub fn is_valid(&self, row: usize) -> bool {
        self.valid.as_ref().is_none_or(|valid| valid[row])
    }

    pub fn size_bytes(&self) -> usize {
        let values =
            by_width!(&self.values, |vector, _| size_of_val(vector.as_slice()), |strings| strings.size_bytes());
        values + self.valid.as_ref().map_or(0, Vec::len)
    }

    /// The values of an integer or timestamp column. Panics for any other.
    pub fn ints(&self) -> &[i64] {
        match &self.values {
            Values::Int(values) => values,
            other => panic!("a {:?} column was read as integers", other.physical()),
        }
    }

    pub fn value(&self, row: usize) -> Value {
        match &self.values {
            _ if !self.is_valid(row) => Value::Null,
            Values::Bool(values) => Value::Bool(values[row]),
            Values::Int(values) => Value::Int(values[row]),
            Values::UInt(values) => Value::UInt(values[row]),
            Values::Float(values) => Value::Float(values[row]),
            Values::Decimal(values) => Value::Decimal(values[row]),
            Values::Bytes(values) => Value::Bytes(values.get(row).to_vec()),
        }
    }

    /// Panics if the value is of another physical type.
    pub fn push(&mut self, value: &Value) {
        self.push_repeated(value, 1);
    }

    pub fn push_repeated(&mut self, value: &Value, count: usize) {
        let len = self.len() + count;
        match (&mut self.values, value) {
            (_, Value::Null) => return self.push_nulls(count),
            (Values::Bool(values), Value::Bool(value)) => values.resize(len, *value),
            (Values::Int(values), Value::Int(value)) => values.resize(len, *value),
            (Values::UInt(values), Value::UInt(value)) => values.resize(len, *value),
            (Values::Float(values), Value::Float(value)) => values.resize(len, *value),
            (Values::Decimal(values), Value::Decimal(value)) => values.resize(len, *value),
            (Values::Bytes(values), Value::Bytes(value)) => values.push_repeated(value, count),
            (values, value) => panic!("{value:?} was pushed onto a {:?} column", values.physical()),
        }
        if let Some(valid) = &mut self.valid {
            valid.resize(len, true);
        }
    }

    pub fn push_nulls(&mut self, count: usize) {
        let len = self.len();
        self.valid.get_or_insert_with(|| vec![true; len]).resize(len + count, false);
        self.values.pad_to(len + count);
    }

    /// Appends some rows of a column of the same physical type.
    pub fn extend_from(&mut self, other: &Self, rows: Range<usize>) {
        let len = self.len();
        match (&mut self.valid, &other.valid) {
            (None, None) => {}
            (Some(valid), None) => valid.resize(len + rows.len(), true),
            (valid, Some(more)) => valid.get_or_insert_with(|| vec![true; len]).extend_from_slice(&more[rows.clone()]),
        }
        match (&mut self.values, &other.values) {
            (Values::Bool(values), Values::Bool(more)) => values.extend_from_slice(&more[rows]),
            (Values::Int(values), Values::Int(more)) => values.extend_from_slice(&more[rows]),
            (Values::UInt(values), Values::UInt(more)) => values.extend_from_slice(&more[rows]),
            (Values::Float(values), Values::Float(more)) => values.extend_from_slice(&more[rows]),
            (Values::Decimal(values), Values::Decimal(more)) => values.extend_from_slice(&more[rows]),
            (Values::Bytes(values), Values::Bytes(more)) => values.extend_from(more, rows),
            (values, more) => panic!("a {:?} column was appended to a {:?} one", more.physical(), values.physical()),
        }
    }

    pub fn slice(&self, rows: Range<usize>) -> Self {
        let mut part = Self::new(self.physical());
        part.extend_from(self, rows);
        part
    }

    /// The given rows, in the given order.
    pub fn take(&self, rows: &[u32]) -> Self {
        fn gather<T: Copy>(values: &[T], rows: &[u32]) -> Vec<T> {
            rows.iter().map(|&row| values[row as usize]).collect()
        }
        let values = by_width!(&self.values, |vector, wrap| wrap(gather(vector, rows)), |strings| {
            Values::Bytes(rows.iter().map(|&row| strings.get(row as usize)).collect())
        });
        Self { values, valid: self.valid.as_ref().map(|valid| gather(valid, rows)) }
    }
}

/// Columns of equal length. The row count stands apart because a batch may have no columns.
#[derive(Debug, Clone, Default, PartialEq, Archive, Serialize, Deserialize)]
pub struct Batch {
    pub columns: Vec<Column>,
    pub rows: usize,
}

impl Batch {
    pub fn new(columns: Vec<Column>, rows: usize) -> Self {
        assert!(columns.iter().all(|column| column.len() == rows), "a batch's columns differ in length");
        Self { columns, rows }
    }

    pub fn empty(types: impl IntoIterator<Item = DataType>) -> Self {
        Self { columns: types.into_iter().map(|data_type| Column::new(data_type.physical())).collect(), rows: 0 }
    }

    pub fn size_bytes(&self) -> usize {
        self.columns.iter().map(Column::size_bytes).sum()
    }

    pub fn row(&self, row: usize) -> Vec<Value> {
        self.columns.iter().map(|column| column.value(row)).collect()
    }

    /// Makes room for so many more rows, but for the bytes of their strings.
    pub fn reserve(&mut self, rows: usize) {
        for column in &mut self.columns {
            by_width!(&mut column.values, |vector, _| vector.reserve(rows), |strings| strings.ends.reserve(rows));
        }
    }

    pub fn push_row(&mut self, row: &[Value]) {
        assert_eq!(row.len(), self.columns.len(), "a row does not fit its batch");
        self.columns.iter_mut().zip(row).for_each(|(column, value)| column.push(value));
        self.rows += 1;
    }

    pub fn extend_from(&mut self, other: &Self, rows: Range<usize>) {
        self.columns.iter_mut().zip(&other.columns).for_each(|(column, more)| column.extend_from(more, rows.clone()));
        self.rows += rows.len();
    }

    pub fn slice(&self, rows: Range<usize>) -> Self {
        Self { columns: self.columns.iter().map(|column| column.slice(rows.clone())).collect(), rows: rows.len() }
    }

    pub fn take(&self, rows: &[u32]) -> Self {
        Self { columns: self.columns.iter().map(|column| column.take(rows)).collect(), rows: rows.len() }
    }

    /// Whether a batch that came from a socket is safe to index.
    pub fn is_well_formed(&self) -> bool {
        self.columns.iter().all(|column| {
            column.len() == self.rows
                && column.valid.as_ref().is_none_or(|valid| valid.len() == self.rows)
                && by_width!(&column.values, |_vector, _| true, |strings| strings.is_well_formed())
        })
    }
}
