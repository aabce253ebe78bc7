//! A few of a column's words, from which its form is guessed.

use super::bits::{bit_len, zigzag};
use super::packed::Span;

/// Enough that the median is all but never off by one, which would cost a narrow distribution a bit a value.
const LEN_MAX: usize = 64;

/// Steps of irrational fractions of a column keep clear of any period in it. These are of 2^32.
const GOLDEN_STEP: u32 = 0x9e37_79b9;
const SILVER_STEP: u32 = 0x6a09_e667;

#[inline(always)]
fn scattered(index: usize, step: u32, len: usize) -> usize {
    ((u64::from((index as u32).wrapping_mul(step)) * len as u64) >> 32) as usize
}

/// All of `0..len` if it is short, else `most` of it.
#[inline(always)]
pub(super) fn positions(len: usize, most: usize) -> impl ExactSizeIterator<Item = usize> {
    (0..len.min(most)).map(move |index| if len <= most { index } else { scattered(index, GOLDEN_STEP, len) })
}

/// Whether the words' differences are narrower than the words, by more than the half bit that chance could explain.
#[inline(always)]
pub(super) fn favours_delta(words: &[u64]) -> bool {
    if words.len() < 4 {
        return false;
    }
    // How far two unrelated values lie apart measures their spread without needing their centre.
    let distance = |left: u64, right: u64| bit_len(zigzag(left.wrapping_sub(right))) as i32;
    let pair = |index: usize, step: u32| &words[scattered(index, step, words.len() - 1)..][..2];
    let mut half_bits_saved = 0;
    for index in 1..=words.len().min(32) {
        let (left, right) = (pair(index, GOLDEN_STEP), pair(index, SILVER_STEP));
        let deltas = distance(left[1].wrapping_sub(left[0]), right[1].wrapping_sub(right[0]));
        half_bits_saved += 2 * (distance(left[0], right[0]) - deltas) - 1;
        if index == 16 && half_bits_saved.abs() > 32 {
            break;
        }
    }
    half_bits_saved > 0
}

pub(super) struct Sample {
    /// Padded with the median.
    words: [i64; LEN_MAX],
    len: usize,
    pub median: u64,
    pub span: Span,
    /// The commoner of the median and zero.
    pub common: u64,
    pub common_percent: usize,
    /// Whether some word is next to the median, which rules out a common divisor.
    pub is_dense: bool,
}

impl Sample {
    /// `column` is not empty.
    #[inline(always)]
    pub fn new(column: &[u64]) -> Self {
        let (mut words, len) = ([0; LEN_MAX], column.len().min(LEN_MAX));
        words.iter_mut().zip(positions(column.len(), LEN_MAX)).for_each(|(slot, at)| *slot = column[at] as i64);
        // Differences mostly centre on zero, which is quicker to confirm than to find.
        let (below, above) = (count(&words, |word| word < 0), count(&words, |word| word > 0));
        let median = if below.max(above) < len.div_ceil(2) { 0 } else { *words[..len].select_nth_unstable(len / 2).1 };
        words[len..].fill(median);
        let (medians, zeros) = (count(&words, |word| word == median) - (LEN_MAX - len), len - below - above);
        Self {
            words,
            len,
            median: median as u64,
            span: Span::of(bytemuck::cast_slice(&words)),
            common: if medians >= zeros { median as u64 } else { 0 },
            common_percent: medians.max(zeros) * 100 / len,
            is_dense: count(&words, |word| word == median.wrapping_add(1) || word == median.wrapping_sub(1)) > 0,
        }
    }

    pub fn words(&self) -> &[u64] {
        bytemuck::cast_slice(&self.words[..self.len])
    }

    /// Whether the words lie so much more above their median than below it that counting up from the least is best.
    pub fn is_one_sided(&self) -> bool {
        self.median.wrapping_sub(self.span.least) <= self.span.greatest.wrapping_sub(self.median) / 3
    }

    /// A guess at how many distinct words the column has, from how often two of the sample coincide.
    pub fn distinct(&mut self) -> Option<usize> {
        let words = &mut self.words[..self.len];
        words.sort_unstable();
        let pairs: usize = words.chunk_by(i64::eq).map(|same| same.len() * (same.len() - 1) / 2).sum();
        (self.len * (self.len - 1) / 2).checked_div(pairs)
    }
}

#[inline(always)]
fn count(words: &[i64; LEN_MAX], test: impl Fn(i64) -> bool) -> usize {
    words.iter().map(|&word| usize::from(test(word))).sum()
}
