//! The ways in, end to end: HTTP, the line port, the native protocol, the shell, files and the load generator.

mod backup;
mod bench;
mod export;
mod import;
mod influx;
mod line_port;
mod native;
mod queries;
mod rest;
mod shell;
#[path = "../support/mod.rs"]
pub mod support;
mod topics;

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use support::{Http, PATIENCE, Server};
use tidemill_net::driver::{Client, Settings};

/// Its result is far larger than a socket's buffers, so it runs for as long as its client does not read.
const HUGE_QUERY: &str = "SELECT s, s, s, s, s, s, s, s FROM wide.t";

/// A server with the table of [`HUGE_QUERY`]: 100 rows of 60,000 bytes.
fn server_with_wide_rows(flags: &[&str]) -> Server {
    let server = Server::start_with(flags);
    server.sql("CREATE DATABASE wide KEEP 36500 VGROUPS 1");
    server.sql("CREATE TABLE wide.t (ts TIMESTAMP, s VARCHAR(60000))");
    let text = "x".repeat(60_000);
    for tens in 0..10 {
        let rows: String = (0..10).map(|ones| format!("({tens}{ones}, '{text}')")).collect();
        server.sql(&format!("INSERT INTO wide.t VALUES {rows}"));
    }
    server
}

fn settings(server: &Server) -> Settings {
    Settings { port: server.port(), reply_timeout: Some(PATIENCE), ..Settings::default() }
}

fn driver(server: &Server) -> Client {
    Client::connect(&settings(server)).unwrap()
}

/// A bare connection on which `bytes` have been sent.
fn open(port: u16, bytes: impl AsRef<[u8]>) -> TcpStream {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(bytes.as_ref()).unwrap();
    stream
}

/// The head of root's last request on a connection.
fn post_head(path: &str, header: &str) -> String {
    let (name, login) = Http::LOGIN;
    format!("POST {path} HTTP/1.1\r\nHost: test\r\n{name}: {login}\r\nConnection: close\r\n{header}\r\n\r\n")
}

fn read_to_close(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

#[track_caller]
fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text:.2000}");
}
