//! Time functions. They work in the session's zone, with the offset that it had at each instant.

use std::io::Write;

use jiff::civil::Date;
use tidemill_core::{Column, DataType, Result, Value, bail, error};

use super::Param::{Integer, Text, Time};
use super::Returns::Computed;
use super::time_format::Format;
use super::{BIGINT, Call, Scalar, TIMESTAMP, bind, constant_integer, kernel, rewrite, varchar};
use crate::expr::{Binder, Expr};
use crate::time::{self, Calendar, LocalTime, SECONDS_PER_DAY, Zone};

pub(in crate::expr) const TRUNCATE_MONTHS: &str = "Truncate_months";

pub(super) const FUNCTIONS: &[Scalar] = &[
    rewrite("now", &[], |binder, _| Ok(now(binder))),
    rewrite("today", &[], |binder, _| {
        let day = Expr::big_int(SECONDS_PER_DAY * binder.calendar.precision.ticks_per_second());
        bind(binder, "timetruncate", vec![now(binder), day])
    }),
    rewrite("timezone", &[], |binder, _| Ok(Expr::string(&describe_zone(binder)))),
    kernel("timediff", &[Time, Time, Integer], BIGINT, |call| {
        check_unit(call, 2)?;
        call.map(|row| call[0].get::<i64>(row).checked_sub(call[1].get(row))?.checked_div(call.integer_or(2, row, 1)))
    })
    .optional(),
    kernel("timetruncate", &[Time, Integer, Integer], TIMESTAMP, truncate).optional(),
    kernel(TRUNCATE_MONTHS, &[Time, Integer], TIMESTAMP, truncate_months),
    rewrite("to_unixtimestamp", &[Text, Integer], |binder, mut args| {
        let as_timestamp = args.get(1).map_or(Ok(0), |flag| constant_integer("TO_UNIXTIMESTAMP", flag))?;
        match (to_time(binder, args.remove(0))?, as_timestamp) {
            (time, 0) => binder.cast(time, DataType::BigInt),
            (time, 1) => Ok(time),
            _ => bail!(ARGUMENT_VALUE, "the last argument of TO_UNIXTIMESTAMP is 0 for ticks or 1 for a TIMESTAMP"),
        }
    })
    .optional(),
    kernel("Time", &[Text], TIMESTAMP, |call| {
        let mut local = call.calendar.local_time();
        call.map(|row| local.parse(call[0].bytes(row)))
    }),
    kernel("to_iso8601", &[Time, Text], varchar(40), to_iso8601).optional(),
    kernel("to_char", &[Time, Text], Computed(|args| Format::result_type(args[1].data_type)), |call| {
        let (mut format, mut local) = (call.prepared(1, Format::new)?, call.calendar.local_time());
        call.try_write(|row, out| Ok(format.get(row)?.print(call[0].get(row), &mut local, out).is_some()))
    }),
    kernel("to_timestamp", &[Text; 2], TIMESTAMP, |call| {
        let (mut format, mut local) = (call.prepared(1, Format::new)?, call.calendar.local_time());
        call.try_map(|row| format.get(row)?.parse(call[0].bytes(row), &mut local).map(Some))
    }),
    kernel("date", &[Time], varchar(11), |call| {
        let mut local = call.calendar.local_time();
        call.try_write(|row, out| {
            Ok(local.date_time(call[0].get(row)).is_some_and(|at| write!(out, "{}", at.date()).is_ok()))
        })
    }),
    kernel("weekday", &[Time], BIGINT, |call| of_date(call, |date, _| date.weekday().to_monday_zero_offset().into())),
    kernel("dayofweek", &[Time], BIGINT, |call| of_date(call, |date, _| date.weekday().to_sunday_one_offset().into())),
    kernel("weekofyear", &[Time], BIGINT, |call| of_date(call, |date, _| date.iso_week_date().week().into())),
    kernel("week", &[Time, Integer], BIGINT, |call| {
        check_constant(call, 1, 0..=7, "the mode of WEEK is 0 to 7")?;
        of_date(call, |date, row| week(date, call.integer_or(1, row, 0)))
    })
    .optional(),
];

/// As a TIMESTAMP. Text that is no time gives NULL.
pub(in crate::expr) fn to_time(binder: &Binder, expr: Expr) -> Result<Expr> {
    if expr.data_type.is_text() { bind(binder, "Time", vec![expr]) } else { binder.cast(expr, DataType::Timestamp) }
}

fn now(binder: &Binder) -> Expr {
    Expr::constant(Value::Int(binder.calendar.precision.ticks_from_nanos(binder.now_nanos)), DataType::Timestamp)
}

/// As in `Europe/Berlin (CET, +0100)`.
fn describe_zone(binder: &Binder) -> String {
    let now = jiff::Timestamp::from_nanosecond(binder.now_nanos.into()).unwrap_or_default();
    let zone = binder.calendar.time_zone();
    let info = zone.to_offset_info(now);
    let name = zone.iana_name().unwrap_or(info.abbreviation());
    format!("{name} ({}, {})", info.abbreviation(), offset_text(info.offset().seconds().into()))
}

fn offset_text(seconds: i64) -> String {
    format!("{}{:02}{:02}", if seconds < 0 { '-' } else { '+' }, seconds.abs() / 3600, seconds.abs() / 60 % 60)
}

fn check_constant(call: &Call, position: usize, range: std::ops::RangeInclusive<i64>, rule: &str) -> Result<()> {
    match call.all.get(position) {
        Some(arg) if arg.is_constant && arg.is_valid(0) && !range.contains(&arg.get(0)) => {
            bail!(ARGUMENT_VALUE, "{rule}")
        }
        _ => Ok(()),
    }
}

fn check_unit(call: &Call, position: usize) -> Result<()> {
    check_constant(
        call,
        position,
        1..=i64::MAX,
        "the unit must be a duration such as 1s, no finer than the database's precision",
    )
}

/// Whole days are cut on the local clock unless the third argument is 0; shorter units always in UTC.
fn truncate(call: &Call) -> Result<Column> {
    check_unit(call, 1)?;
    check_constant(call, 2, 0..=1, "the last argument of TIMETRUNCATE is 1 for the local zone or 0 for UTC")?;
    let (mut local, day) = (call.calendar.local_time(), SECONDS_PER_DAY * call.calendar.precision.ticks_per_second());
    call.map(|row| {
        let (ticks, unit): (i64, i64) = (call[0].get(row), call[1].get(row));
        let floor = |ticks: i64| ticks.checked_sub(ticks.checked_rem_euclid(unit)?);
        if unit < day || unit % day != 0 || call.integer_or(2, row, 1) == 0 {
            return floor(ticks);
        }
        floor(local.wall_ticks(ticks)).map(|midnight| local.utc_ticks(midnight))
    })
}

/// Months count from January 1900, as those of INTERVAL do.
fn truncate_months(call: &Call) -> Result<Column> {
    check_unit(call, 1)?;
    let mut local = call.calendar.local_time();
    call.map(|row| {
        let at = local.date_time(call[0].get(row))?;
        let month = (i64::from(at.year()) - 1900) * 12 + i64::from(at.month()) - 1;
        let first = month - month.checked_rem_euclid(call[1].get(row))?;
        let date = Date::new((1900 + first.div_euclid(12)).try_into().ok()?, first.rem_euclid(12) as i8 + 1, 1).ok()?;
        local.ticks(date.into(), None)
    })
}

fn to_iso8601(call: &Call) -> Result<Column> {
    let precision = call.calendar.precision;
    let zone = |text: &[u8]| {
        let zone = Zone::parse(text).ok_or_else(|| {
            error!(
                ARGUMENT_VALUE,
                "'{:.40}' is no zone; write 'Z', '+08:00' or 'Asia/Tokyo'",
                String::from_utf8_lossy(text)
            )
        })?;
        Ok(Calendar { precision: Default::default(), zone }.local_time())
    };
    let mut given = (call.len() > 1).then(|| call.prepared(1, zone)).transpose()?;
    let mut own = call.calendar.local_time();
    call.try_write(|row, out| {
        let local: &mut LocalTime = given.as_mut().map_or(Ok(&mut own), |given| given.get(row))?;
        local.precision = precision;
        let ticks = call[0].get(row);
        let Some(at) = local.date_time(ticks) else { return Ok(false) };
        out.extend(format!("{at:.digits$}", digits = precision.ticks_per_second().ilog10() as usize).bytes());
        match call.all.get(1).map(|zone| zone.bytes(row)).filter(|zone| time::parse_offset(zone).is_some()) {
            Some(as_written) => out.extend_from_slice(as_written),
            None => out.extend(offset_text(local.offset_at(ticks)).bytes()),
        }
        Ok(true)
    })
}

fn of_date(call: &Call, field: impl Fn(Date, usize) -> i64) -> Result<Column> {
    let mut local = call.calendar.local_time();
    call.map(|row| local.date_time(call[0].get(row)).map(|at| field(at.date(), row)))
}

/// The week of the year by MySQL's modes.
fn week(date: Date, mode: i64) -> i64 {
    let (starts_on_monday, spans_years) = (mode & 1 != 0, mode & 2 != 0);
    // Week 1 is the first with four days in the year, or else the first with all seven.
    let days_needed = if starts_on_monday != (mode & 4 != 0) { 4 } else { 7 };
    let weekday = date.weekday();
    let into_week = if starts_on_monday { weekday.to_monday_zero_offset() } else { weekday.to_sunday_zero_offset() };
    // The week belongs to the year of this day, counted from 0 on the first of January.
    let deciding_day = i64::from(date.day_of_year()) - 1 - i64::from(into_week) + (7 - days_needed);
    if spans_years && deciding_day < 0 {
        let last_year = date.first_of_year().yesterday().map_or(365, Date::days_in_year);
        (deciding_day + i64::from(last_year)) / 7 + 1
    } else if spans_years && deciding_day >= i64::from(date.days_in_year()) {
        1
    } else {
        deciding_day.div_euclid(7) + 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn week_modes_agree_with_the_calendar_library() {
        for date in jiff::civil::date(2015, 1, 1).series(jiff::Span::new().days(1)).take(366 * 12) {
            let expected = ["%U", "%V", "%W"].map(|field| date.strftime(field).to_string().parse::<i64>().unwrap());
            assert_eq!([0, 3, 5].map(|mode| week(date, mode)), expected, "{date}");
        }
    }
}
