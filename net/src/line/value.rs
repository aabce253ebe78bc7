//! Field values. [`plain_number`] reads the commonest forms quickly, and agrees with [`any`] wherever it answers.

use tidemill_core::{DataType, geometry, limits};

use super::{Fault, LINE_BYTES_MAX};

/// The type that a value's spelling gives it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Bool,
    I8,
    I16,
    I32,
    I64,
    U8,
    U16,
    U32,
    U64,
    F32,
    F64,
    VarChar,
    NChar,
    VarBinary,
    Geometry,
}

/// Each kind with its column type and an example of its spelling, in the order of their declaration.
const KINDS: [(Kind, DataType, &str); 15] = [
    (Kind::Bool, DataType::Bool, "true"),
    (Kind::I8, DataType::TinyInt, "1i8"),
    (Kind::I16, DataType::SmallInt, "1i16"),
    (Kind::I32, DataType::Int, "1i32"),
    (Kind::I64, DataType::BigInt, "1i"),
    (Kind::U8, DataType::UTinyInt, "1u8"),
    (Kind::U16, DataType::USmallInt, "1u16"),
    (Kind::U32, DataType::UInt, "1u32"),
    (Kind::U64, DataType::UBigInt, "1u"),
    (Kind::F32, DataType::Float, "1.5f32"),
    (Kind::F64, DataType::Double, "1.5"),
    (Kind::VarChar, DataType::VarChar(0), "\"text\""),
    (Kind::NChar, DataType::NChar(0), "L\"text\""),
    (Kind::VarBinary, DataType::VarBinary(0), "B\"\\x01ff\""),
    (Kind::Geometry, DataType::Geometry(0), "G\"POINT(1 2)\""),
];

impl Kind {
    /// `None` for a type that line protocol cannot spell.
    pub fn of(data_type: DataType) -> Option<Self> {
        KINDS.iter().find(|(_, known, _)| known.same_kind(data_type)).map(|&(kind, ..)| kind)
    }

    /// A string type has length 0.
    pub fn data_type(self) -> DataType {
        KINDS[self as usize].1
    }

    pub fn example(self) -> &'static str {
        KINDS[self as usize].2
    }

    #[inline]
    pub fn is_string(self) -> bool {
        matches!(self, Self::VarChar | Self::NChar | Self::VarBinary | Self::Geometry)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FieldValue {
    pub kind: Kind,
    /// The integer, the boolean as 0 or 1, the bits of the `f64`, or the string's length in bytes.
    pub word: u64,
}

const POWERS_OF_TEN: [u64; 16] = {
    let (mut powers, mut exponent) = ([1; 16], 1);
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

#[inline(always)]
fn ends_value(rest: &[u8]) -> bool {
    matches!(rest, [b',' | b' ' | b'\n' | b'\r' | b'\t', ..] | [])
}

/// The value and count of the up to eight digits that `text` starts with. No branch depends on the count, which
/// varies too much to predict.
#[inline(always)]
fn eight_digits(text: &[u8]) -> (u64, usize) {
    const ONES: u64 = u64::MAX / 0xff;
    let window = text.first_chunk().map_or_else(|| padded(text), |&window| u64::from_le_bytes(window));
    let digits = window ^ (ONES * 0x30);
    let others = (digits.wrapping_add(ONES * 0x76) | digits) & (ONES * 0x80);
    let count = others.trailing_zeros() / 8;
    let digits = digits.unbounded_shl(64 - 8 * count);
    let pairs = (digits.wrapping_mul(10 << 8 | 1) >> 8) & 0x00ff_00ff_00ff_00ff;
    let quads = (pairs.wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_ffff_0000_ffff;
    (quads.wrapping_mul(10_000 << 32 | 1) >> 32, count as usize)
}

#[cold]
fn padded(text: &[u8]) -> u64 {
    text.iter().rfold(0, |window, &byte| window << 8 | u64::from(byte))
}

/// The digits that `text` starts with, and what follows them. `None` if there are none, or too many for the type.
#[inline(always)]
pub(super) fn unsigned(text: &[u8]) -> Option<(u64, &[u8])> {
    let (mut number, mut count) = eight_digits(text);
    if count == 0 {
        return None;
    }
    let mut rest = text.get(count..)?;
    while count == 8 {
        let more;
        (more, count) = eight_digits(rest);
        number = number.checked_mul(POWERS_OF_TEN[count])?.checked_add(more)?;
        rest = rest.get(count..)?;
    }
    Some((number, rest))
}

/// An integer with the suffix `i`, or a float of at most 15 digits without exponent or suffix.
#[inline(always)]
pub(super) fn plain_number(text: &[u8]) -> Option<(FieldValue, &[u8])> {
    let (negative, digits) = match text {
        [b'-', digits @ ..] => (true, digits),
        _ => (false, text),
    };
    let (whole, rest) = unsigned(digits)?;
    let float = |magnitude: f64| FieldValue { kind: Kind::F64, word: magnitude.to_bits() | u64::from(negative) << 63 };
    let (value, rest) = match rest {
        [b'i', rest @ ..] => {
            let magnitude = i64::try_from(whole).ok()?;
            (FieldValue { kind: Kind::I64, word: if negative { -magnitude } else { magnitude } as u64 }, rest)
        }
        [b'.', decimals @ ..] => {
            let (fraction, rest) = unsigned(decimals)?;
            if digits.len() - rest.len() > 16 {
                return None;
            }
            // Both operands are exact below 2^53, so the quotient is correctly rounded.
            let scale = POWERS_OF_TEN[decimals.len() - rest.len()];
            (float((whole * scale + fraction) as i64 as f64 / scale as i64 as f64), rest)
        }
        _ => (float(whole as f64), rest),
    };
    ends_value(rest).then_some((value, rest))
}

/// A value of any form, and what follows it.
pub(super) fn any<'a>(text: &'a [u8], strings: &mut Vec<u8>) -> Result<(FieldValue, &'a [u8]), Fault> {
    match text {
        [b'"', quoted @ ..] => string(Kind::VarChar, quoted, strings),
        [b'L' | b'l', b'"', quoted @ ..] => string(Kind::NChar, quoted, strings),
        [b'B' | b'b', b'"', quoted @ ..] => string(Kind::VarBinary, quoted, strings),
        [b'G' | b'g', b'"', quoted @ ..] => string(Kind::Geometry, quoted, strings),
        _ => {
            let (token, rest) =
                text.split_at((0..text.len()).find(|&at| ends_value(&text[at..])).unwrap_or(text.len()));
            Ok((unquoted(token)?, rest))
        }
    }
}

fn unquoted(token: &[u8]) -> Result<FieldValue, Fault> {
    let is_one_of = |words: &[&str]| words.iter().any(|word| token.eq_ignore_ascii_case(word.as_bytes()));
    match token {
        [] => Err(Fault::FieldWithoutValue),
        [b'0'..=b'9' | b'.', ..] | [b'-' | b'+', b'0'..=b'9' | b'.', ..] => number(token),
        _ if is_one_of(&["t", "true"]) => Ok(FieldValue { kind: Kind::Bool, word: 1 }),
        _ if is_one_of(&["f", "false"]) => Ok(FieldValue { kind: Kind::Bool, word: 0 }),
        _ if is_one_of(&["nan", "inf", "+inf", "-inf", "infinity", "-infinity"]) => Err(Fault::NotFinite),
        _ => Err(Fault::BadValue),
    }
}

fn number(token: &[u8]) -> Result<FieldValue, Fault> {
    let (double, len) = fast_float2::parse_partial::<f64, _>(token).map_err(|_| Fault::BadValue)?;
    let (digits, suffix) = token.split_at(len);
    let kind = match suffix.split_first().map(|(letter, bits)| (letter.to_ascii_lowercase(), bits)) {
        None | Some((b'f', b"64")) => Kind::F64,
        Some((b'f', b"32")) => Kind::F32,
        Some((b'i', b"" | b"64")) => Kind::I64,
        Some((b'i', b"32")) => Kind::I32,
        Some((b'i', b"16")) => Kind::I16,
        Some((b'i', b"8")) => Kind::I8,
        Some((b'u', b"" | b"64")) => Kind::U64,
        Some((b'u', b"32")) => Kind::U32,
        Some((b'u', b"16")) => Kind::U16,
        Some((b'u', b"8")) => Kind::U8,
        _ => return Err(Fault::BadValue),
    };
    let word = match kind.data_type().integer_range() {
        Some(_) if !digits[1..].iter().all(u8::is_ascii_digit) || digits[0] == b'.' => return Err(Fault::NotWhole),
        Some((least, greatest)) => {
            let integer = str::from_utf8(digits).ok().and_then(|digits| digits.parse::<i128>().ok());
            integer.filter(|integer| (least..=greatest).contains(integer)).map(|integer| integer as u64)
        }
        None => {
            // Parsed anew, since narrowing the double would round twice.
            let single = || fast_float2::parse::<f32, _>(digits).map_or(f64::NAN, f64::from);
            Some(if kind == Kind::F32 { single() } else { double }).filter(|float| float.is_finite()).map(f64::to_bits)
        }
    };
    Ok(FieldValue { kind, word: word.ok_or(Fault::OutOfRange(kind))? })
}

fn string<'a>(kind: Kind, quoted: &'a [u8], strings: &mut Vec<u8>) -> Result<(FieldValue, &'a [u8]), Fault> {
    let start = strings.len();
    let (mut at, searched) = (0, &quoted[..quoted.len().min(LINE_BYTES_MAX)]);
    let rest = loop {
        let plain = memchr::memchr2(b'"', b'\\', &searched[at..]).ok_or(Fault::OpenString)?;
        strings.extend_from_slice(&searched[at..at + plain]);
        at += plain;
        let (byte, len) = match searched[at..] {
            [b'"', ..] => break &quoted[at + 1..],
            [_, escaped @ (b'"' | b'\\'), ..] => (escaped, 2),
            _ => (b'\\', 1),
        };
        strings.push(byte);
        at += len;
    };
    if !ends_value(rest) {
        return Err(Fault::StrayQuote);
    }
    let len = quoted.len() - rest.len();
    decode(kind, strings, start).map_err(|problem| Fault::BadString { problem, len: len as u32 })?;
    Ok((FieldValue { kind, word: (strings.len() - start) as u64 }, rest))
}

/// What is wrong inside a string whose quotes are in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StringProblem {
    NotUtf8,
    NotHex,
    NotWkt,
    TooLong,
}

/// Turns `strings[start..]` into the bytes that are stored.
fn decode(kind: Kind, strings: &mut Vec<u8>, start: usize) -> Result<(), StringProblem> {
    let text = || str::from_utf8(&strings[start..]).map_err(|_| StringProblem::NotUtf8);
    let decoded = match (kind, &strings[start..]) {
        (Kind::VarBinary, [b'\\', b'x' | b'X', digits @ ..]) => Some(from_hex(digits).ok_or(StringProblem::NotHex)?),
        (Kind::VarBinary, _) => None,
        (Kind::Geometry, _) => Some(geometry::wkb_from_wkt(text()?).map_err(|_| StringProblem::NotWkt)?),
        _ => text().map(|_| None)?,
    };
    if let Some(decoded) = decoded {
        strings.splice(start.., decoded);
    }
    if strings.len() - start > limits::COLUMN_LENGTH_MAX as usize { Err(StringProblem::TooLong) } else { Ok(()) }
}

fn from_hex(digits: &[u8]) -> Option<Vec<u8>> {
    let (pairs, []) = digits.as_chunks::<2>() else { return None };
    let nibble = |digit: u8| char::from(digit).to_digit(16);
    pairs.iter().map(|&[high, low]| Some((nibble(high)? << 4 | nibble(low)?) as u8)).collect()
}
