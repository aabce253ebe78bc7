//! Finds a CSV file's separator, quote, header and first row, from its first lines alone.

use std::collections::HashMap;

use tidemill_net::csv::{
    Cell, Records, SEPARATORS, WrittenDate, is_null_value, named_separator, next_line, plain_number,
};

use super::options::Options;
use super::source::is_time_name;

const SAMPLED_RECORDS: usize = 500;

pub struct Layout {
    pub separator: u8,
    pub quote: u8,
    /// Empty if the file has none.
    pub header: Vec<String>,
    pub width: usize,
    /// Every record from this offset on is stored or rejected.
    pub start: usize,
    /// The records above the header, which are passed over.
    pub titles: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Kind {
    Empty,
    Word,
    Number,
    Date,
}

struct Record<'a> {
    start: usize,
    end: usize,
    cells: Vec<Cell<'a>>,
    kinds: Vec<Kind>,
}

/// The greater, the likelier: whether there is a date, whether there is a header, how many records agree on their
/// width, and how many columns hold values.
type Likelihood = (bool, bool, usize, usize);

impl Layout {
    pub fn find(text: &str, options: &Options) -> Self {
        let mut at = (0..options.skip.min(text.len())).fold(0, |at, _| next_line(text, at));
        let named = named_separator(&text[at..]).inspect(|_| at = next_line(text, at));
        let candidates = options.separator.or(named).map_or(SEPARATORS.to_vec(), |known| vec![known]);
        let layouts = candidates.into_iter().rev().map(|separator| Self::under(text, at, separator));
        layouts.max_by_key(|(likelihood, _)| *likelihood).expect("there is a candidate").1
    }

    fn under(text: &str, at: usize, separator: u8) -> (Likelihood, Self) {
        let quote = quote_of(text, at, separator);
        let records = sample(text, at, separator, quote);
        let with_values = || records.iter().filter(|record| record.has_values());
        let (width, agreeing) = commonest(with_values().map(|record| record.cells.len()))
            .or_else(|| Some((records.last()?.cells.len(), 0)))
            .unwrap_or((0, 0));
        let rows = || with_values().filter(|record| record.cells.len() == width);
        let kind_of =
            |column: usize| commonest(rows().map(|row| row.kinds[column]).filter(|&kind| kind != Kind::Empty));
        let kinds: Vec<_> = (0..width).map(|column| kind_of(column).map_or(Kind::Empty, |found| found.0)).collect();
        let first_row = records.iter().position(|record| record.is_like(&kinds)).unwrap_or(records.len());

        let used = kinds.iter().filter(|&&kind| kind != Kind::Empty).count();
        let above = records[..first_row].iter().enumerate();
        let header = above.filter(|(_, record)| record.may_be_header(used)).max_by_key(|(_, record)| {
            let is_comment = record.cells[0].text.starts_with('#');
            (!is_comment, record.cells.len() == width, record.filled().min(width), record.names_a_time())
        });
        let titles = match header {
            Some((position, _)) => position,
            None => {
                records[..first_row].iter().take_while(|record| record.filled() == 1 && !record.has_values()).count()
            }
        };
        let layout = Self {
            separator,
            quote,
            header: header.iter().flat_map(|(_, record)| &record.cells).map(|cell| cell.text.to_string()).collect(),
            width: header.map_or(width, |(_, record)| record.cells.len()),
            start: header.map(|(_, record)| record).or(records[..titles].last()).map_or(at, |record| record.end),
            titles,
        };
        let valued = kinds.iter().filter(|&&kind| kind >= Kind::Number).count();
        let is_cut = width > 1;
        ((is_cut && kinds.contains(&Kind::Date), header.is_some(), if is_cut { agreeing } else { 0 }, valued), layout)
    }
}

impl Record<'_> {
    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.text.is_empty()).count()
    }

    fn has_values(&self) -> bool {
        self.kinds.iter().any(|&kind| kind >= Kind::Number)
    }

    fn names_a_time(&self) -> bool {
        self.cells.iter().any(|cell| is_time_name(&cell.text))
    }

    /// A header may name columns by numbers, as pandas does, if it names a time too.
    fn may_be_header(&self, columns: usize) -> bool {
        let is_wordy = !self.has_values() || (self.names_a_time() && !self.kinds.contains(&Kind::Date));
        is_wordy && self.filled() >= 2 && 2 * self.filled() >= columns
    }

    /// Whether it has a value where the rows have their first date, and mostly agrees with them elsewhere.
    fn is_like(&self, usual: &[Kind]) -> bool {
        let first = [Kind::Date, Kind::Number].iter().find_map(|wanted| usual.iter().position(|kind| kind == wanted));
        let pairs =
            || self.kinds.iter().zip(usual).filter(|&(&own, &usual)| own != Kind::Empty && usual >= Kind::Number);
        self.kinds.len() == usual.len()
            && first.is_some_and(|first| self.kinds[first] == usual[first])
            && 2 * pairs().filter(|(own, usual)| own == usual).count() > pairs().count()
            && self.filled() >= 2
    }
}

fn sample(text: &str, at: usize, separator: u8, quote: u8) -> Vec<Record<'_>> {
    let (mut records, mut found) = (Records::new(text, at, separator, quote), Vec::new());
    for _ in 0..SAMPLED_RECORDS {
        let mut cells = Vec::new();
        match records.next_or_fault(&mut cells) {
            Some((start, Ok(()))) => {
                let kinds = cells.iter().map(|cell| kind(cell.text.trim())).collect();
                found.push(Record { start, end: records.position(), cells, kinds });
            }
            Some((start, Err(_))) => records = records.starting_at(next_line(text, start)),
            None => break,
        }
    }
    found
}

fn kind(text: &str) -> Kind {
    match () {
        () if is_null_value(text) => Kind::Empty,
        () if ['.', ','].iter().any(|&mark| plain_number(text, mark).is_some()) => Kind::Number,
        () if WrittenDate::parse(text).is_some() => Kind::Date,
        () => Kind::Word,
    }
}

/// TDengine's own files put every string in single quotes. Elsewhere an apostrophe is text.
fn quote_of(text: &str, at: usize, separator: u8) -> u8 {
    let records = sample(text, at, separator, b'\'');
    let rows = || records.iter().filter(|record| record.has_values() || record.cells.iter().any(|cell| cell.is_quoted));
    let cells = || rows().flat_map(|record| record.cells.iter().zip(&record.kinds));
    let is_keyword = |text: &str| ["true", "false"].iter().any(|word| word.eq_ignore_ascii_case(text));
    let is_bare = |(cell, &kind): (&Cell, &Kind)| kind == Kind::Word && !cell.is_quoted && !is_keyword(&cell.text);
    let starts_quoted = rows().any(|record| text[record.start..].starts_with('\'') && record.kinds[0] == Kind::Date);
    let has_double = cells().any(|(cell, _)| !cell.is_quoted && cell.text.starts_with('"'));
    let quotes_all = cells().any(|(cell, _)| cell.is_quoted) && !cells().any(is_bare);
    if !has_double && (starts_quoted || quotes_all) { b'\'' } else { b'"' }
}

/// With its count. Of two that are as common, the greater.
fn commonest<T: Copy + Ord + std::hash::Hash>(items: impl Iterator<Item = T>) -> Option<(T, usize)> {
    let mut counts = HashMap::new();
    items.for_each(|item| *counts.entry(item).or_default() += 1);
    counts.into_iter().max_by_key(|&(item, count)| (count, item))
}
