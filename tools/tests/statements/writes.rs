//! INSERT and DELETE.

use std::collections::BTreeMap;

use serde_json::json;
use tidemill_core::testing::seeded_rng;

use crate::Demo;

const TANKS: &str = "CREATE STABLE tanks (ts TIMESTAMP, litres INT, note VARCHAR(8)) TAGS (bay INT)";

#[test]
fn a_bad_value_is_pointed_at_and_nothing_is_written() {
    let demo = Demo::start();
    demo.all(&[TANKS, "CREATE VIEW seen AS SELECT * FROM tanks"]);
    let good = "INSERT INTO a USING tanks TAGS (1) VALUES (NOW, 1, 'ok')\nb USING tanks TAGS (2)";
    for (rest, code, text) in [
        ("VALUES (NOW, 2147483648, '')", 0x0216, "from -2147483648 to 2147483647 (line 2, column 37"),
        ("VALUES (NOW, '', '')", 0x0216, "`litres`"),
        ("VALUES (NOW, 'nan', '')", 0x0216, "`litres`"),
        ("VALUES (NOW, 1, 'too long by far')", 0x2653, "15 bytes"),
        ("VALUES (NOW, 1, unquoted)", 0x2605, "in quotes"),
        ("VALUES (NOW, 1)", 0x0216, "too few"),
        ("VALUES (NOW, 1, '', 4)", 0x0216, "too many"),
        ("VALUES (NOW, 1 2, '')", 0x2600, "`,`"),
        ("VALUES (NOW, 1, 'open)", 0x2601, "never closed"),
        ("VALUES (1700000000.5, 1, '')", 0x0216, "whole number of ticks"),
        ("VALUES ('2024-02-30', 1, '')", 0x0216, "a time such as"),
        ("VALUES (NOW - 36501d, 1, '')", 0x060B, "older than KEEP"),
        ("VALUES (1700000000000000, 1, '')", 0x060B, "precision"),
        ("(litres) VALUES (1)", 0x0216, "`ts`"),
        ("(ts, liters) VALUES (NOW, 1)", 0x2602, "did you mean `litres`?"),
        ("(ts, ts) VALUES (NOW, NOW)", 0x263C, "twice"),
        ("(ts, bay) VALUES (NOW, 1)", 0x2602, "is a tag"),
        ("FILE 'rows.csv'", 0x0100, "not supported"),
        ("VALUES (NOW, 1, '') tanks VALUES (NOW, 1, '')", 0x0200, "tbname"),
        ("VALUES (NOW, 1, '') tanks (tbname, ts) VALUES ('x.y', NOW)", 0x2617, "dot"),
        ("VALUES (NOW, 1, '') seen VALUES (NOW, 1, '')", 0x0200, "view"),
    ] {
        demo.refuses(&[(&format!("{good} {rest}"), code, text)]);
    }
    assert_eq!(demo.sql("SHOW TABLES"), json!([]));
}

#[test]
fn values_take_every_spelling() {
    let demo = Demo::start();
    demo.sql("CREATE TABLE t (ts TIMESTAMP, i BIGINT, d DECIMAL(30,20), s VARCHAR(12))");
    demo.sql(
        "INSERT INTO t VALUES ('1700000000001', -2.5, 0.12345678901234567891, 007), -- a comment ) ' \n\
         ('2023-11-14T22:13:20Z' + 2a, ' -0x10 ', '-1e-20', -1.50) /* ( */ (1700000000003, 6 * 7, 1 / 4, upper('a)'))\
         (1700000000004, 'NULL', +9.00000000000000000001, 'NULL');",
    );
    assert_eq!(
        demo.sql("SELECT i, d, s FROM t ORDER BY ts"),
        json!([
            [-3, "0.12345678901234567891", "007"],
            [-16, "-0.00000000000000000001", "-1.50"],
            [42, "0.25000000000000000000", "A)"],
            [null, "9.00000000000000000001", "NULL"],
        ])
    );
}

#[test]
fn a_number_means_the_same_bare_commented_quoted_and_computed() {
    let demo = Demo::start();
    let types = ["TINYINT", "BIGINT", "BIGINT UNSIGNED", "FLOAT", "DOUBLE", "BOOL", "DECIMAL(22,2)"];
    let columns: String = types.iter().enumerate().map(|(position, kind)| format!(", c{position} {kind}")).collect();
    demo.sql(&format!("CREATE TABLE t (ts TIMESTAMP{columns})"));
    let numbers =
        "0 -7 128 2. 1e2 -2.5 0.1 16777217 -9223372036854775808 18446744073709551615 18446744073709551616 4e38";
    for (column, kind) in types.iter().enumerate() {
        for number in numbers.split(' ') {
            let stored = ["?", " ?", "? /**/", "'?'", "(?)"].map(|form| {
                let insert = format!("INSERT INTO t (ts, c{column}) VALUES (1,{})", form.replace('?', number));
                demo.0.try_sql_in("demo", &insert).ok().map(|_| demo.sql(&format!("SELECT c{column} FROM t")))
            });
            assert!(stored.iter().all(|value| *value == stored[0]), "{number} as {kind}: {stored:?}");
        }
    }
}

#[test]
fn a_table_that_was_dropped_and_made_again_gets_its_rows() {
    let demo = Demo::start();
    demo.all(&[TANKS, "CREATE STABLE other (ts TIMESTAMP, flag BOOL) TAGS (bay INT)"]);
    // One connection stays on one core, which remembers the id of `t` from each write.
    for (change, insert, row) in [
        ("RESET QUERY CACHE", "t USING tanks TAGS (1) VALUES (NOW, 1, 'a')", json!([1, "a"])),
        ("DROP TABLE t", "t USING tanks TAGS (2) VALUES (NOW, 2, 'b')", json!([2, "b"])),
        ("DROP TABLE t", "t USING other TAGS (3) VALUES (NOW, true)", json!([true])),
        ("DROP STABLE other", "tanks (tbname, ts, litres) VALUES ('t', NOW, 4)", json!([4, null])),
    ] {
        demo.all(&[change, &format!("INSERT INTO {insert}")]);
        assert_eq!(demo.sql("SELECT * FROM t")[0].as_array().unwrap()[1..], row.as_array().unwrap()[..]);
    }
    demo.sql("DROP TABLE t");
    demo.refuses(&[("INSERT INTO t VALUES (NOW, 5, 'e')", 0x2603, "`t`")]);
    demo.all(&["INSERT INTO t USING tanks TAGS (1) VALUES (NOW, 1, 'a')", "DROP TABLE t"]);
    demo.all(&["CREATE TABLE t (ts TIMESTAMP, word VARCHAR(4))", "INSERT INTO t VALUES (NOW, 'new')"]);
    assert_eq!(demo.sql("SELECT word FROM t"), json!([["new"]]));
}

#[test]
fn random_inserts_and_deletes_agree_with_a_map() {
    const START: i64 = 1_700_000_000_000;
    let (demo, mut rng) = (Demo::start(), seeded_rng());
    demo.sql("CREATE STABLE s (ts TIMESTAMP, k TINYINT PRIMARY KEY, a INT, b INT) TAGS (n INT)");
    let mut model: BTreeMap<(u8, i64, u8), [Option<i32>; 2]> = BTreeMap::new();
    for _ in 0..60 {
        let (mut sql, mut written) = ("INSERT INTO".to_owned(), std::collections::BTreeSet::new());
        for _ in 0..rng.usize(1..6) {
            let (table, column) = (rng.u8(..4), rng.usize(..2));
            let (name, through_supertable) = (["a", "b"][column], rng.bool());
            sql += &match through_supertable {
                true => format!(" s (tbname, n, {name}, k, ts) VALUES"),
                false => format!(" t{table} USING s TAGS ({table}) ({name}, k, ts) VALUES"),
            };
            for _ in 0..rng.usize(1..8) {
                let (key, value) = ((table, START + rng.i64(0..8), rng.u8(..2)), rng.bool().then(|| rng.i32(..)));
                let prefix = if through_supertable { format!("'t{table}', {table}, ") } else { String::new() };
                sql += &format!(" ({prefix}{}, {}, {})", json!(value), key.2, key.1);
                if written.insert(key) || value.is_some() {
                    model.entry(key).or_default()[column] = value;
                }
            }
        }
        assert_eq!(demo.sql(&sql), json!([[written.len()]]), "{sql}");

        let (tables, first, before) = (rng.u8(..4), START + rng.i64(0..8), model.len());
        model.retain(|&(table, time, _), _| !(table > tables && (first..first + 2).contains(&time)));
        let delete = format!("DELETE FROM s WHERE n > {tables} AND ts >= {first} AND NOT ts > {first} + 1");
        assert_eq!(demo.sql(&delete), json!([[before - model.len()]]), "{delete}");
        let rows: Vec<_> = model.iter().map(|((table, time, k), [a, b])| json!([table, time, k, a, b])).collect();
        assert_eq!(demo.sql("SELECT n, CAST(ts AS BIGINT), k, a, b FROM s ORDER BY 1, 2, 3"), json!(rows));
    }
}

#[test]
fn normal_tables_may_be_named_before_each_row() {
    let demo = Demo::start();
    demo.all(&["CREATE TABLE a (ts TIMESTAMP, v INT)", "CREATE TABLE b (ts TIMESTAMP, s VARCHAR(8), v INT)"]);
    let targets = (0..300).map(|n| match n % 3 {
        0 => format!(" b VALUES (NOW + {n}s, 'x', {n})"),
        _ => format!(" a VALUES (NOW + {n}s, {n})"),
    });
    assert_eq!(demo.sql(&format!("INSERT INTO{}", targets.collect::<String>())), json!([[300]]));
    assert_eq!(demo.sql("SELECT count(*), last(v) FROM a"), json!([[200, 299]]));
    assert_eq!(demo.sql("SELECT count(s), last(v) FROM b"), json!([[100, 297]]));
}

#[test]
fn a_statement_of_several_frames_keeps_its_order() {
    let demo = Demo::start();
    demo.sql("CREATE STABLE s (ts TIMESTAMP, round INT, filler VARCHAR(4000)) TAGS (n INT)");
    let (filler, mut sql) = ("x".repeat(4000), "INSERT INTO".to_owned());
    for round in 0..3 {
        sql += " c USING s TAGS (1) VALUES";
        sql.extend((0..400).map(|row| format!("({}, {round}, '{filler}')", 1_700_000_000_000_i64 + row)));
    }
    assert_eq!(demo.sql(&sql), json!([[400]]));
    assert_eq!(demo.sql("SELECT count(*), min(round) FROM c"), json!([[400, 2]]));
}

#[test]
fn a_query_writes_across_precisions_and_creates_children() {
    let demo = Demo::start();
    demo.all(&[
        TANKS,
        "INSERT INTO a USING tanks TAGS (1) VALUES (1700000000001, 1, 'x') b USING tanks TAGS (2) VALUES (1700000000002, 2, NULL)",
        "CREATE DATABASE fine PRECISION 'ns' KEEP 36500 VGROUPS 2",
        "CREATE STABLE fine.copy (ts TIMESTAMP, half DECIMAL(4,1)) TAGS (bay VARCHAR(2))",
    ]);
    let copy =
        "INSERT INTO fine.copy (tbname, bay, ts, half) SELECT concat(tbname, '_copy'), bay, ts, litres / 2 FROM tanks";
    assert_eq!(demo.sql(copy), json!([[2]]));
    assert_eq!(
        demo.sql("SELECT tbname, bay, CAST(ts AS BIGINT), half FROM fine.copy ORDER BY ts"),
        json!([
            ["a_copy", "1", 1_700_000_000_001_000_000_i64, "0.5"],
            ["b_copy", "2", 1_700_000_000_002_000_000_i64, "1.0"]
        ])
    );
    assert_eq!(demo.sql("INSERT INTO a SELECT ts + 1s, litres, note FROM a"), json!([[1]]));
    demo.refuses(&[("INSERT INTO a SELECT ts FROM b WHERE false", 0x263F, "1 columns were given for 3")]);
}

#[test]
fn a_delete_that_is_not_one_range_removes_nothing() {
    let demo = Demo::start();
    demo.all(&[TANKS, "INSERT INTO a USING tanks TAGS (1) VALUES (1700000000001, 1, '') (1700000000002, 2, '')"]);
    for condition in
        ["litres = 1", "ts <> 5", "ts = 1 OR ts = 1800000000000", "ts IN (1, 1800000000000)", "bay = 2 OR ts < 5"]
    {
        demo.refuses(&[(&format!("DELETE FROM tanks WHERE {condition}"), 0x2655, "one range of `ts`")]);
    }
    for condition in ["ts > NULL", "bay = NULL", "tbname = 'b'", "NOT bay = 1", "1 = 0"] {
        assert_eq!(demo.sql(&format!("DELETE FROM tanks WHERE {condition}")), json!([[0]]));
        assert_eq!(demo.sql(&format!("DELETE FROM a WHERE {condition}")), json!([[0]]));
    }
    assert_eq!(demo.sql("DELETE FROM tanks WHERE tbname LIKE 'A'"), json!([[2]]));
}
