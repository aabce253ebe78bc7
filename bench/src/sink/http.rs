//! POST requests to one URL, on one connection.

use std::io::Read;
use std::time::Duration;

use serde::Deserialize;
use tidemill_net::tls::{self, Trust};
use ureq::SendBody;
use ureq::http::{Response, StatusCode};
use ureq::tls::{Certificate, TlsConfig};

use super::{BUSY_PAUSE, PATIENCE, Setback};

const REPLY_BYTES_MAX: u64 = 1 << 30;
const LIGHT_BUFFER_BYTES: usize = 16 << 10;

#[derive(Clone)]
pub struct Endpoint {
    pub url: String,
    pub content_type: &'static str,
    pub headers: Vec<(String, String)>,
    pub trust: Option<Trust>,
    pub gzip: bool,
    /// Whether requests and replies are small, so that a thousand connections need not hold large buffers.
    pub is_light: bool,
}

pub struct HttpSink {
    endpoint: Endpoint,
    agent: ureq::Agent,
}

impl HttpSink {
    pub fn new(endpoint: Endpoint) -> Self {
        // A proxy or a redirect would be measured along with the server, and would be shown the credentials.
        let mut config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).max_redirects(0);
        if endpoint.is_light {
            config = config.input_buffer_size(LIGHT_BUFFER_BYTES).output_buffer_size(LIGHT_BUFFER_BYTES);
        }
        let authorities = endpoint.trust.iter().flat_map(Trust::authorities);
        let roots = authorities.map(|authority| Certificate::from_der(authority).to_owned());
        let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(tls::provider()).root_certs(roots.into());
        let config = config.tls_config(tls.build()).timeout_connect(Some(Duration::from_secs(10)));
        let config = config.timeout_send_body(Some(PATIENCE)).timeout_recv_response(Some(PATIENCE));
        Self { endpoint, agent: config.timeout_recv_body(Some(PATIENCE)).build().into() }
    }

    /// Gives the body of a reply whose status tells of success.
    pub fn post(&self, length: usize, mut body: impl Read) -> Result<Vec<u8>, Setback> {
        let Endpoint { url, content_type, headers, gzip, .. } = &self.endpoint;
        let mut request = self.agent.post(url).content_type(*content_type).header("Content-Length", length);
        request = headers.iter().fold(request, |request, (name, value)| request.header(name, value));
        if *gzip {
            request = request.header("Content-Encoding", "gzip");
        }
        // The query may hold a password.
        let place = url.split('?').next().unwrap_or_default().rsplit('@').next().unwrap_or_default();
        let unreachable = |fault| Setback::Failed(format!("cannot post to {place}: {fault}"));
        let mut response = request.send(SendBody::from_reader(&mut body)).map_err(unreachable)?;
        let reply = response.body_mut().with_config().limit(REPLY_BYTES_MAX).read_to_vec().map_err(unreachable)?;
        let describe = || {
            let text = String::from_utf8_lossy(&reply).replace(char::is_control, " ");
            format!("{place} answered {}: {:.500}", response.status(), text.trim())
        };
        match response.status() {
            StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS => {
                Err(Setback::Busy(retry_after(&response).unwrap_or_default().max(BUSY_PAUSE), describe()))
            }
            status if status.is_success() => Ok(reply),
            _ => Err(Setback::Failed(describe())),
        }
    }
}

/// The header holds seconds or a date.
fn retry_after<T>(response: &Response<T>) -> Option<Duration> {
    let value = response.headers().get("retry-after")?.to_str().ok()?.trim();
    value.parse().map(Duration::from_secs).ok().or_else(|| {
        let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(value).ok()?;
        date.duration_since(jiff::Timestamp::now()).try_into().ok()
    })
}

/// The rows of a reply from TDengine's REST interface, which reports errors in the body of a 200.
pub fn rest_rows(reply: &[u8]) -> Result<u64, Setback> {
    #[derive(Deserialize)]
    struct Reply {
        code: u32,
        #[serde(default)]
        desc: String,
        #[serde(default)]
        rows: u64,
    }
    match serde_json::from_slice(reply) {
        Ok(Reply { code: 0, rows, .. }) => Ok(rows),
        Ok(Reply { code, desc, .. }) => Err(Setback::of_code(code, desc)),
        Err(fault) => Err(Setback::Failed(format!("the reply is not the REST interface's: {fault}"))),
    }
}
