//! The terms of records that are in memory, each with the positions of the records that have it.

use ahash::RandomState;
use hashbrown::HashTable;

use super::keys::Sought;

#[derive(Default)]
pub struct Terms {
    /// The terms, end to end.
    text: Vec<u8>,
    terms: Vec<Term>,
    by_text: HashTable<u32>,
    hasher: RandomState,
    repeats: usize,
}

struct Term {
    start: usize,
    len: u32,
    first: u32,
    /// Apart from the first, so that a unique value allocates nothing.
    others: Vec<u32>,
}

impl Term {
    fn text<'a>(&self, all: &'a [u8]) -> &'a [u8] {
        &all[self.start..][..self.len as usize]
    }
}

impl Terms {
    pub fn len(&self) -> usize {
        self.terms.len()
    }

    pub fn size_bytes(&self) -> usize {
        let lists = 2 * self.repeats * size_of::<u32>();
        self.text.capacity() + self.terms.capacity() * size_of::<Term>() + self.by_text.allocation_size() + lists
    }

    /// Positions come in ascending order.
    #[inline]
    pub fn add(&mut self, term: &[u8], position: u32) {
        let Self { text, terms, by_text, hasher, repeats } = self;
        let hash = hasher.hash_one(term);
        if let Some(&number) = by_text.find(hash, |&number| terms[number as usize].text(text) == term) {
            *repeats += 1;
            return terms[number as usize].others.push(position);
        }
        by_text.insert_unique(hash, terms.len() as u32, |&number| hasher.hash_one(terms[number as usize].text(text)));
        terms.push(Term { start: text.len(), len: term.len() as u32, first: position, others: Vec::new() });
        text.extend_from_slice(term);
    }

    /// Terms are numbered in their order of arrival.
    pub fn text(&self, number: u32) -> &[u8] {
        self.terms[number as usize].text(&self.text)
    }

    pub fn positions(&self, number: u32) -> impl Iterator<Item = u32> {
        let term = &self.terms[number as usize];
        std::iter::once(term.first).chain(term.others.iter().copied())
    }

    /// The numbers of those that are sought. They are in no order, so a range has to look at all.
    pub fn matching(&self, sought: &Sought) -> Vec<u32> {
        let find = |term: &[u8]| self.by_text.find(self.hasher.hash_one(term), |&number| self.text(number) == term);
        match sought.exact_terms() {
            Some(terms) => terms.filter_map(find).copied().collect(),
            None => (0..self.len() as u32).filter(|&number| sought.contains(self.text(number))).collect(),
        }
    }
}
