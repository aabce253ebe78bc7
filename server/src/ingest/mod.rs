//! Schemaless writes: from line protocol to one frame per vgroup.

use std::rc::Rc;

use tidemill_core::memory::MemoryPool;
use tidemill_core::{Error, Result};
use tidemill_sql::Cluster;

/// One core's series cache, shared by its connections.
pub struct LineIngest;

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

/// One request's or one connection's stream of lines.
pub struct LineWriter;

impl LineIngest {
    /// `cache_memory` bounds the series cache, and `request_memory` the rows of all writers that are not yet stored.
    pub fn new(_cluster: Rc<dyn Cluster>, _cache_memory: MemoryPool, _request_memory: MemoryPool) -> Self {
        Self
    }

    pub fn writer(self: &Rc<Self>, _options: WriteOptions) -> LineWriter {
        LineWriter
    }
}

impl LineWriter {
    /// Takes the next bytes, cut anywhere. A bad line is reported later; an error here ends the write.
    pub async fn push(&mut self, _bytes: &[u8]) -> Result<()> {
        Ok(())
    }

    /// Stores the whole lines so far, and reports on those since the last report.
    pub async fn commit(&mut self) -> Result<WriteReport> {
        Ok(WriteReport::default())
    }

    /// As `commit`, with a last line that needs no line end.
    pub async fn finish(self) -> Result<WriteReport> {
        Ok(WriteReport::default())
    }
}
