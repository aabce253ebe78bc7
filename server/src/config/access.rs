//! The settings that decide who may reach a node, and for how long.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Duration;

use ipnet::IpNet;
use tidemill_sql::access::{DEFAULT_ROOT_PASSWORD, Hasher};

use super::{ConfigError, SECONDS_MAX};
use crate::front::{Patience, Throttle};
use crate::tls::Tls;

const TOKEN_LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Debug, Clone, Default, PartialEq)]
pub struct GivenAccess {
    pub line_allow: Vec<IpNet>,
    pub cors_origins: Vec<String>,
    pub tls_certificate: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub tls_authorities: Option<PathBuf>,
    pub token_lifetime_seconds: Option<u64>,
    pub stall_timeout_seconds: Option<u64>,
    pub idle_timeout_seconds: Option<u64>,
    pub connections_max: Option<usize>,
}

/// The same on every core, which also share its hashing thread and its counts.
#[derive(Clone)]
pub struct Access {
    /// `None` if none was given, or only the default.
    pub root_password: Option<String>,
    /// Whether other machines can reach the ports.
    pub is_exposed: bool,
    pub line_allow: Vec<IpNet>,
    /// As browsers spell them, or `*`.
    pub cors_origins: Vec<String>,
    pub tls: Option<Tls>,
    pub token_lifetime: Duration,
    pub patience: Patience,
    /// `None` leaves the limit to the memory.
    pub connections_max: Option<usize>,
    pub(crate) hasher: Hasher,
    pub(crate) throttle: Arc<Throttle>,
    pub(crate) open_connections: Arc<AtomicUsize>,
}

impl GivenAccess {
    pub(super) fn or(self, file: Self) -> Self {
        fn or<T>(flags: Vec<T>, file: Vec<T>) -> Vec<T> {
            if flags.is_empty() { file } else { flags }
        }
        Self {
            line_allow: or(self.line_allow, file.line_allow),
            cors_origins: or(self.cors_origins, file.cors_origins),
            tls_certificate: self.tls_certificate.or(file.tls_certificate),
            tls_key: self.tls_key.or(file.tls_key),
            tls_authorities: self.tls_authorities.or(file.tls_authorities),
            token_lifetime_seconds: self.token_lifetime_seconds.or(file.token_lifetime_seconds),
            stall_timeout_seconds: self.stall_timeout_seconds.or(file.stall_timeout_seconds),
            idle_timeout_seconds: self.idle_timeout_seconds.or(file.idle_timeout_seconds),
            connections_max: self.connections_max.or(file.connections_max),
        }
    }

    pub(super) fn resolve(
        self,
        bind: IpAddr,
        root_password: Option<String>,
        is_new: bool,
    ) -> Result<Access, ConfigError> {
        let root_password = root_password.filter(|password| !password.is_empty() && password != DEFAULT_ROOT_PASSWORD);
        let is_exposed = !bind.to_canonical().is_loopback();
        if is_exposed && root_password.is_none() && is_new {
            return Err(ConfigError(Access::EXPOSED_DEFAULT.to_owned()));
        }
        let tls = match (&self.tls_certificate, &self.tls_key, &self.tls_authorities) {
            (None, None, None) => None,
            (Some(certificate), Some(key), authorities) => {
                Some(Tls::load(certificate, key, authorities.as_deref()).map_err(|error| ConfigError(error.message))?)
            }
            _ => {
                return Err(ConfigError(
                    "TLS needs both a certificate and its key; give --tls-cert and --tls-key".into(),
                ));
            }
        };
        if self.connections_max == Some(0) {
            return Err(ConfigError("--max-connections is 0, which lets nobody in; give 1 or more".to_owned()));
        }
        let usual = Patience::default();
        let idle = seconds(self.idle_timeout_seconds, "--idle-timeout")?;
        let stall = seconds(self.stall_timeout_seconds, "--stall-timeout")?.unwrap_or(usual.stall);
        Ok(Access {
            root_password,
            is_exposed,
            line_allow: self.line_allow,
            cors_origins: self.cors_origins,
            tls,
            token_lifetime: seconds(self.token_lifetime_seconds, "--token-lifetime")?.unwrap_or(TOKEN_LIFETIME),
            patience: Patience { stall, idle: idle.unwrap_or(usual.idle), unused: idle.unwrap_or(usual.unused) },
            connections_max: self.connections_max,
            hasher: Hasher::start().map_err(|cause| ConfigError(format!("cannot start a thread: {cause}")))?,
            throttle: Arc::default(),
            open_connections: Arc::default(),
        })
    }
}

fn seconds(given: Option<u64>, flag: &str) -> Result<Option<Duration>, ConfigError> {
    match given {
        None | Some(1..=SECONDS_MAX) => Ok(given.map(Duration::from_secs)),
        Some(other) => Err(ConfigError(format!("{flag} is {other}; give 1 to {SECONDS_MAX} seconds"))),
    }
}

impl Access {
    pub(crate) const EXPOSED_DEFAULT: &str = "other machines can reach the --bind address, so root needs a password of \
        its own: set TIDEMILL_ROOT_PASSWORD or rootPassword, or start on loopback and run ALTER USER root PASS";

    /// The line port has no login, so beyond loopback it needs a list of senders.
    pub fn opens_line_port(&self) -> bool {
        !self.is_exposed || !self.line_allow.is_empty()
    }

    pub fn admits_line_sender(&self, address: IpAddr) -> bool {
        match &self.line_allow[..] {
            [] => !self.is_exposed,
            allowed => allowed.iter().any(|network| network.contains(&address.to_canonical())),
        }
    }

    /// Says at the start what an operator may not have meant.
    pub fn log_warnings(&self) {
        if !self.opens_line_port() {
            tracing::warn!(
                "the line port stays closed: it has no login, so beyond loopback it needs --line-allow with the \
                 addresses that may write"
            );
        }
        if self.is_exposed && self.tls.is_none() {
            tracing::warn!("passwords and data cross the network unencrypted; give --tls-cert and --tls-key");
        }
    }

    pub(super) fn variables(&self) -> [(&'static str, String); 7] {
        let networks: Vec<_> = self.line_allow.iter().map(IpNet::to_string).collect();
        [
            ("lineAllow", networks.join(",")),
            ("corsOrigin", self.cors_origins.join(",")),
            ("tls", u8::from(self.tls.is_some()).to_string()),
            ("tokenLifetime", self.token_lifetime.as_secs().to_string()),
            ("stallTimeout", self.patience.stall.as_secs().to_string()),
            ("idleTimeout", self.patience.idle.as_secs().to_string()),
            ("maxConnections", self.connections_max.map_or_else(String::new, |count| count.to_string())),
        ]
    }
}

/// An address, or a network such as `10.0.0.0/8`.
pub fn parse_network(text: &str) -> Result<IpNet, String> {
    let text = text.trim();
    let network = text.parse().or_else(|_| text.parse().map(|address: IpAddr| address.to_canonical().into()));
    network.map_err(|_| format!("`{text}` is neither an IP address nor a network such as 10.0.0.0/8"))
}

/// `*`, or the start of a page's address, which it spells as a browser does.
pub fn parse_origin(text: &str) -> Result<String, String> {
    let origin = text.trim().trim_end_matches('/').to_ascii_lowercase();
    let is_host =
        |host: &str| !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_graphic() && !b"/*?#@".contains(&byte));
    match origin.split_once("://") {
        Some(("http", host)) if is_host(host) => Ok(origin.strip_suffix(":80").unwrap_or(&origin).to_owned()),
        Some(("https", host)) if is_host(host) => Ok(origin.strip_suffix(":443").unwrap_or(&origin).to_owned()),
        _ if origin == "*" => Ok(origin),
        _ => Err(format!("`{text}` is not an origin; give one such as https://grafana.example.com:3000, or *")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn access(bind: &str, line_allow: &[&str]) -> Access {
        let line_allow = line_allow.iter().map(|text| parse_network(text).unwrap()).collect();
        let given = GivenAccess { line_allow, ..GivenAccess::default() };
        given.resolve(bind.parse().unwrap(), Some("secret".to_owned()), true).unwrap()
    }

    #[test]
    fn beyond_loopback_only_listed_senders_reach_the_line_port() {
        let admits = |access: &Access, address: &str| access.admits_line_sender(address.parse().unwrap());
        let (local, closed) = (access("::1", &[]), access("0.0.0.0", &[]));
        assert!(local.opens_line_port() && admits(&local, "::1"));
        assert!(!closed.opens_line_port() && !admits(&closed, "127.0.0.1"));
        let listed = access("::", &["192.0.2.0/24", " 2001:db8::1"]);
        assert!(listed.opens_line_port());
        let senders = ["192.0.2.9", "::ffff:192.0.2.9", "2001:db8::1", "2001:db8::2", "192.0.3.9", "127.0.0.1"];
        assert_eq!(senders.map(|sender| admits(&listed, sender)), [true, true, true, false, false, false]);
    }

    #[test]
    fn an_origin_is_spelled_as_a_browser_does_or_refused() {
        assert_eq!(parse_origin("HTTPS://Example.com:443/").as_deref(), Ok("https://example.com"));
        assert_eq!(parse_origin("http://[::1]:3000").as_deref(), Ok("http://[::1]:3000"));
        for wrong in ["example.com", "https://example.com/page", "https://*.example.com", "null", "http://"] {
            assert!(parse_origin(wrong).is_err(), "{wrong}");
        }
    }
}
