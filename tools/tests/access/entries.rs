//! Every route, action and statement, tried with no login, a wrong one, no rights and too few.
//!
//! Each must be refused for that reason and change nothing. Each is then tried with the rights that it needs, which
//! shows that the request itself was a good one.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value as Json, json};
use tidemill_core::frame::{self, Frame, HEADER_BYTES};
use tidemill_core::{Batch, Code, DataType, Values, varint};
use tidemill_net::credentials::Credentials;
use tidemill_net::native::topic::{Call, Subscribe};
use tidemill_net::native::{self, Insert, Locate, Reply, Request, Statement, TableRows, backup};
use tidemill_net::prometheus::{self, Sample};
use tidemill_net::ws::{bind, block};
use tungstenite::{Message, WebSocket};

use self::Need::{CreateDb, Owner, Read as Reading, Root, Write as Writing};
use crate::support::Server;
use crate::{PASSWORD, Visitor, lines, open, server_with_farm};

/// A user without any right.
const STRANGER: &str = "stranger";

fn server() -> Server {
    let server = server_with_farm();
    Visitor::create(&server, STRANGER, &[]);
    server
}

/// What an entry takes. All but the first three are too much for a user who may read and write everything.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Need {
    Login,
    Read,
    Write,
    CreateDb,
    Subscribe,
    Owner,
    Root,
}

#[derive(Debug, PartialEq)]
enum Refused {
    NoLogin,
    WrongLogin,
    NotPermitted,
    /// HTTP's own status, which does not tell the first two apart.
    Unauthorized,
    Otherwise(String),
}

type Verdict = Result<(), Refused>;
type Login<'a> = Option<&'a Credentials>;

fn by_code(code: u64, whole: impl std::fmt::Debug) -> Verdict {
    let whole = format!("{whole:?}");
    match Code(code as u16) {
        Code(0) => Ok(()),
        Code::LOGIN_REFUSED | Code::INTERNAL
            if whole.contains("start with a login") || whole.contains("not logged in") =>
        {
            Err(Refused::NoLogin)
        }
        Code::LOGIN_REFUSED => Err(Refused::WrongLogin),
        Code::NOT_PERMITTED => Err(Refused::NotPermitted),
        _ => Err(Refused::Otherwise(whole)),
    }
}

/// Everything that any entry could change.
fn state(server: &Server) -> Vec<Json> {
    let of_users = "WHERE db_name = 'farm' ORDER BY";
    let queries = [
        "SELECT name, keep FROM information_schema.ins_databases".to_owned(),
        format!("SELECT table_name, db_name, col_name FROM information_schema.ins_columns {of_users} 1, 2, 3"),
        format!("SELECT table_name, tag_value FROM information_schema.ins_tags {of_users} 1, 2"),
        "SELECT index_name FROM information_schema.ins_indexes UNION ALL SELECT query_sql FROM information_schema.ins_views".to_owned(),
        "SELECT id, endpoint FROM information_schema.ins_dnodes".to_owned(),
        "SHOW USERS".to_owned(),
        "SHOW TOPICS".to_owned(),
        "SHOW USER PRIVILEGES".to_owned(),
        "SELECT (count(*) + sum(flow)) FROM farm.pumps UNION ALL SELECT (count(*) + sum(n)) FROM farm.notes ORDER BY 1".to_owned(),
    ];
    queries.iter().map(|sql| server.sql(sql)).collect()
}

/// Each entry has a user of its own, so that its wrong password slows down no other.
fn check(server: &Server, name: &str, need: Need, attempt: impl Fn(Login) -> Verdict) {
    let (too_little, enough) = match need {
        Need::Login => ("READ", None),
        Reading => ("WRITE", Some("GRANT READ ON farm.* TO {}")),
        Writing => ("READ", Some("GRANT WRITE ON farm.* TO {}")),
        CreateDb => ("ALL", Some("ALTER USER {} CREATEDB 1")),
        Need::Subscribe => ("ALL", Some("GRANT SUBSCRIBE ON news TO {}")),
        Owner | Root => ("ALL", None),
    };
    let user = format!("u{}", fastrand::u64(..));
    Visitor::create(server, &user, &[&format!("{too_little} ON *.*")]);
    let [right, wrong] = [PASSWORD, "Wrong-guess3"].map(|password| Credentials::new(&user, password));
    let (stranger, before) = (Credentials::new(STRANGER, PASSWORD), state(server));
    for (login, reason) in [(None, Refused::NoLogin), (Some(&wrong), Refused::WrongLogin)] {
        let verdict = attempt(login);
        assert!(verdict == Err(reason) || verdict == Err(Refused::Unauthorized), "{name}: {verdict:?}");
    }
    for login in [&stranger, &right] {
        assert_eq!(
            attempt(Some(login)),
            if need == Need::Login { Ok(()) } else { Err(Refused::NotPermitted) },
            "{name}"
        );
    }
    assert_eq!(state(server), before, "{name}");
    let login = enough.map_or(Credentials::new("root", "taosdata"), |sql| {
        server.sql(&sql.replace("{}", &user));
        right
    });
    assert_eq!(attempt(Some(&login)), Ok(()), "{name}");
    server.sql(&format!("DROP USER {user}"));
}

fn http(server: &Server, login: Login, method: &str, path: &str, body: &[u8]) -> Verdict {
    let authorization = login.map(|login| format!("Basic {}", login.to_basic()));
    let headers = Vec::from_iter(authorization.as_deref().map(|value| ("Authorization", value)));
    let reply = server.try_send(method, path, &headers, body).unwrap();
    match reply.status {
        200 if path.starts_with("/rest") => by_code(reply.json()["code"].as_u64().unwrap(), reply.text()),
        200..300 if !reply.text().contains("\"error\"") => Ok(()),
        401 => Err(Refused::Unauthorized),
        403 => Err(Refused::NotPermitted),
        _ => Err(Refused::Otherwise(format!("{} {}", reply.status, reply.text()))),
    }
}

#[test]
fn every_statement() {
    let server = server();
    server.sql("CREATE STABLE farm.shapes (ts TIMESTAMP, flow INT) TAGS (a INT, b INT) VIRTUAL 1");
    server.sql("CREATE VIEW farm.roots AS SELECT * FROM farm.notes");
    for (need, sql) in [
        (Need::Login, "SHOW DATABASES"),
        (Need::Login, "SET TIMEZONE 'UTC'"),
        (Need::Login, "RESET QUERY CACHE"),
        (Reading, "SELECT * FROM farm.pumps"),
        (Reading, "SELECT * FROM (SELECT 1 UNION SELECT n FROM farm.notes)"),
        (Reading, "EXPLAIN ANALYZE SELECT * FROM farm.n1"),
        (Reading, "SHOW TABLE TAGS FROM farm.pumps"),
        (Reading, "SHOW TABLE DISTRIBUTED farm.notes"),
        (Writing, "INSERT INTO farm.notes VALUES (2, 1)"),
        (Writing, "INSERT INTO farm.e1 USING farm.pumps TAGS ('east') VALUES (2, 1)"),
        (Writing, "INSERT INTO farm.notes SELECT 3, 1"),
        (Writing, "DELETE FROM farm.notes WHERE ts = 3"),
        (Writing, "DELETE FROM farm.pumps WHERE site = 'east'"),
        (Writing, "CREATE TABLE farm.t (ts TIMESTAMP, v INT)"),
        (Writing, "CREATE STABLE farm.s (ts TIMESTAMP, v INT) TAGS (a INT)"),
        (Writing, "CREATE TABLE farm.c USING farm.s TAGS (1)"),
        (Writing, "CREATE VTABLE farm.vt (ts TIMESTAMP, v INT)"),
        (Writing, "CREATE VTABLE farm.vc USING farm.shapes TAGS (1, 2)"),
        (Writing, "CREATE VIEW farm.v AS SELECT 1"),
        (Writing, "CREATE INDEX i ON farm.shapes (b)"),
        (Writing, "DROP INDEX farm.i"),
        (Writing, "CREATE TSMA m ON farm.pumps FUNCTION(max(flow)) INTERVAL(1h)"),
        (Writing, "DROP TSMA farm.m"),
        (Reading, "CREATE STREAM readers INTO farm.copy AS SELECT n FROM farm.notes"),
        (Writing, "CREATE STREAM writers INTO farm.copy AS SELECT n FROM farm.notes"),
        (Owner, "PAUSE STREAM readers"),
        (Owner, "RESUME STREAM readers"),
        (Owner, "DROP STREAM readers"),
        (Root, "CREATE QNODE ON DNODE 1"),
        (Root, "DROP QNODE ON DNODE 1"),
        (Root, "CREATE SNODE ON DNODE 1"),
        (Root, "DROP SNODE ON DNODE 1"),
        (Writing, "ALTER TABLE farm.t ADD COLUMN w INT"),
        (Writing, "ALTER STABLE farm.s ADD TAG b INT"),
        (Writing, "ALTER TABLE farm.c SET TAG a = 2"),
        (Writing, "DROP TABLE farm.t, farm.c"),
        (Writing, "DROP STABLE farm.s"),
        (Writing, "FLUSH DATABASE farm"),
        (Writing, "COMPACT DATABASE farm"),
        (Writing, "TRIM DATABASE farm"),
        (CreateDb, "CREATE DATABASE more VGROUPS 1"),
        (Owner, "ALTER DATABASE more KEEP 100"),
        (Owner, "CREATE TOPIC news AS DATABASE more"),
        (Owner, "DROP CONSUMER GROUP IF EXISTS g ON news"),
        (Owner, "DROP TOPIC news"),
        (Owner, "DROP DATABASE more"),
        (Owner, "SELECT * FROM farm.roots"),
        (Owner, "SHOW CREATE VIEW farm.roots"),
        (Owner, "CREATE OR REPLACE VIEW farm.roots AS SELECT 2"),
        (Owner, "DROP VIEW farm.roots"),
        (Root, "CREATE USER ada PASS 'Open-sesame1'"),
        (Root, "ALTER USER ada PASS 'Another-one2'"),
        (Root, "ALTER USER ada CREATEDB 1"),
        (Root, "GRANT ALL ON *.* TO ada"),
        (Root, "REVOKE READ ON *.* FROM ada"),
        (Root, "DROP USER ada"),
        (Root, "BALANCE VGROUP LEADER"),
        (Root, "BALANCE VGROUP"),
        (Root, "SPLIT VGROUP 1"),
    ] {
        check(&server, sql, need, |login| http(&server, login, "POST", "/rest/sql", sql.as_bytes()));
    }

    // Any right on a table lets its user see what it is.
    let ada = Visitor::create(&server, "ada", &["ALL ON vault.*"]);
    let looks = [
        "USE farm",
        "DESCRIBE farm.pumps",
        "SHOW farm.TABLES",
        "SHOW farm.VGROUPS",
        "SHOW farm.ALIVE",
        "SHOW CREATE DATABASE farm",
        "SHOW CREATE TABLE farm.n1",
        "SHOW TAGS FROM farm.n1",
        "SHOW INDEXES FROM farm.pumps",
    ];
    looks.iter().for_each(|sql| ada.is_denied(sql));
    server.sql("GRANT ALTER ON farm.pumps TO ada");
    looks.iter().for_each(|sql| drop(ada.sql(sql)));
    ada.sql("ALTER STABLE farm.pumps ADD COLUMN more INT");
    for sql in ["ALTER USER ada SYSINFO 1", "ALTER USER root PASS 'Another-one2'", "KILL QUERY '1:1'"] {
        ada.is_denied(sql);
    }

    // One node cannot carry these out even for root, so only their refusal is tried.
    server.sql("GRANT ALL ON *.* TO ada");
    let before = state(&server);
    for sql in [
        &format!("CREATE DNODE '127.0.0.1:{}'", server.line_port()),
        "DROP DNODE 1",
        "RESTORE DNODE 1",
        "KILL TRANSACTION 1",
        "CREATE MNODE ON DNODE 1",
        "DROP MNODE ON DNODE 1",
        "REDISTRIBUTE VGROUP 1 DNODE 1",
    ] {
        ada.is_denied(sql);
    }
    assert_eq!(state(&server), before);
}

#[test]
fn every_http_route() {
    let server = server();
    let snappy = |message: &[u8]| prometheus::deflate(message, 1 << 16).flatten().collect::<Vec<u8>>();
    let (mut samples, mut query) = (Vec::new(), vec![1 << 3 | 2]);
    prometheus::encode_series(&[("__name__", "up")].into(), &[Sample { timestamp_ms: 5, value: 1.0 }], &mut samples);
    // From 0 to 9 ms, where the label `a` is `b`.
    varint::put_bytes(&mut query, b"\x08\x00\x10\x09\x1A\x06\x12\x01a\x1A\x01b");
    let (samples, query) = (snappy(&samples), snappy(&query));
    for (need, method, path, body) in [
        (Reading, "POST", "/rest/sql/farm", &b"SELECT * FROM notes"[..]),
        (Writing, "POST", "/rest/upload?db=farm&table=notes", b"5,5\n"),
        (Writing, "POST", "/influxdb/v1/write?db=farm", b"a v=1"),
        (CreateDb, "POST", "/influxdb/v1/write?db=made", b"a v=1"),
        (Writing, "POST", "/write?db=farm", b"a v=2"),
        (Writing, "POST", "/api/v2/write?bucket=farm", b"b v=1"),
        (Writing, "POST", "/api/v3/write_lp?db=farm", b"c v=1"),
        (Writing, "POST", "/opentsdb/v1/put/telnet/farm", b"d 1700000000 1 k=v"),
        (
            Writing,
            "POST",
            "/opentsdb/v1/put/json/farm",
            br#"{"metric":"e","timestamp":1700000000,"value":1,"tags":{"k":"v"}}"#,
        ),
        (Writing, "POST", "/prometheus/v1/remote_write/farm", &samples),
        (Reading, "POST", "/prometheus/v1/remote_read/farm", &query),
        (Need::Login, "GET", "/query?q=SHOW+DATABASES", b""),
        (CreateDb, "GET", "/query?q=CREATE+DATABASE+one", b""),
        (Owner, "POST", "/query", b"q=DROP+DATABASE+one"),
        (Need::Login, "GET", "/api/v3/configure/database", b""),
        (CreateDb, "POST", "/api/v3/configure/database", br#"{"db":"two"}"#),
        (Owner, "DELETE", "/api/v3/configure/database?db=two", b""),
    ] {
        check(&server, path, need, |login| http(&server, login, method, path, body));
    }
    for path in ["/rest/login/root/wrong", "/rest/login/nobody/taosdata", "/query?q=SHOW+DATABASES&u=root&p=wrong"] {
        assert_eq!(server.get(path).status, 401, "{path}");
    }
    // These need no login, and so must tell nothing of the data.
    for path in ["/-/ping", "/ping", "/health", "/ready", "/metrics"] {
        let reply = server.get(path);
        assert!(reply.status < 300 && !reply.text().contains("farm"), "{path}");
    }
}

#[test]
fn every_native_request() {
    let server = server();
    let row = || Batch::new(vec![Values::Int(vec![7]).into(), Values::Int(vec![7]).into()], 1);
    let insert = |supertable: Option<&str>, name: &str| Insert {
        database: Some("farm".into()),
        supertable: supertable.map(Into::into),
        columns: Vec::new(),
        tables: vec![TableRows { name: name.into(), tags: Vec::new(), rows: 1 }],
        rows: row(),
    };
    server.sql("CREATE TOPIC news AS DATABASE farm");
    let subscribe = Subscribe { topics: vec!["news".into()], ..Subscribe::default() };
    let finish = backup::Finish { accounts: b"{}".to_vec(), creates_users: true };
    let sql = |sql: &str| Request::Sql(Statement { sql: sql.into() }.into());
    for (name, need, request) in [
        ("query", Reading, sql("SELECT * FROM farm.notes")),
        ("statement", Writing, sql("INSERT INTO farm.notes VALUES (6, 6)")),
        ("columns", Writing, Request::Insert(insert(None, "notes").into())),
        ("columns for a new child", Writing, Request::Insert(insert(Some("pumps"), "new").into())),
        ("columns for a leader", Writing, Request::InsertAtLeader(insert(None, "n1").into())),
        ("lines", Writing, Request::WriteLines(lines("farm", "m v=1").into())),
        ("a backup", Root, Request::Backup(backup::Call::Describe.into())),
        ("a backup's rows", Root, Request::Backup(backup::Call::Open { vgroup: 1 }.into())),
        ("a restore", Root, Request::Backup(backup::Call::Finish(finish.into()).into())),
        ("a subscription", Need::Subscribe, Request::Consume(Call::Subscribe(subscribe.into()).into())),
    ] {
        check(&server, name, need, |login| ask_natively(&server, login, &request));
    }

    // Any right in a database lets its user ask where the leaders are.
    let locate = Request::Locate(Locate { database: Some("farm".into()) }.into());
    let [right, wrong] = [PASSWORD, "Wrong-guess3"].map(|password| Credentials::new(STRANGER, password));
    let refusals = [None, Some(&wrong), Some(&right)].map(|login| ask_natively(&server, login, &locate));
    assert_eq!(refusals, [Refused::NoLogin, Refused::WrongLogin, Refused::NotPermitted].map(Err));
    server.sql(&format!("GRANT WRITE ON farm.notes TO {STRANGER}"));
    assert_eq!(ask_natively(&server, Some(&right), &locate), Ok(()));
}

fn ask_natively(server: &Server, login: Login, request: &Request) -> Verdict {
    let mut stream = open(server.port(), "");
    if let Some(Credentials { user, password }) = login.cloned() {
        let login = native::Login { version: native::PROTOCOL_VERSION, user, password, database: None, zone: None };
        first_reply(&mut stream, &Request::Login(login.into()))?;
    }
    first_reply(&mut stream, request)
}

fn first_reply(stream: &mut TcpStream, request: &Request) -> Verdict {
    stream.write_all(Frame::new(request).as_bytes()).unwrap();
    let mut header = [0; HEADER_BYTES];
    stream.read_exact(&mut header).unwrap();
    let mut body = vec![0; frame::body_len(&header).unwrap()];
    stream.read_exact(&mut body).unwrap();
    match Frame::<Reply>::verify_copy(&[&header[..], &body].concat()).unwrap().to_message() {
        Reply::Failed(error) => by_code(error.code.0.into(), error),
        Reply::Written(written) if written.refused_lines > 0 => Err(Refused::Otherwise(format!("{written:?}"))),
        _ => Ok(()),
    }
}

/// A message. Those about a statement or a result name the last one that the server gave.
enum Step {
    Text(&'static str, Json),
    Binary(u64, Vec<u8>),
}

/// Without a login, every step is sent and must be refused. With one, the first refusal counts.
fn converse(server: &Server, login: Login, steps: &[Step]) -> Verdict {
    let url = format!("ws://127.0.0.1:{}/ws", server.http_port());
    let (mut socket, mut id) = (tungstenite::client(url, open(server.http_port(), "")).unwrap().0, 0);
    let Some(Credentials { user, password }) = login else {
        let mut verdicts = steps.iter().map(|step| take(&mut socket, &mut id, step));
        return verdicts.find(|verdict| *verdict != Err(Refused::NoLogin)).unwrap_or(Err(Refused::NoLogin));
    };
    take(&mut socket, &mut id, &Step::Text("conn", json!({ "user": user, "password": password })))?;
    steps.iter().try_for_each(|step| take(&mut socket, &mut id, step))
}

fn take(socket: &mut WebSocket<TcpStream>, id: &mut u64, step: &Step) -> Verdict {
    let message = match step {
        Step::Text(action, args) => {
            let mut args = args.clone();
            args["id"] = json!(*id);
            Message::text(json!({ "action": action, "args": args }).to_string())
        }
        Step::Binary(action, body) => {
            Message::binary([&[1, *id, *action].map(u64::to_le_bytes).concat(), &body[..]].concat())
        }
    };
    socket.send(message).unwrap();
    match std::iter::repeat_with(|| socket.read().unwrap()).find(|message| !message.is_ping()).unwrap() {
        Message::Text(text) => {
            let reply: Json = serde_json::from_str(&text).unwrap();
            *id = ["result_id", "stmt_id", "id"]
                .iter()
                .find_map(|key| reply[key].as_u64().filter(|&id| id > 0))
                .unwrap_or(*id);
            by_code(reply["code"].as_u64().unwrap(), reply)
        }
        // The reply to `fetch_raw_block` starts with ones, and has its code further on.
        other => match other.into_data() {
            bytes if bytes.starts_with(&[0xFF; 8]) => {
                by_code(u32::from_le_bytes(bytes[34..38].try_into().unwrap()).into(), String::from_utf8_lossy(&bytes))
            }
            _ => Ok(()),
        },
    }
}

#[test]
fn every_websocket_action() {
    use Step::{Binary, Text};
    let server = server();
    let bare = |action| Text(action, json!({}));
    let with_sql = |action, sql: &str| Text(action, json!({ "sql": sql }));
    let binary_sql =
        |action, sql: &str| Binary(action, [&[1, 0], &(sql.len() as u32).to_le_bytes()[..], sql.as_bytes()].concat());
    let schemaless = |protocol: u8, data: &str| Text("insert", json!({ "protocol": protocol, "data": data }));
    let ints = |data_type, value| (data_type, Values::Int(vec![value]).into());
    let raw_block = |time: i64| {
        let mut bytes = Vec::new();
        let row = Batch::new(vec![Values::Int(vec![time]).into(), Values::Int(vec![1]).into()], 1);
        block::encode(&[DataType::Timestamp, DataType::Int], &row, &mut bytes).unwrap();
        bytes
    };
    let to_notes = |action, time, fields: &str| {
        Binary(action, [b"\x01\0\0\0\x05\0notes", &raw_block(time)[..], fields.as_bytes()].concat())
    };
    let bind_tables = |columns| {
        let table = bind::Table { name: None, tags: Vec::new(), columns };
        Binary(9, [&[1, 0, 0xFF, 0xFF, 0xFF, 0xFF], &bind::encode(&[table])[..]].concat())
    };
    let in_farm = || with_sql("query", "USE farm");
    let (select, insert) = ("SELECT * FROM farm.notes WHERE n > ?", "INSERT INTO farm.notes VALUES (?, ?)");
    for (need, steps) in [
        (Need::Login, vec![bare("get_current_db"), bare("get_server_info"), bare("get_connection_info")]),
        (Need::Login, vec![Text("options_connection", json!({ "options": [{ "option": 1, "value": "UTC" }] }))]),
        (Need::Login, vec![binary_sql(10, "SELECT 1"), bare("stmt2_init"), bare("stmt2_close")]),
        (
            Reading,
            vec![with_sql("query", "SELECT * FROM farm.notes"), bare("num_fields"), bare("fetch"), bare("fetch_block")],
        ),
        (Reading, vec![binary_sql(6, "SELECT * FROM farm.pumps"), Binary(7, vec![1, 0])]),
        (Writing, vec![binary_sql(6, "INSERT INTO farm.notes VALUES (20, 1)")]),
        (Writing, vec![in_farm(), schemaless(1, "a v=1")]),
        (Writing, vec![in_farm(), schemaless(2, "b 1700000000 1 k=v")]),
        (
            Writing,
            vec![in_farm(), schemaless(3, r#"{"metric":"c","timestamp":1700000000,"value":1,"tags":{"k":"v"}}"#)],
        ),
        (Writing, vec![in_farm(), to_notes(4, 21, "")]),
        (Writing, vec![in_farm(), to_notes(5, 22, &["ts", "n"].map(|name| format!("{name:\0<72}")).concat())]),
        (
            Writing,
            vec![
                bare("init"),
                with_sql("prepare", "INSERT INTO ? USING farm.pumps TAGS (?) VALUES (?, ?)"),
                bare("get_tag_fields"),
                bare("get_col_fields"),
                bare("stmt_num_params"),
                bare("stmt_get_param"),
                Text("set_table_name", json!({ "name": "w1" })),
                Text("set_tags", json!({ "tags": ["west"] })),
                Text("bind", json!({ "columns": [[23], [1]] })),
                bare("add_batch"),
                bare("exec"),
            ],
        ),
        (
            Writing,
            vec![bare("init"), with_sql("prepare", insert), Binary(2, raw_block(24)), bare("add_batch"), bare("exec")],
        ),
        (
            Reading,
            vec![
                bare("init"),
                with_sql("prepare", select),
                Text("bind", json!({ "columns": [[0]] })),
                bare("exec"),
                bare("use_result"),
            ],
        ),
        (
            Writing,
            vec![
                bare("stmt2_init"),
                with_sql("stmt2_prepare", insert),
                bind_tables(vec![ints(DataType::Timestamp, 25), ints(DataType::Int, 1)]),
                bare("stmt2_exec"),
            ],
        ),
        (
            Reading,
            vec![
                bare("stmt2_init"),
                with_sql("stmt2_prepare", select),
                bind_tables(vec![ints(DataType::Int, 0)]),
                bare("stmt2_exec"),
                bare("stmt2_result"),
            ],
        ),
    ] {
        let name = |step: &Step| match step {
            Text(action, args) => format!("{action} {args}"),
            Binary(action, _) => format!("binary {action}"),
        };
        check(&server, &steps.iter().map(name).collect::<Vec<_>>().join(", "), need, |login| {
            converse(&server, login, &steps)
        });
    }
    // With a login these have no reply, or need more than the table gives them.
    let rest = [bare("free_result"), bare("close"), Binary(1, raw_block(1))];
    assert_eq!(converse(&server, None, &rest), Err(Refused::NoLogin));
}
