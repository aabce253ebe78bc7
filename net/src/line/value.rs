//! Field values. [`any`] defines them. The other readers are quick for the commonest forms, and agree with it.

use tidemill_core::{DataType, Physical, Value, geometry, limits};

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
    /// QuestDB's addition.
    Timestamp,
    VarChar,
    NChar,
    VarBinary,
    Geometry,
}

/// Each kind with its column type and an example of its spelling, in the order of their declaration.
const KINDS: [(Kind, DataType, &str); 16] = [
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
    (Kind::Timestamp, DataType::Timestamp, "1767225600000000t"),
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

    /// The inverse of `kind as u8`.
    pub(crate) fn numbered(number: u8) -> Option<Self> {
        KINDS.get(usize::from(number)).map(|&(kind, ..)| kind)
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
    /// The integer, the boolean as 0 or 1, the bits of the `f64`, the time in nanoseconds, or the
    /// string's length in bytes.
    pub word: u64,
}

impl FieldValue {
    /// `None` for a string, whose bytes are kept elsewhere.
    pub fn to_value(self) -> Option<Value> {
        match self.kind.data_type().physical() {
            Physical::Bool => Some(Value::Bool(self.word != 0)),
            Physical::Int => Some(Value::Int(self.word as i64)),
            Physical::UInt => Some(Value::UInt(self.word)),
            Physical::Float => Some(Value::Float(f64::from_bits(self.word))),
            Physical::Decimal | Physical::Bytes => None,
        }
    }
}

const POWERS_OF_TEN: [u64; 9] = [1, 10, 100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000];

#[inline(always)]
fn ends_value(rest: &[u8]) -> bool {
    matches!(rest, [b',' | b' ' | b'\n' | b'\r' | b'\t', ..] | [])
}

const ONES: u64 = u64::MAX / 0xff;

/// The next eight bytes less `'0'`, and how many of them, from the first, are digits.
#[inline(always)]
fn digit_window(text: &[u8]) -> (u64, usize) {
    let window = text.first_chunk().map_or_else(|| padded(text), |&window| u64::from_le_bytes(window));
    let digits = window ^ (ONES * 0x30);
    let others = (digits.wrapping_add(ONES * 0x76) | digits) & (ONES * 0x80);
    (digits, others.trailing_zeros() as usize / 8)
}

#[cold]
fn padded(text: &[u8]) -> u64 {
    text.iter().rfold(0, |window, &byte| window << 8 | u64::from(byte))
}

/// The number that eight digits make, the first being the lowest byte.
#[inline(always)]
fn eight_digits(digits: u64) -> u64 {
    let pairs = (digits.wrapping_mul(10 << 8 | 1) >> 8) & 0x00ff_00ff_00ff_00ff;
    let quads = (pairs.wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_ffff_0000_ffff;
    quads.wrapping_mul(10_000 << 32 | 1) >> 32
}

/// The digits that `text` starts with, and what follows them. `None` if there are none, or too many for the type.
/// Below eight digits no branch depends on their count, which varies too much to predict.
#[inline(always)]
pub(super) fn unsigned(text: &[u8]) -> Option<(u64, &[u8])> {
    let (mut digits, mut count) = digit_window(text);
    if count < 8 {
        return (count > 0).then_some((eight_digits(digits.wrapping_shl(64 - 8 * count as u32)), text.get(count..)?));
    }
    let (mut number, mut rest) = (0u64, text);
    while count == 8 {
        number = number.checked_mul(POWERS_OF_TEN[8])?.checked_add(eight_digits(digits))?;
        rest = rest.get(8..)?;
        (digits, count) = digit_window(rest);
    }
    let last = eight_digits(digits.unbounded_shl(64 - 8 * count as u32));
    Some((number.checked_mul(POWERS_OF_TEN[count])?.checked_add(last)?, rest.get(count..)?))
}

/// The value and count of the digits that `window` starts with, if they are one to three.
#[inline(always)]
pub(super) fn short_unsigned(window: [u8; 4]) -> Option<(u64, usize)> {
    let digits = u32::from_le_bytes(window) ^ 0x3030_3030;
    let first_other = ((digits.wrapping_add(0x7676_7676) | digits) & 0x8080_8080).trailing_zeros();
    if !(15..32).contains(&first_other) {
        return None;
    }
    let pairs = ((digits << (39 - first_other)).wrapping_mul(10 << 8 | 1) >> 8) & 0x00ff_00ff;
    Some((u64::from(pairs.wrapping_mul(100 << 16 | 1) >> 16), first_other as usize / 8))
}

/// Whether a minus comes first, and what follows it.
#[inline(always)]
pub(super) fn sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [b'-', digits @ ..] => (true, digits),
        _ => (false, text),
    }
}

/// The bits of the finite double that `text` starts with, and what follows it.
#[inline(always)]
pub(super) fn double(text: &[u8]) -> Option<(u64, &[u8])> {
    let (negative, digits) = sign(text);
    match short_decimal(digits) {
        Some((magnitude, rest)) => Some((magnitude.to_bits() | u64::from(negative) << 63, rest)),
        None => any_float::<f64>(text),
    }
}

/// As [`double`], rounded once, to an `f32`.
pub(super) fn single(text: &[u8]) -> Option<(u64, &[u8])> {
    any_float::<f32>(text)
}

#[inline(never)]
fn any_float<F: fast_float2::FastFloat + Into<f64>>(text: &[u8]) -> Option<(u64, &[u8])> {
    let (float, len) = fast_float2::parse_partial::<F, _>(text).ok()?;
    Some(float.into()).filter(|float: &f64| float.is_finite()).map(|float| (float.to_bits(), &text[len..]))
}

/// Up to seven digits on either side of the point, with no exponent.
#[inline(always)]
fn short_decimal(text: &[u8]) -> Option<(f64, &[u8])> {
    let (whole, count @ 1..8) = digit_window(text) else { return None };
    let whole = eight_digits(whole << (64 - 8 * count));
    let (float, rest) = match text.get(count..)? {
        [b'.', decimals @ ..] => {
            let (fraction, count @ 1..8) = digit_window(decimals) else { return None };
            let scaled = whole * POWERS_OF_TEN[count] + eight_digits(fraction << (64 - 8 * count));
            // Both operands are exact, being below 2^53, so the quotient is correctly rounded.
            (scaled as i64 as f64 / POWERS_OF_TEN[count] as i64 as f64, decimals.get(count..)?)
        }
        rest => (whole as i64 as f64, rest),
    };
    (!matches!(rest, [b'e' | b'E', ..])).then_some((float, rest))
}

pub(super) fn boolean(text: &[u8]) -> Option<(u64, &[u8])> {
    let (token, rest) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_alphabetic()).count());
    let spellings = [("true", 1), ("false", 0), ("t", 1), ("f", 0)];
    spellings.iter().find(|(word, _)| token.eq_ignore_ascii_case(word.as_bytes())).map(|&(_, word)| (word, rest))
}

/// An integer with the suffix `i`, or a float with none.
#[inline(always)]
pub(super) fn plain_number(text: &[u8]) -> Option<(FieldValue, &[u8])> {
    let (negative, digits) = sign(text);
    let (kind, (word, rest)) = match unsigned(digits)? {
        (magnitude, [b'i', rest @ ..]) => {
            let magnitude = i64::try_from(magnitude).ok()?;
            (Kind::I64, (if negative { -magnitude } else { magnitude } as u64, rest))
        }
        _ => (Kind::F64, double(text)?),
    };
    ends_value(rest).then_some((FieldValue { kind, word }, rest))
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
        _ if is_one_of(&["nan", "inf", "+inf", "-inf", "infinity", "-infinity"]) => Err(Fault::NotFinite),
        _ => match boolean(token) {
            Some((word, [])) => Ok(FieldValue { kind: Kind::Bool, word }),
            _ => Err(Fault::BadValue),
        },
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
        Some((b't', b"")) => return microseconds(digits),
        _ => return Err(Fault::BadValue),
    };
    let word = match kind.data_type().integer_range() {
        Some(_) if !digits[1..].iter().all(u8::is_ascii_digit) || digits[0] == b'.' => return Err(Fault::NotWhole),
        Some((least, greatest)) => {
            let integer = str::from_utf8(digits).ok().and_then(|digits| digits.parse::<i128>().ok());
            integer.filter(|integer| (least..=greatest).contains(integer)).map(|integer| integer as u64)
        }
        None if kind == Kind::F32 => single(digits).map(|(word, _)| word),
        None => double.is_finite().then(|| double.to_bits()),
    };
    Ok(FieldValue { kind, word: word.ok_or(Fault::OutOfRange(kind))? })
}

fn microseconds(digits: &[u8]) -> Result<FieldValue, Fault> {
    let micros = str::from_utf8(digits).ok().and_then(|digits| digits.parse::<i128>().ok()).ok_or(Fault::NotWhole)?;
    let nanos = i64::try_from(micros.saturating_mul(1000)).map_err(|_| Fault::TimeOutOfRange)?;
    Ok(FieldValue { kind: Kind::Timestamp, word: nanos as u64 })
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
