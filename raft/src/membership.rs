//! Who belongs to a group, and what a majority of it is.
//!
//! Invariant: a change adds or removes at most one voter, so any majority before it overlaps any majority after it.

use std::collections::BTreeSet;

use crate::Refusal;

/// Stands for one replica's promises. A replica that has lost its disk must come back under a new id.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
#[rkyv(derive(PartialEq, Eq, PartialOrd, Ord))]
pub struct ReplicaId(pub u64);

#[derive(Clone, Debug, Default, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Membership {
    pub voters: BTreeSet<ReplicaId>,
    /// They get the log and may serve reads, but count in no majority.
    pub learners: BTreeSet<ReplicaId>,
}

/// A new voter starts as a learner, so that the group never waits for it to catch up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    AddLearner(ReplicaId),
    Promote(ReplicaId),
    Demote(ReplicaId),
    Remove(ReplicaId),
}

impl Membership {
    pub fn of_voters(voters: impl IntoIterator<Item = ReplicaId>) -> Self {
        Self { voters: voters.into_iter().collect(), learners: BTreeSet::new() }
    }

    pub fn members(&self) -> impl Iterator<Item = ReplicaId> {
        self.voters.iter().chain(&self.learners).copied()
    }

    pub fn contains(&self, id: ReplicaId) -> bool {
        self.voters.contains(&id) || self.learners.contains(&id)
    }

    pub(crate) fn is_sole_voter(&self, id: ReplicaId) -> bool {
        self.voters.len() == 1 && self.voters.contains(&id)
    }

    pub(crate) fn has_majority(&self, agrees: impl Fn(ReplicaId) -> bool) -> bool {
        self.voters.iter().filter(|&&voter| agrees(voter)).count() > self.voters.len() / 2
    }

    /// The greatest value that a majority has reached. Groups are small, so counting beats allocating and sorting.
    pub(crate) fn majority_value<T: Copy + Default + Ord>(&self, value_of: impl Fn(ReplicaId) -> T) -> T {
        self.voters.iter().map(|&voter| value_of(voter)).fold(T::default(), |best, value| {
            if value > best && self.has_majority(|voter| value_of(voter) >= value) { value } else { best }
        })
    }

    pub(crate) fn after(&self, change: Change) -> Result<Self, Refusal> {
        let mut next = self.clone();
        match change {
            Change::AddLearner(id) if self.contains(id) => return Err(Refusal::AlreadyMember(id)),
            Change::Promote(id) if !self.learners.contains(&id) => return Err(Refusal::NotLearner(id)),
            Change::Demote(id) if !self.voters.contains(&id) => return Err(Refusal::NotVoter(id)),
            Change::Remove(id) if !self.contains(id) => return Err(Refusal::NotMember(id)),
            Change::Demote(id) | Change::Remove(id) if self.is_sole_voter(id) => return Err(Refusal::LastVoter(id)),
            Change::AddLearner(id) | Change::Demote(id) => {
                next.voters.remove(&id);
                next.learners.insert(id);
            }
            Change::Promote(id) => {
                next.learners.remove(&id);
                next.voters.insert(id);
            }
            Change::Remove(id) => {
                next.voters.remove(&id);
                next.learners.remove(&id);
            }
        }
        Ok(next)
    }
}
