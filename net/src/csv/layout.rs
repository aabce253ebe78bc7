//! Finds where a file's rows start, what separates their cells and which column each cell is for.

use tidemill_core::{Code, Error, Field, Result, bail, suggestion};

use super::records::{Cell, Records, SEPARATORS, filled, named_separator, next_line};
use super::{Options, WrittenDate};

/// How many lines may stand above the header.
const TITLE_LINES_MAX: usize = 20;

#[derive(Default)]
pub struct Layout<'a> {
    pub fields: Vec<Field>,
    /// For each field its cell, in ascending order.
    pub positions: Vec<usize>,
    /// The cells that are passed over, in ascending order.
    pub unknown: Vec<usize>,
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
        if let Some(named) = named_separator(&text[at..]) {
            (separator, at) = (separator.or(Some(named)), next_line(text, at));
        }
        let (table, quote) = (Table { columns, others }, options.quote.unwrap_or_else(|| quote_of(text, at)));
        let candidates = separator.map_or(SEPARATORS.to_vec(), |known| vec![known]);
        let records = candidates.into_iter().rev().map(|separator| Records::new(text, at, separator, quote));
        let starts = records.map(|records| (table.start(records.clone()), records));
        let ((start, offset), records) =
            starts.max_by(|left, right| left.0.0.cmp(&right.0.0)).expect("there is a candidate");
        let mut layout = Self { key: columns[0].name.clone(), ..Self::default() };
        let mut rows = records.starting_at(offset);
        if start == Start::Header {
            rows.next(&mut layout.header)?;
            layout.read_header(&table, options.skips_unknown).map_err(|error| rows.locate(offset, error))?;
        } else {
            table.check_titles(records, (start != Start::Nothing).then_some(offset))?;
            (layout.fields, layout.positions) = (columns.to_vec(), (0..columns.len()).collect());
        }
        Ok((layout, rows))
    }

    fn read_header(&mut self, table: &Table, skips_unknown: bool) -> Result<()> {
        for (position, cell) in self.header.iter().enumerate() {
            match table.field(cell) {
                Some(field) if self.fields.contains(field) => {
                    bail!(DUPLICATE_COLUMN, "the header names `{}` twice", field.name)
                }
                Some(field) => {
                    self.positions.push(position);
                    self.fields.push(field.clone());
                }
                None if skips_unknown => self.unknown.push(position),
                None if cell.text.is_empty() => {}
                None => {
                    let nearest = suggestion(&cell.text, table.all().map(|field| field.name.as_str()));
                    let remedy = "add it, mend the header, or give `skip_unknown=true`";
                    bail!(NO_SUCH_COLUMN, "the table has no column `{:.64}`; {remedy}{nearest}", cell.text);
                }
            }
        }
        Ok(())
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
        let loosely = |byte: u8| if b" -".contains(&byte) { b'_' } else { byte.to_ascii_lowercase() };
        let is_alike = |field: &&Field| field.name.bytes().map(loosely).eq(name.bytes().map(loosely));
        self.all().find(|field| field.name == name).or_else(|| self.all().find(is_alike))
    }

    /// The first record that is a header or a row, and its offset.
    fn start(&self, mut records: Records) -> (Start, usize) {
        let (mut cells, key) = (Vec::new(), &self.columns[0].name);
        let mut first = None;
        for _ in 0..=TITLE_LINES_MAX {
            let Ok(Some(offset)) = records.next(&mut cells) else { break };
            first.get_or_insert(offset);
            if cells.len() > 1 && looks_like_a_time(&cells[0].text) {
                return (Start::Row((filled(&cells)..=cells.len()).contains(&self.columns.len()), cells.len()), offset);
            }
            if cells.iter().any(|cell| cell.text.trim().trim_matches('`').eq_ignore_ascii_case(key)) {
                return (Start::Header, offset);
            }
        }
        (Start::Nothing, first.unwrap_or(0))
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

/// TDengine's own files put times and strings in single quotes.
fn quote_of(text: &str, at: usize) -> u8 {
    let starts = std::iter::successors(Some(at), |&at| Some(next_line(text, at))).take(TITLE_LINES_MAX);
    let mut lines = starts.map(|start| &text.as_bytes()[start..]);
    if lines.any(|line| matches!(line, [b'\'', b'0'..=b'9', ..])) { b'\'' } else { b'"' }
}

fn looks_like_a_time(text: &str) -> bool {
    let (digits, letters) =
        (text.bytes().filter(u8::is_ascii_digit), text.chars().filter(|letter| letter.is_alphabetic()));
    let spans_cells = text.contains([';', '\t', '|']);
    let starts_as_date =
        text.starts_with(|first: char| first.is_ascii_digit() || first == '-') || WrittenDate::parse(text).is_some();
    starts_as_date && !spans_cells && digits.count() > letters.count()
}
