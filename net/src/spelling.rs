//! How values are written as text, for REST results and the shell alike. Every function appends to `out`.

use std::fmt::Arguments;
use std::io::{Cursor, Write};
use std::ops::Range;

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp, civil};
use tidemill_core::Precision;

const SECONDS_PER_DAY: i64 = 86_400;
/// The Gregorian calendar repeats after 400 years.
const DAYS_PER_CYCLE: i64 = 146_097;
/// Room for the longest year, a time with nanoseconds and an offset.
const TIMESTAMP_BYTES_MAX: usize = 48;

/// The three digits of each number below 1000.
static DIGITS: [[u8; 3]; 1000] = {
    let (mut table, mut number) = ([[0; 3]; 1000], 0);
    while number < table.len() {
        table[number] = [b'0' + (number / 100) as u8, b'0' + (number / 10 % 10) as u8, b'0' + (number % 10) as u8];
        number += 1;
    }
    table
};

/// Each number below 1000 without leading zeros, and a comma. The last byte is the length of both.
static SMALL_NUMBERS: [[u8; 8]; 1000] = {
    let (mut table, mut number) = ([[0; 8]; 1000], 0);
    while number < table.len() {
        let [hundreds, tens, ones] = DIGITS[number];
        table[number] = match number {
            0..10 => [ones, b',', 0, 0, 0, 0, 0, 2],
            10..100 => [tens, ones, b',', 0, 0, 0, 0, 3],
            _ => [hundreds, tens, ones, b',', 0, 0, 0, 4],
        };
        number += 1;
    }
    table
};

#[inline]
pub fn integer(value: i64, out: &mut Vec<u8>) {
    integers_and_commas(&[value], out);
    out.pop();
}

/// With a comma after each.
#[inline]
pub fn integers_and_commas(values: &[i64], out: &mut Vec<u8>) {
    out.reserve(values.len() * "-9223372036854775808,".len());
    // The length is set once, since each value would otherwise wait for the one before to store it.
    let (room, mut len) = (out.spare_capacity_mut(), 0);
    for &value in values {
        if let Some(entry) = SMALL_NUMBERS.get(value as usize) {
            // A copy of fixed size spares a mispredicted branch on the number of digits.
            room[len..][..8].write_copy_of_slice(entry);
            len += usize::from(entry[7]);
        } else {
            let mut buffer = itoa::Buffer::new();
            let digits = buffer.format(value).as_bytes();
            room[len..len + digits.len()].write_copy_of_slice(digits);
            room[len + digits.len()].write(b',');
            len += digits.len() + 1;
        }
    }
    // SAFETY: each step wrote at least the bytes by which it advanced `len`, from the old length on.
    unsafe { out.set_len(out.len() + len) };
}

pub fn unsigned(value: u64, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
}

/// The shortest text that reads back as the same finite DOUBLE.
#[inline]
pub fn double(value: f64, out: &mut Vec<u8>) {
    respell(zmij::Buffer::new().format_finite(value), out);
}

/// The shortest text that reads back as the same finite FLOAT.
#[inline]
pub fn float(value: f32, out: &mut Vec<u8>) {
    respell(zmij::Buffer::new().format_finite(value), out);
}

/// TDengine gives whole numbers no `.0`, and an exponent of two digits or more only outside 1e-6..1e21.
#[inline]
fn respell(text: &str, out: &mut Vec<u8>) {
    let exponent_room = &text.as_bytes()[text.len().saturating_sub("e-308".len())..];
    if exponent_room.contains(&b'e') {
        return respell_exponent(text, out);
    }
    out.extend_from_slice(text.strip_suffix(".0").unwrap_or(text).as_bytes());
}

#[cold]
fn respell_exponent(text: &str, out: &mut Vec<u8>) {
    let (mantissa, exponent) = text.split_once('e').expect("the caller saw an exponent");
    let exponent: i32 = exponent.parse().expect("an exponent is an integer");
    let sign = if mantissa.starts_with('-') { "-" } else { "" };
    let digits = mantissa.replace(['-', '.'], "");
    let places = exponent.unsigned_abs() as usize;
    let spelled = match exponent {
        -6..0 => format!("{sign}0.{}{digits}", "0".repeat(places - 1)),
        0..21 if digits.len() > places + 1 => format!("{sign}{}.{}", &digits[..=places], &digits[places + 1..]),
        0..21 => format!("{sign}{digits:0<width$}", width = places + 1),
        _ => format!("{mantissa}e{exponent:+03}"),
    };
    out.extend_from_slice(spelled.as_bytes());
}

/// With exactly `scale` decimals.
pub fn decimal(unscaled: i128, scale: u8, out: &mut Vec<u8>) {
    let mut buffer = itoa::Buffer::new();
    let (digits, scale) = (buffer.format(unscaled.unsigned_abs()).as_bytes(), usize::from(scale));
    let (whole, fraction) = digits.split_at(digits.len().saturating_sub(scale));
    if unscaled < 0 {
        out.push(b'-');
    }
    out.extend_from_slice(if whole.is_empty() { b"0" } else { whole });
    if scale > 0 {
        out.push(b'.');
        out.resize(out.len() + scale - fraction.len(), b'0');
        out.extend_from_slice(fraction);
    }
}

pub fn hex(bytes: &[u8], out: &mut Vec<u8>) {
    let digit = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    out.extend(bytes.iter().flat_map(|byte| [digit(byte >> 4), digit(byte & 15)]));
}

/// Writes timestamps in one zone, with the fraction digits of one precision. Neighbours mostly share their hour, so its
/// text is kept, and only the rest is filled in.
pub struct Timestamps {
    zone: TimeZone,
    precision: Precision,
    /// The seconds since the epoch for which the offset is known to hold.
    offset_span: Range<i64>,
    offset_seconds: i64,
    /// The local day that `text` spells, at the present offset.
    day: Option<i64>,
    /// The ticks that `text` holds for, and how far into their hour the first is.
    span: Range<i64>,
    ticks_before_span: u64,
    /// The start of a local hour.
    text: [u8; TIMESTAMP_BYTES_MAX],
    /// Where the date, the time and the offset end in `text`.
    ends: [u8; 3],
}

impl Timestamps {
    pub fn new(zone: TimeZone, precision: Precision) -> Self {
        let (offset_span, offset_seconds, day, span, ticks_before_span, ends) = Default::default();
        let text = [0; TIMESTAMP_BYTES_MAX];
        Self { zone, precision, offset_span, offset_seconds, day, span, ticks_before_span, text, ends }
    }

    /// `2024-01-02T03:04:05.000+08:00`, or with `Z` at offset zero.
    #[inline(always)]
    pub fn rfc3339(&mut self, ticks: i64, out: &mut Vec<u8>) {
        if !self.span.contains(&ticks) {
            self.spell_hour(ticks);
        }
        let into_hour = self.ticks_before_span + (ticks - self.span.start) as u64;
        // Each arm divides by a constant, which is far cheaper than dividing by a variable.
        let (seconds, mut fraction) = match self.precision {
            Precision::Millis => (into_hour / 1_000, into_hour % 1_000),
            Precision::Micros => (into_hour / 1_000_000, into_hour % 1_000_000),
            Precision::Nanos => (into_hour / 1_000_000_000, into_hour % 1_000_000_000),
        };
        let (start, [date_end, mut time_end, end]) = (out.len(), self.ends.map(usize::from));
        out.extend_from_slice(&self.text);
        let text = &mut out[start..];
        let [[_, m1, m2], [_, s1, s2]] = [seconds as u16 / 60, seconds as u16 % 60].map(|it| DIGITS[usize::from(it)]);
        text[date_end + "T00:".len()..][..5].copy_from_slice(&[m1, m2, b':', s1, s2]);
        while fraction > 0 {
            text[time_end - 3..time_end].copy_from_slice(&DIGITS[(fraction % 1000) as usize]);
            (fraction, time_end) = (fraction / 1000, time_end - 3);
        }
        out.truncate(start + end);
    }

    /// `2024-01-02 03:04:05.000`.
    pub fn local(&mut self, ticks: i64, out: &mut Vec<u8>) {
        let start = out.len();
        self.rfc3339(ticks, out);
        let [date_end, time_end, _] = self.ends.map(usize::from);
        out[start + date_end] = b' ';
        out.truncate(start + time_end);
    }

    #[inline(never)]
    fn spell_hour(&mut self, ticks: i64) {
        let per_second = self.precision.ticks_per_second();
        let second = ticks.div_euclid(per_second);
        if !self.offset_span.contains(&second) {
            self.find_offset(second);
        }
        let local = second + self.offset_seconds;
        let (day, seconds) = (local.div_euclid(SECONDS_PER_DAY), local.rem_euclid(SECONDS_PER_DAY));
        if self.day != Some(day) {
            self.spell_midnight(day);
        }
        self.text[usize::from(self.ends[0]) + 1..][..2].copy_from_slice(&DIGITS[seconds as usize / 3600][1..]);
        // An offset may change within an hour.
        let hour = second - seconds % 3600;
        let [start, end] = [hour.max(self.offset_span.start), (hour + 3600).min(self.offset_span.end)];
        self.span = start.saturating_mul(per_second)..end.saturating_mul(per_second);
        self.ticks_before_span = (i128::from(self.span.start) - i128::from(hour) * i128::from(per_second)) as u64;
    }

    #[cold]
    fn find_offset(&mut self, second: i64) {
        let instant =
            Timestamp::from_second(second).unwrap_or(if second < 0 { Timestamp::MIN } else { Timestamp::MAX });
        let just_after = instant.checked_add(SignedDuration::from_secs(1)).unwrap_or(instant);
        let began = self.zone.preceding(just_after).next().map_or(i64::MIN, |change| change.timestamp().as_second());
        let ends = self.zone.following(instant).next().map_or(i64::MAX, |change| change.timestamp().as_second());
        // RFC 3339 has no seconds in an offset. Dropping them from the local time too keeps the instant right.
        let minutes = self.zone.to_offset(instant).seconds() / 60;
        self.offset_span = began..ends;
        self.offset_seconds = i64::from(minutes) * 60;
        self.day = None;
    }

    #[cold]
    fn spell_midnight(&mut self, day: i64) {
        // Working within one cycle covers years beyond the calendar library's range too.
        let date = civil::date(1970, 1, 1) + SignedDuration::from_hours(day.rem_euclid(DAYS_PER_CYCLE) * 24);
        let year = i64::from(date.year()) + day.div_euclid(DAYS_PER_CYCLE) * 400;
        let fraction = &"000000000"[..self.precision.ticks_per_second().ilog10() as usize];
        let (sign, minutes) = (if self.offset_seconds < 0 { '-' } else { '+' }, self.offset_seconds.abs() / 60);
        let mut text = Cursor::new(&mut self.text[..]);
        let mut add = |part: Arguments| {
            text.write_fmt(part).expect("the longest timestamp fits");
            text.position() as u8
        };
        self.ends = [
            add(format_args!("{year:04}-{:02}-{:02}", date.month(), date.day())),
            add(format_args!("T00:00:00.{fraction}")),
            match minutes {
                0 => add(format_args!("Z")),
                _ => add(format_args!("{sign}{:02}:{:02}", minutes / 60, minutes % 60)),
            },
        ];
        self.day = Some(day);
    }
}

#[cfg(test)]
mod tests {
    use tidemill_core::testing::seeded_rng;

    use super::*;

    fn spelled(write: impl FnOnce(&mut Vec<u8>)) -> String {
        let mut out = Vec::new();
        write(&mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn integers_match_the_standard_library() {
        for value in (-5..1100).chain([i64::MIN, i64::MAX]) {
            assert_eq!(spelled(|out| integer(value, out)), value.to_string());
        }
    }

    #[test]
    fn floats_have_an_exponent_only_at_the_extremes() {
        let cases = [(25.0, "25"), (-0.0, "-0"), (1e-6, "0.000001"), (-1.5e-7, "-1.5e-07"), (1e21, "1e+21")];
        for (value, text) in cases.into_iter().chain([(1.25e20, "125000000000000000000"), (5e-324, "5e-324")]) {
            assert_eq!(spelled(|out| double(value, out)), text);
        }
        for (value, text) in [(10.3, "10.3"), (1e-6, "0.000001"), (1e-7, "1e-07"), (f32::MAX, "3.4028235e+38")] {
            assert_eq!(spelled(|out| float(value, out)), text);
        }
    }

    #[test]
    fn floats_read_back_exactly() {
        let mut rng = seeded_rng();
        for _ in 0..20_000 {
            let wide = (rng.f64() - 0.5) * 10f64.powi(rng.i32(-30..30));
            let text = spelled(|out| double(wide, out));
            assert_eq!(text.parse(), Ok(wide));
            assert_eq!(text.contains('e'), !(1e-6..1e21).contains(&wide.abs()), "{text}");
            let text = spelled(|out| float(wide as f32, out));
            assert_eq!(text.parse(), Ok(wide as f32));
            assert_eq!(text.contains('e'), !(1e-6..1e21).contains(&(wide as f32).abs()), "{text}");
        }
    }

    #[test]
    fn decimals_keep_their_scale() {
        for (unscaled, scale, text) in [(12345, 2, "123.45"), (-5, 3, "-0.005"), (0, 2, "0.00"), (-70, 0, "-70")] {
            assert_eq!(spelled(|out| decimal(unscaled, scale, out)), text);
        }
    }

    #[test]
    fn timestamps_match_the_calendar_library_across_offset_changes() {
        let mut rng = seeded_rng();
        for name in ["America/New_York", "Australia/Lord_Howe", "Asia/Kathmandu"] {
            let zone = TimeZone::get(name).unwrap();
            let mut timestamps = Timestamps::new(zone.clone(), Precision::Micros);
            let mut micros = 1_700_000_000_000_000;
            for _ in 0..5000 {
                micros += rng.i64(-300..340) * 900_000_000;
                let instant = Timestamp::from_microsecond(micros - rng.i64(0..2)).unwrap();
                let wanted = instant.to_zoned_datetime(zone.clone()).strftime("%Y-%m-%dT%H:%M:%S%.6f%:z").to_string();
                assert_eq!(spelled(|out| timestamps.rfc3339(instant.as_microsecond(), out)), wanted);
            }
        }
    }

    #[test]
    fn every_timestamp_has_a_spelling() {
        let utc = |precision, ticks| spelled(|out| Timestamps::new(TimeZone::UTC, precision).rfc3339(ticks, out));
        assert_eq!(utc(Precision::Millis, -1), "1969-12-31T23:59:59.999Z");
        assert_eq!(utc(Precision::Nanos, i64::MAX), "2262-04-11T23:47:16.854775807Z");
        assert_eq!(utc(Precision::Millis, i64::MAX), "292278994-08-17T07:12:55.807Z");
        assert_eq!(utc(Precision::Millis, i64::MIN), "-292275055-05-16T16:47:04.192Z");
    }
}
