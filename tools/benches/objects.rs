//! What object storage costs a query: `cargo bench -p tidemill --bench objects [-- TABLES]`.
//!
//! The store is a small S3 server in this process, which keeps its objects in memory and counts the reads.

pub mod node;

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use node::{Node, ROWS_PER_TABLE};

const QUERIES: [(&str, &str); 3] = [
    ("Whole-history totals", "SELECT count(*), max(voltage) FROM test.meters"),
    ("An hour of one meter", "SELECT * FROM test.d0 WHERE ts >= '2024-01-15 12:00:00' AND ts < '2024-01-15 13:00:00'"),
    ("Hourly means of all", "SELECT _wstart, avg(current), avg(voltage), avg(phase) FROM test.meters INTERVAL(1h)"),
];

#[derive(Default)]
struct Store {
    objects: BTreeMap<String, Vec<u8>>,
    reads: usize,
    bytes_read: usize,
}

impl Store {
    /// The status with any further headers, and the body. A listing is always empty, so nothing is ever removed.
    fn answer(&mut self, method: &str, path: &str, range: Option<(usize, usize)>, body: Vec<u8>) -> (String, Vec<u8>) {
        match (method, self.objects.get(path).zip(range)) {
            ("PUT", _) => {
                self.objects.insert(path.to_owned(), body);
                ("200 OK".to_owned(), Vec::new())
            }
            (_, Some((object, (first, last)))) => {
                let last = last.min(object.len() - 1);
                (self.reads, self.bytes_read) = (self.reads + 1, self.bytes_read + last + 1 - first);
                let status = format!("206 Partial Content\r\nContent-Range: bytes {first}-{last}/{}", object.len());
                (status, object[first..=last].to_vec())
            }
            _ if path.contains("list-type") => ("200 OK".to_owned(), b"<ListBucketResult></ListBucketResult>".into()),
            _ => ("404 Not Found".to_owned(), Vec::new()),
        }
    }
}

/// Until the connection ends.
fn serve(socket: TcpStream, store: &Mutex<Store>) -> Option<()> {
    socket.set_nodelay(true).ok()?;
    let mut input = BufReader::new(&socket);
    loop {
        let head: Vec<String> = input.by_ref().lines().map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
        let (method, path) = head.first()?.strip_suffix(" HTTP/1.1")?.split_once(' ')?;
        let header = |start: &str| head.iter().find_map(|line| line.strip_prefix(start));
        let range = header("range: bytes=").and_then(|range| range.split_once('-'));
        let range = range.map(|(first, last)| (first.parse().unwrap(), last.parse().unwrap()));
        let mut body = vec![0; header("content-length: ").map_or(0, |length| length.parse().unwrap())];
        input.read_exact(&mut body).ok()?;
        let (status, body) = store.lock().unwrap().answer(method, path, range, body);
        let stamps = "ETag: \"0\"\r\nLast-Modified: Thu, 01 Jan 1970 00:00:00 GMT";
        let head = format!("HTTP/1.1 {status}\r\n{stamps}\r\nContent-Length: {}\r\n\r\n", body.len());
        (&socket).write_all(&[head.as_bytes(), &body].concat()).ok()?;
    }
}

fn main() {
    let tables: u32 = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(40);
    let (listener, store) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(Mutex::new(Store::default())));
    let (endpoint, shared) = (format!("http://{}", listener.local_addr().unwrap()), store.clone());
    std::thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let store = shared.clone();
            std::thread::spawn(move || serve(socket, &store));
        }
    });
    let settings = [
        ("TIDEMILL_OBJECT_ENDPOINT", &*endpoint),
        ("TIDEMILL_OBJECT_BUCKET", "bench"),
        ("TIDEMILL_OBJECT_ACCESS_KEY", "bench"),
        ("TIDEMILL_OBJECT_SECRET_KEY", "bench"),
    ];
    let node = Node::loaded(tables, &settings);
    let local = QUERIES.map(|(_, query)| node.median_milliseconds(query));
    assert!(store.lock().unwrap().objects.is_empty(), "rows were uploaded before they were timed on the disk");

    node.sql("TRIM DATABASE test");
    let mebibytes = |bytes: usize| bytes as f64 / f64::from(1 << 20);
    let stored = mebibytes(store.lock().unwrap().objects.values().map(Vec::len).sum());
    println!("{tables} tables of {ROWS_PER_TABLE} rows: {stored:.1} MiB in object storage");
    for ((name, query), local) in QUERIES.into_iter().zip(local) {
        let counts = || store.lock().map(|store| (store.reads, store.bytes_read)).unwrap();
        let (before, cold, after) = (counts(), node.milliseconds(query), counts());
        let warm = node.median_milliseconds(query);
        println!(
            "{name}: local {local:.2} ms; cold {cold:.2} ms, {} requests for {:.1} MiB; warm {warm:.2} ms, {} requests: \
             {:.2} times the local time",
            after.0 - before.0,
            mebibytes(after.1 - before.1),
            counts().0 - after.0,
            warm / local
        );
    }
}
