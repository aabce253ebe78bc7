//! OpenTSDB's formats over HTTP, and telnet on the line port.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use serde_json::{Value, json};

use crate::support::{PATIENCE, Server, wait_until};
use crate::{assert_refused, assert_status, layout};

const TELNET: &str = "/opentsdb/v1/put/telnet/d";
const JSON: &str = "/opentsdb/v1/put/json/d";

fn point(metric: &str, value: Value, tags: Value) -> Value {
    json!({ "metric": metric, "timestamp": 1_767_225_600, "value": value, "tags": tags })
}

#[test]
fn telnet_lines_get_tdengines_layout() {
    let server = Server::start();
    let lines = "put st 1767225600 1.5 t3=t3 t1=3 t2=4\r\nst 1767225600500 2 t1=3 t2=4 t3=t3\nsys.up 0 7i8 host=a\\";
    assert_status(&server.post(TELNET, lines), 204);
    assert_eq!(layout(&server, "d.st"), ["_ts TIMESTAMP", "_value DOUBLE", "t3 NCHAR", "t1 NCHAR", "t2 NCHAR"]);
    assert_eq!(
        server.sql("SELECT _ts, _value FROM d.t_5674733529a38572948e6d500eacb850"),
        json!([["2026-01-01T00:00:00.000000000Z", 1.5], ["2026-01-01T00:00:00.500000000Z", 2]])
    );
    assert_eq!(server.sql("SELECT _value, host FROM d.sys_up WHERE _ts > now - 1h"), json!([[7, "a\\"]]));
}

#[test]
fn json_values_and_tags_keep_their_types() {
    let server = Server::start();
    let tags = json!({ "a": 2, "b": true, "c": "x\n'y", "d": { "value": -3, "type": "i8" }, "e": { "value": "潮", "type": "nchar" } });
    let values = [
        (json!(0.1), "DOUBLE", json!(0.1)),
        (json!(false), "BOOL", json!(false)),
        (json!("text"), "VARCHAR", json!("text")),
        (json!({ "value": i64::MAX, "type": "bigint" }), "BIGINT", json!(i64::MAX)),
        (json!({ "value": 10.3, "type": "f32" }), "FLOAT", json!(10.3)),
        (json!({ "value": "ab", "type": "varbinary" }), "VARBINARY", json!("6162")),
    ];
    let points: Value = values.iter().map(|(value, name, _)| point(name, value.clone(), tags.clone())).collect();
    assert_status(&server.post(JSON, format!("{points:#}")), 204);
    for (_, name, stored) in values {
        let expected = [&format!("_value {name}"), "a DOUBLE", "b BOOL", "c VARCHAR", "d TINYINT", "e NCHAR"];
        assert_eq!(layout(&server, &format!("d.`{name}`"))[1..], expected);
        let found = server.sql(&format!("SELECT _value, a, b, c, d, e FROM d.`{name}`"));
        assert_eq!(found, json!([[stored, 2, true, "x\n'y", -3, "潮"]]));
    }
}

#[test]
fn schemas_grow_and_a_bad_point_costs_no_other() {
    let server = Server::start();
    server.sql("CREATE DATABASE d PRECISION 'ms' KEEP 3650d");
    assert_status(&server.post(TELNET, "m 0 \"a\" id=1"), 204);
    let now = |value: Value, tags: Value| json!({ "metric": "m", "timestamp": 0, "value": value, "tags": tags });
    let points = json!([
        now(json!("a longer string"), json!({ "id": 123_456, "rack": 1 })),
        now(json!(1), json!({ "id": "x", "lost": 1 })),
        now(json!("b"), json!({ "rack": "one" })),
        { "metric": "m", "timestamp": 1_000_000_000, "value": "c", "tags": { "id": "old" } },
        now(json!("d"), json!({ "rack": 1.0, "id": 123_456.0, "row": "r" })),
    ]);
    let reply = server.post(JSON, points.to_string());
    assert_eq!(reply.json()["code"], 400);
    for cause in
        ["3 of 5 points refused", "point 2: field `_value` is DOUBLE", "point 3: tag `rack`", "older than KEEP"]
    {
        assert_refused(&reply, 400, cause);
    }
    assert_eq!(layout(&server, "d.m")[2..], ["id NCHAR", "rack DOUBLE", "row VARCHAR"]);
    let rows = json!([["a", "1", null], ["a longer string", "123456", 1], ["d", "123456", 1]]);
    assert_eq!(server.sql("SELECT _value, id, rack FROM d.m ORDER BY _value"), rows);
}

#[test]
fn a_tag_names_the_table_and_a_dropped_table_comes_back() {
    let server = Server::start();
    let path = format!("{JSON}?table_name_key=name&ttl=5");
    for value in [1, 2] {
        assert_status(
            &server.post(&path, point("m", json!(value), json!({ "name": "pump.1", "k": 7 })).to_string()),
            204,
        );
        assert_eq!(server.sql("SELECT _value, k FROM d.pump_1"), json!([[value, 7]]));
        assert_eq!(server.sql("SELECT `ttl` FROM information_schema.ins_tables WHERE db_name = 'd'"), json!([[5]]));
        server.sql("DROP TABLE d.pump_1");
    }
}

#[test]
fn a_large_body_of_many_metrics_is_stored_whole() {
    let server = Server::start();
    let line = |row: u64| format!("m{} {} {row} host=h{}\n", row % 20, 1_767_225_600 + row, row % 7);
    assert_status(&server.post(TELNET, (0..20_000).map(line).collect::<String>()), 204);
    assert_eq!(server.sql("SELECT count(*), sum(_value) FROM d.m3"), json!([[1000, 9_993_000]]));
    assert_eq!(server.metric("tidemill_request_lines_stored_total"), 20_000);
}

#[test]
fn the_line_port_takes_telnet_and_still_takes_a_measurement_named_put() {
    let server = Server::start();
    let open = || TcpStream::connect((Ipv4Addr::LOCALHOST, server.line_port())).unwrap();
    let (mut collector, mut answer) = (open(), [0; 2]);
    collector.set_read_timeout(Some(PATIENCE)).unwrap();
    collector.set_nodelay(true).unwrap();
    b"version\n".iter().for_each(|byte| collector.write_all(&[*byte]).unwrap());
    collector.read_exact(&mut answer).unwrap();
    assert_eq!(&answer, b"1\n");
    collector.write_all(b"put load 1767225600 1 host=a\n").unwrap();
    open().write_all(b"put load 1767225600 2 host=b").unwrap();
    open().write_all(b"put v=3 1\n").unwrap();
    wait_until("the lines to be stored", || server.metric("tidemill_line_port_lines_stored_total") == 3);
    assert_eq!(server.sql("SELECT host, _value FROM lines.load ORDER BY host"), json!([["a", 1], ["b", 2]]));
    assert_eq!(server.sql("SELECT v FROM lines.put"), json!([[3]]));
}
