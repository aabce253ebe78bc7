//! What the vnodes of one core share.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use tidemill_core::memory::MemoryPool;
use tidemill_core::runtime::{Clock, Disk};

use crate::segment::ReadCache;
use crate::{DataDirs, Vnode};

#[derive(Debug, Clone)]
pub struct Settings {
    pub data_dirs: DataDirs,
    /// Rows are flushed at the latest this long after they arrive.
    pub flush_age: Duration,
    /// Writes stop when a disk has less room than this and the rows that are yet to be flushed.
    pub disk_reserve_bytes: u64,
    /// The size at which a log goes on in a new file.
    pub log_file_bytes: u64,
}

impl Settings {
    pub fn new(data_dirs: DataDirs) -> Self {
        Self { data_dirs, flush_age: Duration::from_secs(600), disk_reserve_bytes: 64 << 20, log_file_bytes: 16 << 20 }
    }
}

/// One core's memory, by purpose.
#[derive(Clone)]
pub struct Memory {
    pub cache_blocks: MemoryPool,
    /// Table metadata, tag indexes and the last-value caches.
    pub tables: MemoryPool,
    pub queries: MemoryPool,
    pub read_cache_bytes: usize,
}

pub struct Resources {
    pub disk: Rc<dyn Disk>,
    pub clock: Rc<dyn Clock>,
    pub settings: Settings,
    pub memory: Memory,
    pub(crate) read_cache: Rc<ReadCache>,
    vnodes: RefCell<Vec<Weak<Vnode>>>,
}

impl Resources {
    pub fn new(disk: Rc<dyn Disk>, clock: Rc<dyn Clock>, settings: Settings, memory: Memory) -> Rc<Self> {
        let read_cache = Rc::new(ReadCache::new(disk.clone(), memory.read_cache_bytes));
        Rc::new(Self { disk, clock, settings, memory, read_cache, vnodes: RefCell::default() })
    }

    pub(crate) fn register(&self, vnode: &Rc<Vnode>) {
        let mut vnodes = self.vnodes.borrow_mut();
        vnodes.retain(|known| known.strong_count() > 0);
        vnodes.push(Rc::downgrade(vnode));
    }

    /// Once rows that no flush has taken fill a third of the cache blocks, has the vnode with the most flush them.
    pub(crate) fn relieve_cache_blocks(&self) {
        let pool = &self.memory.cache_blocks;
        if pool.used() < pool.limit() / 3 {
            return;
        }
        let vnodes: Vec<Rc<Vnode>> = self.vnodes.borrow().iter().filter_map(Weak::upgrade).collect();
        if vnodes.iter().map(|vnode| vnode.unclaimed_bytes()).sum::<usize>() >= pool.limit() / 3 {
            vnodes.iter().max_by_key(|vnode| vnode.unclaimed_bytes()).expect("some vnode has rows").request_flush();
        }
    }
}
