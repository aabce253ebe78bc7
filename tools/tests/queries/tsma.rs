//! A TSMA changes how much is read, and never the answer.

use std::path::PathBuf;

use serde_json::{Value, json};
use tidemill_core::testing::{Rng, seeded_rng};

use crate::support::{Server, wait_until};
use crate::{database, sorted};

const MINUTE: i64 = 60_000;
const HOUR: i64 = 60 * MINUTE;
/// A midnight in UTC, two days before New York's clocks go forward.
const START: i64 = 1_709_856_000_000;
const SPAN: i64 = 96 * HOUR;
const TABLES: usize = 4;

fn explain(server: &Server, query: &str) -> String {
    server.sql_in("d", &format!("EXPLAIN ANALYZE {query}")).to_string()
}

fn wait_until_no_row_is_read(server: &Server, query: &str) {
    wait_until("the TSMA covers the query", || explain(server, query).contains("blocks_decoded=0 "));
}

fn without_tsma(query: &str) -> String {
    query.replacen("SELECT", "SELECT /*+ SKIP_TSMA() */", 1)
}

/// Floats are quarters, so that their sums are exact in any order.
fn insert(server: &Server, rng: &mut Rng, table: usize, times: impl Iterator<Item = i64>) {
    let mut row = |time: i64| {
        let values = [
            rng.i64(-1000..1000).to_string(),
            (f64::from(rng.i32(-400..400)) / 4.0).to_string(),
            rng.u64(..).to_string(),
            "'text'".to_owned(),
        ];
        format!("({time}, {})", values.map(|value| if rng.u8(..5) == 0 { "NULL".to_owned() } else { value }).join(", "))
    };
    let rows: String = times.map(&mut row).collect();
    server.sql_in("d", &format!("INSERT INTO t{table} USING s TAGS ({}) VALUES {rows}", table % 2));
}

fn filled(rng: &mut Rng) -> Server {
    let server = database("d", "VGROUPS 2 DURATION 30h MAXROWS 200 MINROWS 20 STT_TRIGGER 4");
    server.sql("CREATE STABLE d.s (ts TIMESTAMP, i INT, f DOUBLE, u BIGINT UNSIGNED, w VARCHAR(8)) TAGS (g INT)");
    for table in 0..TABLES {
        insert(&server, rng, table, (START..START + SPAN).step_by((1 + 3 * table) * 3 * MINUTE as usize));
    }
    server.sql("FLUSH DATABASE d");
    server.sql("CREATE TSMA hourly ON d.s FUNCTION(stddev(i), last(f), sum(u), first(w), count(ts)) INTERVAL(1h)");
    server
}

fn random_time(rng: &mut Rng) -> i64 {
    let step = rng.choice([1, MINUTE, HOUR]).unwrap();
    START + rng.i64(0..SPAN / step) * step
}

fn random_query(rng: &mut Rng) -> String {
    let (first, length) = (random_time(rng), rng.i64(HOUR..SPAN));
    let filters =
        [String::new(), format!("WHERE ts >= {first} AND ts < {}", first + length), format!("WHERE ts <= {first}")];
    let (filter, source) = (rng.choice(filters).unwrap(), rng.choice(["s", "s", "t0", "t3"]).unwrap());
    let (key, partition) = rng.choice([("1", ""), ("tbname", "PARTITION BY tbname"), ("g", "PARTITION BY g")]).unwrap();
    let mut calls =
        vec!["count(*)", "count(w)", "sum(i)", "avg(f)", "min(i)", "max(u)", "spread(f)", "avg(u)", "count(i)"];
    calls.extend(["stddev(i)", "var_pop(f)", "first(ts)", "last(ts)"]);
    // Between tables, rows of one time come in any order.
    if source != "s" || key == "tbname" {
        calls.extend(["first(i)", "last(i)", "last(f)", "first(w)", "last(w)"]);
    }
    rng.shuffle(&mut calls);
    let calls = calls[..rng.usize(1..5)].join(", ");
    let tumbling = ["(1h)", "(2h)", "(6h, 1h)", "(1d)", "(1n)", "(20m)"];
    match rng.choice([&["", "(3h) SLIDING(2h)", "(2d) SLIDING(1d)"][..], &tumbling].concat()).unwrap() {
        "" => format!("SELECT {key}, {calls} FROM {source} {filter} {partition}"),
        window => format!("SELECT {key}, _wstart, {calls} FROM {source} {filter} {partition} INTERVAL{window}"),
    }
}

/// Squares are added in another order, so fractions may differ in their last digits.
fn assert_alike(rows: Value, wanted: Value, context: &str) {
    let cells = |rows| -> Vec<Value> { serde_json::from_value::<Vec<Vec<_>>>(json!(sorted(rows))).unwrap().concat() };
    let (cells, wanted) = (cells(rows), cells(wanted));
    assert_eq!(cells.len(), wanted.len(), "{context}");
    for (cell, wanted) in cells.iter().zip(&wanted) {
        let both = cell.as_f64().zip(wanted.as_f64()).filter(|_| cell.is_f64() || wanted.is_f64());
        let is_close = both.is_some_and(|(found, wanted)| (found - wanted).abs() <= 1e-9 * wanted.abs().max(1.0));
        assert!(cell == wanted || is_close, "{cell}, not {wanted}: {context}");
    }
}

#[test]
fn answers_are_the_same_through_late_rows_overwrites_deletes_and_crashes() {
    let rng = &mut seeded_rng();
    let (mut server, mut spared) = (filled(rng), 0);
    server.sql("CREATE RECURSIVE TSMA daily ON d.hourly INTERVAL(1d)");
    server.sql("CREATE SMA INDEX fine ON d.s FUNCTION(min(i), sum(f)) INTERVAL(10m)");
    let whole = "SELECT sum(i) FROM s INTERVAL(1h)";
    wait_until_no_row_is_read(&server, whole);
    for round in 0..20 {
        for _ in 0..2 {
            let (table, time) = (rng.usize(..TABLES), random_time(rng));
            match rng.u8(..6) {
                0 => insert(&server, rng, table, (time..).step_by(7 * MINUTE as usize).take(30)),
                1 => insert(&server, rng, table, [time / HOUR * HOUR, time - HOUR].into_iter()),
                2 => drop(server.sql(&format!("INSERT INTO d.t{table} (ts, i) VALUES ({}, 7)", time / HOUR * HOUR))),
                3 => {
                    let (target, last) = (rng.choice(["s", "t0", "t1"]).unwrap(), time + rng.i64(0..3 * HOUR));
                    server.sql(&format!("DELETE FROM d.{target} WHERE ts BETWEEN {time} AND {last}"));
                }
                _ => drop(server.sql("FLUSH DATABASE d")),
            }
        }
        match round % 10 {
            3 => {
                server.kill();
                server.restart();
            }
            7 => {
                server.sql("COMPACT DATABASE d");
                wait_until_no_row_is_read(&server, whole);
            }
            _ => {}
        }
        for _ in 0..6 {
            let (query, zone) =
                (random_query(rng), rng.choice(["UTC", "UTC", "America/New_York", "Asia/Kolkata"]).unwrap());
            let run =
                |sql: &str| json!(server.post(&format!("/rest/sql/d?conn_tz={zone}"), sql).table().expect(sql).rows);
            assert_alike(run(&query), run(&without_tsma(&query)), &format!("round {round}, {zone}: {query}"));
            let rows_read = |sql: &str| {
                let plan = run(&format!("EXPLAIN ANALYZE {sql}")).to_string();
                plan.split_once(" rows=").unwrap().1.split('"').next().unwrap().parse::<u64>().unwrap()
            };
            spared += usize::from(rows_read(&query) < rows_read(&without_tsma(&query)));
        }
    }
    assert!(spared > 25, "a TSMA spared rows in only {spared} of 120 queries");
}

fn files(server: &Server) -> Vec<PathBuf> {
    let entries = |folder: PathBuf| folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let all = entries(server.data_dir().join("vnode")).flat_map(entries);
    all.filter(|path| path.extension().is_some_and(|it| it == "seg")).collect()
}

#[test]
fn its_files_outlive_a_crash_are_remade_when_damaged_and_go_with_it() {
    let mut server = filled(&mut seeded_rng());
    let query = "SELECT _wstart, avg(i), max(f) FROM s INTERVAL(2h)";
    let answer = server.sql_in("d", &without_tsma(query));
    wait_until_no_row_is_read(&server, query);
    let with_tsma = files(&server).len();
    server.sql("DROP TSMA d.hourly");
    wait_until("its files have gone", || files(&server).len() == with_tsma / 2);

    let segments = files(&server);
    server.sql("CREATE TSMA hourly ON d.s FUNCTION(avg(i), max(f)) INTERVAL(1h)");
    wait_until_no_row_is_read(&server, query);
    server.kill();
    let mut digests = files(&server);
    digests.retain(|path| !segments.contains(path));
    server.restart();
    assert!(explain(&server, query).contains("blocks_decoded=0 ") && digests.iter().all(|path| path.exists()));

    server.kill();
    std::fs::remove_file(&digests[0]).unwrap();
    std::fs::write(&digests[1], [0x55; 8192]).unwrap();
    server.restart();
    assert_eq!(server.sql_in("d", query), answer);
    wait_until_no_row_is_read(&server, query);
    assert_eq!(server.sql_in("d", query), answer);
}

#[test]
fn the_widest_that_fits_is_chosen() {
    let server = filled(&mut seeded_rng());
    server.sql("CREATE RECURSIVE TSMA sixes ON d.hourly INTERVAL(6h)");
    for (query, wanted) in [
        ("SELECT min(i) FROM s INTERVAL(12h)", Some("sixes")),
        ("SELECT count(*) FROM t0", Some("sixes")),
        ("SELECT min(i) FROM s WHERE g = 1 PARTITION BY tbname INTERVAL(6h, 1h)", Some("hourly")),
        ("SELECT /*+ batch_scan(), skip_tsma() */ min(i) FROM s INTERVAL(12h)", None),
        ("SELECT min(i) FROM s INTERVAL(90m)", None),
        ("SELECT min(i) FROM s INTERVAL(12h) SLIDING(3h)", Some("hourly")),
        ("SELECT min(i) FROM s INTERVAL(12h) SLIDING(30m)", None),
        ("SELECT min(i) FROM s WHERE f > 0", None),
        ("SELECT min(i), ts FROM s", None),
        ("SELECT min(i + 1) FROM s", None),
        ("SELECT min(w) FROM s", None),
        ("SELECT min(i), first(i), stddev(f) FROM s", Some("sixes")),
        ("SELECT last(i), ts FROM s INTERVAL(1h)", Some("hourly")),
        ("SELECT first(i), f FROM s", None),
        ("SELECT min(i), first(u) FROM s", None),
        ("SELECT min(i) FROM s GROUP BY w", None),
    ] {
        let plan = explain(&server, query);
        assert_eq!(plan.split_once("TSMA: ").and_then(|(_, rest)| rest.split('"').next()), wanted, "{query}");
    }
}

/// Runs each query, with the TSMA named and without, once that covers it.
fn expect_used(server: &Server, cases: &[(&str, &str)]) {
    for (query, tsma) in cases {
        assert!(explain(server, query).contains(&format!("TSMA: {tsma}\"")), "{query}: {}", explain(server, query));
        wait_until_no_row_is_read(server, query);
        assert_alike(server.sql_in("d", query), server.sql_in("d", &without_tsma(query)), query);
    }
}

#[test]
fn scripts_written_for_tdengine_run_unchanged() {
    let server = database("d", "VGROUPS 2");
    let rows: String = (0..900).map(|n| format!("({}, {n}, {}.1, {})", START + n * 20_000, n % 7, n % 13)).collect();
    for sql in [
        "CREATE TABLE st1 (ts TIMESTAMP, c1 INT, c2 FLOAT, c3 DOUBLE) TAGS (tag1 INT, tag2 INT)",
        &format!("INSERT INTO ct1 USING st1 TAGS (1, 2) VALUES {rows} ct2 USING st1 TAGS (3, 4) VALUES {rows}"),
        "FLUSH DATABASE d",
        "CREATE SMA INDEX i1 ON st1 FUNCTION(max(c1),max(c2),min(c1)) INTERVAL(5m,10s) SLIDING(5m) WATERMARK 5s MAX_DELAY 1m;",
        "CREATE SMA INDEX i2 ON st1 FUNCTION(stddev(c2)) INTERVAL(6m) SLIDING(4m) WATERMARK(5s) MAX_DELAY(1m);",
        "ALTER LOCAL 'querySmaOptimize' '1';",
        "CREATE TSMA tsma1 ON st1 FUNCTION(COUNT(ts), SUM(c1), SUM(c3), MIN(c1), MIN(c3), AVG(c1)) INTERVAL(1m);",
        "CREATE RECURSIVE TSMA tsma2 on tsma1 INTERVAL(1h);",
        "CREATE DATABASE r RETENTIONS 15s:7d,1m:21d,15m:50d",
        "CREATE TABLE r.stb (ts TIMESTAMP, c1 FLOAT) TAGS (t1 INT) ROLLUP(sum) WATERMARK 5s,5s MAX_DELAY 1s,2s",
    ] {
        server.sql_in("d", sql);
    }
    expect_used(
        &server,
        &[
            ("SELECT max(c2), min(c1) FROM st1 INTERVAL(5m,10s) SLIDING(5m)", "i1"),
            ("SELECT stddev(c2) FROM st1 INTERVAL(6m) SLIDING(4m)", "i2"),
            ("SELECT COUNT(*), SUM(c1) + SUM(c3) FROM st1", "tsma2"),
            ("SELECT COUNT(*), AVG(c1) FROM st1 GROUP BY tbname, tag1, tag2", "tsma2"),
            ("SELECT COUNT(*), MIN(c1) FROM st1 INTERVAL(2h)", "tsma2"),
            ("SELECT COUNT(*), MIN(c1) FROM st1 WHERE ts < '2025-01-01 10:10:10' INTERVAL(30m)", "tsma1"),
            ("SELECT COUNT(*), MIN(c1) FROM st1 INTERVAL(1h) SLIDING(30m)", "tsma1"),
        ],
    );
}

#[test]
fn a_normal_table_has_one_until_it_is_dropped() {
    let server = database("d", "VGROUPS 2");
    let rows: String = (0..500).map(|n| format!("({}, {n}, 'v{n}')", START + n * MINUTE)).collect();
    for table in ["n", "other"] {
        server.sql(&format!("CREATE TABLE d.{table} (ts TIMESTAMP, i INT, w NCHAR(9))"));
        server.sql(&format!("INSERT INTO d.{table} VALUES {rows}"));
    }
    server.sql("FLUSH DATABASE d");
    server.sql("CREATE TSMA hourly ON d.n FUNCTION(count(*), avg(i), last(w)) INTERVAL(1h)");
    server.sql("CREATE RECURSIVE TSMA daily ON d.hourly INTERVAL(1d)");
    expect_used(
        &server,
        &[("SELECT avg(i), last(w) FROM n INTERVAL(2h)", "hourly"), ("SELECT sum(i) FROM n", "daily")],
    );
    assert!(!explain(&server, "SELECT sum(i) FROM other").contains("TSMA"));
    for change in ["DROP COLUMN i", "RENAME COLUMN w x"] {
        assert!(server.try_sql(&format!("ALTER TABLE d.n {change}")).unwrap_err().message.contains("DROP TSMA first"));
    }
    assert_eq!(server.sql("SELECT table_name FROM information_schema.ins_tsmas"), json!([["n"], ["n"]]));
    server.sql("DROP TABLE d.n");
    assert_eq!(server.sql("SHOW d.TSMAS"), json!([]));
    wait_until("its files have gone", || files(&server).len() <= 2);
}

#[test]
fn definitions_are_checked() {
    let server = filled(&mut seeded_rng());
    server.sql("CREATE RECURSIVE TSMA daily ON d.hourly INTERVAL(1d)");
    server.sql("CREATE TSMA IF NOT EXISTS daily ON d.s FUNCTION(max(i)) INTERVAL(1m)");
    server.sql("DROP TSMA IF EXISTS d.nothing");
    for (sql, cause) in [
        ("CREATE TSMA hourly ON s FUNCTION(max(i)) INTERVAL(1h)", "exists already"),
        ("CREATE INDEX hourly ON s (g)", "exists already"),
        ("CREATE TSMA x ON t0 FUNCTION(max(i)) INTERVAL(1h)", "name its supertable"),
        ("CREATE TSMA x ON s FUNCTION(twa(i)) INTERVAL(1h)", "TWA cannot"),
        ("CREATE TSMA x ON s FUNCTION(max(nothing)) INTERVAL(1h)", "`nothing`"),
        ("CREATE TSMA x ON s FUNCTION(max(i)) INTERVAL(0s)", "1m to 1y"),
        ("CREATE TSMA x ON s FUNCTION(max(i)) INTERVAL(2y)", "1m to 1y"),
        ("CREATE RECURSIVE TSMA x ON hourly INTERVAL(90m)", "multiple of 1h"),
        ("CREATE RECURSIVE TSMA x ON s INTERVAL(1d)", "does not exist"),
        ("CREATE SMA INDEX x ON s FUNCTION(max(i)) INTERVAL(1h, 1h)", "offset"),
        ("CREATE SMA INDEX x ON s FUNCTION(max(i)) INTERVAL(1h) SLIDING(7a)", "at least 1s"),
        ("ALTER LOCAL 'querySmaOptimize' '0'", "SKIP_TSMA"),
        ("DROP TSMA hourly", "`daily` is built on"),
        ("DROP INDEX hourly", "does not exist"),
        ("ALTER STABLE s DROP COLUMN f", "DROP TSMA first"),
    ] {
        let error = server.try_sql_in("d", sql).expect_err(sql);
        assert!(error.message.contains(cause), "{sql}: {}", error.message);
    }
    let index = "CREATE SMA INDEX x ON s FUNCTION(max(i), max(w)) INTERVAL(5m, 10s) SLIDING(5m) WATERMARK 5s";
    assert_eq!(server.try_sql_in("d", index).unwrap().warnings.len(), 2);
    assert!(server.sql("SHOW INDEXES FROM d.s").to_string().contains("sma_index"));
    server.sql("DROP INDEX d.x");

    let listed = || server.sql("SELECT tsma_name, create_sql FROM information_schema.ins_tsmas");
    let before = listed();
    server.sql("DROP TSMA d.daily");
    server.sql("DROP TSMA d.hourly");
    assert_eq!(server.sql("SHOW d.TSMAS"), json!([]));
    before.as_array().unwrap().iter().for_each(|row| drop(server.sql(row[1].as_str().unwrap())));
    assert_eq!(listed(), before);
    server.sql("DROP STABLE d.s");
    assert_eq!(listed(), json!([]));
}
