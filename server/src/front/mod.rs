//! What one core does with its connections.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use tidemill_core::memory::MemoryPool;
use tidemill_core::runtime::{Clock, Socket};
use tidemill_sql::{Cluster, RunningQuery};

use crate::ingest::LineIngest;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Native,
    Http,
    Lines,
}

#[derive(Clone)]
pub struct FrontSettings {
    pub root_password: String,
    /// The database that the TCP line port writes to.
    pub line_database: String,
    pub query_timeout: Option<Duration>,
    /// The zone in which SQL is evaluated unless a client names another.
    pub zone: jiff::tz::TimeZone,
}

pub struct Front;

impl Front {
    /// Query and connection ids are unique across cores. `request_memory` bounds what connections hold.
    pub fn new(
        _core: usize,
        _settings: FrontSettings,
        _cluster: Rc<dyn Cluster>,
        _clock: Rc<dyn Clock>,
        _lines: Rc<LineIngest>,
        _request_memory: MemoryPool,
    ) -> Self {
        Self
    }

    /// Serves one connection to its end. A panic ends only that connection.
    pub async fn serve(self: Rc<Self>, _protocol: Protocol, _socket: Box<dyn Socket>, _peer: SocketAddr) {}

    /// Makes every `serve` return soon: at once if it is idle, else when its request is answered.
    pub fn drain(&self) {}

    pub fn running_queries(&self) -> Vec<RunningQuery> {
        Vec::new()
    }

    /// Whether this core coordinates such a query.
    pub fn kill_query(&self, _id: u64) -> bool {
        false
    }
}
