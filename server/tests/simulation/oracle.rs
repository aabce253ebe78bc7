//! Keeps track of every state that a restart may rightly find.

use std::collections::BTreeMap;

use tidemill_core::catalog::Catalog;

use crate::model::{Change, Model};

#[derive(Default)]
pub struct Oracle {
    /// What a running vnode must show.
    pub current: Model,
    /// What a restart may find instead.
    alternatives: Vec<Model>,
    /// And what it may find once the power has been cut.
    unsynced: Vec<Model>,
    /// The changes since the last acknowledged one that are under way or have failed, by number. Any may have been logged.
    pub uncertain: BTreeMap<u64, Change>,
    pub submitted: u64,
    pub acknowledged: u64,
    /// The acknowledged catalogue, then any whose change was not.
    pub catalogs: Vec<Catalog>,
    pub broken: Option<String>,
}

impl Oracle {
    pub fn submit(&mut self, change: Change) -> u64 {
        self.submitted += 1;
        self.uncertain.insert(self.submitted, change);
        self.submitted
    }

    /// The change was logged, and then taken or refused.
    pub fn acknowledge(&mut self, number: u64, was_taken: bool, is_durable: bool) {
        let change = self.uncertain.remove(&number).unwrap();
        self.uncertain.retain(|&other, _| other > number);
        self.unsynced.push(self.current.clone());
        if self.current.apply(&change) != was_taken {
            self.broken = Some(format!("taken is {was_taken} for {change:?}"));
        }
        self.acknowledged += 1;
        if is_durable {
            self.all_is_durable();
        }
    }

    pub fn all_is_durable(&mut self) {
        self.unsynced.clear();
    }

    pub fn crash(&mut self, is_power_cut: bool) {
        let mut states = vec![self.current.clone()];
        for change in std::mem::take(&mut self.uncertain).values() {
            for mut state in states.clone() {
                state.apply(change);
                states.push(state);
            }
        }
        self.alternatives.extend(states.drain(1..));
        if is_power_cut {
            self.alternatives.append(&mut self.unsynced);
        }
    }

    /// Goes on from the state that a restart found. Whether it may have found that.
    pub fn recover(&mut self, is_found: impl Fn(&Model) -> bool) -> bool {
        let mut states = std::mem::take(&mut self.alternatives);
        states.insert(0, self.current.clone());
        let Some(found) = states.iter().position(is_found) else { return false };
        self.current = states.remove(found);
        self.unsynced.extend(states);
        true
    }

    pub fn forget_vnode(&mut self) {
        (self.current, self.alternatives, self.unsynced, self.uncertain) = Default::default();
    }
}
