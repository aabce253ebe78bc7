//! How fast a consumer reads, beside how fast the rows were written: `cargo bench -p tidemill --bench consumers`.
//!
//! A number after `--` sets the rows of each of the 1,000 tables.

pub mod node;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use node::{HOSTS, HOSTS_AS_LINES, Node, free_ports};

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
    let node = Node::start(free_ports(), &[], &[]);
    // The first load makes the supertable, which the topics need.
    node.bench(&format!("{HOSTS_AS_LINES} -n 1"));
    node.sql("CREATE TOPIC tables AS STABLE test.cpu; CREATE TOPIC everything AS SELECT * FROM test.cpu");
    let written = node.bench(&format!("{HOSTS_AS_LINES} -n {steps} -U"));
    let report = |how: &str, read: f64| println!("{how}: {read:.0} rows/s, {:.2} times as many", read / written);
    println!("Written: {written:.0} rows/s");
    report("The supertable, through the driver", node.bench("--topic tables --consumers 1"));
    report("With ten tags in each row", node.bench("--topic everything --consumers 1"));

    let (mut socket, started, mut rows) = (Socket::open(&node.ports[1]), Instant::now(), 0);
    let login =
        r#""user":"root","password":"taosdata","group_id":"g","offset_reset":"earliest","topics":["everything"]"#;
    socket.ask("subscribe", login);
    for id in 1.. {
        let reply = String::from_utf8(socket.ask("poll", r#""blocking_time":5000"#)).unwrap();
        assert!(reply.contains(r#""have_message":true"#), "after {rows} rows: {reply}");
        rows += rows_in(&socket.ask("fetch_raw_data", &format!(r#""message_id":{id}"#)));
        if rows >= u64::from(HOSTS) * steps {
            break;
        }
    }
    report("The same over /rest/tmq", rows as f64 / started.elapsed().as_secs_f64());
}
