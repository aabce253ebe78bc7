//! HTTP/1.1: one connection's life, and its routes.
//!
//! Invariant: a connection is kept only if its last request was read to the end and its reply was whole.

mod agents;
mod console;
mod origin;
mod reply;
mod request;
mod rest;
mod transport;
mod upgrade;
mod upload;

use std::cell::Cell;
use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::{AsyncWriteExt, FutureExt};
use hyper::header::{ALLOW, CONNECTION, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, StatusCode};
use tidemill_core::runtime::{Socket, timeout};
use tidemill_core::{Error, error};
use tidemill_net::json;

use self::reply::{RETRY_AFTER_SECONDS, Refusal, Reply};
use self::request::Request;
use self::transport::Transport;
use super::connection::{BULK_BUFFER_BYTES, CONNECTION_BYTES};
use super::websocket::{self, Speaker};
use super::{Connection, Front, Patience, ws};
use crate::metrics;

/// The request line and all headers.
const HEAD_BYTES_MAX: usize = 64 << 10;

/// What a connection's requests, replies and socket tell each other.
#[derive(Default)]
struct Progress {
    /// When the connection last finished a request or sent a part of a reply.
    active_at_nanos: Cell<i64>,
    answering: Cell<bool>,
    has_asked: Cell<bool>,
    /// The client may still be sending a body that was refused.
    body_unread: Cell<bool>,
    /// A reply failed midway: send what is buffered, then hang up without ending it.
    broken: Cell<bool>,
    /// Takes over the socket once a WebSocket's handshake is answered.
    speaker: Cell<Option<Speaker>>,
}

pub async fn serve(front: &Rc<Front>, connection: &Rc<Connection>, mut socket: Box<dyn Socket>) {
    let (clock, progress) = (front.clock.as_ref(), Rc::new(Progress::default()));
    progress.active_at_nanos.set(clock.now_nanos());
    let service = service_fn(|request| answer(front, connection, &progress, request));
    let conversing = async {
        let mut conversation = pin!(
            http1::Builder::new()
                .max_buf_size(BULK_BUFFER_BYTES)
                .max_header_size(HEAD_BYTES_MAX)
                .serve_connection(Transport::new(socket.as_mut(), clock, connection, &progress), service)
        );
        let mut closing = pin!(futures_util::FutureExt::fuse(connection.closing()));
        poll_fn(|context| {
            if closing.as_mut().poll(context).is_ready() {
                conversation.as_mut().graceful_shutdown();
            }
            conversation.as_mut().poll(context)
        })
        .await
    };
    let abandoned = async {
        let idle = || Duration::from_nanos(clock.now_nanos().abs_diff(progress.active_at_nanos.get()));
        let Patience { stall, idle: idle_max, .. } = front.patience();
        while progress.answering.get() || idle() < if progress.has_asked.get() { idle_max } else { stall } {
            clock.sleep(stall.min(idle_max)).await;
        }
        Ok(())
    };
    let outcome = conversing.or(abandoned).await;
    if let (Ok(()), Some(speaker)) = (&outcome, progress.speaker.take()) {
        return websocket::serve(front, connection, socket, speaker).boxed_local().await;
    }
    if progress.body_unread.get() || outcome.is_err_and(|fault| fault.is_parse()) {
        front.connections.linger(socket.as_mut()).await;
    }
}

/// Answers a connection that cannot be served, without reading its request.
pub async fn turn_away(front: &Front, mut socket: Box<dyn Socket>, error: &Error) {
    let mut body = Vec::new();
    json::error(error, 0, &mut body);
    let status = match error.is_retryable() {
        true => format!("503 Service Unavailable\r\nretry-after: {RETRY_AFTER_SECONDS}"),
        false => "400 Bad Request".to_owned(),
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n",
        body.len()
    );
    timeout(front.clock.as_ref(), front.patience().stall, socket.write_all(&[head.as_bytes(), &body].concat())).await;
    front.connections.linger(socket.as_mut()).await;
}

async fn answer(
    front: &Rc<Front>,
    connection: &Rc<Connection>,
    progress: &Rc<Progress>,
    request: hyper::Request<hyper::body::Incoming>,
) -> Result<Reply, Infallible> {
    progress.answering.set(true);
    progress.has_asked.set(true);
    let mut request = Request::new(request, front.clock.clone(), front.patience().stall);
    let mut reply = match origin::check(front, &request.head) {
        Err(refusal) => rest::refuse(refusal, 0),
        Ok(page) => {
            let reply = match page.as_ref().and_then(|_| origin::preflight(&request.head)) {
                Some(reply) => reply,
                None => route(front, connection, progress, &mut request).await,
            };
            page.into_iter().fold(reply, origin::share)
        }
    };
    progress.answering.set(reply.body().is_stream());
    progress.active_at_nanos.set(front.clock.now_nanos());
    progress.body_unread.set(!request.body.is_read());
    // hyper keeps the buffer that a large body made it grow, so the connection must either pay for it or end.
    let unaffordable = request.body.received_bytes() > CONNECTION_BYTES as u64 && !connection.try_bulk_buffer();
    if progress.body_unread.get() || unaffordable {
        reply.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    Ok(reply)
}

async fn route(
    front: &Rc<Front>,
    connection: &Rc<Connection>,
    progress: &Rc<Progress>,
    request: &mut Request,
) -> Reply {
    let (method, uri) = (request.head.method.clone(), request.head.uri.clone());
    let segments: Vec<&str> = uri.path().trim_matches('/').split('/').collect();
    let (reads, posts) = (method == Method::GET || method == Method::HEAD, method == Method::POST);
    match segments[..] {
        ["rest", "sql"] if posts => rest::sql(front, connection, progress, request, None).await,
        ["rest", "sql", database] if posts => rest::sql(front, connection, progress, request, Some(database)).await,
        ["rest", "login", user, password] if reads => rest::login(front, connection, user, password).await,
        ["rest", "upload"] if posts => upload::csv(front, connection, request).boxed_local().await,
        ["rest", "upload"] => wrong_method("POST"),
        ["ws"] if method == Method::GET => upgrade::accept(progress, request, ws::speak),
        ["rest", "tmq"] if method == Method::GET => upgrade::accept(progress, request, super::consumer::tmq::speak),
        ["ws"] | ["rest", "tmq"] => wrong_method("GET"),
        _ if reads && let Some(file) = tidemill_console::find(&segments) => console::serve(file),
        ["-", "ping"] if reads => ping(front, request),
        ["metrics"] if reads => reply::text(metrics::render(&front.settings.meters)),
        ["rest", "sql"] | ["rest", "sql", _] => wrong_method("POST"),
        ["rest", "login", _, _] | ["-", "ping"] | ["metrics"] => wrong_method("GET"),
        _ => agents::route(front, connection, progress, request, &segments).await.unwrap_or_else(|| {
            let error =
                error!(BAD_PARAMETER, "no such route; POST SQL to /rest/sql and lines to /influxdb/v1/write?db=");
            rest::refuse(Refusal::new(StatusCode::NOT_FOUND, error), 0)
        }),
    }
}

fn ping(front: &Front, request: &Request) -> Reply {
    let for_queries = request.parameter("action").is_some_and(|action| action == "query");
    let short_of_memory = for_queries && !front.cluster.query_memory().has_room_for(1);
    reply::empty(if short_of_memory { StatusCode::SERVICE_UNAVAILABLE } else { StatusCode::OK })
}

fn wrong_method(allowed: &'static str) -> Reply {
    let error = error!(BAD_PARAMETER, "this route takes {allowed} requests");
    let mut reply = rest::refuse(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, error), 0);
    reply.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    reply
}
