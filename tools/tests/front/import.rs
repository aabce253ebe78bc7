//! `tidemill import`, and the shell's statements that read files.

use std::fs;
use std::io::Write;

use serde_json::{Value, json};

use crate::assert_contains;
use crate::shell::{finished, shell};
use crate::support::{Server, tidemill};

/// Runs `import` or `export` in the server's scratch folder.
pub fn tool(server: &Server, words: &str) -> (i32, String, String) {
    let mut command = tidemill();
    finished(command.args(words.split(' ')).args(["-P", &server.port().to_string()]).current_dir(server.scratch_dir()))
}

fn import(server: &Server, name: &str, content: impl AsRef<[u8]>, flags: &str) -> (i32, String, String) {
    fs::write(server.scratch_dir().join(name), content).unwrap();
    tool(server, format!("import {name} {flags}").trim_end())
}

#[track_caller]
fn stored(server: &Server, table: &str, content: impl AsRef<[u8]>, flags: &str) -> Value {
    let (status, out, err) = import(server, &format!("{table}.csv"), content, &format!("-d d {flags}"));
    assert_eq!(status, 0, "{out}{err}");
    server.sql(&format!("SELECT * FROM d.{table}"))
}

fn columns(server: &Server, table: &str) -> String {
    let described = server.sql(&format!("DESCRIBE {table}"));
    let rows = described.as_array().unwrap().iter();
    rows.map(|row| format!("{} {}", row[0].as_str().unwrap(), row[1].as_str().unwrap())).collect::<Vec<_>>().join(", ")
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_file_gives_the_same_table_however_it_is_saved() {
    let server = Server::start();
    let clean = "When,Site,Heat\n1994-01-02 15:04:05,Zürich Süd,1234.5\n1994-01-13 00:00:00,Besançon,\n";
    let forms: Vec<Vec<u8>> = vec![
        clean.into(),
        format!("\u{FEFF}{}", clean.replace('\n', "\r\n")).into(),
        clean.replace('\n', "\r").trim_end().into(),
        format!("\u{FEFF}{}", clean.replace(',', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect(),
        clean.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        clean.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
        encoding_rs::WINDOWS_1252.encode(clean).0.into(),
        gzip(clean.as_bytes()),
        "Heat, by site;;\nMade:;01.02.2024;\n\nWHEN;Site;Heat;\n02.01.1994 15:04:05;Zürich Süd;1.234,5;\n;;;\n\
         13.01.1994 00:00;Besançon;n/a;"
            .into(),
        "site,heat,when\n\"Zürich Süd\",\"1,234.5\",1/2/94 3:04:05 PM\nsite,heat,when\nBesançon,,1/13/94 12:00 AM\n"
            .into(),
        "sep=|\n\"when\"|\"site\"|\"heat\"\n\"757523045\"|\"Zürich Süd\"|\"1234.5\"\n\"758419200\"|\"Besançon\"|\"\"\n"
            .into(),
        "when,time,site,heat\n2 Jan 1994,15:04:05,Zürich Süd,1234.5\n13 Jan 1994,01:00+01:00,Besançon,NULL\n".into(),
    ];
    let wanted =
        json!([["1994-01-02T15:04:05.000Z", "Zürich Süd", 1234.5], ["1994-01-13T00:00:00.000Z", "Besançon", null]]);
    for (number, form) in forms.iter().enumerate() {
        assert_eq!(stored(&server, &format!("f{number}"), form, ""), wanted, "form {number}");
        assert_eq!(columns(&server, &format!("d.f{number}")), "when TIMESTAMP, site VARCHAR, heat DOUBLE");
    }
    let chinese = "时间,城市,温度\n2024年1月2日 08:00,北京市,3.5\n";
    let rows = stored(&server, "gbk", encoding_rs::GBK.encode(chinese).0, "-z Asia/Shanghai");
    assert_eq!(rows, json!([["2024-01-02T00:00:00.000Z", "北京市", 3.5]]));
}

#[test]
fn types_and_precision_hold_every_value_exactly() {
    let server = Server::start();
    let mut text = "ts,n,late,zip,on,huge,exact,seen,none,N\n".to_owned();
    // Longer than the reader's window, so that the last rows decide from beyond it.
    for second in 0..12_000 {
        text +=
            &format!("{},7,1,10115,true,1,0.5,2024-01-02,,\"{}\"\n", 1_700_000_000 + second, "two\nlines ".repeat(6));
    }
    text += "1700012000.000001,-7,0.1,01067,FALSE,18446744073709551615,0.12345678901234567891,2024-01-03,,x\n";
    let (status, out, _) = import(&server, "Types.csv", text, "-d D");
    assert_eq!(status, 0);
    assert_contains(&out, "with precision us");
    let wanted = "ts TIMESTAMP, n BIGINT, late DOUBLE, zip VARCHAR, on BOOL, huge BIGINT UNSIGNED, \
        exact DECIMAL(38,20), seen TIMESTAMP, none VARCHAR, n_2 VARCHAR";
    assert_eq!(columns(&server, "d.types"), wanted);
    let last = json!([[
        "2023-11-15T01:33:20.000001Z",
        -7,
        0.1,
        "01067",
        false,
        u64::MAX,
        "0.12345678901234567891",
        "2024-01-03T00:00:00.000000Z",
        null,
        "x"
    ]]);
    assert_eq!(server.sql("SELECT * FROM d.types ORDER BY ts DESC LIMIT 1"), last);
    assert_eq!(server.count("SELECT count(*) FROM d.types WHERE length(n_2) = 60"), 12_000);
}

#[test]
fn what_is_ambiguous_names_its_flag_and_changes_nothing() {
    let server = Server::start();
    let cases: [(&[u8], &str, &str, Value); 6] = [
        (b"t,v\n03/04/2026,1\n", "--date-order dmy or --date-order mdy", "--date-order dmy", json!(["2026-04-03", 1])),
        (b"t,v\n24-01-02,1\n", "--date-order ymd", "--date-order ymd", json!(["2024-01-02", 1])),
        (
            b"t;v\n2026-01-01;1.234\n",
            "--decimal point or --decimal comma",
            "--decimal comma",
            json!(["2026-01-01", 1234]),
        ),
        (b"time,v\n45292,1\n", "--time-unit", "--time-unit days", json!(["2024-01-01", 1])),
        (b"v,at\n1,86400\n", "--time", "--time at --time-unit s", json!(["1970-01-02", 1])),
        (
            b"t,v\n2026-01-01,\xEC\xEE\xF1\xEA\xE2\xE0\n",
            "--encoding",
            "--encoding cp1251",
            json!(["2026-01-01", "москва"]),
        ),
    ];
    for (content, remedy, flags, row) in cases {
        let (status, _, err) = import(&server, "a.csv", content, "-d d");
        assert_eq!((status, server.try_sql("SHOW d.TABLES").is_err()), (1, true), "{err}");
        assert_contains(&err, remedy);
        let wanted = json!([[format!("{}T00:00:00.000Z", row[0].as_str().unwrap()), row[1]]]);
        assert_eq!(stored(&server, "a", content, flags), wanted);
        server.sql("DROP DATABASE d");
    }
    server.sql("CREATE DATABASE d");
    assert_contains(&import(&server, "a.csv", "t,v\n2026-01-01 00:00:00.0001,1\n", "-d d").2, "--round-times");
    assert_contains(&import(&server, "a.csv", &gzip(b"t,v\n2026-01-01,1\n")[..25], "-d d").2, "cut off");
    assert_contains(&import(&server, "a.parquet", "PAR1 not really PAR1", "-d d").2, "cannot read it");
}

#[test]
fn repeats_are_counted_and_bad_rows_are_kept_with_their_reasons() {
    let server = Server::start();
    server.sql("CREATE DATABASE d KEEP 36500");
    let text = "ts,a,b\n2024-01-01,1,1\n2024-01-02,2,2\n2024-01-01,3,\n=soon(),4,4\n2024-01-05,5\n\
        1901-01-06,6,6\n2024-01-07,\"7,7\n2024-01-08,ERR,8\n2024-01-09,9,9\n";
    let (status, out, _) = import(&server, "r.csv", text, "-d d");
    assert_eq!(status, 3);
    assert_contains(&out, "imported 4 rows into d.r; 1 repeated timestamp replaced an earlier row; rejected 5 rows");
    assert_eq!(server.sql("SELECT a, b FROM d.r"), json!([[3, null], [2, 2], [9, 9]]));
    let rejected = fs::read_to_string(server.scratch_dir().join("r.rejected.csv")).unwrap();
    let parts = [(5, "\"'=soon(),4,4\""), (6, "2 of 3 cells"), (7, "KEEP"), (8, "quotes"), (9, "does not fit `a`")];
    for (line, part) in parts {
        assert_contains(rejected.lines().find(|it| it.starts_with(&format!("\"r.csv\",{line},"))).unwrap(), part);
    }
}

#[test]
fn tags_make_a_supertable_that_later_files_and_lines_share() {
    let server = Server::start();
    stored(&server, "air", "ts,Room,heat\n2024-01-01,hall,1.5\n2024-01-01,attic,2\n", "--tags room");
    let long = "x".repeat(100);
    stored(&server, "air", format!("HEAT;room;time\n3;hall;2024-01-02\n4;{long};2024-01-02\n"), "");
    server.write("d", "air,room=hall heat=5 1704240000000000000");
    let rows = server.sql("SELECT room, sum(heat) FROM d.air GROUP BY tbname ORDER BY room");
    assert_eq!(rows, json!([["attic", 2], ["hall", 9.5], [long, 4]]));
    assert_contains(&import(&server, "air.csv", "ts,damp\n2024-01-05,1\n", "-d d").2, "no column `damp`");
}

#[test]
fn the_hour_that_a_clock_repeats_loses_no_row() {
    let server = Server::start();
    let text =
        "ts,v\n2024-10-27 02:00,1\n2024-10-27 02:30,2\n2024-10-27 02:00,3\n2024-10-27 02:30,4\n2024-10-27 03:00,5\n";
    let rows = stored(&server, "t", text, "-z Europe/Berlin");
    assert_eq!((rows.as_array().unwrap().len(), &rows[2]), (5, &json!(["2024-10-27T01:00:00.000Z", 3])));
}

#[test]
fn lines_find_their_unit_and_every_refused_one_is_kept() {
    let server = Server::start();
    let mut text = "# seconds\nm,k=a v=1i,s=\"two\nlines\" 1700000000\nnonsense\n".to_owned();
    (1..=60).for_each(|at| {
        text += &format!("m,k=a v={} {}\n", if at % 2 == 0 { "1i" } else { "true" }, 1_700_000_000 + at)
    });
    let (status, out, _) = import(&server, "m.gz", gzip(text.as_bytes()), "-d d --rejects bad.csv");
    assert_eq!(status, 3);
    assert_contains(&out, "imported 31 rows into d; rejected 31 rows");
    assert_eq!(server.sql("SELECT first(_ts), count(*) FROM d.m"), json!([["2023-11-14T22:13:20.000000000Z", 31]]));
    let rejected = fs::read_to_string(server.scratch_dir().join("bad.csv")).unwrap();
    let lines: Vec<u32> = rejected.lines().skip(1).map(|row| row.split(',').nth(1).unwrap().parse().unwrap()).collect();
    assert_eq!(lines, [4].into_iter().chain((5..64).step_by(2)).collect::<Vec<_>>());
}

#[test]
fn the_shell_inserts_and_creates_from_files() {
    let server = Server::start();
    let files = [
        ("children.csv", "# tbname, site, floor\n'd1','north, upper',1\n'd2',NULL,2\n"),
        ("rows.csv", "1700000000000,1.5,'it''s'\n1700000001000,NULL,'b'\n"),
        ("some.csv", "note;ts\nc;14.11.2023 22:13:20\n"),
        ("bad.csv", "1700000005000,1,'a'\n1700000006000,x,'b'\n"),
    ];
    files.iter().for_each(|(name, text)| fs::write(server.scratch_dir().join(name), text).unwrap());
    let script = "CREATE DATABASE d; USE d; CREATE STABLE s (ts TIMESTAMP, v FLOAT, note VARCHAR(9)) TAGS (site VARCHAR(20), floor INT);
        CREATE TABLE IF NOT EXISTS USING s (tbname, site, floor) FILE 'children.csv';
        INSERT INTO d1 FILE 'rows.csv' d2 VALUES (1700000000000, 2, 'file') d.d3 USING s TAGS ('x', 3) (ts, note) FILE 'some.csv';
        INSERT INTO d1 FILE 'bad.csv'";
    let (status, out, err) = finished(shell(&server).args(["-s", script]));
    assert_eq!(status, 1);
    assert_contains(&out, "4 row(s) affected");
    assert_contains(&err, "bad.csv: line 2");
    let wanted = json!([
        ["d1", "north, upper", 1.5, "it's"],
        ["d1", "north, upper", null, "b"],
        ["d2", null, 2, "file"],
        ["d3", "x", null, "c"]
    ]);
    assert_eq!(server.sql("SELECT tbname, site, v, note FROM d.s ORDER BY tbname, ts"), wanted);
}
