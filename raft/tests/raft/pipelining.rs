//! Throughput in simulated time, which is the same on any machine.

use std::collections::BTreeMap;

use tidemill_raft::{Body, Config, ReplicaId};

use crate::node::{Disk, Node, Output, Packet};

const DELAY_US: u64 = 10_000;
/// 10 Gbit/s, which the leader's two followers share.
const NETWORK_BYTES_PER_US: u64 = 1250;
const SYNC_US: u64 = 1000;
const DISK_BYTES_PER_US: u64 = 2000;
const TICK_US: u64 = 100_000;
const RUN_US: u64 = 1_000_000;
const ENTRY_BYTES: u32 = 255 << 10;

enum Event {
    Tick,
    Synced,
    Arrival(Packet),
}

/// The bytes that the leader of three applies in a second, election included, with proposals always waiting.
fn throughput(config: Config) -> u64 {
    let ids = [0, 1, 2].map(ReplicaId);
    let mut nodes = ids.map(|id| Node::start(id, config, Disk::founding(ids), id.0));
    let mut network_free_us = [0; 3];
    let (mut events, mut serials) = (BTreeMap::from_iter((0..3).map(|at| ((0, at), (at, Event::Tick)))), 3..);
    nodes[0].replica.campaign();
    while let Some(((now_us, _), (at, event))) = events.pop_first().filter(|((now_us, _), _)| *now_us < RUN_US) {
        let mut schedule = |due_us, at, event| events.insert((due_us, serials.next().unwrap()), (at, event));
        let node = &mut nodes[at];
        match event {
            Event::Tick => {
                node.replica.tick();
                schedule(now_us + TICK_US, at, Event::Tick);
            }
            Event::Synced => node.sync(),
            Event::Arrival(packet) => node.receive(packet),
        }
        while node.propose(now_us, ENTRY_BYTES).is_ok() {}
        while let Some(output) = node.poll() {
            match output {
                Output::WriteBegan => {
                    let bytes = node.write_under_way().unwrap().entries.len() as u64 * u64::from(ENTRY_BYTES);
                    schedule(now_us + SYNC_US + bytes / DISK_BYTES_PER_US, at, Event::Synced);
                }
                Output::Send { to, message } => {
                    let entries = if let Body::Append(append) = &message.body { append.entries.len() } else { 0 };
                    let bytes = entries as u64 * u64::from(ENTRY_BYTES);
                    network_free_us[at] = now_us.max(network_free_us[at]) + bytes / NETWORK_BYTES_PER_US;
                    let arrival = Event::Arrival(node.pack(to, message).unwrap());
                    schedule(network_free_us[at] + DELAY_US, to.0 as usize, arrival);
                }
                _ => {}
            }
        }
    }
    nodes[0].state.iter().filter(|record| record.payload.is_some()).count() as u64 * u64::from(ENTRY_BYTES)
}

#[test]
fn pipelining_is_five_times_as_fast_as_a_window_of_one_append() {
    let config = Config::default();
    let pipelined = throughput(config);
    let one_append = throughput(Config { window_bytes_max: config.batch_bytes_max, ..config });
    println!("pipelined: {} MiB/s, a window of one append: {} MiB/s", pipelined >> 20, one_append >> 20);
    assert!(one_append > 30 * config.batch_bytes_max, "the baseline should move a full batch in each round trip");
    assert!(pipelined >= 5 * one_append);
}
