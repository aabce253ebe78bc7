//! Writes a segment from cached and stored rows, for flushes and for every kind of rewrite.

use std::rc::Rc;
use std::sync::Arc;

use ahash::AHashMap;
use tidemill_core::catalog::Supertable;
use tidemill_core::{LogIndex, Result, SupertableId, TableId, TimeRange};

use super::Store;
use crate::file::{Format, PagedWriter, create_folder, ensure_room};
use crate::memtable::Memtable;
use crate::read::{Block, Selection, TableReader};
use crate::segment::{Layout, Segment, SegmentMeta, SegmentWriter};
use crate::tables::Standing;
use crate::version::FileSet;

/// What becomes of stored blocks that need no change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Blocks {
    /// Many times cheaper.
    CopyWherePossible,
    /// Fills every block, and applies the compression settings of the day.
    EncodeAnew,
}

/// A segment to write: where its rows come from, and what the manifest is to say of it.
pub(super) struct SegmentPlan<'a> {
    pub file_set: i64,
    pub rollup_level: usize,
    pub tables: &'a [TableId],
    pub range: TimeRange,
    pub stored: Rc<[FileSet]>,
    pub cached: Option<&'a Rc<Memtable>>,
    pub blocks: Blocks,
    pub index: LogIndex,
    pub deletions_applied: LogIndex,
    pub flushed_ms: i64,
    /// The room to leave on the disk.
    pub spare_bytes: u64,
}

impl Store {
    /// Leaves out deleted rows, and dropped tables and columns. `None` if that leaves nothing.
    pub(super) async fn write_segment(&self, plan: SegmentPlan<'_>) -> Result<Option<Rc<Segment>>> {
        self.write_segment_with(&plan, async |table, layout, writer| {
            let Some(selection) = self.select(table, plan.range, false) else { return Ok(()) };
            // With very many tables, most have just a few rows in a flush, and those need no merging.
            if let Some(memtable) = plan.cached.filter(|_| plan.stored.is_empty() && selection.tombstones.is_empty())
                && let Some(chunk) = memtable.only_chunk(table)
                && chunk.ordered
                && plan.range.covers(chunk.range)
                && writer.is_tail(layout, chunk.rows as usize)
            {
                self.ensure_open()?;
                return writer.push_cached_tail(table, layout, memtable, &chunk).await;
            }
            let mut reader = TableReader::new(selection, plan.stored.clone(), plan.cached);
            while let Some(block) = reader.next_block().await? {
                self.ensure_open()?;
                let stored = if let Block::Whole(piece) = &block { piece.as_stored() } else { None };
                match stored.filter(|_| plan.blocks == Blocks::CopyWherePossible) {
                    Some(stored) if writer.can_copy(layout, stored)? => writer.copy(layout, stored).await?,
                    _ => writer.push(table, layout, block.rows(|column| layout.keeps(column)).await?).await?,
                }
            }
            Ok(())
        })
        .await
    }

    /// Lets `copy` give the writer the rows of each planned table that still exists.
    pub(super) async fn write_segment_with(
        &self,
        plan: &SegmentPlan<'_>,
        mut copy: impl AsyncFnMut(TableId, &Layout, &mut SegmentWriter) -> Result<()>,
    ) -> Result<Option<Rc<Segment>>> {
        let database = self.database();
        let supertables: AHashMap<SupertableId, &Arc<Supertable>> =
            database.supertables.values().map(|supertable| (supertable.id, supertable)).collect();
        let (out, level) =
            self.create_segment_file(plan.file_set, None, plan.cached.is_some(), plan.spare_bytes).await?;
        let mut writer = SegmentWriter::new(out, database.options.clone());
        for &id in plan.tables {
            let Some(layout) = self.layout(id, |id| supertables.get(&id).copied().cloned()).await? else { continue };
            copy(id, &layout, &mut writer).await?;
            writer.end_table(id, &layout).await?;
        }
        Ok(writer.finish().await?.map(|written| {
            let SegmentPlan { file_set, rollup_level, index, deletions_applied, flushed_ms, .. } = *plan;
            let (number, range, rows, directory) =
                (written.file.number, written.range, written.rows, written.directory);
            let meta = SegmentMeta {
                number,
                file_set,
                rollup_level,
                index,
                deletions_applied,
                range,
                rows,
                directory,
                flushed_ms,
                objects: None,
            };
            let total =
                if plan.cached.is_some() { &self.resources.flushed_bytes } else { &self.resources.compacted_bytes };
            total.update(|bytes| bytes + meta.size_bytes());
            Rc::new(Segment::new(meta, written.file, level, self.resources.read_cache.clone()))
        }))
    }

    /// On the tier that the file set's age asks for: on its usual disk there, or else on one that has room. A flush
    /// must not wait for a full tier, so it falls back to the first disk.
    pub(super) async fn create_segment_file(
        &self,
        file_set: i64,
        objects: Option<u64>,
        is_flush: bool,
        spare_bytes: u64,
    ) -> Result<(PagedWriter, usize)> {
        let (disk, settings) = (&self.resources.disk, &self.resources.settings);
        let turn = file_set.wrapping_add(self.vgroup.0.into());
        let usual = settings.data_dirs.on_level(self.level_of(file_set), turn);
        let mut chosen = if is_flush { settings.data_dirs.primary() } else { usual[0] };
        for dir in usual {
            if ensure_room(&**disk, &dir.path, settings.disk_reserve_bytes).await.is_ok() {
                chosen = dir;
                break;
            }
        }
        let (folder, number) = (chosen.vnode(self.vgroup), self.new_file_number());
        if folder != self.home {
            create_folder(&**disk, &chosen.vnodes()).await?;
            create_folder(&**disk, &folder).await?;
        }
        let file = self.trash.own(folder.join(SegmentMeta::name_for(file_set, objects, number)), number);
        Ok((PagedWriter::create(disk.clone(), file, Format::SEGMENT, spare_bytes).await?, chosen.level))
    }

    /// `None` if the table was dropped.
    pub(super) fn select(&self, table: TableId, range: TimeRange, descending: bool) -> Option<Selection> {
        self.state.borrow().tables.standing(table).map(|standing| selection(table, standing, range, descending))
    }
}

pub(super) fn selection(table: TableId, standing: &Standing, range: TimeRange, descending: bool) -> Selection {
    let (composite_key, tombstones) = (standing.composite_key, standing.tombstones.to_vec());
    Selection { table, composite_key, range, descending, tombstones }
}
