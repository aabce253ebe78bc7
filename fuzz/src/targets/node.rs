//! Targets that need a whole node, which runs in this process on loopback so that its coverage counts.
//!
//! Invariant: only statements that read or insert are run. No input can name a host, a file or a user to the node.

use std::io::Read;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use tidemill_net::prometheus;
use tidemill_server::Node;
use tidemill_server::config::Given;
use tidemill_sql::ast::Statement;
use tidemill_sql::parser::parse_statement;

use super::{Target, agents, line, seeds};

/// A statement is parsed, and then bound and run over the tables of the conformance script that its first byte picks.
pub const SQL: Target = Target { seeds: sql_seeds, check: sql };
/// A write in the format that its first byte picks is stored or refused, and never blamed on the server.
pub const INGEST: Target = Target { seeds: ingest_seeds, check: ingest };

const ROUTES: [&str; 6] = [
    "/write?db=w",
    "/api/v3/write_lp?db=w&table_name_key=k",
    "/opentsdb/v1/put/telnet/w",
    "/opentsdb/v1/put/json/w",
    "/prometheus/v1/remote_write/w",
    "/prometheus/v1/remote_read/w",
];
/// Schemas only grow, so they are thrown away from time to time.
const WRITES_PER_DATABASE: usize = 500;
const REPLY_BYTES_MAX: u64 = 256 << 10;

static NODE: LazyLock<Client> = LazyLock::new(Client::of_new_node);
static DATABASES: LazyLock<usize> = LazyLock::new(load_scripts);

struct Client {
    agent: ureq::Agent,
    port: u16,
}

impl Client {
    fn of_new_node() -> Self {
        let listeners = [(); 3].map(|()| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap());
        let [port, http_port, line_port] = listeners.map(|listener| Some(listener.local_addr().unwrap().port()));
        let given = Given {
            data_dir: Some(tempfile::tempdir().unwrap().keep()),
            port,
            http_port,
            line_port,
            cores: Some(1),
            memory_bytes: Some(512 << 20),
            query_timeout_seconds: Some(1),
            ..Given::default()
        };
        let config = given.resolve(&tidemill_core::runtime::allowed_cpus().unwrap()).unwrap();
        let port = config.http_port;
        std::mem::forget(Node::start(config, Default::default()).unwrap());
        Self { agent: ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build().into(), port }
    }

    /// The status and the start of the reply. libFuzzer's timer may interrupt a request, which is no fault.
    fn post(&self, path: &str, body: &[u8]) -> Option<(u16, String)> {
        let request = self.agent.post(format!("http://127.0.0.1:{}{path}", self.port));
        let reply = request.header("Authorization", "Token root:taosdata").send(body).ok()?;
        let (status, mut start) = (reply.status().as_u16(), Vec::new());
        reply.into_body().into_reader().take(REPLY_BYTES_MAX).read_to_end(&mut start).ok()?;
        Some((status, String::from_utf8_lossy(&start).into_owned()))
    }

    fn sql(&self, database: &str, statement: &str) -> Option<(u16, String)> {
        self.post(&format!("/rest/sql/{database}"), statement.as_bytes())
    }
}

/// Gives each part of a script a database, of which every other one is flushed to files.
fn load_scripts() -> usize {
    let parts = seeds::script_parts();
    for (number, part) in parts.iter().enumerate() {
        let database = format!("t{number}");
        NODE.sql("", &format!("CREATE DATABASE {database} {}", part.lines().next().unwrap_or_default()));
        for statement in seeds::steps(part, &['>', '~']) {
            if !["SELECT", "DROP"].iter().any(|verb| statement.starts_with(verb)) {
                NODE.sql(&database, statement);
            }
        }
        for line in seeds::steps(part, &['<']) {
            NODE.post(&format!("/write?db={database}"), line.as_bytes());
        }
        if number % 2 == 0 {
            NODE.sql("", &format!("FLUSH DATABASE {database}"));
        }
    }
    parts.len()
}

fn sql_seeds() -> Vec<Vec<u8>> {
    let mut all: Vec<_> = seeds::literals(&["sql/src/parser/tests.rs"]).iter().map(|sql| picked(0, sql)).collect();
    for (number, part) in seeds::script_parts().iter().enumerate() {
        all.extend(seeds::steps(part, &['>', '~']).map(|statement| picked(number, statement.as_bytes())));
    }
    // Before libFuzzer starts to time inputs.
    LazyLock::force(&DATABASES);
    all
}

fn picked(choice: usize, input: &[u8]) -> Vec<u8> {
    [&[choice as u8], input].concat()
}

fn sql(input: &[u8]) {
    let Some((&choice, Ok(text))) = input.split_first().map(|(choice, text)| (choice, str::from_utf8(text))) else {
        return;
    };
    use Statement::{Describe, Explain, Insert, Query, Show};
    if let Ok(Query(_) | Explain(_) | Describe(_) | Show(_) | Insert(_)) = parse_statement(text)
        && let Some((_, reply)) = NODE.sql(&format!("t{}", usize::from(choice) % *DATABASES), text)
    {
        assert!(!reply.starts_with(r#"{"code":65535,"#), "{reply}");
    }
}

fn ingest_seeds() -> Vec<Vec<u8>> {
    let formats = [line::seeds(), agents::opentsdb_seeds(), agents::prometheus_seeds()];
    (0..ROUTES.len()).flat_map(|route| formats[route / 2].iter().map(move |seed| picked(route, seed))).collect()
}

fn ingest(input: &[u8]) {
    static WRITES: AtomicUsize = AtomicUsize::new(0);
    let Some((&choice, body)) = input.split_first() else { return };
    if WRITES.fetch_add(1, Ordering::Relaxed).is_multiple_of(WRITES_PER_DATABASE) {
        NODE.sql("", "DROP DATABASE IF EXISTS w");
    }
    let route = ROUTES[usize::from(choice) % ROUTES.len()];
    let body = match route.starts_with("/prometheus") {
        true => prometheus::deflate(body, 1 << 16).flatten().collect(),
        false => body.to_vec(),
    };
    if let Some((status, reply)) = NODE.post(route, &body) {
        assert!(status < 500 || reply.contains("--query-timeout"), "{status}: {reply}");
    }
}
