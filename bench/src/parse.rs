//! Names, amounts, types and values, as flags and job files spell them.

use std::time::Duration;

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use tidemill_core::limits::COLUMN_LENGTH_MAX;
use tidemill_core::{DataType, Physical, Precision, Value, geometry};

use crate::workload::domain;

type Parsed<T> = Result<T, &'static str>;

/// Names go into SQL, line protocol and URLs, so they keep to what needs no escaping in any of them.
pub fn name(text: &str) -> Parsed<String> {
    let plain = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    plain.then(|| text.to_owned()).ok_or("use only ASCII letters, digits, `_` and `-`")
}

pub fn header(text: &str) -> Parsed<(String, String)> {
    let (name, value) = text.split_once(':').ok_or("write it as NAME: VALUE")?;
    Ok((name.trim().to_owned(), value.trim().to_owned()))
}

pub fn is_websocket(text: &str) -> Parsed<bool> {
    match text.to_ascii_lowercase().as_str() {
        "0" | "native" => Ok(false),
        "1" | "websocket" => Ok(true),
        _ => Err("give 0 for the native port, or 1 for WebSocket"),
    }
}

pub fn instant_ms(text: &str) -> Parsed<i64> {
    instant(text, Precision::Millis)
}

/// A number of ticks, `now`, `now-1d`, or a time. One without an offset is in this machine's zone.
pub fn instant(text: &str, precision: Precision) -> Parsed<i64> {
    let named = || {
        let compact = text.to_ascii_lowercase().replace(' ', "");
        let nanos = if let Some(shift) = compact.strip_prefix("now") {
            let shift_ms = match shift.split_at_checked(1) {
                None if shift.is_empty() => 0,
                Some(("+", amount)) => duration_ms(amount).ok()?,
                Some(("-", amount)) => -duration_ms(amount).ok()?,
                _ => return None,
            };
            jiff::Timestamp::now().as_nanosecond() + i128::from(shift_ms) * 1_000_000
        } else {
            let local = || TimeZone::system().to_timestamp(text.replace('/', "-").parse::<DateTime>().ok()?).ok();
            text.parse::<jiff::Timestamp>().ok().or_else(local)?.as_nanosecond()
        };
        nanos.div_euclid(precision.nanos_per_tick().into()).try_into().ok()
    };
    text.parse().ok().or_else(named).ok_or("give a count since 1970, `now`, or a time such as 2026-01-01T00:00:00Z")
}

fn with_unit(text: &str, units: &[(&str, i64)]) -> Option<i64> {
    let (number, unit) = text.split_at(text.find(|digit: char| !digit.is_ascii_digit()).unwrap_or(text.len()));
    let (_, factor) = units.iter().find(|known| known.0 == unit)?;
    number.parse::<i64>().ok()?.checked_mul(*factor).filter(|&total| total > 0)
}

pub fn duration_ms(text: &str) -> Parsed<i64> {
    let units = [("", 1), ("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
    with_unit(text, &units).ok_or("give a positive whole number, of milliseconds or with s, m, h or d")
}

pub fn duration(text: &str) -> Parsed<Duration> {
    duration_ms(text).map(|ms| Duration::from_millis(ms as u64))
}

pub fn size_bytes(text: &str) -> Parsed<u64> {
    let text = text.to_ascii_lowercase();
    let bytes = with_unit(text.trim_end_matches(['i', 'b']), &[("k", 1 << 10), ("m", 1 << 20), ("g", 1 << 30)]);
    bytes.map(|bytes| bytes as u64).ok_or("give a size such as 512MiB or 4GiB")
}

pub fn rate(text: &str) -> Parsed<f64> {
    text.parse().ok().filter(|rate: &f64| rate.is_finite() && *rate > 0.0).ok_or("give a positive number")
}

/// Types with commas between them. The comma of `DECIMAL(10,2)` belongs to its type.
pub fn data_types(text: &str) -> Parsed<Vec<DataType>> {
    let mut is_within = false;
    let ends_a_type = |character| {
        is_within = character == '(' || (is_within && character != ')');
        character == ',' && !is_within
    };
    text.split(ends_a_type).map(data_type).collect()
}

/// A string type without a length gets 0, for the caller to replace.
pub fn data_type(text: &str) -> Parsed<DataType> {
    let text = text.trim().to_ascii_uppercase();
    let (name, sizes) = text.strip_suffix(')').and_then(|rest| rest.split_once('(')).unwrap_or((&text, "0"));
    if name == "DECIMAL" {
        let (precision, scale) = sizes.split_once(',').unwrap_or((sizes, "0"));
        let number = |text: &str| text.trim().parse().unwrap_or(u8::MAX);
        return if name == text { decimal(18, 4) } else { decimal(number(precision), number(scale)) };
    }
    let length = sizes.parse().ok().filter(|&length| length <= COLUMN_LENGTH_MAX).ok_or("its length is not valid")?;
    Ok(match (name, length) {
        ("BINARY" | "VARCHAR", _) => DataType::VarChar(length),
        ("NCHAR", _) => DataType::NChar(length),
        ("VARBINARY", _) => DataType::VarBinary(length),
        ("GEOMETRY", _) => DataType::Geometry(length),
        ("BOOL", 0) => DataType::Bool,
        ("TINYINT", 0) => DataType::TinyInt,
        ("SMALLINT", 0) => DataType::SmallInt,
        ("INT", 0) => DataType::Int,
        ("BIGINT", 0) => DataType::BigInt,
        ("UTINYINT" | "TINYINT UNSIGNED", 0) => DataType::UTinyInt,
        ("USMALLINT" | "SMALLINT UNSIGNED", 0) => DataType::USmallInt,
        ("UINT" | "INT UNSIGNED", 0) => DataType::UInt,
        ("UBIGINT" | "BIGINT UNSIGNED", 0) => DataType::UBigInt,
        ("FLOAT", 0) => DataType::Float,
        ("DOUBLE", 0) => DataType::Double,
        ("TIMESTAMP", 0) => DataType::Timestamp,
        ("JSON", 0) => DataType::Json,
        ("BLOB", 0) => DataType::Blob,
        _ => return Err("use a type of SQL, such as BOOL, INT, UBIGINT, DOUBLE, TIMESTAMP, BINARY(16) or NCHAR(8)"),
    })
}

fn decimal(precision: u8, scale: u8) -> Parsed<DataType> {
    let is_valid = (1..=38).contains(&precision) && scale <= precision;
    is_valid.then_some(DataType::Decimal { precision, scale }).ok_or("a DECIMAL has 1 to 38 digits, its scale included")
}

/// `None` if the text is no value of the type, or is too long for it.
pub fn value(text: &str, data_type: DataType, precision: Precision) -> Option<Value> {
    let fitting = |bytes: Vec<u8>| (bytes.len() <= data_type.width() as usize).then_some(Value::Bytes(bytes));
    let float = || text.parse().ok().filter(|number: &f64| number.is_finite());
    match data_type {
        DataType::Timestamp => instant(text.trim(), precision).ok().map(Value::Int),
        DataType::Bool => {
            let named = text.to_ascii_lowercase().parse().ok();
            named.or_else(|| Some(float()? != 0.0)).map(Value::Bool)
        }
        DataType::Float => text.parse().ok().filter(|it: &f32| it.is_finite()).map(|it| Value::Float(it.into())),
        DataType::Double => float().map(Value::Float),
        DataType::Decimal { precision, scale } => {
            let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
            let (fraction, scale) = (fraction.trim_end_matches('0'), usize::from(scale));
            let unscaled: i128 = format!("{whole}{fraction:0<scale$}").parse().ok()?;
            let fits = fraction.len() <= scale && unscaled.unsigned_abs() < 10_u128.pow(precision.into());
            (fits && float().is_some()).then_some(Value::Decimal(unscaled))
        }
        DataType::NChar(length) => (text.chars().count() <= length as usize).then(|| text.into()),
        DataType::Geometry(_) => fitting(geometry::wkb_from_wkt(text).ok()?),
        DataType::VarBinary(_) | DataType::Blob if text.starts_with(r"\x") => {
            let byte = |at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
            fitting((2..text.len()).step_by(2).map(byte).collect::<Option<_>>()?)
        }
        _ if data_type.physical() == Physical::Bytes => fitting(text.into()),
        _ => {
            let number = text.parse().ok().or_else(|| float().filter(|it| it.fract() == 0.0).map(|it| it as i128))?;
            let (least, greatest) = data_type.integer_range()?;
            (least..=greatest).contains(&number).then(|| domain::whole(number, data_type))
        }
    }
}
