//! Picks a form for integers, and writes it.

use std::cell::LazyCell;

use tidemill_core::simd::vectorised;
use tidemill_core::varint;

use super::bits::bit_len;
use super::bytes::{Compressor, Compressors};
use super::packed::Span;
use super::sample::{Sample, favours_delta};
use super::transforms::common_divisor;
use super::{DEPTH_MAX, Effort, Form, Level};

/// Below this many words no transform earns its header.
const FEW_WORDS: usize = 4;
/// From this percentage of one value on, listing the others beats the one bit a value that Rice codes need.
const SPARSE_PERCENT: usize = 80;
/// From this percentage on it may, if the others are wide.
const MAYBE_SPARSE_PERCENT: usize = 25;

#[derive(Default)]
pub(super) struct Scratch {
    spare_words: Vec<Vec<u64>>,
    pub spare_quotients: Vec<u8>,
    pub compressors: Compressors,
}

/// Writes one column. Each form's module adds the method that writes it.
pub(super) struct WordWriter<'a> {
    pub scratch: &'a mut Scratch,
    pub effort: Effort,
    depth: u32,
}

/// Lets `write` append another encoding of what `out[start..]` holds, and keeps the shorter.
pub(super) fn keep_shorter(out: &mut Vec<u8>, start: usize, write: impl FnOnce(&mut Vec<u8>)) {
    let middle = out.len();
    write(out);
    if (1..middle - start).contains(&(out.len() - middle)) {
        out.drain(start..middle);
    } else {
        out.truncate(middle);
    }
}

impl<'a> WordWriter<'a> {
    pub fn new(scratch: &'a mut Scratch, effort: Effort) -> Self {
        Self { scratch, effort, depth: 0 }
    }

    /// Writes a whole column, by `encode` unless the effort says otherwise.
    pub fn column(mut self, words: &[u64], out: &mut Vec<u8>, encode: fn(&mut Self, &[u64], &mut Vec<u8>)) {
        if !self.effort.encodes_numbers {
            return self.plain(words, out);
        }
        let start = out.len();
        encode(&mut self, words, out);
        if self.effort.level == Level::High && self.effort.compressor != Compressor::None {
            // Only a general compressor finds whole sequences that recur.
            keep_shorter(out, start, |out| self.plain(words, out));
        }
    }

    fn plain(&mut self, words: &[u64], out: &mut Vec<u8>) {
        out.push(Form::Plain as u8);
        let bytes: Vec<[u8; 8]> = words.iter().map(|word| word.to_le_bytes()).collect();
        self.scratch.compressors.write(bytes.as_flattened(), self.effort, out);
    }

    /// Runs `write` one level down, with an empty buffer for the words of that level.
    pub fn nested(&mut self, write: impl FnOnce(&mut Self, &mut Vec<u64>)) {
        let mut buffer = self.scratch.spare_words.pop().unwrap_or_default();
        buffer.clear();
        self.depth += 1;
        write(self, &mut buffer);
        self.depth -= 1;
        self.scratch.spare_words.push(buffer);
    }

    /// Writes words in any form that suits integers.
    pub fn integers(&mut self, words: &[u64], out: &mut Vec<u8>) {
        let start = out.len();
        self.sequence(words, 2, out);
        let bits_per_word = (out.len() - start) * 8 / words.len().max(1);
        if self.suits_dictionary(words, bits_per_word) {
            keep_shorter(out, start, |out| self.dictionary(words, false, out));
        }
    }

    /// Whether ranks might take fewer bits than `bits_per_word`.
    pub fn suits_dictionary(&self, words: &[u64], bits_per_word: usize) -> bool {
        match self.effort.level {
            _ if words.len() < 4 * FEW_WORDS || bits_per_word < 3 || self.depth >= DEPTH_MAX => false,
            Level::Low => false,
            Level::Medium => {
                Sample::new(words).distinct().is_some_and(|n| (bit_len(n as u64) as usize) < bits_per_word)
            }
            Level::High => true,
        }
    }

    /// Writes the words or their differences, taken up to `deltas_max` times.
    pub fn sequence(&mut self, words: &[u64], deltas_max: u32, out: &mut Vec<u8>) {
        if is_constant(words) {
            out.push(Form::Constant as u8);
            varint::put_signed(out, words.first().map_or(0, |&word| word as i64));
        } else if deltas_max > 0
            && self.depth < DEPTH_MAX
            && vectorised(
                #[inline(always)]
                || favours_delta(words),
            )
        {
            self.delta(words, deltas_max - 1, out);
        } else {
            self.unordered(words, out);
        }
    }

    /// Writes words that are not all equal, and whose order tells nothing.
    fn unordered(&mut self, words: &[u64], out: &mut Vec<u8>) {
        if self.depth >= DEPTH_MAX {
            return self.packed_whole(words, Span::of(words), out);
        }
        let (start, sample) = (
            out.len(),
            vectorised(
                #[inline(always)]
                || Sample::new(words),
            ),
        );
        let (common, percent) = (sample.common, sample.common_percent);
        if percent >= SPARSE_PERCENT && words.len() >= 2 * FEW_WORDS {
            return self.sparse(words, common, out);
        }
        match common_divisor(words, &sample) {
            // The divisor's own bytes must be earned.
            divisor if (bit_len(divisor) as usize - 1) * words.len() > 24 => {
                return self.scaled(words, sample.median, divisor, out);
            }
            _ => self.leaf(words, &sample, out),
        }
        if percent >= MAYBE_SPARSE_PERCENT && (out.len() - start) * 8 * percent > 200 * words.len() {
            keep_shorter(out, start, |out| self.sparse(words, common, out));
        }
    }

    fn leaf(&mut self, words: &[u64], sample: &Sample, out: &mut Vec<u8>) {
        let (start, span) = (out.len(), LazyCell::new(|| Span::of(words)));
        if self.effort.entropy {
            let plan = self.plan_rice(words, sample, sample.is_one_sided().then(|| span.least));
            // Packed fields decode faster, so Rice codes must save more than a trifle.
            let beats = |span: Span| plan.bits + plan.bits / 32 + 8 < span.width() as usize * words.len();
            if beats(sample.span) || beats(*span) {
                return self.rice(words, plan, out);
            }
        }
        self.packed_whole(words, *span, out);
        let usual = Span::without_outliers(sample);
        if usual.width() + 2 < span.width() && words.len() >= FEW_WORDS {
            keep_shorter(out, start, |out| self.packed(words, usual.least, usual.width(), true, out));
        }
    }
}

pub(super) fn is_constant(words: &[u64]) -> bool {
    let Some(&first) = words.first() else { return true };
    words.chunks(32).all(|chunk| chunk.iter().fold(0, |differing, &word| differing | (word ^ first)) == 0)
}
