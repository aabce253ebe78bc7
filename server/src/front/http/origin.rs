//! Keeps web pages of other origins out, unless the operator has named them.
//!
//! A browser sends a form's POST, an image's GET and a WebSocket's upgrade without asking first, so withholding CORS
//! headers is not enough. Invariant: such a request is refused before any route sees it.

use std::net::IpAddr;

use hyper::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_MAX_AGE,
    ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, HOST, HeaderValue, ORIGIN, VARY,
};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use hyper::{Method, StatusCode};
use tidemill_core::error;

use super::reply::{self, Refusal, Reply};
use crate::front::Front;

const PREFLIGHT_SECONDS: u32 = 600;

/// Gives the origin that may read the reply, if it is another than the server's own.
pub fn check(front: &Front, head: &Parts) -> Result<Option<HeaderValue>, Refusal> {
    let is_own = match head.headers.get(ORIGIN) {
        Some(origin) if front.settings.access.cors_origins.iter().any(|known| known == "*" || known == origin) => {
            return Ok(Some(origin.clone()));
        }
        Some(origin) => is_own_origin(front, head, origin),
        None => head.headers.get("sec-fetch-site").is_none_or(|site| site == "none" || site == "same-origin"),
    };
    if !is_own {
        let error = error!(NOT_PERMITTED, "web pages of other origins may not use this server; see --cors-origin");
        return Err(Refusal::new(StatusCode::FORBIDDEN, error));
    }
    Ok(None)
}

/// Many WebSocket libraries send the server's own address as their origin.
fn is_own_origin(front: &Front, head: &Parts, origin: &HeaderValue) -> bool {
    let authorities = || {
        let (scheme, origin) = origin.to_str().ok()?.split_once("://")?;
        let host = Authority::try_from(head.headers.get(HOST)?.as_bytes()).ok()?;
        Some((if matches!(scheme, "https" | "wss") { 443 } else { 80 }, origin.parse::<Authority>().ok()?, host))
    };
    let Some((usual_port, origin, host)) = authorities() else { return false };
    let name = host.host().trim_matches(['[', ']']);
    // A page can make its own name resolve to this machine, and everybody knows the default password.
    let is_surely_ours = name.parse::<IpAddr>().is_ok() || name.eq_ignore_ascii_case("localhost");
    origin.host().eq_ignore_ascii_case(host.host())
        && origin.port_u16().unwrap_or(usual_port) == host.port_u16().unwrap_or(usual_port)
        && (is_surely_ours || !front.logins.root_has_default_password())
}

/// The answer to a browser that asks whether it may send a request, if that is what this is.
pub fn preflight(head: &Parts) -> Option<Reply> {
    let method = head.headers.get(ACCESS_CONTROL_REQUEST_METHOD).filter(|_| head.method == Method::OPTIONS)?;
    let mut reply = reply::empty(StatusCode::NO_CONTENT);
    let headers = reply.headers_mut();
    headers.insert(ACCESS_CONTROL_ALLOW_METHODS, method.clone());
    headers.insert(ACCESS_CONTROL_MAX_AGE, PREFLIGHT_SECONDS.into());
    if let Some(wanted) = head.headers.get(ACCESS_CONTROL_REQUEST_HEADERS) {
        headers.insert(ACCESS_CONTROL_ALLOW_HEADERS, wanted.clone());
    }
    Some(reply)
}

/// Lets the page read the reply. It must send its own Authorization: the browser's stored logins are not allowed.
pub fn share(mut reply: Reply, origin: HeaderValue) -> Reply {
    reply.headers_mut().insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    reply.headers_mut().append(VARY, HeaderValue::from_static("Origin"));
    reply
}
