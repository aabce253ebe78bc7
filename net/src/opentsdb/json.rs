//! One object of the JSON format. Numbers are read from their own digits, so none is rounded twice.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use tidemill_core::{Error, Result, bail, error, limits};

use super::{BYTE_ORDER_MARK, nanos, series};
use crate::line::{Fault, FieldValue, Kind, excerpt};
use crate::point::{Point, Tag};

const SHAPE: &str = r#"a point is {"metric":"m","timestamp":1767225600,"value":1.5,"tags":{"key":"text"}}"#;

/// The names that `{"value":..,"type":..}` may give.
const TYPES: [(&str, Kind); 17] = [
    ("bool", Kind::Bool),
    ("i8", Kind::I8),
    ("tinyint", Kind::I8),
    ("i16", Kind::I16),
    ("smallint", Kind::I16),
    ("i32", Kind::I32),
    ("int", Kind::I32),
    ("i64", Kind::I64),
    ("bigint", Kind::I64),
    ("f32", Kind::F32),
    ("float", Kind::F32),
    ("f64", Kind::F64),
    ("double", Kind::F64),
    ("binary", Kind::VarChar),
    ("varchar", Kind::VarChar),
    ("varbinary", Kind::VarBinary),
    ("nchar", Kind::NChar),
];
const UNITS: [(&str, i128); 4] = [("s", 1_000_000_000), ("ms", 1_000_000), ("us", 1_000), ("ns", 1)];

/// Where a scan stands among the braces and quotes. It finds an object's end without judging what is inside.
#[derive(Default)]
pub(super) struct Nesting {
    open_arrays: usize,
    open_objects: usize,
    in_string: bool,
    after_backslash: bool,
}

impl Nesting {
    /// How many of these bytes complete an outermost object, if they do.
    pub fn find_end(&mut self, text: &[u8]) -> Option<usize> {
        text.iter().position(|&byte| self.ends_with(byte)).map(|at| at + 1)
    }

    fn ends_with(&mut self, byte: u8) -> bool {
        match (byte, self.open_objects) {
            _ if self.after_backslash => self.after_backslash = false,
            (b'"', 1..) => self.in_string = !self.in_string,
            _ if self.in_string => self.after_backslash = byte == b'\\',
            (b'[', 0) => self.open_arrays += 1,
            (b']', 0) => self.open_arrays = self.open_arrays.saturating_sub(1),
            (b'{', _) => self.open_objects += 1,
            (b'}', 1..) => {
                self.open_objects -= 1;
                return self.open_objects == 0;
            }
            _ => {}
        }
        false
    }

    /// Checks what follows the last whole object.
    pub fn check_tail(&self, tail: &[u8]) -> Result<()> {
        match without_punctuation(tail)? {
            "" if self.open_arrays == 0 => Ok(()),
            "" => bail!(BAD_LINE, "the JSON ends inside its array; send all of it"),
            rest if self.open_objects > 0 => {
                bail!(BAD_LINE, "the JSON ends inside `{}`; close its quotes and braces", excerpt(rest))
            }
            rest => bail!(BAD_LINE, "`{}` is no object; {SHAPE}", excerpt(rest)),
        }
    }
}

/// Without what may stand between objects.
fn without_punctuation(text: &[u8]) -> Result<&str> {
    let text = str::from_utf8(text).map_err(|_| error!(BAD_LINE, "{}", Fault::NotUtf8))?;
    Ok(text.trim_start_matches([' ', '\t', '\r', '\n', '[', ']', ',', BYTE_ORDER_MARK]))
}

pub(super) fn point(record: &[u8]) -> Result<Point<'_>> {
    let [metric, timestamp, value, tags] =
        exactly(without_punctuation(record)?, ["metric", "timestamp", "value", "tags"])?;
    let metric = string(metric).ok_or_else(|| error!(BAD_LINE, "the metric must be a string; {SHAPE}"))?;
    let tags = members(tags)?.into_iter().map(|(key, json)| {
        let (value, text) = scalar(json).map_err(|error| within(&format!("tag `{}`", excerpt(&*key)), error))?;
        Ok(Tag { key, text, value })
    });
    let series = series(metric, tags.collect::<Result<_>>()?)?;
    let (value, text) = scalar(value).map_err(|error| within("the value", error))?;
    let string = if value.kind.is_string() { text.into_owned().into_bytes() } else { Vec::new() };
    Ok(Point { series, nanos: time(timestamp)?, value, string })
}

fn within(place: &str, error: Error) -> Error {
    Error::new(error.code, format!("in {place}: {error}"))
}

fn time(json: &str) -> Result<Option<i128>> {
    if !json.starts_with('{') {
        return nanos(&string(json).unwrap_or(json.into()));
    }
    let [count, unit] = exactly(json, ["value", "type"])?;
    let nanos_per_unit = look_up(&UNITS, unit)?;
    match count.parse::<i64>() {
        Ok(count) => Ok((count != 0).then(|| i128::from(count) * nanos_per_unit)),
        Err(_) => bail!(BAD_LINE, "the timestamp is `{}`; give a 64-bit integer", excerpt(count)),
    }
}

/// A value with its text, which is the same however a number's fraction is spelled.
fn scalar(json: &str) -> Result<(FieldValue, Cow<'_, str>)> {
    let (kind, json) = match json.as_bytes() {
        [b'{', ..] => {
            let [value, name] = exactly(json, ["value", "type"])?;
            (look_up(&TYPES, name)?, value)
        }
        [b'"', ..] => (Kind::VarChar, json),
        b"true" | b"false" => (Kind::Bool, json),
        [b'-' | b'0'..=b'9', ..] => (Kind::F64, json),
        _ => bail!(BAD_LINE, "`{}` is no number, boolean or string; leave it out", excerpt(json)),
    };
    let found = match kind {
        _ if kind.is_string() => string(json).map(|text| (text.len() as u64, text)),
        Kind::Bool => match json {
            "true" | "1" => Some((1, "true".into())),
            "false" | "0" => Some((0, "false".into())),
            _ => None,
        },
        Kind::F32 => json.parse::<f32>().ok().and_then(|number| float(number.into(), json)),
        Kind::F64 => json.parse().ok().and_then(|number| float(number, json)),
        _ => integer(kind, json).map(|word| (word, json.into())),
    };
    let (word, text) = found.ok_or_else(|| {
        error!(BAD_LINE, "`{}` is no {}; change it or its type", excerpt(json), kind.data_type().name())
    })?;
    if text.len() > limits::COLUMN_LENGTH_MAX as usize {
        bail!(VALUE_TOO_LONG, "it has more than {} bytes; shorten it", limits::COLUMN_LENGTH_MAX);
    }
    Ok((FieldValue { kind, word }, text))
}

/// An integer keeps its digits, since two long ids that round to one DOUBLE are still two series.
fn float(number: f64, json: &str) -> Option<(u64, Cow<'_, str>)> {
    let text = || if json.contains(['.', 'e', 'E']) { number.to_string().into() } else { json.into() };
    number.is_finite().then(|| (number.to_bits(), text()))
}

fn integer(kind: Kind, json: &str) -> Option<u64> {
    let (least, greatest) = kind.data_type().integer_range()?;
    let integer: i128 = json.strip_suffix(".0").unwrap_or(json).parse().ok()?;
    (least..=greatest).contains(&integer).then_some(integer as u64)
}

fn look_up<T: Copy>(table: &[(&str, T)], json: &str) -> Result<T> {
    let name = string(json).unwrap_or_default();
    table.iter().find(|(known, _)| known.eq_ignore_ascii_case(&name)).map(|&(_, found)| found).ok_or_else(|| {
        let known: Vec<&str> = table.iter().map(|&(known, _)| known).collect();
        error!(BAD_LINE, "the type is {}; give one of {}", excerpt(json), known.join(", "))
    })
}

/// The values of an object that must have these keys, once each, and no others.
fn exactly<'a, const N: usize>(object: &'a str, keys: [&str; N]) -> Result<[&'a str; N]> {
    let wrong = |key: &str, how| error!(BAD_LINE, "`{}` is {how}; give exactly {}", excerpt(key), keys.join(", "));
    let mut values = [""; N];
    for (key, value) in members(object)? {
        let position = keys.iter().position(|known| *known == key).ok_or_else(|| wrong(&key, "unknown"))?;
        if !std::mem::replace(&mut values[position], value).is_empty() {
            return Err(wrong(&key, "given twice"));
        }
    }
    values
        .iter()
        .position(|value| value.is_empty())
        .map_or(Ok(values), |position| Err(wrong(keys[position], "missing")))
}

/// A string that borrows from the input unless it has escapes.
#[derive(serde::Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

fn string(json: &str) -> Option<Cow<'_, str>> {
    json.starts_with('"').then(|| serde_json::from_str(json).ok().map(|Text(text)| text))?
}

/// An object's keys in their order, each with the JSON text of its value.
fn members(object: &str) -> Result<Vec<(Cow<'_, str>, &str)>> {
    struct Members;

    impl<'de> Visitor<'de> for Members {
        type Value = Vec<(Cow<'de, str>, &'de str)>;

        fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
            formatter.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            let entries = std::iter::from_fn(|| map.next_entry::<Text, &RawValue>().transpose());
            entries.map(|entry| entry.map(|(Text(key), value)| (key, value.get()))).collect()
        }
    }

    if !object.starts_with('{') {
        bail!(BAD_LINE, "`{}` is no object; {SHAPE}", excerpt(object));
    }
    let mut parser = serde_json::Deserializer::from_str(object);
    let members = parser.deserialize_map(Members).and_then(|members| parser.end().map(|()| members));
    members.map_err(|fault| error!(BAD_LINE, "`{}` is not valid JSON: {fault} of the object", excerpt(object)))
}
