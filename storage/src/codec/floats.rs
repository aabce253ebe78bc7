//! Floats. Most were decimals once, so they are stored as those integers and a power of ten, after ALP (Afroozeh,
//! Kuffó and Boncz, 2023). Where that misses a value, the difference of their bits corrects it: one unit for the dust
//! of arithmetic, the whole word for a NaN. Floats that use all their digits are stored as their bits.

use tidemill_core::simd::vectorised;
use tidemill_core::varint::Reader;

use super::bits::{bit_len, zigzag};
use super::choose::{WordWriter, is_constant, keep_shorter};
use super::sample::positions;
use super::{Form, decode};

/// Every power of ten up to this one is exact.
const EXPONENT_MAX: u8 = 22;
const SINGLE: u8 = 0x80;
const SAMPLE_LEN: usize = 32;
/// Adding this leaves a float below 2^51 rounded to an integer in the low bits, by steps that vectorise.
const ROUNDER: f64 = (3u64 << 51) as f64;
const FRACTION_BITS: u32 = 52;

#[derive(Debug, Clone, Copy)]
struct Scale {
    exponent: u8,
    power: f64,
    /// Whether the decimal was then rounded to an `f32`.
    single: bool,
}

impl Scale {
    fn new(exponent: u8, single: bool) -> Self {
        Self { exponent, power: (0..exponent).fold(1.0, |power, _| power * 10.0), single }
    }

    /// Zero for a float that is too large or is not a number.
    #[inline(always)]
    fn integer(self, word: u64) -> u64 {
        let scaled = f64::from_bits(word) * self.power;
        let fits = scaled.abs() < (1u64 << 50) as f64;
        if fits { (scaled + ROUNDER).to_bits().wrapping_sub(ROUNDER.to_bits()) } else { 0 }
    }

    #[inline(always)]
    fn word(self, integer: u64) -> u64 {
        let whole = f64::from_bits(integer.wrapping_add(ROUNDER.to_bits())) - ROUNDER;
        let float = if self.exponent == 0 { whole } else { whole / self.power };
        if self.single { f64::from(float as f32) } else { float }.to_bits()
    }

    /// The bits that the sample's integers take, and those that its corrections take.
    fn cost(self, sample: &[u64]) -> (u32, u32) {
        sample.iter().fold((0, 0), |(integer_bits, correction_bits), &word| {
            let integer = self.integer(word);
            let correction = zigzag(word.wrapping_sub(self.word(integer)));
            let correction_cost = if correction == 0 { 0 } else { 2 + bit_len(correction) };
            // Integers below one digit cost no less for it: raising the exponent always widens their spread.
            (
                integer_bits + bit_len(zigzag(integer)).max(3 * u32::from(self.exponent) / 2),
                correction_bits + correction_cost,
            )
        })
    }

    /// The scale that suits the words best, if that beats storing their bits, and whether it seems to be exact.
    fn choose(words: &[u64]) -> Option<(Self, bool)> {
        let mut sample: Vec<u64> =
            positions(words.len(), SAMPLE_LEN).map(|at| words[at]).filter(|&word| word != 0).collect();
        if sample.len() < SAMPLE_LEN / 4 {
            // Zero suits every scale, so a column that is mostly zero is judged by the rest.
            sample = words.iter().copied().filter(|&word| word != 0).take(SAMPLE_LEN).collect();
        }
        let singles = sample.iter().filter(|word| word.trailing_zeros() >= 29).count();
        let bits_to_beat = if singles == sample.len() { 24 } else { 50 };
        let (mut best, mut best_bits) = (None, bits_to_beat * sample.len() as u32);
        for exponent in 0..=EXPONENT_MAX {
            for single in [false, true].into_iter().filter(|&single| !single || 2 * singles > sample.len()) {
                let scale = Self::new(exponent, single);
                let (integer_bits, correction_bits) = scale.cost(&sample);
                if integer_bits + correction_bits < best_bits || (exponent, correction_bits) == (0, 0) {
                    (best, best_bits) = (Some((scale, correction_bits == 0)), integer_bits + correction_bits);
                }
                if correction_bits == 0 || integer_bits >= best_bits {
                    return best;
                }
            }
        }
        best
    }
}

impl WordWriter<'_> {
    pub fn floats(&mut self, words: &[u64], out: &mut Vec<u8>) {
        let start = out.len();
        let choice = (words.len() == 1 || !is_constant(words)).then(|| Scale::choose(words)).flatten();
        // Corrections and raw bits are costly, and a dictionary pays for each distinct value's only once.
        if choice.is_none_or(|(_, is_exact)| !is_exact) && self.suits_dictionary(words, 16) && !is_constant(words) {
            self.dictionary(words, true, out);
        }
        match choice {
            _ if out.len() > start => return,
            Some((scale, _)) => return self.decimal(words, scale, out),
            None => {}
        }
        self.integers(words, out);
        if words.iter().any(|&word| (word ^ words[0]) >> 63 != 0) {
            // As integers, floats of opposite signs are far apart. Their signs and exponents are still few.
            keep_shorter(out, start, |out| self.signs_apart(words, out));
        }
    }

    fn decimal(&mut self, words: &[u64], scale: Scale, out: &mut Vec<u8>) {
        out.extend([Form::Decimal as u8, scale.exponent | if scale.single { SINGLE } else { 0 }]);
        self.nested(|writer, parts| {
            parts.resize(words.len(), 0);
            vectorised(
                #[inline(always)]
                || {
                    parts.iter_mut().zip(words).for_each(|(part, &word)| *part = scale.integer(word));
                },
            );
            writer.integers(parts, out);
            vectorised(
                #[inline(always)]
                || {
                    parts.iter_mut().zip(words).for_each(|(part, &word)| *part = word.wrapping_sub(scale.word(*part)));
                },
            );
            writer.integers(parts, out);
        });
    }

    /// Packs the fractions, less the low bits that none uses, under a column of signs and exponents.
    fn signs_apart(&mut self, words: &[u64], out: &mut Vec<u8>) {
        let unused = words.iter().fold(0, |used, word| used | word).trailing_zeros().min(FRACTION_BITS);
        out.extend([Form::Scaled as u8, 0]);
        tidemill_core::varint::put(out, 1 << unused);
        self.nested(|writer, shifted| {
            shifted.extend(words.iter().map(|word| word >> unused));
            writer.packed(shifted, 0, FRACTION_BITS - unused, true, out);
        });
    }
}

pub(super) fn append(reader: &mut Reader, count: usize, depth: u32, out: &mut Vec<u64>) -> Option<()> {
    let (flags, start) = (reader.byte().filter(|flags| flags & !SINGLE <= EXPONENT_MAX)?, out.len());
    let scale = Scale::new(flags & !SINGLE, flags & SINGLE != 0);
    decode::append(reader, count, depth + 1, out)?;
    let words = &mut out[start..];
    vectorised(
        #[inline(always)]
        || words.iter_mut().for_each(|word| *word = scale.word(*word)),
    );
    match reader.0.strip_prefix(&[Form::Constant as u8, 0]) {
        Some(rest) => reader.0 = rest,
        None => {
            let corrections = decode::words(reader, count, depth + 1)?;
            words.iter_mut().zip(corrections).for_each(|(word, correction)| *word = word.wrapping_add(correction));
        }
    }
    Some(())
}
