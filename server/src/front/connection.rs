//! One core's open connections: their memory, their time limits and the request to close.
//!
//! Invariant: connections' own buffers take at most half of the memory for requests, so that idle clients cannot
//! starve busy ones.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ahash::AHashMap;
use futures_lite::{AsyncReadExt, AsyncWriteExt};
use tidemill_core::memory::{MemoryPool, Reservation};
use tidemill_core::runtime::{Clock, Signal, Socket, timeout, yield_if_needed};
use tidemill_core::{Result, bail, error};

use super::Ids;
use crate::tls::TLS_BYTES;

/// How long a client may pause in the middle of a request.
const STALL_MAX: Duration = Duration::from_secs(60);
/// How long a client may leave an HTTP connection unused, or a reply unread.
const IDLE_MAX: Duration = Duration::from_secs(15 * 60);
/// What every connection is charged, for its task and its first buffers.
pub const CONNECTION_BYTES: usize = 16 << 10;
/// The read buffer of a connection that sends in bulk. It makes system calls rare and still fits a core's cache.
pub const BULK_BUFFER_BYTES: usize = 128 << 10;
/// A request up to this size never waits for memory, so that an operator can always ask, KILL and DROP.
const SMALL_REQUEST_BYTES: usize = 64 << 10;
const MEMORY_WAIT_MAX: Duration = Duration::from_secs(5);
/// While a request waits for memory, a reply that has gone unread for this long gives up its own.
const UNREAD_MAX_WHEN_SHORT: Duration = Duration::from_secs(3);
const UNREAD_CHECK_PERIOD: Duration = Duration::from_millis(500);
/// Connections that one core is telling why it turns them away.
const REFUSALS_AT_ONCE_MAX: usize = 64;
const LINGER_PAUSE_MAX: Duration = Duration::from_secs(1);
const LINGER_MAX: Duration = Duration::from_secs(10);

/// How long a client may keep the server waiting.
#[derive(Debug, Clone, Copy)]
pub struct Patience {
    /// For a handshake, for the first request, and in the middle of any.
    pub stall: Duration,
    /// With an HTTP connection unused, a reply unread or a line half sent.
    pub idle: Duration,
    /// With any other connection unused. There is no limit unless one was given, since drivers do not reconnect.
    pub unused: Duration,
}

impl Default for Patience {
    fn default() -> Self {
        Self { stall: STALL_MAX, idle: IDLE_MAX, unused: Duration::from_secs(u32::MAX.into()) }
    }
}

#[derive(Default)]
pub struct Limits {
    pub patience: Patience,
    pub count_max: Option<usize>,
    /// Of the whole node's connections.
    pub count: Arc<AtomicUsize>,
}

pub struct Connections {
    limits: Limits,
    ids: Ids,
    clock: Rc<dyn Clock>,
    request_memory: MemoryPool,
    /// The part of `request_memory` that buffers may take.
    buffer_memory: MemoryPool,
    open: RefCell<AHashMap<u64, Weak<Connection>>>,
    closing: Cell<bool>,
    /// Each request that waits for memory holds a clone, as each refusal under way does of the next.
    waiting_for_memory: Rc<()>,
    refusing: Rc<()>,
}

impl Connections {
    pub fn new(core: usize, clock: Rc<dyn Clock>, request_memory: MemoryPool, limits: Limits) -> Self {
        let buffer_memory = MemoryPool::new("connections", request_memory.limit() / 2);
        let (ids, (open, closing, waiting_for_memory, refusing)) = (Ids::new(core), Default::default());
        Self { limits, ids, clock, request_memory, buffer_memory, open, closing, waiting_for_memory, refusing }
    }

    pub fn open(self: &Rc<Self>, peer: SocketAddr, is_encrypted: bool) -> Result<Rc<Connection>> {
        let base_bytes = CONNECTION_BYTES + if is_encrypted { TLS_BYTES } else { 0 };
        let Ok(share) = self.buffer_memory.try_reserve(base_bytes) else {
            bail!(OVERLOADED, "the node has as many connections as its memory allows; close some, or raise --memory");
        };
        let count_max = self.limits.count_max.unwrap_or(usize::MAX);
        if self.limits.count.fetch_update(Relaxed, Relaxed, |count| (count < count_max).then_some(count + 1)).is_err() {
            bail!(OVERLOADED, "the node has its {count_max} connections; close some, or raise --max-connections");
        }
        let connection = Rc::new(Connection {
            id: self.ids.next(),
            peer,
            all: self.clone(),
            base_bytes,
            buffers: RefCell::new([share, self.request_memory.charge(base_bytes)]),
            told_to_close: Signal::default(),
        });
        self.open.borrow_mut().insert(connection.id, Rc::downgrade(&connection));
        Ok(connection)
    }

    /// Held while a connection is told why it is turned away. `None` if too many are being told.
    pub fn place_to_refuse(&self) -> Option<Rc<()>> {
        (Rc::strong_count(&self.refusing) <= REFUSALS_AT_ONCE_MAX).then(|| self.refusing.clone())
    }

    pub fn close_all(&self) {
        self.closing.set(true);
        let open: Vec<_> = self.open.borrow().values().filter_map(Weak::upgrade).collect();
        open.iter().for_each(|connection| connection.told_to_close.raise());
    }

    /// Closes a socket whose peer may still be sending. Closing over unread bytes resets the connection, and the
    /// peer would lose the reply that says why.
    pub async fn linger(&self, socket: &mut dyn Socket) {
        let discard = async {
            let mut scrap = vec![0; CONNECTION_BYTES];
            socket.close().await.ok()?;
            while timeout(self.clock.as_ref(), LINGER_PAUSE_MAX, socket.read(&mut scrap)).await?.ok()? > 0 {
                yield_if_needed().await;
            }
            Some(())
        };
        timeout(self.clock.as_ref(), LINGER_MAX, discard).await;
    }
}

pub struct Connection {
    pub id: u64,
    pub peer: SocketAddr,
    all: Rc<Connections>,
    /// What it holds without a bulk buffer.
    base_bytes: usize,
    /// The same bytes, counted in both pools.
    buffers: RefCell<[Reservation; 2]>,
    told_to_close: Signal,
}

impl Connection {
    pub fn is_closing(&self) -> bool {
        self.all.closing.get()
    }

    /// Waits until the node is stopping.
    pub async fn closing(&self) {
        self.told_to_close.until(|| self.is_closing()).await;
    }

    /// As [`Connection::closing`], to be raced with a wait that gives an `Option`.
    pub async fn interruption<T>(&self) -> Option<T> {
        self.closing().await;
        None
    }

    /// Waits until a client that accepts nothing of its reply has had all the time that it gets.
    pub async fn left_unread(&self) {
        let Connections { limits, clock, waiting_for_memory, .. } = &*self.all;
        let mut waited = Duration::ZERO;
        while waited < limits.patience.idle
            && (waited < UNREAD_MAX_WHEN_SHORT || Rc::strong_count(waiting_for_memory) == 1)
        {
            clock.sleep(UNREAD_CHECK_PERIOD).await;
            waited += UNREAD_CHECK_PERIOD;
        }
    }

    /// Whether the connection may keep a buffer of [`BULK_BUFFER_BYTES`]. A quarter of the room stays free for new
    /// connections.
    pub fn try_bulk_buffer(&self) -> bool {
        let mut buffers = self.buffers.borrow_mut();
        let pool = &self.all.buffer_memory;
        let granted = buffers[0].bytes() > self.base_bytes || pool.has_room_for(BULK_BUFFER_BYTES + pool.limit() / 4);
        if granted {
            buffers.iter_mut().for_each(|counted| counted.resize(self.base_bytes + BULK_BUFFER_BYTES));
        }
        granted
    }

    pub fn patience(&self) -> Patience {
        self.all.limits.patience
    }

    /// What all of this core's connections share.
    pub fn request_memory_limit(&self) -> usize {
        self.all.request_memory.limit()
    }

    /// Counts memory that is already in use.
    pub fn charge(&self, bytes: usize) -> Reservation {
        self.all.request_memory.charge(bytes)
    }

    /// Makes `held` cover a request of `bytes`, after a short wait for room. One that is larger than the room there
    /// can ever be is let in when it is alone.
    pub async fn admit(&self, held: &mut Reservation, bytes: usize) -> Result<()> {
        let Connections { request_memory: pool, buffer_memory, clock, .. } = &*self.all;
        if bytes > held.bytes().max(SMALL_REQUEST_BYTES) {
            let (own, _waiting) = (held.bytes(), self.all.waiting_for_memory.clone());
            let fits = || pool.has_room_for(bytes - own) || pool.used() - own <= buffer_memory.used();
            timeout(clock.as_ref(), MEMORY_WAIT_MAX, pool.released().until(fits)).await.ok_or_else(|| {
                error!(OVERLOADED, "the memory for requests is used up; try again shortly, or raise --memory")
            })?;
        }
        held.resize(bytes.max(held.bytes()));
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.all.open.borrow_mut().remove(&self.id);
        self.all.limits.count.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use futures_lite::future::{block_on, poll_once};
    use tidemill_core::Code;
    use tidemill_core::runtime::ManualClock;

    use super::*;

    const PEER: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 1);

    #[test]
    fn connections_stop_at_half_the_memory_and_give_it_back() {
        let memory = MemoryPool::new("requests", 1 << 20);
        let all = Rc::new(Connections::new(0, Rc::new(ManualClock::new(0)), memory.clone(), Limits::default()));
        let open: Vec<_> = std::iter::from_fn(|| all.open(PEER, false).ok()).take(100).collect();
        assert_eq!((open.len(), memory.used()), (32, 512 << 10));
        assert!(!open[0].try_bulk_buffer());
        drop(open);
        assert_eq!(memory.used(), 0);
        assert!(all.open(PEER, false).unwrap().try_bulk_buffer());
    }

    #[test]
    fn a_large_request_waits_for_room_and_a_small_one_does_not() {
        let (memory, clock) = (MemoryPool::new("requests", 1 << 20), Rc::new(ManualClock::new(0)));
        let connection =
            Rc::new(Connections::new(0, clock.clone(), memory.clone(), Limits::default())).open(PEER, false).unwrap();
        let [mut huge, mut small, mut late] = [0; 3].map(|bytes| memory.charge(bytes));
        assert_eq!(block_on(connection.admit(&mut huge, 2 << 20)), Ok(()));
        assert_eq!(block_on(connection.admit(&mut small, 100)), Ok(()));
        let mut waiting = std::pin::pin!(connection.admit(&mut late, 100 << 10));
        assert_eq!(block_on(poll_once(&mut waiting)), None);
        clock.advance(MEMORY_WAIT_MAX);
        assert_eq!(block_on(waiting).unwrap_err().code, Code::OVERLOADED);
    }

    #[test]
    fn an_unread_reply_gives_way_only_to_a_request_that_waits_for_memory() {
        let (memory, clock) = (MemoryPool::new("requests", 1 << 20), Rc::new(ManualClock::new(0)));
        let all = Rc::new(Connections::new(0, clock.clone(), memory.clone(), Limits::default()));
        let (stalled, busy) = (all.open(PEER, false).unwrap(), all.open(PEER, false).unwrap());
        let (_result, mut wanted) = (stalled.charge(1 << 20), busy.charge(0));
        let mut unread = std::pin::pin!(stalled.left_unread());
        for _ in 0..100 {
            assert_eq!(block_on(poll_once(&mut unread)), None);
            clock.advance(UNREAD_CHECK_PERIOD);
        }
        let mut waiting = std::pin::pin!(busy.admit(&mut wanted, 100 << 10));
        assert_eq!(block_on(poll_once(&mut waiting)), None);
        assert_eq!(block_on(poll_once(&mut unread)), Some(()));
    }
}
