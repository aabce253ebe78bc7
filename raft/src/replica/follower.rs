//! Following a leader: taking its entries and snapshots, and learning what is committed.
//!
//! Invariant: a follower reports as durable only entries that are synced and known to agree with this term's leader,
//! and commits only entries that are known to agree.

use std::iter::once;

use super::{Replica, State};
use crate::log::Log;
use crate::{Append, Body, Heartbeat, Keep, LogIndex, Position, ReadId, ReplicaId, Snapshot};

pub(super) struct Follower {
    pub leader: ReplicaId,
    /// The log agrees with the leader's up to here.
    held: LogIndex,
    leader_commit: LogIndex,
    reported_durable: LogIndex,
    /// The leader has asked something that no coming sync is sure to answer.
    owes_reply: bool,
}

impl Follower {
    pub fn take_acknowledgement(&mut self, log: &Log) -> Option<Body> {
        let durable = self.held.min(log.durable());
        (std::mem::take(&mut self.owes_reply) || durable > self.reported_durable).then(|| {
            self.reported_durable = durable;
            Body::Appended { held: self.held, durable }
        })
    }

    fn learn(&mut self, log: &mut Log, held: LogIndex, leader_commit: LogIndex) {
        self.held = self.held.max(held);
        self.leader_commit = self.leader_commit.max(leader_commit);
        log.commit_to(self.held.min(self.leader_commit));
    }

    /// A log that holds the leader's committed entry also holds all before it.
    fn learn_commit(&mut self, log: &mut Log, commit: Position) {
        let held = if log.holds(commit) { commit.index } else { self.held };
        self.learn(log, held, commit.index);
    }
}

impl Replica {
    pub(super) fn on_append(&mut self, from: ReplicaId, append: Append) -> Keep {
        let terms = once(append.previous.term).chain(append.entries.iter().map(|entry| entry.term));
        if !terms.chain(once(self.term())).is_sorted() {
            return Keep::Nothing;
        }
        let Some((follower, log)) = self.follow(from) else { return Keep::Nothing };
        // What is compacted was committed, so every leader has it too.
        if append.previous.index >= log.base() && !log.holds(append.previous) {
            let hint = log.last_possible_match(append.previous).unwrap_or_default();
            self.outbox.push(from, Body::Mismatch { previous: append.previous.index, hint });
            return Keep::Nothing;
        }
        let span = append.span();
        let added = log.merge(span, append.entries);
        follower.learn(log, span.last, append.commit);
        follower.owes_reply |= added.is_none();
        added.map_or(Keep::Nothing, Keep::Payloads)
    }

    pub(super) fn on_snapshot(&mut self, from: ReplicaId, snapshot: Snapshot) -> Keep {
        let Some((follower, log)) = self.follow(from) else { return Keep::Nothing };
        let last = snapshot.last;
        // A log that reaches the snapshot must stay, since the entries after it may have been acknowledged.
        let is_needed = last.index > log.commit() && !log.holds(last);
        if is_needed {
            log.restore(snapshot);
        }
        follower.learn(log, last.index, last.index);
        follower.owes_reply = true;
        if is_needed { Keep::Snapshot } else { Keep::Nothing }
    }

    pub(super) fn on_heartbeat(&mut self, from: ReplicaId, heartbeat: Heartbeat) {
        if let Some((follower, log)) = self.follow(from) {
            follower.learn_commit(log, heartbeat.commit);
            self.outbox.push(from, Body::HeartbeatReply(heartbeat.round));
        }
    }

    pub(super) fn on_read_index_reply(&mut self, from: ReplicaId, read: ReadId, commit: Position) {
        if let Some((follower, log)) = self.follow(from) {
            follower.learn_commit(log, commit);
            self.reads.confirm(read, commit.index);
        }
    }

    /// Notes a sign of life from this term's leader. `None` if another is known to lead this term, which only a
    /// misrouted message can claim.
    fn follow(&mut self, leader: ReplicaId) -> Option<(&mut Follower, &mut Log)> {
        if self.leader().is_none() {
            let held = self.log.commit();
            let reported_durable = held.min(self.log.durable());
            let follower = Follower { leader, held, leader_commit: held, reported_durable, owes_reply: false };
            self.state = State::Following(follower);
            self.reads.ask_again();
        }
        match &mut self.state {
            State::Following(follower) if follower.leader == leader => {
                self.quiet_ticks = 0;
                Some((follower, &mut self.log))
            }
            _ => None,
        }
    }
}
