//! Where INTERVAL's windows begin and end.
//!
//! Windows are numbered along time. Lengths below a day count from the epoch in UTC. Days, weeks, months and years
//! follow the wall clock, so a day lasts 23 or 25 hours when daylight saving changes.

use std::ops::{Range, RangeInclusive};

use jiff::Timestamp;
use jiff::civil::{Date, DateTime};
use jiff::tz::{Offset, TimeZone};
use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::Precision;

const SECONDS_PER_DAY: i128 = 86_400;
/// Months are numbered from January of this year.
const FIRST_YEAR: i64 = 1900;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Length {
    Ticks(i64),
    Months(i64),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Interval {
    pub length: Length,
    /// In months only if `length` is.
    pub step: Length,
    pub offset_months: i64,
    pub offset_ticks: i64,
    /// Whether the edges count from local midnight.
    pub local: bool,
}

impl Interval {
    /// Whether every instant lies in exactly one window.
    pub fn is_tumbling(&self) -> bool {
        self.length == self.step
    }

    /// Whether a window that starts later never ends earlier, as one of months that slides by hours can.
    pub fn ends_in_order(&self) -> bool {
        !matches!((self.length, self.step), (Length::Months(_), Length::Ticks(_)))
    }
}

#[derive(Clone)]
pub struct Grid {
    interval: Interval,
    ticks_per_second: i128,
    /// `None` where the edges are a constant `shift` from those in UTC.
    zone: Option<TimeZone>,
    shift: i128,
}

impl Grid {
    pub fn new(interval: Interval, zone: &TimeZone, precision: Precision) -> Self {
        let ticks_per_second = i128::from(precision.ticks_per_second());
        // A step of part of a day stays regular, since the wall clock skips and repeats such times.
        let whole_days = match interval.step {
            Length::Ticks(ticks) => i128::from(ticks) % (SECONDS_PER_DAY * ticks_per_second) == 0,
            Length::Months(_) => true,
        };
        let offset = if interval.local { zone.to_offset(Timestamp::UNIX_EPOCH).seconds() } else { 0 };
        let zone = (interval.local && whole_days && zone.to_fixed_offset().is_err()).then(|| zone.clone());
        Self { interval, ticks_per_second, zone, shift: i128::from(offset) * ticks_per_second }
    }

    /// A window's first tick, and the tick after its last.
    #[inline]
    pub fn bounds(&self, window: i64) -> Range<i64> {
        let Interval { length, step, offset_months, offset_ticks, .. } = self.interval;
        let month_edge = |month: i64| self.month_start(month.saturating_add(offset_months)) + i128::from(offset_ticks);
        let start = match step {
            Length::Ticks(step) => i128::from(window) * i128::from(step) + i128::from(offset_ticks),
            Length::Months(step) => month_edge(window.saturating_mul(step)),
        };
        let end = match (length, step) {
            (Length::Ticks(length), _) => start + i128::from(length),
            (Length::Months(length), Length::Months(step)) => {
                month_edge(window.saturating_mul(step).saturating_add(length))
            }
            (Length::Months(length), Length::Ticks(_)) => self.add_months(start, length),
        };
        self.instant(start)..self.instant(end)
    }

    /// The last window that starts at or before `time`.
    pub fn last_window(&self, time: i64) -> i64 {
        let local = self.local(time) - i128::from(self.interval.offset_ticks);
        let window = match self.interval.step {
            Length::Ticks(step) => saturate(local.div_euclid(i128::from(step))),
            Length::Months(step) => (self.month_of(local) - self.interval.offset_months).div_euclid(step),
        };
        // In the hour that the wall clock repeats, it may read earlier than an edge that has already passed.
        match self.zone {
            Some(_) if self.bounds(window + 1).start <= time => window + 1,
            Some(_) if self.bounds(window).start > time => window - 1,
            _ => window,
        }
    }

    /// The first window that ends after `time`.
    pub fn first_window(&self, time: i64) -> i64 {
        let last = self.last_window(time);
        if self.interval.is_tumbling() {
            return last;
        }
        let mut reach = 1;
        while reach < 1 << 32 && self.bounds(last.saturating_sub(reach)).end > time {
            reach *= 2;
        }
        let (mut before, mut first) = (last.saturating_sub(reach), last);
        while first - before > 1 {
            let middle = before + (first - before) / 2;
            *(if self.bounds(middle).end > time { &mut first } else { &mut before }) = middle;
        }
        first
    }

    /// The windows that hold a time, and the last tick that lies in just those, given [`Interval::ends_in_order`].
    pub fn pane(&self, time: i64) -> (RangeInclusive<i64>, i64) {
        let (first, last) = (self.first_window(time), self.last_window(time));
        let end = self.bounds(first).end.min(self.bounds(last.saturating_add(1)).start);
        (first..=last, end.saturating_sub(1))
    }

    /// Visits, in order, each window that holds some of the ascending times, with their positions.
    pub fn split(&self, times: &[i64], mut visit: impl FnMut(i64, Range<usize>)) {
        let Some(&first) = times.first() else { return };
        let (mut window, mut from, mut usual_rows) = (self.first_window(first), 0, 1);
        let tumbling = self.interval.is_tumbling();
        loop {
            let bounds = self.bounds(window);
            if !tumbling {
                from += times[from..].partition_point(|&time| time < bounds.start);
            }
            let rest = &times[from..];
            let Some(&next) = rest.first() else { return };
            if next >= bounds.end && bounds.end < i64::MAX {
                window = self.first_window(next).max(window + 1);
                continue;
            }
            // Regular samples put as many rows in one window as in the one before.
            let as_usual = rest.get(usual_rows).is_some_and(|&after| after >= bounds.end);
            if !(as_usual && rest[usual_rows - 1] < bounds.end) {
                usual_rows = rest.partition_point(|&time| time < bounds.end).max(1);
            }
            visit(window, from..from + usual_rows);
            if tumbling {
                from += usual_rows;
            }
            if bounds.start == i64::MAX || window == i64::MAX {
                return;
            }
            window += 1;
        }
    }

    /// The offset, in months and ticks, that puts an edge on `time`.
    pub fn offset_to(&self, time: i64) -> (i64, i64) {
        let (local, month) = (self.local(time), self.month_of(self.local(time)));
        match self.interval.step {
            Length::Ticks(step) => (0, saturate(local.rem_euclid(step.into()))),
            Length::Months(step) => (month.rem_euclid(step), saturate(local - self.month_start(month))),
        }
    }

    fn local(&self, time: i64) -> i128 {
        let time = i128::from(time);
        let Some(zone) = &self.zone else { return time + self.shift };
        time + i128::from(zone.to_offset(self.timestamp(time)).seconds()) * self.ticks_per_second
    }

    #[inline]
    fn instant(&self, local: i128) -> i64 {
        self.zone.as_ref().map_or_else(|| saturate(local - self.shift), |zone| self.instant_in(zone, local))
    }

    /// A time that the wall clock skips or repeats takes the offset from before the change.
    #[inline(never)]
    fn instant_in(&self, zone: &TimeZone, local: i128) -> i64 {
        let whole = self.timestamp(local);
        let instant = zone.to_timestamp(Offset::UTC.to_datetime(whole)).unwrap_or(whole);
        saturate(local + i128::from(instant.as_second() - whole.as_second()) * self.ticks_per_second)
    }

    fn timestamp(&self, ticks: i128) -> Timestamp {
        let seconds = saturate(ticks.div_euclid(self.ticks_per_second));
        Timestamp::from_second(seconds).unwrap_or(if seconds < 0 { Timestamp::MIN } else { Timestamp::MAX })
    }

    fn civil(&self, local: i128) -> DateTime {
        Offset::UTC.to_datetime(self.timestamp(local))
    }

    fn month_of(&self, local: i128) -> i64 {
        let civil = self.civil(local);
        (i64::from(civil.year()) - FIRST_YEAR) * 12 + i64::from(civil.month()) - 1
    }

    /// Months beyond the calendar's range start beyond every timestamp.
    fn month_start(&self, month: i64) -> i128 {
        let year = i16::try_from(month.div_euclid(12) + FIRST_YEAR).ok();
        let Some(date) = year.and_then(|year| Date::new(year, month.rem_euclid(12) as i8 + 1, 1).ok()) else {
            return i128::from(month.signum()) << 65;
        };
        i128::from(date.duration_since(Date::constant(1970, 1, 1)).as_secs()) * self.ticks_per_second
    }

    /// Keeps the time of day, and falls back to the last day of a shorter month.
    fn add_months(&self, local: i128, months: i64) -> i128 {
        let (month, day) = (self.month_of(local), SECONDS_PER_DAY * self.ticks_per_second);
        let later = month.saturating_add(months);
        let (start, within) = (self.month_start(later), local - self.month_start(month));
        let last_day = (self.month_start(later.saturating_add(1)) - start - day).max(0);
        start + within.min(last_day + within.rem_euclid(day))
    }
}

#[inline]
fn saturate(ticks: i128) -> i64 {
    ticks.clamp(i64::MIN.into(), i64::MAX.into()) as i64
}

#[cfg(test)]
mod tests {
    use tidemill_core::testing::seeded_rng;

    use super::*;

    const HOUR: i64 = 3_600_000;
    const DAY: i64 = 24 * HOUR;

    fn grid(length: Length, step: Length, offset_ticks: i64) -> Grid {
        let zone = TimeZone::posix("EST5EDT,M3.2.0,M11.1.0").unwrap();
        Grid::new(Interval { length, step, offset_months: 0, offset_ticks, local: true }, &zone, Precision::Millis)
    }

    fn at(text: &str) -> i64 {
        text.parse::<Timestamp>().unwrap().as_millisecond()
    }

    #[test]
    fn days_and_months_follow_the_wall_clock() {
        let days = grid(Length::Ticks(DAY), Length::Ticks(DAY), 0);
        let around = |grid: &Grid, time| grid.bounds(grid.last_window(at(time)));
        assert_eq!(around(&days, "2024-03-10T12:00Z"), at("2024-03-10T05:00Z")..at("2024-03-11T04:00Z"));
        assert_eq!(around(&days, "2024-11-04T04:59Z"), at("2024-11-03T04:00Z")..at("2024-11-04T05:00Z"));
        let months = grid(Length::Months(1), Length::Months(1), 0);
        assert_eq!(around(&months, "2024-04-01T03:59Z"), at("2024-03-01T05:00Z")..at("2024-04-01T04:00Z"));
    }

    #[test]
    fn splitting_puts_each_time_in_every_window_that_covers_it() {
        let mut rng = seeded_rng();
        for _ in 0..200 {
            let (length, step) = match rng.u8(..4) {
                0 => (Length::Months(2), Length::Months(2)),
                1 => (Length::Months(1), Length::Ticks(7 * DAY)),
                2 => (Length::Ticks(DAY), Length::Ticks(DAY)),
                _ => (Length::Ticks(3 * DAY), Length::Ticks(rng.i64(1..=6) * 12 * HOUR)),
            };
            let grid = grid(length, step, rng.i64(0..8) * HOUR / 2);
            let change = at(if rng.bool() { "2024-03-10T07:00Z" } else { "2024-11-03T06:00Z" });
            let reach = if rng.bool() { 3 * HOUR } else { 40 * DAY };
            let mut times: Vec<i64> = (0..30).map(|_| change + rng.i64(-reach..reach)).collect();
            times.sort_unstable();

            let mut found = Vec::new();
            grid.split(&times, |window, rows| found.extend(rows.map(|row| (window, row))));
            let middle = grid.last_window(change);
            let pairs = (middle - 100..middle + 100).flat_map(|window| {
                let (bounds, times) = (grid.bounds(window), &times);
                (0..times.len()).filter(move |&row| bounds.contains(&times[row])).map(move |row| (window, row))
            });
            assert_eq!(found, pairs.collect::<Vec<_>>(), "{:?}", grid.interval);
        }
    }

    #[test]
    fn extreme_times_end_up_in_some_window() {
        for length in [Length::Ticks(1), Length::Ticks(DAY), Length::Ticks(i64::MAX), Length::Months(1)] {
            let mut rows = 0;
            grid(length, length, 0).split(&[i64::MIN, -1, 0, i64::MAX], |_, found| rows += found.len());
            assert_eq!(rows, 4, "{length:?}");
        }
    }
}
