//! What replication costs, and what pipelining gains: `cargo bench -p tidemill --bench replication`.
//!
//! It starts real nodes on loopback and loads them with `tidemill bench`. For the delay, each node gives 127.0.0.2 as
//! its name, and a relay there holds back every byte on its way to and from the node's port on 127.0.0.1.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

const TIDEMILL: &str = env!("CARGO_BIN_EXE_tidemill");
const DELAY: Duration = Duration::from_millis(10);
const START_WAIT_MAX: Duration = Duration::from_secs(30);

struct Node {
    process: Child,
    folder: PathBuf,
    endpoint: String,
    /// Native, HTTP and line.
    ports: [String; 3],
}

impl Node {
    fn start(first: Option<&Self>, is_delayed: bool, flags: &[&str]) -> Self {
        let probes = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let ports = probes.map(|probe| probe.local_addr().unwrap().port().to_string());
        let host = if is_delayed { "127.0.0.2" } else { "127.0.0.1" };
        let (endpoint, folder) =
            (format!("{host}:{}", ports[0]), std::env::temp_dir().join(format!("tidemill-bench-{}", ports[0])));
        if is_delayed {
            relay(TcpListener::bind(&endpoint).unwrap(), format!("127.0.0.1:{}", ports[0]));
        }
        let mut serve = Command::new(TIDEMILL);
        serve.args(["serve", "--memory", "2GiB", "--fqdn", host, "--data-dir"]).arg(&folder).args(flags);
        serve.args(["--port", &ports[0], "--http-port", &ports[1], "--line-port", &ports[2]]);
        if let Some(first) = first {
            first.sql(&format!("CREATE DNODE '{endpoint}'"));
            serve.args(["--first-ep", &first.endpoint]);
        }
        let (node, started) =
            (Self { process: serve.stderr(Stdio::null()).spawn().unwrap(), folder, endpoint, ports }, Instant::now());
        while !node.client("sql").args(["-s", "SELECT 1"]).output().unwrap().status.success() {
            assert!(started.elapsed() < START_WAIT_MAX, "the node did not start");
            sleep(Duration::from_millis(50));
        }
        node
    }

    fn client(&self, subcommand: &str) -> Command {
        let mut command = Command::new(TIDEMILL);
        command.args([subcommand, "-P", &self.ports[0]]);
        command
    }

    fn sql(&self, sql: &str) {
        output_of(self.client("sql").args(["-s", sql]));
    }

    /// Rows a second.
    fn load(&self, flags: &str) -> f64 {
        let mut bench = self.client("bench");
        let report = output_of(
            bench.args(["-y", "--workload", "cpu-only", "--http-port", &self.ports[1]]).args(flags.split(' ')),
        );
        report.split_once(" rows/s").and_then(|(before, _)| before.rsplit(' ').next()?.parse().ok()).expect("a rate")
    }

    fn processor_seconds(&self) -> f64 {
        const TICKS_PER_SECOND: f64 = 100.0;
        let status = std::fs::read_to_string(format!("/proc/{}/stat", self.process.id())).unwrap();
        let user_and_system = status.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
        user_and_system.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_PER_SECOND
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
        std::fs::remove_dir_all(&self.folder).unwrap();
    }
}

fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).into_owned()
}

fn cluster(nodes: usize, is_delayed: bool, flags: &[&str]) -> Vec<Node> {
    let mut cluster = Vec::new();
    (0..nodes).for_each(|_| cluster.push(Node::start(cluster.first(), is_delayed, flags)));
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
    let rate = nodes[0].load(&format!("-t 1000 -n 9360 -T 4 -I line-http -a {replicas}"));
    nodes[0].sql("FLUSH DATABASE test");
    ((used() - before) * 1e9 / ROWS, rate)
}

fn delayed_rate(window: &str, steps: u32) -> f64 {
    cluster(3, true, &["--replication-window", window])[0]
        .load(&format!("-t 1000 -n {steps} -r 2000 -T 50 -I native -a 3 -v 1"))
}

fn main() {
    let [(one, one_rate), (three, three_rate)] = [1, 3].map(cost);
    println!("One replica:    {one:.0} ns of CPU a row, {one_rate:.0} rows/s");
    println!("Three replicas: {three:.0} ns of CPU a row, {three_rate:.0} rows/s: {:.2} times the CPU", three / one);
    let [single, pipelined] = [("1", 500), ("16MiB", 5000)].map(|(window, steps)| delayed_rate(window, steps));
    println!("With {DELAY:?} each way and a window of one entry: {single:.0} rows/s");
    println!("The same, pipelined: {pipelined:.0} rows/s: {:.1} times as many", pipelined / single);
}
