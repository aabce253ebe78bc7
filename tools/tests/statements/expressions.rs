//! Scalar expressions, from the text to the vnode and back.

use serde_json::json;

use crate::Demo;

#[test]
fn the_deepest_expressions_allowed_are_answered() {
    let demo = Demo::start();
    demo.all(&["CREATE TABLE t (ts TIMESTAMP, v INT)", "INSERT INTO t VALUES (NOW, 1)"]);
    let nested = |open: &str, close: &str, depth: usize| format!("{}v{}", open.repeat(depth), close.repeat(depth));
    for (expr, answer) in [
        (format!("v{}", " + v".repeat(195)), 196),
        (nested("(", " + 0 & 1)", 97), 1),
        (nested("abs(", ")", 120), 1),
        (nested("CASE WHEN v > 0 THEN ", " END", 120), 1),
        (nested("length(concat('', ", "))", 60), 1),
    ] {
        let sql = format!("SELECT sum({expr}) FROM t WHERE {expr} = {answer}");
        assert_eq!(demo.sql(&sql), json!([[answer]]), "{expr:.40}");
        assert_ne!(demo.sql(&format!("EXPLAIN VERBOSE true {sql}")), json!([]));
    }
    assert_eq!(demo.sql(&format!("SELECT v FROM t WHERE v = 0{} OR v = 1", " OR v = 2".repeat(5000))), json!([[1]]));
    assert_eq!(
        demo.sql(&format!("{}t{}", "SELECT v FROM (".repeat(32) + "SELECT v FROM ", ")".repeat(32))),
        json!([[1]])
    );
    demo.refuses(&[
        (&format!("SELECT v{} FROM t", " + v".repeat(100_000)), 0x0219, "more than 200"),
        (&format!("SELECT {} FROM t", nested("nullif(", ", 0)", 100)), 0x0219, "too complex"),
        (&format!("SELECT '{}' FROM t", "x".repeat(1 << 20)), 0x2653, "65535 bytes"),
        ("SELECT repeat('x', 1000000000000)", 0x2653, "65535 bytes"),
        ("SELECT mask_partial(repeat('x', 30000), 30000, 0, '潮')", 0x2653, "65535 bytes"),
        (&format!("SELECT char(-1{})", ", -1".repeat(20_000)), 0x2653, "65535 bytes"),
        ("SELECT v FROM t WHERE tbname MATCH '('", 0x2803, "regular expression"),
        ("SELECT lenght(tbname) FROM t", 0x0374, "did you mean `length`?"),
    ]);
}

#[test]
fn local_times_follow_daylight_saving() {
    let demo = Demo::start();
    let in_berlin = |sql: &str| demo.0.post("/rest/sql/demo?conn_tz=Europe/Berlin", sql).table().unwrap().rows;
    demo.sql("CREATE TABLE t (ts TIMESTAMP, v INT)");
    in_berlin("INSERT INTO t VALUES ('2024-03-31 01:30', 1) ('2024-03-31 03:30', 2) ('2024-10-27 23:30', 3)");
    assert_eq!(
        demo.sql("SELECT to_char(ts, 'MM-DD HH24:MI') FROM t ORDER BY ts"),
        json!([["03-31 00:30"], ["03-31 01:30"], ["10-27 22:30"]])
    );
    assert_eq!(
        json!(in_berlin(
            "SELECT to_iso8601(timetruncate(ts, 1d)), to_char(ts + 1n, 'MM-DD HH24 TZH') FROM t ORDER BY ts"
        )),
        json!([
            ["2024-03-31T00:00:00.000+0100", "04-30 01 +02"],
            ["2024-03-31T00:00:00.000+0100", "04-30 03 +02"],
            ["2024-10-27T00:00:00.000+0200", "11-27 23 +01"],
        ])
    );
}

#[test]
fn a_guard_keeps_rows_from_an_operand_that_would_fail() {
    let demo = Demo::start();
    demo.sql("CREATE TABLE t (ts TIMESTAMP, price DECIMAL(6,2), n TINYINT)");
    demo.sql("INSERT INTO t VALUES (NOW, 3, 0) (NOW + 1s, 3, 2) (NOW + 2s, 3, NULL)");
    demo.refuses(&[("SELECT price / n FROM t", 0x013E, "NULLIF")]);
    assert_eq!(demo.sql("SELECT CASE WHEN n <> 0 THEN price / n END FROM t"), json!([[null], ["1.500000"], [null]]));
    assert_eq!(demo.sql("SELECT n FROM t WHERE n <> 0 AND price / n > 1"), json!([[2]]));
    assert_eq!(demo.sql("SELECT n = 0 OR price / n > 2 FROM t"), json!([[true], [false], [null]]));
}
