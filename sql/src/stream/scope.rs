//! Parts of a stream's source or target.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::rc::Rc;

use tidemill_core::TimeRange;

use super::syntax::{restrict, time_within};
use crate::ast::{Expr, Select};
use crate::expr::hash_text;

/// The partitions that are recomputed together. [`super::plan::Lanes`] says which those are.
#[derive(Debug, Clone)]
pub struct Lane {
    /// The hash of its keys.
    pub id: u64,
    /// Lets a query ask for the table by name, rather than test every one.
    pub table: Option<Rc<str>>,
}

impl Lane {
    /// That of a stream which has just one.
    pub const ONLY: Self = Self::unnamed(0);

    pub const fn unnamed(id: u64) -> Self {
        Self { id, table: None }
    }

    pub fn of_table(name: &str) -> Self {
        Self { id: hash_text(name), table: Some(name.into()) }
    }
}

impl Ord for Lane {
    fn cmp(&self, other: &Self) -> Ordering {
        self.id.cmp(&other.id)
    }
}

impl PartialOrd for Lane {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Lane {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Lane {}

/// One range for all lanes, or a range each for some. They are of times, or of the numbers of windows.
pub enum Scope {
    All(TimeRange),
    Lanes(BTreeMap<Lane, TimeRange>),
}

impl FromIterator<(Lane, TimeRange)> for Scope {
    fn from_iter<I: IntoIterator<Item = (Lane, TimeRange)>>(lanes: I) -> Self {
        Self::Lanes(lanes.into_iter().filter(|(_, range)| !range.is_empty()).collect())
    }
}

impl Scope {
    pub fn range_of(&self, lane: &Lane) -> TimeRange {
        match self {
            Self::All(range) => *range,
            Self::Lanes(lanes) => lanes.get(lane).copied().unwrap_or(TimeRange::EMPTY),
        }
    }

    /// Those that it lists.
    pub fn lanes(&self) -> impl Iterator<Item = (&Lane, &TimeRange)> {
        let listed = if let Self::Lanes(lanes) = self { Some(lanes) } else { None };
        listed.into_iter().flatten()
    }

    pub fn hull(&self) -> TimeRange {
        match self {
            Self::All(range) => *range,
            Self::Lanes(lanes) => lanes.values().copied().fold(TimeRange::EMPTY, TimeRange::hull),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.hull().is_empty()
    }

    pub fn map(&self, change: impl Fn(TimeRange) -> TimeRange) -> Self {
        match self {
            Self::All(range) => Self::All(change(*range)),
            Self::Lanes(lanes) => lanes.iter().map(|(lane, &range)| (lane.clone(), change(range))).collect(),
        }
    }

    /// The tables' names, if all are known.
    pub fn tables(&self) -> Option<Vec<&str>> {
        let Self::Lanes(lanes) = self else { return None };
        lanes.keys().map(|lane| lane.table.as_deref()).collect()
    }

    /// Has a query read nothing else. `hash` gives what these keys hash to in a lane's rows.
    pub fn confine(&self, select: &mut Select, keys: Vec<Expr>, hash: impl Fn(&Lane) -> u64) {
        restrict(&mut select.filter, time_within(self.hull()));
        if let Self::Lanes(lanes) = self {
            let streamed = select.streamed.get_or_insert_default();
            streamed.lane_keys = keys;
            streamed.lanes = lanes.iter().map(|(lane, &range)| (hash(lane), range)).collect();
        }
    }
}
