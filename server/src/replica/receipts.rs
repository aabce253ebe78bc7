//! Lets a request be sent again without taking effect twice.
//!
//! Each request has a ticket, which travels beside its entry but is not logged. Every replica remembers the outcomes of
//! the entries that it applies, so a new leader can answer for the old one.
//!
//! Invariant: a ticket that is not here was not applied after `complete_since_ms`.

use std::collections::VecDeque;

use ahash::AHashMap;
use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::mutation::Applied;
use tidemill_core::{Code, DnodeId, Error, Result};

/// Well beyond the time for which anyone retries.
const KEPT_MS: i64 = 30_000;
/// Receipts, and the tables that they name.
const WEIGHT_MAX: usize = 32_768;
/// Allows for a retry's time on its way.
const TRANSIT_MS: i64 = 200;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub struct Ticket(pub u64);

/// One try at a request.
#[derive(Debug, Clone, Copy, Archive, Serialize, Deserialize)]
pub struct Attempt {
    pub ticket: Ticket,
    /// How long ago the first try began whose outcome is unknown, if there was one.
    pub doubt_ms: Option<u32>,
}

impl Attempt {
    pub fn first(ticket: Ticket) -> Self {
        Self { ticket, doubt_ms: None }
    }
}

/// Why a request has no answer.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum Setback {
    /// Nothing was done. Another replica, or this one later, may do it.
    Declined { leader: Option<DnodeId>, cause: Error },
    /// It may yet take effect, or have done so.
    InDoubt(Error),
    /// Trying elsewhere would not help.
    Failed(Error),
}

impl Setback {
    pub fn declined(cause: Error) -> Self {
        Self::Declined { leader: None, cause }
    }

    pub fn into_error(self) -> Error {
        let (Self::Declined { cause, .. } | Self::InDoubt(cause) | Self::Failed(cause)) = self;
        cause
    }
}

impl From<Error> for Setback {
    fn from(cause: Error) -> Self {
        // A seal lasts a moment, and its replica is the one to say when it is over.
        if cause.code == Code::SEALED { Self::declined(cause) } else { Self::Failed(cause) }
    }
}

pub(super) struct Receipts {
    outcomes: AHashMap<Ticket, Result<Applied>>,
    /// When each was applied, oldest first.
    order: VecDeque<(i64, Ticket)>,
    weight: usize,
    complete_since_ms: i64,
}

fn weight_of(outcome: &Result<Applied>) -> usize {
    1 + outcome.as_ref().map_or(0, |applied| applied.tables.len() / 2)
}

impl Receipts {
    pub fn new(complete_since_ms: i64) -> Self {
        Self { outcomes: AHashMap::new(), order: VecDeque::new(), weight: 0, complete_since_ms }
    }

    pub fn get(&self, ticket: Ticket) -> Option<&Result<Applied>> {
        self.outcomes.get(&ticket)
    }

    /// Whether a missing receipt shows that no earlier try took effect.
    pub fn cover(&self, attempt: Attempt, now_ms: i64) -> bool {
        attempt.doubt_ms.is_none_or(|age_ms| self.complete_since_ms < now_ms - i64::from(age_ms) - TRANSIT_MS)
    }

    /// What a seal has refused may be tried again under the same ticket.
    pub fn add(&mut self, ticket: Ticket, outcome: Result<Applied>, now_ms: i64) {
        if outcome.as_ref().is_err_and(|cause| cause.code == Code::SEALED) {
            return;
        }
        self.expire(now_ms);
        self.weight += weight_of(&outcome);
        self.order.push_back((now_ms, ticket));
        self.weight -= self.outcomes.insert(ticket, outcome).as_ref().map_or(0, weight_of);
    }

    /// Something was applied whose ticket is not known.
    pub fn note_gap(&mut self, now_ms: i64) {
        self.complete_since_ms = self.complete_since_ms.max(now_ms);
    }

    pub fn expire(&mut self, now_ms: i64) {
        while let Some((applied_ms, ticket)) =
            self.order.pop_front_if(|(applied_ms, _)| self.weight > WEIGHT_MAX || now_ms - *applied_ms > KEPT_MS)
        {
            self.weight -= self.outcomes.remove(&ticket).as_ref().map_or(0, weight_of);
            self.note_gap(applied_ms);
        }
    }
}
