//! Sends a fragment to its vnodes, all at once, and brings their batches together as they arrive.

use std::rc::Rc;
use std::task::{Context, Poll};

use futures_util::StreamExt;
use tidemill_core::frame::Frame;
use tidemill_core::{Batch, Result, Values};

use super::counts::{Counts, without_counts};
use super::virtual_table::VirtualTables;
use super::{pull, run_remote};
use crate::query::Fragment;
use crate::query::plan::{Gathering, Tables};
use crate::query::rows::append;
use crate::{BatchStream, Cluster};

/// A vnode numbers its partitions below this bit, and the vnode's own number goes above it.
const VNODE_SHIFT: u32 = 48;

pub fn gather(tables: Tables, cluster: &Rc<dyn Cluster>) -> BatchStream {
    let gathering = tables.gathering();
    if !tables.is_virtual {
        return from_vnodes(gathering, &tables.counts, cluster);
    }
    let Gathering { remote, vgroups, partition } = gathering;
    let counts = Vec::from_iter(remote.analyze.then_some(tables.counts));
    let vnode = VirtualTables::new(tables.reader, vgroups, &tables.database);
    interleave([without_counts(run_remote(remote, Rc::new(vnode)), counts)], partition)
}

pub fn from_vnodes(gathering: Gathering, counts: &Counts, cluster: &Rc<dyn Cluster>) -> BatchStream {
    let Gathering { remote, vgroups, partition } = gathering;
    let counts = Vec::from_iter(remote.analyze.then(|| counts.clone()));
    let fragment = Frame::new(&Fragment::Query(Box::new(remote)));
    let run = |vgroup| without_counts(cluster.run_fragment(vgroup, fragment.clone()), counts.clone());
    interleave(vgroups.into_iter().map(run), partition)
}

fn interleave(inputs: impl IntoIterator<Item = BatchStream>, partition: Option<usize>) -> BatchStream {
    let inputs = inputs.into_iter().map(|batches| Input { batches: Some(batches), held: Batch::default() }).collect();
    let mut gather = Gather { inputs, partition, next: 0, is_bound: false };
    pull(async move || {
        let Some((input, batch)) = std::future::poll_fn(|context| gather.poll_any(context)).await else {
            return Ok(None);
        };
        Ok(Some(gather.arrange(input, batch.transpose()?)))
    })
}

struct Input {
    /// `None` once it has ended.
    batches: Option<BatchStream>,
    /// The start of a partition whose end has not come.
    held: Batch,
}

struct Gather {
    inputs: Vec<Input>,
    partition: Option<usize>,
    /// The input to ask first.
    next: usize,
    /// Whether a partition of that input is partly given out, so that no other input may come between.
    is_bound: bool,
}

impl Gather {
    /// An input's next batch, or its end. Every input is polled, which starts it, before any is waited for.
    fn poll_any(&mut self, context: &mut Context<'_>) -> Poll<Option<(usize, Option<Result<Batch>>)>> {
        let count = self.inputs.len();
        for position in (0..if self.is_bound { 1 } else { count }).map(|step| (self.next + step) % count) {
            if let Some(Poll::Ready(batch)) =
                self.inputs[position].batches.as_mut().map(|it| it.poll_next_unpin(context))
            {
                return Poll::Ready(Some((position, batch)));
            }
        }
        if self.inputs.iter().any(|input| input.batches.is_some()) { Poll::Pending } else { Poll::Ready(None) }
    }

    /// Returns the rows that can go on now.
    fn arrange(&mut self, position: usize, batch: Option<Batch>) -> Batch {
        let input = &mut self.inputs[position];
        (self.next, self.is_bound) = (position + 1, false);
        let Some(mut batch) = batch else {
            input.batches = None;
            return std::mem::take(&mut input.held);
        };
        let Some(partition) = self.partition else { return batch };
        if let Values::Int(numbers) = &mut batch.columns[partition].values {
            numbers.iter_mut().for_each(|number| *number |= (position as i64) << VNODE_SHIFT);
        }
        append(&mut input.held, batch);
        let all = std::mem::take(&mut input.held);
        let numbers = all.columns[partition].ints();
        let Some(last_whole) = numbers.iter().rposition(|number| Some(number) != numbers.last()) else {
            (self.next, self.is_bound) = (position, true);
            return all;
        };
        input.held = all.slice(last_whole + 1..all.rows);
        all.slice(0..last_whole + 1)
    }
}
