//! One block: the encoded chunk of each column, and the descriptor that says where they lie and what they hold.

use std::ops::Range;

use tidemill_core::scan::{ScanColumn, Summary, Totals};
use tidemill_core::simd::widest;
use tidemill_core::varint::{self, Reader};
use tidemill_core::{ColumnId, Physical, Values};

use crate::cells::{Cells, state, values_from_words};
use crate::codec::{Effort, Encoder, decode_strings, decode_words, pick_words};

/// A physical type's position here is its number in the format.
const PHYSICALS: [Physical; 6] =
    [Physical::Bool, Physical::Int, Physical::UInt, Physical::Float, Physical::Decimal, Physical::Bytes];
const PHYSICAL_MASK: u8 = 0x07;
/// Some row has no value, so the chunk starts with the rows' states.
const SPARSE: u8 = 0x08;
const HAS_TOTALS: u8 = 0x10;

#[derive(Debug, Clone)]
pub struct Descriptor {
    pub rows: usize,
    /// Whether this is one table's block, with totals for every column that can have them.
    pub summarised: bool,
    /// In ascending order of id. A column that is absent from every row has none.
    pub chunks: Vec<Chunk>,
}

#[derive(Debug, Clone)]
pub struct Chunk {
    pub column: ScanColumn,
    pub bytes: Range<u64>,
    pub summary: Summary,
}

impl Descriptor {
    pub fn chunk(&self, id: ColumnId) -> Option<&Chunk> {
        self.chunks.binary_search_by_key(&id, |chunk| chunk.column.id).ok().map(|position| &self.chunks[position])
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        varint::put(out, (self.rows as u64) << 1 | u64::from(self.summarised));
        varint::put(out, self.chunks[0].bytes.start);
        let mut previous_id = 0;
        for Chunk { column, bytes, summary } in &self.chunks {
            varint::put(out, u64::from(column.id.0 - std::mem::replace(&mut previous_id, column.id.0)));
            let physical = PHYSICALS.iter().position(|&known| known == column.physical).expect("all are listed");
            let sparse = summary.non_null < self.rows;
            out.push(physical as u8 | if sparse { SPARSE } else { 0 } | summary.totals.map_or(0, |_| HAS_TOTALS));
            varint::put(out, bytes.end - bytes.start);
            if sparse {
                varint::put(out, summary.non_null as u64);
            }
            summary.totals.into_iter().for_each(|totals| encode_totals(totals, out));
        }
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let (head, mut offset, mut id): (usize, u64, u32) = (reader.unsigned()?, reader.unsigned()?, 0);
        let (rows, mut chunks) = (head >> 1, Vec::with_capacity(bytes.len() / 6));
        while !reader.is_empty() {
            id = id.checked_add(reader.unsigned()?)?;
            let flags = reader.byte()?;
            let physical = *PHYSICALS.get(usize::from(flags & PHYSICAL_MASK))?;
            let bytes = offset..offset.checked_add(reader.unsigned()?)?;
            let non_null = if flags & SPARSE == 0 { rows } else { reader.unsigned()? };
            let totals = if flags & HAS_TOTALS == 0 { None } else { Some(decode_totals(physical, &mut reader)?) };
            offset = bytes.end;
            let (column, summary) = (ScanColumn { id: ColumnId(id), physical }, Summary { non_null, totals });
            chunks.push(Chunk { column, bytes, summary });
        }
        Some(Self { rows, summarised: head & 1 == 1, chunks })
    }
}

/// Appends a column's chunk, unless it is absent from every row. Totals are worked out only if `summarise` is set.
pub fn encode_chunk(
    cells: &Cells,
    summarise: bool,
    effort: Effort,
    encoder: &mut Encoder,
    out: &mut Vec<u8>,
) -> Option<Summary> {
    let dense;
    let values = match &cells.column.valid {
        Some(valid) if valid.contains(&false) => {
            let states: Vec<u64> = (0..valid.len()).map(|row| cells.state(row)).collect();
            if states.iter().all(|&state| state == state::ABSENT) {
                return None;
            }
            put_part(out, |part| encoder.integers(&states, effort, part));
            let rows: Vec<u32> = (0..valid.len() as u32).filter(|&row| valid[row as usize]).collect();
            dense = cells.column.take(&rows);
            &dense.values
        }
        _ => &cells.column.values,
    };
    match values {
        _ if values.is_empty() => {}
        Values::Bool(flags) => {
            encoder.integers(&flags.iter().map(|&flag| flag.into()).collect::<Vec<u64>>(), effort, out)
        }
        Values::Int(values) => encoder.integers(bytemuck::cast_slice(values), effort, out),
        Values::UInt(values) => encoder.integers(values, effort, out),
        Values::Float(values) => encoder.floats(bytemuck::cast_slice(values), effort, out),
        Values::Decimal(values) => {
            let (low, high): (Vec<i64>, Vec<i64>) = values.iter().map(|&value| split_wide(value)).unzip();
            put_part(out, |part| encoder.integers(bytemuck::cast_slice(&low), effort, part));
            encoder.integers(bytemuck::cast_slice(&high), effort, out);
        }
        Values::Bytes(strings) => encoder.strings(strings, effort, out),
    }
    Some(Summary { non_null: values.len(), totals: if summarise { totals_of(values) } else { None } })
}

pub fn decode_chunk(chunk: &Chunk, rows: usize, bytes: &[u8]) -> Option<Cells> {
    let (mut reader, count, physical) = (Reader(bytes), chunk.summary.non_null, chunk.column.physical);
    let states = if count < rows { Some(decode_words(reader.bytes()?, rows).ok()?) } else { None };
    let values = match physical {
        _ if count == 0 => Values::new(physical),
        Physical::Bytes => Values::Bytes(decode_strings(reader.0, count).ok()?),
        Physical::Decimal => {
            let (low, high) = (decode_words(reader.bytes()?, count).ok()?, decode_words(reader.0, count).ok()?);
            Values::Decimal(low.iter().zip(high).map(|(&low, high)| join_wide(low as i64, high as i64)).collect())
        }
        _ => values_from_words(physical, decode_words(reader.0, count).ok()?),
    };
    match states {
        Some(states) if states.iter().filter(|&&state| state == state::VALUE).count() != count => None,
        Some(states) => Some(Cells::spread(values, &states)),
        None => Some(values.into()),
    }
}

/// As [`decode_chunk`], for some of the rows, in ascending order.
pub fn pick_from_chunk(chunk: &Chunk, rows: usize, bytes: &[u8], wanted: &[u32]) -> Option<Cells> {
    match chunk.column.physical {
        physical if physical.is_word() && chunk.summary.non_null == rows => {
            Some(values_from_words(physical, pick_words(bytes, rows, wanted).ok()?).into())
        }
        _ => Some(decode_chunk(chunk, rows, bytes)?.take(wanted)),
    }
}

/// Appends what `write` writes, after its length.
pub fn put_part(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    let mut part = Vec::new();
    write(&mut part);
    varint::put_bytes(out, &part);
}

/// Two words, of which the high one is 0 for any value that fits the low one.
fn split_wide(value: i128) -> (i64, i64) {
    (value as i64, (value.wrapping_sub(i128::from(value as i64)) >> 64) as i64)
}

fn join_wide(low: i64, high: i64) -> i128 {
    (i128::from(high) << 64).wrapping_add(i128::from(low))
}

pub fn totals_of(values: &Values) -> Option<Totals> {
    fn integers<T: Copy + Ord + Into<i128>>(values: &[T]) -> Option<(T, T, i128)> {
        let first = *values.first()?;
        // Halves that are summed apart cannot overflow, and so need no wide additions.
        let add = |(min, max, low, high): (T, T, u64, i64), &value: &T| {
            let wide: i128 = value.into();
            (min.min(value), max.max(value), low + u64::from(wide as u32), high + (wide >> 32) as i64)
        };
        let (min, max, low, high) = widest(
            #[inline(always)]
            || values.iter().fold((first, first, 0, 0), add),
        );
        Some((min, max, (i128::from(high) << 32) + i128::from(low)))
    }
    match values {
        Values::Int(values) => integers(values).map(|(min, max, sum)| Totals::Int { min, max, sum }),
        Values::UInt(values) => integers(values).map(|(min, max, sum)| Totals::UInt { min, max, sum }),
        Values::Float(values) if !values.iter().any(|value| value.is_nan()) => {
            let first = *values.first()?;
            let add = |(min, max, sum): (f64, f64, f64), &value: &f64| (min.min(value), max.max(value), sum + value);
            let (min, max, sum) = values.iter().fold((first, first, 0.0), add);
            Some(Totals::Float { min, max, sum })
        }
        _ => None,
    }
}

fn encode_totals(totals: Totals, out: &mut Vec<u8>) {
    let (min, max, sum) = match totals {
        Totals::Int { min, max, sum } => (min, max, sum),
        Totals::UInt { min, max, sum } => (min as i64, max as i64, sum),
        Totals::Float { min, max, sum } => return out.extend([min, max, sum].map(f64::to_le_bytes).as_flattened()),
    };
    let (low, high) = split_wide(sum);
    [min, max.wrapping_sub(min), low, high].into_iter().for_each(|word| varint::put_signed(out, word));
}

fn decode_totals(physical: Physical, reader: &mut Reader<'_>) -> Option<Totals> {
    if physical == Physical::Float {
        let mut float = || reader.array().map(f64::from_le_bytes);
        return Some(Totals::Float { min: float()?, max: float()?, sum: float()? });
    }
    let min = reader.signed()?;
    let (max, sum) = (min.wrapping_add(reader.signed()?), join_wide(reader.signed()?, reader.signed()?));
    Some(match physical {
        Physical::UInt => Totals::UInt { min: min as u64, max: max as u64, sum },
        _ => Totals::Int { min, max, sum },
    })
}
