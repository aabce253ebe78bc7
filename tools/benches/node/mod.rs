//! A real node on loopback. A benchmark takes this in as a public module, so what it does not use is not called dead.

use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

const TIDEMILL: &str = env!("CARGO_BIN_EXE_tidemill");
const WAIT_MAX: Duration = Duration::from_secs(120);
/// The flags of `tidemill bench` for 1,000 hosts of TSBS's `cpu-only`, as lines.
pub const HOSTS_AS_LINES: &str = "--workload cpu-only -t 1000 -T 4 -I line-http";
pub const HOSTS: u32 = 1000;
const RUNS: usize = 9;
/// 30 days of a meter that reports every ten seconds.
pub const ROWS_PER_TABLE: u32 = 30 * 8640;

pub struct Node {
    process: Child,
    folder: PathBuf,
    pub ports: Ports,
}

/// Native, HTTP and line.
pub type Ports = [String; 3];

pub fn free_ports() -> Ports {
    let probes = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    probes.map(|probe| probe.local_addr().unwrap().port().to_string())
}

impl Node {
    pub fn start(ports: Ports, flags: &[&str], environment: &[(&str, &str)]) -> Self {
        let folder = std::env::temp_dir().join(format!("tidemill-bench-{}", ports[0]));
        let mut serve = Command::new(TIDEMILL);
        serve.env("TZ", "UTC").envs(environment.iter().copied());
        serve.args(["serve", "--memory", "2GiB", "--data-dir"]).arg(&folder).args(flags);
        serve.args(["--port", &ports[0], "--http-port", &ports[1], "--line-port", &ports[2]]);
        let node = Self { process: serve.stderr(Stdio::null()).spawn().unwrap(), folder, ports };
        wait_until("the node starts", || {
            node.client("sql").args(["-s", "SELECT 1"]).output().unwrap().status.success()
        });
        node
    }

    /// With so many meters in `test.meters`, compacted.
    pub fn loaded(tables: u32, environment: &[(&str, &str)]) -> Self {
        let node = Self::start(free_ports(), &[], environment);
        node.bench(&format!("-t {tables} -n {ROWS_PER_TABLE} -S 10s -s 1704067200000"));
        node.sql("COMPACT DATABASE test");
        node
    }

    /// Runs `tidemill bench`, and gives the rows a second that it reports last.
    pub fn bench(&self, flags: &str) -> f64 {
        let report = output_of(self.client("bench").args(["-y", "--http-port", &self.ports[1]]).args(flags.split(' ')));
        report.rsplit_once(" rows/s").and_then(|(before, _)| before.rsplit(' ').next()?.parse().ok()).expect("a rate")
    }

    pub fn processor_seconds(&self) -> f64 {
        const TICKS_PER_SECOND: f64 = 100.0;
        let status = std::fs::read_to_string(format!("/proc/{}/stat", self.process.id())).unwrap();
        let user_and_system = status.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
        user_and_system.map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_PER_SECOND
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

/// Returns how long that took.
pub fn wait_until(what: &str, condition: impl Fn() -> bool) -> Duration {
    let started = Instant::now();
    while !condition() {
        assert!(started.elapsed() < WAIT_MAX, "gave up waiting until {what}");
        sleep(Duration::from_millis(100));
    }
    started.elapsed()
}
