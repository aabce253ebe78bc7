//! Cuts text into rows of cells. `csv_core` finds the boundaries, and the cells are borrowed from between them.

use std::borrow::Cow;

use csv_core::{ReadFieldResult, ReaderBuilder};
use tidemill_core::{Error, Result, error, limits};

pub const SEPARATORS: [u8; 4] = *b",;\t|";
/// Spreadsheets pad rows with empty cells up to their own width.
const CELLS_MAX: usize = 4 * limits::COLUMNS_MAX;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Cell<'a> {
    /// Without its quotes, or the blanks around it.
    pub text: Cow<'a, str>,
    pub is_quoted: bool,
}

/// How many cells there are, up to the last that is not empty.
pub fn filled(cells: &[Cell]) -> usize {
    cells.iter().rposition(|cell| !cell.text.is_empty()).map_or(0, |last| last + 1)
}

pub struct Records<'a> {
    text: &'a str,
    at: usize,
    separator: u8,
    quote: u8,
    parser: Box<csv_core::Reader>,
}

/// A cloned `csv_core::Reader` loses its tables, and between rows it has no state to keep.
impl Clone for Records<'_> {
    fn clone(&self) -> Self {
        Self::new(self.text, self.at, self.separator, self.quote)
    }
}

impl<'a> Records<'a> {
    /// The separator and the quote must be ASCII.
    pub fn new(text: &'a str, at: usize, separator: u8, quote: u8) -> Self {
        let parser = Box::new(ReaderBuilder::new().delimiter(separator).quote(quote).build());
        Self { text, at, separator, quote, parser }
    }

    pub fn separator(&self) -> u8 {
        self.separator
    }

    pub fn starting_at(&self, at: usize) -> Self {
        Self { at, ..self.clone() }
    }

    /// Where reading goes on.
    pub fn position(&self) -> usize {
        self.at
    }

    #[cold]
    pub fn locate(&self, offset: usize, error: Error) -> Error {
        let before = &self.text[..offset];
        let line = 1 + before.matches(['\n', '\r']).count() - before.matches("\r\n").count();
        Error { message: format!("line {line}: {error}"), ..error }
    }

    /// Reads the next row that is not empty, and gives its offset.
    pub fn next(&mut self, cells: &mut Vec<Cell<'a>>) -> Result<Option<usize>> {
        match self.next_or_fault(cells) {
            Some((start, Err(error))) => Err(self.locate(start, error)),
            found => Ok(found.map(|(start, _)| start)),
        }
    }

    /// As [`Records::next`]. After a fault, go on with [`Records::starting_at`].
    pub fn next_or_fault(&mut self, cells: &mut Vec<Cell<'a>>) -> Option<(usize, Result<()>)> {
        loop {
            self.skip(&['\n', '\r', '\u{FEFF}', '\u{1A}']);
            let start = self.at;
            if start == self.text.len() {
                return None;
            }
            let outcome = self.read_row(cells);
            if outcome.is_err() || cells.iter().any(|cell| !cell.text.is_empty()) {
                return Some((start, outcome));
            }
        }
    }

    fn skip(&mut self, characters: &[char]) {
        self.at = self.text.len() - self.text[self.at..].trim_start_matches(characters).len();
    }

    fn read_row(&mut self, cells: &mut Vec<Cell<'a>>) -> Result<()> {
        cells.clear();
        // A quote counts only as a cell's first character.
        self.skip(&[' ']);
        let mut is_last = self.text[self.at..].starts_with(['\n', '\r']);
        while !is_last {
            let written;
            (written, is_last) = self.next_written();
            cells.push(self.unquoted(written.trim())?);
            if cells.len() > CELLS_MAX {
                return Err(error!(TOO_MANY_COLUMNS, "the row has more than {CELLS_MAX} cells; check the separator"));
            }
            self.skip(&[' ']);
        }
        Ok(())
    }

    /// A cell as it is written, and whether it ends its row.
    fn next_written(&mut self) -> (&'a str, bool) {
        let (start, mut scrap) = (self.at, [0; 256]);
        loop {
            let rest = &self.text.as_bytes()[self.at..];
            let (found, read, _) = self.parser.read_field(rest, &mut scrap);
            self.at += read;
            match found {
                ReadFieldResult::InputEmpty | ReadFieldResult::OutputFull => {}
                ReadFieldResult::Field { record_end } if read > 0 => {
                    return (&self.text[start..self.at - 1], record_end);
                }
                ReadFieldResult::Field { .. } | ReadFieldResult::End => return (&self.text[start..self.at], true),
            }
        }
    }

    fn unquoted(&self, written: &'a str) -> Result<Cell<'a>> {
        let quote = char::from(self.quote);
        let Some(rest) = written.strip_prefix(quote) else {
            return Ok(Cell { text: written.into(), is_quoted: false });
        };
        let unpaired = || error!(SYNTAX, "a cell's quotes do not pair; close them, and double each {quote} within");
        let inner = rest.strip_suffix(quote).ok_or_else(unpaired)?;
        if !inner.contains(quote) {
            return Ok(Cell { text: inner.into(), is_quoted: true });
        }
        let pair = String::from_iter([quote; 2]);
        let parts: Vec<_> = inner.split(&pair).collect();
        if parts.iter().any(|part| part.contains(quote)) {
            return Err(unpaired());
        }
        Ok(Cell { text: parts.join(&pair[..1]).into(), is_quoted: true })
    }
}

pub fn next_line(text: &str, at: usize) -> usize {
    let end = text[at..].find(['\n', '\r']).map_or(text.len(), |length| at + length + 1);
    end + usize::from(text[..end].ends_with('\r') && text[end..].starts_with('\n'))
}

/// Excel's first line `sep=;`.
pub fn named_separator(text: &str) -> Option<u8> {
    match text.as_bytes() {
        [b's', b'e', b'p', b'=', named @ 1..0x80, b'\r' | b'\n', ..] => Some(*named),
        _ => None,
    }
}
