//! From a line's timestamp to the database's ticks.

use tidemill_core::catalog::DatabaseOptions;
use tidemill_core::{Error, Precision, TimeRange, error};

use super::WriteOptions;

#[derive(Debug, Clone, Copy)]
pub(super) struct TimeRule {
    /// Where the lines' unit is the coarser.
    ticks_per_unit: i64,
    /// Where the tick is the coarser: 1, a thousand or a million. 0 where each timestamp shows its own unit.
    units_per_tick: i64,
    nanos_per_unit: i64,
    pub precision: Precision,
    now_nanos: i64,
    live: TimeRange,
}

impl TimeRule {
    pub fn new(options: &DatabaseOptions, nanos_per_unit: i64, now_nanos: i64) -> Self {
        let nanos_per_tick = options.precision.nanos_per_tick();
        Self {
            ticks_per_unit: (nanos_per_unit / nanos_per_tick).max(1),
            units_per_tick: match nanos_per_unit {
                WriteOptions::UNIT_BY_MAGNITUDE => 0,
                _ => (nanos_per_tick / nanos_per_unit).max(1),
            },
            nanos_per_unit,
            precision: options.precision,
            now_nanos,
            live: options.live_range(now_nanos),
        }
    }

    /// `None` if the database does not keep that time. A line without a timestamp is written now.
    #[inline(always)]
    pub fn ticks(&self, timestamp: Option<i64>) -> Option<i64> {
        let Some(units) = timestamp else { return Some(self.precision.ticks_from_nanos(self.now_nanos)) };
        // Dividing by a constant is a multiplication; by a variable it would cost a tenth of the whole line.
        let ticks = match self.units_per_tick {
            1 => units.checked_mul(self.ticks_per_unit)?,
            1_000 => units.div_euclid(1_000),
            1_000_000 => units.div_euclid(1_000_000),
            _ => self.ticks_by_magnitude(units)?,
        };
        self.live.contains(ticks).then_some(ticks)
    }

    /// As [`TimeRule::ticks`], for nanoseconds of any range. The error is the tick that the database does not keep.
    pub fn ticks_at(&self, nanos: Option<i128>) -> Result<i64, i128> {
        let ticks = nanos.unwrap_or(self.now_nanos.into()).div_euclid(self.precision.nanos_per_tick().into());
        i64::try_from(ticks).ok().filter(|&ticks| self.live.contains(ticks)).ok_or(ticks)
    }

    #[inline(never)]
    fn ticks_by_magnitude(&self, units: i64) -> Option<i64> {
        Some(self.precision.ticks_from_nanos(units.checked_mul(unit_by_magnitude(units))?))
    }

    /// Why [`TimeRule::ticks`] declined the timestamp.
    pub fn refusal(&self, units: i64, options: &DatabaseOptions) -> Error {
        let nanos_per_unit = match self.nanos_per_unit {
            WriteOptions::UNIT_BY_MAGNITUDE => unit_by_magnitude(units),
            given => given,
        };
        let unit = match nanos_per_unit {
            1 => "nanoseconds",
            1_000 => "microseconds",
            1_000_000 => "milliseconds",
            1_000_000_000 => "seconds",
            60_000_000_000 => "minutes",
            _ => "hours",
        };
        let now = self.now_nanos / nanos_per_unit;
        let (cause, remedy) = match units < now {
            true => {
                let days = options.keep_minutes[2] / tidemill_core::catalog::MINUTES_PER_DAY;
                (format!("is older than KEEP ({days} days)"), ", or raise KEEP")
            }
            false => ("is too far in the future".to_owned(), ""),
        };
        error!(
            TIMESTAMP_OUT_OF_RANGE,
            "timestamp {units} {cause} when read as {unit}, in which now is {now}; set `precision` to its unit{remedy}"
        )
    }
}

/// InfluxDB 3's rule: the coarsest unit, from seconds down, in which the time falls before June 2128.
fn unit_by_magnitude(units: i64) -> i64 {
    match units.unsigned_abs() {
        ..5_000_000_000 => 1_000_000_000,
        5_000_000_000..5_000_000_000_000 => 1_000_000,
        5_000_000_000_000..5_000_000_000_000_000 => 1_000,
        _ => 1,
    }
}
