//! One core's share of the memory budget, as pools that hand out reservations.

use std::cell::Cell;
use std::rc::Rc;

use crate::runtime::Signal;
use crate::{Result, bail};

/// Bytes set aside for one purpose on one core. Clones share the count.
#[derive(Clone)]
pub struct MemoryPool(Rc<Pool>);

struct Pool {
    purpose: &'static str,
    limit: usize,
    used: Cell<usize>,
    released: Signal,
}

impl MemoryPool {
    /// `purpose` completes "the memory for ..." in an error.
    pub fn new(purpose: &'static str, limit: usize) -> Self {
        Self(Rc::new(Pool { purpose, limit, used: Cell::new(0), released: Signal::default() }))
    }

    pub fn limit(&self) -> usize {
        self.0.limit
    }

    pub fn used(&self) -> usize {
        self.0.used.get()
    }

    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.used().saturating_add(bytes) <= self.limit()
    }

    /// A reservation of nothing, to be grown.
    pub fn reservation(&self) -> Reservation {
        Reservation { pool: self.clone(), bytes: 0 }
    }

    pub fn try_reserve(&self, bytes: usize) -> Result<Reservation> {
        let mut reservation = self.reservation();
        reservation.try_resize(bytes)?;
        Ok(reservation)
    }

    /// Waits for room. A request larger than the pool waits until it has the pool to itself.
    pub async fn reserve(&self, bytes: usize) -> Reservation {
        self.0.released.until(|| self.has_room_for(bytes) || self.used() == 0).await;
        self.charge(bytes)
    }

    /// Counts memory that is already in use, even beyond the limit.
    pub fn charge(&self, bytes: usize) -> Reservation {
        let mut reservation = self.reservation();
        reservation.resize(bytes);
        reservation
    }

    /// Raised whenever bytes come back.
    pub fn released(&self) -> &Signal {
        &self.0.released
    }
}

/// Bytes counted against a pool until this is dropped.
pub struct Reservation {
    pool: MemoryPool,
    bytes: usize,
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn try_grow(&mut self, bytes: usize) -> Result<()> {
        self.try_resize(self.bytes.saturating_add(bytes))
    }

    pub fn try_resize(&mut self, bytes: usize) -> Result<()> {
        if bytes > self.bytes && !self.pool.has_room_for(bytes - self.bytes) {
            let (purpose, mebibytes) = (self.pool.0.purpose, self.pool.limit() >> 20);
            bail!(
                OUT_OF_MEMORY,
                "the memory for {purpose} ({mebibytes} MiB a core) is used up; ask for less at once, or raise --memory"
            );
        }
        self.resize(bytes);
        Ok(())
    }

    /// Counts memory that is already in use, even beyond the limit.
    pub fn resize(&mut self, bytes: usize) {
        let pool = &self.pool.0;
        pool.used.set(pool.used.get() - self.bytes + bytes);
        if std::mem::replace(&mut self.bytes, bytes) > bytes {
            pool.released.raise();
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}
