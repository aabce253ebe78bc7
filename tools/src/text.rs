//! Messages and stored values as text, and what keeps that text from acting on a terminal or a spreadsheet.

use std::io::{self, Write};

use tidemill_core::{Column, DataType, Values, geometry};
use tidemill_net::spelling;

/// Prints a line about the work. Unlike `println!`, it lets the work go on when the reader has gone away.
pub fn say(line: &str) {
    _ = writeln!(io::stdout(), "{}", printable(line.as_bytes()));
}

/// The same on standard error. Messages quote what users wrote or stored, so only line breaks stay as they are.
pub fn remark(message: &str) {
    let lines: Vec<_> = message.lines().map(|line| printable(line.as_bytes()) + "\n").collect();
    _ = io::stderr().write_all(lines.concat().as_bytes());
}

pub fn report(subject: &str, message: &str) {
    remark(&format!("{subject}: {message}"));
}

/// Spells out what a terminal would act on or could not show.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            let reorders = matches!(character, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
            if character.is_control() || reorders {
                text.extend(character.escape_default());
            } else {
                text.push(character);
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// Whether it needs an apostrophe before it in a spreadsheet. So does such text that has apostrophes already, so that
/// taking one away always gives the text back.
pub fn is_formula(text: &str) -> bool {
    let text = text.trim_start_matches('\'');
    text.starts_with(['\t', '\r', '\n']) || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}

pub fn quoted_cell(text: &str, guards_formulas: bool) -> String {
    format!("\"{}{}\"", if guards_formulas && is_formula(text) { "'" } else { "" }, text.replace('"', "\"\""))
}

/// As INSERT reads it back, without quotes. A timestamp is its ticks. The value must not be NULL.
pub fn spell(column: &Column, row: usize, data_type: DataType, out: &mut Vec<u8>) {
    match (&column.values, data_type) {
        (Values::Bool(values), _) => out.extend_from_slice(if values[row] { b"true" } else { b"false" }),
        (Values::Int(values), _) => spelling::integer(values[row], out),
        (Values::UInt(values), _) => spelling::unsigned(values[row], out),
        (Values::Float(values), DataType::Float) if (values[row] as f32).is_finite() => {
            spelling::float(values[row] as f32, out);
        }
        (Values::Float(values), _) if values[row].is_finite() => spelling::double(values[row], out),
        (Values::Float(values), _) => out.extend_from_slice(values[row].to_string().as_bytes()),
        (Values::Decimal(values), DataType::Decimal { scale, .. }) => spelling::decimal(values[row], scale, out),
        (Values::Decimal(values), _) => spelling::decimal(values[row], 0, out),
        (Values::Bytes(values), DataType::VarChar(_) | DataType::NChar(_) | DataType::Json) => {
            out.extend_from_slice(values.get(row));
        }
        (Values::Bytes(values), _) => {
            let is_shape = matches!(data_type, DataType::Geometry(_));
            match is_shape.then(|| geometry::exact_wkt_from_wkb(values.get(row))).flatten() {
                Some(wkt) => out.extend_from_slice(wkt.as_bytes()),
                None => {
                    out.extend_from_slice(br"\x");
                    spelling::hex(values.get(row), out);
                }
            }
        }
    }
}

/// `1 row`, `12,345 rows`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", indicatif::HumanCount(count), if count == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_are_spelled_out() {
        assert_eq!(printable(b"a\n\x1B[2J\xFF\xE2\x80\xAE\\"), r"a\n\u{1b}[2J\xff\u{202e}\");
    }
}
