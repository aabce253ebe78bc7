//! What one core does with its connections.
//!
//! Invariant: a connection owns all the work that it started, so ending it, for whatever reason, cancels that work
//! and gives back its memory.

mod connection;
mod http;
mod line_port;
mod login;
mod metrics;
mod native;
mod queries;
mod schemaless;
mod websocket;
mod ws;

use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::{FutureExt, future};
use tidemill_core::memory::MemoryPool;
use tidemill_core::runtime::{Clock, Queue, Socket, spawn};
use tidemill_sql::{Cluster, RunningQuery};

use self::connection::{Connection, Connections};
use self::line_port::LogBudget;
pub use self::login::User;
use self::queries::Queries;
use crate::ingest::LineIngest;

/// How long a request that is under way may take once the node is stopping.
const DRAIN_GRACE: Duration = Duration::from_secs(10);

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

pub struct Front {
    settings: FrontSettings,
    cluster: Rc<dyn Cluster>,
    clock: Rc<dyn Clock>,
    lines: Rc<LineIngest>,
    connections: Rc<Connections>,
    queries: Rc<Queries>,
    refusal_log: LogBudget,
}

impl Front {
    /// Query and connection ids are unique across cores. `request_memory` bounds what connections hold.
    pub fn new(
        core: usize,
        settings: FrontSettings,
        cluster: Rc<dyn Cluster>,
        clock: Rc<dyn Clock>,
        lines: Rc<LineIngest>,
        request_memory: MemoryPool,
    ) -> Self {
        let connections = Rc::new(Connections::new(core, clock.clone(), request_memory));
        let queries = Rc::new(Queries::new(core, clock.clone(), settings.query_timeout));
        Self { settings, cluster, clock, lines, connections, queries, refusal_log: LogBudget::default() }
    }

    /// Serves one connection to its end. A panic ends only that connection.
    pub async fn serve(self: Rc<Self>, protocol: Protocol, socket: Box<dyn Socket>, peer: SocketAddr) {
        let serving = AssertUnwindSafe(self.converse(protocol, socket, peer)).catch_unwind();
        if spawn(Queue::Ingest, serving).await.is_err() {
            tracing::error!(%peer, ?protocol, "a connection ended in a panic; the node serves on");
        }
    }

    async fn converse(self: Rc<Self>, protocol: Protocol, socket: Box<dyn Socket>, peer: SocketAddr) {
        let connection = match self.connections.open(peer) {
            Ok(connection) => connection,
            Err(error) => {
                metrics::REFUSED_CONNECTIONS.add(1);
                if self.refusal_log.admits(self.clock.as_ref()) {
                    tracing::warn!(%peer, ?protocol, "refused a connection: {error}");
                }
                return match protocol {
                    Protocol::Http => http::turn_away(&self, socket, &error).await,
                    Protocol::Native => native::turn_away(&self, socket, error).await,
                    Protocol::Lines => {}
                };
            }
        };
        // Boxed, so that a connection is only as large as its own protocol's state.
        let speaking = match protocol {
            Protocol::Http => http::serve(&self, &connection, socket).boxed_local(),
            Protocol::Native => native::serve(&self, &connection, socket).boxed_local(),
            Protocol::Lines => line_port::serve(&self, &connection, socket).boxed_local(),
        };
        let overstaying = async {
            connection.closing().await;
            self.clock.sleep(DRAIN_GRACE).await;
        };
        future::or(speaking, overstaying).await;
    }

    /// Makes every `serve` return soon: at once if it is idle, else when its request is answered.
    pub fn drain(&self) {
        self.connections.close_all();
    }

    pub fn running_queries(&self) -> Vec<RunningQuery> {
        self.queries.running()
    }

    /// Whether this core coordinates such a query.
    pub fn kill_query(&self, id: u64) -> bool {
        self.queries.kill(id)
    }
}

/// Numbers that no other core hands out: a count, above the core's own number.
struct Ids(std::cell::Cell<u64>);

impl Ids {
    const CORE_BITS: u32 = 12;

    fn new(core: usize) -> Self {
        assert!(core < 1 << Self::CORE_BITS, "a core's number does not fit in an id");
        Self((core as u64).into())
    }

    fn next(&self) -> u64 {
        self.0.update(|last| last + (1 << Self::CORE_BITS));
        self.0.get()
    }
}
