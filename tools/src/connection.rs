//! The flags with which every client command reaches a node.

use std::path::PathBuf;

use tidemill_net::driver::{Client, Settings};
use tidemill_net::native;
use tidemill_net::tls::Trust;

use crate::Result;

/// A command that takes these must disable clap's own help flag, since `-h` is the host.
#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct ConnectionFlags {
    /// The node to connect to
    #[arg(short, long, default_value = "127.0.0.1")]
    host: String,
    /// Its native port
    #[arg(short = 'P', long, default_value_t = native::DEFAULT_PORT)]
    port: u16,
    #[arg(short, long, default_value = "root")]
    user: String,
    /// Asked for if the flag has no value. Without the flag: $TIDEMILL_PASSWORD, else taosdata
    #[arg(short, long)]
    password: Option<Option<String>>,
    /// Use TLS, and believe this machine's certificate authorities
    #[arg(long)]
    tls: bool,
    /// Use TLS, and believe the certificates in this PEM file
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Print help
    #[arg(long, action = clap::ArgAction::Help)]
    help: Option<bool>,
}

impl ConnectionFlags {
    /// Completes `rest` with the address and the login.
    pub fn resolve(self, rest: Settings) -> Result<(Settings, Option<Trust>)> {
        let Self { host, port, user, password, tls, tls_ca, .. } = self;
        let password = match password {
            Some(Some(password)) => password,
            Some(None) => rpassword::prompt_password("Password: ")
                .map_err(|fault| format!("cannot ask for the password ({fault}); set TIDEMILL_PASSWORD instead"))?,
            None => std::env::var("TIDEMILL_PASSWORD").unwrap_or(Settings::default().password),
        };
        Ok((Settings { host, port, user, password, ..rest }, Trust::from_flags(tls, tls_ca.as_deref())?))
    }

    pub fn connect(self, rest: Settings) -> Result<Client> {
        let (settings, trust) = self.resolve(rest)?;
        Ok(Client::connect_with(&settings, trust.as_ref())?)
    }
}
