//! Time as the database stores it: signed ticks since the Unix epoch, in UTC.

use rkyv::{Archive, Deserialize, Serialize};

/// The length of a tick. It belongs to a database, not to a column.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Archive,
    Serialize,
    Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub enum Precision {
    #[default]
    Millis,
    Micros,
    Nanos,
}

impl Precision {
    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Millis, Self::Micros, Self::Nanos].into_iter().find(|known| known.name().eq_ignore_ascii_case(name))
    }

    pub const fn name(self) -> &'static str {
        match self {
            Self::Millis => "ms",
            Self::Micros => "us",
            Self::Nanos => "ns",
        }
    }

    pub const fn nanos_per_tick(self) -> i64 {
        match self {
            Self::Millis => 1_000_000,
            Self::Micros => 1_000,
            Self::Nanos => 1,
        }
    }

    pub const fn ticks_per_second(self) -> i64 {
        1_000_000_000 / self.nanos_per_tick()
    }

    /// The tick that holds the instant.
    pub const fn ticks_from_nanos(self, nanos: i64) -> i64 {
        nanos.div_euclid(self.nanos_per_tick())
    }

    /// Saturates: a thousand years of nanoseconds exceed the range of a timestamp.
    pub const fn ticks_from_minutes(self, minutes: u32) -> i64 {
        (minutes as i64 * 60).saturating_mul(self.ticks_per_second())
    }
}

/// Ticks from `first` to `last`, both included. It is empty when `first > last`.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Hash, Archive, Serialize, Deserialize, serde::Serialize, serde::Deserialize,
)]
pub struct TimeRange {
    pub first: i64,
    pub last: i64,
}

impl TimeRange {
    pub const ALL: Self = Self::new(i64::MIN, i64::MAX);
    pub const EMPTY: Self = Self::new(i64::MAX, i64::MIN);

    pub const fn new(first: i64, last: i64) -> Self {
        Self { first, last }
    }

    /// The smallest range that holds all the timestamps.
    pub fn spanning(timestamps: &[i64]) -> Self {
        timestamps.iter().fold(Self::EMPTY, |range, &time| Self::new(range.first.min(time), range.last.max(time)))
    }

    pub const fn is_empty(self) -> bool {
        self.first > self.last
    }

    pub const fn contains(self, time: i64) -> bool {
        self.first <= time && time <= self.last
    }

    pub const fn covers(self, other: Self) -> bool {
        self.first <= other.first && other.last <= self.last
    }

    pub fn overlaps(self, other: Self) -> bool {
        !self.intersection(other).is_empty()
    }

    pub fn intersection(self, other: Self) -> Self {
        Self::new(self.first.max(other.first), self.last.min(other.last))
    }

    /// The smallest range that covers both.
    pub fn hull(self, other: Self) -> Self {
        match (self.is_empty(), other.is_empty()) {
            (true, _) => other,
            (_, true) => self,
            _ => Self::new(self.first.min(other.first), self.last.max(other.last)),
        }
    }

    /// The positions of `sorted` whose timestamps lie in the range.
    pub fn positions_in(self, sorted: &[i64]) -> std::ops::Range<usize> {
        let start = sorted.partition_point(|&time| time < self.first);
        start..start + sorted[start..].partition_point(|&time| time <= self.last)
    }
}
