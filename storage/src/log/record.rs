//! The bytes of a log file: an envelope that holds a random salt, then groups of records, each from a sector's start.
//!
//! ```text
//! 0 index u64 | 8 term u64 | 16 durable u64 | 24 payload length u32 | 28 CRC-32C of salt, bytes 0..28 and payload | 32
//! ```
//!
//! `durable` is the last index that had been synced when the record was written. A record with index 0 is a seal: it
//! carries nothing but that. The salt keeps a payload that resembles a record from ever being taken for one.

use std::path::Path;

use tidemill_core::frame::checksum;
use tidemill_core::runtime::SECTOR_BYTES;
use tidemill_core::varint::Reader;
use tidemill_core::{LogIndex, Result, Term};

use super::places::{Origin, Place};
use crate::file::{Format, damaged};

pub const HEADER_BYTES: usize = 32;

pub type Salt = [u8; 8];

#[derive(Debug, Clone, Copy)]
pub struct Record<'a> {
    pub index: LogIndex,
    pub term: Term,
    pub durable: LogIndex,
    pub payload: &'a [u8],
}

impl<'a> Record<'a> {
    pub fn seal(durable: LogIndex) -> Self {
        Self { index: LogIndex(0), term: Term(0), durable, payload: &[] }
    }

    pub fn header(&self, salt: &[u8]) -> [u8; HEADER_BYTES] {
        let mut header = [0; HEADER_BYTES];
        header[..8].copy_from_slice(&self.index.0.to_le_bytes());
        header[8..16].copy_from_slice(&self.term.0.to_le_bytes());
        header[16..24].copy_from_slice(&self.durable.0.to_le_bytes());
        header[24..28].copy_from_slice(&(self.payload.len() as u32).to_le_bytes());
        let sum = checksum(&[salt, &header[..28], self.payload]);
        header[28..].copy_from_slice(&sum.to_le_bytes());
        header
    }

    pub fn parse(bytes: &'a [u8], salt: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let mut word = || reader.array().map(u64::from_le_bytes);
        let (index, term, durable) = (LogIndex(word()?), Term(word()?), LogIndex(word()?));
        let len = word()? as u32;
        // Few stray bytes pass this, which spares the search after damage a checksum over a huge supposed payload.
        let plausible = index == LogIndex(0) && len == 0 || index > durable && index.0 - durable.0 <= u32::MAX.into();
        let record = Self { index, term, durable, payload: reader.take(len as usize).filter(|_| plausible)? };
        (record.header(salt) == bytes[..HEADER_BYTES]).then_some(record)
    }
}

pub fn file_name(first: LogIndex) -> String {
    format!("{:020}.log", first.0)
}

pub fn first_index_of(file_name: &str) -> Option<LogIndex> {
    file_name.strip_suffix(".log")?.parse().ok().map(LogIndex)
}

/// A file's first sector. Its place is the index that the file is named after.
pub fn file_header(first: LogIndex, salt: &Salt) -> Vec<u8> {
    let mut sector = [&Format::LOG.header(&first.0.to_le_bytes(), salt), &salt[..]].concat();
    sector.resize(SECTOR_BYTES, 0);
    sector
}

/// Every record of a file that is whole, and its place. After padding or damage, the search goes on from the next sector.
pub fn intact_records<'a>(
    file: &'a [u8],
    first: LogIndex,
    path: &Path,
) -> Result<impl Iterator<Item = (Record<'a>, Place)> + use<'a>> {
    let salt = Format::LOG.open(&first.0.to_le_bytes(), file, path, 0)?;
    let origin = Origin { first, salt: salt.try_into().map_err(|_| damaged(path, "it has no salt"))? };
    let mut offset = SECTOR_BYTES;
    Ok(std::iter::from_fn(move || {
        loop {
            if let Some(record) = Record::parse(file.get(offset..)?, salt) {
                let place = Place { origin, offset: offset as u64, payload_bytes: record.payload.len() as u32 };
                offset += HEADER_BYTES + record.payload.len();
                return Some((record, place));
            }
            offset = (offset + 1).next_multiple_of(SECTOR_BYTES);
        }
    }))
}
