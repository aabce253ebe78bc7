//! Schemas grow to fit lines, and remembered series follow what SQL does to their tables.

use serde_json::{Value, json};

use crate::support::{Http, Server};
use crate::{T0, assert_mentions, refusal};

/// Each column's and tag's name, type and length.
fn described(server: &Http, table: &str) -> Value {
    let rows = server.try_sql(&format!("DESCRIBE {table}")).unwrap().rows;
    rows.iter().map(|row| json!(row[..3])).collect()
}

#[test]
fn strings_widen_and_never_narrow() {
    let server = Server::start();
    for (len, width) in [(4, 8), (8, 8), (9, 16), (1, 16), (1500, 1500)] {
        let text = "x".repeat(len);
        server.write("d", format!("m,k={text} s=\"{text}\" {T0}"));
        let expected = json!([["_ts", "TIMESTAMP", 8], ["s", "VARCHAR", width], ["k", "NCHAR", width]]);
        assert_eq!(described(&server, "d.m"), expected);
    }
}

#[test]
fn a_series_has_one_table_whether_or_not_it_is_spelled_like_the_last() {
    let server = Server::start_with(&["--cores", "1"]);
    let usual = ["m.x,k=a,J=b", "m.x,k=c=d,J=é", "m_x,k=e,J=f", "m.x,k=g\\,J\\=h,J=i", "m.x,k=j,J=k,l=m", "m.x,k=n"];
    let turned = ["m_x,J=b,k=a", "m_x,J=é,k=c\\=d", "m.x,J=f,k=e", "m_x,J=i,k=g\\,J\\=h", "m_x,l=m,k=j,J=k", "m_x,k=n"];
    for (spellings, time) in [usual, turned].into_iter().zip(T0..) {
        server.write("d", spellings.map(|series| format!("{series} v=1 {time}\n")).concat());
    }
    let rows = server.sql("SELECT k, `J`, count(*) FROM d.m_x PARTITION BY tbname ORDER BY k");
    let expected =
        json!([["a", "b", 2], ["c=d", "é", 2], ["e", "f", 2], ["g,J=h", "i", 2], ["j", "k", 2], ["n", null, 2]]);
    assert_eq!(rows, expected);
    assert_eq!(server.try_write("d", format!("m.x,k=,J=b v=1 {T0}")).status, 400);
}

#[test]
fn a_known_series_follows_every_drop_and_alter() {
    // One core, so that every write meets the same cache.
    let server = Server::start_with(&["--cores", "1"]);
    let lines = |time: i64| format!("m,k=a,j=b v=1,w=2 {time}\nm,k=c,j=d v=3,w=4 {time}\nm,j=b,k=a w=5 {time}\n");
    let rewrite = |time: i64| {
        server.write("d", lines(time));
        let rows = server.sql(&format!("SELECT v, w FROM d.m WHERE _ts = {time} ORDER BY v"));
        assert_eq!(rows, json!([[1, 5], [3, 4]]));
        server.count("SELECT count(*) FROM d.m")
    };
    assert_eq!(rewrite(T0), 2);
    let child = server.sql("SELECT tbname FROM d.m WHERE k = 'a'")[0][0].as_str().unwrap().to_owned();
    let steps = [
        (format!("DROP TABLE d.{child}"), 3),
        ("ALTER STABLE d.m DROP COLUMN v".to_owned(), 5),
        ("ALTER STABLE d.m DROP TAG j".to_owned(), 7),
        ("ALTER STABLE d.m RENAME TAG k old".to_owned(), 9),
        ("DROP STABLE d.m".to_owned(), 2),
        ("DROP DATABASE d".to_owned(), 2),
    ];
    for ((statement, rows), time) in steps.iter().zip(T0 + 1..) {
        server.sql(statement);
        assert_eq!(rewrite(time), *rows, "{statement}");
        server.sql("SELECT k, j FROM d.m");
    }
    assert_eq!(server.sql("SELECT k, j FROM d.m ORDER BY k"), json!([["a", "b"], ["c", "d"]]));

    server.sql("DROP STABLE d.m");
    server.sql("CREATE STABLE d.m (ts TIMESTAMP, w DOUBLE, v BIGINT) TAGS (j VARCHAR(4), k VARCHAR(4))");
    assert_mentions(&refusal(server.try_write("d", lines(T0))), &["2 of 3", "its column is BIGINT"]);
    assert_eq!(server.sql("SELECT k, j, w FROM d.m"), json!([["a", "b", 5]]));
}

#[test]
fn racing_writers_share_the_tables_and_agree_on_types() {
    let (server, writers, rounds) = (Server::start(), 6, 8);
    let write = |writer: i64, client: Http| {
        for round in 0..rounds {
            let (time, text) = (T0 + writer, "x".repeat(3 * (writer + round) as usize));
            let line = |host| format!("m{round},host={host} f{writer}=1i,s=\"{text}\" {time}\n");
            client.write("d", (0..10).map(line).collect::<String>());
        }
        let value = if writer % 2 == 0 { "1i" } else { "true" };
        client.try_write("d", format!("contested v={value} {}", T0 + writer)).status
    };
    let statuses: Vec<u16> = std::thread::scope(|scope| {
        let start = |writer| {
            let client = server.client();
            scope.spawn(move || write(writer, client))
        };
        (0..writers).map(start).collect::<Vec<_>>().into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    assert!(statuses == [204, 400].repeat(3) || statuses == [400, 204].repeat(3), "{statuses:?}");
    assert_eq!(server.count("SELECT count(*) FROM d.contested"), 3);
    for round in 0..rounds {
        let sums = server.sql(&format!("SELECT count(s), sum(f0), sum(f5) FROM d.m{round} PARTITION BY tbname"));
        assert_eq!(sums, json!(vec![[writers, 1, 1]; 10]));
    }
}

#[test]
fn a_tag_can_name_the_table() {
    let server = Server::start_with(&["--cores", "1"]);
    let write = |lines: String| server.post("/influxdb/v1/write?db=d&table_name_key=id&ttl=7", lines);
    assert_eq!(write(format!("m,id=pump.1,site=a v=1 {T0}\nm,id=pump.1,site=b v=2 {}", T0 + 1)).status, 204);
    assert_eq!(
        server.sql("SELECT tbname, site, v FROM d.m ORDER BY _ts"),
        json!([["pump_1", "a", 1], ["pump_1", "a", 2]])
    );
    assert_eq!(server.sql("SELECT `ttl` FROM information_schema.ins_tables WHERE db_name = 'd'"), json!([[7]]));

    let message = refusal(write(format!("m,id=m v=1\nother,id=pump_1 v=1 {T0}\nother,id=pump_1 v=1\nm,id=pump_2 v=1")));
    assert_mentions(&message, &["3 of 4", "line 1:", "line 2:", "pump_1"]);

    // Without the parameter the same text is another series.
    server.write("d", format!("m,id=pump.1,site=a v=3 {T0}"));
    assert_eq!(server.sql("SELECT v FROM d.m WHERE id = 'pump.1'"), json!([[3]]));
}
