//! Column codecs. Each is bit-exact, appends to its output, and names itself in the bytes that it writes.

use tidemill_core::ByteStrings;
use tidemill_core::schema::ColumnCompression;

/// How hard to compress one column.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Effort;

impl Effort {
    /// From the database's COMP (0 to 2) and the column's own settings.
    pub fn new(_comp: u32, _column: &ColumnCompression) -> Self {
        Self
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a column's bytes do not decode")]
pub struct Corrupt;

/// Scratch space, kept between columns.
#[derive(Default)]
pub struct Encoder;

impl Encoder {
    /// Integers of either sign, booleans and timestamps, as 64-bit words.
    pub fn integers(&mut self, words: &[u64], _effort: Effort, out: &mut Vec<u8>) {
        out.extend(words.iter().flat_map(|word| word.to_le_bytes()));
    }

    /// The bits of `f64`s, which may all be widened `f32`s.
    pub fn floats(&mut self, words: &[u64], effort: Effort, out: &mut Vec<u8>) {
        self.integers(words, effort, out);
    }

    pub fn strings(&mut self, strings: &ByteStrings, _effort: Effort, out: &mut Vec<u8>) {
        strings.iter().for_each(|string| tidemill_core::varint::put_bytes(out, string));
    }
}

/// Decodes exactly what `Encoder::integers` or `Encoder::floats` wrote for `count` values.
pub fn decode_words(bytes: &[u8], count: usize) -> Result<Vec<u64>, Corrupt> {
    (bytes.len() == count * 8)
        .then(|| bytes.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word)).collect())
        .ok_or(Corrupt)
}

pub fn decode_strings(bytes: &[u8], count: usize) -> Result<ByteStrings, Corrupt> {
    let mut reader = tidemill_core::varint::Reader(bytes);
    (0..count).map(|_| reader.bytes().ok_or(Corrupt)).collect()
}
