//! FILL after INTERVAL: a row for each window, whether or not it has any.

use tidemill_core::memory::MemoryPool;
use tidemill_core::{Batch, DataType, TimeRange};

use super::resample::{Point, Resampler, TIME, columns, linear, resample, take_or};
use crate::BatchStream;
use crate::query::grid::Grid;
use crate::query::rows::{NO_ROW, column_of, partition_runs};
use crate::query::stage::{Fill, Filling};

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
