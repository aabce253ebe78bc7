//! Schemaless writes: from line protocol, OpenTSDB's points and Prometheus's samples to one frame per vgroup.
//!
//! A [`LineWriter`] cuts its input into whole lines and offers them to a `Batch`, which takes every line that fits
//! the catalogue as it stands, new series included, without waiting for anything. A line that it declines goes to a
//! `Survey`, which either says why the line is refused or grows the schemas for it and for the lines around it.
//! Points and samples take the same way, and count as lines. A `Pipeline` stores the batches of all three.
//!
//! Invariant: each line is stored whole or refused whole, and one writer's lines reach each table in their order.

mod batch;
mod cache;
mod format;
mod hints;
mod measurement;
mod naming;
mod pipeline;
mod points;
mod row;
mod samples;
mod store;
mod survey;
mod tag_shape;
mod timestamps;
mod writer;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

pub use format::{Format, Writer};
pub use hints::{Hints, Neighbours};
pub use naming::{NULL_TAG, child_name};
use tidemill_core::memory::MemoryPool;
use tidemill_core::{Code, Error, Result};
use tidemill_net::opentsdb::Syntax;
use tidemill_sql::Cluster;
pub use writer::LineWriter;

use self::batch::Spelling;
use self::cache::SeriesCache;
use self::measurement::Measurements;
use self::pipeline::Pipeline;
use self::points::PointWriter;
use crate::front::User;

/// How many refusals a report explains. The others are only counted.
const REFUSALS_KEPT: usize = 10;

/// One core's series cache, shared by its connections.
pub struct LineIngest {
    cluster: Rc<dyn Cluster>,
    request_memory: MemoryPool,
    series: RefCell<SeriesCache>,
    measurements: RefCell<Measurements>,
    /// How many series the next batch should expect, and the bytes of their keys.
    expected: Cell<(usize, usize)>,
    seed: u64,
    tell_neighbours: Box<dyn Fn(Hints)>,
}

#[derive(Debug, Clone)]
pub struct WriteOptions {
    /// Created if it is missing.
    pub database: String,
    /// The unit of the lines' timestamps.
    pub nanos_per_unit: i64,
    /// For the tables that the write creates.
    pub ttl_days: u32,
    /// The tag whose value names the child table.
    pub table_name_key: Option<String>,
}

/// Reads the name that a client gives the unit of its timestamps.
pub fn nanos_per_unit(precision: &str) -> Option<i64> {
    match precision {
        "h" => Some(3_600_000_000_000),
        "m" => Some(60_000_000_000),
        "s" | "second" => Some(1_000_000_000),
        "ms" | "millisecond" => Some(1_000_000),
        "u" | "us" | "\u{B5}" | "\u{B5}s" | "\u{3BC}" | "\u{3BC}s" | "microsecond" => Some(1_000),
        "n" | "ns" | "nanosecond" => Some(1),
        "auto" => Some(WriteOptions::UNIT_BY_MAGNITUDE),
        _ => None,
    }
}

#[derive(Debug, Default)]
pub struct WriteReport {
    pub stored_lines: u64,
    pub refused_lines: u64,
    /// The first few refusals in line order, with line numbers counted from 1 at the start of the writer's input.
    pub refusals: Vec<(u64, Error)>,
}

impl LineIngest {
    /// `cache_memory` bounds the series cache, and `request_memory` the rows of all writers that are not yet stored.
    pub fn new(
        cluster: Rc<dyn Cluster>,
        cache_memory: MemoryPool,
        request_memory: MemoryPool,
        neighbours: Neighbours,
    ) -> Self {
        Self {
            cluster,
            request_memory,
            series: RefCell::new(SeriesCache::new(&cache_memory)),
            measurements: RefCell::default(),
            expected: Cell::default(),
            seed: neighbours.seed,
            tell_neighbours: neighbours.tell,
        }
    }

    /// For line protocol.
    pub fn writer(self: &Rc<Self>, user: &User, options: WriteOptions) -> LineWriter {
        LineWriter::new(Pipeline::new(self, user, options, Spelling::Line))
    }

    pub fn writer_of(self: &Rc<Self>, format: Format, user: &User, options: WriteOptions) -> Writer {
        let syntax = match format {
            Format::Line => return Writer::Lines(self.writer(user, options)),
            Format::Telnet => Syntax::Telnet,
            Format::Json => Syntax::Json,
        };
        Writer::Points(PointWriter::new(Pipeline::new(self, user, options, Spelling::Point), syntax))
    }

    /// Stores Prometheus's inflated `WriteRequest`. The report counts samples, and numbers its refusals by series.
    pub async fn write_samples(
        self: &Rc<Self>,
        user: &User,
        options: WriteOptions,
        message: &[u8],
    ) -> Result<WriteReport> {
        samples::write(Pipeline::new(self, user, options, Spelling::Labels), message).await
    }
}

/// Whether a write should be sent again as it is.
pub fn is_the_servers_fault(error: &Error) -> bool {
    error.is_retryable()
        || matches!(
            error.code,
            Code::INTERNAL | Code::DAMAGED | Code::OUT_OF_MEMORY | Code::TIMED_OUT | Code::UNREACHABLE
        )
}

impl WriteOptions {
    /// A `nanos_per_unit` that lets each timestamp show its own unit by its size.
    pub const UNIT_BY_MAGNITUDE: i64 = -1;

    /// With timestamps in nanoseconds.
    pub fn new(database: String) -> Self {
        Self { database, nanos_per_unit: 1, ttl_days: 0, table_name_key: None }
    }
}

impl WriteReport {
    /// The one error that stands for all refusals, if there are any.
    pub fn failure(&self, format: Format) -> Option<Error> {
        if format == Format::Json { self.failure_in("points", "point") } else { self.failure_in("lines", "line") }
    }

    /// As `failure`, in other words for what is counted and what is numbered.
    pub fn failure_in(&self, counted: &str, numbered: &str) -> Option<Error> {
        if self.refused_lines == 0 {
            return None;
        }
        if let Some((_, error)) = self.refusals.iter().find(|(_, error)| is_the_servers_fault(error)) {
            return Some(error.clone());
        }
        // Agents know by the words "partial write" that sending the batch again would not help.
        let total = self.stored_lines + self.refused_lines;
        let mut message = format!("partial write: {} of {total} {counted} refused", self.refused_lines);
        self.refusals.iter().for_each(|(number, error)| message += &format!("; {numbered} {number}: {error}"));
        Some(Error::new(Code::BAD_LINE, message))
    }

    /// Counts `lines` that were refused for one reason, the first of them being `line`.
    fn refuse(&mut self, line: u64, lines: u64, error: Error) {
        self.refused_lines += lines;
        self.refusals.insert(self.refusals.partition_point(|(earlier, _)| *earlier < line), (line, error));
        self.refusals.truncate(REFUSALS_KEPT);
    }

    fn absorb(&mut self, other: Self) {
        self.stored_lines += other.stored_lines;
        self.refused_lines += other.refused_lines;
        other.refusals.into_iter().for_each(|(line, error)| self.refuse(line, 0, error));
    }
}
