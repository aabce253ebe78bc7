//! The data that a workload's queries draw their tables and times from.

use std::ops::Range;

use fastrand::Rng;
use tidemill_core::Precision;

use super::Channel;
use super::asker::Language;
use crate::Failure;
use crate::arguments::Arguments;
use crate::encoder::KEY;
use crate::plan::Load;
use crate::workload::{Tags, Workload};

pub const MINUTE: i64 = 60;
pub const HOUR: i64 = 60 * MINUTE;

pub struct Scope {
    pub language: Language,
    /// The name of the key timestamp.
    pub key: String,
    /// For its hosts' tags.
    pub hosts: Workload,
    /// In seconds since 1970.
    pub span: Range<i64>,
    tables: Range<u32>,
    precision: Precision,
}

impl Scope {
    pub fn find(arguments: &Arguments, channel: &Channel, load: &Load) -> Result<Self, Failure> {
        let workload = &load.workloads[0];
        let (key, precision) = if channel.language == Language::Sql {
            let mut client = channel.node.connect()?;
            let rows = client.query(&format!("SELECT * FROM {} LIMIT 0", workload.supertable))?;
            (rows.heading().fields[0].name.clone(), rows.heading().precision)
        } else {
            ("time".to_owned(), Precision::Nanos)
        };
        let prefix = if let Tags::Trucks { prefix } = &workload.tag_source { prefix } else { &workload.prefix };
        let hosts = Workload {
            prefix: prefix.clone(),
            tags: workload.tags.clone(),
            seed: arguments.seed,
            ..Workload::default()
        };
        let (span, seconds) = (workload.span(), |ticks: i64| ticks.div_euclid(workload.precision.ticks_per_second()));
        let span = seconds(span.first)..seconds(span.last) + 1;
        Ok(Self { language: channel.language, key, hosts, span, tables: load.tables.clone(), precision })
    }

    /// A run has the same parameters in every language.
    pub fn rng(&self, run: u64) -> Rng {
        Rng::with_seed(Rng::with_seed(self.hosts.seed).u64(..) ^ run).fork()
    }

    /// Whether the tables have their hosts' names. Those that lines made do not.
    pub fn has_named_tables(&self) -> bool {
        self.key == KEY
    }

    /// So many different tables, or all if there are fewer.
    pub fn some_tables(&self, count: usize, rng: &mut Rng) -> Vec<u32> {
        let mut tables = Vec::new();
        while tables.len() < count.min(self.tables.len()) {
            tables.extend(Some(rng.u32(self.tables.clone())).filter(|table| !tables.contains(table)));
        }
        tables
    }

    /// So many seconds of the data, or all if there are fewer.
    pub fn window(&self, seconds: i64, rng: &mut Rng) -> Range<i64> {
        let start = rng.i64(self.span.start..=self.span.start.max(self.span.end - seconds));
        start..self.span.end.min(start + seconds)
    }

    pub fn ticks(&self, seconds: i64) -> i64 {
        seconds.saturating_mul(self.precision.ticks_per_second())
    }

    pub fn during(&self, window: &Range<i64>) -> String {
        format!("{key} >= {} AND {key} < {}", self.ticks(window.start), self.ticks(window.end), key = self.key)
    }
}

pub fn joined<T>(items: impl IntoIterator<Item = T>, separator: &str, spell: impl FnMut(T) -> String) -> String {
    Vec::from_iter(items.into_iter().map(spell)).join(separator)
}
