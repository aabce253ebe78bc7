//! Kills and torn logs lose no acknowledged row.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use serde_json::json;
use tidemill_core::testing::seeded_rng;

use crate::support::{Server, wait_until};
use crate::{check, files_of_kind, lines};

const WRITERS: u64 = 3;
const HOSTS: u64 = 4;
const SECONDS_PER_BATCH: u64 = 25;

#[test]
fn twenty_kills_during_writes_and_flushes_lose_no_acknowledged_row() {
    let (mut server, mut rng) = (Server::start(), seeded_rng());
    server.sql("CREATE DATABASE d PRECISION 'ns' VGROUPS 3 STT_TRIGGER 2 MINROWS 40 MAXROWS 200");
    let acknowledged = [const { AtomicU64::new(0) }; WRITERS as usize];
    for _ in 0..20 {
        let (is_killed, before) = (AtomicBool::new(false), acknowledged.each_ref().map(|seconds| seconds.load(SeqCst)));
        std::thread::scope(|scope| {
            for (writer, seconds) in (0..).zip(&acknowledged) {
                let (client, is_killed) = (server.client(), &is_killed);
                scope.spawn(move || {
                    while !is_killed.load(SeqCst) {
                        // A batch that was not acknowledged is sent again, as an agent would.
                        let first = seconds.load(SeqCst);
                        let batch = lines(writer * HOSTS..(writer + 1) * HOSTS, first..first + SECONDS_PER_BATCH);
                        if client.try_post("/influxdb/v1/write?db=d", batch).is_ok_and(|reply| reply.status == 204) {
                            seconds.store(first + SECONDS_PER_BATCH, SeqCst);
                        }
                    }
                });
            }
            let (client, flusher_is_killed) = (server.client(), &is_killed);
            scope.spawn(move || {
                while !flusher_is_killed.load(SeqCst) && client.try_post("/rest/sql", "FLUSH DATABASE d").is_ok() {}
            });
            wait_until("every writer's first batch", || {
                acknowledged.iter().zip(before).all(|(now, before)| now.load(SeqCst) > before)
            });
            std::thread::sleep(Duration::from_millis(rng.u64(..120)));
            server.kill();
            is_killed.store(true, SeqCst);
        });
        server.restart();
        for host in 0..WRITERS * HOSTS {
            let seconds = acknowledged[(host / HOSTS) as usize].load(SeqCst);
            let found = server.sql(&format!(
                "SELECT count(*), sum(`second`) FROM d.m WHERE host = 'h{host}' AND `second` < {seconds}"
            ));
            assert_eq!(found, json!([[seconds, seconds * (seconds - 1) / 2]]), "host {host}");
        }
    }
    server.kill();
    assert!(!files_of_kind(&server.data_dir(), "seg").is_empty());
    let (is_sound, output) = check(&server, &[]);
    assert!(is_sound, "{output}");
}

#[test]
fn a_torn_tail_of_the_log_is_passed_over() {
    let mut server = Server::start();
    server.sql("CREATE DATABASE d PRECISION 'ns' VGROUPS 1");
    let mut rng = seeded_rng();
    for round in 0..3 {
        server.write("d", lines(0..5, round * 10..round * 10 + 10));
        server.kill();
        let log = files_of_kind(&server.data_dir().join("vnode"), "log").pop().unwrap();
        let mut bytes = std::fs::read(&log).unwrap();
        bytes.extend((0..rng.usize(1..9000)).map(|_| rng.u8(..)));
        std::fs::write(&log, bytes).unwrap();
        server.restart();
        assert_eq!(server.count("SELECT count(*) FROM d.m"), 50 * (round + 1));
    }
}
