use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use serde_json::json;
use tidemill_core::testing::seeded_rng;

use crate::support::{Cluster, wait_for, wait_until};
use crate::writer::batch;

const OPEN: &str = "SELECT stage, oper, db, `stable` FROM performance_schema.perf_trans";

fn folders(cluster: &Cluster) -> Vec<usize> {
    cluster.iter().map(|node| node.data_dir().join("vnode").read_dir().map_or(0, Iterator::count)).collect()
}

#[test]
fn a_change_is_seen_at_once_on_every_node() {
    let cluster = Cluster::start();
    cluster[1].sql("CREATE DATABASE d REPLICA 3");
    assert_eq!(
        cluster[2].sql("SELECT `vgroups`, `replica` FROM information_schema.ins_databases WHERE name = 'd'"),
        json!([[2, 3]])
    );
    cluster[2].sql("CREATE STABLE d.s (ts TIMESTAMP, c INT) TAGS (t INT)");
    for step in 0..12 {
        let [definer, writer, reader] = [0, 1, 2].map(|role| &cluster[(step + role) % 3]);
        definer.sql(&format!("ALTER STABLE d.s ADD COLUMN c{step} INT"));
        writer.sql(&format!("INSERT INTO d.t{step} USING d.s TAGS (1) (ts, c{step}) VALUES (now, {step})"));
        assert_eq!(reader.sql(&format!("SELECT count(*), sum(c{step}) FROM d.s")), json!([[step + 1, step]]));
        assert_eq!(reader.sql(OPEN), json!([]));
    }
}

#[test]
fn a_database_that_a_node_cannot_prepare_is_rolled_back() {
    let cluster = Cluster::start();
    cluster[2].signal(libc::SIGSTOP);
    std::thread::scope(|scope| {
        let client = cluster[1].client();
        let creation = scope.spawn(move || client.try_sql("CREATE DATABASE d VGROUPS 2 REPLICA 3"));
        wait_until("the first phase", || cluster[0].sql(OPEN) == json!([["prepare", "create-db", "d", ""]]));
        assert!(cluster[0].try_sql("USE d").is_err());
        let message = creation.join().unwrap().unwrap_err().message;
        assert!(message.contains("was not created") && message.contains("dnode 3"), "{message}");
    });
    cluster[2].signal(libc::SIGCONT);
    cluster.wait_until_whole();
    wait_until("the folders to go", || folders(&cluster) == [0; 3]);
    cluster[1].sql("CREATE DATABASE d VGROUPS 2 REPLICA 3");
    assert_eq!(folders(&cluster), [2; 3]);
}

#[test]
fn a_dropped_supertable_s_children_go_once_their_node_is_back_whichever_mnode_leads() {
    let mut cluster = Cluster::start();
    cluster[0].sql("CREATE DATABASE d PRECISION 'ns' VGROUPS 3");
    cluster[0].write("d", batch(0, 0));
    cluster[1].kill();
    cluster[2].sql("DROP STABLE d.m");
    assert_eq!(cluster[2].sql(OPEN), json!([["commit", "drop-stb", "d", "m"]]));
    let note = "SELECT last_action_info FROM performance_schema.perf_trans WHERE failed_times > 0";
    assert!(wait_for("a failure", || cluster[2].sql(note)[0][0].as_str().map(str::to_owned)).contains("dnode 2"));

    cluster[0].kill();
    cluster[1].restart();
    cluster[0].restart();
    cluster.wait_until_whole();
    assert_eq!(cluster[2].count("SELECT sum(`tables`) FROM information_schema.ins_vgroups"), 0);
}

#[test]
fn databases_are_whole_or_absent_however_their_mnode_dies() {
    let (mut cluster, mut rng) = (Cluster::start(), seeded_rng());
    let mut acknowledged = Vec::new();
    for round in 0..4 {
        let (victim, is_killed) = (cluster.leading_mnode(), AtomicBool::new(false));
        let client = cluster[(victim + 1) % 3].client();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for name in (0..).take_while(|_| !is_killed.load(SeqCst)).map(|number| format!("d{round}_{number}")) {
                    match client.try_sql(&format!("CREATE DATABASE {name} VGROUPS 1 REPLICA 3")) {
                        Ok(_) => acknowledged.push(name),
                        Err(error) => assert!(!error.message.contains("exists already"), "a retry ran twice"),
                    }
                }
            });
            std::thread::sleep(Duration::from_millis(rng.u64(100..400)));
            cluster[victim].kill();
            is_killed.store(true, SeqCst);
        });
        cluster[victim].restart();
        cluster.wait_until_whole();
    }
    let databases = cluster[0].sql("SHOW USER DATABASES");
    let databases: Vec<&str> = databases.as_array().unwrap().iter().map(|row| row[0].as_str().unwrap()).collect();
    assert!(acknowledged.iter().all(|name| databases.contains(&name.as_str())), "{acknowledged:?} in {databases:?}");
    wait_until("stray folders to go", || folders(&cluster) == [databases.len(); 3]);
    databases.iter().for_each(|name| cluster[1].write(name, batch(0, 0)));
}
