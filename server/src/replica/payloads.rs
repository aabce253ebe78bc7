//! The payloads that a replica has in memory. Any other is in the log's files.
//!
//! Invariant: a payload stays until its entry is applied, and so is on the disk, or is replaced.

use std::collections::BTreeMap;

use tidemill_raft::LogIndex;

use super::{Payload, State, Ticket};

#[derive(Default)]
pub(super) struct Payloads {
    by_index: BTreeMap<LogIndex, (Payload, Option<Ticket>)>,
    bytes: u64,
}

impl Payloads {
    pub fn get(&self, index: LogIndex) -> Option<(Payload, Option<Ticket>)> {
        self.by_index.get(&index).cloned()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// One that is here already stays, with its ticket.
    pub fn insert(&mut self, index: LogIndex, payload: Payload, ticket: Option<Ticket>) {
        self.by_index.entry(index).or_insert_with(|| {
            self.bytes += payload.bytes().len() as u64;
            (payload, ticket)
        });
    }

    pub fn drop_from(&mut self, first: LogIndex) {
        self.bytes -=
            self.by_index.split_off(&first).values().map(|(payload, _)| payload.bytes().len() as u64).sum::<u64>();
    }
}

impl State {
    /// Keeps what a live member still needs, as far as it fits in `bytes_max`.
    pub(super) fn evict_payloads(&mut self, bytes_max: u64) {
        let (payloads, needed_after) = (&mut self.payloads, self.raft.compactable());
        while let Some(oldest) = payloads.by_index.first_entry()
            && *oldest.key() <= self.applied
            && (*oldest.key() <= needed_after || payloads.bytes > bytes_max)
        {
            payloads.bytes -= oldest.remove().0.bytes().len() as u64;
        }
    }
}
