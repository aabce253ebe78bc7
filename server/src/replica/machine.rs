//! What a replica needs of the state that it replicates: a vnode's store, or the catalogue.

use std::any::Any;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use rkyv::util::AlignedVec;
use tidemill_core::mutation::Applied;
use tidemill_core::{LogIndex, Result, Term};
use tidemill_storage::log::{Members, Milestone};

/// An entry's bytes, in the form that its machine reads. The log, the links and the machine share one copy.
pub type Payload = Arc<dyn Bytes>;

pub trait Bytes: AsRef<[u8]> + Any + Send + Sync {
    fn bytes(&self) -> &[u8] {
        self.as_ref()
    }
}

impl<T: AsRef<[u8]> + Any + Send + Sync> Bytes for T {}

/// For the machine that decoded or proposed the payload.
pub fn downcast<T: Bytes>(payload: &Payload) -> Arc<T> {
    (payload.clone() as Arc<dyn Any + Send + Sync>).downcast().expect("a payload is of its machine's type")
}

#[async_trait(?Send)]
pub trait Machine {
    /// Checks bytes that came from a disk or a socket.
    fn decode(&self, bytes: AlignedVec) -> Result<Payload>;

    /// Reads what applying the next entry will need. It changes nothing, so it may be repeated or dropped.
    async fn prepare(&self, _: &Payload) -> Result<()> {
        Ok(())
    }

    /// Follows [`Machine::prepare`]. The outcome may depend on nothing but the entries before.
    fn apply(&self, index: LogIndex, payload: &Payload) -> Result<Applied>;

    /// Applies an entry that starts a term or changes the members.
    fn pass(&self, index: LogIndex, term: Term, members: Option<Members>);

    /// Follows each run of entries. `logged_bytes` is all that the log has written.
    fn settle(&self, logged_bytes: u64);

    /// What is durable apart from the log.
    fn milestone(&self) -> Milestone;

    /// Makes all that has been applied so.
    async fn flush(&self) -> Result<()>;

    /// The state as of [`Machine::milestone`].
    fn export(&self) -> Box<dyn Export>;

    fn import(self: Rc<Self>) -> Box<dyn Import>;

    /// May refuse a proposal before it is logged.
    fn admit(&self, _: &Payload) -> Result<()> {
        Ok(())
    }

    /// Entries that need no room are let through when memory or the disk is full, since they may be what frees it.
    fn needs_room(&self, _: &Payload) -> bool {
        false
    }

    /// Waits a bounded time for memory, and fails unless the disk has room beyond `reserve_bytes`. Safe to drop.
    async fn wait_for_room(&self, _reserve_bytes: u64) -> Result<()> {
        Ok(())
    }

    /// Makes room between entries that come from the log, which nothing has held back.
    async fn relieve(&self) {}

    /// How much of the log to keep for those who [follow](super::Feed) it.
    fn retained_bytes(&self) -> u64 {
        0
    }

    /// How long a group's only replica may leave such an entry unsynced. `None` is until the log's file is full.
    fn sync_period(&self, _: Option<&Payload>) -> Option<Duration> {
        Some(Duration::ZERO)
    }
}

/// A snapshot on its way out.
#[async_trait(?Send)]
pub trait Export {
    fn milestone(&self) -> Milestone;

    async fn next(&mut self) -> Result<Option<Vec<u8>>>;
}

/// A snapshot on its way in. Dropping it leaves the machine as it was.
#[async_trait(?Send)]
pub trait Import {
    async fn push(&mut self, piece: &[u8]) -> Result<()>;

    /// `None` while pieces are missing.
    fn complete(&self) -> Option<Milestone>;

    /// Replaces the machine's state, durably and atomically.
    async fn install(&self) -> Result<()>;
}
