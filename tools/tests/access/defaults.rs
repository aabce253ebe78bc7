//! What a node keeps closed until it is told otherwise.

use std::net::{Ipv4Addr, TcpStream};

use serde_json::json;

use crate::support::{Http, Server, wait_until};
use crate::{Visitor, assert_contains, open, read_to_close, restart_with_root_password, run};

const PAGE: &str = "https://dashboard.example";

/// These nodes listen on every address for a moment, so their passwords are not written down.
fn secret() -> String {
    format!("Aa-{}", fastrand::u128(..))
}

#[test]
fn beyond_loopback_root_needs_a_password_from_the_setting_or_from_sql() {
    let (mut server, password) = (Server::start(), secret());
    assert!(server.terminate().success());
    server.bind = "0.0.0.0";
    for setting in ["", "taosdata"] {
        let (started, output) = run(server.command().env("TIDEMILL_ROOT_PASSWORD", setting));
        assert!(!started);
        assert_contains(&output, "TIDEMILL_ROOT_PASSWORD");
    }
    server.bind = "127.0.0.1";
    server.restart();
    server.sql(&format!("ALTER USER root PASS '{password}'"));
    server.bind = "0.0.0.0";
    server.restart();
    assert_eq!(Visitor::new(&server, "root", &password).sql("SELECT 1"), json!([[1]]));
    assert!(server.try_sql("SELECT 1").is_err());
}

#[test]
fn beyond_loopback_the_line_port_opens_only_to_listed_senders() {
    let (mut server, password) = (Server::stopped(&[]), secret());
    server.bind = "0.0.0.0";
    restart_with_root_password(&mut server, &password);
    assert!(TcpStream::connect((Ipv4Addr::LOCALHOST, server.line_port())).is_err());
    wait_until("the warning", || server.stderr().contains("the line port stays closed"));

    server.flags = vec!["--line-allow".into(), "127.0.0.2,127.1.0.0/16".into()];
    restart_with_root_password(&mut server, &password);
    read_to_close(open(server.line_port(), "refused v=1\n"));
    assert_contains(&server.stderr(), "not in --line-allow");

    let file = server.scratch_dir().join("taos.cfg");
    std::fs::write(&file, "lineAllow 127.1.0.0/16, 127.0.0.1\n").unwrap();
    server.flags = vec!["-c".into(), file.display().to_string()];
    restart_with_root_password(&mut server, &password);
    drop(open(server.line_port(), "stored v=1\n"));
    let root = Visitor::new(&server, "root", &password);
    wait_until("the line", || root.try_sql("SELECT * FROM lines.stored").is_ok());
    assert_eq!(root.sql("SHOW lines.STABLES"), json!([["stored"]]));
}

#[test]
fn a_web_page_cannot_use_any_port() {
    let server = Server::start();
    let (own, rebound) = (format!("http://127.0.0.1:{}", server.http_port()), "rebound.example:6041");
    let upgrade =
        [("Origin", PAGE), ("Connection", "Upgrade"), ("Upgrade", "websocket"), ("Sec-WebSocket-Version", "13")];
    let (form, image) = ("/write?db=d&u=root&p=taosdata", "/query?u=root&p=taosdata&q=CREATE+DATABASE+d");
    for (method, path, headers) in [
        ("POST", form, &[("Origin", PAGE), ("Content-Type", "text/plain")][..]),
        ("POST", form, &[("Origin", "null")]),
        ("POST", form, &[("Origin", "http://127.0.0.1:1")]),
        ("POST", form, &[("Origin", &format!("http://{rebound}")), ("Host", rebound)]),
        ("GET", image, &[("Sec-Fetch-Site", "cross-site")]),
        ("GET", "/ws", &upgrade),
        ("GET", "/rest/tmq", &upgrade),
        ("OPTIONS", "/rest/sql", &[("Origin", PAGE), ("Access-Control-Request-Method", "POST")]),
    ] {
        let reply = server.try_send(method, path, headers, b"m v=1").unwrap();
        assert_eq!((reply.status, reply.header("access-control-allow-origin")), (403, None), "{headers:?}");
    }
    read_to_close(open(server.line_port(), "POST / HTTP/1.1\r\nHost: test\r\nContent-Length: 6\r\n\r\nm v=1\n"));
    assert_eq!(server.sql("SHOW USER DATABASES"), json!([]));
    assert_eq!(server.try_send("POST", form, &[("Origin", &own)], b"m v=1").unwrap().status, 204);
}

#[test]
fn a_named_origin_may_ask_and_read() {
    let server = Server::start_with(&["--cors-origin", &format!("http://localhost:3000,{PAGE}/")]);
    let asking = [
        ("Origin", PAGE),
        ("Access-Control-Request-Method", "POST"),
        ("Access-Control-Request-Headers", "authorization"),
    ];
    let leave = server.try_send("OPTIONS", "/rest/sql", &asking, b"").unwrap();
    let allowed = ["origin", "methods", "headers", "credentials"]
        .map(|what| leave.header(&format!("access-control-allow-{what}")));
    assert_eq!((leave.status, allowed), (204, [Some(PAGE), Some("POST"), Some("authorization"), None]));
    for (headers, status, origin) in [
        (&[("Origin", PAGE), Http::LOGIN][..], 200, Some(PAGE)),
        (&[("Origin", PAGE)], 401, Some(PAGE)),
        (&[("Origin", "https://other.example"), Http::LOGIN], 403, None),
    ] {
        let reply = server.try_send("POST", "/rest/sql", headers, b"SELECT 1").unwrap();
        assert_eq!((reply.status, reply.header("access-control-allow-origin")), (status, origin));
    }
}
