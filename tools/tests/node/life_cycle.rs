//! What becomes of stored rows over time: flushes, merges, KEEP and the tiers.

use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::json;

use crate::support::{Server, wait_until};
use crate::{assert_refused, files_of_kind, lines, run, segment_bytes};

fn insert_days_ago(server: &Server, days: impl IntoIterator<Item = u64>) {
    let now_ms = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
    let rows: String = days.into_iter().map(|days| format!(" ({}, {days})", now_ms - days * 86_400_000)).collect();
    server.sql(&format!("INSERT INTO d.t VALUES{rows}"));
    server.sql("FLUSH DATABASE d");
}

#[test]
fn compaction_gives_back_overwritten_deleted_and_dropped_data() {
    let server = Server::start();
    server.sql("CREATE DATABASE d PRECISION 'ns' VGROUPS 1");
    let size_after = |sql: &str| {
        server.sql(sql);
        server.sql("COMPACT DATABASE d");
        segment_bytes(&server.data_dir())
    };
    server.write("d", lines(0..8, 0..2000));
    let whole = size_after("FLUSH DATABASE d");
    server.write("d", lines(0..8, 0..2000));
    assert_eq!(size_after("FLUSH DATABASE d"), whole);
    assert!(size_after("DELETE FROM d.m WHERE host < 'h4'") < whole * 6 / 10);
    assert_eq!(server.count("SELECT count(noise % 7) FROM d.m"), 8000);
    assert!(size_after("ALTER STABLE d.m DROP COLUMN noise") < whole / 10);
    assert_eq!(size_after("DROP STABLE d.m"), 0);
}

#[test]
fn a_node_flushes_merges_and_reclaims_unasked() {
    let (server, flushes) = (Server::start_with(&["--flush-age", "1"]), 4);
    let count = |extension| files_of_kind(&server.data_dir().join("vnode"), extension).len();
    server.sql(&format!("CREATE DATABASE d PRECISION 'ns' VGROUPS 1 STT_TRIGGER {flushes}"));
    server.write("d", lines(0..8, 0..100));
    wait_until("a flush by age", || count("seg") == 1 && count("log") == 0);
    for flush in 1..flushes {
        server.write("d", lines(0..8, flush * 100..flush * 100 + 100));
        server.sql("FLUSH DATABASE d");
    }
    wait_until("a merge", || count("seg") == 1);
    assert_eq!(server.count("SELECT count(noise % 7) FROM d.m"), 800 * flushes);
    server.sql("DROP STABLE d.m");
    wait_until("the room to come back", || count("seg") == 0);
}

#[test]
fn a_shorter_keep_hides_rows_at_once_and_trim_removes_their_file_sets() {
    let server = Server::start();
    server.sql("CREATE DATABASE d VGROUPS 1 DURATION 1d KEEP 100d");
    server.sql("CREATE TABLE d.t (ts TIMESTAMP, days INT)");
    insert_days_ago(&server, [0, 5, 50, 60]);
    server.sql("ALTER DATABASE d KEEP 10d");
    assert_eq!(server.sql("SELECT days FROM d.t"), json!([[5], [0]]));
    server.sql("TRIM DATABASE d");
    assert_eq!(files_of_kind(&server.data_dir(), "seg").len(), 2);
}

#[test]
fn file_sets_spread_over_a_tier_and_move_down_as_they_age() {
    let mut server = Server::stopped(&[]);
    let (scratch, config) = (server.scratch_dir().to_owned(), server.scratch_dir().join("tiers.cfg"));
    std::fs::write(&config, "dataDir data 0 1\ndataDir hot 0\ndataDir warm 1\ndataDir cold 2\n").unwrap();
    server.flags = vec!["-c".into(), config.display().to_string()];
    server.restart();
    let counts = || ["data", "hot", "warm", "cold"].map(|disk| files_of_kind(&scratch.join(disk), "seg").len());
    server.sql("CREATE DATABASE d VGROUPS 1 DURATION 1d KEEP 100d,200d,300d");
    server.sql("CREATE TABLE d.t (ts TIMESTAMP, days INT)");
    insert_days_ago(&server, [0, 1, 20, 21, 50, 51]);
    assert_eq!(counts(), [3, 3, 0, 0]);

    server.sql("ALTER DATABASE d KEEP 10d,30d,300d");
    wait_until("the file sets to move", || counts() == [1, 1, 2, 2]);
    insert_days_ago(&server, [70]);
    server.restart();
    assert_eq!((counts(), server.sql("SELECT sum(days) FROM d.t")), ([1, 1, 2, 3], json!([[213]])));

    let flags = std::mem::take(&mut server.flags);
    server.restart();
    assert!(server.try_sql("SELECT sum(days) FROM d.t").unwrap_err().message.contains("missing"));
    server.kill();
    let stranger = Server::stopped(&[]);
    std::fs::write(stranger.scratch_dir().join("c"), format!("dataDir {} 2", scratch.join("cold").display())).unwrap();
    assert_refused(run(stranger.command().arg("-c").arg(stranger.scratch_dir().join("c"))), &["another node"]);
    server.flags = flags;
    server.restart();
    server.sql("DROP DATABASE d");
    assert_eq!(counts(), [0; 4]);
}
