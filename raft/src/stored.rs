//! What a replica keeps across restarts.

use crate::{Entry, LogIndex, Membership, Position, ReplicaId, Term};

/// The latest term that a replica has seen, and whom it voted for in that term.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vote {
    pub term: Term,
    pub candidate: Option<ReplicaId>,
}

/// Describes the state after applying every entry up to `last`. The state itself is the driver's.
#[derive(Clone, Debug, Default, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Snapshot {
    pub last: Position,
    pub membership: Membership,
}

/// All of it must be durable. The default is an empty replica that waits to be added to an existing group.
#[derive(Clone, Debug, Default)]
pub struct Stored {
    /// The default if none was ever written.
    pub vote: Vote,
    /// What comes before `entries`.
    pub base: Snapshot,
    pub entries: Vec<Entry>,
    /// The last entry that the driver's state includes: `base`, or one of `entries`.
    pub applied: LogIndex,
}

impl Stored {
    /// A replica of a new group. All the founders must be given the same membership, at every start.
    pub fn founding(membership: Membership) -> Self {
        Self { base: Snapshot { last: Position::default(), membership }, ..Self::default() }
    }
}
