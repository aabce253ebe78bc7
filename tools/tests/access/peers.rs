//! Clients that stall, idle or come in crowds are cut off, and the others are served meanwhile.

use std::io::{Read, Write};

use tidemill_core::Code;

use crate::support::{Http, Server, wait_for, wait_until};
use crate::{assert_contains, driver, open, read_to_close, server_with_farm};

/// Some hundred megabytes from the one row of `farm.notes`.
pub const HUGE_QUERY: &str = "SELECT _wstart, repeat('x', 1000), max(n) FROM farm.notes WHERE ts BETWEEN 0 AND 500000 \
                              INTERVAL(1a) FILL(PREV)";

fn post(path: &str, length: usize, body: &str) -> String {
    let (name, login) = Http::LOGIN;
    format!("POST {path} HTTP/1.1\r\nHost: test\r\n{name}: {login}\r\nContent-Length: {length}\r\n\r\n{body}")
}

fn running_queries(server: &Server) -> u64 {
    server.count("SELECT count(*) FROM performance_schema.perf_queries") - 1
}

#[test]
fn whoever_stalls_before_or_within_a_request_is_cut_off() {
    let server = Server::start_with(&["--stall-timeout", "2"]);
    let mut patient = driver(&server, "root", "taosdata").unwrap();
    let silent = [
        open(server.http_port(), ""),
        open(server.http_port(), "POST /rest/sql HTTP/1.1\r\nHost"),
        open(server.port(), ""),
        open(server.port(), "T"),
    ];
    let half_sent = open(server.http_port(), post("/rest/sql", 100, "CREATE DATABASE half"));
    silent.into_iter().for_each(|stream| assert_eq!(read_to_close(stream), ""));
    assert_contains(&read_to_close(half_sent), "408 Request Timeout");
    assert_eq!(patient.query("SHOW USER DATABASES").unwrap().gather().unwrap().rows, 0);
}

#[test]
fn a_body_that_only_trickles_is_cut_off() {
    let server = Server::start_with(&["--stall-timeout", "2"]);
    let mut stream = open(server.http_port(), post("/rest/sql", 10 << 20, "SELECT"));
    stream.set_nonblocking(true).unwrap();
    let mut status = [0; 12];
    wait_until("the server to give up", || stream.read(&mut status).is_ok() || stream.write_all(b" ").is_err());
    assert_eq!(&status, b"HTTP/1.1 408");
}

#[test]
fn an_idle_timeout_holds_on_every_port_and_for_unread_results() {
    let mut server = server_with_farm();
    server.flags = vec!["--idle-timeout".into(), "2".into()];
    server.restart();
    let [mut unused, mut unread] = [0; 2].map(|_| driver(&server, "root", "taosdata").unwrap());
    let rows = unread.query(HUGE_QUERY).unwrap();
    let unread_http = open(server.http_port(), post("/rest/sql", HUGE_QUERY.len(), HUGE_QUERY));
    let idle = [
        open(server.http_port(), "GET /-/ping HTTP/1.1\r\nHost: test\r\n\r\n"),
        open(server.line_port(), ""),
        open(server.line_port(), "m v=1 1\n"),
        open(server.line_port(), "m v=2 2\nm v=3"),
    ];
    idle.into_iter().for_each(|stream| drop(read_to_close(stream)));
    wait_until("the unread results to end", || {
        server.client().count("SELECT count(*) FROM performance_schema.perf_queries") == 1
    });
    assert_eq!(rows.gather().unwrap_err().code, Code::UNREACHABLE);
    assert!(!read_to_close(unread_http).ends_with("0\r\n\r\n"));
    assert_eq!(unused.query("SELECT 1").err().map(|error| error.code), Some(Code::UNREACHABLE));
    assert_eq!(server.client().sql("SELECT sum(v) FROM lines.m")[0][0], 3);
}

#[test]
fn unread_results_give_up_their_memory_to_a_client_that_needs_it() {
    let mut server = server_with_farm();
    server.flags = ["--cores", "1", "--memory", "64MiB"].map(String::from).into();
    server.restart();
    let mut clients: Vec<_> = (0..10).map(|_| driver(&server, "root", "taosdata").unwrap()).collect();
    let stalled: Vec<_> = clients.iter_mut().filter_map(|client| client.query(HUGE_QUERY).ok()).collect();
    // Each holds megabytes, of the six that requests have.
    assert!(stalled.len() > 8 && running_queries(&server) <= 8);
    let over_http: Vec<_> =
        (0..12).map(|_| open(server.http_port(), post("/rest/sql", HUGE_QUERY.len(), HUGE_QUERY))).collect();
    over_http.iter().for_each(|stream| assert_eq!(stream.peek(&mut [0]).unwrap(), 1));
    wait_until("some results to be cut off or refused", || running_queries(&server) <= 8);
    let large = format!("SELECT 1{}", " ".repeat(2 << 20));
    wait_for("room for a large statement", || server.try_post("/rest/sql", &large).ok()?.table().ok());
}

#[test]
fn connections_beyond_the_limit_are_told_so_on_any_port() {
    let server = Server::start_with(&["--max-connections", "4"]);
    let held: Vec<_> = (0..3).map(|_| wait_for("a place", || driver(&server, "root", "taosdata").ok())).collect();
    server.sql("SELECT 1");
    assert_contains(&driver(&server, "root", "taosdata").err().unwrap().message, "--max-connections");
    assert_contains(&read_to_close(open(server.http_port(), "")), "503 Service Unavailable");
    assert_eq!(read_to_close(open(server.line_port(), "")), "");
    drop(held);
    wait_for("a place", || driver(&server, "root", "taosdata").ok());
}

#[test]
fn a_message_beyond_its_limit_is_refused_unread() {
    let server = Server::start();
    let long_head = format!("GET /-/ping HTTP/1.1\r\nPadding: {}\r\n\r\n", "x".repeat(100 << 10));
    assert_contains(&read_to_close(open(server.http_port(), long_head)), "431");
    for path in ["/rest/sql", "/influxdb/v1/write?db=d"] {
        assert_contains(&read_to_close(open(server.http_port(), post(path, 1 << 40, ""))), "413");
    }
    assert_contains(&driver(&server, "root", &"x".repeat(100 << 10)).err().unwrap().message, "login of at most");
}
