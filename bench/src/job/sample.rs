//! A job's CSV files of sample rows and of tags, as people and spreadsheets save them.
//!
//! Their rows need not start with a time, so the layout is found by the number of cells that the job needs.

use std::collections::HashSet;
use std::path::Path;

use tidemill_core::{DataType, Field, Physical, Precision, Result, Value, bail, error};
use tidemill_net::csv::{
    Cell, DateOrder, Records, Spelling, WrittenDate, filled, is_alike, is_null_text, is_null_value,
};

use super::section::Section;
use super::{locate, read_text};
use crate::{Failure, parse, warn};

/// Where they fit equally well, the last is taken: a comma may also be a decimal mark.
const SEPARATORS: [u8; 4] = *b",|;\t";
/// How many rows are looked at to find the layout, the decimal mark and the order of dates.
const SURVEYED_ROWS: usize = 1000;
const CELLS_MAX: usize = 10_000_000;

pub struct Files<'a> {
    folder: &'a Path,
    precision: Precision,
    decimal_mark: Option<char>,
    date_order: Option<DateOrder>,
}

impl<'a> Files<'a> {
    pub fn new(section: &mut Section, folder: &'a Path, precision: Precision, has_any: bool) -> Result<Self, Failure> {
        let mut files = Self { folder, precision, decimal_mark: None, date_order: None };
        if has_any {
            let mut set = |option: &str| files.set(option);
            section.parsed("sample_options", |text| text.split([' ', ',']).try_for_each(&mut set))?;
        }
        Ok(files)
    }

    fn set(&mut self, option: &str) -> Result<(), &'static str> {
        match option {
            "" => {}
            "decimal=point" => self.decimal_mark = Some('.'),
            "decimal=comma" => self.decimal_mark = Some(','),
            "date_order=dmy" => self.date_order = Some(DateOrder::DayFirst),
            "date_order=mdy" => self.date_order = Some(DateOrder::MonthFirst),
            _ => return Err("give decimal=point or decimal=comma, and date_order=dmy or date_order=mdy"),
        }
        Ok(())
    }

    /// The values of each field. There is at least one row.
    pub fn read(&self, name: &str, fields: &[Field], rows_max: usize) -> Result<Vec<Vec<Value>>, Failure> {
        let path = locate(name, self.folder);
        let values = self.values(name, &read_text(&path)?, fields, rows_max);
        Ok(values.map_err(|error| format!("{}: {error}", path.display()))?)
    }

    fn values(&self, name: &str, text: &str, fields: &[Field], rows_max: usize) -> Result<Vec<Vec<Value>>> {
        let records = below_titles(records(text, fields.len()), fields);
        let (mut rows, mut header, mut cells) = (records.clone(), Vec::new(), Vec::new());
        let positions = match rows.next(&mut header)? {
            Some(offset) if is_header(&header, fields) => {
                positions(name, &header, fields).map_err(|error| records.locate(offset, error))?
            }
            _ => {
                (rows, header) = (records, Vec::new());
                (0..fields.len()).collect()
            }
        };
        let Self { decimal_mark, date_order, .. } = *self;
        let mut spelling = Spelling { decimal_mark, date_order, doubts_points: rows.separator() == b';' };
        for (_, cells) in surveyed(&rows).filter(|(_, cells)| *cells != header) {
            let found = fields.iter().zip(&positions).filter_map(|(field, &at)| Some((field, cells.get(at)?)));
            found.for_each(|(field, cell)| spelling.learn(&cell.text, field.data_type));
        }
        let mut all = vec![Vec::new(); fields.len()];
        while all[0].len() < rows_max
            && let Some(offset) = rows.next(&mut cells)?
        {
            let mut add_row = || {
                if positions.iter().any(|&at| at >= cells.len()) || filled(&cells) > fields.len().max(header.len()) {
                    let names = Vec::from_iter(fields.iter().map(|field| field.name.as_str())).join(", ");
                    bail!(COLUMN_COUNT, "the row has {} cells; give one for each of: {names:.200}", filled(&cells));
                }
                // Where every cell has quotes, they do not tell an empty string from a NULL.
                let quotes_tell = cells.iter().any(|cell| !cell.is_quoted);
                let mut targets = fields.iter().zip(&positions).zip(&mut all);
                targets.try_for_each(|((field, &at), values)| {
                    self.value(&cells[at], quotes_tell, field, &spelling).map(|value| values.push(value))
                })
            };
            // Files that were joined end to end repeat their header.
            if cells != header {
                add_row().map_err(|error| rows.locate(offset, error))?;
            }
            // Such as a row of dashes for the units. It is as empty as one without cells.
            if fields.len() > 1 && all.iter().all(|values| values.last() == Some(&Value::Null)) {
                all.iter_mut().for_each(|values| drop(values.pop()));
            }
            if all[0].len() * fields.len() > CELLS_MAX {
                bail!(OUT_OF_RANGE, "it has more than {CELLS_MAX} values; shorten it");
            }
        }
        if all[0].is_empty() {
            bail!(COLUMN_COUNT, "it has no rows; give at least one");
        }
        Ok(all)
    }

    fn value(&self, cell: &Cell, quotes_tell: bool, field: &Field, spelling: &Spelling) -> Result<Value> {
        let Field { name, data_type } = field;
        let fault = |fault: &str| {
            let place = if fault.contains('=') { " as the job's `sample_options`" } else { "" };
            error!(BAD_INSERT_VALUE, "{:?} in `{name}` {fault}{place}", &cell.text[..cell.text.floor_char_boundary(48)])
        };
        let text = match data_type.physical() {
            Physical::Bytes => {
                Some(cell.text.clone()).filter(|text| cell.is_quoted && quotes_tell || !is_null_text(text))
            }
            _ => spelling.plain(cell.text.trim(), *data_type).map_err(fault)?,
        };
        let Some(text) = text else { return Ok(Value::Null) };
        parse::value(&text, *data_type, self.precision).ok_or_else(|| fault(&format!("does not fit {data_type}")))
    }
}

/// The first rows, each with its offset, up to one that cannot be read.
fn surveyed<'a>(records: &Records<'a>) -> impl Iterator<Item = (usize, Vec<Cell<'a>>)> + use<'a> {
    let mut records = records.clone();
    let next = move || {
        let mut cells = Vec::new();
        Some((records.next(&mut cells).ok()??, cells))
    };
    std::iter::from_fn(next).take(SURVEYED_ROWS)
}

/// Cut so that most rows have `width` cells, or else into the most cells.
fn records(text: &str, width: usize) -> Records<'_> {
    let starts = || text.split(['\n', '\t', ';', '|', ',']).take(SURVEYED_ROWS * width).map(str::trim_start);
    let has_quotes = |quote| starts().any(|cell| cell.starts_with(quote));
    // TDengine's own files put strings in single quotes.
    let quote = if has_quotes('\'') && !has_quotes('"') { b'\'' } else { b'"' };
    let start = if text.starts_with("sep=") { text.find('\n').unwrap_or(text.len()) } else { 0 };
    let fit = |records: &Records| {
        let (mut exact, mut padded, mut all_cells) = (0, 0, 0);
        for (_, cells) in surveyed(records) {
            let is_exact = (filled(&cells)..=cells.len()).contains(&width);
            exact += usize::from(is_exact);
            // One column fits any separator that the file lacks, so padding must count for more.
            padded += usize::from(is_exact && cells.len() > width);
            all_cells += cells.len();
        }
        (exact, padded, all_cells)
    };
    let candidates = SEPARATORS.map(|separator| Records::new(text, start, separator, quote));
    candidates.into_iter().max_by_key(fit).expect("there are separators")
}

/// A title is a lone cell that could not start a row, above a header or a fuller row.
fn below_titles<'a>(records: Records<'a>, fields: &[Field]) -> Records<'a> {
    let may_be_row =
        |cells: &[Cell]| filled(cells) > 1 || cells.len() >= fields.len() && !is_word(&cells[0], &fields[0]);
    let first = surveyed(&records).find(|(_, cells)| is_named(cells, fields) || fields.len() > 1 && may_be_row(cells));
    records.starting_at(first.map_or(records.position(), |(offset, _)| offset))
}

/// The cell of each field. A header that names them all may do so in any order, and among others.
fn positions(name: &str, header: &[Cell], fields: &[Field]) -> Result<Vec<usize>> {
    let named =
        Vec::from_iter(fields.iter().map(|field| header.iter().position(|cell| is_alike(&cell.text, &field.name))));
    let Some(absent) = named.iter().position(Option::is_none).map(|position| &fields[position].name) else {
        return Ok(named.into_iter().flatten().collect());
    };
    if filled(header) != fields.len() || named.iter().enumerate().any(|(own, at)| at.is_some_and(|at| at != own)) {
        bail!(NO_SUCH_COLUMN, "the header does not name `{absent}`; mend it, or remove it");
    }
    warn(format!("the header of {name} does not name `{absent}`, so its columns are taken in order"));
    Ok((0..fields.len()).collect())
}

fn is_countable(field: &Field) -> bool {
    field.data_type.is_numeric() || field.data_type == DataType::Timestamp
}

/// Whether the cell has a word where a number or a time belongs.
fn is_word(Cell { text, .. }: &Cell, field: &Field) -> bool {
    is_countable(field)
        && text.starts_with(char::is_alphabetic)
        && !is_null_value(text)
        && WrittenDate::parse(text).is_none()
}

fn is_named(cells: &[Cell], fields: &[Field]) -> bool {
    2 * fields.iter().filter(|field| cells.iter().any(|cell| is_alike(&cell.text, &field.name))).count() > fields.len()
}

/// A header names most of the fields, or has words for all their numbers.
fn is_header(cells: &[Cell], fields: &[Field]) -> bool {
    let mut numbers = cells.iter().zip(fields).filter(|(_, field)| is_countable(field)).peekable();
    let has_words = numbers.peek().is_some() && numbers.all(|(cell, field)| is_word(cell, field));
    is_named(cells, fields) || (has_words && filled(cells) >= fields.len())
}

/// Drops each row whose first `key_columns` values come again later, as the database would. Returns how many.
pub fn keep_last_of_each_key(columns: &mut [Vec<Value>], key_columns: usize) -> usize {
    let mut seen = HashSet::new();
    let key = |row: usize| Vec::from_iter(columns[..key_columns].iter().map(|values| values[row].clone()));
    let is_kept = Vec::from_iter((0..columns[0].len()).rev().map(|row| seen.insert(key(row))));
    for values in columns {
        let mut is_kept = is_kept.iter().rev();
        values.retain(|_| is_kept.next() == Some(&true));
    }
    is_kept.len() - seen.len()
}
