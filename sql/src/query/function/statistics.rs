//! Exact statistics over DOUBLE arguments, and GROUP_CONCAT.

use std::ops::Range;

use tidemill_core::{Batch, Column, Physical, Result, Value, bail, limits};

use super::accumulator::{Fold, Numbers, put_floats};
use crate::query::rows::{present, strings};

pub fn push_float(out: &mut Column, value: Option<f64>) {
    out.push(&value.filter(|value| value.is_finite()).map_or(Value::Null, Value::Float));
}

pub struct Variance {
    pub argument: usize,
    /// Divides by one less than the count.
    pub sample: bool,
    /// Gives the standard deviation.
    pub root: bool,
}

/// Squares are taken around the mean, so that large values with a small spread keep their digits.
#[derive(Default)]
pub struct Moments {
    count: f64,
    mean: f64,
    squares: f64,
}

impl Moments {
    fn add(&mut self, [count, mean, squares]: [f64; 3]) {
        if count > 0.0 {
            let (share, distance) = (count / (self.count + count), mean - self.mean);
            self.squares += squares + self.count * share * distance * distance;
            self.mean += distance * share;
            self.count += count;
        }
    }
}

impl Fold for Variance {
    type State = Moments;

    fn update(&self, state: &mut Moments, input: &Batch, rows: Range<usize>) -> Result<()> {
        let values = || present::<f64>(&input.columns[self.argument], rows.clone());
        let (count, sum) = values().fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value));
        let mean = sum / count;
        state.add([count, mean, values().map(|value| (value - mean) * (value - mean)).sum()]);
        Ok(())
    }

    fn write(&self, state: Moments, out: &mut Vec<u8>) {
        put_floats(out, [state.count, state.mean, state.squares]);
    }

    fn merge(&self, state: &mut Moments, mut written: Numbers<'_>) -> Result<()> {
        state.add(written.floats());
        Ok(())
    }

    fn finish(&self, state: Moments, out: &mut Column) {
        let divisor = state.count - f64::from(self.sample);
        let variance = (divisor > 0.0).then(|| state.squares / divisor);
        push_float(out, if self.root { variance.map(f64::sqrt) } else { variance });
    }
}

/// Keeps every value. `AS_TEXT` gives a list of results rather than one number.
pub struct Percentiles<const AS_TEXT: bool> {
    pub argument: usize,
    pub percents: Vec<f64>,
}

/// Interpolates at rank `percent / 100 * (n - 1)`.
fn percentile(values: &mut [f64], percent: f64) -> f64 {
    let rank = percent / 100.0 * (values.len() - 1) as f64;
    let (_, &mut below, above) = values.select_nth_unstable_by(rank as usize, f64::total_cmp);
    let above = above.iter().copied().reduce(f64::min).unwrap_or(below);
    below * (1.0 - rank.fract()) + above * rank.fract()
}

impl<const AS_TEXT: bool> Fold for Percentiles<AS_TEXT> {
    type State = Vec<f64>;

    const RESULT: Physical = if AS_TEXT { Physical::Bytes } else { Physical::Float };

    fn update(&self, state: &mut Vec<f64>, input: &Batch, rows: Range<usize>) -> Result<()> {
        state.extend(present::<f64>(&input.columns[self.argument], rows));
        Ok(())
    }

    fn write(&self, state: Vec<f64>, out: &mut Vec<u8>) {
        put_floats(out, state);
    }

    fn merge(&self, state: &mut Vec<f64>, mut written: Numbers<'_>) -> Result<()> {
        state.extend(std::iter::from_fn(|| written.float()));
        Ok(())
    }

    fn finish(&self, mut state: Vec<f64>, out: &mut Column) {
        if state.is_empty() {
            return out.push_nulls(1);
        }
        let mut results = self.percents.iter().map(|&percent| percentile(&mut state, percent));
        if AS_TEXT {
            let texts: Vec<String> = results.map(|result| format!("{result:.6}")).collect();
            out.push(&format!("[{}]", texts.join(", ")).into());
        } else {
            push_float(out, results.next());
        }
    }

    fn heap_bytes(state: &Vec<f64>) -> usize {
        state.capacity() * size_of::<f64>()
    }
}

pub struct Histogram {
    pub argument: usize,
    /// Ascending. A bin excludes its lower edge and includes its upper.
    pub edges: Vec<f64>,
    pub normalized: bool,
}

impl Fold for Histogram {
    /// A count for each bin, once there has been a row.
    type State = Vec<f64>;

    const RESULT: Physical = Physical::Bytes;
    const MANY_ROWS: bool = true;

    fn update(&self, state: &mut Vec<f64>, input: &Batch, rows: Range<usize>) -> Result<()> {
        state.resize(self.edges.len() - 1, 0.0);
        for value in present::<f64>(&input.columns[self.argument], rows) {
            let edges_below = self.edges.partition_point(|&edge| edge < value);
            if let Some(count) = state.get_mut(edges_below.wrapping_sub(1)) {
                *count += 1.0;
            }
        }
        Ok(())
    }

    fn write(&self, state: Vec<f64>, out: &mut Vec<u8>) {
        put_floats(out, state);
    }

    fn merge(&self, state: &mut Vec<f64>, mut written: Numbers<'_>) -> Result<()> {
        state.resize(self.edges.len() - 1, 0.0);
        state.iter_mut().for_each(|count| *count += written.float().unwrap_or(0.0));
        Ok(())
    }

    fn finish(&self, state: Vec<f64>, out: &mut Column) {
        let total = state.iter().sum::<f64>().max(1.0);
        for (count, edges) in state.iter().zip(self.edges.windows(2)) {
            let count = if self.normalized { format!("{:.6}", count / total) } else { count.to_string() };
            let (lower, upper) = (six_digits(edges[0]), six_digits(edges[1]));
            out.push(&format!(r#"{{"lower_bin":{lower}, "upper_bin":{upper}, "count":{count}}}"#).into());
        }
    }

    fn heap_bytes(state: &Vec<f64>) -> usize {
        state.capacity() * size_of::<f64>()
    }
}

/// A number as C's `%g` prints it.
fn six_digits(value: f64) -> String {
    let scientific = format!("{value:.5e}");
    let Some((digits, Ok(exponent))) = scientific.split_once('e').map(|(digits, power)| (digits, power.parse::<i32>()))
    else {
        return scientific;
    };
    if (-4..6).contains(&exponent) {
        scientific.parse().unwrap_or(value).to_string()
    } else {
        format!("{}e{exponent:+03}", digits.trim_end_matches('0').trim_end_matches('.'))
    }
}

/// Fits the values, in the order in which they come, against `start`, `start + step` and so on.
pub struct LeastSquares {
    pub argument: usize,
    pub start: f64,
    pub step: f64,
}

impl Fold for LeastSquares {
    /// The count, the sum, and the sum of each value times its position.
    type State = [f64; 3];

    const RESULT: Physical = Physical::Bytes;

    fn update(&self, state: &mut [f64; 3], input: &Batch, rows: Range<usize>) -> Result<()> {
        for value in present::<f64>(&input.columns[self.argument], rows) {
            let [count, sum, weighted] = *state;
            *state = [count + 1.0, sum + value, weighted + count * value];
        }
        Ok(())
    }

    fn finish(&self, [count, sum, weighted]: [f64; 3], out: &mut Column) {
        let middle = (count - 1.0) / 2.0;
        let slope = (weighted - middle * sum) / (count * (count * count - 1.0) / 12.0) / self.step;
        let intercept = sum / count - slope * (self.start + middle * self.step);
        // The misspelling is the dialect's, and clients parse it.
        out.push(&slope.is_finite().then(|| format!("{{slop:{slope:.6}, intercept:{intercept:.6}}}")).into());
    }
}

pub struct Concatenation {
    pub argument: usize,
    pub separator: Vec<u8>,
}

impl Concatenation {
    fn append(&self, state: &mut Option<Vec<u8>>, text: &[u8]) -> Result<()> {
        let separator = if state.is_some() { self.separator.as_slice() } else { &[] };
        let joined = state.get_or_insert_default();
        joined.extend(separator.iter().chain(text));
        if joined.len() > limits::COLUMN_LENGTH_MAX as usize {
            bail!(VALUE_TOO_LONG, "GROUP_CONCAT gives at most {} bytes; use smaller groups", limits::COLUMN_LENGTH_MAX);
        }
        Ok(())
    }
}

impl Fold for Concatenation {
    type State = Option<Vec<u8>>;

    const RESULT: Physical = Physical::Bytes;

    fn update(&self, state: &mut Self::State, input: &Batch, rows: Range<usize>) -> Result<()> {
        let column = &input.columns[self.argument];
        rows.filter(|&row| column.is_valid(row)).try_for_each(|row| self.append(state, strings(column).get(row)))
    }

    fn finish(&self, state: Self::State, out: &mut Column) {
        out.push(&state.map_or(Value::Null, Value::Bytes));
    }

    fn heap_bytes(state: &Self::State) -> usize {
        state.as_ref().map_or(0, Vec::capacity)
    }
}

#[cfg(test)]
mod tests {
    use super::six_digits;

    #[test]
    fn bin_edges_print_with_six_significant_digits() {
        let edges = [0.0, 0.1 + 0.2, -1.5, 123_456.7, 1e6, 1_234_567.0, 0.000_012_5, f64::NEG_INFINITY];
        assert_eq!(edges.map(six_digits), ["0", "0.3", "-1.5", "123457", "1e+06", "1.23457e+06", "1.25e-05", "-inf"]);
    }
}
