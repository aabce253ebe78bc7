//! A few of a column's words, from which its form is guessed.

use super::bits::{bit_len, zigzag};

/// Enough that the median is all but never off by one, which would cost a narrow distribution a bit a value.
const LEN_MAX: usize = 63;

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
    let distance = |left: u64, right: u64| bit_len(zigzag(left.wrapping_sub(right))) as usize;
    let (pairs, mut word_bits, mut delta_bits) = (words.len().min(32), 0, 0);
    for index in 1..=pairs {
        let [left, right] =
            [GOLDEN_STEP, SILVER_STEP].map(|step| &words[scattered(index, step, words.len() - 1)..][..2]);
        word_bits += distance(left[0], right[0]);
        delta_bits += distance(left[1].wrapping_sub(left[0]), right[1].wrapping_sub(right[0]));
    }
    delta_bits + pairs / 2 < word_bits
}

pub(super) struct Sample {
    words: [i64; LEN_MAX],
    len: usize,
    pub median: u64,
}

impl Sample {
    /// `words` is not empty.
    pub fn new(words: &[u64]) -> Self {
        let (mut sample, len) = ([0; LEN_MAX], words.len().min(LEN_MAX));
        sample.iter_mut().zip(positions(words.len(), LEN_MAX)).for_each(|(slot, at)| *slot = words[at] as i64);
        // Differences mostly centre on zero, which is quicker to confirm than to find.
        let count = |side: fn(&i64) -> bool| sample.iter().filter(|word| side(word)).count();
        let is_centred = count(|&word| word < 0).max(count(|&word| word > 0)) <= len / 2;
        let median = if is_centred { 0 } else { *sample[..len].select_nth_unstable(len / 2).1 as u64 };
        Self { words: sample, len, median }
    }

    pub fn words(&self) -> &[u64] {
        bytemuck::cast_slice(&self.words[..self.len])
    }

    /// The commoner of the median and zero, and the percentage of the sample that equals it.
    pub fn common(&self) -> (u64, usize) {
        let share = |wanted: u64| self.words().iter().filter(|&&word| word == wanted).count() * 100 / self.len;
        let (median, zero) = (share(self.median), share(0));
        if median >= zero { (self.median, median) } else { (0, zero) }
    }

    /// Whether the words lie so much more above their median than below it that counting up from the least is best.
    pub fn is_one_sided(&self) -> bool {
        let median = self.median as i64;
        let (below, above) = self.words[..self.len].iter().fold((0, 0), |(below, above), &word| {
            if word < median {
                (word.abs_diff(median).max(below), above)
            } else {
                (below, word.abs_diff(median).max(above))
            }
        });
        below <= above / 3
    }

    /// A guess at how many distinct words the column has, from how often two of the sample coincide.
    pub fn distinct(&mut self) -> Option<usize> {
        let words = &mut self.words[..self.len];
        words.sort_unstable();
        let pairs: usize = words.chunk_by(i64::eq).map(|same| same.len() * (same.len() - 1) / 2).sum();
        (self.len * (self.len - 1) / 2).checked_div(pairs)
    }
}
