//! Elections, with pre-vote and leader stickiness (thesis, sections 3.4, 4.2.3 and 9.6).
//!
//! Invariant: a replica votes once in a term, and only for a log that is at least as up to date as its own. Its own
//! idea of the membership has no say in that, since the candidate's may be newer.

use std::collections::BTreeSet;

use super::{Replica, Role, State};
use crate::{Body, Position, ReplicaId, Term};

pub(super) struct Candidate {
    pub role: Role,
    granted: BTreeSet<ReplicaId>,
}

impl Replica {
    /// Acts as if the election timeout had passed, which spares a new group the wait. It cannot unseat a live leader.
    pub fn campaign(&mut self) {
        if self.may_campaign() {
            self.canvass(Role::PreCandidate, Body::PreVote { last: self.last() });
        }
    }

    pub(super) fn tick_towards_election(&mut self) {
        self.quiet_ticks += 1;
        if self.quiet_ticks >= self.timeout_ticks {
            self.state = State::Waiting;
            self.restart_timeout();
            self.campaign();
        }
    }

    pub(super) fn restart_timeout(&mut self) {
        let shortest = self.config.election_ticks;
        self.quiet_ticks = 0;
        self.timeout_ticks = shortest.saturating_add(self.rng.u32(..shortest));
    }

    /// A leader counts itself, because it steps down when it loses its majority.
    pub(super) fn has_live_leader(&self) -> bool {
        match self.state {
            State::Leading(_) => true,
            State::Following(_) => self.quiet_ticks < self.config.election_ticks,
            State::Waiting | State::Campaigning(_) => false,
        }
    }

    /// Starts a group's only voter. Once that membership is committed, nobody else can lead without having this log,
    /// so the log can be replayed and read from without waiting for the disk, which may be full.
    pub(super) fn lead_alone(&mut self) {
        let (recovered, is_settled) = (self.log.durable(), self.log.outgoing_membership().is_none());
        self.stand_for_election(false);
        if let State::Leading(leader) = &mut self.state
            && is_settled
        {
            self.log.commit_to(recovered);
            leader.readable_from = recovered;
        }
    }

    pub(super) fn on_invitation(&mut self) {
        if self.may_campaign() {
            self.stand_for_election(true);
        }
    }

    pub(super) fn on_pre_vote(&mut self, from: ReplicaId, last: Position) {
        if last >= self.last() {
            self.outbox.push(from, Body::PreVoteGranted);
        }
    }

    pub(super) fn on_vote(&mut self, from: ReplicaId, last: Position) {
        if last >= self.last() && self.leader().is_none() && self.vote.candidate.is_none_or(|chosen| chosen == from) {
            self.vote.candidate = Some(from);
            self.state = State::Waiting;
            self.restart_timeout();
            self.outbox.push(from, Body::VoteGranted);
        }
    }

    pub(super) fn on_granted(&mut self, from: ReplicaId, role: Role) {
        let State::Campaigning(candidate) = &mut self.state else { return };
        if candidate.role != role {
            return;
        }
        candidate.granted.insert(from);
        if self.log.membership().has_majority(|voter| candidate.granted.contains(&voter)) {
            match role {
                Role::PreCandidate => self.stand_for_election(false),
                _ => self.become_leader(),
            }
        }
    }

    /// A voter whose removal is not committed may have the only log that can win (thesis, section 4.2.2).
    fn may_campaign(&self) -> bool {
        let was_voter = self.log.outgoing_membership().is_some_and(|outgoing| outgoing.voters.contains(&self.id));
        self.role() != Role::Leader && (self.membership().voters.contains(&self.id) || was_voter)
    }

    fn stand_for_election(&mut self, invited: bool) {
        self.enter_term(Term(self.term().0 + 1), Some(self.id));
        self.canvass(Role::Candidate, Body::Vote { last: self.last(), invited });
    }

    fn canvass(&mut self, role: Role, request: Body) {
        self.state = State::Campaigning(Candidate { role, granted: BTreeSet::new() });
        self.restart_timeout();
        for &voter in self.log.membership().voters.iter().filter(|&&voter| voter != self.id) {
            self.outbox.push(voter, request.clone());
        }
        self.on_granted(self.id, role);
    }
}
