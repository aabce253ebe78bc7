//! The flags that settle what a file leaves open.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use encoding_rs::Encoding;
use jiff::tz::TimeZone;
use tidemill_core::DataType;
use tidemill_net::csv::DateOrder;
use tidemill_sql::ast::{Definition, Statement};

use super::times::Unit;
use crate::export::Format;

#[derive(Clone, Default, clap::Args)]
#[command(next_help_heading = "Reading")]
pub struct Options {
    /// Make a supertable with these columns as its tags
    #[arg(long, value_delimiter = ',', value_name = "COLUMN,...")]
    pub tags: Vec<String>,
    /// The column that holds each row's time
    #[arg(long, value_name = "COLUMN")]
    pub time: Option<String>,
    /// The unit of times that are numbers
    #[arg(long, value_enum, visible_alias = "precision", value_name = "UNIT")]
    pub time_unit: Option<Unit>,
    /// The zone of times that name none [default: UTC]
    #[arg(short = 'z', long, value_parser = tidemill_net::native::find_zone)]
    pub timezone: Option<TimeZone>,
    /// Round times down where the database's precision is coarser than the file's
    #[arg(long)]
    pub round_times: bool,
    /// The order of day, month and year
    #[arg(long, value_name = "ORDER", value_parser = choice(DateOrder::ALL.map(|order| (order.name(), order))))]
    pub date_order: Option<DateOrder>,
    /// The decimal mark
    #[arg(long, value_name = "MARK", value_parser = choice([("point", '.'), ("comma", ',')]))]
    pub decimal: Option<char>,
    /// Such as utf-8, windows-1252, gbk or shift_jis
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    pub encoding: Option<&'static Encoding>,
    /// What stands between cells
    #[arg(long, value_name = "NAME", value_parser = choice(SEPARATOR_NAMES))]
    pub separator: Option<u8>,
    /// Pass over so many lines at the top of a CSV file
    #[arg(long, default_value_t = 0, value_name = "LINES")]
    pub skip: usize,
    /// The type of a new table's column, as in --type 'zip=VARCHAR(10)'. It may be repeated
    #[arg(long = "type", value_name = "COLUMN=TYPE", value_parser = typed_column)]
    pub types: Vec<(String, DataType)>,
    /// Leave these columns out
    #[arg(long, value_delimiter = ',', value_name = "COLUMN,...")]
    pub ignore: Vec<String>,
    /// Take away the apostrophes that `tidemill export --spreadsheet` puts before text
    #[arg(long)]
    pub spreadsheet: bool,
    /// [default: by the file's name and content]
    #[arg(long, value_enum, ignore_case = true)]
    pub format: Option<Format>,
}

pub const SEPARATOR_NAMES: [(&str, u8); 4] = [("comma", b','), ("semicolon", b';'), ("tab", b'\t'), ("pipe", b'|')];

impl Options {
    /// The flags that were given and that only CSV has a use for.
    pub fn of_csv(&self) -> impl Iterator<Item = &'static str> {
        let flags = [("--separator", self.separator.is_some()), ("--skip", self.skip > 0)];
        given(flags.into_iter().chain([("--spreadsheet", self.spreadsheet)]))
    }

    /// Those that line protocol, which says these things itself, has no use for.
    pub fn of_tables(&self) -> impl Iterator<Item = &'static str> {
        let flags = [
            ("--tags", !self.tags.is_empty()),
            ("--time", self.time.is_some()),
            ("--timezone", self.timezone.is_some()),
            ("--date-order", self.date_order.is_some()),
            ("--decimal", self.decimal.is_some()),
            ("--type", !self.types.is_empty()),
            ("--ignore", !self.ignore.is_empty()),
        ];
        given(flags.into_iter()).chain(self.of_csv())
    }
}

fn given(flags: impl Iterator<Item = (&'static str, bool)>) -> impl Iterator<Item = &'static str> {
    flags.filter_map(|(flag, is_given)| is_given.then_some(flag))
}

fn choice<T: Copy + Send + Sync + 'static, const N: usize>(
    choices: [(&'static str, T); N],
) -> impl TypedValueParser<Value = T> {
    let meaning = move |word: String| choices.iter().find(|choice| choice.0 == word).expect("clap checked it").1;
    PossibleValuesParser::new(choices.map(|choice| choice.0)).map(meaning)
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or("name one such as utf-8, windows-1252 or gbk")
}

fn typed_column(text: &str) -> Result<(String, DataType), &'static str> {
    const REMEDY: &str = "give a column and a SQL type, as in 'zip=VARCHAR(10)'";
    let (name, data_type) = text.rsplit_once('=').ok_or(REMEDY)?;
    match tidemill_sql::parser::parse_statement(&format!("CREATE TABLE t (c {data_type})")) {
        Ok(Statement::Define(Definition::CreateTable(table))) if table.columns.len() == 1 => {
            Ok((name.trim().to_owned(), table.columns[0].spec.data_type))
        }
        _ => Err(REMEDY),
    }
}
