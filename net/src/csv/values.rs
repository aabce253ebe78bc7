//! Numbers, times and truth values as locales spell them, respelled for INSERT.

use std::borrow::Cow;

use tidemill_core::DataType;

const NULLS: [&str; 8] = ["", "null", r"\n", "na", "n/a", "#n/a", "nan", "none"];
/// Besides whichever of the point and the comma is not the decimal mark.
const GROUPING: [char; 5] = [' ', '\u{A0}', '\u{202F}', '\'', '\u{2019}'];
const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];

/// Of a date that ends with its year.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
}

pub struct Spelling {
    pub decimal_mark: Option<char>,
    pub date_order: Option<DateOrder>,
    /// Whether `1.234` may mean a thousand and more, as it may where cells are separated by semicolons.
    pub doubts_points: bool,
}

/// Completes a sentence about a cell.
type Fault = &'static str;

impl Spelling {
    pub fn learn(&mut self, text: &str, data_type: DataType) {
        if data_type == DataType::Timestamp {
            self.date_order = self.date_order.or_else(|| evident_order(date_parts(text)?.0));
        } else if data_type.is_numeric() && !has_words(text) {
            self.decimal_mark = self.decimal_mark.or_else(|| evident_mark(text));
        }
    }

    /// `None` is NULL. What is not recognised stays as it is, for INSERT to refuse.
    pub fn plain<'a>(&self, text: &'a str, data_type: DataType) -> Result<Option<Cow<'a, str>>, Fault> {
        let is_among = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
        Ok(Some(match data_type {
            _ if is_among(&NULLS) => return Ok(None),
            DataType::Bool if is_among(&["yes", "y", "t", "on"]) => "true".into(),
            DataType::Bool if is_among(&["no", "n", "f", "off"]) => "false".into(),
            DataType::Timestamp => self.time(text)?,
            _ if has_words(text) => text.into(),
            _ if data_type.is_integer() => {
                Some(self.number(text)?).filter(|number| is_whole(number)).ok_or(NOT_WHOLE)?
            }
            _ if data_type.is_numeric() => self.number(text)?,
            _ => text.into(),
        }))
    }

    fn number<'a>(&self, text: &'a str) -> Result<Cow<'a, str>, Fault> {
        let mark = match self.decimal_mark.or_else(|| evident_mark(text)) {
            Some(mark) => mark,
            None if text.contains(',') || (self.doubts_points && text.contains('.')) => {
                return Err("may have a decimal mark or a mark for thousands; give `decimal=point` or `decimal=comma`");
            }
            None => '.',
        };
        if text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"+-".contains(&byte) || (byte == b'.' && mark == '.'))
        {
            return Ok(text.into());
        }
        let (unsigned, is_negative) =
            (text.trim_start_matches(['+', '-', '\u{2212}']), text.starts_with(['-', '\u{2212}']));
        let (whole, fraction) = unsigned.split_once(mark).unwrap_or((unsigned, ""));
        let groups: Vec<_> =
            whole.split(|letter| GROUPING.contains(&letter) || letter == ',' || letter == '.').collect();
        let starts_well = (1..=3).contains(&groups[0].len()) && !groups[0].starts_with('0');
        if groups.len() > 1 && !(starts_well && groups[1..].iter().all(|group| group.len() == 3)) {
            return Err("is not spelled like the file's other numbers; use one decimal mark throughout");
        }
        let (sign, point) = (if is_negative { "-" } else { "" }, if fraction.is_empty() { "" } else { "." });
        Ok(format!("{sign}{}{point}{fraction}", groups.concat()).into())
    }

    fn time<'a>(&self, text: &'a str) -> Result<Cow<'a, str>, Fault> {
        if text.parse::<i64>().is_ok() {
            return Ok(text.into());
        }
        let (parts, clock) =
            date_parts(text).ok_or("is not a time; write it as 2024-03-01 08:00:00, or as a whole number of ticks")?;
        let [first, second, third] = parts.map(|part| month_number(part).or(part.parse().ok()).unwrap_or(0));
        let by_custom = text[..text.len() - clock.len()].contains('.').then_some(DateOrder::DayFirst);
        let is_named = parts.iter().any(|part| month_number(part).is_some());
        let order =
            if is_named { evident_order(parts) } else { self.date_order.or(evident_order(parts)).or(by_custom) };
        let (year, month, day) = match order {
            _ if parts[0].len() == 4 && !is_month(parts[0]) => (first, second, third),
            Some(DateOrder::DayFirst) => (third, second, first),
            Some(DateOrder::MonthFirst) => (third, first, second),
            None if first == second => (third, first, second),
            None => return Err("may start with its day or its month; give `date_order=dmy` or `date_order=mdy`"),
        };
        let clock = clock_time(clock).ok_or("has an hour that does not go with AM or PM")?;
        Ok(format!("{year:04}-{month:02}-{day:02} {clock}").into())
    }
}

const NOT_WHOLE: Fault = "is not a whole number; round it, or store it in a DOUBLE";

/// Whether it has letters other than an exponent's.
fn has_words(text: &str) -> bool {
    text.contains(|letter: char| letter.is_alphabetic() && !letter.eq_ignore_ascii_case(&'e'))
}

fn is_whole(number: &str) -> bool {
    !number.contains(['.', 'e', 'E']) || number.parse::<f64>().map_or(true, |value| value.fract() == 0.0)
}

/// The decimal mark, if this number could have no other.
fn evident_mark(text: &str) -> Option<char> {
    let (before, after) = text.split_at(text.rfind(['.', ','])?);
    let (last, other) = if after.starts_with('.') { ('.', ',') } else { (',', '.') };
    if before.contains(last) {
        return Some(other);
    }
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let whole = before.trim_start_matches(['+', '-', '\u{2212}']);
    let may_group = (1..=3).contains(&whole.len()) && !whole.starts_with('0') && is_digits(whole);
    (!may_group || after.len() != 4 || !is_digits(&after[1..])).then_some(last)
}

/// The three parts of the date that the text starts with, and the rest. The year has four digits, at either end.
pub fn date_parts(text: &str) -> Option<([&str; 3], &str)> {
    let mut rest = text;
    let parts = [(); 3].map(|()| {
        rest = rest.trim_start_matches(['-', '/', '.', ',', ' ']);
        let is_number = rest.starts_with(|first: char| first.is_ascii_digit());
        let is_alike = |byte: &u8| if is_number { byte.is_ascii_digit() } else { byte.is_ascii_alphabetic() };
        let part;
        (part, rest) = rest.split_at(rest.bytes().take_while(is_alike).count());
        part
    });
    let has_digits = |part: &str, lengths: &[usize]| lengths.contains(&part.len()) && part.parse::<u32>().is_ok();
    let is_small = |part: &str| has_digits(part, &[1, 2]) || is_month(part);
    let [first, second, third] = parts;
    let has_year =
        (has_digits(first, &[4]) && has_digits(third, &[1, 2])) || (is_small(first) && has_digits(third, &[4]));
    (has_year && is_small(second)).then_some((parts, rest))
}

fn month_number(part: &str) -> Option<u32> {
    let is_start_of =
        |month: &&str| part.len() >= 3 && month.get(..part.len()).is_some_and(|start| start.eq_ignore_ascii_case(part));
    Some(MONTHS.iter().position(is_start_of)? as u32 + 1)
}

fn is_month(part: &str) -> bool {
    month_number(part).is_some()
}

fn evident_order([first, second, third]: [&str; 3]) -> Option<DateOrder> {
    let is_day = |part: &str| part.parse().is_ok_and(|number: u32| number > 12);
    match () {
        () if third.len() != 4 => None,
        () if is_month(second) || is_day(first) => Some(DateOrder::DayFirst),
        () if is_month(first) || is_day(second) => Some(DateOrder::MonthFirst),
        () => None,
    }
}

/// On the 24-hour clock, with a point before its fraction and `Z` for UTC.
fn clock_time(text: &str) -> Option<String> {
    let text = text.trim_start_matches([' ', ',', 'T', 't']).to_ascii_uppercase().replace(',', ".").replace("UTC", "Z");
    let Some((clock, rest)) = text.split_once("AM").or_else(|| text.split_once("PM")) else { return Some(text) };
    let (hour, minutes) = clock.trim_end().split_once(':').unwrap_or((clock.trim_end(), "00"));
    let hour = hour.parse::<u32>().ok().filter(|hour| (1..=12).contains(hour))?;
    Some(format!("{:02}:{minutes}{rest}", hour % 12 + if text.contains("PM") { 12 } else { 0 }))
}
