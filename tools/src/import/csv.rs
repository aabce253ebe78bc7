//! CSV of any size, read through a window.

use tidemill_net::csv::{Cell, Records, is_null_text, next_line};

use super::decoding::Coding;
use super::input::Input;
use super::layout::Layout;
use super::options::{Options, SEPARATOR_NAMES};
use super::source::{Datum, Header, Row, Source, Visitor};
use crate::Result;
use crate::text::{counted, is_formula};

/// It holds a BLOB in hexadecimal. A quote that is not closed within it costs only its own line.
const ROW_BYTES_MAX: usize = 16 << 20;

pub struct Csv {
    input: Input,
    coding: Coding,
    layout: Layout,
    header: Header,
    /// How many cells a row needs.
    cells_min: usize,
    unguards: bool,
}

impl Csv {
    /// `start` is the beginning of its text.
    pub fn open(input: Input, coding: Coding, start: &str, options: &Options) -> Self {
        let layout = Layout::find(start, options);
        let mut names: Vec<_> = layout.header.iter().map(|name| name.trim().to_owned()).collect();
        // NumPy writes its header as a comment.
        names.iter_mut().take(1).for_each(|first| *first = first.trim_start_matches("# ").to_owned());
        let cells_min = names.iter().rposition(|name| !name.is_empty()).map_or(layout.width, |last| last + 1);
        let is_missing = names.is_empty();
        names.resize(layout.width, String::new());
        let separator = SEPARATOR_NAMES.iter().find(|named| named.1 == layout.separator).map(|named| named.0);
        let mut description = format!("CSV in {}, {}-separated", coding.name(), separator.unwrap_or("specially"));
        if is_missing {
            description += ", without a header";
        }
        if layout.titles > 0 {
            description += &format!(", after {} of titles", counted(layout.titles as u64, "line"));
        }
        let doubts_points = layout.separator == b';';
        let header = Header { names, is_missing, doubts_points, description, ..Header::default() };
        Self { input, coding, layout, header, cells_min, unguards: options.spreadsheet }
    }

    /// A header again, where files were joined end to end, or a comment.
    fn is_filler(&self, cells: &[Cell]) -> bool {
        let is_comment = cells[0].text.starts_with('#') && !cells[0].is_quoted && cells.len() < self.cells_min;
        is_comment || cells.iter().map(|cell| cell.text.as_ref()).eq(&self.layout.header)
    }

    fn data<'a>(&self, cells: &'a [Cell]) -> Result<Vec<Datum<'a>>, String> {
        let width = self.layout.width;
        if cells.len() < self.cells_min {
            return Err(format!("it has {} of {} cells; give an empty one for each NULL", cells.len(), self.cells_min));
        }
        if cells.iter().skip(width).any(|cell| !cell.text.is_empty()) {
            return Err(format!("it has more than {width} cells; put quotes around text that holds the separator"));
        }
        // Where every cell has quotes, they do not mark strings.
        let quotes_tell = cells.iter().any(|cell| !cell.is_quoted && !cell.text.is_empty());
        let datum = |Cell { text, is_quoted }: &'a Cell| match text.strip_prefix('\'') {
            Some(guarded) if self.unguards && is_formula(guarded) => Datum::Text(guarded),
            _ if *is_quoted && quotes_tell && !text.as_bytes().contains(&self.layout.separator) => Datum::Text(text),
            _ if is_null_text(text) => Datum::Null,
            _ => Datum::Spelled(text),
        };
        Ok(cells.iter().map(datum).chain(std::iter::repeat(Datum::Null)).take(width).collect())
    }
}

impl Source for Csv {
    fn header(&self) -> &Header {
        &self.header
    }

    fn read(&self, activity: &'static str, visit: &mut Visitor) -> Result<()> {
        let mut text = self.coding.decode(self.input.read(activity)?);
        let (mut window, mut at, mut line) = (String::new(), self.layout.start, 1);
        loop {
            let has_more = text.fill(&mut window)?;
            let mut records = Records::new(&window, at, self.layout.separator, self.layout.quote);
            let (mut cells, mut counted_to) = (Vec::new(), 0);
            while let Some((start, outcome)) = records.next_or_fault(&mut cells) {
                let is_cut = has_more && records.position() == window.len();
                if is_cut && window.len() - start < ROW_BYTES_MAX {
                    break;
                }
                line += line_ends(&window, std::mem::replace(&mut counted_to, start)..start);
                let fault = outcome.err().map(|error| error.message);
                let fault = fault.or_else(|| is_cut.then(|| "a quote is not closed".to_owned()));
                if fault.is_some() {
                    records = records.starting_at(next_line(&window, start));
                }
                at = records.position();
                if has_more && at == window.len() {
                    return Err(format!("line {line} is longer than {} MiB; is this CSV?", ROW_BYTES_MAX >> 20).into());
                }
                if fault.is_some() || !self.is_filler(&cells) {
                    let data = fault.map_or_else(|| self.data(&cells), Err);
                    let written = window[start..at].trim_end_matches(['\r', '\n', ' ']);
                    visit(Row { number: line, written, data: data.as_deref().map_err(String::clone) })?;
                }
            }
            if !has_more {
                return Ok(());
            }
            line += line_ends(&window, counted_to..at);
            window.drain(..std::mem::take(&mut at));
            if window.len() > 2 * ROW_BYTES_MAX {
                return Err(
                    format!("over {} MiB of empty rows follow line {line}; cut them", ROW_BYTES_MAX >> 20).into()
                );
            }
        }
    }
}

fn line_ends(text: &str, range: std::ops::Range<usize>) -> u64 {
    let (bytes, start) = (text.as_bytes(), range.start);
    let ends = memchr::memchr2_iter(b'\n', b'\r', &bytes[range]);
    ends.filter(|at| !bytes[start + at..].starts_with(b"\r\n")).count() as u64
}
