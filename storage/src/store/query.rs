//! What queries ask of a vnode: a table's rows, and its own status.

use std::rc::Rc;

use tidemill_core::scan::{BlockInfo, ScanSpec, Summary};
use tidemill_core::status::{FileSetStatus, VnodeStatus};
use tidemill_core::{Column, Result, TableId, TimeRange};

use super::Store;
use crate::folders::LEVELS;
use crate::read::{Block, TableReader};
use crate::version::FileSet;

/// Walks one table's blocks. `column` is a position in the spec's columns.
pub struct Scan {
    spec: Rc<ScanSpec>,
    reader: Option<TableReader>,
    block: Option<Block>,
}

impl Scan {
    pub async fn advance(&mut self) -> Result<Option<BlockInfo>> {
        self.block = None;
        if let Some(reader) = &mut self.reader {
            self.block = reader.next_block().await?;
        }
        Ok(self.block.as_ref().map(Block::info))
    }

    pub fn summary(&self, column: usize) -> Result<Option<Summary>> {
        self.block().summary(self.spec.columns[column])
    }

    pub async fn read(&self, column: usize) -> Result<Column> {
        Ok(self.block().cells(self.spec.columns[column]).await?.column)
    }

    /// Some of the block's rows, in ascending order.
    pub async fn pick(&self, column: usize, rows: &[u32]) -> Result<Column> {
        match self.block() {
            Block::Whole(piece) if let Some(stored) = piece.as_stored() => {
                Ok(stored.pick(self.spec.columns[column], rows).await?.column)
            }
            _ => Ok(self.read(column).await?.take(rows)),
        }
    }

    fn block(&self) -> &Block {
        self.block.as_ref().expect("the scan is at a block")
    }
}

impl Store {
    /// The table's rows as of now. A dropped table has none.
    pub fn scan(&self, table: TableId, spec: Rc<ScanSpec>) -> Scan {
        Scan { reader: self.reader(table, spec.range, spec.descending), spec, block: None }
    }

    /// As [`Store::scan`], but a stored block that reaches beyond the range may come whole, which spares decoding it.
    pub fn scan_with_whole_edges(&self, table: TableId, spec: Rc<ScanSpec>) -> Scan {
        let mut scan = self.scan(table, spec);
        scan.reader.iter_mut().for_each(|reader| reader.tolerate(self.live_range()));
        scan
    }

    pub(super) fn reader(&self, table: TableId, range: TimeRange, descending: bool) -> Option<TableReader> {
        let range = range.intersection(self.live_range());
        let selection = self.select(table, range, descending).filter(|_| !range.is_empty())?;
        let state = self.state.borrow();
        Some(TableReader::new(selection, state.version.file_sets.clone(), state.memtables()))
    }

    /// Rows are hidden as soon as they outlive KEEP, though only whole file sets are removed.
    pub(super) fn live_range(&self) -> TimeRange {
        self.state.borrow().database.options.live_range(self.resources.clock.now_nanos())
    }

    /// All but the parts that the log and the server know.
    pub fn status(&self) -> VnodeStatus {
        let state = self.state.borrow();
        let table_files = state.version.table_files.iter();
        VnodeStatus {
            tables: state.tables.len() as u64,
            cache_block_bytes: self.cached_bytes() as u64,
            last_cache_bytes: state.latest.size_bytes() as u64,
            last_cache_tables: state.latest.tables() as u64,
            table_meta_bytes: table_files.map(|file| file.meta.size_bytes()).sum(),
            file_sets: state.version.all_file_sets().map(|set| self.file_set_status(set)).collect(),
            ..VnodeStatus::default()
        }
    }

    fn file_set_status(&self, set: &FileSet) -> FileSetStatus {
        let mut tier_bytes = [0; LEVELS];
        set.segments.iter().for_each(|segment| tier_bytes[segment.level] += segment.meta.size_bytes());
        FileSetStatus {
            id: set.id,
            range: self.calendar().range_of(set.id),
            tier_bytes,
            segments: set.segments.len() as u32,
            rows: set.segments.iter().map(|segment| segment.meta.rows).sum(),
            should_compact: self.merge_start(&set.segments, self.is_settled(set), u64::MAX).is_some(),
            object_bytes: set.segments.iter().filter_map(|segment| Some(segment.meta.objects?.bytes)).sum(),
        }
    }
}
