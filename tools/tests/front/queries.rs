//! Seeing and stopping statements.

use std::net::TcpStream;

use tidemill_core::Code;

use crate::support::{Server, wait_for, wait_until};
use crate::{HUGE_QUERY, assert_contains, driver, open, post_head, read_to_close, server_with_wide_rows};

/// The name by which KILL QUERY knows the huge query, while it runs.
pub fn huge_query_id(server: &Server) -> Option<String> {
    let shown = server.try_sql("SHOW QUERIES").unwrap();
    let id = shown.columns.iter().position(|(name, _)| name == "kill_id").unwrap();
    let row = shown.rows.iter().find(|row| row.iter().any(|cell| cell == HUGE_QUERY))?;
    Some(row[id].as_str().unwrap().to_owned())
}

/// Returns once the result has begun to arrive.
fn start_huge_query(server: &Server) -> TcpStream {
    let head = post_head("/rest/sql", &format!("Content-Length: {}", HUGE_QUERY.len()));
    let stream = open(server.http_port(), head + HUGE_QUERY);
    stream.peek(&mut [0]).unwrap();
    stream
}

fn kill_huge_query(server: &Server) {
    let id = wait_for("the query to be listed", || huge_query_id(server));
    server.sql(&format!("KILL QUERY '{id}'"));
    wait_until("the query to end", || huge_query_id(server).is_none());
}

#[test]
fn a_result_that_is_killed_midway_cannot_pass_for_whole() {
    let server = server_with_wide_rows(&[]);
    let stream = start_huge_query(&server);
    kill_huge_query(&server);
    let reply = read_to_close(stream);
    assert_contains(&reply[reply.len() - 200..], "the query was killed");
    assert!(reply.starts_with("HTTP/1.1 200") && !reply.ends_with("0\r\n\r\n") && !reply.contains(r#""rows":"#));

    let mut client = driver(&server);
    let rows = client.query(HUGE_QUERY).unwrap();
    kill_huge_query(&server);
    assert_eq!(rows.gather().unwrap_err().code, Code::QUERY_KILLED);
    assert_eq!(client.query("SELECT ts FROM wide.t").unwrap().gather().unwrap().rows, 100);
}

#[test]
fn a_query_ends_when_its_client_loses_interest() {
    let server = server_with_wide_rows(&[]);
    let stream = start_huge_query(&server);
    assert!(huge_query_id(&server).is_some());
    drop(stream);
    wait_until("the query to end", || huge_query_id(&server).is_none());

    let mut client = driver(&server);
    std::mem::forget(client.query(HUGE_QUERY).unwrap());
    assert!(huge_query_id(&server).is_some());
    drop(client);
    wait_until("the query to end", || huge_query_id(&server).is_none());

    let mut client = driver(&server);
    drop(client.query(HUGE_QUERY).unwrap());
    assert_eq!(server.metric("tidemill_statements_failed_total"), 1);
    assert_eq!(client.query("SELECT 1").unwrap().gather().unwrap().rows, 1);
}

#[test]
fn a_query_ends_when_its_time_is_up() {
    let mut server = server_with_wide_rows(&[]);
    server.flags.extend(["--query-timeout".to_owned(), "1".to_owned()]);
    server.restart();
    let mut client = driver(&server);
    let rows = client.query(HUGE_QUERY);
    wait_until("the time to be up", || server.metric("tidemill_statements_failed_total") == 1);
    assert_eq!(rows.and_then(|rows| rows.gather()).unwrap_err().code, Code::TIMED_OUT);
}
