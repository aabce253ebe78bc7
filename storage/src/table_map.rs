//! A map from tables' ids that is quick for neighbouring ones.
//!
//! Tables mostly report in the order in which they were created. A plain hash map would scatter them, and with a million
//! of them, miss the processor's caches at every row.

use ahash::AHashMap;
use tidemill_core::TableId;

const NEIGHBOURS: u32 = 16;
const NONE: u32 = u32::MAX;

pub struct TableMap<T> {
    /// For each run of ids, their positions in `values`.
    positions: AHashMap<u32, [u32; NEIGHBOURS as usize]>,
    values: Vec<T>,
}

impl<T> Default for TableMap<T> {
    fn default() -> Self {
        Self { positions: AHashMap::new(), values: Vec::new() }
    }
}

impl<T> TableMap<T> {
    pub fn size_bytes(&self) -> usize {
        self.positions.capacity() * size_of::<[u32; 1 + NEIGHBOURS as usize]>()
            + self.values.capacity() * size_of::<T>()
    }

    #[inline]
    pub fn get(&self, TableId(id): TableId) -> Option<&T> {
        self.values.get(self.positions.get(&(id / NEIGHBOURS))?[(id % NEIGHBOURS) as usize] as usize)
    }

    #[inline]
    pub fn get_or_insert(&mut self, TableId(id): TableId, value: T) -> &mut T {
        let position = &mut self.positions.entry(id / NEIGHBOURS).or_insert([NONE; _])[(id % NEIGHBOURS) as usize];
        if *position == NONE {
            *position = self.values.len() as u32;
            self.values.push(value);
        }
        &mut self.values[*position as usize]
    }

    /// Ascending.
    pub fn tables(&self) -> Vec<TableId> {
        let mut runs: Vec<_> = self.positions.iter().map(|(&run, positions)| (run, positions)).collect();
        runs.sort_unstable_by_key(|(run, _)| *run);
        let slots =
            runs.into_iter().flat_map(|(run, all)| (0..NEIGHBOURS).map(move |at| run * NEIGHBOURS + at).zip(all));
        slots.filter(|(_, position)| **position != NONE).map(|(id, _)| TableId(id)).collect()
    }
}
