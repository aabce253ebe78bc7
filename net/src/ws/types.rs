//! The numbers by which TDengine knows types, and the packed form of values of a fixed width.

use tidemill_core::{Column, DataType, Precision, Result, Values, bail, limits};

/// In one message. A NULL may take one byte there and eight in memory, so the message's length is too loose a bound.
pub const VALUES_MAX: usize = 16 << 20;

const LONGEST: u32 = limits::COLUMN_LENGTH_MAX;

const TYPES: [(u8, DataType); 21] = [
    (0, DataType::Null),
    (1, DataType::Bool),
    (2, DataType::TinyInt),
    (3, DataType::SmallInt),
    (4, DataType::Int),
    (5, DataType::BigInt),
    (6, DataType::Float),
    (7, DataType::Double),
    (8, DataType::VarChar(LONGEST)),
    (9, DataType::Timestamp),
    (10, DataType::NChar(LONGEST)),
    (11, DataType::UTinyInt),
    (12, DataType::USmallInt),
    (13, DataType::UInt),
    (14, DataType::UBigInt),
    (15, DataType::Json),
    (16, DataType::VarBinary(LONGEST)),
    (17, DataType::Decimal { precision: 38, scale: 0 }),
    (18, DataType::Blob),
    (20, DataType::Geometry(LONGEST)),
    (21, DataType::Decimal { precision: 18, scale: 0 }),
];

/// The widest type with this number.
pub fn from_id(id: usize) -> Result<DataType> {
    match TYPES.iter().find(|(known, _)| usize::from(*known) == id) {
        Some(&(_, data_type)) => Ok(data_type),
        None => bail!(BAD_MESSAGE, "no type has the number {id}; check the client that sent it"),
    }
}

pub fn id(data_type: DataType) -> u8 {
    let widest = match data_type {
        DataType::Decimal { precision, .. } => {
            DataType::Decimal { precision: if precision <= 18 { 18 } else { 38 }, scale: 0 }
        }
        other => other.with_length(LONGEST),
    };
    TYPES.iter().find(|(_, known)| *known == widest).expect("every type has a number").0
}

/// The type that a result's column is announced as. Clients cannot read the type of a bare NULL.
pub fn announced(data_type: DataType) -> DataType {
    if data_type == DataType::Null { DataType::VarChar(0) } else { data_type }
}

pub fn precision_id(precision: Precision) -> u8 {
    match precision {
        Precision::Millis => 0,
        Precision::Micros => 1,
        Precision::Nanos => 2,
    }
}

/// Counts a message's values against [`VALUES_MAX`].
#[derive(Default)]
pub struct Allowance(usize);

impl Allowance {
    /// What an empty column weighs, in values.
    const COLUMN_WEIGHT: usize = 12;

    pub fn spend_on_column(&mut self, rows: usize) -> Result<()> {
        self.0 += rows + Self::COLUMN_WEIGHT;
        if self.0 > VALUES_MAX {
            bail!(BAD_PARAMETER, "the message holds more than {VALUES_MAX} values; bind fewer rows at once");
        }
        Ok(())
    }
}

pub fn column(values: Values, valid: Vec<bool>) -> Column {
    Column { values, valid: valid.contains(&false).then_some(valid) }
}

/// Widens packed values. Panics for a type that has no fixed width.
pub fn unpack(data_type: DataType, bytes: &[u8]) -> Values {
    fn each<const N: usize, Narrow, Wide: From<Narrow>>(bytes: &[u8], read: impl Fn([u8; N]) -> Narrow) -> Vec<Wide> {
        bytes.as_chunks().0.iter().map(|&packed| read(packed).into()).collect()
    }
    match data_type {
        DataType::Bool => Values::Bool(each(bytes, |[byte]| byte != 0)),
        DataType::TinyInt => Values::Int(each(bytes, i8::from_le_bytes)),
        DataType::SmallInt => Values::Int(each(bytes, i16::from_le_bytes)),
        DataType::Int => Values::Int(each(bytes, i32::from_le_bytes)),
        DataType::BigInt | DataType::Timestamp => Values::Int(each(bytes, i64::from_le_bytes)),
        DataType::UTinyInt => Values::UInt(each(bytes, u8::from_le_bytes)),
        DataType::USmallInt => Values::UInt(each(bytes, u16::from_le_bytes)),
        DataType::UInt => Values::UInt(each(bytes, u32::from_le_bytes)),
        DataType::UBigInt => Values::UInt(each(bytes, u64::from_le_bytes)),
        DataType::Float => Values::Float(each(bytes, f32::from_le_bytes)),
        DataType::Double => Values::Float(each(bytes, f64::from_le_bytes)),
        DataType::Decimal { precision: ..=18, .. } => Values::Decimal(each(bytes, i64::from_le_bytes)),
        DataType::Decimal { .. } => Values::Decimal(each(bytes, i128::from_le_bytes)),
        other => panic!("{other} has no fixed width"),
    }
}

/// Narrows values to the width of their type. Panics for strings.
pub fn pack(data_type: DataType, values: &Values, out: &mut Vec<u8>) {
    fn each<const N: usize, T: Copy>(values: &[T], out: &mut Vec<u8>, write: impl Fn(T) -> [u8; N]) {
        out.extend(values.iter().flat_map(|&value| write(value)));
    }
    match (values, data_type.width()) {
        (Values::Bool(values), _) => each(values, out, |value| [value.into()]),
        (Values::Int(values), 1) => each(values, out, |value| [value as u8]),
        (Values::Int(values), 2) => each(values, out, |value| (value as u16).to_le_bytes()),
        (Values::Int(values), 4) => each(values, out, |value| (value as u32).to_le_bytes()),
        (Values::Int(values), _) => each(values, out, i64::to_le_bytes),
        (Values::UInt(values), 1) => each(values, out, |value| [value as u8]),
        (Values::UInt(values), 2) => each(values, out, |value| (value as u16).to_le_bytes()),
        (Values::UInt(values), 4) => each(values, out, |value| (value as u32).to_le_bytes()),
        (Values::UInt(values), _) => each(values, out, u64::to_le_bytes),
        (Values::Float(values), 4) => each(values, out, |value| (value as f32).to_le_bytes()),
        (Values::Float(values), _) => each(values, out, f64::to_le_bytes),
        (Values::Decimal(values), 8) => each(values, out, |value| (value as i64).to_le_bytes()),
        (Values::Decimal(values), _) => each(values, out, i128::to_le_bytes),
        (Values::Bytes(_), _) => panic!("{data_type} has no fixed width"),
    }
}
