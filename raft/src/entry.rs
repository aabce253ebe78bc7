//! What Raft knows of an entry, and the names for places in a log.

use crate::Membership;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub struct Term(pub u64);

/// The first entry has index 1.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub struct LogIndex(pub u64);

impl LogIndex {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    pub(crate) fn previous(self) -> Self {
        Self(self.0 - 1)
    }
}

/// Names one entry, and every entry before it, on all replicas. Of two logs, the one whose last position is greater is
/// the more up to date.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub struct Position {
    pub term: Term,
    pub index: LogIndex,
}

/// The entries from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub first: LogIndex,
    pub last: LogIndex,
}

impl Span {
    pub fn indexes(self) -> impl Iterator<Item = LogIndex> {
        (self.first.0..=self.last.0).map(LogIndex)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Entry {
    pub term: Term,
    pub content: Content,
}

#[derive(Clone, Debug, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum Content {
    /// A payload, which the driver holds.
    Data { bytes: u32 },
    /// Opens a leader's term. Committing it commits what earlier leaders left behind.
    Blank,
    /// The whole membership from this entry on.
    Membership(Box<Membership>),
}

impl Entry {
    /// Counted for every entry on top of its payload, so that a bound in bytes also bounds the number of entries.
    pub const OVERHEAD_BYTES: u64 = 32;

    pub(crate) fn weight_bytes(&self) -> u64 {
        match self.content {
            Content::Data { bytes } => Self::OVERHEAD_BYTES + u64::from(bytes),
            Content::Blank | Content::Membership(_) => Self::OVERHEAD_BYTES,
        }
    }
}
