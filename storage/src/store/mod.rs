//! A vnode's state machine: the tables and rows that its log entries add up to, in memory and in files.
//!
//! It knows nothing of the log. Entries are applied in order and at once; everything else takes what it needs from the
//! state, works across awaits with owned values, and then installs a new [`Version`].

mod apply;
mod bucket_scan;
mod compact;
mod digests;
mod flush;
mod fork;
mod image;
mod latest;
mod levels;
mod offload;
mod open;
mod policy;
mod query;
mod salvage;
mod segments;
mod snapshot;
mod tables;

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use ahash::{AHashMap, AHashSet};
pub use apply::{Lookups, described_names};
pub use bucket_scan::BucketScan;
use compact::Survey;
use flush::Frozen;
pub use fork::Half;
pub use image::{Image, Slice, SliceReader, TableRows};
use latest::LatestCache;
pub use levels::LevelScan;
pub use query::Scan;
pub(crate) use salvage::set_aside;
pub use snapshot::{Export, Import};
use tidemill_core::catalog::{Database, DatabaseOptions};
use tidemill_core::runtime::Turn;
use tidemill_core::{LogIndex, Result, VgroupId, bail};

use crate::file::{Format, Trash, if_present, stage_sealed};
use crate::log::Milestone;
use crate::memtable::Memtable;
use crate::objects::Link;
use crate::segment::SegmentMeta;
use crate::tables::{Tables, Tombstone};
use crate::version::{Checkpoint, Version};
use crate::{Resources, folders};

pub struct Store {
    vgroup: VgroupId,
    resources: Rc<Resources>,
    /// The vnode's folder on the first disk.
    home: PathBuf,
    state: RefCell<State>,
    trash: Trash,
    link: Rc<Link>,
    last_file: Cell<u64>,
    /// Makes long work give up.
    closing: Cell<bool>,
    /// The same, for as long as a snapshot waits to be installed.
    restoring: Cell<bool>,
    flush_turn: Turn,
    /// For whatever takes files away: merges, compaction, moves between tiers and expiry.
    reshape_turn: Turn,
    manifest_turn: Turn,
}

struct State {
    database: Arc<Database>,
    /// As of the last entry applied. Its `next_table` is brought up to date only when it is frozen.
    checkpoint: Checkpoint,
    tables: Tables,
    active: Rc<Memtable>,
    /// Stays until a flush has stored it, however many tries that takes.
    frozen: Option<Rc<Frozen>>,
    version: Rc<Version>,
    /// Versions whose manifests may have reached the disk though writing them failed. They keep their files.
    doubtful: Vec<Rc<Version>>,
    latest: LatestCache,
    /// By the segment's number.
    surveys: AHashMap<u64, Survey>,
}

impl Store {
    pub fn applied(&self) -> LogIndex {
        self.state.borrow().checkpoint.applied
    }

    /// The last entry that the files hold.
    pub fn flushed(&self) -> LogIndex {
        self.state.borrow().version.checkpoint.applied
    }

    /// Where the log must take over from the files.
    pub fn milestone(&self) -> Milestone {
        self.state.borrow().version.checkpoint.milestone()
    }

    pub fn database(&self) -> Arc<Database> {
        self.state.borrow().database.clone()
    }

    pub fn set_database(&self, database: Arc<Database>) {
        let mut state = self.state.borrow_mut();
        if state.database.options != database.options {
            state.latest = LatestCache::new(&database.options, &self.resources.memory.tables);
        }
        state.database = database;
    }

    /// The memory of the rows and table records that no flush has taken yet.
    pub fn active_bytes(&self) -> usize {
        let state = self.state.borrow();
        state.active.size_bytes() + state.tables.active_bytes()
    }

    pub fn cached_bytes(&self) -> usize {
        let state = self.state.borrow();
        let rows: usize = state.memtables().map(|memtable| memtable.size_bytes()).sum();
        rows + state.tables.active_bytes() + state.tables.frozen_bytes()
    }

    /// About what a copy of the vnode would take on another node's disks.
    pub fn stored_bytes(&self) -> u64 {
        self.state.borrow().version.segments().map(|segment| segment.meta.size_bytes()).sum()
    }

    pub fn is_too_disordered(&self) -> bool {
        self.state.borrow().active.is_too_disordered()
    }

    /// Stops flushes and compactions, and waits until none touches a file.
    pub async fn close(&self) {
        self.closing.set(true);
        self.link.cut();
        drop((self.flush_turn.take().await, self.reshape_turn.take().await));
        let version = self.version();
        let digests = version.digests.values().flatten().filter_map(|digest| digest.file.as_ref());
        let segments = version.segments().chain(digests).map(|segment| &segment.file);
        let files = segments.chain(version.table_files.iter().map(|tables| &tables.file));
        files.for_each(|file| self.resources.read_cache.close(&file.path));
        self.trash.close();
    }

    /// Removes the files that nothing refers to any more. One that resists is removed at the next start.
    pub async fn empty_trash(&self) {
        while let Some(path) = self.trash.take() {
            self.resources.read_cache.close(&path);
            if let Err(cause) = if_present(self.resources.disk.remove(&path).await) {
                tracing::warn!("cannot remove {}: {cause}", path.display());
            }
            let had_objects = path.file_name().and_then(|name| SegmentMeta::objects_in(name.to_str()?)).is_some();
            self.resources.objects.get().filter(|_| had_objects).inspect(|tier| tier.hint_at_garbage());
        }
    }

    fn options(&self) -> DatabaseOptions {
        self.state.borrow().database.options.clone()
    }

    fn ensure_open(&self) -> Result<()> {
        if self.closing.get() {
            bail!(UNAVAILABLE, "vgroup {} is closing: the node is stopping, or its database was dropped", self.vgroup);
        }
        if self.restoring.get() {
            bail!(UNAVAILABLE, "this replica of vgroup {} is being replaced by a snapshot; retry", self.vgroup);
        }
        Ok(())
    }

    fn new_file_number(&self) -> u64 {
        self.last_file.update(|number| number + 1);
        self.last_file.get()
    }

    /// Makes an edited version durable, and then current. Nothing else runs between that and the return.
    async fn install(&self, edit: impl FnOnce(&mut Version)) -> Result<()> {
        let _turn = self.manifest_turn.take().await;
        let mut next = Version::clone(&self.state.borrow().version);
        edit(&mut next);
        let (disk, next) = (&*self.resources.disk, Rc::new(next));
        let manifest = next.manifest(self.last_file.get());
        let staged = stage_sealed(disk, &folders::manifest_path(&self.home), Format::MANIFEST, &manifest).await?;
        self.state.borrow_mut().doubtful.push(next.clone());
        staged.publish(disk).await?;
        let mut state = self.state.borrow_mut();
        state.doubtful.clear();
        if !state.surveys.is_empty() {
            let live: AHashSet<u64> = next.segments().map(|segment| segment.meta.number).collect();
            state.surveys.retain(|number, _| live.contains(number));
        }
        state.version = next;
        state.forget_spent_tombstones();
        Ok(())
    }
}

impl State {
    /// Oldest first.
    fn memtables(&self) -> impl Iterator<Item = &Rc<Memtable>> {
        self.frozen.iter().map(|frozen| &frozen.memtable).chain([&self.active])
    }

    fn forget_spent_tombstones(&mut self) {
        let version = &self.version;
        self.tables.retain_tombstones(|tombstone: &Tombstone| {
            let sets = version.all_file_sets().filter(|set| set.range.overlaps(tombstone.range));
            let mut segments = sets.flat_map(|set| &set.segments).map(|segment| &segment.meta);
            tombstone.index > version.checkpoint.applied
                || segments.any(|segment| tombstone.hits(segment.deletions_applied, segment.range))
        });
    }
}
