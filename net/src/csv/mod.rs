//! CSV as people and spreadsheets save it, read for a table whose columns are known.
//!
//! Cells come out as text in the spelling that INSERT reads. The separator, a header, title lines, the decimal mark and
//! the order of dates are learned from the file's first lines.
//!
//! Invariant: nothing is guessed. What the file leaves open is an error that names the line and the option to give.

mod dates;
mod layout;
mod numbers;
mod records;
#[cfg(test)]
mod tests;
mod values;

use std::borrow::Cow;

use tidemill_core::{ByteStrings, Column, DataType, Error, Field, Result, Values, bail, error};

pub use self::dates::{Clock, DateOrder, WrittenDate};
use self::layout::Layout;
pub use self::numbers::plain_number;
pub use self::records::{Cell, Records, SEPARATORS, filled, named_separator, next_line};
pub use self::values::{Spelling, is_null_text, is_null_value};

/// How many rows are searched for a number or a date that shows how the others are meant.
const SAMPLED_ROWS: usize = 1000;
const CELLS_PER_CHUNK: usize = 8192;

/// What is `None` is learned from the file.
#[derive(Debug, Clone, Copy, Default)]
pub struct Options {
    pub separator: Option<u8>,
    pub quote: Option<u8>,
    pub decimal_mark: Option<char>,
    pub date_order: Option<DateOrder>,
    pub skipped_lines: usize,
    /// Whether a header may name columns that the table lacks. Their cells are passed over.
    pub skips_unknown: bool,
}

pub struct Reader<'a> {
    records: Records<'a>,
    layout: Layout<'a>,
    spelling: Spelling,
}

/// Some of a file's rows.
pub struct Chunk {
    /// Text, for each of [`Reader::fields`].
    pub columns: Vec<Column>,
    /// Where each row starts, for [`Reader::locate`].
    pub offsets: Vec<usize>,
}

impl<'a> Reader<'a> {
    /// `columns` are what a file without a header holds, the key timestamp first. A header may also name `others`.
    pub fn open(text: &'a str, columns: &[Field], others: &[Field], options: Options) -> Result<Self> {
        let (layout, records) = Layout::find(text, columns, others, options)?;
        let spelling = Spelling {
            decimal_mark: options.decimal_mark,
            date_order: options.date_order,
            doubts_points: records.separator() == b';',
        };
        let mut reader = Self { records, layout, spelling };
        let (mut sample, mut cells) = (reader.records.clone(), Vec::new());
        for _ in 0..SAMPLED_ROWS {
            let Ok(Some(_)) = sample.next(&mut cells) else { break };
            for (field, &position) in reader.layout.fields.iter().zip(&reader.layout.positions) {
                cells.get(position).into_iter().for_each(|cell| reader.spelling.learn(&cell.text, field.data_type));
            }
        }
        Ok(reader)
    }

    /// The columns that the file holds.
    pub fn fields(&self) -> &[Field] {
        &self.layout.fields
    }

    /// Adds the line to an error about the row at this offset.
    pub fn locate(&self, offset: usize, error: Error) -> Error {
        self.records.locate(offset, error)
    }

    pub fn next_chunk(&mut self) -> Result<Option<Chunk>> {
        let mut columns = vec![(ByteStrings::default(), Vec::new()); self.fields().len()];
        let (mut offsets, mut cells) = (Vec::new(), Vec::new());
        while offsets.len() * columns.len() < CELLS_PER_CHUNK
            && let Some(offset) = self.records.next(&mut cells)?
        {
            // Files that were joined end to end repeat their header.
            if !self.layout.is_header(&cells) {
                self.add_row(&cells, &mut columns).map_err(|error| self.locate(offset, error))?;
                offsets.push(offset);
            }
        }
        let columns =
            columns.into_iter().map(|(texts, valid)| Column { values: Values::Bytes(texts), valid: Some(valid) });
        Ok((!offsets.is_empty()).then(|| Chunk { columns: columns.collect(), offsets }))
    }

    fn add_row(&self, cells: &[Cell], columns: &mut [(ByteStrings, Vec<bool>)]) -> Result<()> {
        let Layout { fields, positions, unknown, key, .. } = &self.layout;
        let wanted = positions.last().map_or(0, |last| last + 1);
        let is_stray = |(position, cell): (usize, &Cell)| {
            !cell.text.is_empty() && [positions, unknown].iter().all(|named| named.binary_search(&position).is_err())
        };
        if cells.len() < wanted {
            bail!(COLUMN_COUNT, "the row has {} of its {wanted} cells; give an empty one for each NULL", cells.len());
        }
        if cells.len() > fields.len()
            && let Some(stray) = cells.iter().enumerate().position(is_stray)
        {
            let number = stray + 1;
            bail!(
                COLUMN_COUNT,
                "cell {number} belongs to no column; remove it, or quote text that holds the separator"
            );
        }
        // Where every cell has quotes, they do not tell an empty string from a NULL.
        let quotes_tell = cells.iter().any(|cell| !cell.is_quoted);
        for ((field, &position), (texts, valid)) in fields.iter().zip(positions).zip(columns) {
            let Cell { text, is_quoted } = &cells[position];
            let value = match field.data_type {
                DataType::VarChar(_) | DataType::NChar(_) | DataType::VarBinary(_) | DataType::Blob => {
                    let is_null = !(*is_quoted && quotes_tell) && is_null_text(text);
                    (!is_null).then_some(Cow::Borrowed(text.as_ref()))
                }
                data_type => self.spelling.plain(text.trim(), data_type).map_err(|fault| {
                    error!(BAD_INSERT_VALUE, "{:?} in `{}` {fault}", &text[..text.floor_char_boundary(48)], field.name)
                })?,
            };
            if value.is_none() && field.name == *key {
                bail!(BAD_INSERT_VALUE, "`{key}` is empty; every row needs its time");
            }
            texts.push(value.as_deref().unwrap_or_default().as_bytes());
            valid.push(value.is_some());
        }
        Ok(())
    }
}

/// Whether two names differ only in case, or in how their words are joined.
pub fn is_alike(left: &str, right: &str) -> bool {
    let loose = |name: &str| name.trim().trim_matches('`').to_lowercase().replace([' ', '-'], "_");
    loose(left) == loose(right)
}
