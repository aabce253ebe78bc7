//! A store as a replica's machine: what it admits, how it slows writers down, and when it wants to be flushed.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use rkyv::util::AlignedVec;
use tidemill_core::frame::Frame;
use tidemill_core::mutation::{Applied, ArchivedMutation, Mutation, sealed};
use tidemill_core::runtime::{Signal, note_write, timeout};
use tidemill_core::{Error, LogIndex, Result, Term, VgroupId, bail};
use tidemill_storage::log::{Members, Milestone};
use tidemill_storage::{Lookups, Resources, Store};

use crate::replica::{Export, Import, Machine, Payload, downcast};

/// How long writes wait for a flush to free cache blocks before they are refused.
const ROOM_WAIT_MAX: Duration = Duration::from_secs(10);
const ROOM_CHECK_PERIOD: Duration = Duration::from_millis(100);

/// The vnodes that share one core's cache blocks.
#[derive(Default)]
pub struct Neighbours(RefCell<Vec<Weak<VnodeMachine>>>);

pub(super) struct VnodeMachine {
    vgroup: VgroupId,
    resources: Rc<Resources>,
    pub store: Store,
    neighbours: Rc<Neighbours>,
    /// For the entry that is about to be applied.
    lookups: Cell<Lookups>,
    pub logged_bytes: Cell<u64>,
    /// When the oldest entry that no flush has taken was applied, and how much had been logged before it.
    unflushed_since: Cell<Option<(i64, u64)>>,
    pub flush_requested: Cell<bool>,
    pub flush_due: Signal,
    /// Why the last flush failed.
    pub flush_fault: RefCell<Option<Error>>,
    pub closing: Cell<bool>,
}

impl VnodeMachine {
    pub fn new(vgroup: VgroupId, resources: Rc<Resources>, store: Store, neighbours: &Rc<Neighbours>) -> Rc<Self> {
        let (logged_bytes, unflushed_since, flush_requested, flush_due, flush_fault, closing) = Default::default();
        let machine = Rc::new(Self {
            vgroup,
            resources,
            store,
            neighbours: neighbours.clone(),
            lookups: Cell::default(),
            logged_bytes,
            unflushed_since,
            flush_requested,
            flush_due,
            flush_fault,
            closing,
        });
        let mut known = neighbours.0.borrow_mut();
        known.retain(|other| other.strong_count() > 0);
        known.push(Rc::downgrade(&machine));
        machine
    }

    pub fn unflushed_log_bytes(&self) -> u64 {
        self.unflushed_since.get().map_or(0, |(_, logged_before)| self.logged_bytes.get() - logged_before)
    }

    /// The limits on cache blocks and on the log together bound how long a restart takes.
    pub fn flush_if_due(&self) {
        let (clock, age_max) = (&self.resources.clock, self.resources.settings.flush_age.as_millis() as u64);
        let is_old =
            self.unflushed_since.get().is_some_and(|(since_ms, _)| clock.now_ms().abs_diff(since_ms) >= age_max);
        if is_old
            || self.store.active_bytes() >= self.buffer_bytes() / 3
            || self.unflushed_log_bytes() >= self.buffer_bytes() as u64 / 2
            || self.store.is_too_disordered()
        {
            self.request_flush();
        }
    }

    fn request_flush(&self) {
        if self.unflushed_since.get().is_some() {
            self.flush_requested.set(true);
            self.flush_due.raise();
        }
    }

    fn note_flushed(&self) {
        self.unflushed_since.set(None);
        self.flush_requested.set(false);
    }

    fn note_applied(&self) {
        if self.unflushed_since.get().is_none() {
            self.unflushed_since.set(Some((self.resources.clock.now_ms(), self.logged_bytes.get())));
        }
    }

    fn buffer_bytes(&self) -> usize {
        (self.store.database().options.buffer_mib as usize) << 20
    }

    /// The cache blocks that no flush has taken or is about to take.
    fn unclaimed_bytes(&self) -> usize {
        if self.flush_requested.get() { 0 } else { self.store.active_bytes() }
    }

    /// Once rows that no flush has taken fill a third of the core's cache blocks, has the vnode with the most flush them.
    fn relieve_cache_blocks(&self) {
        let pool = &self.resources.memory.cache_blocks;
        if pool.used() < pool.limit() / 3 {
            return;
        }
        let all: Vec<Rc<Self>> = self.neighbours.0.borrow().iter().filter_map(Weak::upgrade).collect();
        if all.iter().map(|each| each.unclaimed_bytes()).sum::<usize>() >= pool.limit() / 3 {
            all.iter().max_by_key(|each| each.unclaimed_bytes()).expect("some vnode has rows").request_flush();
        }
    }
}

fn frame_of(payload: &Payload) -> Arc<Frame<Mutation>> {
    downcast(payload)
}

#[async_trait(?Send)]
impl Machine for VnodeMachine {
    fn decode(&self, bytes: AlignedVec) -> Result<Payload> {
        Ok(Arc::new(Frame::<Mutation>::verify(bytes)?))
    }

    async fn prepare(&self, payload: &Payload) -> Result<()> {
        self.lookups.set(self.store.look_up(&frame_of(payload)).await?);
        Ok(())
    }

    fn apply(&self, index: LogIndex, payload: &Payload) -> Result<Applied> {
        note_write();
        self.note_applied();
        self.store.apply(index, &frame_of(payload), self.lookups.take())
    }

    fn pass(&self, index: LogIndex, term: Term, members: Option<Members>) {
        self.note_applied();
        self.store.pass(index, term, members);
    }

    fn settle(&self, logged_bytes: u64) {
        self.logged_bytes.set(logged_bytes);
        self.flush_if_due();
        self.relieve_cache_blocks();
    }

    fn milestone(&self) -> Milestone {
        self.store.milestone()
    }

    async fn flush(&self) -> Result<()> {
        if self.unflushed_since.get().is_none() {
            self.flush_requested.set(false);
        }
        let outcome = self.store.flush(|| self.note_flushed()).await;
        self.flush_fault.replace(outcome.clone().err());
        outcome
    }

    fn retained_bytes(&self) -> u64 {
        let database = self.store.database();
        if database.has_log_readers() { database.options.wal_retention_bytes() } else { 0 }
    }

    fn export(&self) -> Box<dyn Export> {
        Box::new(self.store.export())
    }

    fn import(self: Rc<Self>) -> Box<dyn Import> {
        Box::new(Restoring { machine: self, import: Default::default() })
    }

    fn admit(&self, payload: &Payload) -> Result<()> {
        let pool = &self.resources.memory.tables;
        if self.store.is_sealed()
            && !matches!(frame_of(payload).get(), ArchivedMutation::Seal(_) | ArchivedMutation::Unseal(_))
        {
            return Err(sealed());
        }
        if !pool.has_room_for(0) && self.store.would_create_tables(&frame_of(payload)) {
            pool.try_reserve(1)?;
        }
        Ok(())
    }

    fn needs_room(&self, payload: &Payload) -> bool {
        matches!(frame_of(payload).get(), ArchivedMutation::Write(_) | ArchivedMutation::CreateTables(_))
    }

    async fn wait_for_room(&self, reserve_bytes: u64) -> Result<()> {
        let (resources, pool) = (&self.resources, &self.resources.memory.cache_blocks);
        let has_room = || pool.has_room_for(0) && self.store.cached_bytes() < self.buffer_bytes();
        let mut waited = Duration::ZERO;
        while !has_room() {
            self.flush_fault.borrow().clone().map_or(Ok(()), Err)?;
            if waited >= ROOM_WAIT_MAX || self.closing.get() {
                let vgroup = self.vgroup;
                bail!(OVERLOADED, "vgroup {vgroup} gets rows faster than it can flush them; slow down, then retry");
            }
            self.flush_if_due();
            self.relieve_cache_blocks();
            timeout(&*resources.clock, ROOM_CHECK_PERIOD, pool.released().until(has_room)).await;
            waited += ROOM_CHECK_PERIOD;
        }
        // A flush gives the log's room back.
        resources.ensure_room(reserve_bytes + pool.used() as u64).await.inspect_err(|_| self.request_flush())
    }

    /// The budget may be smaller than when the log was written. Without room on the disk, memory has to do.
    async fn relieve(&self) {
        let pool = &self.resources.memory.cache_blocks;
        if !pool.has_room_for(0) && self.store.active_bytes() >= pool.limit() / 8 && self.flush_fault.borrow().is_none()
        {
            self.flush().await.ok();
            // The flusher lets go of the log, or keeps trying.
            self.flush_requested.set(true);
            self.flush_due.raise();
        }
    }

    /// Anything but a write of rows is synced at every level.
    fn sync_period(&self, payload: Option<&Payload>) -> Option<Duration> {
        let options = &self.store.database().options;
        match options.wal_level {
            _ if payload.is_some_and(|it| !matches!(frame_of(it).get(), ArchivedMutation::Write(_))) => {
                Some(Duration::ZERO)
            }
            1 => None,
            _ => Some(Duration::from_millis(options.wal_fsync_period_ms.into())),
        }
    }
}

#[async_trait(?Send)]
impl Export for tidemill_storage::Export {
    fn milestone(&self) -> Milestone {
        self.milestone().clone()
    }

    async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        self.next().await
    }
}

struct Restoring {
    machine: Rc<VnodeMachine>,
    import: tidemill_storage::Import,
}

#[async_trait(?Send)]
impl Import for Restoring {
    async fn push(&mut self, piece: &[u8]) -> Result<()> {
        self.machine.store.import(&mut self.import, piece).await
    }

    fn complete(&self) -> Option<Milestone> {
        self.import.complete()
    }

    async fn install(&self) -> Result<()> {
        self.machine.store.restore(&self.import).await?;
        self.machine.note_flushed();
        Ok(())
    }
}
