//! One core's memory of which table each series writes to.
//!
//! A series is known by a 128-bit fingerprint of its raw text, as its table is by an MD5 digest, so an entry takes 40
//! bytes however long the tags are. Invariant: an entry is only ever a hint. The fingerprint covers the supertable's
//! id and tags, so DROP STABLE and ALTER leave entries unreachable, and a vnode refuses the id of a dropped table.

use std::hash::{BuildHasherDefault, Hash, Hasher};

use tidemill_core::TableId;
use tidemill_core::memory::{MemoryPool, Reservation};
use xxhash_rust::xxh3::xxh3_128_with_seed;

/// Many small tables keep the pause and the extra memory of growing one small.
const SHARDS: usize = 256;
/// A full shard starts afresh once it has turned away this many times what it holds. Evicting on every miss instead
/// would give no hits at all to a fleet that reports in rotation and is larger than the cache.
const PATIENCE: usize = 4;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Fingerprint([u64; 2]);

impl Fingerprint {
    #[inline]
    pub fn new(bytes: &[u8], seed: u64) -> Self {
        let hash = xxh3_128_with_seed(bytes, seed);
        Self([hash as u64, (hash >> 64) as u64])
    }

    /// Of a line's `measurement,tags`, whatever the order of the tags.
    #[inline]
    pub fn of_series(raw: &[u8], seed: u64) -> Self {
        let commas = memchr::memchr_iter(b',', raw).filter(|&at| !raw[..at].ends_with(b"\\"));
        // Each tag keeps the comma before it, and so differs from any measurement.
        let add =
            |(sum, start): (u128, usize), end| (sum.wrapping_add(xxh3_128_with_seed(&raw[start..end], seed)), end);
        let (sum, _) = add(commas.fold((0, 0), add), raw.len());
        Self([sum as u64, (sum >> 64) as u64])
    }

    /// The fingerprint of both texts together.
    pub fn within(self, scope: Self) -> Self {
        Self([self.0[0].wrapping_add(scope.0[1]), self.0[1].wrapping_add(scope.0[0])])
    }
}

impl Hash for Fingerprint {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0[0]);
    }
}

/// Passes on a word that is a hash already.
#[derive(Default)]
pub(super) struct Prehashed(u64);

impl Hasher for Prehashed {
    fn write(&mut self, _: &[u8]) {
        unreachable!("a fingerprint hashes as one word");
    }

    fn write_u64(&mut self, word: u64) {
        self.0 = word;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

pub(super) type FingerprintMap<T> = hashbrown::HashMap<Fingerprint, T, BuildHasherDefault<Prehashed>>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct KnownTable {
    /// Of the table's name, which series that spell the same measurement or tags otherwise share.
    pub name: Fingerprint,
    pub vgroup_position: u32,
    pub id: TableId,
}

#[derive(Default)]
struct Shard {
    tables: FingerprintMap<KnownTable>,
    turned_away: usize,
}

pub(super) struct SeriesCache {
    shards: Vec<Shard>,
    pool: MemoryPool,
    memory: Reservation,
}

impl SeriesCache {
    pub fn new(pool: &MemoryPool) -> Self {
        let shards = std::iter::repeat_with(Shard::default).take(SHARDS).collect();
        Self { shards, pool: pool.clone(), memory: pool.reservation() }
    }

    #[inline]
    pub fn get(&self, series: Fingerprint) -> Option<KnownTable> {
        self.shards[series.0[1] as usize % SHARDS].tables.get(&series).copied()
    }

    /// Replaces the series' entry, or adds one if there is room.
    pub fn put(&mut self, series: Fingerprint, table: KnownTable) {
        let Shard { tables, turned_away } = &mut self.shards[series.0[1] as usize % SHARDS];
        if let Some(known) = tables.get_mut(&series) {
            *known = table;
            return;
        }
        let bytes = tables.allocation_size();
        if tables.len() == tables.capacity() && !self.pool.has_room_for(bytes.max(256)) {
            *turned_away += 1;
            if tables.is_empty() || *turned_away < PATIENCE * tables.len() {
                return;
            }
            *turned_away = 0;
            tables.clear();
        }
        tables.insert(series, table);
        self.memory.resize(self.memory.bytes() + tables.allocation_size() - bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Looks up each series, adds those that miss, and counts the hits.
    fn round(cache: &mut SeriesCache, fleet: std::ops::Range<u32>) -> usize {
        let mut hits = 0;
        for number in fleet {
            let series = Fingerprint::new(&number.to_le_bytes(), 1);
            let table = KnownTable { name: series, vgroup_position: 0, id: TableId(number) };
            match cache.get(series) {
                Some(found) => hits += usize::from(found == table),
                None => cache.put(series, table),
            }
        }
        hits
    }

    #[test]
    fn a_full_cache_keeps_its_bound_serves_a_larger_fleet_and_follows_a_new_one() {
        let pool = MemoryPool::new("series", 1 << 20);
        let mut cache = SeriesCache::new(&pool);
        assert_eq!(round(&mut cache, 0..40_000), 0);
        assert!(round(&mut cache, 0..40_000) > 15_000);
        let hits = (0..30).map(|_| round(&mut cache, 100_000..105_000)).last();
        assert!(hits > Some(4500), "{hits:?}");
        assert!(pool.used() <= pool.limit());
    }
}
