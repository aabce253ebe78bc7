//! Aggregate, selection and series functions: what each accepts, and the state in which it works.

mod accumulator;
mod gist;
mod pick;
mod registry;
mod series;
mod sketch;
mod statistics;
mod timed;
mod totals;

pub use accumulator::{Accumulator, Finished, Run, States, Window};
pub use registry::{Arguments, Bound, Entry, Function, lookup, names};
use rkyv::{Archive, Deserialize, Serialize};
pub use series::{Series, Walk};
use tidemill_core::{Batch, DataType, Physical};
pub use timed::repeated_timestamp;

use self::accumulator::folded;
use self::pick::{Best, ByValue, Ranking, Several, Tally};
use self::statistics::{Concatenation, Histogram, LeastSquares, Percentiles, Variance};
use self::timed::{Elapsed, InstantRate, Samples, TimeWeightedMean};
use self::totals::{Count, Extreme, Number, Spread, Sum};
use super::rows::SortKey;

#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub enum Aggregate {
    Count,
    CountDistinct,
    Sum,
    /// With the type of its result.
    Mean(DataType),
    Spread,
    Variance {
        sample: bool,
        root: bool,
    },
    Percentiles(Vec<f64>),
    ApproximatePercentile(f64),
    HyperLogLog,
    Histogram {
        edges: Vec<f64>,
        normalized: bool,
    },
    LeastSquares {
        start: f64,
        step: f64,
    },
    Concatenation {
        separator: Vec<u8>,
    },
    Elapsed {
        unit_ticks: i64,
    },
    InstantRate {
        ticks_per_second: i64,
    },
    TimeWeightedMean,
    Min,
    Max,
    First,
    Last,
    LastRow,
    Mode,
    Top(usize),
    Bottom(usize),
    Sample(usize),
    Tail {
        count: usize,
        skip: usize,
    },
    Unique,
}

impl Aggregate {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Count => "count",
            Self::CountDistinct => "count_distinct",
            Self::Sum => "sum",
            Self::Mean(_) => "avg",
            Self::Spread => "spread",
            Self::Variance { root: true, .. } => "stddev",
            Self::Variance { root: false, .. } => "variance",
            Self::Percentiles(_) => "percentile",
            Self::ApproximatePercentile(_) => "apercentile",
            Self::HyperLogLog => "hyperloglog",
            Self::Histogram { .. } => "histogram",
            Self::LeastSquares { .. } => "leastsquares",
            Self::Concatenation { .. } => "group_concat",
            Self::Elapsed { .. } => "elapsed",
            Self::InstantRate { .. } => "irate",
            Self::TimeWeightedMean => "twa",
            Self::Min => "min",
            Self::Max => "max",
            Self::First => "first",
            Self::Last => "last",
            Self::LastRow => "last_row",
            Self::Mode => "mode",
            Self::Top(_) => "top",
            Self::Bottom(_) => "bottom",
            Self::Sample(_) => "sample",
            Self::Tail { .. } => "tail",
            Self::Unique => "unique",
        }
    }

    /// Whether it chooses rows, so that their other columns can stand beside it.
    pub fn is_selector(&self) -> bool {
        use Aggregate::*;
        matches!(
            self,
            Min | Max | First | Last | LastRow | Mode | Top(_) | Bottom(_) | Sample(_) | Tail { .. } | Unique
        )
    }

    pub fn gives_many_rows(&self) -> bool {
        use Aggregate::*;
        matches!(self, Histogram { .. } | Top(_) | Bottom(_) | Sample(_) | Tail { .. } | Unique)
    }

    /// Whether it has a result for a group without rows.
    pub fn counts(&self) -> bool {
        matches!(self, Self::Count | Self::CountDistinct | Self::HyperLogLog)
    }

    pub fn needs_time(&self) -> bool {
        use Aggregate::*;
        matches!(self, First | Last | LastRow | Tail { .. } | Elapsed { .. } | InstantRate { .. } | TimeWeightedMean)
    }

    /// Whether it must see each partition's rows in time order, and so cannot be split among vnodes.
    pub fn needs_order(&self) -> bool {
        matches!(self, Self::LeastSquares { .. } | Self::Concatenation { .. } | Self::TimeWeightedMean)
    }

    /// Whether a window's result depends on rows outside it.
    pub fn looks_beyond_windows(&self) -> bool {
        matches!(self, Self::Elapsed { .. } | Self::TimeWeightedMean)
    }
}

/// One aggregate of a query. Positions are those of the aggregation's input.
#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub struct Call {
    pub function: Aggregate,
    /// `None` for COUNT(*), and for selectors that take any row.
    pub argument: Option<usize>,
    /// What a selector gives of the rows that it chooses. It starts with the argument, if there is one.
    pub carried: Vec<usize>,
}

/// The input of an aggregation.
#[derive(Debug, Clone, Default, PartialEq, Archive, Serialize, Deserialize)]
pub struct Layout {
    pub types: Vec<DataType>,
    pub time: Option<usize>,
    pub second_key: Option<usize>,
    /// Where rows come partition by partition, the column that numbers the partitions.
    pub partition: Option<usize>,
    /// Whether the rows of each run ascend by key.
    pub in_key_order: bool,
}

impl Layout {
    /// Only for an input that has a timeline, as that of any window does.
    pub fn times<'a>(&self, batch: &'a Batch) -> &'a [i64] {
        batch.columns[self.time.expect("windows have a timeline")].ints()
    }
}

impl Call {
    /// Whether a block's summary of the argument serves in place of its rows.
    pub fn reads_summaries(&self) -> bool {
        use Aggregate::*;
        matches!(self.function, Count | Sum | Mean(_) | Spread | Elapsed { .. } | Min | Max) && self.carried.len() <= 1
    }

    pub fn accumulator(&self, layout: &Layout) -> Box<dyn Accumulator> {
        let types = layout.types.as_slice();
        let argument = || self.argument.expect("the function takes an argument");
        let time = || layout.time.expect("the planner provides the time");
        let samples = || Samples { argument: argument(), time: time(), shared_times: layout.second_key.is_some() };
        let by_time = |descending| self.ranking(layout, None, descending);
        let by_value = |descending| self.ranking(layout, Some(SortKey::new(argument(), descending)), false);
        match self.function.clone() {
            Aggregate::Count => Box::new(Count::new(self.argument)),
            Aggregate::Min | Aggregate::Max | Aggregate::Sum | Aggregate::Mean(_) | Aggregate::Spread => {
                match types[argument()].physical() {
                    Physical::Int if self.reads_summaries() => self.total::<i64>(argument(), types),
                    Physical::UInt if self.reads_summaries() => self.total::<u64>(argument(), types),
                    Physical::Float if self.reads_summaries() => self.total::<f64>(argument(), types),
                    Physical::Decimal if self.reads_summaries() => self.total::<i128>(argument(), types),
                    _ => Box::new(Best::new(by_value(self.function == Aggregate::Max), types)),
                }
            }
            Aggregate::Variance { sample, root } => folded(Variance { argument: argument(), sample, root }),
            Aggregate::Percentiles(percents) if percents.len() == 1 => {
                folded(Percentiles::<false> { argument: argument(), percents })
            }
            Aggregate::Percentiles(percents) => folded(Percentiles::<true> { argument: argument(), percents }),
            Aggregate::ApproximatePercentile(percent) => {
                folded(sketch::ApproximatePercentile { argument: argument(), percent })
            }
            Aggregate::HyperLogLog => folded(sketch::HyperLogLog { argument: argument() }),
            Aggregate::Histogram { edges, normalized } => folded(Histogram { argument: argument(), edges, normalized }),
            Aggregate::LeastSquares { start, step } => folded(LeastSquares { argument: argument(), start, step }),
            Aggregate::Concatenation { separator } => folded(Concatenation { argument: argument(), separator }),
            Aggregate::Elapsed { unit_ticks } => Box::new(Elapsed(Spread::new(argument(), unit_ticks as f64))),
            Aggregate::InstantRate { ticks_per_second } => {
                folded(InstantRate { samples: samples(), ticks_per_second: ticks_per_second as f64 })
            }
            Aggregate::TimeWeightedMean => Box::new(TimeWeightedMean::new(samples(), layout.partition)),
            Aggregate::First => Box::new(Best::new(by_time(false), types)),
            Aggregate::Last | Aggregate::LastRow => Box::new(Best::new(by_time(true), types)),
            Aggregate::Top(count) => Box::new(Several::new(by_value(true), types, count, 0)),
            Aggregate::Bottom(count) => Box::new(Several::new(by_value(false), types, count, 0)),
            Aggregate::Tail { count, skip } => Box::new(Several::new(by_time(true), types, count + skip, skip)),
            Aggregate::Sample(count) => {
                Box::new(Several::new(Ranking { random: true, ..by_value(false) }, types, count, 0))
            }
            Aggregate::Mode => Box::new(ByValue::new(Tally::Commonest, by_time(false), types)),
            Aggregate::CountDistinct => Box::new(ByValue::new(Tally::HowMany, by_time(false), types)),
            Aggregate::Unique => {
                Box::new(ByValue::new(Tally::Each, Ranking { required: None, ..by_time(false) }, types))
            }
        }
    }

    fn total<T: Number>(&self, argument: usize, types: &[DataType]) -> Box<dyn Accumulator> {
        match self.function {
            Aggregate::Min => Box::new(Extreme::<T, false>::new(argument)),
            Aggregate::Max => Box::new(Extreme::<T, true>::new(argument)),
            Aggregate::Spread => Box::new(Spread::<T>::new(argument, 1.0)),
            Aggregate::Mean(result) => Box::new(Sum::<T>::new(argument, types[argument], Some(result))),
            _ => Box::new(Sum::<T>::new(argument, types[argument], None)),
        }
    }

    /// Ranks by the value, if one is given, and then by the key.
    fn ranking(&self, layout: &Layout, value: Option<SortKey>, newest_first: bool) -> Ranking {
        let key = layout.time.into_iter().chain(layout.second_key).map(|column| SortKey::new(column, newest_first));
        let by_time = value.is_none() && layout.time.is_some();
        Ranking {
            order: value.into_iter().chain(key).collect(),
            required: self.argument,
            carried: self.carried.clone(),
            by_time,
            presorted: by_time && layout.in_key_order,
            random: false,
        }
    }
}
