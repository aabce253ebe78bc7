//! TSBS's queries of `cpu-only`, in SQL, InfluxQL and VictoriaMetrics's PromQL.

use std::ops::Range;

use fastrand::Rng;
use md5::{Digest, Md5};

use super::asker::Language;
use super::scope::{HOUR, MINUTE, Scope, joined};
use crate::encoder::literal::{bare, quoted};
use crate::workload::cpu::FIELDS;

pub const NAMES: [&str; 16] = [
    "single-groupby-1-1-1",
    "single-groupby-1-1-12",
    "single-groupby-1-8-1",
    "single-groupby-5-1-1",
    "single-groupby-5-1-12",
    "single-groupby-5-8-1",
    "cpu-max-all-1",
    "cpu-max-all-8",
    "cpu-max-all-32-24",
    "double-groupby-1",
    "double-groupby-5",
    "double-groupby-all",
    "high-cpu-1",
    "high-cpu-all",
    "lastpoint",
    "groupby-orderby-limit",
];
/// Not TSBS's. They find one table among many.
pub const LOOKUPS: [&str; 2] = ["table-by-name", "table-by-tag"];

#[derive(Clone, Copy)]
enum Kind {
    /// Of all chosen hosts together, in windows of so many seconds.
    Maxima(i64),
    HourlyMeans,
    High,
    Last,
    FirstFiveMinutes,
    ByName,
    ByTag,
}

/// A query with its parameters.
struct Question {
    kind: Kind,
    fields: usize,
    /// None stands for all.
    hosts: Vec<u32>,
    window: Range<i64>,
}

pub fn statement(name: &str, scope: &Scope, rng: &mut Rng) -> Option<String> {
    let numbers: Vec<usize> = name.split('-').filter_map(|part| part.parse().ok()).collect();
    let number = |position: usize, otherwise| numbers.get(position).copied().unwrap_or(otherwise);
    let (kind, fields, hosts, hours) = match name.split('-').next()? {
        "single" => (Kind::Maxima(MINUTE), number(0, 1), number(1, 1), number(2, 1)),
        "cpu" => (Kind::Maxima(HOUR), FIELDS.len(), number(0, 1), number(1, 8)),
        "double" => (Kind::HourlyMeans, number(0, FIELDS.len()), 0, 12),
        "high" => (Kind::High, FIELDS.len(), number(0, 0), 12),
        "lastpoint" => (Kind::Last, FIELDS.len(), 0, 0),
        "groupby" => (Kind::FirstFiveMinutes, 1, 0, 1),
        _ => (if name.ends_with("name") { Kind::ByName } else { Kind::ByTag }, FIELDS.len(), 1, 0),
    };
    let (hosts, window) = (scope.some_tables(hosts, rng), scope.window(hours as i64 * HOUR, rng));
    let question = Question { kind, fields, hosts, window };
    match scope.language {
        Language::Sql => Some(question.sql(scope)),
        Language::InfluxQl => question.influxql(scope),
        Language::PromQl => question.promql(scope),
    }
}

impl Question {
    fn calls(&self, function: &str) -> String {
        joined(&FIELDS[..self.fields], ",", |field| format!("{function}(usage_{field})"))
    }

    fn columns(&self) -> String {
        joined(&FIELDS[..self.fields], ",", |field| format!("usage_{field}"))
    }

    fn sql(&self, scope: &Scope) -> String {
        let (key, during) = (&scope.key, scope.during(&self.window));
        let host = if scope.has_named_tables() { "tbname" } else { "hostname" };
        let names = joined(&self.hosts, ",", |&table| format!("'{}'", scope.hosts.table_name(table)));
        let source = match self.hosts[..] {
            [] => format!("cpu WHERE {during}"),
            [only] if scope.has_named_tables() => format!("{} WHERE {during}", table_name(scope, only)),
            _ => format!("cpu WHERE {host} IN ({names}) AND {during}"),
        };
        match self.kind {
            Kind::Maxima(seconds) => {
                format!("SELECT _wstart AS ts,{} FROM {source} INTERVAL({seconds}s)", self.calls("max"))
            }
            Kind::HourlyMeans => format!(
                "SELECT _wstart AS ts,{host},{} FROM {source} PARTITION BY {host} INTERVAL(1h) ORDER BY {host},ts",
                self.calls("avg")
            ),
            Kind::High => format!("SELECT {key},{} FROM {source} AND usage_user > 90.0", self.columns()),
            Kind::Last => format!("SELECT last_row(*),{host} FROM cpu GROUP BY {host}"),
            Kind::FirstFiveMinutes => format!(
                "SELECT _wstart AS ts,max(usage_user) FROM cpu WHERE {key} < {} INTERVAL(1m) LIMIT 5",
                scope.ticks(self.window.end)
            ),
            Kind::ByName => format!("SELECT last_row(*) FROM {}", table_name(scope, self.hosts[0])),
            Kind::ByTag => format!("SELECT last_row(*) FROM cpu WHERE hostname = {names}"),
        }
    }

    fn influxql(&self, scope: &Scope) -> Option<String> {
        let hosts = joined(&self.hosts, " OR ", |&table| format!("hostname = '{}'", scope.hosts.table_name(table)));
        let among = if hosts.is_empty() { String::new() } else { format!(" AND ({hosts})") };
        let source = format!("cpu WHERE {}{among}", scope.during(&self.window));
        Some(match self.kind {
            Kind::Maxima(seconds) => {
                format!("SELECT {} FROM {source} GROUP BY time({seconds}s) fill(none)", self.calls("max"))
            }
            Kind::HourlyMeans => {
                format!("SELECT {} FROM {source} GROUP BY time(1h),hostname fill(none)", self.calls("mean"))
            }
            Kind::High => format!("SELECT {} FROM {source} AND usage_user > 90.0", self.columns()),
            Kind::Last => format!("SELECT {} FROM cpu GROUP BY hostname ORDER BY time DESC LIMIT 1", self.columns()),
            Kind::FirstFiveMinutes => format!(
                "SELECT max(usage_user) FROM cpu WHERE {} GROUP BY time(1m) LIMIT 5",
                scope.during(&(scope.span.start..self.window.end))
            ),
            Kind::ByName => return None,
            Kind::ByTag => format!("SELECT {} FROM cpu WHERE {hosts} ORDER BY time DESC LIMIT 1", self.columns()),
        })
    }

    /// Each field is a series of its own there, so no filter on one gives the others.
    fn promql(&self, scope: &Scope) -> Option<String> {
        let hosts = joined(&self.hosts, "|", |&table| scope.hosts.table_name(table));
        let among = if hosts.is_empty() { String::new() } else { format!(r#",hostname=~"{hosts}""#) };
        let names = joined(&FIELDS[..self.fields], "|", |field| format!("cpu_usage_{field}"));
        let (series, Range { start, end }) = (format!(r#"{{__name__=~"{names}"{among}}}"#), self.window.clone());
        // A point stands for the window that ends with it.
        let windows = |expression: String, seconds: i64| {
            let first = start + seconds - 1;
            format!("{expression}\n{first}\n{}\n{seconds}", first + (end - start - 1) / seconds * seconds)
        };
        match self.kind {
            Kind::Maxima(seconds) => {
                Some(windows(format!("max(max_over_time({series}[{seconds}s])) by (__name__)"), seconds))
            }
            Kind::HourlyMeans => {
                Some(windows(format!("avg(avg_over_time({series}[1h])) by (__name__,hostname)"), HOUR))
            }
            Kind::Last | Kind::ByTag => {
                Some(format!("last_over_time({series}[5m])\n{0}\n{0}\n{MINUTE}", scope.span.end))
            }
            Kind::High | Kind::FirstFiveMinutes | Kind::ByName => None,
        }
    }
}

/// A table that lines made is named after the MD5 of its series, with the tags sorted.
fn table_name(scope: &Scope, host: u32) -> String {
    if scope.has_named_tables() {
        return quoted(&scope.hosts.table_name(host));
    }
    let mut tags = Vec::from_iter(scope.hosts.tags.iter().zip(scope.hosts.tag_values(host)));
    tags.sort_by_key(|(tag, _)| &tag.name);
    let tags = joined(tags, ",", |(tag, value)| format!("{}={}", tag.name, bare(&value, tag.data_type)));
    format!("t_{}", joined(Md5::digest(format!("cpu,{tags}")), "", |byte| format!("{byte:02x}")))
}
