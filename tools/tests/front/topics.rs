//! Topics through the driver, the shell and the load generator. TDengine's clients are in `tools/tests/clients`.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Duration;

use tidemill_core::testing::seeded_rng;
use tidemill_core::{DataType, Value};
use tidemill_net::consumer::{Consumer, Content, Delivery, Start, Subscribe};
use tidemill_net::driver::Client;
use tidemill_net::native::{Insert, TableRows};

use crate::bench::{bench_on, succeed};
use crate::shell::{finished, shell};
use crate::support::{PATIENCE, Server, wait_until};
use crate::{assert_contains, driver};

fn subscribe(server: &Server, topic: &str, group: Option<&str>, start: Start) -> Consumer {
    let subscribe = Subscribe { topics: vec![topic.into()], group: group.map(Into::into), start, ..Default::default() };
    Consumer::subscribe(driver(server), subscribe).unwrap()
}

fn meters() -> Server {
    let server = Server::start();
    server.sql("CREATE DATABASE d KEEP 36500 VGROUPS 2");
    server.sql("CREATE STABLE d.meters (ts TIMESTAMP, v INT) TAGS (site INT)");
    server
}

fn ints(delivery: Delivery) -> Vec<i64> {
    let Content::Rows { rows, .. } = delivery.content else { panic!("{delivery:?}") };
    rows.columns[0].ints().to_vec()
}

/// Makes the changes that a consumer is told of in the client's database, until there are no more.
fn copy(consumer: &mut Consumer, client: &mut Client) {
    while let Some(delivery) = consumer.poll(Duration::ZERO).unwrap() {
        match delivery.content {
            Content::Statements(all) => all.iter().for_each(|sql| drop(client.execute(sql).expect(sql))),
            Content::Rows { heading, rows, tables } => {
                let tables = tables.into_iter().map(|(name, rows)| TableRows { name, tags: Vec::new(), rows });
                let columns = heading.fields.into_iter().map(|field| field.name).collect();
                client.insert(Insert { columns, tables: tables.collect(), rows, ..Insert::default() }).unwrap();
            }
        }
    }
    consumer.commit().unwrap();
}

fn contents(server: &Server, database: &str) -> Vec<serde_json::Value> {
    let of_it = format!("WHERE db_name = '{database}' ORDER BY 1, 2");
    let tables = server.sql(&format!("SELECT table_name, stable_name FROM information_schema.ins_tables {of_it}"));
    let mut all = vec![
        server.sql(&format!("SELECT table_name, col_name, col_type FROM information_schema.ins_columns {of_it}")),
        server.sql(&format!("SELECT table_name, tag_name, tag_value FROM information_schema.ins_tags {of_it}")),
    ];
    let names = tables.as_array().unwrap().iter().map(|row| row[0].as_str().unwrap());
    all.extend(names.map(|name| server.sql(&format!("SELECT * FROM {database}.`{name}`"))));
    all
}

#[test]
fn a_topic_with_meta_keeps_a_copy_equal() {
    let (mut rng, mut server) = (seeded_rng(), meters());
    server.sql("CREATE TABLE d.`it's` USING d.meters TAGS (7)");
    server.sql("INSERT INTO d.`it's` VALUES (1, 1)");
    server.sql("FLUSH DATABASE d");
    server.sql("CREATE TOPIC all_of_d WITH META AS DATABASE d");
    server.sql("CREATE DATABASE e KEEP 36500 VGROUPS 3");
    for round in 0..8 {
        let (mut consumer, mut client) = (subscribe(&server, "all_of_d", Some("copy"), Start::Stored), driver(&server));
        client.execute("USE e").unwrap();
        copy(&mut consumer, &mut client);
        for step in 0..40 {
            let (stable, child, plain, n) =
                (rng.choice(["meters", "pumps"]).unwrap(), rng.u8(..6), rng.u8(..2), rng.u8(..20));
            let (column, new) = (rng.u8(..3), format!("{round}_{step}"));
            let sql = match rng.u8(..24) {
                0 => format!("CREATE STABLE {stable} (ts TIMESTAMP, v INT) TAGS (site INT, note NCHAR(9))"),
                1 if n < 4 => format!("DROP STABLE {stable}"),
                2 => format!("ALTER STABLE {stable} ADD COLUMN c{column} VARCHAR(4)"),
                3 => format!("ALTER STABLE {stable} MODIFY COLUMN c{column} VARCHAR({})", 5 + step),
                4 => format!("ALTER STABLE {stable} DROP COLUMN c{column}"),
                5 => format!("ALTER STABLE {stable} ADD TAG note NCHAR(9)"),
                6 => format!("ALTER STABLE {stable} RENAME TAG note note{new}"),
                7 => format!("ALTER TABLE {stable}{child} SET TAG note = 'ä\\'{n}'"),
                8 => format!("CREATE TABLE {stable}{child} USING {stable} (site) TAGS ({n})"),
                9 => format!("DROP TABLE {stable}{child}, t{plain}"),
                10 => format!("CREATE TABLE t{plain} (ts TIMESTAMP, v INT)"),
                11 => format!("ALTER TABLE t{plain} ADD COLUMN c{new} DOUBLE"),
                12 => format!("DELETE FROM {stable} WHERE ts >= {n} AND ts < {}", n + 3),
                13 => format!("DELETE FROM t{plain}"),
                14 | 15 => format!("INSERT INTO t{plain} (ts, v) VALUES ({n}, {step})"),
                16..=18 => format!(
                    "INSERT INTO {stable}{child} (ts, v, c{column}) VALUES ({}, 1, 'x')",
                    100 * round + step + 20
                ),
                _ => {
                    format!("INSERT INTO {stable}{child} USING {stable} (site) TAGS ({n}) (ts, v) VALUES ({n}, {step})")
                }
            };
            server.try_sql_in("d", &sql).ok();
            if rng.u8(..10) == 0 {
                copy(&mut consumer, &mut client);
            }
        }
        if round == 4 {
            server.kill();
            server.restart();
            continue;
        }
        copy(&mut consumer, &mut client);
        assert_eq!(contents(&server, "e"), contents(&server, "d"));
        drop(consumer);
        wait_until("it to leave", || server.sql("SHOW CONSUMERS") == serde_json::json!([]));
    }
}

#[test]
fn stored_rows_come_first_and_a_group_goes_on_among_them() {
    const ROWS: i64 = 400_000;
    let server = meters();
    let mut client = driver(&server);
    for (table, site) in [("a", 1), ("b", 2), ("c", 1)] {
        let mut rows = tidemill_core::Batch::empty([DataType::Timestamp, DataType::Int]);
        (0..ROWS)
            .for_each(|time| rows.push_row(&[Value::Int(time), Value::Int(time + i64::from(table == "c") * ROWS)]));
        let tables = vec![TableRows { name: table.into(), tags: vec![Value::Int(site)], rows: ROWS as u32 }];
        let (database, supertable) = (Some("d".into()), Some("meters".into()));
        client.insert(Insert { database, supertable, tables, rows, ..Insert::default() }).unwrap();
    }
    server.sql("FLUSH DATABASE d");
    server.sql("CREATE TOPIC rare AS SELECT v FROM d.meters WHERE site = 1 AND v % 1000 = 0");
    let (mut seen, mut deliveries) = (Vec::new(), 0);
    while !seen.contains(&-1000) || seen.len() <= 800 {
        let mut consumer = subscribe(&server, "rare", Some("g"), Start::Stored);
        seen.extend(ints(consumer.poll(PATIENCE).unwrap().unwrap()));
        consumer.commit().unwrap();
        deliveries += 1;
        if deliveries == 1 {
            assert_contains(&server.sql("SHOW SUBSCRIPTIONS").to_string(), "tsdb:");
            server.sql("INSERT INTO d.a VALUES (-5, -1000)");
        }
    }
    let wanted: BTreeSet<i64> = (-1..800).map(|step| step * 1000).collect();
    assert_eq!(BTreeSet::from_iter(seen.iter().copied()), wanted);
    assert!(deliveries > 4 && seen.len() <= wanted.len() + 1, "{} rows in {deliveries} deliveries", seen.len());
}

#[test]
fn a_consumer_seeks_and_one_without_a_group_leaves_no_trace() {
    let server = meters();
    server.sql("CREATE TOPIC v AS SELECT v FROM d.meters");
    server.sql("INSERT INTO d.a USING d.meters TAGS (1) VALUES (1, 10)");
    let mut pair = [Start::Earliest, Start::Latest].map(|start| subscribe(&server, "v", None, start));
    let first = pair[0].poll(PATIENCE).unwrap().unwrap();
    server.sql("INSERT INTO d.a VALUES (2, 20)");
    for consumer in &mut pair {
        assert_eq!(ints(consumer.poll(PATIENCE).unwrap().unwrap()), [20]);
        assert_eq!(consumer.poll(Duration::ZERO), Ok(None));
        consumer.commit().unwrap();
        assert!(consumer.assignment().unwrap().iter().all(|share| share.offset == share.end));
    }
    pair[1].seek("v", first.vgroup, first.offset).unwrap();
    assert_eq!(ints(pair[1].poll(PATIENCE).unwrap().unwrap()), [10, 20]);
    assert_contains(&pair[1].seek("v", first.vgroup, 1000).unwrap_err().message, "has no offset 1000");
    assert_eq!(server.sql("SHOW SUBSCRIPTIONS"), serde_json::json!([]));
}

#[test]
fn the_shell_follows_a_topic() {
    let server = meters();
    server.sql("CREATE TOPIC everything WITH META AS DATABASE d");
    let mut following =
        shell(&server).args(["-r", "-s", "SUBSCRIBE Everything"]).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(following.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_contains(&lines.next().unwrap(), "CREATE STABLE IF NOT EXISTS `meters`");
    server.sql("INSERT INTO d.a USING d.meters TAGS (1) VALUES (1, 10) (2, 20)");
    let wanted = [
        "CREATE TABLE IF NOT EXISTS `a` USING `meters` (`site`) TAGS (1);",
        " tbname | ts |  v |",
        "===================",
        " a      | 1  | 10 |",
        " a      | 2  | 20 |",
    ];
    assert_eq!(Vec::from_iter(lines.by_ref().take(5)), wanted);
    // SAFETY: the process is this test's child, and has not been waited for.
    unsafe { libc::kill(following.id() as i32, libc::SIGINT) };
    assert_contains(&lines.next().unwrap(), "Query OK, 2 row(s) in set");
    assert_eq!(following.wait().unwrap().code(), Some(130));

    let (status, out, _) = finished(shell(&server).args(["-s", "subscribe everything -g g -o stored -n 1; SELECT 7"]));
    assert_eq!((status, out.matches("1 row(s) in set").count()), (0, 2), "{out}");
    server.sql("CREATE TOPIC Ärger AS STABLE d.meters");
    let (status, _, errors) =
        finished(shell(&server).args(["--format", "csv", "-s", "SUBSCRIBE ÄRGER -o stored -n 1"]));
    assert_eq!(status, 0, "{errors}");
    assert_contains(&errors, "prints a table in every format");
    for (words, problem) in [("nothing", "does not exist"), ("everything -o soon", "earliest"), ("", "<TOPIC>")] {
        let (status, _, errors) = finished(shell(&server).args(["-s", &format!("SUBSCRIBE {words}")]));
        assert_eq!(status, 1);
        assert_contains(&errors, problem);
    }
}

#[test]
fn the_load_generator_measures_consumers() {
    let server = Server::start();
    let report = succeed(&mut bench_on(&server, "-y -t 30 -n 500 -r 1000 -v 3 -I line --consumers 2"));
    assert_contains(&report, "Read 15000 rows");
    assert!(report.contains("Consumer 2: ") && !report.contains(": 0 rows"), "{report}");
    assert_contains(&succeed(&mut bench_on(&server, "--topic test_bench")), "Read 15000 rows");
    assert_eq!(server.sql("SHOW SUBSCRIPTIONS"), serde_json::json!([]));
}
