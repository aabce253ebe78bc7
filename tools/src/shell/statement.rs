//! Runs one statement and prints what comes of it. The shell itself carries out those that touch its files or display.

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::time::Instant;

use clap::ValueEnum;
use tidemill_core::{Error, error};
use tidemill_net::driver::{Outcome, Prepared, Rows};
use tidemill_net::native;
use tidemill_sql::parser::lexer::{Kind, token_at};

use super::script::{Ending, Statement};
use super::table::{Style, Table};
use super::{Output, Shell, interrupt};
use crate::export::{self, Audience, Destination, Format};
use crate::text::report;
use crate::{Failure, Result, import};

impl Shell {
    /// The outer error is the terminal's, the inner one the statement's.
    pub(super) fn ask(
        &mut self,
        statement: &Statement,
        out: &mut (impl Write + Send),
    ) -> io::Result<Result<(), Error>> {
        let started = Instant::now();
        match self.carry_out(&statement.sql, statement.ending == Ending::Vertical, out) {
            // What a program reads holds only rows.
            Ok(_) if self.format != Output::Table => Ok(Ok(())),
            Ok(summary) => writeln!(out, "Query OK, {summary} ({:.6}s)\n", started.elapsed().as_secs_f64()).map(Ok),
            Err(failure) => {
                failure.downcast::<io::Error>().map_or_else(|other| Ok(Err(to_error(other))), |fault| Err(*fault))
            }
        }
    }

    fn carry_out(&mut self, sql: &str, vertical: bool, out: &mut (impl Write + Send)) -> Result<String> {
        let (word, rest) = sql.split_once(char::is_whitespace).unwrap_or((sql, ""));
        if word.eq_ignore_ascii_case("subscribe") {
            return Ok(format!("{} row(s) in set", self.follow(rest, vertical, out)??));
        }
        if word.eq_ignore_ascii_case("set") && self.set(rest)? {
            return Ok("0 row(s) affected".to_owned());
        }
        self.reconnect_if_lost()?;
        if let Some(rows) = import::statements::run(&mut self.client, sql, &self.style.zone) {
            return Ok(format!("{} row(s) affected", rows.map_err(to_error)?));
        }
        if let Some((query, path)) = redirection(sql) {
            return Ok(format!("{} row(s) written to {path}", self.save(query, Path::new(path)).map_err(to_error)?));
        }
        match self.client.send(&Prepared::sql(sql)?)? {
            Outcome::Written(_) => Err(error!(BAD_MESSAGE, "the server took the statement for lines").into()),
            Outcome::Affected(affected) => {
                affected.warnings.iter().for_each(|warning| report("warning", warning));
                if let Some(Ok(zone)) = affected.zone.as_deref().map(native::find_zone) {
                    (self.style.zone, self.settings.zone) = (zone, affected.zone);
                }
                Ok(format!("{} row(s) affected", affected.rows))
            }
            Outcome::Rows(rows) => {
                let audience = if io::stdout().is_terminal() { Audience::Terminal } else { Audience::Program };
                let count = match self.format {
                    Output::Table => print_table(rows, &self.style, vertical, out)?,
                    Output::Csv => export::write(rows, None, &file_style(&self.style, Format::Csv, audience), out)?,
                    Output::Json => export::write(rows, None, &file_style(&self.style, Format::Json, audience), out)?,
                };
                Ok(format!("{count} row(s) in set"))
            }
        }
    }

    /// Whether it is one of the shell's own settings.
    fn set(&mut self, words: &str) -> Result<bool> {
        match words.to_lowercase().split_whitespace().collect::<Vec<_>>()[..] {
            ["format", name] => self.format = Output::from_str(name, true).map_err(|_| "give table, csv or json")?,
            ["max_binary_display_width", width] => {
                let width = width.parse().ok().filter(|&width| width >= 4);
                self.style.string_width_max = Some(width.ok_or("give a width of 4 or more")?);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn save(&mut self, query: &str, path: &Path) -> Result<u64> {
        if tidemill_sql::parser::parse_statement(query).is_ok_and(|statement| !statement.gives_rows()) {
            return Err("that statement gives no rows; leave `>>` out".into());
        }
        let format = Format::of_name(path).unwrap_or(Format::Csv);
        // Only people redirect at a prompt, and what they do with the file is open it.
        let style = file_style(&self.style, format, Audience::Guarded);
        let mut destination = Destination::open(Some(path))?;
        let rows = export::write(self.client.query(query)?, None, &style, &mut destination)?;
        destination.finish().map(|()| rows)
    }
}

fn print_table(rows: Rows, style: &Style, vertical: bool, out: &mut impl Write) -> Result<u64> {
    let mut table = Table::new(rows.heading(), style, vertical);
    for batch in rows {
        let batch = batch?;
        if interrupt::is_raised() {
            return Err(error!(QUERY_KILLED, "the query was killed").into());
        }
        table.add(&batch, out)?;
    }
    Ok(table.finish(out)?)
}

fn file_style(style: &Style, format: Format, audience: Audience) -> export::Style {
    let (zone, raw_timestamps) = (style.zone.clone(), style.raw_timestamps);
    export::Style { format, audience, zone, raw_timestamps, measurement: "query".to_owned() }
}

fn to_error(failure: Failure) -> Error {
    failure.downcast().map_or_else(|other| error!(BAD_PARAMETER, "{other}"), |error| *error)
}

/// The query and the file of `query >> file`.
fn redirection(sql: &str) -> Option<(&str, &str)> {
    let tokens = std::iter::successors(sql.contains(">>").then(|| token_at(sql, 0)), |token| {
        Some(token_at(sql, token.span.end))
    });
    let mut starts = tokens.take_while(|token| token.kind != Kind::End).map(|token| token.span.start);
    let (query, path) = sql.split_at(starts.find(|&start| sql[start..].starts_with(">>"))?);
    Some((query, path[2..].trim().trim_matches(['\'', '"']))).filter(|(_, path)| !path.is_empty())
}
