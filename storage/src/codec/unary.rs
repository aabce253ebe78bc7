//! The quotients of Rice codes: each is that many zeros and a one.
//!
//! No code's position depends on decoding the one before, so a byte of them is one look-up in a fixed table, and with
//! AVX-512 eight bytes are three instructions.

use tidemill_core::simd::{self, Width};
use tidemill_core::varint::Reader;

use super::bits::{BitWriter, NARROW_WIDTH_MAX};

pub(super) const BYTE_ONES: u64 = u64::MAX / 0xff;

#[inline(always)]
pub(super) fn write(quotients: &[u8], mut writer: BitWriter) {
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

/// Reads `count` quotients. Those of damaged bytes may be anything.
#[inline(always)]
pub(super) fn read(reader: &mut Reader, count: usize) -> Option<Vec<u8>> {
    // No code is shorter than a bit.
    let mut quotients = (count <= reader.0.len() * 8).then(|| vec![0; count + 8])?;
    let Progress { mut bytes, mut found, mut carried } = match simd::width() {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: that width is given only where the CPU has the function's features.
        Width::Avx512 => unsafe { read_words(reader.0, &mut quotients[..count]) },
        _ => Progress { bytes: reader.0, found: 0, carried: 0 },
    };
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

struct Progress<'a> {
    bytes: &'a [u8],
    found: usize,
    /// The zeros since the last one.
    carried: u64,
}

/// Reads 64 bits at a time, for as long as all of their codes are sure to be wanted.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi,avx512vbmi2,lzcnt,popcnt")]
fn read_words<'a>(mut bytes: &'a [u8], quotients: &mut [u8]) -> Progress<'a> {
    use std::arch::x86_64::*;
    let counting: [u8; 64] = std::array::from_fn(|at| at as u8);
    // SAFETY: the array has the 64 bytes that are read, and need not be aligned.
    let counting = unsafe { _mm512_loadu_si512(counting.as_ptr().cast()) };
    let (one, mut found, mut carried) = (_mm512_set1_epi8(1), 0, 0u8);
    let one_before = _mm512_sub_epi8(counting, one);
    while let (Some(slots), Some((word, rest))) =
        (quotients[found..].first_chunk_mut::<64>(), bytes.split_first_chunk::<8>())
    {
        let word = u64::from_le_bytes(*word);
        let ends = _mm512_maskz_compress_epi8(word, counting);
        let earlier_ends = _mm512_mask_permutexvar_epi8(_mm512_set1_epi8(!carried as i8), !1, one_before, ends);
        let zeros = _mm512_sub_epi8(_mm512_sub_epi8(ends, earlier_ends), one);
        // SAFETY: `slots` has the 64 bytes that are written, and need not be aligned.
        unsafe { _mm512_storeu_si512(slots.as_mut_ptr().cast(), zeros) };
        carried = (word.leading_zeros() as u8).wrapping_add(if word == 0 { carried } else { 0 });
        (found, bytes) = (found + word.count_ones() as usize, rest);
    }
    Progress { bytes, found, carried: carried.into() }
}
