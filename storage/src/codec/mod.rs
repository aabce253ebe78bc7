//! Column codecs. Each is bit-exact, appends to its output, and names itself in the bytes that it writes.
//!
//! A column of words is a small tree of [`Form`]s: transforms, such as taking differences, above leaves that spend the
//! bits. The encoder picks the tree from a sample. No form has a code table to store or to build, so a block of a few
//! rows costs a few bytes, and its first value decodes as fast as its last. `docs/formats/codecs.md` has the layouts.
//!
//! Invariant: all arithmetic wraps, so any form holds any words, and a poor choice costs only space.

mod bits;
mod bytes;
mod choose;
mod decode;
mod floats;
mod packed;
mod rice;
mod sample;
mod strings;
#[cfg(test)]
mod tests;
mod transforms;
mod unary;

use tidemill_core::ByteStrings;
use tidemill_core::schema::ColumnCompression;
use tidemill_core::varint::Reader;

use self::bytes::Compressor;
use self::choose::{Scratch, WordWriter};

/// How deep forms nest at most.
const DEPTH_MAX: u32 = 10;

/// The first byte of a run of words. The numbers are part of the format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Form {
    Plain = 0,
    Constant = 1,
    Packed = 2,
    Rice = 3,
    Delta = 4,
    Scaled = 5,
    Sparse = 6,
    Dictionary = 7,
    Decimal = 8,
}

impl Form {
    fn from_byte(byte: u8) -> Option<Self> {
        use Form::*;
        [Plain, Constant, Packed, Rice, Delta, Scaled, Sparse, Dictionary, Decimal].get(usize::from(byte)).copied()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Level {
    Low,
    Medium,
    High,
}

/// How hard to compress one column.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Effort {
    /// Whether numbers take any form but the plain one.
    encodes_numbers: bool,
    /// Whether text takes any form but the plain one.
    encodes_text: bool,
    /// Whether common values may take fewer bits than rare ones.
    entropy: bool,
    /// For text and plain numbers.
    compressor: Compressor,
    level: Level,
}

impl Effort {
    /// From the database's COMP (0 to 2) and the column's own settings, which can ask for less but not for more.
    pub fn new(comp: u32, column: &ColumnCompression) -> Self {
        let compress = column.compress.as_deref();
        Self {
            encodes_numbers: comp > 0 && column.encode.as_deref() != Some("disabled"),
            encodes_text: comp > 0,
            entropy: comp > 1 && compress != Some("disabled"),
            compressor: match (comp, compress) {
                (0, _) | (_, Some("disabled")) => Compressor::None,
                (1, _) | (_, Some("lz4")) => Compressor::Lz4,
                _ => Compressor::Zstd,
            },
            level: match column.level.as_deref() {
                Some("low" | "l") => Level::Low,
                Some("high" | "h") => Level::High,
                _ => Level::Medium,
            },
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a column's bytes do not decode")]
pub struct Corrupt;

/// Scratch space, kept between columns.
#[derive(Default)]
pub struct Encoder {
    scratch: Scratch,
}

impl Encoder {
    /// Integers of either sign, booleans and timestamps, as 64-bit words.
    pub fn integers(&mut self, words: &[u64], effort: Effort, out: &mut Vec<u8>) {
        self.writer(effort).column(words, out, WordWriter::integers);
    }

    /// The bits of `f64`s, which may all be widened `f32`s.
    pub fn floats(&mut self, words: &[u64], effort: Effort, out: &mut Vec<u8>) {
        self.writer(effort).column(words, out, WordWriter::floats);
    }

    pub fn strings(&mut self, strings: &ByteStrings, effort: Effort, out: &mut Vec<u8>) {
        self.writer(effort).strings(strings, out);
    }

    fn writer(&mut self, effort: Effort) -> WordWriter<'_> {
        WordWriter::new(&mut self.scratch, effort)
    }
}

/// Decodes exactly what `Encoder::integers` or `Encoder::floats` wrote for `count` values.
pub fn decode_words(bytes: &[u8], count: usize) -> Result<Vec<u64>, Corrupt> {
    let mut reader = Reader(bytes);
    decode::words(&mut reader, count, 0).filter(|_| reader.is_empty()).ok_or(Corrupt)
}

/// As [`decode_words`], for some of the rows, in ascending order.
pub fn pick_words(bytes: &[u8], count: usize, rows: &[u32]) -> Result<Vec<u64>, Corrupt> {
    let mut reader = Reader(bytes);
    match decode::pick(&mut reader, count, rows) {
        Some(words) if reader.is_empty() => Ok(words),
        _ => decode_words(bytes, count).map(|words| rows.iter().map(|&row| words[row as usize]).collect()),
    }
}

pub fn decode_strings(bytes: &[u8], count: usize) -> Result<ByteStrings, Corrupt> {
    let mut reader = Reader(bytes);
    strings::decode(&mut reader, count).filter(|_| reader.is_empty()).ok_or(Corrupt)
}
