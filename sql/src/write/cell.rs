//! Converts what a client gave into what a column stores.
//!
//! Invariant: unlike CAST, this never forgives. A value is stored as given, rounded to its column, or refused.

use std::borrow::Cow;

use tidemill_core::{Column, DataType, Error, Physical, Result, Value, Values, bail, error, geometry};

use crate::expr::{decimal, json, text};
use crate::parser::lexer::radix_integer;
use crate::time::LocalTime;

#[derive(Debug, Clone)]
pub enum Given<'a> {
    Null,
    Bool(bool),
    Integer(i128),
    Float(f64),
    Decimal(i128, u8),
    /// A number as it was written, without its sign.
    Number {
        is_negative: bool,
        digits: &'a str,
    },
    /// A string, which may spell a value of any type.
    Text(Cow<'a, [u8]>),
    /// Raw bytes, or a shape's WKB.
    Binary(Cow<'a, [u8]>),
}

/// A value in the form that a write carries.
#[derive(Debug, Clone, PartialEq, Hash)]
pub enum Cell<'a> {
    Null,
    Word(u64),
    Bytes(Cow<'a, [u8]>),
}

impl<'a> Given<'a> {
    #[inline]
    pub fn from_column(column: &'a Column, row: usize, data_type: DataType) -> Self {
        match &column.values {
            _ if !column.is_valid(row) => Self::Null,
            Values::Bool(values) => Self::Bool(values[row]),
            Values::Int(values) => Self::Integer(values[row].into()),
            Values::UInt(values) => Self::Integer(values[row].into()),
            Values::Float(values) => Self::Float(values[row]),
            Values::Decimal(values) => Self::Decimal(values[row], decimal::scale_of(data_type)),
            Values::Bytes(values) => Self::from_bytes(values.get(row).into(), data_type),
        }
    }

    pub fn from_value(value: Value, data_type: DataType) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(value) => Self::Bool(value),
            Value::Int(value) => Self::Integer(value.into()),
            Value::UInt(value) => Self::Integer(value.into()),
            Value::Float(value) => Self::Float(value),
            Value::Decimal(value) => Self::Decimal(value, decimal::scale_of(data_type)),
            Value::Bytes(value) => Self::from_bytes(value.into(), data_type),
        }
    }

    fn from_bytes(bytes: Cow<'a, [u8]>, data_type: DataType) -> Self {
        if data_type.is_text() || data_type == DataType::Json { Self::Text(bytes) } else { Self::Binary(bytes) }
    }

    /// The value for the column or tag `name`. `local` has the precision of its database.
    #[inline]
    pub fn into_cell(self, name: &str, data_type: DataType, local: &mut LocalTime) -> Result<Cell<'a>> {
        let word = match (&self, data_type.physical()) {
            (Self::Null, _) => return Ok(Cell::Null),
            (_, Physical::Bytes) => return self.into_string(name, data_type),
            (Self::Text(text), _) => return from_text(text, name, data_type, local),
            (_, Physical::Decimal) => return self.into_decimal(name, data_type),
            (_, Physical::Bool) => self.float().map(|value| u64::from(value != 0.0)),
            (_, Physical::Float) => {
                self.float().and_then(|value| float_word(value, data_type, matches!(self, Self::Float(_))))
            }
            (&Self::Integer(value), _) => integer_word(value, data_type),
            // A fraction of a tick is more likely a time in seconds.
            _ if data_type == DataType::Timestamp && self.scaled(9).is_none_or(|value| value % 1_000_000_000 != 0) => {
                None
            }
            _ => self.scaled(0).and_then(|value| integer_word(value, data_type)),
        };
        word.map(Cell::Word).ok_or_else(|| self.unfit(name, data_type))
    }

    #[inline]
    fn float(&self) -> Option<f64> {
        match *self {
            Self::Bool(value) => Some(value.into()),
            Self::Integer(value) => Some(i64::try_from(value).map_or_else(|_| value as f64, |value| value as f64)),
            Self::Float(value) => Some(value),
            Self::Decimal(value, scale) => Some(decimal::to_f64(value, scale)),
            Self::Number { is_negative, digits } => {
                fast_float2::parse(digits).ok().map(|value: f64| if is_negative { -value } else { value })
            }
            Self::Null | Self::Text(_) | Self::Binary(_) => None,
        }
    }

    /// The number times ten to the scale, rounded.
    fn scaled(&self, scale: u8) -> Option<i128> {
        match *self {
            Self::Bool(value) => decimal::rescale(value.into(), 0, scale),
            Self::Integer(value) => decimal::rescale(value, 0, scale),
            Self::Float(value) => decimal::from_f64(value, scale),
            Self::Decimal(value, own) => decimal::rescale(value, own, scale),
            Self::Number { is_negative, digits } => {
                decimal::parse(digits, scale).map(|value| if is_negative { -value } else { value })
            }
            Self::Null | Self::Text(_) | Self::Binary(_) => None,
        }
    }

    fn into_decimal(self, name: &str, data_type: DataType) -> Result<Cell<'static>> {
        let (precision, scale) = decimal::shape_of(data_type).unwrap_or_default();
        let value = decimal::checked(self.scaled(scale), precision)
            .map_err(|overflow| Error { code: overflow.code, ..self.unfit(name, data_type) })?;
        Ok(Cell::Bytes(value.to_le_bytes().to_vec().into()))
    }

    fn into_string(self, name: &str, data_type: DataType) -> Result<Cell<'a>> {
        let bytes = match (self, data_type) {
            (Self::Text(bytes) | Self::Binary(bytes), DataType::VarChar(_)) => bytes,
            (Self::Text(bytes) | Self::Binary(bytes), DataType::NChar(_)) if str::from_utf8(&bytes).is_ok() => bytes,
            (Self::Binary(bytes), DataType::VarBinary(_) | DataType::Blob) => bytes,
            (Self::Binary(wkb), DataType::Geometry(_)) if geometry::shape_from_wkb(&wkb).is_some() => wkb,
            (Self::Text(spelled), DataType::VarBinary(_) | DataType::Blob) => match text::binary(&spelled) {
                Some(bytes) => bytes.into_owned().into(),
                None => return Err(Self::Text(spelled).unfit(name, data_type)),
            },
            (Self::Text(wkt), DataType::Geometry(_)) => geometry::wkb_from_wkt(&String::from_utf8_lossy(&wkt))?.into(),
            (Self::Text(object), DataType::Json) => match json::normalize(&object)? {
                Value::Bytes(stored) => stored.into(),
                _ => return Ok(Cell::Null),
            },
            (given @ (Self::Text(_) | Self::Binary(_)), _) => return Err(given.unfit(name, data_type)),
            (given, DataType::VarChar(_) | DataType::NChar(_)) => given.spelled().into_bytes().into(),
            (given, _) => return Err(given.unfit(name, data_type)),
        };
        let room = data_type.width() as usize;
        if bytes.len() > room {
            let is_chars = matches!(data_type, DataType::NChar(_));
            let (length, unit) =
                if is_chars { (text::char_count(&bytes), "characters") } else { (bytes.len(), "bytes") };
            if length > room {
                let remedy = if data_type == DataType::Blob { "split it" } else { "widen it with ALTER ... MODIFY" };
                bail!(
                    VALUE_TOO_LONG,
                    "a value of {length} {unit} does not fit `{name}`, which is {data_type}; {remedy}"
                );
            }
        }
        Ok(Cell::Bytes(bytes))
    }

    fn spelled(&self) -> String {
        match self {
            Self::Null => "NULL".to_owned(),
            Self::Bool(value) => value.to_string(),
            Self::Integer(value) => value.to_string(),
            Self::Float(value) => text::float(*value, DataType::Double),
            Self::Decimal(value, scale) => decimal::to_text(*value, *scale),
            Self::Number { is_negative, digits } => format!("{}{digits}", if *is_negative { "-" } else { "" }),
            Self::Text(text) => text::quoted(&String::from_utf8_lossy(text)),
            Self::Binary(_) => "a binary value".to_owned(),
        }
    }

    #[cold]
    fn unfit(&self, name: &str, data_type: DataType) -> Error {
        let wanted = match (data_type, data_type.integer_range()) {
            (_, Some((min, max))) => format!("a number from {min} to {max}"),
            (DataType::Decimal { precision, scale }, _) => {
                format!("at most {} digits before the point", precision - scale)
            }
            (DataType::Bool, _) => "true or false".to_owned(),
            (DataType::Float, _) => "a number within ±3.4e38".to_owned(),
            (DataType::Double, _) => "a number within ±1.7e308".to_owned(),
            (DataType::Timestamp, _) => {
                "a whole number of ticks, or a time such as '2024-03-01 08:00:00.000'".to_owned()
            }
            (DataType::VarBinary(_) | DataType::Blob, _) => {
                "a string, or '\\x' and pairs of hexadecimal digits".to_owned()
            }
            (DataType::Geometry(_), _) => "a shape such as 'POINT(1 2)'".to_owned(),
            _ => "a string in UTF-8".to_owned(),
        };
        error!(BAD_INSERT_VALUE, "{:.48} does not fit `{name}`, which is {data_type}; give {wanted}", self.spelled())
    }
}

/// A string in a column that is not one.
fn from_text(text: &[u8], name: &str, data_type: DataType, local: &mut LocalTime) -> Result<Cell<'static>> {
    if data_type == DataType::Timestamp
        && let Some(ticks) = local.parse(text)
    {
        return Ok(Cell::Word(ticks as u64));
    }
    let spelled = str::from_utf8(text).unwrap_or_default().trim().to_ascii_lowercase();
    let (is_negative, digits) = (spelled.starts_with('-'), spelled.strip_prefix(['-', '+']).unwrap_or(&spelled));
    let is_unsigned_number = digits.starts_with(|first: char| first.is_ascii_digit() || first == '.')
        && fast_float2::parse::<f64, _>(digits).is_ok();
    let given = match (spelled.parse(), radix_integer(digits).map(i128::from)) {
        _ if spelled == "null" => Given::Null,
        (Ok(truth), _) if data_type == DataType::Bool => Given::Bool(truth),
        (_, Some(magnitude)) => Given::Integer(if is_negative { -magnitude } else { magnitude }),
        _ if is_unsigned_number => Given::Number { is_negative, digits },
        _ => return Err(Given::Text(text.into()).unfit(name, data_type)),
    };
    given.into_cell(name, data_type, local).map(Cell::into_owned)
}

/// The word of a number that fits the type as it stands. It is what [`Given::into_cell`] gives, but stays in registers.
#[inline]
pub fn plain_word(column: &Column, row: usize, data_type: DataType) -> Option<u64> {
    match (&column.values, data_type.physical()) {
        _ if !column.is_valid(row) => None,
        (Values::Int(values), Physical::Int) => integer_word(values[row].into(), data_type),
        (Values::UInt(values), Physical::UInt) => integer_word(values[row].into(), data_type),
        (Values::Float(values), Physical::Float) => float_word(values[row], data_type, true),
        (Values::Bool(values), Physical::Bool) => Some(values[row].into()),
        _ => None,
    }
}

/// An infinity is stored only if it arrived as one, in binary.
#[inline]
pub fn float_word(value: f64, data_type: DataType, is_binary: bool) -> Option<u64> {
    let stored = if data_type == DataType::Float { f64::from(value as f32) } else { value };
    (stored.is_finite() || (is_binary && !value.is_finite())).then_some(stored.to_bits())
}

#[inline]
pub fn integer_word(value: i128, data_type: DataType) -> Option<u64> {
    let fits = match data_type {
        DataType::TinyInt => i8::try_from(value).is_ok(),
        DataType::SmallInt => i16::try_from(value).is_ok(),
        DataType::Int => i32::try_from(value).is_ok(),
        DataType::UTinyInt => u8::try_from(value).is_ok(),
        DataType::USmallInt => u16::try_from(value).is_ok(),
        DataType::UInt => u32::try_from(value).is_ok(),
        DataType::UBigInt => u64::try_from(value).is_ok(),
        _ => i64::try_from(value).is_ok(),
    };
    fits.then_some(value as u64)
}

impl Cell<'_> {
    fn into_owned(self) -> Cell<'static> {
        match self {
            Self::Null => Cell::Null,
            Self::Word(word) => Cell::Word(word),
            Self::Bytes(bytes) => Cell::Bytes(bytes.into_owned().into()),
        }
    }

    pub fn into_value(self, data_type: DataType) -> Value {
        match (self, data_type.physical()) {
            (Self::Null, _) => Value::Null,
            (Self::Bytes(bytes), Physical::Decimal) => {
                Value::Decimal(i128::from_le_bytes(bytes[..].try_into().expect("a DECIMAL's cell has 16 bytes")))
            }
            (Self::Bytes(bytes), _) => Value::Bytes(bytes.into_owned()),
            (Self::Word(word), Physical::Bool) => Value::Bool(word != 0),
            (Self::Word(word), Physical::UInt) => Value::UInt(word),
            (Self::Word(word), Physical::Float) => Value::Float(f64::from_bits(word)),
            (Self::Word(word), _) => Value::Int(word as i64),
        }
    }
}
