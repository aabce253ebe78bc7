//! The handshake that turns an HTTP connection into a WebSocket. It needs no login: that follows on the socket.

use hyper::StatusCode;
use hyper::header::{
    CONNECTION, HeaderName, HeaderValue, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE,
};
use tidemill_core::error;
use tungstenite::handshake::derive_accept_key;

use super::reply::{self, Refusal, Reply};
use super::request::Request;
use super::{Progress, rest};
use crate::front::websocket::Speaker;

const VERSION: &str = "13";

/// `speaker` takes over the connection once the reply is sent. No extension is agreed to.
pub fn accept(progress: &Progress, request: &Request, speaker: Speaker) -> Reply {
    let headers = &request.head.headers;
    let lists = |name: HeaderName, wanted: &str| {
        let values = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
        values.flat_map(|value| value.split(',')).any(|word| word.trim().eq_ignore_ascii_case(wanted))
    };
    let is_handshake = lists(UPGRADE, "websocket") && lists(CONNECTION, "upgrade") && request.body.is_read();
    let key = headers.get(SEC_WEBSOCKET_KEY).filter(|_| is_handshake && lists(SEC_WEBSOCKET_VERSION, VERSION));
    let mut reply = match key {
        Some(key) => {
            progress.speaker.set(Some(speaker));
            let (mut reply, answer) =
                (reply::empty(StatusCode::SWITCHING_PROTOCOLS), derive_accept_key(key.as_bytes()));
            reply.headers_mut().insert(SEC_WEBSOCKET_ACCEPT, answer.try_into().expect("base64 fits a header"));
            reply
        }
        None => {
            let error =
                error!(BAD_PARAMETER, "this route speaks WebSocket; a proxy must pass on `Upgrade` and `Connection`");
            let mut reply = rest::refuse(Refusal::new(StatusCode::UPGRADE_REQUIRED, error), 0);
            reply.headers_mut().insert(SEC_WEBSOCKET_VERSION, HeaderValue::from_static(VERSION));
            reply
        }
    };
    reply.headers_mut().insert(UPGRADE, HeaderValue::from_static("websocket"));
    reply.headers_mut().insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    reply
}
