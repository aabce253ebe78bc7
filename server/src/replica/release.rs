//! Decides how much of the log a replica keeps.
//!
//! Invariant: an entry goes only once the machine has made it durable. Beyond that it is kept, within bounds, for the
//! members that lack it and for those who read the log.

use tidemill_core::Result;
use tidemill_raft::LogIndex;

use super::{Group, State};

impl Group {
    /// Lets go of as much of the log as the machine has made durable and no member or reader needs.
    pub async fn release(&self) -> Result<()> {
        let Some(last) = self.releasable() else { return Ok(()) };
        self.state.borrow_mut().raft.compact(last);
        // After a restart, the first entry that is left must serve as the base, unless the machine's milestone does.
        let is_milestone = last.0 == self.machine.milestone().index.0;
        self.log.release(tidemill_core::LogIndex(last.0 - u64::from(!is_milestone))).await?;
        self.state.borrow_mut().released = last;
        Ok(())
    }

    fn releasable(&self) -> Option<LogIndex> {
        /// A live member may hold this many times the log that an absent one may, as it must during a long snapshot.
        const LIVE_FACTOR: u64 = 8;
        let state = self.state.borrow();
        // A follower's machine is ahead of Raft between the install of a snapshot and the end of that write.
        let applied = if state.inherited.is_some() { state.applicable } else { state.raft.compactable() };
        let durable = LogIndex(self.machine.milestone().index.0).min(applied);
        if durable <= state.released || state.closing.is_some() || state.unrecalled.is_some() {
            return None;
        }
        let needed = state.all_have();
        let within =
            |factor| LogIndex(self.log.base_within(self.site.resources.settings.log_retention_bytes * factor).0);
        let allowed = if needed >= durable {
            needed
        } else {
            needed.max(within(1).min(state.raft.compactable())).max(within(LIVE_FACTOR))
        };
        let unread = match self.machine.retained_bytes() {
            0 => durable,
            bytes => LogIndex(self.log.base_within(bytes).0),
        };
        Some(durable.min(allowed).min(unread)).filter(|&last| last > state.released)
    }
}

impl State {
    /// How far every member is known to have the log.
    pub(super) fn all_have(&self) -> LogIndex {
        match self.inherited {
            Some(_) => self.raft.progress().map(|peer| peer.durable).fold(self.applicable, LogIndex::min),
            None => self.needed_after,
        }
    }
}
