//! The envelope that names a format and guards its bytes.
//!
//! ```text
//! 0 magic | 4 version u16 | 6 zero u16 | 8 body length u32 | 12 CRC-32C of the place, bytes 0..12 and the body | 16 body
//! ```
//!
//! The place is not stored. It says where the envelope belongs, so that a sound one in the wrong place is refused.

use std::path::Path;

use tidemill_core::frame::checksum;
use tidemill_core::{Result, bail};

use super::damaged;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Format {
    magic: [u8; 4],
    version: u16,
}

impl Format {
    pub const HEADER_BYTES: usize = 16;

    pub const CATALOG: Self = Self { magic: *b"TMCA", version: 3 };
    pub const LOG: Self = Self { magic: *b"TMLG", version: 3 };
    pub const MANIFEST: Self = Self { magic: *b"TMMF", version: 3 };
    pub const NODE: Self = Self { magic: *b"TMND", version: 2 };
    pub const SEGMENT: Self = Self { magic: *b"TMSG", version: 1 };
    pub const TABLES: Self = Self { magic: *b"TMTB", version: 2 };
    pub const VOTE: Self = Self { magic: *b"TMVO", version: 1 };

    pub fn header(self, place: &[u8], body: &[u8]) -> [u8; Self::HEADER_BYTES] {
        let mut header = [0; Self::HEADER_BYTES];
        header[..4].copy_from_slice(&self.magic);
        header[4..6].copy_from_slice(&self.version.to_le_bytes());
        header[8..12].copy_from_slice(&u32::try_from(body.len()).expect("a body exceeds 4 GiB").to_le_bytes());
        let sum = checksum(&[place, &header[..12], body]);
        header[12..].copy_from_slice(&sum.to_le_bytes());
        header
    }

    /// The body of the envelope at the start of `bytes`, which lie at `offset` in the file at `path`.
    pub fn open<'a>(self, place: &[u8], bytes: &'a [u8], path: &Path, offset: u64) -> Result<&'a [u8]> {
        let broken = || damaged(path, format_args!("the bytes from offset {offset} fail their checksum"));
        let (header, rest) = bytes.split_first_chunk::<{ Self::HEADER_BYTES }>().ok_or_else(broken)?;
        let version = u16::from_le_bytes([header[4], header[5]]);
        if header[..4] == self.magic && version > self.version {
            let (path, newest) = (path.display(), self.version);
            bail!(
                UNSUPPORTED,
                "cannot open {path}: its format is v{version}, this build reads up to v{newest}; upgrade this node"
            );
        }
        let len = u32::from_le_bytes([header[8], header[9], header[10], header[11]]);
        rest.get(..len as usize)
            .filter(|body| *header == Self { version, ..self }.header(place, body))
            .ok_or_else(broken)
    }
}
