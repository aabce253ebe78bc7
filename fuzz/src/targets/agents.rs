//! The formats of OpenTSDB and Prometheus, and InfluxQL's database statements.

use tidemill_net::influxql::{self, Statement};
use tidemill_net::opentsdb::{Decoder, Record, Syntax};
use tidemill_net::point::Series;
use tidemill_net::prometheus::{self, Sample, TimeSeries};

use super::{Target, seeds};

/// The records do not depend on where the input is cut, and a series survives packing.
pub const OPENTSDB: Target = Target { seeds: opentsdb_seeds, check: opentsdb };
/// A series that is read survives encoding, and any bytes survive Snappy in pieces.
pub const PROMETHEUS: Target = Target { seeds: prometheus_seeds, check: prometheus };
/// A name that is read survives quoting.
pub const INFLUXQL: Target = Target { seeds: || seeds::literals(&["net/src/influxql.rs"]), check: influxql };

pub(super) fn opentsdb_seeds() -> Vec<Vec<u8>> {
    seeds::literals(&["net/src/opentsdb/tests.rs", "tools/tests/agents/opentsdb.rs"])
}

fn opentsdb(input: &[u8]) {
    for syntax in [Syntax::Telnet, Syntax::Json] {
        let mut decoder = Decoder::new(syntax);
        let Ok(whole) = decoder.decode(input, true) else { return };
        for (_, record) in &whole {
            if let Ok(Record::Point(point)) = record {
                let mut packed = Vec::new();
                point.series.pack(&mut packed);
                assert_eq!(Series::unpack(&packed).as_ref(), Some(&point.series));
            }
        }
        let (mut decoder, mut expected) = (Decoder::new(syntax), whole.as_slice());
        let pieces = input.chunks(1 + input.len() % 23).map(|piece| (piece, false));
        for (piece, is_last) in pieces.chain([(&[][..], true)]) {
            let records = decoder.decode(piece, is_last).expect("only the pieces were refused");
            assert_eq!(expected.split_off(..records.len()), Some(records.as_slice()));
        }
        assert!(expected.is_empty(), "the pieces lost records");
    }
}

pub(super) fn prometheus_seeds() -> Vec<Vec<u8>> {
    seeds::literals(&["net/src/prometheus/tests.rs"])
}

fn prometheus(input: &[u8]) {
    // A few bytes can claim the largest size, and clearing that much would take all the time.
    if prometheus::inflated_len(input).is_ok_and(|len| len < 1 << 16) {
        prometheus::inflate(input).ok();
    }
    let block: Vec<u8> = prometheus::deflate(input, 200).flatten().collect();
    assert_eq!(prometheus::inflate(&block).as_deref(), Ok(input));
    prometheus::queries(input).ok();
    for series in prometheus::written_series(input).flatten() {
        series.histograms();
        let Some((packed, samples)) = parts(series) else { continue };
        let Ok(labels) = prometheus::unpack_labels(&packed) else { continue };
        let mut message = Vec::new();
        prometheus::encode_series(&labels, &samples, &mut message);
        let again = prometheus::written_series(&message).flatten().find_map(parts).expect("the encoding is malformed");
        let bits = |sample: &Sample| (sample.timestamp_ms, sample.value.to_bits());
        assert_eq!(prometheus::unpack_labels(&again.0), Ok(labels));
        assert!(again.1.iter().map(bits).eq(samples.iter().map(bits)));
    }
}

fn parts(series: TimeSeries) -> Option<(Vec<u8>, Vec<Sample>)> {
    let mut packed = Vec::new();
    series.pack_labels(&mut packed).ok()?;
    Some((packed, series.samples().collect::<Result<_, _>>().ok()?))
}

fn influxql(input: &[u8]) {
    for statement in influxql::parse(&String::from_utf8_lossy(input)).unwrap_or_default() {
        if let Statement::CreateDatabase(name, _) | Statement::DropDatabase(name) = statement {
            let quoted = name.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            assert_eq!(
                influxql::parse(&format!("DROP DATABASE \"{quoted}\"")),
                Ok(vec![Statement::DropDatabase(name)])
            );
        }
    }
}
