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
    let (readable, start) = (reader.0, out.len());
    let bytes = reader.take(count.checked_mul(width as usize)?.div_ceil(8))?;
    out.resize(start + count.next_multiple_of(8), base);
    let fields = &mut out[start..];
    match width {
        0 => {}
        1..=7 => add_fields::<8>(readable, width, fields),
        8..=14 => add_fields::<4>(readable, width, fields),
        15..=28 => add_fields::<2>(readable, width, fields),
        29..=NARROW_WIDTH_MAX => add_fields::<1>(readable, width, fields),
        64 => {
            let words = bytes.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word));
            fields.iter_mut().zip(words).for_each(|(field, word)| *field = field.wrapping_add(word));
        }
        _ => return None,
    }
    out.truncate(start + count);
    Some(())
}

/// Works in groups of eight fields, which take `width` whole bytes. Each load brings `PER_LOAD` of them.
#[inline(always)]
fn add_fields<const PER_LOAD: usize>(mut bytes: &[u8], width: u32, out: &mut [u64]) {
    let (width, mask) = (width as usize, mask(width));
    let offsets: [usize; 8] = std::array::from_fn(|at| (at - at % PER_LOAD) * width / 8);
    let shifts: [u64; 8] = std::array::from_fn(|at| (at * width - 8 * offsets[at]) as u64);
    let mut padded = [0; 72];
    for fields in out.as_chunks_mut::<8>().0 {
        let window = bytes.first_chunk().unwrap_or_else(|| {
            padded[..bytes.len()].copy_from_slice(bytes);
            &padded
        });
        let load =
            |at: usize| u64::from_le_bytes(*window[offsets[at] & 63..].first_chunk().expect("the window is wider"));
        let mut loaded = [0; 8];
        (0..8).for_each(|at| loaded[at] = load(at - at % PER_LOAD));
        (0..8).for_each(|at| fields[at] = fields[at].wrapping_add(loaded[at] >> (shifts[at] & 63) & mask));
        bytes = bytes.get(width..).unwrap_or_default();
    }
}
