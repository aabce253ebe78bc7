//! The records that are logged but not yet flushed. They count as cache blocks, so writers wait for them as for rows.
//!
//! Creating a table appends its record and hashes its name. Its terms are worked out later: by upkeep, by a query or by
//! the flush, whichever comes first.
//!
//! Invariant: records are only appended, so their number at some moment is a snapshot of them.

use std::cell::{Cell, RefCell};

use ahash::{AHashMap, RandomState};
use hashbrown::HashTable;
use tidemill_core::memory::{MemoryPool, Reservation};
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::table::TableMeta;
use tidemill_core::{Result, TableId};

use super::keys::{NameHash, Sought, for_each_term};
use super::record::Record;
use super::roster::Roster;
use super::terms::Terms;
use super::writer::LayerWriter;

/// How many records are indexed or sorted between two chances to yield.
const RECORDS_PER_STEP: usize = 256;

pub struct Recent {
    records: RefCell<Records>,
    terms: RefCell<Terms>,
    /// How many of the records `terms` covers.
    indexed: Cell<u32>,
    /// No TTL that these records have the say on runs out before this.
    next_expiry_ms: Cell<i64>,
    memory: RefCell<Reservation>,
}

#[derive(Default)]
struct Records {
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    /// The position of the newest record of each table, and of each name.
    by_id: AHashMap<TableId, u32>,
    by_name: HashTable<(u32, u32)>,
    hasher: RandomState,
}

struct Entry {
    end: usize,
    id: TableId,
    /// The position of the table's record before.
    previous: Option<u32>,
}

impl Records {
    fn bytes(&self, position: u32) -> &[u8] {
        let start = position.checked_sub(1).map_or(0, |before| self.entries[before as usize].end);
        &self.bytes[start..self.entries[position as usize].end]
    }

    fn get(&self, position: u32) -> Record<'_> {
        Record::parse(self.bytes(position)).expect("the record was encoded here")
    }

    /// Of the table's newest record among the first `len`.
    fn position_of(&self, id: TableId, len: u32) -> Option<u32> {
        let newest = self.by_id.get(&id).copied();
        std::iter::successors(newest, |&position| self.entries[position as usize].previous).find(|&at| at < len)
    }

    /// The record's table, unless another of the first `len` replaces it.
    fn current(&self, position: u32, len: u32) -> Option<TableId> {
        let id = self.entries[position as usize].id;
        (self.position_of(id, len) == Some(position)).then_some(id)
    }

    /// Half of the hash is kept beside each position, so that growing the table reads no record.
    fn hash(&self, name: &str) -> u32 {
        self.hasher.hash_one(name) as u32
    }

    fn find(&self, name: &str, hash: u32) -> Option<u32> {
        let is_it = |&(known, position): &(u32, u32)| known == hash && self.get(position).name == name.as_bytes();
        self.by_name.find(widened(hash), is_it).map(|&(_, position)| position)
    }

    fn push(&mut self, id: TableId, table: &TableMeta) -> Record<'_> {
        let (position, hash) = (self.entries.len() as u32, self.hash(&table.name));
        match self.find(&table.name, hash).and_then(|old| self.by_name.find_mut(widened(hash), |it| it.1 == old)) {
            Some(known) => known.1 = position,
            None => _ = self.by_name.insert_unique(widened(hash), (hash, position), |&(hash, _)| widened(hash)),
        }
        Record::encode(table, &mut self.bytes);
        self.entries.push(Entry { end: self.bytes.len(), id, previous: self.by_id.insert(id, position) });
        self.get(position)
    }

    fn size_bytes(&self) -> usize {
        let maps = self.by_id.capacity() * size_of::<(TableId, u32)>() + self.by_name.allocation_size();
        self.bytes.capacity() + self.entries.capacity() * size_of::<Entry>() + maps
    }
}

fn widened(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Recent {
    pub fn new(pool: &MemoryPool) -> Self {
        let (records, terms, indexed) = Default::default();
        Self { records, terms, indexed, next_expiry_ms: Cell::new(i64::MAX), memory: pool.reservation().into() }
    }

    pub fn len(&self) -> u32 {
        self.records.borrow().entries.len() as u32
    }

    pub fn size_bytes(&self) -> usize {
        self.memory.borrow().bytes()
    }

    /// Counts the memory against another pool from now on.
    pub fn charge_to(&self, pool: &MemoryPool) {
        self.memory.replace(pool.charge(self.size_bytes()));
    }

    pub fn push(&self, id: TableId, table: &TableMeta) {
        if let Some(expiry_ms) = self.records.borrow_mut().push(id, table).expiry_ms() {
            self.next_expiry_ms.update(|next| next.min(expiry_ms));
        }
        self.count_memory();
    }

    /// The last table to have had the name.
    pub fn find(&self, name: &str) -> Option<TableId> {
        let records = self.records.borrow();
        records.find(name, records.hash(name)).map(|position| records.entries[position as usize].id)
    }

    pub fn holds(&self, id: TableId, len: u32) -> bool {
        self.records.borrow().position_of(id, len).is_some()
    }

    pub fn get(&self, id: TableId, len: u32) -> Option<TableMeta> {
        let records = self.records.borrow();
        records.get(records.position_of(id, len)?).to_meta()
    }

    /// Returns once the first `len` records have their terms.
    pub async fn index(&self, len: u32) {
        while self.indexed.get() < len {
            self.index_up_to(len.min(self.indexed.get() + RECORDS_PER_STEP as u32));
            yield_if_needed().await;
        }
    }

    fn index_up_to(&self, len: u32) {
        let (records, mut terms, mut term) = (self.records.borrow(), self.terms.borrow_mut(), Vec::new());
        for position in self.indexed.replace(len)..len {
            for_each_term(&records.get(position), &mut term, |term| terms.add(term, position));
        }
        drop(terms);
        self.count_memory();
    }

    /// The tables whose newest record among the first `len` has one of the terms.
    pub async fn matching(&self, sought: &Sought, len: u32) -> Vec<TableId> {
        self.index(len).await;
        let (records, terms) = (self.records.borrow(), self.terms.borrow());
        let positions = terms.matching(sought).into_iter().flat_map(|number| terms.positions(number));
        positions.filter_map(|position| records.current(position, len)).collect()
    }

    /// The tables that `is_current` accepts and whose TTL has run out.
    pub fn expired(&self, now_ms: i64, is_current: impl Fn(TableId) -> bool) -> Vec<TableId> {
        if now_ms < self.next_expiry_ms.get() {
            return Vec::new();
        }
        let (records, len) = (self.records.borrow(), self.len());
        let expiry = |position| Some((records.get(position).expiry_ms()?, records.current(position, len)?));
        let expiries: Vec<(i64, TableId)> = (0..len).filter_map(expiry).filter(|&(_, id)| is_current(id)).collect();
        self.next_expiry_ms.set(expiries.iter().map(|&(expiry_ms, _)| expiry_ms).min().unwrap_or(i64::MAX));
        expiries.into_iter().filter(|&(expiry_ms, _)| expiry_ms <= now_ms).map(|(_, id)| id).collect()
    }

    /// Writes the newest record of each table in the roster, with its name and its terms. None may be added meanwhile.
    pub(super) async fn write(&self, roster: &Roster, writer: &mut LayerWriter<'_>) -> Result<()> {
        let mut tables: Vec<Option<TableId>> = Vec::new();
        for entry in &self.records.borrow().entries {
            entry.previous.inspect(|&replaced| tables[replaced as usize] = None);
            tables.push(roster.has(entry.id).then_some(entry.id));
        }
        let mut by_id: Vec<(TableId, u32)> = tables.iter().zip(0..).filter_map(|(id, at)| Some(((*id)?, at))).collect();
        by_id.sort();
        let mut names = Vec::with_capacity(by_id.len());
        for (id, position) in by_id {
            let name = NameHash::of(self.records.borrow().get(position).name);
            writer.add_record(id, name, self.records.borrow().bytes(position));
            names.push((name, id));
            writer.drain().await?;
        }
        sort_in_steps(&mut names, Ord::cmp).await;
        for (name, id) in names {
            writer.add_names(&name.bucket().start, std::iter::once((name.check(), id)));
            writer.drain().await?;
        }
        self.index(self.len()).await;
        let mut numbers: Vec<u32> = (0..self.terms.borrow().len() as u32).collect();
        let by_text = |&left: &u32, &right: &u32| self.terms.borrow().text(left).cmp(self.terms.borrow().text(right));
        sort_in_steps(&mut numbers, by_text).await;
        for number in numbers {
            {
                let terms = self.terms.borrow();
                writer.add_ids(terms.text(number), terms.positions(number).filter_map(|at| tables[at as usize]));
            }
            writer.drain().await?;
        }
        Ok(())
    }

    fn count_memory(&self) {
        self.memory.borrow_mut().resize(self.records.borrow().size_bytes() + self.terms.borrow().size_bytes());
    }
}

/// A quicksort that gives way between its partitions.
async fn sort_in_steps<T>(items: &mut [T], compare: impl Fn(&T, &T) -> std::cmp::Ordering) {
    let mut unsorted = vec![items];
    while let Some(part) = unsorted.pop() {
        if part.len() <= 16 * RECORDS_PER_STEP {
            part.sort_unstable_by(&compare);
        } else {
            let (low, _, high) = part.select_nth_unstable_by(part.len() / 2, &compare);
            unsorted.extend([low, high]);
        }
        yield_if_needed().await;
    }
}
