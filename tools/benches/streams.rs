//! What a windowed stream costs ingest, and whether it keeps up: `cargo bench -p tidemill --bench streams [-- STEPS]`.
//!
//! It starts a real node on loopback, and loads TSBS's `cpu-only` with `tidemill bench`.

pub mod node;

use std::time::Duration;

use node::{HOSTS, HOSTS_AS_LINES, Node, free_ports, wait_until};

const STEP_SECONDS: u32 = 10;

/// Rows a second, and how long the stream then needs.
fn measure(steps: u32, window_seconds: Option<u32>) -> (f64, Duration) {
    let node = Node::start(free_ports(), &[], &[]);
    node.bench(&format!("{HOSTS_AS_LINES} -n 1"));
    let load = || node.bench(&format!("{HOSTS_AS_LINES} -U -n {steps}"));
    let Some(seconds) = window_seconds else { return (load(), Duration::ZERO) };
    // The loader's threads drift apart, so rows come late.
    node.sql(&format!(
        "CREATE STREAM s IGNORE EXPIRED 0 INTO test.windows AS SELECT _wstart, count(*) n, avg(usage_user), \
         max(usage_system) FROM test.cpu PARTITION BY tbname INTERVAL({seconds}s)"
    ));
    let rate = load();
    let steps_a_window = seconds / STEP_SECONDS;
    let closed_rows = HOSTS * ((steps - 1) / steps_a_window * steps_a_window);
    let is_complete = format!("SELECT CASE WHEN sum(n) = {closed_rows} THEN upper('done') END FROM test.windows");
    (rate, wait_until("the stream has caught up", || node.sql(&is_complete).contains("DONE")))
}

fn main() {
    let steps = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(46_800);
    let (alone, _) = measure(steps, None);
    println!("Without a stream: {alone:.0} rows/s");
    for seconds in [60, 600] {
        let (rate, delay) = measure(steps, Some(seconds));
        let percent = 100.0 * rate / alone;
        println!(
            "With windows of {seconds} s: {rate:.0} rows/s, or {percent:.0}%; complete {delay:.1?} after the load"
        );
    }
}
