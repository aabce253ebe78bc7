//! How fast a consumer reads, beside how fast the rows were written: `cargo bench -p tidemill --bench consumers`.
//!
//! A number after `--` sets the rows of each of the 1,000 tables. The consumer fetches every row over `/rest/tmq`.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

const TIDEMILL: &str = env!("CARGO_BIN_EXE_tidemill");
const TABLES: u64 = 1000;

struct Node(Child, PathBuf);

impl Drop for Node {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
        std::fs::remove_dir_all(&self.1).unwrap();
    }
}

struct Socket(BufReader<TcpStream>);

impl Socket {
    fn open(port: &str) -> Self {
        let mut stream = TcpStream::connect(format!("127.0.0.1:{port}")).unwrap();
        stream.set_nodelay(true).unwrap();
        let upgrade = "GET /rest/tmq HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
                       Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";
        stream.write_all(upgrade.as_bytes()).unwrap();
        let mut reader = BufReader::new(stream);
        assert!(reader.by_ref().lines().any(|line| line.unwrap().is_empty()));
        Self(reader)
    }

    /// The request must be shorter than 64 KiB. Its mask is zero.
    fn ask(&mut self, action: &str, args: &str) -> Vec<u8> {
        let text = format!(r#"{:<126}"#, format!(r#"{{"action":"{action}","args":{{{args}}}}}"#));
        let frame = [&[0x81, 0xFE], &(text.len() as u16).to_be_bytes()[..], &[0; 4], text.as_bytes()].concat();
        self.0.get_mut().write_all(&frame).unwrap();
        let number = |bytes: Vec<u8>| bytes.iter().fold(0, |number, &byte| number << 8 | usize::from(byte));
        let length = match self.read(2)[1] {
            126 => number(self.read(2)),
            127 => number(self.read(8)),
            short => short.into(),
        };
        self.read(length)
    }

    fn read(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }
}

/// A query topic's message has one block, which follows the heads of the frame and the payload, its size and a prefix.
fn rows_in(message: &[u8]) -> u64 {
    let sized = &message[56 + 11..];
    let block = &sized[sized.iter().position(|byte| byte & 0x80 == 0).unwrap() + 1 + 18..];
    u32::from_le_bytes(block[8..12].try_into().unwrap()).into()
}

fn main() {
    let steps: u64 = std::env::args().find_map(|word| word.parse().ok()).unwrap_or(5000);
    let probes = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [port, http_port, line_port] = probes.map(|probe| probe.local_addr().unwrap().port().to_string());
    let (folder, mut serve) = (std::env::temp_dir().join(format!("tidemill-bench-{port}")), Command::new(TIDEMILL));
    serve.args(["serve", "--memory", "2GiB", "--port", &port, "--http-port", &http_port, "--line-port", &line_port]);
    let _node = Node(serve.arg("--data-dir").arg(&folder).stderr(Stdio::null()).spawn().unwrap(), folder);
    let run = |tool: &str, args: &[&str]| Command::new(TIDEMILL).args([tool, "-P", &port]).args(args).output().unwrap();
    let sql = |sql: &str| run("sql", &["-s", sql]).status.success();
    let started = Instant::now();
    while !sql("SELECT 1") {
        assert!(started.elapsed() < Duration::from_secs(30), "the node did not start");
        std::thread::sleep(Duration::from_millis(50));
    }
    let load = |flags: String| {
        let flags = format!("-y --workload cpu-only --http-port {http_port} -t {TABLES} -T 4 -I line-http {flags}");
        let output = run("bench", &Vec::from_iter(flags.split(' ')));
        let report = String::from_utf8_lossy(&output.stdout);
        let rate = report.split_once(" rows/s").and_then(|(before, _)| before.rsplit(' ').next()?.parse::<f64>().ok());
        rate.unwrap_or_else(|| panic!("{}", String::from_utf8_lossy(&output.stderr)))
    };
    // The first load makes the supertable, which the topic needs.
    load("-n 1".to_owned());
    assert!(sql("CREATE TOPIC everything AS SELECT * FROM test.cpu"));
    let written = load(format!("-n {steps} -U"));

    let (mut socket, started, mut rows) = (Socket::open(&http_port), Instant::now(), 0);
    let login =
        r#""user":"root","password":"taosdata","group_id":"g","offset_reset":"earliest","topics":["everything"]"#;
    socket.ask("subscribe", login);
    for id in 1.. {
        let reply = String::from_utf8(socket.ask("poll", r#""blocking_time":5000"#)).unwrap();
        assert!(reply.contains(r#""have_message":true"#), "after {rows} rows: {reply}");
        rows += rows_in(&socket.ask("fetch_raw_data", &format!(r#""message_id":{id}"#)));
        if rows >= TABLES * steps {
            break;
        }
    }
    let read = rows as f64 / started.elapsed().as_secs_f64();
    println!("Written: {written:.0} rows/s");
    println!("Read by one consumer, with all tags: {read:.0} rows/s: {:.2} times as many", read / written);
}
