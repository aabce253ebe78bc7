//! The values that a column or a tag may take.

use fastrand::Rng;
use tidemill_core::{DataType, Field, Physical, Value, geometry};

use super::{ANGLES, Pick, Source, Variable};

const POOL_VALUES: u32 = 10_000;
/// Wide rows get smaller pools, to stay near this size.
const POOLS_BYTES: usize = 4 << 20;
/// The same, where the size of a pool was asked for.
const ASKED_POOLS_BYTES: usize = 256 << 20;
const BLOB_BYTES: u32 = 64;
const CHINESE: std::ops::RangeInclusive<char> = '\u{4E00}'..='\u{9FA5}';

#[derive(Clone)]
pub enum Domain {
    /// Any of its type. Strings have their full length.
    Any,
    /// The same, with Chinese characters for text.
    Chinese,
    /// From the first number up to, and without, the second.
    Between(f64, f64),
    OneOf(Vec<Value>),
    /// These in turn.
    Cycle(Vec<Value>),
    /// The whole numbers of [`Domain::Between`] in turn.
    Ascending(f64, f64),
    Wave(Wave),
    /// A JSON object with so many strings of that length.
    Object {
        members: u32,
        length: u32,
    },
}

/// `sine * sin(x) + cosine * cos(x) + offset`, give or take `noise`, where x is in degrees.
#[derive(Clone, Copy, Default)]
pub struct Wave {
    pub sine: f64,
    pub cosine: f64,
    pub offset: f64,
    pub noise: f64,
}

impl Domain {
    pub fn any(is_chinese: bool) -> Self {
        if is_chinese { Self::Chinese } else { Self::Any }
    }

    /// The value for a table, or for a position in a pool.
    pub fn draw(&self, data_type: DataType, position: u32, rng: &mut Rng) -> Value {
        let is_whole = matches!(data_type.physical(), Physical::Int | Physical::UInt | Physical::Bool);
        match *self {
            Self::Chinese if data_type.is_text() => {
                let bytes_each = if matches!(data_type, DataType::NChar(_)) { 1 } else { 3 };
                (0..data_type.width() / bytes_each).map(|_| rng.char(CHINESE)).collect::<String>().into()
            }
            Self::Any | Self::Chinese => any_value(data_type, rng),
            Self::Between(least, bound) if is_whole => {
                let (first, count) = whole_numbers(least, bound);
                whole(first + i128::from(rng.u64(..count)), data_type)
            }
            Self::Between(least, bound) => {
                // Three decimals, or as many as give the range a thousand values.
                let parts = 10_f64.powf((3.0 - (bound - least).log10().floor()).clamp(3.0, 15.0));
                number((((least + rng.f64() * (bound - least)) * parts).floor() / parts).max(least), data_type)
            }
            Self::OneOf(ref values) => values[rng.usize(..values.len())].clone(),
            Self::Cycle(ref values) => values[position as usize % values.len()].clone(),
            Self::Ascending(least, bound) => {
                let (first, count) = whole_numbers(least, bound);
                whole(first + i128::from(u64::from(position) % count), data_type)
            }
            Self::Wave(Wave { sine, cosine, offset, noise }) => {
                let (sin, cos) = f64::from(position).to_radians().sin_cos();
                number(sine * sin + cosine * cos + offset + noise * (2.0 * rng.f64() - 1.0), data_type)
            }
            Self::Object { members, length } => {
                let member = |number| format!(r#""k{number}":"{}""#, letters(length, rng));
                format!("{{{}}}", Vec::from_iter((0..members).map(member)).join(",")).into()
            }
        }
    }

    pub fn variable(self, field: Field, pool_size: usize, rng: &mut Rng) -> Variable {
        let data_type = field.data_type;
        match self {
            Self::OneOf(values) => Variable::pooled(field, Pick::Random, values),
            Self::Cycle(values) => Variable::pooled(field, Pick::Cycle, values),
            Self::Ascending(least, bound) => {
                let (first, period) = whole_numbers(least, bound);
                Variable { field, options: String::new(), source: Source::Counter { first, period } }
            }
            Self::Wave(_) => {
                let angles =
                    (0..ANGLES as u32).flat_map(|angle| std::iter::repeat_n(angle, pool_size.div_ceil(ANGLES)));
                Variable::pooled(field, Pick::Angle, angles.map(|angle| self.draw(data_type, angle, rng)))
            }
            _ => Variable::pooled(field, Pick::Random, (0..pool_size).map(|_| self.draw(data_type, 0, rng))),
        }
    }
}

/// How many values each column's pool gets.
pub fn pool_size(fields: &[Field], asked: Option<u32>) -> usize {
    let row_bytes: usize = fields.iter().map(|field| length(field.data_type).max(8) as usize).sum();
    let room = (if asked.is_some() { ASKED_POOLS_BYTES } else { POOLS_BYTES } / row_bytes.max(1)).max(2);
    if let Some(asked) = asked.filter(|&asked| asked as usize > room) {
        crate::warn(format!("{asked} values for each column take too much memory; there will be {room}"));
    }
    room.min(asked.unwrap_or(POOL_VALUES) as usize)
}

/// The first of them, and how many there are. There is at least one.
fn whole_numbers(least: f64, bound: f64) -> (i128, u64) {
    let first = least.ceil() as i128;
    (first, (bound.ceil() as i128).saturating_sub(first).clamp(1, u64::MAX.into()) as u64)
}

/// The nearest value of a type that is not a string.
pub fn whole(value: i128, data_type: DataType) -> Value {
    let (least, greatest) = data_type.integer_range().unwrap_or((i64::MIN.into(), i64::MAX.into()));
    match data_type.physical() {
        Physical::Int => Value::Int(value.clamp(least, greatest) as i64),
        Physical::UInt => Value::UInt(value.clamp(least, greatest) as u64),
        Physical::Bool => Value::Bool(value != 0),
        _ => number(value as f64, data_type),
    }
}

fn number(value: f64, data_type: DataType) -> Value {
    match data_type {
        DataType::Float => Value::Float((value as f32).clamp(f32::MIN, f32::MAX).into()),
        DataType::Double => Value::Float(value.clamp(f64::MIN, f64::MAX)),
        DataType::Decimal { precision, scale } => {
            let greatest = 10_i128.pow(precision.into()) - 1;
            Value::Decimal(((value * 10_f64.powi(scale.into())) as i128).clamp(-greatest, greatest))
        }
        _ => whole(value.round() as i128, data_type),
    }
}

fn length(data_type: DataType) -> u32 {
    if data_type == DataType::Blob { BLOB_BYTES } else { data_type.width() }
}

fn letters(count: u32, rng: &mut Rng) -> String {
    (0..count).map(|_| rng.alphanumeric()).collect()
}

fn any_value(data_type: DataType, rng: &mut Rng) -> Value {
    let (least, greatest) = data_type.integer_range().unwrap_or((1_500_000_000_000, 1_600_000_000_000));
    let thousandths = f64::from(rng.i32(-999_999..1_000_000)) / 1000.0;
    match (data_type, data_type.physical()) {
        (DataType::Json, _) => Domain::Object { members: 1, length: 8 }.draw(data_type, 0, rng),
        (DataType::Geometry(_), _) => {
            let point = format!("POINT({} {})", rng.i16(-180..180), rng.i8(-90..90));
            Value::Bytes(geometry::wkb_from_wkt(&point).expect("a point is valid"))
        }
        (DataType::Decimal { precision, .. }, _) => {
            let bound = 10_i128.pow(precision.into());
            Value::Decimal(rng.i128(1 - bound..bound))
        }
        (_, Physical::Bool) => Value::Bool(rng.bool()),
        (_, Physical::Int) => Value::Int(rng.i128(least + 1..=greatest) as i64),
        // Many readers of line protocol take an unsigned value only if it would fit a signed one.
        (_, Physical::UInt) => Value::UInt(rng.i128(0..=greatest.min(i64::MAX.into())) as u64),
        (_, Physical::Bytes) => letters(length(data_type), rng).into(),
        _ => number(thousandths, data_type),
    }
}
