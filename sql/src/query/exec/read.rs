//! The three ways in which a scan's findings leave it: as tables, as rows, or as aggregates.

use std::ops::Range;
use std::rc::Rc;

use tidemill_core::memory::MemoryPool;
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::scan::{BlockInfo, Latest, Summary};
use tidemill_core::{Batch, Result};

use super::aggregate::{Aggregator, Results};
use super::scanner::Scanner;
use super::{more_to_come, pull};
use crate::BatchStream;
use crate::query::function::{Aggregate, Call};
use crate::query::rows::{BATCH_ROWS, append, placeholder};
use crate::query::scan::Access;
use crate::query::stage::Aggregation;

/// Where rows are wide, a batch ends here rather than at [`BATCH_ROWS`].
const BATCH_BYTES: usize = 1 << 20;

pub fn tables(mut scanner: Scanner) -> BatchStream {
    pull(async move || Ok(scanner.load_tables().await?.map(|rows| Batch::new(std::mem::take(&mut scanner.keys), rows))))
}

/// Joins small blocks, so that what follows pays its costs once for many tables, but not beyond `rows_wanted`.
pub fn rows(mut scanner: Scanner, rows_wanted: u64) -> BatchStream {
    let enough = rows_wanted.min(BATCH_ROWS as u64 * 3 / 4) as usize;
    let (mut pending, mut in_table) = (Batch::default(), false);
    pull(async move || {
        if !in_table && scanner.next_table().await?.is_none() {
            return Ok((pending.rows > 0).then(|| std::mem::take(&mut pending)));
        }
        let block = scanner.next_block().await?;
        in_table = block.is_some();
        let Some(block) = block else { return more_to_come() };
        let (mut batch, _) = scanner.read(block, false).await?;
        if scanner.scan.descending {
            batch = batch.take(&(0..batch.rows as u32).rev().collect::<Vec<_>>());
        }
        if pending.rows > 0 && batch.rows > 0 {
            // Growing step by step would copy the rows several times.
            let rows_max = BATCH_BYTES / (8 * batch.columns.len().max(1));
            pending.reserve((enough + enough / 2).min(rows_max).saturating_sub(pending.rows));
        }
        append(&mut pending, batch);
        let is_full = pending.rows >= enough || pending.size_bytes() >= BATCH_BYTES;
        if is_full { Ok(Some(std::mem::take(&mut pending))) } else { more_to_come() }
    })
}

pub fn aggregate(scanner: Scanner, aggregation: Aggregation, pool: &MemoryPool) -> BatchStream {
    let Access::Aggregate { by_table, latest } = scanner.scan.access else {
        unreachable!("the scan feeds an aggregation")
    };
    let source = |call: &Call| match call.argument {
        _ if !call.reads_summaries() => None,
        Some(argument) => scanner.scan.outputs[argument].as_column().map(Some),
        None => Some(None),
    };
    let summarised = aggregation.calls.iter().map(source).collect();
    let gist_fields = aggregation.calls.iter().filter_map(|call| scanner.scan.field_under(call)).collect();
    let spec = Rc::new(aggregation);
    let mut feeder =
        Feeder { aggregator: Aggregator::new(spec.clone(), pool), scanner, spec, summarised, gist_fields, table: None };
    let (mut results, mut goes_on): (Option<Results>, _) = (None, true);
    pull(async move || {
        if let Some(batch) = results.as_mut().map(Results::next).transpose()?.flatten() {
            return Ok(Some(batch));
        }
        results = None;
        goes_on = match latest {
            _ if !goes_on => return Ok(None),
            Some(wanted) => feeder.feed_latest(wanted).await?,
            None => feeder.feed_table().await?,
        };
        if !goes_on || feeder.aggregator.should_flush(by_table) {
            results = Some(feeder.aggregator.flush());
        }
        more_to_come()
    })
}

/// Feeds a scan's tables to an aggregator. Each step returns whether there may be more.
struct Feeder {
    scanner: Scanner,
    aggregator: Aggregator,
    spec: Rc<Aggregation>,
    /// If summaries serve every call: the field that each reads, or `None` for one that counts rows.
    summarised: Option<Vec<Option<usize>>>,
    /// With a TSMA: the field that each call reads.
    gist_fields: Vec<usize>,
    /// A table that was left unfinished, so that partial states could be flushed.
    table: Option<usize>,
}

impl Feeder {
    async fn feed_latest(&mut self, wanted: Latest) -> Result<bool> {
        if self.scanner.load_tables().await?.is_none() {
            return Ok(false);
        }
        let (batch, tables) = self.scanner.read_latest(wanted).await?;
        let mut end = 0;
        let part = |same: &[u32]| {
            end += same.len();
            (self.aggregator.partition(&self.scanner.keys, same[0] as usize), end - same.len()..end)
        };
        let parts: Vec<_> = tables.chunk_by(u32::eq).map(part).collect();
        self.update(batch, parts).map(|()| true)
    }

    async fn feed_table(&mut self) -> Result<bool> {
        if self.table.is_none() {
            self.table = self.scanner.next_table().await?;
        }
        let Some(table) = self.table.take() else { return Ok(false) };
        let partition = self.aggregator.partition(&self.scanner.keys, table);
        while let Some(block) = self.scanner.next_block().await? {
            let mut rest = self.scanner.range();
            if self.aggregator.is_settled(partition, rest.intersection(block.range)) {
                self.scanner.count(|counts| counts.blocks_pruned += 1);
                if self.scanner.scan.descending {
                    rest.last = block.range.last
                } else {
                    rest.first = block.range.first
                }
                if self.aggregator.is_settled(partition, rest) {
                    break;
                }
            } else {
                self.feed_block(partition, block).await?;
            }
            if self.aggregator.should_flush(false) {
                self.table = Some(table);
                break;
            }
            yield_if_needed().await;
        }
        self.aggregator.count_memory().map(|()| true)
    }

    async fn feed_block(&mut self, partition: u32, block: BlockInfo) -> Result<()> {
        let gists = self.scanner.gists(&self.gist_fields);
        if let Some(added) = gists.map(|gists| self.aggregator.add_gists(partition, block.range.first, gists)) {
            self.scanner.summarised(block);
            return added;
        }
        if let Some(summaries) = self.summaries(block).await? {
            let range = self.scanner.range();
            let is_all_wanted = range.covers(block.range) && !self.scanner.has_filter();
            if let Some(window) = self.aggregator.window_holding(block.range).filter(|_| is_all_wanted) {
                self.aggregator.add_summaries(partition, window, &summaries);
                self.scanner.summarised(block);
                return Ok(());
            }
            if self.aggregator.is_unbeaten(partition, range.intersection(block.range), &summaries) {
                self.scanner.count(|counts| counts.blocks_pruned += 1);
                return Ok(());
            }
        }
        let (batch, rows) = self.scanner.read(block, true).await?;
        self.update(batch, [(partition, rows)])
    }

    fn update(&mut self, mut batch: Batch, parts: impl IntoIterator<Item = (u32, Range<usize>)>) -> Result<()> {
        batch.columns.splice(0..0, (0..self.spec.keys).map(|_| placeholder()));
        self.aggregator.update_parts(&batch, parts)
    }

    async fn summaries(&mut self, block: BlockInfo) -> Result<Option<Vec<Summary>>> {
        let Some(fields) = &self.summarised else { return Ok(None) };
        let mut summaries = Vec::with_capacity(fields.len());
        for (field, call) in fields.iter().zip(&self.spec.calls) {
            let summary = match *field {
                Some(field) => self.scanner.summary(field).await?,
                None => Some(Summary { non_null: block.rows, totals: None }),
            };
            let suffices = |it: &Summary| it.totals.is_some() || it.non_null == 0 || call.function == Aggregate::Count;
            let Some(summary) = summary.filter(suffices) else { return Ok(None) };
            summaries.push(summary);
        }
        Ok(Some(summaries))
    }
}
