//! The reads that a replica's own clients wait for (thesis, section 6.4).
//!
//! Invariant: a read gets its index only from a request that was made after the read began. One request names the
//! newest read and so serves all before it, and it may be repeated to any leader, so reads outlive elections.

use std::collections::VecDeque;

use crate::{Effect, LogIndex, Refusal};

const WAITING_MAX: usize = 1 << 16;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub struct ReadId(pub u64);

pub(crate) struct Reads {
    /// Oldest first. Those that have an index come before those that have none.
    waiting: VecDeque<Read>,
    newest: ReadId,
    request_is_due: bool,
    now_ticks: u64,
}

struct Read {
    id: ReadId,
    deadline_ticks: u64,
    index: Option<LogIndex>,
}

impl Reads {
    /// Ids start at random, so that a late reply to a request from before a restart matches no read.
    pub fn new(rng: &mut fastrand::Rng) -> Self {
        Self { waiting: VecDeque::new(), newest: ReadId(rng.u64(..1 << 63)), request_is_due: false, now_ticks: 0 }
    }

    pub fn begin(&mut self, patience_ticks: u32) -> Result<ReadId, Refusal> {
        if self.waiting.len() >= WAITING_MAX {
            return Err(Refusal::Overloaded);
        }
        self.newest.0 += 1;
        let deadline_ticks = self.now_ticks + u64::from(patience_ticks);
        self.waiting.push_back(Read { id: self.newest, deadline_ticks, index: None });
        self.request_is_due = true;
        Ok(self.newest)
    }

    pub fn tick(&mut self) {
        self.now_ticks += 1;
        self.ask_again();
    }

    pub fn ask_again(&mut self) {
        self.request_is_due = true;
    }

    pub fn take_request(&mut self) -> Option<ReadId> {
        let is_due = std::mem::take(&mut self.request_is_due);
        self.waiting.back().filter(|read| is_due && read.index.is_none()).map(|read| read.id)
    }

    pub fn confirm(&mut self, up_to: ReadId, index: LogIndex) {
        if up_to <= self.newest {
            let confirmed = self.waiting.partition_point(|read| read.index.is_some());
            for read in self.waiting.range_mut(confirmed..).take_while(|read| read.id <= up_to) {
                read.index = Some(index);
            }
        }
    }

    pub fn take_finished(&mut self, applied: LogIndex) -> Option<Effect> {
        let is_ready = |read: &Read| read.index.is_some_and(|index| index <= applied);
        let read = self.waiting.pop_front_if(|read| is_ready(read) || read.deadline_ticks <= self.now_ticks)?;
        Some(if is_ready(&read) { Effect::Read(read.id) } else { Effect::ReadExpired(read.id) })
    }
}
