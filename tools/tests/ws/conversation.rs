//! Logins, options, queries and fetches.

use serde_json::json;
use tidemill_core::DataType;
use tungstenite::Message;

use crate::support::wait_until;
use crate::{FETCH, Socket, assert_refused, ints, raw_block, rows_of, server_with, server_with_wide_rows, succeeded};

#[test]
fn only_the_version_and_the_status_need_no_login() {
    let server = server_with(&[]);
    let mut socket = Socket::open(&server);
    socket.0.send(Message::text(r#"{"action":"version"}"#)).unwrap();
    let version = socket.reply()["version"].clone();
    assert_eq!(version, server.sql("SELECT server_version()")[0][0]);
    // Go and JDBC want 3.3.6.0 at least, BLOB needs 3.3.7.0, and from 3.4.1.13 JDBC binds in another way.
    let numbers: Vec<u32> = version.as_str().unwrap().split('.').map(|part| part.parse().unwrap()).collect();
    assert!(numbers.len() == 4 && (vec![3, 3, 7, 0]..vec![3, 4, 1, 13]).contains(&numbers));
    assert_eq!(socket.ok("check_server_status", json!({ "fqdn": null, "port": 0 }))["status"], 2);
    assert_refused(socket.ask("query", json!({ "sql": "DROP DATABASE d" })), "send `conn` first");

    let login = |more: (&str, serde_json::Value)| {
        let mut args = json!({ "user": "root", "password": "taosdata", "db": "", "req_id": u64::MAX });
        args[more.0] = more.1;
        args
    };
    assert_eq!(socket.ask("conn", login(("password", json!("wrong"))))["code"], 0x0357);
    assert_eq!(socket.ask("conn", login(("db", json!("missing"))))["code"], 0x0388);
    assert_refused(socket.ask("conn", login(("tz", json!("Mars/Olympus")))), "not a time zone");
    assert_refused(socket.ask("conn", login(("mode", json!(0)))), "BI mode");
    let reply = socket.ok("conn", login(("db", json!("D"))));
    assert_eq!((&reply["version"], &reply["req_id"]), (&version, &json!(u64::MAX)));
    assert_refused(socket.ask("conn", login(("db", json!("d")))), "logged in already");
    assert_eq!(socket.ok("get_current_db", json!({}))["db"], "d");
    assert_eq!(socket.ok("get_server_info", json!({}))["info"], version);

    let token = server.get("/rest/login/root/taosdata").json()["desc"].take();
    let mut by_token = Socket::open(&server);
    by_token.ok("conn", json!({ "bearer_token": token }));
    assert_eq!(by_token.ok("get_connection_info", json!({ "info": 0 }))["info"], "root");
    assert_eq!(server.get("/ws").status, 426);
}

/// SQL and the agents' routes make such databases, but a login refused to select one.
#[test]
fn a_login_selects_a_database_whose_name_has_a_backquote() {
    let server = server_with(&["CREATE DATABASE `a``b`"]);
    let mut socket = Socket::open(&server);
    socket.ok("conn", json!({ "user": "root", "password": "taosdata", "db": "a`b" }));
    assert_eq!(socket.ok("get_current_db", json!({}))["db"], "a`b");
}

#[test]
fn options_and_use_last_for_the_socket() {
    let server = server_with(&[]);
    let mut socket = Socket::logged_in(&server);
    // As the Node client connects.
    socket.query("use information_schema");
    socket.ok(
        "options_connection",
        json!({ "options": [{ "option": 3, "value": null }, { "option": 2, "value": null }] }),
    );
    assert_eq!(socket.rows("SELECT database(), current_user()"), json!([["information_schema", "root@127.0.0.1"]]));

    let midnight = "SELECT CAST('1970-01-02 00:00:00' AS TIMESTAMP)";
    let options = json!([{ "option": 1, "value": "Asia/Tokyo" }, { "option": 3, "value": "billing" }]);
    socket.ok("options_connection", json!({ "options": options }));
    assert_eq!(socket.rows(midnight), json!([[15 * 3_600_000]]));
    assert!(socket.rows("SHOW QUERIES").to_string().contains("app=billing"));
    let gbk = json!({ "options": [{ "option": -1 }, { "option": 0, "value": "GBK" }] });
    assert_refused(socket.ask("options_connection", gbk), "always UTF-8");
    assert_eq!(socket.rows(midnight), json!([[15 * 3_600_000]]));
    socket.ok("options_connection", json!({ "options": [{ "option": -1 }] }));
    assert_eq!(socket.rows(midnight), json!([[24 * 3_600_000]]));
}

#[test]
fn the_text_actions_read_a_result_as_go_does() {
    let server = server_with(&["CREATE TABLE t (ts TIMESTAMP, s NCHAR(4), price DECIMAL(5,2))"]);
    let mut socket = Socket::logged_in(&server);
    let reply = socket.ok("query", json!({ "sql": "INSERT INTO t (ts, s) VALUES (1, '温') (2, NULL)" }));
    assert_eq!((&reply["is_update"], &reply["affected_rows"], &reply["id"]), (&json!(true), &json!(2), &json!(0)));

    let heading = socket.ok("query", json!({ "sql": "SELECT * FROM t" }));
    let described = ["names", "types", "lengths", "precisions", "scales"].map(|key| &heading[format!("fields_{key}")]);
    assert_eq!(json!(described), json!([["ts", "s", "price"], [9, 10, 21], [8, 4, 8], [0, 0, 5], [0, 0, 2]]));
    let id = json!({ "id": heading["id"] });
    assert_eq!(socket.ok("num_fields", json!({ "result_id": heading["id"] }))["num_fields"], 3);
    assert_refused(socket.ask("fetch_block", id.clone()), "send `fetch` first");
    assert_eq!(socket.ok("fetch", id.clone())["rows"], 2);
    socket.send("fetch_block", id.clone());
    let bytes = socket.next().into_data();
    assert_eq!(bytes[8..16], heading["id"].as_u64().unwrap().to_le_bytes());
    assert_eq!(json!(rows_of(&bytes[16..])), json!([[1, "温", null], [2, null, null]]));
    assert_eq!(socket.ok("fetch", id.clone())["completed"], true);
    socket.send("free_result", id.clone());
    assert_eq!(socket.ask("fetch", id)["code"], 0xFFFF);
}

#[test]
fn requests_overlap_and_fetches_keep_their_order() {
    let server = server_with_wide_rows();
    let mut socket = Socket::logged_in(&server);
    (0..200).for_each(|number| socket.send_query(number, &format!("SELECT {number}")));
    for reply in std::iter::repeat_with(|| succeeded(socket.reply())).take(200).collect::<Vec<_>>() {
        assert_eq!(socket.read_all(reply["id"].as_u64().unwrap()), json!([[reply["req_id"]]]));
    }

    let id = socket.query("SELECT ts, s FROM t");
    (0..4).for_each(|_| socket.send_binary([u64::MAX - 1, id, FETCH], &[1, 0]));
    let mut rows: Vec<_> = (0..4).flat_map(|_| socket.fetched(id).unwrap().unwrap()).collect();
    rows.extend(socket.read_all(id).as_array().unwrap().iter().cloned());
    assert!(rows.iter().map(|row| row[0].as_i64().unwrap()).eq(0..100));
}

#[test]
fn a_result_ends_in_an_error_when_killed_and_stops_with_its_socket() {
    let server = server_with_wide_rows();
    let running = || server.sql("SELECT kill_id FROM performance_schema.perf_queries WHERE `sql` LIKE 'SELECT s %'");
    let mut socket = Socket::logged_in(&server);
    let id = socket.query("SELECT s FROM t");
    assert!(socket.fetch(id).unwrap().is_some());
    server.sql(&format!("KILL QUERY {}", running()[0][0]));
    wait_until("the query to end", || running() == json!([]));
    assert_eq!((socket.fetch(id), socket.fetch(id)), (Err(0x022D), Err(0xFFFF)));

    let [freed, _left] = [(); 2].map(|()| socket.query("SELECT s FROM t"));
    socket.send("free_result", json!({ "id": freed }));
    wait_until("one query to end", || running().as_array().unwrap().len() == 1);
    drop(socket);
    wait_until("the other to end", || running() == json!([]));
}

#[test]
fn a_raw_block_is_written_to_a_table() {
    let server = server_with(&["CREATE TABLE t (ts TIMESTAMP, v INT)"]);
    let mut socket = Socket::logged_in(&server);
    let head = [1, 0, 0, 0, 1, 0, b't'];
    let in_order = raw_block(&[ints(DataType::Timestamp, [1]), ints(DataType::Int, [7])]);
    socket.send_binary([1, 0, 4], &[&head, &in_order[..]].concat());
    assert_eq!(succeeded(socket.reply())["action"], "write_raw_block");
    let fields = ["v", "ts"].map(|name| format!("{name:\0<72}")).concat();
    let reversed = raw_block(&[ints(DataType::Int, [8]), ints(DataType::Timestamp, [2])]);
    socket.send_binary([1, 0, 5], &[&head, &reversed[..], fields.as_bytes()].concat());
    assert_eq!(succeeded(socket.reply())["action"], "write_raw_block_with_fields");
    assert_eq!(socket.rows("SELECT * FROM t"), json!([[1, 7], [2, 8]]));
}

#[test]
fn a_bad_request_is_answered_and_the_socket_lives() {
    let server = server_with(&[]);
    let mut socket = Socket::logged_in(&server);
    for message in [Message::text("{"), Message::text("[]"), Message::binary(vec![1; 5])] {
        socket.0.send(message).unwrap();
        assert_ne!(socket.reply()["code"], 0);
    }
    for action in 0..13 {
        socket.send_binary([action, 9, action], &[0xFF; 40]);
        let reply = socket.reply();
        assert!(reply["code"] != 0 && reply["req_id"] == action, "{reply}");
    }
    assert_refused(socket.ask("dance", json!({})), "no action");
    assert_refused(socket.ask("insert", json!({ "protocol": 1, "precision": "d", "data": "m v=1" })), "`precision`");
    socket.send_binary([1, 0, 10], b"\x01\0\x03\0\0\0SEL");
    assert_eq!(succeeded(socket.reply())["result_code"], 0x2600);
    socket.0.send(Message::Ping("still".into())).unwrap();
    assert_eq!(socket.next(), Message::Pong("still".into()));
}
