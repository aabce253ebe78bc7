//! Prepared statements, in the sequences of the Go, JDBC and Node clients.

use serde_json::{Value as Json, json};
use tidemill_core::DataType::{BigInt, Int, Timestamp, VarChar};
use tidemill_net::ws::{TypedColumn, bind};

use crate::{Socket, assert_refused, column, ints, raw_block, server_with, succeeded};

const METERS: &str = "CREATE STABLE meters (ts TIMESTAMP, v INT, price DECIMAL(5,2)) TAGS (site VARCHAR(8), floor INT)";

impl Socket {
    /// The arguments that name the statement, and the reply to its preparation.
    pub fn prepare(&mut self, sql: &str) -> (Json, Json) {
        let id = self.ok("stmt2_init", json!({}))["stmt_id"].take();
        (json!({ "stmt_id": id }), self.ask("stmt2_prepare", json!({ "stmt_id": id, "sql": sql, "get_fields": true })))
    }

    pub fn send_tables(&mut self, statement: &Json, tables: &[bind::Table]) {
        let body = [&[1, 0, 0xFF, 0xFF, 0xFF, 0xFF], &bind::encode(tables)[..]].concat();
        self.send_binary([1, statement["stmt_id"].as_u64().unwrap(), 9], &body);
    }

    /// The reply to the execution.
    fn run(&mut self, sql: &str, tables: &[bind::Table]) -> Json {
        let (statement, prepared) = self.prepare(sql);
        succeeded(prepared);
        self.send_tables(&statement, tables);
        succeeded(self.reply());
        self.ask("stmt2_exec", statement)
    }

    fn bind_block(&mut self, statement: &Json, action: u64, columns: &[TypedColumn]) {
        self.send_binary([1, statement["stmt_id"].as_u64().unwrap(), action], &raw_block(columns));
        assert_eq!(succeeded(self.reply())["stmt_id"], statement["stmt_id"]);
    }
}

pub fn table(name: &str, tags: &[TypedColumn], columns: &[TypedColumn]) -> bind::Table {
    bind::Table { name: (!name.is_empty()).then(|| name.into()), tags: tags.into(), columns: columns.into() }
}

fn text(value: &str) -> TypedColumn {
    column(VarChar(99), [value.into()])
}

fn with(statement: &Json, key: &str, value: Json) -> Json {
    json!({ "stmt_id": statement["stmt_id"], key: value })
}

fn described(reply: &Json) -> Json {
    let keys = ["name", "bind_type", "field_type", "precision", "scale"];
    reply["fields"].as_array().unwrap().iter().map(|field| json!(keys.map(|key| &field[key]))).collect()
}

#[test]
fn the_first_generation_binds_blocks_and_json() {
    let server = server_with(&[METERS]);
    let mut socket = Socket::logged_in(&server);
    let statement = json!({ "stmt_id": socket.ok("init", json!({}))["stmt_id"] });
    let sql = json!("INSERT INTO ? USING meters TAGS (?, ?) (ts, v) VALUES (?, ?)");
    assert_eq!(socket.ok("prepare", with(&statement, "sql", sql))["is_insert"], true);
    assert_eq!(
        described(&socket.ok("get_tag_fields", statement.clone())),
        json!([["site", 2, 8, 0, 0], ["floor", 2, 4, 0, 0]])
    );
    assert_eq!(
        described(&socket.ok("get_col_fields", statement.clone())),
        json!([["ts", 1, 9, 0, 0], ["v", 1, 4, 0, 0]])
    );
    assert_eq!(socket.ok("stmt_num_params", statement.clone())["num_params"], 2);
    assert_eq!(socket.ok("stmt_get_param", with(&statement, "index", json!(1)))["data_type"], 4);

    socket.ok("set_table_name", with(&statement, "name", json!("d.A")));
    socket.bind_block(&statement, 1, &[text("hall"), ints(Int, [1])]);
    socket.bind_block(&statement, 2, &[ints(Timestamp, [1, 2]), ints(BigInt, [10, 20])]);
    socket.ok("add_batch", statement.clone());
    socket.ok("set_table_name", with(&statement, "name", json!("`B`")));
    socket.ok("set_tags", with(&statement, "tags", json!(["roof", null])));
    socket.ok("bind", with(&statement, "columns", json!([[3, "1970-01-01T00:00:00.004Z"], [30, null]])));
    socket.ok("add_batch", statement.clone());
    assert_eq!(socket.ok("exec", statement.clone())["affected"], 4);
    let wanted = json!([
        ["a", "hall", 1, 1, 10],
        ["a", "hall", 1, 2, 20],
        ["B", "roof", null, 3, 30],
        ["B", "roof", null, 4, null]
    ]);
    assert_eq!(socket.rows("SELECT tbname, site, floor, ts, v FROM meters ORDER BY ts"), wanted);

    // The last table's tags must not make a new one.
    socket.ok("set_table_name", with(&statement, "name", json!("c")));
    socket.ok("bind", with(&statement, "columns", json!([[5], [50]])));
    assert_eq!(socket.ask("exec", statement.clone())["code"], 0x2603);
    assert_refused(socket.ask("exec", statement.clone()), "no rows are bound");

    // Go binds a time as text, and leaves the result to the statement.
    let sql = json!("SELECT v FROM meters WHERE ts > ? AND site = ?");
    assert_eq!(socket.ok("prepare", with(&statement, "sql", sql))["is_insert"], false);
    let mut results = Vec::new();
    for site in ["hall' OR '1", "hall", "hall"] {
        socket.bind_block(&statement, 2, &[text("1970-01-01T08:00:00.001+08:00"), text(site)]);
        socket.ok("exec", statement.clone());
        results.push(socket.ok("use_result", statement.clone())["result_id"].as_u64().unwrap());
        if results.len() < 3 {
            assert_eq!(
                socket.read_all(results[results.len() - 1]),
                if site == "hall" { json!([[20]]) } else { json!([]) }
            );
        }
    }
    socket.send("close", statement.clone());
    assert_eq!(socket.fetch(results[2]), Err(0xFFFF));
    assert_refused(socket.ask("exec", statement), "not open");
}

#[test]
fn fields_come_in_the_statements_order_with_its_precision() {
    let server = server_with(&["CREATE DATABASE fine PRECISION 'ns'", &METERS.replace("meters", "fine.meters")]);
    let mut socket = Socket::logged_in(&server);
    let (_, reply) = socket.prepare("INSERT INTO fine.meters (tbname, price, floor, ts, v) VALUES (?, ?, ?, ?, 1)");
    let wanted = json!([["tbname", 4, 8, 2, 0], ["price", 1, 21, 5, 2], ["floor", 2, 4, 2, 0], ["ts", 1, 9, 2, 0]]);
    assert_eq!((described(&reply), &reply["fields_count"]), (wanted, &json!(4)));
    let (_, reply) = socket.prepare("INSERT INTO fine.? VALUES (?, ?)");
    assert_eq!(described(&reply), json!([["tbname", 4, 8, 2, 0], ["", 1, 9, 2, 0], ["", 1, 0, 2, 0]]));
    let (statement, reply) = socket.prepare("SELECT '?' FROM fine.meters WHERE v IN (?, ?)");
    assert_eq!((&reply["is_insert"], &reply["fields_count"]), (&json!(false), &json!(2)));
    socket.ok("stmt2_close", statement);

    let refused = [
        ("INSERT INTO nowhere VALUES (?)", "does not exist"),
        ("INSERT INTO ? USING fine.meters TAGS (?) VALUES (?, ?, ?)", "for 2 tags"),
        ("INSERT INTO fine.meters VALUES (?, ?, ?)", "`tbname`"),
        ("INSERT INTO ? VALUES (?, ?) (?, ?)", "second list"),
        ("INSERT INTO ? USING fine.meters TAGS (?, ?) TTL 1 VALUES (?, ?, ?)", "CREATE TABLE"),
        ("SELECT ? FROM", "column 14"),
    ];
    refused.into_iter().for_each(|(sql, part)| assert_refused(socket.prepare(sql).1, part));
}

#[test]
fn constants_stand_beside_bound_values_and_tables_may_differ() {
    let server = server_with(&[METERS, "CREATE TABLE plain (v0 TIMESTAMP, v DOUBLE)"]);
    let mut socket = Socket::logged_in(&server);
    let sql = "INSERT INTO ? USING meters (floor, site) TAGS (?, 'hall') VALUES (?, 2 + 3, 1.25)";
    // The Node client repeats a tag for every row.
    assert_eq!(socket.run(sql, &[table("a", &[ints(Int, [4, 4])], &[ints(Timestamp, [1, 2])])])["affected"], 2);
    let sql = "INSERT INTO meters (tbname, ts, price) VALUES (?, ?, ?)";
    assert_eq!(socket.run(sql, &[table("Big", &[], &[ints(Timestamp, [3]), text("9.5")])])["affected"], 1);
    let wanted = json!([["a", "hall", 4, 5, "1.25"], ["a", "hall", 4, 5, "1.25"], ["Big", null, null, null, "9.50"]]);
    assert_eq!(server.sql("SELECT tbname, site, floor, v, price FROM d.meters ORDER BY ts"), wanted);

    server.sql("CREATE TABLE d.other (ts TIMESTAMP, v VARCHAR(4))");
    let tables = ["plain", "other"].map(|name| table(name, &[], &[ints(Timestamp, [1]), ints(Int, [7])]));
    assert_eq!(socket.run("INSERT INTO ? VALUES (?, ?)", &tables)["affected"], 2);
    assert_eq!(
        (socket.rows("SELECT v FROM plain"), socket.rows("SELECT v FROM other")),
        (json!([[7.0]]), json!([["7"]]))
    );
    assert_eq!(socket.run("DELETE FROM a WHERE ts > ?", &[table("", &[], &[ints(Timestamp, [1])])])["affected"], 1);
}

#[test]
fn a_bind_of_the_wrong_shape_writes_nothing() {
    let server = server_with(&[METERS, "CREATE TABLE t (ts TIMESTAMP, v INT)"]);
    let mut socket = Socket::logged_in(&server);
    let (one, two) = (ints(Int, [1]), ints(Int, [1, 2]));
    let (plain, child) = ("INSERT INTO t VALUES (?, ?)", "INSERT INTO ? USING meters (floor) TAGS (?) (ts) VALUES (?)");
    let cases = [
        (plain, "", vec![], vec![one.clone()], "for 2 columns"),
        (plain, "", vec![], vec![one.clone(), two.clone()], "differ in length"),
        (plain, "", vec![], vec![one.clone(), text("many")], "does not fit `v`"),
        (plain, "u", vec![], vec![one.clone(), one.clone()], "writes to `t`"),
        (child, "", vec![one.clone()], vec![one.clone()], "none was bound"),
        (child, "a", vec![ints(Int, [])], vec![one.clone()], "without a value"),
        (child, "a", vec![one.clone(), one.clone()], vec![one.clone()], "for 1 tags"),
        ("SELECT ?", "", vec![], vec![two], "takes one value"),
        ("SELECT ?, ?", "", vec![], vec![one], "has 2 of `?`"),
    ];
    for (sql, name, tags, columns, part) in cases {
        assert_refused(socket.run(sql, &[table(name, &tags, &columns)]), part);
    }
    assert_eq!((socket.rows("SELECT * FROM t"), socket.rows("SHOW TABLES")), (json!([]), json!([["t"]])));
}

#[test]
fn a_statements_steps_keep_their_order_without_waiting() {
    let server = server_with(&["CREATE TABLE t (ts TIMESTAMP, v INT)"]);
    let mut socket = Socket::logged_in(&server);
    let (statement, _) = socket.prepare("INSERT INTO t VALUES (?, ?)");
    for rows in 1..=10 {
        socket.send_tables(
            &statement,
            &[table("", &[], &[ints(Timestamp, 0..rows), ints(Int, (0..rows).map(|_| rows))])],
        );
        socket.send("stmt2_exec", statement.clone());
    }
    assert!((0..20).filter_map(|_| succeeded(socket.reply())["affected"].as_u64()).eq(1..=10));
    assert_eq!(socket.rows("SELECT min(v), count(*) FROM t"), json!([[10, 10]]));
}
