//! A table's newest rows, and the last-value cache that remembers them.
//!
//! Invariant: the cache holds only what a scan gave, and forgets a table at any write or deletion. So it always equals
//! a scan, and costs ingest one lookup for each table of a frame. A table that is being written has its newest row in
//! the cache blocks anyway, where it is found without a walk.

use std::rc::Rc;

use tidemill_core::catalog::{CacheModel, DatabaseOptions};
use tidemill_core::memory::{MemoryPool, Reservation};
use tidemill_core::scan::{Latest, ScanColumn};
use tidemill_core::table::Tags;
use tidemill_core::{Batch, Column, ColumnId, Result, TableId, TimeRange, Value};

use super::Store;
use crate::cache::Cache;
use crate::read::{Block, TIMESTAMPS};

/// The map's slot, and the allocations around an entry.
const ENTRY_OVERHEAD_BYTES: usize = 96;

/// Rows in key order. Each is packed as tags are, with its timestamp and its values in the covered columns.
struct NewestRows {
    covered: Rc<[ScanColumn]>,
    /// Whether they answer LAST, and not just LAST_ROW.
    has_values: bool,
    rows: Vec<Tags>,
}

pub struct LatestCache {
    model: CacheModel,
    entries: Cache<TableId, Rc<NewestRows>>,
    /// The columns of the last entry, which the next one mostly shares.
    covered: Rc<[ScanColumn]>,
    memory: Reservation,
}

impl LatestCache {
    pub fn new(options: &DatabaseOptions, pool: &MemoryPool) -> Self {
        let entries = Cache::new((options.cache_size_mib as usize) << 20);
        Self { model: options.cache_model, entries, covered: Rc::default(), memory: pool.reservation() }
    }

    pub fn size_bytes(&self) -> usize {
        self.entries.cost()
    }

    pub fn tables(&self) -> usize {
        self.entries.len()
    }

    pub fn forget(&mut self, tables: impl IntoIterator<Item = TableId>) {
        if self.entries.len() > 0 {
            tables.into_iter().for_each(|table| self.entries.remove(&table));
            self.memory.resize(self.entries.cost());
        }
    }

    fn keeps(&self, wanted: Latest) -> bool {
        matches!(
            (self.model, wanted),
            (CacheModel::Both, _) | (CacheModel::LastRow, Latest::Row) | (CacheModel::LastValue, Latest::Values)
        )
    }

    /// The timestamps and both lists, in ascending order of id.
    fn union(&mut self, wanted: &[ScanColumn], covered: &[ScanColumn]) -> Rc<[ScanColumn]> {
        let mut columns = [&[TIMESTAMPS], wanted, covered].concat();
        columns.sort_by_key(|column| column.id);
        columns.dedup();
        if *self.covered != *columns {
            self.covered = columns.into();
        }
        self.covered.clone()
    }
}

impl NewestRows {
    fn answers(&self, columns: &[ScanColumn], wanted: Latest, live: TimeRange) -> bool {
        let is_covered = |column: &ScanColumn| self.covered.binary_search_by_key(&column.id, |found| found.id).is_ok();
        (self.has_values || wanted == Latest::Row)
            && columns.iter().all(is_covered)
            && self.rows.first().is_none_or(|oldest| oldest.get(ColumnId::TIMESTAMP) >= Value::Int(live.first))
    }

    fn append_to(&self, out: &mut Batch, columns: &[ScanColumn]) {
        for row in &self.rows {
            let values: Vec<(ColumnId, Value)> = row.iter().collect();
            for (column, built) in columns.iter().zip(&mut out.columns) {
                built.push(
                    values.binary_search_by_key(&column.id, |(id, _)| *id).map_or(&Value::Null, |at| &values[at].1),
                );
            }
        }
        out.rows += self.rows.len();
    }
}

impl Store {
    /// Appends a few rows in key order, over which LAST_ROW or LAST gives the same answer as over the whole table.
    pub async fn latest(&self, table: TableId, columns: &[ScanColumn], wanted: Latest, out: &mut Batch) -> Result<()> {
        let (live, applied) = (self.live_range(), self.applied());
        let cached = self.state.borrow_mut().latest.entries.get(&table);
        if let Some(cached) = cached.as_ref().filter(|cached| cached.answers(columns, wanted, live)) {
            cached.append_to(out, columns);
            return Ok(());
        }
        let covered =
            self.state.borrow_mut().latest.union(columns, cached.as_ref().map_or(&[], |cached| &cached.covered));
        let found = self.find_newest(table, covered, wanted).await?;
        found.append_to(out, columns);
        let pool = &self.resources.memory.tables;
        if self.applied() == applied && pool.has_room_for(pool.limit() / 4) {
            let cache = &mut self.state.borrow_mut().latest;
            if cache.keeps(wanted) {
                let bytes = found.rows.iter().map(|row| size_of::<Tags>() + row.packed().len()).sum::<usize>();
                cache.entries.insert(table, Rc::new(found), bytes + ENTRY_OVERHEAD_BYTES);
                cache.memory.resize(cache.entries.cost());
            }
        }
        Ok(())
    }

    async fn find_newest(&self, table: TableId, covered: Rc<[ScanColumn]>, wanted: Latest) -> Result<NewestRows> {
        let cached_newest = self.state.borrow().memtables().filter_map(|memtable| memtable.newest(table)).max();
        let mut search = Search { columns: &covered, wanted, missing: Vec::new(), newest_first: Vec::new() };
        // A first look from the newest cached row on usually finds all, and decodes one run instead of a chunk.
        for first in cached_newest.into_iter().chain([i64::MIN]) {
            search.restart();
            let Some(mut reader) = self.reader(table, TimeRange::new(first, i64::MAX), true) else { continue };
            while !search.is_done()
                && let Some(block) = reader.next_block().await?
            {
                search.visit(&block).await?;
            }
            if search.is_done() {
                break;
            }
        }
        let has_values = wanted == Latest::Values || search.missing.is_empty();
        Ok(NewestRows { rows: search.newest_first.into_iter().rev().collect(), covered, has_values })
    }
}

struct Search<'a> {
    columns: &'a [ScanColumn],
    wanted: Latest,
    /// The positions of the columns that have had no value so far. The timestamps are among them until the first row.
    missing: Vec<usize>,
    newest_first: Vec<Tags>,
}

impl Search<'_> {
    fn restart(&mut self) {
        self.missing = (0..self.columns.len()).collect();
        self.newest_first.clear();
    }

    fn is_done(&self) -> bool {
        self.missing.is_empty() || self.wanted == Latest::Row && !self.newest_first.is_empty()
    }

    /// Blocks come newest first.
    async fn visit(&mut self, block: &Block) -> Result<()> {
        let mut may_help = false;
        for &column in &self.missing {
            may_help |= block.summary(self.columns[column])?.is_none_or(|summary| summary.non_null > 0);
        }
        if !may_help {
            return Ok(());
        }
        let mut read: Vec<(ColumnId, Column)> = Vec::with_capacity(self.columns.len());
        for &column in self.columns {
            read.push((column.id, block.cells(column).await?.column));
        }
        for row in (0..block.info().rows).rev() {
            let count = self.missing.len();
            self.missing.retain(|&column| !read[column].1.is_valid(row));
            if self.missing.len() < count {
                self.newest_first.push(read.iter().map(|(id, cells)| (*id, cells.value(row))).collect());
            }
            if self.is_done() {
                break;
            }
        }
        Ok(())
    }
}
