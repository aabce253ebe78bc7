//! JSON tags: flat objects of strings, numbers, booleans and nulls.
//!
//! Invariant: equal objects, and equal values within them, have equal text, so they can be grouped by their bytes.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::Value as Json;
use tidemill_core::{Result, Value, bail, error, limits};

const KEY_BYTES_MAX: usize = 256;

/// The stored form of a tag's text; NULL for an object that is blank, `null` or empty.
pub fn normalize(text: &[u8]) -> Result<Value> {
    let text = text.trim_ascii();
    if text.is_empty() || text.eq_ignore_ascii_case(b"null") {
        return Ok(Value::Null);
    }
    let pairs =
        pairs(text).map_err(|cause| error!(BAD_JSON, "a JSON tag is one object, as in '{{\"k\":1}}': {cause}"))?;
    let mut object = BTreeMap::new();
    for (key, value) in pairs.into_iter().filter(|(key, _)| !key.is_empty()) {
        if key.len() > KEY_BYTES_MAX {
            bail!(BAD_JSON, "a JSON key has {} bytes; the most is {KEY_BYTES_MAX}", key.len());
        }
        let value = match value.as_f64() {
            _ if value.is_array() || value.is_object() => {
                bail!(BAD_JSON, "the JSON key \"{key}\" holds an array or an object; a JSON tag is flat")
            }
            Some(number) if value.is_f64() && number == number as i64 as f64 => Json::from(number as i64),
            _ => value,
        };
        object.entry(key).or_insert(value);
    }
    let stored = serde_json::to_vec(&object).expect("strings and scalars can be printed");
    if stored.len() > limits::JSON_BYTES_MAX as usize {
        bail!(VALUE_TOO_LONG, "a JSON tag has {} bytes; the most is {}", stored.len(), limits::JSON_BYTES_MAX);
    }
    Ok(if object.is_empty() { Value::Null } else { Value::Bytes(stored) })
}

/// An object's members in order, repeated keys included.
fn pairs(text: &[u8]) -> serde_json::Result<Vec<(String, Json)>> {
    struct Pairs;

    impl<'de> Visitor<'de> for Pairs {
        type Value = Vec<(String, Json)>;

        fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
            formatter.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }

    let mut parser = serde_json::Deserializer::from_slice(text);
    let pairs = parser.deserialize_map(Pairs)?;
    parser.end().map(|()| pairs)
}

pub(super) fn member(object: &[u8], key: &[u8]) -> Option<Json> {
    pairs(object).ok()?.into_iter().find(|(found, _)| found.as_bytes() == key).map(|(_, value)| value)
}

/// A JSON string, number or boolean as the tag indexes hold it; NULL for anything else.
pub(super) fn scalar(text: &[u8]) -> Value {
    match serde_json::from_slice(text) {
        Ok(Json::String(text)) => text.into(),
        Ok(Json::Bool(value)) => Value::Bool(value),
        Ok(Json::Number(number)) => number.as_f64().map_or(Value::Null, Value::Float),
        _ => Value::Null,
    }
}

/// A JSON string's content, or any other value's text.
pub(super) fn unquoted(text: &[u8]) -> Cow<'_, [u8]> {
    serde_json::from_slice::<String>(text).map_or(text.into(), |content| content.into_bytes().into())
}

/// Bytes that sort booleans before numbers before strings before objects, and each kind by value.
pub(super) fn write_sort_key(text: &[u8], key: &mut Vec<u8>) {
    match scalar(text) {
        Value::Bool(value) => key.extend([0, u8::from(value)]),
        Value::Float(number) => key.extend([1].into_iter().chain((Value::float_key(number) ^ i64::MIN).to_be_bytes())),
        Value::Bytes(content) => key.extend([2].into_iter().chain(content)),
        _ => key.extend([3].iter().chain(text)),
    }
}
