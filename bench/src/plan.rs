//! What is to be written, whether the flags or a job file said so.

use std::ops::Range;
use std::time::Duration;

use clap::ValueEnum;
use tidemill_core::Precision;

use crate::workload::Workload;

/// Of writers, consumers or queries at once. Each is a thread with a connection.
pub const THREADS_MAX: u32 = 1024;
pub const REQUEST_ROWS_MAX: u32 = 1_000_000;

pub struct Database {
    pub name: String,
    pub setup: Setup,
    /// For CREATE DATABASE.
    pub options: String,
    /// What the loads' numbers were meant in. If `None`, they suit any.
    pub precision: Option<Precision>,
    /// One after another.
    pub loads: Vec<Load>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Setup {
    Recreate { has_consent: bool },
    CreateIfMissing,
    Nothing,
}

pub struct Load {
    /// Written at the same time, each by its share of the threads.
    pub workloads: Vec<Workload>,
    pub tables: Range<u32>,
    pub creation: Creation,
    /// Run once the supertable exists.
    pub statements: Vec<String>,
    pub interface: Interface,
    pub threads: u32,
    pub request_rows: u32,
    pub interlace: u32,
    /// After each round.
    pub pause: Duration,
    pub retries: u32,
    pub retry_pause: Duration,
    /// Whether a request that has failed for good is only counted.
    pub survives_failures: bool,
}

/// How the tables come to be. Line protocol always makes its own.
#[derive(Clone, PartialEq, Eq)]
pub enum Creation {
    /// They exist under the workload's names.
    Nothing,
    /// They exist, and the supertable is asked for their names.
    Listed {
        offset: u32,
        limit: Option<u32>,
    },
    Beforehand {
        tables: Range<u32>,
        threads: u32,
        tables_per_statement: u32,
    },
    /// By the writes.
    Automatic,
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
    /// Columns bound to a stmt2 statement, over the WebSocket API.
    Stmt2Ws,
    /// INSERT statements over the WebSocket API.
    SqlWs,
    /// Line protocol over the WebSocket API.
    LineWs,
}

impl Interface {
    pub fn is_lines(self) -> bool {
        matches!(self, Self::Line | Self::LineHttp | Self::LineWs)
    }

    pub fn is_http(self) -> bool {
        matches!(self, Self::Rest | Self::LineHttp)
    }

    pub fn over_websocket(self) -> Self {
        match self {
            Self::Native => Self::Stmt2Ws,
            Self::Sql => Self::SqlWs,
            Self::Line => Self::LineWs,
            other => other,
        }
    }
}

impl Load {
    pub fn creates_tables(&self) -> bool {
        self.creation == Creation::Automatic
    }

    pub fn rows(&self) -> u64 {
        self.workloads.iter().map(|workload| u64::from(workload.rows_per_table) * self.tables.len() as u64).sum()
    }
}

/// Cuts a range into at most `count` parts of like size, of which none is empty.
pub fn shares(tables: &Range<u32>, count: u32) -> Vec<Range<u32>> {
    let (length, count) = (tables.len() as u64, u64::from(count).min(tables.len() as u64));
    let edge = |part: u64| tables.start + (length * part / count) as u32;
    (0..count).map(|part| edge(part)..edge(part + 1)).collect()
}
