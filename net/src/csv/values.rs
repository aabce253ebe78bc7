//! Numbers, times and truth values as locales spell them, respelled for INSERT.

use std::borrow::Cow;

use tidemill_core::DataType;

use super::dates::{DateOrder, WrittenDate};
use super::numbers::{evident_mark, is_whole, plain_number};

pub struct Spelling {
    pub decimal_mark: Option<char>,
    pub date_order: Option<DateOrder>,
    /// Whether `1.234` may mean a thousand and more, as it may where cells are separated by semicolons.
    pub doubts_points: bool,
}

/// Completes a sentence about a cell.
type Fault = &'static str;

/// In a column of text, and without quotes.
pub fn is_null_text(text: &str) -> bool {
    ["", "NULL", r"\N"].contains(&text)
}

/// In any other column.
pub fn is_null_value(text: &str) -> bool {
    is_among(text, &["", "null", r"\n", "na", "n/a", "#n/a", "nan", "nat", "none", "-", "--"])
}

fn is_among(text: &str, words: &[&str]) -> bool {
    words.iter().any(|word| word.eq_ignore_ascii_case(text))
}

impl Spelling {
    pub fn learn(&mut self, text: &str, data_type: DataType) {
        if data_type == DataType::Timestamp {
            self.date_order = self.date_order.or_else(|| WrittenDate::parse(text)?.only_order());
        } else if data_type.is_numeric() {
            self.decimal_mark = self.decimal_mark.or_else(|| evident_mark(text));
        }
    }

    /// `None` is NULL. What is not recognised stays as it is, for INSERT to refuse.
    pub fn plain<'a>(&self, text: &'a str, data_type: DataType) -> Result<Option<Cow<'a, str>>, Fault> {
        Ok(Some(match data_type {
            _ if is_null_value(text) => return Ok(None),
            DataType::Bool if is_among(text, &["yes", "y", "t", "on"]) => "true".into(),
            DataType::Bool if is_among(text, &["no", "n", "f", "off"]) => "false".into(),
            DataType::Timestamp => self.time(text)?,
            _ if has_words(text) => text.into(),
            _ if data_type.is_integer() => Some(self.number(text)?)
                .filter(|number| is_whole(number))
                .ok_or("is not a whole number; round it, or store it in a DOUBLE")?,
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
        plain_number(text, mark).ok_or("is not spelled like the file's other numbers; give digits and one decimal mark")
    }

    fn time<'a>(&self, text: &'a str) -> Result<Cow<'a, str>, Fault> {
        const NO_TIME: Fault = "is not a time; write it as 2024-03-01 08:00:00, or as a whole number of ticks";
        if text.parse::<i64>().is_ok() {
            return Ok(text.into());
        }
        let written = WrittenDate::parse(text).ok_or(NO_TIME)?;
        let has_no_choice = written.evident_order.is_some() || written.parts[0] == written.parts[1];
        let by_custom = (written.is_dotted || has_no_choice).then_some(DateOrder::DayFirst);
        let order = self.date_order.or(written.only_order()).or(by_custom);
        let order = order.ok_or("may start with its day or its month; give `date_order=dmy` or `date_order=mdy`")?;
        let time = written.date_time(order).ok_or(NO_TIME)?;
        Ok(match written.clock.map(|clock| clock.offset) {
            Some(Some(offset)) => format!("{} {}{offset}", time.date(), time.time()),
            Some(None) => format!("{} {}", time.date(), time.time()),
            None => time.date().to_string(),
        }
        .into())
    }
}

/// Whether it has letters other than an exponent's.
fn has_words(text: &str) -> bool {
    text.contains(|letter: char| letter.is_alphabetic() && !letter.eq_ignore_ascii_case(&'e'))
}
