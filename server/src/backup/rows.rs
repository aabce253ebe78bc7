//! Pieces of rows: blocks, each of one table, with their columns in the codecs of segments.
//!
//! Invariant: unless rows are very wide, a piece's bytes depend on its rows alone, and not on the blocks in which they
//! were stored. So a compaction, or reading another replica, gives the pieces that a backup has already.

use std::collections::BTreeMap;
use std::ops::Range;

use tidemill_core::schema::ColumnCompression;
use tidemill_core::varint::{self, Reader};
use tidemill_core::{ByteStrings, Column, ColumnId, Physical, Result, TableId, Values};
pub use tidemill_storage::TableRows;
use tidemill_storage::codec::{Effort, Encoder, decode_strings, decode_words};

use super::{PIECE_BYTES, malformed};

const BLOCK_ROWS: usize = 4096;
/// Decoded. Only a block of one row is larger.
const BLOCK_BYTES: usize = 4 << 20;
/// A piece also ends once it decodes to this much.
const DECODED_BYTES: usize = 32 << 20;
/// A column's kind is stored as its position here.
const KINDS: [Physical; 6] =
    [Physical::Bool, Physical::Int, Physical::UInt, Physical::Float, Physical::Decimal, Physical::Bytes];

/// Takes rows table by table, and gives pieces.
#[derive(Default)]
pub struct PieceWriter {
    encoder: Encoder,
    piece: Vec<u8>,
    decoded_bytes: usize,
    table: TableId,
    /// That table's rows which are in no block yet.
    pending: BTreeMap<ColumnId, Column>,
}

impl PieceWriter {
    pub fn push(&mut self, TableRows { table, columns }: TableRows) {
        if table != self.table {
            self.write_pending(1);
            self.table = table;
        }
        let (before, more) = (self.pending_rows(), columns[0].1.len());
        for (id, column) in columns {
            let pending = self.pending.entry(id).or_insert_with(|| Column::nulls(column.physical(), before));
            pending.extend_from(&column, 0..more);
        }
        let lacking = self.pending.values_mut().filter(|column| column.len() < before + more);
        lacking.for_each(|column| column.push_nulls(more));
        let is_wide = self.pending.values().map(Column::size_bytes).sum::<usize>() > 2 * BLOCK_BYTES;
        self.write_pending(if is_wide { 1 } else { BLOCK_ROWS });
    }

    pub fn is_full(&self) -> bool {
        self.piece.len() >= PIECE_BYTES || self.decoded_bytes >= DECODED_BYTES
    }

    /// The blocks so far. Rows that do not fill one stay behind.
    pub fn take(&mut self) -> Vec<u8> {
        self.decoded_bytes = 0;
        std::mem::take(&mut self.piece)
    }

    /// The last piece, which may be empty.
    pub fn finish(&mut self) -> Vec<u8> {
        self.write_pending(1);
        self.take()
    }

    fn pending_rows(&self) -> usize {
        self.pending.values().next().map_or(0, Column::len)
    }

    /// Writes blocks for as long as that many rows are left.
    fn write_pending(&mut self, rows_min: usize) {
        let (mut start, end) = (0, self.pending_rows());
        while end - start >= rows_min {
            let mut rows = BLOCK_ROWS.min(end - start);
            while !self.try_block(start..start + rows) {
                rows /= 2;
            }
            start += rows;
        }
        match start {
            _ if start == end => self.pending.clear(),
            0 => {}
            _ => self.pending.values_mut().for_each(|column| *column = column.slice(start..end)),
        }
    }

    /// Whether the rows are few enough for a block.
    fn try_block(&mut self, rows: Range<usize>) -> bool {
        let given = |(&id, column): (&ColumnId, &Column)| {
            let valid: Vec<u32> = rows.clone().filter(|&row| column.is_valid(row)).map(|row| row as u32).collect();
            let nulls = (valid.len() < rows.len()).then(|| rows.clone().map(|row| u64::from(!column.is_valid(row))));
            (!valid.is_empty()).then(|| (id, nulls.map(Vec::from_iter), column.take(&valid).values))
        };
        let columns: Vec<(ColumnId, Option<Vec<u64>>, Values)> = self.pending.iter().filter_map(given).collect();
        let text_bytes = |values: &Values| if let Values::Bytes(text) = values { text.joined().len() } else { 0 };
        let bytes: usize = columns.iter().map(|(.., values)| 8 * rows.len() + text_bytes(values)).sum();
        if bytes > BLOCK_BYTES && rows.len() > 1 {
            return false;
        }
        self.decoded_bytes += bytes;
        let (piece, effort, mut encoded) = (&mut self.piece, Effort::new(2, &ColumnCompression::default()), Vec::new());
        for number in [self.table.0.into(), rows.len() as u64, columns.len() as u64] {
            varint::put(piece, number);
        }
        for (id, nulls, values) in columns {
            varint::put(piece, id.0.into());
            piece.push(KINDS.iter().position(|&kind| kind == values.physical()).expect("all kinds are listed") as u8);
            encoded.clear();
            nulls.inspect(|nulls| self.encoder.integers(nulls, effort, &mut encoded));
            varint::put_bytes(piece, &encoded);
            encoded.clear();
            encode(&mut self.encoder, &values, effort, &mut encoded);
            varint::put_bytes(piece, &encoded);
        }
        true
    }
}

fn encode(encoder: &mut Encoder, values: &Values, effort: Effort, out: &mut Vec<u8>) {
    match values {
        Values::Bool(values) => encoder.integers(&Vec::from_iter(values.iter().map(|&it| it.into())), effort, out),
        Values::Int(values) => encoder.integers(bytemuck::cast_slice(values), effort, out),
        Values::UInt(values) => encoder.integers(values, effort, out),
        Values::Float(values) => encoder.floats(bytemuck::cast_slice(values), effort, out),
        Values::Decimal(values) => encoder.strings(&values.iter().map(|it| it.to_le_bytes()).collect(), effort, out),
        Values::Bytes(values) => encoder.strings(values, effort, out),
    }
}

/// A piece's blocks. Each has rows, and a first column of timestamps without a NULL.
pub fn blocks(piece: &[u8]) -> impl Iterator<Item = Result<TableRows>> {
    let mut reader = Reader(piece);
    std::iter::from_fn(move || {
        let block = (!reader.is_empty()).then(|| read_block(&mut reader))?;
        if block.is_none() {
            reader = Reader(&[]);
        }
        Some(block.ok_or_else(|| malformed("rows")))
    })
}

fn read_block(reader: &mut Reader) -> Option<TableRows> {
    let table = TableId(reader.unsigned()?);
    let rows: usize = reader.unsigned().filter(|rows| (1..=BLOCK_ROWS).contains(rows))?;
    let count: usize = reader.unsigned().filter(|&count| rows == 1 || count <= BLOCK_BYTES / 8 / rows)?;
    let columns = (0..count).map(|_| Some((ColumnId(reader.unsigned()?), read_column(reader, rows)?)));
    let columns: Vec<(ColumnId, Column)> = columns.collect::<Option<_>>()?;
    let has_times = matches!(columns.first()?, (ColumnId::TIMESTAMP, Column { values: Values::Int(_), valid: None }));
    (has_times && columns.is_sorted_by(|a, b| a.0 < b.0)).then_some(TableRows { table, columns })
}

fn read_column(reader: &mut Reader, rows: usize) -> Option<Column> {
    let (kind, nulls, encoded) = (*KINDS.get(usize::from(reader.byte()?))?, reader.bytes()?, reader.bytes()?);
    if nulls.is_empty() {
        return decode(kind, encoded, rows).map(Column::from);
    }
    let nulls = decode_words(nulls, rows).ok()?;
    let count = Some(nulls.iter().filter(|&&null| null == 0).count()).filter(|&count| count > 0)?;
    let (given, mut column, mut taken) = (Column::from(decode(kind, encoded, count)?), Column::new(kind), 0);
    for run in nulls.chunk_by(|a, b| a == b) {
        if run[0] == 0 {
            column.extend_from(&given, taken..taken + run.len());
            taken += run.len();
        } else {
            column.push_nulls(run.len());
        }
    }
    Some(column)
}

fn decode(kind: Physical, encoded: &[u8], count: usize) -> Option<Values> {
    let (words, strings) = (|| decode_words(encoded, count).ok(), || decode_strings(encoded, count).ok());
    let decimals = |all: ByteStrings| all.iter().map(|it| it.try_into().ok().map(i128::from_le_bytes)).collect();
    Some(match kind {
        Physical::Bool => Values::Bool(words()?.iter().map(|&word| word != 0).collect()),
        Physical::Int => Values::Int(bytemuck::cast_vec(words()?)),
        Physical::UInt => Values::UInt(words()?),
        Physical::Float => Values::Float(bytemuck::cast_vec(words()?)),
        Physical::Decimal => Values::Decimal(strings().and_then(decimals)?),
        Physical::Bytes => Values::Bytes(strings()?),
    })
}

#[cfg(test)]
mod tests {
    use tidemill_core::Value;
    use tidemill_core::testing::seeded_rng;

    use super::*;

    fn sample(rows: usize, text_bytes: usize) -> Vec<(ColumnId, Column)> {
        let mut rng = seeded_rng();
        let column = |(id, kind): (u32, Physical)| {
            let mut column = Column::new(kind);
            for _ in 0..rows {
                column.push(&match kind {
                    _ if rng.u8(..4) == 0 => Value::Null,
                    Physical::Bool => Value::Bool(rng.bool()),
                    Physical::Int => Value::Int(rng.i64(..)),
                    Physical::UInt => Value::UInt(rng.u64(..)),
                    Physical::Float => Value::Float(rng.f64()),
                    Physical::Decimal => Value::Decimal(rng.i128(..)),
                    Physical::Bytes => Value::Bytes(vec![rng.u8(..); rng.usize(..text_bytes)]),
                });
            }
            (ColumnId(id), column)
        };
        let times = (ColumnId::TIMESTAMP, Values::Int((0..rows as i64).collect()).into());
        [times].into_iter().chain((1..).zip(KINDS).map(column)).collect()
    }

    fn piece(columns: &[(ColumnId, Column)], step: usize) -> Vec<u8> {
        let (mut writer, rows) = (PieceWriter::default(), columns[0].1.len());
        for start in (0..rows).step_by(step) {
            let columns = columns.iter().map(|(id, it)| (*id, it.slice(start..rows.min(start + step)))).collect();
            writer.push(TableRows { table: TableId(7), columns });
        }
        writer.finish()
    }

    fn cells(columns: &[(ColumnId, Column)]) -> Vec<(ColumnId, Value)> {
        let row = |row| columns.iter().map(move |(id, column)| (*id, column.value(row)));
        (0..columns[0].1.len()).flat_map(row).filter(|(_, value)| !value.is_null()).collect()
    }

    #[test]
    fn narrow_and_wide_rows_come_back() {
        for columns in [sample(5000, 9), sample(400, 60_000)] {
            let blocks: Vec<TableRows> = blocks(&piece(&columns, 300)).map(Result::unwrap).collect();
            assert!(blocks.len() > 1);
            assert!(blocks.iter().flat_map(|block| cells(&block.columns)).eq(cells(&columns)));
        }
    }

    #[test]
    fn a_piece_does_not_depend_on_how_its_rows_were_stored() {
        let columns = sample(5000, 9);
        assert!(piece(&columns, 5000) == piece(&columns, 77));
    }

    #[test]
    fn a_scrambled_piece_is_refused_or_safe_to_read() {
        let (mut rng, sound, mut refused) = (seeded_rng(), piece(&sample(20, 9), 20), 0);
        for _ in 0..2000 {
            let mut piece = sound.clone();
            piece[rng.usize(..sound.len())] = rng.u8(..);
            refused += blocks(&piece).filter(|block| block.as_ref().map(|it| cells(&it.columns)).is_err()).count();
        }
        assert!(refused > 10, "{refused}");
    }
}
