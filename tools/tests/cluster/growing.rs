//! A cluster that grows, splits, balances, heals and shrinks while it takes writes.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use serde_json::json;
use tidemill_net::consumer::{Consumer, Content, Start, Subscribe};
use tidemill_net::driver::{Client, Settings};

use crate::support::{Cluster, Http, Server, wait_until};
use crate::writer::{CREATE, HOSTS, Writer, batch};

const SHARES: &str = "SELECT vnodes FROM information_schema.ins_dnodes";

/// Counts the rows again and again for as long as the work lasts.
fn while_counting(reader: Http, work: impl FnOnce()) {
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut seen = 0;
            while !is_over.load(SeqCst) {
                let count = reader.count("SELECT count(*) FROM d.m");
                assert!(count >= std::mem::replace(&mut seen, count), "a count went backwards");
                std::thread::sleep(Duration::from_millis(20));
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_over.store(true, SeqCst);
        outcome.unwrap();
    });
}

fn add_node_with(cluster: &mut Cluster, flags: &[&str]) {
    let mut node = cluster.newcomer();
    node.flags.extend(flags.iter().map(|flag| flag.to_string()));
    cluster[0].sql(&format!("CREATE DNODE '{}'", node.endpoint()));
    node.restart();
    cluster.push(node);
}

#[test]
fn one_node_grows_to_four_splits_balances_and_drops_one_under_a_writer() {
    let mut cluster = Cluster(vec![Server::start_with(&Cluster::FLAGS)]);
    cluster[0].sql("CREATE DATABASE d PRECISION 'ns' VGROUPS 2");
    let mut writer = Writer::start(0, cluster[0].client());
    while_counting(cluster[0].client(), || {
        cluster[0].sql("FLUSH DATABASE d");
        (2..=3).for_each(|_| cluster.add_node());
        (2..=3).for_each(|id| drop(cluster[0].sql(&format!("CREATE MNODE ON DNODE {id}"))));
        cluster[1].sql("ALTER DATABASE d REPLICA 3");
        cluster.add_node();
        (1..=2).for_each(|vgroup| drop(cluster[3].sql(&format!("SPLIT VGROUP {vgroup}"))));
        assert_eq!(cluster[2].sql("SELECT vgroup_id FROM information_schema.ins_vgroups"), json!([[3], [4], [5], [6]]));
        assert_eq!(cluster[2].sql("SELECT sum(`tables`) FROM information_schema.ins_vgroups"), json!([[HOSTS]]));
        assert_eq!(cluster[0].sql(SHARES), json!([[4], [4], [4], [0]]));
        cluster[0].sql("BALANCE VGROUP");
        cluster.wait_until_whole();
        assert_eq!(cluster[0].sql(SHARES), json!([[3], [3], [3], [3]]));
        cluster[0].sql("DROP DNODE 2");
        assert_eq!(cluster.remove(1).data_dir().join("vnode").read_dir().map_or(0, Iterator::count), 0);
        cluster.wait_until_whole();
        assert_eq!(cluster[0].sql(SHARES), json!([[4], [4], [4]]));
        assert_eq!(cluster[0].sql("SELECT id FROM information_schema.ins_mnodes"), json!([[1], [3], [4]]));
    });
    writer.assert_undisturbed();
    writer.stop();
    cluster[0].kill();
    writer.assert_stored(&cluster[2]);
}

#[test]
fn a_split_takes_consumers_streams_and_statements_along_and_gives_the_room_back() {
    const STEPS: u64 = 200;
    let mut server = Server::start_with(&Cluster::FLAGS);
    server.sql("CREATE DATABASE d PRECISION 'ns' KEEP 36500 VGROUPS 1");
    server.write("d", batch(0, 0));
    server.sql("CREATE TABLE d.notes (ts TIMESTAMP, n BIGINT)");
    server.sql("CREATE TOPIC steps AS SELECT cast(step * 100 + cast(substr(host, 2) AS INT) AS BIGINT) FROM d.m");
    server.sql("CREATE TOPIC notes AS SELECT n FROM d.notes");
    server.sql("CREATE DATABASE e PRECISION 'ns' KEEP 36500");
    let window = "SELECT _wstart, count(*) n FROM d.m INTERVAL(10s)";
    server.sql(&format!("CREATE STREAM s TRIGGER AT_ONCE IGNORE EXPIRED 0 FILL_HISTORY 1 INTO e.counts AS {window}"));
    let subscribe = |server: &Server, topic: &str, group: Option<&str>| {
        let client = Client::connect(&Settings { port: server.port(), ..Settings::default() }).unwrap();
        let (topics, group) = (vec![topic.into()], group.map(Into::into));
        Consumer::subscribe(client, Subscribe { topics, group, start: Start::Latest, ..Subscribe::default() }).unwrap()
    };
    let take = |consumer: &mut Consumer, count: u64| {
        let mut values = Vec::new();
        while (values.len() as u64) < count {
            let delivery = consumer.poll(crate::support::PATIENCE).unwrap().unwrap();
            let Content::Rows { rows, .. } = delivery.content else { panic!("the topic has no META") };
            values.extend_from_slice(rows.columns[0].ints());
        }
        assert_eq!((consumer.poll(Duration::ZERO), BTreeSet::from_iter(&values).len()), (Ok(None), count as usize));
    };
    drop([("steps", "away"), ("notes", "away")].map(|(topic, group)| subscribe(&server, topic, Some(group))));
    let mut live = [Some("live"), None].map(|group| subscribe(&server, "steps", group));
    let client = server.client();
    std::thread::scope(|scope| {
        live.iter_mut().for_each(|consumer| drop(scope.spawn(|| take(consumer, HOSTS * STEPS))));
        scope.spawn(|| (1..=STEPS).for_each(|step| client.write("d", batch(0, step))));
        scope.spawn(|| {
            for n in 0..STEPS / 2 {
                client.sql_in("d", &format!("CREATE TABLE a{n} (ts TIMESTAMP, n INT)"));
                client.sql_in("d", &format!("INSERT INTO notes VALUES ({n}, {n}) a{n} VALUES (1, 1)"));
                client.sql_in("d", &format!("ALTER TABLE a{n} ADD COLUMN more INT"));
                client.sql_in("d", &format!("DELETE FROM a{n}"));
                client.sql_in("d", &format!("DROP TABLE a{n}"));
            }
        });
        for (quarter, vgroup) in [(1, 1), (2, 4), (3, 5)] {
            wait_until("rows", || client.count("SELECT count(*) FROM d.m") > HOSTS * STEPS * quarter / 4);
            client.sql(&format!("SPLIT VGROUP {vgroup}"));
        }
    });
    assert!(server.try_sql("SPLIT VGROUP 1").unwrap_err().message.contains("does not exist"));

    server.kill();
    server.restart();
    take(&mut subscribe(&server, "steps", Some("away")), HOSTS * STEPS);
    take(&mut subscribe(&server, "notes", Some("away")), STEPS / 2);
    wait_until("the stream", || {
        server.sql("SELECT * FROM (SELECT _rowts, n FROM e.counts) ORDER BY 1") == server.sql(window)
    });
    server.sql("COMPACT DATABASE d");
    let stored = "SELECT sum(stored_rows) FROM information_schema.ins_filesets WHERE db_name = 'd'";
    assert_eq!(server.count(stored), HOSTS * (STEPS + 1) + STEPS / 2);
    server.terminate();
    assert!(
        crate::support::tidemill()
            .arg("check")
            .arg("--data-dir")
            .arg(server.data_dir())
            .output()
            .unwrap()
            .status
            .success()
    );
}

#[test]
fn a_node_that_stays_away_is_replaced_within_its_zone() {
    let flags = |zone| ["--offline-threshold", "3", "--zone", zone];
    let mut cluster = Cluster(vec![Server::start_with(&[&Cluster::FLAGS[..], &flags("a")].concat())]);
    ["b", "c"].into_iter().for_each(|zone| add_node_with(&mut cluster, &flags(zone)));
    (2..=3).for_each(|id| drop(cluster[0].sql(&format!("CREATE MNODE ON DNODE {id}"))));
    add_node_with(&mut cluster, &[&flags("a")[..], &["--compute-only"]].concat());
    cluster[0].sql(CREATE);
    let refused = |cluster: &Cluster, sql: &str, words: &str| {
        let message = cluster[0].try_sql(sql).expect_err(sql).message;
        assert!(message.contains(words), "{sql}: {message}");
    };
    refused(&cluster, "DROP DNODE 3", "add a dnode, or lower REPLICA");
    refused(&cluster, "REDISTRIBUTE VGROUP 1 DNODE 1 DNODE 2 DNODE 4", "compute-only");
    ["b", "c"].into_iter().for_each(|zone| add_node_with(&mut cluster, &flags(zone)));
    cluster[0].sql("CREATE DATABASE lone VGROUPS 1");
    cluster[0].sql("REDISTRIBUTE VGROUP 4 DNODE 3");
    let writer = Writer::start(0, cluster[0].client());

    cluster[2].kill();
    let healed = || cluster[0].sql(SHARES) == json!([[3], [3], [1], [0], [0], [3]]);
    wait_until("its replicas to be rebuilt", || healed() && cluster[0].sql("SHOW TRANSACTIONS") == json!([]));
    assert_eq!(cluster[0].sql("SELECT id FROM information_schema.ins_mnodes"), json!([[1], [2], [6]]));
    refused(&cluster, "DROP DNODE 3", "only replica of vgroup 4 of `lone`");
    refused(&cluster, "SPLIT VGROUP 4", "offline");
    cluster[0].sql("DROP DATABASE lone");
    cluster[0].sql("DROP DNODE 3 FORCE");
    writer.assert_undisturbed();
    cluster[1].kill();
    writer.advance();
    writer.assert_stored(&cluster[5]);
}
