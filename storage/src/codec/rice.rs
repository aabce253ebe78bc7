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
use super::packed::Span;
use super::sample::Sample;
use super::{Form, decode};

/// A quotient of this or more is written as this, with the excess in a nested column. Four codes fit one write.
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
    quotient_bits: usize,
    escapes: usize,
    /// Exact, but for the escapes.
    pub bits: usize,
}

impl RicePlan {
    pub fn new(words: &[u64], span: Span, sample: &Sample) -> Self {
        let centred = Self::best(words, span, sample, Residuals { centre: sample.median, one_sided: false });
        if !sample.is_one_sided() {
            return centred;
        }
        let one_sided = Self::best(words, span, sample, Residuals { centre: span.least, one_sided: true });
        if one_sided.bits < centred.bits { one_sided } else { centred }
    }

    /// Starts from the shift that the sample suggests, and moves while that saves bits.
    fn best(words: &[u64], span: Span, sample: &Sample, residuals: Residuals) -> Self {
        let widest = bit_len(residuals.of(span.least) | residuals.of(span.greatest));
        let plan = |shift| {
            vectorised(
                #[inline(always)]
                || Self::with_shift(words, residuals, shift, widest),
            )
        };
        let lengths: u32 = sample.words().iter().map(|&word| bit_len(residuals.of(word))).sum();
        let mut best = plan((lengths / sample.words().len() as u32).saturating_sub(1).min(NARROW_WIDTH_MAX));
        loop {
            // One more bit of remainder about halves the quotients, so it pays only while they average above 1.5.
            let shift = match best.quotient_bits * 2 > words.len() * 5 || best.escapes * 16 > words.len() {
                true => best.shift + 1,
                false => best.shift.wrapping_sub(1),
            };
            match (shift <= NARROW_WIDTH_MAX).then(|| plan(shift)) {
                Some(other) if other.bits < best.bits => best = other,
                _ => return best,
            }
        }
    }

    #[inline(always)]
    fn with_shift(words: &[u64], residuals: Residuals, shift: u32, widest: u32) -> Self {
        let (mut zeros, mut escapes) = (0, 0);
        for &word in words {
            let quotient = residuals.of(word) >> shift;
            zeros += quotient.min(ESCAPE.into()) as usize;
            escapes += usize::from(quotient >= ESCAPE.into());
        }
        let quotient_bits = zeros + words.len();
        let bits = quotient_bits + words.len() * shift as usize + escapes * widest.saturating_sub(shift) as usize;
        Self { residuals, shift, quotient_bits, escapes, bits }
    }
}

impl WordWriter<'_> {
    pub fn rice(&mut self, words: &[u64], plan: &RicePlan, out: &mut Vec<u8>) {
        let &RicePlan { residuals, shift, quotient_bits, escapes, .. } = plan;
        let flag = |flag: u8, is_set: bool| if is_set { flag } else { 0 };
        out.push(Form::Rice as u8);
        out.push(shift as u8 | flag(ONE_SIDED, residuals.one_sided) | flag(HAS_ESCAPES, escapes > 0));
        varint::put_signed(out, residuals.centre as i64);
        let quotient = |word: u64| residuals.of(word) >> shift;
        let quotients = &mut self.scratch.quotients;
        quotients.resize(words.len(), 0);
        vectorised(
            #[inline(always)]
            || {
                for (slot, &word) in quotients.iter_mut().zip(words) {
                    *slot = quotient(word).min(ESCAPE.into()) as u8;
                }
                BitWriter::append(
                    out,
                    quotient_bits,
                    #[inline(always)]
                    |writer| write_unary(quotients, writer),
                );
                pack(words, shift, |word| residuals.of(word), out);
            },
        );
        if escapes > 0 {
            self.nested(|writer, excesses| {
                let escaped = memchr::memchr_iter(ESCAPE, &writer.scratch.quotients);
                excesses.extend(escaped.map(|at| quotient(words[at]) - u64::from(ESCAPE)));
                writer.sequence(excesses, 1, out);
            });
        }
    }
}

#[inline(always)]
fn write_unary(quotients: &[u8], mut writer: BitWriter) {
    let (quads, rest) = quotients.as_chunks::<4>();
    for &quad in quads {
        // The multiplication sums the codes' lengths, so each byte of `ends` is where one code's one goes.
        let ends = (u32::from_le_bytes(quad) + 0x0101_0100).wrapping_mul(0x0101_0101);
        let one = |byte: u32| 1u64.wrapping_shl(ends >> (8 * byte));
        writer.put(one(0) | one(1) | one(2) | one(3), (ends >> 24) + 1);
    }
    for &quotient in rest {
        writer.put(1 << quotient, u32::from(quotient) + 1);
    }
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
    let (mut found, mut carried) = (0, 0u8);
    let mut decode = |byte: u8, found: usize, slots: &mut [u8]| {
        let index = usize::from(byte);
        slots[..8].copy_from_slice(&UNARY.runs[index].wrapping_add(carried.into()).to_le_bytes());
        carried = UNARY.zeros_left[index].wrapping_add(if byte == 0 { carried } else { 0 });
        found + usize::from(UNARY.ones[index])
    };
    // Four bytes hold at most 32 codes, so these need no test in between.
    while let (Some(window), Some((bytes, rest))) =
        (quotients[found..].first_chunk_mut::<{ 32 + 8 }>(), reader.0.split_first_chunk::<4>())
    {
        found += bytes.iter().fold(0, |at, &byte| decode(byte, at, &mut window[at & 31..]));
        reader.0 = rest;
    }
    while found < count {
        found = decode(reader.byte()?, found, &mut quotients[found..]);
    }
    quotients.truncate(count);
    (found == count).then_some(quotients)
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
    if flags & (SHIFT_MASK | HAS_ESCAPES) == 0 {
        let words: [u64; 16] = std::array::from_fn(|quotient| residuals.word(quotient as u64));
        let mut sum = out.last().copied().unwrap_or(0);
        out.extend(quotients.iter().map(move |&quotient| {
            sum = words[usize::from(quotient & 15)].wrapping_add(if SUMS { sum } else { 0 });
            sum
        }));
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
