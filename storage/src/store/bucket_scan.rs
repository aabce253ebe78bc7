//! A scan that gives a TSMA's buckets in place of their rows wherever that changes nothing.
//!
//! Invariant: a bucket stands for its rows only if no other segment, cached chunk or later deletion reaches in between
//! its first row and its last, and it lies within the scan's range and one window. All else is read as rows, from the
//! same snapshot.

use std::collections::VecDeque;
use std::rc::Rc;

use tidemill_core::scan::{BlockInfo, BucketUse, Gist, ScanColumn, ScanSpec, Summary};
use tidemill_core::{Code, Column, ColumnId, Physical, Result, TableId, TimeRange, bail};

use super::Store;
use crate::digest::{Summaries, extend};
use crate::memtable::{Chunk, Memtable};
use crate::read::{Block, Piece, Selection, TableReader};
use crate::segment::Segment;
use crate::version::Version;

/// Bounds the memory of a scan, however long DURATION is.
const BUCKETS_AT_ONCE: i64 = 4096;

/// Walks one table's blocks in ascending order. Those that come from buckets have gists, and cannot be read.
pub struct BucketScan {
    spec: Rc<ScanSpec>,
    how: Rc<BucketUse>,
    version: Rc<Version>,
    cached: Vec<(Rc<Memtable>, Chunk)>,
    /// Its range is what no step covers yet. `None` if the table was dropped.
    unplanned: Option<Selection>,
    steps: VecDeque<Step>,
    reader: Option<TableReader>,
    current: Option<Current>,
}

enum Step {
    Summarised(BlockInfo, Vec<Gist>),
    Rows(Selection),
}

enum Current {
    Summarised(Vec<Gist>),
    Rows(Block),
}

/// Where some rows lie and, if they are a bucket that nothing has spoilt so far, its place among those found.
struct Span {
    range: TimeRange,
    bucket: Option<usize>,
}

impl Store {
    /// The table's rows as of now.
    pub fn scan_buckets(&self, table: TableId, spec: Rc<ScanSpec>, how: Rc<BucketUse>) -> BucketScan {
        let range = spec.range.intersection(self.live_range());
        let mut cached = Vec::new();
        for memtable in self.state.borrow().memtables() {
            cached.extend(memtable.chunks(table, range).into_iter().map(|chunk| (memtable.clone(), chunk)));
        }
        let (version, unplanned) = (self.version(), self.select(table, range, false));
        let (steps, reader, current) = Default::default();
        BucketScan { spec, how, version, cached, unplanned, steps, reader, current }
    }
}

impl BucketScan {
    pub async fn advance(&mut self) -> Result<Option<BlockInfo>> {
        self.current = None;
        loop {
            if let Some(reader) = &mut self.reader
                && let Some(block) = reader.next_block().await?
            {
                let info = block.info();
                self.current = Some(Current::Rows(block));
                return Ok(Some(info));
            }
            self.reader = None;
            match self.steps.pop_front() {
                Some(Step::Summarised(info, summaries)) => {
                    self.current = Some(Current::Summarised(summaries));
                    return Ok(Some(info));
                }
                Some(Step::Rows(selection)) => {
                    let range = selection.range;
                    let cached = self.cached.iter().filter(|(_, chunk)| chunk.range.overlaps(range));
                    let pieces = cached.map(|(memtable, chunk)| Piece::cached(memtable.clone(), *chunk));
                    self.reader = Some(TableReader::with_cached(selection, self.version.file_sets.clone(), pieces));
                }
                None => match self.unplanned.take().filter(|rest| !rest.range.is_empty()) {
                    Some(rest) => self.plan_stretch(rest).await?,
                    None => return Ok(None),
                },
            }
        }
    }

    pub fn summary(&self, column: usize) -> Result<Option<Summary>> {
        match self.current.as_ref().expect("the scan is at a block") {
            Current::Summarised(summaries) => Ok(Some(summaries[column].summary)),
            Current::Rows(block) => block.summary(self.spec.columns[column]),
        }
    }

    /// One for each column, if the block comes from buckets.
    pub fn gists(&self) -> Option<&[Gist]> {
        if let Some(Current::Summarised(gists)) = &self.current { Some(gists) } else { None }
    }

    pub async fn read(&self, column: usize) -> Result<Column> {
        match self.current.as_ref().expect("the scan is at a block") {
            Current::Summarised(_) => {
                bail!(INTERNAL, "a TSMA was asked for rows; add /*+ SKIP_TSMA() */, and report it")
            }
            Current::Rows(block) => Ok(block.cells(self.spec.columns[column]).await?.column),
        }
    }

    /// Makes the steps for the start of the range, as far as it involves one file set.
    async fn plan_stretch(&mut self, mut selection: Selection) -> Result<()> {
        let (version, rest) = (self.version.clone(), selection.range);
        let set = version.file_sets.get(version.file_sets.partition_point(|set| set.range.last < rest.first));
        if let Some(set) = set {
            let reach = self.how.buckets.length.saturating_mul(BUCKETS_AT_ONCE);
            let end = self.how.buckets.end_of(set.range.first.max(rest.first).saturating_add(reach));
            selection.range.last = rest.last.min(set.range.last).min(end);
        }
        let (stretch, mut found) = (selection.range, Summaries::default());
        let cached = self.cached.iter().map(|(_, chunk)| chunk.range).filter(|range| range.overlaps(stretch));
        let mut spans: Vec<Span> = cached.map(|range| Span { range, bucket: None }).collect();
        for segment in set.iter().flat_map(|set| &set.segments).filter(|it| it.meta.range.overlaps(stretch)) {
            self.survey(segment, &selection, &mut spans, &mut found).await?;
        }
        spans.sort_by_key(|span| span.range.first);
        self.choose_steps(&selection, &spans, found);
        self.unplanned = (stretch.last < rest.last)
            .then(|| Selection { range: TimeRange::new(stretch.last + 1, rest.last), ..selection });
        Ok(())
    }

    /// Adds spans that cover all of the segment's selected rows.
    async fn survey(
        &self,
        segment: &Rc<Segment>,
        Selection { table, range, tombstones, .. }: &Selection,
        spans: &mut Vec<Span>,
        found: &mut Summaries,
    ) -> Result<()> {
        let columns = &self.spec.columns;
        let has_columns = columns.iter().all(|column| self.how.buckets.has_column(column.id));
        if let Some(digest) =
            self.version.digest(segment, &self.how.buckets).filter(|it| has_columns && !it.is_damaged.get())
        {
            match digest.read(*table, *range, columns, &self.how).await {
                Ok(mut more) => {
                    for (&block, summaries) in more.blocks.iter().zip(more.columns.chunks(columns.len())) {
                        let is_sound = range.covers(block.range)
                            && !tombstones.iter().any(|it| it.hits(segment.meta.deletions_applied, block.range))
                            && columns.iter().zip(summaries).all(|(&column, gist)| is_complete(column, &gist.summary));
                        spans.push(Span { range: block.range, bucket: is_sound.then_some(found.blocks.len()) });
                        found.blocks.push(block);
                    }
                    found.columns.append(&mut more.columns);
                    return Ok(());
                }
                Err(cause) if cause.code == Code::DAMAGED => {
                    tracing::warn!("a TSMA's file is made anew from its rows, but check the disk: {cause}");
                    digest.is_damaged.set(true);
                }
                Err(cause) => return Err(cause),
            }
        }
        segment.find(*table, *range, |rows| spans.push(Span { range: rows.entry.range, bucket: None })).await
    }

    /// The spans are in order of their starts. Neighbouring buckets of one window become one step.
    fn choose_steps(&mut self, selection: &Selection, spans: &[Span], mut found: Summaries) {
        let width = self.spec.columns.len();
        let rows = |first, last| Step::Rows(Selection { range: TimeRange::new(first, last), ..selection.clone() });
        // How far the spans so far reach, where the rows that are yet to be read start, and the last step's window.
        let (mut reach, mut rows_from, mut window_end) = (None, None, None);
        for (position, span) in spans.iter().enumerate() {
            let TimeRange { first, last } = span.range;
            let is_alone = reach < Some(first) && spans.get(position + 1).is_none_or(|next| next.range.first > last);
            reach = reach.max(Some(last));
            let same_window = window_end.filter(|&end| first <= end);
            let bucket = span.bucket.filter(|_| is_alone);
            let bucket = bucket.map(|at| (at, same_window.unwrap_or_else(|| (self.how.window_end)(first))));
            let Some((at, end)) = bucket.filter(|&(_, end)| last <= end) else {
                rows_from.get_or_insert(first.max(selection.range.first));
                continue;
            };
            self.steps.extend(rows_from.take().map(|from| rows(from, first - 1)));
            let (block, summaries) = (found.blocks[at], found.take_gists(at, width));
            match self.steps.back_mut() {
                Some(Step::Summarised(open, sums)) if same_window.is_some() => extend(open, sums, block, summaries),
                _ => self.steps.push_back(Step::Summarised(block, summaries.collect())),
            }
            window_end = Some(end);
        }
        self.steps.extend(rows_from.map(|from| rows(from, selection.range.last)));
    }
}

/// A NaN leaves a column of floats without totals.
fn is_complete(column: ScanColumn, summary: &Summary) -> bool {
    let has_totals = matches!(column.physical, Physical::Int | Physical::UInt | Physical::Float);
    summary.totals.is_some() || summary.non_null == 0 || !has_totals || column.id == ColumnId::TIMESTAMP
}
