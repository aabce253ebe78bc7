//! Checksums, hashes, Base64 and masks.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use sha2::Digest;
use tidemill_core::{Column, DataType, Result, bail};

use super::Param::{Bytes, Integer, Text};
use super::Returns::{Computed, Same, Type};
use super::{Call, Scalar, kernel, strings, varchar};
use crate::expr::text::{self, BYTES_MAX, char_count, char_offset};

pub(super) const FUNCTIONS: &[Scalar] = &[
    kernel("crc32", &[Bytes], Type(DataType::UInt), |call| {
        call.map(|row| Some(u64::from(crc_fast::crc32_iso_hdlc(call[0].bytes(row)))))
    }),
    kernel("md5", &[Bytes], varchar(32), |call| call.write(|row, out| hash::<md5::Md5>(call[0].bytes(row), out))),
    kernel("sha1", &[Bytes], varchar(40), |call| call.write(|row, out| hash::<sha1::Sha1>(call[0].bytes(row), out))),
    kernel("sha2", &[Bytes, Integer], varchar(128), |call| {
        call.try_write(|row, out| {
            match call[1].get::<i64>(row) {
                224 => hash::<sha2::Sha224>(call[0].bytes(row), out),
                256 => hash::<sha2::Sha256>(call[0].bytes(row), out),
                384 => hash::<sha2::Sha384>(call[0].bytes(row), out),
                512 => hash::<sha2::Sha512>(call[0].bytes(row), out),
                bits => bail!(ARGUMENT_VALUE, "SHA2 has 224, 256, 384 or 512 bits, not {bits}"),
            }
            Ok(true)
        })
    }),
    kernel("to_base64", &[Bytes], Computed(|args| as_varchar(args[0].data_type, 4, 3)), |call| {
        call.try_write(|row, out| {
            out.extend(BASE64.encode(call[0].bytes(row)).into_bytes());
            strings::check_length(out.len()).map(|_| true)
        })
    }),
    kernel("from_base64", &[Text], Computed(|args| as_varchar(args[0].data_type, 1, 1)), |call| {
        call.try_write(|row, out| Ok(BASE64.decode_vec(call[0].bytes(row).trim_ascii(), out).is_ok()))
    }),
    kernel("mask_none", &[Text], Same, |call| call.write(|row, out| out.extend_from_slice(call[0].bytes(row)))),
    kernel("mask_full", &[Text; 2], Computed(|args| args[1].data_type), |call| {
        call.write(|row, out| out.extend_from_slice(call[1].bytes(row)))
    }),
    kernel("mask_partial", &[Text, Integer, Integer, Text], Computed(|args| as_varchar(args[0].data_type, 4, 1)), mask),
];

/// A VARCHAR that holds `grown` bytes for every `bytes` of the source.
fn as_varchar(source: DataType, grown: u32, bytes: u32) -> DataType {
    let width = if let DataType::NChar(chars) = source { chars.saturating_mul(4) } else { source.width() };
    DataType::VarChar(width.div_ceil(bytes).saturating_mul(grown).min(BYTES_MAX as u32))
}

fn hash<H: Digest>(bytes: &[u8], out: &mut Vec<u8>) {
    out.extend(text::hex(&H::digest(bytes)).into_bytes());
}

/// Hides both ends of a string behind one character.
fn mask(call: &Call) -> Result<Column> {
    call.try_write(|row, out| {
        let (text, cover) = (call[0].bytes(row), call[3].bytes(row));
        let (chars, cover) = (char_count(text), &cover[..char_offset(cover, 1)]);
        let head = (call[1].get::<i64>(row).max(0) as usize).min(chars);
        let tail = (call[2].get::<i64>(row).max(0) as usize).min(chars - head);
        out.extend(cover.repeat(head));
        out.extend_from_slice(&text[char_offset(text, head)..char_offset(text, chars - tail)]);
        out.extend(cover.repeat(tail));
        strings::check_length(out.len()).map(|_| true)
    })
}
