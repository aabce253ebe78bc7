//! Runs the parts of a query where their data is, and streams their batches back.

use std::panic::AssertUnwindSafe;
use std::rc::Rc;

use async_trait::async_trait;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use tidemill_core::frame::Frame;
use tidemill_core::memory::MemoryPool;
use tidemill_core::runtime::{Queue, spawn};
use tidemill_core::scan::{BlockInfo, Latest, ScanColumn, ScanSpec, Summary, TableSelection};
use tidemill_core::table::TableMeta;
use tidemill_core::{Batch, Column, Result, TableId, VgroupId, bail};
use tidemill_sql::{BatchStream, BlockCursor, Edges, Fragment};
use tidemill_storage::{Scan, Vnode};

use super::Shard;
use crate::mailbox::{BatchesTo, Delivery, Letter, stopped};

/// How far a fragment may run ahead of its reader.
const BATCHES_AHEAD: usize = 2;

/// The coordinator's end. The fragment starts at the first poll, and is cancelled when the stream is dropped.
pub fn request(shard: Rc<Shard>, vgroup: VgroupId, fragment: Frame<Fragment>) -> BatchStream {
    let begin = async move {
        let ((deliveries, delivered), (interested, interest)) = (flume::bounded(BATCHES_AHEAD), flume::bounded(0));
        let batches_to = BatchesTo { deliveries, interest };
        if shard.owns(vgroup) {
            start(&shard, vgroup, fragment, batches_to, Delivery::Batch);
        } else {
            shard.mailboxes.post(shard.mailboxes.core_of(vgroup), Letter::Query(vgroup, fragment, batches_to)).await?;
        }
        Result::<_>::Ok(stream::try_unfold((delivered, interested), async |channels| {
            match channels.0.recv_async().await.map_err(|_| stopped())? {
                Delivery::Batch(batch) => Ok(Some((batch, channels))),
                Delivery::Frame(frame) => Ok(Some((frame.to_message(), channels))),
                Delivery::End(outcome) => outcome.map(|()| None),
            }
        }))
    };
    stream::once(begin).try_flatten().boxed_local()
}

/// The owner's end, for a coordinator on another core.
pub fn serve(shard: &Shard, vgroup: VgroupId, fragment: Frame<Fragment>, batches_to: BatchesTo) {
    let to_frame = |batch: Batch| {
        let headers_bytes = 64 * (batch.columns.len() + 1);
        Delivery::Frame(Frame::with_capacity(&batch, batch.size_bytes() + headers_bytes))
    };
    start(shard, vgroup, fragment, batches_to, to_frame);
}

fn start(shard: &Shard, vgroup: VgroupId, fragment: Frame<Fragment>, to: BatchesTo, wrap: fn(Batch) -> Delivery) {
    let (vnode, memory) = (shard.vnodes.get(vgroup), shard.resources.memory.queries.clone());
    let BatchesTo { deliveries, interest } = to;
    let run = async move {
        let produce = async {
            let mut batches =
                tidemill_sql::execute_fragment(&fragment, Rc::new(QueriedVnode { vnode: vnode?, memory }));
            while let Some(batch) = batches.try_next().await? {
                deliveries.send_async(wrap(batch)).await.map_err(|_| stopped())?;
            }
            Ok(())
        };
        // A query changes nothing that outlives it, so its panic need not stop the core.
        let outcome = AssertUnwindSafe(produce).catch_unwind().await;
        let outcome = outcome
            .unwrap_or_else(|_| bail!(INTERNAL, "the query hit a bug; the node's log says where, so please report it"));
        deliveries.send_async(Delivery::End(outcome)).await.ok();
    };
    spawn(Queue::Query, futures_lite::future::or(async move { interest.recv_async().await.unwrap_or(()) }, run))
        .detach();
}

struct QueriedVnode {
    vnode: Rc<Vnode>,
    memory: MemoryPool,
}

#[async_trait(?Send)]
impl tidemill_sql::Vnode for QueriedVnode {
    fn query_memory(&self) -> MemoryPool {
        self.memory.clone()
    }

    async fn tables(&self, selection: &TableSelection) -> Result<Vec<TableId>> {
        Ok(self.vnode.store().tables(selection).await)
    }

    fn table(&self, id: TableId) -> Option<Rc<TableMeta>> {
        self.vnode.store().table(id)
    }

    async fn scan(&self, table: TableId, spec: Rc<ScanSpec>, edges: Edges) -> Result<Box<dyn BlockCursor>> {
        let store = self.vnode.store();
        Ok(Box::new(Cursor(match edges {
            Edges::Trimmed => store.scan(table, spec),
            Edges::Whole => store.scan_with_whole_edges(table, spec),
        })))
    }

    async fn latest(&self, table: TableId, columns: &[ScanColumn], wanted: Latest, out: &mut Batch) -> Result<()> {
        self.vnode.store().latest(table, columns, wanted, out).await
    }
}

struct Cursor(Scan);

#[async_trait(?Send)]
impl BlockCursor for Cursor {
    async fn advance(&mut self) -> Result<Option<BlockInfo>> {
        self.0.advance().await
    }

    async fn summary(&mut self, column: usize) -> Result<Option<Summary>> {
        self.0.summary(column)
    }

    async fn read(&mut self, column: usize) -> Result<Column> {
        self.0.read(column).await
    }
}
