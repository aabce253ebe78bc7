//! Remote write and remote read. `.ci/agents` does the same with Prometheus itself.

use serde_json::json;
use tidemill_core::varint::{self, Reader};
use tidemill_net::prometheus::{self, Labels, Sample};

use crate::support::{Http, Reply, Server};
use crate::{assert_refused, assert_status, layout};

const WRITE: &str = "/prometheus/v1/remote_write/d";
const READ: &str = "/prometheus/v1/remote_read/d";
const START_MS: i64 = 1_767_225_600_000;
const OPERATORS: [&str; 4] = ["=", "!=", "=~", "!~"];

/// Labels, and samples as milliseconds after [`START_MS`] with their values.
type Series = (Vec<(String, String)>, Vec<(i64, f64)>);

fn series(labels: &[(&str, &str)], samples: &[(i64, f64)]) -> Series {
    (labels.iter().map(|&(name, value)| (name.into(), value.into())).collect(), samples.to_vec())
}

fn send(server: &Server, path: &str, message: &[u8]) -> Reply {
    let body: Vec<u8> = prometheus::deflate(message, 1 << 16).flatten().collect();
    server.try_send("POST", path, &[Http::LOGIN, ("Content-Encoding", "snappy")], &body).unwrap()
}

fn write(server: &Server, all: &[Series]) -> Reply {
    let mut message = Vec::new();
    for (labels, samples) in all {
        let labels: Labels = labels.iter().map(|(name, value)| (&**name, &**value)).collect();
        let sample = |&(offset, value): &(i64, f64)| Sample { timestamp_ms: START_MS + offset, value };
        prometheus::encode_series(&labels, &samples.iter().map(sample).collect::<Vec<_>>(), &mut message);
    }
    send(server, WRITE, &message)
}

fn field(number: u8, bytes: &[u8]) -> Vec<u8> {
    let mut field = vec![number << 3 | 2];
    varint::put_bytes(&mut field, bytes);
    field
}

/// A request of one query. Several are joined by putting them end to end.
fn query(start_ms: i64, end_ms: i64, matchers: &[(&str, &str, &str)]) -> Vec<u8> {
    let mut query = Vec::new();
    [1 << 3, start_ms, 2 << 3, end_ms].into_iter().for_each(|number| varint::put(&mut query, number as u64));
    for (name, operator, value) in matchers {
        let kind = OPERATORS.iter().position(|known| known == operator).unwrap() as u8;
        query.extend(field(3, &[vec![1 << 3, kind], field(2, name.as_bytes()), field(3, value.as_bytes())].concat()));
    }
    field(1, &query)
}

/// The series of each query.
#[track_caller]
fn read(server: &Server, request: &[u8]) -> Vec<Vec<Series>> {
    let reply = send(server, READ, request);
    assert_status(&reply, 202);
    let decode = |found: prometheus::TimeSeries| {
        let mut packed = Vec::new();
        found.pack_labels(&mut packed).unwrap();
        let samples = found.samples().map(Result::unwrap).map(|sample| (sample.timestamp_ms - START_MS, sample.value));
        series(&Vec::from_iter(prometheus::unpack_labels(&packed).unwrap()), &samples.collect::<Vec<_>>())
    };
    let response = prometheus::inflate(&reply.body).unwrap();
    let mut reader = Reader(&response);
    let results = std::iter::from_fn(|| reader.byte().and_then(|_| reader.bytes()));
    results.map(|result| prometheus::written_series(result).map(Result::unwrap).map(decode).collect()).collect()
}

#[track_caller]
fn select(server: &Server, matchers: &[(&str, &str, &str)]) -> Vec<Series> {
    read(server, &query(i64::MIN, i64::MAX, matchers)).remove(0)
}

#[test]
fn samples_get_tdengines_layout_and_come_back_in_order() {
    let server = Server::start();
    let labels = [("k1", "v1"), ("k2", "v2")];
    let samples = [(2, 0.1), (0, -1e300), (3, f64::NAN), (1, 5.0), (4, f64::INFINITY)];
    assert_status(&write(&server, &[series(&labels, &samples), series(&[("a", "b")], &[(1, 7.0)])]), 202);
    assert_eq!(layout(&server, "d.metrics"), ["ts TIMESTAMP", "v DOUBLE", "labels JSON"]);
    let stored = server.sql("SELECT count(*), count(v) FROM d.t_38afbaaeb3ee3f52623389a3af60f647");
    assert_eq!(stored, json!([[5, 3]]));

    let queries = [query(START_MS + 1, START_MS + 2, &[]), query(0, 1, &[]), query(0, START_MS, &[])];
    let expected = [
        vec![series(&[("a", "b")], &[(1, 7.0)]), series(&labels, &[(1, 5.0), (2, 0.1)])],
        vec![],
        vec![series(&labels, &[(0, -1e300)])],
    ];
    assert_eq!(read(&server, &queries.concat()), expected);
}

#[test]
fn matchers_mean_what_they_mean_in_prometheus() {
    let server = Server::start();
    let jobs = ["", "api", "api2", "API", "1", "1.0", "a\nb"];
    let one = |(job, number): (&str, u8)| series(&[("__name__", "up"), ("job", job)], &[(0, number.into())]);
    assert_status(&write(&server, &jobs.into_iter().zip(0..).map(one).collect::<Vec<_>>()), 202);
    let cases: [(&str, &str, &[u8]); 12] = [
        ("=", "api", &[1]),
        ("=", "1", &[4]),
        ("=", "", &[0]),
        ("!=", "api", &[0, 2, 3, 4, 5, 6]),
        ("!=", "", &[1, 2, 3, 4, 5, 6]),
        ("=~", "api", &[1]),
        ("=~", "pi|1", &[4]),
        ("=~", "api.|", &[0, 2]),
        ("=~", r"\d\.\d", &[5]),
        ("=~", ".+", &[1, 2, 3, 4, 5, 6]),
        ("!~", "(?i)api.*", &[0, 4, 5, 6]),
        ("!~", ".*", &[]),
    ];
    for (operator, value, expected) in cases {
        let found = select(&server, &[("__name__", "=", "up"), ("job", operator, value)]);
        let mut numbers: Vec<u8> = found.iter().map(|(_, samples)| samples[0].1 as u8).collect();
        numbers.sort();
        assert_eq!(numbers, expected, "job{operator}{value:?}");
    }
    assert_refused(&send(&server, READ, &query(0, i64::MAX, &[("job", "=~", "(")])), 400, "regular expression");
}

#[test]
fn text_stays_text() {
    let server = Server::start();
    let texts = ["' OR '1'='1", "\\", "\\'", "\\x41", "\\%_", "\"`", "a\0b", "潮", "--", "null", "?"];
    let all = texts.map(|text| series(&[(text, text)], &[(0, 1.0)]));
    assert_status(&write(&server, &all), 202);
    for (text, series) in texts.into_iter().zip(all) {
        assert_eq!(select(&server, &[(text, "=", text)]), [series], "{text}");
        assert_eq!(select(&server, &[(text, "!=", text)]).len(), texts.len() - 1, "{text}");
    }
}

#[test]
fn labels_that_join_to_the_same_text_are_two_series() {
    let server = Server::start();
    let both = [series(&[("a", "1"), ("b", "2")], &[(0, 1.0)]), series(&[("a", "1,b=2")], &[(0, 2.0)])];
    assert_status(&write(&server, &both), 202);
    assert_eq!(select(&server, &[]), both);
}

#[test]
fn a_large_read_is_whole_also_after_its_tables_were_dropped_and_written_again() {
    let server = Server::start();
    server.sql("CREATE DATABASE d KEEP 36500");
    assert_eq!(select(&server, &[]), []);
    let mut rng = tidemill_core::testing::seeded_rng();
    let mut long = |name| series(&[("n", name)], &(0..15_000).map(|offset| (offset, rng.f64())).collect::<Vec<_>>());
    let all = [long("a"), long("b")];
    assert_status(&write(&server, &all), 202);
    let table = server.sql("SHOW d.TABLES")[0][0].take();
    server.sql(&format!("DROP TABLE d.{}", table.as_str().unwrap()));
    assert_status(&write(&server, &all), 202);
    assert!(select(&server, &[]) == all);
}

#[test]
fn what_cannot_be_stored_is_named_and_the_rest_is_kept() {
    let server = Server::start();
    assert_refused(&send(&server, READ, &query(0, 1, &[])), 400, "does not exist");
    server.sql("CREATE DATABASE d KEEP 18250");
    let all = [
        series(&[("__name__", "wide"), ("k", &"x".repeat(5000))], &[(0, 1.0), (1, 1.0)]),
        series(&[("__name__", "old")], &[(-START_MS, 1.0), (0, 2.0)]),
        series(&[], &[(0, 1.0)]),
    ];
    let reply = write(&server, &all);
    for cause in
        ["4 of 5 samples", "series 1: the labels of `wide`", "older than KEEP", "series 3: a series has no label"]
    {
        assert_refused(&reply, 400, cause);
    }
    assert_eq!(select(&server, &[]), [series(&[("__name__", "old")], &[(0, 2.0)])]);

    assert_refused(&send(&server, WRITE, &field(1, &field(4, b""))), 400, "native histograms");
    assert_status(&send(&server, WRITE, &field(3, b"\x08\x01")), 202);
    assert_refused(&send(&server, WRITE, b"\x0a\x05"), 400, "cut off");
    assert_refused(&server.post(WRITE, "up 1"), 400, "Snappy");
    assert_refused(&server.post(WRITE, b"\xff\xff\xff\xff\x0f"), 413, "32 MiB");
    let version_2 = ("Content-Type", "application/x-protobuf;proto=io.prometheus.write.v2.Request");
    for header in [version_2, ("Content-Encoding", "zstd")] {
        assert_status(&server.try_send("POST", WRITE, &[Http::LOGIN, header], b"\0").unwrap(), 415);
    }

    server.sql("DROP STABLE d.metrics");
    server.sql("CREATE STABLE d.metrics (ts TIMESTAMP, v INT) TAGS (labels JSON)");
    assert_refused(&write(&server, &all), 400, "use another database");
}
