//! A damaged or missing file fails only what needs it, and `tidemill check --salvage` names what is lost.

use std::path::Path;

use crate::support::Server;
use crate::{assert_refused, check, files_of_kind, lines};

fn flip_byte(path: &Path, offset: impl Fn(usize) -> usize) {
    let mut bytes = std::fs::read(path).unwrap();
    let offset = offset(bytes.len());
    bytes[offset] ^= 0x55;
    std::fs::write(path, bytes).unwrap();
}

/// `hurt` has vgroup 1, and `other` is to stay whole.
fn node_with_two_databases() -> Server {
    let server = Server::start();
    server.sql("CREATE DATABASE hurt PRECISION 'ns' VGROUPS 1");
    server.write("other", lines(0..3, 0..10));
    server
}

#[track_caller]
fn assert_fails_naming(server: &Server, sql: &str, path: &Path) {
    let message = server.try_sql(sql).expect_err("damage gave an answer").message;
    assert!(message.contains(path.to_str().unwrap()) && message.contains("tidemill check"), "{message}");
    assert_eq!(server.count("SELECT count(*) FROM other.m"), 30);
}

#[test]
fn a_damaged_segment_fails_only_its_reads_and_salvage_names_the_loss() {
    let mut server = node_with_two_databases();
    server.write("hurt", lines(0..40, 0..1000));
    server.sql("FLUSH DATABASE hurt");
    server.terminate();
    let segment = files_of_kind(&server.data_dir().join("vnode/1"), "seg").remove(0);
    flip_byte(&segment, |len| len / 3);

    server.restart();
    assert_fails_naming(&server, "SELECT sum(noise % 7) FROM hurt.m", &segment);
    server.write("hurt", lines(0..1, 1000..1001));
    server.terminate();

    assert_refused(check(&server, &[]), &[segment.to_str().unwrap(), "--salvage", "from 2023-11-14T22:13:20Z"]);
    let (salvaged, report) = check(&server, &["--salvage"]);
    let lost: Vec<&str> =
        report.lines().filter_map(|line| line.split_once("rows of hurt.")?.1.split(' ').next()).collect();
    assert!(salvaged && (1..20).contains(&lost.len()), "{report}");
    assert!(check(&server, &[]).0 && segment.with_added_extension("damaged").exists());

    server.restart();
    assert_eq!(server.count("SELECT count(noise % 7) FROM hurt.m"), 40_001 - 1000 * lost.len() as u64);
    for table in lost {
        assert_eq!(server.count(&format!("SELECT count(*) FROM hurt.`{table}` WHERE `second` < 1000")), 0);
    }
}

/// A segment that could not be opened, for whatever reason, once counted as lost.
#[test]
fn salvage_gives_up_nothing_that_is_only_out_of_reach() {
    let mut server = node_with_two_databases();
    server.write("hurt", lines(0..3, 0..10));
    server.sql("FLUSH DATABASE hurt");
    server.terminate();
    let segment = files_of_kind(&server.data_dir().join("vnode/1"), "seg").remove(0);
    let aside = server.data_dir().join("aside");
    std::fs::rename(&segment, &aside).unwrap();
    std::os::unix::fs::symlink(&segment, &segment).unwrap();
    assert_refused(check(&server, &["--salvage"]), &[segment.to_str().unwrap(), "cannot open"]);

    std::fs::rename(&aside, &segment).unwrap();
    server.restart();
    assert_eq!(server.count("SELECT count(noise % 7) FROM hurt.m"), 30);
}

#[test]
fn a_damaged_log_stops_only_its_vgroup_and_salvage_keeps_the_other_entries() {
    let mut server = node_with_two_databases();
    for batch in 0..5 {
        server.write("hurt", lines(0..2, batch * 10..batch * 10 + 10));
    }
    server.terminate();
    let log = files_of_kind(&server.data_dir().join("vnode/1"), "log").remove(0);
    // After the file's header, the entry that opens the term, and two writes.
    flip_byte(&log, |_| 4 * 4096 + 100);

    server.restart();
    assert_fails_naming(&server, "SELECT count(*) FROM hurt.m", &log);
    assert!(server.stderr().contains(log.to_str().unwrap()));
    assert_ne!(server.try_write("hurt", lines(0..1, 50..51)).status, 204);
    server.terminate();

    let (salvaged, report) = check(&server, &["--salvage"]);
    assert!(salvaged && report.contains("log entries 4 to 4"), "{report}");
    server.restart();
    assert_eq!(server.count("SELECT count(*) FROM hurt.m"), 80);
}

#[test]
fn a_missing_file_is_an_error_and_its_database_can_still_be_dropped() {
    let mut server = node_with_two_databases();
    server.write("hurt", lines(0..2, 0..10));
    server.sql("FLUSH DATABASE hurt");
    for extension in ["seg", "tab"] {
        server.terminate();
        let path = files_of_kind(&server.data_dir().join("vnode/1"), extension).remove(0);
        std::fs::remove_file(&path).unwrap();
        server.restart();
        assert_fails_naming(&server, "SELECT count(*) FROM hurt.m", &path);
    }
    server.sql("DROP DATABASE hurt");
    assert!(!server.data_dir().join("vnode/1").exists());
}
