//! Bytes whose count the reader knows, under a general compressor if that makes them shorter.

use std::borrow::Cow;
use std::cell::RefCell;

use tidemill_core::varint::{self, Reader};

use super::{Effort, Level};

/// Below this a compressor's header outweighs what it can find.
const COMPRESSIBLE_BYTES_MIN: usize = 48;
/// The most that a byte can expand to in either format. It keeps damaged lengths from claiming memory.
const LZ4_RATIO_MAX: usize = 256;
const ZSTD_RATIO_MAX: usize = 1 << 15;

/// The numbers are part of the format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Compressor {
    None = 0,
    Lz4 = 1,
    Zstd = 2,
}

#[derive(Default)]
pub(super) struct Compressors {
    zstd: Option<zstd::bulk::Compressor<'static>>,
}

thread_local! {
    /// Setting one up takes longer than decoding a small block.
    static ZSTD_READER: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
}

impl Compressors {
    pub fn write(&mut self, bytes: &[u8], effort: Effort, out: &mut Vec<u8>) {
        let compressed = match effort.compressor {
            _ if bytes.len() < COMPRESSIBLE_BYTES_MIN => None,
            Compressor::None => None,
            Compressor::Lz4 => Some(lz4_flex::block::compress(bytes)),
            Compressor::Zstd => {
                let level = match effort.level {
                    Level::Low => 1,
                    Level::Medium => 3,
                    Level::High => 12,
                };
                let zstd = self.zstd.get_or_insert_default();
                zstd.set_compression_level(level).and_then(|()| zstd.compress(bytes)).ok()
            }
        };
        match compressed.filter(|compressed| compressed.len() + 4 < bytes.len()) {
            Some(compressed) => {
                out.push(effort.compressor as u8);
                varint::put_bytes(out, &compressed);
            }
            None => {
                out.push(Compressor::None as u8);
                out.extend_from_slice(bytes);
            }
        }
    }
}

pub(super) fn read<'a>(reader: &mut Reader<'a>, len: usize) -> Option<Cow<'a, [u8]>> {
    let mut bytes = Vec::new();
    let found = match [Compressor::None, Compressor::Lz4, Compressor::Zstd].get(usize::from(reader.byte()?))? {
        Compressor::None => return reader.take(len).map(Cow::Borrowed),
        Compressor::Lz4 => {
            let compressed = reader.bytes().filter(|compressed| len / LZ4_RATIO_MAX <= compressed.len())?;
            bytes.resize(len, 0);
            lz4_flex::block::decompress_into(compressed, &mut bytes).ok()?
        }
        Compressor::Zstd => {
            let compressed = reader.bytes().filter(|compressed| len / ZSTD_RATIO_MAX <= compressed.len())?;
            bytes.try_reserve_exact(len).ok()?;
            ZSTD_READER.with_borrow_mut(|zstd| zstd.decompress_to_buffer(compressed, &mut bytes)).ok()?
        }
    };
    (found == len).then_some(Cow::Owned(bytes))
}
