//! Words narrowed to whole bytes: small enough to log and cache, yet readable from any position.

use std::ops::Range;

use rkyv::{Archive, Deserialize, Serialize};

use crate::simd::widest;

/// Word `i` is `base + (offset_i << shift)`, each offset being `width` little-endian bytes: 0, 1, 2, 4 or 8.
#[derive(Debug, Clone, Default, PartialEq, Archive, Serialize, Deserialize)]
pub struct Packed {
    base: u64,
    shift: u8,
    width: u8,
    offsets: Vec<u8>,
}

impl Packed {
    /// Packs `words[order[0]]`, `words[order[1]]` and so on, or the words as they stand.
    pub fn new(words: &[u64], order: Option<&[u32]>) -> Self {
        let Some(&first) = words.first() else { return Self::default() };
        let (span, base, shift) = widest(
            #[inline(always)]
            || spread(words, first),
        );
        let (width, offsets) = match span >> shift {
            0 => (0, Vec::new()),
            1..=0xff => (1, narrow(words, order, move |word| [(word.wrapping_sub(base) >> shift) as u8])),
            0x100..=0xffff => {
                (2, narrow(words, order, move |word| ((word.wrapping_sub(base) >> shift) as u16).to_le_bytes()))
            }
            0x1_0000..=0xffff_ffff => {
                (4, narrow(words, order, move |word| ((word.wrapping_sub(base) >> shift) as u32).to_le_bytes()))
            }
            _ => (8, narrow(words, order, move |word| (word.wrapping_sub(base) >> shift).to_le_bytes())),
        };
        Self { base, shift, width, offsets }
    }

    pub fn size_bytes(&self) -> usize {
        self.offsets.len()
    }
}

/// The distance from the least word to the greatest, the least, and how many low bits all words share.
#[inline(always)]
fn spread(words: &[u64], first: u64) -> (u64, u64, u8) {
    let (least, greatest, differing) =
        words.iter().fold((i64::MAX, i64::MIN, 0), |(least, greatest, differing), &word| {
            (least.min(word as i64), greatest.max(word as i64), differing | (word ^ first))
        });
    (greatest.wrapping_sub(least) as u64, least as u64, (differing.trailing_zeros() % 64) as u8)
}

fn narrow<const WIDTH: usize>(words: &[u64], order: Option<&[u32]>, offset: impl Fn(u64) -> [u8; WIDTH]) -> Vec<u8> {
    let mut offsets = vec![[0; WIDTH]; words.len()];
    widest(
        #[inline(always)]
        || offsets.iter_mut().zip(words).for_each(|(slot, &word)| *slot = offset(word)),
    );
    // Narrowing first lets it vectorise, and leaves less memory for the reordering to jump about in.
    match order {
        Some(order) => order.iter().map(|&index| offsets[index as usize]).collect(),
        None => offsets,
    }
    .into_flattened()
}

impl ArchivedPacked {
    #[inline]
    pub fn get(&self, index: usize) -> u64 {
        let offset = match self.width {
            0 => 0,
            1 => u64::from(self.offsets[index]),
            2 => u64::from(u16::from_le_bytes(self.offsets.as_chunks().0[index])),
            4 => u64::from(u32::from_le_bytes(self.offsets.as_chunks().0[index])),
            _ => u64::from_le_bytes(self.offsets.as_chunks().0[index]),
        };
        self.base.to_native().wrapping_add(offset << self.shift)
    }

    #[inline]
    pub fn append_to(&self, range: Range<usize>, out: &mut Vec<u64>) {
        match self.width {
            0 => out.resize(out.len() + range.len(), self.base.to_native()),
            1 => self.widen(range, out, |[byte]| u64::from(byte)),
            2 => self.widen(range, out, |bytes| u64::from(u16::from_le_bytes(bytes))),
            4 => self.widen(range, out, |bytes| u64::from(u32::from_le_bytes(bytes))),
            _ => self.widen(range, out, u64::from_le_bytes),
        }
    }

    #[inline]
    fn widen<const WIDTH: usize>(&self, range: Range<usize>, out: &mut Vec<u64>, offset: impl Fn([u8; WIDTH]) -> u64) {
        let (base, shift) = (self.base.to_native(), self.shift);
        out.extend(self.offsets.as_chunks().0[range].iter().map(|&bytes| base.wrapping_add(offset(bytes) << shift)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seeded_rng;

    #[test]
    fn words_of_any_spread_round_trip() {
        let mut rng = seeded_rng();
        for _ in 0..2000 {
            let (base, bits, shift) = (rng.u64(..), rng.u32(0..64), rng.u32(0..64));
            let words: Vec<u64> =
                (0..rng.usize(0..40)).map(|_| base.wrapping_add(rng.u64(..) >> bits << shift)).collect();
            let bytes = rkyv::to_bytes::<rkyv::rancor::Error>(&Packed::new(&words, None)).unwrap();
            let packed = rkyv::access::<ArchivedPacked, rkyv::rancor::Error>(&bytes).unwrap();
            let mut found = Vec::new();
            packed.append_to(0..words.len(), &mut found);
            assert_eq!(found, words);
            assert!(words.iter().enumerate().all(|(index, &word)| packed.get(index) == word));
        }
    }
}
