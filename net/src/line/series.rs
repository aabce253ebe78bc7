//! The `measurement,tags` prefix of a line.

use std::borrow::Cow;

use super::{Fault, KEY_SPECIALS, find_unescaped, unescape};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SeriesKey<'a> {
    /// The measurement, with an underscore for each dot.
    pub supertable: Cow<'a, str>,
    /// Keys and values in the line's order. None is empty.
    pub tags: Vec<(Cow<'a, str>, Cow<'a, str>)>,
}

impl<'a> SeriesKey<'a> {
    /// Parses what [`super::Cursor::series`] gave. A fault comes with its position.
    pub fn parse(raw: &'a [u8]) -> Result<Self, (Fault, usize)> {
        let supertable = supertable_name(raw).map_err(|fault| (fault, 0))?;
        let (mut tags, mut start) = (Vec::with_capacity(16), find_unescaped(raw, b",") + 1);
        while let Some(rest) = raw.get(start..) {
            let pair = &rest[..find_unescaped(rest, b",")];
            tags.push(tag(pair).map_err(|fault| (fault, start))?);
            start += pair.len() + 1;
        }
        Ok(Self { supertable, tags })
    }
}

/// The supertable that a raw series belongs to.
pub fn supertable_name(raw_series: &[u8]) -> Result<Cow<'_, str>, Fault> {
    match unescape(&raw_series[..find_unescaped(raw_series, b",")], b", ")? {
        name if name.is_empty() => Err(Fault::NoMeasurement),
        name if name.contains('.') => Ok(name.replace('.', "_").into()),
        name => Ok(name),
    }
}

fn tag(pair: &[u8]) -> Result<(Cow<'_, str>, Cow<'_, str>), Fault> {
    match pair.split_at(find_unescaped(pair, b"=")) {
        (key @ [_, ..], [b'=', value @ ..]) if !value.is_empty() => {
            Ok((unescape(key, KEY_SPECIALS)?, unescape(value, KEY_SPECIALS)?))
        }
        _ => Err(Fault::BadTag),
    }
}
