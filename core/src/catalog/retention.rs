//! RETENTIONS and ROLLUP: coarser copies of a supertable's rows that outlive them.
//!
//! Invariant: every level's length divides DURATION, so each rolled-up row comes from one file set.

use serde::{Deserialize, Serialize};

use super::{DatabaseOptions, MINUTES_PER_DAY, Supertable};
use crate::{DataType, Physical, Result, TimeRange, bail};

/// The raw rows, and two levels of rolled-up ones.
pub const RETENTIONS_MAX: usize = 3;
const DURATION_MINUTES_MAX: u64 = 3650 * MINUTES_PER_DAY as u64;

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub struct Retention {
    /// The time that one row stands for. It is 0 for the raw rows.
    pub length_seconds: u32,
    pub keep_minutes: u32,
}

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub enum Rollup {
    Avg,
    Sum,
    Min,
    Max,
    First,
    Last,
}

impl Rollup {
    pub const ALL: [Self; 6] = [Self::Avg, Self::Sum, Self::Min, Self::Max, Self::First, Self::Last];

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|known| known.name().eq_ignore_ascii_case(name))
    }

    pub fn name(self) -> &'static str {
        ["avg", "sum", "min", "max", "first", "last"][self as usize]
    }

    /// What the function needs of a column, unless this type has it.
    fn unmet_need(self, data_type: DataType) -> Option<&'static str> {
        match self {
            Self::Avg | Self::Sum if data_type.physical() != Physical::Float => Some("FLOAT or DOUBLE"),
            Self::Min | Self::Max if !data_type.is_numeric() => Some("numeric"),
            _ => None,
        }
    }
}

impl DatabaseOptions {
    /// Takes the levels of a new database. They decide KEEP, and DURATION unless that was given.
    pub(super) fn retain(&mut self, levels: Vec<Retention>, has_duration: bool) -> Result<()> {
        let rises = |finer: &Retention, coarser: &Retention| {
            finer.length_seconds < coarser.length_seconds && finer.keep_minutes < coarser.keep_minutes
        };
        if !levels.is_sorted_by(rises) {
            bail!(BAD_DATABASE_OPTION, "in RETENTIONS, both the length and the keep must rise from level to level");
        }
        if levels.iter().any(|level| level.length_seconds / 60 >= level.keep_minutes) {
            bail!(BAD_DATABASE_OPTION, "in RETENTIONS, each level's length must be less than its keep");
        }
        let lengths = levels[1..].iter().map(|level| u128::from(level.length_seconds));
        let unit_minutes = u64::try_from(lengths.fold(60, least_common_multiple) / 60).unwrap_or(u64::MAX);
        if unit_minutes > DURATION_MINUTES_MAX {
            bail!(BAD_DATABASE_OPTION, "no DURATION holds these RETENTIONS; make each length divide the next");
        }
        let unit_minutes = unit_minutes as u32;
        if !has_duration {
            let usual = (levels[0].keep_minutes / 3).clamp(60, self.duration_minutes);
            self.duration_minutes = usual.next_multiple_of(unit_minutes);
        }
        if !self.duration_minutes.is_multiple_of(unit_minutes) {
            bail!(BAD_DATABASE_OPTION, "with these RETENTIONS, DURATION must be a multiple of {unit_minutes}m");
        }
        (self.keep_minutes, self.retentions) = ([levels[0].keep_minutes; 3], levels);
        Ok(())
    }

    /// The oldest timestamp that a level keeps. The raw rows are level 0.
    pub fn oldest_on_level(&self, level: usize, now_nanos: i64) -> i64 {
        let age = self.precision.ticks_from_minutes(self.retentions[level].keep_minutes);
        self.precision.ticks_from_nanos(now_nanos).saturating_sub(age)
    }

    /// Refuses a DELETE that would split a rolled-up row whose raw rows may be gone. Replicas roll a file set up at
    /// different moments, and only whole stretches come to the same whether they are deleted before that or after.
    pub fn check_deletion(&self, range: TimeRange, now_nanos: i64) -> Result<()> {
        let duration = self.precision.ticks_from_minutes(self.duration_minutes);
        for (level, retention) in self.retentions.iter().enumerate().skip(1).rev() {
            let length = i64::from(retention.length_seconds) * self.precision.ticks_per_second();
            let raw_from = self.oldest_on_level(0, now_nanos).div_euclid(duration).saturating_mul(duration);
            let rolled_up = self.oldest_on_level(level, now_nanos)..raw_from;
            let splits = |edge: &i64| rolled_up.contains(edge) && edge.rem_euclid(length) != 0;
            if let Some(edge) = [range.first, range.last.saturating_add(1)].into_iter().find(splits) {
                let (before, seconds) = (edge - edge.rem_euclid(length), retention.length_seconds);
                bail!(
                    BAD_DELETE_RANGE,
                    "rows this old are rolled up into stretches of {seconds} seconds, which cannot be split at \
                     {edge}; bound the range with >= and < at their edges, such as {before} or {}",
                    before + length
                );
            }
        }
        Ok(())
    }
}

fn least_common_multiple(left: u128, right: u128) -> u128 {
    let (mut divisor, mut rest) = (left, right);
    while rest > 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    left / divisor * right
}

impl Supertable {
    /// For a new supertable.
    pub(super) fn check_rollup(&self, options: &DatabaseOptions) -> Result<()> {
        let name = &self.name;
        let Some(rollup) = self.rollup else {
            if options.retentions.len() > 1 && !self.is_virtual {
                bail!(
                    BAD_TABLE_OPTION,
                    "the database has RETENTIONS, so create `{name}` with ROLLUP, such as ROLLUP(avg)"
                );
            }
            return Ok(());
        };
        if options.retentions.is_empty() {
            bail!(BAD_TABLE_OPTION, "ROLLUP needs a database that was created with RETENTIONS");
        }
        if self.is_virtual || self.schema.composite_key {
            bail!(BAD_TABLE_OPTION, "a supertable with ROLLUP can be neither virtual nor have a composite key");
        }
        for column in &self.schema.columns[1..] {
            if let Some(need) = rollup.unmet_need(column.data_type) {
                bail!(BAD_TABLE_OPTION, "ROLLUP({}) needs {need} columns; change `{}`", rollup.name(), column.name);
            }
        }
        Ok(())
    }
}
