//! SELECT, as a client sees it. Recorded answers are in the conformance scripts, and examples in the manual.

#[path = "../support/mod.rs"]
pub mod support;

mod bounds;
mod differential;
mod iot;
mod plans;
mod retentions;
mod semantics;
mod tsma;

use serde_json::Value;
use support::Server;

/// A new server with one database, which keeps rows of any age.
fn database(name: &str, options: &str) -> Server {
    let server = Server::start();
    server.sql(&format!("CREATE DATABASE {name} KEEP 36500 {options}"));
    server
}

/// The rows in the order of their text, for results whose order is open.
fn sorted(mut rows: Value) -> Value {
    rows.as_array_mut().expect("rows are an array").sort_by_key(Value::to_string);
    rows
}
