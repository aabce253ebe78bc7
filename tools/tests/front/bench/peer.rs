//! The generator against another server, which shows what it sends.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::time::{Duration, Instant};

use super::bench;
use crate::assert_contains;
use crate::shell::finished;

/// A request as a peer sees it.
struct Seen {
    at: Instant,
    head: String,
    body: String,
}

/// Runs the generator against a peer that gives these replies in turn. A body follows an empty line.
fn against_peer(flags: &str, replies: &'static [&str]) -> ((i32, String, String), Vec<Seen>) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    let mut command = bench(&format!("--url {origin}/write?db=x {}", flags.replace("PEER", &origin)));
    let (sender, seen) = std::sync::mpsc::channel();
    std::thread::spawn(move || {
        for reply in replies {
            let mut stream = BufReader::new(listener.accept().unwrap().0);
            let (mut head, mut body) = (String::new(), String::new());
            while stream.read_line(&mut head).unwrap() > 2 {}
            let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap();
            stream.by_ref().take(length.parse().unwrap()).read_to_string(&mut body).unwrap();
            sender.send(Seen { at: Instant::now(), head, body }).unwrap();
            let (status, body) = reply.split_once("\n\n").unwrap_or((reply, ""));
            let headers = format!("Connection: close\r\nContent-Length: {}", body.len());
            write!(stream.get_mut(), "HTTP/1.1 {status}\r\n{headers}\r\n\r\n{body}").unwrap();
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

#[test]
fn at_a_fixed_rate_a_stall_shows_in_every_request_that_it_held_up() {
    let replies = &["503 Busy\r\nRetry-After: 1", "204 OK", "204 OK", "204 OK", "204 OK", "204 OK"];
    let ((_, out, _), _) = against_peer("-t 1 -n 5 -r 1 --rate 100", replies);
    let least: Vec<f64> =
        out.split("min ").skip(1).map(|rest| rest.split(',').next().unwrap().parse().unwrap()).collect();
    // The last was due after 40 ms, and none was accepted in the first second.
    assert!(least[0] >= 950.0 && least[1] < least[0], "{out}");
}

#[test]
fn shapes_change_how_the_same_values_are_spelled() {
    let lines = |shape: &str| {
        let (_, seen) = against_peer(&format!("--workload cpu-only -t 1 -n 20 {shape}"), &["204 OK"]);
        let parts = |line: &str| Vec::from_iter(line.split([' ', ',']).map(str::to_owned));
        Vec::from_iter(seen[0].body.lines().map(parts))
    };
    let plain = lines("--prepare");
    for (shape, moved) in [("reordered-tags", 1..11), ("reordered-fields", 11..21)] {
        for (mut line, mut plain) in lines(&format!("--shape {shape}")).into_iter().zip(plain.clone()) {
            assert_ne!(line, plain);
            line[moved.clone()].sort();
            plain[moved.clone()].sort();
            assert_eq!(line, plain);
        }
    }
    let sparse = lines("--shape sparse");
    assert!(sparse.iter().zip(&plain).all(|(line, plain)| line.iter().all(|part| plain.contains(part))));
    assert!((80..140).contains(&sparse.iter().map(|line| line.len() - 12).sum::<usize>()));
    assert!(lines("--shape strings")[0][11].starts_with("usage_user=\""));
    assert!(lines("--shape floats").iter().any(|line| line[11].contains('.')));
}

#[test]
fn a_peer_is_asked_in_its_own_language() {
    let flags = "--workload cpu-only -t 1 -n 1 -q high-cpu-1,lastpoint --query-times 1";
    let replies = &[
        "204 OK",
        "200 OK\n\n{\"results\":[{\"series\":[{\"values\":[[1],[2]]}]}]}",
        "200 OK\n\n{\"results\":[{\"error\":\"no such thing\"}]}",
    ];
    let ((status, out, errors), seen) = against_peer(&format!("{flags} --influxql-url PEER/query"), replies);
    assert!(status == 1 && out.contains(" 2 rows; ") && errors.contains("no such thing"), "{out}{errors}");
    assert!(seen[1].body.starts_with("q=SELECT%20usage"));

    let replies = &["204 OK", "200 OK\n\n{\"data\":{\"result\":[{\"values\":[[1]]}]}}"];
    let ((status, out, errors), seen) = against_peer(&format!("{flags} --promql-url PEER/range"), replies);
    assert!(status == 0 && out.contains(" 1 rows; ") && errors.contains("`high-cpu-1` has no form"), "{out}{errors}");
    assert!(seen[1].body.ends_with("&start=1451606401&end=1451606401&step=60"));
}
