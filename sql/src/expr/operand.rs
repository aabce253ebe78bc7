//! What kernels read and how they build their results.

use std::borrow::Cow;

use tidemill_core::{ByteStrings, Column, DataType, Result, Value, Values};

use crate::query::rows::{Native, strings};

/// An evaluated expression. A constant is held once and stands for every row.
pub(super) struct Operand<'a> {
    pub column: Cow<'a, Column>,
    pub is_constant: bool,
    pub data_type: DataType,
}

impl<'a> Operand<'a> {
    pub fn constant(value: &Value, data_type: DataType) -> Self {
        Self { column: Cow::Owned(Column::repeated(data_type.physical(), value, 1)), is_constant: true, data_type }
    }

    pub fn into_column(self, rows: usize) -> Cow<'a, Column> {
        if !self.is_constant {
            return self.column;
        }
        Cow::Owned(Column::repeated(self.column.physical(), &self.column.value(0), rows))
    }

    #[inline]
    fn position(&self, row: usize) -> usize {
        if self.is_constant { 0 } else { row }
    }

    #[inline]
    pub fn is_valid(&self, row: usize) -> bool {
        self.column.is_valid(self.position(row))
    }

    #[inline]
    pub fn get<T: Native>(&self, row: usize) -> T {
        T::slice(&self.column)[self.position(row)]
    }

    #[inline]
    pub fn bytes(&self, row: usize) -> &[u8] {
        strings(&self.column).get(self.position(row))
    }

    pub fn scale(&self) -> u8 {
        super::decimal::scale_of(self.data_type)
    }
}

/// The operands of a kernel whose result is NULL wherever one of them is.
#[derive(Clone, Copy)]
pub(super) struct Operands<'a> {
    pub all: &'a [Operand<'a>],
    pub rows: usize,
}

impl<'a> std::ops::Deref for Operands<'a> {
    type Target = [Operand<'a>];

    fn deref(&self) -> &Self::Target {
        self.all
    }
}

impl Operands<'_> {
    /// Which rows have no NULL operand.
    pub fn valid(self) -> Option<Vec<bool>> {
        let mut all: Option<Vec<bool>> = None;
        for operand in self.all {
            match (&operand.column.valid, &mut all) {
                (Some(valid), _) if operand.is_constant && !valid[0] => return Some(vec![false; self.rows]),
                (Some(_), _) if operand.is_constant => {}
                (Some(valid), Some(all)) => all.iter_mut().zip(valid).for_each(|(all, valid)| *all &= valid),
                (Some(valid), None) => all = Some(valid.clone()),
                (None, _) => {}
            }
        }
        all
    }

    /// Applies a total function to one operand's slots, NULL or not, in a loop that the compiler can vectorise.
    #[inline]
    pub fn unary<T: Native, R: Native>(self, apply: impl Fn(T) -> R) -> Column {
        let values = match T::slice(&self[0].column) {
            &[only] if self[0].is_constant => vec![apply(only); self.rows],
            values => values.iter().map(|&value| apply(value)).collect(),
        };
        Column { values: R::values(values), valid: self.valid() }
    }

    /// As [`Operands::unary`], for two.
    #[inline]
    pub fn binary<T: Native, R: Native>(self, apply: impl Fn(T, T) -> R) -> Column {
        let (left, right) = (T::slice(&self[0].column), T::slice(&self[1].column));
        let values = match (self[0].is_constant, self[1].is_constant) {
            (true, true) => vec![apply(left[0], right[0]); self.rows],
            (true, false) => right.iter().map(|&value| apply(left[0], value)).collect(),
            (false, true) => left.iter().map(|&value| apply(value, right[0])).collect(),
            (false, false) => left.iter().zip(right).map(|(&left, &right)| apply(left, right)).collect(),
        };
        Column { values: R::values(values), valid: self.valid() }
    }

    /// Computes each row that has no NULL operand; `None` makes it NULL.
    pub fn try_map<R: Native>(self, mut compute: impl FnMut(usize) -> Result<Option<R>>) -> Result<Column> {
        let mut values = Vec::with_capacity(self.rows);
        let valid = self.each_row(|row| {
            let value = row.map(&mut compute).transpose()?.flatten();
            values.push(value.unwrap_or_default());
            Ok(value.is_some())
        })?;
        Ok(Column { values: R::values(values), valid })
    }

    pub fn map<R: Native>(self, mut compute: impl FnMut(usize) -> Option<R>) -> Result<Column> {
        self.try_map(|row| Ok(compute(row)))
    }

    /// As [`Operands::try_map`] for strings, which `write` puts in an empty buffer. `false` makes the row NULL.
    pub fn try_write(self, mut write: impl FnMut(usize, &mut Vec<u8>) -> Result<bool>) -> Result<Column> {
        let (mut strings, mut buffer) = (ByteStrings::default(), Vec::new());
        let valid = self.each_row(|row| {
            buffer.clear();
            let is_valid = row.map_or(Ok(false), |row| write(row, &mut buffer))?;
            strings.push(&buffer);
            Ok(is_valid)
        })?;
        Ok(Column { values: Values::Bytes(strings), valid })
    }

    pub fn write(self, mut write: impl FnMut(usize, &mut Vec<u8>)) -> Result<Column> {
        self.try_write(|row, out| {
            write(row, out);
            Ok(true)
        })
    }

    /// Visits every row, as `None` if an operand is NULL, and collects which results are valid.
    fn each_row(self, mut visit: impl FnMut(Option<usize>) -> Result<bool>) -> Result<Option<Vec<bool>>> {
        let mut valid = self.valid().unwrap_or_else(|| vec![true; self.rows]);
        for (row, valid) in valid.iter_mut().enumerate() {
            *valid = visit(valid.then_some(row))?;
        }
        Ok(valid.contains(&false).then_some(valid))
    }
}

/// Makes NULL of the infinities and NaNs in a column of doubles.
pub(super) fn finite(mut column: Column) -> Column {
    let Values::Float(values) = &column.values else { panic!("a column of doubles was expected") };
    if !values.iter().fold(true, |all, value| all & value.is_finite()) {
        let valid = column.valid.get_or_insert_with(|| vec![true; values.len()]);
        valid.iter_mut().zip(values).for_each(|(valid, value)| *valid &= value.is_finite());
    }
    column
}
