//! Digests: what a TSMA stores. One holds the summaries of one segment's rows, table by table and bucket by bucket.
//!
//! Invariant: a digest depends on nothing but its segment, which never changes. So it is never stale, and it may be
//! missing or thrown away at any time. It is itself stored as a segment, with a row for each bucket.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use serde::{Deserialize, Serialize};
use tidemill_core::catalog::Buckets;
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::scan::{BlockInfo, ScanColumn, Summary, Totals};
use tidemill_core::{Column, ColumnId, Physical, Result, TableId, TimeRange, Value, Values};

use crate::cells::{Cells, Rows};
use crate::read::TIMESTAMPS;
use crate::segment::{Segment, SegmentMeta, StoredRows, totals_of};

/// A bucket's key is the time of its first row. This is the time of its last.
const LAST_TIMES: ScanColumn = ScanColumn { id: ColumnId(1), physical: Physical::Int };
const ROW_COUNTS: ScanColumn = ScanColumn { id: ColumnId(2), physical: Physical::Int };
const NOTHING: Summary = Summary { non_null: 0, totals: None };

/// What the manifest says of a digest.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DigestMeta {
    /// The number of the segment that it sums up.
    pub source: u64,
    pub buckets: Buckets,
    pub file: Option<SegmentMeta>,
}

pub struct Digest {
    pub buckets: Buckets,
    /// `None` if the source has no rows of the supertable.
    pub file: Option<Rc<Segment>>,
    /// Queries pass it over then, and upkeep makes another.
    pub is_damaged: Cell<bool>,
}

/// Stretches of one table's rows, each with a summary of the same columns.
#[derive(Default)]
pub struct Summaries {
    pub blocks: Vec<BlockInfo>,
    /// Block by block.
    pub columns: Vec<Summary>,
}

impl Digest {
    pub fn new(buckets: Buckets, file: Option<Rc<Segment>>) -> Rc<Self> {
        Rc::new(Self { buckets, file, is_damaged: Cell::new(false) })
    }

    pub fn meta(&self, source: u64) -> DigestMeta {
        DigestMeta { source, buckets: self.buckets.clone(), file: self.file.as_ref().map(|file| file.meta.clone()) }
    }

    /// The table's buckets that overlap the range.
    pub async fn read(&self, table: TableId, range: TimeRange, columns: &[ScanColumn]) -> Result<Summaries> {
        let (mut found, mut stored) = (Summaries::default(), Vec::new());
        let Some(file) = &self.file else { return Ok(found) };
        let keys = TimeRange::new(range.first.saturating_sub(self.buckets.length), range.last);
        file.find(table, keys, |rows| stored.push(rows)).await?;
        for rows in stored {
            let (firsts, lasts) = (rows.cells(TIMESTAMPS).await?.column, rows.cells(LAST_TIMES).await?.column);
            let (firsts, lasts, counts) = (firsts.ints(), lasts.ints(), rows.cells(ROW_COUNTS).await?.column);
            let wanted =
                lasts.partition_point(|&last| last < range.first)..firsts.partition_point(|&first| first <= range.last);
            let (start, counts) = (found.columns.len(), counts.ints());
            found.blocks.extend(
                wanted
                    .clone()
                    .map(|at| BlockInfo { rows: counts[at] as usize, range: TimeRange::new(firsts[at], lasts[at]) }),
            );
            found.columns.resize(found.blocks.len() * columns.len(), NOTHING);
            for (position, &column) in columns.iter().enumerate() {
                let slots = found.columns[start..].iter_mut().skip(position).step_by(columns.len()).zip(wanted.clone());
                if column.id == ColumnId::TIMESTAMP {
                    slots.for_each(|(slot, at)| slot.non_null = counts[at] as usize);
                } else {
                    let parts = read_parts(&rows, column).await?;
                    slots.for_each(|(slot, at)| *slot = summary_at(&parts, at));
                }
            }
        }
        Ok(found)
    }
}

/// Where a column's count, minimum, maximum and sum are stored.
fn parts_of(ScanColumn { id, physical }: ScanColumn) -> [ScanColumn; 4] {
    let sum = if physical == Physical::Float { physical } else { Physical::Decimal };
    let physicals = [Physical::Int, physical, physical, sum];
    std::array::from_fn(|part| ScanColumn { id: ColumnId(4 * id.0 + part as u32), physical: physicals[part] })
}

async fn read_parts(rows: &StoredRows, column: ScanColumn) -> Result<[Column; 4]> {
    let ([count, min, max, sum], read) = (parts_of(column), async |part| rows.cells(part).await.map(|it| it.column));
    Ok([read(count).await?, read(min).await?, read(max).await?, read(sum).await?])
}

fn summary_at([counts, least, greatest, sums]: &[Column; 4], at: usize) -> Summary {
    let totals = match (&least.values, &greatest.values, &sums.values) {
        _ if !sums.is_valid(at) => None,
        (Values::Int(min), Values::Int(max), Values::Decimal(sum)) => {
            Some(Totals::Int { min: min[at], max: max[at], sum: sum[at] })
        }
        (Values::UInt(min), Values::UInt(max), Values::Decimal(sum)) => {
            Some(Totals::UInt { min: min[at], max: max[at], sum: sum[at] })
        }
        (Values::Float(min), Values::Float(max), Values::Float(sum)) => {
            Some(Totals::Float { min: min[at], max: max[at], sum: sum[at] })
        }
        _ => None,
    };
    Summary { non_null: counts.ints()[at] as usize, totals }
}

fn parts_at(summary: Summary) -> [Value; 4] {
    let count = Value::Int(summary.non_null as i64);
    match summary.totals {
        None => [count, Value::Null, Value::Null, Value::Null],
        Some(Totals::Int { min, max, sum }) => [count, Value::Int(min), Value::Int(max), Value::Decimal(sum)],
        Some(Totals::UInt { min, max, sum }) => [count, Value::UInt(min), Value::UInt(max), Value::Decimal(sum)],
        Some(Totals::Float { min, max, sum }) => [count, Value::Float(min), Value::Float(max), Value::Float(sum)],
    }
}

fn summarise(column: &Column, rows: Range<usize>) -> Summary {
    let present: Vec<u32> = rows.filter(|&row| column.is_valid(row)).map(|row| row as u32).collect();
    Summary { non_null: present.len(), totals: totals_of(&column.take(&present).values) }
}

fn combined(earlier: Summary, later: Summary) -> Summary {
    use Totals::*;
    let totals = match (earlier.totals, later.totals) {
        (_, totals) if earlier.non_null == 0 => totals,
        (totals, _) if later.non_null == 0 => totals,
        (Some(Int { min, max, sum }), Some(Int { min: low, max: high, sum: more })) => {
            Some(Int { min: min.min(low), max: max.max(high), sum: sum + more })
        }
        (Some(UInt { min, max, sum }), Some(UInt { min: low, max: high, sum: more })) => {
            Some(UInt { min: min.min(low), max: max.max(high), sum: sum + more })
        }
        (Some(Float { min, max, sum }), Some(Float { min: low, max: high, sum: more })) => {
            Some(Float { min: min.min(low), max: max.max(high), sum: sum + more })
        }
        _ => None,
    };
    Summary { non_null: earlier.non_null + later.non_null, totals }
}

/// Adds later rows to a block and its summaries.
pub fn extend(block: &mut BlockInfo, summaries: &mut [Summary], later: BlockInfo, more: &[Summary]) {
    (block.rows, block.range.last) = (block.rows + later.rows, later.range.last);
    summaries.iter_mut().zip(more).for_each(|(summary, more)| *summary = combined(*summary, *more));
}

impl Summaries {
    /// Adds rows that follow those added before, each to its bucket.
    pub async fn add(&mut self, rows: &StoredRows, buckets: &Buckets, columns: &[ScanColumn]) -> Result<()> {
        let (times, mut runs, mut start) = (rows.cells(TIMESTAMPS).await?.column, Vec::new(), 0);
        let times = times.ints();
        while let Some(&first) = times.get(start) {
            let last = buckets.end_of(first);
            let end = start + times[start..].partition_point(|&time| time <= last);
            match self.blocks.last_mut().filter(|open| buckets.end_of(open.range.first) == last) {
                Some(open) => (open.rows, open.range.last) = (open.rows + end - start, times[end - 1]),
                None => self.blocks.push(BlockInfo { rows: end - start, range: TimeRange::new(first, times[end - 1]) }),
            }
            runs.push((self.blocks.len() - 1, start..end));
            start = end;
        }
        self.columns.resize(self.blocks.len() * columns.len(), NOTHING);
        for (position, &column) in columns.iter().enumerate() {
            let values = rows.cells(column).await?.column;
            for (block, run) in &runs {
                let summary = &mut self.columns[block * columns.len() + position];
                *summary = combined(*summary, summarise(&values, run.clone()));
            }
            yield_if_needed().await;
        }
        Ok(())
    }

    /// Takes out the first `count` blocks, as a digest stores them.
    pub fn take_rows(&mut self, count: usize, columns: &[ScanColumn]) -> Rows {
        let integers =
            |of: fn(&BlockInfo) -> i64| Cells::from(Values::Int(self.blocks[..count].iter().map(of).collect()));
        let mut stored = vec![
            (TIMESTAMPS.id, integers(|block| block.range.first)),
            (LAST_TIMES.id, integers(|block| block.range.last)),
            (ROW_COUNTS.id, integers(|block| block.rows as i64)),
        ];
        for (position, &column) in columns.iter().enumerate() {
            let mut parts = parts_of(column).map(|part| (part.id, Cells::absent(part.physical, 0)));
            for &summary in self.columns.iter().skip(position).step_by(columns.len()).take(count) {
                parts.iter_mut().zip(parts_at(summary)).for_each(|((_, cells), value)| cells.column.push(&value));
            }
            stored.extend(parts);
        }
        self.blocks.drain(..count);
        self.columns.drain(..count * columns.len());
        Rows { columns: stored }
    }
}
