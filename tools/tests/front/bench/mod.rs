//! `tidemill bench`.

mod jobs;
mod peer;

use std::process::Command;

use serde_json::{Value, json};

use crate::assert_contains;
use crate::shell::finished;
use crate::support::{Server, tidemill};

const INTERFACES: [&str; 8] =
    ["native", "sql", "rest --gzip", "line", "line-http", "stmt2-ws", "taosc -Z 1", "line-ws"];

fn bench(flags: &str) -> Command {
    let mut command = tidemill();
    command.arg("bench").args(flags.split_whitespace()).env_remove("TIDEMILL_PASSWORD");
    command
}

pub fn bench_on(server: &Server, flags: &str) -> Command {
    bench(&format!("-P {} --http-port {} {flags}", server.port(), server.http_port()))
}

#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let (status, out, errors) = finished(command);
    assert_eq!(status, 0, "{command:?}: {errors}");
    out
}

/// Runs the command, and gives its JSON report.
#[track_caller]
fn figures(server: &Server, command: &mut Command) -> Value {
    let path = server.scratch_dir().join("figures.json");
    succeed(command.arg("-j").arg(&path));
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

fn each(list: &Value, key: &str) -> Value {
    list.as_array().unwrap().iter().map(|entry| entry[key].clone()).collect()
}

#[test]
fn every_interface_and_order_stores_the_same_rows() {
    let server = Server::start();
    let workloads = [
        (
            "meters",
            "SELECT count(*), sum(voltage), sum(round(`current` * 100)), first(_rowts), last(_rowts) FROM test.meters",
        ),
        (
            "cpu-only --shape sparse,long-floats",
            "SELECT count(*), max(usage_user), count(usage_guest_nice), last(_rowts), count(rack) FROM test.cpu",
        ),
        (
            "iot",
            "SELECT count(*), count(latitude), max(longitude), sum(heading), sum(load_capacity) FROM test.readings",
        ),
    ];
    for (workload, sql) in workloads {
        let orders = [
            "-T 1",
            "-B 7 -T 3 --auto-create",
            "-O 20 -R 1d -r 1000",
            "-O 50 -B 1 -T 20",
            "-B 50 -i 1 -T 2",
            "--prepare -r 99 -T 2 --auto-create",
            "-B 0 -r 500 -T 2",
            "--prepare 8MiB -T 1",
        ];
        let stored = INTERFACES.iter().zip(orders).map(|(interface, order)| {
            let flags = format!("-y -v 1 --verify --workload {workload} -t 11 -n 120 -I {interface} {order}");
            assert_contains(&succeed(&mut bench_on(&server, &flags)), "Counted back ");
            server.sql(sql)
        });
        let stored: Vec<Value> = stored.collect();
        let rows = if workload == "iot" { 1120..1230 } else { 1320..1321 };
        assert!(rows.contains(&stored[0][0][0].as_u64().unwrap()), "{stored:?}");
        assert!(stored.iter().all(|found| *found == stored[0]), "{stored:#?}");
    }
}

#[test]
fn flags_shape_the_data_and_the_report() {
    let (server, types) = (Server::start(), "BOOL,TINYINT,UBIGINT,DOUBLE,TIMESTAMP,NCHAR(40),BINARY");
    let report = server.scratch_dir().join("report.json");
    let flags =
        format!("-d own -m s -t 3 -n 50 -r 20 -T 1 -s 2020-01-01T00:00:00Z -S 2s -b {types} -l 8 -A INT,NCHAR -w 5");
    for interface in INTERFACES.iter().rev() {
        let out = succeed(bench_on(&server, &format!("{flags} -I {interface} -y -v 3 -x")).arg("-j").arg(&report));
        assert_contains(&out, "Wrote 150 rows in ");
        assert_contains(&out, "SELECT count(*) FROM meters gave 150 in ");
    }
    let last = server.sql("SELECT last(ts), last(char_length(c5)), last(length(c6)), count(c7) FROM own.s2");
    assert_eq!(last, json!([["2020-01-01T00:01:38.000Z", 40, 5, 50]]));
    let report: Value = serde_json::from_slice(&std::fs::read(report).unwrap()).unwrap();
    assert_eq!((&report["rows"], &report["requests"]), (&json!(150), &json!(8)));
    assert!(report["latency_ms"]["p99"].as_f64() >= report["latency_ms"]["p50"].as_f64());

    assert_contains(&finished(&mut bench_on(&server, &flags)).2, "give -y to drop it");
    succeed(&mut bench_on(&server, &format!("{} -U", flags.replace("2020", "2021"))));
    assert_eq!(server.count("SELECT count(*) FROM own.meters"), 300);
    succeed(&mut bench(&format!("--http-port {} -U -d fresh -t 1 -n 2 -I line-http", server.http_port())));
    assert_eq!(server.count("SELECT count(*) FROM fresh.meters"), 2);
    for interface in ["native", "rest", "stmt2-ws"] {
        let (status, _, errors) = finished(&mut bench_on(&server, &format!("-d own -m absent -t 1 -U -I {interface}")));
        assert_eq!(status, 1);
        assert_contains(&errors, "stopped after 0 rows");
    }
}

#[test]
fn normal_tables_take_some_columns_of_a_small_pool() {
    let server = Server::start();
    for interface in ["native", "sql", "stmt2 -Z 1"] {
        let flags = format!("-y -N -t 2 -n 40 -b NCHAR(3),INT,INT -L 2 -F 1 -C -E --verify -I {interface}");
        assert_contains(&succeed(&mut bench_on(&server, &flags)), "Counted back 80 rows");
        let found = server.sql("SELECT min(ascii(c0)) > 127, spread(c1), count(c1), count(c2) FROM test.d1");
        assert_eq!(found, json!([[true, 0, 40, 0]]));
    }
    assert_eq!(server.sql("SHOW test.STABLES"), json!([]));
}

#[test]
fn a_range_of_many_tables_is_written_and_counted() {
    let server = Server::start();
    // More than one wave of tables.
    succeed(&mut bench_on(&server, "-y -t 17000 -n 1 -T 1 -r 1000 --auto-create --verify -A BOOL"));
    let active = "-U --first-table 16990 -t 10 -n 3 -B 1 --verify";
    assert_contains(&succeed(&mut bench_on(&server, active)), "The other 10 cannot be told from the 17000");
    assert_eq!(server.sql("SELECT count(*) FROM test.d16990"), json!([[3]]));
    assert_eq!(server.count("SELECT count(*) FROM test.meters"), 17_020);
    assert_contains(&finished(&mut bench_on(&server, "-U -t 9 --prepare 1KiB")).2, "raise --prepare");
}

#[test]
fn the_count_shows_rows_that_are_gone() {
    let server = Server::start();
    let mut command = bench_on(&server, "-y -t 1 -n 40 -r 1 --rate 100 --verify --beside");
    let (status, _, errors) = finished(command.arg("DELETE FROM meters"));
    assert_eq!(status, 1);
    assert_contains(&errors, "40 rows were acknowledged, but the count went from 0 to ");
}

#[test]
fn tsbs_queries_find_the_same_rows_however_they_were_written() {
    let server = Server::start();
    for (workload, names, count) in [("cpu-only", "all,table-by-name,table-by-tag", 18), ("iot", "all", 13)] {
        let flags = format!("--workload {workload} -t 12 -n 150 -S 10m -T 2 -q {names} --query-times 3");
        let ways =
            ["-y -I native", "-y -I line-http --query-mode rest", "--no-write --query-threads 2 --query-rate 1000"];
        let rows = ways.map(|way| {
            let queries = &figures(&server, &mut bench_on(&server, &format!("{flags} {way}")))["queries"];
            assert_eq!(each(queries, "runs"), json!(vec![3; count]));
            each(queries, "rows")
        });
        assert!(rows[0] == rows[1] && rows[1] == rows[2], "{rows:?}");
        let answered = rows[0].as_array().unwrap().iter().filter(|rows| **rows != 0).count();
        assert!(answered + 4 >= count, "{}", rows[0]);
    }
    assert_contains(&finished(&mut bench_on(&server, "--workload iot -q lastpoint")).2, "no query is called");
}

#[test]
fn a_query_runs_beside_writes_at_a_fixed_rate_until_the_time_is_up() {
    let server = Server::start();
    let flags =
        "-y --workload cpu-only -t 10 -T 2 -r 10 -I line --rate 1000 --duration 500 --beside lastpoint --verify";
    let report = figures(&server, &mut bench_on(&server, flags));
    assert_eq!((&report["rows"], &report["loads"][0]["counted"]["after"]), (&json!(500), &json!(500)));
    assert_eq!(report["beside"][0]["first_run_rows"], 10);
}
