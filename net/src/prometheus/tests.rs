use tidemill_core::testing::seeded_rng;

use super::*;

/// `up{job="a"}` with 1.5 at 1000 ms and an all-default sample, an exemplar and a histogram; then metadata.
const WRITE: &[u8] = b"\x0a\x2e\x0a\x08\x0a\x03job\x12\x01a\x0a\x0e\x0a\x08__name__\x12\x02up\
    \x12\x0c\x09\0\0\0\0\0\0\xf8\x3f\x10\xe8\x07\x12\0\x1a\0\x22\0\x1a\x02\x08\x01";
/// `{job=~"a.*"}` from 1 to 1000 ms, with hints.
const READ: &[u8] = b"\x0a\x17\x08\x01\x10\xe8\x07\x1a\x0c\x08\x02\x12\x03job\x1a\x03a.*\x22\x02\x08\x05";

fn packed(series: TimeSeries) -> Vec<u8> {
    let mut packed = Vec::new();
    series.pack_labels(&mut packed).unwrap();
    packed
}

#[test]
fn a_write_is_read_and_what_is_unknown_is_passed_over() {
    let [series] = written_series(WRITE).map(Result::unwrap).collect::<Vec<_>>()[..] else { panic!("not one series") };
    assert_eq!(unpack_labels(&packed(series)), Ok(Labels::from([("__name__", "up"), ("job", "a")])));
    let samples: Result<Vec<_>> = series.samples().collect();
    assert_eq!(samples.unwrap(), [Sample { timestamp_ms: 1000, value: 1.5 }, Sample::default()]);
    assert_eq!(series.histograms(), 1);
    assert!((1..48).all(|len| written_series(&WRITE[..len]).next().unwrap().is_err()));
}

#[test]
fn a_series_round_trips() {
    let labels = Labels::from([("__name__", "潮"), ("empty", "")]);
    let samples = [i64::MIN, -1, 0, i64::MAX].map(|timestamp_ms| Sample { timestamp_ms, value: -0.1 });
    let mut message = Vec::new();
    encode_series(&labels, &samples, &mut message);
    let series = written_series(&message).next().unwrap().unwrap();
    assert_eq!(unpack_labels(&packed(series)), Ok(Labels::from([("__name__", "潮")])));
    assert_eq!(series.samples().collect::<Result<Vec<_>>>().unwrap(), samples);
}

#[test]
fn labels_that_name_no_series_are_refused() {
    let cases: [(&[u8], &str); 4] = [
        (b"", "no label"),
        (b"\x03\x12\x01v", "no name of its own"),
        (b"\x06\x0a\x01k\x12\x01v\x06\x0a\x01k\x12\x01w", "no name of its own"),
        (b"\x06\x0a\x01k\x12\x01\xff", "not UTF-8"),
    ];
    for (packed, cause) in cases {
        assert!(unpack_labels(packed).unwrap_err().message.contains(cause), "{cause}");
    }
}

#[test]
fn a_read_is_answered_only_if_it_takes_samples() {
    let matchers = vec![Matcher { name: "job", comparison: Comparison::Matches, value: "a.*" }];
    let expected = vec![Query { start_ms: 1, end_ms: 1000, matchers }];
    let cases: [(&[u8], bool); 5] = [
        (b"", true),
        (b"\x12\x02\x01\0", true),
        (b"\x10\x01\x10\0", true),
        (b"\x12\x01\x01", false),
        (b"\x10\x01", false),
    ];
    for (accepted, is_answered) in cases {
        assert_eq!(queries(&[READ, accepted].concat()).ok(), is_answered.then(|| expected.clone()), "{accepted:?}");
    }
    assert!(queries(&b"\x0a\0".repeat(1001)).unwrap_err().message.contains("at most 1000"));
}

#[test]
fn a_block_made_in_pieces_inflates_whole() {
    let mut rng = seeded_rng();
    for len in [0, 1, 127, 128, 200_000] {
        let message: Vec<u8> = (0..len).map(|_| rng.u8(..3)).collect();
        let block: Vec<u8> = deflate(&message, rng.usize(1000..100_000)).flatten().collect();
        assert!(inflate(&block).unwrap() == message, "{len} bytes");
    }
    assert_eq!(inflate(b"\xff\xff\xff\xff\x0f"), Err(message_too_long()));
    assert!(inflate(b"up 1").unwrap_err().message.contains("Snappy"));
}
