//! The patterns of TO_CHAR and TO_TIMESTAMP.

use std::io::Write;

use jiff::civil::DateTime;
use tidemill_core::{DataType, Result, bail, error};

use crate::expr::text::BYTES_MAX;
use crate::time::{Digits, LocalTime};

const PATTERN_BYTES_MAX: usize = 4096;
const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
const DAYS: [&str; 7] = ["Sunday", "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday"];

#[derive(Clone, Copy, PartialEq)]
enum Field {
    /// That many of its last digits.
    Year(u32),
    Month,
    MonthName {
        full: bool,
    },
    Day,
    DayOfYear,
    DayOfWeek,
    DayName {
        full: bool,
    },
    Hour24,
    Hour12,
    Minute,
    Second,
    /// That many digits.
    Fraction(u32),
    Meridiem {
        dotted: bool,
    },
    ZoneHours,
    Verbatim(u8),
}

/// A spelling comes before any other that it starts with.
const SPELLINGS: [(&str, Field); 25] = [
    ("YYYY", Field::Year(4)),
    ("YYY", Field::Year(3)),
    ("YY", Field::Year(2)),
    ("Y", Field::Year(1)),
    ("MONTH", Field::MonthName { full: true }),
    ("MON", Field::MonthName { full: false }),
    ("MM", Field::Month),
    ("MI", Field::Minute),
    ("MS", Field::Fraction(3)),
    ("US", Field::Fraction(6)),
    ("NS", Field::Fraction(9)),
    ("DAY", Field::DayName { full: true }),
    ("DY", Field::DayName { full: false }),
    ("DDD", Field::DayOfYear),
    ("DD", Field::Day),
    ("D", Field::DayOfWeek),
    ("HH24", Field::Hour24),
    ("HH12", Field::Hour12),
    ("HH", Field::Hour12),
    ("SS", Field::Second),
    ("AM", Field::Meridiem { dotted: false }),
    ("PM", Field::Meridiem { dotted: false }),
    ("A.M.", Field::Meridiem { dotted: true }),
    ("P.M.", Field::Meridiem { dotted: true }),
    ("TZH", Field::ZoneHours),
];

/// How the pattern spelled a field, which a name copies.
#[derive(Clone, Copy)]
enum Case {
    Lower,
    Capital,
    Upper,
}

pub(super) struct Format(Vec<(Field, Case)>);

/// The fields read so far.
struct Reading {
    /// Year, month, day, hour, minute and second.
    parts: [i32; 6],
    nanos: i64,
    day_of_year: Option<i32>,
    is_afternoon: Option<bool>,
    offset_seconds: Option<i32>,
}

impl Format {
    pub fn new(mut pattern: &[u8]) -> Result<Self> {
        if pattern.len() > PATTERN_BYTES_MAX {
            bail!(ARGUMENT_VALUE, "a time format has {} bytes; the most is {PATTERN_BYTES_MAX}", pattern.len());
        }
        let (mut fields, mut is_quoted) = (Vec::new(), false);
        while let Some(&first) = pattern.first() {
            let spelled = SPELLINGS.iter().find(|(spelling, _)| starts_with(pattern, spelling)).filter(|_| !is_quoted);
            let (length, field) = match (spelled, pattern) {
                (Some((spelling, field)), _) => (spelling.len(), Some(*field)),
                (_, [b'\\', b'"', ..]) => (2, Some(Field::Verbatim(b'"'))),
                (_, [b'"', ..]) => {
                    is_quoted = !is_quoted;
                    (1, None)
                }
                _ => (1, Some(Field::Verbatim(first))),
            };
            let case = match pattern[..length].iter().position(u8::is_ascii_lowercase) {
                None => Case::Upper,
                Some(0) => Case::Lower,
                Some(_) => Case::Capital,
            };
            fields.extend(field.map(|field| (field, case)));
            pattern = &pattern[length..];
        }
        Ok(Self(fields))
    }

    /// No field prints more than five bytes for each of its own.
    pub fn result_type(pattern: DataType) -> DataType {
        DataType::VarChar(pattern.width().saturating_mul(5).min(BYTES_MAX as u32))
    }

    /// `None` for a time beyond the calendar.
    pub fn print(&self, ticks: i64, local: &mut LocalTime, out: &mut Vec<u8>) -> Option<()> {
        let at = local.date_time(ticks)?;
        for &(field, case) in &self.0 {
            let mut number = |value: i32, digits: u32| write!(out, "{value:0width$}", width = digits as usize);
            match field {
                Field::Year(digits) => number(i32::from(at.year()) % 10_i32.pow(digits), digits),
                Field::Month => number(at.month().into(), 2),
                Field::Day => number(at.day().into(), 2),
                Field::DayOfYear => number(at.day_of_year().into(), 3),
                Field::DayOfWeek => number(at.weekday().to_sunday_one_offset().into(), 1),
                Field::Hour24 => number(at.hour().into(), 2),
                Field::Hour12 => number((i32::from(at.hour()) + 11) % 12 + 1, 2),
                Field::Minute => number(at.minute().into(), 2),
                Field::Second => number(at.second().into(), 2),
                Field::Fraction(digits) => number(at.subsec_nanosecond() / 10_i32.pow(9 - digits), digits),
                Field::MonthName { full } => print_name(MONTHS[at.month() as usize - 1], full, case, out),
                Field::DayName { full } => {
                    print_name(DAYS[at.weekday().to_sunday_zero_offset() as usize], full, case, out)
                }
                Field::Meridiem { dotted } => {
                    out.write_all(in_case(meridiems(dotted)[usize::from(at.hour() >= 12)], case).as_bytes())
                }
                Field::ZoneHours => write!(out, "{:+03}", local.offset_at(ticks) / 3600),
                Field::Verbatim(byte) => out.write_all(&[byte]),
            }
            .ok()?;
        }
        Some(())
    }

    pub fn parse(&self, text: &[u8], local: &mut LocalTime) -> Result<i64> {
        self.read(text).and_then(|reading| local.ticks(reading.date_time()?, reading.offset_seconds)).ok_or_else(|| {
            error!(
                BAD_TIMESTAMP,
                "'{:.40}' is not a real time in the format given to TO_TIMESTAMP",
                String::from_utf8_lossy(text)
            )
        })
    }

    /// Fields that the text ends before keep their defaults.
    fn read(&self, text: &[u8]) -> Option<Reading> {
        let mut text = Digits(text);
        let mut reading = Reading {
            parts: [1970, 1, 1, 0, 0, 0],
            nanos: 0,
            day_of_year: None,
            is_afternoon: None,
            offset_seconds: None,
        };
        for &(field, _) in &self.0 {
            text.0 = text.0.trim_ascii_start();
            if text.0.is_empty() {
                break;
            }
            reading.take(field, &mut text)?;
        }
        Some(reading)
    }
}

impl Reading {
    fn take(&mut self, field: Field, text: &mut Digits) -> Option<()> {
        match field {
            Field::Year(4) => self.parts[0] = text.number(1..5)?,
            // A year that lacks its first digits is the one nearest to 2020.
            Field::Year(digits) => {
                let (given, period) = (text.number(1..digits as usize + 1)?, 10_i32.pow(digits));
                let earliest = if digits == 1 { 2000 } else { 2020 - period / 2 };
                self.parts[0] = earliest + (given - earliest).rem_euclid(period);
            }
            Field::Month => self.parts[1] = text.number(1..3)?,
            Field::MonthName { .. } => self.parts[1] = take_name(text, &MONTHS)? as i32 + 1,
            Field::Day => self.parts[2] = text.number(1..3)?,
            Field::DayOfYear => self.day_of_year = Some(text.number(1..4)?),
            Field::DayOfWeek => drop(text.number(1..2)?),
            Field::DayName { .. } => drop(take_name(text, &DAYS)?),
            Field::Hour24 => self.parts[3] = text.number(1..3)?,
            Field::Hour12 => {
                self.parts[3] = text.number(1..3).filter(|hour| (1..=12).contains(hour))?;
                self.is_afternoon.get_or_insert(false);
            }
            Field::Minute => self.parts[4] = text.number(1..3)?,
            Field::Second => self.parts[5] = text.number(1..3)?,
            Field::Fraction(digits) => {
                let before = text.0.len();
                let given = i64::from(text.number(1..digits as usize + 1)?);
                self.nanos += given * 10_i64.pow(9 - (before - text.0.len()) as u32);
            }
            Field::Meridiem { .. } => {
                let found = take_word(text, &meridiems(true)).or_else(|| take_word(text, &meridiems(false)))?;
                self.is_afternoon = Some(found == 1);
            }
            Field::ZoneHours => {
                let sign = if !text.skip(b'+') && text.skip(b'-') { -1 } else { 1 };
                self.offset_seconds = Some(sign * text.number(1..3)? * 3600);
            }
            // Any separator stands for any other.
            Field::Verbatim(byte)
                if !byte.is_ascii_whitespace() && (!text.0[0].is_ascii_digit() || text.0[0] == byte) =>
            {
                text.0 = &text.0[1..];
            }
            Field::Verbatim(_) => {}
        }
        Some(())
    }

    fn date_time(&self) -> Option<DateTime> {
        let [year, month, day, mut hour, minute, second] = self.parts;
        if let Some(is_afternoon) = self.is_afternoon.filter(|_| hour <= 12) {
            hour = hour % 12 + 12 * i32::from(is_afternoon);
        }
        let mut at =
            DateTime::new(year as i16, month as i8, day as i8, hour as i8, minute as i8, second as i8, 0).ok()?;
        if let Some(day) = self.day_of_year {
            at = at.with().day_of_year(day as i16).build().ok()?;
        }
        at.checked_add(jiff::SignedDuration::from_nanos(self.nanos)).ok()
    }
}

fn meridiems(dotted: bool) -> [&'static str; 2] {
    if dotted { ["A.M.", "P.M."] } else { ["AM", "PM"] }
}

fn in_case(name: &str, case: Case) -> String {
    match case {
        Case::Lower => name.to_ascii_lowercase(),
        Case::Capital => name.to_owned(),
        Case::Upper => name.to_ascii_uppercase(),
    }
}

fn print_name(name: &str, full: bool, case: Case, out: &mut Vec<u8>) -> std::io::Result<()> {
    let name = in_case(name, case);
    if full { write!(out, "{name:9}") } else { write!(out, "{name:.3}") }
}

fn starts_with(text: &[u8], word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
}

/// The position of the word that the text starts with.
fn take_word(text: &mut Digits, words: &[&str]) -> Option<usize> {
    let found = words.iter().position(|word| starts_with(text.0, word))?;
    text.0 = &text.0[words[found].len()..];
    Some(found)
}

/// Takes a name in full, or its first three letters.
fn take_name<const N: usize>(text: &mut Digits, names: &[&str; N]) -> Option<usize> {
    take_word(text, names).or_else(|| take_word(text, &names.map(|name| &name[..3])))
}
