//! Schemaless writes: from line protocol to one frame per vgroup.
//!
//! A [`LineWriter`] cuts its input into whole lines and offers them to a `Batch`, which takes every line that fits
//! the catalogue as it stands, new series included, without waiting for anything. A line that it declines goes to a
//! `Survey`, which either says why the line is refused or grows the schemas for it and for the lines around it.
//!
//! Invariant: each line is stored whole or refused whole, and one writer's lines reach each table in their order.

mod batch;
mod cache;
mod measurement;
mod naming;
mod row;
mod store;
mod survey;
mod timestamps;
mod writer;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use tidemill_core::Error;
use tidemill_core::memory::MemoryPool;
use tidemill_sql::Cluster;
pub use writer::LineWriter;

use self::cache::SeriesCache;
use self::measurement::Measurements;
use crate::front::User;

/// How many refusals a report explains. The others are only counted.
const REFUSALS_KEPT: usize = 10;

/// One core's series cache, shared by its connections.
pub struct LineIngest {
    cluster: Rc<dyn Cluster>,
    request_memory: MemoryPool,
    series: RefCell<SeriesCache>,
    measurements: RefCell<Measurements>,
    /// In the last batch that was stored.
    series_per_batch: Cell<usize>,
    /// Keys the fingerprints, so that no client can foresee which would collide.
    seed: u64,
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

#[derive(Debug, Default)]
pub struct WriteReport {
    pub stored_lines: u64,
    pub refused_lines: u64,
    /// The first few refusals in line order, with line numbers counted from 1 at the start of the writer's input.
    pub refusals: Vec<(u64, Error)>,
}

impl LineIngest {
    /// `cache_memory` bounds the series cache, and `request_memory` the rows of all writers that are not yet stored.
    pub fn new(cluster: Rc<dyn Cluster>, cache_memory: MemoryPool, request_memory: MemoryPool) -> Self {
        Self {
            cluster,
            request_memory,
            series: RefCell::new(SeriesCache::new(&cache_memory)),
            measurements: RefCell::default(),
            series_per_batch: Cell::new(0),
            seed: ahash::RandomState::new().hash_one(0),
        }
    }

    pub fn writer(self: &Rc<Self>, _user: &User, options: WriteOptions) -> LineWriter {
        LineWriter::new(Rc::clone(self), options)
    }
}

impl WriteReport {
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
