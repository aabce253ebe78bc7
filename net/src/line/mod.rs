//! InfluxDB line protocol, with TDengine's type suffixes: `measurement[,tag=value...] field=value[,...] [timestamp]`.
//!
//! A [`Cursor`] reads a line piece by piece, in place, and can pass over the pieces that its caller expects.
//! [`Line::parse`] drives one over a whole line and explains what is wrong with it. A [`Template`] reads
//! the fields of a line that is shaped like an earlier one.
//!
//! Invariant: the text given holds whole lines, except that it may end inside a string that has line ends in it.

mod cursor;
mod fault;
mod series;
mod template;
#[cfg(test)]
mod tests;
mod value;

use std::borrow::Cow;

pub use cursor::{Cursor, KeyPattern};
pub use fault::{BadLine, Fault, check_encoding, excerpt};
pub use series::{SeriesKey, supertable_name};
pub use template::Template;
pub use value::{FieldValue, Kind};

/// The longest line, with its line end.
pub const LINE_BYTES_MAX: usize = 1 << 20;

/// One line, with its escapes resolved.
#[derive(Debug, Clone, PartialEq)]
pub struct Line<'a> {
    pub series: SeriesKey<'a>,
    pub fields: Vec<(Cow<'a, str>, FieldValue)>,
    /// The bytes of the fields that are strings, joined in their order.
    pub strings: Vec<u8>,
    pub timestamp: Option<i64>,
    /// How much of the text the line takes, with its line end.
    pub len: usize,
}

impl<'a> Line<'a> {
    /// Reads the line that `text` starts with, once [`Cursor::skip_filler`] has found it.
    pub fn parse(text: &'a [u8]) -> Result<Self, BadLine> {
        let mut cursor = Cursor::new(text);
        let raw_series = cursor.series().map_err(|fault| BadLine::new(fault, text, 0))?;
        let series = SeriesKey::parse(raw_series).map_err(|(fault, at)| BadLine::new(fault, text, at))?;
        let (mut fields, mut strings) = (Vec::new(), Vec::new());
        let offset = |cursor: Cursor| text.len() - cursor.rest().len();
        loop {
            let start = offset(cursor);
            let bad_field = |fault| BadLine::new(fault, text, start);
            let key = cursor.key().map_err(bad_field)?;
            fields.push((key, cursor.value(&mut strings).map_err(bad_field)?));
            if !cursor.another_field() {
                break;
            }
        }
        let start = offset(cursor);
        let timestamp = cursor.end().map_err(|fault| BadLine::new(fault, text, start))?;
        match offset(cursor) {
            len @ ..=LINE_BYTES_MAX => Ok(Self { series, fields, strings, timestamp, len }),
            _ => Err(BadLine::new(Fault::LineTooLong, text, start)),
        }
    }
}

/// The position of the first of `stops` that no backslash escapes, or of the line's end.
#[inline]
fn find_unescaped(text: &[u8], stops: &[u8]) -> usize {
    let is_stop = |at: usize| text[at] == b'\n' || (stops.contains(&text[at]) && (at == 0 || text[at - 1] != b'\\'));
    (0..text.len()).find(|&at| is_stop(at)).unwrap_or(text.len())
}

/// A name or tag value without the backslashes that escape one of `escaped`. Any other backslash is literal.
fn unescape<'a>(raw: &'a [u8], escaped: &[u8]) -> Result<Cow<'a, str>, Fault> {
    let text = str::from_utf8(raw).map_err(|_| Fault::NotUtf8)?;
    if !raw.contains(&b'\\') {
        return Ok(Cow::Borrowed(text));
    }
    let is_escape = |at: usize| raw[at] == b'\\' && raw.get(at + 1).is_some_and(|next| escaped.contains(next));
    Ok(text.char_indices().filter(|&(at, _)| !is_escape(at)).map(|(_, character)| character).collect())
}

/// What a backslash escapes in tag keys, tag values and field keys.
const KEY_SPECIALS: &[u8] = b", =";
