//! Values as text, and text as values.

use std::borrow::Cow;

use tidemill_core::{DataType, Value, geometry};

use super::decimal;

/// The longest string that an expression may hold or build: that of the widest column.
pub const BYTES_MAX: usize = tidemill_core::limits::COLUMN_LENGTH_MAX as usize;

/// A value as CAST and the system tables print it; `None` for NULL.
pub fn plain(value: &Value, data_type: DataType) -> Option<String> {
    Some(match (value, data_type) {
        (Value::Null, _) => return None,
        (Value::Bool(value), _) => value.to_string(),
        (Value::Int(value), _) => value.to_string(),
        (Value::UInt(value), _) => value.to_string(),
        (Value::Float(value), _) => float(*value, data_type),
        (Value::Decimal(value), _) => decimal::to_text(*value, decimal::scale_of(data_type)),
        (Value::Bytes(bytes), DataType::Geometry(_)) => geometry::wkt_from_wkb(bytes)?,
        (Value::Bytes(bytes), DataType::VarBinary(_) | DataType::Blob) => format!("\\x{}", hex(bytes)),
        (Value::Bytes(bytes), _) => String::from_utf8_lossy(bytes).into_owned(),
    })
}

/// A value as a statement writes it.
pub fn literal(value: &Value, data_type: DataType) -> String {
    if let (Value::Bytes(wkb), DataType::Geometry(_)) = (value, data_type) {
        return quoted(&geometry::exact_wkt_from_wkb(wkb).unwrap_or_default());
    }
    match (plain(value, data_type), value) {
        (None, _) => "NULL".to_owned(),
        (Some(text), Value::Bytes(_)) => quoted(&text),
        (Some(text), _) => text,
    }
}

pub fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\\', "\\\\").replace('\'', "\\'"))
}

pub fn quoted_name(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// The shortest text that reads back as the same FLOAT or DOUBLE.
pub fn float(value: f64, data_type: DataType) -> String {
    match (data_type == DataType::Float, value == 0.0 || (1e-6..1e21).contains(&value.abs())) {
        (true, true) => (value as f32).to_string(),
        (true, false) => format!("{:e}", value as f32),
        (false, true) => value.to_string(),
        (false, false) => format!("{value:e}"),
    }
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]).collect()
}

/// What a string means as VARBINARY: the bytes that follow `\x` in hexadecimal, or else its own.
pub fn binary(text: &[u8]) -> Option<Cow<'_, [u8]>> {
    let [b'\\', b'x' | b'X', digits @ ..] = text else { return Some(text.into()) };
    let nibble = |digit: &u8| char::from(*digit).to_digit(16).map(|nibble| nibble as u8);
    digits.chunks(2).map(|pair| Some(nibble(&pair[0])? << 4 | nibble(pair.get(1)?)?)).collect()
}

/// The start of the text that spells a number; empty if there is none.
pub(super) fn leading_number(text: &[u8]) -> &[u8] {
    let text = text.trim_ascii_start();
    let is_spelled_out = text.iter().find(|byte| !b"+-".contains(byte)).is_some_and(u8::is_ascii_alphabetic);
    match fast_float2::parse_partial::<f64, _>(text) {
        Ok((_, length)) if !is_spelled_out => &text[..length],
        _ => &[],
    }
}

/// The number that the text starts with, else 0.
pub(super) fn leading_float(text: &[u8]) -> f64 {
    fast_float2::parse(leading_number(text)).unwrap_or(0.0)
}

/// The integer that the text starts with, else 0. It saturates at the bounds of the 64-bit types.
pub(super) fn leading_integer(text: &[u8]) -> i128 {
    let (sign, digits) = match text.trim_ascii_start() {
        [b'-', digits @ ..] => (-1, digits),
        [b'+', digits @ ..] | digits => (1, digits),
    };
    let digits = digits.iter().take_while(|byte| byte.is_ascii_digit());
    let magnitude = digits.fold(0, |sum, digit| (sum * 10 + i128::from(digit - b'0')).min(u64::MAX.into()));
    (sign * magnitude).max(i64::MIN.into())
}

/// Whether the byte opens a character of UTF-8. Counting these tolerates text that is not valid.
#[inline]
pub(super) fn starts_char(byte: u8) -> bool {
    byte & 0xC0 != 0x80
}

pub fn char_count(text: &[u8]) -> usize {
    text.iter().filter(|&&byte| starts_char(byte)).count()
}

/// The position of the byte that follows the first `chars` characters.
pub(super) fn char_offset(text: &[u8], chars: usize) -> usize {
    (0..text.len()).filter(|&position| starts_char(text[position])).nth(chars).unwrap_or(text.len())
}

/// As much of the text as its type holds, without splitting a character.
pub(super) fn cut(text: &[u8], data_type: DataType) -> &[u8] {
    let length = data_type.width() as usize;
    let end = match data_type {
        _ if text.len() <= length => text.len(),
        DataType::NChar(_) => char_offset(text, length),
        DataType::VarChar(_) => (0..=length).rev().take(4).find(|&end| starts_char(text[end])).unwrap_or(length),
        _ => length,
    };
    &text[..end]
}
