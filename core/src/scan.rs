//! The words in which a query asks a vnode for tables and rows.

use std::ops::Bound;

use rkyv::{Archive, Deserialize, Serialize};

use crate::catalog::Buckets;
use crate::{ColumnId, Physical, SupertableId, TimeRange, Value};

/// Which of a vnode's tables to list.
#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
pub enum TableSelection {
    All,
    /// Those of these names that exist.
    Named(Vec<String>),
    /// The children that meet the condition, found through tag indexes. A few that do not may be among them.
    Children(SupertableId, Option<TagCondition>),
}

/// A condition that tag indexes answer. NULL meets none.
#[derive(Debug, Clone, PartialEq, Archive, Serialize, Deserialize)]
#[rkyv(serialize_bounds(__S: rkyv::ser::Writer + rkyv::ser::Allocator, __S::Error: rkyv::rancor::Source))]
#[rkyv(deserialize_bounds(__D::Error: rkyv::rancor::Source))]
#[rkyv(bytecheck(bounds(__C: rkyv::validation::ArchiveContext, __C::Error: rkyv::rancor::Source)))]
pub enum TagCondition {
    OneOf(TagPath, Vec<Value>),
    /// In the order of [`Value`]. Values of another physical type than the bounds' are left out.
    Between(TagPath, Bound<Value>, Bound<Value>),
    /// Strings that start so, ignoring the case of ASCII letters as LIKE does.
    Prefix(TagPath, Vec<u8>),
    /// The table's name is one of these.
    NameIn(Vec<String>),
    And(#[rkyv(omit_bounds)] Vec<TagCondition>),
    Or(#[rkyv(omit_bounds)] Vec<TagCondition>),
}

/// A tag, or a key of a JSON tag. A JSON string is `Bytes`, a number `Float` and a boolean `Bool`.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct TagPath {
    pub tag: ColumnId,
    pub json_key: Option<String>,
}

/// A stored column to read. [`ColumnId::TIMESTAMP`] is read like any other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct ScanColumn {
    pub id: ColumnId,
    pub physical: Physical,
}

#[derive(Debug, Clone, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct ScanSpec {
    pub columns: Vec<ScanColumn>,
    pub range: TimeRange,
    /// Gives the newest block first. The rows within a block ascend all the same.
    pub descending: bool,
}

/// How a scan may give a TSMA's buckets in place of their rows.
pub struct BucketUse {
    pub buckets: Buckets,
    /// Whether a [`Gist`] is to have the detail that the TSMA keeps.
    pub wants_details: bool,
    /// Gives the last tick that lies in the same windows as a time.
    pub window_end: Box<dyn Fn(i64) -> i64>,
}

/// The next block of a scan: rows of one table, in key order, with distinct keys, all within the scan's range.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BlockInfo {
    /// At least 1.
    pub rows: usize,
    /// The first and last row's timestamps.
    pub range: TimeRange,
}

/// What is known of one column of a block without decoding it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Summary {
    pub non_null: usize,
    /// `None` for a column that is not numeric, holds a NaN or is all NULL.
    pub totals: Option<Totals>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Totals {
    Int { min: i64, max: i64, sum: i128 },
    UInt { min: u64, max: u64, sum: i128 },
    Float { min: f64, max: f64, sum: f64 },
}

/// What a TSMA knows of one column of a block.
#[derive(Debug, Clone, PartialEq)]
pub struct Gist {
    pub summary: Summary,
    /// `None` also where the column has no value.
    pub detail: Option<Box<Detail>>,
}

/// What FIRST, LAST and STDDEV need beyond a summary.
#[derive(Debug, Clone, PartialEq)]
pub struct Detail {
    /// The earliest value that is not NULL, after its time.
    pub first: (i64, Value),
    pub last: (i64, Value),
    /// The sum of the values' squared distances from their mean, if they have one.
    pub squares: f64,
}

impl Summary {
    pub fn mean(&self) -> Option<f64> {
        let sum = match self.totals? {
            Totals::Int { sum, .. } | Totals::UInt { sum, .. } => sum as f64,
            Totals::Float { sum, .. } => sum,
        };
        Some(sum / self.non_null as f64)
    }
}

/// Which of a table's newest rows a query needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Latest {
    /// The newest row, for LAST_ROW.
    Row,
    /// That row, and for each column the newest row in which it is not NULL, for LAST.
    Values,
}
