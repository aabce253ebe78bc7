//! Results as text for a terminal.
//!
//! Invariant: stored text never reaches the terminal as a control character, and memory does not grow with a result.

use std::io::{self, Write};

use jiff::tz::TimeZone;
use tidemill_core::{Batch, Column, DataType, Field, Physical};
use tidemill_net::native::Heading;
use tidemill_net::spelling::Timestamps;
use unicode_width::UnicodeWidthStr;

use crate::text::{printable, spell};

/// Rows are held until their cells have this much text, and aligned together.
const PAGE_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Style {
    pub zone: TimeZone,
    pub raw_timestamps: bool,
    /// Longer strings are cut, and end in `...`.
    pub string_width_max: Option<usize>,
}

pub struct Table {
    fields: Vec<Field>,
    names: Vec<String>,
    style: Style,
    timestamps: Timestamps,
    vertical: bool,
    /// Row after row.
    page: Vec<String>,
    page_bytes: usize,
    /// Those of the last heading printed.
    widths: Option<Vec<usize>>,
    rows: u64,
}

impl Table {
    pub fn new(heading: &Heading, style: &Style, vertical: bool) -> Self {
        Self {
            fields: heading.fields.clone(),
            names: heading.fields.iter().map(|field| printable(field.name.as_bytes())).collect(),
            style: style.clone(),
            timestamps: Timestamps::new(style.zone.clone(), heading.precision),
            vertical,
            page: Vec::new(),
            page_bytes: 0,
            widths: None,
            rows: 0,
        }
    }

    pub fn add(&mut self, batch: &Batch, out: &mut impl Write) -> io::Result<()> {
        for row in 0..batch.rows {
            for (position, column) in batch.columns.iter().enumerate() {
                let cell = self.cell(column, row, self.fields[position].data_type);
                self.page_bytes += cell.len() + 1;
                self.page.push(cell);
            }
            self.rows += 1;
            if self.vertical {
                self.print_record(out)?;
            } else if self.page_bytes >= PAGE_BYTES {
                self.print_page(out)?;
            }
        }
        Ok(())
    }

    /// Returns the number of rows.
    pub fn finish(mut self, out: &mut impl Write) -> io::Result<u64> {
        self.print_held(out).map(|()| self.rows)
    }

    pub fn print_held(&mut self, out: &mut impl Write) -> io::Result<()> {
        if self.vertical { Ok(()) } else { self.print_page(out) }
    }

    fn print_record(&mut self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "{0} {1}.row {0}", "*".repeat(27), self.rows)?;
        let width = self.names.iter().map(|name| name.width()).max().unwrap_or(0);
        let mut cells = self.names.iter().zip(self.page.drain(..));
        cells.try_for_each(|(name, cell)| writeln!(out, "{}{name}: {cell}", " ".repeat(width - name.width())))
    }

    /// The heading is repeated if a later page needs wider columns.
    fn print_page(&mut self, out: &mut impl Write) -> io::Result<()> {
        let page = std::mem::take(&mut self.page);
        let rows = page.chunks(self.fields.len().max(1));
        let mut widths = self.widths.clone().unwrap_or_else(|| self.names.iter().map(|name| name.width()).collect());
        for row in rows.clone() {
            widths.iter_mut().zip(row).for_each(|(width, cell)| *width = cell.width().max(*width));
        }
        if self.widths.as_ref() != Some(&widths) {
            self.print_row(&self.names, &widths, out)?;
            writeln!(out, "{}", "=".repeat(widths.iter().map(|width| width + 3).sum()))?;
        }
        rows.into_iter().try_for_each(|row| self.print_row(row, &widths, out))?;
        (self.widths, self.page_bytes) = (Some(widths), 0);
        Ok(())
    }

    fn print_row(&self, cells: &[String], widths: &[usize], out: &mut impl Write) -> io::Result<()> {
        for ((cell, width), field) in cells.iter().zip(widths).zip(&self.fields) {
            let padding = " ".repeat(width - cell.width());
            let (left, right) = if field.data_type.is_numeric() { (&padding, cell) } else { (cell, &padding) };
            write!(out, " {left}{right} |")?;
        }
        writeln!(out)
    }

    fn cell(&mut self, column: &Column, row: usize, data_type: DataType) -> String {
        let mut text = Vec::new();
        match data_type {
            _ if !column.is_valid(row) => return "NULL".to_owned(),
            DataType::Timestamp if !self.style.raw_timestamps => self.timestamps.local(column.ints()[row], &mut text),
            _ => spell(column, row, data_type, &mut text),
        }
        if column.physical() == Physical::Bytes { self.shortened(printable(&text)) } else { printable(&text) }
    }

    fn shortened(&self, text: String) -> String {
        let Some(width_max) = self.style.string_width_max.filter(|&width_max| text.width() > width_max) else {
            return text;
        };
        let starts = text.char_indices().map(|(at, _)| &text[..at]);
        format!("{}...", starts.take_while(|start| start.width() + "...".len() <= width_max).last().unwrap_or(""))
    }
}

#[cfg(test)]
mod tests {
    use tidemill_core::{Precision, Value};

    use super::*;

    fn printed(rows: &[(Value, i64)], string_width_max: Option<usize>, vertical: bool) -> String {
        let fields = vec![Field::new("城市", DataType::NChar(99)), Field::new("n", DataType::Int)];
        let mut batch = Batch::empty(fields.iter().map(|field| field.data_type));
        rows.iter().for_each(|(text, number)| batch.push_row(&[text.clone(), Value::Int(*number)]));
        let style = Style { zone: TimeZone::UTC, raw_timestamps: false, string_width_max };
        let mut table = Table::new(&Heading { fields, precision: Precision::Millis }, &style, vertical);
        let mut out = Vec::new();
        table.add(&batch, &mut out).unwrap();
        assert_eq!(table.finish(&mut out).unwrap(), rows.len() as u64);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn wide_characters_line_up() {
        let table = printed(&[("北京市".into(), 7), ("e\u{301}".into(), -12), (Value::Null, 0)], None, false);
        let wanted =
            [" 城市   |   n |", "===============", " 北京市 |   7 |", " e\u{301}      | -12 |", " NULL   |   0 |"];
        assert_eq!(table.lines().collect::<Vec<_>>(), wanted);
    }

    #[test]
    fn a_record_is_printed_vertically_and_cut_by_width() {
        assert!(printed(&[("北京市朝阳区".into(), 7)], Some(8), true).ends_with("*\n城市: 北京...\n   n: 7\n"));
    }

    #[test]
    fn a_wider_page_gets_its_own_heading() {
        let mut rows = vec![("x".repeat(99).into(), 1); 3 * PAGE_BYTES / 100];
        rows.push(("x".into(), 1000));
        let table = printed(&rows, None, false);
        assert_eq!((table.matches("城市").count(), table.lines().count()), (2, rows.len() + 4));
    }
}
