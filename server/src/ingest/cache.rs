//! One core's memory of which table each series writes to.
//!
//! A series is known by a 128-bit fingerprint of its raw text, as its table is by an MD5 digest, so an entry takes 55
//! bytes however long the tags are. Invariant: an entry is only ever a hint. The fingerprint covers the supertable's
//! id and tags, so DROP STABLE and ALTER leave entries unreachable, and a vnode refuses the id of a dropped table.

use std::cell::Cell;
use std::hash::{BuildHasherDefault, Hash, Hasher};

use hashbrown::HashTable;
use tidemill_core::TableId;
use tidemill_core::memory::{MemoryPool, Reservation};
use xxhash_rust::xxh3::xxh3_128_with_seed;

/// Many small tables keep the pause and the extra memory of growing one small.
const SHARDS: usize = 256;
const ENTRIES_PER_CHUNK: usize = 512;
/// A full cache starts afresh once it has turned away this many times what it holds. Evicting on every miss instead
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

pub(super) type Entry = (Fingerprint, KnownTable);

pub(super) struct SeriesCache {
    /// In order of arrival. A fleet mostly reports in that order again, so the entry after the last one that was found
    /// is tried first. With a million series, that spares two waits for memory.
    chunks: Vec<Vec<Entry>>,
    expected: Cell<usize>,
    /// Each entry's position, after a part of its fingerprint, so that growing reads no entry.
    shards: Vec<HashTable<(u32, u32)>>,
    len: usize,
    turned_away: usize,
    pool: MemoryPool,
    memory: Reservation,
}

impl Fingerprint {
    fn shard(self) -> usize {
        self.0[1] as usize % SHARDS
    }

    fn part(self) -> u32 {
        self.0[0] as u32
    }
}

fn hash_of(part: u32) -> u64 {
    u64::from(part) << 32 | u64::from(part)
}

impl SeriesCache {
    pub fn new(pool: &MemoryPool) -> Self {
        let (shards, (chunks, expected, len, turned_away)) = (vec![HashTable::new(); SHARDS], Default::default());
        Self { chunks, expected, shards, len, turned_away, pool: pool.clone(), memory: pool.reservation() }
    }

    #[inline]
    pub fn get(&self, series: Fingerprint) -> Option<KnownTable> {
        let is_expected = self.entry(self.expected.get()).is_some_and(|(known, _)| *known == series);
        let position = if is_expected { self.expected.get() } else { self.position_of(series)? };
        self.expected.set(position + 1);
        self.entry(position).map(|(_, table)| *table)
    }

    /// As [`SeriesCache::put`], for what another core has learned. That may never be needed here, so it gets only half of
    /// the room and never starts the cache afresh.
    pub fn offer(&mut self, series: Fingerprint, table: KnownTable) {
        if self.pool.has_room_for(self.pool.limit() / 2) {
            self.put(series, table);
        }
    }

    /// Replaces the series' entry, or adds one if there is room.
    pub fn put(&mut self, series: Fingerprint, table: KnownTable) {
        if let Some(position) = self.position_of(series) {
            self.chunks[position / ENTRIES_PER_CHUNK][position % ENTRIES_PER_CHUNK].1 = table;
            return;
        }
        let shard = &mut self.shards[series.shard()];
        let (shard_bytes, starts_chunk) = (shard.allocation_size(), self.len.is_multiple_of(ENTRIES_PER_CHUNK));
        let chunk_bytes = if starts_chunk { size_of::<[Entry; ENTRIES_PER_CHUNK]>() } else { 0 };
        let growth_bytes = if shard.len() == shard.capacity() { shard_bytes.max(256) } else { 0 };
        if !self.pool.has_room_for(chunk_bytes + growth_bytes) || self.len == u32::MAX as usize {
            self.turned_away += 1;
            if self.turned_away >= PATIENCE * self.len.max(ENTRIES_PER_CHUNK) {
                *self = Self::new(&self.pool);
            }
            return;
        }
        shard.insert_unique(hash_of(series.part()), (series.part(), self.len as u32), |&(part, _)| hash_of(part));
        self.chunks.extend(starts_chunk.then(|| Vec::with_capacity(ENTRIES_PER_CHUNK)));
        self.chunks[self.len / ENTRIES_PER_CHUNK].push((series, table));
        self.len += 1;
        self.memory.resize(self.memory.bytes() + chunk_bytes + shard.allocation_size() - shard_bytes);
    }

    #[inline]
    fn entry(&self, position: usize) -> Option<&Entry> {
        self.chunks.get(position / ENTRIES_PER_CHUNK)?.get(position % ENTRIES_PER_CHUNK)
    }

    fn position_of(&self, series: Fingerprint) -> Option<usize> {
        let is_it = |&(part, position): &(u32, u32)| {
            part == series.part() && self.entry(position as usize).is_some_and(|(known, _)| *known == series)
        };
        self.shards[series.shard()].find(hash_of(series.part()), is_it).map(|&(_, position)| position as usize)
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

    #[test]
    fn offers_are_found_and_leave_room_for_the_cores_own_series() {
        let mut cache = SeriesCache::new(&MemoryPool::new("series", 1 << 20));
        for number in 0..200_000_u32 {
            let series = Fingerprint::new(&number.to_le_bytes(), 1);
            cache.offer(series, KnownTable { name: series, vgroup_position: 0, id: TableId(number) });
        }
        assert_eq!(round(&mut cache, 0..5000), 5000);
        assert_eq!([(); 2].map(|()| round(&mut cache, 300_000..305_000)), [0, 5000]);
    }
}
