//! Leading: taking proposals, committing, confirming reads, changing the membership and handing over.
//!
//! Invariant: an entry is committed when a majority has synced it, or a later one, that is of this leader's term. The
//! leader's own disk is one voice among the others, so its sync runs beside theirs (thesis, section 10.2.1).

use std::collections::VecDeque;

use super::peer::{Peer, Progress};
use super::{Replica, State};
use crate::log::Log;
use crate::{
    Body, Change, Config, Content, Effect, Entry, Heartbeat, LogIndex, Position, ReadId, Refusal, ReplicaId, Round,
    SnapshotTransfer, Term,
};

/// More are dropped, and their replicas ask again at the next tick.
const READ_REQUESTS_MAX: usize = 4096;

pub(super) struct Leader {
    /// The other members of the latest membership.
    peers: Vec<Peer>,
    /// The blank entry that opens this term.
    term_start: LogIndex,
    /// Once this is committed, so is everything that any earlier leader committed.
    pub readable_from: LogIndex,
    round: Round,
    round_is_due: bool,
    read_requests: VecDeque<ReadRequest>,
    handover: Option<Handover>,
    snapshot_transfers: u64,
}

struct ReadRequest {
    from: ReplicaId,
    read: ReadId,
    /// The first to begin after the request came.
    round: Round,
}

#[derive(Clone, Copy)]
struct Handover {
    to: ReplicaId,
    ticks_left: u32,
}

impl Leader {
    pub fn take_replication(&mut self, term: Term, log: &Log, config: &Config) -> Option<Effect> {
        self.peers.iter_mut().find_map(|peer| peer.take_effect(term, log, config, &mut self.snapshot_transfers))
    }

    fn peer(&self, id: ReplicaId) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.id == id)
    }

    fn peer_mut(&mut self, id: ReplicaId) -> Option<&mut Peer> {
        self.peers.iter_mut().find(|peer| peer.id == id)
    }
}

impl Replica {
    /// Appends an entry for a payload of `bytes`, which the driver keeps. The proposal has succeeded if the entry that
    /// is applied at the returned index has the returned term, and has failed if it has another.
    pub fn propose(&mut self, bytes: u32) -> Result<Position, Refusal> {
        self.open_leader()?;
        let backlog_bytes = self.log.offset(self.last().index) - self.log.offset(self.log.applied());
        if backlog_bytes > 0 && backlog_bytes + Entry::OVERHEAD_BYTES + u64::from(bytes) > self.config.backlog_bytes_max
        {
            return Err(Refusal::Overloaded);
        }
        Ok(self.log.append(self.term(), Content::Data { bytes }))
    }

    /// Appends a membership entry, which succeeds or fails as a proposal does. A leader that gives up its own vote
    /// hands over once the entry is committed.
    pub fn change_membership(&mut self, change: Change) -> Result<Position, Refusal> {
        let leader = self.open_leader()?;
        // Until an entry of this term is committed, a change that an earlier leader left on a minority may yet win,
        // and its majorities need not overlap this one's.
        if self.commit() < leader.term_start || self.log.outgoing_membership().is_some() {
            return Err(Refusal::Unsettled);
        }
        let membership = self.membership().after(change)?;
        if let Change::Promote(id) = change
            && !leader.peer(id).is_some_and(|peer| peer.is_caught_up(&self.log, &self.config))
        {
            return Err(Refusal::Behind(id));
        }
        if let State::Leading(leader) = &mut self.state {
            leader.peers.retain(|peer| membership.contains(peer.id));
            if let Change::AddLearner(id) = change {
                leader.peers.push(Peer::new(id, &self.log));
            }
        }
        let position = self.log.append(self.term(), Content::Membership(Box::new(membership)));
        self.advance_commit();
        Ok(position)
    }

    /// Refuses proposals until `to` has the whole log and takes over, or for one election timeout if it does not
    /// (thesis, section 3.10).
    pub fn transfer_leadership(&mut self, to: ReplicaId) -> Result<(), Refusal> {
        self.open_leader()?;
        if !self.membership().voters.contains(&to) {
            return Err(Refusal::NotVoter(to));
        }
        if let State::Leading(leader) = &mut self.state
            && to != self.id
        {
            leader.handover = Some(Handover { to, ticks_left: self.config.election_ticks });
            self.invite_successor();
        }
        Ok(())
    }

    /// `delivered` is the snapshot's last index if the receiver got all of it.
    pub fn snapshot_ended(&mut self, transfer: SnapshotTransfer, delivered: Option<LogIndex>) {
        if let State::Leading(leader) = &mut self.state
            && transfer.term == self.vote.term
            && let Some(peer) = leader.peer_mut(transfer.to)
        {
            peer.on_snapshot_ended(transfer.serial, delivered);
        }
    }

    /// How far the log can be compacted without costing a live member a snapshot, or another one. Going further is safe.
    pub fn compactable(&self) -> LogIndex {
        let State::Leading(leader) = &self.state else { return self.log.applied() };
        let live = leader.peers.iter().filter(|peer| peer.is_live(&self.config));
        live.map(Peer::needs_after).fold(self.log.applied(), LogIndex::min)
    }

    /// The other members, if this replica leads.
    pub fn progress(&self) -> impl Iterator<Item = Progress> {
        let peers = if let State::Leading(leader) = &self.state { &leader.peers[..] } else { &[] };
        peers.iter().map(|peer| Progress { id: peer.id, durable: peer.durable, is_live: peer.is_live(&self.config) })
    }

    pub(super) fn become_leader(&mut self) {
        let others = self.membership().members().filter(|&id| id != self.id);
        let peers = others.map(|id| Peer::new(id, &self.log)).collect();
        let term_start = self.log.append(self.term(), Content::Blank).index;
        self.state = State::Leading(Leader {
            peers,
            term_start,
            readable_from: term_start,
            round: Round(0),
            round_is_due: false,
            read_requests: VecDeque::new(),
            handover: None,
            snapshot_transfers: 0,
        });
        self.reads.ask_again();
    }

    pub(super) fn tick_as_leader(&mut self) {
        let State::Leading(leader) = &mut self.state else { return };
        leader.peers.iter_mut().for_each(Peer::tick);
        let is_live = |voter| leader.peer(voter).is_none_or(|peer| peer.is_live(&self.config));
        if !self.log.membership().has_majority(is_live) {
            self.state = State::Waiting;
            return self.restart_timeout();
        }
        leader.round_is_due = true;
        let aged = leader.handover.map(|handover| Handover { ticks_left: handover.ticks_left - 1, ..handover });
        leader.handover = aged.filter(|handover| handover.ticks_left > 0);
        self.invite_successor();
    }

    pub(super) fn on_appended(&mut self, from: ReplicaId, held: LogIndex, durable: LogIndex) {
        if let Some((peer, log)) = self.hear(from)
            && durable <= held
            && held <= log.last().index
        {
            let completes_log = peer.durable < durable && durable == log.last().index;
            peer.on_appended(held, durable, log);
            self.advance_commit();
            if completes_log {
                self.invite_successor();
            }
        }
    }

    pub(super) fn on_mismatch(&mut self, from: ReplicaId, previous: LogIndex, hint: Position) {
        if let Some((peer, log)) = self.hear(from) {
            peer.on_mismatch(previous, hint, log);
        }
    }

    pub(super) fn on_heartbeat_reply(&mut self, from: ReplicaId, round: Round) {
        if let Some((peer, log)) = self.hear(from) {
            peer.on_heartbeat_reply(round, log);
        }
    }

    pub(super) fn on_read_index(&mut self, from: ReplicaId, read: ReadId) {
        if let State::Leading(leader) = &mut self.state
            && leader.read_requests.len() < READ_REQUESTS_MAX
        {
            leader.read_requests.push_back(ReadRequest { from, read, round: Round(leader.round.0 + 1) });
            leader.round_is_due = true;
        }
    }

    /// Begins a round of heartbeats if one is due, and answers the requests whose round a majority has replied to.
    pub(super) fn serve_read_indexes(&mut self) {
        let State::Leading(leader) = &mut self.state else { return };
        if std::mem::take(&mut leader.round_is_due) {
            leader.round.0 += 1;
            let heartbeat = Heartbeat { commit: self.log.commit_position(), round: leader.round };
            leader.peers.iter().for_each(|peer| self.outbox.push(peer.id, Body::Heartbeat(heartbeat)));
        }
        if leader.read_requests.is_empty() || self.log.commit() < leader.readable_from {
            return;
        }
        let round_of = |voter| leader.peer(voter).map_or(leader.round, |peer| peer.round);
        let (confirmed, commit) = (self.log.membership().majority_value(round_of), self.log.commit_position());
        while let Some(ReadRequest { from, read, .. }) = leader.read_requests.pop_front_if(|it| it.round <= confirmed) {
            match from == self.id {
                true => self.reads.confirm(read, commit.index),
                false => self.outbox.push(from, Body::ReadIndexReply { read, commit }),
            }
        }
    }

    pub(super) fn advance_commit(&mut self) {
        let State::Leading(leader) = &self.state else { return };
        let durable_on = |voter| leader.peer(voter).map_or(self.log.durable(), |peer| peer.durable);
        let on_majority = self.log.membership().majority_value(durable_on);
        // An older term's entry can be on a majority and still be replaced (the paper's figure 8).
        if on_majority >= leader.term_start {
            self.log.commit_to(on_majority);
        }
        let voters = &self.log.membership().voters;
        if !voters.contains(&self.id) && self.log.outgoing_membership().is_none() {
            let successors = leader.peers.iter().filter(|peer| voters.contains(&peer.id));
            if let Some(successor) = successors.max_by_key(|peer| peer.durable) {
                self.outbox.push(successor.id, Body::Campaign);
            }
            self.state = State::Waiting;
        }
    }

    /// The leader's state, if it may add to its log.
    fn open_leader(&self) -> Result<&Leader, Refusal> {
        match &self.state {
            State::Leading(Leader { handover: Some(handover), .. }) => Err(Refusal::Transferring(handover.to)),
            State::Leading(leader) => Ok(leader),
            _ => Err(Refusal::NotLeader { leader: self.leader() }),
        }
    }

    /// Notes a sign of life from a member, if this replica leads it.
    fn hear(&mut self, from: ReplicaId) -> Option<(&mut Peer, &Log)> {
        let State::Leading(leader) = &mut self.state else { return None };
        let peer = leader.peer_mut(from)?;
        peer.silent_ticks = 0;
        Some((peer, &self.log))
    }

    fn invite_successor(&mut self) {
        if let State::Leading(leader) = &self.state
            && let Some(Handover { to, .. }) = leader.handover
            && leader.peer(to).is_some_and(|peer| peer.durable == self.log.last().index)
        {
            self.outbox.push(to, Body::Campaign);
        }
    }
}
