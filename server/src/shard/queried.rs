//! A vnode as the SQL engine reads it: the store's scans behind the traits that `tidemill_sql` defines.

use std::rc::Rc;

use async_trait::async_trait;
use tidemill_core::memory::MemoryPool;
use tidemill_core::scan::{BlockInfo, BucketUse, Gist, Latest, ScanColumn, ScanSpec, Summary, TableSelection};
use tidemill_core::table::TableMeta;
use tidemill_core::{Batch, Column, Result, TableId};
use tidemill_sql::{BlockCursor, Edges};
use tidemill_storage::{BucketScan, LevelScan, Scan};

use crate::vnode::Vnode;

pub(super) struct QueriedVnode {
    pub vnode: Rc<Vnode>,
    pub memory: MemoryPool,
}

#[async_trait(?Send)]
impl tidemill_sql::Vnode for QueriedVnode {
    fn query_memory(&self) -> MemoryPool {
        self.memory.clone()
    }

    async fn tables(&self, selection: &TableSelection) -> Result<Vec<TableId>> {
        self.vnode.store().tables(selection).await
    }

    async fn describe(&self, ids: &[TableId]) -> Result<Vec<(TableId, Rc<TableMeta>)>> {
        self.vnode.store().describe(ids).await
    }

    async fn scan(&self, table: TableId, spec: Rc<ScanSpec>, edges: Edges) -> Result<Box<dyn BlockCursor>> {
        let store = self.vnode.store();
        Ok(Box::new(Cursor(match edges {
            Edges::Trimmed => store.scan(table, spec),
            Edges::Whole => store.scan_with_whole_edges(table, spec),
        })))
    }

    async fn scan_buckets(
        &self,
        table: TableId,
        spec: Rc<ScanSpec>,
        how: Rc<BucketUse>,
    ) -> Result<Box<dyn BlockCursor>> {
        Ok(Box::new(BucketCursor(self.vnode.store().scan_buckets(table, spec, how))))
    }

    async fn scan_level(&self, table: TableId, spec: Rc<ScanSpec>, level: usize) -> Result<Box<dyn BlockCursor>> {
        Ok(Box::new(LevelCursor(self.vnode.store().scan_level(table, spec, level))))
    }

    async fn latest(&self, table: TableId, columns: &[ScanColumn], wanted: Latest, out: &mut Batch) -> Result<()> {
        self.vnode.store().latest(table, columns, wanted, out).await
    }
}

/// The store's scans have the same methods, but it does not know the trait.
macro_rules! cursors {
    ($($cursor:ident($scan:ty) $(with $gists:ident)? $(by $pick:ident)?),*) => {$(
        struct $cursor($scan);

        #[async_trait(?Send)]
        impl BlockCursor for $cursor {
            async fn advance(&mut self) -> Result<Option<BlockInfo>> {
                self.0.advance().await
            }

            async fn summary(&mut self, column: usize) -> Result<Option<Summary>> {
                self.0.summary(column)
            }

            async fn read(&mut self, column: usize) -> Result<Column> {
                self.0.read(column).await
            }

            $(async fn $pick(&mut self, column: usize, rows: &[u32]) -> Result<Column> {
                self.0.$pick(column, rows).await
            })?

            $(fn gists(&self) -> Option<&[Gist]> {
                self.0.$gists()
            })?
        }
    )*};
}

cursors!(Cursor(Scan) by pick, BucketCursor(BucketScan) with gists, LevelCursor(LevelScan));
