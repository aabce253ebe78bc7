//! OpenTSDB's telnet and JSON formats, with TDengine's types.
//!
//! A [`Decoder`] first cuts its input into records, which are lines or outermost objects, and then reads each record
//! by itself, so a bad one costs no other.
//!
//! Invariant: the points and refusals that come out do not depend on where the input was cut.

mod json;
mod telnet;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use tidemill_core::{Result, bail, error, limits};

use crate::line::{LINE_BYTES_MAX, check_encoding, excerpt};
use crate::point::{Point, Series, Tag};

/// The longest line, or the longest object with the blanks before it.
pub const RECORD_BYTES_MAX: usize = LINE_BYTES_MAX;
/// How much of the input's start shows its encoding.
const SIGNATURE_BYTES: usize = 4;
const BYTE_ORDER_MARK: char = '\u{feff}';

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    /// `[put ]metric timestamp value key=value...`, a line each.
    Telnet,
    /// Objects with `metric`, `timestamp`, `value` and `tags`, bare or in arrays.
    Json,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Record<'a> {
    Point(Point<'a>),
    /// The telnet command with which collectors check that their connection lives.
    Version,
}

/// A record, or why it is refused, with the number of its line or object. They are counted from 1.
pub type Numbered<'a> = (u64, Result<Record<'a>>);

pub struct Decoder {
    syntax: Syntax,
    text: Vec<u8>,
    /// Where the open record starts in `text`.
    start: usize,
    /// How far `text` has been searched for that record's end.
    searched: usize,
    /// How much of that record was thrown away, because it is too long.
    dropped_bytes: usize,
    nesting: json::Nesting,
    records: u64,
    is_text: bool,
}

impl Decoder {
    pub fn new(syntax: Syntax) -> Self {
        let (text, nesting) = Default::default();
        Self { syntax, text, start: 0, searched: 0, dropped_bytes: 0, nesting, records: 0, is_text: false }
    }

    pub fn size_bytes(&self) -> usize {
        self.text.capacity()
    }

    /// Takes the next bytes, cut anywhere, and gives the records that they complete. It fails only for input that is
    /// not UTF-8 text at all.
    pub fn decode(&mut self, bytes: &[u8], is_last: bool) -> Result<Vec<Numbered<'_>>> {
        self.make_room();
        self.text.extend_from_slice(bytes);
        if !self.is_text {
            if self.text.len() < SIGNATURE_BYTES && !is_last {
                return Ok(Vec::new());
            }
            check_encoding(&self.text)?;
            self.is_text = true;
        }
        let mut records = Vec::new();
        loop {
            let unsearched = &self.text[self.searched..];
            let len = match self.syntax {
                Syntax::Telnet => memchr::memchr(b'\n', unsearched).map(|at| at + 1),
                Syntax::Json => self.nesting.find_end(unsearched),
            };
            self.searched += len.unwrap_or(unsearched.len());
            if len.is_none() && !is_last {
                return Ok(records);
            }
            let text = &self.text[std::mem::replace(&mut self.start, self.searched)..self.searched];
            let record = match self.syntax {
                _ if std::mem::take(&mut self.dropped_bytes) + text.len() > RECORD_BYTES_MAX => {
                    Err(error!(BAD_LINE, "the point has more than {RECORD_BYTES_MAX} bytes; shorten it"))
                }
                Syntax::Telnet => telnet::record(text),
                Syntax::Json if len.is_none() => self.nesting.check_tail(text).map(|()| None),
                Syntax::Json => json::point(text).map(|point| Some(Record::Point(point))),
            };
            self.records += 1;
            records.extend(record.transpose().map(|record| (self.records, record)));
            if len.is_none() {
                return Ok(records);
            }
        }
    }

    /// Forgets the records that were given out, and the open one if it is too long already.
    fn make_room(&mut self) {
        if self.searched - self.start > RECORD_BYTES_MAX {
            self.dropped_bytes += self.searched - self.start;
            self.start = self.searched;
        }
        self.text.drain(..self.start);
        (self.start, self.searched) = (0, self.searched - self.start);
    }
}

/// Whether a stream that starts with this line is telnet. No line of InfluxDB's protocol is taken for it, because
/// there the second word holds an equals sign.
pub fn starts_telnet(line: &[u8]) -> bool {
    let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    match (words.next(), words.next(), words.next()) {
        (Some(b"version"), None, _) => true,
        (Some(b"put"), Some(metric), Some(_)) => !metric.contains(&b'=') && !metric.ends_with(b"\\"),
        _ => false,
    }
}

fn series<'a>(metric: Cow<'a, str>, tags: Vec<Tag<'a>>) -> Result<Series<'a>> {
    if tags.is_empty() {
        bail!(BAD_LINE, "the point of `{}` has no tag; give it at least one", excerpt(&*metric));
    }
    if tags.len() > limits::TAGS_MAX {
        bail!(TOO_MANY_COLUMNS, "a point has at most {} tags; leave some out", limits::TAGS_MAX);
    }
    if let Some(tag) = tags.iter().find(|tag| tag.key.is_empty() || tag.text.is_empty()) {
        bail!(BAD_LINE, "tag `{}={}` needs a key and a value; leave it out", excerpt(&*tag.key), excerpt(&*tag.text));
    }
    Ok(Series { supertable: if metric.contains('.') { metric.replace('.', "_").into() } else { metric }, tags })
}

/// A timestamp whose unit shows in its number of digits.
fn nanos(timestamp: &str) -> Result<Option<i128>> {
    let (whole, fraction) = timestamp.split_once('.').unwrap_or((timestamp, "0"));
    let number =
        |digits: &str| digits.parse::<i128>().ok().filter(|_| digits.bytes().all(|byte| byte.is_ascii_digit()));
    match (number(whole), whole.len(), number(fraction), fraction.len() as u32) {
        (Some(0), 1, Some(0), _) => Ok(None),
        (Some(seconds), 10, Some(part), digits @ ..=9) => {
            Ok(Some(seconds * 1_000_000_000 + part * 10i128.pow(9 - digits)))
        }
        (Some(millis), 13, Some(0), _) => Ok(Some(millis * 1_000_000)),
        _ => bail!(
            BAD_LINE,
            "the timestamp is `{}`; give 10 digits for seconds, 13 for milliseconds, or 0 for now",
            excerpt(timestamp)
        ),
    }
}
