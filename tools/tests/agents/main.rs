//! The routes of InfluxDB's, OpenTSDB's and Prometheus's agents, end to end.

pub mod fuzzed;
mod influx;
mod opentsdb;
mod prometheus;
#[path = "../support/mod.rs"]
pub mod support;

use serde_json::Value;
use support::{Reply, Server};

#[track_caller]
fn assert_status(reply: &Reply, status: u16) {
    assert_eq!(reply.status, status, "{}", reply.text());
}

#[track_caller]
fn assert_refused(reply: &Reply, status: u16, cause: &str) {
    assert_status(reply, status);
    assert!(reply.text().contains(cause), "{cause:?} is not in:\n{:.2000}", reply.text());
}

/// Each column and tag as `name TYPE`.
fn layout(server: &Server, table: &str) -> Vec<String> {
    let shown = |row: &Value| format!("{} {}", row[0].as_str().unwrap(), row[1].as_str().unwrap());
    server.sql(&format!("DESCRIBE {table}")).as_array().unwrap().iter().map(shown).collect()
}

#[test]
fn no_route_serves_a_missing_or_wrong_login_or_a_wrong_method() {
    let server = Server::start();
    let paths = [
        "/write?db=d",
        "/api/v2/write?bucket=d",
        "/api/v3/write_lp?db=d",
        "/query?q=CREATE+DATABASE+d",
        "/api/v3/configure/database",
        "/opentsdb/v1/put/telnet/d",
        "/opentsdb/v1/put/json/d",
        "/prometheus/v1/remote_write/d",
        "/prometheus/v1/remote_read/d",
    ];
    for path in paths {
        let send = |method, headers: &[_]| server.try_send(method, path, headers, b"m v=1").unwrap();
        assert_refused(&send("POST", &[]), 401, "Authorization");
        assert_refused(&send("PUT", &[support::Http::LOGIN]), 405, "POST");
    }
    let wrong = server.try_send("POST", paths[1], &[("Authorization", "Token root:wrong")], b"m v=1").unwrap();
    assert_refused(&wrong, 401, "password");
    assert_eq!(server.sql("SHOW USER DATABASES"), serde_json::json!([]));
}
