//! What the vnodes of one core share.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::time::Duration;

use tidemill_core::Result;
use tidemill_core::memory::MemoryPool;
use tidemill_core::runtime::{Clock, Disk};

use crate::DataDirs;
use crate::file::ensure_room;
use crate::objects::ObjectTier;
use crate::segment::ReadCache;
use crate::tables::BlockCache;

#[derive(Debug, Clone)]
pub struct Settings {
    pub data_dirs: DataDirs,
    /// Rows are flushed at the latest this long after they arrive.
    pub flush_age: Duration,
    /// Writes stop when a disk has less room than this and the rows that are yet to be flushed.
    pub disk_reserve_bytes: u64,
    /// The size at which a log goes on in a new file.
    pub log_file_bytes: u64,
    /// How much of a log is kept for a replica that is away.
    pub log_retention_bytes: u64,
    /// How fast each core may send snapshots.
    pub transfer_bytes_per_second: u64,
    /// The size at which a block of a table file ends, before compression.
    pub table_block_bytes: usize,
    /// The cache of those blocks takes half of the memory for tables, or this much if that is less.
    pub table_cache_bytes_max: usize,
}

impl Settings {
    pub fn new(data_dirs: DataDirs) -> Self {
        Self {
            data_dirs,
            flush_age: Duration::from_secs(600),
            disk_reserve_bytes: 64 << 20,
            log_file_bytes: 16 << 20,
            log_retention_bytes: 1 << 30,
            transfer_bytes_per_second: 64 << 20,
            table_block_bytes: 16 << 10,
            table_cache_bytes_max: 2 << 30,
        }
    }
}

/// One core's memory, by purpose.
#[derive(Clone)]
pub struct Memory {
    pub cache_blocks: MemoryPool,
    /// The rosters, the guides to table files, the cache of their blocks, and the last-value caches.
    pub tables: MemoryPool,
    pub queries: MemoryPool,
    pub read_cache_bytes: usize,
}

pub struct Resources {
    pub disk: Rc<dyn Disk>,
    pub clock: Rc<dyn Clock>,
    pub settings: Settings,
    pub memory: Memory,
    /// Set before any vnode is opened, on a node that has object storage.
    pub objects: OnceCell<Rc<ObjectTier>>,
    pub(crate) read_cache: Rc<ReadCache>,
    pub(crate) table_blocks: BlockCache,
    pub(crate) flushed_bytes: Cell<u64>,
    pub(crate) compacted_bytes: Cell<u64>,
}

/// What a core's vnodes have done since the start.
pub struct Work {
    pub read_cache_hits: u64,
    pub read_cache_misses: u64,
    pub flushed_bytes: u64,
    pub compacted_bytes: u64,
}

impl Resources {
    pub fn new(disk: Rc<dyn Disk>, clock: Rc<dyn Clock>, settings: Settings, memory: Memory) -> Rc<Self> {
        let read_cache = Rc::new(ReadCache::new(disk.clone(), memory.read_cache_bytes));
        let table_blocks =
            BlockCache::new(&memory.tables, settings.table_cache_bytes_max.min(memory.tables.limit() / 2));
        Rc::new(Self {
            disk,
            clock,
            settings,
            memory,
            objects: OnceCell::new(),
            read_cache,
            table_blocks,
            flushed_bytes: Cell::new(0),
            compacted_bytes: Cell::new(0),
        })
    }

    pub fn work(&self) -> Work {
        let (read_cache_hits, read_cache_misses) = (self.read_cache.hits.get(), self.read_cache.misses.get());
        let (flushed_bytes, compacted_bytes) = (self.flushed_bytes.get(), self.compacted_bytes.get());
        Work { read_cache_hits, read_cache_misses, flushed_bytes, compacted_bytes }
    }

    /// Fails unless the first disk has that much room.
    pub async fn ensure_room(&self, bytes: u64) -> Result<()> {
        ensure_room(&*self.disk, &self.settings.data_dirs.primary().path, bytes).await
    }
}
