//! What a TSMA gains on a daily aggregate over 30 days: `cargo bench -p tidemill --bench downsampling [-- TABLES]`.

pub mod node;

use std::time::Instant;

use node::{Node, ROWS_PER_TABLE, wait_until};

const CALLS: &str = "avg(current), max(voltage), min(phase)";

fn main() {
    let tables: u32 = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(100);
    let node = Node::loaded(tables, &[]);
    let query = format!("SELECT _wstart, {CALLS} FROM test.meters INTERVAL(1d)");
    let plain = node.median_milliseconds(&query);
    println!("{tables} tables of {ROWS_PER_TABLE} rows, without a TSMA: {plain:.2} ms");
    for length in ["1h", "1d"] {
        let started = Instant::now();
        node.sql(&format!("CREATE TSMA by_{length} ON test.meters FUNCTION({CALLS}) INTERVAL({length})"));
        wait_until("the TSMA is built", || node.sql(&format!("EXPLAIN ANALYZE {query}")).contains("blocks_decoded=0 "));
        let (built, with) = (started.elapsed(), node.median_milliseconds(&query));
        println!("With one of {length}, built in {built:.1?}: {with:.2} ms: {:.1} times as fast", plain / with);
    }
}
