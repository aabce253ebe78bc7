//! What the recorded answers do not cover: time zones, results of many batches, and queries that TDengine refuses.

use serde_json::{Value, json};

use crate::support::Server;
use crate::{database, sorted};

const START: i64 = 1_709_251_200_000;

fn rows(count: i64, row: impl Fn(i64) -> (i64, i64)) -> String {
    (0..count).map(row).map(|(time, value)| format!("({}, {value})", START + time)).collect()
}

#[test]
fn days_follow_the_clients_wall_clock() {
    let server = database("db", "VGROUPS 2");
    server.sql("CREATE STABLE db.s (ts TIMESTAMP, v INT) TAGS (n INT)");
    for table in 0..4 {
        server.sql(&format!(
            "INSERT INTO db.t{table} USING db.s TAGS (1) VALUES {}",
            rows(24 * 14, |hour| (hour * 3_600_000, 1))
        ));
    }
    let sql = "SELECT _wstart, _wduration / 3600000, count(*) FROM s WHERE ts >= '2024-03-09' AND ts < '2024-03-12' INTERVAL(1d) FILL(NULL)";
    let wanted = json!([
        ["2024-03-09T00:00:00.000-05:00", 24, 96],
        ["2024-03-10T00:00:00.000-05:00", 23, 92],
        ["2024-03-11T00:00:00.000-04:00", 24, 96],
    ]);
    assert_eq!(server.post("/rest/sql/db?conn_tz=America/New_York", sql).json()["data"], wanted);
}

/// Tables `twos` and `threes` have a row at every multiple of two and of three milliseconds below 30,000.
fn multiples() -> Server {
    let server = database("db", "VGROUPS 3");
    server.sql("CREATE DATABASE other KEEP 36500");
    for (table, step) in [("db.twos", 2), ("other.threes", 3)] {
        server.sql(&format!("CREATE TABLE {table} (ts TIMESTAMP, v INT)"));
        server.sql(&format!("INSERT INTO {table} VALUES {}", rows(30_000 / step, |row| (row * step, row * step))));
    }
    server
}

#[test]
fn joins_and_virtual_tables_span_batches_and_databases() {
    let server = multiples();
    let count = |join: &str| {
        server.sql_in("db", &format!("SELECT count(*), count(a.v), count(b.v) FROM twos a {join}"))[0].clone()
    };
    for (kind, wanted) in [
        ("INNER", [5000, 5000, 5000]),
        ("LEFT", [15_000, 15_000, 5000]),
        ("RIGHT", [10_000, 5000, 10_000]),
        ("FULL", [20_000, 15_000, 10_000]),
        ("LEFT SEMI", [5000, 5000, 5000]),
        ("RIGHT ANTI", [5000, 0, 5000]),
    ] {
        assert_eq!(count(&format!("{kind} JOIN other.threes b ON a.ts = b.ts")), json!(wanted), "{kind}");
    }
    let check = |sql: &str, wanted: Value| assert_eq!(server.sql_in("db", sql), wanted, "{sql}");
    check(
        &format!("SELECT sum(a.v - b.v) FROM twos a LEFT ASOF JOIN other.threes b WHERE a.ts >= {START} + 2a"),
        json!([[15_000]]),
    );
    check(
        "SELECT count(*), sum(n), max(gap) FROM (SELECT count(b.v) n, last(b.v) - first(b.v) gap FROM twos a LEFT WINDOW JOIN other.threes b WINDOW_OFFSET(-5a, 0a))",
        json!([[15_000, 29_998, 3]]),
    );

    server.sql_in("db", "CREATE VTABLE merged (ts TIMESTAMP, two INT FROM twos.v, three INT FROM other.threes.v)");
    check(
        "SELECT count(*), count(two), count(three), count(two + three) FROM merged",
        json!([[20_000, 15_000, 10_000, 5000]]),
    );
    check("SELECT count(*) FROM merged", json!([[20_000]]));
    check("SELECT count(*) FROM (SELECT ts, three FROM merged)", json!([[10_000]]));
    check("SELECT last(two), last(three), last_row(three) FROM merged", json!([[29_998, 29_997, null]]));
    check("SELECT two, three FROM merged ORDER BY ts DESC LIMIT 2 OFFSET 19998", json!([[2, null], [0, 0]]));
    server.sql("DROP TABLE other.threes");
    check("SELECT count(two) FROM merged", json!([[15_000]]));
    assert!(server.try_sql("SELECT * FROM db.merged").unwrap_err().message.contains("no longer exists"));
}

#[test]
fn a_sort_of_many_chunks_is_in_order() {
    let server = multiples();
    let sql = "SELECT v % 7 AS rest, v FROM twos UNION ALL SELECT v % 7, v FROM other.threes ORDER BY rest DESC, v";
    let mut wanted: Vec<i64> = (0..30_000).step_by(2).chain((0..30_000).step_by(3)).collect();
    wanted.sort_by_key(|value| (-(value % 7), *value));
    let wanted: Value = wanted.into_iter().map(|value| json!([value % 7, value])).collect();
    assert!(server.sql_in("db", sql) == wanted);
}

#[test]
fn sliding_windows_are_whole_though_one_batch_makes_very_many() {
    let server = database("db", "VGROUPS 1");
    server.sql("CREATE TABLE db.t (ts TIMESTAMP, v INT)");
    server.sql(&format!("INSERT INTO db.t VALUES {}", rows(60, |row| (row * 2500, 7))));
    // Each row lies in 10,000 windows, and they reach from 9,999 ticks before the first row to the last.
    for (call, total) in [("sum(v)", 7 * 60 * 10_000), ("twa(v)", 7 * (10_000 + 59 * 2500))] {
        let windows = format!("SELECT {call} x FROM db.t INTERVAL(10s) SLIDING(1a)");
        let found = server.sql(&format!("SELECT count(*), CAST(round(sum(x)) AS BIGINT) FROM ({windows})"));
        assert_eq!(found, json!([[10_000 + 59 * 2500, total]]), "{call}");
    }
}

#[test]
fn thousands_of_partitions_each_stay_in_one_piece() {
    const TABLES: i64 = 5000;
    let server = database("db", "VGROUPS 2");
    server.sql("CREATE STABLE db.s (ts TIMESTAMP, v INT) TAGS (n INT)");
    let values = rows(3, |row| (row * 1000, row));
    let inserts: String =
        (0..TABLES).map(|table| format!(" t{table} USING s TAGS ({table}) VALUES {values}")).collect();
    server.sql_in("db", &format!("INSERT INTO{inserts}"));
    for (sql, rows_each) in [
        ("SELECT n, v FROM s PARTITION BY tbname", 3),
        ("SELECT n, v FROM s PARTITION BY n LIMIT 2", 2),
        ("SELECT n, diff(v) FROM s PARTITION BY tbname", 2),
        ("SELECT n, sum(v) FROM s PARTITION BY tbname INTERVAL(500a) FILL(PREV)", 5),
        ("SELECT n, twa(v) FROM s PARTITION BY tbname COUNT_WINDOW(2, 1)", 3),
        ("SELECT n, top(v, 2) FROM s PARTITION BY n", 2),
    ] {
        let found = server.sql_in("db", sql);
        let runs: Vec<usize> =
            found.as_array().unwrap().chunk_by(|row, next| row[0] == next[0]).map(<[_]>::len).collect();
        assert!(runs == [rows_each; TABLES as usize], "{sql}");
    }
    assert_eq!(
        server.count("SELECT count(*) FROM (SELECT v FROM db.s PARTITION BY tbname SLIMIT 4000 SOFFSET 1500)"),
        3 * 3500
    );
}

#[test]
fn meaningful_queries_are_answered_and_others_explained() {
    let server = database("db", "VGROUPS 3");
    server.sql("CREATE STABLE db.s (ts TIMESTAMP, level INT) TAGS (site VARCHAR(8))");
    for (table, site) in [(0, "north"), (1, "north"), (2, "south")] {
        server.sql_in(
            "db",
            &format!(
                "INSERT INTO t{table} USING s TAGS ('{site}') VALUES {}",
                rows(2, |row| (row * 2000, 10 * table + row))
            ),
        );
    }
    let check = |sql: &str, wanted: Value| assert_eq!(sorted(server.sql_in("db", sql)), wanted, "{sql}");
    check(
        "SELECT percentile(level, 50), count(DISTINCT site), max(ts) FROM s",
        json!([[10.5, 2, "2024-03-01T00:00:02.000Z"]]),
    );
    check("SELECT site, max(level) AS level FROM s GROUP BY site HAVING level > 20", json!([["south", 21]]));
    check("SELECT site, sum(level) FROM s INTERVAL(1m) GROUP BY site", json!([["north", 22], ["south", 41]]));
    check("SELECT count(*) FROM s INTERVAL(1s) FILL(VALUE, 0) HAVING count(*) < 3", json!([[0]]));
    check("SELECT group_concat(site, '+') FROM t2", json!([["south+south"]]));
    check("SELECT count(*), count(DISTINCT level) FROM (SELECT sample(level, 4) AS level FROM s)", json!([[4, 4]]));
    check("SELECT a.level, b.level FROM t0 a JOIN t1 b ON a.ts < b.ts", json!([[0, 11]]));
    check("SELECT count(*) FROM (SELECT tbname, level FROM s) WHERE level > 20 GROUP BY tbname", json!([[1]]));
    check("SELECT TAGS tbname FROM s WHERE level >= 10", json!([["t1"], ["t2"]]));
    check("SELECT count(*) FROM s WHERE NOT (nullif(level, 0) > 1)", json!([[1]]));

    for (sql, reason) in [
        ("SELECT levle FROM s", "did you mean `level`?"),
        ("SELECT percentil(level, 5) FROM s", "did you mean `percentile`?"),
        ("SELECT pump.level FROM s pumps", "did you mean `pumps`?"),
        ("SELECT diff(level) FROM s", "add PARTITION BY tbname"),
        ("SELECT ts, min(level), max(level) FROM s", "COLS"),
        ("SELECT top(level, 1), count(*) FROM s", "gives many rows"),
        ("SELECT last(level) FROM (SELECT level FROM s)", "select a TIMESTAMP column"),
        ("SELECT count(*) FROM t0 FULL JOIN t1 ON t0.ts = t1.ts INTERVAL(1s)", "select a TIMESTAMP column"),
        ("SELECT last(DISTINCT *) FROM s", "only COUNT takes DISTINCT"),
        ("SELECT interp(level), interp(level, 1) FROM t0 RANGE(NOW) FILL(PREV)", "where it is the only one"),
        ("SELECT DISTINCT site FROM s ORDER BY level", "only what is selected"),
        ("SELECT min(level), max(level) FROM s INTERVAL(1s) FILL(VALUE, 0)", "2, not 1"),
    ] {
        let error = server.try_sql_in("db", sql).expect_err(sql);
        assert!(error.message.contains(reason), "{sql}: {error:?}");
    }
}
