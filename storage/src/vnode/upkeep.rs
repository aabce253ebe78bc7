//! The work that nobody asks for: flushing, compaction, expiry, and dropping tables whose time has come.

use std::time::Duration;

use ahash::AHashSet;
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::runtime::{Signal, timeout};
use tidemill_core::{Result, SupertableId, TimeRange};

use super::Vnode;

const RETRY_PERIOD: Duration = Duration::from_secs(1);
/// Upkeep that fails rests this many times as long as it worked, since it will most likely fail at the same place again.
const REST_PER_FAILED_WORK: u32 = 20;
const WORK_COUNTED_MAX: Duration = Duration::from_secs(60);
const EXPIRED_TABLES_PER_ENTRY: usize = 10_000;

impl Vnode {
    /// To be called about once a second.
    pub fn tick(&self) {
        self.flush_if_due();
        self.upkeep_requested.set(true);
        self.upkeep_due.raise();
    }

    /// Returns once the files hold every mutation that was acknowledged before the call.
    pub async fn flush(&self) -> Result<()> {
        let on_freeze = || {
            self.unflushed_since.set(None);
            self.flush_requested.set(false);
        };
        let outcome = self.store.flush(on_freeze).await;
        self.flush_fault.replace(outcome.clone().err());
        outcome?;
        self.log.release(self.store.flushed()).await
    }

    /// Flushes, then leaves each file set that overlaps the range as one segment of live rows.
    pub async fn compact(&self, range: TimeRange) -> Result<()> {
        self.flush().await?;
        self.ensure_removals_are_durable()?;
        self.store.compact(range).await
    }

    /// Applies table TTLs, KEEP and the storage tiers now.
    pub async fn trim(&self) -> Result<()> {
        let dropped = self.drop_due_tables().await;
        self.ensure_removals_are_durable()?;
        dropped.and(self.store.trim().await)
    }

    /// Runs until the vnode is closed.
    pub async fn run_flushes(&self) {
        let mut failed = false;
        while self.wait(&self.flush_due, || failed || self.flush_requested.get()).await {
            if self.unflushed_since.get().is_none() {
                self.flush_requested.set(false);
            }
            match self.flush().await {
                Err(cause) if !self.closing.get() => {
                    if !std::mem::replace(&mut failed, true) {
                        tracing::error!("vgroup {} cannot flush, and keeps trying: {cause}", self.vgroup);
                    }
                    self.pause(&self.flush_due, RETRY_PERIOD).await;
                }
                _ => failed = false,
            }
        }
    }

    /// Runs until the vnode is closed.
    pub async fn run_upkeep(&self) {
        let (clock, mut was_failing) = (&self.resources.clock, false);
        while self.wait(&self.upkeep_due, || self.upkeep_requested.get()).await {
            self.upkeep_requested.set(false);
            self.store.empty_trash().await;
            self.store.tend_indexes().await;
            let started_ms = clock.now_ms();
            match self.trim_and_tidy().await {
                Err(cause) if !self.closing.get() => {
                    if !std::mem::replace(&mut was_failing, true) {
                        tracing::warn!("vgroup {} cannot tidy its files, and keeps trying: {cause}", self.vgroup);
                    }
                    let worked =
                        Duration::from_millis((clock.now_ms() - started_ms).max(0) as u64).min(WORK_COUNTED_MAX);
                    self.pause(&self.upkeep_due, RETRY_PERIOD + worked * REST_PER_FAILED_WORK).await;
                }
                _ => was_failing = false,
            }
        }
    }

    /// The cache blocks that no flush has taken or is about to take.
    pub(crate) fn unclaimed_bytes(&self) -> usize {
        if self.flush_requested.get() { 0 } else { self.store.active_bytes() }
    }

    pub(crate) fn request_flush(&self) {
        if self.unflushed_since.get().is_some() {
            self.flush_requested.set(true);
            self.flush_due.raise();
        }
    }

    /// The limits on cache blocks and on the log together bound how long a restart takes.
    pub(super) fn flush_if_due(&self) {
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

    pub(super) fn buffer_bytes(&self) -> usize {
        (self.store.database().options.buffer_mib as usize) << 20
    }

    /// Drops the children of supertables that the catalogue has dropped, as a crash in mid-statement leaves them.
    pub async fn drop_orphans(&self) -> Result<()> {
        let live: AHashSet<SupertableId> = self.store.database().supertables.values().map(|found| found.id).collect();
        let last = self.last_supertable.get();
        for supertable in self.store.supertables().into_iter().filter(|id| *id <= last && !live.contains(id)) {
            self.mutate(Frame::new(&Mutation::DropChildren(supertable))).await?;
        }
        Ok(())
    }

    /// A full disk may fail the first, and need the second all the more.
    async fn trim_and_tidy(&self) -> Result<()> {
        let trimmed = self.trim().await;
        self.ensure_removals_are_durable()?;
        trimmed.and(self.store.tidy().await)
    }

    /// A rewrite makes a deletion final, so the deletion's entry must be too. It may not be if the log could not be
    /// synced after its replay.
    fn ensure_removals_are_durable(&self) -> Result<()> {
        self.log_fault.borrow().clone().filter(|_| !self.log.is_synced()).map_or(Ok(()), Err)
    }

    async fn drop_due_tables(&self) -> Result<()> {
        self.drop_orphans().await?;
        loop {
            let expired = self.store.expired_tables(EXPIRED_TABLES_PER_ENTRY);
            if expired.is_empty() {
                return Ok(());
            }
            self.mutate(Frame::new(&Mutation::DropTables(expired))).await?;
        }
    }

    /// Whether there is work, as opposed to the vnode having closed.
    async fn wait(&self, signal: &Signal, has_work: impl Fn() -> bool) -> bool {
        signal.until(|| has_work() || self.closing.get()).await;
        !self.closing.get()
    }

    async fn pause(&self, signal: &Signal, duration: Duration) {
        timeout(&*self.resources.clock, duration, signal.until(|| self.closing.get())).await;
    }
}
