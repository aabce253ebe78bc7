//! What a TSMA gains on a daily aggregate over 30 days: `cargo bench -p tidemill --bench downsampling [-- TABLES]`.
//!
//! It starts a real node on loopback, and loads smart meters that report every ten seconds with `tidemill bench`.

use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

const TIDEMILL: &str = env!("CARGO_BIN_EXE_tidemill");
const WAIT_MAX: Duration = Duration::from_secs(120);
const ROWS_PER_TABLE: u32 = 30 * 8640;
const RUNS: usize = 9;
const CALLS: &str = "avg(current), max(voltage), min(phase)";

struct Node {
    process: Child,
    folder: PathBuf,
    /// Native, HTTP and line.
    ports: [String; 3],
}

impl Node {
    fn start() -> Self {
        let probes = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let ports = probes.map(|probe| probe.local_addr().unwrap().port().to_string());
        let folder = std::env::temp_dir().join(format!("tidemill-bench-{}", ports[0]));
        let mut serve = Command::new(TIDEMILL);
        serve.env("TZ", "UTC").args(["serve", "--memory", "2GiB", "--fqdn", "127.0.0.1", "--data-dir"]).arg(&folder);
        serve.args(["--port", &ports[0], "--http-port", &ports[1], "--line-port", &ports[2]]);
        let node = Self { process: serve.stderr(Stdio::null()).spawn().unwrap(), folder, ports };
        wait_until("the node starts", || {
            node.client("sql").args(["-s", "SELECT 1"]).output().unwrap().status.success()
        });
        node
    }

    fn client(&self, subcommand: &str) -> Command {
        let mut command = Command::new(TIDEMILL);
        command.env("TZ", "UTC").args([subcommand, "-P", &self.ports[0]]);
        command
    }

    fn sql(&self, sql: &str) -> String {
        output_of(self.client("sql").args(["-s", sql]))
    }

    fn explain(&self, hint: &str) -> String {
        self.sql(&format!("EXPLAIN ANALYZE SELECT {hint} _wstart, {CALLS} FROM test.meters INTERVAL(1d)"))
    }

    /// The median of the server's own times for planning and running the query, which leave out the shell's start.
    fn milliseconds(&self, hint: &str) -> f64 {
        let time = |_| {
            let plan = self.explain(hint);
            let figure =
                |label| plan.split_once(label).and_then(|(_, rest)| rest.split(' ').next()?.parse::<f64>().ok());
            ["Planning: ", "Execution: "].into_iter().map(|label| figure(label).expect("a time")).sum()
        };
        let mut times: Vec<f64> = (0..RUNS).map(time).collect();
        times.sort_by(f64::total_cmp);
        times[RUNS / 2]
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

fn wait_until(what: &str, condition: impl Fn() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < WAIT_MAX, "gave up waiting until {what}");
        sleep(Duration::from_millis(200));
    }
}

fn main() {
    let tables: u32 = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(100);
    let node = Node::start();
    let shape = format!("-y -t {tables} -n {ROWS_PER_TABLE} -S 10s -s 1704067200000 --http-port {}", node.ports[1]);
    output_of(node.client("bench").args(shape.split(' ')));
    node.sql("COMPACT DATABASE test");
    let plain = node.milliseconds("/*+ SKIP_TSMA() */");
    println!("{tables} tables of {ROWS_PER_TABLE} rows, without a TSMA: {plain:.2} ms");
    for length in ["1h", "1d"] {
        let started = Instant::now();
        node.sql(&format!("CREATE TSMA by_{length} ON test.meters FUNCTION({CALLS}) INTERVAL({length})"));
        wait_until("the TSMA is built", || node.explain("").contains("blocks_decoded=0 "));
        let (built, with) = (started.elapsed(), node.milliseconds(""));
        println!("With one of {length}, built in {built:.1?}: {with:.2} ms: {:.1} times as fast", plain / with);
    }
}
