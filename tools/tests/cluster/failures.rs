use std::time::Duration;

use serde_json::json;

use crate::support::{Cluster, wait_until};
use crate::writer::{CREATE, Writer, batch};

#[test]
fn killing_each_node_in_turn_loses_nothing_and_writes_resume() {
    let mut cluster = Cluster::start();
    cluster[0].sql(CREATE);
    let mut writers = Vec::new();
    for victim in 0..3 {
        cluster[0].sql("BALANCE VGROUP LEADER");
        assert!((1..=3).any(|vgroup| cluster.leader_of(vgroup) == victim));
        let (entry, other) = ((victim + 1) % 3, (victim + 2) % 3);
        let mut writer = Writer::start(victim as u64, cluster[entry].client());
        cluster[victim].kill();
        writer.assert_undisturbed();
        writer.assert_stored(&cluster[other]);

        cluster[other].sql(&format!("CREATE STABLE d.s{victim} (ts TIMESTAMP, v INT) TAGS (t INT)"));
        cluster[entry].sql("FLUSH DATABASE d");
        let status = format!("SELECT status FROM information_schema.ins_dnodes WHERE id = {}", victim + 1);
        wait_until("the node to be offline", || cluster[entry].sql(&status) == json!([["offline"]]));
        assert_eq!(cluster[entry].sql("SHOW CLUSTER ALIVE"), json!([[2]]));

        cluster[victim].restart();
        cluster.wait_until_whole();
        cluster[victim].sql(&format!("DESCRIBE d.s{victim}"));
        assert!(!cluster[victim].stderr().contains("vgroup 1 was rebuilt"), "the log should have been enough");
        writer.stop();
        writers.push(writer);
    }
    writers.iter().for_each(|writer| cluster.iter().for_each(|node| writer.assert_stored(node)));
}

#[test]
fn killing_all_nodes_at_once_loses_nothing() {
    let mut cluster = Cluster::start();
    cluster[0].sql(CREATE);
    let writers = [0, 1, 2].map(|at| Writer::start(at as u64, cluster[at].client()));
    for round in 0..3 {
        if round == 1 {
            cluster[0].sql("FLUSH DATABASE d");
        }
        cluster.iter().for_each(|node| node.signal(libc::SIGKILL));
        // Any two are enough.
        (0..3).filter(|&at| at != round).for_each(|at| cluster[at].restart());
        writers.iter().for_each(|writer| writer.assert_stored(&cluster[(round + 1) % 3]));
        cluster[round].restart();
        writers.iter().for_each(Writer::advance);
    }
    writers.iter().for_each(|writer| writer.assert_stored(&cluster[0]));
}

#[test]
fn a_paused_leader_is_replaced_and_then_serves_nothing_stale() {
    let cluster = Cluster::start();
    cluster[0].sql(CREATE);
    let victim = cluster.leading_mnode();
    assert!((1..=3).any(|vgroup| cluster.leader_of(vgroup) == victim));
    let entry = &cluster[(victim + 1) % 3];
    let writer = Writer::start(0, entry.client());
    writer.assert_stored(&cluster[victim]);
    cluster[victim].signal(libc::SIGSTOP);
    writer.assert_undisturbed();
    entry.sql("CREATE STABLE d.later (ts TIMESTAMP, v INT) TAGS (t INT)");
    entry.sql("INSERT INTO d.one USING d.later TAGS (1) VALUES (now, 7)");

    cluster[victim].signal(libc::SIGCONT);
    assert_eq!(cluster[victim].sql("SELECT v FROM d.later"), json!([[7]]));
    writer.assert_stored(&cluster[victim]);
    cluster.wait_until_whole();
    writer.assert_undisturbed();
}

#[test]
fn a_node_that_is_told_to_stop_hands_over_first() {
    let mut cluster = Cluster::start();
    cluster[0].sql(CREATE);
    let writer = Writer::start(0, cluster[1].client());
    assert!(cluster[0].terminate().success());
    let leaders = "SELECT count(*) FROM information_schema.ins_vnodes WHERE status = 'leader'";
    assert_eq!(cluster[1].count(leaders), 3);
    writer.assert_undisturbed();
    writer.assert_stored(&cluster[2]);
}

#[test]
fn without_a_majority_requests_fail_and_name_the_vgroup() {
    let mut cluster = Cluster::start();
    cluster[0].sql(CREATE);
    cluster[0].sql("CREATE DATABASE single PRECISION 'ns' VGROUPS 3");
    ["d", "single"].into_iter().for_each(|database| cluster[0].write(database, batch(0, 0)));
    cluster[1].kill();
    cluster[2].signal(libc::SIGSTOP);

    std::thread::scope(|scope| {
        let client = || cluster[0].client();
        for sql in ["SELECT count(*) FROM d.m", "SELECT count(*) FROM single.m", "SELECT * FROM single.m ORDER BY _ts"]
        {
            let client = client();
            scope.spawn(move || {
                let message = client.try_sql(sql).expect_err("part of the data passed for all").message;
                assert!(message.contains("vgroup") && message.contains("has no leader"), "{message}");
            });
        }
        let definer = client();
        scope.spawn(move || {
            assert!(definer.try_sql("CREATE DATABASE e").unwrap_err().message.contains("mnode has no leader"))
        });
        let refusal = client().try_write("d", batch(0, 1));
        assert!(
            refusal.status == 503 && refusal.text().contains("vgroup") && refusal.text().contains("majority"),
            "{}",
            refusal.text()
        );
    });
    assert_eq!(cluster[0].sql("SHOW d.ALIVE"), json!([[0]]));
    assert_eq!(
        cluster[0].sql("SELECT status FROM information_schema.ins_dnodes"),
        json!([["ready"], ["offline"], ["offline"]])
    );

    cluster[2].signal(libc::SIGCONT);
    cluster[0].write("d", batch(0, 1));
    assert_eq!(cluster[2].count("SELECT count(*) FROM d.m"), 48);
}

#[test]
fn rows_flow_while_the_only_mnode_is_down() {
    let mut cluster = Cluster(vec![crate::support::Server::start_with(&Cluster::FLAGS)]);
    (0..2).for_each(|_| cluster.add_node());
    cluster[0].sql(CREATE);
    let writer = Writer::start(0, cluster[1].client());
    cluster[0].kill();
    writer.assert_undisturbed();
    // Long enough for each node to have stored its copy of the schema.
    std::thread::sleep(Duration::from_secs(1));
    cluster[2].restart();
    writer.advance();
    writer.assert_stored(&cluster[2]);
}
