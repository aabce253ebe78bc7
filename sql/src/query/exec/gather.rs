//! Sends a fragment to its vnodes, all at once, and brings their batches together as they arrive.

use std::cell::Cell;
use std::rc::Rc;
use std::task::{Context, Poll};

use futures_util::{StreamExt, stream};
use tidemill_core::frame::Frame;
use tidemill_core::{Batch, Result, Values};

use super::virtual_table::VirtualTables;
use super::{ScanCounts, more_to_come, pull, run_remote};
use crate::query::Fragment;
use crate::query::plan::{Gathering, Tables};
use crate::query::rows::{append, column_of};
use crate::{BatchStream, Cluster};

/// A vnode numbers its partitions below this bit, and the vnode's own number goes above it.
const VNODE_SHIFT: u32 = 48;

type Counts = Rc<Cell<ScanCounts>>;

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

/// Puts the counts so far, a column for each scan, before every batch and after the last. Without scans it does nothing.
pub fn with_counts(batches: BatchStream, scans: Vec<Counts>) -> BatchStream {
    if scans.is_empty() {
        return batches;
    }
    let rows = ScanCounts::default().numbers().len();
    let counts = move || Batch::new(scans.iter().map(|scan| column_of(scan.get().numbers())).collect(), rows);
    let batches = batches.map(Some).chain(stream::iter([None]));
    Box::pin(batches.flat_map(move |batch| stream::iter([Some(Ok(counts())), batch].into_iter().flatten())))
}

/// Takes those counts out of a stream again, and adds them to the totals.
pub fn without_counts(input: BatchStream, totals: Vec<Counts>) -> BatchStream {
    if totals.is_empty() {
        return input;
    }
    let (mut input, mut known) =
        (input.zip(stream::iter(0..)).fuse(), vec![ScanCounts::default().numbers(); totals.len()]);
    pull(async move || {
        let Some((batch, position)) = input.next().await else { return Ok(None) };
        let batch = batch?;
        if position % 2 == 1u64 {
            return Ok(Some(batch));
        }
        for ((total, known), column) in totals.iter().zip(&mut known).zip(&batch.columns) {
            let (now, sums) = (column.ints(), total.get().numbers());
            total.set(ScanCounts::from_numbers(std::array::from_fn(|count| sums[count] + now[count] - known[count])));
            known.copy_from_slice(now);
        }
        more_to_come()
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
