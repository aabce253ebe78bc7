//! A cache that keeps what was used lately, in two generations.
//!
//! New and newly used entries are young. When those fill half of the limit, the old ones are dropped and the young
//! become old. That comes close to evicting the least recently used, and a hit on a young entry writes nothing.

use std::hash::Hash;

use ahash::AHashMap;

pub struct Cache<K, V> {
    young: Generation<K, V>,
    old: Generation<K, V>,
    limit: usize,
}

struct Generation<K, V> {
    entries: AHashMap<K, (V, usize)>,
    cost: usize,
}

impl<K, V> Default for Generation<K, V> {
    fn default() -> Self {
        Self { entries: AHashMap::new(), cost: 0 }
    }
}

impl<K: Hash + Eq, V> Generation<K, V> {
    fn remove(&mut self, key: &K) -> Option<(K, (V, usize))> {
        self.entries.remove_entry(key).inspect(|(_, (_, cost))| self.cost -= cost)
    }
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    pub fn new(limit: usize) -> Self {
        Self { young: Generation::default(), old: Generation::default(), limit }
    }

    pub fn len(&self) -> usize {
        self.young.entries.len() + self.old.entries.len()
    }

    pub fn cost(&self) -> usize {
        self.young.cost + self.old.cost
    }

    pub fn contains(&self, key: &K) -> bool {
        self.young.entries.contains_key(key) || self.old.entries.contains_key(key)
    }

    pub fn get(&mut self, key: &K) -> Option<V> {
        if let Some((value, _)) = self.young.entries.get(key) {
            return Some(value.clone());
        }
        let (key, (value, cost)) = self.old.remove(key)?;
        self.insert(key, value.clone(), cost);
        Some(value)
    }

    /// A value that would fill a generation on its own is not kept.
    pub fn insert(&mut self, key: K, value: V, cost: usize) {
        self.remove(&key);
        if cost > self.limit / 2 {
            return;
        }
        if self.young.cost + cost > self.limit / 2 {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.cost += cost;
        self.young.entries.insert(key, (value, cost));
    }

    pub fn remove(&mut self, key: &K) {
        self.young.remove(key);
        self.old.remove(key);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_in_use_outlives_a_stream_of_others_within_the_limit() {
        let mut cache = Cache::new(100);
        cache.insert(0, "kept", 10);
        for key in 1..1000 {
            cache.insert(key, "passing", 10);
            assert_eq!(cache.get(&0), Some("kept"));
            assert!(cache.cost() <= 100);
        }
        assert!(!cache.contains(&1));
    }
}
