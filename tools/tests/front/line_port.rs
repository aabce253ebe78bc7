//! Line protocol over bare TCP.

use std::io::Write;

use serde_json::json;

use crate::support::{Server, wait_until};
use crate::{assert_contains, open};

fn wait_for_stored(server: &Server, lines: u64) {
    wait_until("the lines to be stored", || server.metric("tidemill_line_port_lines_stored_total") == lines);
}

#[test]
fn rows_are_committed_at_a_pause_and_a_bad_line_only_counted() {
    let mut server = Server::start();
    let mut stream = open(server.line_port(), "m v=1i 1\nm v=\x1B[2J 2\nm v=3");
    wait_for_stored(&server, 1);
    stream.write_all(b"3i 3\nm v=4i 4").unwrap();
    wait_for_stored(&server, 2);
    drop(stream);
    wait_for_stored(&server, 3);
    assert_eq!(server.metric("tidemill_line_port_lines_refused_total"), 1);
    assert_contains(&server.stderr(), "refused line 2");
    assert!(!server.stderr().contains("\x1B[2J"));
    server.restart();
    assert_eq!(server.sql("SELECT v FROM lines.m ORDER BY _ts"), json!([[1], [33], [4]]));
}

#[test]
fn a_flood_of_bad_lines_is_counted_but_does_not_flood_the_log() {
    let server = Server::start_with(&["--line-db", "sensors"]);
    let lines: String = (0..50_000).map(|row| format!("m v={row}i {row}\nnonsense\n")).collect();
    let _still_open = open(server.line_port(), lines);
    wait_for_stored(&server, 50_000);
    wait_until("the refusals", || server.metric("tidemill_line_port_lines_refused_total") == 50_000);
    assert_eq!(server.count("SELECT count(*) FROM sensors.m"), 50_000);
    assert!(server.stderr().lines().count() < 300);
}
