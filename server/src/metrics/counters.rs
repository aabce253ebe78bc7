//! The counters of the whole process. Each is touched at most once per request.

use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::ingest::WriteReport;

pub struct Counter {
    name: &'static str,
    help: &'static str,
    count: AtomicU64,
}

impl Counter {
    pub fn add(&self, more: u64) {
        if more > 0 {
            self.count.fetch_add(more, Ordering::Relaxed);
        }
    }
}

macro_rules! counters {
    ($($counter:ident: $name:literal, $help:literal;)+) => {
        $(pub static $counter: Counter = Counter { name: $name, help: $help, count: AtomicU64::new(0) };)+
        static ALL: &[&Counter] = &[$(&$counter),+];
    };
}

counters! {
    STORED_LINES: "request_lines_stored", "Lines stored by HTTP, WebSocket and native requests.";
    REFUSED_LINES: "request_lines_refused", "Lines refused in HTTP, WebSocket and native requests.";
    PORT_STORED_LINES: "line_port_lines_stored", "Lines stored from the TCP line port.";
    PORT_REFUSED_LINES: "line_port_lines_refused", "Lines refused on the TCP line port.";
    PORT_FAILURES: "line_port_failures", "Line port connections closed because their rows could not be stored.";
    STATEMENTS: "statements", "SQL statements started.";
    FAILED_STATEMENTS: "statements_failed", "SQL statements that failed, timed out or were killed.";
    REFUSED_CONNECTIONS: "connections_refused", "Connections turned away: too many, not allowed, or failing TLS.";
    FORWARDED_WRITES: "forwarded_writes", "Changes to one vgroup that another node made for this one.";
    QNODE_TASKS: "qnode_tasks", "Parts of queries that this node took on as a qnode.";
    ENDED_QNODE_TASKS: "qnode_tasks_ended", "Those of them that have finished, failed or been cancelled.";
    FAILED_LOGINS: "logins_failed", "Passwords and tokens that were refused.";
}

/// Counts a request's lines.
pub fn count_write(report: &WriteReport) {
    STORED_LINES.add(report.stored_lines);
    REFUSED_LINES.add(report.refused_lines);
}

pub(super) fn render(text: &mut String) {
    for Counter { name, help, count } in ALL {
        super::introduce(&format!("{name}_total"), "counter", help, text);
        _ = writeln!(text, "tidemill_{name}_total {}", count.load(Ordering::Relaxed));
    }
}
