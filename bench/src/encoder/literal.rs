//! One name or value, as SQL and line protocol spell it.

use tidemill_core::{DataType, Field, Value, geometry};
use tidemill_net::spelling;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    Sql,
    /// What InfluxDB understands. TDengine's prefixes mark only the types that InfluxDB lacks.
    Lines,
}

pub fn quoted(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

pub fn write(value: &Value, data_type: DataType, syntax: Syntax, out: &mut Vec<u8>) {
    match (value, syntax) {
        (Value::Bytes(bytes), _) => {
            out.extend_from_slice(match (data_type, syntax) {
                (DataType::VarBinary(_) | DataType::Blob, Syntax::Lines) => b"B\"",
                (DataType::Geometry(_), Syntax::Lines) => b"G\"",
                _ => b"\"",
            });
            match data_type.is_text() || data_type == DataType::Json {
                true => write_escaped(bytes, b"\"\\", out),
                false => write_bare(value, data_type, out),
            }
            out.push(b'"');
        }
        (Value::Int(_) | Value::UInt(_), Syntax::Lines) => {
            write_bare(value, data_type, out);
            out.push(if matches!(value, Value::Int(_)) { b'i' } else { b'u' });
        }
        _ => write_bare(value, data_type, out),
    }
}

/// Without quotes or a suffix.
pub fn write_bare(value: &Value, data_type: DataType, out: &mut Vec<u8>) {
    match (value, data_type) {
        (Value::Null, _) => out.extend_from_slice(b"NULL"),
        (Value::Bool(value), _) => out.extend_from_slice(if *value { b"true" } else { b"false" }),
        (Value::Int(value), _) => spelling::integer(*value, out),
        (Value::UInt(value), _) => spelling::unsigned(*value, out),
        (Value::Float(value), DataType::Float) => spelling::float(*value as f32, out),
        (Value::Float(value), _) => spelling::double(*value, out),
        (Value::Decimal(value), DataType::Decimal { scale, .. }) => spelling::decimal(*value, scale, out),
        (Value::Decimal(value), _) => spelling::decimal(*value, 0, out),
        (Value::Bytes(bytes), DataType::VarBinary(_) | DataType::Blob) => {
            out.extend_from_slice(br"\x");
            spelling::hex(bytes, out);
        }
        (Value::Bytes(bytes), DataType::Geometry(_)) => {
            out.extend(geometry::exact_wkt_from_wkb(bytes).unwrap_or_default().bytes());
        }
        (Value::Bytes(bytes), _) => out.extend_from_slice(bytes),
    }
}

pub fn bare(value: &Value, data_type: DataType) -> String {
    let mut text = Vec::new();
    write_bare(value, data_type, &mut text);
    String::from_utf8_lossy(&text).into_owned()
}

pub fn write_escaped(text: &[u8], special: &[u8], out: &mut Vec<u8>) {
    for &byte in text {
        if special.contains(&byte) {
            out.push(b'\\');
        }
        out.push(byte);
    }
}

fn write_name(name: &str, out: &mut Vec<u8>) {
    out.push(b',');
    write_escaped(name.as_bytes(), b", =", out);
    out.push(b'=');
}

/// A line leaves out a field that is NULL.
pub fn write_field(field: &Field, value: &Value, out: &mut Vec<u8>) {
    if !value.is_null() {
        write_name(&field.name, out);
        write(value, field.data_type, Syntax::Lines, out);
    }
}

/// A line leaves out a tag that is NULL or empty.
pub fn write_tag(name: &str, value: &Value, data_type: DataType, out: &mut Vec<u8>) {
    if !value.is_null() && value.as_bytes() != Some(b"") {
        write_name(name, out);
        match value.as_bytes().filter(|_| data_type.is_text()) {
            Some(text) => write_escaped(text, b", =", out),
            None => write_escaped(bare(value, data_type).as_bytes(), b", =", out),
        }
    }
}
