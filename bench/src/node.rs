//! The server under test, and how to get in.

use tidemill_core::Error;
use tidemill_net::credentials::Credentials;
use tidemill_net::driver::{Client, Settings};
use tidemill_net::tls::Trust;

use crate::Failure;
use crate::arguments::Arguments;
use crate::sink::PATIENCE;
use crate::sink::http::Endpoint;

pub const DEFAULT_HTTP_PORT: u16 = 6041;

#[derive(Clone)]
pub struct Node {
    pub settings: Settings,
    pub http_port: u16,
    pub trust: Option<Trust>,
    /// For every HTTP request.
    headers: Vec<(String, String)>,
}

impl Node {
    pub fn new(arguments: &Arguments) -> Result<Self, Failure> {
        let wants_tls = arguments.tls || arguments.urls().any(|url| url.starts_with("https://"));
        let trust = Trust::from_flags(wants_tls, arguments.tls_ca.as_deref())?;
        if !arguments.urls().all(|url| url.starts_with(if trust.is_some() { "https://" } else { "http://" })) {
            return Err("a URL must start with http://, or with https:// for TLS".into());
        }
        let (defaults, is_own) = (Settings::default(), !arguments.is_for_peer());
        // The node's password is never offered to a URL.
        let stored_password = || std::env::var("TIDEMILL_PASSWORD").ok().filter(|_| is_own);
        let settings = Settings {
            host: arguments.host.clone().unwrap_or(defaults.host),
            port: arguments.port.unwrap_or(defaults.port),
            user: arguments.user.clone().unwrap_or(defaults.user),
            password: arguments.password.clone().or_else(stored_password).unwrap_or(defaults.password),
            reply_timeout: Some(PATIENCE),
            ..defaults
        };
        let mut headers = arguments.header.clone();
        if is_own || arguments.user.is_some() || arguments.password.is_some() {
            let credentials = Credentials::new(&settings.user, &settings.password);
            headers.push(("Authorization".to_owned(), format!("Basic {}", credentials.to_basic())));
        }
        Ok(Self { settings, http_port: arguments.http_port.unwrap_or(DEFAULT_HTTP_PORT), trust, headers })
    }

    /// The same node, for connections that start in this database.
    pub fn using(&self, database: &str) -> Self {
        Self { settings: Settings { database: Some(database.to_owned()), ..self.settings.clone() }, ..self.clone() }
    }

    pub fn database(&self) -> &str {
        self.settings.database.as_deref().unwrap_or_default()
    }

    pub fn connect(&self) -> Result<Client, Error> {
        Client::connect_with(&self.settings, self.trust.as_ref())
    }

    pub fn origin(&self) -> String {
        let (scheme, host) = (if self.trust.is_some() { "https" } else { "http" }, &self.settings.host);
        match host.contains(':') {
            true => format!("{scheme}://[{host}]:{}", self.http_port),
            false => format!("{scheme}://{host}:{}", self.http_port),
        }
    }

    pub fn endpoint(&self, url: String) -> Endpoint {
        let (headers, trust) = (self.headers.clone(), self.trust.clone());
        Endpoint { url, content_type: "text/plain; charset=utf-8", headers, trust, gzip: false, is_light: false }
    }

    pub fn rest_endpoint(&self) -> Endpoint {
        self.endpoint(format!("{}/rest/sql/{}", self.origin(), self.database()).trim_end_matches('/').to_owned())
    }
}
