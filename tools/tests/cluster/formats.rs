//! A cluster's folders, as one release stored them, must open in every later one.
//!
//! Each folder in `fixtures/` is never changed. To pin a new version, run this test with `TIDEMILL_PIN=v4`.

use std::path::Path;

use serde_json::json;

use crate::support::{Cluster, Server, copy_folder};
use crate::writer::{batch, totals, totals_query};

/// Leaves changes of membership and rows both in files and in logs, with one node behind the others.
fn pin(fixture: &Path) {
    let mut cluster = Cluster::start();
    cluster[0].sql("CREATE DATABASE d PRECISION 'ns' KEEP 365000d VGROUPS 1");
    cluster[0].sql("CREATE USER ada PASS 'Correct-horse-1'");
    cluster[0].sql("GRANT READ ON d.* TO ada");
    cluster[0].write("d", batch(0, 0));
    cluster[0].sql("ALTER DATABASE d REPLICA 3");
    cluster[0].sql("FLUSH DATABASE d");
    cluster[2].kill();
    cluster[0].write("d", batch(0, 1));
    cluster[0].sql("FLUSH DATABASE d");
    cluster[0].write("d", batch(0, 2));
    for (node, id) in cluster.iter_mut().zip(1..) {
        node.kill();
        copy_folder(&node.data_dir(), &fixture.join(format!("{id}")));
    }
}

#[test]
fn every_pinned_cluster_opens_whole() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cluster/fixtures");
    std::env::var("TIDEMILL_PIN").into_iter().for_each(|version| pin(&fixtures.join(version)));
    let versions: Vec<_> = fixtures.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!versions.is_empty());
    for version in versions {
        let mut cluster = Cluster(vec![Server::stopped(&Cluster::FLAGS)]);
        for id in 1..=3 {
            if id > 1 {
                let node = cluster.newcomer();
                cluster.push(node);
            }
            copy_folder(&version.join(format!("{id}")), &cluster[id - 1].data_dir());
            cluster[id - 1].restart();
        }
        cluster.wait_until_whole();
        cluster[0].kill();
        assert_eq!(cluster[2].sql(&totals_query(0, 3)), json!([totals(3)]), "{version:?}");
        let reader = [("Authorization", "Basic YWRhOkNvcnJlY3QtaG9yc2UtMQ==")];
        let count = cluster[1].try_send("POST", "/rest/sql", &reader, b"SELECT count(*) FROM d.m").unwrap().table();
        assert_eq!(count.unwrap().rows, [[72]], "{version:?}");
    }
}
