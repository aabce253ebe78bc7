//! Makes Raft's writes durable, one at a time.
//!
//! Invariant: a write is reported synced only once it is, unless the replica is alone and its database has opted out.
//! With other replicas that would let a power cut fork the group, so they sync at every WAL_LEVEL.

use std::sync::Arc;
use std::time::Duration;

use futures_lite::FutureExt;
use tidemill_core::runtime::timeout;
use tidemill_core::{Result, error};
use tidemill_raft::{Content, LogIndex, Replica, Role, Stored, Term, Write};
use tidemill_storage::log::{self, Ballot};
use tidemill_storage::spare;

use super::open::members_of;
use super::{Group, Import, Payload, Setback, State, TICK};

/// Between attempts at a log that has failed.
const RETRY_PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Job {
    write: Write,
    entries: Vec<log::Entry>,
    payloads: Vec<Payload>,
    /// Until it is installed.
    snapshot: Option<Box<dyn Import>>,
}

/// A seal is one more write. A replica with company, which every acknowledgement waits for, leaves it to the next tick.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Seal {
    Done,
    Owed,
    Due,
}

impl State {
    /// Whether to seal the log now, after a round of writing.
    fn take_seal(&mut self) -> bool {
        let is_due = (self.is_alone() || self.seal == Seal::Due) && !self.has_due_job() && self.submitted.is_empty();
        self.seal = if is_due { Seal::Done } else { Seal::Owed };
        is_due
    }

    /// Takes hold of the payloads before Raft can replace their entries.
    pub(super) fn prepare_job(&mut self, write: Write) {
        let (mut entries, mut payloads) = (Vec::new(), Vec::new());
        for (entry, index) in write.entries.iter().zip(write.first.0..) {
            let payload: Payload = match &entry.content {
                Content::Blank => Arc::new([]),
                Content::Membership(membership) => Arc::new(members_of(membership).to_payload()),
                Content::Data { .. } => {
                    let (payload, _) = self.payloads.get(LogIndex(index)).expect("an unwritten payload is in memory");
                    payloads.push(payload.clone());
                    payload
                }
            };
            entries.push(log::Entry { term: tidemill_core::Term(entry.term.0), payload });
        }
        let snapshot = write.snapshot.as_ref().map(|_| self.transfers.received.take().expect("its state was kept"));
        self.job = Some(Job { write, entries, payloads, snapshot });
        self.unwritten_bytes = 0;
    }

    fn may_put_off_syncs(&self) -> bool {
        self.is_alone() && !self.roll.wants_company
    }

    /// The vote and the blank entry with which a lone replica starts can wait for company, so that it starts on a full
    /// disk, and an idle one costs no writes.
    fn has_due_job(&self) -> bool {
        let last = self.raft.last().index;
        let is_only_a_start = self.inherited == Some(self.raft.commit()) && self.raft.commit().next() == last;
        self.job.is_some() && !(is_only_a_start && self.may_put_off_syncs())
    }
}

impl Group {
    pub(super) async fn run_writer(&self) {
        let clock = &*self.site.resources.clock;
        let mut synced_ms = clock.now_ms();
        loop {
            let period = self.sync_period(&self.state.borrow());
            let has_work =
                self.until(|state| state.has_due_job() || state.seal == Seal::Due || self.sync_period(state) != period);
            match period.filter(|_| !self.log.is_synced()) {
                Some(period) => {
                    let waited = Duration::from_millis((clock.now_ms() - synced_ms).max(0) as u64);
                    timeout(clock, period.saturating_sub(waited), has_work).await;
                }
                None => has_work.await,
            }
            if self.log.is_synced() {
                synced_ms = clock.now_ms();
            }
            let sync_is_due =
                period.is_some_and(|period| clock.now_ms().abs_diff(synced_ms) >= period.as_millis() as u64);
            let job = {
                let mut state = self.state.borrow_mut();
                state.writing_ticks = Some(0);
                if state.has_due_job() { state.job.take() } else { None }
            };
            match job {
                Some(job) => self.carry_out(job, sync_is_due).await,
                None if sync_is_due => self.note_log_outcome(&self.log.sync().await),
                None => {}
            }
            if sync_is_due {
                synced_ms = clock.now_ms();
            }
            if self.state.borrow_mut().take_seal() {
                self.log.seal().await;
            }
            self.state.borrow_mut().has_put_off_syncs &= !self.log.is_synced();
            self.state.borrow_mut().writing_ticks = None;
            if self.state.borrow().closing.is_some() {
                // Lets `run` see that nothing is being written.
                futures_lite::future::yield_now().await;
            }
        }
    }

    /// How long an entry may stay unsynced.
    fn sync_period(&self, state: &State) -> Option<Duration> {
        match () {
            () if state.log_fault.is_some() => Some(RETRY_PERIOD),
            () if state.may_put_off_syncs() => self.machine.sync_period(None),
            () => Some(Duration::ZERO),
        }
    }

    /// Returns once Raft knows the outcome, or the replica is closing.
    async fn carry_out(&self, mut job: Job, sync_is_due: bool) {
        let resources = &self.site.resources;
        if job.payloads.iter().any(|payload| self.machine.needs_room(payload)) {
            self.wait_for_room_as_follower().await;
        } else {
            spare::give_up_if_full(&*resources.disk, &resources.settings).await;
        }
        let can_wait = |payload: &Payload| self.machine.sync_period(Some(payload)) != Some(Duration::ZERO);
        let sync = sync_is_due
            || !self.state.borrow().may_put_off_syncs()
            || job.payloads.len() < job.entries.len()
            || !job.payloads.iter().all(can_wait);
        self.state.borrow_mut().has_put_off_syncs |= !sync;
        loop {
            let outcome = self.store(&mut job, sync).await;
            self.note_log_outcome(&outcome);
            let Err(cause) = outcome else { break };
            self.until(|state| state.next_to_apply().is_none() || state.closing.is_some() && !state.is_alone()).await;
            if self.start_afresh_if_alone() {
                self.answer_all(&Setback::Failed(cause));
                return self.drive();
            }
            if !self.pause(RETRY_PERIOD).await {
                return self.state.borrow_mut().inherited = None;
            }
        }
        self.state.borrow_mut().raft.synced(job.write);
        self.drive();
    }

    /// Holding back its acknowledgement is how a follower slows the leader down. An election must not wait for that.
    async fn wait_for_room_as_follower(&self) {
        let is_following = |state: &State| {
            let has_leader = state.raft.role() == Role::Follower && state.raft.leader().is_some();
            has_leader && state.raft.term() == state.stored_vote.term && state.closing.is_none()
        };
        // Less than a leader keeps, so that a full disk is met first where the client can be told.
        let reserve_bytes = self.site.resources.settings.disk_reserve_bytes / 2;
        let room = async {
            while self.machine.wait_for_room(reserve_bytes).await.is_err() {
                self.pause(TICK).await;
            }
        };
        self.until(|state| !is_following(state)).or(room).await;
    }

    /// May be repeated after a failure.
    async fn store(&self, job: &mut Job, sync: bool) -> Result<()> {
        let before = |index: LogIndex| tidemill_core::LogIndex(index.0 - 1);
        if let Some(vote) = job.write.vote {
            let (term, candidate) = (tidemill_core::Term(vote.term.0), vote.candidate.map(|id| id.0));
            Ballot { replica: self.me.0, term, candidate }.write(&*self.site.resources.disk, self.log.folder()).await?;
            self.state.borrow_mut().stored_vote = vote;
            job.write.vote = None;
        }
        if let (Some(snapshot), Some(import)) = (&job.write.snapshot, &job.snapshot) {
            // The log does not hold the snapshot's last entry, so what it has from there on was never committed. With
            // that gone, the rest is simply older than the snapshot, and installing it replaces the log as well.
            let last = snapshot.last.index;
            self.log.truncate(before(last));
            self.log.sync().await?;
            import.install().await?;
            self.log.skip_to(tidemill_core::LogIndex(last.0));
            // Without it, only a reader that is behind the snapshot fails, and is told why.
            let has_history = self.log.adopt_history().await.unwrap_or(false);
            let mut state = self.state.borrow_mut();
            state.unrecalled = has_history.then_some(tidemill_core::LogIndex(last.0));
            self.transfer_due.raise();
            (state.applicable, state.applied) = (last, last);
            state.receipts.note_gap(self.site.now_ms());
            tracing::info!("{} was rebuilt from a snapshot, as of entry {}", self.name(), last.0);
            job.snapshot = None;
            self.changed.raise();
        }
        if job.entries.is_empty() {
            return Ok(());
        }
        self.log.truncate(before(job.write.first));
        let (clock, bytes_before) = (&self.site.resources.clock, self.log.written_bytes());
        let began_nanos = clock.now_nanos();
        self.log.append(&job.entries, sync).await?;
        self.site.logged_bytes.update(|bytes| bytes + self.log.written_bytes() - bytes_before);
        self.site.log_observer.get().into_iter().for_each(|observe| observe(clock.now_nanos() - began_nanos));
        Ok(())
    }

    /// Nobody else has seen the entries of a replica that is alone, so it can drop those that it failed to write. That
    /// frees the way for a smaller write, such as the DROP that mends a full disk.
    fn start_afresh_if_alone(&self) -> bool {
        let mut state = self.state.borrow_mut();
        let applied = state.applied;
        let base = state.raft.snapshot_at(applied).filter(|base| base.membership.members().count() == 1);
        let Some(base) = base.filter(|_| state.is_alone() && applied.0 == self.log.last().0) else { return false };
        let stored = Stored { vote: state.stored_vote, base, entries: Vec::new(), applied };
        state.raft =
            Replica::start(self.me, self.site.raft, stored, self.site.random()).expect("it ran from this state");
        state.payloads.drop_from(applied.next());
        state.reads.clear();
        state.seen.1 = Term(0);
        true
    }

    pub(super) fn note_log_outcome(&self, outcome: &Result<()>) {
        let fault = outcome.clone().err().map(|cause| error!(UNAVAILABLE, "its log cannot be written: {cause}"));
        match (std::mem::replace(&mut self.state.borrow_mut().log_fault, fault.clone()), fault) {
            (None, Some(fault)) => tracing::error!("{} refuses changes here: {fault}", self.name()),
            (Some(_), None) => tracing::info!("{} has recovered, and takes changes again", self.name()),
            _ => {}
        }
    }
}
