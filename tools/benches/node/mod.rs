//! One real node on loopback, with 30 days of smart meters that report every ten seconds.

use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

const TIDEMILL: &str = env!("CARGO_BIN_EXE_tidemill");
const WAIT_MAX: Duration = Duration::from_secs(120);
const RUNS: usize = 9;
pub const ROWS_PER_TABLE: u32 = 30 * 8640;

pub struct Node {
    process: Child,
    folder: PathBuf,
    /// Native, HTTP and line.
    ports: [String; 3],
}

impl Node {
    /// Loads the meters into `test.meters` with `tidemill bench`, and compacts them.
    pub fn loaded(tables: u32, environment: &[(&str, &str)]) -> Self {
        let probes = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let ports = probes.map(|probe| probe.local_addr().unwrap().port().to_string());
        let folder = std::env::temp_dir().join(format!("tidemill-bench-{}", ports[0]));
        let mut serve = Command::new(TIDEMILL);
        serve.env("TZ", "UTC").envs(environment.iter().copied());
        serve.args(["serve", "--memory", "4GiB", "--fqdn", "127.0.0.1", "--data-dir"]).arg(&folder);
        serve.args(["--port", &ports[0], "--http-port", &ports[1], "--line-port", &ports[2]]);
        let node = Self { process: serve.stderr(Stdio::null()).spawn().unwrap(), folder, ports };
        wait_until("the node starts", || {
            node.client("sql").args(["-s", "SELECT 1"]).output().unwrap().status.success()
        });
        let shape = format!("-y -t {tables} -n {ROWS_PER_TABLE} -S 10s -s 1704067200000 --http-port {}", node.ports[1]);
        output_of(node.client("bench").args(shape.split(' ')));
        node.sql("COMPACT DATABASE test");
        node
    }

    fn client(&self, subcommand: &str) -> Command {
        let mut command = Command::new(TIDEMILL);
        command.env("TZ", "UTC").args([subcommand, "-P", &self.ports[0]]);
        command
    }

    pub fn sql(&self, sql: &str) -> String {
        output_of(self.client("sql").args(["-s", sql]))
    }

    /// The server's own time for planning and running a query, which leaves out the shell's start.
    pub fn milliseconds(&self, query: &str) -> f64 {
        let plan = self.sql(&format!("EXPLAIN ANALYZE {query}"));
        let figure = |label| plan.split_once(label).and_then(|(_, rest)| rest.split(' ').next()?.parse::<f64>().ok());
        ["Planning: ", "Execution: "].into_iter().map(|label| figure(label).expect("a time")).sum()
    }

    pub fn median_milliseconds(&self, query: &str) -> f64 {
        let mut times: Vec<f64> = (0..RUNS).map(|_| self.milliseconds(query)).collect();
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

pub fn wait_until(what: &str, condition: impl Fn() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < WAIT_MAX, "gave up waiting until {what}");
        sleep(Duration::from_millis(200));
    }
}
