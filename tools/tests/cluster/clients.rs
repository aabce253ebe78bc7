use std::io::Write;
use std::net::TcpStream;

use serde_json::json;
use tidemill_core::{Batch, Value, Values};
use tidemill_net::cluster::ClusterClient;
use tidemill_net::driver::{Client, Settings};
use tidemill_net::native::{Insert, TableRows};
use tidemill_net::tls::Trust;

use crate::support::{Cluster, Http, Server, issue_certificate, wait_for, wait_until};
use crate::writer::{CREATE, batch};

const TABLES: i64 = 30;
const SUPERTABLE: &str = "CREATE STABLE d.s (ts TIMESTAMP, v BIGINT) TAGS (t BIGINT)";

fn settings(node: &Server) -> Settings {
    Settings { port: node.port(), ..Settings::default() }
}

/// Two rows for each table, whose values are the table's tag.
fn insert(step: i64) -> Insert {
    let tables =
        (0..TABLES).map(|table| TableRows { name: format!("t{table}"), tags: vec![Value::Int(table)], rows: 2 });
    let times = (0..2 * TABLES).map(|row| 1_700_000_000_000_000_000 + 2 * step + row % 2);
    let columns =
        vec![Values::Int(times.collect()).into(), Values::Int((0..2 * TABLES).map(|row| row / 2).collect()).into()];
    let rows = Batch::new(columns, 2 * TABLES as usize);
    Insert {
        database: Some("d".into()),
        supertable: Some("s".into()),
        tables: tables.collect(),
        rows,
        ..Insert::default()
    }
}

#[test]
fn the_driver_writes_to_the_leaders_and_follows_them() {
    let mut cluster = Cluster::start();
    [CREATE, SUPERTABLE].into_iter().for_each(|sql| drop(cluster[0].sql(sql)));
    let mut driver = ClusterClient::connect(&settings(&cluster[0]), &[], None).unwrap();
    let forwarded =
        |cluster: &Cluster| cluster[1..].iter().map(|node| node.metric("tidemill_forwarded_writes_total")).sum::<u64>();
    let mut write = |step| assert_eq!(driver.insert(&insert(step)).unwrap(), 2 * TABLES as u64);
    write(0);

    // Each node is now asked for rows that another leads.
    for (vgroup, [first, second, third]) in (1..).zip([[2, 3, 1], [3, 1, 2], [1, 2, 3]]) {
        cluster[0].sql(&format!("REDISTRIBUTE VGROUP {vgroup} DNODE {first} DNODE {second} DNODE {third}"));
    }
    cluster[0].sql("BALANCE VGROUP LEADER");
    write(1);
    assert_eq!(forwarded(&cluster) + cluster[0].metric("tidemill_forwarded_writes_total"), 0);
    Client::connect(&settings(&cluster[1])).unwrap().insert(insert(1)).unwrap();
    assert_eq!(forwarded(&cluster), (1..=3).filter(|&vgroup| cluster.leader_of(vgroup) != 1).count() as u64);

    cluster[0].kill();
    (2..5).for_each(&mut write);
    let totals = driver.any_node().unwrap().query("SELECT count(*), sum(v - t) FROM d.s").unwrap().gather().unwrap();
    assert_eq!(totals.row(0), [Value::Int(5 * 2 * TABLES), Value::Float(0.0)]);
    assert!(
        driver.insert(&Insert { database: Some("none".into()), ..insert(0) }).unwrap_err().message.contains("none")
    );
}

#[test]
fn every_port_of_every_node_takes_every_request() {
    let cluster = Cluster::start();
    cluster[1].sql("CREATE DATABASE lines PRECISION 'ns' VGROUPS 3");
    for (node, step) in cluster.iter().zip(0..) {
        TcpStream::connect(("127.0.0.1", node.line_port())).unwrap().write_all(batch(0, step).as_bytes()).unwrap();
    }
    wait_until("the lines", || {
        cluster[2].try_sql("SELECT count(*) FROM lines.m").is_ok_and(|table| table.rows == [[72]])
    });

    // Far more batches than a link has credits for.
    cluster[0].write("lines", (3..1500).map(|step| batch(0, step)).collect::<String>());
    let mut client = Client::connect(&settings(&cluster[1])).unwrap();
    let all = "SELECT _ts, step, repeat(host, 400) FROM lines.m";
    assert_eq!(client.query(all).unwrap().map(|batch| batch.unwrap().rows).sum::<usize>(), 24 * 1500);

    let mut unread = client.query(all).unwrap();
    let listed = "SELECT kill_id FROM performance_schema.perf_queries WHERE `sql` LIKE 'SELECT _ts%'";
    let kill_id = wait_for("the query", || cluster[2].sql(listed)[0][0].as_str().map(str::to_owned));
    cluster[0].sql(&format!("KILL QUERY '{kill_id}'"));
    assert!(unread.any(|batch| batch.is_err()));
}

#[test]
fn users_and_tokens_hold_on_every_node() {
    let cluster = Cluster::start();
    cluster[1].sql("CREATE USER ada PASS 'Correct-horse-1'");
    let token = cluster[2].get("/rest/login/ada/Correct-horse-1").json()["desc"].as_str().unwrap().to_owned();
    let run = |node: &Http, sql: &str| {
        node.try_send("POST", "/rest/sql", &[("Authorization", &format!("Taosd {token}"))], sql.as_bytes())
            .unwrap()
            .table()
    };
    assert_eq!(json!(run(&cluster[0], "SELECT current_user() LIKE 'ada%'").unwrap().rows), json!([[true]]));
    for sql in ["CREATE DNODE '127.0.0.1:1'", "DROP MNODE ON DNODE 2", "BALANCE VGROUP LEADER", "RESTORE DNODE 3"] {
        assert_eq!(run(&cluster[0], sql).unwrap_err().code, 0x2644, "{sql}");
    }
    cluster[1].sql("DROP USER ada");
    assert!(cluster.iter().all(|node| run(node, "SELECT 1").is_err()));
}

#[test]
fn nodes_and_the_driver_talk_over_tls() {
    let mut cluster = Cluster(vec![Server::stopped(&Cluster::FLAGS)]);
    let folder = cluster[0].scratch_dir().to_owned();
    let authority = issue_certificate(&folder, "node");
    std::fs::write(folder.join("taos.cfg"), "tlsCert node.pem\ntlsKey node.key\ntlsCa node-ca.pem\n").unwrap();
    let start = |node: &mut Server| {
        node.flags.extend(["-c".into(), folder.join("taos.cfg").display().to_string()]);
        node.restart();
    };
    start(&mut cluster[0]);
    let mut driver =
        ClusterClient::connect(&settings(&cluster[0]), &[], Some(Trust::file(&authority).unwrap())).unwrap();
    for _ in 0..2 {
        let mut node = cluster.newcomer();
        driver.any_node().unwrap().execute(&format!("CREATE DNODE '{}'", node.endpoint())).unwrap();
        start(&mut node);
        cluster.push(node);
    }
    [CREATE, SUPERTABLE].into_iter().for_each(|sql| drop(driver.any_node().unwrap().execute(sql).unwrap()));
    driver.insert(&insert(0)).unwrap();
    let count = driver.any_node().unwrap().query("SELECT count(*) FROM d.s").unwrap().gather().unwrap();
    assert_eq!(count.row(0), [Value::Int(2 * TABLES)]);
}
