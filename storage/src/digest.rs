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
use tidemill_core::scan::{BlockInfo, BucketUse, Detail, Gist, ScanColumn, Summary, Totals};
use tidemill_core::{Column, ColumnId, Physical, Result, TableId, TimeRange, Value, Values};

use crate::cells::{Cells, Rows};
use crate::read::TIMESTAMPS;
use crate::segment::{Segment, SegmentMeta, StoredRows, totals_of};

/// A bucket's key is the time of its first row. This is the time of its last.
const LAST_TIMES: ScanColumn = ScanColumn { id: ColumnId(1), physical: Physical::Int };
const ROW_COUNTS: ScanColumn = ScanColumn { id: ColumnId(2), physical: Physical::Int };
/// How many of the digest's column ids each column of its source has to itself.
const IDS_PER_COLUMN: u32 = 16;
const NOTHING: Gist = Gist { summary: Summary { non_null: 0, totals: None }, detail: None };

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

/// Stretches of one table's rows, each with a gist of the same columns.
#[derive(Default)]
pub struct Summaries {
    pub blocks: Vec<BlockInfo>,
    /// Block by block.
    pub columns: Vec<Gist>,
}

impl Digest {
    pub fn new(buckets: Buckets, file: Option<Rc<Segment>>) -> Rc<Self> {
        Rc::new(Self { buckets, file, is_damaged: Cell::new(false) })
    }

    pub fn meta(&self, source: u64) -> DigestMeta {
        DigestMeta { source, buckets: self.buckets.clone(), file: self.file.as_ref().map(|file| file.meta.clone()) }
    }

    /// The table's buckets that overlap the range.
    pub async fn read(
        &self,
        table: TableId,
        range: TimeRange,
        columns: &[ScanColumn],
        how: &BucketUse,
    ) -> Result<Summaries> {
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
                    for (slot, at) in slots {
                        let [first, last] = [firsts[at], lasts[at]].map(|time| (time, Value::Int(time)));
                        slot.summary.non_null = counts[at] as usize;
                        slot.detail = how.wants_details.then(|| Box::new(Detail { first, last, squares: 0.0 }));
                    }
                    continue;
                }
                let (summaries, details) = parts_of(column);
                let summaries = read_parts(&rows, summaries).await?;
                let is_detailed = how.wants_details && self.buckets.has_detail(column.id);
                let details = if is_detailed { Some(read_parts(&rows, details).await?) } else { None };
                for (slot, at) in slots {
                    let detail = details.as_ref().and_then(|parts| detail_at(parts, at));
                    *slot = Gist { summary: summary_at(&summaries, at), detail };
                }
            }
        }
        Ok(found)
    }
}

/// Where a column's count, minimum, maximum and sum are stored, and then its first and last value, each after its
/// time, and its squares.
fn parts_of(ScanColumn { id, physical }: ScanColumn) -> ([ScanColumn; 4], [ScanColumn; 5]) {
    use Physical::{Decimal, Float, Int};
    let mut ids = (IDS_PER_COLUMN * id.0..).map(ColumnId);
    let mut part = |physical| ScanColumn { id: ids.next().expect("there is no end of ids"), physical };
    let summaries = [Int, physical, physical, if physical == Float { Float } else { Decimal }].map(&mut part);
    (summaries, [Int, physical, Int, physical, Float].map(part))
}

async fn read_parts<const N: usize>(rows: &StoredRows, parts: [ScanColumn; N]) -> Result<[Column; N]> {
    let mut columns = parts.map(|part| Column::new(part.physical));
    for (column, part) in columns.iter_mut().zip(parts) {
        *column = rows.cells(part).await?.column;
    }
    Ok(columns)
}

fn detail_at([first_times, firsts, last_times, lasts, squares]: &[Column; 5], at: usize) -> Option<Box<Detail>> {
    let Value::Float(squares) = squares.value(at) else { return None };
    let (first, last) = ((first_times.ints()[at], firsts.value(at)), (last_times.ints()[at], lasts.value(at)));
    Some(Box::new(Detail { first, last, squares }))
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

fn parts_at(Gist { summary, detail }: Gist) -> impl Iterator<Item = Value> {
    let totals = match summary.totals {
        None => [const { Value::Null }; 3],
        Some(Totals::Int { min, max, sum }) => [Value::Int(min), Value::Int(max), Value::Decimal(sum)],
        Some(Totals::UInt { min, max, sum }) => [Value::UInt(min), Value::UInt(max), Value::Decimal(sum)],
        Some(Totals::Float { min, max, sum }) => [Value::Float(min), Value::Float(max), Value::Float(sum)],
    };
    let detail = detail.map_or([const { Value::Null }; 5], |detail| {
        let Detail { first, last, squares } = *detail;
        [Value::Int(first.0), first.1, Value::Int(last.0), last.1, Value::Float(squares)]
    });
    [Value::Int(summary.non_null as i64)].into_iter().chain(totals).chain(detail)
}

fn summarise(column: &Column, times: &[i64], rows: Range<usize>, is_detailed: bool) -> Gist {
    let present: Vec<u32> = rows.filter(|&row| column.is_valid(row)).map(|row| row as u32).collect();
    let values = column.take(&present).values;
    let summary = Summary { non_null: present.len(), totals: totals_of(&values) };
    let ends = present.first().zip(present.last()).filter(|_| is_detailed);
    let detail = ends.map(|(&first, &last)| {
        let [first, last] = [first, last].map(|row| (times[row as usize], column.value(row as usize)));
        Box::new(Detail { first, last, squares: summary.mean().map_or(0.0, |mean| squares_around(mean, &values)) })
    });
    Gist { summary, detail }
}

fn squares_around(mean: f64, values: &Values) -> f64 {
    let square = |value: f64| (value - mean) * (value - mean);
    match values {
        Values::Int(values) => values.iter().map(|&value| square(value as f64)).sum(),
        Values::UInt(values) => values.iter().map(|&value| square(value as f64)).sum(),
        Values::Float(values) => values.iter().copied().map(square).sum(),
        _ => 0.0,
    }
}

fn append(gist: &mut Gist, later: Gist) {
    match (&mut gist.detail, later.detail) {
        (Some(detail), Some(more)) => {
            let (count, added) = (gist.summary.non_null as f64, later.summary.non_null as f64);
            let distance = gist.summary.mean().zip(later.summary.mean()).map_or(0.0, |(mean, other)| other - mean);
            detail.squares += more.squares + count * added / (count + added) * distance * distance;
            detail.last = more.last;
        }
        (detail @ None, more) => *detail = more,
        (Some(_), None) => {}
    }
    gist.summary = combined(gist.summary, later.summary);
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

/// Adds later rows to a block and its gists.
pub fn extend(block: &mut BlockInfo, gists: &mut [Gist], later: BlockInfo, more: impl Iterator<Item = Gist>) {
    (block.rows, block.range.last) = (block.rows + later.rows, later.range.last);
    gists.iter_mut().zip(more).for_each(|(gist, more)| append(gist, more));
}

impl Summaries {
    /// Takes out one block's gists.
    pub fn take_gists(&mut self, block: usize, width: usize) -> impl Iterator<Item = Gist> {
        self.columns[block * width..][..width].iter_mut().map(|gist| std::mem::replace(gist, NOTHING))
    }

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
                let gist = summarise(&values, times, run.clone(), buckets.has_detail(column.id));
                append(&mut self.columns[block * columns.len() + position], gist);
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
            let (summaries, details) = parts_of(column);
            let mut parts: Vec<_> =
                summaries.iter().chain(&details).map(|part| (part.id, Cells::absent(part.physical, 0))).collect();
            for gist in self.columns.iter_mut().skip(position).step_by(columns.len()).take(count) {
                let values = parts_at(std::mem::replace(gist, NOTHING));
                parts.iter_mut().zip(values).for_each(|((_, cells), value)| cells.column.push(&value));
            }
            stored.extend(parts);
        }
        self.blocks.drain(..count);
        self.columns.drain(..count * columns.len());
        Rows { columns: stored }
    }
}
