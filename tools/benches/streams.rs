//! What a windowed stream costs ingest, and whether it keeps up: `cargo bench -p tidemill --bench streams [-- STEPS]`.
//!
//! It starts a real node on loopback, and loads TSBS's `cpu-only` with `tidemill bench`.

use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

const TIDEMILL: &str = env!("CARGO_BIN_EXE_tidemill");
const HOSTS: u32 = 1000;
const STEP_SECONDS: u32 = 10;
const WAIT_MAX: Duration = Duration::from_secs(60);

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
        serve.args(["serve", "--memory", "2GiB", "--data-dir"]).arg(&folder);
        serve.args(["--port", &ports[0], "--http-port", &ports[1], "--line-port", &ports[2]]);
        let node = Self { process: serve.stderr(Stdio::null()).spawn().unwrap(), folder, ports };
        wait_until("the node to start", || node.client("sql", &["-s", "SELECT 1"]).is_ok());
        node
    }

    fn client(&self, subcommand: &str, arguments: &[&str]) -> Result<String, String> {
        let output = Command::new(TIDEMILL).args([subcommand, "-P", &self.ports[0]]).args(arguments).output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    fn sql(&self, sql: &str) -> String {
        self.client("sql", &["-s", sql]).unwrap()
    }

    /// Rows a second.
    fn load(&self, flags: &str) -> f64 {
        let all = format!("--workload cpu-only -t {HOSTS} -T 4 -I line-http --http-port {} {flags}", self.ports[1]);
        let report = self.client("bench", &Vec::from_iter(all.split(' '))).unwrap();
        report.split_once(" rows/s").and_then(|(before, _)| before.rsplit(' ').next()?.parse().ok()).expect("a rate")
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.process.kill().and_then(|()| self.process.wait()).unwrap();
        std::fs::remove_dir_all(&self.folder).unwrap();
    }
}

fn wait_until(what: &str, condition: impl Fn() -> bool) -> Duration {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < WAIT_MAX, "gave up waiting for {what}");
        sleep(Duration::from_millis(100));
    }
    started.elapsed()
}

/// Rows a second, and how long the stream then needs.
fn measure(steps: u32, window_seconds: Option<u32>) -> (f64, Duration) {
    let node = Node::start();
    node.load("-y -n 1");
    let Some(seconds) = window_seconds else { return (node.load(&format!("-U -n {steps}")), Duration::ZERO) };
    // The loader's threads drift apart, so rows come late.
    node.sql(&format!(
        "CREATE STREAM s IGNORE EXPIRED 0 INTO test.windows AS SELECT _wstart, count(*) n, avg(usage_user), \
         max(usage_system) FROM test.cpu PARTITION BY tbname INTERVAL({seconds}s)"
    ));
    let rate = node.load(&format!("-U -n {steps}"));
    let steps_a_window = seconds / STEP_SECONDS;
    let closed_rows = HOSTS * ((steps - 1) / steps_a_window * steps_a_window);
    let is_complete = format!("SELECT CASE WHEN sum(n) = {closed_rows} THEN upper('done') END FROM test.windows");
    (rate, wait_until("the stream to catch up", || node.sql(&is_complete).contains("DONE")))
}

fn main() {
    let steps = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(9360);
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
