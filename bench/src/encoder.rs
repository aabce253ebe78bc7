//! Rows as line protocol, as an INSERT statement or as columns.

use std::io::{self, Read};
use std::ops::Range;

use tidemill_core::{Batch, ByteStrings, Column, DataType, Value, Values};
use tidemill_net::native::{Insert, TableRows};
use tidemill_net::spelling;

use crate::arguments::Kind;
use crate::generator::Row;
use crate::workload::Workload;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    Sql,
    /// Only what InfluxDB understands, without TDengine's suffixes.
    Lines,
}

/// Text short enough to be copied with one move of fixed size. Its length is in its last byte.
type Slot = [u8; 32];

/// How much of a stream of lines is made at a time.
const PIECE_BYTES: usize = 8 << 10;

fn slot_length(&[.., length]: &Slot) -> usize {
    length.into()
}

/// A column's pool, with each value spelled together with what precedes it in a row.
enum Cells {
    Short(Vec<Slot>),
    Long(ByteStrings),
}

impl Cells {
    fn new(texts: ByteStrings) -> Self {
        let slot = |text: &[u8]| {
            let mut slot = Slot::default();
            let (length, room) = slot.split_last_mut()?;
            room.get_mut(..text.len())?.copy_from_slice(text);
            *length = text.len() as u8;
            Some(slot)
        };
        let slots: Option<_> = texts.iter().map(slot).collect();
        slots.map_or(Self::Long(texts), Self::Short)
    }
}

pub struct TextEncoder<'a> {
    workload: &'a Workload,
    syntax: Syntax,
    columns: Vec<Cells>,
}

impl<'a> TextEncoder<'a> {
    pub fn new(workload: &'a Workload, syntax: Syntax) -> Self {
        let spell_pool = |(position, pool): (usize, &Column)| {
            let field = &workload.columns[position];
            let lead = match syntax {
                Syntax::Sql => ",".to_owned(),
                Syntax::Lines => format!("{}{}=", if position == 0 { ' ' } else { ',' }, field.name),
            };
            let cell = |row| format!("{lead}{}", literal(&pool.value(row), field.data_type, syntax));
            Cells::new((0..pool.len()).map(cell).collect())
        };
        Self { workload, syntax, columns: workload.pools.iter().enumerate().map(spell_pool).collect() }
    }

    /// What introduces the rows of each table.
    pub fn keys(&self, tables: Range<u32>) -> Keys {
        let workload = self.workload;
        let key = |table| {
            let name = workload.table_name(table);
            if self.syntax == Syntax::Sql {
                return format!(" `{name}` VALUES");
            }
            let tags = workload.tags.iter().zip(workload.tag_values(table));
            let tags: String =
                tags.map(|(tag, value)| format!(",{}={}", tag.name, bare(&value, tag.data_type))).collect();
            // A series is known by its tags alone, and those of meters repeat.
            let id = if workload.kind == Kind::Meters { format!(",id={name}") } else { String::new() };
            format!("{}{tags}{id}", workload.supertable)
        };
        Keys { first_table: tables.start, texts: tables.map(key).collect() }
    }

    /// For SQL, the rows are first grouped by table.
    pub fn encode(&self, rows: &mut [Row], keys: &Keys, out: &mut Vec<u8>) {
        if self.syntax == Syntax::Lines {
            return rows.iter().for_each(|row| self.line(row, keys, out));
        }
        out.extend_from_slice(b"INSERT INTO");
        for run in grouped(rows) {
            out.extend_from_slice(keys.of(run[0].table));
            for row in run {
                out.push(b'(');
                spelling::integer(row.timestamp_ms(self.workload), out);
                self.cells(row, out);
                out.push(b')');
            }
        }
    }

    /// The same lines as [`TextEncoder::encode`] gives, with their length, but made only as they are read. A whole
    /// request does not fit a core's cache, and moving it through memory costs more than making it.
    pub fn stream_lines(&'a self, rows: &'a [Row], keys: &'a Keys) -> (usize, impl Read + 'a) {
        let mut length = 0;
        for row in rows {
            let nanos = self.nanos(row);
            let digits = nanos.unsigned_abs().checked_ilog10().unwrap_or(0) as usize + 1 + usize::from(nanos < 0);
            length += keys.of(row.table).len() + digits + " \n".len();
        }
        for (column, cells) in self.columns.iter().enumerate() {
            let picks = |size| rows.iter().map(move |row| row.pick(self.workload.kind, column, size));
            length += match cells {
                Cells::Short(slots) => picks(slots.len()).map(|pick| slot_length(&slots[pick])).sum::<usize>(),
                Cells::Long(texts) => picks(texts.len()).map(|pick| texts.get(pick).len()).sum(),
            };
        }
        (length, LineStream { encoder: self, keys, rows, piece: Vec::new(), piece_read: 0 })
    }

    fn nanos(&self, row: &Row) -> i64 {
        row.timestamp_ms(self.workload) * 1_000_000
    }

    fn line(&self, row: &Row, keys: &Keys, out: &mut Vec<u8>) {
        out.extend_from_slice(keys.of(row.table));
        self.cells(row, out);
        out.push(b' ');
        spelling::integer(self.nanos(row), out);
        out.push(b'\n');
    }

    #[inline]
    fn cells(&self, row: &Row, out: &mut Vec<u8>) {
        for (column, cells) in self.columns.iter().enumerate() {
            match cells {
                Cells::Short(slots) => {
                    let slot = &slots[row.pick(self.workload.kind, column, slots.len())];
                    let end = out.len() + slot_length(slot);
                    out.extend_from_slice(slot);
                    out.truncate(end);
                }
                Cells::Long(texts) => {
                    out.extend_from_slice(texts.get(row.pick(self.workload.kind, column, texts.len())))
                }
            }
        }
    }
}

struct LineStream<'a> {
    encoder: &'a TextEncoder<'a>,
    keys: &'a Keys,
    rows: &'a [Row],
    piece: Vec<u8>,
    piece_read: usize,
}

impl Read for LineStream<'_> {
    /// Fills the whole buffer, since each read becomes a system call.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        loop {
            let copied = (&self.piece[self.piece_read..]).read(&mut buffer[filled..])?;
            (filled, self.piece_read) = (filled + copied, self.piece_read + copied);
            if filled == buffer.len() || self.rows.is_empty() {
                return Ok(filled);
            }
            self.piece.clear();
            self.piece_read = 0;
            while self.piece.len() < PIECE_BYTES
                && let Some(row) = self.rows.split_off_first()
            {
                self.encoder.line(row, self.keys, &mut self.piece);
            }
        }
    }
}

pub struct Keys {
    first_table: u32,
    texts: ByteStrings,
}

impl Keys {
    fn of(&self, table: u32) -> &[u8] {
        self.texts.get((table - self.first_table) as usize)
    }
}

/// The rows by column, grouped by table, for tables that exist.
pub fn columns(workload: &Workload, rows: &mut [Row]) -> Insert {
    let run =
        |run: &[Row]| TableRows { name: workload.table_name(run[0].table), tags: Vec::new(), rows: run.len() as u32 };
    let tables = grouped(rows).map(run).collect();
    let mut columns = vec![Values::Int(rows.iter().map(|row| row.timestamp_ms(workload)).collect()).into()];
    for (column, pool) in workload.pools.iter().enumerate() {
        let size = pool.len();
        let picks: Vec<_> = rows.iter().map(|row| row.pick(workload.kind, column, size) as u32).collect();
        columns.push(pool.take(&picks));
    }
    Insert { tables, rows: Batch::new(columns, rows.len()), ..Insert::default() }
}

/// The sort is stable, so late rows stay late.
fn grouped(rows: &mut [Row]) -> impl Iterator<Item = &[Row]> {
    rows.sort_by_key(|row| row.table);
    rows.chunk_by(|left, right| left.table == right.table)
}

pub fn literal(value: &Value, data_type: DataType, syntax: Syntax) -> String {
    let text = bare(value, data_type);
    match (value, syntax) {
        (Value::Bytes(_), _) => format!("\"{text}\""),
        (Value::Int(_), Syntax::Lines) => text + "i",
        (Value::UInt(_), Syntax::Lines) => text + "u",
        _ => text,
    }
}

fn bare(value: &Value, data_type: DataType) -> String {
    match value {
        Value::Bool(value) => value.to_string(),
        Value::Int(value) => value.to_string(),
        Value::UInt(value) => value.to_string(),
        Value::Float(value) if data_type == DataType::Float => (*value as f32).to_string(),
        Value::Float(value) => value.to_string(),
        Value::Bytes(bytes) => String::from_utf8_lossy(bytes).into_owned(),
        Value::Null | Value::Decimal(_) => unreachable!("no workload has such values"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Arguments;
    use crate::generator::Generator;

    #[test]
    fn streamed_lines_equal_encoded_ones_and_have_the_length_told() {
        for flags in ["--workload cpu-only", "-s -50", "-b NCHAR(99),DOUBLE,BOOL"] {
            let workload = Workload::new(&Arguments::parse(&format!("-n 100 {flags}"))).unwrap();
            let (encoder, mut rows) = (TextEncoder::new(&workload, Syntax::Lines), Vec::new());
            Generator::new(&workload, 8..12, 0).fill(&mut rows, 1000);
            let (keys, mut encoded, mut streamed) = (encoder.keys(8..12), Vec::new(), Vec::new());
            encoder.encode(&mut rows, &keys, &mut encoded);
            let (length, mut stream) = encoder.stream_lines(&rows, &keys);
            stream.read_to_end(&mut streamed).unwrap();
            assert!(length == encoded.len() && streamed == encoded, "{flags}");
        }
    }
}
