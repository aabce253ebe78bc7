//! `tidemill export`: a table or a query's result as a file. `docs/export.md` is its manual.
//!
//! Invariant: a file appears under its name only when it is whole, and memory does not grow with the result.

mod csv;
mod destination;
mod json;
pub mod lines;
mod parquet;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use jiff::tz::TimeZone;
use tidemill_core::{Batch, Code, Column, DataType, Precision, Values};
use tidemill_net::driver::{Rows, Settings};
use tidemill_net::native;
use tidemill_sql::expr::text::quoted_name;

pub use self::destination::Destination;
use crate::Result;
use crate::connection::ConnectionFlags;
use crate::shape::{Member, Place, Role, Shape};
use crate::text::{counted, remark};

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
#[group(skip)]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub struct Arguments {
    /// A table's name, or a query
    #[arg(value_name = "TABLE_OR_QUERY", group = "source")]
    subject: Option<String>,
    /// A table, supertable or view
    #[arg(long, group = "source")]
    table: Option<String>,
    /// A query
    #[arg(short = 's', long, visible_alias = "sql", value_name = "SQL", group = "source")]
    query: Option<String>,
    #[arg(short, long)]
    database: Option<String>,
    /// The file, which is replaced. A name that ends in .gz is compressed [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// [default: by the file's extension, else csv]
    #[arg(long, value_enum, ignore_case = true)]
    format: Option<Format>,
    /// CSV for Excel and its like: a byte-order mark, plain times, and an apostrophe before text that could run
    #[arg(long)]
    spreadsheet: bool,
    /// The zone in which the query is read and times are written
    #[arg(short = 'z', long, default_value = "UTC")]
    timezone: String,
    /// The measurement of line protocol [default: the table's name, or `query`]
    #[arg(long, value_name = "NAME")]
    measurement: Option<String>,
    #[command(flatten)]
    connection: ConnectionFlags,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Csv,
    Tsv,
    Json,
    #[value(aliases = ["lp", "lines", "line-protocol"])]
    Line,
    Parquet,
}

impl Format {
    pub fn of_name(path: &Path) -> Option<Self> {
        let name = path.to_string_lossy().to_lowercase();
        match name.trim_end_matches(".gz").rsplit_once('.')?.1 {
            "csv" => Some(Self::Csv),
            "tsv" => Some(Self::Tsv),
            "json" => Some(Self::Json),
            "lp" | "line" | "lines" => Some(Self::Line),
            "parquet" | "pq" => Some(Self::Parquet),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Program,
    /// A program or a spreadsheet: only text that could run is changed.
    Guarded,
    Spreadsheet,
    Terminal,
}

pub struct Style {
    pub format: Format,
    pub audience: Audience,
    pub zone: TimeZone,
    pub raw_timestamps: bool,
    pub measurement: String,
}

/// Turns batches into a file's bytes.
trait Encoder {
    fn add(&mut self, batch: &Batch) -> Result<()>;
    fn finish(self: Box<Self>) -> Result<()>;
}

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    let Arguments { subject, mut table, mut query, database, output, spreadsheet, timezone, measurement, .. } =
        arguments;
    let format = arguments.format.or_else(|| Format::of_name(output.as_deref()?)).unwrap_or(Format::Csv);
    if (spreadsheet && !matches!(format, Format::Csv | Format::Tsv))
        || (measurement.is_some() && format != Format::Line)
    {
        return Err("--spreadsheet goes with CSV, and --measurement with line protocol; leave it out".into());
    }
    match subject {
        Some(text) if text.contains(char::is_whitespace) && !text.starts_with('`') => query = Some(text),
        Some(name) => table = Some(name),
        None => {}
    }
    let zone = native::find_zone(&timezone)?;
    let settings = Settings { database: database.clone(), zone: Some(timezone), ..Settings::default() };
    let mut client = arguments.connection.connect(settings)?;
    let (sql, shape, name) = match (table, query) {
        (Some(table), _) => {
            let (database, table) = match (table.split_once('.'), &database) {
                (Some(both), _) => both,
                (None, Some(database)) => (database.as_str(), table.as_str()),
                (None, None) => return Err(format!("name the database of `{table}` with -d").into()),
            };
            let (place, shape) = Place::find(&mut client, database, table)?;
            let names = shape.iter().flat_map(|shape| &shape.members).map(|member| match member.role {
                Role::TableName => member.name.clone(),
                _ => quoted_name(&member.name),
            });
            // If there is no such table, the server has the best words for it.
            let names = shape.as_ref().map_or("*".to_owned(), |_| names.collect::<Vec<_>>().join(", "));
            (format!("SELECT {names} FROM {}", place.sql()), shape, place.table)
        }
        (None, query) => (query.unwrap_or_default(), None, "query".to_owned()),
    };
    if tidemill_sql::parser::parse_statement(&sql).is_ok_and(|statement| !statement.gives_rows()) {
        return Err("that statement gives no rows; run it with `tidemill sql`".into());
    }
    let mut destination = Destination::open(output.as_deref())?;
    let audience = match destination.is_terminal() {
        true if format == Format::Parquet => return Err("Parquet is not for a terminal; name a file with -o".into()),
        true => Audience::Terminal,
        false if spreadsheet => Audience::Spreadsheet,
        false => Audience::Program,
    };
    let style = Style { format, audience, zone, raw_timestamps: false, measurement: measurement.unwrap_or(name) };
    let rows = write(client.query(&sql)?, shape, &style, &mut destination)?;
    destination.finish()?;
    if let Some(path) = output {
        remark(&format!("Wrote {} to {}", counted(rows, "row"), path.display()));
    }
    Ok(ExitCode::SUCCESS)
}

/// Returns the number of rows. `shape` is given where the rows are a whole table's.
pub fn write(rows: Rows, shape: Option<Shape>, style: &Style, out: &mut (dyn Write + Send)) -> Result<u64> {
    let (heading, is_table) = (rows.heading(), shape.is_some());
    let shape = shape.unwrap_or_else(|| {
        let key = heading.fields.iter().position(|field| field.data_type == DataType::Timestamp);
        let members = heading.fields.iter().enumerate().map(|(position, field)| match field.name.as_str() {
            _ if Some(position) == key => Member::new(&field.name, field.data_type, Role::Key),
            crate::shape::TABLE_NAME if field.data_type.is_text() => Member::table_name(),
            name => Member::new(name, field.data_type, Role::Column),
        });
        Shape { precision: heading.precision, members: members.collect() }
    });
    let physical = |data_type: DataType| data_type.physical();
    if !heading.fields.iter().map(|it| physical(it.data_type)).eq(shape.members.iter().map(|it| physical(it.data_type)))
    {
        return Err(tidemill_core::Error::new(Code::UNAVAILABLE, "the table has just changed; export it again").into());
    }
    let mut encoder: Box<dyn Encoder> = match style.format {
        Format::Csv | Format::Tsv => Box::new(csv::Csv::new(shape, style, out)),
        Format::Json => Box::new(json::Json::new(shape, style, out)),
        Format::Line => Box::new(lines::Lines::new(shape, &style.measurement, out)?),
        Format::Parquet => Box::new(parquet::Parquet::new(shape, is_table, out)?),
    };
    let mut count = 0;
    for batch in rows {
        let batch = batch?;
        encoder.add(&batch)?;
        count += batch.rows as u64;
    }
    encoder.finish().map(|()| count)
}

/// A VARCHAR may hold any bytes, but a file's strings must be UTF-8.
fn utf8<'a>(bytes: &'a [u8], member: &Member) -> Result<&'a str> {
    str::from_utf8(bytes).map_err(|_| {
        let name = &member.name;
        format!("`{name}` holds bytes that are not UTF-8; export a query with CAST(`{name}` AS VARBINARY)").into()
    })
}

fn is_finite(column: &Column, row: usize) -> bool {
    !matches!(&column.values, Values::Float(values) if !values[row].is_finite())
}

fn nanos(ticks: i64, precision: Precision) -> i128 {
    i128::from(ticks) * i128::from(precision.nanos_per_tick())
}
