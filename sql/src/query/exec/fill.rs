//! FILL and INTERP: both put a row at each step of a regular timeline, from the rows on either side of it.

use futures_util::TryStreamExt;
use tidemill_core::memory::MemoryPool;
use tidemill_core::{Batch, Column, DataType, TimeRange, Value, Values, bail};

use super::streaming::each;
use super::{more_to_come, pull};
use crate::BatchStream;
use crate::query::grid::{Grid, Length};
use crate::query::rows::{
    BATCH_ROWS, NO_ROW, Native, append, column_of, interleave, keep, nullable_column_of, partition_runs, take_or_null,
};
use crate::query::stage::{FILLED_ROWS_MAX, Fill, Filled, Filling, Instants, Interp};
use crate::time::{Duration, Unit};

const TIME: usize = 0;

/// A step of the timeline, and its neighbours in its partition. They are the same row if one lies exactly there.
#[derive(Clone, Copy)]
struct Point {
    step: i64,
    time: i64,
    before: u32,
    after: u32,
    /// Any row of the partition.
    own: u32,
}

impl Point {
    fn exact(self) -> u32 {
        if self.before == self.after { self.before } else { NO_ROW }
    }
}

trait Resampler {
    /// The first and last step for a partition with rows at these times.
    fn steps(&self, times: &[i64]) -> (i64, i64);

    /// `None` once the timeline has ended.
    fn time(&self, step: i64) -> Option<i64>;

    /// Comes before the points of each new batch of partitions.
    fn prepare(&mut self, _rows: &mut Batch) {}

    fn build(&self, rows: &Batch, points: Vec<Point>) -> Batch;
}

/// Regroups rows so that no partition spans two batches.
fn whole_partitions(mut input: BatchStream, partition: Option<usize>, pool: &MemoryPool) -> BatchStream {
    let (mut held, mut memory, mut is_done) = (Batch::default(), pool.reservation(), false);
    pull(async move || {
        let batch = if is_done { None } else { input.try_next().await? };
        let Some(batch) = batch else {
            return Ok((!std::mem::replace(&mut is_done, true)).then(|| std::mem::take(&mut held)));
        };
        let last_start = partition_runs(&batch, partition).last().map_or(0, |(_, rows)| rows.start);
        let number = |batch: &Batch| partition.map(|column| batch.columns[column].ints()[0]);
        if last_start == 0 && (held.rows == 0 || number(&held) == number(&batch)) {
            append(&mut held, batch);
            memory.try_resize(held.size_bytes())?;
            return more_to_come();
        }
        append(&mut held, batch.slice(0..last_start));
        Ok(Some(std::mem::replace(&mut held, batch.slice(last_start..batch.rows))))
    })
}

/// How far a partition has been resampled.
struct Walk {
    rows: std::ops::Range<usize>,
    step: i64,
    last_step: i64,
    /// The first row not before the step, and the first of the rows at the time before that row's.
    after: usize,
    before: u32,
}

/// `fallback` takes the place of an input without rows.
fn resample(
    input: BatchStream,
    partition: Option<usize>,
    mut fallback: Option<Batch>,
    mut resampler: impl Resampler + 'static,
    pool: &MemoryPool,
) -> BatchStream {
    let mut input = whole_partitions(input, partition, pool);
    let (mut rows, mut walks, mut given) = (Batch::default(), Vec::<Walk>::new(), 0);
    pull(async move || {
        if walks.is_empty() {
            let Some(next) = input.try_next().await?.or(fallback.take()) else { return Ok(None) };
            rows = next;
            resampler.prepare(&mut rows);
            let runs = partition_runs(&rows, partition).map(|(_, run)| run).chain((rows.rows == 0).then_some(0..0));
            walks.extend(runs.map(|run| {
                let (step, last_step) = resampler.steps(&rows.columns[TIME].ints()[run.clone()]);
                Walk { after: run.start, rows: run, step, last_step, before: NO_ROW }
            }));
            walks.reverse();
        }
        let (times, mut points) = (rows.columns[TIME].ints(), Vec::new());
        while let Some(walk) = walks.last_mut().filter(|_| points.len() < BATCH_ROWS) {
            match (walk.step <= walk.last_step).then(|| resampler.time(walk.step)).flatten() {
                Some(time) => points.push(walk.advance(times, time)),
                None => drop(walks.pop()),
            }
        }
        given += points.len() as u64;
        if given > FILLED_ROWS_MAX {
            bail!(
                BAD_FILL_RANGE,
                "filling gives more than {FILLED_ROWS_MAX} rows; narrow the time range or take longer steps"
            );
        }
        Ok(Some(resampler.build(&rows, points)))
    })
}

impl Walk {
    fn advance(&mut self, times: &[i64], time: i64) -> Point {
        while self.after < self.rows.end && times[self.after] < time {
            if self.before == NO_ROW || times[self.before as usize] != times[self.after] {
                self.before = self.after as u32;
            }
            self.after += 1;
        }
        let after = if self.after < self.rows.end { self.after as u32 } else { NO_ROW };
        let before = if after != NO_ROW && times[self.after] == time { after } else { self.before };
        let own = if self.rows.is_empty() { NO_ROW } else { self.rows.start as u32 };
        let point = Point { step: self.step, time, before, after, own };
        match self.step.checked_add(1) {
            Some(next) => self.step = next,
            None => self.last_step = i64::MIN,
        }
        point
    }
}

/// The columns for some points: `fill` makes those that are filled, and the others repeat their partition's values.
fn columns(
    rows: &Batch,
    points: &[Point],
    filled: &[Filled],
    fill: impl Fn(&Filled, &Column) -> Column,
) -> Vec<Column> {
    let own: Vec<u32> = points.iter().map(|point| point.own).collect();
    let column = |(position, column)| match filled.iter().find(|filled| filled.column == position) {
        _ if position == TIME => column_of(points.iter().map(|point| point.time)),
        Some(filled) => fill(filled, column),
        None => take_or_null(column, &own),
    };
    rows.columns.iter().enumerate().map(column).collect()
}

/// The values of the rows, and the constant for [`NO_ROW`].
fn take_or(column: &Column, rows: impl Iterator<Item = u32>, constant: &Value) -> Column {
    let picks: Vec<(u32, u32)> = rows.map(|row| if row == NO_ROW { (1, 0) } else { (0, row) }).collect();
    interleave(&[column, &Column::repeated(column.physical(), constant, 1)], &picks)
}

/// The values on straight lines between the points' neighbours. Text has none; a BOOL is true between two that are.
fn linear(column: &Column, data_type: DataType, times: &[i64], points: &[Point]) -> Column {
    fn along<T: Native>(
        column: &Column,
        times: &[i64],
        points: &[Point],
        line: impl Fn(T, T, i128, i128) -> T,
    ) -> Column {
        let values = T::slice(column);
        let sample = |row: u32| {
            (row != NO_ROW && column.is_valid(row as usize)).then(|| (times[row as usize], values[row as usize]))
        };
        nullable_column_of(points.iter().map(|point| {
            let ((start, low), (end, high)) = (sample(point.before)?, sample(point.after)?);
            let since_start = |time: i64| i128::from(time) - i128::from(start);
            Some(if start == end { low } else { line(low, high, since_start(point.time), since_start(end)) })
        }))
    }
    fn real(low: f64, high: f64, part: i128, whole: i128) -> f64 {
        low + (high - low) * part as f64 / whole as f64
    }
    fn integer(low: i128, high: i128, part: i128, whole: i128) -> i128 {
        let exact =
            low.checked_mul(whole - part).zip(high.checked_mul(part)).and_then(|(low, high)| low.checked_add(high));
        exact.map_or_else(|| real(low as f64, high as f64, part, whole) as i128, |sum| sum / whole)
    }
    match column.values {
        Values::Bool(_) => along(column, times, points, |low: bool, high, _, _| low && high),
        Values::Int(_) => along(column, times, points, |low: i64, high, part, whole| {
            integer(low.into(), high.into(), part, whole) as i64
        }),
        Values::UInt(_) => along(column, times, points, |low: u64, high, part, whole| {
            integer(low.into(), high.into(), part, whole) as u64
        }),
        Values::Decimal(_) => along(column, times, points, integer),
        Values::Float(_) if data_type == DataType::Float => {
            along(column, times, points, |low, high, part, whole| f64::from(real(low, high, part, whole) as f32))
        }
        Values::Float(_) => along(column, times, points, real),
        Values::Bytes(_) => take_or(column, points.iter().map(|point| point.exact()), &Value::Null),
    }
}

pub fn fill(input: BatchStream, spec: Fill, pool: &MemoryPool) -> BatchStream {
    let fallback = spec.forced.as_ref().map(|types| Batch::empty(types.iter().copied()));
    resample(input, spec.partition, fallback, Filler { grid: spec.windows.grid(), spec }, pool)
}

struct Filler {
    spec: Fill,
    grid: Grid,
}

impl Resampler for Filler {
    fn steps(&self, starts: &[i64]) -> (i64, i64) {
        let (TimeRange { first, last }, grid) = (self.spec.range, &self.grid);
        let own = |start: Option<&i64>| start.map(|&start| grid.last_window(start));
        let first = if first == i64::MIN { own(starts.first()) } else { Some(grid.first_window(first)) };
        let last = if last == i64::MAX { own(starts.last()) } else { Some(grid.last_window(last)) };
        first.zip(last).filter(|_| !self.spec.range.is_empty()).unwrap_or((1, 0))
    }

    fn time(&self, window: i64) -> Option<i64> {
        Some(self.grid.bounds(window).start)
    }

    /// Fills the NULLs of windows that have rows, so that empty windows need only look next door.
    fn prepare(&mut self, rows: &mut Batch) {
        let runs: Vec<_> = partition_runs(rows, self.spec.partition).map(|(_, run)| run).collect();
        for filled in &self.spec.filled {
            let column = &rows.columns[filled.column];
            let Some(valid) = &column.valid else { continue };
            let mut sources: Vec<u32> =
                (0..).zip(valid).map(|(row, &valid)| if valid { row } else { NO_ROW }).collect();
            for run in &runs {
                let mut known = NO_ROW;
                let carry = |source: &mut u32| if *source == NO_ROW { *source = known } else { known = *source };
                match self.spec.filling {
                    _ if self.spec.keeps_nulls => {}
                    Filling::Previous => sources[run.clone()].iter_mut().for_each(carry),
                    Filling::Next => sources[run.clone()].iter_mut().rev().for_each(carry),
                    _ => {}
                }
            }
            rows.columns[filled.column] = take_or(column, sources.into_iter(), &filled.constant);
        }
    }

    fn build(&self, rows: &Batch, points: Vec<Point>) -> Batch {
        let source = |point: &Point| match self.spec.filling {
            Filling::Previous => point.before,
            Filling::Next => point.after,
            _ => point.exact(),
        };
        let mut columns = columns(rows, &points, &self.spec.filled, |filled, column| match self.spec.filling {
            Filling::Linear if filled.data_type != DataType::Bool => {
                linear(column, filled.data_type, rows.columns[TIME].ints(), &points)
            }
            _ => take_or(column, points.iter().map(source), &filled.constant),
        });
        columns[1] = column_of(points.iter().map(|point| self.grid.bounds(point.step).end));
        columns[2] = column_of(points.iter().zip(columns[1].ints()).map(|(point, end)| end.saturating_sub(point.time)));
        Batch::new(columns, points.len())
    }
}

pub fn interp(input: BatchStream, spec: Interp, pool: &MemoryPool) -> BatchStream {
    resample(input, spec.partition, None, spec, pool)
}

impl Interp {
    /// The row whose values an instant takes as they are.
    fn source(&self, point: Point, times: &[i64]) -> u32 {
        let distance = |row: u32| times.get(row as usize).map_or(u64::MAX, |time| time.abs_diff(point.time));
        let source = match self.filling {
            Filling::Constant | Filling::Linear => point.exact(),
            Filling::Previous => point.before,
            Filling::Nearest if distance(point.before) <= distance(point.after) => point.before,
            Filling::Next | Filling::Nearest => point.after,
        };
        if self.radius.is_some_and(|radius| distance(source) > radius as u64) { NO_ROW } else { source }
    }
}

impl Resampler for Interp {
    fn steps(&self, _: &[i64]) -> (i64, i64) {
        (0, i64::MAX)
    }

    fn time(&self, step: i64) -> Option<i64> {
        let Instants { range, every } = self.instants;
        let time = match every {
            Length::Ticks(ticks) => i64::try_from(i128::from(range.first) + i128::from(step) * i128::from(ticks)).ok(),
            Length::Months(months) => {
                self.calendar.add(range.first, Duration { count: step.checked_mul(months)?, unit: Unit::Months })
            }
        };
        time.filter(|&time| time <= range.last)
    }

    fn build(&self, rows: &Batch, mut points: Vec<Point>) -> Batch {
        let times = rows.columns[TIME].ints();
        points.retain(|&point| match self.filling {
            Filling::Linear => point.before != NO_ROW && point.after != NO_ROW,
            Filling::Constant => true,
            _ => self.radius.is_some() || self.source(point, times) != NO_ROW,
        });
        let sources: Vec<u32> = points.iter().map(|&point| self.source(point, times)).collect();
        let mut columns = columns(rows, &points, &self.filled, |filled, column| match self.filling {
            Filling::Linear => linear(column, filled.data_type, times, &points),
            _ => take_or(column, sources.iter().copied(), &filled.constant),
        });
        columns.push(column_of(points.iter().map(|point| point.exact() == NO_ROW)));
        columns.push(take_or_null(&rows.columns[TIME], &sources));
        Batch::new(columns, points.len())
    }
}

/// Keeps, of each run of rows, those at its two ends and those with an instant between their neighbours.
pub fn thin(input: BatchStream, Instants { range, every }: Instants, table: Option<usize>) -> BatchStream {
    let Length::Ticks(every) = every else { return input };
    let instant_after = move |time: i64| {
        let passed = (i128::from(time) - i128::from(range.first)).div_euclid(every.into()) + 1;
        Some(i128::from(range.first) + passed.max(0) * i128::from(every)).filter(|&next| next <= i128::from(range.last))
    };
    each(input, move |batch| {
        let mut kept = Vec::new();
        for (_, run) in partition_runs(&batch, table) {
            let (mut row, mut previous, times) = (run.start, None, &batch.columns[TIME].ints()[..run.end]);
            for same in times[run.start..].chunk_by(i64::eq) {
                let neighbours = previous.replace(same[0]).zip(times.get(row + same.len()));
                if neighbours
                    .is_none_or(|(before, &after)| instant_after(before).is_some_and(|next| next < i128::from(after)))
                {
                    kept.push(row as u32);
                }
                row += same.len();
            }
        }
        Ok(keep(batch, &kept))
    })
}
