//! The figures that each core keeps for itself.
//!
//! Invariant: only a core writes to its own meters, which share no cache line with another's. So counting costs the data
//! path no contention, and a scrape need not wait for a busy core.

use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::introduce;

/// From 100 µs to a minute.
const BUCKET_MICROS: [u64; 18] = [
    100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000, 2_500_000,
    5_000_000, 10_000_000, 30_000_000, 60_000_000,
];

/// One for each core.
pub type NodeMeters = Arc<[Meters]>;

#[derive(Default)]
#[repr(align(128))]
pub struct Meters {
    pub written_rows: AtomicU64,
    pub writes: Histogram,
    pub statements: Histogram,
    pub log_writes: Histogram,
    gauges: [AtomicU64; Gauges::ALL.len()],
}

#[derive(Default)]
pub struct Histogram {
    /// The last is for all that are slower.
    counts: [AtomicU64; BUCKET_MICROS.len() + 1],
    sum_micros: AtomicU64,
}

impl Histogram {
    /// A clock that has stepped back counts as no time.
    pub fn record(&self, nanos: i64) {
        let micros = nanos.max(0) as u64 / 1000;
        self.counts[BUCKET_MICROS.partition_point(|&bound| bound < micros)].fetch_add(1, Relaxed);
        self.sum_micros.fetch_add(micros, Relaxed);
    }

    /// How many there have been, and their microseconds.
    pub fn totals(&self) -> (u64, u64) {
        (self.counts.iter().map(|count| count.load(Relaxed)).sum(), self.sum_micros.load(Relaxed))
    }

    fn render(&self, name: &str, core: usize, text: &mut String) {
        let bounds = BUCKET_MICROS.iter().map(|&micros| (micros as f64 / 1e6).to_string()).chain(["+Inf".to_owned()]);
        let mut count = 0;
        for (bound, own) in bounds.zip(&self.counts) {
            count += own.load(Relaxed);
            _ = writeln!(text, "tidemill_{name}_bucket{{core=\"{core}\",le=\"{bound}\"}} {count}");
        }
        _ = writeln!(text, "tidemill_{name}_sum{{core=\"{core}\"}} {}", self.sum_micros.load(Relaxed) as f64 / 1e6);
        _ = writeln!(text, "tidemill_{name}_count{{core=\"{core}\"}} {count}");
    }
}

macro_rules! gauges {
    ($($field:ident: $help:literal,)+) => {
        /// What a core reads off its replicas and pools now and then. A name that ends in `_total` only ever rises.
        #[derive(Default)]
        pub struct Gauges {
            $(pub $field: u64,)+
        }

        impl Gauges {
            const ALL: &[(&str, &str)] = &[$((stringify!($field), $help)),+];

            fn values(&self) -> [u64; Self::ALL.len()] {
                [$(self.$field),+]
            }
        }
    };
}

gauges! {
    vnodes: "Replicas of vgroups that are open.",
    tables: "Tables in them.",
    raft_leaders: "Groups, the mnodes' included, that are led from here.",
    raft_leaderless: "Replicas that know of no leader.",
    raft_follower_lag_entries: "How far the slowest follower of any group that is led from here is behind.",
    raft_apply_lag_entries: "Entries that are committed but not yet applied here.",
    log_written_bytes_total: "Bytes written to logs.",
    log_unflushed_bytes: "Log that a restart would replay.",
    cache_block_bytes: "Memory of the rows that are not yet flushed.",
    cache_block_limit_bytes: "Its limit, at which writers wait.",
    table_memory_bytes: "Memory of tables, tag indexes and last-value caches.",
    table_memory_limit_bytes: "Its limit, at which new tables are refused.",
    query_memory_bytes: "Memory of queries.",
    query_memory_limit_bytes: "Its limit, at which queries fail.",
    read_cache_hits_total: "Reads that the read cache answered.",
    read_cache_misses_total: "Reads that went to a file.",
    flushed_bytes_total: "Bytes of segments written by flushes.",
    compacted_bytes_total: "Bytes of segments written by compaction, moves between tiers and rollups.",
    compaction_pending_file_sets: "File sets that are due to be merged.",
    segments: "Segment files.",
    stored_bytes: "Their size.",
}

impl Meters {
    pub fn set(&self, gauges: &Gauges) {
        self.gauges.iter().zip(gauges.values()).for_each(|(stored, value)| stored.store(value, Relaxed));
    }
}

pub(super) fn render(cores: &[Meters], text: &mut String) {
    let mut number = |name: &str, help: &str, of: &dyn Fn(&Meters) -> &AtomicU64| {
        introduce(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help, text);
        for (core, meters) in cores.iter().enumerate() {
            _ = writeln!(text, "tidemill_{name}{{core=\"{core}\"}} {}", of(meters).load(Relaxed));
        }
    };
    number("written_rows_total", "Rows that this core's connections and streams have had stored.", &|it| {
        &it.written_rows
    });
    for (position, (name, help)) in Gauges::ALL.iter().enumerate() {
        number(name, help, &|meters| &meters.gauges[position]);
    }
    let mut histogram = |name: &str, help: &str, of: fn(&Meters) -> &Histogram| {
        introduce(name, "histogram", help, text);
        cores.iter().enumerate().for_each(|(core, meters)| of(meters).render(name, core, text));
    };
    histogram("write_seconds", "From sending a vgroup its rows until they are durable.", |it| &it.writes);
    histogram("query_seconds", "From the start of a SQL statement to the end of its result.", |it| &it.statements);
    histogram("log_write_seconds", "One write to a log, with its sync.", |it| &it.log_writes);
}
