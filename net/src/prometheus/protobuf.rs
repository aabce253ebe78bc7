//! The wire format of Protocol Buffers, one level at a time. Readers pass over the fields that they do not know.

use tidemill_core::varint::{self, Reader};
use tidemill_core::{Result, error};

const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
const BYTES: u64 = 2;
const FIXED_32: u64 = 5;

#[derive(Debug, Clone, Copy)]
pub(super) enum Wire<'a> {
    Varint(u64),
    Fixed64(u64),
    /// A string, a message, or packed numbers.
    Bytes(&'a [u8]),
    Fixed32,
}

/// A message's fields with their numbers. An error is the last item.
pub(super) fn fields(message: &[u8]) -> impl Iterator<Item = Result<(u64, Wire<'_>)>> {
    let mut reader = Reader(message);
    std::iter::from_fn(move || {
        (!reader.is_empty()).then(|| {
            field(&mut reader).ok_or_else(|| {
                reader = Reader(&[]);
                error!(BAD_MESSAGE, "the message is cut off or is not Protocol Buffers; send it as Prometheus does")
            })
        })
    })
}

/// The messages in the repeated field `number`.
pub(super) fn repeated(message: &[u8], number: u64) -> impl Iterator<Item = Result<&[u8]>> {
    fields(message).filter_map(move |field| match field {
        Ok((found, Wire::Bytes(bytes))) if found == number => Some(Ok(bytes)),
        other => other.err().map(Err),
    })
}

fn field<'a>(reader: &mut Reader<'a>) -> Option<(u64, Wire<'a>)> {
    let key: u64 = reader.unsigned()?;
    let value = match key & 7 {
        VARINT => Wire::Varint(reader.unsigned()?),
        FIXED_64 => Wire::Fixed64(u64::from_le_bytes(reader.array()?)),
        BYTES => Wire::Bytes(reader.bytes()?),
        FIXED_32 => reader.take(4).map(|_| Wire::Fixed32)?,
        _ => return None,
    };
    (key >> 3 != 0).then_some((key >> 3, value))
}

pub(super) fn put_varint(out: &mut Vec<u8>, number: u64, value: u64) {
    varint::put(out, number << 3 | VARINT);
    varint::put(out, value);
}

pub(super) fn put_fixed_64(out: &mut Vec<u8>, number: u64, value: u64) {
    varint::put(out, number << 3 | FIXED_64);
    out.extend(value.to_le_bytes());
}

pub(super) fn put_bytes(out: &mut Vec<u8>, number: u64, bytes: &[u8]) {
    varint::put(out, number << 3 | BYTES);
    varint::put_bytes(out, bytes);
}
