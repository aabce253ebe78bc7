//! The way of batches from a fragment or a qnode's task to its reader, on this core, another core or another node.
//!
//! Invariant: a result ends in an error unless its producer said that it was complete, and dropping it stops the
//! producer.

use std::panic::AssertUnwindSafe;

use flume::{Receiver, Sender};
use futures_lite::future;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use tidemill_core::frame::Frame;
use tidemill_core::runtime::{Queue, spawn};
use tidemill_core::{Batch, Error, Result, bail, error};
use tidemill_sql::BatchStream;

use crate::mailbox::{BatchesTo, Delivery, stopped};
use crate::peer::{Answer, Call};
use crate::replica::Setback;

/// How far a producer may run ahead of its reader.
const BATCHES_AHEAD: usize = 4;

/// The reader's end.
pub(super) enum Results {
    Local { delivered: Receiver<Delivery>, _interest: Sender<()> },
    Remote(Call),
}

impl Results {
    /// With the end for a producer on this node.
    pub fn local() -> (BatchesTo, Self) {
        let ((deliveries, delivered), (interested, interest)) = (flume::bounded(BATCHES_AHEAD), flume::bounded(0));
        (BatchesTo { deliveries, interest }, Self::Local { delivered, _interest: interested })
    }

    pub async fn next(&self) -> Delivery {
        let delivery = match self {
            Self::Local { delivered, .. } => delivered.recv_async().await.map_err(|_| Setback::declined(stopped())),
            Self::Remote(call) => call.next().await.and_then(|answer| match answer {
                Answer::Started => Ok(Delivery::Started),
                Answer::Batch(bytes) => Ok(Delivery::Frame(Frame::verify(bytes).map_err(Error::from)?)),
                Answer::Reply(reply) => Ok(Delivery::End(reply.into_result().map(drop))),
            }),
        };
        delivery.unwrap_or_else(|setback| Delivery::End(Err(setback)))
    }

    /// For after [`Delivery::Started`]. `None` is the end.
    pub async fn next_batch(&self) -> Result<Option<Batch>, Setback> {
        let batch = match self.next().await {
            Delivery::End(outcome) => return outcome.map(|()| None),
            Delivery::Batch(batch) => Some(batch),
            Delivery::Frame(frame) if matches!(self, Self::Local { .. }) => Some(frame.to_message()),
            Delivery::Frame(frame) => Some(frame.to_message()).filter(Batch::is_well_formed),
            Delivery::Started => None,
        };
        batch.map(Some).ok_or_else(|| error!(BAD_MESSAGE, "another node sent a malformed batch").into())
    }

    /// `first` is what [`Results::next_batch`] has given already.
    pub fn into_stream(self, first: Option<Batch>, explain: impl Fn(Setback) -> Error + Copy + 'static) -> BatchStream {
        let rest = stream::try_unfold(first.is_some().then_some(self), move |results| async move {
            let Some(results) = results else { return Ok(None) };
            Ok(results.next_batch().await.map_err(explain)?.map(|batch| (batch, Some(results))))
        });
        stream::iter(first.map(Ok)).chain(rest).boxed_local()
    }
}

/// Runs `produce` on the query queue until it ends or the reader loses interest, and delivers its outcome as the end.
pub(super) fn spawn_producer(
    BatchesTo { deliveries, interest }: BatchesTo,
    produce: impl AsyncFnOnce(&Sender<Delivery>) -> Result<(), Setback> + 'static,
) {
    let run = async move {
        // A query changes nothing that outlives it, so its panic need not stop the core.
        let outcome = AssertUnwindSafe(produce(&deliveries)).catch_unwind().await;
        let outcome = outcome.unwrap_or_else(|_| {
            bail!(INTERNAL, "the query hit a bug; the log of the node that ran it says where, so please report it")
        });
        deliveries.send_async(Delivery::End(outcome)).await.ok();
    };
    spawn(Queue::Query, future::or(async move { interest.recv_async().await.unwrap_or(()) }, run)).detach();
}

/// Delivers the start, and then each batch. Those that leave the core go `in_frames`.
pub(super) async fn deliver(mut batches: BatchStream, deliveries: &Sender<Delivery>, in_frames: bool) -> Result<()> {
    deliveries.send_async(Delivery::Started).await.map_err(|_| stopped())?;
    while let Some(batch) = batches.try_next().await? {
        let delivery = if in_frames { Delivery::Frame(frame_of(&batch)) } else { Delivery::Batch(batch) };
        deliveries.send_async(delivery).await.map_err(|_| stopped())?;
    }
    Ok(())
}

fn frame_of(batch: &Batch) -> Frame<Batch> {
    let headers_bytes = 64 * (batch.columns.len() + 1);
    Frame::with_capacity(batch, batch.size_bytes() + headers_bytes)
}
