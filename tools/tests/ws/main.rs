//! The WebSocket API, message by message: its limits, and the sequences of the clients that are not run here. Also CSV
//! uploads and what REST clients ask as they connect.

mod conversation;
mod limits;
mod rest;
mod statements;
#[path = "../support/mod.rs"]
pub mod support;
mod upload;

use std::net::{Ipv4Addr, TcpStream};

use serde_json::{Value as Json, json};
use support::{PATIENCE, Server};
use tidemill_core::{Batch, Column, DataType, Value};
use tidemill_net::ws::{TypedColumn, block};
use tungstenite::Message;

const QUERY: u64 = 6;
const FETCH: u64 = 7;

fn server_with(statements: &[&str]) -> Server {
    fill(Server::start(), statements)
}

/// Runs the statements in a new database `d`.
fn fill(server: Server, statements: &[&str]) -> Server {
    server.sql("CREATE DATABASE d KEEP 36500");
    statements.iter().for_each(|sql| drop(server.sql_in("d", sql)));
    server
}

struct Socket(tungstenite::WebSocket<TcpStream>);

impl Socket {
    fn open(server: &Server) -> Self {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, server.http_port())).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(tungstenite::client(format!("ws://127.0.0.1:{}/ws", server.http_port()), stream).unwrap().0)
    }

    /// As root, in the database `d`.
    fn logged_in(server: &Server) -> Self {
        let mut socket = Self::open(server);
        socket.ok("conn", json!({ "user": "root", "password": "taosdata", "db": "d" }));
        socket
    }

    fn send(&mut self, action: &str, args: Json) {
        self.0.send(Message::text(json!({ "action": action, "args": args }).to_string())).unwrap();
    }

    fn send_binary(&mut self, [req_id, id, action]: [u64; 3], body: &[u8]) {
        let header = [req_id, id, action].map(u64::to_le_bytes).concat();
        self.0.send(Message::binary([&header, body].concat())).unwrap();
    }

    fn next(&mut self) -> Message {
        std::iter::repeat_with(|| self.0.read().unwrap()).find(|message| !message.is_ping()).unwrap()
    }

    #[track_caller]
    fn reply(&mut self) -> Json {
        let reply: Json = serde_json::from_str(self.next().to_text().unwrap()).unwrap();
        for key in ["code", "message", "action", "req_id", "timing"] {
            assert!(!reply[key].is_null(), "{key} is not in {reply}");
        }
        reply
    }

    #[track_caller]
    fn ask(&mut self, action: &str, args: Json) -> Json {
        self.send(action, args);
        let reply = self.reply();
        assert_eq!(reply["action"], action);
        reply
    }

    #[track_caller]
    fn ok(&mut self, action: &str, args: Json) -> Json {
        succeeded(self.ask(action, args))
    }

    fn send_query(&mut self, req_id: u64, sql: &str) {
        self.send_binary(
            [req_id, 0, QUERY],
            &[&[1, 0][..], &(sql.len() as u32).to_le_bytes(), sql.as_bytes()].concat(),
        );
    }

    /// The id of its result.
    #[track_caller]
    fn query(&mut self, sql: &str) -> u64 {
        self.send_query(1, sql);
        succeeded(self.reply())["id"].as_u64().unwrap()
    }

    /// The next block's rows, `None` at the end, or the error's code.
    fn fetch(&mut self, id: u64) -> Result<Option<Vec<Json>>, u32> {
        self.send_binary([u64::MAX - 1, id, FETCH], &[1, 0]);
        self.fetched(id)
    }

    fn fetched(&mut self, id: u64) -> Result<Option<Vec<Json>>, u32> {
        let bytes = self.next().into_data();
        let word = |at: usize| u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap());
        assert_eq!(bytes[..18], [&[0xFF; 8][..], &FETCH.to_le_bytes(), &[1, 0]].concat());
        assert_eq!(bytes[26..34], (u64::MAX - 1).to_le_bytes());
        let rest = &bytes[42 + word(38) as usize..];
        assert_eq!(rest[..8], id.to_le_bytes());
        match (word(34), rest[8]) {
            (0, 0) => Ok(Some(rows_of(&rest[13..]))),
            (code, finished) => {
                assert_eq!((finished, rest.len()), (1, 9));
                if code == 0 { Ok(None) } else { Err(code) }
            }
        }
    }

    fn read_all(&mut self, id: u64) -> Json {
        std::iter::from_fn(|| self.fetch(id).unwrap()).flatten().collect()
    }

    #[track_caller]
    fn rows(&mut self, sql: &str) -> Json {
        let id = self.query(sql);
        self.read_all(id)
    }

    /// The code and the reason with which the server closes the socket.
    fn closing(&mut self) -> (u16, String) {
        let Message::Close(Some(frame)) = self.next() else { panic!("the socket was not closed") };
        (frame.code.into(), frame.reason.to_string())
    }
}

#[track_caller]
fn succeeded(reply: Json) -> Json {
    assert_eq!(reply["code"], 0, "{reply}");
    reply
}

#[track_caller]
fn assert_refused(reply: Json, part: &str) {
    assert!(reply["code"] != 0 && reply.to_string().contains(part), "{part:?} is not in {reply}");
}

fn rows_of(bytes: &[u8]) -> Vec<Json> {
    let (columns, []) = block::decode(bytes).unwrap() else { panic!("bytes follow the block") };
    let plain = |value| match value {
        Value::Null => Json::Null,
        Value::Int(value) => json!(value),
        Value::UInt(value) => json!(value),
        Value::Float(value) => json!(value),
        Value::Bytes(text) => json!(String::from_utf8(text).unwrap()),
        other => panic!("no test reads {other:?}"),
    };
    (0..columns[0].1.len()).map(|row| columns.iter().map(|(_, column)| plain(column.value(row))).collect()).collect()
}

fn column(data_type: DataType, values: impl IntoIterator<Item = Value>) -> TypedColumn {
    let mut column = Column::new(data_type.physical());
    values.into_iter().for_each(|value| column.push(&value));
    (data_type, column)
}

fn ints(data_type: DataType, values: impl IntoIterator<Item = i64>) -> TypedColumn {
    column(data_type, values.into_iter().map(Value::Int))
}

fn raw_block(columns: &[TypedColumn]) -> Vec<u8> {
    let (types, columns): (Vec<_>, Vec<_>) = columns.iter().cloned().unzip();
    let (rows, mut bytes) = (columns[0].len(), Vec::new());
    block::encode(&types, &Batch::new(columns, rows), &mut bytes).unwrap();
    bytes
}

/// A server whose table `d.t` takes many blocks: 100 rows of 30,000 bytes.
fn server_with_wide_rows() -> Server {
    let rows: String = (0..100).map(|row| format!("({row}, '{}')", "x".repeat(30_000))).collect();
    server_with(&["CREATE TABLE t (ts TIMESTAMP, s VARCHAR(30000))", &format!("INSERT INTO t VALUES {rows}")])
}
