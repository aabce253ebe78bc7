//! The connection over which a backup is read or restored.

use std::time::Duration;

use tidemill_core::{Error, VgroupId, error};
use tidemill_net::backup;
use tidemill_net::driver::{Client, Settings};
use tidemill_net::native::backup::{Answer, Call, Slice};
use tidemill_server::backup::Definitions;

use crate::Result;
use crate::connection::ConnectionFlags;
use crate::text::remark;

/// An election, a split or a flush that writers wait for is over well within these.
const TRIES: u32 = 5;
const RETRY_PERIOD: Duration = Duration::from_secs(2);
/// So that an unattended backup ends even if its server hangs.
const SILENCE_MAX: Duration = Duration::from_secs(3600);

pub struct Link(Client);

impl Link {
    pub fn connect(flags: ConnectionFlags) -> Result<Self> {
        flags.connect(Settings { reply_timeout: Some(SILENCE_MAX), ..Settings::default() }).map(Self)
    }

    pub fn call(&mut self, call: Call) -> Result<Answer> {
        Ok(backup::call(&mut self.0, call)?)
    }

    /// Does the work again after a failure that may pass.
    pub fn persist<T>(&mut self, mut work: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        for _ in 1..TRIES {
            match work(self) {
                Err(cause) if cause.downcast_ref().is_some_and(Error::is_retryable) => {
                    remark(&format!("Retrying: {cause}"))
                }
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
