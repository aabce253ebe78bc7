//! Line protocol, through the real server.

mod model;
mod refusals;
mod schemas;
#[path = "../support/mod.rs"]
pub mod support;

/// 2026-01-01 in nanoseconds.
const T0: i64 = 1_767_225_600_000_000_000;

/// The message of a write that must be answered with 400.
#[track_caller]
fn refusal(reply: support::Reply) -> String {
    assert_eq!(reply.status, 400, "{}", reply.text());
    reply.json()["message"].as_str().unwrap().to_owned()
}

#[track_caller]
fn assert_mentions(message: &str, parts: &[&str]) {
    for part in parts {
        assert!(message.contains(part), "{part:?} is not in {message:?}");
    }
}
