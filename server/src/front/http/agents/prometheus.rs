//! Prometheus's remote write and remote read.
//!
//! Invariant: a read is SQL that runs as its user, and a matcher's name and value reach it only as quoted strings.

use std::collections::BTreeMap;
use std::rc::Rc;

use ahash::AHashMap;
use hyper::StatusCode;
use hyper::header::{CONTENT_ENCODING, CONTENT_TYPE, HeaderValue};
use tidemill_core::memory::Reservation;
use tidemill_core::runtime::{Queue, spawn, yield_if_needed};
use tidemill_core::{Batch, Code, Error, Result, Values, bail, error};
use tidemill_net::prometheus::{self, Comparison, MESSAGE_BYTES_MAX, Matcher, Query, Response, Sample};
use tidemill_sql::Session;
use tidemill_sql::expr::text::{quoted, quoted_name};

use super::{Call, database_in_path, execute};
use crate::front::http::Progress;
use crate::front::http::reply::{self, Body, Piece, Refusal, Reply};
use crate::front::{Connection, Front};
use crate::metrics;

/// Of one read, as in Prometheus's own server.
const SAMPLES_MAX: usize = 50_000_000;
/// What a sample takes at the most: in a growing list, and encoded in its result and in the response.
const SAMPLE_BYTES: usize = 2 * size_of::<Sample>() + 2 * 18;
/// How much of a response is compressed and sent at once.
const PIECE_BYTES: usize = 128 << 10;

pub async fn write(mut call: Call<'_>, database: &str) -> Reply {
    let storing = async {
        let user = call.log_in().await?;
        let options = call.write_options(database_in_path(database)?)?;
        if options.table_name_key.is_some() {
            bail!(BAD_PARAMETER, "a table is named after all of its labels; leave out table_name_key");
        }
        let (message, _memory) = read_message(&mut call, "prometheus.WriteRequest").await?;
        let report = call.front.lines.write_samples(&user, options, &message).await?;
        metrics::count_write(&report);
        report.failure_in("samples", "series").map_or(Ok(reply::empty(StatusCode::ACCEPTED)), |error| Err(error.into()))
    };
    storing.await.unwrap_or_else(refuse)
}

pub async fn read(mut call: Call<'_>, progress: &Rc<Progress>, database: &str) -> Reply {
    let answering = async {
        let session = call.front.session(call.log_in().await?, call.connection);
        let (message, _memory) = read_message(&mut call, "prometheus.ReadRequest").await?;
        let reader = Reader {
            front: call.front.clone(),
            connection: call.connection.clone(),
            memory: call.front.cluster.query_memory().reservation(),
            session,
            database: database_in_path(database)?,
            samples: 0,
        };
        let (sender, pieces) = flume::bounded(1);
        let producer = spawn(Queue::Query, async move { reader.answer(&message, sender).await.err() });
        let body = Body::produced(pieces, producer, progress).await?;
        let mut reply = reply::empty(StatusCode::ACCEPTED).map(|_| body);
        reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/x-protobuf"));
        reply.headers_mut().insert(CONTENT_ENCODING, HeaderValue::from_static("snappy"));
        Ok(reply)
    };
    answering.await.unwrap_or_else(refuse)
}

/// Prometheus logs the first line of the body.
fn refuse(refusal: Refusal) -> Reply {
    let mut reply = reply::empty(refusal.status_for_agents()).map(|_| Body::whole(refusal.error.message + "\n"));
    reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    reply
}

/// The inflated body, with the memory that it takes. A 415 tells a sender to fall back to this kind of message.
async fn read_message(call: &mut Call<'_>, expected: &str) -> Result<(Vec<u8>, Reservation), Refusal> {
    let headers = &mut call.request.head.headers;
    let encoding = headers.remove(CONTENT_ENCODING);
    let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let named = content_type.split(';').find_map(|parameter| parameter.trim().strip_prefix("proto="));
    if named.is_some_and(|name| name.trim_matches('"') != expected)
        || encoding.is_some_and(|encoding| !encoding.as_bytes().eq_ignore_ascii_case(b"snappy"))
    {
        let error = error!(UNSUPPORTED, "send the message {expected}, with the Content-Encoding snappy");
        return Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, error));
    }
    let (body, mut memory) = call.gather(MESSAGE_BYTES_MAX, prometheus::message_too_long).await?;
    let len = prometheus::inflated_len(&body)?;
    if len > MESSAGE_BYTES_MAX {
        return Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, prometheus::message_too_long()));
    }
    call.connection.admit(&mut memory, body.len() + len).await?;
    Ok((prometheus::inflate(&body)?, memory))
}

/// One read. The protocol puts each length before its content, so the whole response is built before any is sent.
struct Reader {
    front: Rc<Front>,
    connection: Rc<Connection>,
    session: Session,
    database: String,
    samples: usize,
    memory: Reservation,
}

/// The samples of each series, by the JSON of its labels.
type Found = AHashMap<Vec<u8>, Vec<Sample>>;

impl Reader {
    /// Sending cannot fail while anyone cares: the receiver owns the sending task.
    async fn answer(mut self, request: &[u8], pieces: flume::Sender<Piece>) -> Result<()> {
        let mut response = Response::default();
        for query in prometheus::queries(request)? {
            response.push(&encode(self.find(&query).await?).await);
        }
        self.memory.resize(response.0.capacity());
        let mut piece = Vec::new();
        for part in prometheus::deflate(&response.0, PIECE_BYTES) {
            if piece.len() >= PIECE_BYTES {
                pieces.send_async(Piece::More(std::mem::take(&mut piece))).await.ok();
            }
            piece.extend(part);
            yield_if_needed().await;
        }
        pieces.send_async(Piece::Last(piece)).await.ok();
        Ok(())
    }

    async fn find(&mut self, query: &Query<'_>) -> Result<Found> {
        let Self { front, connection, session, database, samples, memory } = self;
        let ticks_per_ms = session.user_database(Some(database))?.options.precision.ticks_per_second() / 1000;
        let mut found = Found::new();
        let gather = async |batch: Batch| {
            *samples += batch.rows;
            if *samples > SAMPLES_MAX {
                bail!(TOO_MANY_GROUPS, "the read has more than {SAMPLES_MAX} samples; narrow its matchers or its time");
            }
            memory.try_grow(group(&batch, ticks_per_ms, &mut found)?)?;
            yield_if_needed().await;
            Ok(())
        };
        match execute(front, connection, session, &statement(database, query, ticks_per_ms), gather).await {
            // Nothing has been written yet.
            Err(Error { code: Code::NO_SUCH_TABLE, .. }) => Ok(found),
            outcome => outcome.map(|()| found),
        }
    }
}

fn statement(database: &str, query: &Query, ticks_per_ms: i64) -> String {
    let first = query.start_ms.saturating_mul(ticks_per_ms).max(-i64::MAX);
    let last = query.end_ms.saturating_mul(ticks_per_ms).saturating_add(ticks_per_ms - 1).max(-i64::MAX);
    let conditions: String = query.matchers.iter().map(|matcher| format!(" AND {}", condition(matcher))).collect();
    let source = quoted_name(database);
    format!(
        "SELECT ts, v, labels FROM {source}.metrics WHERE ts BETWEEN {first} AND {last} AND v IS NOT NULL{conditions}"
    )
}

/// A label that a series lacks is NULL in SQL, and the empty string to Prometheus.
fn condition(&Matcher { name, comparison, value }: &Matcher) -> String {
    let (label, whole) = (format!("labels->{}", quoted(name)), || quoted(&format!("^(?:{value})$")));
    let test = match comparison {
        // Alone, this is answered from the tag index.
        Comparison::Equal if !value.is_empty() => return format!("{label} = {}", quoted(value)),
        Comparison::Equal => "= ''".to_owned(),
        Comparison::NotEqual => format!("<> {}", quoted(value)),
        Comparison::Matches => format!("MATCH {}", whole()),
        Comparison::DoesNotMatch => format!("NMATCH {}", whole()),
    };
    format!("({label} {test} OR ({label} IS NULL AND '' {test}))")
}

/// Adds a batch of [`statement`]'s rows, and gives the memory that they will take.
fn group(batch: &Batch, ticks_per_ms: i64, found: &mut Found) -> Result<usize> {
    let [Values::Int(ticks), Values::Float(values), Values::Bytes(labels)] =
        [0, 1, 2].map(|position| &batch.columns[position].values)
    else {
        bail!(BAD_PARAMETER, "`metrics` is not (ts TIMESTAMP, v DOUBLE) TAGS (labels JSON); use another database")
    };
    let labels_of = |row| if batch.columns[2].is_valid(row) { labels.get(row) } else { &[] };
    let (mut bytes, mut start) = (batch.rows * SAMPLE_BYTES, 0);
    while start < batch.rows {
        let key = labels_of(start);
        let end = (start..batch.rows).find(|&row| labels_of(row) != key).unwrap_or(batch.rows);
        let samples = found.entry(key.to_vec()).or_insert_with(|| {
            // As JSON, as a map, and encoded twice.
            bytes += 8 * key.len();
            Vec::new()
        });
        let sample = |row: usize| Sample { timestamp_ms: ticks[row].div_euclid(ticks_per_ms), value: values[row] };
        samples.extend((start..end).map(sample));
        start = end;
    }
    Ok(bytes)
}

/// A query's result, in the order that Prometheus merges by: series by their labels, and samples by time.
async fn encode(found: Found) -> Vec<u8> {
    let mut sorted = BTreeMap::<_, Vec<Sample>>::new();
    for (json, samples) in found {
        sorted.entry(labels_in(&json)).or_default().extend(samples);
        yield_if_needed().await;
    }
    let mut result = Vec::new();
    for (labels, mut samples) in sorted {
        samples.sort_by_key(|sample| sample.timestamp_ms);
        samples.dedup_by_key(|sample| sample.timestamp_ms);
        let labels = labels.iter().map(|(name, value)| (name.as_str(), value.as_str())).collect();
        prometheus::encode_series(&labels, &samples, &mut result);
        yield_if_needed().await;
    }
    result
}

/// A tag that was written in SQL may also hold numbers and booleans.
fn labels_in(json: &[u8]) -> BTreeMap<String, String> {
    let members: BTreeMap<String, serde_json::Value> = serde_json::from_slice(json).unwrap_or_default();
    let label = |(name, value)| match value {
        serde_json::Value::Null => None,
        serde_json::Value::String(text) => (!text.is_empty()).then_some((name, text)),
        other => Some((name, other.to_string())),
    };
    members.into_iter().filter_map(label).collect()
}
