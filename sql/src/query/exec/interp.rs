//! INTERP: a row for each instant of its RANGE.

use tidemill_core::Batch;
use tidemill_core::memory::MemoryPool;

use super::resample::{Point, Resampler, TIME, columns, linear, resample, take_or};
use super::streaming::each;
use crate::BatchStream;
use crate::query::grid::Length;
use crate::query::rows::{NO_ROW, column_of, keep, partition_runs, take_or_null};
use crate::query::stage::{Filling, Instants, Interp};
use crate::time::{Duration, Unit};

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
