//! An open table file: its guide, which stays in memory, and the reading of its blocks.

use std::cell::Cell;
use std::ops::Range;
use std::rc::Rc;

use futures_util::future::try_join_all;
use tidemill_core::memory::Reservation;
use tidemill_core::runtime::yield_if_needed;
use tidemill_core::varint::{self, Reader};
use tidemill_core::{Result, TableId};

use super::TableFile;
use super::block::{Block, CacheId};
use super::filter::Filter;
use super::keys::NameHash;
use crate::Resources;
use crate::file::{Format, PAGE_BODY_BYTES};

/// How many blocks are fetched together.
const BLOCKS_AT_ONCE: usize = 32;

/// What leads to a file's blocks, or says that there is no need to read one.
pub(super) struct Guide {
    /// Each block's last key, and where the block lies.
    pub directory: Block,
    /// The tables of older files whose records this one replaces, ascending.
    pub revised: Vec<TableId>,
    pub names: Filter,
}

impl Guide {
    pub fn list_block(&mut self, last_key: &[u8], bytes: Range<u64>) {
        let mut place = Vec::new();
        [bytes.start, bytes.end - bytes.start].into_iter().for_each(|number| varint::put(&mut place, number));
        self.directory.push(last_key, &place);
    }

    fn place_of(&self, block: usize) -> Option<Range<u64>> {
        let mut reader = Reader(self.directory.entry(block).1);
        let start: u64 = reader.unsigned()?;
        Some(start..start.checked_add(reader.unsigned()?)?)
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        varint::put_bytes(out, self.directory.bytes());
        varint::put(out, self.revised.len() as u64);
        self.revised.iter().for_each(|id| varint::put(out, id.0.into()));
        self.names.encode(out);
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let directory = Block::parse(reader.bytes()?.to_vec())?;
        let revised = (0..reader.unsigned::<u32>()?).map(|_| reader.unsigned().map(TableId)).collect::<Option<_>>()?;
        Some(Self { directory, revised, names: Filter::decode(reader.0)? })
    }
}

pub struct Layer {
    pub file: Rc<TableFile>,
    pub(super) guide: Guide,
    /// No TTL that the file has the say on runs out before this.
    pub(super) next_expiry_ms: Cell<i64>,
    resources: Rc<Resources>,
    cache_id: CacheId,
    _memory: Reservation,
}

impl Layer {
    pub(super) fn new(file: Rc<TableFile>, guide: Guide, resources: &Rc<Resources>) -> Rc<Self> {
        let bytes = guide.directory.size_bytes() + size_of_val(&guide.revised[..]) + guide.names.size_bytes();
        Rc::new(Self {
            file,
            guide,
            next_expiry_ms: Cell::new(i64::MIN),
            resources: resources.clone(),
            cache_id: resources.table_blocks.new_id(),
            _memory: resources.memory.tables.charge(bytes),
        })
    }

    pub(super) async fn open(file: &Rc<TableFile>, resources: &Rc<Resources>) -> Result<Rc<Self>> {
        let guide = Guide::decode(&file.read_guide(&*resources.disk).await?).ok_or_else(|| file.malformed())?;
        Ok(Self::new(file.clone(), guide, resources))
    }

    /// Whether it has a record of the table, which must exist.
    pub(super) fn holds(&self, id: TableId) -> bool {
        self.file.outline().created.contains(&id) || self.guide.revised.binary_search(&id).is_ok()
    }

    #[inline]
    pub(super) fn may_have(&self, name: NameHash) -> bool {
        self.guide.names.may_contain(name)
    }

    /// The blocks that may have some of the keys.
    pub(super) fn blocks_of(&self, keys: &Range<impl AsRef<[u8]>>) -> Range<usize> {
        let directory = &self.guide.directory;
        match directory.seek(keys.start.as_ref()) {
            first if first == directory.len() => first..first,
            first if directory.key(first) >= keys.end.as_ref() => first..first + 1,
            first => first..directory.len().min(directory.seek(keys.end.as_ref()) + 1),
        }
    }

    /// Visits the entries in each of some ascending ranges, through the cache. `visit` is given the range's position, a
    /// key and its value, and answers `None` if they are malformed.
    pub(super) async fn scan(
        &self,
        ranges: &[Range<impl AsRef<[u8]>>],
        mut visit: impl FnMut(usize, &[u8], &[u8]) -> Option<()>,
    ) -> Result<()> {
        let steps = ranges.iter().enumerate().flat_map(|(at, keys)| self.blocks_of(keys).map(move |block| (block, at)));
        let steps: Vec<(usize, usize)> = steps.collect();
        let by_block: Vec<&[(usize, usize)]> = steps.chunk_by(|left, right| left.0 == right.0).collect();
        for some in by_block.chunks(BLOCKS_AT_ONCE) {
            let numbers: Vec<usize> = some.iter().map(|steps| steps[0].0).collect();
            for (block, steps) in self.fetch(&numbers).await?.iter().zip(some) {
                for &(_, at) in *steps {
                    let visited = block.entries_in(&ranges[at]).try_for_each(|(key, value)| visit(at, key, value));
                    visited.ok_or_else(|| self.file.malformed())?;
                }
                yield_if_needed().await;
            }
        }
        Ok(())
    }

    async fn fetch(&self, numbers: &[usize]) -> Result<Vec<Rc<Block>>> {
        let cache = &self.resources.table_blocks;
        let cached: Vec<Option<Rc<Block>>> = numbers.iter().map(|&number| cache.get(self.cache_id, number)).collect();
        let missing = numbers.iter().zip(&cached).filter(|(_, block)| block.is_none()).map(|(&number, _)| number);
        let missing: Vec<usize> = missing.collect();
        // Boxed so that the futures of lookups that hit stay small.
        let read = if missing.is_empty() { Vec::new() } else { Box::pin(self.read(&missing)).await? };
        let mut read = missing.into_iter().zip(read).map(|(number, block)| cache.insert(self.cache_id, number, block));
        Ok(cached.into_iter().filter_map(|block| block.or_else(|| read.next())).collect())
    }

    /// Reads blocks all at once, with one call for those that lie close together.
    pub(super) async fn read(&self, numbers: &[usize]) -> Result<Vec<Block>> {
        let (owned, malformed) = (&self.file.file, || self.file.malformed());
        let places = numbers.iter().map(|&number| self.guide.place_of(number)).collect::<Option<Vec<_>>>();
        let (places, opened) = (places.ok_or_else(malformed)?, self.resources.read_cache.open(owned, Format::TABLES));
        let opened = &opened.await?;
        let read = async |places: &[Range<u64>]| {
            let start = places[0].start;
            let bytes = opened.read(start..places[places.len() - 1].end, &owned.path).await?;
            let decode = |place: &Range<u64>| {
                let stored = bytes.get((place.start - start) as usize..(place.end - start) as usize)?;
                Block::parse(lz4_flex::decompress_size_prepended(stored).ok()?)
            };
            places.iter().map(decode).collect::<Option<Vec<Block>>>().ok_or_else(malformed)
        };
        let are_close = |left: &Range<u64>, right: &Range<u64>| {
            (left.end..left.end + PAGE_BODY_BYTES as u64).contains(&right.start)
        };
        Ok(try_join_all(places.chunk_by(are_close).map(read)).await?.into_iter().flatten().collect())
    }
}

/// Walks a file's entries to its end. It leaves the cache alone, since it will not come back.
pub(super) struct Cursor<'a> {
    layer: &'a Layer,
    unread: Range<usize>,
    /// The current one last.
    blocks: Vec<Block>,
    position: usize,
}

impl<'a> Cursor<'a> {
    /// At the first key that is not less than this one.
    pub async fn seek(layer: &'a Layer, key: &[u8]) -> Result<Self> {
        let unread = layer.guide.directory.seek(key)..layer.guide.directory.len();
        let mut cursor = Self { layer, unread, blocks: Vec::new(), position: 0 };
        cursor.read_on().await?;
        cursor.position = cursor.blocks.last().map_or(0, |block| block.seek(key));
        Ok(cursor)
    }

    /// `None` at the end.
    #[inline]
    pub fn entry(&self) -> Option<(&[u8], &[u8])> {
        self.blocks.last().map(|block| block.entry(self.position))
    }

    pub async fn advance(&mut self) -> Result<()> {
        self.position += 1;
        if self.blocks.pop_if(|block| block.len() == self.position).is_some() {
            self.position = 0;
            self.read_on().await?;
        }
        Ok(())
    }

    async fn read_on(&mut self) -> Result<()> {
        yield_if_needed().await;
        if self.blocks.is_empty() && !self.unread.is_empty() {
            let numbers: Vec<usize> = self.unread.by_ref().take(BLOCKS_AT_ONCE).collect();
            self.blocks = Box::pin(self.layer.read(&numbers)).await?;
            self.blocks.reverse();
        }
        Ok(())
    }
}
