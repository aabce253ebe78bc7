//! The entropy stage: Rice codes, with the quotients and the remainders in streams of their own.
//!
//! A word's residual is its distance from a centre. The residual's low bits are packed, and the rest, the quotient, is
//! that many zeros and a one. On the bell-shaped residuals of sensors this comes within about 0.15 bits of the entropy.
//! Keeping the streams apart is what lets both be decoded many at a time.

use std::mem::MaybeUninit;

use tidemill_core::simd::{self, Width, vectorised, widest};
use tidemill_core::varint::{self, Reader};

use super::bits::{BitWriter, NARROW_WIDTH_MAX, bit_len, pack, unpack, unzigzag, zigzag};
use super::choose::WordWriter;
use super::sample::Sample;
use super::unary::{self, BYTE_ONES};
use super::{Form, decode};

/// A quotient of this or more is written as this, with the excess in a nested column.
const ESCAPE: u8 = 13;
const SHIFT_MASK: u8 = 0x3f;
const ONE_SIDED: u8 = 0x40;
const HAS_ESCAPES: u8 = 0x80;

#[derive(Debug, Clone, Copy)]
struct Residuals {
    centre: u64,
    /// Whether no word is below the centre, so that residuals need no sign.
    one_sided: bool,
}

impl Residuals {
    #[inline(always)]
    fn of(self, word: u64) -> u64 {
        let distance = word.wrapping_sub(self.centre);
        if self.one_sided { distance } else { zigzag(distance) }
    }

    #[inline(always)]
    fn word(self, residual: u64) -> u64 {
        self.centre.wrapping_add(if self.one_sided { residual } else { unzigzag(residual) })
    }
}

pub(super) struct RicePlan {
    residuals: Residuals,
    /// The width of a remainder.
    shift: u32,
    /// At most [`ESCAPE`].
    quotients: Vec<u8>,
    cost: Cost,
    /// Exact, but for the escapes.
    pub bits: usize,
}

#[derive(Clone, Copy)]
struct Cost {
    zeros: usize,
    escapes: usize,
}

/// One pass over the words gives a byte for each, from which this many neighbouring shifts are priced 32 at a time.
const SHIFTS_PER_PASS: u32 = 4;

impl RicePlan {
    /// Starts from the shifts that the sample suggests, and moves while the best lies at their edge.
    fn new(words: &[u64], sample: &Sample, residuals: Residuals, mut quotients: Vec<u8>) -> Self {
        let lengths = sample.words().iter().step_by(4).map(|&word| bit_len(residuals.of(word)));
        let usual_len = lengths.clone().sum::<u32>() / lengths.len() as u32;
        let mut least = usual_len.saturating_sub(2).min(NARROW_WIDTH_MAX + 1 - SHIFTS_PER_PASS);
        let mut came_from = None;
        quotients.resize(words.len(), 0);
        vectorised(
            #[inline(always)]
            || loop {
                let widest = saturated_quotients(words, residuals, least, &mut quotients);
                let mut best = (usize::MAX, 0, Cost { zeros: 0, escapes: 0 });
                for more in 0..SHIFTS_PER_PASS {
                    let (cost, shift) = (Cost::of(&quotients, more), least + more);
                    let excess_bits = cost.escapes * widest.saturating_sub(shift) as usize;
                    let bits = cost.zeros + words.len() * (1 + shift as usize) + excess_bits;
                    if bits < best.0 {
                        best = (bits, more, cost);
                    } else if cost.escapes == 0 {
                        break;
                    }
                }
                let (bits, more, cost) = best;
                let next = match more {
                    0 => least.saturating_sub(SHIFTS_PER_PASS - 2),
                    1 | 2 => least,
                    _ => (least + SHIFTS_PER_PASS - 2).min(NARROW_WIDTH_MAX + 1 - SHIFTS_PER_PASS),
                };
                if next == least || came_from.is_some_and(|from: u32| (from < least) == (next < least)) {
                    quotients.iter_mut().for_each(|quotient| *quotient = (*quotient >> more).min(ESCAPE));
                    return Self { residuals, shift: least + more, quotients, cost, bits };
                }
                came_from = Some(std::mem::replace(&mut least, next));
            },
        )
    }
}

/// Gives the width of the widest residual.
#[inline(always)]
fn saturated_quotients(words: &[u64], residuals: Residuals, shift: u32, quotients: &mut [u8]) -> u32 {
    let mut all = 0;
    for (quotient, &word) in quotients.iter_mut().zip(words) {
        all |= residuals.of(word);
        *quotient = (residuals.of(word) >> shift) as u8;
    }
    if all >> shift > 0xff {
        for (quotient, &word) in quotients.iter_mut().zip(words) {
            *quotient |= if residuals.of(word) >> shift >> 8 == 0 { 0 } else { 0xff };
        }
    }
    bit_len(all)
}

impl Cost {
    /// Of the quotients shifted by `more`.
    #[inline(always)]
    fn of(quotients: &[u8], more: u32) -> Self {
        let mut cost = Self { zeros: 0, escapes: 0 };
        // Short enough for the sums to fit narrow lanes.
        for chunk in quotients.chunks(4096) {
            let (mut zeros, mut escapes) = (0u16, 0u16);
            for &quotient in chunk {
                zeros += u16::from((quotient >> more).min(ESCAPE));
                escapes += u16::from(quotient >> more >= ESCAPE);
            }
            cost = Self { zeros: cost.zeros + usize::from(zeros), escapes: cost.escapes + usize::from(escapes) };
        }
        cost
    }
}

impl WordWriter<'_> {
    /// Residuals are from the median, or from `least` if it is given and that is shorter.
    pub fn plan_rice(&mut self, words: &[u64], sample: &Sample, least: Option<u64>) -> RicePlan {
        let spare = std::mem::take(&mut self.scratch.spare_quotients);
        let centred = RicePlan::new(words, sample, Residuals { centre: sample.median, one_sided: false }, spare);
        let one_sided =
            least.map(|centre| RicePlan::new(words, sample, Residuals { centre, one_sided: true }, Vec::new()));
        one_sided.filter(|plan| plan.bits < centred.bits).unwrap_or(centred)
    }

    pub fn rice(&mut self, words: &[u64], plan: RicePlan, out: &mut Vec<u8>) {
        let RicePlan { residuals, shift, quotients, cost: Cost { zeros, escapes }, .. } = plan;
        let flag = |flag: u8, is_set: bool| if is_set { flag } else { 0 };
        out.push(Form::Rice as u8);
        out.push(shift as u8 | flag(ONE_SIDED, residuals.one_sided) | flag(HAS_ESCAPES, escapes > 0));
        varint::put_signed(out, residuals.centre as i64);
        vectorised(
            #[inline(always)]
            || {
                BitWriter::append(
                    out,
                    zeros + words.len(),
                    #[inline(always)]
                    |writer| unary::write(&quotients, writer),
                );
                pack(words, shift, move |word| residuals.of(word), out);
            },
        );
        if escapes > 0 {
            self.nested(|writer, excesses| {
                let excess = |at: usize| (residuals.of(words[at]) >> shift) - u64::from(ESCAPE);
                excesses.extend(memchr::memchr_iter(ESCAPE, &quotients).map(excess));
                writer.sequence(excesses, 1, out);
            });
        }
        self.scratch.spare_quotients = quotients;
    }
}

/// The running sums of differences whose residuals are quotients alone, as those of slow sensors are.
#[derive(Clone, Copy)]
struct Sums {
    one_sided: bool,
    /// What each difference has besides its lifted distance.
    step: u64,
}

impl Sums {
    fn new(Residuals { centre, one_sided }: Residuals) -> Self {
        Self { one_sided, step: centre.wrapping_sub(if one_sided { 0 } else { 8 }) }
    }

    /// Distances are lifted so that none is negative. Then one multiplication sums eight of them, each in its byte.
    #[inline(always)]
    fn of_eight(self, quotients: [u8; 8]) -> u64 {
        let eight = u64::from_le_bytes(quotients) & (BYTE_ONES * 15);
        let (halves, signs) = (eight >> 1 & (BYTE_ONES * 7), eight & BYTE_ONES);
        let lifted = if self.one_sided { eight } else { (halves + BYTE_ONES * 8) ^ ((signs << 4) - signs) };
        lifted.wrapping_mul(BYTE_ONES)
    }

    /// In place of each eight quotients, their sums. The last eight are filled up.
    #[inline(always)]
    fn by_eights(self, quotients: &mut Vec<u8>) {
        quotients.resize(quotients.len().next_multiple_of(8), 0);
        quotients.as_chunks_mut().0.iter_mut().for_each(|eight| *eight = self.of_eight(*eight).to_le_bytes());
    }

    #[inline(always)]
    fn append(self, mut quotients: Vec<u8>, mut sum: u64, out: &mut Vec<u64>) {
        let (count, width) = (quotients.len(), simd::width());
        let ramp: [u64; 8] = std::array::from_fn(|at| self.step.wrapping_mul(at as u64 + 1));
        self.by_eights(&mut quotients);
        out.reserve(quotients.len());
        let room = out.spare_capacity_mut().as_chunks_mut::<8>().0;
        for (slots, &sums) in room.iter_mut().zip(quotients.as_chunks::<8>().0) {
            *slots = widen(sums, sum, ramp, width).map(MaybeUninit::new);
            sum = sum.wrapping_add(ramp[7].wrapping_add(sums[7].into()));
        }
        // SAFETY: room was reserved for all the eights, so the loop wrote at least `count` words.
        unsafe { out.set_len(out.len() + count) };
    }

    /// Row 0 is `first`, and `rows` ascend strictly. Only the wanted rows are widened to words.
    #[inline(always)]
    fn pick(self, mut quotients: Vec<u8>, first: u64, rows: &[u32]) -> Vec<u64> {
        quotients.truncate(rows.last().map_or(0, |&last| last as usize));
        self.by_eights(&mut quotients);
        let (eights, mut total) = (quotients.as_chunks::<8>().0, first);
        let mut totals = vec![0; eights.len()];
        for (before, sums) in totals.iter_mut().zip(eights) {
            *before = total;
            total = total.wrapping_add(sums[7].into());
        }
        let mut words = vec![first; rows.len()];
        for (word, &row) in words.iter_mut().zip(rows).skip(usize::from(rows.first() == Some(&0))) {
            let (eight, at) = ((row as usize - 1) / 8, (row as usize - 1) % 8);
            let lifted = totals[eight].wrapping_add(eights[eight][at].into());
            *word = lifted.wrapping_add(self.step.wrapping_mul(row.into()));
        }
        words
    }
}

/// Each byte, plus `base`, plus its word of the ramp.
#[inline(always)]
fn widen(bytes: [u8; 8], base: u64, ramp: [u64; 8], width: Width) -> [u64; 8] {
    // Left to itself, the compiler works across the eights and then has to transpose.
    #[cfg(target_arch = "x86_64")]
    if width >= Width::Avx2 {
        use std::arch::x86_64::*;
        let (bytes, ramp): ([i32; 2], [__m256i; 2]) = (bytemuck::cast(bytes), bytemuck::cast(ramp));
        // SAFETY: that width is given only where the CPU has AVX2.
        return bytemuck::cast(unsafe {
            let base = _mm256_set1_epi64x(base as i64);
            let low = _mm256_add_epi64(_mm256_cvtepu8_epi64(_mm_cvtsi32_si128(bytes[0])), ramp[0]);
            let high = _mm256_add_epi64(_mm256_cvtepu8_epi64(_mm_cvtsi32_si128(bytes[1])), ramp[1]);
            [_mm256_add_epi64(low, base), _mm256_add_epi64(high, base)]
        });
    }
    std::array::from_fn(|at| base.wrapping_add(ramp[at]).wrapping_add(bytes[at].into()))
}

/// Some words of a column that is `first` and then `count` differences in Rice codes. `None` if these are not
/// quotients alone, or are damaged.
pub(super) fn pick_sums(reader: &mut Reader, first: u64, count: usize, rows: &[u32]) -> Option<Vec<u64>> {
    let (flags, centre) = (reader.byte().filter(|flags| flags & !ONE_SIDED == 0)?, reader.signed()? as u64);
    let (sums, quotients) = (Sums::new(Residuals { centre, one_sided: flags != 0 }), unary::read(reader, count)?);
    Some(widest(
        #[inline(always)]
        || sums.pick(quotients, first, rows),
    ))
}

/// Appends `count` words. With `SUMS` they are differences, and each is added to the word before it.
pub(super) fn append<const SUMS: bool>(
    reader: &mut Reader,
    count: usize,
    depth: u32,
    out: &mut Vec<u64>,
) -> Option<()> {
    let (flags, centre, start) = (reader.byte()?, reader.signed()? as u64, out.len());
    let (residuals, shift) = (Residuals { centre, one_sided: flags & ONE_SIDED != 0 }, u32::from(flags & SHIFT_MASK));
    let quotients = unary::read(reader, count)?;
    if SUMS && flags & (SHIFT_MASK | HAS_ESCAPES) == 0 {
        widest(
            #[inline(always)]
            || Sums::new(residuals).append(quotients, out[start - 1], out),
        );
        return Some(());
    }
    vectorised(
        #[inline(always)]
        || unpack(reader, count, shift, 0, out),
    )?;
    let words = &mut out[start..];
    if flags & HAS_ESCAPES != 0 {
        let excesses = decode::words(reader, memchr::memchr_iter(ESCAPE, &quotients).count(), depth + 1)?;
        memchr::memchr_iter(ESCAPE, &quotients).zip(excesses).for_each(|(at, excess)| words[at] |= excess << shift);
    }
    vectorised(
        #[inline(always)]
        || {
            for (word, &quotient) in words.iter_mut().zip(&quotients) {
                *word = residuals.word(word.wrapping_add(u64::from(quotient) << shift));
            }
        },
    );
    if SUMS {
        decode::accumulate(&mut out[start - 1..]);
    }
    Some(())
}
