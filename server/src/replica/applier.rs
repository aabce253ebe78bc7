//! Applies committed entries in order, and answers those who wait for them.

use std::time::Duration;

use tidemill_core::runtime::yield_if_needed;
use tidemill_core::{Result, Term};
use tidemill_raft::{Content, Entry, LogIndex};
use tidemill_storage::damaged;

use super::open::members_of;
use super::{Group, Payload, READ_BYTES, Setback, State, Ticket};

const PREPARE_RETRIES_MAX: usize = 20;
const PREPARE_RETRY_PERIOD: Duration = Duration::from_millis(50);

impl State {
    /// `None` also while a snapshot that covers the entry waits to be installed.
    pub(super) fn next_to_apply(&self) -> Option<(LogIndex, &Entry)> {
        let next = self.applied.next();
        Some((next, self.raft.entry(next).filter(|_| next <= self.applicable)?))
    }
}

impl Group {
    pub(super) async fn run_applier(&self) {
        loop {
            self.until(|state| state.next_to_apply().is_some()).await;
            let outcome = self.apply_all().await;
            self.machine.settle(self.log.written_bytes());
            self.changed.raise();
            if let Err(cause) = outcome {
                // Skipping the entry would fork the data.
                self.state.borrow_mut().applicable = LogIndex(0);
                self.state.borrow_mut().inherited = None;
                self.stop(cause);
                std::future::pending::<()>().await;
            }
        }
    }

    async fn apply_all(&self) -> Result<()> {
        let next = || self.state.borrow().next_to_apply().map(|(index, entry)| (index, entry.clone()));
        while let Some((index, Entry { term, content })) = next() {
            let carried = self.state.borrow().payloads.get(index);
            match (content, carried) {
                (Content::Data { .. }, None) => self.load_payloads(index).await?,
                (Content::Data { .. }, Some((payload, ticket))) => {
                    let prepared = self.prepare(&payload).await;
                    // A snapshot may have overtaken the entry meanwhile.
                    if self.state.borrow().next_to_apply().is_none_or(|(next, _)| next != index) {
                        continue;
                    }
                    prepared?;
                    self.apply(index, &payload, ticket);
                    // A flush leaves out the rows that later entries remove, so those must be sure to stay.
                    if ticket.is_none() && self.ensure_logged().is_ok() {
                        self.machine.relieve().await;
                    }
                }
                (content, _) => {
                    let members = if let Content::Membership(new) = content { Some(members_of(&new)) } else { None };
                    self.machine.pass(tidemill_core::LogIndex(index.0), Term(term.0), members);
                    self.state.borrow_mut().applied = index;
                }
            }
            yield_if_needed().await;
        }
        Ok(())
    }

    /// A failure stops the replica, so a passing one gets some more tries.
    async fn prepare(&self, payload: &Payload) -> Result<()> {
        for _ in 0..PREPARE_RETRIES_MAX {
            match self.machine.prepare(payload).await {
                Err(cause) if cause.is_retryable() && self.pause(PREPARE_RETRY_PERIOD).await => {}
                outcome => return outcome,
            }
        }
        self.machine.prepare(payload).await
    }

    fn apply(&self, index: LogIndex, payload: &Payload, ticket: Option<Ticket>) {
        let (outcome, now_ms) = (self.machine.apply(tidemill_core::LogIndex(index.0), payload), self.site.now_ms());
        let mut state = self.state.borrow_mut();
        state.applied = index;
        state.evict_payloads(self.site.raft.window_bytes_max);
        let Some(ticket) = ticket else { return state.receipts.note_gap(now_ms) };
        let replies = state.waiting.remove(&ticket);
        state.receipts.add(ticket, outcome.clone(), now_ms);
        drop(state);
        replies.into_iter().flatten().for_each(|reply| reply(outcome.clone().map_err(Setback::from)));
    }

    /// Reads some of the entries from `first` on back from the log.
    async fn load_payloads(&self, first: LogIndex) -> Result<()> {
        let last = self.state.borrow().applicable;
        let read = self.log.read(tidemill_core::LogIndex(first.0), tidemill_core::LogIndex(last.0), READ_BYTES).await;
        let mut state = self.state.borrow_mut();
        if state.next_to_apply().is_none_or(|(next, _)| next != first) {
            return Ok(());
        }
        for (bytes, index) in read?.into_iter().zip((first.0..).map(LogIndex)) {
            if state.raft.entry(index).is_some_and(|entry| matches!(entry.content, Content::Data { .. })) {
                let payload = self.machine.decode(bytes).map_err(|cause| damaged(self.log.folder(), cause))?;
                state.payloads.insert(index, payload, None);
            }
        }
        Ok(())
    }
}
