//! A client of the WebSocket API, with one request at a time and at most one stmt2 statement.

use std::fmt::Display;
use std::net::TcpStream;

use serde::Deserialize;
use serde_json::json;
use tidemill_net::tls::Stream;
use tungstenite::{Message, WebSocket};

use super::{PATIENCE, Setback, action};
use crate::node::Node;

const BIND_ACTION: u64 = 9;
const BIND_VERSION: u16 = 1;
const ALL_COLUMNS: i32 = -1;

pub struct Socket {
    /// `None` once it has failed.
    stream: Option<Box<WebSocket<Stream>>>,
    statement_id: u64,
}

#[derive(Deserialize)]
pub struct Reply {
    code: u32,
    message: String,
    #[serde(default)]
    stmt_id: u64,
}

impl Socket {
    pub fn connect(node: &Node, statement: Option<&str>) -> Result<Self, Setback> {
        let (settings, url) = (&node.settings, format!("{}/ws", node.origin().replacen("http", "ws", 1)));
        let refused = |fault: &dyn Display| Setback::Failed(format!("cannot connect to {url}: {fault}"));
        let open = || {
            let socket = TcpStream::connect((settings.host.as_str(), node.http_port))?;
            socket.set_nodelay(true)?;
            socket.set_read_timeout(Some(PATIENCE))?;
            socket.set_write_timeout(Some(PATIENCE))?;
            match &node.trust {
                Some(trust) => Stream::encrypted(socket, &settings.host, trust, settings.connect_timeout),
                None => Ok(Stream::Plain(socket)),
            }
        };
        let stream = open().map_err(|fault| refused(&fault))?;
        let (stream, _) = tungstenite::client(url.as_str(), stream).map_err(|fault| refused(&fault))?;
        let mut socket = Self { stream: Some(stream.into()), statement_id: 0 };
        let login = json!({ "user": settings.user, "password": settings.password, "db": settings.database });
        socket.ask(action("conn", login))?;
        if let Some(sql) = statement {
            socket.statement_id = socket.ask(action("stmt2_init", json!({})))?.stmt_id;
            socket.ask(action("stmt2_prepare", json!({ "stmt_id": socket.statement_id, "sql": sql })))?;
        }
        Ok(socket)
    }

    pub fn is_closed(&self) -> bool {
        self.stream.is_none()
    }

    /// Binds and then executes, waiting for each reply as TDengine's clients do.
    pub fn execute(&mut self, bind_data: &[u8]) -> Result<(), Setback> {
        let ids = [0, self.statement_id, BIND_ACTION].map(u64::to_le_bytes);
        self.ask([ids.as_flattened(), &BIND_VERSION.to_le_bytes(), &ALL_COLUMNS.to_le_bytes(), bind_data].concat())?;
        self.ask(action("stmt2_exec", json!({ "stmt_id": self.statement_id }))).map(drop)
    }

    pub fn ask(&mut self, request: impl Into<Message>) -> Result<Reply, Setback> {
        let lost = |cause: &dyn Display| Setback::Failed(format!("the WebSocket was lost: {cause}"));
        let mut stream = self.stream.take().ok_or_else(|| lost(&"it is closed"))?;
        stream.send(request.into()).map_err(|fault| lost(&fault))?;
        let reply: Reply = loop {
            match stream.read().map_err(|fault| lost(&fault))? {
                Message::Text(text) => break serde_json::from_str(&text).map_err(|fault| lost(&fault))?,
                Message::Close(Some(frame)) => return Err(lost(&frame)),
                _ => {}
            }
        };
        self.stream = Some(stream);
        if reply.code == 0 { Ok(reply) } else { Err(Setback::of_code(reply.code, reply.message)) }
    }
}
