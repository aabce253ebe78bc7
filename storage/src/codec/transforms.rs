//! The forms that turn integers into other integers. `decode` undoes them.

use tidemill_core::simd::vectorised;
use tidemill_core::{Value, varint};

use super::Form;
use super::choose::WordWriter;
use super::sample::Sample;

impl WordWriter<'_> {
    /// The first word, then the differences, whose own differences may be taken `deltas_max` times.
    pub fn delta(&mut self, words: &[u64], deltas_max: u32, out: &mut Vec<u8>) {
        out.push(Form::Delta as u8);
        varint::put_signed(out, words[0] as i64);
        self.nested(|writer, deltas| {
            deltas.resize(words.len() - 1, 0);
            vectorised(
                #[inline(always)]
                || {
                    for ((delta, word), previous) in deltas.iter_mut().zip(&words[1..]).zip(words) {
                        *delta = word.wrapping_sub(*previous);
                    }
                },
            );
            writer.sequence(deltas, deltas_max, out);
        });
    }

    /// Words that differ from `offset` by multiples of `divisor`.
    pub fn scaled(&mut self, words: &[u64], offset: u64, divisor: u64, out: &mut Vec<u8>) {
        out.push(Form::Scaled as u8);
        varint::put_signed(out, offset as i64);
        varint::put(out, divisor);
        let divisor = ExactDivisor::new(divisor);
        self.nested(|writer, multiples| {
            multiples.extend(words.iter().map(|word| divisor.divide(word.wrapping_sub(offset) as i64)));
            writer.sequence(multiples, 0, out);
        });
    }

    /// The words that are not `common`, and how many that are come before each. Under a delta this is run lengths.
    pub fn sparse(&mut self, words: &[u64], common: u64, out: &mut Vec<u8>) {
        out.push(Form::Sparse as u8);
        varint::put_signed(out, common as i64);
        self.nested(|writer, others| {
            // Every position is stored and only some are kept, because a branch here would be unpredictable.
            others.resize(words.len(), 0);
            let mut count = 0;
            for (at, &word) in words.iter().enumerate() {
                others[count] = at as u64;
                count += usize::from(word != common);
            }
            others.truncate(count);
            varint::put(out, count as u64);
            let mut next = 0;
            let gaps: Vec<u64> = others.iter().map(|&at| at - std::mem::replace(&mut next, at + 1)).collect();
            writer.sequence(&gaps, 0, out);
            others.iter_mut().for_each(|other| *other = words[*other as usize]);
            writer.sequence(others, 1, out);
        });
    }

    /// The distinct words in order, then each word's rank, so that near words keep near ranks. Writes nothing if most
    /// words are distinct.
    pub fn dictionary(&mut self, words: &[u64], are_floats: bool, out: &mut Vec<u8>) {
        let Some((mut distinct, mut numbers)) = number_distinct(words.iter().copied(), words.len() / 2) else { return };
        let key = |word: u64| if are_floats { Value::float_key(f64::from_bits(word)) } else { word as i64 };
        let mut sorted: Vec<(i64, u64, usize)> =
            distinct.iter().zip(0..).map(|(&word, at)| (key(word), word, at)).collect();
        sorted.sort_unstable_by_key(|&(key, ..)| key);
        let mut ranks = vec![0; sorted.len()];
        for (rank, (_, word, number)) in sorted.into_iter().enumerate() {
            (distinct[rank], ranks[number]) = (word, rank as u64);
        }
        numbers.iter_mut().for_each(|number| *number = ranks[*number as usize]);
        out.push(Form::Dictionary as u8);
        varint::put(out, distinct.len() as u64);
        self.nested(|writer, _| {
            if are_floats {
                writer.floats(&distinct, out)
            } else {
                writer.sequence(&distinct, 1, out)
            }
            writer.sequence(&numbers, 1, out);
        });
    }
}

/// The distinct items in the order of their first appearance, and each item's position among them. `None` if there
/// are more than `distinct_max`.
pub(super) fn number_distinct<T: Copy + Eq + std::hash::Hash>(
    items: impl ExactSizeIterator<Item = T>,
    distinct_max: usize,
) -> Option<(Vec<T>, Vec<u64>)> {
    let mut known = ahash::AHashMap::with_capacity(distinct_max.min(2048));
    let (mut distinct, mut numbers) = (Vec::new(), Vec::with_capacity(items.len()));
    for item in items {
        numbers.push(*known.entry(item).or_insert_with(|| {
            distinct.push(item);
            distinct.len() as u64 - 1
        }));
        if distinct.len() > distinct_max {
            return None;
        }
    }
    Some((distinct, numbers))
}

/// The greatest number that divides every word's distance from the sample's median. The words are not all equal.
pub(super) fn common_divisor(words: &[u64], sample: &Sample) -> u64 {
    let distance = |word: &u64| (word.wrapping_sub(sample.median) as i64).unsigned_abs();
    if sample.is_dense {
        return 1;
    }
    let mut distances = sample.words().iter().chain(words).map(distance);
    let mut divisor = distances.find(|&distance| distance != 0).unwrap_or(1);
    while divisor > 1 {
        let exact = ExactDivisor::new(divisor);
        let Some(mut other) = distances.find(|&distance| !exact.divides(distance)) else { break };
        while other != 0 {
            (divisor, other) = (other, divisor % other);
        }
    }
    divisor
}

/// Divides multiples of a number with one multiplication, by the inverse of its odd part modulo 2^64.
struct ExactDivisor {
    twos: u32,
    inverse: u64,
    quotient_max: u64,
}

impl ExactDivisor {
    fn new(divisor: u64) -> Self {
        let (twos, odd) = (divisor.trailing_zeros(), divisor >> divisor.trailing_zeros());
        // An odd number is its own inverse in the low three bits, and each of Newton's steps doubles those.
        let inverse = (0..5).fold(odd, |inverse, _| inverse.wrapping_mul(2u64.wrapping_sub(odd.wrapping_mul(inverse))));
        Self { twos, inverse, quotient_max: u64::MAX / divisor }
    }

    fn divides(&self, number: u64) -> bool {
        number.wrapping_mul(self.inverse).rotate_right(self.twos) <= self.quotient_max
    }

    fn divide(&self, multiple: i64) -> u64 {
        ((multiple >> self.twos) as u64).wrapping_mul(self.inverse)
    }
}
