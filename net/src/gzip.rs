//! gzip for HTTP bodies, a piece at a time.
//!
//! Invariant: inflating needs the same small buffer whatever the input expands to.

use std::io::Write;

use flate2::write::GzEncoder;
use flate2::{Compression, Decompress, FlushDecompress, Status};
use tidemill_core::{Result, bail, error};

const WINDOW_BITS: u8 = 15;
const PIECE_BYTES: usize = 64 << 10;

/// Inflates one gzip member, or several laid end to end.
pub struct Inflater {
    /// `None` between members.
    member: Option<Decompress>,
    piece: Box<[u8]>,
}

impl Default for Inflater {
    fn default() -> Self {
        Self { member: None, piece: vec![0; PIECE_BYTES].into() }
    }
}

impl Inflater {
    /// Takes bytes off the front of `input` and returns what they inflate to. Call it until it gives `None`.
    pub fn inflate(&mut self, input: &mut &[u8]) -> Result<Option<&[u8]>> {
        loop {
            let member = match &mut self.member {
                Some(member) => member,
                None if input.is_empty() => return Ok(None),
                vacant => vacant.insert(Decompress::new_gzip(WINDOW_BITS)),
            };
            let (read_before, written_before) = (member.total_in(), member.total_out());
            let status = member.decompress(input, &mut self.piece, FlushDecompress::None).map_err(|fault| {
                error!(BAD_PARAMETER, "the body is not valid gzip ({fault}); compress it or drop Content-Encoding")
            })?;
            let (read, written) = (member.total_in() - read_before, member.total_out() - written_before);
            *input = &input[read as usize..];
            if status == Status::StreamEnd {
                self.member = None;
            }
            if written > 0 {
                return Ok(Some(&self.piece[..written as usize]));
            }
            if read == 0 && status != Status::StreamEnd {
                return Ok(None);
            }
        }
    }

    /// Fails if the input stopped inside a member.
    pub fn finish(&self) -> Result<()> {
        if self.member.is_some() {
            bail!(BAD_PARAMETER, "the gzip body is cut off before its end; send it again");
        }
        Ok(())
    }
}

/// Compresses for speed rather than size.
pub struct Deflater(GzEncoder<Vec<u8>>);

impl Default for Deflater {
    fn default() -> Self {
        Self(GzEncoder::new(Vec::new(), Compression::fast()))
    }
}

impl Deflater {
    /// Compressed bytes from which all input so far can be inflated.
    pub fn deflate(&mut self, input: &[u8]) -> Vec<u8> {
        self.0.write_all(input).and_then(|()| self.0.flush()).expect("writing to memory cannot fail");
        std::mem::take(self.0.get_mut())
    }

    pub fn finish(mut self, input: &[u8]) -> Vec<u8> {
        self.0.write_all(input).and_then(|()| self.0.finish()).expect("writing to memory cannot fail")
    }
}

#[cfg(test)]
mod tests {
    use tidemill_core::testing::{Rng, seeded_rng};

    use super::*;

    fn inflate_in_pieces(mut compressed: &[u8], rng: &mut Rng) -> Result<Vec<u8>> {
        let (mut inflater, mut plain) = (Inflater::default(), Vec::new());
        while !compressed.is_empty() {
            let mut input = compressed.split_off(..rng.usize(1..=compressed.len())).unwrap();
            while let Some(piece) = inflater.inflate(&mut input)? {
                plain.extend_from_slice(piece);
            }
            assert!(input.is_empty());
        }
        inflater.finish().map(|()| plain)
    }

    #[test]
    fn members_round_trip_however_they_are_cut() {
        let mut rng = seeded_rng();
        for _ in 0..20 {
            let (mut plain, mut compressed) = (Vec::new(), Vec::new());
            for _ in 0..rng.usize(1..4) {
                let runs = (0..rng.usize(..20)).flat_map(|_| std::iter::repeat_n(rng.u8(..), rng.usize(..20_000)));
                let member: Vec<u8> = runs.collect();
                let (first, second) = member.split_at(rng.usize(..=member.len()));
                let mut deflater = Deflater::default();
                compressed.extend(deflater.deflate(first));
                compressed.extend(deflater.finish(second));
                plain.extend(member);
            }
            assert!(inflate_in_pieces(&compressed, &mut rng).unwrap() == plain);
        }
    }

    #[test]
    fn damage_is_refused_or_harmless() {
        let (mut rng, plain) = (seeded_rng(), b"air,room=hall heat=20.5 1\n".repeat(20));
        let compressed = Deflater::default().finish(&plain);
        for length in 1..compressed.len() {
            assert!(inflate_in_pieces(&compressed[..length], &mut rng).is_err(), "cut at {length}");
            let mut damaged = compressed.clone();
            damaged[length] ^= rng.u8(1..);
            assert!(inflate_in_pieces(&damaged, &mut rng).ok().is_none_or(|found| found == plain), "byte {length}");
        }
    }
}
