use std::process::Command;

use serde_json::json;

use crate::support::{Cluster, Server, wait_for, wait_until};
use crate::writer::{CREATE, Writer, batch};

/// What a node that refuses to start says.
#[track_caller]
fn refusal(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success());
    String::from_utf8_lossy(&output.stderr).into_owned()
}

#[test]
fn a_single_node_grows_into_a_cluster_without_reloading() {
    let mut cluster = Cluster(vec![Server::start_with(&Cluster::FLAGS)]);
    cluster[0].sql("CREATE DATABASE d PRECISION 'ns' VGROUPS 3 WAL_LEVEL 1");
    let mut writer = Writer::start(0, cluster[0].client());
    cluster[0].sql("FLUSH DATABASE d");
    assert!(cluster[0].try_sql("ALTER DATABASE d REPLICA 3").unwrap_err().message.contains("which is 1"));

    cluster.add_node();
    // The other order: the node starts first, and says what it waits for.
    let mut third = cluster.newcomer();
    let (client, create) = (third.client(), format!("CREATE DNODE '127.0.0.1' PORT {}", third.port()));
    std::thread::scope(|scope| {
        scope.spawn(|| third.restart());
        let is_waiting = |reply: crate::support::Reply| reply.status == 503 && reply.text().contains("CREATE DNODE");
        wait_until("the node to ask", || client.try_send("GET", "/-/ping", &[], b"").is_ok_and(is_waiting));
        cluster[1].sql(&create);
    });
    cluster.push(third);
    let dnodes: Vec<_> = cluster.iter().zip(1..).map(|(node, id)| json!([id, node.endpoint(), "ready", 2])).collect();
    assert_eq!(cluster[2].sql("SELECT id, endpoint, status, cores FROM information_schema.ins_dnodes"), json!(dnodes));
    writer.assert_stored(&cluster[2]);

    (2..=3).for_each(|id| drop(cluster[1].sql(&format!("CREATE MNODE ON DNODE {id}"))));
    let warnings = cluster[2].try_sql("ALTER DATABASE d REPLICA 3").unwrap().warnings;
    assert!(warnings.len() == 1 && warnings[0].contains("WAL_LEVEL"), "{warnings:?}");
    cluster.wait_until_whole();
    assert_eq!(cluster[1].sql("SELECT vnodes FROM information_schema.ins_dnodes"), json!([[3], [3], [3]]));
    writer.assert_undisturbed();

    writer.stop();
    cluster[0].kill();
    writer.assert_stored(&cluster[1]);
    cluster[2].sql("DROP DATABASE d");
    cluster[0].restart();
    wait_until("its files to go", || {
        cluster.iter().all(|node| node.data_dir().join("vnode").read_dir().unwrap().count() == 0)
    });
}

#[test]
fn replicas_and_mnodes_move_off_a_node_which_can_then_be_dropped() {
    let mut cluster = Cluster::start();
    cluster[0].sql(CREATE);
    cluster.add_node();
    let writer = Writer::start(0, cluster[1].client());
    cluster[1].sql("FLUSH DATABASE d");
    let refused = |sql: &str, words: &str| {
        let message = cluster[1].try_sql(sql).expect_err(sql).message;
        assert!(message.contains(words), "{sql}: {message}");
    };
    refused("CREATE MNODE ON DNODE 4", "at most 3");
    refused("CREATE MNODE ON DNODE 9", "does not exist");
    refused(&format!("CREATE DNODE '{}'", cluster[2].endpoint()), "dnode 3 already");
    refused("CREATE DNODE 'db2:port'", "HOST:PORT");
    refused("CREATE DATABASE e REPLICA 2", "1 or 3");
    refused("REDISTRIBUTE VGROUP 1 DNODE 2 DNODE 2 DNODE 3", "different");

    cluster[1].sql("DROP MNODE ON DNODE 1");
    cluster[1].sql("CREATE MNODE ON DNODE 4");
    (1..=3).for_each(|vgroup| drop(cluster[1].sql(&format!("REDISTRIBUTE VGROUP {vgroup} DNODE 2 DNODE 3 DNODE 4"))));
    assert_eq!(cluster[0].data_dir().join("vnode").read_dir().unwrap().count(), 0);
    cluster[1].sql(&format!("DROP DNODE '{}'", cluster[0].endpoint()));
    assert_eq!(cluster[3].sql("SELECT id FROM information_schema.ins_mnodes"), json!([[2], [3], [4]]));

    cluster[1].sql("ALTER DATABASE d REPLICA 1");
    assert_eq!(cluster[3].sql("SELECT id, vnodes FROM information_schema.ins_dnodes"), json!([[2, 1], [3, 1], [4, 1]]));
    writer.assert_undisturbed();
    writer.assert_stored(&cluster[3]);
}

#[test]
fn nodes_come_back_under_other_addresses() {
    let mut cluster = Cluster::start();
    cluster[0].sql(CREATE);
    cluster[0].write("d", batch(0, 0));
    for moved in [2..3, 0..3] {
        for at in moved.clone() {
            cluster[at].kill();
            let elsewhere = Server::stopped(&Cluster::FLAGS);
            std::fs::rename(cluster[at].data_dir(), elsewhere.data_dir()).unwrap();
            cluster[at] = elsewhere;
        }
        let first = cluster[0].endpoint();
        for at in moved {
            cluster[at].flags.extend(["--first-ep".to_owned(), first.clone()]);
            cluster[at].restart();
        }
        cluster.wait_until_whole();
        let endpoints: Vec<_> = cluster.iter().map(|node| [node.endpoint()]).collect();
        assert_eq!(cluster[2].sql("SELECT endpoint FROM information_schema.ins_dnodes"), json!(endpoints));
        assert_eq!(cluster[2].count("SELECT count(*) FROM d.m"), 24);
    }
}

#[test]
fn strangers_are_refused() {
    const SECRET: &str = "TIDEMILL_CLUSTER_SECRET";
    let mut cluster = Cluster(vec![Server::stopped(&Cluster::FLAGS)]);
    let with_secret = |node: &Server, secret: &str| {
        let mut command = node.command();
        command.env(SECRET, secret);
        command
    };
    let command = with_secret(&cluster[0], "the secret of this cluster");
    cluster[0].restart_as(command);
    let mut node = cluster.newcomer();
    cluster[0].sql(&format!("CREATE DNODE '{}'", node.endpoint()));
    assert!(refusal(&mut node.command()).contains("secrets differ"));
    assert!(refusal(&mut with_secret(&node, "the secret of another one")).contains("secrets differ"));
    assert!(refusal(&mut with_secret(&node, "short")).contains("easy to guess"));
    assert!(cluster[0].sql("SHOW DNODES")[1].to_string().contains("has not joined"));

    let mut other = Server::start();
    other.write("theirs", batch(0, 0));
    other.kill();
    other.flags = node.flags.clone();
    assert!(refusal(&mut with_secret(&other, "the secret of this cluster")).contains("different clusters"));
    other.flags.clear();
    other.restart();
    assert_eq!(other.count("SELECT count(*) FROM theirs.m"), 24);

    node.restart_as(with_secret(&node, "the secret of this cluster"));
    assert_eq!(node.sql("SELECT status FROM information_schema.ins_dnodes"), json!([["ready"], ["ready"]]));
    assert!(!node.sql("SHOW DNODE 1 VARIABLES").to_string().contains("the secret"));
}

#[test]
fn a_node_that_waits_to_join_can_be_stopped() {
    let cluster = Cluster(vec![Server::start_with(&Cluster::FLAGS)]);
    let node = cluster.newcomer();
    let mut process = node.command().spawn().unwrap();
    assert_eq!(wait_for("an answer", || node.try_send("GET", "/-/ping", &[], b"").ok()).status, 503);
    // SAFETY: the call touches no memory, and the id is that of a child which has not been reaped.
    unsafe { libc::kill(process.id() as libc::pid_t, libc::SIGTERM) };
    assert!(process.wait().unwrap().success() && !node.data_dir().join("node").exists());
}
