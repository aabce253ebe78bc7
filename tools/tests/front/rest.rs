//! `/rest/sql` and the routes around it.

use serde_json::json;
use tidemill_net::driver::Client;
use tidemill_net::gzip::{Deflater, Inflater};

use crate::support::{Http, Server, wait_until};
use crate::{assert_contains, open, post_head, read_to_close, server_with_wide_rows, settings};

fn server_with_a_reading() -> Server {
    let server = Server::start();
    server.sql("CREATE DATABASE d KEEP 36500");
    server.sql("CREATE TABLE d.t (ts TIMESTAMP, f FLOAT, s VARCHAR(16))");
    server.sql("INSERT INTO d.t VALUES ('2024-01-02T03:04:05Z', 10.3, 'a\"\\n')");
    server
}

#[test]
fn replies_are_spelled_as_tdengine_spells_them() {
    let server = server_with_a_reading();
    let meta = r#"{"code":0,"column_meta":[["ts","TIMESTAMP",8],["f","FLOAT",4],["s","VARCHAR",16]]"#;
    let reply = server.post("/rest/sql/d", "SELECT * FROM t;");
    assert_eq!(reply.text(), format!(r#"{meta},"data":[["2024-01-02T03:04:05.000Z",10.3,"a\"\n"]],"rows":1}}"#));
    assert_eq!(reply.header("content-type"), Some("application/json; charset=utf-8"));
    assert_eq!(reply.header("content-length"), Some(reply.body.len().to_string().as_str()));
    assert_eq!(
        server.post("/rest/sql/D", "SELECT * FROM t WHERE f < 0").text(),
        format!(r#"{meta},"data":[],"rows":0}}"#)
    );
    assert_eq!(
        server.post("/rest/sql/missing", "INSERT INTO d.t (ts) VALUES (1) (2)").text(),
        r#"{"code":0,"column_meta":[["affected_rows","INT",4]],"data":[[2]],"rows":1}"#
    );

    let reply = server.post("/rest/sql/d?row_with_meta=true&timing=true&req_id=-7", "SELECT max(f) AS m FROM t").json();
    assert_eq!(reply["data"], json!([{ "m": 10.3 }]));
    assert!(reply["timing"].is_u64());

    let reply = server.post("/rest/sql/d", "SELECT * FROM nowhere");
    assert_eq!((reply.status, &reply.json()["code"]), (200, &json!(0x2603)));
    assert!(reply.json()["timing"].is_u64());

    server.sql("USE d");
    assert_eq!(server.try_sql("SELECT * FROM t").unwrap_err().code, 0x2616);
}

#[test]
fn an_option_without_effect_is_named_in_a_warning() {
    let warnings = Server::start().try_sql("CREATE DATABASE d PAGES 256").unwrap().warnings;
    assert_contains(&warnings.concat(), "PAGES");
}

#[test]
fn tz_only_prints_and_conn_tz_also_evaluates() {
    let server = server_with_a_reading();
    let found = |query: &str, time: &str| {
        server.post(&format!("/rest/sql/d?{query}"), format!("SELECT ts FROM t WHERE ts = '{time}'")).json()["data"]
            .take()
    };
    let in_shanghai = json!([["2024-01-02T11:04:05.000+08:00"]]);
    assert_eq!(found("tz=Asia%2FShanghai", "2024-01-02 03:04:05"), in_shanghai);
    assert_eq!(found("tz=Asia/Tokyo&conn_tz=Asia/Shanghai", "2024-01-02 11:04:05"), in_shanghai);
    assert_eq!(found("tz=Etc/GMT+5", "2024-01-02 03:04:05"), json!([["2024-01-01T22:04:05.000-05:00"]]));
}

#[test]
fn nothing_runs_without_a_right_login() {
    let server = Server::start();
    let create = |headers: &[(&str, &str)]| {
        let reply = server.try_send("POST", "/rest/sql", headers, b"CREATE DATABASE d").unwrap();
        (reply.status, reply.json()["code"].as_u64().unwrap())
    };
    assert_eq!(create(&[]), (401, 0x1105));
    let logins = [
        ("Bearer abc", (401, 0x1122)),
        ("Basic !!!", (401, 0x1124)),
        ("Basic cm9vdDo=", (401, 0x1124)),
        ("Taosd abc", (401, 0x1125)),
        ("Basic cm9vdDp0YW9z", (200, 0x0357)),
        ("Basic Ym9iOnRhb3NkYXRh", (200, 0x0351)),
    ];
    for (login, refusal) in logins {
        assert_eq!(create(&[("Authorization", login)]), refusal, "{login}");
    }
    let refused = server.get("/rest/login/root/wrong");
    assert_eq!((refused.status, &refused.json()["code"]), (401, &json!(3)));
    let token = server.get("/rest/login/root/taosdata").json();
    // This would fail if one of the others had created the database.
    assert_eq!(create(&[("Authorization", &format!("Taosd {}", token["desc"].as_str().unwrap()))]), (200, 0));
}

#[test]
fn a_bad_request_is_told_what_is_wrong() {
    let server = Server::start();
    let cases: [(&str, &[u8], u16, &str); 8] = [
        ("/rest/sql", b"", 400, r#""code":4358"#),
        ("/rest/sql", b" \r\n", 400, r#""code":4359"#),
        ("/rest/sql", b"SELECT\n'caf\xE9'", 400, "line 2 has the byte 0xE9"),
        ("/rest/sql?tz=Mars/Olympus", b"SELECT 1", 400, "IANA time zone"),
        ("/rest/sql?req_id=x", b"SELECT 1", 400, "req_id"),
        ("/rest/sql?row_with_meta=yes", b"SELECT 1", 400, "true or false"),
        ("/rest/sqlt", b"SELECT 1", 404, "no such route"),
        ("/-/ping", b"", 405, "GET"),
    ];
    for (path, body, status, cause) in cases {
        let reply = server.post(path, body);
        assert_eq!(reply.status, status, "{path}");
        assert_contains(&reply.text(), cause);
    }
    let raw = |request: String| read_to_close(open(server.http_port(), request));
    assert_contains(&raw("nonsense\r\n\r\n".to_owned()), "HTTP/1.1 400");
    assert_contains(&raw(post_head("/rest/sql", &format!("Padding: {}", "x".repeat(200_000)))), "HTTP/1.1 431");
    // The refusal comes without waiting for the body, and also reaches a client that first sends all of it.
    assert_contains(&raw(post_head("/rest/sql", "Content-Length: 99999999999")), "HTTP/1.1 413");
    assert_contains(&server.post("/rest/sql", vec![b' '; 17 << 20]).text(), "longer than 16 MiB");
    let bomb = Deflater::default().finish(&[b' '; 1 << 20]).repeat(1000);
    assert_eq!(
        server.try_send("POST", "/rest/sql", &[Http::LOGIN, ("Content-Encoding", "gzip")], &bomb).unwrap().status,
        413
    );
    assert_eq!(server.sql("\u{FEFF}SELECT 1"), json!([[1]]));
}

#[test]
fn a_large_result_streams_and_may_be_compressed() {
    let server = server_with_wide_rows(&[]);
    for (sql, rows, transfer) in
        [("SELECT ts FROM wide.t", 100, None), ("SELECT * FROM wide.t LIMIT 20", 20, Some("chunked"))]
    {
        let plain = server.post("/rest/sql", sql);
        assert_eq!((plain.header("transfer-encoding"), plain.table().unwrap().rows.len()), (transfer, rows));

        let headers = [Http::LOGIN, ("Accept-Encoding", "br, gzip;q=0.5")];
        let compressed = server.try_send("POST", "/rest/sql", &headers, sql.as_bytes()).unwrap();
        assert_eq!(compressed.header("content-encoding"), Some("gzip"));
        let (mut inflater, mut input, mut inflated) = (Inflater::default(), &compressed.body[..], Vec::new());
        while let Some(piece) = inflater.inflate(&mut input).unwrap() {
            inflated.extend_from_slice(piece);
        }
        assert!(inflater.finish().is_ok() && inflated == plain.body);
    }
}

#[test]
fn connections_beyond_the_memory_are_turned_away_until_others_close() {
    let server = Server::start_with(&["--cores", "1", "--memory", "128MiB"]);
    let mut held = Vec::new();
    while server.metric("tidemill_connections_refused_total") == 0 {
        assert!(held.len() < 900, "no connection was refused");
        held.extend((0..20).map(|_| open(server.http_port(), "")));
        server.client().get("/-/ping");
    }
    let refused = server.client().get("/-/ping");
    assert_eq!((refused.status, refused.header("retry-after")), (503, Some("1")));
    assert!(Client::connect(&settings(&server)).err().unwrap().is_retryable());
    drop(held);
    wait_until("room for a connection", || server.client().get("/-/ping").status == 200);
}
