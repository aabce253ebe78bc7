use std::path::{Path, PathBuf};

use crate::support::{Cluster, tidemill, wait_until};
use crate::writer::{CREATE, Writer};

fn file_of_kind(folder: &Path, extension: &str) -> PathBuf {
    let mut paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.find(|path| path.extension().is_some_and(|found| found == extension)).unwrap()
}

fn spoil(path: &Path) {
    let mut bytes = std::fs::read(path).unwrap();
    (0..bytes.len()).step_by(4096).for_each(|sector| bytes[sector + 20] ^= 0x55);
    std::fs::write(path, bytes).unwrap();
}

fn wait_for_rebuilds(cluster: &Cluster, at: usize, groups: &[&str]) {
    wait_until("the rebuilds", || {
        let log = cluster[at].stderr();
        groups.iter().all(|group| log.contains(&format!("{group} was rebuilt from a snapshot")))
    });
    cluster.wait_until_whole();
}

/// Makes the node the only one that answers queries, and then one of only two that are left.
fn assert_whole_on(cluster: &mut Cluster, at: usize, writer: &Writer) {
    for vgroup in 1..=3 {
        let [first, second, third] = [0, 1, 2].map(|step| (at + step) % 3 + 1);
        cluster[at].sql(&format!("REDISTRIBUTE VGROUP {vgroup} DNODE {first} DNODE {second} DNODE {third}"));
    }
    cluster.balance_until_led_by(at, &[1, 2, 3]);
    writer.assert_stored(&cluster[at]);
    cluster[(at + 2) % 3].kill();
    writer.advance();
    cluster[at].sql("CREATE DATABASE still_possible VGROUPS 1");
}

#[test]
fn damaged_replicas_are_rebuilt_while_writes_go_on() {
    let mut cluster = Cluster::start();
    cluster[0].sql(CREATE);
    let writer = Writer::start(0, cluster[0].client());
    for _ in 0..3 {
        writer.advance();
        cluster[0].sql("FLUSH DATABASE d");
    }
    cluster[2].terminate();
    let folder = cluster[2].data_dir();
    spoil(&file_of_kind(&folder.join("vnode/1"), "seg"));
    spoil(&file_of_kind(&folder.join("vnode/2"), "tab"));
    std::fs::remove_dir_all(folder.join("vnode/3")).unwrap();
    spoil(&folder.join("mnode/catalog"));
    let report = tidemill().args(["check", "--salvage", "--data-dir"]).arg(&folder).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&report.stdout).matches("so it is not salvaged").count(), 3);

    cluster[2].restart();
    // The mnode needs no snapshot while its leader still has the whole log.
    wait_for_rebuilds(&cluster, 2, &["vgroup 1", "vgroup 2", "vgroup 3"]);
    writer.assert_undisturbed();
    assert_whole_on(&mut cluster, 2, &writer);
}

#[test]
fn a_query_that_meets_damage_is_answered_by_another_replica() {
    let mut cluster = Cluster::start();
    cluster[0].sql(CREATE);
    let mut writer = Writer::start(0, cluster[0].client());
    writer.stop();
    cluster[0].sql("FLUSH DATABASE d");
    cluster[0].sql("BALANCE VGROUP LEADER");
    let leader = cluster.leader_of(2);
    // The flush has left the file in the read cache, which would hide the damage.
    cluster[leader].terminate();
    cluster[leader].restart();
    cluster.balance_until_led_by(leader, &[2]);
    spoil(&file_of_kind(&cluster[leader].data_dir().join("vnode/2"), "seg"));
    writer.assert_stored(&cluster[0]);
    wait_until("the rebuild", || cluster.iter().any(|node| node.stderr().contains("vgroup 2 promotes")));
    cluster.wait_until_whole();
    cluster.balance_until_led_by(leader, &[2]);
    writer.assert_stored(&cluster[leader]);
}

#[test]
fn a_node_whose_disk_is_lost_is_restored_on_an_empty_one() {
    let mut cluster = Cluster::start();
    cluster[0].sql(CREATE);
    let writer = Writer::start(0, cluster[1].client());
    cluster[1].sql("FLUSH DATABASE d");
    assert!(cluster[1].try_sql("RESTORE DNODE 1").unwrap_err().message.contains("is online"));
    cluster[0].kill();
    std::fs::remove_dir_all(cluster[0].data_dir()).unwrap();

    // As in a configuration that all nodes share. The first must not found a new cluster.
    let seeds = ["--first-ep".to_owned(), cluster[0].endpoint(), "--second-ep".to_owned(), cluster[1].endpoint()];
    cluster[0].flags.extend(seeds);
    let (waiting, operator) = (cluster[0].client(), cluster[1].client());
    std::thread::scope(|scope| {
        scope.spawn(|| cluster[0].restart());
        let is_waiting = |reply: crate::support::Reply| reply.text().contains("RESTORE DNODE 1");
        wait_until("the node to ask", || waiting.try_send("GET", "/-/ping", &[], b"").is_ok_and(is_waiting));
        wait_until("it to be offline", || operator.try_sql("RESTORE DNODE 1").is_ok());
    });
    cluster.wait_until_whole();
    writer.assert_undisturbed();
    assert_whole_on(&mut cluster, 0, &writer);
}
