//! `POST /influxdb/v1/write`. The body goes from hyper's read buffer straight into the line parser.
//!
//! Invariant: 204 means that every line is stored, and 400 with a line number that every other line is. A 5xx means
//! that the request should be sent again, so it is never given for what is wrong with the request itself.

use hyper::StatusCode;
use tidemill_core::{Code, Error, error};

use super::reply::{self, Body, Refusal, Reply};
use super::request::Request;
use crate::front::{Connection, Front, metrics};
use crate::ingest::{WriteOptions, WriteReport};

/// After inflating. A body is parsed as it arrives, so this bounds time rather than memory.
const BODY_BYTES_MAX: usize = 512 << 20;

pub async fn write(front: &Front, connection: &Connection, request: &mut Request) -> Reply {
    match store(front, connection, request).await {
        Ok(report) if report.refused_lines == 0 => reply::empty(StatusCode::NO_CONTENT),
        Ok(report) => refuse_lines(report),
        Err(refusal) => refuse(refusal, None),
    }
}

async fn store(front: &Front, connection: &Connection, request: &mut Request) -> Result<WriteReport, Refusal> {
    let user = request.log_in(front, connection).await?;
    let mut writer = front.lines.writer(&user, options(request)?);
    request.read_body(BODY_BYTES_MAX, body_too_long, async |lines| writer.push(lines).await).await?;
    let report = writer.finish().await?;
    metrics::STORED_LINES.add(report.stored_lines);
    metrics::REFUSED_LINES.add(report.refused_lines);
    Ok(report)
}

fn options(request: &Request) -> Result<WriteOptions, Refusal> {
    let database = request.parameter("db").ok_or_else(|| error!(BAD_PARAMETER, "name the database with ?db=NAME"))?;
    request.number::<i64>("req_id", "a 64-bit integer")?;
    Ok(WriteOptions {
        database: database.into_owned(),
        nanos_per_unit: request.parsed("precision", "h, m, s, ms, us or ns", nanos_per_unit)?.unwrap_or(1),
        ttl_days: request.number("ttl", "a number of days")?.unwrap_or(0),
        table_name_key: request.parameter("table_name_key").map(Into::into),
    })
}

fn nanos_per_unit(precision: &str) -> Option<i64> {
    match precision {
        "h" => Some(3_600_000_000_000),
        "m" => Some(60_000_000_000),
        "s" => Some(1_000_000_000),
        "ms" => Some(1_000_000),
        "u" | "us" | "\u{B5}" | "\u{B5}s" | "\u{3BC}" | "\u{3BC}s" => Some(1_000),
        "n" | "ns" => Some(1),
        _ => None,
    }
}

fn body_too_long() -> Error {
    error!(BAD_PARAMETER, "the body is longer than {} MiB; split it into several requests", BODY_BYTES_MAX >> 20)
}

fn is_the_servers_fault(error: &Error) -> bool {
    error.is_retryable() || matches!(error.code, Code::INTERNAL | Code::DAMAGED | Code::OUT_OF_MEMORY)
}

fn refuse_lines(report: WriteReport) -> Reply {
    if let Some((_, error)) = report.refusals.iter().find(|(_, error)| is_the_servers_fault(error)) {
        return refuse(error.clone().into(), None);
    }
    // Agents know by the words "partial write" that sending the batch again would not help.
    let total = report.stored_lines + report.refused_lines;
    let mut message = format!("partial write: {} of {total} lines refused", report.refused_lines);
    report.refusals.iter().for_each(|(line, error)| message += &format!("; line {line}: {error}"));
    refuse(Error::new(Code::BAD_LINE, message).into(), Some(&report))
}

fn refuse(Refusal { status, error }: Refusal, report: Option<&WriteReport>) -> Reply {
    let status = status.or(reply::access_status(&error)).unwrap_or(match error.code {
        Code::OUT_OF_MEMORY => StatusCode::SERVICE_UNAVAILABLE,
        _ if is_the_servers_fault(&error) => StatusCode::INTERNAL_SERVER_ERROR,
        _ => StatusCode::BAD_REQUEST,
    });
    let code = match status {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => "forbidden",
        StatusCode::PAYLOAD_TOO_LARGE => "request too large",
        StatusCode::SERVICE_UNAVAILABLE => "unavailable",
        StatusCode::INTERNAL_SERVER_ERROR => "internal error",
        _ => "invalid",
    };
    // Clients of InfluxDB 1 read `error`; those of InfluxDB 2 and TDengine read `message`.
    let mut body = serde_json::json!({ "code": code, "message": error.message, "error": error.message });
    if let Some(report) = report {
        body["line"] = report.refusals.first().map(|(line, _)| *line).into();
        body["stored"] = report.stored_lines.into();
        body["refused"] = report.refused_lines.into();
    }
    reply::json(status, Body::whole(body.to_string()))
}
