//! The packed form: offsets from a base in fields of one width. Bits above that width, if any, are a nested column.

use tidemill_core::simd::vectorised;
use tidemill_core::varint::{self, Reader};

use super::bits::{NARROW_WIDTH_MAX, bit_len, pack, unpack};
use super::choose::WordWriter;
use super::sample::Sample;
use super::{Form, decode};

const HAS_HIGH_BITS: u8 = 0x80;

/// The least and greatest of some words, as signed integers.
#[derive(Debug, Clone, Copy)]
pub(super) struct Span {
    pub least: u64,
    pub greatest: u64,
}

impl Span {
    pub fn of(words: &[u64]) -> Self {
        let widen = |(least, greatest): (i64, i64), &word: &u64| (least.min(word as i64), greatest.max(word as i64));
        let (least, greatest) = vectorised(
            #[inline(always)]
            || words.iter().fold((i64::MAX, i64::MIN), widen),
        );
        Self { least: least as u64, greatest: greatest as u64 }
    }

    /// The span of the sample but for a sixteenth at either end.
    pub fn without_outliers(sample: &Sample) -> Self {
        let mut words: Vec<i64> = bytemuck::cast_slice(sample.words()).to_vec();
        words.sort_unstable();
        let cut = words.len() / 16;
        Self { least: words[cut] as u64, greatest: words[words.len() - 1 - cut] as u64 }
    }

    /// Of a field that holds any offset from the least.
    pub fn width(self) -> u32 {
        match bit_len(self.greatest.wrapping_sub(self.least)) {
            width @ ..=NARROW_WIDTH_MAX => width,
            _ => 64,
        }
    }
}

impl WordWriter<'_> {
    pub fn packed_whole(&mut self, words: &[u64], span: Span, out: &mut Vec<u8>) {
        self.packed(words, span.least, span.width(), false, out);
    }

    /// Without `has_high_bits`, every offset from `base` must fit `width`.
    pub fn packed(&mut self, words: &[u64], base: u64, width: u32, has_high_bits: bool, out: &mut Vec<u8>) {
        out.extend([Form::Packed as u8, width as u8 | if has_high_bits { HAS_HIGH_BITS } else { 0 }]);
        varint::put_signed(out, base as i64);
        vectorised(
            #[inline(always)]
            || pack(words, width, |word| word.wrapping_sub(base), out),
        );
        if has_high_bits {
            self.nested(|writer, high| {
                high.extend(words.iter().map(|word| (word.wrapping_sub(base) as i64 >> width) as u64));
                writer.integers(high, out);
            });
        }
    }
}

pub(super) fn append(reader: &mut Reader, count: usize, depth: u32, out: &mut Vec<u64>) -> Option<()> {
    let (flags, base, start) = (reader.byte()?, reader.signed()? as u64, out.len());
    let width = u32::from(flags & !HAS_HIGH_BITS);
    vectorised(
        #[inline(always)]
        || unpack(reader, count, width, base, out),
    )?;
    if flags & HAS_HIGH_BITS != 0 {
        let high = decode::words(reader, count, depth + 1).filter(|_| width < 64)?;
        out[start..].iter_mut().zip(high).for_each(|(word, high)| *word = word.wrapping_add(high << width));
    }
    Some(())
}
