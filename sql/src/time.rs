//! Durations, time strings and the local calendar.
//!
//! Invariant: timestamps are ticks since the epoch in UTC. "Wall" ticks count the same way on the local clock, so
//! that dividing them by a day gives the local date whatever the zone's offset was that day.

use std::cell::RefCell;
use std::fmt;
use std::ops::Range;

use jiff::Timestamp;
use jiff::civil::{Date, DateTime};
use jiff::fmt::temporal::{DateTimeParser, DateTimePrinter};
use jiff::tz::{Offset, TimeZone};
use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::Precision;

pub const SECONDS_PER_DAY: i64 = 86_400;
const NANOS_PER_SECOND: i64 = 1_000_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub enum Unit {
    Nanos,
    Micros,
    Millis,
    Seconds,
    Minutes,
    Hours,
    Days,
    Weeks,
    Months,
    Years,
}

impl Unit {
    const ALL: [Self; 10] = {
        use Unit::*;
        [Nanos, Micros, Millis, Seconds, Minutes, Hours, Days, Weeks, Months, Years]
    };

    pub fn letter(self) -> char {
        char::from(b"buasmhdwny"[self as usize])
    }

    /// `None` for a month or a year, whose length varies.
    pub fn nanos(self) -> Option<i64> {
        let seconds = |count: i64| Some(count * NANOS_PER_SECOND);
        match self {
            Self::Nanos => Some(1),
            Self::Micros => Some(1_000),
            Self::Millis => Some(1_000_000),
            Self::Seconds => seconds(1),
            Self::Minutes => seconds(60),
            Self::Hours => seconds(3600),
            Self::Days => seconds(SECONDS_PER_DAY),
            Self::Weeks => seconds(7 * SECONDS_PER_DAY),
            Self::Months | Self::Years => None,
        }
    }

    /// A unit's letter, or `ms`, `us` or `ns`.
    fn from_name(name: &str) -> Option<Self> {
        let letter = |unit: &Self| name.len() == 1 && name.to_ascii_lowercase().starts_with(unit.letter());
        Self::ALL.into_iter().find(letter).or_else(|| Precision::from_name(name).map(Self::from))
    }
}

impl From<Precision> for Unit {
    fn from(precision: Precision) -> Self {
        match precision {
            Precision::Millis => Self::Millis,
            Precision::Micros => Self::Micros,
            Precision::Nanos => Self::Nanos,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Duration {
    pub count: i64,
    pub unit: Unit,
}

impl Duration {
    /// Reads `15m`. A fraction, as in the `0.5s` that Grafana sends, takes the largest unit that holds it whole.
    pub fn parse(text: &str) -> Option<Self> {
        let (number, unit) = text.split_at(text.find(|character: char| character.is_ascii_alphabetic())?);
        let unit = Unit::from_name(unit)?;
        if !number.contains('.') {
            return Some(Self { count: number.parse().ok()?, unit });
        }
        let billionths = crate::expr::decimal::parse(number, 9)?;
        let nanos = billionths.checked_mul(unit.nanos()?.into())? / i128::from(NANOS_PER_SECOND);
        Unit::ALL[..=unit as usize].iter().rev().find_map(|&unit| {
            let length = i128::from(unit.nanos()?);
            Some(Self { count: (nanos / length).try_into().ok()?, unit }).filter(|_| nanos % length == 0)
        })
    }

    /// `None` for months and years. It cuts a fraction of a tick, and saturates.
    pub fn ticks(self, precision: Precision) -> Option<i64> {
        let ticks = i128::from(self.count) * i128::from(self.unit.nanos()?) / i128::from(precision.nanos_per_tick());
        Some(ticks.clamp(-i128::from(i64::MAX), i64::MAX.into()) as i64)
    }

    /// `Some` for months and years.
    pub fn months(self) -> Option<i64> {
        match self.unit {
            Unit::Months => Some(self.count),
            Unit::Years => Some(self.count.saturating_mul(12)),
            _ => None,
        }
    }

    pub fn negated(self) -> Self {
        Self { count: self.count.saturating_neg(), ..self }
    }
}

impl fmt::Display for Duration {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}{}", self.count, self.unit.letter())
    }
}

/// A time zone in a form that can travel to another core.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub enum Zone {
    /// Seconds east of UTC.
    Fixed(i32),
    /// An IANA name or a POSIX rule.
    Named(String),
    /// The machine's own, where that has no name.
    System,
}

impl From<&TimeZone> for Zone {
    fn from(zone: &TimeZone) -> Self {
        match zone.to_fixed_offset() {
            Ok(offset) => Self::Fixed(offset.seconds()),
            Err(_) => DateTimePrinter::new().time_zone_to_string(zone).map_or(Self::System, Self::Named),
        }
    }
}

impl Zone {
    /// An ISO offset (`Z`, `+08`, `-0330`, `+08:00`) or an IANA name.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let named = || TimeZone::get(std::str::from_utf8(text).ok()?).ok().map(|zone| Self::from(&zone));
        parse_offset(text).map(Self::Fixed).or_else(named)
    }

    /// As the catalogue holds it for streams and topics: seconds or a name. The machine's own has no text.
    pub fn into_stored(self) -> Option<String> {
        match self {
            Self::Fixed(seconds) => Some(seconds.to_string()),
            Self::Named(name) => Some(name),
            Self::System => None,
        }
    }

    /// Empty text counts as none.
    pub fn from_stored(text: &str) -> Self {
        match text.parse() {
            Ok(seconds) => Self::Fixed(seconds),
            Err(_) if text.is_empty() => Self::System,
            Err(_) => Self::Named(text.to_owned()),
        }
    }

    pub fn resolve(&self) -> TimeZone {
        thread_local! {
            /// Spares each batch the lock of the process's zone database.
            static LAST: RefCell<(Zone, TimeZone)> = const { RefCell::new((Zone::Fixed(0), TimeZone::UTC)) };
        }
        LAST.with_borrow_mut(|(last, resolved)| {
            if last != self {
                *last = self.clone();
                *resolved = match self {
                    Self::Fixed(seconds) => TimeZone::fixed(Offset::from_seconds(*seconds).unwrap_or(Offset::UTC)),
                    Self::Named(name) => DateTimeParser::new().parse_time_zone(name).unwrap_or(TimeZone::UTC),
                    Self::System => TimeZone::system(),
                };
            }
            resolved.clone()
        })
    }
}

/// What gives ticks their meaning as dates: a database's precision and a client's zone.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Calendar {
    pub precision: Precision,
    pub zone: Zone,
}

impl Calendar {
    pub fn new(precision: Precision, zone: &TimeZone) -> Self {
        Self { precision, zone: zone.into() }
    }

    pub fn time_zone(&self) -> TimeZone {
        self.zone.resolve()
    }

    /// The converter to use in a loop.
    pub fn local_time(&self) -> LocalTime {
        LocalTime { precision: self.precision, zone: self.time_zone(), steady_seconds: 0..0, offset_seconds: 0 }
    }

    pub fn parse(&self, text: &[u8]) -> Option<i64> {
        self.local_time().parse(text)
    }

    pub fn add(&self, ticks: i64, duration: Duration) -> Option<i64> {
        self.local_time().add(ticks, duration)
    }
}

/// Converts between UTC and the wall clock. It remembers the stretch between two changes of offset, in which
/// neighbouring rows nearly always lie.
#[derive(Debug, Clone)]
pub struct LocalTime {
    pub precision: Precision,
    zone: TimeZone,
    steady_seconds: Range<i64>,
    offset_seconds: i64,
}

impl LocalTime {
    /// Seconds east of UTC at that instant.
    #[inline]
    pub fn offset_at(&mut self, ticks: i64) -> i64 {
        let second = ticks.div_euclid(self.precision.ticks_per_second());
        if !self.steady_seconds.contains(&second) {
            self.move_to(second);
        }
        self.offset_seconds
    }

    fn move_to(&mut self, second: i64) {
        let (at, just_after) = (instant(second), instant(second.saturating_add(1)));
        let start = self.zone.preceding(just_after).next().map_or(i64::MIN, |change| change.timestamp().as_second());
        let end = self.zone.following(at).next().map_or(i64::MAX, |change| change.timestamp().as_second());
        self.steady_seconds = start..end;
        self.offset_seconds = self.zone.to_offset(at).seconds().into();
    }

    #[inline]
    pub fn wall_ticks(&mut self, ticks: i64) -> i64 {
        ticks.saturating_add(self.offset_at(ticks) * self.precision.ticks_per_second())
    }

    /// A time that the clock shows twice is its first showing; one that it skips moves on by the gap.
    pub fn utc_ticks(&mut self, wall_ticks: i64) -> i64 {
        let per_second = self.precision.ticks_per_second();
        let second = wall_ticks.div_euclid(per_second);
        // No offset, and no change of one, exceeds two days.
        let is_steady = |days: i64| self.steady_seconds.contains(&second.saturating_add(days * SECONDS_PER_DAY));
        let mut offset_seconds = self.offset_seconds;
        if !(is_steady(-2) && is_steady(2)) {
            let wall = instant(second);
            let exact = self.zone.to_timestamp(Offset::UTC.to_datetime(wall)).unwrap_or(wall);
            self.move_to(exact.as_second());
            offset_seconds = wall.as_second() - exact.as_second();
        }
        wall_ticks.saturating_sub(offset_seconds * per_second)
    }

    /// `None` beyond the year 9999.
    pub fn date_time(&mut self, ticks: i64) -> Option<DateTime> {
        let (wall, per_second) = (self.wall_ticks(ticks), self.precision.ticks_per_second());
        let nanos = wall.rem_euclid(per_second) * self.precision.nanos_per_tick();
        Some(Offset::UTC.to_datetime(Timestamp::new(wall.div_euclid(per_second), nanos as i32).ok()?))
    }

    /// The instant at which the local clock, or one that many seconds east of UTC, shows the time.
    pub fn ticks(&mut self, time: DateTime, offset_seconds: Option<i32>) -> Option<i64> {
        let offset = Offset::from_seconds(offset_seconds.unwrap_or(0)).ok()?;
        let second = offset.to_timestamp(time.date().at(time.hour(), time.minute(), time.second(), 0)).ok()?;
        let fraction = i64::from(time.subsec_nanosecond()) / self.precision.nanos_per_tick();
        let ticks = second.as_second().checked_mul(self.precision.ticks_per_second())?.checked_add(fraction)?;
        Some(if offset_seconds.is_some() { ticks } else { self.utc_ticks(ticks) })
    }

    /// Months and years move on the local calendar and stop at the month's last day. `None` on overflow.
    pub fn add(&mut self, ticks: i64, duration: Duration) -> Option<i64> {
        match duration.months() {
            Some(months) => {
                let moved = self.date_time(ticks)?.checked_add(jiff::Span::new().try_months(months).ok()?).ok()?;
                self.ticks(moved, None)
            }
            None => ticks.checked_add(duration.ticks(self.precision)?),
        }
    }

    /// Reads a date, then optionally a blank or `T`, a time and an ISO offset. Surplus fraction digits are cut.
    pub fn parse(&mut self, text: &[u8]) -> Option<i64> {
        let mut text = Digits(text.trim_ascii());
        let (year, month, day) = (text.number(4..5)?, text.after(b'-')?, text.after(b'-')?);
        let date = Date::new(year as i16, month as i8, day as i8).ok()?;
        let (mut hour, mut minute, mut second, mut nanos) = (0, 0, 0, 0);
        if text.skip(b' ') || text.skip(b'T') || text.skip(b't') {
            (hour, minute) = (text.number(1..3)?, text.after(b':')?);
            if text.0.starts_with(b":") {
                second = text.after(b':')?;
                nanos = if text.skip(b'.') { text.fraction_nanos()? } else { 0 };
            }
        }
        let time = jiff::civil::Time::new(hour as i8, minute as i8, second as i8, nanos).ok()?;
        let offset = if text.0.is_empty() { None } else { Some(parse_offset(text.0.trim_ascii_start())?) };
        self.ticks(date.to_datetime(time), offset)
    }
}

/// The nearest instant that the calendar covers.
fn instant(second: i64) -> Timestamp {
    Timestamp::from_second(second).unwrap_or(if second < 0 { Timestamp::MIN } else { Timestamp::MAX })
}

/// Seconds east of UTC, from `Z`, `+hh`, `+hhmm` or `+hh:mm`.
pub fn parse_offset(text: &[u8]) -> Option<i32> {
    let (sign, mut text) = match text {
        [b'Z' | b'z'] => return Some(0),
        [b'+', rest @ ..] => (1, Digits(rest)),
        [b'-', rest @ ..] => (-1, Digits(rest)),
        _ => return None,
    };
    let hours = text.number(1..3)?;
    let minutes = if text.skip(b':') || !text.0.is_empty() { text.number(2..3)? } else { 0 };
    (text.0.is_empty() && hours < 24 && minutes < 60).then_some(sign * (hours * 3600 + minutes * 60))
}

/// What is left to read of a time string.
pub(crate) struct Digits<'a>(pub &'a [u8]);

impl Digits<'_> {
    pub fn skip(&mut self, byte: u8) -> bool {
        self.0.strip_prefix(&[byte]).map(|rest| self.0 = rest).is_some()
    }

    /// Takes as many digits as there are, within the range of lengths.
    pub fn number(&mut self, lengths: Range<usize>) -> Option<i32> {
        let length = self.0.iter().take(lengths.end - 1).take_while(|byte| byte.is_ascii_digit()).count();
        let (digits, rest) = self.0.split_at(length);
        self.0 = rest;
        (length >= lengths.start).then(|| digits.iter().fold(0, |sum, digit| sum * 10 + i32::from(digit - b'0')))
    }

    fn after(&mut self, separator: u8) -> Option<i32> {
        self.skip(separator).then(|| self.number(1..3))?
    }

    fn fraction_nanos(&mut self) -> Option<i32> {
        let before = self.0.len();
        let nanos = self.number(1..10)? * 10_i32.pow(9 - (before - self.0.len()) as u32);
        while self.number(1..10).is_some() {}
        Some(nanos)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn berlin() -> Calendar {
        Calendar::new(Precision::Millis, &TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap())
    }

    #[test]
    fn local_strings_follow_daylight_saving() {
        for (local, utc) in [
            ("2024-01-15 12:00:00", "2024-01-15T11:00:00Z"),
            ("2024-07-15 12:00", "2024-07-15T10:00:00Z"),
            ("2024-03-31 02:30:00", "2024-03-31T01:30:00Z"),
            ("2024-10-27 02:30:00.1239", "2024-10-27T00:30:00.123Z"),
        ] {
            assert_eq!(berlin().parse(local.as_bytes()), Some(utc.parse::<Timestamp>().unwrap().as_millisecond()));
        }
    }

    #[test]
    fn the_remembered_offset_never_changes_an_answer() {
        let (mut rng, zone, mut local) =
            (tidemill_core::testing::seeded_rng(), berlin().time_zone(), berlin().local_time());
        let mut ticks = 1_700_000_000_000;
        for _ in 0..20_000 {
            ticks += rng.i64(-6..=8) * 1_800_000;
            let wall = Offset::UTC.to_timestamp(zone.to_datetime(Timestamp::from_millisecond(ticks).unwrap())).unwrap();
            assert_eq!(local.wall_ticks(ticks), wall.as_millisecond());
            let shown = Offset::UTC.to_datetime(Timestamp::from_millisecond(ticks).unwrap());
            assert_eq!(local.utc_ticks(ticks), zone.to_timestamp(shown).unwrap().as_millisecond());
        }
    }

    #[test]
    fn a_fractional_duration_takes_a_smaller_unit() {
        let parsed =
            ["0.5s", "1.5h", "2.0d", "10ms", "1.5n", "5x"].map(|text| Duration::parse(text).map(|it| it.to_string()));
        assert_eq!(
            parsed.each_ref().map(Option::as_deref),
            [Some("500a"), Some("90m"), Some("2d"), Some("10a"), None, None]
        );
    }
}
