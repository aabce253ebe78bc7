//! Precedence, the places of errors, and statements that are mangled or too deep.

use tidemill_core::Code;
use tidemill_core::testing::seeded_rng;

use super::*;
use crate::ast::{Expr, QueryBody};

const STATEMENTS: [&str; 12] = [
    "SELECT DISTINCT a.v + -1.5e3 AS x, CASE WHEN v IN (1, NULL) THEN 'it''s' ELSE `b` END FROM db.a WHERE NOT v LIKE '潮%'",
    "SELECT _wstart, avg(v) FROM t PARTITION BY tbname INTERVAL(1m, AUTO) SLIDING(10s) FILL(VALUE, 0) SLIMIT 1 LIMIT 2, 3",
    "SELECT trim(BOTH 'x' FROM s), cast(v AS DECIMAL(8, 2)), j->'k' FROM (SELECT * FROM t) UNION ALL (SELECT 1, 2, 3) ORDER BY 1",
    "SELECT * FROM a LEFT WINDOW JOIN b ON a.k = b.k WINDOW_OFFSET(-1s, 1s) JLIMIT 2 /* c */ -- d",
    "SELECT count(*) FROM t EVENT_WINDOW START WITH v BETWEEN 1 AND 2 END WITH v IS NOT NULL TRUE_FOR(3s)",
    "INSERT INTO a USING s (t) TAGS ('x)') TTL 3 (ts, v) VALUES (NOW() + 1s, 0x1f), (2, \"\\\"\") b VALUES (1, 2);",
    "CREATE STABLE IF NOT EXISTS s (ts TIMESTAMP, k INT PRIMARY KEY ENCODE 'simple8b') TAGS (t NCHAR(3)) COMMENT 'c'",
    "CREATE VTABLE v (x FROM db.a.x, b.y) USING s TAGS (1)",
    "ALTER TABLE a SET TAG t = -1, u = 'x'",
    "CREATE DATABASE d KEEP 10d, 20d, 30 PRECISION 'us'",
    "SHOW NORMAL db.TABLES LIKE 'a%'",
    "COMPACT db.VGROUPS IN (1, 2) START WITH '2024-01-01' END WITH NOW",
];

fn expression(sql: &str) -> Expr {
    Parser::whole(sql, Parser::expr).unwrap()
}

#[test]
fn operators_bind_as_documented() {
    for (bare, bracketed) in [
        ("a + b * -c - d", "(a + (b * (-c))) - d"),
        ("a & b + 1 | c = 2", "((a & (b + 1)) | c) = 2"),
        ("NOT a = 1 OR b AND c", "(NOT (a = 1)) OR (b AND c)"),
        ("a NOT BETWEEN 1 AND 2 AND -j->'k' < 0", "(NOT (a BETWEEN 1 AND 2)) AND ((-(j->'k')) < 0)"),
    ] {
        assert_eq!(expression(bare), expression(bracketed));
    }
}

#[test]
fn an_error_points_at_its_line_and_character() {
    let error = parse_statement("SELECT '潮',\n  '汐' + FROM t").unwrap_err();
    assert_eq!(error.message, "syntax error: expected an expression (line 2, column 9, near \"FROM t\")");
    assert!(parse_statement("SELEC 1").unwrap_err().message.contains("did you mean `SELECT`?"));
    assert_eq!(parse_statement("SELECT 1 < 2 = 1").unwrap_err().code, Code::SYNTAX);
    assert_eq!(parse_statement("SELECT 'open").unwrap_err().code, Code::INCOMPLETE_STATEMENT);
}

#[test]
fn keywords_are_names_where_that_is_not_ambiguous() {
    let query = parse_query("\u{FEFF}SELECT tags, value, interval AS end, t.from key FROM session t").unwrap();
    let QueryBody::Select(select) = query.body else { panic!("not a select") };
    assert_eq!(select.items.iter().map(|item| &item.name).collect::<Vec<_>>(), ["tags", "value", "end", "key"]);
}

#[test]
fn deep_statements_are_refused_on_a_small_stack() {
    let check = || {
        let units = ["(", "- ", "NOT ", "abs(", "1+", "CASE WHEN ", "a IN (", "1 AND (", "* FROM (SELECT ", "CAST("];
        let selects = units.map(|unit| format!("SELECT {}1", unit.repeat(100_000)));
        let others = [
            format!("SELECT j{}", "->'k'".repeat(100_000)),
            format!("SELECT * FROM a{}", " JOIN a".repeat(100_000)),
            format!("SELECT * FROM {}a", "(a, ".repeat(100_000)),
            format!("SELECT 1{}", " UNION SELECT 1".repeat(100_000)),
            format!("SELECT 1 IN (1{})", ",1".repeat(NODES_MAX)),
            "(".repeat(100_000),
        ];
        for sql in selects.iter().chain(&others) {
            assert_eq!(parse_statement(sql).unwrap_err().code, Code::STATEMENT_TOO_LONG, "{sql:.40}");
        }
        parse_statement(&format!("SELECT a = 0{}", " OR a = 1".repeat(50_000))).unwrap();
    };
    std::thread::Builder::new().stack_size(1 << 20).spawn(check).unwrap().join().unwrap();
}

#[test]
fn mangled_statements_give_a_tree_or_an_error_with_a_place() {
    let mut rng = seeded_rng();
    for sql in STATEMENTS {
        parse_statement(sql).unwrap();
    }
    for _ in 0..20_000 {
        let mut bytes = STATEMENTS[rng.usize(..STATEMENTS.len())].as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let (start, donor) = (rng.usize(..=bytes.len()), STATEMENTS[rng.usize(..STATEMENTS.len())].as_bytes());
            let inserted: Vec<u8> = match rng.bool() {
                true => donor.iter().copied().skip(rng.usize(..donor.len())).take(rng.usize(..12)).collect(),
                false => (0..rng.usize(..3)).map(|_| rng.u8(..)).collect(),
            };
            bytes.splice(start..bytes.len().min(start + rng.usize(..8)), inserted);
        }
        let sql = String::from_utf8_lossy(&bytes);
        if let Err(error) = parse_statement(&sql) {
            assert!(error.message.contains("(line "), "{sql}: {error}");
        }
    }
}
