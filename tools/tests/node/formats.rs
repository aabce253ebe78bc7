//! Data that one release stored must open in every later one.
//!
//! Each folder in `fixtures/` was written by [`populate`] under one format version, and is never changed. To pin a new
//! version, run this test with `TIDEMILL_PIN=v4`.

use std::fmt::Write;
use std::path::Path;

use serde_json::json;

use crate::support::{Server, copy_folder, wait_until};
use crate::{assert_refused, check, run};

const QUERIES: [&str; 11] = [
    "SELECT *, tbname FROM pinned.readings ORDER BY tbname, ts",
    "SELECT count(*), sum(walk), min(price), max(big), last(note) FROM pinned.readings PARTITION BY tbname ORDER BY 1, 2",
    "SELECT * FROM pinned.keyed",
    "SELECT *, info->'site' FROM pinned.documents",
    "SELECT * FROM pinned.recent",
    "SELECT * FROM pinned.mirror",
    "SELECT * FROM pinned.unflushed",
    "DESCRIBE pinned.readings",
    "SHOW CREATE TABLE pinned.short",
    "SELECT table_name FROM information_schema.ins_tables WHERE db_name = 'pinned' ORDER BY 1",
    "SELECT `vgroups`, `keep`, `duration`, `precision`, `comp`, `cachemodel` FROM information_schema.ins_databases WHERE name = 'pinned'",
];

const QUERIES_SINCE_V3: [&str; 6] = [
    "SELECT *, tbname FROM later.meters WHERE site > 0 ORDER BY tbname, ts",
    "SELECT _wstart, sum(v) FROM later.meters INTERVAL(1h)",
    "SELECT total FROM later.totals ORDER BY 1",
    "SELECT tsma_name, table_name, func_list FROM information_schema.ins_tsmas",
    "SHOW TOPICS",
    "SELECT vgroup_id, `tables` FROM information_schema.ins_vgroups WHERE db_name = 'later' ORDER BY 1",
];

fn readings(table: &str, rows: std::ops::Range<i64>) -> String {
    let (mut sql, mut walk) = (format!("INSERT INTO {table} VALUES"), 0);
    for row in rows {
        let noise = (row as u64 + 1).pow(3).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        walk += (noise >> 61) as i64 - 3;
        let (time, price, fine) =
            (1_700_000_000_000 + row * 1000 + walk % 2, (noise >> 54) as f64 / 100.0, (row as f64).sqrt());
        let note = if row % 7 == 0 { "NULL".to_owned() } else { format!("'état {}'", noise >> 62) };
        write!(sql, " ({time}, {walk}, {price}, {fine}, {noise}, {}, {note}, 'id-{noise:x}', {walk}.25)", row % 3 == 0)
            .unwrap();
    }
    sql
}

/// Leaves something of every kind in the files, and in the logs. Only add to it along with a new fixture's queries.
fn populate(server: &Server) {
    let tables = |suffix: &str| {
        [
            format!("CREATE TABLE gone{suffix} USING readings TAGS ('x', 0)"),
            format!("CREATE STABLE doomed{suffix} (ts TIMESTAMP, v INT) TAGS (t INT)"),
            format!("INSERT INTO orphan{suffix} USING doomed{suffix} TAGS (1) VALUES (1700000000000, 1)"),
            format!("DROP TABLE gone{suffix}"),
            format!("DROP STABLE doomed{suffix}"),
        ]
    };
    server.sql("CREATE DATABASE pinned VGROUPS 2 KEEP 365000d MINROWS 20 MAXROWS 400 CACHEMODEL 'both'");
    let run_all = |statements: &[String]| statements.iter().for_each(|sql| drop(server.sql_in("pinned", sql)));
    run_all(&[
        "CREATE STABLE readings (ts TIMESTAMP, walk INT, price FLOAT, fine DOUBLE, big BIGINT UNSIGNED, flag BOOL, \
         note NCHAR(16), id VARCHAR(32), exact DECIMAL(30, 2)) TAGS (site VARCHAR(8), weight DOUBLE)".into(),
        "CREATE TABLE long USING readings TAGS ('north', 1.5) short USING readings TAGS ('south', NULL) COMMENT 'tail' \
         brief USING readings TAGS ('south', 2)".into(),
        readings("long", 0..500),
        readings("short", 0..5),
        readings("brief", 0..7),
        "CREATE TABLE keyed (ts TIMESTAMP, part VARCHAR(4) PRIMARY KEY, raw VARBINARY(8), at GEOMETRY(32))".into(),
        "INSERT INTO keyed VALUES (1700000000000, 'b', '\\x00ff', 'POINT(1 2)') (1700000000000, 'a', NULL, NULL)".into(),
        "CREATE STABLE documents (ts TIMESTAMP, v INT) TAGS (info JSON)".into(),
        "INSERT INTO document USING documents TAGS ('{\"site\": \"east\"}') VALUES (1700000000000, 1)".into(),
        "CREATE VIEW recent AS SELECT last(walk) FROM long".into(),
        "CREATE VTABLE mirror (ts TIMESTAMP, walk INT FROM short.walk)".into(),
        "FLUSH DATABASE pinned".into(),
        "ALTER DATABASE pinned COMP 1".into(),
        readings("long", 600..700),
        "INSERT INTO long (ts, walk, note) VALUES (1700000600000, 77, NULL) (1600000000000, 78, 'old')".into(),
        "DELETE FROM long WHERE ts BETWEEN 1700000100000 AND 1700000120000".into(),
    ]);
    run_all(&tables("1"));
    run_all(&["FLUSH DATABASE pinned".into(), readings("short", 3..9)]);
    run_all(&tables("2"));
    run_all(&[
        "ALTER TABLE short SET TAG weight = 4".into(),
        "DELETE FROM brief WHERE ts < 1700000002000".into(),
        "CREATE TABLE unflushed (ts TIMESTAMP, v INT)".into(),
        "ALTER TABLE unflushed ADD COLUMN w VARCHAR(4)".into(),
        "INSERT INTO unflushed (ts, w) VALUES (1700000000000, 'new')".into(),
        "ALTER STABLE readings ADD COLUMN later INT".into(),
    ]);
}

/// A TSMA, a topic, a stream, and a vgroup that was split.
fn populate_since_v3(server: &Server) {
    server.sql("CREATE DATABASE later VGROUPS 1 KEEP 365000d");
    let insert = |site| format!("INSERT INTO m{site} USING meters TAGS ({site}) VALUES (1700000000000, {site})");
    let statements = [
        "CREATE STABLE meters (ts TIMESTAMP, v INT) TAGS (site INT)",
        "CREATE TSMA hourly ON meters FUNCTION(sum(v)) INTERVAL(1h)",
        "CREATE TOPIC surges AS SELECT ts, v FROM later.meters WHERE v > 2",
        "CREATE TABLE gone USING meters TAGS (9)",
        &insert(0),
        &insert(1),
        &insert(2),
        "FLUSH DATABASE later",
        "SPLIT VGROUP 3",
        "DROP TABLE gone",
        &insert(3),
        "CREATE STREAM summing TRIGGER AT_ONCE FILL_HISTORY 1 INTO totals \
         AS SELECT _wstart, sum(v) AS total FROM meters INTERVAL(1m)",
    ];
    statements.iter().for_each(|sql| drop(server.sql_in("later", sql)));
    wait_until("the stream", || server.sql("SELECT total FROM later.totals") == json!([[6]]));
}

#[test]
fn every_pinned_data_folder_opens_whole() {
    let (fixtures, mut fresh) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/node/fixtures"), Server::start());
    populate(&fresh);
    populate_since_v3(&fresh);
    if let Ok(version) = std::env::var("TIDEMILL_PIN") {
        fresh.kill();
        copy_folder(&fresh.data_dir(), &fixtures.join(version));
        fresh.restart();
    }
    let versions: Vec<_> = std::fs::read_dir(&fixtures).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!versions.is_empty());
    for version in versions {
        let mut pinned = Server::stopped(&[]);
        copy_folder(&version, &pinned.data_dir());
        assert!(check(&pinned, &[]).0, "{version:?}");
        pinned.restart();
        assert_eq!(pinned.sql("SELECT count(*), first(note) FROM pinned.long"), json!([[581, "old"]]));
        let since_v3 = if version.ends_with("v1") || version.ends_with("v2") { &[][..] } else { &QUERIES_SINCE_V3 };
        for maintenance in ["SHOW DATABASES", "COMPACT DATABASE pinned"] {
            pinned.sql(maintenance);
            // What was rewritten in today's formats is read back from them.
            pinned.kill();
            pinned.restart();
            QUERIES
                .iter()
                .chain(since_v3)
                .for_each(|query| assert_eq!(pinned.sql(query), fresh.sql(query), "{version:?}: {query}"));
        }
    }
}

#[test]
fn a_newer_format_is_refused_and_left_alone() {
    let mut server = Server::start();
    server.sql("CREATE DATABASE d VGROUPS 1");
    server.terminate();
    for name in ["node", "mnode/catalog", "vnode/1/manifest"] {
        let path = server.data_dir().join(name);
        let original = std::fs::read(&path).unwrap();
        let newer = [&original[..4], &[99], &original[5..]].concat();
        std::fs::write(&path, &newer).unwrap();
        assert_refused(run(&mut server.command()), &[path.to_str().unwrap(), "v99", "upgrade"]);
        assert_refused(check(&server, &["--salvage"]), &["v99"]);
        assert_eq!(std::fs::read(&path).unwrap(), newer);
        std::fs::write(&path, original).unwrap();
    }
}
