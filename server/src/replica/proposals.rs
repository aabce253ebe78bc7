//! Admits requests to the log. Everything that arrives while one group of entries is being written forms the next.
//!
//! Invariant: no ticket is proposed while an entry that bears it may still be applied, or once one has been.

use tidemill_core::mutation::Applied;
use tidemill_core::{Error, Result, bail, error};
use tidemill_raft::{Refusal, Term};

use super::{Attempt, Group, Payload, Setback, State, Ticket, dnode_of};

const GROUP_BYTES_MAX: usize = 4 << 20;

pub(super) type Reply = Box<dyn FnOnce(Result<Applied, Setback>)>;

/// The sender counts the payload against its own memory until it has the reply, which bounds the queue.
pub(super) struct Proposal {
    payload: Payload,
    attempt: Attempt,
    /// The only term in which it may be proposed.
    term: Option<Term>,
    pub reply: Reply,
}

enum Verdict {
    Answered(Result<Applied, Setback>),
    /// An entry with its ticket is on its way.
    Proposed,
    /// The backlog is full.
    Later,
}

impl Group {
    /// Requests are applied in the order in which they are submitted.
    pub fn submit(&self, payload: Payload, attempt: Attempt, reply: impl FnOnce(Result<Applied, Setback>) + 'static) {
        self.enqueue(Proposal { payload, attempt, term: None, reply: Box::new(reply) });
    }

    /// With a `term`, it is declined unless this replica has led without a break since that began.
    pub async fn propose(&self, payload: Payload, attempt: Attempt, term: Option<Term>) -> Result<Applied, Setback> {
        let (reply, replied) = flume::bounded(1);
        self.enqueue(Proposal { payload, attempt, term, reply: Box::new(move |outcome| drop(reply.send(outcome))) });
        let outcome = replied.recv_async().await;
        outcome.unwrap_or_else(|_| Err(Setback::InDoubt(error!(UNAVAILABLE, "{} has stopped", self.name()))))
    }

    pub fn has_applied(&self, ticket: Ticket) -> bool {
        self.state.borrow().receipts.get(ticket).is_some()
    }

    /// Fails if an earlier try may have been applied without this replica's knowing.
    pub fn check_untried(&self, attempt: Attempt) -> Result<()> {
        if self.state.borrow().receipts.cover(attempt, self.site.now_ms()) {
            return Ok(());
        }
        bail!(
            UNAVAILABLE,
            "{} was interrupted, and cannot tell whether this change was made; look, then retry",
            self.name()
        )
    }

    fn enqueue(&self, proposal: Proposal) {
        let mut state = self.state.borrow_mut();
        if state.closing.is_some() || state.inherited.is_none() {
            drop(state);
            return (proposal.reply)(Err(self.redirect()));
        }
        state.submitted.push_back(proposal);
        self.changed.raise();
    }

    pub(super) async fn run_proposals(&self) {
        let can_judge =
            |state: &State| state.inherited.is_none() || state.is_ready() && state.unwritten_bytes < GROUP_BYTES_MAX;
        loop {
            self.until(|state| !state.submitted.is_empty() && can_judge(state)).await;
            let needs_room = {
                let state = self.state.borrow();
                state.inherited.is_some() && state.submitted.iter().any(|each| self.machine.needs_room(&each.payload))
            };
            let reserve_bytes = self.site.resources.settings.disk_reserve_bytes;
            let room = if needs_room { self.machine.wait_for_room(reserve_bytes).await } else { Ok(()) };
            let mut blocked_at = None;
            while blocked_at.is_none() && can_judge(&self.state.borrow()) {
                let Some(proposal) = self.state.borrow_mut().submitted.pop_front() else { break };
                match self.judge(&proposal, &room) {
                    Verdict::Answered(outcome) => (proposal.reply)(outcome),
                    Verdict::Proposed => {
                        self.state.borrow_mut().waiting.entry(proposal.attempt.ticket).or_default().push(proposal.reply)
                    }
                    Verdict::Later => {
                        let mut state = self.state.borrow_mut();
                        state.submitted.push_front(proposal);
                        blocked_at = Some((state.applicable, state.seen));
                    }
                }
            }
            self.drive();
            self.changed.raise();
            self.until(|state| blocked_at != Some((state.applicable, state.seen))).await;
        }
    }

    fn judge(&self, Proposal { payload, attempt, term, .. }: &Proposal, room: &Result<()>) -> Verdict {
        if self.state.borrow().inherited.is_none() || term.is_some_and(|term| term != self.raft().term()) {
            return Verdict::Answered(Err(self.redirect()));
        }
        let mut state = self.state.borrow_mut();
        if let Some(outcome) = state.receipts.get(attempt.ticket) {
            return Verdict::Answered(outcome.clone().map_err(Setback::Failed));
        } else if state.waiting.contains_key(&attempt.ticket) {
            return Verdict::Proposed;
        } else if !state.receipts.cover(*attempt, self.site.now_ms()) {
            return Verdict::Answered(Err(self.outcome_unknown().into()));
        }
        let room = if self.machine.needs_room(payload) { room.clone() } else { Ok(()) };
        if let Err(refusal) = room.and_then(|()| self.machine.admit(payload)) {
            return Verdict::Answered(Err(refusal.into()));
        }
        match state.raft.propose(payload.bytes().len() as u32) {
            Ok(position) => {
                state.payloads.insert(position.index, payload.clone(), Some(attempt.ticket));
                state.unwritten_bytes += payload.bytes().len();
                Verdict::Proposed
            }
            Err(Refusal::Overloaded) => Verdict::Later,
            Err(refusal) => {
                let leader = if let Refusal::Transferring(to) = refusal { Some(dnode_of(to)) } else { None };
                Verdict::Answered(Err(Setback::Declined { leader, cause: error!(UNAVAILABLE, "{refusal}") }))
            }
        }
    }

    fn outcome_unknown(&self) -> Error {
        error!(
            UNAVAILABLE,
            "{} was interrupted during this change, and cannot tell whether it was made; rows are safe to send again",
            self.name()
        )
    }

    /// Gives up on every entry that is on its way.
    pub(super) fn answer_all(&self, setback: &Setback) {
        let waiting = std::mem::take(&mut self.state.borrow_mut().waiting);
        waiting.into_values().flatten().for_each(|reply| reply(Err(setback.clone())));
    }
}
