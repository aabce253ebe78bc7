//! Three nodes in network namespaces of their own, on a bridge in a fourth, where the test itself then runs.

use std::process::{Child, Command, Stdio};
use std::time::Instant;

use tempfile::TempDir;
use tidemill_core::{Precision, Result, Value};
use tidemill_net::driver::{Client, Settings};
use tidemill_net::native::Lines;

use crate::support::{wait_for, wait_until};
use crate::writer::{CREATE, RESUME_WITHIN, batch, totals, totals_query};

const INSIDE: &str = "TIDEMILL_TEST_IN_NAMESPACE";
const PASSWORD: &str = "Only-for-this-test-1";

struct Node {
    id: u32,
    /// Keeps the namespace.
    holder: Child,
    server: Child,
    _folder: TempDir,
}

fn address(id: u32) -> String {
    format!("198.18.0.{id}")
}

fn within(holder: &Child) -> Command {
    let mut command = Command::new("nsenter");
    command.args(["--net", "--target", &holder.id().to_string()]);
    command
}

#[track_caller]
fn ip(mut command: Command, arguments: &str) {
    assert!(command.arg("ip").args(arguments.split(' ')).status().unwrap().success(), "ip {arguments}");
}

impl Node {
    fn start(id: u32) -> Self {
        let holder = Command::new("unshare").args(["--net", "cat"]).stdin(Stdio::piped()).spawn().unwrap();
        let namespace = |process: &str| std::fs::read_link(format!("/proc/{process}/ns/net")).unwrap();
        wait_until("the namespace", || namespace(&holder.id().to_string()) != namespace("self"));
        ip(
            Command::new("env"),
            &format!("link add node{id} up master hub type veth peer name wire netns {}", holder.id()),
        );
        for step in [&format!("address add {}/24 dev wire", address(id)), "link set wire up", "link set lo up"] {
            ip(within(&holder), step);
        }
        let (folder, mut serve) = (tempfile::tempdir().unwrap(), within(&holder));
        serve
            .args([env!("CARGO_BIN_EXE_tidemill"), "serve", "--cores", "1", "--memory", "256MiB", "--data-dir"])
            .arg(folder.path());
        serve.args(["--bind", &address(id), "--first-ep", &address(1)]);
        serve.envs([("TIDEMILL_ROOT_PASSWORD", PASSWORD), ("TIDEMILL_CLUSTER_SECRET", "a secret for this test")]);
        Self { id, holder, server: serve.spawn().unwrap(), _folder: folder }
    }

    fn connect(&self) -> Client {
        let settings = Settings { host: address(self.id), password: PASSWORD.to_owned(), ..Settings::default() };
        wait_for("the node to serve", || Client::connect(&settings).ok())
    }

    /// What it sends to the other goes to a card that is not there, so it vanishes without an error.
    fn cut_from(&self, other: &Self) {
        ip(within(&self.holder), &format!("neighbour replace {} lladdr 02:00:00:00:00:00 dev wire", address(other.id)));
    }

    fn mend(&self) {
        ip(within(&self.holder), "neighbour flush dev wire nud permanent");
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        for process in [&mut self.server, &mut self.holder] {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }
}

fn write(client: &mut Client, writer: u64, step: u64) -> Result<()> {
    let (database, text) = ("d".to_owned(), batch(writer, step).into_bytes());
    client
        .write_lines(Lines { database, precision: Precision::Nanos, ttl_days: 0, table_name_key: None, text })
        .map(drop)
}

fn first_row(client: &mut Client, sql: &str) -> Result<Vec<Value>> {
    Ok(client.query(sql)?.gather()?.row(0))
}

#[test]
fn a_partition_between_namespaces_loses_nothing() {
    if std::env::var_os(INSIDE).is_some() {
        return partition_and_heal();
    }
    let unshare = || {
        let mut command = Command::new("unshare");
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
        command.args(["--user", "--map-root-user", "--net"]).env("PATH", path);
        command
    };
    let probe =
        unshare().args(["sh", "-c", "ip link add hub type bridge && ip link add type veth && nsenter -V"]).output();
    if !probe.is_ok_and(|output| output.status.success()) {
        // Straight to the terminal, past the test runner's capture.
        let notice = b"SKIPPED: a partition needs `ip`, and user and network namespaces, which are not allowed here\n";
        return std::io::Write::write_all(&mut std::io::stderr(), notice).unwrap();
    }
    let test = ["--exact", "partition::a_partition_between_namespaces_loses_nothing", "--nocapture"];
    let output = unshare().arg(std::env::current_exe().unwrap()).args(test).env(INSIDE, "1").output().unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    println!("{printed}");
    assert!(output.status.success() && printed.contains("1 passed"));
}

fn partition_and_heal() {
    ip(Command::new("env"), "link add hub up type bridge");
    ip(Command::new("env"), &format!("address add {}/24 dev hub", address(254)));
    let nodes = [1, 2, 3].map(Node::start);
    let mut first = nodes[0].connect();
    for id in 2..=3 {
        first.execute(&format!("CREATE DNODE '{}'", address(id))).unwrap();
        first.execute(&format!("CREATE MNODE ON DNODE {id}")).unwrap();
    }
    first.execute(CREATE).unwrap();
    let (mut clients, mut steps) = (nodes.each_ref().map(Node::connect), 0);

    for (victim, is_one_way) in [(0, false), (1, true)] {
        let others = [(victim + 1) % 3, (victim + 2) % 3];
        clients[0].execute("BALANCE VGROUP LEADER").unwrap();
        write(&mut clients[others[0]], 0, steps).unwrap();
        for other in others.map(|other| &nodes[other]) {
            other.cut_from(&nodes[victim]);
            if !is_one_way {
                nodes[victim].cut_from(other);
            }
        }
        let cut = Instant::now();
        write(&mut clients[others[0]], 0, steps + 1).unwrap();
        println!("writes resumed after {:?}", cut.elapsed());
        assert!(cut.elapsed() < RESUME_WITHIN);
        steps += 2;

        let (totals_query, mut second) = (totals_query(0, steps), nodes[victim].connect());
        std::thread::scope(|scope| {
            scope.spawn(|| assert!(write(&mut second, 1, steps).unwrap_err().message.contains("vgroup")));
            assert!(first_row(&mut clients[victim], &totals_query).unwrap_err().message.contains("has no leader"));
        });

        nodes.iter().for_each(Node::mend);
        for client in &mut clients {
            wait_until("the cluster to heal", || first_row(client, "SHOW CLUSTER ALIVE").unwrap() == [Value::Int(1)]);
            assert_eq!(first_row(client, &totals_query).unwrap(), totals(steps).map(|total| Value::Int(total as i64)));
        }
    }
}
