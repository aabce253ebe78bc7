//! One member of a group: its inputs, its effects, and the rules that hold in every role.
//!
//! Invariant: no message leaves while the term or the vote is not durable. Appends and acknowledgements are made when
//! the driver polls, not queued, so they describe the log as it is then and cover everything since the last poll.

mod election;
mod follower;
mod leader;
mod peer;

use std::collections::VecDeque;

use election::Candidate;
use follower::Follower;
use leader::Leader;
pub use peer::Progress;

use crate::log::Log;
use crate::reads::Reads;
use crate::{
    Body, Config, Effect, Entry, Keep, LogIndex, Membership, Message, Position, ReadId, Refusal, ReplicaId, Snapshot,
    StartError, Stored, Term, Vote, Write,
};

/// Reached only while a stalled disk holds messages back. More are dropped, as a network might drop them.
const OUTBOX_MESSAGES_MAX: usize = 1024;

/// After any input, or any batch of inputs, call [`Replica::poll`] until it has nothing more.
pub struct Replica {
    id: ReplicaId,
    config: Config,
    rng: fastrand::Rng,
    vote: Vote,
    durable_vote: Vote,
    /// The vote as of the write under way, if there is one.
    writing: Option<Vote>,
    log: Log,
    state: State,
    /// Since a leader was heard, a vote was granted or a campaign began.
    quiet_ticks: u32,
    timeout_ticks: u32,
    reads: Reads,
    outbox: Outbox,
}

enum State {
    /// Knows of no leader in this term.
    Waiting,
    Following(Follower),
    Campaigning(Candidate),
    Leading(Leader),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Learners too.
    Follower,
    PreCandidate,
    Candidate,
    Leader,
}

/// Messages of the current term.
#[derive(Default)]
struct Outbox(VecDeque<(ReplicaId, Body)>);

impl Outbox {
    fn push(&mut self, to: ReplicaId, body: Body) {
        if self.0.len() < OUTBOX_MESSAGES_MAX {
            self.0.push_back((to, body));
        }
    }
}

impl Replica {
    /// `seed` must differ between replicas and between starts. A group's only voter leads at once.
    pub fn start(id: ReplicaId, config: Config, stored: Stored, seed: u64) -> Result<Self, StartError> {
        if config.election_ticks < 2 {
            return Err(StartError::ElectionTooShort);
        }
        let log = Log::recover(stored.base, stored.entries, stored.applied)?;
        // A vote that is older than the log was never written, or its write was cut short. Either way nobody has heard
        // of a vote in the log's term.
        let term = log.last().term;
        let vote = if stored.vote.term < term { Vote { term, candidate: None } } else { stored.vote };
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut replica = Self {
            id,
            config,
            reads: Reads::new(&mut rng),
            rng,
            vote,
            durable_vote: vote,
            writing: None,
            log,
            state: State::Waiting,
            quiet_ticks: 0,
            timeout_ticks: 0,
            outbox: Outbox::default(),
        };
        replica.restart_timeout();
        if replica.membership().is_sole_voter(id) {
            replica.lead_alone();
        }
        Ok(replica)
    }

    pub fn tick(&mut self) {
        self.reads.tick();
        match self.state {
            State::Leading(_) => self.tick_as_leader(),
            _ => self.tick_towards_election(),
        }
    }

    /// Takes a message from another replica, which need not be in the membership that this one knows.
    pub fn receive(&mut self, from: ReplicaId, Message { term, body }: Message) -> Keep {
        if term < self.term() {
            if body.is_request() {
                self.outbox.push(from, Body::Outdated);
            }
            return Keep::Nothing;
        }
        if matches!(body, Body::PreVote { .. } | Body::Vote { invited: false, .. }) && self.has_live_leader() {
            return Keep::Nothing;
        }
        if term > self.term() {
            self.enter_term(term, None);
        }
        match body {
            Body::Append(append) => return self.on_append(from, append),
            Body::Snapshot(snapshot) => return self.on_snapshot(from, *snapshot),
            Body::Heartbeat(heartbeat) => self.on_heartbeat(from, heartbeat),
            Body::ReadIndexReply { read, commit } => self.on_read_index_reply(from, read, commit),
            Body::PreVote { last } => self.on_pre_vote(from, last),
            Body::Vote { last, .. } => self.on_vote(from, last),
            Body::PreVoteGranted => self.on_granted(from, Role::PreCandidate),
            Body::VoteGranted => self.on_granted(from, Role::Candidate),
            Body::Campaign => self.on_invitation(),
            Body::Appended { held, durable } => self.on_appended(from, held, durable),
            Body::Mismatch { previous, hint } => self.on_mismatch(from, previous, hint),
            Body::HeartbeatReply(round) => self.on_heartbeat_reply(from, round),
            Body::ReadIndex(read) => self.on_read_index(from, read),
            Body::Outdated => {}
        }
        Keep::Nothing
    }

    /// Begins a linearizable read, on any member. It ends in [`Effect::Read`] or [`Effect::ReadExpired`].
    pub fn read(&mut self) -> Result<ReadId, Refusal> {
        self.reads.begin(self.config.read_ticks)
    }

    /// Reports that all of the write is durable. The driver may have moved its parts out.
    pub fn synced(&mut self, _: Write) {
        self.durable_vote = self.writing.take().expect("this write is another replica's");
        self.log.synced();
        self.advance_commit();
    }

    /// Forgets the entries up to `index`, which must be applied. Call it before dropping them from the disk.
    pub fn compact(&mut self, index: LogIndex) {
        self.log.compact(index);
    }

    /// The next thing for the driver to do.
    pub fn poll(&mut self) -> Option<Effect> {
        self.request_read_index();
        self.serve_read_indexes();
        self.take_write()
            .or_else(|| self.take_message())
            .or_else(|| self.log.take_applicable().map(Effect::Apply))
            .or_else(|| self.reads.take_finished(self.log.applied()))
    }

    pub fn role(&self) -> Role {
        match &self.state {
            State::Waiting | State::Following(_) => Role::Follower,
            State::Campaigning(candidate) => candidate.role,
            State::Leading(_) => Role::Leader,
        }
    }

    pub fn term(&self) -> Term {
        self.vote.term
    }

    pub fn leader(&self) -> Option<ReplicaId> {
        match &self.state {
            State::Following(follower) => Some(follower.leader),
            State::Leading(_) => Some(self.id),
            State::Waiting | State::Campaigning(_) => None,
        }
    }

    /// The latest in the log, which may not be committed.
    pub fn membership(&self) -> &Membership {
        self.log.membership()
    }

    pub fn last(&self) -> Position {
        self.log.last()
    }

    /// The last entry that has been compacted away.
    pub fn base(&self) -> LogIndex {
        self.log.base()
    }

    /// Whether the latest membership is known to be committed.
    pub fn is_settled(&self) -> bool {
        self.log.outgoing_membership().is_none()
    }

    pub fn commit(&self) -> LogIndex {
        self.log.commit()
    }

    pub fn entry(&self, index: LogIndex) -> Option<&Entry> {
        self.log.entry(index)
    }

    /// Whether the log has this very entry, or was compacted exactly up to it.
    pub fn holds(&self, position: Position) -> bool {
        self.log.holds(position)
    }

    /// What to store with, or send with, the state as of `index`. `None` unless that is applied and the log reaches
    /// back to it.
    pub fn snapshot_at(&self, index: LogIndex) -> Option<Snapshot> {
        self.log.snapshot_at(index)
    }

    fn enter_term(&mut self, term: Term, candidate: Option<ReplicaId>) {
        self.vote = Vote { term, candidate };
        self.state = State::Waiting;
        self.outbox.0.clear();
    }

    fn request_read_index(&mut self) {
        let Some(leader) = self.leader() else { return };
        match self.reads.take_request() {
            Some(read) if leader == self.id => self.on_read_index(leader, read),
            Some(read) => self.outbox.push(leader, Body::ReadIndex(read)),
            None => {}
        }
    }

    /// One at a time: whatever happens during one write forms the next.
    fn take_write(&mut self) -> Option<Effect> {
        if self.writing.is_some() {
            return None;
        }
        let write = self.log.take_write((self.vote != self.durable_vote).then_some(self.vote))?;
        self.writing = Some(self.vote);
        Some(Effect::Write(write))
    }

    fn take_message(&mut self) -> Option<Effect> {
        if self.vote != self.durable_vote {
            return None;
        }
        let term = self.term();
        let (to, body) = match (self.outbox.0.pop_front(), &mut self.state) {
            (Some(queued), _) => queued,
            (None, State::Following(follower)) => (follower.leader, follower.take_acknowledgement(&self.log)?),
            (None, State::Leading(leader)) => return leader.take_replication(term, &self.log, &self.config),
            (None, State::Waiting | State::Campaigning(_)) => return None,
        };
        Some(Effect::Send { to, message: Message { term, body } })
    }
}
