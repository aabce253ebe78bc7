//! What `GET /metrics` shows, in Prometheus's text format.

mod cores;
mod counters;

pub use cores::{Gauges, Meters, NodeMeters};
pub use counters::*;

use std::fmt::Write;

pub fn render(cores: &[Meters]) -> String {
    let mut text = String::new();
    counters::render(&mut text);
    cores::render(cores, &mut text);
    text
}

fn introduce(name: &str, kind: &str, help: &str, text: &mut String) {
    _ = write!(text, "# HELP tidemill_{name} {help}\n# TYPE tidemill_{name} {kind}\n");
}
