//! Dates and times as locales and programs spell them.

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::Offset;

const MONTHS: &str = "january february march april may june july august september october november december";
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";
const SEPARATORS: [char; 11] = ['-', '/', '.', ',', ' ', '\u{A0}', '年', '月', '日', '_', '\u{2013}'];
/// As in POSIX: `69` is 1969, and `68` is 2068.
const FIRST_SHORT_YEAR: i16 = 69;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DateOrder {
    DayFirst,
    MonthFirst,
    YearFirst,
}

impl DateOrder {
    pub const ALL: [Self; 3] = [Self::DayFirst, Self::MonthFirst, Self::YearFirst];

    pub fn name(self) -> &'static str {
        ["dmy", "mdy", "ymd"][self as usize]
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Clock {
    pub time: Time,
    /// How many decimals its seconds have.
    pub decimals: u8,
    pub offset: Option<Offset>,
}

/// A date as it is written, before it is known which part is which.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct WrittenDate {
    pub parts: [i16; 3],
    /// Set if the spelling leaves no choice, as a month's name or a leading year of four digits does.
    pub evident_order: Option<DateOrder>,
    /// Whether the first part could be a year, as in `24-01-02`.
    may_start_with_year: bool,
    has_short_year: bool,
    /// Those who write `01.02.2024` put the day first.
    pub is_dotted: bool,
    pub clock: Option<Clock>,
}

impl WrittenDate {
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let mut rest = text;
        let word = take_part(&mut rest);
        let first = if position_among(WEEKDAYS, word).is_some() { next_part(&mut rest) } else { word };
        if first.len() == 8 && rest.starts_with('T') {
            return Self::from_digits(first, rest);
        }
        let (is_dotted, second) = (rest.starts_with('.'), next_part(&mut rest));
        if rest.is_empty() && first.len() == 4 && second.len() == 2 && !is_dotted && text.len() == "2024-01".len() {
            return Self::new([first, second, "1"], false, "");
        }
        let third = next_part(&mut rest);
        match rest.rsplit_once(' ') {
            // C's `Jan 2 15:04:05 2024`.
            Some((clock, year)) if rest.starts_with(':') && position_among(MONTHS, first).is_some() => {
                Self::new([first, second, year], false, &format!("{third}{clock}"))
            }
            _ => Self::new([first, second, third], is_dotted, rest),
        }
    }

    /// Eight digits, and a clock with or without colons.
    pub fn from_digits(date: &str, clock: &str) -> Option<Self> {
        Self::new([date.get(..4)?, date.get(4..6)?, date.get(6..)?], false, clock)
    }

    fn new(written: [&str; 3], is_dotted: bool, clock: &str) -> Option<Self> {
        let months = written.map(|part| position_among(MONTHS, part));
        let number = |at: usize| months[at].map(|month| month as i16 + 1).or_else(|| written[at].parse().ok());
        let digits = std::array::from_fn(|at| if months[at].is_some() { 0 } else { written[at].len() });
        let evident_order = match digits {
            [4, 0..=2, 1..=2] => Some(DateOrder::YearFirst),
            [1..=2, 0, 2 | 4] => Some(DateOrder::DayFirst),
            [0, 1..=2, 2 | 4] => Some(DateOrder::MonthFirst),
            [1..=2, 1..=2, 2 | 4] => None,
            _ => return None,
        };
        let (parts, has_short_year) = ([number(0)?, number(1)?, number(2)?], !digits.contains(&4));
        let clock = match clock.trim_start_matches(SEPARATORS).trim_start_matches([':', 'T', 't']) {
            "" => None,
            clock => Some(Clock::parse(clock)?),
        };
        let may_start_with_year = digits == [2, 2, 2];
        Some(Self { parts, evident_order, may_start_with_year, has_short_year, is_dotted, clock })
    }

    /// `None` if there is no such day. An evident order overrules the given one.
    pub fn date(&self, order: DateOrder) -> Option<Date> {
        let [first, second, third] = self.parts;
        let (year, month, day) = match self.evident_order.unwrap_or(order) {
            DateOrder::DayFirst => (third, second, first),
            DateOrder::MonthFirst => (third, first, second),
            DateOrder::YearFirst if self.evident_order.is_none() && !self.may_start_with_year => return None,
            DateOrder::YearFirst => (first, second, third),
        };
        let century = match self.has_short_year {
            true if year < FIRST_SHORT_YEAR => 2000,
            true => 1900,
            false => 0,
        };
        Date::new(century + year, month as i8, day as i8).ok()
    }

    pub fn date_time(&self, order: DateOrder) -> Option<DateTime> {
        Some(self.date(order)?.to_datetime(self.clock.map_or(Time::midnight(), |clock| clock.time)))
    }

    /// The order, if this date is one in no other.
    pub fn only_order(&self) -> Option<DateOrder> {
        let mut possible = DateOrder::ALL.into_iter().filter(|&order| self.date(order).is_some());
        possible.next().filter(|_| possible.next().is_none())
    }
}

impl Clock {
    /// `8:05`, `08:05:09,25 PM`, `080509Z`, `08:05:09 +0100 CET` and their like.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let mut rest = text;
        let digits = take_digits(&mut rest);
        let [mut hour, mut minute, mut second]: [i8; 3] = [digits.get(..digits.len().min(2))?.parse().ok()?, 0, 0];
        let mut has_minutes = digits.len() > 2;
        match digits.len() {
            1 | 2 => {
                for part in [&mut minute, &mut second] {
                    let Some(after) = rest.strip_prefix(':') else { break };
                    rest = after;
                    *part = Some(take_digits(&mut rest)).filter(|digits| digits.len() <= 2)?.parse().ok()?;
                    has_minutes = true;
                }
            }
            4 => minute = digits[2..].parse().ok()?,
            6 => (minute, second) = (digits[2..4].parse().ok()?, digits[4..].parse().ok()?),
            _ => return None,
        }
        let has_seconds = digits.len() == 6 || text[..text.len() - rest.len()].matches(':').count() == 2;
        let (mut decimals, mut nanos) = (0, 0);
        if let Some(after) = rest.strip_prefix(['.', ',']).filter(|_| has_seconds) {
            rest = after;
            let fraction = take_digits(&mut rest);
            decimals = fraction.len().min(9);
            nanos = fraction[..decimals].parse::<i32>().ok()? * 10_i32.pow(9 - decimals as u32);
        }
        rest = rest.trim_start();
        match ["am", "pm", "a.m.", "p.m."].iter().position(|word| strip_word(&mut rest, word)) {
            Some(position) if (1..=12).contains(&hour) => hour = hour % 12 + 12 * (position % 2) as i8,
            None if has_minutes => {}
            _ => return None,
        }
        let offset = if rest.is_empty() { None } else { Some(offset(rest)?) };
        Some(Self { time: Time::new(hour, minute, second, nanos).ok()?, decimals: decimals as u8, offset })
    }
}

/// A zone's abbreviation alone is not taken, since most of them stand for several.
fn offset(mut text: &str) -> Option<Offset> {
    if ["utc", "gmt", "z"].iter().any(|word| strip_word(&mut text, word)) && text.is_empty() {
        return Some(Offset::UTC);
    }
    let sign = if text.starts_with('+') { 1 } else { -1 };
    let number = text.strip_prefix(['+', '-', '\u{2212}'])?.split([' ', '[']).next()?;
    let (hours, minutes) = match number.split_once(':') {
        Some(parts) => parts,
        None if number.len() > 2 => number.split_at_checked(number.len() - 2)?,
        None => (number, "0"),
    };
    let [hours, minutes] = [hours, minutes].map(|part| part.parse::<u8>().ok().map(i32::from));
    Offset::from_seconds(sign * (hours? * 3600 + minutes.filter(|&minutes| minutes < 60)? * 60)).ok()
}

fn strip_word(text: &mut &str, word: &str) -> bool {
    let is_there = text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
    if is_there {
        *text = text[word.len()..].trim_start();
    }
    is_there
}

fn take_while<'a>(text: &mut &'a str, is_taken: fn(&u8) -> bool) -> &'a str {
    let taken;
    (taken, *text) = text.split_at(text.bytes().take_while(is_taken).count());
    taken
}

fn take_digits<'a>(text: &mut &'a str) -> &'a str {
    take_while(text, u8::is_ascii_digit)
}

/// A number, less any `st` or `th`, or a word.
fn take_part<'a>(text: &mut &'a str) -> &'a str {
    match take_digits(text) {
        "" => take_while(text, u8::is_ascii_alphabetic),
        digits => {
            *text = ["st", "nd", "rd", "th"].iter().find_map(|suffix| text.strip_prefix(suffix)).unwrap_or(text);
            digits
        }
    }
}

fn next_part<'a>(text: &mut &'a str) -> &'a str {
    *text = text.trim_start_matches(SEPARATORS);
    take_part(text)
}

/// Of the name that starts with the word, which must have three letters or more.
fn position_among(names: &str, word: &str) -> Option<usize> {
    let is_word = word.len() >= 3 && word.as_bytes()[0].is_ascii_alphabetic();
    let is_start_of = |name: &str| name.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
    is_word.then(|| names.split(' ').position(is_start_of))?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_same_time() {
        let spellings = "2024-01-02 15:04:05|2024/1/2T15:04:05|02.01.2024 15:04:05|2/1/24 3:04:05 PM|20240102T150405|\
            2 Jan 2024, 15:04:05|January 2nd, 2024 3:04:05\u{202F}p.m.|Tue, 02 Jan 2024 15:04:05|02-JAN-24 15:04:05.000|\
            Tue Jan  2 15:04:05 2024|02/Jan/2024:15:04:05|2024年1月2日 15:04:05| 2024.01.02 15:04:05,0 ";
        for text in spellings.split('|') {
            let read = WrittenDate::parse(text).and_then(|date| date.date_time(DateOrder::DayFirst));
            assert_eq!(read, Some(jiff::civil::datetime(2024, 1, 2, 15, 4, 5, 0)), "{text}");
        }
    }

    #[test]
    fn offsets_are_read_and_abbreviations_are_not() {
        let seconds = |zone: &str| Some(Clock::parse(&format!("08:00{zone}"))?.offset?.seconds());
        let zones = ["Z", " UTC", "+05:30", " -0330", "+01", " GMT+8", " +0100 CET", " CST", "+01:99"];
        let wanted = [0, 0, 19_800, -12_600, 3600, 28_800, 3600].map(Some);
        assert_eq!(zones.map(seconds)[..], [&wanted[..], &[None, None]].concat());
    }

    #[test]
    fn numbers_and_words_are_no_dates() {
        for text in ["", "1.5", "1,234.56", "10.0.0.1", "1.2.3", "12:30:45", "May", "2024", "1700000000", "2024.12"] {
            assert_eq!(WrittenDate::parse(text), None, "{text}");
        }
    }

    #[test]
    fn blanks_around_a_time_change_nothing() {
        for text in ["8:05 é", "8:05:09.5", "8:05,5 +01:00"] {
            assert_eq!(Clock::parse(&format!("{text}  ")), Clock::parse(text), "{text}");
        }
        assert_eq!(WrittenDate::parse("Jan 2 8:05 é   2024"), None);
        assert_eq!(WrittenDate::parse(" 2024-01 "), WrittenDate::parse("2024-01-01"));
    }
}
