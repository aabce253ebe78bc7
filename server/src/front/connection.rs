//! One core's open connections: their memory, their time limits and the request to close.
//!
//! Invariant: connections' own buffers take at most half of the memory for requests, so that idle clients cannot
//! starve busy ones.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::time::Duration;

use ahash::AHashMap;
use futures_lite::{AsyncReadExt, AsyncWriteExt};
use tidemill_core::memory::{MemoryPool, Reservation};
use tidemill_core::runtime::{Clock, Signal, Socket, timeout, yield_if_needed};
use tidemill_core::{Result, bail, error};

use super::Ids;

/// How long a client may pause in the middle of a request.
pub const STALL_MAX: Duration = Duration::from_secs(60);
/// How long a client may leave an HTTP connection unused, or a reply unread.
pub const IDLE_MAX: Duration = Duration::from_secs(15 * 60);
/// What every connection is charged, for its task and its first buffers.
pub const CONNECTION_BYTES: usize = 16 << 10;
/// The read buffer of a connection that sends in bulk. It makes system calls rare and still fits a core's cache.
pub const BULK_BUFFER_BYTES: usize = 128 << 10;
/// A request up to this size never waits for memory, so that an operator can always ask, KILL and DROP.
const SMALL_REQUEST_BYTES: usize = 64 << 10;
const MEMORY_WAIT_MAX: Duration = Duration::from_secs(5);
const LINGER_PAUSE_MAX: Duration = Duration::from_secs(1);
const LINGER_MAX: Duration = Duration::from_secs(10);

pub struct Connections {
    ids: Ids,
    clock: Rc<dyn Clock>,
    request_memory: MemoryPool,
    /// The part of `request_memory` that buffers may take.
    buffer_memory: MemoryPool,
    open: RefCell<AHashMap<u64, Weak<Connection>>>,
    closing: Cell<bool>,
}

impl Connections {
    pub fn new(core: usize, clock: Rc<dyn Clock>, request_memory: MemoryPool) -> Self {
        let buffer_memory = MemoryPool::new("connections", request_memory.limit() / 2);
        let (open, closing) = Default::default();
        Self { ids: Ids::new(core), clock, request_memory, buffer_memory, open, closing }
    }

    pub fn open(self: &Rc<Self>, peer: SocketAddr) -> Result<Rc<Connection>> {
        let Ok(share) = self.buffer_memory.try_reserve(CONNECTION_BYTES) else {
            bail!(OVERLOADED, "the node has as many connections as its memory allows; close some, or raise --memory");
        };
        let connection = Rc::new(Connection {
            id: self.ids.next(),
            peer,
            all: self.clone(),
            buffers: RefCell::new([share, self.request_memory.charge(CONNECTION_BYTES)]),
            told_to_close: Signal::default(),
        });
        self.open.borrow_mut().insert(connection.id, Rc::downgrade(&connection));
        Ok(connection)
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

    /// Whether the connection may keep a buffer of [`BULK_BUFFER_BYTES`]. A quarter of the room stays free for new
    /// connections.
    pub fn try_bulk_buffer(&self) -> bool {
        let mut buffers = self.buffers.borrow_mut();
        let pool = &self.all.buffer_memory;
        let granted = buffers[0].bytes() > CONNECTION_BYTES || pool.has_room_for(BULK_BUFFER_BYTES + pool.limit() / 4);
        if granted {
            buffers.iter_mut().for_each(|counted| counted.resize(CONNECTION_BYTES + BULK_BUFFER_BYTES));
        }
        granted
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
            let own = held.bytes();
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
        let all = Rc::new(Connections::new(0, Rc::new(ManualClock::new(0)), memory.clone()));
        let open: Vec<_> = std::iter::from_fn(|| all.open(PEER).ok()).take(100).collect();
        assert_eq!((open.len(), memory.used()), (32, 512 << 10));
        assert!(!open[0].try_bulk_buffer());
        drop(open);
        assert_eq!(memory.used(), 0);
        assert!(all.open(PEER).unwrap().try_bulk_buffer());
    }

    #[test]
    fn a_large_request_waits_for_room_and_a_small_one_does_not() {
        let (memory, clock) = (MemoryPool::new("requests", 1 << 20), Rc::new(ManualClock::new(0)));
        let connection = Rc::new(Connections::new(0, clock.clone(), memory.clone())).open(PEER).unwrap();
        let [mut huge, mut small, mut late] = [0; 3].map(|bytes| memory.charge(bytes));
        assert_eq!(block_on(connection.admit(&mut huge, 2 << 20)), Ok(()));
        assert_eq!(block_on(connection.admit(&mut small, 100)), Ok(()));
        let mut waiting = std::pin::pin!(connection.admit(&mut late, 100 << 10));
        assert_eq!(block_on(poll_once(&mut waiting)), None);
        clock.advance(MEMORY_WAIT_MAX);
        assert_eq!(block_on(waiting).unwrap_err().code, Code::OVERLOADED);
    }
}
