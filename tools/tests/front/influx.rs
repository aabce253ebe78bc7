//! `/influxdb/v1/write`.

use std::io::{Read, Write};
use std::net::Shutdown;

use serde_json::json;
use tidemill_net::gzip::Deflater;

use crate::support::{Http, Server, wait_until};
use crate::{assert_contains, driver, open, post_head, read_to_close};

const PATH: &str = "/influxdb/v1/write?db=d";
const GZIP: [(&str, &str); 2] = [Http::LOGIN, ("Content-Encoding", "gzip")];

fn lines(measurement: &str, count: u64) -> String {
    (0..count).map(|row| format!("{measurement},host=h{} v={row}i {row}\n", row % 7)).collect()
}

#[test]
fn plain_gzip_and_chunked_bodies_store_the_same() {
    let server = Server::start();
    server.write("d", lines("plain", 20_000).trim_end());

    let compressed = Deflater::default().finish(lines("gzip", 20_000).as_bytes());
    assert_eq!(server.try_send("POST", PATH, &GZIP, &compressed).unwrap().status, 204);

    let mut request = post_head(PATH, "Transfer-Encoding: chunked").into_bytes();
    for chunk in lines("chunked", 20_000).as_bytes().chunks(997).chain([&[][..]]) {
        request.extend([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
    }
    assert_contains(&read_to_close(open(server.http_port(), request)), "HTTP/1.1 204");

    for measurement in ["plain", "gzip", "chunked"] {
        let found = server.sql(&format!("SELECT count(*), sum(v) FROM d.`{measurement}`"));
        assert_eq!(found, json!([[20_000, 199_990_000]]), "{measurement}");
    }
    assert_eq!(server.metric("tidemill_request_lines_stored_total"), 60_000);
}

#[test]
fn bad_lines_are_named_and_good_ones_stored() {
    let server = Server::start();
    let reply = server.try_write("d", "m v=1i 1\n\nm v= 2\nm v=3i 3\nm v=\"four\" 4\n");
    let body = reply.json();
    assert_eq!((reply.status, json!([body["line"], body["stored"], body["refused"]])), (400, json!([3, 2, 2])));
    assert_contains(body["message"].as_str().unwrap(), "partial write: 2 of 4 lines refused; line 3: ");
    assert_contains(body["error"].as_str().unwrap(), "; line 5: ");
    assert_eq!(server.sql("SELECT v FROM d.m ORDER BY _ts"), json!([[1], [3]]));
}

#[test]
fn parameters_are_applied_or_refused() {
    let server = Server::start();
    let write =
        |query: &str, line: &str| server.try_send("POST", &format!("/influxdb/v1/write?{query}"), &[], line.as_bytes());
    for (precision, time) in [("h", 1), ("m", 60), ("s", 3600), ("ms", 3_600_000), ("us", 3_600_000_000i64)] {
        let query = format!("db=d&u=root&p=taosdata&precision={precision}&table_name_key=name&rp=autogen");
        assert_eq!(write(&query, &format!("m,name=in_{precision},k=v v=1 {time}")).unwrap().status, 204);
        assert_eq!(
            server.sql(&format!("SELECT _ts FROM d.in_{precision}")),
            json!([["1970-01-01T01:00:00.000000000Z"]])
        );
    }
    let refusals = [
        ("db=d", 401, "Authorization"),
        ("db=d&u=root&p=wrong", 401, "password"),
        ("u=root&p=taosdata", 400, "db=NAME"),
        ("db=d&u=root&p=taosdata&precision=days", 400, "precision"),
        ("db=d&u=root&p=taosdata&ttl=-1", 400, "ttl"),
    ];
    for (query, status, cause) in refusals {
        let reply = write(query, "m,k=v v=1 1").unwrap();
        assert_eq!(reply.status, status, "{query}");
        assert_contains(&reply.text(), cause);
    }
    assert_eq!(server.count("SELECT count(*) FROM d.m"), 5);
}

#[test]
fn a_body_that_is_cut_off_never_stores_half_a_line() {
    let server = Server::start();
    server.write("d", "m v=1i 1");
    let stream = open(server.http_port(), post_head(PATH, "Content-Length: 100") + "m v=12");
    stream.shutdown(Shutdown::Write).unwrap();
    assert!(!read_to_close(stream).contains("204"));

    let cut = server.try_send("POST", PATH, &GZIP, &Deflater::default().deflate(b"m v=34i")).unwrap();
    assert_eq!(cut.status, 400);
    assert_contains(&cut.text(), "cut off");
    assert_contains(&server.try_send("POST", PATH, &GZIP, b"m v=56i").unwrap().text(), "not valid gzip");
    let brotli = [Http::LOGIN, ("Content-Encoding", "br")];
    assert_eq!(server.try_send("POST", PATH, &brotli, b"m v=78i").unwrap().status, 415);
    assert_contains(&read_to_close(open(server.http_port(), post_head(PATH, "Content-Length: 999999999"))), "413");
    assert_eq!(server.sql("SELECT v FROM d.m"), json!([[1]]));
}

#[test]
fn sigterm_closes_idle_connections_and_answers_the_request_under_way() {
    let mut server = Server::start();
    let (mut native, mut lines) = (driver(&server), open(server.line_port(), "early v=1i 1\n"));
    wait_until("the line to be stored", || server.metric("tidemill_line_port_lines_stored_total") == 1);
    let mut busy = open(server.http_port(), post_head(PATH, "Content-Length: 8\r\nExpect: 100-continue"));
    busy.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap();
    server.signal(libc::SIGTERM);
    assert_eq!(lines.read(&mut [0]).unwrap(), 0);
    wait_until("the native connection to close", || native.query("SELECT 1").is_err());
    busy.write_all(b"m v=1i 1").unwrap();
    assert_contains(&read_to_close(busy), "HTTP/1.1 204");
    assert!(server.wait().success());
    server.restart();
    assert_eq!(server.count("SELECT count(*) FROM d.m"), 1);
}
