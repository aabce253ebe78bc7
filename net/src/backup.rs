//! The client's end of [`crate::native::backup`].

use tidemill_core::{Result, bail};

use crate::driver::{Client, Prepared, unexpected_reply};
use crate::native::backup::{Answer, Call};
use crate::native::{Reply, Request};

const FIRST_VERSION: u32 = 3;

/// Only root may call.
pub fn call(client: &mut Client, call: Call) -> Result<Answer> {
    if client.welcome().version < FIRST_VERSION {
        bail!(UNSUPPORTED, "this server has no backups; upgrade it");
    }
    match client.exchange(&Prepared::new(0, Request::Backup(call.into()))?)? {
        Reply::Backup(answer) => Ok(*answer),
        _ => Err(unexpected_reply()),
    }
}
