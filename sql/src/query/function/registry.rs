//! The names of aggregate, selection and series functions, and the checks on their arguments.

use std::ops::RangeInclusive;

use tidemill_core::{DataType, Error, Physical, Result, Value, bail, error, limits};

use super::Aggregate;
use super::series::{Series, Test};
use crate::ast::{self, CompareOp};
use crate::expr::Binder;

const HISTOGRAM_BINS_MAX: usize = 1000;

#[derive(Debug, Clone, PartialEq)]
pub enum Function {
    Aggregate(Aggregate),
    Series(Series),
}

/// A call whose arguments have been checked.
pub struct Bound {
    pub function: Function,
    /// The type to which the first argument is cast.
    pub input: DataType,
    pub result: DataType,
}

pub struct Entry {
    pub name: &'static str,
    /// How many arguments it takes. All but the first are constants.
    pub arity: RangeInclusive<usize>,
    pub bind: fn(&Arguments<'_>) -> Result<Bound>,
}

const fn entry(name: &'static str, arity: RangeInclusive<usize>, bind: fn(&Arguments<'_>) -> Result<Bound>) -> Entry {
    Entry { name, arity, bind }
}

static FUNCTIONS: &[Entry] = &[
    entry("count", 1..=1, |call| call.giving(Aggregate::Count, DataType::BigInt)),
    entry("sum", 1..=1, |call| call.giving(Aggregate::Sum, sum_type(call.number()?))),
    entry("avg", 1..=1, mean),
    entry("spread", 1..=1, spread),
    entry("stddev", 1..=1, variance::<false, true>),
    entry("stddev_pop", 1..=1, variance::<false, true>),
    entry("std", 1..=1, variance::<false, true>),
    entry("stddev_samp", 1..=1, variance::<true, true>),
    entry("var_pop", 1..=1, variance::<false, false>),
    entry("variance", 1..=1, variance::<false, false>),
    entry("var_samp", 1..=1, variance::<true, false>),
    entry("percentile", 2..=11, percentiles),
    entry("apercentile", 2..=3, approximate_percentile),
    entry("hyperloglog", 1..=1, |call| call.giving(Aggregate::HyperLogLog, DataType::BigInt)),
    entry("histogram", 4..=4, histogram),
    entry("leastsquares", 3..=3, least_squares),
    entry("group_concat", 2..=2, concatenation),
    entry("elapsed", 1..=2, elapsed),
    entry("irate", 1..=1, instant_rate),
    entry("twa", 1..=1, |call| call.over_doubles(Aggregate::TimeWeightedMean, DataType::Double)),
    entry("min", 1..=1, |call| call.giving(Aggregate::Min, call.ordered()?)),
    entry("max", 1..=1, |call| call.giving(Aggregate::Max, call.ordered()?)),
    entry("first", 1..=1, |call| call.giving(Aggregate::First, call.input)),
    entry("last", 1..=1, |call| call.giving(Aggregate::Last, call.input)),
    entry("last_row", 1..=1, |call| call.giving(Aggregate::LastRow, call.input)),
    entry("mode", 1..=1, |call| call.giving(Aggregate::Mode, call.input)),
    entry("top", 2..=2, |call| call.giving(Aggregate::Top(call.whole(0, 1..=100)?), call.number()?)),
    entry("bottom", 2..=2, |call| call.giving(Aggregate::Bottom(call.whole(0, 1..=100)?), call.number()?)),
    entry("sample", 2..=2, |call| call.giving(Aggregate::Sample(call.whole(0, 1..=1000)?), call.input)),
    entry("tail", 2..=3, tail),
    entry("unique", 1..=1, |call| call.giving(Aggregate::Unique, call.input)),
    entry("diff", 1..=2, diff),
    entry("derivative", 3..=3, derivative),
    entry("csum", 1..=1, cumulative_sum),
    entry("mavg", 2..=2, |call| call.over_doubles(Series::MovingAverage(call.whole(0, 1..=1000)?), DataType::Double)),
    entry("statecount", 3..=3, |call| call.over_doubles(Series::StateCount(call.test()?), DataType::BigInt)),
    entry("stateduration", 3..=4, state_duration),
];

pub fn lookup(name: &str) -> Option<&'static Entry> {
    FUNCTIONS.iter().find(|entry| entry.name == name)
}

pub fn names() -> impl Iterator<Item = &'static str> {
    FUNCTIONS.iter().map(|entry| entry.name)
}

impl From<Aggregate> for Function {
    fn from(function: Aggregate) -> Self {
        Self::Aggregate(function)
    }
}

impl From<Series> for Function {
    fn from(function: Series) -> Self {
        Self::Series(function)
    }
}

pub struct Arguments<'a> {
    pub name: &'a str,
    /// The first argument's type.
    pub input: DataType,
    /// The other arguments.
    pub parameters: &'a [ast::Expr],
    pub binder: &'a Binder,
}

impl Arguments<'_> {
    fn giving(&self, function: impl Into<Function>, result: DataType) -> Result<Bound> {
        Ok(Bound { function: function.into(), input: self.input, result })
    }

    fn over_doubles(&self, function: impl Into<Function>, result: DataType) -> Result<Bound> {
        self.number()?;
        Ok(Bound { function: function.into(), input: DataType::Double, result })
    }

    fn wrong_type(&self, wanted: &str) -> Error {
        error!(ARGUMENT_TYPE, "{} takes {wanted}, not {}; CAST converts", self.name.to_uppercase(), self.input)
    }

    fn wrong_value(&self, position: usize, wanted: &str) -> Error {
        let (number, name) = (position + 2, self.name.to_uppercase());
        let error = error!(ARGUMENT_VALUE, "argument {number} of {name} must be {wanted}");
        self.binder.locate(self.parameters[position].span, error)
    }

    fn number(&self) -> Result<DataType> {
        let fits = self.input.is_numeric() || self.input == DataType::Null;
        if fits { Ok(self.input) } else { Err(self.wrong_type("a number")) }
    }

    fn ordered(&self) -> Result<DataType> {
        match self.input {
            DataType::Json | DataType::Geometry(_) | DataType::Blob => {
                Err(self.wrong_type("values that have an order"))
            }
            ordered => Ok(ordered),
        }
    }

    fn constant(&self, position: usize) -> Option<Value> {
        self.binder.constant(&self.parameters[position]).ok().map(|(value, _)| value)
    }

    fn float(&self, position: usize) -> Result<f64> {
        match self.constant(position) {
            Some(Value::Int(value)) => Ok(value as f64),
            Some(Value::UInt(value)) => Ok(value as f64),
            Some(Value::Float(value)) => Ok(value),
            _ => Err(self.wrong_value(position, "a constant number")),
        }
    }

    fn percent(&self, position: usize) -> Result<f64> {
        let percent = self.float(position).ok().filter(|percent| (0.0..=100.0).contains(percent));
        percent.ok_or_else(|| self.wrong_value(position, "a number from 0 to 100"))
    }

    /// The least of the range if the argument is left out.
    fn whole(&self, position: usize, range: RangeInclusive<usize>) -> Result<usize> {
        if position >= self.parameters.len() {
            return Ok(*range.start());
        }
        let whole = self.float(position).ok().filter(|&value| value >= 0.0 && value.fract() == 0.0);
        whole.map(|value| value as usize).filter(|value| range.contains(value)).ok_or_else(|| {
            self.wrong_value(position, &format!("a whole number from {} to {}", range.start(), range.end()))
        })
    }

    fn text(&self, position: usize) -> Result<String> {
        match self.constant(position) {
            Some(Value::Bytes(bytes)) => Ok(String::from_utf8_lossy(&bytes).into_owned()),
            _ => Err(self.wrong_value(position, "a constant string")),
        }
    }

    fn choice<T: Copy>(&self, position: usize, choices: &[(&str, T)]) -> Result<T> {
        let text = self.text(position)?;
        choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&text)).map(|&(_, choice)| choice).ok_or_else(|| {
            let names: Vec<String> = choices.iter().map(|(name, _)| format!("'{name}'")).collect();
            self.wrong_value(position, &format!("one of {}", names.join(", ")))
        })
    }

    /// One tick if the argument is left out.
    fn unit_ticks(&self, position: usize) -> Result<i64> {
        let Some(unit) = self.parameters.get(position) else { return Ok(1) };
        let ticks = self.binder.duration(unit)?.ticks(self.binder.calendar.precision).filter(|&ticks| ticks > 0);
        ticks.ok_or_else(|| self.wrong_value(position, "a fixed length of time of at least one tick, such as 1s"))
    }

    fn test(&self) -> Result<Test> {
        use CompareOp::*;
        let operators = [
            ("LT", Less),
            ("GT", Greater),
            ("LE", LessOrEqual),
            ("GE", GreaterOrEqual),
            ("NE", NotEqual),
            ("EQ", Equal),
        ];
        let constant = self.float(1)?;
        // A FLOAT holds the nearest value that it can, which must equal the constant that wrote it.
        let constant = if self.input == DataType::Float { f64::from(constant as f32) } else { constant };
        Ok(Test(self.choice(0, &operators)?, constant))
    }
}

fn sum_type(input: DataType) -> DataType {
    match (input, input.physical()) {
        (DataType::Decimal { scale, .. }, _) => DataType::Decimal { precision: 38, scale },
        (_, Physical::Int) => DataType::BigInt,
        (_, Physical::UInt) => DataType::UBigInt,
        _ => DataType::Double,
    }
}

fn mean(call: &Arguments<'_>) -> Result<Bound> {
    let result = match call.number()? {
        DataType::Decimal { scale, .. } => DataType::Decimal { precision: 38, scale: scale.max(6) },
        _ => DataType::Double,
    };
    call.giving(Aggregate::Mean(result), result)
}

fn spread(call: &Arguments<'_>) -> Result<Bound> {
    match call.input {
        DataType::Timestamp => call.giving(Aggregate::Spread, DataType::Double),
        DataType::Decimal { .. } => call.over_doubles(Aggregate::Spread, DataType::Double),
        _ => call.number().and(call.giving(Aggregate::Spread, DataType::Double)),
    }
}

fn variance<const SAMPLE: bool, const ROOT: bool>(call: &Arguments<'_>) -> Result<Bound> {
    call.over_doubles(Aggregate::Variance { sample: SAMPLE, root: ROOT }, DataType::Double)
}

fn percentiles(call: &Arguments<'_>) -> Result<Bound> {
    let percents = (0..call.parameters.len()).map(|position| call.percent(position)).collect::<Result<Vec<_>>>()?;
    // The longest DOUBLE has 309 digits before its point.
    let result = if percents.len() == 1 { DataType::Double } else { DataType::VarChar(320 * percents.len() as u32) };
    call.over_doubles(Aggregate::Percentiles(percents), result)
}

fn approximate_percentile(call: &Arguments<'_>) -> Result<Bound> {
    if call.parameters.len() == 2 {
        call.choice(1, &[("default", ()), ("t-digest", ())])?;
    }
    call.over_doubles(Aggregate::ApproximatePercentile(call.percent(0)?), DataType::Double)
}

fn histogram(call: &Arguments<'_>) -> Result<Bound> {
    type Edges = fn(&serde_json::Value) -> Option<Vec<f64>>;
    let kinds: [(&str, (Edges, &str)); 3] = [
        ("user_input", (|bins| bins.as_array()?.iter().map(serde_json::Value::as_f64).collect(), "[1, 5, 10]")),
        (
            "linear_bin",
            (
                |bins| regular_edges(bins, "width", |start, width, bin| start + width * f64::from(bin)),
                r#"{"start": 0, "width": 5, "count": 4, "infinity": true}"#,
            ),
        ),
        (
            "log_bin",
            (
                |bins| regular_edges(bins, "factor", |start, factor, bin| start * factor.powi(bin)),
                r#"{"start": 1, "factor": 2, "count": 4, "infinity": true}"#,
            ),
        ),
    ];
    let (edges, example) = call.choice(0, &kinds)?;
    let edges = serde_json::from_str(&call.text(1)?).ok().and_then(|bins| edges(&bins));
    let Some(edges) = edges.filter(|edges| {
        (2..=HISTOGRAM_BINS_MAX + 3).contains(&edges.len()) && edges.is_sorted_by(|low, high| low < high)
    }) else {
        return Err(
            call.wrong_value(1, &format!("JSON for 1 to {HISTOGRAM_BINS_MAX} rising bins, such as '{example}'"))
        );
    };
    call.over_doubles(Aggregate::Histogram { edges, normalized: call.whole(2, 0..=1)? == 1 }, DataType::VarChar(512))
}

fn regular_edges(bins: &serde_json::Value, stride: &str, edge: fn(f64, f64, i32) -> f64) -> Option<Vec<f64>> {
    let (start, stride) = (bins["start"].as_f64()?, bins[stride].as_f64()?);
    let count = bins["count"].as_u64().filter(|&count| (1..=HISTOGRAM_BINS_MAX as u64).contains(&count))?;
    let mut edges: Vec<f64> = (0..=count as i32).map(|bin| edge(start, stride, bin)).collect();
    if edges[0] > edges[1] {
        edges.reverse();
    }
    if bins["infinity"].as_bool()? {
        edges.insert(0, f64::NEG_INFINITY);
        edges.push(f64::INFINITY);
    }
    Some(edges)
}

fn least_squares(call: &Arguments<'_>) -> Result<Bound> {
    call.over_doubles(Aggregate::LeastSquares { start: call.float(0)?, step: call.float(1)? }, DataType::VarChar(672))
}

fn concatenation(call: &Arguments<'_>) -> Result<Bound> {
    if !call.input.is_text() {
        return Err(call.wrong_type("text"));
    }
    let separator = call.text(0)?.into_bytes();
    call.giving(Aggregate::Concatenation { separator }, call.input.with_length(limits::COLUMN_LENGTH_MAX))
}

fn elapsed(call: &Arguments<'_>) -> Result<Bound> {
    if call.input != DataType::Timestamp {
        bail!(ARGUMENT_TYPE, "ELAPSED takes the key timestamp, not {}", call.input);
    }
    call.giving(Aggregate::Elapsed { unit_ticks: call.unit_ticks(0)? }, DataType::Double)
}

fn instant_rate(call: &Arguments<'_>) -> Result<Bound> {
    let ticks_per_second = call.binder.calendar.precision.ticks_per_second();
    call.over_doubles(Aggregate::InstantRate { ticks_per_second }, DataType::Double)
}

fn tail(call: &Arguments<'_>) -> Result<Bound> {
    call.giving(Aggregate::Tail { count: call.whole(0, 1..=100)?, skip: call.whole(1, 0..=100)? }, call.input)
}

fn diff(call: &Arguments<'_>) -> Result<Bound> {
    let option = call.whole(0, 0..=3)?;
    let function = Series::Diff { hides_negatives: option & 1 != 0, drops_nulls: option & 2 != 0 };
    match call.input {
        DataType::Bool => Ok(Bound { function: function.into(), input: DataType::BigInt, result: DataType::BigInt }),
        input if input.is_integer() || input == DataType::Timestamp => call.giving(function, DataType::BigInt),
        _ => call.over_doubles(function, DataType::Double),
    }
}

fn derivative(call: &Arguments<'_>) -> Result<Bound> {
    let function = Series::Derivative { unit_ticks: call.unit_ticks(0)?, drops_negatives: call.whole(1, 0..=1)? == 1 };
    call.over_doubles(function, DataType::Double)
}

fn cumulative_sum(call: &Arguments<'_>) -> Result<Bound> {
    if call.input.is_integer() {
        return call.giving(Series::CumulativeSum, sum_type(call.input));
    }
    call.over_doubles(Series::CumulativeSum, DataType::Double)
}

fn state_duration(call: &Arguments<'_>) -> Result<Bound> {
    call.over_doubles(Series::StateDuration { test: call.test()?, unit_ticks: call.unit_ticks(2)? }, DataType::BigInt)
}
