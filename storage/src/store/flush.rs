//! Moves what is in memory into files: one segment for each file set that has new rows, and one table file.

use std::collections::BTreeMap;
use std::rc::Rc;

use tidemill_core::runtime::yield_if_needed;
use tidemill_core::{Result, TableId, TimeRange};

use super::Store;
use super::policy::Calendar;
use super::segments::{Blocks, SegmentPlan};
use crate::memtable::Memtable;
use crate::read::TIMESTAMPS;
use crate::tables::FrozenTables;
use crate::version::Checkpoint;

/// A flush is read into the cache if it takes no more than this share of it.
const WARMED_SHARE: usize = 16;

/// The state as of one entry, set aside for a flush.
pub struct Frozen {
    pub memtable: Rc<Memtable>,
    checkpoint: Checkpoint,
    tables: Option<FrozenTables>,
}

impl Store {
    /// Returns once the files hold every entry that was applied before the call.
    pub async fn flush(&self, on_freeze: impl Fn()) -> Result<()> {
        let wanted = self.applied();
        let _turn = self.flush_turn.take().await;
        while self.flushed() < wanted {
            self.ensure_open()?;
            let frozen = self.state.borrow().frozen.clone();
            let frozen = frozen.unwrap_or_else(|| {
                on_freeze();
                self.freeze()
            });
            let outcome = self.store_frozen(frozen).await;
            self.empty_trash().await;
            outcome?;
        }
        Ok(())
    }

    /// Sets aside all that has been applied.
    pub(super) fn freeze(&self) -> Rc<Frozen> {
        let mut state = self.state.borrow_mut();
        state.checkpoint.next_table = state.tables.next_id();
        let memtable = std::mem::replace(&mut state.active, Memtable::new(&self.resources.memory.cache_blocks).into());
        let (checkpoint, tables) = (state.checkpoint.clone(), state.tables.freeze());
        state.frozen.insert(Rc::new(Frozen { memtable, checkpoint, tables })).clone()
    }

    pub(super) async fn store_frozen(&self, frozen: Rc<Frozen>) -> Result<()> {
        let (calendar, mut segments) = (self.calendar(), Vec::new());
        for (file_set, tables) in tables_by_file_set(&frozen.memtable, &calendar).await {
            let plan = SegmentPlan {
                file_set,
                rollup_level: 0,
                tables: &tables,
                range: calendar.range_of(file_set),
                stored: Rc::default(),
                cached: Some(&frozen.memtable),
                blocks: Blocks::EncodeAnew,
                index: frozen.checkpoint.applied,
                deletions_applied: frozen.checkpoint.applied,
                flushed_ms: self.resources.clock.now_ms(),
                spare_bytes: 0,
            };
            segments.extend(self.write_segment(plan).await?);
        }
        let layer = match &frozen.tables {
            Some(tables) => Some(tables.write(self.create_table_file(0).await?, &self.resources).await?),
            None => None,
        };
        self.install(|version| {
            version.checkpoint = frozen.checkpoint.clone();
            version.table_files.retain(|file| frozen.tables.as_ref().is_none_or(|tables| !tables.replaces(file)));
            version.table_files.extend(layer.as_ref().map(|layer| layer.file.clone()));
            version.replace_segments(&[], segments.clone());
        })
        .await?;
        self.state.borrow_mut().frozen = None;
        layer.into_iter().for_each(|layer| self.state.borrow_mut().tables.note_flushed(layer));
        // A query may hold the rows for a while yet, and must not keep writers waiting.
        frozen.memtable.charge_to(&self.resources.memory.queries);
        drop(frozen);
        // The newest rows are those most asked for, and were in memory until now.
        let bytes: u64 = segments.iter().map(|segment| segment.meta.size_bytes()).sum();
        if bytes <= (self.resources.memory.read_cache_bytes / WARMED_SHARE) as u64 {
            for segment in segments {
                // The flush has succeeded, and whoever needs a page that cannot be read will be told.
                segment.warm().await.ok();
            }
        }
        Ok(())
    }
}

/// Each list ascends.
async fn tables_by_file_set(memtable: &Memtable, calendar: &Calendar) -> BTreeMap<i64, Vec<TableId>> {
    let (all, mut tables) = (memtable.tables(), BTreeMap::<i64, Vec<TableId>>::new());
    if let Some(range) = memtable.range().filter(|_| !all.is_empty())
        && calendar.file_set_of(range.first) == calendar.file_set_of(range.last)
    {
        return BTreeMap::from([(calendar.file_set_of(range.first), all)]);
    }
    for table in all {
        for chunk in memtable.chunks(table, TimeRange::ALL) {
            let mut file_sets = vec![calendar.file_set_of(chunk.range.first)];
            if file_sets[0] != calendar.file_set_of(chunk.range.last) {
                let times = memtable.cells(&memtable.runs(&chunk, TimeRange::ALL), TIMESTAMPS).column;
                file_sets = times.ints().iter().map(|&time| calendar.file_set_of(time)).collect();
                file_sets.dedup();
            }
            for file_set in file_sets {
                let listed = tables.entry(file_set).or_default();
                listed.extend((listed.last() != Some(&table)).then_some(table));
            }
        }
        yield_if_needed().await;
    }
    tables
}
