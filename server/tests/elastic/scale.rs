//! A cluster with ten vgroups for each node doubles its nodes, and balances itself.

use std::collections::BTreeMap;
use std::time::Duration;

use tidemill_core::runtime::Clock;
use tidemill_core::{DnodeId, Value};
use tidemill_server::config::GivenPlacement;

use crate::cluster::{Cluster, address_of};

const VGROUPS_PER_NODE: usize = 10;
const REST_SECONDS: u64 = 2;

/// To and from the mnode, which is on a node of its own.
#[derive(Debug)]
#[expect(dead_code, reason = "some figures are only printed")]
pub struct Traffic {
    pub resting_bytes_per_second: u64,
    pub balancing_messages: u64,
    balancing_bytes: u64,
    balancing_ms: i64,
}

pub fn run(seed: u64, nodes: usize) -> Traffic {
    let (cluster, mnode) = (Cluster::new(seed, GivenPlacement::default()), DnodeId::FOUNDER);
    let (world, traffic) = (&cluster.world, &cluster.world.network.traffic);
    world.network.tapped.set(Some(address_of(mnode)));
    cluster.machines.borrow_mut().get_mut(&mnode).unwrap().config.placement.is_compute_only = true;
    cluster.start(mnode);
    world.run_until("the founder", || !cluster.running().is_empty());
    let dnodes: Vec<DnodeId> = (0..nodes).map(|_| cluster.create_dnode()).collect();
    let (late, is_online) = (&dnodes[nodes / 2..], |count: usize| {
        let online = cluster.sql("SELECT count(*) FROM information_schema.ins_dnodes WHERE status = 'ready'");
        online == [[Value::Int(1 + count as i64)]]
    });
    dnodes.iter().for_each(|&dnode| cluster.start(dnode));
    cluster.wait_for("the nodes to join", || cluster.catalog().nodes.dnodes.values().all(|dnode| dnode.has_joined));
    // Joining is cheapest while the catalogue is small, so half of the nodes join early and then stay away.
    late.iter().for_each(|&dnode| cluster.cut_power(dnode));
    world.run_for(Duration::from_secs(3));
    assert!(is_online(nodes / 2));
    cluster.sql(&format!("CREATE DATABASE d KEEP 36500 VGROUPS {}", nodes * VGROUPS_PER_NODE));
    cluster.sql("CREATE STABLE d.s (ts TIMESTAMP, v INT) TAGS (k INT)");
    cluster.sql(&format!(
        "INSERT INTO{}",
        String::from_iter((0..500).map(|k| format!(" d.t{k} USING d.s TAGS ({k}) VALUES (1, 1)")))
    ));
    late.iter().for_each(|&dnode| cluster.start(dnode));
    world.run_for(Duration::from_secs(1));
    cluster.wait_for("the nodes to be back", || is_online(nodes));

    let began_ms = world.now_ms();
    traffic.take();
    cluster.sql("BALANCE VGROUP");
    cluster.wait_for("the balance", || cluster.catalog().transactions.is_empty());
    let ((balancing_messages, balancing_bytes), balancing_ms) = (traffic.take(), world.now_ms() - began_ms);
    let mut held: BTreeMap<DnodeId, usize> = BTreeMap::new();
    cluster.catalog().vgroups().for_each(|vgroup| *held.entry(vgroup.dnodes[0]).or_default() += 1);
    assert!(held.len() == nodes && held.values().all(|count| count.abs_diff(VGROUPS_PER_NODE) <= 1), "{held:?}");

    world.run_for(Duration::from_secs(1));
    traffic.take();
    world.run_for(Duration::from_secs(REST_SECONDS));
    let resting_bytes_per_second = traffic.take().1 / REST_SECONDS;
    assert_eq!(cluster.sql("SELECT count(*) FROM d.s"), [[Value::Int(500)]]);
    cluster.end();
    Traffic { resting_bytes_per_second, balancing_messages, balancing_bytes, balancing_ms }
}
