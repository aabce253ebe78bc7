//! How values are written as text, for REST results and the shell alike. Every function appends to `out`.

use std::io::Write;

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp, civil};
use tidemill_core::Precision;

const SECONDS_PER_DAY: i64 = 86_400;
/// The Gregorian calendar repeats after 400 years.
const DAYS_PER_CYCLE: i64 = 146_097;

/// The digits of each number below 1000, with their count in the last byte.
static SMALL_NUMBERS: [[u8; 4]; 1000] = {
    let (mut table, mut number) = ([[0; 4]; 1000], 0);
    while number < table.len() {
        let [hundreds, tens, ones] = three_digits(number as u32);
        table[number] = match number {
            0..10 => [ones, 0, 0, 1],
            10..100 => [tens, ones, 0, 2],
            _ => [hundreds, tens, ones, 3],
        };
        number += 1;
    }
    table
};

const fn three_digits(number: u32) -> [u8; 3] {
    [b'0' + (number / 100) as u8, b'0' + (number / 10 % 10) as u8, b'0' + (number % 10) as u8]
}

#[inline]
pub fn integer(value: i64, out: &mut Vec<u8>) {
    match SMALL_NUMBERS.get(value as usize) {
        // A copy of fixed size, cut back, spares a mispredicted branch on the number of digits.
        Some(entry) => {
            let end = out.len() + usize::from(entry[3]);
            out.extend_from_slice(entry);
            out.truncate(end);
        }
        None => out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes()),
    }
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

/// Writes timestamps in one zone, with the fraction digits of one precision. Neighbours mostly share their date and
/// offset, so the text of both is kept.
pub struct Timestamps {
    zone: TimeZone,
    precision: Precision,
    /// The seconds since the epoch for which the offset is known to hold.
    offset_span: std::ops::Range<i64>,
    offset_seconds: i64,
    offset_text: Vec<u8>,
    day: Option<i64>,
    date_text: Vec<u8>,
}

impl Timestamps {
    pub fn new(zone: TimeZone, precision: Precision) -> Self {
        let (offset_text, date_text) = (Vec::new(), Vec::new());
        Self { zone, precision, offset_span: 0..0, offset_seconds: 0, offset_text, day: None, date_text }
    }

    /// `2024-01-02T03:04:05.000+08:00`, or with `Z` at offset zero.
    pub fn rfc3339(&mut self, ticks: i64, out: &mut Vec<u8>) {
        self.civil(ticks, b'T', out);
        out.extend_from_slice(&self.offset_text);
    }

    /// `2024-01-02 03:04:05.000`.
    pub fn local(&mut self, ticks: i64, out: &mut Vec<u8>) {
        self.civil(ticks, b' ', out);
    }

    #[inline]
    fn civil(&mut self, ticks: i64, separator: u8, out: &mut Vec<u8>) {
        // Each arm divides by a constant, which is far cheaper than dividing by a variable.
        let (second, nanos, fraction_digits) = match self.precision {
            Precision::Millis => (ticks.div_euclid(1_000), ticks.rem_euclid(1_000) * 1_000_000, 3),
            Precision::Micros => (ticks.div_euclid(1_000_000), ticks.rem_euclid(1_000_000) * 1_000, 6),
            Precision::Nanos => (ticks.div_euclid(1_000_000_000), ticks.rem_euclid(1_000_000_000), 9),
        };
        if !self.offset_span.contains(&second) {
            self.find_offset(second);
        }
        let local = second + self.offset_seconds;
        let (day, time) = (local.div_euclid(SECONDS_PER_DAY), local.rem_euclid(SECONDS_PER_DAY) as u32);
        if self.day != Some(day) {
            self.spell_date(day);
        }
        let mut text = *b" 00:00:00.000000000";
        text[0] = separator;
        for (at, part) in [(1, time / 3600), (4, time / 60 % 60), (7, time % 60)] {
            text[at..at + 2].copy_from_slice(&three_digits(part)[1..]);
        }
        let nanos = nanos as u32;
        for (at, part) in [(10, nanos / 1_000_000), (13, nanos / 1_000 % 1_000), (16, nanos % 1_000)] {
            text[at..at + 3].copy_from_slice(&three_digits(part));
        }
        out.extend_from_slice(&self.date_text);
        out.extend_from_slice(&text);
        out.truncate(out.len() - (9 - fraction_digits));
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
        self.offset_text = match (minutes.signum(), minutes.abs() / 60, minutes.abs() % 60) {
            (0, ..) => b"Z".to_vec(),
            (sign, hours, minutes) => format!("{}{hours:02}:{minutes:02}", if sign < 0 { '-' } else { '+' }).into(),
        };
    }

    #[cold]
    fn spell_date(&mut self, day: i64) {
        // Working within one cycle covers years beyond the calendar library's range too.
        let date = civil::date(1970, 1, 1) + SignedDuration::from_hours(day.rem_euclid(DAYS_PER_CYCLE) * 24);
        let year = i64::from(date.year()) + day.div_euclid(DAYS_PER_CYCLE) * 400;
        self.day = Some(day);
        self.date_text.clear();
        write!(self.date_text, "{year:04}-{:02}-{:02}", date.month(), date.day())
            .expect("writing to memory cannot fail");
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
