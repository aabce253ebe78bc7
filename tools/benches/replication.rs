//! What replication costs, and what pipelining gains: `cargo bench -p tidemill --bench replication`.
//!
//! It starts real nodes on loopback and loads them with `tidemill bench`. For the delay, each node gives 127.0.0.2 as
//! its name, and a relay there holds back every byte on its way to and from the node's port on 127.0.0.1.

pub mod node;

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

use node::{HOSTS_AS_LINES, Node, free_ports};

const DELAY: Duration = Duration::from_millis(10);

fn start(first: Option<&Node>, is_delayed: bool, flags: &[&str]) -> Node {
    let (ports, host) = (free_ports(), if is_delayed { "127.0.0.2" } else { "127.0.0.1" });
    let endpoint = format!("{host}:{}", ports[0]);
    if is_delayed {
        relay(TcpListener::bind(&endpoint).unwrap(), format!("127.0.0.1:{}", ports[0]));
    }
    let seed = first.map(|first| {
        first.sql(&format!("CREATE DNODE '{endpoint}'"));
        format!("--first-ep={host}:{}", first.ports[0])
    });
    Node::start(ports, &[flags, &["--fqdn", host], seed.as_deref().as_slice()].concat(), &[])
}

fn cluster(nodes: usize, is_delayed: bool, flags: &[&str]) -> Vec<Node> {
    let mut cluster = Vec::new();
    (0..nodes).for_each(|_| cluster.push(start(cluster.first(), is_delayed, flags)));
    cluster
}

fn relay(listener: TcpListener, target: String) {
    spawn(move || {
        for near in listener.incoming().flatten() {
            if let Ok(far) = TcpStream::connect(&target) {
                hold_back(near.try_clone().unwrap(), far.try_clone().unwrap());
                hold_back(far, near);
            }
        }
    });
}

fn hold_back(mut from: TcpStream, mut to: TcpStream) {
    let (sender, held) = mpsc::channel();
    spawn(move || {
        let mut buffer = vec![0; 256 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            sender.send((Instant::now() + DELAY, buffer[..length].to_vec())).ok();
        }
    });
    spawn(move || {
        to.set_nodelay(true).ok();
        for (due, bytes) in held {
            sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&bytes).ok();
        }
        to.shutdown(Shutdown::Both).ok();
    });
}

/// All nodes' processor time for a row, flush included, and the rows a second.
fn cost(replicas: usize) -> (f64, f64) {
    const ROWS: f64 = 1000.0 * 9360.0;
    let nodes = cluster(replicas, false, &[]);
    let used = || nodes.iter().map(Node::processor_seconds).sum::<f64>();
    let before = used();
    let rate = nodes[0].bench(&format!("{HOSTS_AS_LINES} -n 9360 -a {replicas}"));
    nodes[0].sql("FLUSH DATABASE test");
    ((used() - before) * 1e9 / ROWS, rate)
}

fn delayed_rate(window: &str, steps: u32) -> f64 {
    cluster(3, true, &["--replication-window", window])[0]
        .bench(&format!("--workload cpu-only -t 1000 -n {steps} -r 2000 -T 50 -I native -a 3 -v 1"))
}

fn main() {
    let [(one, one_rate), (three, three_rate)] = [1, 3].map(cost);
    println!("One replica:    {one:.0} ns of CPU a row, {one_rate:.0} rows/s");
    println!("Three replicas: {three:.0} ns of CPU a row, {three_rate:.0} rows/s: {:.2} times the CPU", three / one);
    let [single, pipelined] = [("1", 500), ("16MiB", 5000)].map(|(window, steps)| delayed_rate(window, steps));
    println!("With {DELAY:?} each way and a window of one entry: {single:.0} rows/s");
    println!("The same, pipelined: {pipelined:.0} rows/s: {:.1} times as many", pipelined / single);
}
