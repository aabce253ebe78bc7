//! CAST, which forgives: text that is no number is 0, integers wrap and strings are cut. Only DECIMAL overflows.

use std::borrow::Cow;

use tidemill_core::{Column, DataType, Physical, Result, Value, geometry};

use super::operand::{Operand, Operands, finite};
use super::{decimal, json, text};
use crate::time::Calendar;

pub(super) fn is_possible(from: DataType, to: DataType) -> bool {
    use DataType::*;
    match (from, to) {
        (Null, _) => true,
        (_, Null) => false,
        _ if from.same_kind(to) => true,
        (VarChar(_) | NChar(_), _) | (_, VarChar(_) | NChar(_)) => true,
        (VarBinary(_) | Blob | Geometry(_), VarBinary(_) | Blob) => true,
        (VarBinary(_) | Blob | Geometry(_), _) => false,
        _ => to.physical() != Physical::Bytes,
    }
}

pub(super) fn cast(operands: Operands, to: DataType, calendar: &Calendar) -> Result<Column> {
    let source = &operands[0];
    match (source.data_type, source.column.physical(), to.physical()) {
        (DataType::Null, ..) => Ok(Column::nulls(to.physical(), operands.rows)),
        (.., Physical::Bytes) => to_string(operands, to),
        (_, Physical::Bytes, _) => from_string(operands, to, calendar),
        (.., Physical::Decimal) => to_decimal(operands, to),
        (_, Physical::Float, Physical::Bool) => Ok(operands.unary(|value: f64| value != 0.0)),
        (_, Physical::Decimal, Physical::Bool) => Ok(operands.unary(|value: i128| value != 0)),
        (_, from, Physical::Float) => Ok(narrowed(to_double(operands, from), to)),
        (_, Physical::Int, Physical::Int) => {
            let spare_bits = 64 - 8 * to.width();
            Ok(operands.unary(|value: i64| value << spare_bits >> spare_bits))
        }
        (_, Physical::Bool, _) => integers(operands, to, |row| source.get::<bool>(row).into()),
        (_, Physical::Int, _) => integers(operands, to, |row| source.get::<i64>(row).into()),
        (_, Physical::UInt, _) => integers(operands, to, |row| source.get::<u64>(row).into()),
        (_, Physical::Float, _) => integers(operands, to, |row| source.get::<f64>(row) as i128),
        (_, Physical::Decimal, _) => {
            integers(operands, to, |row| decimal::rescale(source.get(row), source.scale(), 0).unwrap_or_default())
        }
    }
}

fn to_double(operands: Operands, from: Physical) -> Column {
    let scale = operands[0].scale();
    match from {
        Physical::Bool => operands.unary(|value: bool| f64::from(value)),
        Physical::Int => operands.unary(|value: i64| value as f64),
        Physical::UInt => operands.unary(|value: u64| value as f64),
        Physical::Decimal => operands.unary(|value| decimal::to_f64(value, scale)),
        _ => operands.unary(|value: f64| value),
    }
}

/// Rounds doubles to FLOAT if that is their type.
pub(super) fn narrowed(mut column: Column, data_type: DataType) -> Column {
    let (DataType::Float, tidemill_core::Values::Float(values)) = (data_type, &mut column.values) else {
        return column;
    };
    values.iter_mut().for_each(|value| *value = f64::from(*value as f32));
    finite(column)
}

/// A column of an integer type, a timestamp or BOOL, from the low bits of each integer.
fn integers(operands: Operands, to: DataType, mut integer: impl FnMut(usize) -> i128) -> Result<Column> {
    let spare_bits = 64 - 8 * to.width();
    match to.physical() {
        Physical::Bool => operands.map(|row| Some(integer(row) != 0)),
        Physical::UInt => operands.map(|row| Some((integer(row) as u64) << spare_bits >> spare_bits)),
        _ => operands.map(|row| Some((integer(row) as i64) << spare_bits >> spare_bits)),
    }
}

fn to_decimal(operands: Operands, to: DataType) -> Result<Column> {
    let (source, (precision, scale)) = (&operands[0], decimal::shape_of(to).unwrap_or_default());
    operands.try_map(|row| {
        let value = match source.column.physical() {
            Physical::Bool => decimal::rescale(source.get::<bool>(row).into(), 0, scale),
            Physical::Int => decimal::rescale(source.get::<i64>(row).into(), 0, scale),
            Physical::UInt => decimal::rescale(source.get::<u64>(row).into(), 0, scale),
            Physical::Float => decimal::parse(&text::float(source.get(row), source.data_type), scale),
            Physical::Decimal => decimal::rescale(source.get(row), source.scale(), scale),
            Physical::Bytes => match text::leading_number(&content(source, row)) {
                [] => Some(0),
                number => decimal::parse(&String::from_utf8_lossy(number), scale),
            },
        };
        decimal::checked(value, precision).map(Some)
    })
}

fn content<'a>(source: &'a Operand, row: usize) -> Cow<'a, [u8]> {
    if source.data_type == DataType::Json { json::unquoted(source.bytes(row)) } else { source.bytes(row).into() }
}

fn from_string(operands: Operands, to: DataType, calendar: &Calendar) -> Result<Column> {
    let content = |row| content(&operands[0], row);
    match to {
        DataType::Decimal { .. } => to_decimal(operands, to),
        DataType::Float | DataType::Double => {
            Ok(narrowed(finite(operands.map(|row| Some(text::leading_float(&content(row))))?), to))
        }
        DataType::Bool => operands.map(|row| {
            let content = content(row);
            Some(content.trim_ascii().eq_ignore_ascii_case(b"true") || text::leading_float(&content) != 0.0)
        }),
        DataType::Timestamp => {
            let mut local = calendar.local_time();
            operands.map(|row| {
                let content = content(row);
                Some(local.parse(&content).or_else(|| str::from_utf8(&content).ok()?.trim().parse().ok()).unwrap_or(0))
            })
        }
        _ => integers(operands, to, |row| text::leading_integer(&content(row))),
    }
}

fn to_string(operands: Operands, to: DataType) -> Result<Column> {
    let (source, from) = (&operands[0], operands[0].data_type);
    operands.try_write(|row, out| {
        let converted = match (from, to) {
            _ if from.same_kind(to) => Some(source.bytes(row).into()),
            (_, DataType::Json) => json::normalize(source.bytes(row))?.as_bytes().map(|json| json.to_vec().into()),
            (_, DataType::Geometry(_)) => {
                Some(geometry::wkb_from_wkt(&String::from_utf8_lossy(source.bytes(row)))?.into())
            }
            (DataType::Json, _) => Some(content(source, row)),
            _ if from.is_text() || !to.is_text() => Some(source.bytes(row).into()),
            _ => {
                let value: Value = source.column.value(if source.is_constant { 0 } else { row });
                text::plain(&value, from).map(|text| text.into_bytes().into())
            }
        };
        let Some(converted): Option<Cow<[u8]>> = converted else { return Ok(false) };
        // Part of a shape would be no shape.
        out.extend_from_slice(if let DataType::Geometry(_) = to { &converted } else { text::cut(&converted, to) });
        Ok(true)
    })
}
