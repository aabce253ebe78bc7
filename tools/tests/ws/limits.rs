//! What one socket may hold.

use std::io::Write;

use serde_json::json;
use tidemill_core::DataType;
use tungstenite::Message;

use crate::statements::table;
use crate::support::{Server, wait_until};
use crate::{FETCH, Socket, assert_refused, fill, ints, server_with, server_with_wide_rows, succeeded};

#[test]
fn a_message_that_is_too_long_closes_the_socket_before_it_is_read() {
    let server = server_with(&[]);
    for (mut socket, bytes_max) in [(Socket::open(&server), 64_u64 << 10), (Socket::logged_in(&server), 64 << 20)] {
        let header = [&[0x82, 0xFF][..], &(bytes_max + 1).to_be_bytes(), &[0; 4]].concat();
        socket.0.get_mut().write_all(&header).unwrap();
        let reason = format!("the message is longer than {} KiB; send less at once", bytes_max >> 10);
        assert_eq!(socket.closing(), (1009, reason));
    }
}

#[test]
fn open_results_and_statements_are_counted() {
    let server = server_with(&[]);
    let mut socket = Socket::logged_in(&server);
    let results: Vec<_> = (0..256).map(|_| socket.query("SELECT 1")).collect();
    assert_refused(socket.ask("query", json!({ "sql": "SELECT 1" })), "256 open results");
    assert_eq!(socket.read_all(results[0]), json!([[1]]));
    socket.query("SELECT 1");

    let statements: Vec<_> = (0..1024).map(|_| socket.ok("init", json!({}))["stmt_id"].take()).collect();
    assert_refused(socket.ask("init", json!({})), "1024 open statements");
    socket.send("close", json!({ "stmt_id": statements[0] }));
    socket.ok("init", json!({}));
}

#[test]
fn bound_rows_take_at_most_a_share_of_the_memory() {
    let server =
        fill(Server::start_with(&["--cores", "1", "--memory", "64MiB"]), &["CREATE TABLE t (ts TIMESTAMP, v INT)"]);
    let mut socket = Socket::logged_in(&server);
    let (statement, _) = socket.prepare("INSERT INTO t VALUES (?, 1)");
    let tables = [table("", &[], &[ints(DataType::Timestamp, 0..120_000)])];
    let mut bind = || {
        socket.send_tables(&statement, &tables);
        socket.reply()
    };
    succeeded(bind());
    succeeded(bind());
    assert_refused(bind(), "execute or close some first");
    assert_eq!(socket.ok("stmt2_exec", statement.clone())["affected"], 120_000);
    socket.send_tables(&statement, &tables);
    succeeded(socket.reply());
}

#[test]
fn a_client_that_does_not_read_is_not_read() {
    let server = server_with_wide_rows();
    let mut socket = Socket::logged_in(&server);
    // These blocks are far more than the socket's buffers and the requests in flight can hold.
    let results: Vec<_> = (0..30).map(|_| socket.query("SELECT s FROM t")).collect();
    for &id in &results {
        (0..4).for_each(|_| socket.send_binary([u64::MAX - 1, id, FETCH], &[1, 0]));
    }
    socket.send_query(1, "CREATE DATABASE late");
    let is_created = || server.try_sql("USE late").is_ok();
    for _ in 0..20 {
        assert_eq!(server.count("SELECT count(*) FROM d.t"), 100);
        assert!(!is_created());
    }
    assert_eq!((0..121).filter(|_| socket.next().is_binary()).count(), 120);
    wait_until("the last request", is_created);
}

#[test]
fn what_a_client_leaves_lying_is_taken_back() {
    let mut server = server_with_wide_rows();
    server.flags = ["--idle-timeout", "3", "--stall-timeout", "3"].map(String::from).into();
    server.restart();
    let is_running = |sql: &str| server.sql("SHOW QUERIES").to_string().contains(sql);

    let mut busy = Socket::logged_in(&server);
    let (statement, _) = busy.prepare("INSERT INTO t (ts) VALUES (?)");
    busy.send_tables(&statement, &[table("", &[], &[ints(DataType::Timestamp, [1000])])]);
    succeeded(busy.reply());
    // Each result is left for the idle time, so by the end of the second the rows have been left for twice that.
    for _ in 0..2 {
        let id = busy.query("SELECT s FROM t");
        wait_until("the result to be dropped", || {
            busy.ok("version", json!({}));
            !is_running("SELECT s FROM t")
        });
        assert_eq!(busy.fetch(id), Err(0x0019));
    }
    assert_refused(busy.ask("stmt2_exec", statement), "bind them all again");

    let (mut stranger, mut deaf) = (Socket::open(&server), Socket::logged_in(&server));
    // One row of 30 MB, which no socket's buffers hold.
    let id = deaf.query(&format!("SELECT {} FROM t WHERE ts = 0", ["s"; 1000].join(", ")));
    deaf.send_binary([1, id, FETCH], &[1, 0]);
    let (code, reason) = stranger.closing();
    assert!(code == 1008 && reason.contains("no login"), "{reason}");
    // Only a write can tell that the server has hung up without reading what it sent.
    wait_until("the deaf client to be dropped", || deaf.0.send(Message::Ping("".into())).is_err());
}

#[test]
fn a_stopping_node_says_so() {
    let mut server = server_with(&[]);
    let mut sockets = [Socket::open(&server), Socket::logged_in(&server)];
    server.signal(libc::SIGTERM);
    sockets.iter_mut().for_each(|socket| assert_eq!(socket.closing(), (1001, "the node is stopping".into())));
    drop(sockets);
    assert!(server.wait().success());
}
