//! What replicas say to each other. Any message may be lost, repeated or late.

use crate::{Entry, LogIndex, Position, ReadId, Snapshot, Span, Term};

#[derive(Clone, Debug, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Message {
    /// Always the sender's current term, also in a pre-vote.
    pub term: Term,
    pub body: Body,
}

/// A vote that is refused gets no answer.
#[derive(Clone, Debug, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum Body {
    /// Asks whether the sender could win the next term.
    PreVote {
        last: Position,
    },
    PreVoteGranted,
    /// With `invited`, the leader asked for this election, so its followers do not defend it.
    Vote {
        last: Position,
        invited: bool,
    },
    VoteGranted,
    /// From a leader to the successor that it has chosen.
    Campaign,
    Append(Append),
    /// The follower's log agrees with the leader's up to `held`, and is synced up to `durable`.
    Appended {
        held: LogIndex,
        durable: LogIndex,
    },
    /// The follower lacks the entry at `previous`, and cannot agree with the leader on anything after `hint`.
    Mismatch {
        previous: LogIndex,
        hint: Position,
    },
    /// Made by [`SnapshotTransfer::message`](crate::SnapshotTransfer::message).
    Snapshot(Box<Snapshot>),
    Heartbeat(Heartbeat),
    HeartbeatReply(Round),
    /// Asks for an index that is safe for the sender's reads up to this one.
    ReadIndex(ReadId),
    ReadIndexReply {
        read: ReadId,
        commit: Position,
    },
    /// Answers a request of an earlier term.
    Outdated,
}

impl Body {
    /// Answering only these keeps two replicas from answering each other's answers.
    pub(crate) fn is_request(&self) -> bool {
        matches!(
            self,
            Self::PreVote { .. } | Self::Vote { .. } | Self::Append(_) | Self::Snapshot(_) | Self::Heartbeat(_)
        )
    }
}

/// The driver sends the payloads of [`Append::span`] along with it.
#[derive(Clone, Debug, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Append {
    pub previous: Position,
    /// None in a probe, which only asks whether the follower holds `previous`.
    pub entries: Vec<Entry>,
    pub commit: LogIndex,
}

impl Append {
    pub fn span(&self) -> Span {
        Span { first: self.previous.index.next(), last: self.last().index }
    }

    /// Payloads that took a while to read are the right ones if the sender still [holds](crate::Replica::holds) this.
    pub fn last(&self) -> Position {
        let index = LogIndex(self.previous.index.0 + self.entries.len() as u64);
        Position { term: self.entries.last().map_or(self.previous.term, |entry| entry.term), index }
    }
}

/// The same for all followers, and in no order with appends, so it may travel apart from them with other groups'.
#[derive(Clone, Copy, Debug, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Heartbeat {
    pub commit: Position,
    pub round: Round,
}

/// Counts a leader's heartbeats within its term. A reply shows that the follower still followed after the round began.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub struct Round(pub u64);
