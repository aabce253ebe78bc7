//! The steps of a plan. Each reads the batches of the one before it, and runs as well on a vnode as on the coordinator.

use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::{DataType, TimeRange, Value};

use super::function::{Call, Layout, Series};
use super::grid::{Grid, Interval, Length};
use super::rows::SortKey;
use crate::expr::Expr;
use crate::time::Calendar;

/// The most rows that FILL or INTERP gives in one query.
pub const FILLED_ROWS_MAX: u64 = 10_000_000;

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum Stage {
    Filter(Expr),
    Project(Vec<Expr>),
    /// Appends a column that numbers the distinct values of these columns.
    Number(Vec<usize>),
    Distinct,
    /// Stable. Only the first `limit` rows need come out.
    Sort {
        keys: Vec<SortKey>,
        limit: Option<u64>,
    },
    Limit(Limits),
    Aggregate(Box<Aggregation>),
    Series(SeriesCalls),
    Fill(Box<Fill>),
    /// Drops rows that cannot be next to an instant. Each run of one number in `table` must ascend by time.
    Thin {
        instants: Instants,
        table: Option<usize>,
    },
    Interp(Box<Interp>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Slice {
    pub offset: u64,
    pub count: u64,
}

impl Slice {
    pub const ALL: Self = Self { offset: 0, count: u64::MAX };

    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.count)
    }
}

/// Keeps a slice of the partitions, and a slice of the rows of each. Without a `partition` column there is one.
#[derive(Debug, Clone, Copy, Archive, Serialize, Deserialize)]
pub struct Limits {
    pub partition: Option<usize>,
    pub partitions: Slice,
    pub rows: Slice,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Phase {
    /// From rows to results.
    Complete,
    /// From rows to states: the keys, the window's number if there are windows, then each call's columns.
    Partial,
    /// From states to results.
    Final,
}

/// Results come partition by partition, and within each by window.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Aggregation {
    pub phase: Phase,
    pub layout: Layout,
    /// How many of the leading columns are the partition's key.
    pub keys: usize,
    pub window: Option<Window>,
    pub calls: Vec<Call>,
    pub outputs: Vec<Output>,
    /// Whether a partition without rows has a result.
    pub keeps_empty: bool,
    /// Whether a result that is NULL throughout is left out.
    pub drops_nulls: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Output {
    Key(usize),
    /// A number that differs from one partition to the next.
    Partition,
    WindowStart,
    WindowEnd,
    WindowDuration,
    /// One of a call's result columns.
    Result {
        call: usize,
        column: usize,
    },
}

/// All but `Interval` need each partition's rows in time order.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum Window {
    Interval(Windows),
    Session { gap_ticks: i64, ends_after_gap: bool },
    State { state: usize, ticks_min: i64 },
    Event { start: usize, end: usize, ticks_min: i64 },
    Count { rows: u64, step: u64 },
}

impl Window {
    /// Whether a row can lie in several.
    pub fn overlaps(&self) -> bool {
        match self {
            Self::Interval(windows) => !windows.interval.is_tumbling(),
            Self::Count { rows, step } => step < rows,
            Self::Session { .. } | Self::State { .. } | Self::Event { .. } => false,
        }
    }
}

/// An interval, with the calendar that places it.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Windows {
    pub interval: Interval,
    pub calendar: Calendar,
}

impl Windows {
    pub fn grid(&self) -> Grid {
        Grid::new(self.interval, &self.calendar.time_zone(), self.calendar.precision)
    }
}

/// Appends each call's result, and drops the rows that no call wants.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct SeriesCalls {
    pub layout: Layout,
    /// Each with its argument's position.
    pub calls: Vec<(Series, usize)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Filling {
    Constant,
    Previous,
    Next,
    Nearest,
    Linear,
}

/// A column that FILL or INTERP completes.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Filled {
    pub column: usize,
    pub data_type: DataType,
    /// NULL unless the query gives one.
    pub constant: Value,
}

/// Adds the windows that have no rows. The first three columns are a window's start, end and duration; any other
/// that is not filled is the same throughout a partition.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Fill {
    pub windows: Windows,
    /// An open end stops at the partition's own first or last window.
    pub range: TimeRange,
    pub filling: Filling,
    /// Whether PREV and NEXT leave the NULLs of windows that have rows, and so depend on the nearest window alone.
    pub keeps_nulls: bool,
    pub filled: Vec<Filled>,
    pub partition: Option<usize>,
    /// With these column types, gives the windows even if there is no row at all.
    pub forced: Option<Vec<DataType>>,
}

#[derive(Debug, Clone, Copy, Archive, Serialize, Deserialize)]
pub struct Instants {
    pub range: TimeRange,
    pub every: Length,
}

/// Gives a row for each instant. The first column is the time; any other that is not filled is the same throughout a
/// partition. It appends whether the row was filled, and the time of the row that it came from.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Interp {
    pub instants: Instants,
    pub calendar: Calendar,
    /// Beyond this many ticks a neighbour gives way to the constants.
    pub radius: Option<i64>,
    pub filling: Filling,
    pub filled: Vec<Filled>,
    pub partition: Option<usize>,
}
