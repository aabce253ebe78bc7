//! Prometheus's remote write 1.0 and remote read: Protocol Buffers inside one Snappy block.
//!
//! Invariant: a message is read in place and a series at a time, so that it costs its own size in memory and a known
//! series costs no allocation. Generated code would build the whole tree first, at many times that size.

mod protobuf;
mod read;
#[cfg(test)]
mod tests;
mod write;

use std::collections::BTreeMap;

pub use read::{Comparison, Matcher, Query, Response, encode_series, queries};
use tidemill_core::{Error, Result, bail, error, limits, varint};
pub use write::{TimeSeries, written_series};

use self::protobuf::{Wire, fields};
use crate::line::excerpt;

/// A request, after inflating.
pub const MESSAGE_BYTES_MAX: usize = 32 << 20;
/// A series' labels as they travel, which takes less than twice their JSON unless most are empty.
const LABELS_BYTES_MAX: usize = 4 * limits::JSON_BYTES_MAX as usize;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Sample {
    pub timestamp_ms: i64,
    pub value: f64,
}

/// A series' labels by name. As in Prometheus, an empty one is no label.
pub type Labels<'a> = BTreeMap<&'a str, &'a str>;

/// Reads what [`TimeSeries::pack_labels`] wrote.
pub fn unpack_labels(packed: &[u8]) -> Result<Labels<'_>> {
    if packed.len() > LABELS_BYTES_MAX {
        bail!(VALUE_TOO_LONG, "a series' labels have more than {} bytes; drop some", limits::JSON_BYTES_MAX);
    }
    let (mut labels, mut reader) = (Labels::new(), varint::Reader(packed));
    while let Some(label) = reader.bytes() {
        let (mut name, mut value) = ("", "");
        for field in fields(label) {
            match field? {
                (1, Wire::Bytes(bytes)) => name = text(bytes)?,
                (2, Wire::Bytes(bytes)) => value = text(bytes)?,
                _ => {}
            }
        }
        if !value.is_empty() && (name.is_empty() || labels.insert(name, value).is_some()) {
            bail!(BAD_LINE, "label `{}={}` has no name of its own; give it one", excerpt(name), excerpt(value));
        }
    }
    if labels.is_empty() {
        bail!(BAD_LINE, "a series has no label; give it at least `__name__`");
    }
    Ok(labels)
}

fn text(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|_| error!(BAD_LINE, "`{}` is not UTF-8, as a label must be", excerpt(bytes)))
}

pub fn message_too_long() -> Error {
    error!(BAD_PARAMETER, "the message is longer than {} MiB; lower max_samples_per_send", MESSAGE_BYTES_MAX >> 20)
}

/// The size that a body claims to inflate to.
pub fn inflated_len(body: &[u8]) -> Result<usize> {
    snap::raw::decompress_len(body).map_err(not_snappy)
}

pub fn inflate(body: &[u8]) -> Result<Vec<u8>> {
    if inflated_len(body)? > MESSAGE_BYTES_MAX {
        return Err(message_too_long());
    }
    snap::raw::Decoder::new().decompress_vec(body).map_err(not_snappy)
}

fn not_snappy(fault: snap::Error) -> Error {
    error!(BAD_MESSAGE, "the body is not one Snappy block ({fault}); compress it in the block format, without framing")
}

/// The parts of one Snappy block, each from `piece_bytes` of a message, so that a caller can pause between them.
/// A block is a length and then elements that only look backwards, so the elements of several can be joined.
pub fn deflate(message: &[u8], piece_bytes: usize) -> impl Iterator<Item = Vec<u8>> {
    let (mut encoder, mut head) = (snap::raw::Encoder::new(), Vec::new());
    varint::put(&mut head, message.len() as u64);
    let pieces = message.chunks(piece_bytes).map(move |piece| {
        let mut block = encoder.compress_vec(piece).expect("a piece is far below Snappy's 4 GiB");
        block.drain(..=block.iter().take_while(|byte| **byte >= 0x80).count());
        block
    });
    std::iter::once(head).chain(pieces)
}
