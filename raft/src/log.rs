//! The metadata of a replica's log, and how far the log is written, durable, committed and applied.
//!
//! Invariants: terms never decrease along the log; committed entries are never replaced; and the disk agrees with this
//! log up to `durable`, whatever the write under way does. Replacing entries therefore lowers `durable` at once, and
//! lowers what that write will be credited with.

use std::collections::VecDeque;

use crate::{Content, Entry, LogIndex, Membership, Position, Snapshot, Span, StartError, Term, Vote, Write};

pub(crate) struct Log {
    base: Snapshot,
    base_offset: u64,
    slots: VecDeque<Slot>,
    /// The membership entries among `slots`, in order.
    memberships: Vec<(LogIndex, Membership)>,
    /// `base` came from a leader, and is in no write yet.
    base_is_unwritten: bool,
    /// The last index of the snapshot in the write under way.
    installing: Option<LogIndex>,
    /// What will be durable when the write under way is synced.
    written: LogIndex,
    durable: LogIndex,
    commit: LogIndex,
    /// Handed to the driver to apply, or part of a snapshot that it has installed.
    applied: LogIndex,
}

struct Slot {
    entry: Entry,
    /// The running total of weights, so that the size of any span is a subtraction.
    offset: u64,
}

impl Log {
    pub fn recover(base: Snapshot, entries: Vec<Entry>, applied: LogIndex) -> Result<Self, StartError> {
        let durable = LogIndex(base.last.index.0 + entries.len() as u64);
        if !(base.last.index..=durable).contains(&applied) {
            return Err(StartError::AppliedOutsideLog(applied));
        }
        let mut log = Self {
            base,
            base_offset: 0,
            slots: VecDeque::with_capacity(entries.len()),
            memberships: Vec::new(),
            base_is_unwritten: false,
            installing: None,
            written: durable,
            durable,
            commit: applied,
            applied,
        };
        for entry in entries {
            if entry.term < log.last().term {
                return Err(StartError::TermsDecrease(log.last().index.next()));
            }
            log.push(entry);
        }
        Ok(log)
    }

    pub fn base(&self) -> LogIndex {
        self.base.last.index
    }

    pub fn last(&self) -> Position {
        let index = LogIndex(self.base().0 + self.slots.len() as u64);
        Position { term: self.slots.back().map_or(self.base.last.term, |slot| slot.entry.term), index }
    }

    pub fn durable(&self) -> LogIndex {
        self.durable
    }

    pub fn commit(&self) -> LogIndex {
        self.commit
    }

    pub fn commit_position(&self) -> Position {
        self.position(self.commit).expect("the commit index is within the log")
    }

    pub fn applied(&self) -> LogIndex {
        self.applied
    }

    pub fn entry(&self, index: LogIndex) -> Option<&Entry> {
        self.slot(index).map(|slot| &slot.entry)
    }

    /// The entries after `previous`, up to `last`.
    pub fn entries(&self, previous: LogIndex, last: LogIndex) -> Vec<Entry> {
        self.slots.range(self.count_to(previous)..self.count_to(last)).map(|slot| slot.entry.clone()).collect()
    }

    pub fn position(&self, index: LogIndex) -> Option<Position> {
        if index == self.base() {
            return Some(self.base.last);
        }
        self.entry(index).map(|entry| Position { term: entry.term, index })
    }

    pub fn holds(&self, position: Position) -> bool {
        self.position(position.index) == Some(position)
    }

    /// The last position on which this log may agree with one that holds `other`, looking no further than `other`.
    pub fn last_possible_match(&self, other: Position) -> Option<Position> {
        let within_term = self.slots.partition_point(|slot| slot.entry.term <= other.term);
        let index = other.index.min(LogIndex(self.base().0 + within_term as u64));
        self.position(index).filter(|position| position.term <= other.term)
    }

    /// The running total of weights at `index`, or at the base if that is later.
    pub fn offset(&self, index: LogIndex) -> u64 {
        self.slot(index).map_or(self.base_offset, |slot| slot.offset)
    }

    /// The last index whose offset is at most `offset`, or the base.
    pub fn last_within(&self, offset: u64) -> LogIndex {
        LogIndex(self.base().0 + self.slots.partition_point(|slot| slot.offset <= offset) as u64)
    }

    /// A membership is in force as soon as it is in the log.
    pub fn membership(&self) -> &Membership {
        self.memberships.last().map_or(&self.base.membership, |(_, membership)| membership)
    }

    pub fn membership_at(&self, index: LogIndex) -> &Membership {
        let latest = self.memberships.iter().rfind(|(from, _)| *from <= index);
        latest.map_or(&self.base.membership, |(_, membership)| membership)
    }

    /// The membership that the latest replaces, while the latest is not known to be committed.
    pub fn outgoing_membership(&self) -> Option<&Membership> {
        let (from, _) = self.memberships.last().filter(|(from, _)| *from > self.commit)?;
        Some(self.membership_at(from.previous()))
    }

    pub fn snapshot_at(&self, index: LogIndex) -> Option<Snapshot> {
        let last = self.position(index).filter(|_| index <= self.applied)?;
        Some(Snapshot { last, membership: self.membership_at(index).clone() })
    }

    pub fn append(&mut self, term: Term, content: Content) -> Position {
        self.push(Entry { term, content });
        self.last()
    }

    /// Takes in a leader's entries, which follow a point of agreement, and returns those that were new.
    pub fn merge(&mut self, span: Span, entries: Vec<Entry>) -> Option<Span> {
        let is_known = |(index, entry): &(LogIndex, Entry)| {
            *index <= self.commit || self.holds(Position { term: entry.term, index: *index })
        };
        let mut entries = span.indexes().zip(entries);
        let (first, entry) = entries.find(|each| !is_known(each))?;
        self.truncate(first.previous());
        self.push(entry);
        entries.for_each(|(_, entry)| self.push(entry));
        Some(Span { first, last: span.last })
    }

    pub fn commit_to(&mut self, index: LogIndex) {
        assert!(index <= self.last().index, "{index:?} is committed but not in the log");
        self.commit = self.commit.max(index);
    }

    /// Replaces the whole log with a leader's snapshot.
    pub fn restore(&mut self, snapshot: Snapshot) {
        self.truncate(self.commit);
        self.slots.clear();
        self.memberships.clear();
        self.commit = snapshot.last.index;
        self.base = snapshot;
        self.base_is_unwritten = true;
    }

    pub fn compact(&mut self, index: LogIndex) {
        assert!(index <= self.applied, "{index:?} cannot be compacted before it is applied");
        let Some(base) = self.snapshot_at(index) else { return };
        self.base_offset = self.offset(index);
        self.slots.drain(..self.count_to(index));
        self.memberships.retain(|(from, _)| *from > index);
        self.base = base;
    }

    /// Only while no other write is under way.
    pub fn take_write(&mut self, vote: Option<Vote>) -> Option<Write> {
        let last = self.last().index;
        if vote.is_none() && self.written == last {
            return None;
        }
        let snapshot = std::mem::take(&mut self.base_is_unwritten).then(|| self.base.clone());
        let previous = self.written.max(self.base());
        self.written = last;
        self.installing = snapshot.as_ref().map(|snapshot| snapshot.last.index);
        Some(Write { vote, snapshot, first: previous.next(), entries: self.entries(previous, last) })
    }

    pub fn synced(&mut self) {
        self.durable = self.written;
        self.applied = self.installing.take().unwrap_or(self.applied);
    }

    /// Stops at `durable`, so that the driver's state is never ahead of its log, and waits for a snapshot's install.
    pub fn take_applicable(&mut self) -> Option<Span> {
        let span = Span { first: self.applied.next(), last: self.commit.min(self.durable) };
        (self.base() < span.first && span.first <= span.last).then(|| {
            self.applied = span.last;
            span
        })
    }

    fn push(&mut self, entry: Entry) {
        if let Content::Membership(membership) = &entry.content {
            self.memberships.push((self.last().index.next(), (**membership).clone()));
        }
        let offset = self.slots.back().map_or(self.base_offset, |slot| slot.offset) + entry.weight_bytes();
        self.slots.push_back(Slot { entry, offset });
    }

    fn truncate(&mut self, last: LogIndex) {
        assert!(last >= self.commit, "committed entries after {last:?} would be dropped");
        self.slots.truncate(self.count_to(last));
        self.memberships.retain(|(from, _)| *from <= last);
        self.written = self.written.min(last);
        self.durable = self.durable.min(last);
    }

    fn slot(&self, index: LogIndex) -> Option<&Slot> {
        self.slots.get(index.0.checked_sub(self.base().0 + 1)? as usize)
    }

    /// How many slots there are up to `index`.
    fn count_to(&self, index: LogIndex) -> usize {
        (index.0 - self.base().0) as usize
    }
}
