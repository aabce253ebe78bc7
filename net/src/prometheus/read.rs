//! Remote read: decodes its queries and encodes their results. The fields, by number:
//!
//! ```text
//! ReadRequest   1 Query..., 2 accepted response types...
//! Query         1 start, 2 end, 3 LabelMatcher..., 4 hints
//! LabelMatcher  1 type, 2 name, 3 value
//! ReadResponse  1 QueryResult..., one for each query
//! QueryResult   1 TimeSeries...
//! ```

use tidemill_core::{Result, bail};

use super::protobuf::{Wire, fields, put_bytes, put_fixed_64, put_varint};
use super::{Labels, Sample, text};

const QUERIES_MAX: usize = 1000;
const MATCHERS_MAX: usize = 1000;
/// The response type that holds plain samples. The other is a stream of Prometheus's own chunks.
const SAMPLES: u8 = 0;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Query<'a> {
    /// Both ends count.
    pub start_ms: i64,
    pub end_ms: i64,
    pub matchers: Vec<Matcher<'a>>,
}

/// A condition on a label, in which a missing label is the empty string.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Matcher<'a> {
    pub name: &'a str,
    pub comparison: Comparison,
    pub value: &'a str,
}

/// A regular expression must match the whole label.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Comparison {
    #[default]
    Equal,
    NotEqual,
    Matches,
    DoesNotMatch,
}

/// The queries of an inflated `ReadRequest`.
pub fn queries(message: &[u8]) -> Result<Vec<Query<'_>>> {
    let (mut queries, mut takes_samples) = (Vec::new(), None);
    for field in fields(message) {
        match field? {
            (1, _) if queries.len() == QUERIES_MAX => bail!(BAD_PARAMETER, "a read has at most {QUERIES_MAX} queries"),
            (1, Wire::Bytes(bytes)) => queries.push(query(bytes)?),
            (2, Wire::Varint(kind)) => *takes_samples.get_or_insert(false) |= kind == u64::from(SAMPLES),
            (2, Wire::Bytes(kinds @ [_, ..])) => *takes_samples.get_or_insert(false) |= kinds.contains(&SAMPLES),
            _ => {}
        }
    }
    if takes_samples == Some(false) {
        bail!(UNSUPPORTED, "reads are not answered in streamed chunks; accept the response type SAMPLES");
    }
    Ok(queries)
}

fn query(message: &[u8]) -> Result<Query<'_>> {
    let mut query = Query::default();
    for field in fields(message) {
        match field? {
            (1, Wire::Varint(start)) => query.start_ms = start as i64,
            (2, Wire::Varint(end)) => query.end_ms = end as i64,
            (3, _) if query.matchers.len() == MATCHERS_MAX => {
                bail!(BAD_PARAMETER, "a query has at most {MATCHERS_MAX} matchers")
            }
            (3, Wire::Bytes(bytes)) => query.matchers.push(matcher(bytes)?),
            _ => {}
        }
    }
    Ok(query)
}

fn matcher(message: &[u8]) -> Result<Matcher<'_>> {
    let mut matcher = Matcher::default();
    for field in fields(message) {
        match field? {
            (1, Wire::Varint(0)) => matcher.comparison = Comparison::Equal,
            (1, Wire::Varint(1)) => matcher.comparison = Comparison::NotEqual,
            (1, Wire::Varint(2)) => matcher.comparison = Comparison::Matches,
            (1, Wire::Varint(3)) => matcher.comparison = Comparison::DoesNotMatch,
            (1, _) => bail!(BAD_MESSAGE, "a matcher's type is unknown; use =, !=, =~ or !~"),
            (2, Wire::Bytes(bytes)) => matcher.name = text(bytes)?,
            (3, Wire::Bytes(bytes)) => matcher.value = text(bytes)?,
            _ => {}
        }
    }
    Ok(matcher)
}

/// Appends a series to a `QueryResult`, or to a `WriteRequest`, which is laid out alike.
pub fn encode_series(labels: &Labels, samples: &[Sample], out: &mut Vec<u8>) {
    let (mut series, mut part) = (Vec::new(), Vec::new());
    for (name, value) in labels {
        part.clear();
        put_bytes(&mut part, 1, name.as_bytes());
        put_bytes(&mut part, 2, value.as_bytes());
        put_bytes(&mut series, 1, &part);
    }
    for sample in samples {
        part.clear();
        put_fixed_64(&mut part, 1, sample.value.to_bits());
        put_varint(&mut part, 2, sample.timestamp_ms as u64);
        put_bytes(&mut series, 2, &part);
    }
    put_bytes(out, 1, &series);
}

/// A `ReadResponse`, not yet deflated.
#[derive(Debug, Default)]
pub struct Response(pub Vec<u8>);

impl Response {
    /// Adds the next query's series.
    pub fn push(&mut self, result: &[u8]) {
        put_bytes(&mut self.0, 1, result);
    }
}
