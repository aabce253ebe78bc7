//! The connection over which a backup is read or restored.

use std::path::PathBuf;
use std::time::Duration;

use tidemill_core::{Error, VgroupId, error};
use tidemill_net::driver::{Client, Settings};
use tidemill_net::native::backup::{Answer, Call, Slice};
use tidemill_net::tls::Trust;
use tidemill_net::{backup, native};
use tidemill_server::backup::Definitions;

use super::Result;

/// An election, a split or a flush that writers wait for is over well within these.
const TRIES: u32 = 5;
const RETRY_PERIOD: Duration = Duration::from_secs(2);
/// So that an unattended backup ends even if its server hangs.
const SILENCE_MAX: Duration = Duration::from_secs(3600);

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct LinkFlags {
    /// Any node of the cluster
    #[arg(short, long, default_value = "127.0.0.1")]
    host: String,
    /// Its native port
    #[arg(short = 'P', long, default_value_t = native::DEFAULT_PORT)]
    port: u16,
    /// Only root may back up and restore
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

pub struct Link(Client);

impl Link {
    pub fn connect(LinkFlags { host, port, user, password, tls, tls_ca, .. }: LinkFlags) -> Result<Self> {
        let password = match password {
            Some(Some(password)) => password,
            Some(None) => rpassword::prompt_password("Password: ")
                .map_err(|fault| format!("cannot ask for the password ({fault}); set TIDEMILL_PASSWORD instead"))?,
            None => std::env::var("TIDEMILL_PASSWORD").unwrap_or(Settings::default().password),
        };
        let settings = Settings { host, port, user, password, reply_timeout: Some(SILENCE_MAX), ..Settings::default() };
        Ok(Self(Client::connect_with(&settings, Trust::from_flags(tls, tls_ca.as_deref())?.as_ref())?))
    }

    pub fn call(&mut self, call: Call) -> Result<Answer> {
        Ok(backup::call(&mut self.0, call)?)
    }

    /// Does the work again after a failure that may pass.
    pub fn persist<T>(&mut self, mut work: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        for _ in 1..TRIES {
            match work(self) {
                Err(cause) if cause.downcast_ref().is_some_and(Error::is_retryable) => eprintln!("Retrying: {cause}"),
                outcome => return outcome,
            }
            std::thread::sleep(RETRY_PERIOD);
        }
        work(self)
    }

    pub fn describe(&mut self) -> Result<Definitions> {
        let Answer::Definitions(json) = self.call(Call::Describe)? else { return Err(out_of_step()) };
        serde_json::from_slice(&json)
            .map_err(|cause| format!("cannot read the server's definitions ({cause}); use its own `tidemill`").into())
    }

    /// Later reads see the vgroup as it is now.
    pub fn open(&mut self, vgroup: VgroupId) -> Result<Vec<Slice>> {
        let Answer::Slices(slices) = self.call(Call::Open { vgroup: vgroup.0 })? else { return Err(out_of_step()) };
        Ok(slices)
    }

    /// Takes each piece of one of the open vgroup's slices, or else of its tables.
    pub fn read<T>(&mut self, slice: Option<u32>, mut take: impl FnMut(Vec<u8>) -> Result<T>) -> Result<Vec<T>> {
        let mut taken = Vec::new();
        loop {
            match self.call(Call::Read { slice })? {
                Answer::Piece(piece) => taken.push(take(piece)?),
                Answer::Done => return Ok(taken),
                _ => return Err(out_of_step()),
            }
        }
    }
}

pub fn out_of_step() -> crate::Failure {
    error!(BAD_MESSAGE, "the server's reply does not fit the request").into()
}
