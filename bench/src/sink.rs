//! One writer's connection, and what it does when a request fails.
//!
//! Invariant: a request counts only once the server has accepted all of it. Repeating one is harmless, because a
//! repeated timestamp overwrites.

use std::io::Read;
use std::time::Duration;

use tidemill_core::{Code, Error};
use tidemill_net::driver::{Client, Outcome, Prepared, Settings};
use tidemill_net::tls::{self, Trust};
use ureq::SendBody;
use ureq::http::{Response, StatusCode};
use ureq::tls::{Certificate, TlsConfig};

/// How long a request may go unanswered, or be put off by a busy server, before it counts as failed.
pub const PATIENCE: Duration = Duration::from_secs(300);
/// The wait for a busy server that names none.
const BUSY_PAUSE: Duration = Duration::from_millis(200);
const REPLY_BYTES_MAX: u64 = 1 << 20;

pub enum Setback {
    /// The server asks for the same request again after this long.
    Busy(Duration, String),
    Failed(String),
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        if error.is_retryable() { Self::Busy(BUSY_PAUSE, error.message) } else { Self::Failed(error.message) }
    }
}

/// A node's native port, and how to get in.
#[derive(Clone)]
pub struct Node {
    pub settings: Settings,
    pub trust: Option<Trust>,
}

impl Node {
    pub fn connect(&self) -> Result<Client, Error> {
        Client::connect_with(&self.settings, self.trust.as_ref())
    }
}

pub struct NativeSink {
    node: Node,
    client: Client,
}

impl NativeSink {
    pub fn connect(node: Node) -> Result<Self, Error> {
        Ok(Self { client: node.connect()?, node })
    }

    pub fn send(&mut self, request: &Prepared) -> Result<(), Setback> {
        if self.client.is_closed() {
            self.client = self.node.connect()?;
        }
        match self.client.send(request)? {
            Outcome::Written(written) if written.refused_lines > 0 => {
                let cause =
                    written.first_refusals.first().map(|first| format!("; line {}: {}", first.line, first.error));
                Err(Setback::Failed(format!(
                    "{} lines were refused{}",
                    written.refused_lines,
                    cause.unwrap_or_default()
                )))
            }
            _ => Ok(()),
        }
    }
}

#[derive(Clone)]
pub struct Endpoint {
    pub url: String,
    pub headers: Vec<(String, String)>,
    pub trust: Option<Trust>,
    pub gzip: bool,
    /// TDengine's REST interface reports errors in the body of a 200.
    pub is_rest: bool,
}

pub struct HttpSink {
    endpoint: Endpoint,
    agent: ureq::Agent,
}

impl HttpSink {
    pub fn new(endpoint: Endpoint) -> Self {
        // A proxy or a redirect would be measured along with the server, and would be shown the credentials.
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).max_redirects(0);
        let authorities = endpoint.trust.iter().flat_map(Trust::authorities);
        let roots = authorities.map(|authority| Certificate::from_der(authority).to_owned());
        let tls = TlsConfig::builder().unversioned_rustls_crypto_provider(tls::provider()).root_certs(roots.into());
        let config = config.tls_config(tls.build()).timeout_connect(Some(Duration::from_secs(10)));
        let config = config.timeout_send_body(Some(PATIENCE)).timeout_recv_response(Some(PATIENCE));
        Self { endpoint, agent: config.timeout_recv_body(Some(PATIENCE)).build().into() }
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    pub fn send(&self, length: usize, mut body: impl Read) -> Result<(), Setback> {
        let Endpoint { url, headers, gzip, is_rest, .. } = &self.endpoint;
        let mut request =
            self.agent.post(url).content_type("text/plain; charset=utf-8").header("Content-Length", length);
        request = headers.iter().fold(request, |request, (name, value)| request.header(name, value));
        if *gzip {
            request = request.header("Content-Encoding", "gzip");
        }
        // The query may hold a password.
        let place = url.split('?').next().unwrap_or_default().rsplit('@').next().unwrap_or_default();
        let unreachable = |fault| Setback::Failed(format!("cannot write to {place}: {fault}"));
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
            status if status.is_success() && (!is_rest || rest_code(&reply) == Some(Code(0))) => Ok(()),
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

fn rest_code(reply: &[u8]) -> Option<Code> {
    let reply: serde_json::Value = serde_json::from_slice(reply).ok()?;
    Some(Code(reply["code"].as_u64()?.try_into().ok()?))
}
