//! The line being read, held back until all of it is known to be good.

use tidemill_core::write::{SectionBuilder, TableSlot};
use tidemill_core::{ColumnId, Physical};
use tidemill_net::line::{Cursor, Kind};

use super::measurement::Measurement;
use super::timestamps::TimeRule;

/// What a row costs a section beside its cells: its timestamp and its table.
pub(super) const ROW_BYTES: usize = 12;

#[derive(Default)]
pub(super) struct Row {
    timestamp: i64,
    /// Each field's value, or the length of its string.
    words: Vec<u64>,
    /// Each field's column. Empty if they are those of the measurement's shape.
    columns: Vec<(ColumnId, Physical)>,
    strings: Vec<u8>,
}

impl Row {
    /// Reads fields and timestamp, and gives the cursor after the line's end. `None` if anything does not fit.
    #[inline(always)]
    pub fn read<'a>(&mut self, fields: Cursor<'a>, measurement: &Measurement, times: &TimeRule) -> Option<Cursor<'a>> {
        self.columns.clear();
        self.strings.clear();
        let shaped = match &*measurement.shape() {
            Some(shape) => shape.template.read(fields, &mut self.words),
            None => None,
        };
        let mut cursor = match shaped {
            Some(cursor) => {
                measurement.note_hit();
                cursor
            }
            None => self.read_each_field(fields, measurement, times)?,
        };
        self.timestamp = times.ticks(cursor.end().ok()?)?;
        Some(cursor)
    }

    #[inline(never)]
    fn read_each_field<'a>(
        &mut self,
        fields: Cursor<'a>,
        measurement: &Measurement,
        times: &TimeRule,
    ) -> Option<Cursor<'a>> {
        self.words.clear();
        let (mut cursor, mut field) = (fields, measurement.line_start());
        loop {
            field = measurement.read_key(field, &mut cursor)?;
            let value = cursor.value(&mut self.strings).ok()?;
            if Some(value.kind) != field.kind || (value.kind.is_string() && value.word > field.length.into()) {
                return None;
            }
            let is_time = value.kind == Kind::Timestamp;
            self.words.push(if is_time {
                times.precision.ticks_from_nanos(value.word as i64) as u64
            } else {
                value.word
            });
            self.columns.push((field.column, field.physical));
            if !cursor.another_field() {
                measurement.note_miss(fields, self.columns.iter().copied());
                return Some(cursor);
            }
        }
    }

    /// Only a string can hold a line end.
    #[inline(always)]
    pub fn has_strings(&self) -> bool {
        !self.strings.is_empty()
    }

    /// Gives the bytes that the row adds to the section.
    #[inline(always)]
    pub fn append_to(&self, section: &mut SectionBuilder, table: TableSlot, measurement: &Measurement) -> usize {
        match &*measurement.shape() {
            Some(shape) if self.columns.is_empty() => {
                section.push_row(table, self.timestamp, &shape.layout, &self.words)
            }
            _ => self.append_each_field(section, table),
        }
        ROW_BYTES + 8 * self.words.len() + self.strings.len()
    }

    #[inline(never)]
    fn append_each_field(&self, section: &mut SectionBuilder, table: TableSlot) {
        section.start_row(table, self.timestamp);
        let mut strings = self.strings.as_slice();
        for (&(column, physical), &word) in self.columns.iter().zip(&self.words) {
            let column = section.column(column, physical);
            if physical.is_word() {
                section.set_word(column, word);
            } else {
                section.set_bytes(column, strings.split_off(..word as usize).expect("a string was read for the field"));
            }
        }
    }
}
