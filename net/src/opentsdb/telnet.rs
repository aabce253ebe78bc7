//! One line of the telnet format. Its value is spelled as a field's in line protocol, and nothing else is escaped.

use tidemill_core::{Error, Result, bail, error};

use super::{BYTE_ORDER_MARK, Record, nanos, series};
use crate::line::{Cursor, Fault, Kind, excerpt};
use crate::point::{Point, Tag};

const SHAPE: &str = "a line is `[put ]metric timestamp value key=value [key=value...]`";

/// `None` for a blank line or a comment.
pub(super) fn record(line: &[u8]) -> Result<Option<Record<'_>>> {
    let line = line.trim_ascii();
    if line.contains(&b'\r') {
        return Err(refusal(line, Fault::LoneCarriageReturn));
    }
    if line.starts_with(b"#") {
        return Ok(None);
    }
    let line = str::from_utf8(line).map_err(|_| refusal(line, Fault::NotUtf8))?;
    match line.trim_start_matches(BYTE_ORDER_MARK).trim_ascii_start() {
        "" => Ok(None),
        "version" => Ok(Some(Record::Version)),
        comment if comment.starts_with('#') => Ok(None),
        line => point(line).map(|point| Some(Record::Point(point))),
    }
}

fn point(line: &str) -> Result<Point<'_>> {
    let (metric, rest) = match first_word(line) {
        // Before a timestamp, `put` is the metric.
        ("put", rest) if nanos(first_word(rest).0).is_err() => first_word(rest),
        bare => bare,
    };
    let (timestamp, rest) = first_word(rest);
    if rest.is_empty() {
        bail!(BAD_LINE, "`{}` ends before its value; {SHAPE}", excerpt(line));
    }
    let nanos = nanos(timestamp)?;
    let (mut cursor, mut string) = (Cursor::new(rest.as_bytes()), Vec::new());
    let value = cursor.value(&mut string).map_err(|fault| refusal(rest.as_bytes(), fault))?;
    if value.kind == Kind::Timestamp {
        return Err(refusal(rest.as_bytes(), Fault::BadValue));
    }
    if cursor.another_field() {
        bail!(BAD_LINE, "at `{}`: a point has one value, with a dot before its decimals; {SHAPE}", excerpt(rest));
    }
    let tags = rest[rest.len() - cursor.rest().len()..].split_ascii_whitespace().map(|pair| {
        let (key, text) =
            pair.split_once('=').ok_or_else(|| error!(BAD_LINE, "`{}` is no tag; {SHAPE}", excerpt(pair)))?;
        Ok(Tag::string(key.into(), Kind::NChar, text.into()))
    });
    Ok(Point { series: series(metric.into(), tags.collect::<Result<_>>()?)?, nanos, value, string })
}

fn first_word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once([' ', '\t']).unwrap_or((text, ""));
    (word, rest.trim_ascii_start())
}

fn refusal(near: &[u8], fault: Fault) -> Error {
    error!(BAD_LINE, "at `{}`: {fault}", excerpt(near))
}
