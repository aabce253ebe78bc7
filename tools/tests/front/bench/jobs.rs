//! taosBenchmark's job files.

use std::process::Command;

use serde_json::{Value, json};

use super::{bench_on, each, figures, succeed};
use crate::assert_contains;
use crate::shell::finished;
use crate::support::Server;

fn save(server: &Server, name: &str, bytes: impl AsRef<[u8]>) {
    std::fs::write(server.scratch_dir().join(name), bytes).unwrap();
}

fn saved(server: &Server, name: &str) -> String {
    std::fs::read_to_string(server.scratch_dir().join(name)).unwrap()
}

fn run_saved(server: &Server, flags: &str) -> Command {
    let mut command = bench_on(server, &format!("-f job.json {flags}"));
    command.current_dir(server.scratch_dir());
    command
}

fn run(server: &Server, job: &Value, flags: &str) -> Command {
    save(server, "job.json", job.to_string());
    run_saved(server, flags)
}

/// A job for three tables of four rows, with these keys changed.
fn insert_job(changes: Value) -> Value {
    let mut supertable = json!({
        "name": "s", "childtable_prefix": "d", "childtable_count": 3, "insert_rows": 4,
        "start_timestamp": "2020-10-01 00:00:00.000", "timestamp_step": 1_000_000,
        "columns": [{ "type": "double", "name": "heat" }, { "type": "NCHAR", "name": "note", "len": 9 }],
        "tags": [{ "type": "int", "name": "bay", "gen": "order" }],
    });
    supertable.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    let info = json!({ "name": "j", "drop": "yes", "vgroups": 1, "precision": "us", "cachemodel": "both" });
    json!({ "filetype": "insert", "thread_count": 2, "databases": [{ "dbinfo": info, "super_tables": [supertable] }] })
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn an_insert_job_stores_the_same_rows_in_every_mode() {
    let server = Server::start();
    let columns = json!([
        { "type": "INT", "name": "Seq", "gen": "order", "min": 5, "max": 8 },
        { "type": "float", "name": "amps", "min": 8, "max": "12", "count": 2, "compress": "zstd" },
        { "type": "double", "name": "wave", "fun": "10*cos(x)+100*random(0)-1" },
        { "type": "binary", "name": "word", "len": 12, "values": ["it's \"a\\b\""] },
        { "type": "decimal", "name": "price", "precision": 6, "scale": 2, "values": [-1.5] },
        { "type": "utinyint", "len": 0 },
        { "type": "varbinary", "len": 4 },
        { "type": "geometry" },
    ]);
    let tags = json!([{ "type": "varchar", "name": "id", "values": ["a b,c=d"] }]);
    let modes = [("taosc", "no", 0), ("rest", "yes", 0), ("stmt", "yes", 0), ("stmt2", "yes", 1), ("sml", "no", 0)];
    let stored = modes.map(|(mode, creates, websocket)| {
        let job = insert_job(json!({
            "insert_mode": mode, "auto_create_table": creates, "columns": columns, "tags": tags, "interlace_rows": 1,
            "timestamp_step": 180, "disorder_ratio": 50, "disorder_range": 500,
        }));
        assert_contains(&succeed(&mut run(&server, &job, &format!("--verify -Z {websocket}"))), "Counted back 12 rows");
        let known = "sum(seq), min(amps_2) >= 8 AND max(amps) < 12, min(wave), last(word), last(id), last(_rowts)";
        let wanted = json!([[69, true, 89, "it's \"a\\b\"", "a b,c=d", "2020-10-01T00:00:00.000540Z"]]);
        assert_eq!(server.sql(&format!("SELECT {known} FROM j.s")), wanted, "{mode}");
        server.sql(
            "SELECT sum(round(amps * 1000)), min(cast(price AS DOUBLE)), min(length(c7)), max(st_astext(c8)) FROM j.s",
        )
    });
    assert!(stored[0][0][1] == -1.5 && stored.iter().all(|found| *found == stored[0]), "{stored:?}");
}

#[test]
fn a_job_can_add_to_tables_that_exist() {
    let server = Server::start();
    let first = json!({ "primary_key": 1, "sqls": ["CREATE TABLE j.other USING j.s TAGS ('{}')"],
        "columns": [{ "type": "int" }, { "type": "blob" }], "tags": [{ "type": "json", "count": 2, "len": 3 }] });
    succeed(&mut run(&server, &insert_job(first.clone()), ""));
    assert_eq!(server.sql("SELECT char_length(t0->'k1') FROM j.d0 LIMIT 1"), json!([[3]]));
    let again = |changes: Value| {
        let mut all = json!({ "child_table_exists": "yes", "start_timestamp": "now-1d", "partial_col_num": 1 });
        all.as_object_mut()
            .unwrap()
            .extend([first.clone(), changes].iter().flat_map(|it| it.as_object().unwrap().clone()));
        all["sqls"] = json!([]);
        let mut job = insert_job(all);
        job["databases"][0]["dbinfo"]["drop"] = "no".into();
        run(&server, &job, "--verify")
    };
    succeed(&mut again(json!({ "childtable_offset": 2, "childtable_limit": 2 })));
    let counts = "SELECT tbname, count(*), count(c1) FROM j.s GROUP BY tbname ORDER BY tbname";
    assert_eq!(server.sql(counts), json!([["d0", 4, 4], ["d1", 4, 4], ["d2", 8, 4], ["other", 4, 0]]));

    let absent = |policy| json!({ "childtable_from": 5, "childtable_to": 6, "continue_if_fail": policy });
    assert_contains(&finished(&mut again(absent("no"))).2, "stopped after 0 rows");
    assert_contains(&succeed(&mut again(absent("yes"))), "The requests with 4 more rows failed");
    succeed(&mut again(absent("smart")));
    assert_eq!(server.count("SELECT count(*) FROM j.d5"), 4);
}

#[test]
fn samples_give_the_same_rows_however_they_are_saved() {
    let server = Server::start();
    let job = insert_job(json!({ "data_source": "sample", "sample_file": "rows.csv", "tags_file": "tags.csv" }));
    let forms = [
        ("1.5,'a, é'\n,b\n1000,NULL\n".into(), "7\n8\n".into()),
        ("\u{FEFF}Note,x,Heat\r\n\"a, é\",1,1.5\r\n\r\nb,1,\r\n,1,1000\r\n,,".into(), "Bay\r\n7\r\n8".into()),
        ("Export\n\nWärme;Text\n-;\n1,5;a, é\n;b\n1.000;\n".into(), "My tags\nbay\n7\n\n8\n".into()),
        (utf16("1.5\ta, é\r\nNULL\tb\r\n1e3\t\r\n"), utf16("7\r\n8\r\n")),
    ];
    for (rows, tags) in forms as [(Vec<u8>, Vec<u8>); 4] {
        save(&server, "rows.csv", &rows);
        save(&server, "tags.csv", tags);
        succeed(&mut run(&server, &job, ""));
        let wanted = json!([[1.5, "a, é", 7], [null, "b", 7], [1000, null, 7], [1.5, "a, é", 7]]);
        assert_eq!(server.sql("SELECT heat, note, bay FROM j.d2"), wanted, "{}", String::from_utf8_lossy(&rows));
    }
    let faults: [(&[u8], _); 4] = [
        (b"1,a\nwarm,b\n", "rows.csv: line 2: \"warm\" in `heat` does not fit DOUBLE"),
        (b"1,a\n2,b\n3\n", "line 3: the row has 1 cells"),
        (b"1,caf\xE9\n", "not UTF-8"),
        (b"1.500;a\n", "`decimal=comma` as the job's `sample_options`"),
    ];
    for (rows, message) in faults {
        save(&server, "rows.csv", rows);
        assert_contains(&finished(&mut run(&server, &job, "")).2, message);
    }
    save(&server, "rows.csv", "03/04/2020 08:00;1.500;a\n01/04/2020 08:00;2;b\n01/04/2020 08:00;3;c\n");
    let timed = json!({ "data_source": "sample", "sample_file": "rows.csv", "use_sample_ts": "yes",
        "sample_options": "decimal=comma date_order=dmy" });
    assert_contains(&succeed(&mut run(&server, &insert_job(timed), "--verify")), "Counted back 6 rows");
    let wanted = json!([["2020-04-01T08:00:00.000000Z", 3], ["2020-04-03T08:00:00.000000Z", 1500]]);
    assert_eq!(server.sql("SELECT ts, heat FROM j.d0"), wanted);
}

#[test]
fn a_job_is_read_as_people_write_it_and_its_idle_keys_are_named() {
    let server = Server::start();
    let job = insert_job(json!({ "max_sql_len": 1, "line_protocol": "telnet", "insert_rows": "4" }));
    let text = format!("{job:#}").replacen('{', "{ // mine\r\n\"cfgdir\": \"/etc\", \"Result_File\": \"out.txt\",", 1);
    save(&server, "job.json", utf16(&text.replace("\"thread_count\": 2", "\"thread_count\": 2,")));
    let (status, out, errors) = finished(&mut run_saved(&server, ""));
    assert_eq!((status, saved(&server, "out.txt")), (0, out), "{errors}");
    for key in ["the job have no effect: cfgdir", "super_tables[0] have no effect: max_sql_len", "line_protocol"] {
        assert_contains(&errors, key);
    }
    let mut unsure = insert_job(json!({}));
    unsure["databases"][0]["dbinfo"]["drop"] = Value::Null;
    let faults = [
        (unsure, "give -y to drop it"),
        (json!([]), "a job must be an object"),
        (insert_job(json!({ "insert_rows": -1 })), "databases[0].super_tables[0].insert_rows: \"-1\" will not do"),
        (insert_job(json!({ "columns": [{ "type": "int", "min": 2, "max": 1 }] })), "columns[0].min: 2 is more"),
        (insert_job(json!({ "tags": [{ "type": "tinyint", "values": [300] }] })), "\"300\" is no TINYINT"),
    ];
    for (job, message) in faults {
        assert_contains(&finished(&mut run(&server, &job, "")).2, message);
    }
    assert_eq!(server.count("SELECT count(*) FROM j.s"), 12);
}

#[test]
fn a_job_without_end_reports_when_it_is_interrupted() {
    let server = Server::start();
    let job = insert_job(json!({ "non_stop_mode": "yes", "insert_interval": 5 }));
    let child = run(&server, &job, "--verify --duration 1m").stdout(std::process::Stdio::piped()).spawn().unwrap();
    let is_beyond = || {
        server.try_sql("SELECT * FROM j.d0 LIMIT 1 OFFSET 9").is_ok() && server.count("SELECT count(*) FROM j.d0") > 9
    };
    crate::support::wait_until("more rows than insert_rows", is_beyond);
    // SAFETY: the call takes no pointer, and the process is our own child.
    unsafe { libc::kill(child.id() as i32, libc::SIGINT) };
    let rows = String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap();
    assert_contains(&rows, &format!("Counted back {} rows", server.count("SELECT count(*) FROM j.s")));
}

#[test]
fn query_and_subscribe_jobs_read_what_was_written() {
    let server = Server::start();
    succeed(&mut run(&server, &insert_job(json!({})), ""));
    for (mode, is_mixed, runs, result) in [("taosc", "no", 6, "12\n"), ("rest", "yes", 2, "[[12]]")] {
        let sqls = json!([{ "sql": "SELECT count(*) FROM s", "result": "count.txt" }, { "sql": "SELECT * FROM d0" }]);
        let job = json!({
            "filetype": "query", "databases": "j", "query_times": 2, "query_mode": mode,
            "specified_table_query": { "concurrent": 3, "mixed_query": is_mixed, "sqls": sqls },
            "super_table_query": { "stblname": "s", "threads": 2, "sqls": { "sql": "SELECT * FROM xxxx WHERE bay=1" } },
        });
        let queries = &figures(&server, &mut run(&server, &job, ""))["queries"];
        assert_eq!(
            (each(queries, "runs"), each(queries, "rows")),
            (json!([runs, runs, 6]), json!([runs, 4 * runs, 8]))
        );
        assert_contains(&saved(&server, "count.txt"), result);
    }
    for (mode, rows) in [("independent", 24), ("share", 12)] {
        let job = json!({ "filetype": "subscribe", "tmq_info": {
            "concurrent": 2, "group_mode": mode, "create_mode": "parallel", "poll_delay": 1500, "expect_rows": 12,
            "auto.offset.reset": "earliest", "experimental.snapshot.enable": "true", "enable.manual.commit": "true",
            "rows_file": mode, "topic_list": [{ "name": "bays", "sql": "SELECT bay FROM j.s;" }],
        } });
        assert_eq!(figures(&server, &mut run(&server, &job, ""))["read"]["rows"], rows);
    }
    assert_eq!(saved(&server, "independent_1").matches("2\n").count(), 4);
    assert_eq!(server.sql("SHOW SUBSCRIPTIONS"), json!([]));
}
