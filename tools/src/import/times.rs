//! A column's times: what its cells show about how they are meant, and reading them that way.

use clap::ValueEnum;
use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use tidemill_core::{Precision, Value};
use tidemill_net::csv::{Clock, DateOrder, WrittenDate, is_null_value, plain_number};
use tidemill_sql::expr::decimal;

use super::source::Datum;

const SECOND: i128 = 1_000_000_000;
/// Spreadsheets count days from the end of 1899.
const DAYS_BEFORE_EPOCH: i128 = 25_569;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Unit {
    S,
    Ms,
    Us,
    Ns,
    /// A spreadsheet's serial date
    Days,
    /// YYYYMMDD, with or without hhmm or hhmmss
    Digits,
}

impl Unit {
    pub const OF_EPOCH: [Self; 4] = [Self::S, Self::Ms, Self::Us, Self::Ns];

    pub fn nanos(self) -> i128 {
        [SECOND, 1_000_000, 1000, 1, 86_400 * SECOND, SECOND][self as usize]
    }

    pub fn name(self) -> &'static str {
        ["seconds", "milliseconds", "microseconds", "nanoseconds", "spreadsheet days", "YYYYMMDD"][self as usize]
    }

    /// The unit in which it is a time between 1973 and 2286.
    pub fn by_size(number: f64) -> Option<Self> {
        Self::OF_EPOCH.into_iter().find(|unit| (1e17..1e19).contains(&(number.abs() * unit.nanos() as f64)))
    }

    /// Refuses a number that is a time in another unit than the one that was inferred.
    pub fn check(self, number: f64) -> Result<(), String> {
        match Self::by_size(number) {
            Some(own) if own != self => Err(format!(
                "the time {number} looks like {}, and the others like {}; give --time-unit",
                own.name(),
                self.name()
            )),
            _ => Ok(()),
        }
    }
}

#[derive(Default)]
pub struct TimeEvidence {
    /// Of dates and instants.
    pub count: u64,
    pub has_clocks: bool,
    /// How many are dates in each order.
    possible: [u64; 3],
    /// The first date that is one only in that order, with its line.
    only: [Option<(u64, String)>; 3],
    /// The first date whose meaning depends on the order.
    doubtful: Option<(u64, String)>,
    is_undotted: bool,
    /// How often the first and the last part differ from the row before.
    changes: [u64; 2],
    last_parts: [i16; 3],
    /// How many numbers would be times in each unit.
    sizes: [u64; 6],
    /// The decimals of a second that are written, and that are not zero.
    decimals: [i32; 2],
    /// The same for numbers, in their own unit. Trailing zeros make the second negative.
    number_decimals: Option<[i32; 2]>,
    years: Option<[i16; 2]>,
    numbers: Option<[f64; 2]>,
}

/// How a column's times are meant.
#[derive(Clone, Copy)]
pub struct TimeRule {
    /// `None` where no number is expected.
    pub unit: Option<Unit>,
    is_unit_given: bool,
    /// `None` where no date depends on it.
    pub order: Option<DateOrder>,
    /// The precision in which they are written, and the coarsest that loses nothing.
    pub written: Precision,
    pub needed: Precision,
    pub span_seconds: f64,
}

impl TimeEvidence {
    pub fn add_instant(&mut self, nanos: i128) {
        self.count += 1;
        self.has_clocks = true;
        let decimals = needed_decimals(nanos.rem_euclid(SECOND) as i32);
        self.decimals = self.decimals.map(|known| known.max(decimals));
        widen(&mut self.years, (1970 + nanos / (31_557_600 * SECOND)).clamp(0, 9999) as i16);
    }

    /// Whether it is one.
    pub fn add_date(&mut self, text: &str, line: u64) -> bool {
        let Some(written) = WrittenDate::parse(text) else { return false };
        let dates = DateOrder::ALL.map(|order| written.date(order));
        let Some(first) = dates.iter().flatten().next() else { return false };
        let example = || (line, text.to_owned());
        self.count += 1;
        self.possible.iter_mut().zip(dates).for_each(|(count, date)| *count += u64::from(date.is_some()));
        if let Some(order) = written.only_order() {
            self.only[order as usize].get_or_insert_with(example);
        } else if dates.iter().flatten().any(|date| date != first) {
            self.doubtful.get_or_insert_with(example);
            self.is_undotted |= !written.is_dotted;
        }
        let before = std::mem::replace(&mut self.last_parts, written.parts);
        (0..2).for_each(|end| self.changes[end] += u64::from(before[2 * end] != written.parts[2 * end]));
        written.clock.into_iter().for_each(|clock| self.add_clock(clock));
        widen(&mut self.years, first.year());
        true
    }

    pub fn add_clock(&mut self, clock: Clock) {
        self.has_clocks = true;
        let decimals = [clock.decimals.into(), needed_decimals(clock.time.subsec_nanosecond())];
        self.decimals = [0, 1].map(|at| self.decimals[at].max(decimals[at]));
    }

    pub fn add_integer(&mut self, number: i128) {
        if number.abs() >= 10_000 {
            self.add_number(&number.to_string());
        }
    }

    pub fn add_number(&mut self, plain: &str) {
        let (whole, fraction) = plain.split_once('.').unwrap_or((plain, ""));
        let needed = match fraction.trim_end_matches('0').len() {
            0 if whole == "0" => -9,
            0 => whole.trim_end_matches('0').len() as i32 - whole.len() as i32,
            decimals => decimals as i32,
        };
        let known = self.number_decimals.unwrap_or([0, needed]);
        self.number_decimals = Some([known[0].max(fraction.len() as i32), known[1].max(needed)]);
        if let Some(number) = Some(plain).filter(|_| whole.len() >= 8).and_then(|it| it.parse::<f64>().ok()) {
            let unit = digit_date(plain).map(|_| Unit::Digits).or_else(|| Unit::by_size(number));
            unit.into_iter().for_each(|unit| self.sizes[unit as usize] += 1);
            widen(&mut self.numbers, number);
        }
    }

    /// The unit in which most of its numbers are times, and how many are.
    pub fn likeliest_unit(&self) -> (Unit, u64) {
        Unit::value_variants().iter().copied().zip(self.sizes).max_by_key(|&(_, count)| count).expect("there are units")
    }

    /// `clocks` is a column that holds the time of day. The error names what is ambiguous.
    pub fn rule(
        &self,
        order: Option<DateOrder>,
        unit: Option<Unit>,
        clocks: Option<&Self>,
    ) -> Result<TimeRule, String> {
        let (is_unit_given, (likeliest, votes)) = (unit.is_some(), self.likeliest_unit());
        let unit = unit.or((votes > self.count).then_some(likeliest));
        if unit.is_none() && self.count == 0 {
            return Err(
                "its numbers may be seconds, a spreadsheet's days or any other unit; give --time-unit".to_owned()
            );
        }
        let mut decimals = [0, 1].map(|at| self.decimals[at].max(clocks.map_or(0, |clocks| clocks.decimals[at])));
        let mut span_seconds = self.years.map_or(0.0, |[first, last]| f64::from(last - first) * 31_557_600.0);
        if let (Some(unit), Some(own)) = (unit.filter(|&unit| unit <= Unit::Ns), self.number_decimals) {
            decimals = [0, 1].map(|at| decimals[at].max(own[at] + 3 * unit as i32));
            span_seconds +=
                self.numbers.map_or(0.0, |[least, greatest]| (greatest - least) * unit.nanos() as f64 / 1e9);
        }
        let [written, needed] = decimals.map(|decimals| needed_precision(10_i128.pow(9 - decimals.clamp(0, 9) as u32)));
        let order = order.map_or_else(|| self.order(), |given| Ok(Some(given)))?;
        Ok(TimeRule { unit, is_unit_given, order, written, needed, span_seconds })
    }

    fn order(&self) -> Result<Option<DateOrder>, String> {
        if let [(first_line, first), (line, second), ..] = self.only.iter().flatten().collect::<Vec<_>>()[..] {
            return Err(format!(
                "{first:?} on line {first_line} and {second:?} on line {line} are in different orders; mend them, or \
                 give --date-order to reject one kind"
            ));
        }
        // A year that leads changes less often than the day that trails.
        let year_may_lead = self.changes[0] <= self.changes[1] && self.is_undotted;
        let is_best = |order: &DateOrder| Some(&self.possible[*order as usize]) == self.possible.iter().max();
        let mut best: Vec<_> = DateOrder::ALL.into_iter().filter(is_best).collect();
        if best.len() > 1 && !year_may_lead {
            best.retain(|&order| order != DateOrder::YearFirst);
        }
        match (&best[..], &self.doubtful) {
            (_, None) => Ok(self.only.iter().position(Option::is_some).map(|at| DateOrder::ALL[at])),
            ([only], _) => Ok(Some(*only)),
            ([DateOrder::DayFirst, ..], _) if !self.is_undotted => Ok(Some(DateOrder::DayFirst)),
            (_, Some((line, text))) => {
                let flags: Vec<_> = best.iter().map(|order| format!("--date-order {}", order.name())).collect();
                Err(format!(
                    "{text:?} on line {line} is ambiguous, and no other date settles it; give {}",
                    flags.join(" or ")
                ))
            }
        }
    }
}

pub struct TimeReader {
    pub rule: TimeRule,
    pub zone: TimeZone,
    pub mark: char,
    /// Whether rows of several tables may share a time.
    pub expects_repeats: bool,
    pub last_nanos: i128,
}

impl TimeReader {
    /// Nanoseconds since the epoch. `None` is NULL. The error completes a sentence about the cell.
    pub fn read(&mut self, datum: &Datum, clock: Option<&Datum>) -> Result<Option<i128>, String> {
        let nanos = match datum {
            Datum::Null => return Ok(None),
            Datum::Spelled(text) | Datum::Text(text) if is_null_value(text.trim()) => return Ok(None),
            Datum::Spelled(text) | Datum::Text(text) => match plain_number(text.trim(), self.mark) {
                Some(number) => self.number(&number, clock)?,
                None => self.date(WrittenDate::parse(text).ok_or(NO_TIME)?, clock)?,
            },
            &Datum::Time { nanos, is_wall_clock: false } => nanos,
            &Datum::Time { nanos, is_wall_clock: true } => self.wall_clock(nanos)?,
            Datum::Typed(Value::Int(number), _) => self.number(&number.to_string(), clock)?,
            Datum::Typed(Value::UInt(number), _) => self.number(&number.to_string(), clock)?,
            Datum::Typed(Value::Float(number), _) => self.number(&number.to_string(), clock)?,
            Datum::Typed(..) => return Err(NO_TIME.to_owned()),
        };
        self.last_nanos = nanos;
        Ok(Some(nanos))
    }

    fn number(&self, plain: &str, clock: Option<&Datum>) -> Result<i128, String> {
        let unit = self.rule.unit.ok_or("is a number among dates; give --time-unit to say what it counts")?;
        if unit == Unit::Digits {
            return self.date(digit_date(plain).ok_or(NO_TIME)?, clock);
        }
        if !self.rule.is_unit_given {
            if plain.contains(['e', 'E']) {
                return Err("has lost digits, as in a spreadsheet; save it with all of them".to_owned());
            }
            unit.check(plain.parse().unwrap_or(0.0)).map_err(|fault| format!("is odd: {fault}"))?;
        }
        let nanos = decimal::parse(plain, 12).and_then(|scaled| scaled.checked_mul(unit.nanos())).ok_or(NO_TIME)?;
        let nanos = nanos.div_euclid(1000 * SECOND);
        match unit {
            // A spreadsheet's own resolution is a millisecond.
            Unit::Days => self.wall_clock((nanos + 500_000) / 1_000_000 * 1_000_000 - DAYS_BEFORE_EPOCH * unit.nanos()),
            _ => Ok(nanos),
        }
    }

    fn date(&self, mut written: WrittenDate, clock: Option<&Datum>) -> Result<i128, String> {
        if let Some(clock) = clock {
            let text = if let Datum::Spelled(text) | Datum::Text(text) = clock { text } else { "" };
            written.clock = Some(Clock::parse(text).ok_or("has no time of day beside it")?);
        }
        let time = written.date_time(self.rule.order.unwrap_or(DateOrder::DayFirst));
        let time = time.ok_or("is not a day of the calendar, in the order of the file's other dates")?;
        written.clock.and_then(|clock| clock.offset).map_or_else(|| self.local(time), |offset| at(time, offset))
    }

    fn wall_clock(&self, nanos: i128) -> Result<i128, String> {
        self.local(Offset::UTC.to_datetime(jiff::Timestamp::from_nanosecond(nanos).map_err(|_| NO_TIME)?))
    }

    /// Of the hour that a clock shows twice, the second is meant once the rows have stepped back into it.
    fn local(&self, time: DateTime) -> Result<i128, String> {
        match self.zone.to_ambiguous_timestamp(time).offset() {
            AmbiguousOffset::Unambiguous { offset } => at(time, offset),
            AmbiguousOffset::Gap { .. } => Err("is skipped by the clocks of that zone; check --timezone".to_owned()),
            AmbiguousOffset::Fold { before, after } => {
                let (first, second) = (at(time, before)?, at(time, after)?);
                let has_passed = (first + i128::from(self.expects_repeats)..=second).contains(&self.last_nanos);
                Ok(if has_passed { second } else { first })
            }
        }
    }
}

const NO_TIME: &str = "is not a time; write it as 2024-03-01 08:00:00";

fn at(time: DateTime, offset: Offset) -> Result<i128, String> {
    Ok(offset.to_timestamp(time).map_err(|_| NO_TIME)?.as_nanosecond())
}

fn digit_date(digits: &str) -> Option<WrittenDate> {
    let is_likely = [8, 12, 14].contains(&digits.len()) && (digits.starts_with("19") || digits.starts_with("20"));
    let written = is_likely.then(|| WrittenDate::from_digits(&digits[..8], &digits[8..]))?;
    written.filter(|written| written.date(DateOrder::YearFirst).is_some())
}

fn needed_decimals(nanos: i32) -> i32 {
    3 * [1_000_000_000, 1_000_000, 1000].iter().take_while(|&&step| nanos % step != 0).count() as i32
}

/// The coarsest that holds multiples of the step.
pub fn needed_precision(step_nanos: i128) -> Precision {
    let holds = |precision: &Precision| step_nanos >= i128::from(precision.nanos_per_tick());
    [Precision::Millis, Precision::Micros].into_iter().find(holds).unwrap_or(Precision::Nanos)
}

pub fn too_fine(needed: Precision, precision: Precision) -> String {
    let (needed, precision) = (needed.name(), precision.name());
    format!(
        "its times need {needed}, and the database counts in {precision}; name a new database, or give --round-times"
    )
}

fn widen<T: PartialOrd + Copy>(range: &mut Option<[T; 2]>, value: T) {
    let [least, greatest] = range.get_or_insert([value; 2]);
    if value < *least {
        *least = value;
    } else if value > *greatest {
        *greatest = value;
    }
}
