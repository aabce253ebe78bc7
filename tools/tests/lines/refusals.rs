//! Bad lines are explained, and cost nothing but themselves.

use serde_json::json;

use crate::support::Server;
use crate::{T0, assert_mentions, refusal};

#[test]
fn each_refusal_names_its_line_and_cause() {
    let server = Server::start();
    server.sql("CREATE DATABASE d KEEP 36500");
    server.sql("CREATE TABLE d.plain (ts TIMESTAMP, v DOUBLE)");
    server.sql("CREATE STABLE d.typed (ts TIMESTAMP, v DOUBLE) TAGS (k INT)");
    server.sql("CREATE STABLE d.keyed (ts TIMESTAMP, n INT PRIMARY KEY, v DOUBLE) TAGS (k NCHAR(4))");
    let many = |count: usize| (0..count).map(|index| format!("k{index}=1")).collect::<Vec<_>>().join(",");
    let cases = [
        ("m,k=a v=1i".to_owned(), "field `v` is BIGINT here, but its column is DOUBLE; write it like 1.5"),
        ("m,k=a fresh=1,fresh=t".to_owned(), "field `fresh` is BOOL here"),
        ("m,v=a w=1".to_owned(), "tag `v` is also a field"),
        ("m,k=a k=1".to_owned(), "field `k` is also a tag"),
        ("m,k=a _ts=1i".to_owned(), "its column is TIMESTAMP"),
        ("m,k=a,k=b v=1".to_owned(), "tag `k` is given twice"),
        ("m,k=new fresh=1 -9000000000000000000".to_owned(), "older than KEEP"),
        (format!("m,k={} v=1", "x".repeat(16_383)), "more than 16382 bytes"),
        (format!("m,k=a s=\"{}\"", "x".repeat(65_536)), "more than 65535 bytes"),
        (format!("m,k=a {}=1", "x".repeat(256)), "1 to 255"),
        (format!("{} v=1", "x".repeat(193)), "1 to 192"),
        (format!("m,{} v=1", many(128)), "at most 128 tags"),
        (format!("m,k=a {}", many(4094)), "at most 4096 columns"),
        (format!("m,k=a {}v=1", "v=1,".repeat(300_000)), "more than 1048576 bytes"),
        ("plain,k=a v=1".to_owned(), "no supertable"),
        ("typed,k=1 v=1".to_owned(), "tag `k` is NCHAR here, but its column is INT"),
        ("keyed,k=a v=1".to_owned(), "composite key"),
    ];
    for (index, (line, cause)) in (0..).zip(&cases) {
        let (before, after) = (T0 + index * 2_000_000, T0 + index * 2_000_000 + 1_000_000);
        let message = refusal(server.try_write("d", format!("m,k=a v=1 {before}\n\n{line}\nm,k=a v=2 {after}")));
        assert_mentions(&message, &["1 of 3 lines refused", "line 3:", cause]);
    }
    assert_eq!(server.count("SELECT count(*) FROM d.m"), 2 * cases.len() as u64);
    assert_eq!(server.sql("DESCRIBE d.m").as_array().unwrap().len(), 3);
    assert_eq!(server.sql("SELECT TAGS k FROM d.m"), json!([["a"]]));
}

#[test]
fn timestamps_follow_the_precision_and_a_wrong_one_is_hinted_at() {
    let server = Server::start();
    server.sql("CREATE DATABASE d KEEP 10000 PRECISION 'us'");
    let write = |precision: &str, time: i64| {
        server.post(&format!("/influxdb/v1/write?db=d&precision={precision}"), format!("m v=1 {time}"))
    };
    for (precision, time) in [("h", T0 / 3_600_000_000_000), ("ms", T0 / 1_000_000 + 1), ("ns", T0 + 2_000_999)] {
        assert_eq!(write(precision, time).status, 204);
    }
    let micros = T0 / 1000;
    assert_eq!(
        server.sql("SELECT CAST(_ts AS BIGINT) FROM d.m ORDER BY _ts"),
        json!([[micros], [micros + 1000], [micros + 2000]])
    );
    assert_mentions(
        &refusal(write("ns", T0 / 1_000_000_000)),
        &["older than KEEP (10000 days)", "nanoseconds", "`precision`"],
    );
    assert_mentions(&refusal(write("s", T0)), &["future", "seconds", "`precision`"]);

    server.write("created", "m v=1 0\nm v=2 -1\nm v=3\nm w=4");
    assert_eq!(server.sql("SELECT v, w FROM created.m ORDER BY _ts"), json!([[2, null], [1, null], [3, 4]]));
}

#[test]
fn files_as_editors_save_them_are_read_or_named() {
    let server = Server::start();
    let text = format!("\u{feff}# readings\r\nm,k=a v=1 {T0}\r\n\r\n\u{feff}m,k=b v=2 {T0}\r\n");
    server.write("d", &text);
    assert_eq!(server.sql("SELECT k, v FROM d.m ORDER BY k"), json!([["a", 1], ["b", 2]]));
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_mentions(&refusal(server.try_write("d", utf16)), &["UTF-16"]);
    assert_mentions(&refusal(server.try_write("d", text.replace('\n', ""))), &["carriage return"]);
    assert_mentions(&refusal(server.try_write("d", b"m,k=caf\xe9 v=1")), &["line 1:", "not UTF-8"]);
}

#[test]
fn an_open_quote_costs_one_line_however_much_follows() {
    let server = Server::start();
    for (measurement, count) in [("few", 2), ("many", 5000)] {
        let padding = "x".repeat(300);
        let good: String = (0..count).map(|index| format!("{measurement},k={padding} v=1 {}\n", T0 + index)).collect();
        let message = refusal(server.try_write("d", format!("{measurement} s=\"open\n{good}")));
        assert_mentions(&message, &[&format!("1 of {} lines", count + 1), "line 1:", "closing quote"]);
        assert_eq!(server.count(&format!("SELECT count(*) FROM d.{measurement}")), count as u64);
    }
}
