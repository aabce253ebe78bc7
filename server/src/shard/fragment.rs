//! Runs the parts of a query where their data is, and streams their batches back.
//!
//! Invariant: a fragment starts only on a replica that has every acknowledged write, and its stream ends in an error
//! unless that replica said that it was complete.

use std::panic::AssertUnwindSafe;
use std::rc::Rc;
use std::sync::Arc;

use async_trait::async_trait;
use flume::{Receiver, Sender};
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use tidemill_core::frame::Frame;
use tidemill_core::memory::MemoryPool;
use tidemill_core::runtime::{Queue, spawn};
use tidemill_core::scan::{BlockInfo, BucketUse, Gist, Latest, ScanColumn, ScanSpec, Summary, TableSelection};
use tidemill_core::table::TableMeta;
use tidemill_core::{Batch, Code, Column, DnodeId, Error, Result, TableId, VgroupId, bail, error};
use tidemill_sql::{BatchStream, BlockCursor, Edges, Fragment};
use tidemill_storage::{BucketScan, LevelScan, Scan};

use super::{PATIENCE, Shard};
use crate::mailbox::{BatchesTo, Delivery, Letter, Reader, stopped};
use crate::peer::{Answer, Call, Item, Lane};
use crate::replica::Setback;
use crate::vnode::Vnode;

/// How far a fragment may run ahead of its reader.
pub(super) const BATCHES_AHEAD: usize = 4;

/// A fragment that is running. Dropping this cancels it.
pub(super) enum Results {
    Local { delivered: Receiver<Delivery>, _interest: Sender<()> },
    Remote(Call),
}

impl Results {
    pub async fn next(&self) -> Delivery {
        let call = match self {
            Self::Local { delivered, .. } => {
                return delivered
                    .recv_async()
                    .await
                    .unwrap_or_else(|_| Delivery::End(Err(Setback::declined(stopped()))));
            }
            Self::Remote(call) => call,
        };
        let delivery = call.next().await.and_then(|answer| match answer {
            Answer::Started => Ok(Delivery::Started),
            Answer::Batch(bytes) => Ok(Delivery::Frame(Frame::verify(bytes).map_err(Error::from)?)),
            Answer::Reply(reply) => Ok(Delivery::End(reply.into_result().map(drop))),
        });
        delivery.unwrap_or_else(|setback| Delivery::End(Err(setback)))
    }

    async fn next_batch(&self) -> Result<Option<Batch>> {
        let malformed = || error!(BAD_MESSAGE, "a replica sent a malformed batch");
        match self.next().await {
            Delivery::Batch(batch) => Ok(Some(batch)),
            Delivery::Frame(frame) if matches!(self, Self::Local { .. }) => Ok(Some(frame.to_message())),
            Delivery::Frame(frame) => {
                Some(frame.to_message()).filter(Batch::is_well_formed).map(Some).ok_or_else(malformed)
            }
            Delivery::End(outcome) => outcome.map(|()| None).map_err(Setback::into_error),
            Delivery::Started => Err(malformed()),
        }
    }
}

impl Shard {
    /// The coordinator's end. The fragment starts at the first poll, and is cancelled when the stream is dropped.
    pub(super) fn query(self: Rc<Self>, vgroup: VgroupId, fragment: Frame<Fragment>) -> BatchStream {
        let begin = async move {
            let (results, first) = self.first_batch(vgroup, Arc::new(fragment)).await?;
            let rest = stream::try_unfold(first.is_some().then_some(results), move |results| async move {
                let Some(results) = results else { return Ok(None) };
                let batch = results.next_batch().await.map_err(|cause| naming(vgroup, cause))?;
                Ok(batch.map(|batch| (batch, Some(results))))
            });
            Result::<_>::Ok(stream::iter(first.map(Ok)).chain(rest))
        };
        stream::once(begin).try_flatten().boxed_local()
    }

    /// Until a batch has come, another replica can take over from one that dies or finds its files damaged.
    async fn first_batch(
        self: &Rc<Self>,
        vgroup: VgroupId,
        fragment: Arc<Frame<Fragment>>,
    ) -> Result<(Results, Option<Batch>)> {
        let open = async |dnode, _| Ok((dnode, self.open_fragment(dnode, vgroup, &fragment, Reader::Leader).await?));
        let (leader, results) = self.route(vgroup, PATIENCE, open).await?;
        let cause = match results.next_batch().await {
            Err(cause) if matches!(cause.code, Code::DAMAGED | Code::UNAVAILABLE) => cause,
            outcome => return outcome.map(|first| (results, first)),
        };
        for &other in self.hosts(vgroup)?.iter().filter(|&&other| other != leader) {
            if let Ok(results) = self.open_fragment(other, vgroup, &fragment, Reader::AnyReplica).await
                && let Ok(first) = results.next_batch().await
            {
                return Ok((results, first));
            }
        }
        Err(naming(vgroup, cause))
    }

    async fn open_fragment(
        &self,
        dnode: DnodeId,
        vgroup: VgroupId,
        fragment: &Arc<Frame<Fragment>>,
        reader: Reader,
    ) -> Result<Results, Setback> {
        let results = if dnode == self.dnode() {
            self.query_here(vgroup, fragment.clone(), reader, false).await?
        } else {
            let item = |call| Item::Query { call, vgroup, reader };
            Results::Remote(self.peers.call(dnode, Lane::Requests, item, vec![fragment.clone()]))
        };
        match results.next().await {
            Delivery::Started => Ok(results),
            // Nothing was changed, so there is nothing to be in doubt about.
            Delivery::End(Err(Setback::InDoubt(cause))) => Err(Setback::declined(cause)),
            Delivery::End(Err(setback)) => Err(setback),
            _ => bail!(BAD_MESSAGE, "a fragment's results came before its start"),
        }
    }

    /// Starts a fragment on the core of this node that owns its vgroup.
    pub(super) async fn query_here(
        &self,
        vgroup: VgroupId,
        fragment: Arc<Frame<Fragment>>,
        reader: Reader,
        in_frames: bool,
    ) -> Result<Results, Setback> {
        let ((deliveries, delivered), (interested, interest)) = (flume::bounded(BATCHES_AHEAD), flume::bounded(0));
        let batches_to = BatchesTo { deliveries, interest };
        if self.owns(vgroup) {
            self.start_fragment(vgroup, fragment, reader, batches_to, in_frames);
        } else {
            let letter = Letter::Query(vgroup, fragment, reader, batches_to);
            self.mailboxes.post(self.mailboxes.core_of(vgroup), letter).await.map_err(Setback::declined)?;
        }
        Ok(Results::Local { delivered, _interest: interested })
    }

    /// The owner's end. Batches that leave the core go `in_frames`.
    pub(super) fn start_fragment(
        &self,
        vgroup: VgroupId,
        fragment: Arc<Frame<Fragment>>,
        reader: Reader,
        BatchesTo { deliveries, interest }: BatchesTo,
        in_frames: bool,
    ) {
        let (vnode, memory) = (self.replicas.vnode(vgroup), self.resources.memory.queries.clone());
        let run = async move {
            let produce = async {
                let vnode = vnode?;
                match reader {
                    Reader::Leader => drop(vnode.group().read_as_leader().await?),
                    Reader::AnyReplica => vnode.group().read().await?,
                }
                vnode.ensure_unsealed()?;
                deliveries.send_async(Delivery::Started).await.map_err(|_| stopped())?;
                let mut batches =
                    tidemill_sql::execute_fragment(&fragment, Rc::new(QueriedVnode { vnode: vnode.clone(), memory }));
                while let Some(batch) =
                    batches.try_next().await.inspect_err(|cause| vnode.group().note_damage(cause))?
                {
                    let delivery = if in_frames { Delivery::Frame(frame_of(&batch)) } else { Delivery::Batch(batch) };
                    deliveries.send_async(delivery).await.map_err(|_| stopped())?;
                }
                Ok(())
            };
            // A query changes nothing that outlives it, so its panic need not stop the core.
            let outcome = AssertUnwindSafe(produce).catch_unwind().await;
            let outcome = outcome.unwrap_or_else(|_| {
                bail!(INTERNAL, "the query hit a bug; the node's log says where, so please report it")
            });
            deliveries.send_async(Delivery::End(outcome)).await.ok();
        };
        spawn(Queue::Query, futures_lite::future::or(async move { interest.recv_async().await.unwrap_or(()) }, run))
            .detach();
    }
}

pub(super) fn frame_of(batch: &Batch) -> Frame<Batch> {
    let headers_bytes = 64 * (batch.columns.len() + 1);
    Frame::with_capacity(batch, batch.size_bytes() + headers_bytes)
}

fn naming(vgroup: VgroupId, cause: Error) -> Error {
    match cause.code {
        Code::UNAVAILABLE => error!(UNAVAILABLE, "vgroup {vgroup} could not finish its part of the query: {cause}"),
        _ => cause,
    }
}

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
