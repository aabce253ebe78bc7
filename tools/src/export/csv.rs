//! RFC 4180, or the same with tabs. Strings always have quotes and nothing else has, so an empty cell is a NULL and `"7"` is text.

use std::io::Write;

use tidemill_core::{Batch, DataType, Physical};
use tidemill_net::spelling::Timestamps;

use super::{Audience, Encoder, Format, Style, utf8};
use crate::Result;
use crate::shape::Shape;
use crate::text::{is_formula, printable, quoted_cell, report, spell};

pub struct Csv<'a> {
    shape: Shape,
    audience: Audience,
    separator: &'static str,
    /// `None` for ticks.
    timestamps: Option<Timestamps>,
    text: Vec<u8>,
    has_formula: bool,
    out: &'a mut (dyn Write + Send),
}

impl<'a> Csv<'a> {
    pub fn new(shape: Shape, style: &Style, out: &'a mut (dyn Write + Send)) -> Self {
        let names = shape.members.iter().map(|member| match &member.name {
            name if name.chars().all(|letter| letter.is_alphanumeric() || letter == '_') => name.clone(),
            name => cell(name, style.audience),
        });
        let mark = if style.audience == Audience::Spreadsheet { "\u{FEFF}" } else { "" };
        let separator = if style.format == Format::Tsv { "\t" } else { "," };
        let text = format!("{mark}{}\n", names.collect::<Vec<_>>().join(separator)).into_bytes();
        let timestamps = (!style.raw_timestamps).then(|| Timestamps::new(style.zone.clone(), shape.precision));
        Self { shape, audience: style.audience, separator, timestamps, text, has_formula: false, out }
    }
}

fn cell(text: &str, audience: Audience) -> String {
    match audience {
        Audience::Terminal => quoted_cell(&printable(text.as_bytes()), false),
        _ => quoted_cell(text, audience != Audience::Program),
    }
}

impl Encoder for Csv<'_> {
    fn add(&mut self, batch: &Batch) -> Result<()> {
        let mut string = Vec::new();
        for row in 0..batch.rows {
            for (column, member) in batch.columns.iter().zip(&self.shape.members) {
                match (member.data_type, &mut self.timestamps) {
                    _ if !column.is_valid(row) => {}
                    (DataType::Timestamp, Some(timestamps)) if self.audience == Audience::Spreadsheet => {
                        timestamps.local(column.ints()[row], &mut self.text);
                    }
                    (DataType::Timestamp, Some(timestamps)) => timestamps.rfc3339(column.ints()[row], &mut self.text),
                    (data_type, _) if data_type.physical() == Physical::Bytes => {
                        string.clear();
                        spell(column, row, data_type, &mut string);
                        let string = utf8(&string, member)?;
                        self.has_formula |= is_formula(string);
                        self.text.extend_from_slice(cell(string, self.audience).as_bytes());
                    }
                    (data_type, _) => spell(column, row, data_type, &mut self.text),
                }
                self.text.extend_from_slice(self.separator.as_bytes());
            }
            self.text.pop();
            self.text.push(b'\n');
        }
        self.out.write_all(&self.text)?;
        self.text.clear();
        Ok(())
    }

    fn finish(self: Box<Self>) -> Result<()> {
        if self.has_formula && self.audience == Audience::Program {
            report("note", "a spreadsheet would take some of this text for formulas; `export --spreadsheet` guards it");
        }
        Ok(self.out.write_all(&self.text)?)
    }
}
