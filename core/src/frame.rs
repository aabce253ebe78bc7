//! The envelope around every message between cores, nodes and clients, and around every log entry's payload.
//!
//! ```text
//! 0 magic "TMFR" | 4 version u16 | 6 kind u16 | 8 body length u32 | 12 CRC-32C of bytes 4..12 and the body | 16 body
//! ```
//!
//! Invariant: a [`Frame<T>`] holds a valid archive of `T`, having been either serialised here or verified, so its
//! body is read in place at no cost.

use std::marker::PhantomData;

use rkyv::api::high::{HighDeserializer, HighSerializer, HighValidator};
use rkyv::bytecheck::CheckBytes;
use rkyv::rancor;
use rkyv::ser::allocator::ArenaHandle;
use rkyv::util::AlignedVec;
use rkyv::validation::Validator;
use rkyv::validation::archive::ArchiveValidator;
use rkyv::validation::shared::SharedValidator;

use crate::{Batch, Code, Error};

pub const HEADER_BYTES: usize = 16;
const MAGIC: [u8; 4] = *b"TMFR";
const VERSION: u16 = 1;
/// Bounds the recursion of verifying a nested message.
const DEPTH_MAX: usize = 1024;

/// What a frame carries. The numbers are part of the format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u16)]
pub enum Kind {
    Mutation = 1,
    Batch = 2,
    Fragment = 3,
    ClientRequest = 4,
    ClientReply = 5,
    ShardRequest = 6,
    ShardReply = 7,
    PeerHandshake = 8,
    PeerEnvelope = 9,
    Task = 10,
}

/// A type that travels in frames.
pub trait Message:
    rkyv::Archive + for<'a> rkyv::Serialize<HighSerializer<AlignedVec, ArenaHandle<'a>, rancor::Error>> + Sized
{
    const KIND: Kind;
}

impl Message for Batch {
    const KIND: Kind = Kind::Batch;
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("these bytes are not a Tidemill frame; TDengine's own clients connect through the HTTP port")]
    NotAFrame,
    #[error("the frame's format is v{found}, this build reads up to v{VERSION}; upgrade this program")]
    TooNew { found: u16 },
    #[error("expected a {expected:?} frame, found kind {found}")]
    WrongKind { expected: Kind, found: u16 },
    #[error("the frame does not match its length or checksum")]
    Checksum,
    #[error("the frame's body is malformed")]
    Malformed,
}

impl From<FrameError> for Error {
    fn from(error: FrameError) -> Self {
        Self::new(Code::BAD_MESSAGE, error.to_string())
    }
}

/// The CRC-32C of the parts, joined.
pub fn checksum(parts: &[&[u8]]) -> u32 {
    if let [only] = parts {
        return crc_fast::crc32_iscsi(only);
    }
    let mut digest = crc_fast::Digest::new(crc_fast::CrcAlgorithm::Crc32Iscsi);
    parts.iter().for_each(|part| digest.update(part));
    digest.finalize() as u32
}

/// The length of the body that follows a header, for a reader to bound and then fetch.
pub fn body_len(header: &[u8; HEADER_BYTES]) -> Result<usize, FrameError> {
    if header[..4] != MAGIC {
        return Err(FrameError::NotAFrame);
    }
    match u16::from_le_bytes([header[4], header[5]]) {
        found if found > VERSION => Err(FrameError::TooNew { found }),
        _ => Ok(u32::from_le_bytes([header[8], header[9], header[10], header[11]]) as usize),
    }
}

/// Whether a header announces a frame of this kind, for a reader that may get several.
pub fn is_of_kind(header: &[u8; HEADER_BYTES], kind: Kind) -> bool {
    header[..4] == MAGIC && header[6..8] == (kind as u16).to_le_bytes()
}

pub struct Frame<T> {
    bytes: AlignedVec,
    message: PhantomData<fn() -> T>,
}

impl<T: Message> Frame<T> {
    pub fn new(message: &T) -> Self {
        Self::with_capacity(message, 256)
    }

    /// As [`Frame::new`], sparing a large message the copies of a growing buffer.
    pub fn with_capacity(message: &T, body_bytes: usize) -> Self {
        let mut bytes = AlignedVec::with_capacity(HEADER_BYTES + body_bytes);
        bytes.extend_from_slice(&[0; HEADER_BYTES]);
        let mut bytes =
            rkyv::api::high::to_bytes_in::<_, rancor::Error>(message, bytes).expect("a message exceeds 2 GiB");
        let body_len = (bytes.len() - HEADER_BYTES) as u32;
        bytes[..4].copy_from_slice(&MAGIC);
        bytes[4..6].copy_from_slice(&VERSION.to_le_bytes());
        bytes[6..8].copy_from_slice(&(T::KIND as u16).to_le_bytes());
        bytes[8..12].copy_from_slice(&body_len.to_le_bytes());
        let sum = checksum(&[&bytes[4..12], &bytes[HEADER_BYTES..]]);
        bytes[12..HEADER_BYTES].copy_from_slice(&sum.to_le_bytes());
        Self { bytes, message: PhantomData }
    }

    /// Checks header and body, which came from a disk or a socket.
    pub fn verify(bytes: AlignedVec) -> Result<Self, FrameError>
    where
        T::Archived: for<'a> CheckBytes<HighValidator<'a, rancor::Failure>>,
    {
        let (header, body) = bytes.split_first_chunk::<HEADER_BYTES>().ok_or(FrameError::NotAFrame)?;
        if body_len(header)? != body.len() || header[12..] != checksum(&[&header[4..12], body]).to_le_bytes() {
            return Err(FrameError::Checksum);
        }
        let found = u16::from_le_bytes([header[6], header[7]]);
        if found != T::KIND as u16 {
            return Err(FrameError::WrongKind { expected: T::KIND, found });
        }
        let archive = ArchiveValidator::with_max_depth(body, DEPTH_MAX.try_into().ok());
        let mut validator = Validator::new(archive, SharedValidator::new());
        rkyv::api::access_with_context::<T::Archived, _, rancor::Failure>(body, &mut validator)
            .map_err(|_| FrameError::Malformed)?;
        Ok(Self { bytes, message: PhantomData })
    }

    /// As [`Frame::verify`], for bytes that must first be copied to an aligned place.
    pub fn verify_copy(bytes: &[u8]) -> Result<Self, FrameError>
    where
        T::Archived: for<'a> CheckBytes<HighValidator<'a, rancor::Failure>>,
    {
        let mut aligned = AlignedVec::with_capacity(bytes.len());
        aligned.extend_from_slice(bytes);
        Self::verify(aligned)
    }

    /// The message, in place.
    #[inline]
    pub fn get(&self) -> &T::Archived {
        // SAFETY: by the module's invariant the body is a valid archive of `T`, and the header's length keeps it as
        // aligned as the buffer.
        unsafe { rkyv::access_unchecked::<T::Archived>(&self.bytes[HEADER_BYTES..]) }
    }

    /// An owned copy of the message.
    pub fn to_message(&self) -> T
    where
        T::Archived: rkyv::Deserialize<T, HighDeserializer<rancor::Panic>>,
    {
        unarchive(self.get())
    }
}

impl<T> Frame<T> {
    /// Header and body.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The memory that the frame holds.
    pub fn capacity_bytes(&self) -> usize {
        self.bytes.capacity()
    }
}

impl<T> AsRef<[u8]> for Frame<T> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl<T> Clone for Frame<T> {
    fn clone(&self) -> Self {
        Self { bytes: self.bytes.clone(), message: PhantomData }
    }
}

impl<T> std::fmt::Debug for Frame<T> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Frame({} bytes)", self.bytes.len())
    }
}

/// An owned copy of a part of a message.
pub fn unarchive<T>(archived: &impl rkyv::Deserialize<T, HighDeserializer<rancor::Panic>>) -> T {
    rancor::ResultExt::always_ok(rkyv::deserialize::<T, rancor::Panic>(archived))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::seeded_rng;
    use crate::{DataType, Value};

    fn sample() -> Batch {
        let mut batch = Batch::empty([DataType::BigInt, DataType::VarChar(8)]);
        batch.push_row(&[Value::Int(-7), "tide".into()]);
        batch.push_row(&[Value::Null, "".into()]);
        batch
    }

    #[test]
    fn a_frame_round_trips() {
        let frame = Frame::<Batch>::verify_copy(Frame::new(&sample()).as_bytes()).unwrap();
        assert_eq!(frame.to_message(), sample());
    }

    #[test]
    fn the_checksum_is_crc32c_however_it_is_split() {
        assert_eq!(checksum(&[b"123456789"]), 0xE306_9283);
        assert_eq!(checksum(&[b"1234", b"56789"]), 0xE306_9283);
    }

    #[test]
    fn any_changed_bit_is_refused() {
        let frame = Frame::new(&sample());
        for bit in 0..frame.as_bytes().len() * 8 {
            let mut bytes = frame.as_bytes().to_vec();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(Frame::<Batch>::verify_copy(&bytes).is_err(), "bit {bit}");
        }
    }

    #[test]
    fn a_scrambled_body_under_a_right_checksum_is_refused_or_readable() {
        let (mut rng, mut refused) = (seeded_rng(), 0);
        for _ in 0..2000 {
            let mut bytes = Frame::new(&sample()).as_bytes().to_vec();
            let at = rng.usize(HEADER_BYTES..bytes.len());
            bytes[at] = rng.u8(..);
            let sum = checksum(&[&bytes[4..12], &bytes[HEADER_BYTES..]]);
            bytes[12..16].copy_from_slice(&sum.to_le_bytes());
            match Frame::<Batch>::verify_copy(&bytes).map(|frame| frame.to_message()) {
                Ok(batch) if batch.is_well_formed() => (0..batch.rows.min(2)).for_each(|row| drop(batch.row(row))),
                _ => refused += 1,
            }
        }
        assert!(refused > 0);
    }
}
