//! A leader's care of its membership: it moves the group to the dnodes where it is wanted, one step at a time.
//!
//! Invariant: a replica that has lost data never comes back under its id. It is removed, and only once that is
//! committed is its dnode invited to start an empty one, which a snapshot then fills. A sound replica is removed only
//! when those that stay are all there.

use std::collections::{BTreeMap, BTreeSet};

use tidemill_core::{Code, DnodeId, Error};
use tidemill_raft::{Change, Progress, ReplicaId, Role, Term};

use super::{Group, Health, Note, State, dnode_of, replica_id};

/// A leader whose own write takes longer applies nothing, and had better hand over.
const STALL_TICKS: u32 = 30;
/// Between handovers, each of which holds up writes while it lasts.
const HANDOVER_TICKS: u32 = 30;

#[derive(Default)]
pub(super) struct Roll {
    wanted: Vec<DnodeId>,
    /// Whether it is wanted on some other dnode.
    pub wants_company: bool,
    /// What is wrong with this replica's files, other than its log.
    pub damage: Option<Error>,
    /// What the other members say of theirs.
    health: BTreeMap<ReplicaId, Health>,
    gone: BTreeSet<ReplicaId>,
    handover_ticks: u32,
}

impl Roll {
    pub fn note_health(&mut self, replica: ReplicaId, health: Health) {
        self.gone.remove(&replica);
        self.health.insert(replica, health);
    }

    fn health_of(&self, replica: ReplicaId) -> Health {
        self.health.get(&replica).copied().unwrap_or(Health::Sound)
    }

    pub fn note_gone(&mut self, replica: ReplicaId) {
        self.gone.insert(replica);
    }
}

impl Group {
    /// The first dnode is the one that is meant to lead.
    pub fn set_placement(&self, dnodes: &[DnodeId]) {
        let roll = &mut self.state.borrow_mut().roll;
        (roll.wanted, roll.wants_company) = (dnodes.to_vec(), dnodes.iter().any(|&dnode| dnode != self.site.dnode));
        self.changed.raise();
    }

    /// The voters' dnodes, unless the membership is in the middle of a change.
    pub fn settled_voters(&self) -> Option<Vec<DnodeId>> {
        let raft = self.raft();
        let is_settled = raft.is_settled() && raft.membership().learners.is_empty();
        is_settled.then(|| raft.membership().voters.iter().copied().map(dnode_of).collect())
    }

    /// Asks for this replica to be rebuilt, if the error is one of damage and there are others to rebuild it from.
    pub fn note_damage(&self, cause: &Error) {
        let mut state = self.state.borrow_mut();
        if cause.code == Code::DAMAGED && state.roll.damage.is_none() && state.raft.membership().members().count() > 1 {
            tracing::error!("this replica of {} will be rebuilt from the others: {cause}", self.name());
            state.roll.damage = Some(cause.clone());
        }
    }

    pub(super) fn health(&self, state: &State) -> Health {
        match state.roll.damage {
            Some(_) => Health::Damaged,
            None if self.site.is_cramped.get() => Health::Cramped,
            None => Health::Sound,
        }
    }

    pub fn is_damaged(&self) -> bool {
        self.state.borrow().roll.damage.is_some()
    }

    /// Begins to pass the leadership on, to `to` or else to the fittest member. Whether this replica led and one is fit.
    pub fn hand_over(&self, to: Option<DnodeId>) -> bool {
        let has_begun = self.begin_handover(&mut self.state.borrow_mut(), to, to.is_none());
        self.drive();
        has_begun
    }

    /// A member whose disk is all but full takes over only if the matter `is_urgent`.
    fn begin_handover(&self, state: &mut State, to: Option<DnodeId>, is_urgent: bool) -> bool {
        let State { raft, roll, .. } = state;
        let is_fit = |peer: &Progress| {
            let is_asked = to.map_or(roll.wanted.contains(&dnode_of(peer.id)), |to| to == dnode_of(peer.id));
            let is_able = match roll.health_of(peer.id) {
                Health::Sound => true,
                Health::Cramped => is_urgent,
                Health::Damaged => false,
            };
            is_asked && is_able && peer.is_live && raft.membership().voters.contains(&peer.id)
        };
        let rank = |peer: &Progress| (roll.health_of(peer.id) == Health::Sound, peer.durable);
        let Some(successor) = raft.progress().filter(is_fit).max_by_key(rank) else { return false };
        roll.handover_ticks = HANDOVER_TICKS;
        raft.transfer_leadership(successor.id).is_ok()
    }

    pub(super) fn add_member(&self, state: &mut State, replica: ReplicaId) {
        // A learner must never be sent an entry that a power cut could take back.
        if !state.has_put_off_syncs && vacancies(state).any(|dnode| dnode == dnode_of(replica)) {
            self.change_members(state, Change::AddLearner(replica));
        }
    }

    pub(super) fn tend_members(&self, state: &mut State, is_placement_current: bool) {
        let has_never_voted = state.stored_vote.term == Term(0) && state.raft.term() == state.raft.last().term;
        if has_never_voted && state.raft.leader().is_none() && state.roll.wanted.first() == Some(&self.site.dnode) {
            // This spares a new group the election timeout, and spreads the leaders as they were placed.
            state.raft.campaign();
        }
        let State { raft, roll, .. } = state;
        roll.handover_ticks = roll.handover_ticks.saturating_sub(1);
        roll.gone.retain(|&id| raft.role() == Role::Leader && raft.membership().contains(id));
        roll.health.retain(|&id, _| raft.membership().contains(id));
        if raft.role() != Role::Leader {
            return;
        }
        let is_unfit =
            state.roll.damage.is_some() || state.log_fault.is_some() || state.writing_ticks > Some(STALL_TICKS);
        let is_leaving = is_placement_current && !state.roll.wanted.contains(&self.site.dnode) && is_complete(state);
        let is_due = (is_unfit || is_leaving || self.site.is_cramped.get()) && state.roll.handover_ticks == 0;
        if is_due && self.begin_handover(state, None, is_unfit || is_leaving) {
            return;
        }
        if !state.raft.is_settled() {
            return;
        }
        match next_change(state, is_placement_current) {
            Some(change) => self.change_members(state, change),
            None => vacancies(state).for_each(|dnode| self.send_note(replica_id(dnode, 0), Note::Invite)),
        }
        for learner in state.raft.membership().learners.clone() {
            if state.roll.wanted.contains(&dnode_of(learner)) {
                self.change_members(state, Change::Promote(learner));
            }
        }
    }

    /// Raft refuses a step whose time has not come, and it is tried again at the next tick.
    fn change_members(&self, state: &mut State, change: Change) {
        if state.raft.change_membership(change).is_ok() {
            let (verb, replica) = match change {
                Change::AddLearner(id) => ("adds", id),
                Change::Promote(id) => ("promotes", id),
                Change::Demote(id) => ("demotes", id),
                Change::Remove(id) => ("removes", id),
            };
            tracing::info!("{} {verb} its replica on dnode {}", self.name(), dnode_of(replica));
        }
    }
}

/// The dnodes on which the group is wanted and has no member.
fn vacancies(state: &State) -> impl Iterator<Item = DnodeId> {
    let is_vacant = |dnode: &DnodeId| state.raft.membership().members().all(|id| dnode_of(id) != *dnode);
    state.roll.wanted.iter().copied().filter(is_vacant)
}

/// Whether a leader has a live voter wherever the group is wanted.
fn is_complete(state: &State) -> bool {
    let is_live = |voter: ReplicaId| state.raft.progress().all(|peer| peer.id != voter || peer.is_live);
    let voters = || state.raft.membership().voters.iter().copied();
    let wanted = &state.roll.wanted;
    !wanted.is_empty() && wanted.iter().all(|&dnode| voters().any(|voter| dnode_of(voter) == dnode && is_live(voter)))
}

/// The member that is to go next, if any is.
fn next_change(state: &State, is_placement_current: bool) -> Option<Change> {
    let State { raft, roll, .. } = state;
    let is_unwanted = |id: ReplicaId| is_placement_current && !roll.wanted.contains(&dnode_of(id));
    let must_go = |&id: &ReplicaId| match () {
        () if roll.gone.contains(&id) => true,
        () if raft.membership().learners.contains(&id) => is_unwanted(id) || roll.health_of(id) == Health::Damaged,
        () => (is_unwanted(id) || roll.health_of(id) == Health::Damaged) && roll.damage.is_none() && is_complete(state),
    };
    raft.progress().map(|peer| peer.id).find(must_go).map(Change::Remove)
}
