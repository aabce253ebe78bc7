//! `POST /opentsdb/v1/put/{telnet,json}/DB`.

use hyper::StatusCode;

use super::{Call, database_in_path};
use crate::front::http::reply::{self, Body, Refusal, Reply};
use crate::ingest::Format;

pub async fn put(mut call: Call<'_>, format: Format, database: &str) -> Reply {
    let storing = async {
        let user = call.log_in().await?;
        let options = call.write_options(database_in_path(database)?)?;
        let report = call.write(&user, format, options).await?;
        report.failure(format).map_or(Ok(reply::empty(StatusCode::NO_CONTENT)), |error| Err(error.into()))
    };
    storing.await.unwrap_or_else(|refusal: Refusal| {
        let status = refusal.status_for_agents();
        let body = serde_json::json!({ "code": status.as_u16(), "message": refusal.error.message });
        reply::json(status, Body::whole(body.to_string()))
    })
}
