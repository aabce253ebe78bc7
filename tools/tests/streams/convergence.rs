//! Whatever is written, deleted and killed, a stream's output ends up equal to its query's answer.

use tidemill_core::testing::{Rng, seeded_rng};

use crate::support::{Cluster, Http, Server, wait_for};
use crate::{EPOCH, await_answer, insert, prepare, settle};

const TABLES: u32 = 4;
const END_SECOND: i64 = 1000;
const TRIGGERS: [&str; 2] = ["AT_ONCE", "WINDOW_CLOSE WATERMARK 7s"];

/// Each gives a time and then `k`, which tells its partitions apart, and `x`.
const QUERIES: [&str; 21] = [
    "SELECT _wstart t, tbname k, sum(v) x FROM m PARTITION BY tbname INTERVAL(10s)",
    "SELECT _wstart t, site k, count(*) x FROM m WHERE v > 2 PARTITION BY site INTERVAL(10s, 1s) SLIDING(4s)",
    "SELECT _wstart t, v % 3 k, max(v) x FROM m PARTITION BY v % 3 INTERVAL(20s) HAVING count(*) > 1",
    "SELECT _wstart t, 0 k, spread(v) x FROM t1 INTERVAL(5s)",
    "SELECT _wstart t, tbname k, sum(v) x FROM m PARTITION BY tbname SESSION(ts, 3s)",
    "SELECT _wstart t, site k, count(*) x FROM m PARTITION BY site SESSION(ts, 2s)",
    "SELECT _wstart t, 0 k, sum(v) x FROM m WHERE v < 5 SESSION(ts, 2s)",
    "SELECT _wstart t, tbname k, count(*) x FROM m PARTITION BY tbname STATE_WINDOW(CAST(v / 5 AS INT))",
    "SELECT _wstart t, tbname k, sum(v) x FROM m PARTITION BY tbname EVENT_WINDOW START WITH v > 6 END WITH v < 3",
    "SELECT _wstart t, tbname k, sum(v) x FROM m PARTITION BY tbname COUNT_WINDOW(5, 2)",
    "SELECT ts t, tbname k, v * 2 x FROM m WHERE v <> 4 PARTITION BY tbname",
    "SELECT _wstart t, 0 k, sum(x) x FROM out_0_0 INTERVAL(30s)",
    "SELECT _wstart t, tbname k, sum(v) x FROM m WHERE v < 3 PARTITION BY tbname INTERVAL(5s) FILL(LINEAR)",
    "SELECT _wstart t, site k, max(v) x FROM m WHERE v < 2 PARTITION BY site INTERVAL(6s) SLIDING(3s) FILL(PREV)",
    "SELECT _wstart t, v % 4 k, count(*) x FROM m PARTITION BY v % 4 INTERVAL(4s) FILL(NEXT)",
    "SELECT _wstart t, 0 k, min(v) x FROM t2 INTERVAL(4s) FILL(VALUE, -1)",
    "SELECT _wstart t, v % 3 k, count(*) x FROM m PARTITION BY k SESSION(ts, 4s)",
    "SELECT _wstart t, tbname k, sum(v) x FROM m PARTITION BY tbname, v % 2 STATE_WINDOW(CAST(v / 5 AS INT))",
    "SELECT _wstart t, 0 k, sum(v) x FROM t3 STATE_WINDOW(CAST(v / 7 AS INT)) TRUE_FOR(1s) HAVING x > 4",
    "SELECT _wstart t, v % 2 k, sum(v) x FROM t0 PARTITION BY v % 2 EVENT_WINDOW START WITH v > 3 END WITH v < 4",
    "SELECT _wstart t, v % 2 k, sum(v) x FROM t1 PARTITION BY v % 2 COUNT_WINDOW(3) HAVING sum(v) > 5",
];

fn create_streams(node: &Http, queries: &[usize]) {
    for &query in queries {
        for (position, trigger) in TRIGGERS.iter().enumerate() {
            let options = format!("TRIGGER {trigger} IGNORE EXPIRED 0 IGNORE UPDATE 0 FILL_HISTORY 1");
            let name = format!("{query}_{position}");
            node.sql_in("d", &format!("CREATE STREAM s_{name} {options} INTO out_{name} AS {}", QUERIES[query]));
        }
    }
}

/// New rows around `now`, late rows, overwrites and deletes.
fn disturb(node: &Http, rng: &mut Rng, now: i64) {
    let (table, earlier) = (rng.u32(..TABLES), rng.i64(0..=now));
    match rng.u8(..8) {
        0 => {
            let (first, from) = (EPOCH + earlier * 1000, if rng.bool() { "m".into() } else { format!("t{table}") });
            node.sql_in(
                "d",
                &format!("DELETE FROM {from} WHERE ts BETWEEN {first} AND {}", first + rng.i64(0..15_000)),
            );
        }
        1..=3 => insert(node, table, &[(earlier, rng.i64(0..10))]),
        _ => insert(node, table, &Vec::from_iter((0..4).map(|_| (now + rng.i64(0..8), rng.i64(0..10))))),
    }
}

/// Rows far ahead close every window of every kind before them.
fn close_and_compare(node: &Http, queries: &[usize]) {
    let closers = Vec::from_iter((0..16).map(|step| (END_SECOND + step * 100, [0, 9, 8, 1][step as usize % 4])));
    (0..TABLES).for_each(|table| insert(node, table, &closers));
    let early = format!("WHERE t < {} ORDER BY t, k, x", EPOCH + END_SECOND * 500);
    for &query in queries {
        let batch = node.sql_in("d", &format!("SELECT t, k, x FROM ({}) {early}", QUERIES[query]));
        assert!(!batch.as_array().unwrap().is_empty(), "{}", QUERIES[query]);
        for trigger in 0..TRIGGERS.len() {
            await_answer(node, &format!("SELECT t, k, x FROM out_{query}_{trigger} {early}"), &batch);
        }
    }
}

#[test]
fn every_kind_of_stream_ends_up_equal_to_its_query() {
    let (mut rng, mut server, all) = (seeded_rng(), Server::start(), Vec::from_iter(0..QUERIES.len()));
    prepare(&server, "VGROUPS 2");
    (0..TABLES).for_each(|table| insert(&server, table, &[(table.into(), 7), (9, 1)]));
    create_streams(&server, &all);
    for step in 1..=150 {
        disturb(&server, &mut rng, 10 + step);
        std::thread::sleep(std::time::Duration::from_millis(rng.u64(0..40)));
        match step % 60 {
            30 => settle(&server),
            50 => server.restart(),
            _ => {}
        }
    }
    close_and_compare(&server, &all);
}

#[test]
fn a_stream_runs_on_the_snode_and_moves_when_that_dies() {
    let (mut rng, mut cluster, queries) = (seeded_rng(), Cluster::start(), [0, 4]);
    prepare(&cluster[0], "VGROUPS 2 REPLICA 3");
    (0..TABLES).for_each(|table| insert(&cluster[0], table, &[(0, 1)]));
    create_streams(&cluster[0], &queries);
    cluster[0].sql("CREATE SNODE ON DNODE 3");
    assert_eq!(cluster[1].sql("SHOW SNODES")[0][1], cluster[2].endpoint());
    let runners = "SELECT DISTINCT `snodeLeader` FROM information_schema.ins_streams";
    await_answer(&cluster[0], runners, &serde_json::json!([[3]]));
    for step in 1..=40 {
        disturb(&cluster[0], &mut rng, step);
        match step {
            15 => settle(&cluster[0]),
            20 => cluster[2].kill(),
            _ => {}
        }
    }
    close_and_compare(&cluster[0], &queries);
    wait_for("the snode to be dropped", || cluster[0].try_sql("DROP SNODE ON DNODE 3").ok());
    assert_eq!(cluster[0].sql("SHOW SNODES"), serde_json::json!([]));
}

#[test]
fn a_stream_whose_log_is_gone_recomputes_from_the_stored_rows() {
    let (mut rng, server, queries) = (seeded_rng(), Server::start(), [0, 4, 5, 12]);
    prepare(&server, "VGROUPS 1 WAL_RETENTION_SIZE 1");
    (0..TABLES).for_each(|table| insert(&server, table, &[(table.into(), 1), (30, 2), (50, 3)]));
    create_streams(&server, &queries);
    settle(&server);
    let names = server.sql("SELECT stream_name FROM information_schema.ins_streams");
    let names = Vec::from_iter(names.as_array().unwrap().iter().map(|row| row[0].as_str().unwrap()));
    names.iter().for_each(|name| drop(server.sql(&format!("PAUSE STREAM {name}"))));
    server.sql("DELETE FROM d.t1");
    (1..=60).for_each(|step| disturb(&server, &mut rng, 50 + step));
    server.sql("FLUSH DATABASE d");
    names.iter().for_each(|name| drop(server.sql(&format!("RESUME STREAM {name}"))));
    close_and_compare(&server, &queries);
    assert!(server.stderr().contains("no longer reaches back"), "{}", server.stderr());
}
