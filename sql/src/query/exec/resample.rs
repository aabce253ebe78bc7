//! What FILL and INTERP share: both put a row at each step of a regular timeline, from the rows on either side of it.

use futures_util::TryStreamExt;
use tidemill_core::memory::MemoryPool;
use tidemill_core::{Batch, Column, DataType, Value, Values, bail};

use super::{more_to_come, pull};
use crate::BatchStream;
use crate::query::rows::{
    BATCH_ROWS, NO_ROW, Native, append, column_of, interleave, nullable_column_of, partition_runs, take_or_null,
};
use crate::query::stage::{FILLED_ROWS_MAX, Filled};

pub const TIME: usize = 0;

/// A step of the timeline, and its neighbours in its partition. They are the same row if one lies exactly there.
#[derive(Clone, Copy)]
pub struct Point {
    pub step: i64,
    pub time: i64,
    pub before: u32,
    pub after: u32,
    /// Any row of the partition.
    own: u32,
}

impl Point {
    pub fn exact(self) -> u32 {
        if self.before == self.after { self.before } else { NO_ROW }
    }
}

pub trait Resampler {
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
pub fn resample(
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
pub fn columns(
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
pub fn take_or(column: &Column, rows: impl Iterator<Item = u32>, constant: &Value) -> Column {
    let picks: Vec<(u32, u32)> = rows.map(|row| if row == NO_ROW { (1, 0) } else { (0, row) }).collect();
    interleave(&[column, &Column::repeated(column.physical(), constant, 1)], &picks)
}

/// The values on straight lines between the points' neighbours. Text has none; a BOOL is true between two that are.
pub fn linear(column: &Column, data_type: DataType, times: &[i64], points: &[Point]) -> Column {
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
