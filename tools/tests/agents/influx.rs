//! InfluxDB's three write routes, and what its agents and loaders ask before they write.

use serde_json::json;
use tidemill_net::gzip::Deflater;

use crate::support::{Http, Reply, Server};
use crate::{assert_refused, assert_status};

const TOKEN: (&str, &str) = ("Authorization", "Token root:taosdata");

/// As Telegraf sends it.
fn query(server: &Server, statements: &str) -> Reply {
    let escaped: String = statements.bytes().map(|byte| format!("%{byte:02X}")).collect();
    server.post("/query", format!("q={escaped}"))
}

#[test]
fn every_api_stores_the_same() {
    let server = Server::start();
    let writes = [
        ("/write?db=d&rp=autogen&consistency=all&precision=s", "1767225600"),
        ("/api/v2/write?org=any&bucket=d&precision=ms", "1767225600000"),
        ("/api/v2/write?bucket=d/autogen", "1767225600000000000"),
        ("/api/v3/write_lp?db=d&precision=microsecond&accept_partial=true&no_sync=true", "1767225600000000"),
        ("/api/v3/write_lp?db=d", "1767225600"),
        ("/api/v3/write_lp?db=d", "1767225600000"),
        ("/api/v3/write_lp?db=d", "1767225600000000"),
        ("/api/v3/write_lp?db=d&precision=auto", "1767225600000000000"),
    ];
    for (number, (path, time)) in writes.into_iter().enumerate() {
        let body = Deflater::default().finish(format!("m,n={number} v=1i {time}").as_bytes());
        assert_status(&server.try_send("POST", path, &[TOKEN, ("Content-Encoding", "gzip")], &body).unwrap(), 204);
    }
    assert_eq!(
        server.sql("SELECT _ts, count(*) FROM d.m GROUP BY _ts"),
        json!([["2026-01-01T00:00:00.000000000Z", 8]])
    );

    assert_refused(&server.post("/api/v2/write?db=d", "m v=1i"), 400, "bucket=NAME");
    assert_refused(&server.post("/api/v3/write_lp?db=d&accept_partial=false", "m v=1i"), 400, "accept_partial");
    server.sql("CREATE DATABASE brief KEEP 10d");
    assert_refused(&server.post("/api/v3/write_lp?db=brief", "m v=1 1000000000000"), 400, "read as milliseconds");
    assert_eq!(server.count("SELECT count(*) FROM d.m"), 8);
}

#[test]
fn a_client_sees_that_the_server_lives_without_a_login() {
    let server = Server::start();
    let ping = server.get("/ping");
    assert_status(&ping, 204);
    assert!(ping.header("X-Influxdb-Version").unwrap().starts_with("1.8."));
    assert_eq!(server.get("/health").json()["status"], "pass");
    assert_eq!(server.get("/ready").json()["status"], "ready");
}

#[test]
fn the_tsbs_loader_lists_drops_and_creates() {
    let server = Server::start();
    let get = |query: &str| server.try_send("GET", &format!("/query?{query}"), &[Http::LOGIN], b"").unwrap().json();
    let listed = || get("q=show%20databases")["results"][0]["series"][0]["values"].clone();
    let done = json!({ "results": [{ "statement_id": 0 }] });
    assert_eq!(listed(), json!([]));
    assert_eq!(get("consistency=all&q=CREATE+DATABASE+benchmark+WITH+REPLICATION+1"), done);
    assert_status(&server.post("/write?consistency=all&db=benchmark", "cpu v=1i 1"), 204);
    assert_eq!(listed(), json!([["benchmark"]]));
    for _ in 0..2 {
        assert_eq!(server.post("/query?q=drop+database+benchmark", "").json(), done);
    }
    assert_eq!(listed(), json!([]));
}

#[test]
fn a_policy_is_applied_or_named_in_a_warning() {
    let server = Server::start();
    let create = r#"CREATE DATABASE "Plant" WITH DURATION 4w SHARD DURATION 1d NAME "month""#;
    assert_refused(&query(&server, create), 200, "NAME has no effect");
    assert_refused(&query(&server, create), 200, "keeps its options");
    assert_eq!(query(&server, r#"CREATE DATABASE "Plant""#).json(), json!({ "results": [{ "statement_id": 0 }] }));
    let options =
        "SELECT name, `precision`, `keep`, `duration` FROM information_schema.ins_databases WHERE name = 'Plant'";
    assert_eq!(server.sql(options), json!([["Plant", "ns", "28d,28d,28d", "1d"]]));

    let results = query(&server, "CREATE DATABASE a WITH DURATION 1h; DROP DATABASE Plant").json()["results"].take();
    assert!(results[0]["error"].as_str().unwrap().contains("KEEP") && results[1].is_null(), "{results}");
    assert_refused(&query(&server, "DROP DATABASE Plant; SELECT * FROM cpu"), 400, "/rest/sql");
    assert_refused(&query(&server, ""), 400, "`q`");
    assert_eq!(server.sql("SHOW USER DATABASES"), json!([["Plant"]]));
}

#[test]
fn a_name_stays_a_name() {
    let server = Server::start();
    assert_status(&query(&server, r#"CREATE DATABASE "a` KEEP 1d -- \"'\\""#), 200);
    assert_eq!(server.sql("SHOW USER DATABASES"), json!([["a` KEEP 1d -- \"'\\"]]));
    assert_status(&query(&server, r#"DROP DATABASE "a` KEEP 1d -- \"'\\""#), 200);
    assert_eq!(server.sql("SHOW USER DATABASES"), json!([]));
}

#[test]
fn influxdb_3_loaders_list_drop_and_create() {
    let server = Server::start();
    let send = |method, query: &str, body: &str| {
        server.try_send(method, &format!("/api/v3/configure/database?{query}"), &[TOKEN], body.as_bytes()).unwrap()
    };
    assert_status(&send("POST", "", r#"{"db": "a,b"}"#), 200);
    assert_status(&send("POST", "", r#"{"db": "a,b"}"#), 409);
    assert_refused(&send("POST", "", r#"{"db": "c", "retention_period": "1d"}"#), 400, "CREATE DATABASE");
    assert_eq!(send("GET", "show_deleted=true&format=csv", "").text(), "iox::database,deleted\n\"a,b\",false\n");
    assert_eq!(send("GET", "format=json", "").json(), json!([{ "iox::database": "a,b" }]));
    assert_status(&send("DELETE", "db=a,b", ""), 200);
    assert_status(&send("DELETE", "db=a,b", ""), 404);
}

#[test]
fn questdbs_time_fields_are_stored_in_the_databases_precision() {
    let server = Server::start();
    server.sql("CREATE DATABASE d PRECISION 'ms' KEEP 36500");
    server.write("d", (0..100).map(|row| format!("m seen=1767225600123456t {row}000000\n")).collect::<String>());
    assert_eq!(server.sql("SELECT seen, count(*) FROM d.m GROUP BY seen"), json!([["2026-01-01T00:00:00.123Z", 100]]));
    for (line, cause) in [("m _ts=1t", "key"), ("n _ts=1t", "key"), ("m seen=1.5t", "digits"), ("m seen=1i", "000t")] {
        assert_refused(&server.try_write("d", line), 400, cause);
    }
    assert_refused(&server.try_write("d", "m seen=1767225600123456789t"), 400, "microseconds");
}
