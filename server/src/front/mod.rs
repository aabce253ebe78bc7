//! What one core does with its connections.
//!
//! Invariant: a connection owns all the work that it started, so ending it, for whatever reason, cancels that work
//! and gives back its memory.

mod connection;
mod consumer;
mod http;
mod line_port;
mod log_budget;
mod login;
mod native;
mod queries;
mod schemaless;
mod throttle;
mod websocket;
mod ws;

use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::{FutureExt, future};
use tidemill_core::frame::HEADER_BYTES;
use tidemill_core::memory::MemoryPool;
use tidemill_core::runtime::{Clock, Queue, Socket, spawn, timeout};
use tidemill_core::{Error, error};
use tidemill_sql::access::Logins;
pub use tidemill_sql::access::User;
use tidemill_sql::{Cluster, RunningQuery, Session};

pub use self::connection::Patience;
use self::connection::{Connection, Connections, Limits};
use self::log_budget::LogBudget;
use self::queries::Queries;
pub use self::queries::SLOW_QUERY_TARGET;
pub(crate) use self::throttle::Throttle;
use crate::config::Access;
use crate::ingest::LineIngest;
use crate::metrics::{self, NodeMeters};
use crate::tls::{Greeting, Tls};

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
    pub access: Access,
    /// The database that the TCP line port writes to.
    pub line_database: String,
    pub query_timeout: Option<Duration>,
    /// A statement that takes this long is logged.
    pub slow_query: Duration,
    pub meters: NodeMeters,
    /// The zone in which SQL is evaluated unless a client names another.
    pub zone: jiff::tz::TimeZone,
}

/// Takes a connection to the native port whose first frame, with this header, is another node's.
pub type PeerDoor = Box<dyn Fn(Box<dyn Socket>, [u8; HEADER_BYTES], SocketAddr) -> future::BoxedLocal<()>>;

pub struct Front {
    peer_door: PeerDoor,
    /// For backups, which ask more of replicas than SQL does.
    shard: Rc<crate::shard::Shard>,
    settings: FrontSettings,
    cluster: Rc<dyn Cluster>,
    clock: Rc<dyn Clock>,
    pub(crate) logins: Rc<Logins>,
    pub(crate) lines: Rc<LineIngest>,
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
        (peer_door, shard): (PeerDoor, Rc<crate::shard::Shard>),
    ) -> Self {
        let access = &settings.access;
        let limits = Limits {
            patience: access.patience,
            count_max: access.connections_max,
            count: access.open_connections.clone(),
        };
        let connections = Rc::new(Connections::new(core, clock.clone(), request_memory, limits));
        let logins = Rc::new(Logins::new(cluster.clone(), access.hasher.clone(), access.root_password.clone()));
        let queries = Rc::new(Queries::new(
            core,
            clock.clone(),
            settings.query_timeout,
            settings.slow_query,
            settings.meters.clone(),
        ));
        Self {
            peer_door,
            shard,
            settings,
            cluster,
            clock,
            logins,
            lines,
            connections,
            queries,
            refusal_log: LogBudget::default(),
        }
    }

    /// For the node's own statements.
    pub(crate) fn root_session(&self) -> tidemill_core::Result<Session> {
        Ok(Session::new(self.logins.author(None)?, String::new(), self.settings.zone.clone()))
    }

    /// Serves one connection to its end. A panic ends only that connection.
    pub async fn serve(self: Rc<Self>, protocol: Protocol, socket: Box<dyn Socket>, peer: SocketAddr) {
        let serving = AssertUnwindSafe(self.converse(protocol, socket, peer)).catch_unwind();
        if spawn(Queue::Ingest, serving).await.is_err() {
            tracing::error!(%peer, ?protocol, "a connection ended in a panic; the node serves on");
        }
    }

    async fn converse(self: Rc<Self>, protocol: Protocol, socket: Box<dyn Socket>, peer: SocketAddr) {
        let tls = self.settings.access.tls.as_ref().filter(|_| protocol != Protocol::Lines);
        let opened = match protocol == Protocol::Lines && !self.settings.access.admits_line_sender(peer.ip()) {
            true => Err(error!(NOT_PERMITTED, "its address is not in --line-allow")),
            false => self.connections.open(peer, tls.is_some()),
        };
        let connection = match opened {
            Ok(connection) => connection,
            // Saying why would take a handshake, for which there is no room.
            Err(error) if tls.is_some() => return self.count_refusal(protocol, peer, &error),
            Err(error) => return self.turn_away(protocol, socket, peer, error).await,
        };
        let socket = match tls {
            Some(tls) => self.shake_hands(tls, protocol, &connection, socket).boxed_local().await,
            None => Some(socket),
        };
        let Some(socket) = socket else { return };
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

    /// Gives the encrypted socket, unless the client fails, stalls or speaks no TLS.
    async fn shake_hands(
        &self,
        tls: &Tls,
        protocol: Protocol,
        connection: &Connection,
        socket: Box<dyn Socket>,
    ) -> Option<Box<dyn Socket>> {
        let greeting = timeout(self.clock.as_ref(), self.patience().stall, tls.accept(socket));
        match greeting.or(connection.interruption()).await? {
            Ok(Greeting::Encrypted(socket)) => return Some(socket),
            Ok(Greeting::Plain(socket)) => {
                let error = error!(BAD_MESSAGE, "this port speaks only TLS; use https:// or wss://, or give --tls");
                self.turn_away(protocol, socket, connection.peer, error).await;
            }
            // A load balancer's probe connects and says nothing.
            Err(fault) if fault.kind() == std::io::ErrorKind::UnexpectedEof => {}
            Err(fault) => self.count_refusal(protocol, connection.peer, &error!(BAD_MESSAGE, "TLS failed: {fault}")),
        }
        None
    }

    async fn turn_away(&self, protocol: Protocol, socket: Box<dyn Socket>, peer: SocketAddr, error: Error) {
        self.count_refusal(protocol, peer, &error);
        // Lingering takes memory that nothing counts, so in a flood the rest are closed without a word.
        let Some(_place) = self.connections.place_to_refuse() else { return };
        match protocol {
            Protocol::Http => http::turn_away(self, socket, &error).await,
            Protocol::Native => native::turn_away(self, socket, error).await,
            Protocol::Lines => {}
        }
    }

    fn count_refusal(&self, protocol: Protocol, peer: SocketAddr, error: &Error) {
        metrics::REFUSED_CONNECTIONS.add(1);
        if self.refusal_log.admits(self.clock.as_ref()) {
            tracing::warn!(%peer, ?protocol, "refused a connection: {error}");
        }
    }

    fn patience(&self) -> Patience {
        self.settings.access.patience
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
