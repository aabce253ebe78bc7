//! What each kind of grant allows, and what it does not.

use serde_json::json;
use tidemill_core::Code;

use crate::{Visitor, assert_contains, server_with_farm};

const NORTH: &str = "ON farm.pumps WITH site = 'north'";

#[test]
fn a_read_condition_hides_the_other_children_from_every_kind_of_query() {
    let server = server_with_farm();
    let ada = Visitor::create(&server, "ada", &[&format!("READ {NORTH}")]);
    for (sql, answer) in [
        ("SELECT sum(flow), count(*) FROM farm.pumps", json!([[3, 2]])),
        ("SELECT sum(flow) FROM farm.pumps WHERE site = 'south' OR true", json!([[3]])),
        ("SELECT flow FROM farm.pumps WHERE tbname IN ('s1', 'n1')", json!([[1]])),
        ("SELECT site, count(*) FROM farm.pumps WHERE ts > 5 GROUP BY site", json!([["north", 0]])),
        ("SELECT last_row(flow) FROM farm.pumps PARTITION BY tbname ORDER BY 1", json!([[1], [2]])),
        ("SELECT TAGS tbname FROM farm.pumps ORDER BY 1", json!([["n1"], ["n2"]])),
        ("SELECT max(f) FROM (SELECT flow f FROM farm.pumps UNION ALL SELECT flow FROM farm.n1)", json!([[2]])),
        ("SELECT max(b.flow) FROM farm.n1 a LEFT JOIN farm.pumps b ON a.ts = b.ts", json!([[2]])),
        ("SHOW farm.TABLES", json!([["n1"], ["n2"]])),
        ("SHOW USER DATABASES", json!([["farm"]])),
        ("SELECT DISTINCT tag_value FROM information_schema.ins_tags", json!([["north"]])),
        (
            "SELECT DISTINCT table_name FROM information_schema.ins_columns WHERE table_type <> 'SYSTEM_TABLE' ORDER BY 1",
            json!([["n1"], ["n2"], ["pumps"]]),
        ),
        ("SELECT DISTINCT db_name FROM information_schema.ins_vgroups", json!([["farm"]])),
    ] {
        assert_eq!(ada.sql(sql), answer, "{sql}");
    }
    for sql in [
        "SELECT * FROM farm.s1",
        "SELECT * FROM farm.notes",
        "SHOW CREATE TABLE farm.s1",
        "SHOW TAGS FROM farm.s1",
        "SHOW TABLE DISTRIBUTED farm.pumps",
        "EXPLAIN ANALYZE SELECT * FROM farm.s1",
    ] {
        ada.is_denied(sql);
    }
    assert!(!ada.fails(Code::NO_SUCH_TABLE, "SELECT * FROM farm.note").contains("notes"));
    assert!(!ada.fails(Code::NO_SUCH_DATABASE, "USE vaults").contains("`vault`"));

    server.sql("GRANT READ ON farm.pumps WITH tbname = 's1' TO ada");
    assert_eq!(ada.sql("SELECT sum(flow) FROM farm.pumps"), json!([[7]]));
    server.sql("REVOKE READ ON farm.pumps WITH SITE='north' FROM ada");
    assert_eq!(ada.sql("SELECT sum(flow) FROM farm.pumps"), json!([[4]]));
    assert_contains(&server.try_sql("REVOKE READ ON farm.* FROM ada").unwrap().warnings[0], "no such grant");
}

#[test]
fn a_write_condition_judges_a_child_by_its_own_tags() {
    let server = server_with_farm();
    let ada = Visitor::create(&server, "ada", &[&format!("WRITE {NORTH}")]);
    ada.sql("INSERT INTO farm.n1 VALUES (2, 10) farm.n3 USING farm.pumps TAGS ('north') VALUES (2, 20)");
    ada.sql("CREATE TABLE farm.n4 USING farm.pumps TAGS ('north')");
    for sql in [
        "INSERT INTO farm.n1 VALUES (3, 100) farm.s1 VALUES (3, 100)",
        "INSERT INTO farm.s1 USING farm.pumps TAGS ('north') VALUES (3, 100)",
        "INSERT INTO farm.s2 USING farm.pumps TAGS ('south') VALUES (3, 100)",
        "INSERT INTO farm.pumps (tbname, site, ts, flow) VALUES ('s1', 'north', 3, 100)",
        "INSERT INTO farm.pumps (tbname, ts, flow) VALUES ('x', 3, 100)",
        "INSERT INTO farm.notes VALUES (3, 100)",
        "CREATE TABLE farm.s2 USING farm.pumps TAGS ('south')",
        "ALTER TABLE farm.n1 SET TAG site = 'south'",
        "ALTER STABLE farm.pumps ADD COLUMN more INT",
        "DELETE FROM farm.s1",
        "DROP TABLE farm.n1",
        "SELECT * FROM farm.n1",
    ] {
        ada.is_denied(sql);
    }
    assert_eq!(server.sql("SELECT sum(flow) FROM farm.pumps"), json!([[37]]));
    assert_eq!(ada.sql("DELETE FROM farm.pumps"), json!([[4]]));
    assert_eq!(server.sql("SELECT tbname, flow FROM farm.pumps"), json!([["s1", 4]]));

    // The core remembers that this child was written to, which must not outlast its move.
    server.sql("ALTER TABLE farm.n1 SET TAG site = 'south'");
    ada.is_denied("INSERT INTO farm.n1 VALUES (4, 1)");
}

#[test]
fn lines_follow_grants_on_a_supertable_and_on_its_tags() {
    let server = server_with_farm();
    server.write("farm", "air,site=north v=1\nair,site=south v=1\nsoil,site=north v=1");
    let ada = Visitor::create(&server, "ada", &["WRITE ON farm.air WITH site = 'north'"]);
    let write =
        |parameters: &str, lines: &str| ada.post(&format!("/influxdb/v1/write?db=farm{parameters}"), lines).status;
    assert_eq!(write("", "air,site=north v=2 5000000000"), 204);
    for lines in [
        "air,site=north v=9\nair,site=south v=9",
        "air,site=east v=9",
        "air,site=north w=9",
        "soil,site=north v=9",
        "new v=9",
    ] {
        assert_eq!(write("", lines), 403, "{lines}");
    }
    server.sql("CREATE TABLE farm.named USING farm.air TAGS ('south')");
    assert_eq!(write("&table_name_key=id", "air,site=north,id=named v=9"), 403);
    assert_eq!(server.sql("SELECT sum(v) FROM farm.air"), json!([[4]]));
    assert_eq!(server.sql("SHOW farm.STABLES"), json!([["air"], ["pumps"], ["soil"]]));

    server.sql("GRANT WRITE ON farm.air TO ada");
    assert_eq!(write("", "air,site=east w=3"), 204);
}

#[test]
fn retagging_cannot_widen_a_condition_and_a_lost_tag_grants_nothing() {
    let server = server_with_farm();
    let ada = Visitor::create(&server, "ada", &["WRITE ON farm.*", &format!("READ {NORTH}")]);
    ada.is_denied("ALTER TABLE farm.s1 SET TAG site = 'north'");
    ada.is_denied("ALTER STABLE farm.pumps RENAME TAG site place");
    ada.sql("INSERT INTO farm.notes SELECT 2, sum(flow) FROM farm.pumps");
    assert_eq!(server.sql("SELECT last(n) FROM farm.notes"), json!([[3]]));
    server.sql("ALTER STABLE farm.pumps RENAME TAG site place");
    ada.is_denied("SELECT * FROM farm.pumps");
}

#[test]
fn a_view_is_granted_by_name_and_reads_with_its_authors_rights() {
    let server = server_with_farm();
    server.sql("CREATE VIEW farm.rich AS SELECT bars FROM vault.gold");
    let ada = Visitor::create(&server, "ada", &["WRITE ON farm.*", &format!("READ {NORTH}")]);
    let bob = Visitor::create(&server, "bob", &["READ ON farm.*"]);
    for sql in ["SELECT * FROM farm.rich", "DESCRIBE farm.rich", "SHOW CREATE VIEW farm.rich"] {
        bob.is_denied(sql);
    }
    assert_eq!(bob.sql("SHOW farm.VIEWS"), json!([]));
    server.sql("GRANT READ ON farm.rich TO bob");
    assert_eq!(bob.sql("SELECT * FROM farm.rich"), json!([[16]]));
    assert_eq!(bob.sql("DESCRIBE farm.rich")[0][0], "bars");
    bob.is_denied("SELECT * FROM farm.rich UNION ALL SELECT bars FROM vault.gold");

    ada.is_denied("CREATE VIEW farm.mine AS SELECT * FROM vault.gold");
    ada.is_denied("CREATE OR REPLACE VIEW farm.rich AS SELECT 1");
    ada.is_denied("DROP VIEW farm.rich");
    server.sql("GRANT ALL ON farm.rich TO ada");
    ada.sql("CREATE OR REPLACE VIEW farm.rich AS SELECT sum(flow) AS bars FROM farm.pumps");
    server.sql("CREATE VIEW farm.outer AS SELECT * FROM farm.rich");
    server.sql("GRANT READ ON farm.outer TO ada");
    assert_eq!((bob.sql("SELECT * FROM farm.rich"), ada.sql("SELECT * FROM farm.outer")), (json!([[3]]), json!([[3]])));
    assert_eq!(bob.sql("SELECT effective_user FROM information_schema.ins_views"), json!([["ada"]]));

    server.sql("DROP USER ada");
    Visitor::create(&server, "ada", &["READ ON *.*"]);
    assert_contains(&bob.fails(Code::NOT_PERMITTED, "SELECT * FROM farm.rich"), "was dropped");
}

#[test]
fn a_virtual_table_needs_its_sources_too() {
    let server = server_with_farm();
    server.sql("CREATE VTABLE farm.mix (ts TIMESTAMP, flow INT FROM farm.n1.flow, bars INT FROM vault.gold.bars)");
    let ada = Visitor::create(&server, "ada", &["ALL ON farm.*", "WRITE ON vault.*"]);
    assert_eq!(ada.sql("SELECT flow FROM farm.mix"), json!([[1]]));
    for sql in [
        "SELECT bars FROM farm.mix",
        "SELECT count(*) FROM farm.mix",
        "SELECT last(bars) FROM farm.mix",
        "CREATE VTABLE farm.mine (ts TIMESTAMP, bars INT FROM vault.gold.bars)",
        "ALTER VTABLE farm.mix ALTER COLUMN flow SET vault.gold.bars",
    ] {
        ada.is_denied(sql);
    }
    server.sql("GRANT READ ON vault.gold TO ada");
    assert_eq!(ada.sql("SELECT flow, bars FROM farm.mix"), json!([[1, 16]]));
}

#[test]
fn a_creator_owns_its_database_and_nothing_beyond() {
    let server = server_with_farm();
    let ada = Visitor::create(&server, "ada", &[]);
    server.sql("ALTER USER ada CREATEDB 1");
    ada.sql("CREATE DATABASE mine VGROUPS 1");
    ada.sql("CREATE DATABASE IF NOT EXISTS vault");
    assert_eq!(ada.post("/influxdb/v1/write?db=auto", "m v=1").status, 204);
    assert_eq!(ada.sql("SELECT v FROM auto.m"), json!([[1]]));
    assert_eq!(
        ada.sql("SHOW USER PRIVILEGES"),
        json!([["ada", "all", "mine", "", ""], ["ada", "all", "auto", "", ""]])
    );
    server.sql("CREATE VIEW mine.rich AS SELECT * FROM vault.gold");
    ada.is_denied("SELECT * FROM mine.rich");
    ada.is_denied("SELECT * FROM vault.gold");
    ada.sql("ALTER DATABASE mine KEEP 100");
    ada.sql("DROP DATABASE mine");
    server.sql("CREATE DATABASE mine VGROUPS 1");
    ada.is_denied("USE mine");
}

#[test]
fn grants_are_listed_and_end_with_what_they_name() {
    let server = server_with_farm();
    server.sql("CREATE VIEW farm.v AS SELECT 1");
    let grants =
        ["ALL ON farm.notes", &format!("READ {NORTH}"), "READ ON farm.v", "WRITE ON vault", "SUBSCRIBE ON alarms"];
    let ada = Visitor::create(&server, "ada", &grants);
    let listed = json!([
        ["ada", "read", "farm", "notes", ""],
        ["ada", "write", "farm", "notes", ""],
        ["ada", "read", "farm", "pumps", "site = 'north'"],
        ["ada", "read", "farm", "v", ""],
        ["ada", "write", "vault", "", ""],
        ["ada", "subscribe", "alarms", "", ""],
    ]);
    assert_eq!(ada.sql("SHOW USER PRIVILEGES"), listed);
    ada.sql("CREATE DATABASE IF NOT EXISTS vault");
    ada.sql("DROP TABLE farm.notes");
    for sql in [
        "DROP STABLE farm.pumps",
        "DROP VIEW farm.v",
        "DROP DATABASE vault",
        "CREATE DATABASE vault",
        "REVOKE ALL ON alarms FROM ada",
    ] {
        server.sql(sql);
    }
    assert_eq!(ada.sql("SHOW USER PRIVILEGES"), json!([]));
    ada.is_denied("USE vault");
}

#[test]
fn sysinfo_guards_the_node_and_queries_are_their_users_own() {
    let server = server_with_farm();
    let ada = Visitor::create(&server, "ada", &["READ ON farm.*"]);
    let of_the_node =
        ["SHOW DNODES", "SHOW USERS", "SHOW VARIABLES", "SHOW farm.VGROUPS", "SHOW GRANTS", "SHOW CLUSTER"];
    of_the_node.iter().for_each(|sql| assert_ne!(ada.sql(sql), json!([]), "{sql}"));
    server.sql("ALTER USER ada SYSINFO 0");
    of_the_node.iter().for_each(|sql| ada.is_denied(sql));
    assert_eq!(ada.sql("SHOW farm.STABLES"), json!([["pumps"]]));

    // Its result is far larger than a socket's buffers, so it runs for as long as it is not read.
    let mut root = crate::driver(&server, "root", "taosdata").unwrap();
    let _unread = root.query(crate::peers::HUGE_QUERY).unwrap();
    let kill_id =
        server.sql("SELECT first(kill_id) FROM (SELECT create_time, kill_id FROM performance_schema.perf_queries)");
    assert_eq!(ada.sql("SELECT DISTINCT `user` FROM performance_schema.perf_queries"), json!([["ada"]]));
    let kill = format!("KILL QUERY '{}'", kill_id[0][0].as_str().unwrap());
    ada.is_denied(&kill);
    server.sql(&kill);
}
