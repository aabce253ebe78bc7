//! Rows as line protocol or as an INSERT statement.

use std::io::{self, Read};
use std::ops::Range;

use fastrand::Rng;
use tidemill_core::{ByteStrings, Value};
use tidemill_net::spelling;

use super::literal::{self, Syntax, quoted};
use super::{column_list, grouped, tag_list};
use crate::generator::Row;
use crate::workload::{Gaps, Pick, Source, Tags, Workload};

/// Text short enough to be copied with one move of fixed size. Its length is in its last byte.
type Slot = [u8; 32];

/// How much of a stream of lines is made at a time.
const PIECE_BYTES: usize = 8 << 10;

fn slot_length(&[.., length]: &Slot) -> usize {
    length.into()
}

/// A column's pool, with each value spelled together with what precedes it in a row.
enum Cells {
    Short(Vec<Slot>, Pick),
    Long(ByteStrings, Pick),
    /// The column has no pool.
    Unspelled,
}

impl Cells {
    fn new(texts: ByteStrings, pick: Pick) -> Self {
        let slot = |text: &[u8]| {
            let mut slot = Slot::default();
            let (length, room) = slot.split_last_mut()?;
            room.get_mut(..text.len())?.copy_from_slice(text);
            *length = text.len() as u8;
            Some(slot)
        };
        let slots: Option<_> = texts.iter().map(slot).collect();
        slots.map_or(Self::Long(texts, pick), |slots| Self::Short(slots, pick))
    }
}

pub struct TextEncoder<'a> {
    workload: &'a Workload,
    syntax: Syntax,
    /// Whether statements create the tables that are missing.
    creates: bool,
    columns: Vec<Cells>,
}

impl<'a> TextEncoder<'a> {
    pub fn new(workload: &'a Workload, syntax: Syntax, creates: bool) -> Self {
        let mut encoder = Self { workload, syntax, creates, columns: Vec::new() };
        for (column, variable) in workload.columns.iter().enumerate() {
            let Source::Pool(pool, pick) = &variable.source else {
                encoder.columns.push(Cells::Unspelled);
                continue;
            };
            let cell = |position| {
                let mut text = Vec::new();
                encoder.spell(column, &pool.value(position), &mut text);
                text
            };
            let cells = Cells::new((0..pool.len()).map(cell).collect(), *pick);
            encoder.columns.push(cells);
        }
        encoder
    }

    /// Every cell starts with a comma, or is empty.
    fn spell(&self, column: usize, value: &Value, out: &mut Vec<u8>) {
        let field = &self.workload.columns[column].field;
        match self.syntax {
            Syntax::Sql => {
                out.push(b',');
                literal::write(value, field.data_type, Syntax::Sql, out);
            }
            Syntax::Lines => literal::write_field(field, value, out),
        }
    }

    /// What introduces the rows of each table.
    pub fn keys(&self, tables: Range<u32>) -> Keys {
        let (workload, columns) = (self.workload, column_list(self.workload));
        let key = |table| {
            if self.syntax == Syntax::Lines {
                return self.series(table);
            }
            let using = if self.creates { tag_list(workload, table) } else { String::new() };
            format!(" {}{using}{columns} VALUES", quoted(&workload.table_name(table))).into_bytes()
        };
        Keys { first_table: tables.start, texts: tables.map(key).collect() }
    }

    /// As TSBS has it, the numbers among a truck's tags are the first fields of its lines.
    fn keys_have_fields(&self) -> bool {
        matches!(self.workload.tag_source, Tags::Trucks { .. })
    }

    fn series(&self, table: u32) -> Vec<u8> {
        let (workload, mut key, mut fields) = (self.workload, Vec::with_capacity(256), Vec::new());
        literal::write_escaped(workload.supertable.as_bytes(), b", ", &mut key);
        for (tag, value) in workload.tags.iter().zip(workload.tag_values(table)) {
            match self.keys_have_fields() && tag.data_type.is_numeric() {
                true => literal::write_field(tag, &value, &mut fields),
                false => literal::write_tag(&tag.name, &value, tag.data_type, &mut key),
            }
        }
        // A series is known by its tags alone, and those that are drawn repeat.
        if matches!(workload.tag_source, Tags::Drawn(_)) {
            let names = || workload.tags.iter().chain(workload.columns.iter().map(|column| &column.field));
            let mut name = "id".to_owned();
            while names().any(|field| field.name == name) {
                name.push('_');
            }
            literal::write_tag(&name, &workload.table_name(table).into(), tidemill_core::DataType::NChar(0), &mut key);
        }
        if let Some(comma) = fields.first_mut() {
            *comma = b' ';
        }
        key.extend(fields);
        key
    }

    /// For SQL, the rows are first grouped by table.
    pub fn encode(&self, rows: &mut [Row], keys: &Keys, out: &mut Vec<u8>) {
        if self.syntax == Syntax::Lines {
            let write = if self.is_regular() { Self::line } else { Self::irregular_line };
            return rows.iter().for_each(|row| write(self, row, keys, out));
        }
        out.extend_from_slice(b"INSERT INTO");
        for run in grouped(rows) {
            out.extend_from_slice(keys.of(run[0].table));
            for row in run {
                out.push(b'(');
                spelling::integer(self.workload.timestamp(row.step), out);
                for column in 0..self.columns.len() {
                    match self.workload.lacks(row, column) {
                        true => out.extend_from_slice(b",NULL"),
                        false => self.cell(row, column, out),
                    }
                }
                out.push(b')');
            }
        }
    }

    fn is_regular(&self) -> bool {
        self.workload.gaps == Gaps::None && !self.workload.shuffles_fields && !self.workload.shuffles_tags
    }

    /// The same lines as [`TextEncoder::encode`] gives, but made only as they are read. A whole request does not fit
    /// a core's cache, and moving it through memory costs more than making it. `None` if their length cannot be told
    /// beforehand.
    pub fn stream_lines(&'a self, rows: &'a [Row], keys: &'a Keys) -> Option<LineStream<'a>> {
        if self.syntax != Syntax::Lines || !self.is_regular() {
            return None;
        }
        let mut length = 0;
        for row in rows {
            let nanos = self.nanos(row);
            let digits = nanos.unsigned_abs().checked_ilog10().unwrap_or(0) as usize + 1 + usize::from(nanos < 0);
            length += keys.of(row.table).len() + digits + " \n".len();
        }
        for (column, cells) in self.columns.iter().enumerate() {
            let picks = |pick, size| rows.iter().map(move |row| self.workload.pick(row, column, pick, size));
            length += match cells {
                Cells::Short(slots, pick) => picks(*pick, slots.len()).map(|at| slot_length(&slots[at])).sum::<usize>(),
                Cells::Long(texts, pick) => picks(*pick, texts.len()).map(|at| texts.get(at).len()).sum(),
                Cells::Unspelled => return None,
            };
        }
        Some(LineStream { length, encoder: self, keys, rows, piece: Vec::new(), piece_read: 0 })
    }

    fn nanos(&self, row: &Row) -> i64 {
        self.workload.timestamp(row.step) * self.workload.precision.nanos_per_tick()
    }

    fn line(&self, row: &Row, keys: &Keys, out: &mut Vec<u8>) {
        out.extend_from_slice(keys.of(row.table));
        self.finish_line(row, 0..self.columns.len(), out);
    }

    fn irregular_line(&self, row: &Row, keys: &Keys, out: &mut Vec<u8>) {
        let (workload, key) = (self.workload, keys.of(row.table));
        let mut rng = Rng::with_seed(workload.noise(row));
        if workload.shuffles_tags {
            // No tag of a host holds a comma.
            let mut parts: Vec<_> = key.split(|&byte| byte == b',').collect();
            rng.shuffle(&mut parts[1..]);
            out.extend(parts.join(&b','));
        } else {
            out.extend_from_slice(key);
        }
        let mut columns: Vec<_> = (0..self.columns.len()).filter(|&column| !workload.lacks(row, column)).collect();
        if workload.shuffles_fields {
            rng.shuffle(&mut columns);
        }
        self.finish_line(row, columns.into_iter(), out);
    }

    #[inline]
    fn finish_line(&self, row: &Row, columns: impl Iterator<Item = usize>, out: &mut Vec<u8>) {
        let first_comma = out.len();
        columns.for_each(|column| self.cell(row, column, out));
        out.push(b' ');
        if !self.keys_have_fields() {
            out[first_comma] = b' ';
        }
        spelling::integer(self.nanos(row), out);
        out.push(b'\n');
    }

    #[inline]
    fn cell(&self, row: &Row, column: usize, out: &mut Vec<u8>) {
        match &self.columns[column] {
            Cells::Short(slots, pick) => {
                let slot = &slots[self.workload.pick(row, column, *pick, slots.len())];
                let end = out.len() + slot_length(slot);
                out.extend_from_slice(slot);
                out.truncate(end);
            }
            Cells::Long(texts, pick) => {
                out.extend_from_slice(texts.get(self.workload.pick(row, column, *pick, texts.len())));
            }
            Cells::Unspelled => self.spell(column, &self.workload.value(row, column), out),
        }
    }
}

#[derive(Clone)]
pub struct LineStream<'a> {
    pub length: usize,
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

#[derive(Default)]
pub struct Keys {
    first_table: u32,
    texts: ByteStrings,
}

impl Keys {
    fn of(&self, table: u32) -> &[u8] {
        self.texts.get((table - self.first_table) as usize)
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
            let workload = Arguments::parse(&format!("-n 100 {flags}")).load().unwrap().workloads.remove(0);
            let (encoder, mut rows) = (TextEncoder::new(&workload, Syntax::Lines, false), Vec::new());
            Generator::new(&workload, 8..12, 0).fill(&mut rows, 1000);
            let (keys, mut encoded, mut streamed) = (encoder.keys(8..12), Vec::new(), Vec::new());
            encoder.encode(&mut rows, &keys, &mut encoded);
            let mut stream = encoder.stream_lines(&rows, &keys).unwrap();
            stream.read_to_end(&mut streamed).unwrap();
            assert!(stream.length == encoded.len() && streamed == encoded, "{flags}");
        }
    }
}
