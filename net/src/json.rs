//! The JSON bodies of TDengine's REST interface.
//!
//! Invariant: only [`ResultWriter::end`] closes a result's object, so a result that stops early is not valid JSON.

use std::ops::Range;

use jiff::tz::TimeZone;
use tidemill_core::{Batch, ByteStrings, Column, DataType, Error, Field, Precision, Values};

use crate::spelling::{self, Timestamps};

const TILE_ROWS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RowShape {
    Array,
    /// Keyed by column name.
    Object,
}

/// Writes one result, a slice of rows at a time.
pub struct ResultWriter {
    /// Each column's type, and the key that precedes its cells in an object.
    columns: Vec<(DataType, Vec<u8>)>,
    shape: RowShape,
    timestamps: Timestamps,
    rows: u64,
}

impl ResultWriter {
    pub fn begin(fields: &[Field], precision: Precision, zone: TimeZone, shape: RowShape, out: &mut Vec<u8>) -> Self {
        out.extend_from_slice(br#"{"code":0,"column_meta":"#);
        list(fields, out, |field, out| {
            out.push(b'[');
            string(field.name.as_bytes(), out);
            out.push(b',');
            match field.data_type {
                decimal @ DataType::Decimal { .. } => string(decimal.to_string().as_bytes(), out),
                other => string(other.name().as_bytes(), out),
            }
            out.push(b',');
            spelling::integer(field.data_type.width().into(), out);
            out.push(b']');
        });
        out.extend_from_slice(br#","data":["#);
        let describe = |field: &Field| {
            let mut key = Vec::new();
            if shape == RowShape::Object {
                string(field.name.as_bytes(), &mut key);
                key.push(b':');
            }
            (field.data_type, key)
        };
        let timestamps = Timestamps::new(zone, precision);
        Self { columns: fields.iter().map(describe).collect(), shape, timestamps, rows: 0 }
    }

    /// Writes the batch's rows from `first` on, and stops early once `out` has `bytes_max`. Returns the next row.
    pub fn rows(&mut self, batch: &Batch, first: usize, bytes_max: usize, out: &mut Vec<u8>) -> usize {
        assert_eq!(batch.columns.len(), self.columns.len(), "a batch does not fit its result");
        let columns = batch.columns.iter().zip(&self.columns);
        let mut sources = Vec::new();
        for (column, (data_type, key)) in columns {
            match (Source::new(column, *data_type, key), sources.last_mut()) {
                (Source::PlainIntegers(more), Some(Source::PlainIntegers(adjacent))) => {
                    adjacent.columns.extend(more.columns)
                }
                (source, _) => sources.push(source),
            }
        }
        let [open, close] = if self.shape == RowShape::Array { *b"[]" } else { *b"{}" };
        for tile in (first..batch.rows).step_by(TILE_ROWS).map(|start| start..batch.rows.min(start + TILE_ROWS)) {
            for source in &mut sources {
                if let Source::PlainIntegers(integers) = source {
                    integers.load(tile.clone());
                }
            }
            for row in tile.clone() {
                if self.rows > 0 {
                    out.push(b',');
                }
                out.push(open);
                for source in &sources {
                    match source {
                        Source::PlainIntegers(integers) => {
                            spelling::integers_and_commas(integers.row(row - tile.start), out)
                        }
                        Source::PlainTimestamps(values) => {
                            out.push(b'"');
                            self.timestamps.rfc3339(values[row], out);
                            out.extend_from_slice(b"\",");
                        }
                        Source::General(general) => general.write(row, &mut self.timestamps, out),
                    }
                }
                // The last comma is not read back, which would wait for the stores that overlap there.
                out.truncate(out.len() - usize::from(!sources.is_empty()));
                out.push(close);
                self.rows += 1;
                if out.len() >= bytes_max {
                    return row + 1;
                }
            }
        }
        batch.rows
    }

    pub fn end(self, timing_nanos: Option<u64>, warnings: &[String], out: &mut Vec<u8>) {
        out.extend_from_slice(br#"],"rows":"#);
        spelling::unsigned(self.rows, out);
        if let Some(nanos) = timing_nanos {
            out.extend_from_slice(br#","timing":"#);
            spelling::unsigned(nanos, out);
        }
        if !warnings.is_empty() {
            out.extend_from_slice(br#","warnings":"#);
            list(warnings, out, |warning, out| string(warning.as_bytes(), out));
        }
        out.push(b'}');
    }
}

/// The reply to a request that failed.
pub fn error(error: &Error, timing_nanos: u64, out: &mut Vec<u8>) {
    out.extend_from_slice(br#"{"code":"#);
    spelling::integer(error.code.0.into(), out);
    out.extend_from_slice(br#","desc":"#);
    string(error.message.as_bytes(), out);
    out.extend_from_slice(br#","timing":"#);
    spelling::unsigned(timing_nanos, out);
    out.push(b'}');
}

/// Where the cells of a column, or of adjacent ones, come from. Each is written with a comma after it.
enum Source<'a> {
    /// Without a key or a NULL. These take so little work that the general case's checks would double it.
    PlainIntegers(Integers<'a>),
    PlainTimestamps(&'a [i64]),
    General(General<'a>),
}

/// Adjacent columns. Those of one batch tend to lie a whole number of pages apart, so reading across them would evict
/// each one's cache line for the next.
struct Integers<'a> {
    columns: Vec<&'a [i64]>,
    /// Some rows, one after another.
    tile: Vec<i64>,
}

impl Integers<'_> {
    fn load(&mut self, rows: Range<usize>) {
        let width = self.columns.len();
        self.tile.resize(rows.len() * width, 0);
        for (position, column) in self.columns.iter().enumerate() {
            for (row, &value) in self.tile.chunks_exact_mut(width).zip(&column[rows.clone()]) {
                row[position] = value;
            }
        }
    }

    #[inline]
    fn row(&self, row_in_tile: usize) -> &[i64] {
        &self.tile[row_in_tile * self.columns.len()..][..self.columns.len()]
    }
}

struct General<'a> {
    key: &'a [u8],
    valid: Option<&'a [bool]>,
    cells: Cells<'a>,
}

impl<'a> Source<'a> {
    fn new(column: &'a Column, data_type: DataType, key: &'a [u8]) -> Self {
        let valid = column.valid.as_deref();
        match Cells::new(column, data_type) {
            Cells::Integer(values) if key.is_empty() && valid.is_none() => {
                Self::PlainIntegers(Integers { columns: vec![values], tile: Vec::new() })
            }
            Cells::Timestamp(values) if key.is_empty() && valid.is_none() => Self::PlainTimestamps(values),
            cells => Self::General(General { key, valid, cells }),
        }
    }
}

impl General<'_> {
    /// Out of line, to leave the loop over plain integers its registers.
    #[inline(never)]
    fn write(&self, row: usize, timestamps: &mut Timestamps, out: &mut Vec<u8>) {
        if !self.key.is_empty() {
            out.extend_from_slice(self.key);
        }
        match self.valid {
            Some(valid) if !valid[row] => out.extend_from_slice(b"null"),
            _ => self.cells.write(row, timestamps, out),
        }
        out.push(b',');
    }
}

/// One column's values, with the choice of their spelling made once per batch.
enum Cells<'a> {
    Bool(&'a [bool]),
    Integer(&'a [i64]),
    Timestamp(&'a [i64]),
    Unsigned(&'a [u64]),
    Float(&'a [f64]),
    Double(&'a [f64]),
    Decimal(&'a [i128], u8),
    Text(&'a ByteStrings),
    Json(&'a ByteStrings),
    Hex(&'a ByteStrings),
}

impl<'a> Cells<'a> {
    fn new(column: &'a Column, data_type: DataType) -> Self {
        match (&column.values, data_type) {
            (Values::Bool(values), _) => Self::Bool(values),
            (Values::Int(values), DataType::Timestamp) => Self::Timestamp(values),
            (Values::Int(values), _) => Self::Integer(values),
            (Values::UInt(values), _) => Self::Unsigned(values),
            (Values::Float(values), DataType::Float) => Self::Float(values),
            (Values::Float(values), _) => Self::Double(values),
            (Values::Decimal(values), DataType::Decimal { scale, .. }) => Self::Decimal(values, scale),
            (Values::Decimal(_), other) => panic!("a {other} column holds decimals"),
            (Values::Bytes(values), DataType::VarChar(_) | DataType::NChar(_)) => Self::Text(values),
            (Values::Bytes(values), DataType::Json) => Self::Json(values),
            (Values::Bytes(values), _) => Self::Hex(values),
        }
    }

    #[inline]
    fn write(&self, row: usize, timestamps: &mut Timestamps, out: &mut Vec<u8>) {
        match *self {
            Self::Bool(values) => out.extend_from_slice(if values[row] { b"true" } else { b"false" }),
            Self::Integer(values) => spelling::integer(values[row], out),
            Self::Timestamp(values) => quoted(out, |out| timestamps.rfc3339(values[row], out)),
            Self::Unsigned(values) => spelling::unsigned(values[row], out),
            Self::Float(values) if (values[row] as f32).is_finite() => spelling::float(values[row] as f32, out),
            Self::Double(values) if values[row].is_finite() => spelling::double(values[row], out),
            Self::Decimal(values, scale) => quoted(out, |out| spelling::decimal(values[row], scale, out)),
            Self::Text(values) => string(values.get(row), out),
            Self::Json(values) if !values.get(row).is_empty() => out.extend_from_slice(values.get(row)),
            Self::Hex(values) => quoted(out, |out| spelling::hex(values.get(row), out)),
            Self::Float(_) | Self::Double(_) | Self::Json(_) => out.extend_from_slice(b"null"),
        }
    }
}

#[inline]
fn quoted(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    out.push(b'"');
    write(out);
    out.push(b'"');
}

fn list<T>(items: &[T], out: &mut Vec<u8>, write: impl Fn(&T, &mut Vec<u8>)) {
    out.push(b'[');
    for (position, item) in items.iter().enumerate() {
        if position > 0 {
            out.push(b',');
        }
        write(item, out);
    }
    out.push(b']');
}

/// Bytes that are not UTF-8 pass through, as they do in TDengine.
fn string(mut text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    while let Some(at) = text.iter().position(|&byte| byte < b' ' || byte == b'"' || byte == b'\\') {
        out.extend_from_slice(&text[..at]);
        match text[at] {
            b'\n' => out.extend_from_slice(br"\n"),
            b'\r' => out.extend_from_slice(br"\r"),
            b'\t' => out.extend_from_slice(br"\t"),
            byte @ (b'"' | b'\\') => out.extend_from_slice(&[b'\\', byte]),
            byte => {
                out.extend_from_slice(br"\u00");
                spelling::hex(&[byte], out);
            }
        }
        text = &text[at + 1..];
    }
    out.extend_from_slice(text);
    out.push(b'"');
}

#[cfg(test)]
mod tests {
    use tidemill_core::Value;
    use tidemill_core::testing::seeded_rng;

    use super::*;

    fn written(cells: &[(DataType, Value)], rows: usize, shape: RowShape) -> String {
        let fields: Vec<_> = cells.iter().zip('a'..).map(|(cell, name)| Field::new(name, cell.0)).collect();
        let columns = cells.iter().map(|(data_type, value)| Column::repeated(data_type.physical(), value, rows));
        let (batch, mut out, mut next) = (Batch::new(columns.collect(), rows), Vec::new(), 0);
        let mut writer = ResultWriter::begin(&fields, Precision::Millis, TimeZone::UTC, shape, &mut out);
        while next < rows {
            next = writer.rows(&batch, next, 0, &mut out);
        }
        writer.end(None, &[], &mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn results_have_the_documented_shape() {
        let cells = [(DataType::Timestamp, Value::Int(1)), (DataType::VarChar(16), "x".into())];
        let head = r#"{"code":0,"column_meta":[["a","TIMESTAMP",8],["b","VARCHAR",16]],"data":"#;
        let (array, object) = (r#"["1970-01-01T00:00:00.001Z","x"]"#, r#"{"a":"1970-01-01T00:00:00.001Z","b":"x"}"#);
        assert_eq!(written(&cells, 0, RowShape::Array), format!(r#"{head}[],"rows":0}}"#));
        assert_eq!(written(&cells, 2, RowShape::Array), format!(r#"{head}[{array},{array}],"rows":2}}"#));
        assert_eq!(written(&cells, 1, RowShape::Object), format!(r#"{head}[{object}],"rows":1}}"#));
    }

    #[test]
    fn each_type_has_its_spelling() {
        let cells = [
            (DataType::Bool, Value::Bool(true)),
            (DataType::Int, Value::Null),
            (DataType::UBigInt, Value::UInt(u64::MAX)),
            (DataType::Float, Value::Float(10.3f32.into())),
            (DataType::Double, Value::Float(f64::NAN)),
            (DataType::Decimal { precision: 5, scale: 2 }, Value::Decimal(-150)),
            (DataType::Json, r#"{"k":1}"#.into()),
            (DataType::VarBinary(4), Value::Bytes(vec![0x98, 0xF4])),
            (DataType::NChar(8), "\"é\\\n\u{1}".into()),
        ];
        let json = written(&cells, 1, RowShape::Array);
        let row = r#"[true,null,18446744073709551615,10.3,null,"-1.50",{"k":1},"98f4","\"é\\\n\u0001"]"#;
        assert!(json.contains(row) && json.contains(r#"["f","DECIMAL(5,2)",8]"#), "{json}");
    }

    #[test]
    fn any_text_stays_one_string() {
        let mut rng = seeded_rng();
        for _ in 0..2000 {
            let text: String = (0..rng.usize(..12)).map(|_| rng.char('\0'..'\u{A0}')).collect();
            let json = written(&[(DataType::NChar(12), text.as_str().into())], 1, RowShape::Array);
            assert_eq!(serde_json::from_str::<serde_json::Value>(&json).unwrap()["data"][0][0], text);
        }
    }
}
