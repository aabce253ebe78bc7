//! Finds where a file's rows start, what separates their cells and which column each cell is for.

use tidemill_core::{Code, Error, Field, Result, bail, suggestion};

use super::Options;
use super::records::{Cell, Records};

const SEPARATORS: [u8; 4] = *b",;\t|";
/// How many lines may stand above the header.
const TITLE_LINES_MAX: usize = 20;

pub struct Layout<'a> {
    pub fields: Vec<Field>,
    /// For each field its cell, in ascending order.
    pub positions: Vec<usize>,
    /// The name of the key timestamp.
    pub key: String,
    header: Vec<Cell<'a>>,
}

/// What a file's first rows show when they are cut at one separator. The greatest is the likeliest.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Start {
    Nothing,
    /// Whether it has a cell for each column, and how many it has.
    Row(bool, usize),
    Header,
}

struct Table<'t> {
    columns: &'t [Field],
    others: &'t [Field],
}

impl<'a> Layout<'a> {
    /// Also gives the records, from the first row on.
    pub fn find(text: &'a str, columns: &[Field], others: &[Field], options: Options) -> Result<(Self, Records<'a>)> {
        let mut at = (0..options.skipped_lines.min(text.len())).fold(0, |at, _| next_line(text, at));
        let mut separator = options.separator;
        // Excel's way of naming the separator.
        if let [b's', b'e', b'p', b'=', named @ 1..0x80, b'\r' | b'\n', ..] = text.as_bytes()[at..] {
            (separator, at) = (separator.or(Some(named)), next_line(text, at));
        }
        let (table, quote) = (Table { columns, others }, options.quote.unwrap_or_else(|| quote_of(text, at)));
        let candidates = separator.map_or(SEPARATORS.to_vec(), |known| vec![known]);
        let records = candidates.into_iter().rev().map(|separator| Records::new(text, at, separator, quote));
        let starts = records.map(|records| (table.start(records.clone()), records));
        let ((start, offset), records) =
            starts.max_by(|left, right| left.0.0.cmp(&right.0.0)).expect("there is a candidate");
        let key = columns[0].name.clone();
        if start == Start::Header {
            let (mut records, mut header) = (records.starting_at(offset), Vec::new());
            records.next(&mut header)?;
            let (positions, fields) = table.named_by(&header).map_err(|error| records.locate(offset, error))?;
            return Ok((Self { fields, positions, key, header }, records));
        }
        table.check_titles(records.clone(), if start == Start::Nothing { None } else { Some(offset) })?;
        let layout =
            Self { fields: columns.to_vec(), positions: (0..columns.len()).collect(), key, header: Vec::new() };
        Ok((layout, records.starting_at(offset)))
    }

    pub fn is_header(&self, cells: &[Cell]) -> bool {
        self.header == cells
    }
}

impl Table<'_> {
    fn all(&self) -> impl Iterator<Item = &Field> {
        self.columns.iter().chain(self.others)
    }

    fn field(&self, cell: &Cell) -> Option<&Field> {
        let name = cell.text.trim().trim_matches('`');
        let loosely = |name: &str| name.to_lowercase().replace([' ', '-'], "_");
        self.all()
            .find(|field| field.name == name)
            .or_else(|| self.all().find(|field| loosely(&field.name) == loosely(name)))
    }

    /// The first record that is a header or a row, and its offset.
    fn start(&self, mut records: Records) -> (Start, usize) {
        let (mut cells, key) = (Vec::new(), &self.columns[0].name);
        let mut first = None;
        for _ in 0..=TITLE_LINES_MAX {
            let Ok(Some(offset)) = records.next(&mut cells) else { break };
            first.get_or_insert(offset);
            if cells.len() > 1 && looks_like_a_time(&cells[0].text) {
                let filled = cells.iter().rposition(|cell| !cell.text.is_empty()).map_or(0, |last| last + 1);
                return (Start::Row((filled..=cells.len()).contains(&self.columns.len()), cells.len()), offset);
            }
            if cells.iter().any(|cell| cell.text.trim().trim_matches('`').eq_ignore_ascii_case(key)) {
                return (Start::Header, offset);
            }
        }
        (Start::Nothing, first.unwrap_or(0))
    }

    fn named_by(&self, header: &[Cell]) -> Result<(Vec<usize>, Vec<Field>)> {
        let (mut positions, mut fields) = (Vec::new(), Vec::new());
        for (position, cell) in header.iter().enumerate().filter(|(_, cell)| !cell.text.is_empty()) {
            let Some(field) = self.field(cell) else {
                let (name, nearest) = (&cell.text, suggestion(&cell.text, self.all().map(|field| field.name.as_str())));
                bail!(NO_SUCH_COLUMN, "the table has no column `{name:.64}`, so add it or mend the header{nearest}");
            };
            if fields.contains(field) {
                bail!(DUPLICATE_COLUMN, "the header names `{}` twice", field.name);
            }
            positions.push(position);
            fields.push(field.clone());
        }
        Ok((positions, fields))
    }

    /// Above rows without a header only a lone cell is taken for a title. More may be a header in another order, or
    /// a damaged row.
    fn check_titles(&self, mut records: Records, first_row: Option<usize>) -> Result<()> {
        let mut cells = Vec::new();
        while let Some(offset) = records.next(&mut cells)?.filter(|&offset| Some(offset) != first_row) {
            let is_title = cells[1..].iter().all(|cell| cell.text.is_empty()) && !looks_like_a_time(&cells[0].text);
            if !is_title || first_row.is_none() {
                let message = format!(
                    "this is neither a header that names `{}` nor a row that starts with a time; mend it, or give \
                     `separator`, or `skip` with the number of lines above the first row",
                    self.columns[0].name
                );
                return Err(records.locate(offset, Error::new(Code::NO_SUCH_COLUMN, message)));
            }
        }
        Ok(())
    }
}

fn next_line(text: &str, at: usize) -> usize {
    let end = text[at..].find(['\n', '\r']).map_or(text.len(), |length| at + length + 1);
    end + usize::from(text[..end].ends_with('\r') && text[end..].starts_with('\n'))
}

/// TDengine's own files put times and strings in single quotes.
fn quote_of(text: &str, at: usize) -> u8 {
    let starts = std::iter::successors(Some(at), |&at| Some(next_line(text, at))).take(TITLE_LINES_MAX);
    let mut lines = starts.map(|start| &text.as_bytes()[start..]);
    if lines.any(|line| matches!(line, [b'\'', b'0'..=b'9', ..])) { b'\'' } else { b'"' }
}

fn looks_like_a_time(text: &str) -> bool {
    let (digits, letters) =
        (text.bytes().filter(u8::is_ascii_digit), text.chars().filter(|letter| letter.is_alphabetic()));
    let is_uncut = text.contains([';', '\t', '|']);
    let starts_as_date = text.starts_with(|first: char| first.is_ascii_digit() || first == '-')
        || super::values::date_parts(text).is_some();
    starts_as_date && !is_uncut && digits.count() > letters.count()
}
