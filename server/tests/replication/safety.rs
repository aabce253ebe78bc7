//! Raft's safety properties, and the promises that each replica's messages make of its disk.

use std::collections::BTreeMap;

use tidemill_raft::{Body, Content, Entry, LogIndex, Membership, Position, Replica, ReplicaId, Role, Term};
use tidemill_server::replica::{Note, Packet, Ticket};

#[derive(Default)]
pub struct Safety {
    pub leaders: BTreeMap<Term, ReplicaId>,
    /// Each with the earliest term in which it was seen to be committed.
    committed: BTreeMap<LogIndex, (Entry, Term)>,
    /// The last that is committed.
    pub membership: Membership,
    tickets: BTreeMap<Position, Ticket>,
    committed_tickets: BTreeMap<Ticket, LogIndex>,
    votes: BTreeMap<(ReplicaId, Term), ReplicaId>,
    replicas: BTreeMap<ReplicaId, Promises>,
}

#[derive(Default)]
struct Promises {
    term: Term,
    /// What it has said is durable.
    acknowledged: Vec<Position>,
    /// Its log has been compared up to here in this run.
    checked: LogIndex,
}

impl Safety {
    pub fn check(&mut self, id: ReplicaId, raft: &Replica) {
        let checked = &mut self.replicas.entry(id).or_default().checked;
        for index in ((*checked).max(raft.base()).0 + 1..=raft.commit().0).map(LogIndex) {
            let entry = raft.entry(index).unwrap();
            let is_newest = self.committed.last_key_value().is_none_or(|(&last, _)| last < index);
            let (known, term) = self.committed.entry(index).or_insert_with(|| (entry.clone(), raft.term()));
            assert_eq!(known, entry, "{id:?} has committed another entry at {index:?}");
            *term = raft.term().min(*term);
            if let (Content::Membership(membership), true) = (&entry.content, is_newest) {
                self.membership = Membership::clone(membership);
            }
            if let Some(&ticket) = self.tickets.get(&Position { term: entry.term, index }) {
                assert_eq!(
                    *self.committed_tickets.entry(ticket).or_insert(index),
                    index,
                    "a request was committed twice"
                );
            }
        }
        *checked = raft.commit();
        if raft.role() == Role::Leader && self.leaders.get(&raft.term()) != Some(&id) {
            // A replica that is alone may lead a term whose vote it never stored, but tells nobody of that term.
            if raft.membership().members().count() > 1 {
                assert_eq!(self.leaders.insert(raft.term(), id), None, "{:?} has two leaders", raft.term());
            }
            for (&index, (entry, _)) in
                self.committed.range(raft.base().next()..).filter(|(_, (_, term))| *term < raft.term())
            {
                assert_eq!(raft.entry(index), Some(entry), "leader {id:?} lacks what was committed at {index:?}");
            }
        }
    }

    pub fn note_sent(&mut self, packet: &Packet, raft: &Replica) {
        let Note::Raft { message, tickets, .. } = &packet.note else { return };
        let promises = self.replicas.entry(packet.from).or_default();
        promises.term = promises.term.max(message.term);
        match &message.body {
            Body::Vote { .. } | Body::VoteGranted => {
                let candidate = if message.body == Body::VoteGranted { packet.to } else { packet.from };
                let first = *self.votes.entry((packet.from, message.term)).or_insert(candidate);
                assert_eq!(first, candidate, "{:?} voted twice in {:?}", packet.from, message.term);
            }
            &Body::Appended { durable: index, .. } => {
                promises.acknowledged.extend(raft.entry(index).map(|entry| Position { term: entry.term, index }));
            }
            Body::Append(append) => {
                let entries = append.span().indexes().zip(&append.entries);
                let data = entries.filter(|(_, entry)| matches!(entry.content, Content::Data { .. }));
                let known = data
                    .zip(tickets)
                    .filter_map(|((index, entry), ticket)| Some((Position { term: entry.term, index }, (*ticket)?)));
                self.tickets.extend(known);
            }
            _ => {}
        }
    }

    /// A replica must come back with its term, and with each committed entry that it said it had.
    pub fn check_recovered(&mut self, id: ReplicaId, raft: &Replica) {
        let promises = self.replicas.entry(id).or_default();
        assert!(raft.term() >= promises.term, "{id:?} has forgotten {:?}", promises.term);
        for &position in promises.acknowledged.iter().filter(|position| position.index > raft.base()) {
            let is_committed =
                self.committed.get(&position.index).is_some_and(|(entry, _)| entry.term == position.term);
            assert!(!is_committed || raft.holds(position), "{id:?} has lost {position:?}, which it had acknowledged");
        }
        promises.checked = LogIndex(0);
    }
}
