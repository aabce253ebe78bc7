//! What a table file is read and cached in: some keys in ascending order, each with a value.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use tidemill_core::TableId;
use tidemill_core::memory::{MemoryPool, Reservation};
use tidemill_core::varint::{self, Reader};

use crate::cache::Cache;

/// The cache's slot, and the allocations around a block.
const BLOCK_OVERHEAD_BYTES: usize = 192;

#[derive(Default)]
pub struct Block {
    bytes: Vec<u8>,
    /// Where each entry starts.
    starts: Vec<u32>,
}

impl Block {
    pub fn parse(bytes: Vec<u8>) -> Option<Self> {
        let (mut reader, mut starts) = (Reader(&bytes), Vec::new());
        while !reader.is_empty() {
            starts.push(u32::try_from(bytes.len() - reader.0.len()).ok()?);
            reader.bytes().and(reader.bytes())?;
        }
        starts.shrink_to_fit();
        Some(Self { bytes, starts })
    }

    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        self.starts.push(self.bytes.len() as u32);
        varint::put_bytes(&mut self.bytes, key);
        varint::put_bytes(&mut self.bytes, value);
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.starts.clear();
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn len(&self) -> usize {
        self.starts.len()
    }

    pub fn size_bytes(&self) -> usize {
        self.bytes.capacity() + self.starts.capacity() * size_of::<u32>()
    }

    #[inline]
    pub fn key(&self, position: usize) -> &[u8] {
        self.key_at(self.starts[position])
    }

    #[inline]
    pub fn entry(&self, position: usize) -> (&[u8], &[u8]) {
        let mut reader = Reader(&self.bytes[self.starts[position] as usize..]);
        reader.bytes().zip(reader.bytes()).expect("the block was parsed")
    }

    /// The position of the first key that is not less than this one.
    pub fn seek(&self, key: &[u8]) -> usize {
        self.starts.partition_point(|&start| self.key_at(start) < key)
    }

    pub fn entries_in(&self, keys: &Range<impl AsRef<[u8]>>) -> impl Iterator<Item = (&[u8], &[u8])> {
        let rest = (self.seek(keys.start.as_ref())..self.len()).map(|position| self.entry(position));
        rest.take_while(|(key, _)| *key < keys.end.as_ref())
    }

    #[inline]
    fn key_at(&self, start: u32) -> &[u8] {
        Reader(&self.bytes[start as usize..]).bytes().expect("the block was parsed")
    }
}

/// Reads a term's value: each id as its signed distance from the one before.
pub fn listed_ids(value: &[u8]) -> impl Iterator<Item = TableId> {
    let (mut reader, mut id) = (Reader(value), 0_u32);
    std::iter::from_fn(move || {
        id = id.wrapping_add(reader.signed()? as u32);
        Some(TableId(id))
    })
}

/// Reads a bucket's value: each name's [check](super::keys::NameHash::check) and its table.
pub fn listed_names(value: &[u8]) -> impl Iterator<Item = (u32, TableId)> {
    let pairs = value.as_chunks().0.iter().map(|&pair| u64::from_le_bytes(pair));
    pairs.map(|pair| (pair as u32, TableId((pair >> 32) as u32)))
}

/// A file as the cache knows it. None is reused, so the blocks of a removed file just age out.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct CacheId(u64);

/// One core's cache of blocks. It is apart from the read cache, so that no scan of rows can push the names out.
pub struct BlockCache {
    blocks: RefCell<Cache<(CacheId, usize), Rc<Block>>>,
    memory: RefCell<Reservation>,
    last_id: Cell<u64>,
}

impl BlockCache {
    pub fn new(pool: &MemoryPool, bytes_max: usize) -> Self {
        Self { blocks: Cache::new(bytes_max).into(), memory: pool.reservation().into(), last_id: Cell::new(0) }
    }

    pub(super) fn new_id(&self) -> CacheId {
        self.last_id.update(|id| id + 1);
        CacheId(self.last_id.get())
    }

    pub(super) fn get(&self, file: CacheId, number: usize) -> Option<Rc<Block>> {
        self.blocks.borrow_mut().get(&(file, number))
    }

    pub(super) fn insert(&self, file: CacheId, number: usize, block: Block) -> Rc<Block> {
        let (mut blocks, block) = (self.blocks.borrow_mut(), Rc::new(block));
        blocks.insert((file, number), block.clone(), block.size_bytes() + BLOCK_OVERHEAD_BYTES);
        self.memory.borrow_mut().resize(blocks.cost());
        block
    }
}
