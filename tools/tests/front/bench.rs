//! `tidemill bench`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::assert_contains;
use crate::shell::finished;
use crate::support::{Server, tidemill};

const INTERFACES: [&str; 5] = ["native", "sql", "rest --gzip", "line", "line-http"];

fn bench(flags: &str) -> Command {
    let mut command = tidemill();
    command.arg("bench").args(flags.split_whitespace()).env_remove("TIDEMILL_PASSWORD");
    command
}

pub fn bench_on(server: &Server, flags: &str) -> Command {
    bench(&format!("-P {} --http-port {} {flags}", server.port(), server.http_port()))
}

#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let (status, out, errors) = finished(command);
    assert_eq!(status, 0, "{command:?}: {errors}");
    out
}

#[test]
fn every_interface_and_order_stores_the_same_rows() {
    let server = Server::start();
    let workloads = [
        (
            "meters",
            "SELECT count(*), sum(voltage), sum(round(`current` * 100)), first(_rowts), last(_rowts) FROM test.meters",
        ),
        (
            "cpu-only",
            "SELECT count(*), sum(usage_user), sum(usage_guest_nice), last(_rowts), count(rack) FROM test.cpu",
        ),
    ];
    for (workload, sql) in workloads {
        let orders = ["-T 1", "-B 7 -T 3", "-O 20 -R 1d -r 1000", "-O 50 -B 1 -T 20", "-B 50 -i 1"];
        let stored = INTERFACES.iter().zip(orders).map(|(interface, order)| {
            succeed(&mut bench_on(&server, &format!("-y --workload {workload} -t 11 -n 120 -I {interface} {order}")));
            server.sql(sql)
        });
        let stored: Vec<Value> = stored.collect();
        assert!(stored[0][0][0] == 1320 && stored.iter().all(|found| *found == stored[0]), "{stored:#?}");
    }
}

#[test]
fn flags_shape_the_data_and_the_report() {
    let (server, types) = (Server::start(), "BOOL,TINYINT,UBIGINT,DOUBLE,TIMESTAMP,NCHAR(40),BINARY");
    let report = server.scratch_dir().join("report.json");
    let flags =
        format!("-d own -m s -t 3 -n 50 -r 20 -T 1 -s 2020-01-01T00:00:00Z -S 2s -b {types} -l 8 -A INT,NCHAR -w 5");
    for interface in INTERFACES.iter().rev() {
        let out = succeed(bench_on(&server, &format!("{flags} -I {interface} -y -v 3 -x")).arg("-j").arg(&report));
        assert_contains(&out, "Wrote 150 rows in ");
        assert_contains(&out, "SELECT count(*) FROM meters gave 150 in ");
    }
    let last = server.sql("SELECT last(ts), last(char_length(c5)), last(length(c6)), count(c7) FROM own.s2");
    assert_eq!(last, json!([["2020-01-01T00:01:38.000Z", 40, 5, 50]]));
    let report: Value = serde_json::from_slice(&std::fs::read(report).unwrap()).unwrap();
    assert_eq!((&report["rows"], &report["requests"]), (&json!(150), &json!(8)));
    assert!(report["latency_ms"]["p99"].as_f64() >= report["latency_ms"]["p50"].as_f64());

    assert_contains(&finished(&mut bench_on(&server, &flags)).2, "give -y to drop it");
    succeed(&mut bench_on(&server, &format!("{} -U", flags.replace("2020", "2021"))));
    assert_eq!(server.count("SELECT count(*) FROM own.meters"), 300);
    for interface in ["native", "rest"] {
        let (status, _, errors) = finished(&mut bench_on(&server, &format!("-d own -m absent -t 1 -U -I {interface}")));
        assert_eq!(status, 1);
        assert_contains(&errors, "stopped after 0 rows");
    }
}

/// A request as a peer sees it.
struct Seen {
    at: Instant,
    head: String,
    body: String,
}

/// Runs the generator against a peer that gives these replies in turn.
fn against_peer(flags: &str, replies: &'static [&str]) -> ((i32, String, String), Vec<Seen>) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let mut command = bench(&format!("--url http://{}/write?db=x {flags}", listener.local_addr().unwrap()));
    let (sender, seen) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        for reply in replies {
            let mut stream = BufReader::new(listener.accept().unwrap().0);
            let (mut head, mut body) = (String::new(), String::new());
            while stream.read_line(&mut head).unwrap() > 2 {}
            let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
            stream.by_ref().take(length.parse().unwrap()).read_to_string(&mut body).unwrap();
            sender.send(Seen { at: Instant::now(), head, body }).unwrap();
            write!(stream.get_mut(), "HTTP/1.1 {reply}\r\nConnection: close\r\nContent-Length: 0\r\n\r\n").unwrap();
        }
    });
    (finished(&mut command), seen.try_iter().collect())
}

#[test]
fn a_busy_peer_gets_the_same_lines_again_when_it_asks() {
    let replies = &["503 Busy\r\nRetry-After: 1", "500 Oops", "204 No Content"];
    let ((status, out, _), seen) = against_peer("--workload cpu-only -t 2 -n 2 -T 1 -k 1 -z 1", replies);
    assert_eq!((status, seen.len()), (0, 3));
    assert_contains(&out, "Retries: 2");
    assert!(seen[1].at - seen[0].at >= Duration::from_secs(1) && seen[0].body == seen[2].body);
    assert!(seen[0].head.starts_with("POST /write?db=x HTTP/1.1") && !seen[0].head.contains("authorization"));
    let last_line = seen[0].body.lines().nth(3).unwrap();
    assert!(last_line.starts_with("cpu,hostname=host_1,region=") && last_line.ends_with("i 1451606410000000000"));

    let ((status, _, errors), seen) = against_peer("-t 1 -n 1 --header Authorization:secret", &["400 Bad Request"]);
    assert_eq!(status, 1);
    assert_contains(&errors, "answered 400");
    assert_contains(&seen[0].head, "authorization: secret");
}
