//! Targets, refusals, failures and rights.

use serde_json::json;

use crate::support::Server;
use crate::{EPOCH, await_answer, insert, prepare, settle};

#[test]
fn children_are_named_and_tagged_by_their_keys_and_others_are_left_alone() {
    let server = Server::start();
    prepare(&server, "");
    server
        .sql("CREATE STABLE d.o (ts TIMESTAMP, note VARCHAR(8), total DOUBLE) TAGS (place BIGINT, device VARCHAR(9))");
    server.sql(&format!("INSERT INTO d.mine USING d.o TAGS (9, 'mine') VALUES ({EPOCH}, 'kept', 0.5)"));
    server.sql_in(
        "d",
        "CREATE STREAM s TRIGGER AT_ONCE INTO o (ts, total) TAGS (device VARCHAR(9), place BIGINT) \
         SUBTABLE(concat('of.', device)) AS SELECT sum(v) FROM m PARTITION BY tbname device, site AS place INTERVAL(1m)",
    );
    insert(&server, 1, &[(1, 2), (2, 3)]);
    let rows = "SELECT substr(tbname, 1, 8), device, place, note, CAST(total AS INT) FROM o ORDER BY place";
    await_answer(&server, rows, &json!([["of_t1_o_", "t1", 1, null, 5], ["mine", "mine", 9, "kept", 0]]));
    server.sql("DELETE FROM d.m");
    await_answer(&server, rows, &json!([["mine", "mine", 9, "kept", 0]]));

    server.sql("ALTER STABLE d.o DROP COLUMN total");
    insert(&server, 1, &[(3, 4)]);
    let state = "SELECT status, message LIKE '%total%' FROM information_schema.ins_streams";
    await_answer(&server, state, &json!([["failed", true]]));
    server.sql("ALTER STABLE d.o ADD COLUMN total INT");
    settle(&server);
    assert_eq!(server.sql(state), json!([["ready", false]]));
    assert_eq!(server.sql("SELECT total FROM d.o WHERE place = 1"), json!([[4]]));
}

/// The forms that TDengine's manuals teach, whose targets have columns such as `_wstart` and `avg(voltage)`.
#[test]
fn streams_as_tdengine_users_write_them() {
    let server = Server::start();
    server.sql("CREATE DATABASE d KEEP 36500");
    server.sql(
        "CREATE STABLE d.meters (ts TIMESTAMP, current FLOAT, voltage INT, phase FLOAT) \
         TAGS (location BINARY(64), groupId INT)",
    );
    let each = "SELECT _wstart, count(*), avg(voltage) FROM d.meters PARTITION BY tbname";
    let streams = [
        (format!("INTO o AS {each} INTERVAL(1m) SLIDING(30s);"), 4),
        (format!("INTO o AS {each} EVENT_WINDOW START WITH voltage < 0 END WITH voltage > 9"), 1),
        (format!("IGNORE EXPIRED 1 WATERMARK 100s INTO o AS {each} COUNT_WINDOW(10)"), 0),
        (format!("INTO o SUBTABLE(CONCAT('new-', tname)) AS {each} tname INTERVAL(1m)"), 2),
        (format!("trigger max_delay 5s watermark 1s delete_mark 1d ignore update 1 into o as {each} session(ts, 9s)"), 4),
        ("fill_history 1 async into o as select count(*) from meters where ts > '2020-01-30' interval(10s)".into(), 3),
        (
            r#"trigger at_once INTO o TAGS(cc varchar(100)) as select _wstart, count(*) c1 from meters
               partition by concat("tag-", tbname) as cc interval(10s)"#.into(),
            4,
        ),
        (
            "trigger at_once into o as select _wstart as wstart, _wend as wend, max(current) as max_current \
             from meters where voltage <= 220 interval (5s)".into(),
            3,
        ),
        (
            r#"into o as select ts, concat_ws(".", location, tbname) as meter_location,
               current*voltage*cos(phase) as active_power from meters partition by tbname"#.into(),
            4,
        ),
        ("into o tags(location binary(64), groupid int) as select last(*) from meters partition by location, groupId \
          interval(1m)".into(), 2),
    ];
    for (number, (rest, _)) in streams.iter().enumerate() {
        let rest = rest.replacen(" o ", &format!(" o{number} "), 1);
        server.sql_in("d", &format!("create stream if not exists s{number} {rest}"));
    }
    let rows = [(1, -1), (31, 230), (61, 219), (150, 5)];
    let rows = rows.map(|(second, voltage)| format!("({}, 10.5, {voltage}, 0.3)", EPOCH + second * 1000));
    server.sql(&format!("INSERT INTO d.d1 USING d.meters TAGS ('Bay.North', 2) VALUES {}", rows.concat()));
    for (number, (_, rows)) in streams.iter().enumerate().filter(|(_, (_, rows))| *rows > 0) {
        await_answer(&server, &format!("SELECT count(*) FROM o{number}"), &json!([[rows]]));
    }
    assert_eq!(server.sql("SELECT DISTINCT status FROM information_schema.ins_streams"), json!([["ready"]]));
    let first = "SELECT left_of, `count(*)` FROM (SELECT substr(tbname, 1, 10) left_of, * FROM d.o3 ORDER BY `_wstart`) LIMIT 1";
    assert_eq!(server.sql(first), json!([["new-d1_o3_", 2]]));
    assert_eq!(server.sql("SELECT DISTINCT cc FROM d.o6"), json!([["tag-d1"]]));
}

#[test]
fn what_cannot_be_kept_up_to_date_is_refused_and_leaves_nothing() {
    let server = Server::start();
    prepare(&server, "");
    server.sql_in("d", "CREATE STREAM first INTO a AS SELECT ts, v FROM m");
    let counts = "AS SELECT count(*) FROM m INTERVAL(1m)";
    for (rest, wanted) in [
        ("s INTERVAL(1m) SLIDING(1m) FROM m INTO o AS SELECT 1".to_owned(), "CREATE STREAM name [TRIGGER"),
        (format!("first INTO o {counts}"), "exists already"),
        ("s INTO m AS SELECT ts, v FROM a".to_owned(), "its own output"),
        (format!("s TRIGGER MAX_DELAY 1s INTO o {counts}"), "at least 5s"),
        (format!("s WATERMARK 1n INTO o {counts}"), "fixed length"),
        (format!("s WATERMARK 1s WATERMARK 2s INTO o {counts}"), "twice"),
        (format!("s TRIGGER FORCE_WINDOW_CLOSE FILL_HISTORY 1 INTO o {counts}"), "FILL_HISTORY 0"),
        (format!("s INTO o TAGS (site INT) {counts}"), "has no value"),
        (format!("s INTO o SUBTABLE(tbname) {counts}"), "only partition keys"),
        (format!("s INTO o (ts) {counts}"), "gives 2 columns"),
        (format!("s INTO o {counts} LIMIT 1"), "LIMIT is not supported"),
        ("s INTO o AS SELECT max(v) FROM m".to_owned(), "without a window"),
        ("s INTO o AS SELECT top(v, 2) FROM m INTERVAL(1m)".to_owned(), "TOP is not supported"),
        ("s INTO o AS SELECT twa(v) FROM m INTERVAL(1m)".to_owned(), "use TRIGGER FORCE_WINDOW_CLOSE"),
        (format!("s TRIGGER FORCE_WINDOW_CLOSE INTO o {counts} FILL(LINEAR)"), "does not wait"),
        ("s INTO o AS SELECT v FROM m WHERE ts > NOW".to_owned(), "by NOW"),
        ("s INTO o AS SELECT tbname, v FROM m".to_owned(), "alias"),
        ("s INTO o AS SELECT count(*) FROM m STATE_WINDOW(v)".to_owned(), "PARTITION BY tbname"),
    ] {
        let error = server.try_sql_in("d", &format!("CREATE STREAM {rest}")).unwrap_err();
        assert!(format!("{error:?}").contains(wanted), "{rest}: {error:?}");
    }
    assert_eq!(server.sql("SHOW d.STABLES"), json!([["a"], ["m"]]));
    let idle = server.try_sql_in("d", &format!("CREATE STREAM s IGNORE UPDATE 1 DELETE_MARK 1d INTO o {counts}"));
    assert_eq!(idle.unwrap().warnings.len(), 2);
    server.sql("DROP DATABASE d");
    assert_eq!(server.sql("SHOW STREAMS"), json!([]));
}

#[test]
fn a_stream_has_its_authors_rights() {
    let server = Server::start();
    prepare(&server, "");
    server.sql("CREATE DATABASE own KEEP 36500");
    server.sql("CREATE USER ann PASS 'Tide-mill-1'");
    server.sql("GRANT ALL ON own.* TO ann");
    server.sql("CREATE STREAM roots INTO d.copy AS SELECT v FROM d.m");
    let as_ann = |sql: &str| {
        let login = [("Authorization", "Basic YW5uOlRpZGUtbWlsbC0x")];
        server.try_send("POST", "/rest/sql", &login, sql.as_bytes()).unwrap().text()
    };
    let create = "CREATE STREAM anns INTO own.copy AS SELECT v FROM d.m PARTITION BY tbname";
    assert!(as_ann(create).contains("permission denied"));
    server.sql("GRANT READ ON d.m WITH site = 1 TO ann");
    for refused in ["DROP STREAM roots", "PAUSE STREAM roots", "CREATE SNODE ON DNODE 1", &create.replace("own.", "d.")]
    {
        assert!(as_ann(refused).contains("permission denied"), "{refused}");
    }
    as_ann(create);
    let shown = as_ann("SHOW STREAMS");
    assert!(shown.contains("anns") && !shown.contains("roots"), "{shown}");
    (0..2).for_each(|table| insert(&server, table, &[(1, table.into())]));
    settle(&server);
    assert_eq!(server.sql("SELECT v FROM own.copy"), json!([[1]]));
    server.sql("DROP USER ann");
    await_answer(
        &server,
        "SELECT status FROM information_schema.ins_streams WHERE stream_name = 'anns'",
        &json!([["failed"]]),
    );
}
