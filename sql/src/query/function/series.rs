//! Series functions: those that give a value for each row, from the rows before it.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::ops::Range;

use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::{Column, Physical};

use crate::ast::CompareOp;
use crate::query::rows::{Native, with_validity};

#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub enum Series {
    Diff { hides_negatives: bool, drops_nulls: bool },
    Derivative { unit_ticks: i64, drops_negatives: bool },
    CumulativeSum,
    MovingAverage(usize),
    StateCount(Test),
    StateDuration { test: Test, unit_ticks: i64 },
}

/// A comparison of a value with a constant.
#[derive(Debug, Clone, Copy, PartialEq, Archive, Serialize, Deserialize)]
pub struct Test(pub CompareOp, pub f64);

impl Test {
    fn passes(self, value: f64) -> bool {
        value.partial_cmp(&self.1).is_some_and(|order| self.0.accepts(order))
    }
}

/// One function's way through the rows of a partition.
pub trait Walk {
    /// Begins another partition.
    fn restart(&mut self);

    /// Gives each of the rows a result, and sets `wanted` for those that this function would show.
    fn advance(&mut self, values: &Column, times: &[i64], rows: Range<usize>, wanted: &mut [bool]);

    /// The results since this was last called.
    fn results(&mut self) -> Column;
}

/// What a function makes of one row.
enum Step<T> {
    /// The row is left out, unless another function wants it.
    Skip,
    Null,
    Give(T),
}

struct Stepper<In, Out, State, F> {
    step: F,
    state: State,
    results: Vec<Out>,
    valid: Vec<bool>,
    input: PhantomData<In>,
}

fn walk<In: Native, Out: Native, State: Default + 'static>(
    step: impl Fn(&mut State, i64, Option<In>) -> Step<Out> + 'static,
) -> Box<dyn Walk> {
    Box::new(Stepper { step, state: State::default(), results: Vec::new(), valid: Vec::new(), input: PhantomData })
}

impl<In: Native, Out: Native, State: Default, F> Walk for Stepper<In, Out, State, F>
where
    F: Fn(&mut State, i64, Option<In>) -> Step<Out>,
{
    fn restart(&mut self) {
        self.state = State::default();
    }

    fn advance(&mut self, column: &Column, times: &[i64], rows: Range<usize>, wanted: &mut [bool]) {
        let values = In::slice(column);
        for row in rows {
            let step = (self.step)(&mut self.state, times[row], column.is_valid(row).then(|| values[row]));
            wanted[row] |= !matches!(step, Step::Skip);
            self.valid.push(matches!(step, Step::Give(_)));
            self.results.push(if let Step::Give(result) = step { result } else { Out::default() });
        }
    }

    fn results(&mut self) -> Column {
        with_validity(Out::values(std::mem::take(&mut self.results)), std::mem::take(&mut self.valid))
    }
}

impl Series {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Diff { .. } => "diff",
            Self::Derivative { .. } => "derivative",
            Self::CumulativeSum => "csum",
            Self::MovingAverage(_) => "mavg",
            Self::StateCount(_) => "statecount",
            Self::StateDuration { .. } => "stateduration",
        }
    }

    /// Whether, of the rows that share a time under a composite key, only the first counts.
    pub fn takes_one_row_a_time(&self) -> bool {
        matches!(self, Self::Diff { .. } | Self::Derivative { .. })
    }

    pub fn walk(&self, input: Physical) -> Box<dyn Walk> {
        match (self, input) {
            (&Self::Diff { hides_negatives, drops_nulls }, _) => match input {
                Physical::Int => diff(hides_negatives, drops_nulls, i64::wrapping_sub),
                Physical::UInt => {
                    diff(hides_negatives, drops_nulls, |value: u64, last| value.wrapping_sub(last) as i64)
                }
                _ => diff(hides_negatives, drops_nulls, |value: f64, last| value - last),
            },
            (&Self::Derivative { unit_ticks, drops_negatives }, _) => derivative(unit_ticks, drops_negatives),
            (Self::CumulativeSum, Physical::Int) => cumulative_sum(i64::wrapping_add),
            (Self::CumulativeSum, Physical::UInt) => cumulative_sum(u64::wrapping_add),
            (Self::CumulativeSum, _) => cumulative_sum(|total: f64, value| total + value),
            (&Self::MovingAverage(count), _) => moving_average(count),
            (&Self::StateCount(test), _) => run_measure(test, |rows, _| rows),
            (&Self::StateDuration { test, unit_ticks }, _) => run_measure(test, move |_, ticks| ticks / unit_ticks),
        }
    }
}

fn diff<In: Native, Out: Native>(
    hides_negatives: bool,
    drops_nulls: bool,
    subtract: impl Fn(In, In) -> Out + 'static,
) -> Box<dyn Walk> {
    walk(move |(begun, previous): &mut (bool, Option<In>), _, value: Option<In>| {
        let pair = value.and_then(|value| Some((value, previous.replace(value)?)));
        let is_first = !std::mem::replace(begun, true);
        match pair.filter(|(value, previous)| !(hides_negatives && value < previous)) {
            Some((value, previous)) => Step::Give(subtract(value, previous)),
            None if is_first || drops_nulls => Step::Skip,
            None => Step::Null,
        }
    })
}

fn derivative(unit_ticks: i64, drops_negatives: bool) -> Box<dyn Walk> {
    walk(move |previous: &mut Option<(i64, f64)>, time, value: Option<f64>| {
        let rate = value.and_then(|value| {
            let (previous_time, previous) = previous.replace((time, value))?;
            Some((value - previous) * unit_ticks as f64 / time.abs_diff(previous_time) as f64)
        });
        rate.filter(|&rate| !(drops_negatives && rate < 0.0)).map_or(Step::Skip, Step::Give)
    })
}

fn cumulative_sum<T: Native>(add: impl Fn(T, T) -> T + 'static) -> Box<dyn Walk> {
    walk(move |total: &mut T, _, value: Option<T>| {
        let Some(value) = value else { return Step::Skip };
        *total = add(*total, value);
        Step::Give(*total)
    })
}

fn moving_average(count: usize) -> Box<dyn Walk> {
    walk(move |(recent, total): &mut (VecDeque<f64>, f64), _, value: Option<f64>| {
        let Some(value) = value else { return Step::Skip };
        recent.push_back(value);
        *total += value;
        if let Some(oldest) = (recent.len() > count).then(|| recent.pop_front()).flatten() {
            *total -= oldest;
            // A huge value has rounded the others out of the total, and its leaving would not bring them back.
            if oldest.abs() > total.abs() * 1e3 || !total.is_finite() {
                *total = recent.iter().sum();
            }
        }
        if recent.len() == count { Step::Give(*total / count as f64) } else { Step::Skip }
    })
}

/// Measures the current run of rows that pass the test, from its rows and its ticks.
fn run_measure(test: Test, measure: impl Fn(i64, i64) -> i64 + 'static) -> Box<dyn Walk> {
    walk(move |run: &mut Option<(i64, i64)>, time, value: Option<f64>| match value {
        None => Step::Null,
        Some(value) if test.passes(value) => {
            let (rows, start) = run.get_or_insert((0, time));
            *rows += 1;
            Step::Give(measure(*rows, time.saturating_sub(*start)))
        }
        Some(_) => {
            *run = None;
            Step::Give(-1)
        }
    })
}
