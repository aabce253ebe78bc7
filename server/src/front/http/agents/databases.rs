//! Listing, creating and dropping databases as InfluxDB's clients do, through `/query` or InfluxDB 3's own route.
//!
//! Invariant: each is done in SQL as the user who asks, and a name reaches that SQL only in backquotes.

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Method, StatusCode};
use serde_json::{Value as Json, json};
use tidemill_core::{Batch, Code, Error, Result, bail, error};
use tidemill_net::influxql::{self, Policy, Statement};
use tidemill_sql::Session;
use tidemill_sql::expr::text::quoted_name;

use super::influx::{answer, refuse};
use super::{Call, execute};
use crate::front::http::reply::{self, Body, Refusal, Reply};

const BODY_BYTES_MAX: usize = 64 << 10;
/// The longest KEEP, which is also that of a database made by a write.
const FOR_EVER: &str = "365000d";

fn body_too_long() -> Error {
    error!(STATEMENT_TOO_LONG, "the body is longer than {} KiB; send fewer statements", BODY_BYTES_MAX >> 10)
}

/// A user's session, in a request whose body has been read.
struct Admin<'a> {
    call: Call<'a>,
    session: Session,
    body: Vec<u8>,
}

/// As in InfluxDB, a statement's own error is a result with status 200, and ends the request.
pub async fn query(call: Call<'_>) -> Reply {
    let answering = async {
        let mut admin = Admin::new(call).await?;
        let posted = || form_urlencoded::parse(&admin.body).find(|(key, _)| key == "q").map(|(_, text)| text);
        let statements = influxql::parse(&admin.call.request.parameter("q").or_else(posted).unwrap_or_default())?;
        if statements.is_empty() {
            bail!(BAD_PARAMETER, "give a statement in the parameter `q`");
        }
        let mut results = Vec::new();
        for (id, statement) in statements.into_iter().enumerate() {
            match admin.run(statement).await.map_err(Refusal::from) {
                Ok(result) => results.push(result),
                Err(refusal) if refusal.status_for_agents() != StatusCode::BAD_REQUEST => return Err(refusal),
                Err(refusal) => results.push(json!({ "error": refusal.error.message })),
            }
            results[id]["statement_id"] = id.into();
            if results[id].get("error").is_some() {
                break;
            }
        }
        Ok(answer(StatusCode::OK, &json!({ "results": results })))
    };
    answering.await.unwrap_or_else(|refusal| refuse(refusal, None))
}

/// `/api/v3/configure/database`.
pub async fn configure(call: Call<'_>) -> Reply {
    let answering = async {
        let mut admin = Admin::new(call).await?;
        let done = match admin.call.request.head.method {
            Method::POST => admin.create(&name_to_create(&admin.body)?, &Policy::default()).await,
            Method::DELETE => {
                let name = admin.call.request.parameter("db").map(|name| quoted_name(&name));
                let name = name.ok_or_else(|| error!(BAD_PARAMETER, "name the database with ?db=NAME"))?;
                admin.execute(&format!("DROP DATABASE {name}")).await.map(drop)
            }
            _ => return admin.list().await,
        };
        done.map(|()| reply::empty(StatusCode::OK)).map_err(|error| match error.code {
            Code::DATABASE_EXISTS => Refusal::new(StatusCode::CONFLICT, error),
            Code::NO_SUCH_DATABASE => Refusal::new(StatusCode::NOT_FOUND, error),
            _ => error.into(),
        })
    };
    answering.await.unwrap_or_else(|refusal| refuse(refusal, None))
}

fn name_to_create(body: &[u8]) -> Result<String> {
    let mut settings: serde_json::Map<String, Json> = serde_json::from_slice(body).unwrap_or_default();
    match settings.remove("db") {
        Some(Json::String(name)) if settings.values().all(Json::is_null) => Ok(name),
        _ => bail!(BAD_PARAMETER, r#"the body must be {{"db":"NAME"}}; for other settings use SQL's CREATE DATABASE"#),
    }
}

impl<'a> Admin<'a> {
    async fn new(mut call: Call<'a>) -> Result<Self, Refusal> {
        let session = call.front.session(call.log_in().await?, call.connection);
        let (body, _) = call.gather(BODY_BYTES_MAX, body_too_long).await?;
        Ok(Self { call, session, body })
    }

    async fn run(&mut self, statement: Statement) -> Result<Json> {
        let mut warnings = Vec::new();
        match statement {
            Statement::ShowDatabases => {
                let rows: Vec<_> = self.names().await?.into_iter().map(|name| [name]).collect();
                return Ok(json!({ "series": [{ "name": "databases", "columns": ["name"], "values": rows }] }));
            }
            Statement::DropDatabase(name) => {
                self.execute(&format!("DROP DATABASE IF EXISTS {}", quoted_name(&name))).await?;
            }
            Statement::CreateDatabase(name, policy) => match self.create(&name, &policy).await {
                Ok(()) => {
                    warnings.extend(policy.name.map(|_| "NAME has no effect: a database has one policy, its KEEP"))
                }
                Err(error) if error.code != Code::DATABASE_EXISTS => return Err(error),
                Err(_) if policy == Policy::default() => {}
                Err(_) => warnings.push("the database exists and keeps its options; change them with SQL's ALTER"),
            },
        }
        let messages: Vec<_> = warnings.into_iter().map(|text| json!({ "level": "warning", "text": text })).collect();
        Ok(if messages.is_empty() { json!({}) } else { json!({ "messages": messages }) })
    }

    async fn create(&mut self, name: &str, policy: &Policy) -> Result<()> {
        let keep = policy.duration_minutes.map_or(FOR_EVER.to_owned(), |minutes| format!("{minutes}m"));
        let mut sql = format!("CREATE DATABASE {} PRECISION 'ns' KEEP {keep}", quoted_name(name));
        sql.extend(policy.shard_minutes.map(|minutes| format!(" DURATION {minutes}m")));
        sql.extend(policy.replication.map(|replicas| format!(" REPLICA {replicas}")));
        self.execute(&sql).await.map(drop)
    }

    async fn list(&mut self) -> Result<Reply, Refusal> {
        let request = &*self.call.request;
        let read_format = |format: &str| ["json", "csv"].contains(&format).then_some(format == "csv");
        let is_csv = request.parsed("format", "json or csv", read_format)?.unwrap_or(false);
        // A dropped database is gone at once, so that column is always false.
        let shows_deleted = request.switch("show_deleted")?;
        let names = self.names().await?;
        if !is_csv {
            let row = |name| match shows_deleted {
                true => json!({ "iox::database": name, "deleted": false }),
                false => json!({ "iox::database": name }),
            };
            return Ok(answer(StatusCode::OK, &names.into_iter().map(row).collect()));
        }
        let (heading, cell) = if shows_deleted { (",deleted", ",false") } else { ("", "") };
        let rows: String = names.iter().map(|name| format!("{}{cell}\n", csv_cell(name))).collect();
        let mut reply = reply::empty(StatusCode::OK).map(|_| Body::whole(format!("iox::database{heading}\n{rows}")));
        reply.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/csv; charset=utf-8"));
        Ok(reply)
    }

    async fn names(&mut self) -> Result<Vec<String>> {
        self.execute("SHOW USER DATABASES").await
    }

    /// Gives the first column of the result, if there is one.
    async fn execute(&mut self, sql: &str) -> Result<Vec<String>> {
        let mut texts = Vec::new();
        let keep = async |batch: Batch| {
            let cells = (0..batch.rows).map(|row| batch.columns[0].value(row));
            texts.extend(cells.map(|cell| String::from_utf8_lossy(cell.as_bytes().unwrap_or_default()).into_owned()));
            Ok(())
        };
        execute(self.call.front, self.call.connection, &mut self.session, sql, keep).await?;
        Ok(texts)
    }
}

fn csv_cell(text: &str) -> String {
    if text.contains([',', '"', '\r', '\n']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text.to_owned() }
}
