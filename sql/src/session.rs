//! The entry point: one client's settings, and the statements that it runs.

use std::rc::Rc;

use jiff::tz::TimeZone;
use tidemill_core::{Field, Precision, Result, bail};

use crate::{BatchStream, Cluster};

pub struct Session {
    pub cluster: Rc<dyn Cluster>,
    pub user: String,
    /// The client's address.
    pub client: String,
    /// Where unqualified names are looked up. USE sets it.
    pub database: Option<String>,
    /// The zone in which time strings, TODAY and calendar windows are understood.
    pub zone: TimeZone,
}

pub enum Outcome {
    /// Each warning names something that was accepted but has no effect.
    Affected {
        rows: u64,
        warnings: Vec<String>,
    },
    Rows(Rows),
}

pub struct Rows {
    pub fields: Vec<Field>,
    /// The unit of every TIMESTAMP column.
    pub precision: Precision,
    pub batches: BatchStream,
}

impl Session {
    /// Runs one statement. A query is bound and planned here, and does its work as its batches are read.
    pub async fn execute(&mut self, sql: &str) -> Result<Outcome> {
        bail!(UNSUPPORTED, "cannot run `{sql}`")
    }
}
