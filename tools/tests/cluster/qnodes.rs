//! Merges, sorts and joins on other nodes than the one that has the data and the client.

use serde_json::{Value, json};
use tidemill_core::Code;
use tidemill_net::driver::{Client, Rows, Settings};

use crate::support::{Cluster, PATIENCE, Server, wait_for, wait_until};

/// Its result is far larger than all buffers on the way, so it runs for as long as it is not read.
const ENDLESS: &str = "SELECT a.v, b.v FROM d.m a JOIN d.m b ON a.site = b.site";
const MERGE: &str = "SELECT site, sum(v) FROM d.m GROUP BY site ORDER BY site";

/// Dnode 1 has all data, and dnodes 2 and 3 none.
fn cluster() -> Cluster {
    let mut cluster = Cluster(vec![Server::start_with(&Cluster::FLAGS)]);
    cluster[0].sql("CREATE DATABASE d KEEP 36500 VGROUPS 3");
    cluster[0].sql("CREATE STABLE d.m (ts TIMESTAMP, v INT) TAGS (site INT)");
    for table in 0..8 {
        let rows = (0..1000_i64).map(|row| format!("({}, {})", 1_700_000_000_000 + row * 600_000 + table, row % 97));
        cluster[0].sql(&format!(
            "INSERT INTO d.t{table} USING d.m TAGS ({}) VALUES {}",
            table % 2,
            String::from_iter(rows)
        ));
    }
    (0..2).for_each(|_| cluster.add_node());
    cluster
}

fn client(node: &Server) -> Client {
    Client::connect(&Settings { port: node.port(), reply_timeout: Some(PATIENCE), ..Settings::default() }).unwrap()
}

fn begin(client: &mut Client) -> Rows<'_> {
    let mut rows = client.query(ENDLESS).unwrap();
    rows.next().unwrap().unwrap();
    rows
}

fn running_tasks(node: &Server) -> u64 {
    let ended = node.metric("tidemill_qnode_tasks_ended_total");
    node.metric("tidemill_qnode_tasks_total") - ended
}

fn analysis(node: &Server, sql: &str) -> String {
    node.sql_in("d", &format!("EXPLAIN ANALYZE {sql}")).to_string()
}

#[test]
fn a_qnode_gives_the_coordinators_answers() {
    let cluster = cluster();
    let node = &cluster[0];
    node.sql("CREATE VTABLE d.paired (ts TIMESTAMP, v INT FROM d.t0.v)");
    node.sql("CREATE USER ada PASS 'Open-sesame1'");
    node.sql("GRANT READ ON d.m WITH site = 1 TO ada");
    let delegated = [
        MERGE,
        "SELECT v, ts FROM t1 ORDER BY v DESC, ts",
        "SELECT DISTINCT v FROM m ORDER BY 1 LIMIT 5",
        "SELECT _wstart, twa(v) FROM m PARTITION BY site INTERVAL(1d) FILL(PREV) ORDER BY 1, 2",
        "SELECT a.ts, b.v FROM t0 a LEFT ASOF JOIN t1 b ON a.ts >= b.ts",
        "SELECT count(*) n FROM m UNION ALL SELECT 1 UNION ALL SELECT max(v) FROM t2 ORDER BY n",
        "SELECT count(*) FROM paired a JOIN (SELECT DISTINCT v FROM m) b ON a.v = b.v",
        "SELECT last(v) FROM m WHERE v < 0",
    ];
    let local = ["SELECT v FROM m WHERE tbname = 't3' LIMIT 3", "SELECT sum(v) FROM paired", "SELECT avg(v) FROM t0"];
    let answers = || -> Vec<Value> {
        let mut session = client(node);
        session.execute("SET TIMEZONE 'Asia/Tokyo'").unwrap();
        let days = session.query("SELECT _wstart, count(*) FROM d.m INTERVAL(1d)").unwrap().gather().unwrap();
        let in_tokyo = json!(days.columns[0].ints());
        let login = [("Authorization", "Basic YWRhOk9wZW4tc2VzYW1lMQ==")];
        let as_ada = node.try_send("POST", "/rest/sql", &login, MERGE.as_bytes()).unwrap().json()["data"].take();
        [as_ada, in_tokyo].into_iter().chain(delegated.iter().chain(&local).map(|sql| node.sql_in("d", sql))).collect()
    };
    let alone = answers();
    assert_eq!((alone[0].as_array().unwrap().len(), &alone[1][0]), (1, &json!(1_699_974_000_000_i64)));
    assert!(!analysis(node, MERGE).contains("qnode"));

    node.sql("CREATE QNODE ON DNODE 2");
    let listed = cluster[2].sql("SELECT id, endpoint FROM information_schema.ins_qnodes");
    assert_eq!(listed, json!([[2, cluster[1].endpoint()]]));
    for sql in delegated {
        wait_until(sql, || analysis(node, sql).contains("Ran on: dnode 2"));
    }
    local.iter().for_each(|sql| assert!(!analysis(node, sql).contains("qnode"), "{sql}"));
    assert!(analysis(node, MERGE).contains("tables=8 "), "{}", analysis(node, MERGE));
    assert_eq!(answers(), alone);
    assert_eq!(cluster[1].sql(MERGE), alone[2], "a qnode is its own");
    let failing = node.try_sql("SELECT diff(v) FROM (SELECT ts, v FROM d.t0 UNION ALL SELECT ts, v FROM d.t0)");
    assert_eq!(Code(failing.unwrap_err().code), Code::REPEATED_TIMESTAMP);

    for (sql, cause) in [
        ("CREATE QNODE ON DNODE 2", "already"),
        ("CREATE QNODE ON DNODE 9", "not exist"),
        ("DROP QNODE ON DNODE 3", "not a qnode"),
    ] {
        assert!(node.try_sql(sql).unwrap_err().message.contains(cause), "{sql}");
    }
    ["CREATE QNODE ON DNODE 3", "DROP QNODE ON DNODE 2", "DROP DNODE 3"].iter().for_each(|sql| drop(node.sql(sql)));
    assert_eq!(node.sql("SHOW QNODES"), json!([]));
}

#[test]
fn queries_spread_over_qnodes_and_outlive_them() {
    let mut cluster = cluster();
    let wanted = cluster[0].sql(MERGE);
    for id in [2, 3] {
        cluster[0].sql(&format!("CREATE QNODE ON DNODE {id}"));
    }
    let mut clients = [(); 6].map(|()| client(&cluster[0]));
    let mut held = Vec::from_iter(clients.iter_mut().map(begin));
    let spread = [1, 2].map(|node| running_tasks(&cluster[node]));
    assert!(spread[0] + spread[1] == 6 && !spread.contains(&0), "{spread:?}");

    // Each is listed once, and killing it ends its task.
    let listed = cluster[1].sql("SELECT kill_id FROM performance_schema.perf_queries WHERE `sql` LIKE 'SELECT a.v%'");
    assert_eq!(listed.as_array().unwrap().len(), 6);
    for row in listed.as_array().unwrap() {
        cluster[1].sql(&format!("KILL QUERY '{}'", row[0].as_str().unwrap()));
    }
    wait_until("the tasks to end", || running_tasks(&cluster[1]) + running_tasks(&cluster[2]) == 0);
    held.drain(..).for_each(|mut rows| assert_eq!(rows.find_map(Result::err).unwrap().code, Code::QUERY_KILLED));

    let mut reader = client(&cluster[0]);
    let mut rows = begin(&mut reader);
    let victim = wait_for("the task", || [1, 2].into_iter().find(|&node| running_tasks(&cluster[node]) > 0));
    cluster[victim].kill();
    let error = rows.find_map(Result::err).expect("a short result must not look whole");
    assert!(error.message.contains(&format!("the qnode on dnode {}", victim + 1)), "{error}");
    let survivor = 3 - victim;
    (0..4).for_each(|_| assert_eq!(cluster[0].sql(MERGE), wanted));
    wait_until("the other qnode", || analysis(&cluster[0], MERGE).contains(&format!("Ran on: dnode {}", survivor + 1)));

    // A qnode that hangs gives no sign at all.
    cluster[survivor].signal(libc::SIGSTOP);
    assert!(analysis(&cluster[0], MERGE).contains("Ran on: the coordinator"));
    assert_eq!(cluster[0].sql(MERGE), wanted);
    cluster[victim].restart();
    wait_until("its return", || analysis(&cluster[0], MERGE).contains(&format!("Ran on: dnode {}", victim + 1)));
}
