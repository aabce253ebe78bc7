//! Queries that would take too much are refused, and leave the server as it was.

use serde_json::json;

use crate::support::Server;

const START: i64 = 1_709_251_200_000;
const ROWS: i64 = 2000;

#[track_caller]
fn assert_refused(server: &Server, sql: &str, reason: &str) {
    let error = server.try_sql_in("big", sql).expect_err(sql);
    assert!(error.message.contains(reason), "{sql}: {error:?}");
}

#[test]
fn what_outgrows_the_memory_fails_and_what_streams_does_not() {
    let server = Server::start_with(&["--cores", "1", "--memory", "128MiB"]);
    server.sql("CREATE DATABASE big KEEP 36500");
    server.sql("CREATE TABLE big.t (ts TIMESTAMP, v INT)");
    let rows: String = (0..ROWS).map(|row| format!("({}, {row})", START + row)).collect();
    server.sql(&format!("INSERT INTO big.t VALUES {rows}"));

    // 200,000 distinct rows of a kilobyte.
    let wide = "(SELECT a.ts, concat(repeat('x', 1000), cast(a.v + b.v * 10000 AS VARCHAR(20))) AS s FROM t a, t b WHERE b.v < 100)";
    for hoarder in [
        format!("SELECT count(*) FROM (SELECT s FROM {wide} ORDER BY s)"),
        format!("SELECT count(*) FROM (SELECT DISTINCT s FROM {wide})"),
        format!("SELECT count(*) FROM (SELECT s, count(*) FROM {wide} GROUP BY s)"),
        format!("SELECT count(DISTINCT s) FROM {wide}"),
        format!("SELECT max(w.s) FROM t JOIN {wide} w ON t.ts = w.ts"),
    ] {
        assert_refused(&server, &hoarder, "raise --memory");
    }
    let top =
        format!("SELECT substr(s, 1001, 3), length(s) > 1000 FROM (SELECT s FROM {wide} ORDER BY s DESC LIMIT 1)");
    assert_eq!(server.sql_in("big", &top), json!([["999", true]]));
}

/// Memory was once counted only after each batch, by when its rows had made gigabytes of groups or copies.
#[test]
fn overlapping_windows_are_refused_before_they_outgrow_the_memory() {
    let server = Server::start_with(&["--cores", "1", "--memory", "128MiB"]);
    server.sql("CREATE DATABASE big KEEP 36500");
    for (table, step_ms) in [("sparse", 10_000), ("dense", 1)] {
        server.sql(&format!("CREATE TABLE big.{table} (ts TIMESTAMP, v INT)"));
        let rows: String = (0..2 * ROWS).map(|row| format!("({}, {row})", START + row * step_ms)).collect();
        server.sql(&format!("INSERT INTO big.{table} VALUES {rows}"));
    }
    for query in ["count(*) FROM sparse", "twa(v) FROM sparse", "percentile(v, 50) FROM dense"] {
        assert_refused(&server, &format!("SELECT {query} INTERVAL(10s) SLIDING(1a)"), "raise --memory");
    }
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.process_id())).unwrap();
    let peak_kib: u64 = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap();
    assert!(peak_kib < 256 << 10, "the server took {peak_kib} KiB");
}

#[test]
fn endless_work_is_refused_before_it_starts() {
    let server = crate::database("big", "");
    server.sql("CREATE TABLE big.t (ts TIMESTAMP, v INT)");
    let year = "'2024-01-01' AND '2025-01-01'";
    assert_refused(
        &server,
        &format!("SELECT count(*) FROM t WHERE ts BETWEEN {year} INTERVAL(1s) FILL(NULL_F)"),
        "10000000 windows",
    );
    assert_refused(
        &server,
        "SELECT interp(v) FROM t RANGE('2024-01-01', '2025-01-01') EVERY(1s) FILL(NULL)",
        "10000000 instants",
    );
    assert_refused(&server, "SELECT count(*) FROM t INTERVAL(1d) SLIDING(1a)", "SLIDING must lie between");
    assert_refused(&server, "SELECT count(*) FROM t COUNT_WINDOW(1000000, 1)", "a step from");

    let maxima: Vec<_> = (0..50_000).map(|n| format!("max({n})")).collect();
    assert_refused(&server, &format!("SELECT greatest({}) FROM t", maxima.join(", ")), "at most 4096 columns");

    server.sql_in("big", "CREATE VIEW ring AS SELECT v FROM t");
    server.sql_in("big", "CREATE OR REPLACE VIEW ring AS SELECT v FROM ring");
    assert_refused(&server, "SELECT * FROM ring", "does a view read itself?");
    let union = |of: &str| vec![format!("SELECT v FROM {of}"); 80].join(" UNION ALL ");
    server.sql_in("big", &format!("CREATE VIEW eighty AS {}", union("t")));
    assert_refused(&server, &union("eighty"), "more than 4096 tables");
}
