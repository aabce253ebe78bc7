//! The keys of a table file. Their first byte names a space, and within each they order as what they stand for.
//!
//! The keys of tags and of expiries are called terms. Each leads to a list of the tables that have it.

use std::ops::{Bound, Range};

use tidemill_core::scan::TagPath;
use tidemill_core::table::Tags;
use tidemill_core::varint;
use tidemill_core::{ColumnId, SupertableId, TableId, Value};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::record::Record;

pub mod space {
    pub const RECORD: u8 = 0;
    pub const NAME: u8 = 1;
    pub const TAG: u8 = 2;
    pub const EXPIRY: u8 = 3;
}

/// A term holds only so much of a string or of a JSON key.
const STRING_BYTES_MAX: usize = 128;
/// A prefix is sought under each spelling of this many of its letters, and the rest is compared.
const PREFIX_LETTERS_SOUGHT: usize = 6;

pub fn record_key(id: TableId) -> [u8; 5] {
    let [a, b, c, d] = id.0.to_be_bytes();
    [space::RECORD, a, b, c, d]
}

pub fn record_keys(first: TableId, last: TableId) -> Range<[u8; 5]> {
    record_key(first)..record_key(TableId(last.0 + 1))
}

pub fn id_of(record_key: &[u8]) -> Option<TableId> {
    Some(TableId(u32::from_be_bytes(record_key.strip_prefix(&[space::RECORD])?.try_into().ok()?)))
}

/// The top 16 bits choose a bucket, in which the next 32 stand beside the table's id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct NameHash(pub u64);

impl NameHash {
    pub fn of(name: &[u8]) -> Self {
        // With a seed, since the names in one vgroup have much of the plain hash in common.
        Self(xxh3_64_with_seed(name, 1))
    }

    /// The bucket's key, up to the next one's.
    pub fn bucket(self) -> Range<[u8; 3]> {
        let key = |bucket: u32| *((u32::from(space::NAME) << 16) + bucket).to_be_bytes().last_chunk().expect("it fits");
        let bucket = (self.0 >> 48) as u32;
        key(bucket)..key(bucket + 1)
    }

    pub fn check(self) -> u32 {
        (self.0 >> 16) as u32
    }
}

pub fn expiry_key(expiry_ms: i64) -> [u8; 9] {
    let mut key = [space::EXPIRY; 9];
    key[1..].copy_from_slice(&ordered(expiry_ms));
    key
}

pub fn expiry_of(expiry_key: &[u8]) -> Option<i64> {
    Some(i64::from_be_bytes(expiry_key.strip_prefix(&[space::EXPIRY])?.try_into().ok()?) ^ i64::MIN)
}

fn ordered(number: i64) -> [u8; 8] {
    (number ^ i64::MIN).to_be_bytes()
}

/// Visits a table's terms, spelling each in `term`. Any string that is a JSON object has one for each member too, since
/// a vnode does not know the types of tags.
pub fn for_each_term(record: &Record, term: &mut Vec<u8>, mut visit: impl FnMut(&[u8])) {
    if let Some(expiry_ms) = record.expiry_ms() {
        visit(&expiry_key(expiry_ms));
    }
    let Some(supertable) = record.supertable else { return };
    for (tag, value, string) in Tags::entries_of(record.packed_tags) {
        start_term(term, supertable, tag, None);
        push_value(term, &value);
        term.extend_from_slice(shortened(string));
        visit(term);
        if string.trim_ascii_start().starts_with(b"{") {
            for (key, value) in json_members(string) {
                start_term(term, supertable, tag, Some(&key));
                push_value(term, &value);
                visit(term);
            }
        }
    }
}

fn json_members(text: &[u8]) -> impl Iterator<Item = (String, Value)> {
    let object: serde_json::Map<_, _> = serde_json::from_slice(text).unwrap_or_default();
    object.into_iter().filter_map(|(key, value)| match value {
        serde_json::Value::String(text) => Some((key, text.into())),
        serde_json::Value::Number(number) => Some((key, Value::Float(number.as_f64()?))),
        serde_json::Value::Bool(flag) => Some((key, Value::Bool(flag))),
        _ => None,
    })
}

#[inline]
fn start_term(term: &mut Vec<u8>, supertable: SupertableId, tag: ColumnId, json_key: Option<&str>) {
    term.clear();
    term.push(space::TAG);
    varint::put(term, supertable.0);
    varint::put(term, u64::from(tag.0) << 1 | u64::from(json_key.is_some()));
    json_key.inspect(|key| varint::put_bytes(term, shortened(key.as_bytes())));
}

#[inline]
fn push_value(term: &mut Vec<u8>, value: &Value) {
    term.push(kind_of(value));
    match value {
        Value::Null => {}
        Value::Bool(flag) => term.push(u8::from(*flag)),
        Value::Int(number) => term.extend(ordered(*number)),
        Value::UInt(number) => term.extend(number.to_be_bytes()),
        Value::Float(number) => term.extend(ordered(Value::float_key(*number))),
        Value::Decimal(number) => term.extend((number ^ i128::MIN).to_be_bytes()),
        Value::Bytes(string) => term.extend_from_slice(shortened(string)),
    }
}

/// In the order of [`Value`].
fn kind_of(value: &Value) -> u8 {
    match value {
        Value::Null => 0,
        Value::Bool(_) => 1,
        Value::Int(_) => 2,
        Value::UInt(_) => 3,
        Value::Float(_) => 4,
        Value::Decimal(_) => 5,
        Value::Bytes(_) => 6,
    }
}

fn shortened(string: &[u8]) -> &[u8] {
    &string[..string.len().min(STRING_BYTES_MAX)]
}

/// The terms of the tables that may meet a condition on one tag.
pub struct Sought {
    /// Ascending and disjoint.
    pub ranges: Vec<Range<Vec<u8>>>,
    /// How the terms in them must start, ignoring the case of ASCII letters.
    start: Vec<u8>,
}

/// One tag of one supertable.
pub struct Field(Vec<u8>);

impl Field {
    pub fn new(supertable: SupertableId, path: &TagPath) -> Self {
        let mut start = Vec::new();
        start_term(&mut start, supertable, path.tag, path.json_key.as_deref());
        Self(start)
    }

    pub fn one_of(&self, values: &[Value]) -> Sought {
        Sought::new(values.iter().map(|value| self.term(value)).map(|term| term.clone()..next_after(term)).collect())
    }

    pub fn between(&self, low: &Bound<Value>, high: &Bound<Value>) -> Sought {
        let kind = [low, high].into_iter().find_map(|bound| match bound {
            Bound::Included(value) | Bound::Excluded(value) => (!value.is_null()).then(|| kind_of(value)),
            Bound::Unbounded => None,
        });
        let Range { start, end } = starting_with([&self.0, kind.as_slice()].concat());
        // Longer strings on either side of such a bound have its term.
        let is_shortened = |value: &Value| value.as_bytes().is_some_and(|string| string.len() >= STRING_BYTES_MAX);
        let start = match low {
            Bound::Excluded(value) if !is_shortened(value) => start.max(next_after(self.term(value))),
            Bound::Included(value) | Bound::Excluded(value) => start.max(self.term(value)),
            Bound::Unbounded => start,
        };
        let end = match high {
            Bound::Excluded(value) if !is_shortened(value) => end.min(self.term(value)),
            Bound::Included(value) | Bound::Excluded(value) => end.min(next_after(self.term(value))),
            Bound::Unbounded => end,
        };
        Sought::new(Vec::from_iter((start < end).then_some(start..end)))
    }

    pub fn with_prefix(&self, prefix: &[u8]) -> Sought {
        let mut spellings = vec![self.term(&Value::Bytes(Vec::new()))];
        for byte in shortened(prefix) {
            let cases = [byte.to_ascii_uppercase(), byte.to_ascii_lowercase()];
            let cases = &cases[..1 + usize::from(byte.is_ascii_alphabetic())];
            if spellings.len() * cases.len() > 1 << PREFIX_LETTERS_SOUGHT {
                break;
            }
            spellings =
                spellings.iter().flat_map(|start| cases.iter().map(|&case| [start, &[case][..]].concat())).collect();
        }
        let ranges = spellings.into_iter().map(starting_with).collect();
        Sought { start: self.term(&Value::Bytes(prefix.to_vec())), ..Sought::new(ranges) }
    }

    fn term(&self, value: &Value) -> Vec<u8> {
        let mut term = self.0.clone();
        push_value(&mut term, value);
        term
    }
}

impl Sought {
    fn new(mut ranges: Vec<Range<Vec<u8>>>) -> Self {
        ranges.sort_unstable_by(|left, right| left.start.cmp(&right.start));
        ranges.dedup();
        Self { ranges, start: Vec::new() }
    }

    /// For a term that lies in one of the ranges.
    pub fn accepts(&self, term: &[u8]) -> bool {
        term.get(..self.start.len()).is_some_and(|head| head.eq_ignore_ascii_case(&self.start))
    }

    pub fn contains(&self, term: &[u8]) -> bool {
        let range = self.ranges.get(self.ranges.partition_point(|range| *range.end <= *term));
        range.is_some_and(|range| *range.start <= *term) && self.accepts(term)
    }

    /// The terms, if each range has room for just one.
    pub fn exact_terms(&self) -> Option<impl Iterator<Item = &[u8]>> {
        let is_exact = |range: &Range<Vec<u8>>| range.end.strip_suffix(&[0]) == Some(&range.start);
        self.ranges.iter().all(is_exact).then(|| self.ranges.iter().map(|range| &range.start[..]))
    }
}

fn next_after(mut key: Vec<u8>) -> Vec<u8> {
    key.push(0);
    key
}

fn starting_with(start: Vec<u8>) -> Range<Vec<u8>> {
    let last = start.iter().rposition(|&byte| byte < u8::MAX).expect("no space is the last byte");
    let end = [&start[..last], &[start[last] + 1]].concat();
    start..end
}
