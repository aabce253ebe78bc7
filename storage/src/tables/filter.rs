//! A Bloom filter over the names in a table file, so that a new name costs no read.
//!
//! A name sets one bit in each of eight adjacent words, so a test touches one cache line. At two bytes a name, about one
//! absent name in 800 passes.

use super::keys::NameHash;

const NAMES_PER_CELL: usize = 16;

type Cell = [u32; 8];

pub struct Filter(Vec<Cell>);

impl Filter {
    pub fn for_names(count: usize) -> Self {
        Self(vec![Cell::default(); count.div_ceil(NAMES_PER_CELL).max(1)])
    }

    pub fn size_bytes(&self) -> usize {
        size_of_val(&self.0[..])
    }

    pub fn insert(&mut self, name: NameHash) {
        let (cell, bits) = self.place(name);
        self.0[cell].iter_mut().zip(bits).for_each(|(word, bit)| *word |= bit);
    }

    #[inline]
    pub fn may_contain(&self, name: NameHash) -> bool {
        let (cell, bits) = self.place(name);
        self.0[cell].iter().zip(bits).fold(0, |missing, (word, bit)| missing | (bit & !word)) == 0
    }

    /// The high bits choose the cell, and the low 40 a bit in each word.
    #[inline]
    fn place(&self, NameHash(hash): NameHash) -> (usize, Cell) {
        let cell = ((hash >> 32) * self.0.len() as u64) >> 32;
        (cell as usize, std::array::from_fn(|word| 1 << (hash >> (5 * word) & 31)))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.0.as_flattened().iter().flat_map(|word| word.to_le_bytes()));
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (cells @ [_, ..], []) = bytes.as_chunks::<{ size_of::<Cell>() }>() else { return None };
        let cell = |bytes: &[u8; _]| std::array::from_fn(|word| u32::from_le_bytes(bytes.as_chunks().0[word]));
        Some(Self(cells.iter().map(cell).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_passes_and_few_others_do() {
        let (hash, mut filter) = (|number| NameHash::of(format!("d{number}").as_bytes()), Filter::for_names(20_000));
        (0..20_000).for_each(|number| filter.insert(hash(number)));
        let mut bytes = Vec::new();
        filter.encode(&mut bytes);
        let filter = Filter::decode(&bytes).unwrap();
        assert!((0..20_000).all(|number| filter.may_contain(hash(number))));
        assert!((20_000..120_000).filter(|&number| filter.may_contain(hash(number))).count() < 200);
    }
}
