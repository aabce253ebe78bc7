//! CREATE, ALTER, DROP, SHOW and the system tables.

use serde_json::{Value, json};

use crate::Demo;

#[test]
fn show_create_makes_an_equal_object_whatever_its_names_hold() {
    let demo = Demo::start();
    let objects = [
        (
            "DATABASE `Odd db`",
            "CREATE DATABASE `Odd db` PRECISION 'ns' KEEP 72h, 90d, 100 DURATION 90m VGROUPS 1 COMP 1",
        ),
        (
            "STABLE `a``b`",
            "CREATE STABLE `a``b` (ts TIMESTAMP, k VARCHAR(4) PRIMARY KEY, d DECIMAL(9,2) LEVEL 'h') TAGS \
             (`from` NCHAR(20), b VARBINARY(4), g GEOMETRY(21), f FLOAT, t TIMESTAMP, n INT) COMMENT 'it\\'s \\\\n'",
        ),
        (
            "TABLE `x'); --`",
            r"CREATE TABLE `x'); --` USING `a``b` TAGS ('\\\' \% 潮\n', '\x00ff', 'POINT(1e-9 0.1)', 0.1, 5, NULL) TTL 9",
        ),
        ("TABLE plain", "CREATE TABLE plain (ts TIMESTAMP, v INT UNSIGNED) COMMENT 'c'"),
        ("VTABLE joined", "CREATE VTABLE joined (ts TIMESTAMP, v INT UNSIGNED FROM plain.v, spare BOOL)"),
        ("STABLE group_of", "CREATE STABLE group_of (ts TIMESTAMP, v INT UNSIGNED) TAGS (j JSON) VIRTUAL 1"),
        ("VTABLE member", r#"CREATE VTABLE member (plain.v) USING group_of TAGS ('{"k":"a\\"b"}')"#),
        ("VIEW seen", "CREATE VIEW seen AS SELECT v /* kept */ FROM plain"),
    ];
    let state = || -> Vec<Value> {
        let shown = objects.iter().map(|(object, _)| demo.sql(&format!("SHOW CREATE {object}")));
        shown.chain(["SHOW TABLE TAGS FROM `a``b`", "SHOW TABLE TAGS FROM group_of"].map(|sql| demo.sql(sql))).collect()
    };
    demo.all(&objects.map(|(_, sql)| sql));
    let before = state();
    for (object, _) in objects.iter().rev() {
        demo.sql(&format!("DROP {object}"));
    }
    for shown in &before[..objects.len()] {
        demo.sql(shown[0][1].as_str().unwrap());
    }
    assert_eq!(state(), before);
}

#[test]
fn options_without_effect_are_named_once_each() {
    let demo = Demo::start();
    let warned = |sql| -> Vec<String> {
        let warnings = demo.0.try_sql_in("demo", sql).unwrap().warnings;
        warnings.iter().map(|warning| warning.split(' ').next().unwrap().to_owned()).collect()
    };
    let database = "CREATE DATABASE d REPLICA 1 PAGES 64 BUFFER 16 COMPACT_TIME_RANGE -30d,-10d PAGES 128 VGROUPS 1";
    assert_eq!(warned(database), ["PAGES", "COMPACT_TIME_RANGE"]);
    assert_eq!(
        warned("CREATE STABLE s (ts TIMESTAMP, v INT) TAGS (t INT) SMA(v) COMMENT 'c' KEEP 5d"),
        ["SMA", "KEEP"]
    );
    demo.sql("ALTER DATABASE d COMP 1");
    assert_eq!(warned("CREATE TABLE d.t (ts TIMESTAMP, v INT ENCODE 'simple8b' COMPRESS 'zstd')"), ["COMPRESS"]);
    assert_eq!(warned("COMPACT DATABASE d META_ONLY"), ["META_ONLY"]);
    assert!(warned("CREATE TABLE c USING s TAGS (1) TTL 1").is_empty());
}

#[test]
fn wrong_definitions_are_refused_with_their_cause() {
    let demo = Demo::start();
    demo.all(&[
        "CREATE STABLE tanks (ts TIMESTAMP, litres INT, note VARCHAR(4)) TAGS (site VARCHAR(8))",
        "CREATE STABLE pumps (ts TIMESTAMP, flow INT) TAGS (site VARCHAR(8))",
        "CREATE TABLE tank_1 USING tanks TAGS ('a')",
        "CREATE TABLE diary (ts TIMESTAMP, entry INT)",
    ]);
    demo.refuses(&[
        ("USE dem", 0x0388, "did you mean `demo`?"),
        ("DESCRIBE tnak_1", 0x2603, "did you mean `tank_1`?"),
        ("DESCRIBE information_schema.ins_table", 0x2603, "did you mean `ins_tables`?"),
        ("ALTER TABLE tanks DROP COLUMN liters", 0x2602, "did you mean `litres`?"),
        ("ALTER TABLE tank_1 SET TAG sight = 1", 0x260E, "DESCRIBE"),
        ("CREATE TABLE t USING tank TAGS (1)", 0x2603, "did you mean `tanks`?"),
        ("CREATE TABLE t (ts TIMESTAMP, v DUBLE)", 0x2600, "did you mean `DOUBLE`?"),
        ("CREATE DATABASE d VGROUP 1", 0x2619, "did you mean `VGROUPS`?"),
        ("SHOW TABELS", 0x2600, "did you mean `TABLES`?"),
        ("CREATE DATABASE d REPLICA 3", 0x2619, "number of nodes"),
        ("CREATE DATABASE d ENCRYPT_ALGORITHM 'sm4'", 0x2619, "encrypt the disk"),
        ("CREATE DATABASE d KEEP 99999999999", 0x2619, "365000"),
        ("ALTER DATABASE demo PRECISION 'us'", 0x2619, "fixed"),
        ("DROP DATABASE IF EXISTS information_schema", 0x0200, "system database"),
        ("CREATE TABLE tanks (ts TIMESTAMP, v INT)", 0x0603, "supertable"),
        ("CREATE TABLE tanks USING pumps TAGS ('a')", 0x0603, "supertable"),
        ("CREATE STABLE diary (ts TIMESTAMP, v INT) TAGS (t INT)", 0x0603, "exists"),
        ("CREATE TABLE IF NOT EXISTS tank_1 USING pumps TAGS ('a')", 0x061D, "tank_1"),
        ("CREATE TABLE t USING tanks TAGS ('a', 'b')", 0x260D, "too many"),
        ("CREATE TABLE t (ts TIMESTAMP, tbname INT)", 0x2617, "pseudo-column"),
        ("CREATE TABLE t (ts TIMESTAMP, a INT, b INT PRIMARY KEY)", 0x0200, "second column"),
        ("CREATE TABLE t (ts TIMESTAMP, v INT ENCODE 'delta-d')", 0x261A, "simple8b"),
        ("CREATE TABLE `a.b` (ts TIMESTAMP, v INT)", 0x2617, "dot"),
        ("CREATE VTABLE v (ts TIMESTAMP, x BIGINT FROM diary.entry)", 0x2605, "INT"),
        ("CREATE VTABLE v (ts TIMESTAMP, x INT FROM tanks.litres)", 0x0200, "stores no rows"),
        ("CREATE VIEW v AS SELECT nothing FROM diary", 0x2602, "nothing"),
        ("CREATE INDEX elsewhere.i ON demo.tanks (site)", 0x0200, "must be in the database of `tanks`"),
        ("ALTER TABLE tank_1 ADD COLUMN v INT", 0x2649, "supertable"),
        ("ALTER TABLE tanks MODIFY COLUMN note VARCHAR(2)", 0x264B, "upwards"),
        ("DROP STABLE diary", 0x0362, "not a supertable"),
        ("DROP VTABLE diary", 0x0200, "not a virtual table"),
        ("DROP TABLE diary, absent", 0x2603, "absent"),
        ("CREATE TABLE t USING tanks TAGS ('ok') u USING tanks TAGS ('far too long')", 0x2653, "column 60"),
        ("CREATE ROLE readers", 0x0100, "not supported"),
        ("CREATE TOPIC t WITH META AS SELECT * FROM diary", 0x2639, "AS STABLE or AS DATABASE"),
        ("START STREAM s", 0x0100, "use PAUSE STREAM and RESUME STREAM"),
        ("DROP BNODE ON DNODE 2", 0x0100, "kind of node"),
        ("SHOW TABLES; SHOW STABLES", 0x2600, "one at a time"),
    ]);
    assert_eq!(demo.sql("SHOW TABLES"), json!([["diary"], ["tank_1"]]));
}

#[test]
fn every_system_table_and_listing_can_be_read() {
    let demo = Demo::start();
    demo.all(&[
        "CREATE STABLE s (ts TIMESTAMP, v INT) TAGS (t INT)",
        "INSERT INTO c USING s TAGS (1) VALUES (1700000000000, 1) (1700000000001, 2)",
        "CREATE VIEW w AS SELECT v FROM s",
        "FLUSH DATABASE demo",
    ]);
    let tables =
        demo.sql("SELECT db_name, table_name, columns FROM information_schema.ins_tables WHERE type = 'SYSTEM_TABLE'");
    for table in tables.as_array().unwrap() {
        let sql = format!("SELECT * FROM {}.{}", table[0].as_str().unwrap(), table[1].as_str().unwrap());
        assert_eq!(demo.0.try_sql(&sql).unwrap().columns.len(), table[2], "{sql}");
    }
    let filled = "DATABASES, demo.VIEWS, VGROUPS, VNODES, VNODES ON DNODE 1, DISK_INFO, VARIABLES, DNODE 1 VARIABLES, \
                  CLUSTER, DNODES, MNODES, USERS, USER PRIVILEGES, GRANTS, QUERIES, CONNECTIONS, INDEXES FROM s FROM demo";
    for listing in filled.split(", ") {
        assert_ne!(demo.sql(&format!("SHOW {listing}")), json!([]), "{listing}");
    }
    let empty = "APPS, COMPACTS, COMPACT 1, CONSUMERS, FUNCTIONS, QNODES, RSMAS, SNODES, STREAMS, SUBSCRIPTIONS, TOPICS, \
                 TRANSACTIONS, TRANSACTION 1, TSMAS, NORMAL TABLES, TABLES LIKE '\\' OR true --'";
    for listing in empty.split(", ") {
        assert_eq!(demo.sql(&format!("SHOW {listing}")), json!([]), "{listing}");
    }
    assert_eq!(demo.sql("SHOW CLUSTER ALIVE"), json!([[1]]));
    assert_eq!(demo.sql("DESCRIBE w"), json!([["v", "INT", 4, ""]]));
    assert_eq!(demo.sql("SHOW TABLE DISTRIBUTED s")[1][0], "Block_Rows=[2] MinRows=[2] MaxRows=[2] AvgRows=[2]");
    assert_eq!(demo.sql("SELECT sum(stored_rows) FROM information_schema.ins_filesets"), json!([[2]]));
}

#[test]
fn thousands_of_children_are_created_listed_and_dropped_in_single_statements() {
    let demo = Demo::start();
    demo.sql("CREATE STABLE s (ts TIMESTAMP, v INT) TAGS (t INT)");
    let children: String = (0..5000).map(|n| format!(" c{n} USING s TAGS ({n})")).collect();
    demo.sql(&format!("CREATE TABLE{children}"));
    let tags = "SELECT count(*), sum(CAST(tag_value AS INT)) FROM information_schema.ins_tags WHERE stable_name = 's'";
    assert_eq!(demo.sql(tags), json!([[5000, 4999 * 5000 / 2]]));
    demo.sql(&format!("DROP TABLE {}", (1..5000).map(|n| format!("c{n}")).collect::<Vec<_>>().join(", ")));
    assert_eq!(demo.sql("SHOW TABLES"), json!([["c0"]]));
}
