//! A cache that evicts what was used least recently.

use std::hash::Hash;

use ahash::AHashMap;

pub struct Cache<K, V> {
    positions: AHashMap<K, u32>,
    /// Linked into a ring in order of use, which closes between the newest and the oldest.
    entries: Vec<Entry<K, V>>,
    newest: u32,
    cost: usize,
    limit: usize,
}

struct Entry<K, V> {
    key: K,
    value: V,
    cost: usize,
    older: u32,
    newer: u32,
}

impl<K: Hash + Eq + Clone, V: Clone> Cache<K, V> {
    pub fn new(limit: usize) -> Self {
        Self { positions: AHashMap::new(), entries: Vec::new(), newest: 0, cost: 0, limit }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn cost(&self) -> usize {
        self.cost
    }

    pub fn contains(&self, key: &K) -> bool {
        self.positions.contains_key(key)
    }

    pub fn get(&mut self, key: &K) -> Option<V> {
        let position = *self.positions.get(key)?;
        if position != self.newest {
            self.unlink(position);
            self.link_as_newest(position);
        }
        Some(self.at(position).value.clone())
    }

    /// A value that would fill more than half of the cache is not kept.
    pub fn insert(&mut self, key: K, value: V, cost: usize) {
        self.remove(&key);
        if cost > self.limit / 2 {
            return;
        }
        while self.cost + cost > self.limit {
            let oldest = self.at(self.newest).newer;
            let oldest = self.at(oldest).key.clone();
            self.remove(&oldest);
        }
        let position = self.entries.len() as u32;
        self.positions.insert(key.clone(), position);
        self.entries.push(Entry { key, value, cost, older: position, newer: position });
        self.cost += cost;
        self.link_as_newest(position);
    }

    pub fn remove(&mut self, key: &K) {
        let Some(position) = self.positions.remove(key) else { return };
        self.unlink(position);
        self.cost -= self.entries.swap_remove(position as usize).cost;
        // The last entry has moved into the gap.
        let last = self.entries.len() as u32;
        let renumbered = |known: u32| if known == last { position } else { known };
        if let Some(moved) = self.entries.get(position as usize) {
            let (older, newer) = (renumbered(moved.older), renumbered(moved.newer));
            *self.positions.get_mut(&moved.key).expect("every entry has a position") = position;
            self.link(older, position);
            self.link(position, newer);
        }
        self.newest = renumbered(self.newest);
    }

    fn at(&mut self, position: u32) -> &mut Entry<K, V> {
        &mut self.entries[position as usize]
    }

    fn link(&mut self, older: u32, newer: u32) {
        self.at(older).newer = newer;
        self.at(newer).older = older;
    }

    fn unlink(&mut self, position: u32) {
        let Entry { older, newer, .. } = *self.at(position);
        self.link(older, newer);
        if self.newest == position {
            self.newest = older;
        }
    }

    fn link_as_newest(&mut self, position: u32) {
        let oldest = self.at(self.newest).newer;
        self.link(self.newest, position);
        self.link(position, oldest);
        self.newest = position;
    }
}

#[cfg(test)]
mod tests {
    use tidemill_core::testing::seeded_rng;

    use super::*;

    #[test]
    fn it_keeps_what_a_list_in_order_of_use_would() {
        let (mut rng, mut cache, mut model) = (seeded_rng(), Cache::new(40), Vec::<(u8, usize)>::new());
        for _ in 0..20_000 {
            let key = rng.u8(..8);
            let known = model.iter().position(|(known, _)| *known == key).map(|at| model.remove(at));
            match rng.u8(..4) {
                0 => {
                    assert_eq!(cache.get(&key), known.map(|(_, cost)| cost));
                    model.extend(known);
                }
                1 | 2 => cache.remove(&key),
                _ => {
                    let cost = rng.usize(1..25);
                    cache.insert(key, cost, cost);
                    model.extend((cost <= 20).then_some((key, cost)));
                }
            }
            while model.iter().map(|(_, cost)| cost).sum::<usize>() > 40 {
                model.remove(0);
            }
            assert_eq!((cache.len(), cache.cost()), (model.len(), model.iter().map(|(_, cost)| cost).sum()));
        }
    }
}
