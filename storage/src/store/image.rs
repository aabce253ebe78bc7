//! A vnode's tables and rows as of one log entry, for a backup, and the way back for rolled-up rows.
//!
//! Invariant: an [`Image`] is taken without an await and holds the files and cache blocks that it reads, so nothing
//! that is applied later shows in it. Two slices of one replica with equal identities have equal rows, but for those
//! of tables and columns that were dropped in between.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;

use tidemill_core::catalog::Database;
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::scan::ScanColumn;
use tidemill_core::table::TableMeta;
use tidemill_core::{Column, ColumnId, LogIndex, Result, TableId, TimeRange};

use super::Store;
use super::levels::recipe;
use super::policy::Calendar;
use super::segments::{Blocks, SegmentPlan, selection};
use crate::cells::{Cells, Rows};
use crate::memtable::{Chunk, Memtable};
use crate::read::{Piece, TIMESTAMPS, TableReader};
use crate::rollup::Roller;
use crate::segment::{Layout, Segment};
use crate::tables::View;
use crate::version::Version;

/// Raw rows are sliced this much finer than file sets, so that new rows leave most of the newest one unchanged.
const SLICES_PER_FILE_SET: i64 = 10;
const TABLES_AT_ONCE: usize = 256;

/// Rows of one table in key order. The ids ascend from the timestamp's, and a column that is left out is NULL.
pub struct TableRows {
    pub table: TableId,
    pub columns: Vec<(ColumnId, Column)>,
}

pub struct Image {
    database: Arc<Database>,
    version: Rc<Version>,
    tables: View,
    /// In ascending order of table.
    cached: Vec<(TableId, Rc<Memtable>, Chunk)>,
    slices: Vec<Slice>,
}

/// All tables' rows on one level of RETENTIONS, in a stretch of one file set.
#[derive(Clone)]
pub struct Slice {
    pub level: usize,
    pub file_set: i64,
    /// What its rows are made of. `None` if some are in memory.
    pub identity: Option<Vec<u8>>,
    range: TimeRange,
    /// Whether raw rows are rolled up to give it.
    is_computed: bool,
    segments: Vec<Rc<Segment>>,
    cached_tables: BTreeSet<TableId>,
}

impl Store {
    pub async fn image(&self) -> Image {
        let (calendar, rolled_until) = (self.calendar(), self.last_rolled_up());
        let (database, version, tables, mut cached) = (self.database(), self.version(), self.view(), Vec::new());
        for memtable in self.state.borrow().memtables() {
            for id in memtable.tables().into_iter().filter(|&id| tables.roster.has(id)) {
                cached
                    .extend(memtable.chunks(id, TimeRange::ALL).into_iter().map(|chunk| (id, memtable.clone(), chunk)));
            }
        }
        cached.sort_by_key(|(id, ..)| *id);
        let mut image = Image { database, version, tables, cached, slices: Vec::new() };
        let mut slicer =
            Slicer { calendar, rolled_until, levels: image.database.options.retentions.len(), slices: BTreeMap::new() };
        image.version.segments().for_each(|segment| slicer.add_segment(segment));
        for (table, memtable, chunk) in &image.cached {
            slicer.add_chunk(*table, memtable, chunk);
            yield_if_needed().await;
        }
        let deletions = image.tables.roster.tombstones().map(|tombstone| (tombstone.index, tombstone.range)).collect();
        for mut slice in slicer.slices.into_values() {
            slice.identity = slice.cached_tables.is_empty().then(|| identity(&slice, &deletions));
            image.slices.push(slice);
            yield_if_needed().await;
        }
        image
    }

    /// Starts to read one of the image's slices.
    pub async fn read_slice(&self, image: Rc<Image>, slice: Slice) -> Result<SliceReader> {
        let mut tables = self.tables_in(&slice.segments).await?;
        tables.extend(&slice.cached_tables);
        tables.sort();
        tables.dedup();
        Ok(SliceReader { image, slice, tables: tables.into_iter(), current: None })
    }

    /// Stores rows of a level above 0 as if their file set had been rolled up here. Like that, it is not logged, so every
    /// replica must be given them. Their tables must have been flushed.
    pub async fn adopt_level(&self, level: usize, file_set: i64, mut rows: Vec<TableRows>) -> Result<()> {
        rows.sort_by_key(|rows| rows.table);
        let mut tables: Vec<TableId> = rows.iter().map(|rows| rows.table).collect();
        tables.dedup();
        let _turn = self.reshape_turn.take().await;
        self.ensure_open()?;
        let plan = SegmentPlan {
            file_set,
            rollup_level: level,
            tables: &tables,
            range: self.calendar().range_of(file_set),
            stored: Rc::default(),
            cached: None,
            blocks: Blocks::EncodeAnew,
            index: self.flushed(),
            deletions_applied: self.flushed(),
            flushed_ms: self.resources.clock.now_ms(),
            spare_bytes: self.resources.settings.disk_reserve_bytes,
        };
        let mut rows = rows.into_iter().peekable();
        let written = self.write_segment_with(&plan, async |table, layout, writer| {
            while let Some(next) = rows.next_if(|next| next.table <= table) {
                if next.table == table {
                    let columns = next.columns.into_iter().map(|(id, column)| (id, Cells::from(column))).collect();
                    writer.push(table, layout, Rows { columns }).await?;
                }
            }
            Ok(())
        });
        let written = written.await?;
        self.install(|version| version.replace_segments(&[], written)).await
    }
}

impl Image {
    /// The next few tables, in ascending order of id. None are left if it gives none.
    pub async fn tables_from(&self, first: TableId) -> Result<Vec<(TableId, Rc<TableMeta>)>> {
        self.tables.describe(&Vec::from_iter(self.tables.roster.ids_from(first).take(TABLES_AT_ONCE))).await
    }

    /// Oldest first within each level. Every level of a file set is among them, whether it is stored yet or not.
    pub fn slices(&self) -> &[Slice] {
        &self.slices
    }
}

/// Finds the slices that segments and chunks reach into.
struct Slicer {
    calendar: Calendar,
    rolled_until: Option<i64>,
    levels: usize,
    /// By level and start.
    slices: BTreeMap<(usize, i64), Slice>,
}

impl Slicer {
    fn add_segment(&mut self, segment: &Rc<Segment>) {
        let (meta, add) = (&segment.meta, |slice: &mut Slice| slice.segments.push(segment.clone()));
        if meta.rollup_level > 0 {
            return add(self.slice(meta.rollup_level, self.calendar.range_of(meta.file_set), false));
        }
        let mut next = Some(meta.range.first);
        while let Some(time) = next.filter(|&time| time <= meta.range.last) {
            let range = self.stretch_of(time);
            add(self.slice(0, range, false));
            next = range.last.checked_add(1);
        }
        self.for_computed_levels(meta.file_set, add);
    }

    fn add_chunk(&mut self, table: TableId, memtable: &Memtable, chunk: &Chunk) {
        let mut stretches = vec![self.stretch_of(chunk.range.first)];
        if !stretches[0].covers(chunk.range) {
            let times = memtable.cells(&memtable.runs(chunk, TimeRange::ALL), TIMESTAMPS).column;
            stretches = times.ints().iter().map(|&time| self.stretch_of(time)).collect();
            stretches.dedup();
        }
        for range in stretches {
            let add = |slice: &mut Slice| _ = slice.cached_tables.insert(table);
            add(self.slice(0, range, false));
            self.for_computed_levels(self.calendar.file_set_of(range.first), add);
        }
    }

    fn for_computed_levels(&mut self, file_set: i64, add: impl Fn(&mut Slice)) {
        if self.rolled_until < Some(file_set) {
            (1..self.levels).for_each(|level| add(self.slice(level, self.calendar.range_of(file_set), true)));
        }
    }

    fn stretch_of(&self, time: i64) -> TimeRange {
        let whole = self.calendar.range_of(self.calendar.file_set_of(time));
        let length = (whole.last - whole.first) / SLICES_PER_FILE_SET + 1;
        let first = time - (time - whole.first) % length;
        TimeRange::new(first, first.saturating_add(length - 1).min(whole.last))
    }

    fn slice(&mut self, level: usize, range: TimeRange, is_computed: bool) -> &mut Slice {
        let file_set = self.calendar.file_set_of(range.first);
        self.slices.entry((level, range.first)).or_insert_with(|| {
            let (identity, segments, cached_tables) = Default::default();
            Slice { level, file_set, identity, range, is_computed, segments, cached_tables }
        })
    }
}

fn identity(slice: &Slice, deletions: &BTreeMap<LogIndex, TimeRange>) -> Vec<u8> {
    let segments: Vec<_> = slice.segments.iter().map(|segment| &segment.meta).collect();
    let deletions = deletions.iter().filter(|(_, range)| range.overlaps(slice.range)).map(|(index, _)| index);
    serde_json::to_vec(&(slice.level, slice.range, segments, deletions.collect::<Vec<_>>()))
        .expect("our own types are valid JSON")
}

/// Gives a slice's rows table by table, with overwrites merged and deleted rows left out. It disregards KEEP.
pub struct SliceReader {
    image: Rc<Image>,
    slice: Slice,
    /// Those that are yet to come.
    tables: std::vec::IntoIter<TableId>,
    current: Option<(TableId, Source)>,
}

enum Source {
    Stored(TableReader, Layout),
    Computed(Roller, Vec<ColumnId>),
}

impl SliceReader {
    pub async fn next(&mut self) -> Result<Option<TableRows>> {
        loop {
            if let Some((table, source)) = &mut self.current
                && let Some(columns) = source.next().await?
            {
                return Ok(Some(TableRows { table: *table, columns }));
            }
            let Some(table) = self.tables.next() else { return Ok(None) };
            let layout = self.layout(table).await?;
            self.current = layout.and_then(|layout| self.open(table, layout)).map(|source| (table, source));
            yield_if_needed().await;
        }
    }

    /// `None` for a table that was dropped.
    async fn layout(&self, id: TableId) -> Result<Option<Layout>> {
        let Image { database, tables, .. } = &*self.image;
        Ok(match tables.roster.get(id).and_then(|standing| standing.supertable) {
            Some(parent) => Some(Layout::Child(parent, database.supertable_by_id(parent).cloned())),
            None => tables.get(id).await?.map(Layout::Normal),
        })
    }

    /// `None` for a table that has no such level.
    fn open(&self, id: TableId, layout: Layout) -> Option<Source> {
        let (Image { database, version, tables, cached, .. }, slice) = (&*self.image, &self.slice);
        let selection = selection(id, tables.roster.get(id)?, slice.range, false);
        let reader = if slice.level == 0 || slice.is_computed {
            let own = cached[cached.partition_point(|(table, ..)| *table < id)..].iter().take_while(|it| it.0 == id);
            let within = own.filter(|(.., chunk)| chunk.range.overlaps(slice.range));
            let pieces = within.map(|(_, memtable, chunk)| Piece::cached(memtable.clone(), *chunk));
            TableReader::with_cached(selection, version.file_sets.clone(), pieces)
        } else {
            TableReader::new(selection, version.rolled_up[slice.level - 1].clone(), None)
        };
        if !slice.is_computed {
            return Some(Source::Stored(reader, layout));
        }
        let Layout::Child(_, Some(supertable)) = layout else { return None };
        let columns = supertable.schema.columns.iter();
        let columns: Vec<_> = columns.map(|it| ScanColumn { id: it.id, physical: it.data_type.physical() }).collect();
        let roller = Roller::new(reader, false, recipe(&database.options, slice.level, &supertable, &columns)?);
        Some(Source::Computed(roller, columns.iter().map(|column| column.id).collect()))
    }
}

impl Source {
    async fn next(&mut self) -> Result<Option<Vec<(ColumnId, Column)>>> {
        Ok(match self {
            Self::Stored(reader, layout) => {
                let Some(block) = reader.next_block().await? else { return Ok(None) };
                let rows = block.rows(|column| layout.keeps(column)).await?;
                Some(rows.columns.into_iter().map(|(id, cells)| (id, cells.column)).collect())
            }
            Self::Computed(roller, ids) => {
                roller.next_rows().await?.map(|rolled| ids.iter().copied().zip(rolled.columns).collect())
            }
        })
    }
}
