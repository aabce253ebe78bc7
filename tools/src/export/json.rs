//! An array of objects, one to a line.

use std::io::Write;

use tidemill_core::{Batch, DataType, Physical};
use tidemill_net::spelling::Timestamps;

use super::{Encoder, Style, is_finite};
use crate::Result;
use crate::shape::Shape;
use crate::text::spell;

pub struct Json<'a> {
    /// Each column's `"name":` and type.
    keys: Vec<(String, DataType)>,
    /// `None` for ticks.
    timestamps: Option<Timestamps>,
    has_rows: bool,
    out: &'a mut (dyn Write + Send),
}

impl<'a> Json<'a> {
    pub fn new(shape: Shape, style: &Style, out: &'a mut (dyn Write + Send)) -> Self {
        let keys = shape.members.iter().map(|member| (format!("{}:", string(&member.name)), member.data_type));
        let timestamps = (!style.raw_timestamps).then(|| Timestamps::new(style.zone.clone(), shape.precision));
        Self { keys: keys.collect(), timestamps, has_rows: false, out }
    }
}

/// JSON allows the second range of control characters as it is, but terminals act on it.
fn string(text: &str) -> String {
    let spelled = serde_json::Value::from(text).to_string();
    if !spelled.contains(char::is_control) {
        return spelled;
    }
    let escaped = |it: char| if it.is_control() { format!("\\u{:04x}", it as u32) } else { it.into() };
    spelled.chars().map(escaped).collect()
}

impl Encoder for Json<'_> {
    fn add(&mut self, batch: &Batch) -> Result<()> {
        let (mut text, mut value) = (Vec::new(), Vec::new());
        for row in 0..batch.rows {
            text.extend_from_slice(if std::mem::replace(&mut self.has_rows, true) { b",\n{" } else { b"[\n{" });
            for (column, (key, data_type)) in batch.columns.iter().zip(&self.keys) {
                text.extend_from_slice(key.as_bytes());
                match (*data_type, &mut self.timestamps) {
                    _ if !column.is_valid(row) || !is_finite(column, row) => text.extend_from_slice(b"null"),
                    (DataType::Timestamp, Some(timestamps)) => {
                        text.push(b'"');
                        timestamps.rfc3339(column.ints()[row], &mut text);
                        text.push(b'"');
                    }
                    (data_type, _) if matches!(data_type.physical(), Physical::Bytes | Physical::Decimal) => {
                        value.clear();
                        spell(column, row, data_type, &mut value);
                        text.extend_from_slice(string(&String::from_utf8_lossy(&value)).as_bytes());
                    }
                    (data_type, _) => spell(column, row, data_type, &mut text),
                }
                text.push(b',');
            }
            text.pop();
            text.push(b'}');
        }
        Ok(self.out.write_all(&text)?)
    }

    fn finish(self: Box<Self>) -> Result<()> {
        Ok(self.out.write_all(if self.has_rows { b"\n]\n" } else { b"[]\n" })?)
    }
}
