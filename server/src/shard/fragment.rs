//! Runs the parts of a query where their data is, and streams their batches back.
//!
//! Invariant: a fragment starts only on a replica that has every acknowledged write, and its stream ends in an error
//! unless that replica said that it was complete.

use std::rc::Rc;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use tidemill_core::frame::Frame;
use tidemill_core::{Batch, Code, DnodeId, Error, Result, VgroupId, bail, error};
use tidemill_sql::{BatchStream, Fragment};

use super::queried::QueriedVnode;
use super::results::{Results, deliver, spawn_producer};
use super::{PATIENCE, Shard};
use crate::mailbox::{BatchesTo, Delivery, Letter, Reader};
use crate::peer::{Item, Lane};
use crate::replica::Setback;

impl Shard {
    /// The coordinator's end. The fragment starts at the first poll, and is cancelled when the stream is dropped.
    pub(super) fn query(self: Rc<Self>, vgroup: VgroupId, fragment: Frame<Fragment>) -> BatchStream {
        let begin = async move {
            let (results, first) = self.first_batch(vgroup, Arc::new(fragment)).await?;
            Result::<_>::Ok(results.into_stream(first, move |setback| naming(vgroup, setback.into_error())))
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
        let cause = match results.next_batch().await.map_err(Setback::into_error) {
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
        let (batches_to, results) = Results::local();
        if self.owns(vgroup) {
            self.start_fragment(vgroup, fragment, reader, batches_to, in_frames);
        } else {
            let letter = Letter::Query(vgroup, fragment, reader, batches_to);
            self.mailboxes.post(self.mailboxes.core_of(vgroup), letter).await.map_err(Setback::declined)?;
        }
        Ok(results)
    }

    /// The owner's end. Batches that leave the core go `in_frames`.
    pub(super) fn start_fragment(
        &self,
        vgroup: VgroupId,
        fragment: Arc<Frame<Fragment>>,
        reader: Reader,
        batches_to: BatchesTo,
        in_frames: bool,
    ) {
        let (vnode, memory) = (self.replicas.vnode(vgroup), self.resources.memory.queries.clone());
        spawn_producer(batches_to, async move |deliveries| {
            let vnode = vnode?;
            match reader {
                Reader::Leader => drop(vnode.group().read_as_leader().await?),
                Reader::AnyReplica => vnode.group().read().await?,
            }
            vnode.ensure_unsealed()?;
            let queried = Rc::new(QueriedVnode { vnode: vnode.clone(), memory });
            let batches = tidemill_sql::execute_fragment(&fragment, queried);
            Ok(deliver(batches, deliveries, in_frames).await.inspect_err(|cause| vnode.group().note_damage(cause))?)
        });
    }
}

fn naming(vgroup: VgroupId, cause: Error) -> Error {
    match cause.code {
        Code::UNAVAILABLE => error!(UNAVAILABLE, "vgroup {vgroup} could not finish its part of the query: {cause}"),
        _ => cause,
    }
}
