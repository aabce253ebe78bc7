//! `INSERT ... FILE` and `CREATE TABLE ... FILE`, which the shell carries out because the files are on its side.
//!
//! Invariant: every row of an INSERT's files is converted before the first is written.

use std::path::Path;

use jiff::tz::TimeZone;
use tidemill_net::csv::{Cell, Records, SEPARATORS, is_alike, is_null_text};
use tidemill_net::driver::Client;
use tidemill_sql::expr::text::{quoted, quoted_name};
use tidemill_sql::parser::lexer::{Kind, Token, end_of_parentheses, token_at};

use super::converter::Converter;
use super::decoding::Coding;
use super::input::Input;
use super::loader::Loader;
use super::opening::{self, Opened};
use super::options::Options;
use super::rejects::Rejects;
use super::source::Source;
use super::survey::Survey;
use super::target::Target;
use super::times::Unit;
use crate::Result;
use crate::shape::{Place, Role, Shape, TABLE_NAME, folded};

const CHILDREN_PER_STATEMENT: usize = 1000;

/// A statement's tokens, with each pair of parentheses as one.
struct Tokens<'a> {
    sql: &'a str,
    token: Token,
}

/// One table of an INSERT.
enum Part<'a> {
    /// As it is written.
    Values(&'a str),
    File {
        name: Vec<String>,
        using: Option<(Vec<String>, String)>,
        columns: Vec<String>,
        path: String,
    },
}

/// `None` if the statement names no file. Otherwise the rows affected.
pub fn run(client: &mut Client, sql: &str, zone: &TimeZone) -> Option<Result<u64>> {
    let mut tokens = Tokens { sql, token: token_at(sql, 0) };
    if tokens.eat("insert into") {
        let parts = std::iter::from_fn(|| (tokens.token.kind != Kind::End).then(|| tokens.part()))
            .collect::<Option<Vec<_>>>()?;
        return parts.iter().any(|part| matches!(part, Part::File { .. })).then(|| insert(client, &parts, zone));
    }
    tokens.eat("create table").then_some(())?;
    let condition = if tokens.eat("if not exists") { "IF NOT EXISTS " } else { "" };
    let (supertable, columns) = (tokens.eat("using").then(|| tokens.name())??, tokens.names()?);
    let path = tokens.eat("file").then(|| tokens.string())?.filter(|_| tokens.token.kind == Kind::End)?;
    Some(
        create_children(client, condition, &supertable, &columns, &path)
            .map_err(|cause| format!("{path}: {cause}").into()),
    )
}

impl<'a> Tokens<'a> {
    fn advance(&mut self) -> Option<&'a str> {
        let start = self.token.span.start;
        let end = if self.is_at(b'(') { end_of_parentheses(self.sql, start)? } else { self.token.span.end };
        (self.token.kind != Kind::End).then(|| self.token = token_at(self.sql, end))?;
        Some(&self.sql[start..end])
    }

    fn is_at(&self, symbol: u8) -> bool {
        self.token.kind == Kind::Symbol(symbol)
    }

    fn is_at_word(&self, word: &str) -> bool {
        self.token.kind == Kind::Word && self.token.text(self.sql).eq_ignore_ascii_case(word)
    }

    /// All of the words, or none.
    fn eat(&mut self, words: &str) -> bool {
        let before = self.token;
        let is_there = words.split(' ').all(|word| self.is_at_word(word) && self.advance().is_some());
        self.token = if is_there { self.token } else { before };
        is_there
    }

    fn string(&mut self) -> Option<String> {
        let text =
            matches!(self.token.kind, Kind::PlainString | Kind::EscapedString).then(|| self.token.content(self.sql))?;
        self.advance().map(|_| text.into_owned())
    }

    /// With its database, if that is named.
    fn name(&mut self) -> Option<Vec<String>> {
        matches!(self.token.kind, Kind::Word | Kind::QuotedName).then_some(())?;
        let mut parts = vec![folded(self.advance()?)];
        if self.is_at(b'.') {
            self.advance();
            parts.push(folded(self.advance()?));
        }
        Some(parts)
    }

    fn names(&mut self) -> Option<Vec<String>> {
        let list = self.is_at(b'(').then(|| self.advance())??;
        let mut inner = Tokens { sql: list, token: token_at(list, 1) };
        let tokens = std::iter::from_fn(|| inner.advance()).filter(|text| ![",", ")"].contains(text));
        Some(tokens.map(folded).collect())
    }

    fn part(&mut self) -> Option<Part<'a>> {
        let (start, name) = (self.token.span.start, self.name()?);
        let (mut using, mut columns) = (None, self.names());
        let clause = self.token.span.start;
        if self.eat("using") {
            let supertable = self.name()?;
            while !self.eat("tags") {
                self.advance()?;
            }
            self.advance()?;
            while self.eat("ttl") || self.eat("comment") {
                self.advance()?;
            }
            using = Some((supertable, self.sql[clause..self.token.span.start].to_owned()));
            columns = columns.or_else(|| self.names());
        }
        let path = if self.eat("file") { Some(self.string()?) } else { self.eat("values").then_some(None)? };
        while self.is_at(b',') || (path.is_none() && self.is_at(b'(')) {
            self.advance()?;
        }
        Some(match path {
            Some(path) => Part::File { name, using, columns: columns.unwrap_or_default(), path },
            None => Part::Values(self.sql[start..self.token.span.start].trim_end().trim_end_matches(',')),
        })
    }
}

fn place(client: &Client, name: &[String]) -> Result<Place> {
    let database = if let [database, _] = name { Some(database.as_str()) } else { client.database() };
    let database = database.ok_or("no database is selected; run USE first, or write database.table")?;
    Ok(Place { database: database.to_owned(), table: name[name.len() - 1].clone() })
}

fn insert(client: &mut Client, parts: &[Part], zone: &TimeZone) -> Result<u64> {
    let (mut values, mut loads) = (Vec::new(), Vec::new());
    for part in parts {
        match part {
            Part::Values(text) => values.push(*text),
            Part::File { name, using, columns, path } => {
                let (table, model) =
                    (place(client, name)?, place(client, using.as_ref().map_or(name, |using| &using.0))?);
                let mut shape = Shape::of(client, &model)?
                    .ok_or_else(|| format!("table `{model}` does not exist; create it first"))?;
                if using.is_some() {
                    shape.members.retain(|member| !matches!(member.role, Role::Tag | Role::TableName));
                }
                let remedy = "Nothing was written. `tidemill import` has flags, and stores the good rows of a file with bad ones";
                let checked =
                    check(&table, shape, columns, path, zone).map_err(|cause| format!("{path}: {cause}\n{remedy}"))?;
                loads.extend(checked.map(|(source, converter)| (table, using, source, converter)));
            }
        }
    }
    let mut rows =
        if values.is_empty() { 0 } else { client.execute(&format!("INSERT INTO {}", values.join(" ")))?.rows };
    for (place, using, source, converter) in loads {
        if let Some((_, clause)) = using {
            client.execute(&format!("CREATE TABLE IF NOT EXISTS {} {clause}", place.sql()))?;
        }
        rows +=
            Loader { client, place: &place, converter, rejects: &mut Rejects::forbidden() }.load(source.as_ref())?;
    }
    Ok(rows)
}

/// `None` if the file has no rows.
fn check(
    place: &Place,
    mut shape: Shape,
    columns: &[String],
    path: &str,
    zone: &TimeZone,
) -> Result<Option<(Box<dyn Source>, Converter)>> {
    let precision = shape.precision;
    if !columns.is_empty() {
        let member = |name: &String| {
            shape.members.iter().find(|it| it.name == *name).cloned().ok_or(format!("{place} has no column `{name}`"))
        };
        shape.members = columns.iter().map(member).collect::<Result<_, _>>()?;
    }
    // As in VALUES, a number is in the database's ticks, and a finer time is cut.
    let unit = [Unit::Ms, Unit::Us, Unit::Ns][precision as usize];
    let options = Options { time_unit: Some(unit), round_times: true, ..Options::default() };
    let Opened::Rows(source, _) = opening::open(Path::new(path), &options)? else {
        return Err("it is line protocol, which names its own tables".into());
    };
    let mut survey = Survey::of(source.as_ref(), Some(&shape.members), &options)?;
    let mut target = Target::new(place.clone(), Some(shape));
    target.admit(&mut survey, None, &options)?;
    let (mut converter, mut values) = (Converter::new(&survey, &target, precision, zone), Vec::new());
    source.read("Checking", &mut |row| {
        let converted = row.data.and_then(|data| converter.convert(data, &mut values));
        converted.map_err(|reason| format!("line {}: {reason}", row.number).into())
    })?;
    Ok((survey.rows > 0).then(|| (source, Converter::new(&survey, &target, precision, zone))))
}

/// The file has a row for each child, with a cell for each of `columns`.
fn create_children(
    client: &mut Client,
    condition: &str,
    supertable: &[String],
    columns: &[String],
    path: &str,
) -> Result<u64> {
    let supertable = place(client, supertable)?;
    let name_at = columns.iter().position(|name| name == TABLE_NAME).ok_or("name `tbname` among the columns")?;
    let (input, mut text) = (Input::open(Path::new(path))?, String::new());
    let mut decoder = Coding::find(&input, None)?.decode(input.read("Reading")?);
    while decoder.fill(&mut text)? {}
    let readings =
        SEPARATORS.into_iter().rev().flat_map(|separator| [b'"', b'\''].map(|quote| rows(&text, separator, quote)));
    let likelihood = |rows: &Vec<(usize, Vec<Cell>)>| {
        let fitting = rows.iter().filter(|(_, cells)| cells.len() == columns.len());
        (fitting.clone().count(), fitting.flat_map(|(_, cells)| cells).filter(|cell| cell.is_quoted).count())
    };
    let mut rows = readings.max_by_key(likelihood).unwrap_or_default();
    // The header, and the titles above it.
    let is_header = |cells: &[Cell]| cells.len() == columns.len() && is_alike(&cells[name_at].text, TABLE_NAME);
    rows.drain(..rows.iter().position(|(_, cells)| is_header(cells)).map_or(0, |header| header + 1));
    if let Some((offset, _)) = rows.iter().find(|(_, cells)| cells.len() != columns.len()) {
        let (line, wanted) = (text[..*offset].matches('\n').count() + 1, columns.len());
        return Err(
            format!("line {line} needs {wanted} cells, one for each name in the statement, and closed quotes").into()
        );
    }
    let list = |items: Vec<String>| {
        items.iter().enumerate().filter(|(at, _)| *at != name_at).map(|it| it.1.as_str()).collect::<Vec<_>>().join(", ")
    };
    let using =
        format!("USING {} ({})", supertable.sql(), list(columns.iter().map(|name| quoted_name(name)).collect()));
    for some in rows.chunks(CHILDREN_PER_STATEMENT) {
        let children = some.iter().map(|(_, cells)| {
            let literal = |cell: &Cell| {
                if !cell.is_quoted && is_null_text(&cell.text) { "NULL".to_owned() } else { quoted(&cell.text) }
            };
            let child = Place { table: cells[name_at].text.to_string(), ..supertable.clone() };
            format!("{condition}{} {using} TAGS ({})", child.sql(), list(cells.iter().map(literal).collect()))
        });
        client.execute(&format!("CREATE TABLE {}", children.collect::<Vec<_>>().join("\n")))?;
    }
    Ok(rows.len() as u64)
}

/// With their offsets, and without comments. One whose quotes do not pair has no cells, and is the last.
fn rows(text: &str, separator: u8, quote: u8) -> Vec<(usize, Vec<Cell<'_>>)> {
    let (mut records, mut cells, mut rows) = (Records::new(text, 0, separator, quote), Vec::new(), Vec::new());
    while let Some((offset, outcome)) = records.next_or_fault(&mut cells) {
        if outcome.is_err() {
            rows.push((offset, Vec::new()));
            break;
        } else if !text[offset..].starts_with('#') {
            rows.push((offset, std::mem::take(&mut cells)));
        }
    }
    rows
}
