//! Aggregates that weigh rows by their time: ELAPSED, IRATE and TWA.

use std::ops::Range;

use tidemill_core::scan::Summary;
use tidemill_core::{Batch, Column, Error, Result, TimeRange, error};

use super::accumulator::{Accumulator, Finished, Fold, Numbers, Run, States, Window};
use super::statistics::push_float;
use super::totals::Spread;
use crate::query::rows::{Native, nullable_column_of};

pub fn repeated_timestamp(time: i64) -> Error {
    error!(
        REPEATED_TIMESTAMP,
        "two rows have the timestamp {time}, so their order is unknown; add PARTITION BY tbname to keep tables apart"
    )
}

/// The spread of the times, stretched to a window's edge wherever its partition has rows beyond that edge.
pub struct Elapsed(pub Spread<i64>);

impl Accumulator for Elapsed {
    fn grow(&mut self, slots: usize) {
        self.0.grow(slots);
    }

    fn update(&mut self, input: &Batch, runs: &[Run]) -> Result<()> {
        self.0.update(input, runs)
    }

    fn add_summary(&mut self, slot: usize, summary: &Summary) {
        self.0.add_summary(slot, summary);
    }

    fn export(&mut self, slots: &[u32]) -> Vec<Column> {
        self.0.export(slots)
    }

    fn merge(&mut self, states: &mut States, slots: &[u32]) -> Result<()> {
        self.0.merge(states, slots)
    }

    fn close_windows(&mut self, windows: &[Window]) {
        let partitions = windows.iter().map(|window| window.partition as usize + 1).max().unwrap_or(0);
        let mut spans = vec![TimeRange::EMPTY; partitions];
        for ((first, last), window) in self.0.ends().zip(windows).filter_map(|(ends, window)| Some((ends?, window))) {
            let span = &mut spans[window.partition as usize];
            *span = span.hull(TimeRange::new(*first, *last));
        }
        for ((first, last), window) in self.0.ends().zip(windows).filter_map(|(ends, window)| Some((ends?, window))) {
            let span = spans[window.partition as usize];
            (*first, *last) = (span.first.max(window.bounds.start), span.last.min(window.bounds.end));
        }
    }

    fn finish(&mut self, slots: &[u32]) -> Result<Finished> {
        self.0.finish(slots)
    }

    fn size_bytes(&self) -> usize {
        self.0.size_bytes()
    }
}

#[derive(Clone, Copy)]
pub struct Sample {
    time: i64,
    value: f64,
}

impl Sample {
    fn ticks_to(self, later: Self) -> f64 {
        (i128::from(later.time) - i128::from(self.time)) as f64
    }

    fn area_to(self, later: Self) -> f64 {
        (self.value + later.value) / 2.0 * self.ticks_to(later)
    }

    /// The point at `time` on the line to a later sample.
    fn towards(self, later: Self, time: i64) -> Self {
        let share = self.ticks_to(Self { time, ..self }) / self.ticks_to(later);
        Self { time, value: self.value + (later.value - self.value) * share }
    }
}

/// Where a function finds its samples.
#[derive(Clone, Copy)]
pub struct Samples {
    pub argument: usize,
    pub time: usize,
    /// Whether rows may share a time, as under a composite key. The first of them counts.
    pub shared_times: bool,
}

impl Samples {
    fn of(self, input: &Batch, rows: Range<usize>) -> impl Iterator<Item = (usize, Sample)> {
        let column = &input.columns[self.argument];
        let (values, times) = (f64::slice(column), input.columns[self.time].ints());
        rows.filter(|&row| column.is_valid(row)).map(|row| (row, Sample { time: times[row], value: values[row] }))
    }

    fn repeated(self, time: i64) -> Result<()> {
        if self.shared_times { Ok(()) } else { Err(repeated_timestamp(time)) }
    }
}

pub struct InstantRate {
    pub samples: Samples,
    pub ticks_per_second: f64,
}

impl InstantRate {
    fn offer(&self, [newest, before]: &mut [Option<Sample>; 2], sample: Sample) -> Result<()> {
        if [*newest, *before].iter().flatten().any(|known| known.time == sample.time) {
            return self.samples.repeated(sample.time);
        }
        if newest.is_none_or(|newest| sample.time > newest.time) {
            *before = newest.replace(sample);
        } else if before.is_none_or(|before| sample.time > before.time) {
            *before = Some(sample);
        }
        Ok(())
    }
}

impl Fold for InstantRate {
    /// The newest sample and the one before it.
    type State = [Option<Sample>; 2];

    fn update(&self, state: &mut Self::State, input: &Batch, rows: Range<usize>) -> Result<()> {
        self.samples.of(input, rows).try_for_each(|(_, sample)| self.offer(state, sample))
    }

    fn write(&self, state: Self::State, out: &mut Vec<u8>) {
        for sample in state.into_iter().flatten() {
            out.extend([sample.time.to_le_bytes(), sample.value.to_le_bytes()].as_flattened());
        }
    }

    fn merge(&self, state: &mut Self::State, mut written: Numbers<'_>) -> Result<()> {
        std::iter::from_fn(|| Some(Sample { time: written.integer()?, value: written.float()? }))
            .try_for_each(|sample| self.offer(state, sample))
    }

    fn finish(&self, state: Self::State, out: &mut Column) {
        let [Some(newest), Some(before)] = state else { return push_float(out, Some(0.0)) };
        // A counter that fell was reset, and has risen from zero.
        let increase = if newest.value < before.value { newest.value } else { newest.value - before.value };
        push_float(out, Some(increase / (before.ticks_to(newest) / self.ticks_per_second)));
    }
}

/// The line through one group's samples, and the samples of its partition on either side.
#[derive(Clone, Copy)]
struct Curve {
    before: Option<Sample>,
    first: Sample,
    last: Sample,
    after: Option<Sample>,
    area: f64,
}

/// Needs its rows partition by partition, in time order.
pub struct TimeWeightedMean {
    samples: Samples,
    partition: Option<usize>,
    curves: Vec<Option<Curve>>,
    /// The newest sample of earlier batches, with its partition.
    previous: Option<(i64, Sample)>,
    /// The slots whose curves end on that sample.
    open: Vec<usize>,
}

impl TimeWeightedMean {
    pub fn new(samples: Samples, partition: Option<usize>) -> Self {
        Self { samples, partition, curves: Vec::new(), previous: None, open: Vec::new() }
    }
}

impl Accumulator for TimeWeightedMean {
    fn grow(&mut self, slots: usize) {
        self.curves.resize(slots, None);
    }

    fn update(&mut self, input: &Batch, runs: &[Run]) -> Result<()> {
        let partitions = self.partition.map(|column| input.columns[column].ints());
        let (mut rows, mut samples) = (Vec::new(), Vec::from_iter(self.previous));
        let carried = samples.len();
        for (row, sample) in self.samples.of(input, 0..input.rows) {
            let partition = partitions.map_or(0, |partitions| partitions[row]);
            if samples.last().is_some_and(|(known, last)| (*known, last.time) == (partition, sample.time)) {
                self.samples.repeated(sample.time)?;
            } else {
                rows.push(row as u32);
                samples.push((partition, sample));
            }
        }
        let beside = |known: usize, other: usize| {
            samples.get(other).filter(|(partition, _)| *partition == samples[known].0).map(|&(_, sample)| sample)
        };
        if !rows.is_empty() {
            for slot in self.open.drain(..) {
                self.curves[slot].iter_mut().for_each(|curve| curve.after = beside(0, 1));
            }
        }
        for run in runs {
            let [start, end] = [run.start, run.end].map(|edge| carried + rows.partition_point(|&row| row < edge));
            let Some(&(_, first)) = samples[start..end].first() else { continue };
            let fresh =
                Curve { before: beside(start, start.wrapping_sub(1)), first, last: first, after: None, area: 0.0 };
            let curve = self.curves[run.slot()].get_or_insert(fresh);
            for &(_, sample) in &samples[start..end] {
                curve.area += std::mem::replace(&mut curve.last, sample).area_to(sample);
            }
            curve.after = beside(end - 1, end);
            if end == samples.len() {
                self.open.push(run.slot());
            }
        }
        self.previous = samples.last().copied();
        Ok(())
    }

    fn close_windows(&mut self, windows: &[Window]) {
        for (curve, window) in self.curves.iter_mut().zip(windows) {
            let Some(curve) = curve else { continue };
            if let Some(before) = curve.before {
                let edge = before.towards(curve.first, window.bounds.start);
                curve.area += edge.area_to(std::mem::replace(&mut curve.first, edge));
            }
            if let Some(after) = curve.after {
                let edge = curve.last.towards(after, window.bounds.end - 1);
                curve.area += std::mem::replace(&mut curve.last, edge).area_to(edge);
            }
        }
    }

    fn finish(&mut self, slots: &[u32]) -> Result<Finished> {
        let mean = |Curve { first, last, area, .. }| {
            if first.time == last.time { last.value } else { area / first.ticks_to(last) }
        };
        Ok(nullable_column_of(slots.iter().map(|&slot| self.curves[slot as usize].map(mean))).into())
    }

    fn size_bytes(&self) -> usize {
        size_of_val(self.curves.as_slice())
    }
}
