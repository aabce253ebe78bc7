//! The work that nobody asks for: flushing, compaction, expiry, and dropping tables whose time has come.

use std::cell::Cell;
use std::time::Duration;

use ahash::AHashSet;
use tidemill_core::frame::Frame;
use tidemill_core::mutation::{DroppedTable, Mutation};
use tidemill_core::runtime::{Signal, timeout};
use tidemill_core::{Result, SupertableId, TimeRange};

use super::Vnode;
use crate::replica::{Machine, Setback};

const RETRY_PERIOD: Duration = Duration::from_secs(1);
/// Upkeep that fails rests this many times as long as it worked, since it will most likely fail at the same place again.
const REST_PER_FAILED_WORK: u32 = 20;
const WORK_COUNTED_MAX: Duration = Duration::from_secs(60);
const EXPIRED_TABLES_PER_ENTRY: usize = 10_000;

impl Vnode {
    /// To be called about once a second. Under a catalogue that may be stale, KEEP may have been raised meanwhile, so
    /// upkeep waits.
    pub fn tick(&self, is_catalog_current: bool) {
        self.machine.flush_if_due();
        self.indexing_requested.set(true);
        self.upkeep_requested.set(is_catalog_current);
        self.object_upkeep_requested.set(is_catalog_current);
        self.upkeep_due.raise();
    }

    /// Returns once the files hold every mutation that was applied before the call.
    pub async fn flush(&self) -> Result<()> {
        self.machine.flush().await?;
        self.group.release().await
    }

    /// Flushes, then leaves each file set that overlaps the range as one segment of live rows.
    pub async fn compact(&self, range: TimeRange) -> Result<()> {
        self.flush().await?;
        self.ensure_removals_are_durable()?;
        self.store().compact(range).await
    }

    /// Applies table TTLs, KEEP, the storage tiers and SS_KEEPLOCAL now.
    pub async fn trim(&self) -> Result<()> {
        let on_disks = self.trim_on_disks().await;
        on_disks.and(self.tend_objects(true).await)
    }

    async fn trim_on_disks(&self) -> Result<()> {
        let dropped = self.drop_due_tables().await;
        self.ensure_removals_are_durable()?;
        let rolled_up = if self.store().has_remote_raw_rows() { Ok(()) } else { self.roll_up().await };
        dropped.and(rolled_up).and(self.store().trim().await)
    }

    /// All that may have to wait for object storage.
    async fn tend_objects(&self, at_once: bool) -> Result<()> {
        let rolled_up = if self.store().has_remote_raw_rows() { self.roll_up().await } else { Ok(()) };
        self.ensure_removals_are_durable()?;
        rolled_up.and(self.store().tend_objects(at_once).await)
    }

    /// A replica that is behind may yet be given rows of the file sets that are due, so it first catches up.
    async fn roll_up(&self) -> Result<()> {
        let Some(last) = self.store().due_for_rollup() else { return Ok(()) };
        self.group.read().await.map_err(Setback::into_error)?;
        self.machine.flush().await?;
        self.ensure_removals_are_durable()?;
        self.store().roll_up(last).await
    }

    pub(super) async fn run_flushes(&self) {
        // The log may not be synced, so no flush may see removals that are being replayed after its rows.
        self.group.recovered().await.ok();
        let mut failed = false;
        while self.wait(&self.machine.flush_due, || failed || self.machine.flush_requested.get()).await {
            match self.flush().await {
                Err(cause) if !self.machine.closing.get() => {
                    if !std::mem::replace(&mut failed, true) {
                        tracing::error!("vgroup {} cannot flush, and keeps trying: {cause}", self.group.id());
                    }
                    self.pause(&self.machine.flush_due, RETRY_PERIOD).await;
                }
                _ => failed = false,
            }
        }
    }

    pub(super) async fn run_upkeep(&self) {
        self.repeat(&self.upkeep_requested, "tidy its files", async || self.trim_and_tidy().await).await;
    }

    /// Apart from upkeep, so that no query has to catch up on what came during a long merge.
    pub(super) async fn run_indexing(&self) {
        while self.wait(&self.upkeep_due, || self.indexing_requested.get()).await {
            self.indexing_requested.set(false);
            self.store().index_new_tables().await;
        }
    }

    pub(super) async fn run_object_upkeep(&self) {
        if self.site.resources.objects.get().is_some() {
            let work = async || self.tend_objects(false).await.inspect_err(|cause| self.group.note_damage(cause));
            self.repeat(&self.object_upkeep_requested, "tend its object storage", work).await;
        }
    }

    /// Does the work whenever it is requested, until the vnode closes.
    async fn repeat(&self, requested: &Cell<bool>, what: &str, work: impl AsyncFn() -> Result<()>) {
        let (clock, mut was_failing) = (&self.site.resources.clock, false);
        while self.wait(&self.upkeep_due, || requested.get()).await {
            requested.set(false);
            let started_ms = clock.now_ms();
            match work().await {
                Err(cause) if !self.machine.closing.get() => {
                    if !std::mem::replace(&mut was_failing, true) {
                        tracing::warn!("vgroup {} cannot {what}, and keeps trying: {cause}", self.group.id());
                    }
                    let worked =
                        Duration::from_millis((clock.now_ms() - started_ms).max(0) as u64).min(WORK_COUNTED_MAX);
                    self.pause(&self.upkeep_due, RETRY_PERIOD + worked * REST_PER_FAILED_WORK).await;
                }
                _ => was_failing = false,
            }
        }
    }

    /// Drops the children of supertables that the catalogue has dropped, as a write that was on its way may leave them.
    async fn drop_orphans(&self) -> Result<()> {
        let live: AHashSet<SupertableId> = self.store().database().supertables.values().map(|found| found.id).collect();
        let last = self.last_supertable.get();
        for supertable in self.store().supertables().into_iter().filter(|id| *id <= last && !live.contains(id)) {
            self.mutate(Frame::new(&Mutation::DropChildren(supertable))).await?;
        }
        Ok(())
    }

    /// A full disk may fail the first, and need the second all the more.
    async fn trim_and_tidy(&self) -> Result<()> {
        self.store().empty_trash().await;
        let trimmed = self.trim_on_disks().await;
        self.ensure_removals_are_durable()?;
        let released = self.group.release().await;
        let merged = self.store().merge_table_files().await;
        let tidied = self.store().tidy().await;
        let digested = self.store().tend_digests().await;
        trimmed.and(merged).and(tidied).and(released).and(digested).inspect_err(|cause| self.group.note_damage(cause))
    }

    /// A rewrite makes a deletion final, so the deletion's entry must be too. It may not be if the log could not be
    /// synced after its replay.
    fn ensure_removals_are_durable(&self) -> Result<()> {
        self.group.ensure_logged()
    }

    /// Only the leader decides this, so that all replicas drop the same tables at the same entry.
    async fn drop_due_tables(&self) -> Result<()> {
        if self.group.leading().is_none() || self.store().is_sealed() {
            return Ok(());
        }
        self.drop_orphans().await?;
        loop {
            let expired = self.store().expired_tables(EXPIRED_TABLES_PER_ENTRY).await?;
            if expired.is_empty() {
                return Ok(());
            }
            let named = expired.iter().map(|(id, table)| DroppedTable::new(*id, table));
            self.mutate(Frame::new(&Mutation::DropNamedTables(named.collect()))).await?;
        }
    }

    /// Whether there is work, as opposed to the vnode having closed.
    async fn wait(&self, signal: &Signal, has_work: impl Fn() -> bool) -> bool {
        signal.until(|| has_work() || self.machine.closing.get()).await;
        !self.machine.closing.get()
    }

    async fn pause(&self, signal: &Signal, duration: Duration) {
        timeout(&*self.site.resources.clock, duration, signal.until(|| self.machine.closing.get())).await;
    }
}
