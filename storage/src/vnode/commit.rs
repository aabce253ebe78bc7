//! Group commit: everything that arrives while one group is being synced forms the next.
//!
//! Invariant: a mutation is applied, and so seen and acknowledged, only after it is logged; and at the default
//! WAL_LEVEL only after it is synced. Anything but a write is synced at every level.

use std::rc::Rc;
use std::time::Duration;

use tidemill_core::frame::Frame;
use tidemill_core::mutation::{Applied, ArchivedMutation, Mutation};
use tidemill_core::runtime::{timeout, yield_if_needed};
use tidemill_core::{LogIndex, Result, bail, error};

use super::Vnode;
use crate::file::ensure_room;
use crate::log::Payload;
use crate::spare;

const GROUP_BYTES_MAX: usize = 4 << 20;
/// How long writes wait for a flush to free cache blocks before they are refused.
const ROOM_WAIT_MAX: Duration = Duration::from_secs(10);
const ROOM_CHECK_PERIOD: Duration = Duration::from_millis(100);
/// Between attempts to sync a log that has failed.
const SYNC_RETRY_PERIOD: Duration = Duration::from_secs(1);

/// The sender counts the frame against its own memory until it has the reply, which bounds the queue.
pub struct Submitted {
    frame: Rc<Frame<Mutation>>,
    reply: Box<dyn FnOnce(Result<Applied>)>,
}

impl Submitted {
    fn is_write(&self) -> bool {
        matches!(self.frame.get(), ArchivedMutation::Write(_))
    }

    /// The others are let through when memory or the disk is full, since they may be what frees it.
    fn needs_room(&self) -> bool {
        matches!(self.frame.get(), ArchivedMutation::Write(_) | ArchivedMutation::CreateTables(_))
    }
}

impl Vnode {
    /// Mutations are applied in the order in which they are submitted. After a retryable error the mutation is not
    /// applied, but a crash soon after may yet bring it back.
    pub fn submit(&self, frame: Frame<Mutation>, reply: impl FnOnce(Result<Applied>) + 'static) {
        if let Err(refusal) = self.admit(&frame) {
            return reply(Err(refusal));
        }
        self.submitted.borrow_mut().push_back(Submitted { frame: Rc::new(frame), reply: Box::new(reply) });
        self.commit_due.raise();
    }

    pub async fn mutate(&self, frame: Frame<Mutation>) -> Result<Applied> {
        let (reply, replied) = flume::bounded(1);
        self.submit(frame, move |outcome| drop(reply.send(outcome)));
        replied.recv_async().await.unwrap_or_else(|_| bail!(UNAVAILABLE, "vgroup {} has stopped", self.vgroup))
    }

    /// Runs until the vnode is closed.
    pub async fn run_commits(&self) {
        let clock = &*self.resources.clock;
        let mut synced_ms = clock.now_ms();
        loop {
            let period = self.sync_period();
            let has_work = || !self.submitted.borrow().is_empty() || self.closing.get() || self.sync_period() != period;
            match period.filter(|_| !self.log.is_synced()) {
                Some(period) => {
                    let waited = Duration::from_millis((clock.now_ms() - synced_ms).max(0) as u64);
                    timeout(clock, period.saturating_sub(waited), self.commit_due.until(has_work)).await;
                }
                None => self.commit_due.until(has_work).await,
            }
            if self.log.is_synced() {
                synced_ms = clock.now_ms();
            }
            let sync_is_due =
                period.is_some_and(|period| clock.now_ms().abs_diff(synced_ms) >= period.as_millis() as u64);
            let group = self.take_group().await;
            if !group.is_empty() {
                self.commit(group, sync_is_due).await;
            } else if sync_is_due || self.closing.get() {
                self.note_log_outcome(&self.log.sync().await);
            }
            if sync_is_due {
                synced_ms = clock.now_ms();
            }
            if self.submitted.borrow().is_empty() {
                if self.closing.get() {
                    self.note_log_outcome(&self.log.sync().await);
                    return self.log.seal().await;
                }
                self.log.seal().await;
            }
        }
    }

    /// How long an entry may stay unsynced. `None` at WAL_LEVEL 1, where only a full log file or a flush syncs it.
    fn sync_period(&self) -> Option<Duration> {
        let options = &self.store.database().options;
        match options.wal_level {
            _ if self.log_fault.borrow().is_some() => Some(SYNC_RETRY_PERIOD),
            1 => None,
            _ => Some(Duration::from_millis(options.wal_fsync_period_ms.into())),
        }
    }

    fn admit(&self, frame: &Frame<Mutation>) -> Result<()> {
        let pool = &self.resources.memory.tables;
        if self.closing.get() {
            bail!(UNAVAILABLE, "vgroup {} is closing: the node is stopping, or its database was dropped", self.vgroup);
        }
        if !pool.has_room_for(0) && self.store.would_create_tables(frame) {
            pool.try_reserve(1)?;
        }
        Ok(())
    }

    /// The next mutations, less those that there is no room for, which are refused here.
    async fn take_group(&self) -> Vec<Submitted> {
        let needs_room = self.submitted.borrow().iter().any(Submitted::needs_room);
        let room = if needs_room { self.wait_for_room().await } else { Ok(()) };
        let (mut group, mut bytes) = (Vec::new(), 0);
        while bytes < GROUP_BYTES_MAX {
            let Some(next) = self.submitted.borrow_mut().pop_front() else { break };
            match &room {
                Err(refusal) if next.needs_room() => (next.reply)(Err(refusal.clone())),
                _ => {
                    bytes += next.frame.as_bytes().len();
                    group.push(next);
                }
            }
        }
        group
    }

    async fn wait_for_room(&self) -> Result<()> {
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
            resources.relieve_cache_blocks();
            timeout(&*resources.clock, ROOM_CHECK_PERIOD, pool.released().until(has_room)).await;
            waited += ROOM_CHECK_PERIOD;
        }
        let (settings, unflushed_bytes) = (&resources.settings, pool.used() as u64);
        let path = &settings.data_dirs.primary().path;
        let room = ensure_room(&*resources.disk, path, settings.disk_reserve_bytes + unflushed_bytes).await;
        // A flush gives the log's room back.
        room.inspect_err(|_| self.request_flush())
    }

    async fn commit(&self, group: Vec<Submitted>, sync_is_due: bool) {
        let payloads: Vec<Payload> = group.iter().map(|each| each.frame.clone() as Payload).collect();
        let options = &self.store.database().options;
        let sync = sync_is_due
            || options.wal_level == 2 && options.wal_fsync_period_ms == 0
            || !group.iter().all(Submitted::is_write);
        if !group.iter().any(Submitted::needs_room) {
            spare::give_up_if_full(&*self.resources.disk, &self.resources.settings).await;
        }
        let (first, logged_before) = (self.log.last().next(), self.log.written_bytes());
        let outcome = self.log.append(&payloads, sync).await;
        self.note_log_outcome(&outcome);
        for (Submitted { frame, reply }, index) in group.into_iter().zip(first.0..) {
            reply(outcome.clone().and_then(|()| {
                self.unflushed_since
                    .update(|since| since.or_else(|| Some((self.resources.clock.now_ms(), logged_before))));
                self.store.apply(LogIndex(index), &frame)
            }));
            yield_if_needed().await;
        }
        self.flush_if_due();
        self.resources.relieve_cache_blocks();
    }

    fn note_log_outcome(&self, outcome: &Result<()>) {
        let fault = outcome.clone().err().map(|cause| error!(UNAVAILABLE, "its log cannot be written: {cause}"));
        match (self.log_fault.replace(fault.clone()), fault) {
            (None, Some(fault)) => tracing::error!("vgroup {} refuses changes: {fault}", self.vgroup),
            (Some(_), None) => tracing::info!("vgroup {} has recovered, and takes changes again", self.vgroup),
            _ => {}
        }
    }
}
