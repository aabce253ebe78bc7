//! The levels of RETENTIONS: stored when a file set's raw rows expire, and computed from them until then.
//!
//! Invariant: one manifest both names a file set's rolled-up segments and drops its raw ones, and file sets are rolled
//! up oldest first. So a level is its stored rows, followed by what the raw rows of all later file sets come to.

use std::rc::Rc;

use tidemill_core::catalog::{DatabaseOptions, Supertable};
use tidemill_core::scan::{BlockInfo, ScanColumn, ScanSpec, Summary};
use tidemill_core::{Column, DataType, Result, TableId, TimeRange};

use super::Store;
use super::segments::SegmentPlan;
use crate::cells::{Cells, Rows};
use crate::read::{Block, TableReader};
use crate::rollup::{Recipe, Rolled, Roller};
use crate::segment::{Layout, Segment, SegmentWriter};
use crate::version::FileSet;

/// Raw rows stay this much longer than they are accepted, for writes on their way and for clocks that differ.
const GRACE_NANOS: i64 = 10 * 60 * 1_000_000_000;

/// Walks one table's blocks on one level.
pub struct LevelScan {
    spec: Rc<ScanSpec>,
    /// The next one last.
    sources: Vec<Source>,
    current: Option<Current>,
}

enum Source {
    Stored(TableReader),
    Raw(Roller),
}

enum Current {
    Stored(Block),
    Rolled(Rolled),
}

impl LevelScan {
    pub async fn advance(&mut self) -> Result<Option<BlockInfo>> {
        self.current = None;
        while self.current.is_none() {
            self.current = match self.sources.last_mut() {
                None => break,
                Some(Source::Stored(reader)) => reader.next_block().await?.map(Current::Stored),
                Some(Source::Raw(roller)) => roller.next_rows().await?.map(Current::Rolled),
            };
            self.sources.pop_if(|_| self.current.is_none());
        }
        Ok(self.current.as_ref().map(|current| match current {
            Current::Stored(block) => block.info(),
            Current::Rolled(Rolled { times, .. }) => BlockInfo { rows: times.len(), range: TimeRange::spanning(times) },
        }))
    }

    pub fn summary(&self, column: usize) -> Result<Option<Summary>> {
        match self.current.as_ref().expect("the scan is at a block") {
            Current::Stored(block) => block.summary(self.spec.columns[column]),
            Current::Rolled(_) => Ok(None),
        }
    }

    pub async fn read(&self, column: usize) -> Result<Column> {
        match self.current.as_ref().expect("the scan is at a block") {
            Current::Stored(block) => Ok(block.cells(self.spec.columns[column]).await?.column),
            Current::Rolled(rolled) => Ok(rolled.columns[column].clone()),
        }
    }
}

pub(super) fn recipe(
    options: &DatabaseOptions,
    level: usize,
    supertable: &Supertable,
    columns: &[ScanColumn],
) -> Option<Recipe> {
    let length = i64::from(options.retentions.get(level)?.length_seconds) * options.precision.ticks_per_second();
    let is_narrow = |id| supertable.schema.column_by_id(id).is_some_and(|column| column.data_type == DataType::Float);
    let columns = columns.iter().map(|&column| (column, is_narrow(column.id))).collect();
    Some(Recipe { function: supertable.rollup?, length, columns })
}

impl Store {
    /// The table's rows on a level above 0, as of now. A table without a ROLLUP has none.
    pub fn scan_level(&self, table: TableId, spec: Rc<ScanSpec>, level: usize) -> LevelScan {
        LevelScan { sources: self.level_sources(table, &spec, level).unwrap_or_default(), spec, current: None }
    }

    fn level_sources(&self, table: TableId, spec: &ScanSpec, level: usize) -> Option<Vec<Source>> {
        let (database, state, descending) = (self.database(), self.state.borrow(), spec.descending);
        let supertable = database.supertable_by_id(state.tables.standing(table)?.supertable?)?;
        let recipe = recipe(&database.options, level, supertable, &spec.columns)?;
        let oldest = database.options.oldest_on_level(level, self.resources.clock.now_nanos());
        let range = spec.range.intersection(TimeRange::new(oldest, i64::MAX));
        if range.is_empty() {
            return None;
        }
        let stored = state.version.rolled_up[level - 1].clone();
        let mut sources = vec![Source::Stored(TableReader::new(self.select(table, range, descending)?, stored, None))];
        let rolled_until = self.last_rolled_up().map_or(i64::MIN, |set| self.calendar().range_of(set).last);
        let first = recipe.end_of(range.first.saturating_sub(1)).max(rolled_until).saturating_add(1);
        let raw = TimeRange::new(first, recipe.end_of(range.last));
        if !raw.is_empty() {
            let selection = self.select(table, raw, descending)?;
            let reader = TableReader::new(selection, state.version.file_sets.clone(), state.memtables());
            sources.insert(usize::from(descending), Source::Raw(Roller::new(reader, descending, recipe)));
        }
        Some(sources)
    }

    pub(super) fn last_rolled_up(&self) -> Option<i64> {
        self.version().rolled_up.iter().filter_map(|sets| Some(sets.last()?.id)).max()
    }

    /// The newest file set that is old enough to be rolled up, if the files hold raw rows of it or of an older one.
    pub fn due_for_rollup(&self) -> Option<i64> {
        let database = self.database();
        database.options.retentions.get(1)?;
        let oldest = database.options.oldest_on_level(0, self.resources.clock.now_nanos() - GRACE_NANOS);
        let last = self.calendar().file_set_of(oldest) - 1;
        self.version().file_sets.first().is_some_and(|set| set.id <= last).then_some(last)
    }

    /// Replaces the raw rows of the file sets up to `last` by their levels. The files must hold all of those rows.
    pub async fn roll_up(&self, last: i64) -> Result<()> {
        loop {
            let _turn = self.reshape_turn.take().await;
            self.ensure_open()?;
            let Some(set) = self.version().file_sets.first().filter(|set| set.id <= last).cloned() else {
                return Ok(());
            };
            let mut written = Vec::new();
            // Rows that came after their file set was rolled up cannot be added to an average any more.
            if self.last_rolled_up() < Some(set.id) {
                let tables = self.tables_in(&set.segments).await?;
                for level in (1..self.options().retentions.len()).filter(|&level| !self.has_expired(set.id, level)) {
                    written.extend(self.write_level(&set, &tables, level).await?);
                }
            } else {
                tracing::warn!(
                    "vgroup {} drops rows that came too late to be rolled up; check the clocks",
                    self.vgroup
                );
            }
            self.install(|version| version.replace_segments(&set.segments, written)).await?;
            drop(set);
            self.empty_trash().await;
        }
    }

    /// Whether all of a file set has outlived a level's keep.
    pub(super) fn has_expired(&self, file_set: i64, level: usize) -> bool {
        let oldest = self.database().options.oldest_on_level(level, self.resources.clock.now_nanos());
        self.calendar().range_of(file_set).last < oldest
    }

    async fn write_level(&self, set: &FileSet, tables: &[TableId], level: usize) -> Result<Option<Rc<Segment>>> {
        let (options, plan) = (self.options(), self.plan_rewrite(&set.segments, tables));
        // This frees room, so it may use the last of it.
        let plan = SegmentPlan { rollup_level: level, spare_bytes: 0, ..plan };
        let roll = async |table: TableId, layout: &Layout, writer: &mut SegmentWriter| {
            let Layout::Child(_, Some(supertable)) = layout else { return Ok(()) };
            let columns = supertable.schema.columns.iter();
            let columns: Vec<_> =
                columns.map(|it| ScanColumn { id: it.id, physical: it.data_type.physical() }).collect();
            let (recipe, selection) =
                (recipe(&options, level, supertable, &columns), self.select(table, TimeRange::ALL, false));
            let Some((recipe, selection)) = recipe.zip(selection) else { return Ok(()) };
            let mut roller = Roller::new(TableReader::new(selection, plan.stored.clone(), None), false, recipe);
            while let Some(rolled) = roller.next_rows().await? {
                self.ensure_open()?;
                let columns = columns.iter().map(|column| column.id).zip(rolled.columns.into_iter().map(Cells::from));
                writer.push(table, layout, Rows { columns: columns.collect() }).await?;
            }
            Ok(())
        };
        self.write_segment_with(&plan, roll).await
    }
}
