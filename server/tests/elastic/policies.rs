//! What a cluster does without being asked, and what it does slowly on purpose.

use std::time::Duration;

use tidemill_core::runtime::Clock;
use tidemill_core::{DnodeId, Value, VgroupId};
use tidemill_server::config::GivenPlacement;

use crate::clients::Clients;
use crate::cluster::Cluster;
use crate::with_cluster;

fn leaders(cluster: &Cluster) -> Vec<Value> {
    cluster.sql("SELECT dnode_id FROM information_schema.ins_vnodes WHERE status = 'leader'").concat()
}

fn shares(cluster: &Cluster) -> Vec<usize> {
    let catalog = cluster.catalog();
    catalog.nodes.dnodes.keys().map(|&dnode| catalog.groups_on(dnode).range(VgroupId(1)..).count()).collect()
}

/// About 200 KiB that do not compress.
fn bulky_insert(cluster: &Cluster, table: &str, first: usize) -> String {
    let text = || String::from_iter((0..50_000).map(|_| cluster.world.rng.borrow_mut().alphanumeric()));
    format!(
        "INSERT INTO {table} VALUES{}",
        String::from_iter((first..first + 4).map(|time| format!(" ({time}, '{}')", text())))
    )
}

#[test]
fn a_node_whose_disk_fills_gives_up_its_leaderships_and_takes_none_back() {
    with_cluster(3, GivenPlacement::default(), |cluster| {
        cluster.sql("CREATE DATABASE d KEEP 36500 VGROUPS 3 REPLICA 3");
        let clients = Clients::start(cluster);
        assert!(leaders(cluster).contains(&Value::Int(2)));
        let disk = cluster.machines.borrow()[&DnodeId(2)].disk.clone();
        disk.leave_room(100 << 20);
        cluster.wait_for("the handover", || leaders(cluster).len() == 3 && !leaders(cluster).contains(&Value::Int(2)));
        disk.leave_room(0);
        cluster.world.run_for(Duration::from_secs(5));
        assert!(!leaders(cluster).contains(&Value::Int(2)));
        assert_eq!(clients.failures.get(), 0);
        disk.leave_room(u64::MAX);
        cluster.wait_until_whole();
        clients.stop_and_check();
    });
}

#[test]
fn with_balance_on_a_new_node_takes_its_share_and_a_hot_vgroup_gets_a_node_to_itself() {
    with_cluster(1, GivenPlacement { is_balancing: Some(true), ..GivenPlacement::default() }, |cluster| {
        cluster.sql("CREATE DATABASE d KEEP 36500 VGROUPS 6");
        cluster.sql("CREATE TABLE d.hot (ts TIMESTAMP, text VARCHAR(50000))");
        cluster.add_node();
        cluster.wait_for("even shares", || shares(cluster) == [3, 3]);
        let (catalog, insert) = (cluster.catalog(), bulky_insert(cluster, "d.hot", 0));
        let hot = catalog.databases["d"].vgroup_of("hot");
        cluster.wait_for("the others to leave", || {
            cluster.sql(&insert);
            let catalog = cluster.catalog();
            catalog.transactions.is_empty() && shares(cluster)[catalog.placement(hot)[0].0 as usize - 1] == 1
        });
    });
}

#[test]
fn a_move_is_throttled_shows_its_progress_and_is_sent_elsewhere_if_its_target_dies() {
    with_cluster(
        4,
        GivenPlacement { transfer_bytes_per_second: Some(64 << 10), ..GivenPlacement::default() },
        |cluster| {
            cluster.sql("CREATE DATABASE d KEEP 36500 VGROUPS 1");
            cluster.sql("CREATE TABLE d.t (ts TIMESTAMP, text VARCHAR(50000))");
            (0..3).for_each(|batch| drop(cluster.sql(&bulky_insert(cluster, "d.t", 4 * batch))));
            cluster.sql("FLUSH DATABASE d");
            let began_ms = cluster.world.now_ms();
            cluster.sql("REDISTRIBUTE VGROUP 1 DNODE 4");
            assert!(cluster.world.now_ms() - began_ms > 6000);

            drop(cluster.begin_sql("REDISTRIBUTE VGROUP 1 DNODE 2"));
            cluster.world.run_for(Duration::from_secs(2));
            let shown = cluster.sql("SELECT oper, last_action_info FROM performance_schema.perf_trans");
            assert_eq!(shown, [["move-vgroup".into(), "0 of 1 moved; vgroup 1 is catching up".into()]]);
            cluster.cut_power(DnodeId(2));
            cluster.wait_for("the move to end", || cluster.catalog().transactions.is_empty());
            assert_ne!(cluster.catalog().placement(VgroupId(1)), [DnodeId(2)]);
            assert_eq!(cluster.sql("SELECT count(*) FROM d.t"), [[Value::Int(12)]]);
        },
    );
}

#[test]
fn a_drain_that_finds_no_room_says_so_and_can_be_called_off() {
    with_cluster(2, GivenPlacement::default(), |cluster| {
        cluster.sql("CREATE DATABASE d VGROUPS 2");
        cluster.machines.borrow()[&DnodeId(1)].disk.leave_room(100 << 20);
        cluster.world.run_for(Duration::from_secs(1));
        cluster.sql("DROP DNODE 2");
        let shown = cluster
            .sql("SELECT id, killable FROM performance_schema.perf_trans WHERE last_action_info LIKE '%has room%'");
        let [Value::Int(id), killable] = &shown[0][..] else { panic!("{shown:?}") };
        assert_eq!(*killable, "True".into());
        cluster.sql(&format!("KILL TRANSACTION {id}"));
        cluster.wait_until_whole();
        assert_eq!(shares(cluster), [1, 1]);
    });
}
