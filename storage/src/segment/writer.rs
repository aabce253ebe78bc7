//! Writes a segment from front to back, one table after another.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use tidemill_core::catalog::{DatabaseOptions, Supertable};
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::scan::ScanColumn;
use tidemill_core::schema::{ColumnCompression, Schema};
use tidemill_core::table::{TableKind, TableMeta};
use tidemill_core::{ColumnId, Result, SupertableId, TableId, TimeRange};

use super::StoredRows;
use super::block::{Chunk, Descriptor, encode_chunk};
use super::index::{Entry, IndexPage, Listing, encode_directory};
use crate::cells::Rows;
use crate::codec::{Effort, Encoder};
use crate::file::{OwnedFile, PagedWriter};
use crate::memtable::{self, Memtable, Run};
use crate::read::TIMESTAMPS;

/// Decoded. Very wide rows reach this before MAXROWS.
const BLOCK_BYTES_MAX: usize = 4 << 20;
const INDEX_PAGE_ENTRIES_MAX: usize = 1024;
const INDEX_PAGE_BYTES_MAX: usize = 128 << 10;

/// What is known of how one table's columns are to be stored.
#[derive(Clone)]
pub enum Layout {
    /// The supertable is `None` while this core's catalogue has yet to hear of it.
    Child(SupertableId, Option<Arc<Supertable>>),
    Normal(Rc<TableMeta>),
}

impl Layout {
    pub fn keeps(&self, column: ColumnId) -> bool {
        self.schema().is_none_or(|schema| !schema.has_dropped(column))
    }

    fn schema(&self) -> Option<&Schema> {
        match self {
            Self::Child(_, supertable) => supertable.as_ref().map(|supertable| &supertable.schema),
            Self::Normal(table) => {
                if let TableKind::Normal(schema) = &table.kind {
                    Some(schema)
                } else {
                    None
                }
            }
        }
    }

    pub fn supertable(&self) -> Option<SupertableId> {
        if let Self::Child(id, _) = self { Some(*id) } else { None }
    }
}

/// A tail block that is being filled. Only children of one supertable share one, since they agree on their columns.
struct Tails {
    layout: Layout,
    block: u32,
    len: usize,
    rows: Rows,
    /// The rows that follow those. Decoding many tables' at once costs a fraction of doing it for each.
    cached: Option<(Rc<Memtable>, Vec<Run>)>,
}

impl Tails {
    /// All of them, decoded.
    fn rows(&mut self) -> &mut Rows {
        if let Some((memtable, runs)) = self.cached.take() {
            let mut columns = vec![TIMESTAMPS];
            memtable.list_columns(&runs, &mut columns);
            columns.sort_by_key(|column| column.id);
            columns.dedup();
            let kept = columns.into_iter().filter(|column| self.layout.keeps(column.id));
            self.rows.append(Rows { columns: kept.map(|column| (column.id, memtable.cells(&runs, column))).collect() });
        }
        &mut self.rows
    }
}

/// What [`SegmentWriter::finish`] leaves on the disk.
pub struct Written {
    pub file: OwnedFile,
    pub range: TimeRange,
    pub rows: u64,
    pub directory: Range<u64>,
}

pub struct SegmentWriter {
    out: PagedWriter,
    options: DatabaseOptions,
    encoder: Encoder,
    /// The current table's rows that do not yet fill a block.
    pending: Rows,
    tails: Vec<Tails>,
    tail_bytes: usize,
    page: IndexPage,
    directory: Vec<Listing>,
    rows: u64,
}

impl SegmentWriter {
    pub fn new(out: PagedWriter, options: DatabaseOptions) -> Self {
        let (encoder, pending, page) = Default::default();
        Self { out, options, encoder, pending, tails: Vec::new(), tail_bytes: 0, page, directory: Vec::new(), rows: 0 }
    }

    /// Adds rows that follow the table's earlier ones in key order. Tables come in ascending order.
    pub async fn push(&mut self, table: TableId, layout: &Layout, rows: Rows) -> Result<()> {
        self.pending.append(rows);
        let (len, max_rows) = (self.pending.len(), self.options.max_rows as usize);
        if len < max_rows && self.pending.size_bytes() < BLOCK_BYTES_MAX {
            return Ok(());
        }
        let rows = std::mem::take(&mut self.pending);
        if len <= max_rows {
            return self.write_own_block(table, layout, &rows).await;
        }
        for start in (0..=len - max_rows).step_by(max_rows) {
            self.write_own_block(table, layout, &rows.slice(start..start + max_rows)).await?;
        }
        self.pending = rows.slice(len - len % max_rows..len);
        Ok(())
    }

    /// Whether a block is worth keeping as it is: neither it nor the rows before it would gain much from being joined.
    pub fn can_copy(&self, layout: &Layout, block: &StoredRows) -> Result<bool> {
        let is_long = |rows: usize| rows >= self.options.max_rows as usize / 4;
        let descriptor = block.descriptor()?;
        Ok(descriptor.summarised
            && is_long(descriptor.rows)
            && (self.pending.len() == 0 || is_long(self.pending.len()))
            && descriptor.chunks.iter().all(|chunk| layout.keeps(chunk.column.id)))
    }

    /// As [`SegmentWriter::push`], without decoding the block.
    pub async fn copy(&mut self, layout: &Layout, stored: &StoredRows) -> Result<()> {
        self.end_table(stored.entry.table, layout).await?;
        let mut descriptor = stored.descriptor()?.clone();
        let (from, to) = (descriptor.chunks[0].bytes.start, self.out.position());
        for Chunk { bytes, .. } in &mut descriptor.chunks {
            *bytes = bytes.start - from + to..bytes.end - from + to;
        }
        stored.copy_to(&mut self.out.buffer).await?;
        let block = self.page.reserve_block();
        self.page.describe_block(block, &descriptor);
        self.page.entries.push(Entry { block, ..stored.entry });
        self.rows += u64::from(stored.entry.rows);
        yield_if_needed().await;
        self.out.drain().await?;
        self.write_index_page_if_full().await
    }

    pub async fn end_table(&mut self, table: TableId, layout: &Layout) -> Result<()> {
        let rows = std::mem::take(&mut self.pending);
        match rows.len() {
            0 => Ok(()),
            len if self.is_tail(layout, len) => {
                let tails = self.add_tail(table, layout, range_of(&rows), len, rows.size_bytes()).await?;
                tails.rows().append(rows);
                self.write_index_page_if_full().await
            }
            _ => self.write_own_block(table, layout, &rows).await,
        }
    }

    /// Whether a table with so many rows shares its block.
    pub fn is_tail(&self, layout: &Layout, rows: usize) -> bool {
        rows < self.options.min_rows as usize && layout.supertable().is_some()
    }

    /// As [`SegmentWriter::push`], for a chunk in key order that has all of its table's rows and is a tail. A segment
    /// takes such chunks from one memtable only.
    pub async fn push_cached_tail(
        &mut self,
        table: TableId,
        layout: &Layout,
        memtable: &Rc<Memtable>,
        chunk: &memtable::Chunk,
    ) -> Result<()> {
        let tails =
            self.add_tail(table, layout, chunk.range, chunk.rows as usize, chunk.decoded_bytes as usize).await?;
        memtable.append_runs(chunk, &mut tails.cached.get_or_insert_with(|| (memtable.clone(), Vec::new())).1);
        self.write_index_page_if_full().await
    }

    /// Returns once the file is durable. `None` if there were no rows.
    pub async fn finish(mut self) -> Result<Option<Written>> {
        if !self.page.entries.is_empty() {
            self.write_index_page().await?;
        }
        if self.rows == 0 {
            return Ok(None);
        }
        let start = self.out.position();
        encode_directory(&self.directory, &mut self.out.buffer);
        let directory = start..self.out.position();
        let range = self.directory.iter().fold(TimeRange::EMPTY, |range, listing| range.hull(listing.range));
        Ok(Some(Written { file: self.out.finish().await?, range, rows: self.rows, directory }))
    }

    async fn write_own_block(&mut self, table: TableId, layout: &Layout, rows: &Rows) -> Result<()> {
        let block = self.page.reserve_block();
        self.add_entry(table, block, 0, range_of(rows), rows.len());
        self.write_block(block, layout, rows, true).await?;
        self.write_index_page_if_full().await
    }

    /// Lists a table's rows in a tail block, to which the caller must add them.
    async fn add_tail(
        &mut self,
        table: TableId,
        layout: &Layout,
        range: TimeRange,
        rows: usize,
        bytes: usize,
    ) -> Result<&mut Tails> {
        let mut position = self.tails.iter().position(|tails| tails.layout.supertable() == layout.supertable());
        if let Some(full) = position.take_if(|at| self.tails[*at].len + rows > self.options.max_rows as usize) {
            let full = self.tails.swap_remove(full);
            self.write_tails(full).await?;
        }
        let position = position.unwrap_or_else(|| {
            let (layout, block) = (layout.clone(), self.page.reserve_block());
            self.tails.push(Tails { layout, block, len: 0, rows: Rows::default(), cached: None });
            self.tails.len() - 1
        });
        self.add_entry(table, self.tails[position].block, self.tails[position].len, range, rows);
        self.tail_bytes += bytes;
        self.tails[position].len += rows;
        Ok(&mut self.tails[position])
    }

    fn add_entry(&mut self, table: TableId, block: u32, first_row: usize, range: TimeRange, rows: usize) {
        self.page.entries.push(Entry { table, range, rows: rows as u32, block, first_row: first_row as u32 });
        self.rows += rows as u64;
    }

    async fn write_tails(&mut self, mut tails: Tails) -> Result<()> {
        let rows = std::mem::take(tails.rows());
        self.write_block(tails.block, &tails.layout, &rows, false).await
    }

    async fn write_block(&mut self, block: u32, layout: &Layout, rows: &Rows, summarised: bool) -> Result<()> {
        let mut chunks = Vec::with_capacity(rows.columns.len());
        for (id, cells) in &rows.columns {
            let declared = layout.schema().and_then(|schema| schema.column_by_id(*id));
            let effort = self.effort(declared.map(|column| &column.compression));
            let (start, summarise) = (self.out.position(), summarised && *id != ColumnId::TIMESTAMP);
            if let Some(summary) = encode_chunk(cells, summarise, effort, &mut self.encoder, &mut self.out.buffer) {
                let column = ScanColumn { id: *id, physical: cells.column.physical() };
                chunks.push(Chunk { column, bytes: start..self.out.position(), summary });
            }
            yield_if_needed().await;
        }
        self.page.describe_block(block, &Descriptor { rows: rows.len(), summarised, chunks });
        self.out.drain().await
    }

    async fn write_index_page_if_full(&mut self) -> Result<()> {
        let full = self.page.entries.len() >= INDEX_PAGE_ENTRIES_MAX
            || self.page.size_bytes() >= INDEX_PAGE_BYTES_MAX
            || self.tail_bytes >= BLOCK_BYTES_MAX;
        if full { self.write_index_page().await } else { Ok(()) }
    }

    async fn write_index_page(&mut self) -> Result<()> {
        for tails in std::mem::take(&mut self.tails) {
            self.write_tails(tails).await?;
        }
        self.tail_bytes = 0;
        let (page, start) = (std::mem::take(&mut self.page), self.out.position());
        page.encode(self.effort(None), &mut self.encoder, &mut self.out.buffer);
        self.directory.push(Listing {
            first_table: page.entries[0].table,
            last_table: page.entries[page.entries.len() - 1].table,
            range: page.entries.iter().fold(TimeRange::EMPTY, |range, entry| range.hull(entry.range)),
            bytes: start..self.out.position(),
        });
        self.out.drain().await
    }

    fn effort(&self, declared: Option<&ColumnCompression>) -> Effort {
        Effort::new(self.options.comp, declared.unwrap_or(&ColumnCompression::default()))
    }
}

fn range_of(rows: &Rows) -> TimeRange {
    TimeRange::new(rows.times()[0], rows.times()[rows.len() - 1])
}
