//! When results appear, and which rows count.

use serde_json::json;

use crate::support::{Server, wait_until};
use crate::{await_answer, insert, prepare, settle};

fn create(server: &Server, name: &str, options: &str, window: &str) {
    let query = format!("SELECT _wstart, sum(v) x FROM m PARTITION BY tbname {window}");
    server.sql_in("d", &format!("CREATE STREAM {name} {options} INTO {name} AS {query}"));
}

#[test]
fn the_trigger_and_the_watermark_decide_what_is_written() {
    let server = Server::start();
    prepare(&server, "VGROUPS 1");
    insert(&server, 0, &[(-100, 1000)]);
    let streams = [
        ("closing", "", "INTERVAL(10s)", json!([[3]]), json!([[3], [4]])),
        ("at_once", "TRIGGER AT_ONCE", "INTERVAL(10s)", json!([[3], [4]]), json!([[3], [4], [8]])),
        ("patient", "WATERMARK 5s", "INTERVAL(10s)", json!([]), json!([[19], [4]])),
        ("reworking", "IGNORE EXPIRED 0", "INTERVAL(10s)", json!([[3]]), json!([[19], [4]])),
        ("history", "FILL_HISTORY 1", "INTERVAL(10s)", json!([[1000], [3]]), json!([[1000], [3], [4]])),
        ("sessions", "", "SESSION(ts, 5s)", json!([[3]]), json!([[19], [4]])),
        ("counts", "", "COUNT_WINDOW(2)", json!([[3]]), json!([[3], [20]])),
    ];
    streams.iter().for_each(|(name, options, window, ..)| create(&server, name, options, window));
    create(&server, "delayed", "TRIGGER MAX_DELAY 5s", "INTERVAL(1h)");
    create(&server, "delayed_sessions", "TRIGGER MAX_DELAY 5s", "SESSION(ts, 1h)");
    let sums = |name: &str| server.sql(&format!("SELECT x FROM d.{name} ORDER BY _rowts"));

    insert(&server, 0, &[(1, 1), (2, 2), (12, 4)]);
    settle(&server);
    streams.iter().for_each(|(name, _, _, wanted, _)| assert_eq!(sums(name), *wanted, "{name}"));
    insert(&server, 0, &[(3, 16), (30, 8)]);
    settle(&server);
    streams.iter().for_each(|(name, _, _, _, wanted)| assert_eq!(sums(name), *wanted, "{name}"));
    await_answer(&server, "SELECT x FROM delayed", &json!([[31]]));
    await_answer(&server, "SELECT x FROM delayed_sessions", &json!([[31]]));
}

#[test]
fn the_wall_clock_closes_forced_windows() {
    let server = Server::start();
    prepare(&server, "");
    create(&server, "forced", "TRIGGER FORCE_WINDOW_CLOSE", "INTERVAL(1s)");
    server.sql("INSERT INTO d.t0 USING d.m TAGS (0) VALUES (NOW + 1h, 1)");
    wait_until("a window to close", || {
        server.sql("INSERT INTO d.t0 VALUES (NOW + 1s, 5)");
        server.sql("SELECT x FROM d.forced") != json!([])
    });
    assert_eq!(server.sql("SELECT x FROM d.forced WHERE _rowts > NOW OR x % 5 <> 0"), json!([]));
}

#[test]
fn a_paused_stream_catches_up_or_skips() {
    let server = Server::start();
    prepare(&server, "");
    for name in ["catching", "skipping"] {
        create(&server, name, "TRIGGER AT_ONCE", "INTERVAL(10s)");
        server.sql(&format!("PAUSE STREAM {name}"));
    }
    insert(&server, 0, &[(1, 1)]);
    let states = "SELECT DISTINCT status, lag_entries > 0 FROM information_schema.ins_streams";
    assert_eq!(server.sql(states), json!([["paused", true]]));
    server.sql("RESUME STREAM catching");
    server.sql("RESUME STREAM IF EXISTS IGNORE UNTREATED skipping");
    insert(&server, 0, &[(11, 2)]);
    await_answer(&server, "SELECT x FROM catching", &json!([[1], [2]]));
    await_answer(&server, "SELECT x FROM skipping", &json!([[2]]));
    server.sql("DROP STREAM skipping");
    insert(&server, 0, &[(21, 3)]);
    settle(&server);
    assert_eq!(server.sql("SELECT x FROM d.skipping"), json!([[2]]));
}
