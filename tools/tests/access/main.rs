//! Who gets in, what they may do, and what a slow or broken peer can hold.

mod defaults;
mod entries;
mod peers;
mod rights;
#[path = "../support/mod.rs"]
pub mod support;
mod tls;
mod users;

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use serde_json::Value;
use support::{PATIENCE, Reply, Server, SqlError, Table, run};
use tidemill_core::{Code, Precision};
use tidemill_net::credentials::Credentials;
use tidemill_net::driver::{Client, Settings};
use tidemill_net::native::Lines;

const PASSWORD: &str = "Open-sesame1";

/// A client of the HTTP port that is not root.
struct Visitor<'a> {
    server: &'a Server,
    authorization: String,
}

impl<'a> Visitor<'a> {
    fn new(server: &'a Server, user: &str, password: &str) -> Self {
        Self { server, authorization: format!("Basic {}", Credentials::new(user, password).to_basic()) }
    }

    /// A new user with [`PASSWORD`]. Each grant is what stands between GRANT and TO.
    fn create(server: &'a Server, user: &str, grants: &[&str]) -> Self {
        server.sql(&format!("CREATE USER {user} PASS '{PASSWORD}'"));
        for grant in grants {
            server.sql(&format!("GRANT {grant} TO {user}"));
        }
        Self::new(server, user, PASSWORD)
    }

    fn post(&self, path: &str, body: &str) -> Reply {
        self.server.try_send("POST", path, &[("Authorization", &self.authorization)], body.as_bytes()).unwrap()
    }

    fn try_sql(&self, sql: &str) -> Result<Table, SqlError> {
        self.post("/rest/sql", sql).table()
    }

    #[track_caller]
    fn sql(&self, sql: &str) -> Value {
        match self.try_sql(sql) {
            Ok(table) => table.rows.into(),
            Err(error) => panic!("{sql}\nfailed: {error:?}"),
        }
    }

    /// Gives the message.
    #[track_caller]
    fn fails(&self, code: Code, sql: &str) -> String {
        let error = self.try_sql(sql).expect_err(sql);
        assert_eq!(Code(error.code), code, "{sql}\nfailed with: {}", error.message);
        error.message
    }

    #[track_caller]
    fn is_denied(&self, sql: &str) {
        self.fails(Code::NOT_PERMITTED, sql);
    }
}

/// `farm.pumps` has the children `n1` and `n2` in the north and `s1` in the south, with the flows 1, 2 and 4.
fn server_with_farm() -> Server {
    let server = Server::start();
    for sql in [
        "CREATE DATABASE farm KEEP 36500 VGROUPS 2",
        "CREATE STABLE farm.pumps (ts TIMESTAMP, flow INT) TAGS (site VARCHAR(16))",
        "INSERT INTO farm.pumps (tbname, site, ts, flow) VALUES ('n1', 'north', 1, 1) ('n2', 'north', 1, 2) ('s1', 'south', 1, 4)",
        "CREATE TABLE farm.notes (ts TIMESTAMP, n INT)",
        "INSERT INTO farm.notes VALUES (1, 8)",
        "CREATE DATABASE vault KEEP 36500 VGROUPS 1",
        "CREATE TABLE vault.gold (ts TIMESTAMP, bars INT)",
        "INSERT INTO vault.gold VALUES (1, 16)",
    ] {
        server.sql(sql);
    }
    server
}

fn settings(server: &Server, user: &str, password: &str) -> Settings {
    let (user, password) = (user.to_owned(), password.to_owned());
    Settings { port: server.port(), user, password, reply_timeout: Some(PATIENCE), ..Settings::default() }
}

fn driver(server: &Server, user: &str, password: &str) -> tidemill_core::Result<Client> {
    Client::connect(&settings(server, user, password))
}

fn lines(database: &str, text: &str) -> Lines {
    Lines {
        database: database.into(),
        precision: Precision::Nanos,
        ttl_days: 0,
        table_name_key: None,
        text: text.into(),
    }
}

fn restart_with_root_password(server: &mut Server, password: &str) {
    let mut command = server.command();
    command.env("TIDEMILL_ROOT_PASSWORD", password);
    server.restart_as(command);
}

/// A bare connection on which `bytes` have been sent.
fn open(port: u16, bytes: impl AsRef<[u8]>) -> TcpStream {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(bytes.as_ref()).unwrap();
    stream
}

/// What the server sends before it ends the connection, which it must.
#[track_caller]
fn read_to_close(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    let outcome = stream.read_to_end(&mut bytes).map_err(|fault| fault.kind());
    assert!(matches!(outcome, Ok(_) | Err(std::io::ErrorKind::ConnectionReset)), "{outcome:?}");
    String::from_utf8_lossy(&bytes).into_owned()
}

#[track_caller]
fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text:.2000}");
}
