//! Everything that takes segments away: merging them, rewriting them without dead rows or on a slower tier, and expiry.
//!
//! A rewrite takes segments that are adjacent in age and gives the result the newest one's place among the rest.

use std::rc::Rc;

use tidemill_core::{LogIndex, Result, TableId, TimeRange};

use super::Store;
use super::segments::{Blocks, SegmentPlan};
use crate::file::Failed;
use crate::folders::LEVELS;
use crate::segment::{Entry, Segment};
use crate::tables::Tombstone;
use crate::version::{FileSet, Version};

/// An automatic merge stays below this, and below an eighth of the free room, so that a disk which fills later can
/// still rewrite its segments one by one.
const MERGE_BYTES_MAX: u64 = 4 << 30;
/// A segment is rewritten once this many in a hundred of its rows are in blocks that have lost rows.
const DEAD_PERCENT: u64 = 20;
/// The same, on a disk that is about to refuse writes.
const DEAD_PERCENT_WHEN_SHORT: u64 = 1;

/// How many of a segment's rows were in blocks that had lost rows, as of a removal.
#[derive(Clone, Copy)]
pub struct Survey {
    last_removal: LogIndex,
    dead_rows: u64,
}

impl Store {
    /// Leaves each file set that overlaps the range as one segment of live rows.
    pub async fn compact(&self, range: TimeRange) -> Result<()> {
        let compact = async |set: FileSet| {
            if !set.range.overlaps(range) {
                return Ok(());
            }
            // Encoding it anew is not worth a download and an upload.
            if let [only] = &set.segments[..]
                && only.is_remote()
                && self.dead_rows(only).await? == 0
            {
                return Ok(());
            }
            let bytes: u64 = set.segments.iter().map(|segment| segment.meta.data_bytes()).sum();
            if self.room_beside(&set.segments[0]).await? < bytes + self.resources.settings.disk_reserve_bytes {
                self.rewrite_dead(set.segments, 0).await?;
            }
            let segments = self.version().file_set(set.id).map(|set| set.segments.clone());
            if let Some(segments) = segments { self.rewrite(&segments, Blocks::EncodeAnew).await } else { Ok(()) }
        };
        self.for_each_file_set(compact).await
    }

    /// Removes the file sets that have outlived KEEP, and moves others to the tiers that their age asks for.
    pub async fn trim(&self) -> Result<()> {
        let turn = self.reshape_turn.take().await;
        let expired: Vec<Rc<Segment>> = {
            let version = self.version();
            // Raw rows that have coarser levels go only by being rolled up.
            let is_final = self.database().options.retentions.len() < 2;
            let raw = version.file_sets.iter().take_while(|set| is_final && self.age_of(set.id) == LEVELS);
            let levels = version.rolled_up.iter().zip(1..);
            let rolled =
                levels.flat_map(|(sets, level)| sets.iter().take_while(move |set| self.has_expired(set.id, level)));
            raw.chain(rolled).flat_map(|set| set.segments.clone()).collect()
        };
        if !expired.is_empty() {
            self.ensure_open()?;
            self.install(|version| version.replace_segments(&expired, None)).await?;
        }
        drop((expired, turn));
        self.for_each_file_set(async |set| {
            let level = self.level_of(set.id);
            let is_local = set.segments.iter().all(|segment| !segment.is_remote());
            match is_local && set.segments.iter().any(|segment| segment.level < level) {
                true => self.rewrite(&set.segments, Blocks::CopyWherePossible).await,
                false => Ok(()),
            }
        })
        .await
    }

    /// Merges and rewrites what is worth it, of the segments that are newer than any in object storage.
    pub async fn tidy(&self) -> Result<()> {
        self.for_each_file_set(async |mut set| {
            let settled = self.is_settled(&set);
            set.segments.drain(..set.segments.iter().rposition(|segment| segment.is_remote()).map_or(0, |at| at + 1));
            self.tidy_segments(set.segments, settled).await
        })
        .await
    }

    pub(super) async fn tidy_segments(&self, segments: Vec<Rc<Segment>>, settled: bool) -> Result<()> {
        if self.merge_start(&segments, settled, MERGE_BYTES_MAX).is_some() {
            let bytes_max = MERGE_BYTES_MAX.min(self.room_beside(&segments[0]).await? / 8);
            if let Some(start) = self.merge_start(&segments, settled, bytes_max) {
                return self.rewrite(&segments[start..], Blocks::CopyWherePossible).await;
            }
        }
        self.rewrite_dead(segments, DEAD_PERCENT).await
    }

    pub(super) fn version(&self) -> Rc<Version> {
        self.state.borrow().version.clone()
    }

    /// Gives each file set a turn, so one that fails does not hold up the others. The first failure is returned.
    pub(super) async fn for_each_file_set(&self, mut work: impl AsyncFnMut(FileSet) -> Result<()>) -> Result<()> {
        let ids: Vec<i64> = self.version().file_sets.iter().map(|set| set.id).collect();
        let mut outcome = Ok(());
        for id in ids {
            let _turn = self.reshape_turn.take().await;
            self.ensure_open()?;
            let set = self.version().file_set(id).cloned();
            if let Some(set) = set {
                outcome = outcome.and(work(set).await);
            }
            self.empty_trash().await;
        }
        outcome
    }

    async fn room_beside(&self, segment: &Segment) -> Result<u64> {
        let folder = segment.file.path.parent().expect("every file is in a folder");
        self.resources.disk.available_bytes(folder).await.or_cannot("measure", folder)
    }

    /// Rewrites each segment that has more than so many dead rows on its own, the smallest first, and removes it at
    /// once: on a full disk, each makes room for the next.
    async fn rewrite_dead(&self, mut segments: Vec<Rc<Segment>>, percent: u64) -> Result<()> {
        segments.sort_by_key(|segment| segment.meta.data_bytes());
        for segment in segments {
            let dead_rows = self.dead_rows(&segment).await?;
            let exceeds = |percent: u64| dead_rows * 100 > segment.meta.rows * percent;
            let short_bytes = 2 * self.resources.settings.disk_reserve_bytes;
            let frees_room = exceeds(DEAD_PERCENT_WHEN_SHORT) && !segment.is_remote();
            if exceeds(percent) || frees_room && self.room_beside(&segment).await? < short_bytes {
                self.rewrite(&[segment], Blocks::CopyWherePossible).await?;
                self.empty_trash().await;
            }
        }
        Ok(())
    }

    async fn dead_rows(&self, segment: &Segment) -> Result<u64> {
        let (meta, last_removal) = (&segment.meta, self.state.borrow().checkpoint.last_removal);
        let known = self.state.borrow().surveys.get(&meta.number).copied();
        let known = known.unwrap_or(Survey { last_removal: meta.deletions_applied, dead_rows: 0 });
        if last_removal <= known.last_removal {
            return Ok(known.dead_rows);
        }
        let mut dead_rows = 0;
        let count = |entry: &Entry| {
            let tables = &self.state.borrow().tables;
            let is_hit = |tombstone: &Tombstone| tombstone.hits(meta.deletions_applied, entry.range);
            if tables.standing(entry.table).is_none_or(|standing| standing.tombstones.iter().any(is_hit)) {
                dead_rows += u64::from(entry.rows);
            }
        };
        segment.for_each_entry(count).await?;
        self.state.borrow_mut().surveys.insert(meta.number, Survey { last_removal, dead_rows });
        Ok(dead_rows)
    }

    /// Ascending.
    pub(super) async fn tables_in(&self, segments: &[Rc<Segment>]) -> Result<Vec<TableId>> {
        // A bit for each id, since every segment may have millions of the same tables.
        let (mut seen, mut tables) = (Vec::<u64>::new(), Vec::new());
        for segment in segments {
            let note = |entry: &Entry| {
                let word = entry.table.0 as usize / 64;
                seen.resize(seen.len().max(word + 1), 0);
                seen[word] |= 1 << (entry.table.0 % 64);
            };
            segment.for_each_entry(note).await?;
        }
        for (word, number) in seen.into_iter().zip(0..).filter(|(word, _)| *word != 0) {
            tables.extend((0..64).filter(|bit| word >> bit & 1 == 1).map(|bit| TableId(64 * number + bit)));
        }
        Ok(tables)
    }

    async fn rewrite(&self, segments: &[Rc<Segment>], blocks: Blocks) -> Result<()> {
        let tables = self.tables_in(segments).await?;
        let written = self.write_segment(SegmentPlan { blocks, ..self.plan_rewrite(segments, &tables) }).await?;
        self.install(|version| version.replace_segments(segments, written)).await
    }

    pub(super) fn plan_rewrite<'a>(&self, segments: &[Rc<Segment>], tables: &'a [TableId]) -> SegmentPlan<'a> {
        let newest = &segments[segments.len() - 1].meta;
        SegmentPlan {
            file_set: newest.file_set,
            rollup_level: newest.rollup_level,
            tables,
            range: TimeRange::ALL,
            stored: Rc::new([FileSet::of(segments)]),
            cached: None,
            blocks: Blocks::EncodeAnew,
            index: newest.index,
            // A removal is synced before it is applied, so no later entry can ever take its index.
            deletions_applied: newest.deletions_applied.max(self.state.borrow().checkpoint.last_removal),
            flushed_ms: newest.flushed_ms,
            spare_bytes: self.resources.settings.disk_reserve_bytes / 4,
        }
    }
}
