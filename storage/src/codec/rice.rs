//! The entropy stage: Rice codes, with the quotients and the remainders in streams of their own.
//!
//! A word's residual is its distance from a centre. The residual's low bits are packed, and the rest, the quotient, is
//! that many zeros and a one. On the bell-shaped residuals of sensors this comes within about 0.15 bits of the entropy.
//! Keeping the streams apart means that no code's position depends on decoding the one before: each byte of quotients
//! is one look-up in a fixed table.

use tidemill_core::simd::vectorised;
use tidemill_core::varint::{self, Reader};

use super::bits::{BitWriter, NARROW_WIDTH_MAX, bit_len, pack, unpack, unzigzag, zigzag};
use super::choose::WordWriter;
use super::sample::Sample;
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
                    |writer| write_unary(&quotients, writer),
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

const BYTE_ONES: u64 = u64::MAX / 0xff;

#[inline(always)]
fn write_unary(quotients: &[u8], mut writer: BitWriter) {
    let (eights, rest) = quotients.as_chunks::<8>();
    for eight in eights {
        // The multiplication sums the codes' lengths, so each byte of `ends` is where one code's one goes.
        let ends = (u64::from_le_bytes(*eight) + (BYTE_ONES << 8)).wrapping_mul(BYTE_ONES);
        match (ends >> 56) as u32 + 1 {
            width @ ..=NARROW_WIDTH_MAX => {
                writer.put((0..8).fold(0, |codes, byte| codes | 1u64.wrapping_shl((ends >> (8 * byte)) as u32)), width);
            }
            _ => eight.iter().for_each(|&quotient| writer.put(1 << quotient, u32::from(quotient) + 1)),
        }
    }
    rest.iter().for_each(|&quotient| writer.put(1 << quotient, u32::from(quotient) + 1));
}

/// What each byte of unary codes holds.
struct UnaryTable {
    /// The zeros before each one, a byte for each.
    runs: [u64; 256],
    ones: [u8; 256],
    /// The zeros after the last one, which count towards the next byte's first code.
    zeros_left: [u8; 256],
}

static UNARY: UnaryTable = {
    let mut table = UnaryTable { runs: [0; 256], ones: [0; 256], zeros_left: [0; 256] };
    let mut step = 0;
    while step < 256 * 8 {
        let (byte, bit) = (step / 8, step % 8);
        if byte >> bit & 1 == 0 {
            table.zeros_left[byte] += 1;
        } else {
            table.runs[byte] |= (table.zeros_left[byte] as u64) << (8 * table.ones[byte]);
            table.ones[byte] += 1;
            table.zeros_left[byte] = 0;
        }
        step += 1;
    }
    table
};

/// Reads `count` quotients. Those of damaged bytes may exceed [`ESCAPE`].
#[inline(always)]
fn read_unary(reader: &mut Reader, count: usize) -> Option<Vec<u8>> {
    // No code is shorter than a bit.
    let mut quotients = (count <= reader.0.len() * 8).then(|| vec![0; count + 8])?;
    let (mut bytes, mut found, mut carried) = (reader.0, 0, 0u64);
    let mut decode = |byte: u8, slots: &mut [u8]| {
        let index = usize::from(byte);
        let runs = UNARY.runs[index].wrapping_add(carried);
        slots[..8].copy_from_slice(&runs.to_le_bytes());
        carried = UNARY.zeros_left[index].into();
        if byte == 0 {
            std::hint::cold_path();
            carried += runs & 0xff;
        }
        UNARY.ones[index]
    };
    // Sixteen bytes hold at most 128 codes, so these need no checks in between.
    while let (Some(window), Some((sixteen, rest))) =
        (quotients[found..].first_chunk_mut::<{ 128 + 8 }>(), bytes.split_first_chunk::<16>())
    {
        found += sixteen.iter().fold(0, |at: usize, &byte| at + usize::from(decode(byte, &mut window[at & 127..])));
        bytes = rest;
    }
    while found < count {
        found += usize::from(decode(*bytes.split_off_first()?, &mut quotients[found..]));
    }
    reader.0 = bytes;
    quotients.truncate(count);
    (found == count).then_some(quotients)
}

/// Appends the running sums, from `sum`, of differences whose residuals are these quotients alone.
#[inline(always)]
fn append_sums(quotients: &[u8], residuals: Residuals, mut sum: u64, out: &mut Vec<u64>) {
    // Lifted by this no distance is negative, so one multiplication sums eight of them, each in its byte.
    let lift: u64 = if residuals.one_sided { 0 } else { 8 };
    let step = residuals.centre.wrapping_sub(lift);
    let ramp: [u64; 8] = std::array::from_fn(|at| step.wrapping_mul(at as u64 + 1));
    let (eights, rest) = quotients.as_chunks::<8>();
    out.reserve(quotients.len());
    let room = out.spare_capacity_mut().as_chunks_mut::<8>().0;
    for (slots, &eight) in room.iter_mut().zip(eights) {
        let eight = u64::from_le_bytes(eight) & (BYTE_ONES * 15);
        let (halves, signs) = (eight >> 1 & (BYTE_ONES * 7), eight & BYTE_ONES);
        let lifted = if residuals.one_sided { eight } else { (halves + BYTE_ONES * 8) ^ (signs * 15) };
        let sums = lifted.wrapping_mul(BYTE_ONES).to_le_bytes();
        for at in 0..8 {
            slots[at].write(sum.wrapping_add(ramp[at]).wrapping_add(sums[at].into()));
        }
        sum = sum.wrapping_add(ramp[7]).wrapping_add(sums[7].into());
    }
    // SAFETY: room was reserved for all the quotients, so the loop wrote eight words for each of `eights`.
    unsafe { out.set_len(out.len() + 8 * eights.len()) };
    for &quotient in rest {
        sum = sum.wrapping_add(residuals.word(quotient.into()));
        out.push(sum);
    }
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
    let quotients = read_unary(reader, count)?;
    if SUMS && flags & (SHIFT_MASK | HAS_ESCAPES) == 0 {
        vectorised(
            #[inline(always)]
            || append_sums(&quotients, residuals, out[start - 1], out),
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
