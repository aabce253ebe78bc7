//! When results appear, and which rows count.

use serde_json::json;
use tidemill_net::driver::{Client, Settings};

use crate::support::Server;
use crate::{EPOCH, await_answer, insert, prepare, settle};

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
        ("sessions", "", "SESSION(ts, 5s)", json!([[3]]), json!([[3], [4]])),
        ("counts", "", "COUNT_WINDOW(2)", json!([[3]]), json!([[3], [12]])),
        ("continuous", "TRIGGER CONTINUOUS_WINDOW_CLOSE", "INTERVAL(10s)", json!([[3]]), json!([[19], [4]])),
        ("states", "", "STATE_WINDOW(CAST(v / 4 AS INT)) HAVING x < 4", json!([[3]]), json!([[3]])),
        ("filled", "", "INTERVAL(4s) FILL(VALUE, 0)", json!([[3]]), json!([[3], [0], [0], [4]])),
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
fn a_session_ends_after_its_gap_and_is_written_whole_however_it_grew() {
    let server = Server::start();
    prepare(&server, "");
    let query = "SELECT _wend e, _wduration d, count(*) n FROM m PARTITION BY tbname SESSION(ts, 5s)";
    server.sql_in("d", &format!("CREATE STREAM s INTO o AS {query}"));
    for second in [0, 5, 8] {
        insert(&server, 0, &[(second, 1)]);
        settle(&server);
        assert_eq!(server.sql("SELECT n FROM d.o"), json!([]));
    }
    insert(&server, 1, &[(14, 1)]);
    let times =
        format!("SELECT CAST(_wstart AS BIGINT) - {EPOCH} = 0, CAST(e AS BIGINT) - {EPOCH} = 13000, d, n FROM o");
    await_answer(&server, &times, &json!([[true, true, 13_000, 3]]));
}

#[test]
fn days_follow_the_authors_time_zone() {
    let server = Server::start();
    prepare(&server, "");
    let mut author = Client::connect(&Settings { port: server.port(), ..Settings::default() }).unwrap();
    author.execute("SET TIMEZONE 'Asia/Tokyo'").unwrap();
    author.execute("CREATE STREAM s INTO d.o AS SELECT sum(v) x FROM d.m INTERVAL(1d)").unwrap();
    insert(&server, 0, &[(14 * 3600, 1), (15 * 3600, 2)]);
    await_answer(&server, &format!("SELECT x FROM o WHERE _rowts = {}", EPOCH - 9 * 3_600_000), &json!([[1]]));
}

#[test]
fn the_wall_clock_closes_forced_windows() {
    let server = Server::start();
    prepare(&server, "");
    server.sql("INSERT INTO d.t1 USING d.m TAGS (1) VALUES (NOW - 1h, 7)");
    for (name, query) in [
        ("sums", "sum(v) x FROM m PARTITION BY tbname INTERVAL(1s)"),
        ("carried", "max(v) x FROM m PARTITION BY tbname INTERVAL(1s) FILL(PREV)"),
        ("weighted", "twa(v) x, elapsed(ts) e FROM t1 INTERVAL(1s)"),
        ("sampled", "_irowts, _isfilled f, interp(v) x FROM t1 EVERY(1s) FILL(PREV)"),
    ] {
        server.sql_in("d", &format!("CREATE STREAM {name} TRIGGER FORCE_WINDOW_CLOSE INTO {name} AS SELECT {query}"));
    }
    await_answer(&server, "SELECT DISTINCT f, x FROM sampled", &json!([[true, 7]]));

    // The rows lie ahead of the clock, so that none is late.
    let now_ms = server.count("SELECT CAST(NOW AS BIGINT)") / 1000 * 1000;
    let rows = |values: &[u64]| {
        String::from_iter(values.iter().zip(0..).map(|(v, s)| format!("({}, {v})", now_ms + 2500 + s * 1000)))
    };
    server.sql(&format!("INSERT INTO d.t0 USING d.m TAGS (0) VALUES {} (NOW + 1h, 1)", rows(&[5])));
    server.sql(&format!("INSERT INTO d.t1 VALUES {}", rows(&[2, 2, 2])));
    let middle = now_ms + 3000;
    await_answer(
        &server,
        &format!("SELECT x = 2, e = 1000 FROM weighted WHERE _rowts = {middle}"),
        &json!([[true, true]]),
    );
    await_answer(&server, &format!("SELECT x FROM sampled WHERE _rowts = {middle}"), &json!([[2]]));
    await_answer(&server, &format!("SELECT x FROM carried WHERE _rowts = {middle} ORDER BY x"), &json!([[2], [5]]));
    await_answer(&server, &format!("SELECT x FROM sums WHERE _rowts <= {middle} ORDER BY x"), &json!([[2], [2], [5]]));
    assert_eq!(server.sql("SELECT x FROM d.carried WHERE _rowts > NOW"), json!([]));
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
