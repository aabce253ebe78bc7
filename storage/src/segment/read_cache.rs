//! One core's cache of what it has read from segments. Reads bypass the kernel's page cache, so this is the only one.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use tidemill_core::runtime::Disk;
use tidemill_core::{ColumnId, Result, bail};

use crate::cache::Cache;
use crate::file::{Format, OwnedFile, Owner, PagedFile};

const OPEN_FILES_MAX: usize = 256;
/// The map's slot and the allocations around a value.
const ENTRY_OVERHEAD_BYTES: usize = 192;

/// Something that can be read from a segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Part {
    /// A checked page of the stream.
    Page(u64),
    /// The same, of the stream in object storage.
    ObjectPage(u64),
    /// The decoded index page at this offset.
    Index(u64),
    /// A decoded column of the tail block at this offset, which many tables will ask for.
    Tails(u64, ColumnId),
}

/// A segment as the cache knows it. None is reused, so the parts of a removed segment just age out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct CacheId(u64);

pub struct ReadCache {
    disk: Rc<dyn Disk>,
    parts: RefCell<Cache<(CacheId, Part), Rc<dyn Any>>>,
    files: RefCell<Cache<PathBuf, (Owner, Rc<PagedFile>)>>,
    last_id: Cell<u64>,
    pub(super) bytes_max: usize,
    pub(crate) hits: Cell<u64>,
    pub(crate) misses: Cell<u64>,
}

impl ReadCache {
    pub fn new(disk: Rc<dyn Disk>, bytes_max: usize) -> Self {
        let (parts, files) = (Cache::new(bytes_max).into(), Cache::new(OPEN_FILES_MAX).into());
        Self { disk, parts, files, last_id: Cell::new(0), bytes_max, hits: Cell::new(0), misses: Cell::new(0) }
    }

    /// Lets go of a file, whose space comes back only once it is closed.
    pub fn close(&self, path: &Path) {
        self.files.borrow_mut().remove(&path.to_owned());
    }

    pub(super) fn new_id(&self) -> CacheId {
        self.last_id.update(|id| id + 1);
        CacheId(self.last_id.get())
    }

    pub(super) fn contains(&self, segment: CacheId, part: Part) -> bool {
        self.parts.borrow().contains(&(segment, part))
    }

    pub(super) fn get<T: 'static>(&self, segment: CacheId, part: Part) -> Option<Rc<T>> {
        let found = self.parts.borrow_mut().get(&(segment, part));
        if found.is_some() { &self.hits } else { &self.misses }.update(|count| count + 1);
        found?.downcast().ok()
    }

    pub(super) fn insert<T: 'static>(&self, segment: CacheId, part: Part, bytes: usize, value: T) -> Rc<T> {
        let value = Rc::new(value);
        self.parts.borrow_mut().insert((segment, part), value.clone(), bytes + ENTRY_OVERHEAD_BYTES);
        value
    }

    pub(crate) async fn open(&self, owned: &OwnedFile, format: Format) -> Result<Rc<PagedFile>> {
        let known = self.files.borrow_mut().get(&owned.path);
        if let Some((_, file)) = known.filter(|(owner, _)| *owner == owned.owner()) {
            return Ok(file);
        }
        let opened = PagedFile::open(&*self.disk, &owned.path, format, owned.number).await;
        if owned.is_orphaned() {
            bail!(UNAVAILABLE, "the replica has been moved or dropped while it was being read; retry");
        }
        let file = Rc::new(opened?);
        self.files.borrow_mut().insert(owned.path.clone(), (owned.owner(), file.clone()), 1);
        Ok(file)
    }
}
