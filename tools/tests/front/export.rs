//! `tidemill export`, and the shell's other forms of output.

use std::fs;

use serde_json::{Value, json};

use crate::assert_contains;
use crate::import::tool;
use crate::shell::{finished, shell};
use crate::support::Server;

const COLUMNS: &str = "(ts TIMESTAMP, k INT COMPOSITE KEY, b BOOL, i8 TINYINT, i16 SMALLINT, i64 BIGINT, u8 TINYINT UNSIGNED, \
    u16 SMALLINT UNSIGNED, u32 INT UNSIGNED, u64 BIGINT UNSIGNED, f FLOAT, d DOUBLE, `Mixed, Case` VARCHAR(40), n NCHAR(9), \
    bin VARBINARY(8), shape GEOMETRY(64), money DECIMAL(38,10), small DECIMAL(5,2), at TIMESTAMP, big BLOB)";
const ROWS: &str = "(1000001, 1, true, -128, -32768, -9223372036854775808, 255, 65535, 4294967295, 18446744073709551615, \
    0.1, 1e-300, ' =1,\"2\"\n\\\\ ', '北京', '\\x00ff', 'POINT(0.1234567890123 2)', -1234567890123456789012345678.0123456789, 0.5, -1, 'b') \
    (1000001, 2, false, 0, 0, 0, 0, 0, 0, 0, 3.4e38, 0.30000000000000004, 'NULL', '', '', NULL, 0, NULL, 1700000000000001, NULL)";

fn every_type() -> Server {
    let server = Server::start();
    for database in ["a", "same"] {
        server.sql(&format!("CREATE DATABASE {database} PRECISION 'us' KEEP 36500"));
        server.sql(&format!("CREATE STABLE {database}.s {COLUMNS} TAGS (site NCHAR(9), floor INT, since TIMESTAMP)"));
        server.sql(&format!("CREATE STABLE {database}.j (ts TIMESTAMP, v INT) TAGS (info JSON)"));
        server.sql(&format!("CREATE TABLE {database}.plain (ts TIMESTAMP, code VARCHAR(4))"));
    }
    server.sql_in("a", &format!("INSERT INTO `C 1` USING s TAGS ('a b,c=', 1, 5) VALUES {ROWS} c2 USING s TAGS ('', NULL, NULL) (ts, k) VALUES (7, 7)"));
    server.sql_in(
        "a",
        "INSERT INTO j1 USING j TAGS ('{\"k\":\"v, w\"}') VALUES (1, 1) plain VALUES (1, '007') (2, NULL) (3, '-1')",
    );
    server
}

fn content(server: &Server, table: &str) -> Value {
    server
        .sql(&format!("SELECT tbname, * FROM {table} ORDER BY 1, 2{}", if table.ends_with(".s") { ", 3" } else { "" }))
}

#[track_caller]
fn succeed(server: &Server, words: &str) -> String {
    let (status, out, err) = tool(server, words);
    assert_eq!(status, 0, "{words}: {out}{err}");
    out
}

#[test]
fn every_type_comes_back_from_every_format() {
    let server = every_type();
    for table in ["s", "j", "plain"] {
        let wanted = content(&server, &format!("a.{table}"));
        for (extension, flag) in
            [("csv", ""), ("tsv", ""), ("csv.gz", " --spreadsheet"), ("lp", ""), ("parquet", ""), ("parquet.gz", "")]
        {
            let file = format!("{table}.{extension}");
            succeed(&server, &format!("export a.{table} -o {file}{flag}"));
            succeed(&server, &format!("import {file} -d same{flag}"));
            assert_eq!(content(&server, &format!("same.{table}")), wanted, "{file}");
            server.sql(&format!("DELETE FROM same.{table}"));
            if ["lp", "parquet"].contains(&extension) {
                succeed(&server, &format!("import {file} -d {extension}"));
                let [old, new] = ["a", extension].map(|database| server.sql(&format!("DESCRIBE {database}.{table}")));
                assert_eq!((content(&server, &format!("{extension}.{table}")), new), (wanted.clone(), old), "{file}");
            }
        }
    }
    // CSV has no types, but a table made from it loses no digit.
    succeed(&server, "import plain.csv s.csv -d csv");
    assert_eq!(content(&server, "csv.plain"), content(&server, "a.plain"));
    let exact = |database| server.sql(&format!("SELECT tbname, money, u64, d, bin, at FROM {database}.s WHERE k = 2"));
    assert_eq!(exact("csv").as_array().unwrap()[0].as_array().unwrap()[..4], exact("a")[0].as_array().unwrap()[..4]);
}

#[test]
fn text_cannot_run_in_a_spreadsheet_and_a_failure_leaves_the_old_file() {
    let server = Server::start();
    server.write("d", "m s=\"=cmd()\",v=-1i 1000000000\nm s=\"'@x\" 2000000000");
    let read = |name: &str| fs::read_to_string(server.scratch_dir().join(name)).unwrap();
    let query = "SELECT s AS `+s`, v FROM d.m";
    let guarded = "\"'+s\",v\n\"'=cmd()\",-1\n\"''@x\",\n";
    assert_eq!(finished(shell(&server).args(["-s", &format!("{query} >> out.csv")])).0, 0);
    assert_eq!(read("out.csv"), guarded);
    assert_contains(&succeed(&server, "export d.m --spreadsheet"), "1970-01-01 00:00:01.000000000,\"'=cmd()\",-1,");

    let printed = |format: &str| finished(shell(&server).args(["--format", format, "-s", query])).1;
    assert_eq!(printed("csv"), "\"+s\",v\n\"=cmd()\",-1\n\"'@x\",\n");
    assert_eq!(
        serde_json::from_str::<Value>(&printed("json")).unwrap(),
        json!([{"+s": "=cmd()", "v": -1}, {"+s": "'@x", "v": null}])
    );

    let (status, _, err) = tool(&server, "export d.missing -o out.csv");
    assert_eq!((status, read("out.csv").as_str()), (1, guarded), "{err}");
    assert_contains(&finished(shell(&server).args(["-s", "DROP DATABASE d >> out.csv"])).2, "gives no rows");
    assert_eq!(server.count("SELECT count(*) FROM d.m"), 2);
}
