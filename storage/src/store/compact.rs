//! Everything that takes segments away: merging them, rewriting them without dead rows or on a slower tier, and expiry.
//!
//! A rewrite takes segments that are adjacent in age and gives the result the newest one's place among the rest.

use std::rc::Rc;

use tidemill_core::{Result, TableId, TimeRange};

use super::Store;
use super::flush::SegmentPlan;
use crate::file::Failed;
use crate::folders::LEVELS;
use crate::segment::Segment;
use crate::tables::Tombstone;
use crate::version::{FileSet, Version};

/// An automatic merge stays below this, and below an eighth of the free room, so that a disk which fills later can
/// still rewrite its segments one by one.
const MERGE_BYTES_MAX: u64 = 4 << 30;
/// A segment is rewritten once one row in this many is in a block that has lost rows.
const DEAD_ROW_RATIO: u64 = 5;

impl Store {
    /// Leaves each file set that overlaps the range as one segment of live rows.
    pub async fn compact(&self, range: TimeRange) -> Result<()> {
        self.for_each_file_set(async |set| match set.range.overlaps(range) {
            true => self.rewrite(&set.segments).await,
            false => Ok(()),
        })
        .await
    }

    /// Removes the file sets that have outlived KEEP, and moves others to the tiers that their age asks for.
    pub async fn trim(&self) -> Result<()> {
        let turn = self.reshape_turn.take().await;
        let expired: Vec<Rc<Segment>> = {
            let version = self.version();
            let sets = version.file_sets.iter().take_while(|set| self.age_of(set.id) == LEVELS);
            sets.flat_map(|set| set.segments.clone()).collect()
        };
        if !expired.is_empty() {
            self.ensure_open()?;
            self.install(|version| version.replace_segments(&expired, None)).await?;
        }
        drop((expired, turn));
        self.for_each_file_set(async |set| {
            let level = self.level_of(set.id);
            match set.segments.iter().any(|segment| segment.level < level) {
                true => self.rewrite(&set.segments).await,
                false => Ok(()),
            }
        })
        .await
    }

    /// Merges and rewrites what is worth it.
    pub async fn tidy(&self) -> Result<()> {
        self.for_each_file_set(async |set| {
            if self.merge_start(set, MERGE_BYTES_MAX).is_some() {
                let path = &set.segments[0].file.path;
                let room = self.resources.disk.available_bytes(path).await.or_cannot("measure", path)?;
                if let Some(start) = self.merge_start(set, MERGE_BYTES_MAX.min(room / 8)) {
                    return self.rewrite(&set.segments[start..]).await;
                }
            }
            // Smallest first: on a full disk, each makes room for the next.
            let mut segments = set.segments.clone();
            segments.sort_by_key(|segment| segment.meta.size_bytes());
            for segment in segments {
                if self.has_many_dead_rows(&segment).await? {
                    return self.rewrite(&[segment]).await;
                }
            }
            Ok(())
        })
        .await
    }

    pub(super) fn version(&self) -> Rc<Version> {
        self.state.borrow().version.clone()
    }

    /// Gives each file set a turn, so one that fails does not hold up the others. The first failure is returned.
    async fn for_each_file_set(&self, mut work: impl AsyncFnMut(&FileSet) -> Result<()>) -> Result<()> {
        let ids: Vec<i64> = self.version().file_sets.iter().map(|set| set.id).collect();
        let mut outcome = Ok(());
        for id in ids {
            let _turn = self.reshape_turn.take().await;
            self.ensure_open()?;
            let set = self.version().file_set(id).cloned();
            if let Some(set) = set {
                outcome = outcome.and(work(&set).await);
            }
            self.empty_trash().await;
        }
        outcome
    }

    async fn has_many_dead_rows(&self, segment: &Segment) -> Result<bool> {
        let (meta, last_removal) = (&segment.meta, self.state.borrow().checkpoint.last_removal);
        let surveyed = self.state.borrow().surveyed.get(&meta.number).copied();
        if last_removal <= surveyed.unwrap_or(meta.deletions_applied) {
            return Ok(false);
        }
        let mut dead_rows = 0;
        segment
            .for_each_entry(|entry| {
                let tables = &self.state.borrow().tables;
                let is_hit = |tombstone: &Tombstone| tombstone.hits(meta.deletions_applied, entry.range);
                if tables.get(entry.table).is_none() || tables.tombstones(entry.table).iter().any(is_hit) {
                    dead_rows += u64::from(entry.rows);
                }
            })
            .await?;
        let has_many = dead_rows * DEAD_ROW_RATIO >= meta.rows;
        if !has_many {
            self.state.borrow_mut().surveyed.insert(meta.number, last_removal);
        }
        Ok(has_many)
    }

    async fn rewrite(&self, segments: &[Rc<Segment>]) -> Result<()> {
        let mut tables: Vec<TableId> = Vec::new();
        for segment in segments {
            segment
                .for_each_entry(|entry| tables.extend((tables.last() != Some(&entry.table)).then_some(entry.table)))
                .await?;
        }
        tables.sort();
        tables.dedup();
        let written = self.write_segment(self.plan_rewrite(segments, &tables)).await?;
        self.install(|version| version.replace_segments(segments, written)).await?;
        for segment in segments {
            self.state.borrow_mut().surveyed.remove(&segment.meta.number);
        }
        Ok(())
    }

    pub(super) fn plan_rewrite<'a>(&self, segments: &[Rc<Segment>], tables: &'a [TableId]) -> SegmentPlan<'a> {
        let newest = &segments[segments.len() - 1].meta;
        SegmentPlan {
            file_set: newest.file_set,
            tables,
            range: TimeRange::ALL,
            stored: Rc::new([FileSet::of(segments)]),
            cached: None,
            index: newest.index,
            // A removal is synced before it is applied, so no later entry can ever take its index.
            deletions_applied: newest.deletions_applied.max(self.state.borrow().checkpoint.last_removal),
            flushed_ms: newest.flushed_ms,
            spare_bytes: self.resources.settings.disk_reserve_bytes / 4,
        }
    }
}
