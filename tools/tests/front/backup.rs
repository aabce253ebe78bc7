//! `tidemill backup` and `restore`, with folders. Object storage is in `tools/tests/clients`.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde_json::{Value as Json, json};
use sha2::{Digest, Sha256};
use tidemill_core::Code;
use tidemill_net::consumer::{Consumer, Content, Subscribe};
use tidemill_net::driver::{Client, Settings};

use crate::shell::finished;
use crate::support::{Cluster, Server, copy_folder, tidemill, wait_for, wait_until};
use crate::{assert_contains, driver, settings};

const HOUR: u64 = 3_600_000;
const DAY: u64 = 24 * HOUR;

/// One of everything, with the history that makes a copy hard: drops, overwrites, deletions and unflushed rows.
const FARM: &str = "
    CREATE DATABASE farm KEEP 365000 VGROUPS 3 CACHEMODEL 'both' COMP 1 MAXROWS 500 WAL_RETENTION_SIZE 64
    CREATE STABLE pumps (ts TIMESTAMP, old INT, flow DOUBLE, note NCHAR(9)) TAGS (gone INT, site VARCHAR(9), n INT) COMMENT 'it''s'
    INSERT INTO p1 USING pumps TAGS (1, 'north', 1) VALUES (1000, 1, 1.5, '泵') (2000, 2, -0.0, NULL) (3000, 3, 3, '')
    INSERT INTO `P 2` USING pumps TAGS (2, 'south', NULL) VALUES (1000, 4, 4, 'x') (90000000000, 5, NULL, 'y')
    INSERT INTO dropped USING pumps TAGS (3, 'west', 3) VALUES (1000, 6, 6, 'z')
    CREATE TABLE idle USING pumps TAGS (4, 'east', 4) COMMENT 'spare' TTL 300000
    CREATE TABLE keyed (ts TIMESTAMP, k VARCHAR(4) COMPOSITE KEY, old INT, d DECIMAL(30, 2), b BLOB, u BIGINT UNSIGNED, t BOOL, g GEOMETRY(64), f FLOAT COMPRESS 'zstd')
    INSERT INTO keyed VALUES (1, 'b', 1, 1234567890123456789012.5, '\\x00ff', 18446744073709551615, true, 'POINT(1 2)', 0.1) (1, 'a', 2, NULL, NULL, 0, false, NULL, NULL)
    CREATE STABLE docs (ts TIMESTAMP, v TINYINT) TAGS (j JSON)
    INSERT INTO d1 USING docs TAGS ('{\"a\": 1}') VALUES (-5, -128)
    FLUSH DATABASE farm
    ALTER STABLE pumps DROP COLUMN old
    ALTER STABLE pumps DROP TAG gone
    ALTER STABLE pumps ADD COLUMN heat SMALLINT
    ALTER TABLE keyed DROP COLUMN old
    DROP TABLE dropped
    DELETE FROM p1 WHERE ts = 3000
    INSERT INTO p1 (ts, note, heat) VALUES (1000, NULL, 7) (-90000000000, 'early', 8)
    CREATE INDEX by_n ON pumps (n)
    CREATE TSMA hourly ON pumps FUNCTION(avg(flow), last(heat)) INTERVAL(1h)
    CREATE RECURSIVE TSMA daily ON hourly INTERVAL(1d)
    CREATE TSMA of_keyed ON docs FUNCTION(max(v)) INTERVAL(1h)
    CREATE TABLE plain (ts TIMESTAMP, old INT, v INT)
    ALTER TABLE plain DROP COLUMN old
    CREATE TSMA of_plain ON plain FUNCTION(sum(v)) INTERVAL(1h)
    CREATE VIEW warm AS SELECT ts, heat FROM pumps WHERE heat > 7
    CREATE STABLE joined (ts TIMESTAMP, x DOUBLE) TAGS (t INT) VIRTUAL 1
    CREATE VTABLE v1 (x FROM p1.flow) USING joined TAGS (1)
    CREATE VTABLE v2 (ts TIMESTAMP, h SMALLINT FROM p1.heat)
    CREATE TOPIC heats AS SELECT heat FROM pumps WHERE site = 'north'
    CREATE TOPIC plains AS SELECT v FROM plain
    CREATE USER ada PASS 'Open-sesame1' SYSINFO 0
    GRANT READ ON farm.pumps WITH site = 'north' TO ada
    GRANT SUBSCRIBE ON heats TO ada";

fn farm() -> Server {
    let server = Server::start_with(&Cluster::FLAGS);
    let mut statements = FARM.trim().lines();
    server.sql(statements.next().unwrap());
    statements.for_each(|sql| drop(server.sql_in("farm", sql)));
    server
}

fn contents(server: &Server, database: &str) -> Vec<Json> {
    let tables = ["pumps", "p1", "`P 2`", "idle", "keyed", "docs", "d1", "plain", "warm", "joined", "v1", "v2"];
    let of_it = format!("WHERE db_name = '{database}' ORDER BY 1, 2");
    let mut queries = vec![
        "SELECT * FROM pumps ORDER BY ts, site".to_owned(),
        format!("SELECT table_name, create_time FROM information_schema.ins_tables {of_it}"),
        format!("SELECT index_name, column_name FROM information_schema.ins_indexes {of_it}"),
        format!("SELECT tsma_name, table_name, func_list FROM information_schema.ins_tsmas {of_it}"),
    ];
    queries.extend(["keyed", "docs", "warm", "joined", "v2"].map(|table| format!("SELECT * FROM {table}")));
    queries.extend(tables.map(|table| format!("SHOW CREATE TABLE {table}")));
    let answer = |sql: &String| server.sql_in(database, sql).to_string().replace(&format!("`{database}`"), "`db`");
    queries.iter().map(|sql| json!([sql.replace(database, "db"), answer(sql)])).collect()
}

/// The status, and all that was printed.
fn run(server: &Server, command: &str, place: &Path, flags: &[&str]) -> (i32, String) {
    let port = server.port().to_string();
    let (status, output, errors) = finished(tidemill().arg(command).arg(place).args(["-P", &port]).args(flags));
    (status, output + &errors)
}

#[track_caller]
fn succeed(server: &Server, command: &str, place: &Path, flags: &[&str]) -> String {
    let (status, printed) = run(server, command, place, flags);
    assert_eq!(status, 0, "{printed}");
    printed
}

#[track_caller]
fn refuse(server: &Server, command: &str, place: &Path, flags: &[&str], cause: &str) {
    let (status, printed) = run(server, command, place, flags);
    assert_contains(&printed, cause);
    assert_eq!(status, 1, "{printed}");
}

/// In order of name.
fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut all: Vec<PathBuf> = paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect();
    all.sort();
    all
}

fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64
}

/// Changes the only backup's only database's options. A shorter keep does what the passing of time would.
fn edit_options(place: &Path, edit: impl FnOnce(&mut Json)) {
    let path = files(&place.join("backups")).remove(0);
    let mut manifest: Json = fs::read_to_string(&path).unwrap().split_once('\n').unwrap().1.parse().unwrap();
    edit(&mut manifest["definitions"]["databases"][0]["options"]);
    let sum: String = Sha256::digest(manifest.to_string()).iter().map(|byte| format!("{byte:02x}")).collect();
    fs::write(path, format!("tidemill-backup 1 {sum}\n{manifest}")).unwrap();
}

#[test]
fn everything_comes_back_in_a_cluster_of_another_shape() {
    let (source, cluster) = (farm(), Cluster::start());
    let (place, again) = (source.scratch_dir().join("new/backups"), source.scratch_dir().join("again"));
    succeed(&source, "backup", &place, &[]);
    let target = &cluster[1];
    let printed = succeed(target, "restore", &place, &["--vgroups", "2", "--replica", "3"]);
    assert_contains(&printed, "restored and verified 8 table(s), 8 row(s)");
    assert_eq!(contents(target, "farm"), contents(&source, "farm"));
    let options = |server: &Server| server.sql("SHOW CREATE DATABASE farm").to_string();
    assert_eq!(options(target), options(&source).replace("VGROUPS 3 REPLICA 1", "VGROUPS 2 REPLICA 3"));
    assert_eq!(target.sql("SHOW USER PRIVILEGES"), source.sql("SHOW USER PRIVILEGES"));

    let ada = Settings { user: "ada".into(), password: "Open-sesame1".into(), ..settings(target) };
    let mut client = Client::connect(&ada).unwrap();
    assert_eq!(client.query("SELECT ts FROM farm.pumps").unwrap().gather().unwrap().rows, 3);
    assert_eq!(client.query("SHOW DNODES").err().unwrap().code, Code::NOT_PERMITTED);
    refuse(target, "backup", &again, &["-u", "ada", "-p", "Open-sesame1"], "only root");
    for (client, topic, insert) in [
        (client, "heats", "INSERT INTO farm.p1 (ts, heat) VALUES (5, 42)"),
        (driver(target), "plains", "INSERT INTO farm.plain VALUES (5, 42)"),
    ] {
        let subscribe = Subscribe { topics: vec![topic.into()], ..Subscribe::default() };
        let mut consumer = Consumer::subscribe(client, subscribe).unwrap();
        let delivery = wait_for("a row", || {
            target.sql(insert);
            consumer.poll(Duration::from_millis(100)).unwrap()
        });
        assert!(matches!(&delivery.content, Content::Rows { rows, .. } if rows.columns[0].ints()[0] == 42));
    }

    // And back, from three nodes to one, beside the original.
    succeed(&cluster[2], "backup", &again, &["-d", "farm"]);
    refuse(&source, "restore", &again, &["--replica", "1"], "exists already; add --overwrite");
    refuse(&source, "restore", &again, &["--overwrite"], "add --replica 1");
    refuse(&source, "restore", &again, &["--overwrite", "--replica", "1", "--vgroups", "0"], "Nothing was changed");
    assert_eq!(source.count("SELECT count(*) FROM farm.plain"), 0);
    succeed(&source, "restore", &again, &["-d", "farm", "--as", "copy", "--replica", "1"]);
    assert_eq!(contents(&source, "copy"), contents(target, "farm"));
    succeed(&source, "restore", &again, &["--overwrite", "--replica", "1"]);
    assert_eq!(contents(&source, "farm"), contents(target, "farm"));
}

#[test]
fn a_backup_under_load_has_each_vgroup_as_of_one_moment_after_its_start() {
    let server = Server::start_with(&Cluster::FLAGS);
    server.sql("CREATE DATABASE d KEEP 36500 VGROUPS 1");
    server.sql("CREATE STABLE d.s (ts TIMESTAMP, v BIGINT) TAGS (g INT)");
    let (place, acknowledged, stops) = (server.scratch_dir().join("b"), AtomicU64::new(0), AtomicBool::new(false));
    let mut floors = Vec::new();
    std::thread::scope(|scope| {
        let writer = server.client();
        let (acknowledged, stops) = (&acknowledged, &stops);
        scope.spawn(move || {
            // Each step adds a row to `a` and `b`, and overwrites the only row of `c`.
            for step in (1..5000).take_while(|_| !stops.load(SeqCst)) {
                let row = |name, time| format!("d.{name} USING d.s TAGS (0) VALUES ({time}, {step})");
                writer.sql(&format!("INSERT INTO {} {} {}", row("a", step * HOUR), row("b", step), row("c", 0)));
                acknowledged.store(step, SeqCst);
                if step % 10 == 0 {
                    writer.sql(if step % 30 == 0 { "COMPACT DATABASE d" } else { "FLUSH DATABASE d" });
                }
            }
        });
        for round in 1..=3 {
            wait_until("more rows", || acknowledged.load(SeqCst) >= 25 * round);
            floors.push(acknowledged.load(SeqCst));
            succeed(&server, "backup", &place, &[]);
        }
        stops.store(true, SeqCst);
    });
    let listed = succeed(&server, "restore", &place, &["--list"]);
    assert_eq!(listed.lines().count(), 3);
    for (line, floor) in listed.lines().zip(floors) {
        let name = line.split(' ').next().unwrap();
        succeed(
            &server,
            "restore",
            &place,
            &["--backup", name, "-d", "d", "--as", "e", "--overwrite", "--vgroups", "2"],
        );
        let last = server.count("SELECT v FROM e.c");
        assert!(last >= floor, "{last} < {floor}");
        for table in ["a", "b"] {
            let wanted = Json::from_iter((1..=last).map(|step| json!([step])));
            assert_eq!(server.sql(&format!("SELECT v FROM e.{table}")), wanted);
        }
    }
}

#[test]
fn a_later_backup_reads_and_stores_only_what_changed() {
    let mut server = Server::start_with(&Cluster::FLAGS);
    server.sql("CREATE DATABASE d KEEP 36500 VGROUPS 1");
    server.sql("CREATE TABLE d.t (ts TIMESTAMP, v INT)");
    server.sql(&format!(
        "INSERT INTO d.t VALUES {}",
        (0..30).map(|it| format!("({}, {it})", it * DAY)).collect::<String>()
    ));
    let place = server.scratch_dir().join("b");
    let pieces = || files(&place.join("pieces")).len();
    succeed(&server, "backup", &place, &[]);
    assert_eq!(pieces(), 31);
    server.sql("FLUSH DATABASE d");
    assert_contains(&succeed(&server, "backup", &place, &[]), " 0 B new");
    server.restart();
    let tables = files(&place.join("pieces")).iter().map(|path| path.metadata().unwrap().len()).max().unwrap();
    assert_contains(&succeed(&server, "backup", &place, &[]), &format!(" {tables} B read, 0 B new"));

    // A deletion changes no file.
    server.sql(&format!("DELETE FROM d.t WHERE ts = {}", 3 * DAY));
    server.sql(&format!("INSERT INTO d.t VALUES ({}, -1)", 15 * DAY));
    succeed(&server, "backup", &place, &[]);
    assert_eq!(pieces(), 32);
    succeed(&server, "backup", &place, &["-d", "d"]);
    assert_contains(&succeed(&server, "backup", &place, &["--keep-last", "1"]), "Removed 4 older");
    assert_eq!((pieces(), files(&place.join("backups")).len()), (30, 2));
    succeed(&server, "restore", &place, &["-d", "d", "--as", "e"]);
    assert_eq!(server.sql("SELECT * FROM e.t"), server.sql("SELECT * FROM d.t"));
}

#[test]
fn a_damaged_or_incomplete_backup_changes_nothing() {
    let server = farm();
    let place = server.scratch_dir().join("b");
    refuse(&server, "restore", &place, &[], "cannot read the folder");
    refuse(&server, "backup", &place, &["-d", "fram"], "did you mean `farm`");
    refuse(&server, "backup", &place, &["--object-region", "x"], "leave them out for a folder");
    succeed(&server, "backup", &place, &[]);
    server.sql("INSERT INTO farm.keyed (ts, k) VALUES (9, 'new')");
    let before = contents(&server, "farm");
    for path in [files(&place.join("pieces")), files(&place.join("backups"))].concat() {
        let sound = fs::read(&path).unwrap();
        let mut flipped = sound.clone();
        flipped[sound.len() / 2] ^= 1;
        for damaged in [&flipped, &sound[..sound.len() - 1]] {
            fs::write(&path, damaged).unwrap();
            refuse(&server, "restore", &place, &["--overwrite"], "is damaged");
        }
        refuse(&server, "restore", &place, &["--check"], "is damaged");
        fs::remove_file(&path).unwrap();
        let cause = if path.extension().is_some() { "no complete backup" } else { "cannot read" };
        refuse(&server, "restore", &place, &["--overwrite"], cause);
        fs::write(&path, sound).unwrap();
    }
    assert_eq!(contents(&server, "farm"), before);

    // What a backup leaves if it is killed at the last moment: its pieces, and a manifest that was not renamed.
    succeed(&server, "backup", &place, &[]);
    fs::rename(files(&place.join("backups")).pop().unwrap(), place.join("tidemill.staged")).unwrap();
    assert_contains(&succeed(&server, "restore", &place, &["--check"]), "8 row(s)");
    files(&place.join("pieces")).iter().for_each(|path| fs::write(path, "rot").unwrap());
    succeed(&server, "backup", &place, &["--full"]);
    assert_contains(&succeed(&server, "restore", &place, &["--check"]), "9 row(s)");

    let newest = files(&place.join("backups")).pop().unwrap();
    fs::write(&newest, fs::read_to_string(&newest).unwrap().replacen(" 1 ", " 2 ", 1)).unwrap();
    refuse(&server, "restore", &place, &["--overwrite"], "needs a newer tidemill");
    refuse(&server, "backup", &place, &["--keep-last", "1"], "cannot remove old backups");
    let lock = fs::File::open(place.join("tidemill.lock")).unwrap();
    lock.lock().unwrap();
    refuse(&server, "backup", &place, &[], "another backup is writing");
}

#[test]
fn rolled_up_rows_outlive_their_raw_rows_on_every_replica() {
    let mut cluster = Cluster::start();
    let server = &cluster[0];
    server.sql("CREATE DATABASE d VGROUPS 2 DURATION 1d RETENTIONS -:7d, 1m:30d, 1h:90d");
    server.sql("CREATE STABLE d.s (ts TIMESTAMP, v DOUBLE) TAGS (g INT) ROLLUP(avg)");
    let now = now_ms() / HOUR * HOUR;
    for (start, table) in [(now - 4 * DAY, "a"), (now - 4 * DAY, "b"), (now - 5 * DAY, "a"), (now - HOUR, "a")] {
        let rows = [(0, 1), (1000, 2), (60_000, 9)].map(|(offset, value)| format!("({}, {value})", start + offset));
        server.sql(&format!("INSERT INTO d.{table} USING d.s TAGS (1) VALUES {}", rows.concat()));
    }
    let levels = |server: &Server| {
        ["20d", "80d"]
            .map(|age| server.sql(&format!("SELECT tbname, ts, v FROM d.s WHERE ts > now - {age} ORDER BY 1, 2")))
    };
    let (wanted, first, second) = (levels(server), server.scratch_dir().join("1"), server.scratch_dir().join("2"));
    succeed(server, "backup", &first, &[]);
    edit_options(&first, |options| {
        options["retentions"][0]["keep_minutes"] = json!(1440);
        options["keep_minutes"] = json!([1440, 1440, 1440]);
    });
    let printed = succeed(server, "restore", &first, &["--overwrite", "--vgroups", "1", "--replica", "3"]);
    assert_contains(&printed, "3 row(s), 9 rolled-up row(s)");
    assert_eq!(levels(server), wanted);

    // Now the levels are stored. Another replica has them, and so has one that is added later.
    let leader = cluster.leader_of(3);
    cluster[leader].kill();
    succeed(&cluster[(leader + 1) % 3], "backup", &second, &[]);
    cluster[leader].restart();
    cluster.wait_until_whole();
    succeed(&cluster[0], "restore", &second, &["--overwrite", "--replica", "1"]);
    cluster[0].sql(&format!("REDISTRIBUTE VGROUP 4 DNODE {}", (cluster.leader_of(4) + 1) % 3 + 1));
    cluster.wait_until_whole();
    assert_eq!(levels(&cluster[0]), wanted);
}

#[test]
fn rows_beyond_keep_are_named_and_streams_catch_up() {
    let server = Server::start_with(&Cluster::FLAGS);
    let (place, start) = (server.scratch_dir().join("b"), (now_ms() - 100 * DAY) / HOUR * HOUR);
    server.sql("CREATE DATABASE d VGROUPS 2");
    server.sql("CREATE STABLE d.s (ts TIMESTAMP, v INT) TAGS (g INT)");
    server.sql_in(
        "d",
        "CREATE STREAM sums TRIGGER AT_ONCE INTO hourly AS SELECT _wstart, sum(v) AS v FROM s INTERVAL(1h)",
    );
    server.sql(&format!("INSERT INTO d.t USING d.s TAGS (1) VALUES ({start}, 1)"));
    let closed = "SELECT closed_until FROM information_schema.ins_streams";
    wait_until("a checkpoint", || server.sql(closed) != json!([[null]]));
    server.sql("PAUSE STREAM sums");
    server.sql(&format!("INSERT INTO d.t VALUES ({}, 2) ({}, 4)", start + 1, start + HOUR));
    succeed(&server, "backup", &place, &[]);

    succeed(&server, "restore", &place, &["--overwrite", "--vgroups", "3"]);
    assert_eq!(server.sql("SELECT status FROM information_schema.ins_streams"), json!([["paused"]]));
    server.sql("RESUME STREAM sums");
    server.sql(&format!("INSERT INTO d.t VALUES ({}, 8)", start + 2 * HOUR));
    wait_until("the stream", || server.sql("SELECT v FROM d.hourly ORDER BY 1") == json!([[3], [4], [8]]));

    edit_options(&place, |options| options["keep_minutes"] = json!([43_200, 43_200, 43_200]));
    assert_contains(
        &succeed(&server, "restore", &place, &["--overwrite"]),
        "left out 4 row(s) that have outlived KEEP",
    );
    server.sql("DROP DATABASE d");
    server.sql("CREATE DATABASE other VGROUPS 1");
    server.sql("CREATE TABLE other.t (ts TIMESTAMP, v INT)");
    server.sql_in("other", "CREATE STREAM sums INTO hourly AS SELECT _wstart, sum(v) AS v FROM t INTERVAL(1h)");
    let (status, printed) = run(&server, "restore", &place, &["--keep", "365"]);
    assert_contains(&printed, "Left out stream `sums`");
    assert_eq!((status, server.count("SELECT sum(v) FROM d.t")), (3, 7));
}

/// The fixture is a backup of [`FARM`], and is never changed.
#[test]
fn a_backup_of_format_1_is_restored() {
    let server = farm();
    let place = server.scratch_dir().join("b");
    copy_folder(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/front/fixtures/backup-v1"), &place);
    let without_times = |server: &Server| {
        let all = contents(server, "farm").into_iter();
        all.filter(|answer| !answer[0].to_string().contains("create_time")).collect::<Vec<_>>()
    };
    let wanted = without_times(&server);
    server.sql("DROP USER ada");
    succeed(&server, "restore", &place, &["--overwrite"]);
    assert_eq!(without_times(&server), wanted);
    assert_contains(&server.sql("SHOW USER PRIVILEGES").to_string(), "north");
}

#[test]
fn the_work_goes_on_when_nobody_reads_the_output() {
    let (server, place) = (Server::start(), tempfile::tempdir().unwrap());
    let unread = |command: &str, flags: &[&str]| {
        let closed = || std::io::pipe().unwrap().1;
        let mut tool = tidemill();
        tool.arg(command).arg(place.path()).args(["-P", &server.port().to_string()]).args(flags);
        assert!(tool.stdout(closed()).stderr(closed()).status().unwrap().success(), "{command} {flags:?}");
    };
    for name in ["a", "b"] {
        server.sql(&format!("CREATE DATABASE {name} VGROUPS 1"));
        server.sql(&format!("CREATE TABLE {name}.t (ts TIMESTAMP, v INT)"));
        server.sql(&format!("INSERT INTO {name}.t VALUES (NOW, 7)"));
    }
    unread("backup", &["--keep-last", "1"]);
    server.sql("DROP DATABASE a");
    server.sql("DROP DATABASE b");
    unread("restore", &["--list"]);
    unread("restore", &[]);
    assert_eq!(server.sql("SELECT v FROM b.t"), json!([[7]]));
}
