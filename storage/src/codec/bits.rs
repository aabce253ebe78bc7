//! Fields of one width laid end to end, from the lowest bit of each byte up.

use tidemill_core::varint::Reader;

/// The widest field short of a whole word. With its offset in its first byte, it fits one 8-byte load.
pub(super) const NARROW_WIDTH_MAX: u32 = 56;

#[inline(always)]
pub(super) fn zigzag(word: u64) -> u64 {
    word << 1 ^ (word as i64 >> 63) as u64
}

#[inline(always)]
pub(super) fn unzigzag(word: u64) -> u64 {
    word >> 1 ^ (word & 1).wrapping_neg()
}

#[inline(always)]
pub(super) fn bit_len(word: u64) -> u32 {
    u64::BITS - word.leading_zeros()
}

#[inline(always)]
fn mask(width: u32) -> u64 {
    u64::MAX.unbounded_shr(64 - width)
}

/// Appends bits to the room that was made for them.
pub(super) struct BitWriter<'a> {
    room: &'a mut [u8],
    at: usize,
    pending: u64,
    pending_bits: u32,
}

impl BitWriter<'_> {
    /// Lets `write` append exactly `bits` bits to `out`. The last byte is padded with zeros.
    #[inline(always)]
    pub fn append(out: &mut Vec<u8>, bits: usize, write: impl FnOnce(BitWriter)) {
        let (start, end) = (out.len(), out.len() + bits.div_ceil(8));
        out.resize(end + 8, 0);
        write(BitWriter { room: &mut out[start..], at: 0, pending: 0, pending_bits: 0 });
        out.truncate(end);
    }

    /// `field` has at most `width` bits, and `width` is at most [`NARROW_WIDTH_MAX`].
    #[inline(always)]
    pub fn put(&mut self, field: u64, width: u32) {
        self.pending |= field << self.pending_bits;
        self.pending_bits += width;
        self.room[self.at..self.at + 8].copy_from_slice(&self.pending.to_le_bytes());
        self.at += self.pending_bits as usize / 8;
        self.pending >>= self.pending_bits & !7;
        self.pending_bits &= 7;
    }
}

/// Appends the low `width` bits of each word's `field`.
#[inline(always)]
pub(super) fn pack(words: &[u64], width: u32, field: impl Fn(u64) -> u64, out: &mut Vec<u8>) {
    let low = |word: u64| field(word) & mask(width);
    match width {
        0 => {}
        64 => out.extend(words.iter().flat_map(|&word| low(word).to_le_bytes())),
        _ => BitWriter::append(
            out,
            words.len() * width as usize,
            #[inline(always)]
            |mut writer| {
                let (quads, rest) =
                    if 4 * width <= NARROW_WIDTH_MAX { words.as_chunks::<4>() } else { (&[][..], words) };
                for &[a, b, c, d] in quads {
                    writer.put(low(a) | low(b) << width | (low(c) | low(d) << width) << (2 * width), 4 * width);
                }
                for &word in rest {
                    writer.put(low(word), width);
                }
            },
        ),
    }
}

/// Appends `count` fields to `out`, each plus `base`.
#[inline(always)]
pub(super) fn unpack(reader: &mut Reader, count: usize, width: u32, base: u64, out: &mut Vec<u64>) -> Option<()> {
    // Loads may run on into the bytes that follow. What they bring from there is masked off or cut off.
    let (readable, end) = (reader.0, out.len() + count);
    let bytes = reader.take(count.checked_mul(width as usize)?.div_ceil(8))?;
    match width {
        0 => out.resize(end, base),
        64 => out.extend(bytes.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word).wrapping_add(base))),
        1..=NARROW_WIDTH_MAX => {
            let (mut rest, mut padded) = (readable, [0; 128]);
            // Eight fields take `width` whole bytes.
            while let Some(window) = rest.first_chunk().filter(|_| out.len() < end) {
                out.extend_from_slice(&eight_fields(window, width, base));
                rest = &rest[width as usize..];
            }
            if out.len() < end {
                padded[..rest.len()].copy_from_slice(rest);
                rest = &padded;
            }
            while out.len() < end {
                out.extend_from_slice(&eight_fields(rest.first_chunk()?, width, base));
                rest = &rest[width as usize..];
            }
            out.truncate(end);
        }
        _ => return None,
    }
    Some(())
}

#[inline(always)]
fn eight_fields(window: &[u8; 64], width: u32, base: u64) -> [u64; 8] {
    let mut fields = [0; 8];
    for (field, index) in fields.iter_mut().zip(0..8) {
        let at = (index * width as usize / 8).min(56);
        let word = u64::from_le_bytes(window[at..at + 8].try_into().expect("the range has eight bytes"));
        *field = (word >> (index * width as usize % 8) & mask(width)).wrapping_add(base);
    }
    fields
}
