//! What a column's cells show about its type.

use tidemill_core::{DataType, Value, limits};
use tidemill_net::csv::{Clock, is_null_value, plain_number};
use tidemill_sql::expr::decimal::PRECISION_MAX;

use super::source::Datum;
use super::times::TimeEvidence;

pub const MARKS: [char; 2] = ['.', ','];
/// So that the strings of a later file are likely to fit too.
const LENGTH_MIN: usize = 64;

#[derive(Default)]
pub struct Evidence {
    /// Cells that are not NULL in any spelling.
    pub filled: u64,
    pub bytes_max: usize,
    booleans: u64,
    hexadecimals: u64,
    pub clocks: u64,
    /// As read with each of [`MARKS`].
    numbers: [Numbers; 2],
    /// Numbers that the file marks as strings.
    quoted_numbers: u64,
    /// As in `007`, which is a code rather than a number.
    has_leading_zeros: bool,
    /// A number whose value depends on the decimal mark, with its line.
    pub doubtful: Option<(u64, String)>,
    pub times: TimeEvidence,
}

#[derive(Default, Clone, Copy)]
struct Numbers {
    count: u64,
    has_fractions: bool,
    has_exponents: bool,
    has_negatives: bool,
    exceeds_i64: bool,
    exceeds_u64: bool,
    exceeds_double: bool,
    whole_digits_max: usize,
    decimals_max: usize,
}

impl Evidence {
    pub fn add(&mut self, datum: &Datum, line: u64) {
        match datum {
            Datum::Null => {}
            Datum::Spelled(text) | Datum::Text(text) => {
                self.bytes_max = self.bytes_max.max(text.len());
                self.add_text(text.trim(), matches!(datum, Datum::Text(_)), line);
            }
            Datum::Time { nanos, .. } => {
                self.filled += 1;
                self.times.add_instant(*nanos);
            }
            Datum::Typed(value, _) => {
                self.filled += 1;
                self.bytes_max = self.bytes_max.max(value.as_bytes().map_or(0, <[u8]>::len));
                match *value {
                    Value::Int(number) => self.times.add_integer(number.into()),
                    Value::UInt(number) => self.times.add_integer(number.into()),
                    Value::Float(number) if number.abs() >= 1e4 => self.times.add_number(&number.to_string()),
                    _ => {}
                }
            }
        }
    }

    fn add_text(&mut self, text: &str, is_string: bool, line: u64) {
        if is_null_value(text) {
            return;
        }
        self.filled += 1;
        let has_mark = text.contains(MARKS);
        let with_point = plain_number(text, '.').or_else(|| infinity(text).map(|_| "1e999".into()));
        let with_comma = if has_mark { plain_number(text, ',') } else { None };
        match (with_point.as_deref().map(Numbers::of), with_comma.as_deref().map(Numbers::of)) {
            (None, None) => return self.add_word(text, line),
            (Some(number), _) if !has_mark => self.numbers.iter_mut().for_each(|all| all.add(number)),
            readings => {
                let readings = <[_; 2]>::from(readings);
                self.numbers
                    .iter_mut()
                    .zip(readings)
                    .for_each(|(all, number)| number.into_iter().for_each(|it| all.add(it)));
                if readings.iter().all(Option::is_some) && self.doubtful.is_none() {
                    self.doubtful = Some((line, text.to_owned()));
                }
            }
        }
        self.quoted_numbers += u64::from(is_string);
        self.has_leading_zeros |= matches!(text.as_bytes(), [b'0', b'0'..=b'9', ..]) && !has_mark;
        self.times.add_number(with_point.or(with_comma).as_deref().unwrap_or_default());
    }

    fn add_word(&mut self, text: &str, line: u64) {
        let is_hexadecimal =
            |digits: &str| digits.len().is_multiple_of(2) && digits.bytes().all(|it| it.is_ascii_hexdigit());
        if ["true", "false"].iter().any(|word| word.eq_ignore_ascii_case(text)) {
            self.booleans += 1;
        } else if text.strip_prefix(r"\x").is_some_and(is_hexadecimal) {
            self.hexadecimals += 1;
        } else if !self.times.add_date(text, line)
            && let Some(clock) = Clock::parse(text)
        {
            self.clocks += 1;
            self.times.add_clock(clock);
        }
    }

    /// Whether so many cells fit a type that the few others are better rejected than all of them kept as text.
    pub fn is_nearly_all(&self, fitting: u64) -> bool {
        fitting > 0 && self.filled - fitting <= (fitting / 20).max((fitting / 2).min(3))
    }

    pub fn is_numeric(&self) -> bool {
        self.is_nearly_all(self.numbers[0].count.max(self.numbers[1].count))
    }

    /// The decimal mark under which more of its cells are numbers.
    pub fn evident_mark(&self) -> Option<char> {
        let [points, commas] = self.numbers.map(|numbers| numbers.count);
        (points != commas).then_some(MARKS[usize::from(commas > points)])
    }

    /// NULL if it has no value at all.
    pub fn data_type(&self, mark: char, must_fit_all: bool) -> DataType {
        let fits = |count: u64| if must_fit_all { count == self.filled } else { self.is_nearly_all(count) };
        let numbers = self.numbers[usize::from(mark == ',')];
        match () {
            () if self.filled == 0 => DataType::Null,
            () if fits(numbers.count) && self.quoted_numbers < numbers.count && !self.has_leading_zeros => {
                numbers.data_type()
            }
            () if self.booleans == self.filled => DataType::Bool,
            () if self.hexadecimals == self.filled => DataType::VarBinary(0),
            () if self.times.count == self.filled => DataType::Timestamp,
            () => DataType::VarChar(0),
        }
    }
}

/// The type with room for strings of that many bytes, as far as there is one.
pub fn sized(data_type: DataType, bytes: usize, is_tag: bool) -> DataType {
    let length_max = if is_tag { limits::TAG_LENGTH_MAX } else { limits::COLUMN_LENGTH_MAX };
    match data_type {
        DataType::VarBinary(0) if bytes > length_max as usize && !is_tag => DataType::Blob,
        _ => data_type.with_length(bytes.max(LENGTH_MIN).next_power_of_two().min(length_max as usize) as u32),
    }
}

pub fn infinity(text: &str) -> Option<f64> {
    let is_word = text.trim_start_matches(['+', '-']).starts_with(['i', 'I']);
    is_word.then(|| text.parse().ok())?
}

impl Numbers {
    fn of(plain: &str) -> Self {
        let (unsigned, has_exponents) = (plain.trim_start_matches('-'), plain.contains(['e', 'E']));
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let is_long = !has_exponents && unsigned.len() > 15;
        Self {
            count: 1,
            has_fractions: has_exponents || whole.len() < unsigned.len(),
            has_exponents,
            has_negatives: unsigned.len() < plain.len(),
            exceeds_i64: is_long && plain.parse::<i64>().is_err(),
            exceeds_u64: is_long && plain.parse::<u64>().is_err(),
            exceeds_double: is_long && !is_double(unsigned, fraction.len()),
            whole_digits_max: whole.trim_start_matches('0').len(),
            decimals_max: fraction.len(),
        }
    }

    fn add(&mut self, other: Self) {
        self.count += other.count;
        self.has_fractions |= other.has_fractions;
        self.has_exponents |= other.has_exponents;
        self.has_negatives |= other.has_negatives;
        self.exceeds_i64 |= other.exceeds_i64;
        self.exceeds_u64 |= other.exceeds_u64;
        self.exceeds_double |= other.exceeds_double;
        self.whole_digits_max = self.whole_digits_max.max(other.whole_digits_max);
        self.decimals_max = self.decimals_max.max(other.decimals_max);
    }

    /// The first that holds every one of them exactly.
    fn data_type(self) -> DataType {
        match () {
            () if !self.has_fractions && !self.exceeds_i64 => DataType::BigInt,
            () if !self.has_fractions && !self.exceeds_u64 && !self.has_negatives => DataType::UBigInt,
            () if !self.exceeds_double || self.has_exponents => DataType::Double,
            () if self.whole_digits_max + self.decimals_max <= PRECISION_MAX.into() => {
                DataType::Decimal { precision: PRECISION_MAX, scale: self.decimals_max as u8 }
            }
            () => DataType::VarChar(0),
        }
    }
}

/// Whether some program would print a DOUBLE with these digits, so that none is lost in one.
fn is_double(digits: &str, decimals: usize) -> bool {
    let Ok(value) = digits.parse::<f64>() else { return false };
    let trimmed = if decimals > 0 { digits.trim_end_matches('0').trim_end_matches('.') } else { digits };
    let is_spelled = |spelled: String| spelled.trim_start_matches('0') == trimmed.trim_start_matches('0');
    is_spelled(value.to_string())
        || is_spelled(format!("{value:.*}", trimmed.split_once('.').map_or(0, |it| it.1.len())))
}
