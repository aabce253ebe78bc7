//! A model of the driver, with a disk that keeps only what was synced. A payload is a number, and the replicated state
//! is the list of the entries applied.
//!
//! Invariant: it keeps the documented contract and adds no care of its own, so what is safe here is Raft's doing.

use std::collections::BTreeMap;

use tidemill_raft::{
    Body, Config, Content, Effect, Entry, Keep, LogIndex, Membership, Message, Position, ReadId, Refusal, Replica,
    ReplicaId, Snapshot, SnapshotTransfer, Stored, Vote, Write,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub entry: Entry,
    pub payload: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Packet {
    pub from: ReplicaId,
    pub to: ReplicaId,
    pub message: Message,
    /// An append's entries, or a snapshot's state.
    pub records: Vec<Record>,
}

#[derive(Clone, Default)]
pub struct Disk {
    pub vote: Vote,
    pub base: Snapshot,
    pub log: Vec<Record>,
    /// As of the last flush or snapshot.
    pub state: Vec<Record>,
}

pub struct Node {
    pub id: ReplicaId,
    pub replica: Replica,
    pub disk: Disk,
    pub state: Vec<Record>,
    config: Config,
    payloads: BTreeMap<LogIndex, Option<u64>>,
    received_state: Vec<Record>,
    writing: Option<Writing>,
}

struct Writing {
    write: Write,
    records: Vec<Record>,
    state: Vec<Record>,
}

/// An [`Effect`], less the part that the node has carried out by itself.
pub enum Output {
    WriteBegan,
    Send { to: ReplicaId, message: Message },
    SendSnapshot(SnapshotTransfer),
    Applied,
    Read(ReadId),
    ReadExpired(ReadId),
}

impl Disk {
    pub fn founding(voters: impl IntoIterator<Item = ReplicaId>) -> Self {
        Self { base: Stored::founding(Membership::of_voters(voters)).base, ..Self::default() }
    }

    pub fn last(&self) -> Position {
        let index = LogIndex(self.base.last.index.0 + self.log.len() as u64);
        Position { term: self.log.last().map_or(self.base.last.term, |record| record.entry.term), index }
    }

    /// Counts whatever is compacted, since only committed entries are.
    pub fn has(&self, position: Position) -> bool {
        let Some(slot) = position.index.0.checked_sub(self.base.last.index.0 + 1) else { return true };
        self.log.get(slot as usize).is_some_and(|record| record.entry.term == position.term)
    }

    pub fn membership(&self) -> &Membership {
        let latest = self.log.iter().rev().find_map(|record| match &record.entry.content {
            Content::Membership(membership) => Some(&**membership),
            Content::Data { .. } | Content::Blank => None,
        });
        latest.unwrap_or(&self.base.membership)
    }

    /// Stores the first `steps` of: the snapshot, the truncation, and each entry.
    fn store_log(&mut self, Writing { write, records, state }: &Writing, steps: usize) {
        if let Some(snapshot) = write.snapshot.as_ref().filter(|_| steps >= 1) {
            (self.base, self.log, self.state) = (snapshot.clone(), Vec::new(), state.clone());
        }
        if steps >= 2 {
            let kept = (write.first.0 - self.base.last.index.0 - 1) as usize;
            assert!(kept <= self.log.len(), "the write leaves a gap in the log");
            self.log.truncate(kept);
            self.log.extend(records.iter().take(steps - 2).cloned());
        }
    }
}

impl Node {
    pub fn start(id: ReplicaId, config: Config, disk: Disk, seed: u64) -> Self {
        let entries = disk.log.iter().map(|record| record.entry.clone()).collect();
        let applied = LogIndex(disk.state.len() as u64);
        let stored = Stored { vote: disk.vote, base: disk.base.clone(), entries, applied };
        let indexes = (disk.base.last.index.next().0..).map(LogIndex);
        Self {
            id,
            replica: Replica::start(id, config, stored, seed).unwrap(),
            state: disk.state.clone(),
            config,
            payloads: indexes.zip(disk.log.iter().map(|record| record.payload)).collect(),
            received_state: Vec::new(),
            writing: None,
            disk,
        }
    }

    pub fn restart(&mut self, seed: u64) {
        *self = Self::start(self.id, self.config, std::mem::take(&mut self.disk), seed);
    }

    pub fn applied(&self) -> LogIndex {
        LogIndex(self.state.len() as u64)
    }

    pub fn propose(&mut self, payload: u64, bytes: u32) -> Result<Position, Refusal> {
        let position = self.replica.propose(bytes)?;
        self.payloads.insert(position.index, Some(payload));
        Ok(position)
    }

    pub fn receive(&mut self, Packet { from, message, records, .. }: Packet) {
        match self.replica.receive(from, message) {
            Keep::Nothing => {}
            Keep::Payloads(span) => {
                self.payloads.split_off(&span.first);
                let kept = &records[records.len() - span.indexes().count()..];
                self.payloads.extend(span.indexes().zip(kept.iter().map(|record| record.payload)));
            }
            Keep::Snapshot => {
                self.payloads.clear();
                self.received_state = records;
            }
        }
    }

    pub fn poll(&mut self) -> Option<Output> {
        Some(match self.replica.poll()? {
            Effect::Write(write) => {
                let records = self.records(write.first, &write.entries);
                let state = std::mem::take(&mut self.received_state);
                assert!(self.writing.replace(Writing { write, records, state }).is_none(), "two writes at once");
                Output::WriteBegan
            }
            Effect::Apply(span) => {
                assert_eq!(span.first, self.applied().next(), "entries are applied out of order");
                let skipped = (span.first.0 - self.disk.base.last.index.0 - 1) as usize;
                self.state.extend_from_slice(&self.disk.log[skipped..][..span.indexes().count()]);
                Output::Applied
            }
            Effect::Send { to, message } => Output::Send { to, message },
            Effect::SendSnapshot(transfer) => Output::SendSnapshot(transfer),
            Effect::Read(read) => Output::Read(read),
            Effect::ReadExpired(read) => Output::ReadExpired(read),
        })
    }

    /// Adds the payloads, perhaps long after the message was polled. `None` if they are gone.
    pub fn pack(&self, to: ReplicaId, message: Message) -> Option<Packet> {
        let records = match &message.body {
            Body::Append(append) if !append.entries.is_empty() => {
                let first = append.span().first;
                if !self.replica.holds(append.last()) || first <= self.disk.base.last.index {
                    return None;
                }
                self.records(first, &append.entries)
            }
            _ => Vec::new(),
        };
        Some(Packet { from: self.id, to, message, records })
    }

    pub fn pack_snapshot(&self, transfer: &SnapshotTransfer) -> Packet {
        let message = transfer.message(self.replica.snapshot_at(self.applied()).unwrap());
        Packet { from: self.id, to: transfer.to(), message, records: self.state.clone() }
    }

    pub fn write_under_way(&self) -> Option<&Write> {
        self.writing.as_ref().map(|writing| &writing.write)
    }

    pub fn sync(&mut self) {
        let writing = self.writing.take().expect("no write is under way");
        self.disk.vote = writing.write.vote.unwrap_or(self.disk.vote);
        self.disk.store_log(&writing, usize::MAX);
        if writing.write.snapshot.is_some() {
            self.state = writing.state;
        }
        self.replica.synced(writing.write);
    }

    /// Leaves any part of the write under way on the disk. Only a restart may follow.
    pub fn cut_power(&mut self, rng: &mut fastrand::Rng) {
        if let Some(writing) = self.writing.take() {
            self.disk.vote = writing.write.vote.filter(|_| rng.bool()).unwrap_or(self.disk.vote);
            self.disk.store_log(&writing, rng.usize(..=writing.records.len() + 2));
        }
    }

    /// Makes the state durable, and drops the log up to `index`.
    pub fn compact(&mut self, index: LogIndex) {
        let Some(base) = self.replica.snapshot_at(index) else { return };
        self.replica.compact(index);
        self.payloads = self.payloads.split_off(&index.next());
        self.disk.log.drain(..(index.0 - self.disk.base.last.index.0) as usize);
        (self.disk.base, self.disk.state) = (base, self.state.clone());
    }

    fn records(&self, first: LogIndex, entries: &[Entry]) -> Vec<Record> {
        let record = |(entry, index): (&Entry, u64)| {
            let payload = matches!(entry.content, Content::Data { .. }).then(|| self.payloads[&LogIndex(index)]);
            Record { entry: entry.clone(), payload: payload.flatten() }
        };
        entries.iter().zip(first.0..).map(record).collect()
    }
}
