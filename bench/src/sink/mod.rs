//! One writer's connection, and what a failed request means.
//!
//! Invariant: a request counts only once the server has accepted all of it. Repeating one is harmless, because a
//! repeated timestamp overwrites.

pub mod http;
mod websocket;

use std::time::Duration;

use tidemill_core::{Code, Error};
use tidemill_net::driver::{Client, Outcome, Prepared};

use self::http::{Endpoint, HttpSink};
use self::websocket::Socket;
use crate::Failure;
use crate::encoder::text::LineStream;
use crate::node::Node;

/// How long a request may go unanswered, or be put off by a busy server, before it counts as failed.
pub const PATIENCE: Duration = Duration::from_secs(300);
/// The wait for a busy server that names none.
const BUSY_PAUSE: Duration = Duration::from_millis(200);

pub enum Setback {
    /// The server asks for the same request again after this long.
    Busy(Duration, String),
    Failed(String),
}

impl Setback {
    fn of_code(code: u32, message: String) -> Self {
        match code.try_into() {
            Ok(code) => Error::new(Code(code), message).into(),
            Err(_) => Self::Failed(message),
        }
    }

    pub fn into_failure(self) -> Failure {
        let (Self::Busy(_, cause) | Self::Failed(cause)) = self;
        cause.into()
    }
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        if error.is_retryable() { Self::Busy(BUSY_PAUSE, error.message) } else { Self::Failed(error.message) }
    }
}

/// A request, ready for the sink of its kind.
pub enum Payload<'a> {
    Frame(Prepared),
    Statement(Vec<u8>),
    Lines(Vec<u8>),
    LineStream(LineStream<'a>),
    /// A text message of the WebSocket API.
    Action(String),
    BindData(Vec<u8>),
}

impl Payload<'_> {
    pub fn size_bytes(&self) -> usize {
        match self {
            Self::Frame(frame) => frame.size_bytes(),
            Self::Statement(bytes) | Self::Lines(bytes) | Self::BindData(bytes) => bytes.len(),
            Self::LineStream(stream) => stream.length,
            Self::Action(text) => text.len(),
        }
    }
}

/// Where requests go.
pub enum Target {
    Native(Node),
    Http(Endpoint),
    /// With the statement to prepare, if any.
    WebSocket(Node, Option<String>),
}

enum Link {
    Native(Client),
    Http(HttpSink),
    WebSocket(Socket),
}

/// It connects again after a connection was lost.
pub struct Sink<'a> {
    target: &'a Target,
    link: Link,
}

impl<'a> Sink<'a> {
    pub fn connect(target: &'a Target) -> Result<Self, Setback> {
        let link = match target {
            Target::Native(node) => Link::Native(node.connect()?),
            Target::Http(endpoint) => Link::Http(HttpSink::new(endpoint.clone())),
            Target::WebSocket(node, statement) => Link::WebSocket(Socket::connect(node, statement.as_deref())?),
        };
        Ok(Self { target, link })
    }

    pub fn send(&mut self, payload: &Payload) -> Result<(), Setback> {
        let is_closed = match &self.link {
            Link::Native(client) => client.is_closed(),
            Link::Http(_) => false,
            Link::WebSocket(socket) => socket.is_closed(),
        };
        if is_closed {
            *self = Self::connect(self.target)?;
        }
        match (&mut self.link, payload) {
            (Link::Native(client), Payload::Frame(frame)) => send_frame(client, frame),
            (Link::Http(sink), Payload::Statement(sql)) => http::rest_rows(&sink.post(sql.len(), &sql[..])?).map(drop),
            (Link::Http(sink), Payload::Lines(lines)) => sink.post(lines.len(), &lines[..]).map(drop),
            (Link::Http(sink), Payload::LineStream(stream)) => sink.post(stream.length, stream.clone()).map(drop),
            (Link::WebSocket(socket), Payload::Action(text)) => socket.ask(text.as_str()).map(drop),
            (Link::WebSocket(socket), Payload::BindData(data)) => socket.execute(data),
            _ => unreachable!("a payload is made for its sink"),
        }
    }
}

fn send_frame(client: &mut Client, frame: &Prepared) -> Result<(), Setback> {
    match client.send(frame)? {
        Outcome::Written(written) if written.refused_lines > 0 => {
            let cause = written.first_refusals.first().map(|first| format!("; line {}: {}", first.line, first.error));
            Err(Setback::Failed(format!("{} lines were refused{}", written.refused_lines, cause.unwrap_or_default())))
        }
        _ => Ok(()),
    }
}

/// A text message of the WebSocket API.
pub fn action(name: &str, arguments: serde_json::Value) -> String {
    format!(r#"{{"action":"{name}","args":{arguments}}}"#)
}
