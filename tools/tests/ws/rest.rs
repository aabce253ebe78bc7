//! What Grafana's plugin and JDBC ask of their own accord.

use serde_json::json;

use crate::server_with;

#[test]
fn grafana_connects_and_its_macros_run() {
    let server = server_with(&["CREATE TABLE t (ts TIMESTAMP, v INT)", "INSERT INTO t VALUES (1000, 1) (1600, 3)"]);
    assert!(server.sql("select server_version()")[0][0].as_str().unwrap().starts_with('3'));
    assert!(server.post("/rest/sql?token=", "show databases").table().unwrap().rows.contains(&vec![json!("d")]));
    let panel = "select _wstart, avg(v) from d.t where ts >= '1970-01-01T00:00:01Z' and \
        ts <= '1970-01-01T00:00:01.999999999Z' interval(0.5s) fill(null)";
    assert_eq!(server.sql(panel), json!([["1970-01-01T00:00:01.000Z", 1], ["1970-01-01T00:00:01.500Z", 3]]));
}

#[test]
fn jdbc_finds_its_metadata() {
    let server = server_with(&[
        "CREATE STABLE s (ts TIMESTAMP, v INT) TAGS (site INT)",
        "CREATE TABLE t (ts TIMESTAMP, v INT)",
        "CREATE VIEW w AS SELECT * FROM t",
    ]);
    let statements = [
        "select server_version() as version",
        "SHOW CLUSTER ALIVE",
        "show user databases",
        "show normal `d`.tables",
        "show `d`.stables",
        "show `d`.views",
        "select name, `precision` from information_schema.ins_databases",
        "select stable_name, db_name from information_schema.ins_stables",
        "select table_name, db_name, stable_name from information_schema.ins_tables",
        "select view_name, db_name from information_schema.ins_views",
        "select table_name, db_name, table_type, col_name, col_type, col_length from information_schema.ins_columns",
        "select version, (expire_time < now) from information_schema.ins_cluster",
    ];
    statements.into_iter().for_each(|sql| assert_ne!(server.sql(sql), json!([]), "{sql}"));
    assert_eq!(server.sql("SHOW CLUSTER ALIVE"), json!([[1]]));
}
