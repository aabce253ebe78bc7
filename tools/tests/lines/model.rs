//! Random lines against a map of what they should leave.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};
use tidemill_core::testing::{Rng, seeded_rng};

use crate::support::{Http, Server, wait_until};
use crate::{T0, assert_mentions};

const FIELDS: [&str; 5] = ["count", "level", "note", "is on", "total"];

/// Each host's and time's values, in the order of [`FIELDS`].
#[derive(Default)]
struct Model {
    rows: BTreeMap<(String, i64), [Value; FIELDS.len()]>,
    text: String,
    bad_lines: Vec<usize>,
}

impl Model {
    /// Lines that repeat times, run backwards, reorder their tags and fields, and are sometimes bad.
    fn add_lines(&mut self, rng: &mut Rng, count: usize) {
        for line in 0..count {
            let (host, time) = (format!("h {}", rng.u8(..30)), T0 + rng.i64(0..40) * 1_000_003);
            let mut tags = [format!("host={}", host.replace(' ', "\\ ")), "site=a".to_owned(), "Zone=b".to_owned()];
            if rng.bool() {
                rng.shuffle(&mut tags);
            }
            // Stretches of one shape, as agents write them, alternate with lines of any shape.
            let fields: Vec<usize> = match line / 100 % 4 {
                1 if rng.u8(..20) > 0 => vec![0, 1, 3, 4],
                2 => vec![4, 0],
                _ => (0..rng.usize(1..7)).map(|_| rng.usize(..FIELDS.len())).collect(),
            };
            let cells: Vec<(usize, String, Value)> = fields.into_iter().map(|field| cell(rng, field)).collect();
            let flaw = ["count=1.5", "level=x", "note=\"open", "host=1", "new=1,count=t"].get(rng.usize(..200));
            // A clash needs the field's type to be settled by an earlier line.
            if let Some(flaw) = flaw.filter(|_| self.rows.values().any(|row| !row[0].is_null())) {
                self.bad_lines.push(self.text.matches('\n').count() + 1);
                // The comment's quote ends an open string at once, and wrongly.
                self.text += &format!("m,{} {flaw} {time}\n# \"x\n", tags.join(","));
                continue;
            }
            let spelled =
                |(field, text, _): &(usize, String, Value)| format!("{}={text}", FIELDS[*field].replace(' ', "\\ "));
            let fields: Vec<String> = cells.iter().map(spelled).collect();
            let end = rng.choice(["\n", "\n", "\n", "\r\n", " \n\n"]).unwrap();
            self.text += &format!("m,{} {} {time}{end}", tags.join(","), fields.join(","));
            let row = self.rows.entry((host, time)).or_default();
            cells.into_iter().for_each(|(field, _, value)| row[field] = value);
        }
    }

    #[track_caller]
    fn check(&self, server: &Http, database: &str) {
        let columns = FIELDS.map(|field| format!("`{field}`")).join(", ");
        let found =
            server.sql_in(database, &format!("SELECT host, CAST(_ts AS BIGINT), {columns} FROM m ORDER BY host, _ts"));
        let found = found.as_array().unwrap();
        for (((host, time), values), found) in self.rows.iter().zip(found) {
            assert_eq!(*found, json!([&[json!(host), json!(time)][..], values].concat()));
        }
        assert_eq!(found.len(), self.rows.len());
        assert_eq!(server.sql_in(database, "DESCRIBE m").as_array().unwrap().len(), 1 + FIELDS.len() + 3);
    }
}

/// A field's position, its spelling and its value.
fn cell(rng: &mut Rng, field: usize) -> (usize, String, Value) {
    let (integer, natural) = (rng.i64(..) >> rng.u32(..64), rng.u64(..) >> rng.u32(..64));
    let (level, is_on) = (f64::from(2 * rng.i32(-9999..9999) + 1) / 100.0, rng.bool());
    match field {
        0 => (0, format!("{integer}i"), json!(integer)),
        1 => (1, level.to_string(), json!(level)),
        2 => {
            let pieces = ["a", "潮", " ", ",", "=", "\"", "\\", "\n", "\nm count=1i\n"];
            let note: String = (0..rng.usize(..9)).map(|_| rng.choice(pieces).unwrap()).collect();
            (2, format!("\"{}\"", note.replace('\\', "\\\\").replace('"', "\\\"")), json!(note))
        }
        3 => (3, is_on.to_string(), json!(is_on)),
        _ => (4, format!("{natural}u"), json!(natural)),
    }
}

/// Sends the pieces in packets of their own, so that the server meets lines cut anywhere.
fn send_in_pieces(rng: &mut Rng, stream: &mut TcpStream, mut bytes: &[u8]) {
    stream.set_nodelay(true).unwrap();
    while !bytes.is_empty() {
        let len = (1 + (rng.usize(..2000) >> rng.u32(..10))).min(bytes.len());
        stream.write_all(bytes.split_off(..len).unwrap()).unwrap();
        std::thread::sleep(std::time::Duration::from_micros(300));
    }
}

#[test]
fn lines_come_back_from_memory_from_the_log_and_from_files() {
    let (mut rng, mut model, mut server) = (seeded_rng(), Model::default(), Server::start());
    for count in [1, 3, 2000, 1, 500, 40] {
        (model.text, model.bad_lines) = Default::default();
        model.add_lines(&mut rng, count);
        let status = server.try_write("d", model.text.trim_end()).status;
        assert_eq!(status, if model.bad_lines.is_empty() { 204 } else { 400 });
    }
    model.check(&server, "d");
    server.restart();
    model.check(&server, "d");
    server.sql("FLUSH DATABASE d");
    model.check(&server, "d");
}

#[test]
fn a_body_cut_anywhere_gives_the_same_rows_and_line_numbers() {
    let (mut rng, mut model, server) = (seeded_rng(), Model::default(), Server::start());
    model.add_lines(&mut rng, 1500);
    let mut stream = TcpStream::connect(("127.0.0.1", server.http_port())).unwrap();
    let ((header, login), len) = (Http::LOGIN, model.text.len());
    let head = format!("Host: t\r\n{header}: {login}\r\nConnection: close\r\nContent-Length: {len}");
    write!(stream, "POST /influxdb/v1/write?db=d HTTP/1.1\r\n{head}\r\n\r\n").unwrap();
    send_in_pieces(&mut rng, &mut stream, model.text.as_bytes());
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    assert_mentions(&reply, &[&format!(" {} of 1500 lines refused", model.bad_lines.len())]);
    model.bad_lines.iter().take(10).for_each(|line| assert_mentions(&reply, &[&format!("line {line}:")]));
    model.check(&server, "d");
}

#[test]
fn the_line_port_outlives_bad_lines() {
    let (mut rng, mut model, server) = (seeded_rng(), Model::default(), Server::start());
    model.add_lines(&mut rng, 600);
    let mut stream = TcpStream::connect(("127.0.0.1", server.line_port())).unwrap();
    send_in_pieces(&mut rng, &mut stream, format!("{}end v=1\n", model.text).as_bytes());
    wait_until("the last line", || {
        server.try_sql("SELECT v FROM lines.`end`").is_ok_and(|table| table.rows.len() == 1)
    });
    model.check(&server, "lines");
}

#[test]
fn a_body_of_many_frames_is_applied_in_order() {
    let server = Server::start();
    // Each pass overwrites the one before, and its long tags fill several batches.
    let (padding, series, passes) = ("x".repeat(500), 6000, 3);
    let line = |index: u64| format!("m,id={},pad={padding} pass={}i {T0}\n", index % series, index / series);
    server.write("d", (0..series * passes).map(line).collect::<String>());
    assert_eq!(server.sql("SELECT count(*), min(`pass`) FROM d.m"), json!([[series, passes - 1]]));
}

#[test]
fn a_stream_without_timestamps_does_not_overwrite_itself() {
    let server = Server::start();
    let mut stream = TcpStream::connect(("127.0.0.1", server.line_port())).unwrap();
    stream.set_nodelay(true).unwrap();
    // Lines come too fast for the port to commit between them. Those that it reads together still share a time.
    for sample in 1..=400 {
        stream.write_all(format!("m v={sample}i\n").as_bytes()).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    let has_last = |table: crate::support::Table| table.rows == [[json!(400)]];
    wait_until("the last line", || server.try_sql("SELECT max(v) FROM lines.m").is_ok_and(has_last));
    assert!(server.count("SELECT count(*) FROM lines.m") > 10);
}
