//! Why a replica does not start, or does not take a request.

use crate::{LogIndex, ReplicaId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StartError {
    #[error("an election timeout under 2 ticks would end between heartbeats; raise election_ticks")]
    ElectionTooShort,
    #[error("entry {} has a lower term than the one before it; replace this replica", .0.0)]
    TermsDecrease(LogIndex),
    #[error("entry {} is applied, but the log does not reach it or starts after it; replace this replica", .0.0)]
    AppliedOutsideLog(LogIndex),
}

/// The request had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("this replica is not the leader; ask the leader, or retry after the election")]
    NotLeader { leader: Option<ReplicaId> },
    #[error("leadership is passing to replica {}; retry there", .0.0)]
    Transferring(ReplicaId),
    #[error("too many requests are waiting for the group; slow down, then retry")]
    Overloaded,
    #[error("the last membership change or election is not committed yet; retry")]
    Unsettled,
    #[error("replica {} is a member already", .0.0)]
    AlreadyMember(ReplicaId),
    #[error("replica {} is not a member", .0.0)]
    NotMember(ReplicaId),
    #[error("replica {} is not a learner; only a learner can be promoted", .0.0)]
    NotLearner(ReplicaId),
    #[error("replica {} is not a voter", .0.0)]
    NotVoter(ReplicaId),
    #[error("replica {} is the last voter; promote another first", .0.0)]
    LastVoter(ReplicaId),
    #[error("replica {} is silent or far behind; retry once it has caught up", .0.0)]
    Behind(ReplicaId),
}
