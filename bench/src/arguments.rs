//! The command line. The short flags are taosBenchmark's.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ValueEnum, value_parser};
use tidemill_core::DataType;
use tidemill_core::limits::{COLUMN_LENGTH_MAX, COLUMNS_MAX};

use crate::parse::{self, data_types, duration_ms, header, instant_ms, name};
use crate::plan::{Interface, REQUEST_ROWS_MAX, THREADS_MAX};
use crate::workload::cpu::Shape;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Kind {
    /// taosBenchmark's smart meters: three readings and two tags.
    Meters,
    /// TSBS's hosts: ten random walks and ten tags.
    CpuOnly,
    /// TSBS's trucks: readings and diagnostics, with gaps and late rows.
    Iot,
}

/// One flag's list. Under this name clap takes it for a single value.
type Types = Vec<DataType>;

/// What a job file says itself.
const NOT_WITH_A_JOB: [&str; 39] = [
    "interface",
    "url",
    "influxql_url",
    "promql_url",
    "database",
    "insert_only",
    "vgroups",
    "replica",
    "database_options",
    "workload",
    "shape",
    "tables",
    "first_table",
    "rows",
    "prefix",
    "start",
    "step",
    "column_types",
    "columns",
    "partial_columns",
    "tag_types",
    "width",
    "random",
    "pool_values",
    "chinese",
    "normal_tables",
    "auto_create",
    "disorder",
    "request_rows",
    "interlace",
    "interval",
    "retries",
    "retry_pause",
    "consumers",
    "topic",
    "aggregates",
    "query",
    "query_threads",
    "no_write",
];
/// What only a node of ours has.
const NOT_WITH_A_URL: [&str; 15] = [
    "host",
    "port",
    "http_port",
    "interface",
    "websocket",
    "database",
    "vgroups",
    "replica",
    "database_options",
    "aggregates",
    "verify",
    "auto_create",
    "consumers",
    "topic",
    "query_mode",
];
/// What only matters to writers.
const ONLY_FOR_WRITING: [&str; 9] =
    ["rate", "prepare", "verify", "beside", "gzip", "vgroups", "replica", "database_options", "auto_create"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum QueryMode {
    /// On the native port.
    #[value(alias = "taosc")]
    Native,
    /// Over HTTP, with results in JSON.
    Rest,
}

#[derive(clap::Args)]
#[command(disable_help_flag = true, version, group = clap::ArgGroup::new("peer").multiple(true))]
pub struct Arguments {
    /// A job file of taosBenchmark's: insert, query or subscribe. Flags that may stand beside it take precedence.
    #[arg(short, long, value_name = "JOB", conflicts_with_all = NOT_WITH_A_JOB)]
    pub(crate) file: Option<PathBuf>,
    /// Has no effect.
    #[arg(short, long, value_name = "FOLDER")]
    pub(crate) config_dir: Option<PathBuf>,

    /// The node to write to. [default: 127.0.0.1]
    #[arg(short, long)]
    pub(crate) host: Option<String>,
    /// Its native port, on which the database is also prepared. [default: 6030]
    #[arg(short = 'P', long)]
    pub(crate) port: Option<u16>,
    /// Its HTTP port, for HTTP and WebSocket. [default: 6041]
    #[arg(long)]
    pub(crate) http_port: Option<u16>,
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
    /// 1 takes the WebSocket API in place of the native port: `-I stmt2 -Z 1` is `-I stmt2-ws`.
    #[arg(short = 'Z', long = "connect-mode", value_parser = parse::is_websocket, value_name = "0|1")]
    pub(crate) websocket: Option<bool>,
    /// POST line protocol with nanosecond timestamps to exactly this URL. Nothing is dropped or created.
    #[arg(long, group = "peer", conflicts_with_all = NOT_WITH_A_URL)]
    pub(crate) url: Option<String>,
    /// Send the queries to this URL as InfluxQL, such as http://127.0.0.1:8086/query?db=bench.
    #[arg(long, group = "peer", value_name = "URL", conflicts_with_all = NOT_WITH_A_URL)]
    pub(crate) influxql_url: Option<String>,
    /// Send the queries to this URL as VictoriaMetrics's PromQL, such as http://127.0.0.1:8428/api/v1/query_range.
    #[arg(long, group = "peer", value_name = "URL")]
    #[arg(conflicts_with = "influxql_url", conflicts_with_all = NOT_WITH_A_URL)]
    pub(crate) promql_url: Option<String>,
    /// A header for those URLs, such as "Authorization: Token abc". May be repeated.
    #[arg(long, requires = "peer", value_parser = header, value_name = "NAME: VALUE")]
    pub(crate) header: Vec<(String, String)>,
    /// Compress HTTP bodies.
    #[arg(long)]
    pub(crate) gzip: bool,

    /// The database to fill. It is DROPPED first.
    #[arg(short, long, default_value = "test", value_parser = name)]
    pub(crate) database: String,
    /// Do not ask before dropping the database.
    #[arg(short = 'y', long, alias = "answer-yes")]
    pub(crate) yes: bool,
    /// Only insert: drop and create nothing.
    #[arg(short = 'U', long, alias = "supplement-insert")]
    #[arg(conflicts_with_all = ["vgroups", "replica", "database_options"])]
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

    /// What is written.
    #[arg(long, value_enum, default_value_t = Kind::Meters)]
    pub(crate) workload: Kind,
    /// Other shapes of cpu-only's rows. They may be combined.
    #[arg(long, value_enum, value_delimiter = ',')]
    pub(crate) shape: Vec<Shape>,
    /// The number of tables.
    #[arg(short, long, default_value_t = 10_000, value_parser = value_parser!(u32).range(1..))]
    pub(crate) tables: u32,
    /// The number of the first table, to write to a range of those that exist.
    #[arg(long, default_value_t = 0, value_name = "NUMBER")]
    pub(crate) first_table: u32,
    /// Let the writes create the tables, within the measured time.
    #[arg(long)]
    pub(crate) auto_create: bool,
    /// Normal tables, without a supertable or tags.
    #[arg(short = 'N', long = "normal-table", conflicts_with_all = ["auto_create", "tag_types", "aggregates"])]
    pub(crate) normal_tables: bool,
    /// Names are always in back-quotes, so this changes nothing.
    #[arg(short = 'E', long)]
    pub(crate) escape_character: bool,
    /// Rows per table.
    #[arg(short = 'n', long, alias = "records", default_value_t = 10_000)]
    pub(crate) rows: u32,
    /// The start of every table's name. [default: d; host_ for cpu-only; truck_ for iot]
    #[arg(short = 'm', long, alias = "table-prefix", value_parser = name)]
    pub(crate) prefix: Option<String>,
    /// The first timestamp, in milliseconds or RFC 3339. [default: 1500000000000; 2016-01-01T00:00:00Z for TSBS]
    #[arg(short, long, alias = "start-timestamp", value_parser = instant_ms, allow_negative_numbers = true)]
    pub(crate) start: Option<i64>,
    /// The time between a table's rows, in milliseconds or with a unit. [default: 1; 10s for TSBS]
    #[arg(short = 'S', long, alias = "time-step", value_parser = duration_ms)]
    pub(crate) step: Option<i64>,
    /// Column types in place of the meters' own, such as INT,DOUBLE,NCHAR(8).
    #[arg(short = 'b', long, alias = "data-type", value_parser = data_types, value_name = "TYPES")]
    pub(crate) column_types: Vec<Types>,
    /// The number of columns beside the timestamp. Those without a type are INT.
    #[arg(short = 'l', long, value_parser = value_parser!(u32).range(1..COLUMNS_MAX as i64))]
    pub(crate) columns: Option<u32>,
    /// Write only so many of the columns, and leave the others NULL.
    #[arg(short = 'L', long, alias = "partial-col-num", value_name = "COUNT")]
    pub(crate) partial_columns: Option<u32>,
    /// Draw the meters' readings from the whole range of their types.
    #[arg(short = 'M', long)]
    pub(crate) random: bool,
    /// How many values are drawn for each column, for its rows to pick from. [default: 10000]
    #[arg(short = 'F', long, alias = "prepared_rand")]
    #[arg(value_parser = value_parser!(u32).range(1..), value_name = "COUNT")]
    pub(crate) pool_values: Option<u32>,
    /// Fill the strings of -b and -A with Chinese characters.
    #[arg(short = 'C', long)]
    pub(crate) chinese: bool,
    /// Tag types in place of the meters' own.
    #[arg(short = 'A', long, alias = "tag-type", value_parser = data_types, value_name = "TYPES")]
    pub(crate) tag_types: Vec<Types>,
    /// The length of string types that name none.
    #[arg(short, long, alias = "binwidth", default_value_t = 64)]
    #[arg(value_parser = value_parser!(u32).range(1..=COLUMN_LENGTH_MAX.into()))]
    pub(crate) width: u32,
    /// The percentage of rows that arrive late. [default: 0; 30 for iot]
    #[arg(short = 'O', long, value_parser = value_parser!(u8).range(..=50))]
    pub(crate) disorder: Option<u8>,
    /// How late they may be, in milliseconds or with a unit, such as 1d. [default: 1s, or one step if that is longer]
    #[arg(short = 'R', long, value_parser = duration_ms, requires = "disorder")]
    pub(crate) disorder_range: Option<i64>,
    /// The same seed gives the same rows.
    #[arg(long, default_value_t = 1)]
    pub(crate) seed: u64,

    /// The number of writers, each with its own tables and connection. [default: 8]
    #[arg(short = 'T', long, value_parser = value_parser!(u32).range(1..=THREADS_MAX.into()))]
    pub(crate) threads: Option<u32>,
    /// Rows per request. [default: 30000; 10000 for TSBS]
    #[arg(short = 'r', long, alias = "rec-per-req")]
    #[arg(value_parser = value_parser!(u32).range(1..=REQUEST_ROWS_MAX.into()))]
    pub(crate) request_rows: Option<u32>,
    /// Rows per table per round; 0 fills one table at a time. [default: 0; 1 for TSBS]
    #[arg(short = 'B', long, alias = "interlace-rows")]
    pub(crate) interlace: Option<u32>,
    /// The pause after each round, in milliseconds.
    #[arg(short = 'i', long, alias = "insert-interval", default_value_t = 0)]
    pub(crate) interval: u64,
    /// How often a request that failed is repeated. Waiting for a busy server does not count.
    #[arg(short = 'k', long, alias = "keep-trying", default_value_t = 0)]
    pub(crate) retries: u32,
    /// The pause before such a repeat, in milliseconds.
    #[arg(short = 'z', long, alias = "trying-interval", default_value_t = 1000)]
    pub(crate) retry_pause: u64,
    /// Send this many rows a second, and count each request's latency from when it was due.
    #[arg(long, value_parser = parse::rate, value_name = "ROWS", conflicts_with = "interval")]
    pub(crate) rate: Option<f64>,
    /// End the writing, and the runs of each query, after this long, such as 30s.
    #[arg(long, value_parser = parse::duration, conflicts_with = "topic")]
    pub(crate) duration: Option<Duration>,
    /// Build all requests before the clock starts, in at most this much memory. [default: 4GiB]
    #[arg(long, value_parser = parse::size_bytes, value_name = "SIZE")]
    #[arg(num_args = 0..=1, default_missing_value = "4GiB")]
    pub(crate) prepare: Option<u64>,
    /// Afterwards, count the rows, and fail unless all that were acknowledged are there.
    #[arg(long)]
    pub(crate) verify: bool,

    /// Afterwards, time `all` of the workload's queries, those named with commas between, or a statement. May be
    /// repeated.
    #[arg(short, long, value_name = "NAMES|SQL")]
    pub(crate) query: Vec<String>,
    /// Run these queries, one after another, for as long as the writing lasts.
    #[arg(long, value_name = "NAMES|SQL")]
    pub(crate) beside: Vec<String>,
    /// How often each query runs. [default: 10]
    #[arg(long, value_parser = value_parser!(u32).range(1..), value_name = "COUNT")]
    pub(crate) query_times: Option<u32>,
    /// The connections that share those runs.
    #[arg(long, default_value_t = 1, requires = "query")]
    #[arg(value_parser = value_parser!(u32).range(1..=THREADS_MAX.into()))]
    pub(crate) query_threads: u32,
    /// Start this many queries a second, and count each one's latency from when it was due.
    #[arg(long, value_parser = parse::rate, value_name = "QUERIES")]
    pub(crate) query_rate: Option<f64>,
    /// How queries are sent. [default: native]
    #[arg(long, value_enum)]
    pub(crate) query_mode: Option<QueryMode>,
    /// Only query what an earlier run with the same workload, -t, -n, -s and -S wrote.
    #[arg(long, requires = "query", conflicts_with = "consumers", conflicts_with_all = ONLY_FOR_WRITING)]
    pub(crate) no_write: bool,

    /// Afterwards, time this many consumers of one group as they read what was written.
    #[arg(long, value_parser = value_parser!(u32).range(1..=THREADS_MAX.into()))]
    pub(crate) consumers: Option<u32>,
    /// Write nothing, and time the consumers on this topic.
    #[arg(long)]
    #[arg(conflicts_with_all = ["aggregates", "query"], conflicts_with_all = ONLY_FOR_WRITING, value_parser = name)]
    pub(crate) topic: Option<String>,
    /// Time a few aggregate queries afterwards.
    #[arg(short = 'x', long, alias = "aggr-func")]
    pub(crate) aggregates: bool,
    /// Also write the report to this file.
    #[arg(short, long, value_name = "FILE")]
    pub(crate) output: Option<PathBuf>,
    /// Also write the figures to this file, as JSON.
    #[arg(short, long, alias = "output-json-file", value_name = "FILE")]
    pub(crate) json: Option<PathBuf>,
    /// Print help.
    #[arg(short = '?', long, action = clap::ArgAction::Help)]
    help: Option<bool>,
}

impl Arguments {
    pub(crate) fn urls(&self) -> impl Iterator<Item = &String> {
        [&self.url, &self.influxql_url, &self.promql_url].into_iter().flatten()
    }

    /// Only inserting over HTTP needs no other port, and lets lines create their database.
    pub(crate) fn uses_native_port(&self) -> bool {
        self.url.is_none() && (!self.insert_only || !self.interface.is_http() || self.verify)
    }

    /// Whether another database is measured.
    pub(crate) fn is_for_peer(&self) -> bool {
        self.urls().next().is_some()
    }
}

#[cfg(test)]
impl Arguments {
    pub(crate) fn parse(flags: &str) -> Self {
        use clap::{Args, FromArgMatches};
        let command = Self::augment_args(clap::Command::new("bench").no_binary_name(true));
        Self::from_arg_matches(&command.try_get_matches_from(flags.split(' ')).unwrap()).unwrap()
    }
}
