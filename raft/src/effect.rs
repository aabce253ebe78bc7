//! What a replica asks of its driver.
//!
//! Invariant: work that must be reported on is a value that only the replica can make, and that the report consumes.

use crate::{Body, Entry, LogIndex, Message, ReadId, ReplicaId, Snapshot, Span, Term, Vote};

#[derive(Debug)]
#[must_use]
pub enum Effect {
    /// Start this write, and go on polling: nothing else that comes out has to wait for it.
    Write(Write),
    /// Send this, or drop it. Appends to one replica are cheapest when they arrive in order.
    Send { to: ReplicaId, message: Message },
    /// Stream a snapshot to a replica that needs entries which the log no longer has.
    SendSnapshot(SnapshotTransfer),
    /// Apply these entries. They are committed, and durable here.
    Apply(Span),
    /// Serve this read, from a state that includes every earlier `Apply`.
    Read(ReadId),
    /// No leader confirmed this read in time, or this replica is too far behind to serve it.
    ReadExpired(ReadId),
}

/// Everything that has changed since the last write. Once all of it is durable, give it to
/// [`Replica::synced`](crate::Replica::synced); if that fails, start a new replica from what is durable.
#[derive(Debug)]
#[must_use = "the replica writes nothing more until this is reported synced"]
#[non_exhaustive]
pub struct Write {
    pub vote: Option<Vote>,
    /// Replace the state with the snapshot that was kept and drop the whole log, atomically, before `entries`.
    pub snapshot: Option<Snapshot>,
    /// The index of the first of `entries`. What the log has from here on must be gone before they can be recovered.
    pub first: LogIndex,
    /// Take hold of their payloads before the next call to the replica, which may replace them.
    pub entries: Vec<Entry>,
}

/// What the driver must keep of the bytes that came with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "a later write or apply needs the bytes that this names"]
pub enum Keep {
    Nothing,
    /// These entries of the append now end the log, in place of any that it had from the first of them on.
    Payloads(Span),
    /// The snapshot takes the place of the log, and a coming write installs it.
    Snapshot,
}

/// However the transfer ends, give this to [`Replica::snapshot_ended`](crate::Replica::snapshot_ended).
#[derive(Debug)]
#[must_use = "the follower gets no entries until the end of the transfer is reported"]
pub struct SnapshotTransfer {
    pub(crate) to: ReplicaId,
    pub(crate) term: Term,
    pub(crate) serial: u64,
}

impl SnapshotTransfer {
    pub fn to(&self) -> ReplicaId {
        self.to
    }

    /// What the receiving driver gives to its replica once it has the whole state that `snapshot` describes.
    pub fn message(&self, snapshot: Snapshot) -> Message {
        Message { term: self.term, body: Body::Snapshot(Box::new(snapshot)) }
    }
}
