//! The native protocol, through the driver and without it.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use serde_json::json;
use tidemill_core::frame::{self, Frame, HEADER_BYTES};
use tidemill_core::testing::seeded_rng;
use tidemill_core::{Batch, Code, DataType, Field, Precision, Value};
use tidemill_net::driver::{Client, Settings};
use tidemill_net::native::{Insert, Lines, Login, Reply, Request, Statement, TableRows};

use crate::support::{Server, wait_until};
use crate::{assert_contains, driver, open, server_with_wide_rows, settings};

fn meters(server: &Server) -> Client {
    let mut client = driver(server);
    client.execute("CREATE DATABASE d KEEP 36500 VGROUPS 3").unwrap();
    client.execute("USE d").unwrap();
    client.execute("CREATE STABLE meters (ts TIMESTAMP, v INT, note NCHAR(4)) TAGS (site VARCHAR(8))").unwrap();
    client
}

/// Two rows for the table `a` and one for `b`.
fn readings() -> Insert {
    let mut rows = Batch::empty([DataType::Timestamp, DataType::Int, DataType::NChar(4)]);
    rows.push_row(&[Value::Int(1), Value::Int(10), "温度".into()]);
    rows.push_row(&[Value::Int(2), Value::Null, "".into()]);
    rows.push_row(&[Value::Int(3), Value::Int(-30), Value::Null]);
    let table = |name: &str, rows| TableRows { name: name.to_owned(), tags: vec![name.to_uppercase().into()], rows };
    Insert {
        supertable: Some("meters".to_owned()),
        tables: vec![table("a", 2), table("b", 1)],
        rows,
        ..Insert::default()
    }
}

fn bytes_of(request: Request) -> Vec<u8> {
    Frame::new(&request).as_bytes().to_vec()
}

fn login(version: u32) -> Vec<u8> {
    let Settings { user, password, database, zone, .. } = Settings::default();
    bytes_of(Request::Login(Login { version, user, password, database, zone }.into()))
}

fn sql(text: &str) -> Vec<u8> {
    bytes_of(Request::Sql(Statement { sql: text.to_owned() }.into()))
}

fn next_reply(stream: &mut TcpStream) -> Option<Reply> {
    let mut header = [0; HEADER_BYTES];
    stream.read_exact(&mut header).ok()?;
    let mut body = vec![0; frame::body_len(&header).unwrap()];
    stream.read_exact(&mut body).unwrap();
    Some(Frame::<Reply>::verify_copy(&[&header[..], &body].concat()).unwrap().to_message())
}

#[test]
fn columns_go_in_and_come_back() {
    let server = Server::start();
    let mut client = meters(&server);
    assert_eq!(client.database(), Some("d"));
    assert_eq!(client.insert(readings()), Ok(3));
    let rows = client.query("SELECT ts, v, note FROM meters ORDER BY ts").unwrap();
    assert_eq!(rows.heading().fields[2], Field::new("note", DataType::NChar(4)));
    let found = rows.gather().unwrap();
    assert_eq!(
        (0..found.rows).map(|row| found.row(row)).collect::<Vec<_>>(),
        [0, 1, 2].map(|row| readings().rows.row(row))
    );
    assert_eq!(
        server.sql("SELECT site, count(*) FROM d.meters GROUP BY site ORDER BY site"),
        json!([["A", 2], ["B", 1]])
    );

    assert_eq!(client.query("SELECT nothing FROM meters").err().unwrap().code, Code::NO_SUCH_COLUMN);
    assert_eq!(client.execute(&" ".repeat(17 << 20)).unwrap_err().code, Code::STATEMENT_TOO_LONG);
    assert_eq!(client.execute("INSERT INTO a (ts) VALUES (9)").unwrap().rows, 1);
}

#[test]
fn lines_are_stored_and_refusals_reported() {
    let server = Server::start();
    let (database, text) = ("d".to_owned(), b"m v=1i 1000\nnonsense\nm v=2i 2000".to_vec());
    let lines = Lines { database, precision: Precision::Millis, ttl_days: 0, table_name_key: None, text };
    let written = driver(&server).write_lines(lines).unwrap();
    assert_eq!((written.stored_lines, written.refused_lines, written.first_refusals[0].line), (2, 1, 2));
    assert_eq!(server.sql("SELECT last(_ts) FROM d.m"), json!([["1970-01-01T00:00:02.000000000Z"]]));
}

#[test]
fn a_large_result_arrives_in_batches() {
    let server = server_with_wide_rows(&[]);
    let sizes: Vec<_> =
        driver(&server).query("SELECT * FROM wide.t").unwrap().map(|batch| batch.unwrap().rows).collect();
    assert!(sizes.len() > 1 && sizes.iter().sum::<usize>() == 100, "{sizes:?}");
}

#[test]
fn a_failed_login_says_why() {
    let mut server = Server::start();
    let refusal = |settings| Client::connect(&settings).err().unwrap();
    let right = settings(&server);
    assert_eq!(refusal(Settings { password: "taos".into(), ..right.clone() }).code, Code::LOGIN_REFUSED);
    assert_eq!(refusal(Settings { database: Some("none".into()), ..right.clone() }).code, Code::NO_SUCH_DATABASE);
    assert_contains(&refusal(Settings { zone: Some("Mars".into()), ..right.clone() }).message, "time zone");
    assert_contains(&refusal(Settings { port: server.http_port(), ..right.clone() }).message, "not a native port");

    let mut client = driver(&server);
    server.kill();
    assert_eq!(client.execute("USE d").unwrap_err().code, Code::UNREACHABLE);
    assert!(client.is_closed());
    // The kernel closes a killed process's listeners a little after its exit.
    wait_until("the port to close", || refusal(right.clone()).message.contains("tidemill serve"));
}

#[test]
fn a_newer_client_is_told_the_version_and_may_send_ahead() {
    let server = Server::start();
    let requests = [login(99), bytes_of(Request::Cancel), sql("CREATE DATABASE d"), sql("USE d"), sql("SELECT 1")];
    let mut stream = open(server.port(), requests.concat());
    let replies = [(); 6].map(|()| next_reply(&mut stream).unwrap());
    let [
        Reply::Welcome(welcome),
        Reply::Affected(_),
        Reply::Affected(used),
        Reply::Heading(_),
        Reply::Batch(_),
        Reply::End,
    ] = &replies
    else {
        panic!("{replies:?}");
    };
    assert_eq!((welcome.version, used.database.as_deref()), (3, Some("d")));
}

#[test]
fn a_fault_in_the_framing_is_reported_and_ends_the_connection() {
    let server = Server::start();
    let changed = |at: usize, byte| {
        let mut bytes = sql("CREATE DATABASE d");
        bytes[at] = byte;
        [login(1), bytes].concat()
    };
    let cases = [
        (b"GET / HTTP/1.1\r\nHost: test\r\n\r\n".to_vec(), "not a Tidemill frame"),
        (sql("CREATE DATABASE d"), "must start with a login"),
        (changed(4, 9), "upgrade"),
        (changed(11, 0x7F), "longer than 64 MiB"),
        (changed(20, b'?'), "checksum"),
    ];
    for (bytes, cause) in cases {
        let mut stream = open(server.port(), bytes);
        let Some(Reply::Failed(error)) = std::iter::from_fn(|| next_reply(&mut stream)).last() else {
            panic!("{cause}")
        };
        assert_contains(&error.message, cause);
    }
    server.sql("CREATE DATABASE d");
}

#[test]
fn scrambled_inserts_are_refused_or_stored_without_a_panic() {
    let (mut rng, server, mut refused) = (seeded_rng(), Server::start(), 0);
    meters(&server);
    let insert = bytes_of(Request::Insert(Insert { database: Some("d".to_owned()), ..readings() }.into()));
    for _ in 0..300 {
        let mut bytes = insert.clone();
        bytes[rng.usize(HEADER_BYTES..insert.len())] = if rng.bool() { rng.u8(..) } else { rng.u8(..4) };
        let sum = frame::checksum(&[&bytes[4..12], &bytes[HEADER_BYTES..]]);
        bytes[12..HEADER_BYTES].copy_from_slice(&sum.to_le_bytes());
        let mut stream = open(server.port(), login(1));
        stream.write_all(&bytes).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        refused +=
            std::iter::from_fn(|| next_reply(&mut stream)).filter(|reply| matches!(reply, Reply::Failed(_))).count();
    }
    assert!(refused > 30, "only {refused} were refused");
    assert!(server.try_sql("SELECT * FROM d.meters").is_ok() && !server.stderr().contains("panic"));
}
