//! Streams, on real nodes.

#[path = "../support/mod.rs"]
pub mod support;

mod convergence;
mod statements;
mod triggers;

use serde_json::{Value, json};
use support::{Http, PATIENCE, wait_until};

/// A whole number of days, so that every window of the tests starts on it.
const EPOCH: i64 = 1_728_000_000_000;

fn prepare(node: &Http, options: &str) {
    node.sql(&format!("CREATE DATABASE d KEEP 36500 {options}"));
    node.sql("CREATE STABLE d.m (ts TIMESTAMP, v INT) TAGS (site INT)");
}

/// Seconds after [`EPOCH`], and values.
fn insert(node: &Http, table: u32, rows: &[(i64, i64)]) {
    let rows: Vec<_> = rows.iter().map(|(second, value)| format!("({}, {value})", EPOCH + second * 1000)).collect();
    node.sql(&format!("INSERT INTO d.t{table} USING d.m TAGS ({}) VALUES {}", table % 2, rows.join(" ")));
}

#[track_caller]
fn await_answer(node: &Http, sql: &str, wanted: &Value) {
    let started = std::time::Instant::now();
    while node.sql_in("d", sql) != *wanted && started.elapsed() < PATIENCE {
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
    assert_eq!(node.sql_in("d", sql), *wanted, "{sql}\n{}", node.sql("SHOW STREAMS"));
}

/// Waits until every stream that runs has dealt with all that was written.
fn settle(node: &Http) {
    let behind = "SELECT stream_name FROM information_schema.ins_streams WHERE status <> 'paused' AND lag_entries > 0";
    wait_until("the streams to catch up", || node.sql(behind) == json!([]));
}
