//! Tells the other cores which tables some series write to.
//!
//! An agent that connects anew lands on any core. Without this, each core in turn would name and describe every series,
//! and its vnode look the name up. A hint that is lost costs only that.

use std::sync::Arc;

use super::LineIngest;
use super::cache::Entry;

/// Fewer are not worth waking the other cores for.
const ENTRIES_MIN: usize = 64;
/// As many as a core takes in within one time slice.
const ENTRIES_MAX: usize = 2048;

#[derive(Clone)]
pub struct Hints(Arc<[Entry]>);

/// The cores of one node, as their series caches know each other.
pub struct Neighbours {
    /// Keys the fingerprints of all, so that no client can foresee which would collide.
    pub seed: u64,
    /// Does not wait.
    pub tell: Box<dyn Fn(Hints)>,
}

impl LineIngest {
    pub(super) fn share(&self, learned: &[Entry]) {
        if learned.len() >= ENTRIES_MIN {
            learned.chunks(ENTRIES_MAX).for_each(|entries| (self.tell_neighbours)(Hints(entries.into())));
        }
    }

    pub fn take_hints(&self, Hints(entries): Hints) {
        let mut cache = self.series.borrow_mut();
        entries.iter().for_each(|&(series, table)| cache.offer(series, table));
    }
}
