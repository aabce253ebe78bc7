//! `SUBSCRIBE topic`: prints a topic's rows as they are written, until Ctrl-C.

use std::io::{self, Write};
use std::time::Duration;

use clap::Parser;
use tidemill_core::{Error, error};
use tidemill_net::consumer::{Consumer, Content, Start, Subscribe};
use tidemill_net::native::Heading;

use super::table::{Style, Table};
use super::{Output, Shell, interrupt};
use crate::shape::folded;
use crate::text::{printable, report};

/// How soon Ctrl-C takes effect.
const POLL_WAIT: Duration = Duration::from_millis(100);

#[derive(Parser)]
#[command(name = "SUBSCRIBE", no_binary_name = true)]
struct Arguments {
    topic: String,
    /// Share the topic with this group, and commit what has been printed.
    #[arg(short)]
    group: Option<String>,
    /// Where to start, unless the group has an offset.
    #[arg(short, value_enum, default_value_t = Origin::Latest, ignore_case = true)]
    origin: Origin,
    /// Stop once this many rows have been printed.
    #[arg(short = 'n', value_name = "ROWS")]
    rows_max: Option<u64>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Origin {
    Latest,
    Earliest,
    Stored,
}

impl Shell {
    /// The outer error is the terminal's, the inner one the statement's. Returns the number of rows.
    pub(super) fn follow(&self, words: &str, vertical: bool, out: &mut impl Write) -> io::Result<Result<u64, Error>> {
        let (mut consumer, rows_max) = match self.subscribe(words) {
            Ok(subscribed) => subscribed,
            Err(error) => return Ok(Err(error)),
        };
        if self.format != Output::Table {
            report("warning", "SUBSCRIBE prints a table in every format; for a program, use a client's consumer");
        }
        let mut printer = Printer { style: &self.style, vertical, table: None, rows_left: rows_max };
        while printer.rows_left > 0 && !interrupt::is_raised() {
            let outcome = match consumer.poll(POLL_WAIT) {
                // What is cut off must come again.
                Ok(Some(delivery)) if printer.print(&delivery.content, out)? => consumer.commit(),
                other => other.map(drop),
            };
            if let Err(error) = outcome {
                return Ok(Err(error));
            }
        }
        Ok(Ok(rows_max - printer.rows_left))
    }

    fn subscribe(&self, words: &str) -> Result<(Consumer, u64), Error> {
        let Arguments { topic, group, origin, rows_max } = Arguments::try_parse_from(words.split_whitespace())
            .map_err(|fault| error!(SYNTAX, "{}", fault.to_string().trim_start_matches("error: ").trim_end()))?;
        let start = match origin {
            Origin::Latest => Start::Latest,
            Origin::Earliest => Start::Earliest,
            Origin::Stored => Start::Stored,
        };
        let subscribe = Subscribe { topics: vec![folded(&topic)], group, client_id: "tidemill sql".to_owned(), start };
        let settings = super::Settings { database: None, ..self.settings.clone() };
        let client = super::Client::connect_with(&settings, self.trust.as_ref())?;
        Ok((Consumer::subscribe(client, subscribe)?, rows_max.unwrap_or(u64::MAX)))
    }
}

struct Printer<'a> {
    style: &'a Style,
    vertical: bool,
    /// Goes on for as long as the columns stay the same.
    table: Option<(Heading, Table)>,
    rows_left: u64,
}

impl Printer<'_> {
    /// Whether all of it was printed.
    fn print(&mut self, content: &Content, out: &mut impl Write) -> io::Result<bool> {
        let (mut heading, mut rows, tables) = match content {
            Content::Rows { heading, rows, tables } => (heading.clone(), rows.clone(), tables),
            Content::Statements(statements) => {
                self.table = None;
                statements.iter().try_for_each(|sql| writeln!(out, "{};", printable(sql.as_bytes())))?;
                return out.flush().map(|()| true);
            }
        };
        if !tables.is_empty() {
            let names = tables.iter().flat_map(|(name, rows)| std::iter::repeat_n(name, *rows as usize));
            heading.fields.insert(0, tidemill_core::Field::new("tbname", tidemill_core::DataType::VarChar(0)));
            rows.columns.insert(0, tidemill_core::Values::Bytes(names.collect()).into());
        }
        self.table.take_if(|(known, _)| *known != heading);
        let new = || (heading.clone(), Table::new(&heading, self.style, self.vertical));
        let (table, shown) = (&mut self.table.get_or_insert_with(new).1, self.rows_left.min(rows.rows as u64));
        table.add(&rows.slice(0..shown as usize), out)?;
        table.print_held(out)?;
        self.rows_left -= shown;
        out.flush().map(|()| shown == rows.rows as u64)
    }
}
