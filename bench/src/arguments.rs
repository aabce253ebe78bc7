//! The command line. The short flags are taosBenchmark's.

use std::path::PathBuf;

use clap::{ValueEnum, value_parser};
use tidemill_core::DataType;
use tidemill_core::limits::{COLUMN_LENGTH_MAX, COLUMNS_MAX};
use tidemill_net::native;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Kind {
    /// taosBenchmark's smart meters: three readings and two tags.
    Meters,
    /// TSBS's hosts: ten random walks and ten tags.
    CpuOnly,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Interface {
    /// Columns in native frames.
    #[value(aliases = ["stmt", "stmt2"])]
    Native,
    /// INSERT statements on the native port.
    #[value(alias = "taosc")]
    Sql,
    /// INSERT statements over HTTP.
    Rest,
    /// Line protocol on the native port.
    #[value(alias = "sml")]
    Line,
    /// Line protocol over HTTP.
    #[value(alias = "sml-rest")]
    LineHttp,
}

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Arguments {
    /// The node to write to.
    #[arg(short, long, default_value = "127.0.0.1")]
    pub(crate) host: String,
    /// Its native port, on which the database is also prepared.
    #[arg(short = 'P', long, default_value_t = native::DEFAULT_PORT)]
    pub(crate) port: u16,
    /// Its HTTP port, for `-I rest` and `-I line-http`.
    #[arg(long, default_value_t = 6041)]
    pub(crate) http_port: u16,
    /// By default root. With --url, credentials are sent only if -u or -p is given.
    #[arg(short, long)]
    pub(crate) user: Option<String>,
    /// By default $TIDEMILL_PASSWORD, else taosdata.
    #[arg(short, long)]
    pub(crate) password: Option<String>,
    /// Use TLS, and believe this machine's certificate authorities. An https:// --url implies it.
    #[arg(long)]
    pub(crate) tls: bool,
    /// Use TLS, and believe the certificates in this PEM file.
    #[arg(long, value_name = "FILE")]
    pub(crate) tls_ca: Option<PathBuf>,
    /// How rows are sent.
    #[arg(short = 'I', long, value_enum, default_value_t = Interface::Native)]
    pub(crate) interface: Interface,
    /// POST line protocol with nanosecond timestamps to exactly this URL. Nothing is dropped or created.
    #[arg(long, conflicts_with_all = [
        "host", "port", "http_port", "interface", "database", "vgroups", "replica", "database_options", "aggregates"
    ])]
    pub(crate) url: Option<String>,
    /// A header for --url, such as "Authorization: Token abc". May be repeated.
    #[arg(long, requires = "url", value_parser = header, value_name = "NAME: VALUE")]
    pub(crate) header: Vec<(String, String)>,
    /// Compress HTTP bodies.
    #[arg(long)]
    pub(crate) gzip: bool,

    /// The database to fill. It is DROPPED first.
    #[arg(short, long, default_value = "test", value_parser = name)]
    pub(crate) database: String,
    /// Do not ask before dropping the database.
    #[arg(short = 'y', long)]
    pub(crate) yes: bool,
    /// Only insert: drop and create nothing.
    #[arg(short = 'U', long, conflicts_with_all = ["vgroups", "replica", "database_options"])]
    pub(crate) insert_only: bool,
    /// The database's VGROUPS. By default the server's choice.
    #[arg(short, long)]
    pub(crate) vgroups: Option<u32>,
    /// The database's REPLICA.
    #[arg(short = 'a', long)]
    pub(crate) replica: Option<u32>,
    /// More options for CREATE DATABASE, such as "WAL_LEVEL 1 CACHEMODEL 'both'".
    #[arg(long, value_name = "SQL")]
    pub(crate) database_options: Option<String>,

    #[arg(long, value_enum, default_value_t = Kind::Meters)]
    pub(crate) workload: Kind,
    /// The number of tables.
    #[arg(short, long, default_value_t = 10_000, value_parser = value_parser!(u32).range(1..))]
    pub(crate) tables: u32,
    /// Rows per table.
    #[arg(short = 'n', long, default_value_t = 10_000)]
    pub(crate) rows: u32,
    /// The start of every table's name. [default: d; host_ for cpu-only]
    #[arg(short = 'm', long, value_parser = name)]
    pub(crate) prefix: Option<String>,
    /// The first timestamp, in milliseconds or RFC 3339. [default: 1500000000000; 2016-01-01T00:00:00Z for cpu-only]
    #[arg(short, long, value_parser = instant_ms, allow_negative_numbers = true)]
    pub(crate) start: Option<i64>,
    /// The time between a table's rows, in milliseconds or with a unit. [default: 1; 10s for cpu-only]
    #[arg(short = 'S', long, value_parser = duration_ms)]
    pub(crate) step: Option<i64>,
    /// Column types in place of the meters' own, such as INT,DOUBLE,NCHAR(8).
    #[arg(short = 'b', long, value_delimiter = ',', value_parser = data_type, value_name = "TYPES")]
    pub(crate) column_types: Vec<DataType>,
    /// The number of columns beside the timestamp. Those without a type are INT.
    #[arg(short = 'l', long, value_parser = value_parser!(u32).range(1..COLUMNS_MAX as i64))]
    pub(crate) columns: Option<u32>,
    /// Tag types in place of the meters' own.
    #[arg(short = 'A', long, value_delimiter = ',', value_parser = data_type, value_name = "TYPES")]
    pub(crate) tag_types: Vec<DataType>,
    /// The length of string types that name none.
    #[arg(short, long, default_value_t = 64, value_parser = value_parser!(u32).range(1..=COLUMN_LENGTH_MAX.into()))]
    pub(crate) width: u32,
    /// The percentage of rows that arrive late.
    #[arg(short = 'O', long, default_value_t = 0, value_parser = value_parser!(u8).range(..=50))]
    pub(crate) disorder: u8,
    /// How late they may be, in milliseconds or with a unit, such as 1d. [default: 1s, or one step if that is longer]
    #[arg(short = 'R', long, value_parser = duration_ms, requires = "disorder")]
    pub(crate) disorder_range: Option<i64>,
    /// The same seed gives the same rows.
    #[arg(long, default_value_t = 1)]
    pub(crate) seed: u64,

    /// The number of writers, each with its own tables and connection.
    #[arg(short = 'T', long, default_value_t = 8, value_parser = value_parser!(u32).range(1..=1024))]
    pub(crate) threads: u32,
    /// Rows per request. [default: 30000; 10000 for cpu-only]
    #[arg(short = 'r', long, value_parser = value_parser!(u32).range(1..=1_000_000))]
    pub(crate) request_rows: Option<u32>,
    /// Rows per table per round; 0 fills one table at a time. [default: 0; 1 for cpu-only]
    #[arg(short = 'B', long)]
    pub(crate) interlace: Option<u32>,
    /// The pause after each round, in milliseconds.
    #[arg(short = 'i', long, default_value_t = 0)]
    pub(crate) interval: u64,
    /// How often a request that failed is repeated. Waiting for a busy server does not count.
    #[arg(short = 'k', long, default_value_t = 0)]
    pub(crate) retries: u32,
    /// The pause before such a repeat, in milliseconds.
    #[arg(short = 'z', long, default_value_t = 1000)]
    pub(crate) retry_pause: u64,

    /// Afterwards, time this many consumers of one group as they read what was written.
    #[arg(long, conflicts_with = "url", value_parser = value_parser!(u32).range(1..=1024))]
    pub(crate) consumers: Option<u32>,
    /// Write nothing, and time the consumers on this topic.
    #[arg(long, conflicts_with_all = ["url", "aggregates"], value_parser = name)]
    pub(crate) topic: Option<String>,
    /// Time a few aggregate queries afterwards.
    #[arg(short = 'x', long)]
    pub(crate) aggregates: bool,
    /// Also write the figures to this file, as JSON.
    #[arg(short, long, value_name = "FILE")]
    pub(crate) json: Option<PathBuf>,
    /// Print help.
    #[arg(short = '?', long, action = clap::ArgAction::Help)]
    help: Option<bool>,
}

/// Names go into SQL, line protocol and URLs, so they keep to what needs no escaping in any of them.
fn name(text: &str) -> Result<String, &'static str> {
    let plain = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    plain.then(|| text.to_owned()).ok_or("use only ASCII letters, digits, `_` and `-`")
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once(':').ok_or("write it as NAME: VALUE")?;
    Ok((name.trim().to_owned(), value.trim().to_owned()))
}

fn instant_ms(text: &str) -> Result<i64, &'static str> {
    let named = || Some(text.parse::<jiff::Timestamp>().ok()?.as_millisecond());
    text.parse().ok().or_else(named).ok_or("give milliseconds since 1970, or a time such as 2026-01-01T00:00:00Z")
}

fn duration_ms(text: &str) -> Result<i64, &'static str> {
    let (number, unit) = text.split_at(text.find(|digit: char| !digit.is_ascii_digit()).unwrap_or(text.len()));
    let units = [("", 1), ("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
    let total =
        units.iter().find(|known| known.0 == unit).and_then(|unit| number.parse::<i64>().ok()?.checked_mul(unit.1));
    total.filter(|&total| total > 0).ok_or("give a positive whole number, of milliseconds or with s, m, h or d")
}

/// A string type without a length gets 0, for `--width` to replace.
fn data_type(text: &str) -> Result<DataType, &'static str> {
    let text = text.trim().to_ascii_uppercase();
    let (name, length) = text.strip_suffix(')').and_then(|rest| rest.split_once('(')).unwrap_or((&text, "0"));
    let length = length.parse().ok().filter(|&length| length <= COLUMN_LENGTH_MAX).ok_or("its length is not valid")?;
    Ok(match (name, length) {
        ("BINARY" | "VARCHAR", _) => DataType::VarChar(length),
        ("NCHAR", _) => DataType::NChar(length),
        ("BOOL", 0) => DataType::Bool,
        ("TINYINT", 0) => DataType::TinyInt,
        ("SMALLINT", 0) => DataType::SmallInt,
        ("INT", 0) => DataType::Int,
        ("BIGINT", 0) => DataType::BigInt,
        ("UTINYINT" | "TINYINT UNSIGNED", 0) => DataType::UTinyInt,
        ("USMALLINT" | "SMALLINT UNSIGNED", 0) => DataType::USmallInt,
        ("UINT" | "INT UNSIGNED", 0) => DataType::UInt,
        ("UBIGINT" | "BIGINT UNSIGNED", 0) => DataType::UBigInt,
        ("FLOAT", 0) => DataType::Float,
        ("DOUBLE", 0) => DataType::Double,
        ("TIMESTAMP", 0) => DataType::Timestamp,
        _ => return Err("use BOOL, an integer type, FLOAT, DOUBLE, TIMESTAMP, BINARY(n), VARCHAR(n) or NCHAR(n)"),
    })
}

#[cfg(test)]
impl Arguments {
    pub(crate) fn parse(flags: &str) -> Self {
        use clap::{Args, FromArgMatches};
        let command = Self::augment_args(clap::Command::new("bench").no_binary_name(true));
        Self::from_arg_matches(&command.try_get_matches_from(flags.split(' ')).unwrap()).unwrap()
    }
}
