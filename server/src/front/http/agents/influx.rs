//! The write routes of InfluxDB 1, 2 and 3, and those by which their clients see that a server lives.

use hyper::StatusCode;
use hyper::header::HeaderValue;
use serde_json::json;
use tidemill_core::{Code, bail, error};

use super::Call;
use crate::front::http::reply::{self, Body, Refusal, Reply};
use crate::ingest::{Format, WriteOptions, WriteReport, nanos_per_unit};

/// The release of InfluxDB whose routes are most like ours: it has both `/query` and `/api/v2/write`.
const VERSION: &str = concat!("1.8.10-tidemill-", env!("CARGO_PKG_VERSION"));

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Api {
    One,
    Two,
    Three,
}

pub async fn write(mut call: Call<'_>, api: Api) -> Reply {
    let storing = async {
        let user = call.log_in().await?;
        call.write(&user, Format::Line, options(&call, api)?).await
    };
    match storing.await.map(|report| (report.failure(Format::Line), report)) {
        Ok((None, _)) => identified(reply::empty(StatusCode::NO_CONTENT)),
        Ok((Some(error), report)) if error.code == Code::BAD_LINE => refuse(error.into(), Some(&report)),
        Ok((Some(error), _)) => refuse(error.into(), None),
        Err(refusal) => refuse(refusal, None),
    }
}

fn options(call: &Call, api: Api) -> Result<WriteOptions, Refusal> {
    let (request, key) = (&*call.request, if api == Api::Two { "bucket" } else { "db" });
    let name = request.parameter(key).ok_or_else(|| error!(BAD_PARAMETER, "name the database with ?{key}=NAME"))?;
    // A bucket may be `database/policy`. A database here has one policy, its KEEP, as it has for `rp`.
    let database = name.split_once('/').filter(|_| api == Api::Two).map_or(&*name, |(database, _)| database);
    if api == Api::Three && request.parameter("accept_partial").is_some() && !request.switch("accept_partial")? {
        bail!(UNSUPPORTED, "good lines are stored even beside bad ones; leave out accept_partial=false");
    }
    let default_unit = if api == Api::Three { WriteOptions::UNIT_BY_MAGNITUDE } else { 1 };
    let unit = request.parsed("precision", "h, m, s, ms, us, ns or auto", nanos_per_unit)?;
    Ok(WriteOptions { nanos_per_unit: unit.unwrap_or(default_unit), ..call.write_options(database.to_owned())? })
}

pub fn ping() -> Reply {
    identified(reply::empty(StatusCode::NO_CONTENT))
}

pub fn status(status: &str) -> Reply {
    let body = json!({ "name": "tidemill", "status": status, "message": "ready for writes", "version": VERSION });
    answer(StatusCode::OK, &body)
}

pub fn answer(status: StatusCode, body: &serde_json::Value) -> Reply {
    identified(reply::json(status, Body::whole(body.to_string())))
}

/// Clients read the server's version from any reply.
fn identified(mut reply: Reply) -> Reply {
    reply.headers_mut().insert("x-influxdb-version", HeaderValue::from_static(VERSION));
    reply.headers_mut().insert("x-influxdb-build", HeaderValue::from_static("Tidemill"));
    reply
}

pub fn refuse(refusal: Refusal, report: Option<&WriteReport>) -> Reply {
    let (status, message) = (refusal.status_for_agents(), refusal.error.message);
    let code = match status {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => "forbidden",
        StatusCode::NOT_FOUND => "not found",
        StatusCode::CONFLICT => "conflict",
        StatusCode::PAYLOAD_TOO_LARGE => "request too large",
        StatusCode::SERVICE_UNAVAILABLE => "unavailable",
        StatusCode::INTERNAL_SERVER_ERROR => "internal error",
        _ => "invalid",
    };
    // Clients of InfluxDB 1 and 3 read `error`; those of InfluxDB 2 and TDengine read `message`.
    let mut body = json!({ "code": code, "message": message, "error": message });
    if let Some(report) = report {
        body["line"] = report.refusals.first().map(|(line, _)| *line).into();
        body["stored"] = report.stored_lines.into();
        body["refused"] = report.refused_lines.into();
    }
    answer(status, &body)
}
