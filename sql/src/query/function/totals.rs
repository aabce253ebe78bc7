//! COUNT, SUM, AVG, MIN, MAX and SPREAD: tight loops over slices, and the functions that block summaries answer.

use std::ops::Sub;

use tidemill_core::scan::{Summary, Totals};
use tidemill_core::simd::widest;
use tidemill_core::{Batch, Column, DataType, Error, Physical, Result, error};

use super::accumulator::{Accumulator, Finished, Run, States};
use crate::expr::decimal;
use crate::query::rows::{Native, column_of, nullable_column_of, present};

/// Independent partial results, so that one step of a loop need not wait for the one before.
const LANES: usize = 8;

fn at<T: Copy>(values: &[T], slots: &[u32]) -> impl Iterator<Item = T> {
    slots.iter().map(|&slot| values[slot as usize])
}

#[inline]
fn count_valid(column: &Column, run: Run) -> i64 {
    column.valid.as_ref().map_or(run.rows().len(), |valid| valid[run.rows()].iter().filter(|&&valid| valid).count())
        as i64
}

/// Counts every row if it has no argument.
pub struct Count {
    argument: Option<usize>,
    counts: Vec<i64>,
}

impl Count {
    pub fn new(argument: Option<usize>) -> Self {
        Self { argument, counts: Vec::new() }
    }
}

impl Accumulator for Count {
    fn grow(&mut self, slots: usize) {
        self.counts.resize(slots, 0);
    }

    fn update(&mut self, input: &Batch, runs: &[Run]) -> Result<()> {
        let column = self.argument.map(|argument| &input.columns[argument]);
        for &run in runs {
            self.counts[run.slot()] += column.map_or(run.rows().len() as i64, |column| count_valid(column, run));
        }
        Ok(())
    }

    fn add_summary(&mut self, slot: usize, summary: &Summary) {
        self.counts[slot] += summary.non_null as i64;
    }

    fn export(&mut self, slots: &[u32]) -> Vec<Column> {
        vec![column_of(at(&self.counts, slots))]
    }

    fn merge(&mut self, states: &mut States, slots: &[u32]) -> Result<()> {
        states.take().ints().iter().zip(slots).for_each(|(count, &slot)| self.counts[slot as usize] += count);
        Ok(())
    }

    fn finish(&mut self, slots: &[u32]) -> Result<Finished> {
        Ok(column_of(at(&self.counts, slots)).into())
    }

    fn size_bytes(&self) -> usize {
        size_of_val(self.counts.as_slice())
    }
}

/// A sum's running value. Integers add up exactly, so that AVG survives what SUM wraps.
pub trait Total: Native + Sub<Output = Self> {
    /// `None` on overflow, which only decimals reach.
    fn plus(self, other: Self) -> Option<Self>;

    fn of_totals(totals: Totals) -> Self;

    fn to_float(self) -> f64;

    fn to_exact(self) -> i128;
}

impl Total for i128 {
    #[inline]
    fn plus(self, other: Self) -> Option<Self> {
        self.checked_add(other)
    }

    fn of_totals(totals: Totals) -> Self {
        match totals {
            Totals::Int { sum, .. } | Totals::UInt { sum, .. } => sum,
            Totals::Float { sum, .. } => sum as i128,
        }
    }

    #[inline]
    fn to_float(self) -> f64 {
        // The wide conversion is a library call.
        i64::try_from(self).map_or_else(|_| self as f64, |narrow| narrow as f64)
    }

    fn to_exact(self) -> i128 {
        self
    }
}

impl Total for f64 {
    #[inline]
    fn plus(self, other: Self) -> Option<Self> {
        Some(self + other)
    }

    fn of_totals(totals: Totals) -> Self {
        if let Totals::Float { sum, .. } = totals { sum } else { i128::of_totals(totals) as f64 }
    }

    fn to_float(self) -> f64 {
        self
    }

    fn to_exact(self) -> i128 {
        self as i128
    }
}

pub trait Number: Native {
    type Total: Total;

    fn widen(self) -> Self::Total;

    /// The least and greatest value of a block of this type.
    fn extremes(totals: Totals) -> Option<(Self, Self)>;

    #[inline(always)]
    fn total(values: &[Self]) -> Option<Self::Total> {
        total_of(values.iter().copied())
    }
}

#[inline]
fn total_of<T: Number>(mut values: impl Iterator<Item = T>) -> Option<T::Total> {
    values.try_fold(T::Total::default(), |total, value| total.plus(value.widen()))
}

impl Number for i64 {
    type Total = i128;

    fn widen(self) -> i128 {
        self.into()
    }

    fn extremes(totals: Totals) -> Option<(Self, Self)> {
        if let Totals::Int { min, max, .. } = totals { Some((min, max)) } else { None }
    }

    /// Adds in 64 bits, which vectorises, while noting whether every value is small enough for that to be exact.
    #[inline(always)]
    fn total(values: &[Self]) -> Option<i128> {
        const BIAS: i64 = 1 << 31;
        let (sum, bits) = values
            .iter()
            .fold((0i64, 0), |(sum, bits), &value| (sum.wrapping_add(value), bits | value.wrapping_add(BIAS)));
        Some(if bits >> 32 == 0 { sum.into() } else { values.iter().map(|&value| i128::from(value)).sum() })
    }
}

impl Number for u64 {
    type Total = i128;

    fn widen(self) -> i128 {
        self.into()
    }

    fn extremes(totals: Totals) -> Option<(Self, Self)> {
        if let Totals::UInt { min, max, .. } = totals { Some((min, max)) } else { None }
    }
}

impl Number for i128 {
    type Total = i128;

    fn widen(self) -> i128 {
        self
    }

    fn extremes(_: Totals) -> Option<(Self, Self)> {
        None
    }
}

impl Number for f64 {
    type Total = f64;

    fn widen(self) -> f64 {
        self
    }

    fn extremes(totals: Totals) -> Option<(Self, Self)> {
        if let Totals::Float { min, max, .. } = totals { Some((min, max)) } else { None }
    }

    #[inline(always)]
    fn total(values: &[Self]) -> Option<f64> {
        Some(reduce(values, 0.0, |sum, value| sum + value))
    }
}

/// Folds in lanes. `start` must not change a result by being folded in more than once.
#[inline(always)]
fn reduce<T: Copy>(values: &[T], start: T, combine: impl Fn(T, T) -> T) -> T {
    let (chunks, rest) = values.as_chunks::<LANES>();
    let mut lanes = [start; LANES];
    for chunk in chunks {
        lanes.iter_mut().zip(chunk).for_each(|(lane, &value)| *lane = combine(*lane, value));
    }
    let whole = if chunks.is_empty() { start } else { lanes.into_iter().fold(start, &combine) };
    rest.iter().copied().fold(whole, combine)
}

fn overflow() -> Error {
    error!(DECIMAL_OVERFLOW, "the sum needs more than 38 digits; cast the values to DOUBLE")
}

pub struct Sum<T: Number> {
    argument: usize,
    input_type: DataType,
    /// The type of the mean, if that is wanted rather than the sum.
    mean: Option<DataType>,
    counts: Vec<i64>,
    totals: Vec<T::Total>,
}

impl<T: Number> Sum<T> {
    pub fn new(argument: usize, input_type: DataType, mean: Option<DataType>) -> Self {
        Self { argument, input_type, mean, counts: Vec::new(), totals: Vec::new() }
    }

    #[inline]
    fn add(&mut self, slot: usize, count: i64, total: Option<T::Total>) -> Result<()> {
        self.counts[slot] += count;
        self.totals[slot] = total.and_then(|total| self.totals[slot].plus(total)).ok_or_else(overflow)?;
        Ok(())
    }
}

impl<T: Number> Accumulator for Sum<T> {
    fn grow(&mut self, slots: usize) {
        self.counts.resize(slots, 0);
        self.totals.resize(slots, T::Total::default());
    }

    fn update(&mut self, input: &Batch, runs: &[Run]) -> Result<()> {
        let column = &input.columns[self.argument];
        let values = T::slice(column);
        widest(
            #[inline(always)]
            || {
                for &run in runs {
                    let (count, rows) = (count_valid(column, run), run.rows());
                    let total = if count == rows.len() as i64 {
                        T::total(&values[rows])
                    } else {
                        total_of::<T>(present(column, rows))
                    };
                    self.add(run.slot(), count, total)?;
                }
                Ok(())
            },
        )
    }

    fn add_summary(&mut self, slot: usize, summary: &Summary) {
        let total = summary.totals.map(T::Total::of_totals).unwrap_or_default();
        self.add(slot, summary.non_null as i64, Some(total)).expect("only decimals overflow, and they have no totals");
    }

    fn export(&mut self, slots: &[u32]) -> Vec<Column> {
        vec![column_of(at(&self.counts, slots)), column_of(at(&self.totals, slots))]
    }

    fn merge(&mut self, states: &mut States, slots: &[u32]) -> Result<()> {
        let (counts, totals) = (states.take(), states.take());
        let mut states = counts.ints().iter().zip(T::Total::slice(&totals)).zip(slots);
        states.try_for_each(|((&count, &total), &slot)| self.add(slot as usize, count, Some(total)))
    }

    fn finish(&mut self, slots: &[u32]) -> Result<Finished> {
        let sums = at(&self.totals, slots).zip(at(&self.counts, slots)).map(|sum| (sum.1 > 0).then_some(sum));
        let column = match (self.input_type, self.mean) {
            (DataType::Decimal { scale, .. }, mean) => {
                let result = |(total, count): (T::Total, i64)| {
                    let result = match mean {
                        Some(DataType::Decimal { scale: finer, .. }) => {
                            decimal::divide(total.to_exact(), count.into(), finer - scale)
                        }
                        _ => Some(total.to_exact()),
                    };
                    decimal::checked(result, 38)
                };
                nullable_column_of(sums.map(|sum| sum.map(result).transpose()).collect::<Result<Vec<_>>>()?)
            }
            (_, Some(_)) => {
                nullable_column_of(sums.map(|sum| sum.map(|(total, count)| total.to_float() / count as f64)))
            }
            (input_type, None) => match input_type.physical() {
                Physical::Int => nullable_column_of(sums.map(|sum| Some(sum?.0.to_exact() as i64))),
                Physical::UInt => nullable_column_of(sums.map(|sum| Some(sum?.0.to_exact() as u64))),
                _ => nullable_column_of(sums.map(|sum| Some(sum?.0.to_float()))),
            },
        };
        Ok(column.into())
    }

    fn size_bytes(&self) -> usize {
        size_of_val(self.counts.as_slice()) + size_of_val(self.totals.as_slice())
    }
}

/// MIN, or MAX if `GREATEST`, where no other column of the chosen row is wanted.
pub struct Extreme<T, const GREATEST: bool> {
    argument: usize,
    best: Vec<Option<T>>,
}

impl<T: Number, const GREATEST: bool> Extreme<T, GREATEST> {
    pub fn new(argument: usize) -> Self {
        Self { argument, best: Vec::new() }
    }

    #[inline]
    fn better(best: T, value: T) -> T {
        if (GREATEST && value > best) || (!GREATEST && value < best) { value } else { best }
    }

    fn best_in(summary: &Summary) -> Option<T> {
        summary.totals.and_then(T::extremes).map(|(min, max)| if GREATEST { max } else { min })
    }

    #[inline]
    fn offer(&mut self, slot: usize, value: Option<T>) {
        if let Some(value) = value {
            self.best[slot] = Some(self.best[slot].map_or(value, |best| Self::better(best, value)));
        }
    }
}

impl<T: Number, const GREATEST: bool> Accumulator for Extreme<T, GREATEST> {
    fn grow(&mut self, slots: usize) {
        self.best.resize(slots, None);
    }

    fn update(&mut self, input: &Batch, runs: &[Run]) -> Result<()> {
        let column = &input.columns[self.argument];
        let values = T::slice(column);
        widest(
            #[inline(always)]
            || {
                for &run in runs {
                    let best = match column.valid {
                        None => Some(reduce(&values[run.rows()], values[run.start as usize], Self::better)),
                        Some(_) => present(column, run.rows()).reduce(Self::better),
                    };
                    self.offer(run.slot(), best);
                }
            },
        );
        Ok(())
    }

    fn add_summary(&mut self, slot: usize, summary: &Summary) {
        self.offer(slot, Self::best_in(summary));
    }

    fn is_unbeaten(&self, slot: usize, summary: &Summary) -> bool {
        let both = self.best[slot].zip(Self::best_in(summary));
        summary.non_null == 0 || both.is_some_and(|(best, offered)| Self::better(best, offered) == best)
    }

    fn export(&mut self, slots: &[u32]) -> Vec<Column> {
        vec![nullable_column_of(at(&self.best, slots))]
    }

    fn merge(&mut self, states: &mut States, slots: &[u32]) -> Result<()> {
        let column = states.take();
        for (row, (&value, &slot)) in T::slice(&column).iter().zip(slots).enumerate() {
            self.offer(slot as usize, column.is_valid(row).then_some(value));
        }
        Ok(())
    }

    fn finish(&mut self, slots: &[u32]) -> Result<Finished> {
        Ok(nullable_column_of(at(&self.best, slots)).into())
    }

    fn size_bytes(&self) -> usize {
        size_of_val(self.best.as_slice())
    }
}

/// The distance from the least value to the greatest, in `unit`s: SPREAD, and ELAPSED over the time column.
pub struct Spread<T> {
    least: Extreme<T, false>,
    greatest: Extreme<T, true>,
    unit: f64,
}

impl<T: Number> Spread<T> {
    pub fn new(argument: usize, unit: f64) -> Self {
        Self { least: Extreme::new(argument), greatest: Extreme::new(argument), unit }
    }

    /// Each slot's least and greatest value.
    pub fn ends(&mut self) -> impl Iterator<Item = Option<(&mut T, &mut T)>> {
        self.least.best.iter_mut().zip(&mut self.greatest.best).map(|(least, most)| least.as_mut().zip(most.as_mut()))
    }
}

impl<T: Number> Accumulator for Spread<T> {
    fn grow(&mut self, slots: usize) {
        self.least.grow(slots);
        self.greatest.grow(slots);
    }

    fn update(&mut self, input: &Batch, runs: &[Run]) -> Result<()> {
        self.least.update(input, runs).and(self.greatest.update(input, runs))
    }

    fn add_summary(&mut self, slot: usize, summary: &Summary) {
        self.least.add_summary(slot, summary);
        self.greatest.add_summary(slot, summary);
    }

    fn export(&mut self, slots: &[u32]) -> Vec<Column> {
        self.least.export(slots).into_iter().chain(self.greatest.export(slots)).collect()
    }

    fn merge(&mut self, states: &mut States, slots: &[u32]) -> Result<()> {
        self.least.merge(states, slots).and(self.greatest.merge(states, slots))
    }

    fn finish(&mut self, slots: &[u32]) -> Result<Finished> {
        let ends = at(&self.least.best, slots).zip(at(&self.greatest.best, slots));
        let spreads = ends.map(|(least, greatest)| Some((greatest?.widen() - least?.widen()).to_float() / self.unit));
        Ok(nullable_column_of(spreads).into())
    }

    fn size_bytes(&self) -> usize {
        2 * self.least.size_bytes()
    }
}
