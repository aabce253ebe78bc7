//! Raft's safety properties (the paper's figure 3), checked after every input against all that has happened so far.
//!
//! Two stronger checks find a fault when it is made, without waiting for the rare run in which it does harm: what a
//! message promises is on its sender's disk, and a power cut of the whole group could lose nothing that is committed.

use std::collections::BTreeMap;

use tidemill_raft::{Body, LogIndex, Message, Position, ReplicaId, Role, Term, Vote};

use super::world::MACHINES;
use crate::node::{Node, Record};

#[derive(Default)]
pub struct Safety {
    leaders: BTreeMap<Term, ReplicaId>,
    /// Every entry that any disk has had, with the term of the entry before it.
    entries: BTreeMap<Position, (Term, Record)>,
    /// Each committed entry, with the term of the first replica that knew.
    committed: Vec<(Position, Term)>,
    applied: Vec<Record>,
    seen: [Seen; MACHINES],
}

/// Moments in a leader's term at which a fault is most telling.
pub enum Milestone {
    Elected,
    FirstCommit,
}

/// How far one replica has been checked since it started.
#[derive(Default)]
struct Seen {
    term: Term,
    commit: LogIndex,
    applied: usize,
    last_as_leader: Option<Position>,
}

impl Safety {
    pub fn applied(&self) -> &[Record] {
        &self.applied
    }

    pub fn counts(&self) -> [(&'static str, u64); 2] {
        [("elections", self.leaders.len() as u64), ("committed entries", self.committed.len() as u64)]
    }

    pub fn forget(&mut self, at: usize) {
        self.seen[at] = Seen::default();
    }

    pub fn check_replica(&mut self, at: usize, nodes: &[Node]) -> Option<Milestone> {
        let (node, seen) = (&nodes[at], &mut self.seen[at]);
        let (replica, term, commit) = (&node.replica, node.replica.term(), node.replica.commit());
        assert!(term >= seen.term && commit >= seen.commit, "a term or a commit index went back");
        let committed_before = self.committed.len();
        for index in (seen.commit.0 + 1..=commit.0).map(LogIndex) {
            let Some(entry) = replica.entry(index) else { continue };
            let position = Position { term: entry.term, index };
            match self.committed.get(index.0 as usize - 1) {
                Some((known, _)) => assert_eq!(*known, position, "two entries are committed at one index"),
                None => self.committed.push((position, term)),
            }
        }
        let has = |position: Position| position.index < node.disk.base.last.index || replica.holds(position);
        let is_leader = replica.role() == Role::Leader;
        if let Some(last) = seen.last_as_leader.filter(|_| is_leader && term == seen.term) {
            assert!(has(last), "leader append-only: {last:?} is gone");
        }
        (seen.term, seen.commit, seen.last_as_leader) = (term, commit, is_leader.then(|| replica.last()));
        if self.committed.len() > committed_before {
            self.check_durability(nodes);
        }
        // A sole voter leads before its term is durable, but nothing comes of that term until then.
        if !is_leader || node.disk.vote.term < term {
            return None;
        }
        if let Some(&(position, _)) = self.committed.iter().rfind(|(_, known_in)| *known_in <= term) {
            assert!(has(position), "leader completeness: the leader of {term:?} lacks {position:?}");
        }
        let earlier = self.leaders.insert(term, node.id);
        assert!(earlier.is_none_or(|id| id == node.id), "election safety: {term:?} has two leaders");
        let is_first_commit = self.committed.len() > committed_before
            && self.committed[..committed_before].last().is_none_or(|(_, known_in)| *known_in < term);
        if earlier.is_none() { Some(Milestone::Elected) } else { is_first_commit.then_some(Milestone::FirstCommit) }
    }

    /// By induction, logs that agree on an entry and on the term before it agree on everything before it.
    pub fn check_disk(&mut self, at: usize, nodes: &[Node]) {
        let disk = &nodes[at].disk;
        for (slot, record) in disk.log.iter().enumerate().rev() {
            let index = LogIndex(disk.base.last.index.0 + slot as u64 + 1);
            let before = slot.checked_sub(1).map_or(disk.base.last.term, |slot| disk.log[slot].entry.term);
            let position = Position { term: record.entry.term, index };
            let known = self.entries.entry(position).or_insert_with(|| (before, record.clone()));
            assert!(known.0 == before && known.1 == *record, "log matching: {position:?} differs between logs");
            if index <= nodes[at].applied() {
                break;
            }
        }
        self.check_durability(nodes);
    }

    pub fn check_applied(&mut self, at: usize, node: &Node) {
        for (slot, record) in node.state.iter().enumerate().skip(self.seen[at].applied) {
            assert_eq!(self.committed[slot].0.term, record.entry.term, "an uncommitted entry is applied");
            match self.applied.get(slot) {
                Some(known) => assert_eq!(known, record, "state machine safety: entry {} differs", slot + 1),
                None => self.applied.push(record.clone()),
            }
        }
        self.seen[at].applied = node.state.len();
    }

    pub fn check_promise(&self, node: &Node, to: ReplicaId, message: &Message) {
        let (disk, vote_for) = (&node.disk, |id| Vote { term: message.term, candidate: Some(id) });
        match message.body {
            Body::Vote { .. } => assert_eq!(disk.vote, vote_for(node.id), "a candidacy is not durable"),
            Body::VoteGranted => assert_eq!(disk.vote, vote_for(to), "a vote is not durable"),
            Body::Appended { durable, .. } => {
                let position = node.replica.entry(durable).map(|entry| Position { term: entry.term, index: durable });
                let is_kept = position.map_or(durable <= disk.last().index, |position| disk.has(position));
                assert!(is_kept, "an acknowledged entry is not durable");
            }
            _ => assert!(disk.vote.term.max(disk.last().term) >= message.term, "a term is not durable"),
        }
    }

    /// Whoever could win an election, going by the disks alone, must have the newest committed entry.
    fn check_durability(&self, nodes: &[Node]) {
        let Some(&(newest, _)) = self.committed.last() else { return };
        for Node { id, disk, .. } in nodes.iter().filter(|node| !node.disk.has(newest)) {
            let (voters, last) = (&disk.membership().voters, disk.last());
            let votes = voters.iter().filter(|voter| nodes[voter.0 as usize].disk.last() <= last).count();
            assert!(!voters.contains(id) || votes <= voters.len() / 2, "{id:?} could win without committed {newest:?}");
        }
    }
}
