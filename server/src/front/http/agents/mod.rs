//! The routes of agents that were made for other databases: InfluxDB's, OpenTSDB's and Prometheus's.
//!
//! Invariant: success means that everything is stored, and "partial write" that everything else is. A 5xx means that
//! the request should be sent again, so it is never given for what is wrong with the request itself.

mod databases;
mod influx;
mod opentsdb;
mod prometheus;

use std::rc::Rc;

use futures_lite::{FutureExt, StreamExt};
use hyper::{Method, StatusCode};
use percent_encoding::percent_decode_str;
use tidemill_core::memory::Reservation;
use tidemill_core::{Batch, Code, Error, Result, error};
use tidemill_sql::{Outcome, Session};

use self::influx::Api;
use super::reply::{self, Refusal, Reply};
use super::request::Request;
use super::{Progress, wrong_method};
use crate::front::{Connection, Front, User};
use crate::ingest::{Format, WriteOptions, WriteReport, is_the_servers_fault};
use crate::metrics;

/// After inflating. A body is parsed as it arrives, so this bounds time rather than memory.
const BODY_BYTES_MAX: usize = 512 << 20;

/// One request, with the connection that it came on.
struct Call<'a> {
    front: &'a Rc<Front>,
    connection: &'a Rc<Connection>,
    request: &'a mut Request,
}

/// `None` if the path is none of these routes'.
pub async fn route(
    front: &Rc<Front>,
    connection: &Rc<Connection>,
    progress: &Rc<Progress>,
    request: &mut Request,
    segments: &[&str],
) -> Option<Reply> {
    let method = request.head.method.clone();
    let (reads, posts) = (method == Method::GET || method == Method::HEAD, method == Method::POST);
    let call = Call { front, connection, request };
    // Boxed, so that a connection is only as large as its own route's state.
    let posted = match *segments {
        ["write"] | ["influxdb", "v1", "write"] => influx::write(call, Api::One).boxed_local(),
        ["api", "v2", "write"] => influx::write(call, Api::Two).boxed_local(),
        ["api", "v3", "write_lp"] => influx::write(call, Api::Three).boxed_local(),
        ["opentsdb", "v1", "put", "telnet", database] => opentsdb::put(call, Format::Telnet, database).boxed_local(),
        ["opentsdb", "v1", "put", "json", database] => opentsdb::put(call, Format::Json, database).boxed_local(),
        ["prometheus", "v1", "remote_write", database] => prometheus::write(call, database).boxed_local(),
        ["prometheus", "v1", "remote_read", database] => prometheus::read(call, progress, database).boxed_local(),
        ["query"] if posts || method == Method::GET => return Some(databases::query(call).boxed_local().await),
        ["api", "v3", "configure", "database"] if reads || posts || method == Method::DELETE => {
            return Some(databases::configure(call).boxed_local().await);
        }
        ["ping"] if reads => return Some(influx::ping()),
        ["health"] if reads => return Some(influx::status("pass")),
        ["ready"] if reads => return Some(influx::status("ready")),
        ["query"] => return Some(wrong_method("GET, POST")),
        ["api", "v3", "configure", "database"] => return Some(wrong_method("GET, POST, DELETE")),
        ["ping" | "health" | "ready"] => return Some(wrong_method("GET")),
        _ => return None,
    };
    Some(if posts { posted.await } else { wrong_method("POST") })
}

impl Call<'_> {
    async fn log_in(&self) -> Result<User, Refusal> {
        self.request.log_in(self.front, self.connection).await
    }

    /// With the parameters that every format takes.
    fn write_options(&self, database: String) -> Result<WriteOptions, Refusal> {
        self.request.number::<i64>("req_id", "a 64-bit integer")?;
        Ok(WriteOptions {
            ttl_days: self.request.number("ttl", "a number of days")?.unwrap_or(0),
            table_name_key: self.request.parameter("table_name_key").map(Into::into),
            ..WriteOptions::new(database)
        })
    }

    /// Passes the body from hyper's read buffer straight to a writer.
    async fn write(&mut self, user: &User, format: Format, options: WriteOptions) -> Result<WriteReport, Refusal> {
        let too_long = || {
            error!(
                BAD_PARAMETER,
                "the body is longer than {} MiB; split it into several requests",
                BODY_BYTES_MAX >> 20
            )
        };
        let mut writer = self.front.lines.writer_of(format, user, options);
        self.request.read_body(BODY_BYTES_MAX, too_long, async |bytes| writer.push(bytes).await).await?;
        let report = writer.finish().await?;
        metrics::count_write(&report);
        Ok(report)
    }

    /// The whole body, with the memory that it takes.
    async fn gather(&mut self, bytes_max: usize, too_long: fn() -> Error) -> Result<(Vec<u8>, Reservation), Refusal> {
        self.request.read_whole(self.connection, bytes_max, too_long).await
    }
}

/// Runs a statement as a listed query, and hands each batch of its result to `consume`.
async fn execute(
    front: &Front,
    connection: &Connection,
    session: &mut Session,
    sql: &str,
    mut consume: impl AsyncFnMut(Batch) -> Result<()>,
) -> Result<()> {
    let query = front.queries.register(connection.id, session, sql);
    let running = async {
        if let Outcome::Rows(mut rows) = session.execute(sql).await? {
            while let Some(batch) = rows.batches.try_next().await? {
                consume(batch).await?;
            }
        }
        Ok(())
    };
    query.run(running).await
}

/// A database's name as a path gives it. Like the parameter `db`, it is exact.
fn database_in_path(segment: &str) -> Result<String> {
    let name = percent_decode_str(segment).decode_utf8();
    name.map(Into::into).map_err(|_| error!(BAD_PARAMETER, "the database's name is not UTF-8; percent-encode it so"))
}

impl Refusal {
    /// The status from which an agent learns whether to send the request again.
    fn status_for_agents(&self) -> StatusCode {
        self.status.or(reply::access_status(&self.error)).unwrap_or(match self.error.code {
            Code::OUT_OF_MEMORY | Code::TIMED_OUT | Code::UNREACHABLE => StatusCode::SERVICE_UNAVAILABLE,
            _ if is_the_servers_fault(&self.error) => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::BAD_REQUEST,
        })
    }
}
