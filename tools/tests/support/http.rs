//! SQL and line writes over HTTP.

use serde_json::Value;
use ureq::http::{HeaderMap, Request};

use super::PATIENCE;

/// A client of one node. It keeps its connections open between requests.
#[derive(Clone)]
pub struct Http {
    agent: ureq::Agent,
    port: u16,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// A statement's result. A write has one cell, named `affected_rows`.
#[derive(Debug, Clone, PartialEq)]
pub struct Table {
    /// Each column's name and type.
    pub columns: Vec<(String, String)>,
    pub rows: Vec<Vec<Value>>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SqlError {
    pub code: u16,
    pub message: String,
}

impl Http {
    /// `root` with the default password.
    pub const LOGIN: (&str, &str) = ("Authorization", "Basic cm9vdDp0YW9zZGF0YQ==");

    pub fn new(port: u16) -> Self {
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        Self { agent: config.timeout_recv_response(Some(2 * PATIENCE)).build().into(), port }
    }

    /// Sends exactly these headers. It fails if no whole reply comes, as when the server is killed.
    pub fn try_send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Reply, ureq::Error> {
        let request = Request::builder().method(method).uri(format!("http://127.0.0.1:{}{path}", self.port));
        let request = headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        let response = match method {
            "GET" => self.agent.run(request.body(())?),
            _ => self.agent.run(request.body(body)?),
        };
        let (head, body) = response?.into_parts();
        Ok(Reply { status: head.status.as_u16(), headers: head.headers, body: body.into_with_config().read_to_vec()? })
    }

    /// Without logging in.
    #[track_caller]
    pub fn get(&self, path: &str) -> Reply {
        self.try_send("GET", path, &[], b"").expect("no reply")
    }

    /// As root.
    pub fn try_post(&self, path: &str, body: impl AsRef<[u8]>) -> Result<Reply, ureq::Error> {
        self.try_send("POST", path, &[Self::LOGIN], body.as_ref())
    }

    /// As root.
    #[track_caller]
    pub fn post(&self, path: &str, body: impl AsRef<[u8]>) -> Reply {
        self.try_post(path, body).expect("no reply")
    }

    /// An empty `database` selects none.
    #[track_caller]
    pub fn try_sql_in(&self, database: &str, sql: &str) -> Result<Table, SqlError> {
        self.post(&format!("/rest/sql/{database}"), sql).table()
    }

    #[track_caller]
    pub fn try_sql(&self, sql: &str) -> Result<Table, SqlError> {
        self.try_sql_in("", sql)
    }

    /// The rows of a statement that must succeed, as a JSON array to compare with `json!([[..], ..])`.
    #[track_caller]
    pub fn sql_in(&self, database: &str, sql: &str) -> Value {
        match self.try_sql_in(database, sql) {
            Ok(table) => table.rows.into(),
            Err(error) => panic!("{sql:.500}\nfailed with {:#06x}: {}", error.code, error.message),
        }
    }

    #[track_caller]
    pub fn sql(&self, sql: &str) -> Value {
        self.sql_in("", sql)
    }

    /// The first cell of a query such as `SELECT count(*)`.
    #[track_caller]
    pub fn count(&self, sql: &str) -> u64 {
        self.sql(sql)[0][0].as_u64().expect("the first cell is not a count")
    }

    /// Line protocol with nanosecond timestamps, of which some may be refused.
    #[track_caller]
    pub fn try_write(&self, database: &str, lines: impl AsRef<[u8]>) -> Reply {
        self.post(&format!("/influxdb/v1/write?db={database}"), lines)
    }

    /// Line protocol with nanosecond timestamps, all of which must be stored.
    #[track_caller]
    pub fn write(&self, database: &str, lines: impl AsRef<[u8]>) {
        let reply = self.try_write(database, lines);
        assert_eq!(reply.status, 204, "{}", reply.text());
    }

    /// A counter of `GET /metrics`.
    #[track_caller]
    pub fn metric(&self, name: &str) -> u64 {
        let metrics = self.get("/metrics").text();
        metrics.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).expect("no such metric")
    }
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_slice(&self.body) {
            Ok(json) => json,
            Err(fault) => panic!("HTTP {} is not JSON ({fault}): {:.500}", self.status, self.text()),
        }
    }

    /// Reads a reply of `/rest/sql`.
    #[track_caller]
    pub fn table(&self) -> Result<Table, SqlError> {
        let mut json = self.json();
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        if json["code"] != 0 {
            return Err(SqlError { code: json["code"].as_u64().unwrap() as u16, message: text(&json["desc"]) });
        }
        let rows: Vec<Vec<Value>> = serde_json::from_value(json["data"].take()).unwrap();
        assert_eq!(json["rows"], rows.len());
        let columns = json["column_meta"].as_array().unwrap().iter().map(|meta| (text(&meta[0]), text(&meta[1])));
        let warnings = json["warnings"].as_array().into_iter().flatten().map(text).collect();
        Ok(Table { columns: columns.collect(), rows, warnings })
    }
}
