//! RETENTIONS and ROLLUP as SQL shows them. What becomes of them as days pass is in the server's simulation.

use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::json;

use crate::support::Server;

const HOUR: u64 = 3_600_000;

fn rolled_up() -> Server {
    let server = Server::start();
    server.sql("CREATE DATABASE d VGROUPS 2 CACHEMODEL 'both' RETENTIONS -:1d, 1m:7d, 1h:30d");
    server.sql("CREATE STABLE d.s (ts TIMESTAMP, v FLOAT) TAGS (g INT) ROLLUP(avg)");
    server
}

#[test]
fn the_lower_bound_chooses_the_level() {
    let mut server = rolled_up();
    let start = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64 / HOUR * HOUR - 2 * HOUR;
    let rows = [(0, "1"), (1000, "2"), (2000, "NULL"), (60_000, "6"), (HOUR, "10")];
    let rows = rows.map(|(offset, value)| format!("({}, {value})", start + offset)).concat();
    server.sql(&format!("INSERT INTO d.t USING d.s TAGS (1) VALUES {rows} d.u USING d.s TAGS (2) VALUES ({start}, 5)"));
    server.sql("CREATE TABLE d.plain (ts TIMESTAMP, v FLOAT)");
    server.sql(&format!("INSERT INTO d.plain VALUES {rows}"));
    server.sql("CREATE TSMA hourly ON d.s FUNCTION(sum(v)) INTERVAL(1h)");
    for _ in 0..2 {
        for (query, wanted) in [
            ("SELECT v FROM t WHERE ts >= now - 1d", json!([[1.0], [2.0], [null], [6.0], [10.0]])),
            ("SELECT v FROM t WHERE ts >= now - 2d", json!([[1.5], [6.0], [10.0]])),
            ("SELECT v FROM (SELECT * FROM t) WHERE ts >= now - 7d ORDER BY ts DESC", json!([[10.0], [6.0], [1.5]])),
            ("SELECT v FROM t WHERE ts >= now - 8d", json!([[3.0], [10.0]])),
            ("SELECT count(*), sum(v) FROM s", json!([[3, 18.0]])),
            ("SELECT cast(last(ts) AS BIGINT), last(v) FROM t", json!([[start + HOUR, 10.0]])),
            ("SELECT t.v, u.v FROM t JOIN u ON t.ts = u.ts", json!([[3.0, 5.0]])),
            ("SELECT count(*) FROM plain", json!([[5]])),
        ] {
            let numbers = |rows: serde_json::Value| -> Vec<Vec<Option<f64>>> { serde_json::from_value(rows).unwrap() };
            assert_eq!(numbers(server.sql_in("d", query)), numbers(wanted), "{query}");
        }
        server.sql("FLUSH DATABASE d");
        server.kill();
        server.restart();
    }
    assert!(server.sql("EXPLAIN SELECT * FROM d.s WHERE ts > now - 2d").to_string().contains("Rollup level: 1m"));
    assert!(server.try_sql("INSERT INTO d.t VALUES (now - 2d, 1)").is_err());

    let delete = |bound: u64| server.try_sql(&format!("DELETE FROM d.s WHERE ts < {bound}"));
    let old = start - 72 * HOUR;
    assert!(delete(old + 60_000).unwrap_err().message.contains(&format!("such as {old} or {}", old + HOUR)));
    for bound in [old, old - 1000 * HOUR + 1, start + 1] {
        delete(bound).unwrap();
    }
    assert_eq!(server.sql("SELECT v FROM d.t"), json!([[4], [10]]));
}

#[test]
fn definitions_are_checked_and_shown() {
    let server = rolled_up();
    server.sql("CREATE DATABASE plain VGROUPS 1");
    for (sql, cause) in [
        ("CREATE DATABASE x RETENTIONS -:7d, 1m:1d", "must rise"),
        ("CREATE DATABASE x RETENTIONS -:1d, 0s:2d", "must rise"),
        ("CREATE DATABASE x RETENTIONS -:1d, 1w:2d", "less than its keep"),
        ("CREATE DATABASE x RETENTIONS -:1h", "KEEP"),
        ("CREATE DATABASE x RETENTIONS -:1d, 1n:900d", "RETENTIONS takes"),
        ("CREATE DATABASE x RETENTIONS -:1d, 1s:2d, 2s:3d, 3s:4d", "RETENTIONS takes"),
        ("CREATE DATABASE x RETENTIONS -:1d, 7m:2d DURATION 1h", "multiple of 7m"),
        ("CREATE DATABASE x RETENTIONS -:1d KEEP 10d", "leave KEEP out"),
        ("ALTER DATABASE d KEEP 10d", "leave KEEP out"),
        ("ALTER DATABASE plain RETENTIONS -:1d", "is fixed"),
        ("CREATE STABLE plain.x (ts TIMESTAMP, v FLOAT) TAGS (g INT) ROLLUP(avg)", "with RETENTIONS"),
        ("CREATE STABLE d.x (ts TIMESTAMP, v FLOAT) TAGS (g INT)", "with ROLLUP"),
        ("CREATE STABLE d.x (ts TIMESTAMP, v INT) TAGS (g INT) ROLLUP(sum)", "FLOAT or DOUBLE"),
        ("CREATE STABLE d.x (ts TIMESTAMP, v INT) TAGS (g INT) ROLLUP(min, max)", "one value"),
        ("CREATE TABLE d.x (ts TIMESTAMP, v INT) ROLLUP(min)", "for supertables"),
        ("ALTER STABLE d.s ROLLUP(min)", "fixed"),
        ("ALTER STABLE d.s ADD COLUMN w FLOAT", "fixed"),
    ] {
        let error = server.try_sql(sql).expect_err(sql);
        assert!(error.message.contains(cause), "{sql}: {}", error.message);
    }
    server.sql("ALTER STABLE d.s ADD TAG h INT");
    server.sql("ALTER DATABASE d BUFFER 64");
    let shown = || ["DATABASE d", "STABLE d.s"].map(|what| server.sql(&format!("SHOW CREATE {what}"))[0][1].clone());
    let before = shown();
    server.sql("DROP DATABASE d");
    server.sql(before[0].as_str().unwrap());
    server.sql_in("d", before[1].as_str().unwrap());
    assert_eq!(shown(), before);
    let retentions = server.sql("SELECT retentions FROM information_schema.ins_databases WHERE name = 'd'");
    assert_eq!(retentions, json!([["-:1d,1m:7d,1h:30d"]]));
    assert_eq!(server.sql("SELECT `rollup` FROM information_schema.ins_stables"), json!([["avg"]]));
}
