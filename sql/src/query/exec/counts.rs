//! What scans count for EXPLAIN ANALYZE, and how the counts travel from the vnodes among a fragment's batches.

use std::cell::Cell;
use std::rc::Rc;

use futures_util::{StreamExt, stream};
use tidemill_core::Batch;

use super::{more_to_come, pull};
use crate::BatchStream;
use crate::query::rows::column_of;

pub type Counts = Rc<Cell<ScanCounts>>;

/// What a scan did. Blocks outside its time range never reach it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ScanCounts {
    pub tables: i64,
    pub blocks_pruned: i64,
    pub blocks_summarised: i64,
    pub blocks_decoded: i64,
    /// The rows that were decoded, lie within the time range and passed the filter.
    pub rows: i64,
}

impl ScanCounts {
    pub fn numbers(self) -> [i64; 5] {
        [self.tables, self.blocks_pruned, self.blocks_summarised, self.blocks_decoded, self.rows]
    }

    pub fn from_numbers([tables, blocks_pruned, blocks_summarised, blocks_decoded, rows]: [i64; 5]) -> Self {
        Self { tables, blocks_pruned, blocks_summarised, blocks_decoded, rows }
    }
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
