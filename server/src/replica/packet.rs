//! What the replicas of a group send each other, and the network that carries it.

use async_trait::async_trait;
use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::{DnodeId, Result, VgroupId};
use tidemill_raft::{Body, LogIndex, Message, ReplicaId, Term};
use tidemill_storage::log::HistoryPlace;

use super::{Payload, Ticket};

/// A replica's id is its dnode's, below a number that tells it from earlier replicas there. A founder's is zero.
pub fn replica_id(dnode: DnodeId, incarnation: u32) -> ReplicaId {
    ReplicaId(u64::from(incarnation) << 32 | u64::from(dnode.0))
}

pub fn dnode_of(replica: ReplicaId) -> DnodeId {
    DnodeId(replica.0 as u32)
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Packet {
    pub group: VgroupId,
    pub from: ReplicaId,
    pub to: ReplicaId,
    pub note: Note,
}

#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub enum Note {
    Raft {
        message: Message,
        /// One for each payload that travels with the packet.
        tickets: Vec<Option<Ticket>>,
        /// From a leader: every member has the entries up to here.
        needed_after: LogIndex,
        health: Health,
    },
    /// From a leader, to a dnode on which the group is wanted and has no member: which replica shall be added?
    Invite,
    /// The sender is that replica.
    Introduce,
    /// The sender's files are lost, and with them its promises.
    Gone,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Health {
    Sound,
    /// Its disk is all but full, so it had better not lead.
    Cramped,
    /// Its log is sound, but some of its other files are not.
    Damaged,
}

impl Packet {
    pub fn payloads(&self) -> usize {
        if let Note::Raft { tickets, .. } = &self.note { tickets.len() } else { 0 }
    }

    /// Appends are cheapest when they stay in order, and may be large. Nothing else is either.
    pub fn is_append(&self) -> bool {
        matches!(&self.note, Note::Raft { message: Message { body: Body::Append(_), .. }, .. })
    }

    /// The answer of a dnode that has lost the replica which this is for.
    pub fn bounced(&self) -> Option<Self> {
        let (group, from, to) = (self.group, self.to, self.from);
        matches!(self.note, Note::Raft { .. }).then_some(Self { group, from, to, note: Note::Gone })
    }
}

/// Goes with each piece of a snapshot.
#[derive(Debug, Clone, Archive, Serialize, Deserialize)]
pub struct Parcel {
    pub group: VgroupId,
    pub from: ReplicaId,
    pub to: ReplicaId,
    pub term: Term,
    pub transfer: u64,
    /// Counts the transfer's parcels from 0.
    pub sequence: u64,
    /// If the piece is of the log that is kept for readers.
    pub history: Option<HistoryPlace>,
    /// In the last parcel, which has no piece.
    pub last: Option<Message>,
}

#[async_trait(?Send)]
pub trait Network {
    /// It may be lost, repeated or late.
    fn send(&self, packet: Packet, payloads: Vec<Payload>);

    /// Returns once the receiver has stored the piece.
    async fn deliver(&self, parcel: Parcel, piece: Vec<u8>) -> Result<()>;
}
