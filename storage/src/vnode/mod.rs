//! One vnode: a log in front of a [`Store`], and the three tasks that keep them going.
//!
//! Nothing here spawns. The server runs [`Vnode::run_commits`], [`Vnode::run_flushes`] and [`Vnode::run_upkeep`] on
//! their task queues and calls [`Vnode::tick`]; the crash simulation interleaves the same futures by a seed.

mod commit;
mod upkeep;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use commit::Submitted;
use tidemill_core::catalog::Database;
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::runtime::Signal;
use tidemill_core::scan::VnodeStatus;
use tidemill_core::{Error, LogIndex, Result, SupertableId, VgroupId};

use crate::file::{Failed, damaged, if_present, list_if_present, sync_folder_of};
use crate::log::{Log, Payload};
use crate::{Resources, Store, folders, spare};

pub struct Vnode {
    vgroup: VgroupId,
    resources: Rc<Resources>,
    store: Store,
    log: Log,
    submitted: RefCell<VecDeque<Submitted>>,
    /// The greatest id that a supertable can have in the catalogue that the store's database comes from.
    last_supertable: Cell<SupertableId>,
    /// When the oldest entry that no flush has taken arrived, and how much had been logged by then.
    unflushed_since: Cell<Option<(i64, u64)>>,
    flush_requested: Cell<bool>,
    upkeep_requested: Cell<bool>,
    closing: Cell<bool>,
    /// Why the last attempt to log, or to flush, failed.
    log_fault: RefCell<Option<Error>>,
    flush_fault: RefCell<Option<Error>>,
    commit_due: Signal,
    flush_due: Signal,
    upkeep_due: Signal,
}

impl Vnode {
    /// Lays out an empty vnode, durably. This comes before the catalogue names it, so a missing folder is damage.
    pub async fn create(resources: &Resources, vgroup: VgroupId) -> Result<()> {
        Store::create(resources, vgroup).await
    }

    /// Loads the vnode and replays its log.
    pub async fn open(resources: Rc<Resources>, vgroup: VgroupId, database: Arc<Database>) -> Result<Rc<Self>> {
        let store = Store::open(resources.clone(), vgroup, database, Err).await?;
        let (settings, pool) = (&resources.settings, &resources.memory.cache_blocks);
        let folder = folders::log_folder(&settings.data_dirs.primary().vnode(vgroup));
        let mut may_flush = true;
        let replay = async |index: LogIndex, bytes: &[u8], path: &Path| {
            let frame = Rc::new(verify_entry(bytes, path)?);
            // An entry that was refused then is refused now.
            store.apply(index, &frame).ok();
            // The budget may be smaller than when the log was written. Without room on the disk, memory has to do.
            if may_flush && !pool.has_room_for(0) && store.active_bytes() >= pool.limit() / 8 {
                may_flush = store.flush(|| ()).await.is_ok();
            }
            Ok(frame as Payload)
        };
        let log =
            Log::recover(resources.disk.clone(), folder, settings.log_file_bytes, store.applied(), replay).await?;
        // What is served from now on should not vanish at a power cut. If this fails, the next write tries again.
        spare::give_up_if_full(&*resources.disk, settings).await;
        let log_fault = log.sync().await.err();
        let unflushed_since = (store.applied() > store.flushed()).then(|| (resources.clock.now_ms(), 0));
        let vnode = Rc::new(Self {
            vgroup,
            resources,
            store,
            log,
            submitted: RefCell::default(),
            last_supertable: Cell::default(),
            unflushed_since: Cell::new(unflushed_since),
            flush_requested: Cell::new(false),
            upkeep_requested: Cell::new(true),
            closing: Cell::new(false),
            log_fault: RefCell::new(log_fault),
            flush_fault: RefCell::default(),
            commit_due: Signal::default(),
            flush_due: Signal::default(),
            upkeep_due: Signal::default(),
        });
        vnode.resources.register(&vnode);
        Ok(vnode)
    }

    /// The vgroups that have a folder on any disk.
    pub async fn list(resources: &Resources) -> Result<BTreeSet<VgroupId>> {
        let mut vgroups = BTreeSet::new();
        for dir in resources.settings.data_dirs.all() {
            let names = list_if_present(&*resources.disk, &dir.vnodes()).await?;
            vgroups.extend(names.iter().filter_map(|name| name.parse().ok()).map(VgroupId));
        }
        Ok(vgroups)
    }

    /// Removes a closed vnode's folders from every disk.
    pub async fn remove(resources: &Resources, vgroup: VgroupId) -> Result<()> {
        for dir in resources.settings.data_dirs.all().iter().rev() {
            let folder = dir.vnode(vgroup);
            if if_present(resources.disk.remove_dir_all(&folder).await).or_cannot("remove", &folder)?.is_some() {
                sync_folder_of(&*resources.disk, &folder).await?;
            }
        }
        Ok(())
    }

    /// For reading.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Takes the database from a new version of the catalogue, in which no supertable's id exceeds `last_supertable`.
    pub fn set_database(&self, database: Arc<Database>, last_supertable: SupertableId) {
        self.store.set_database(database);
        self.last_supertable.set(last_supertable);
        // WAL_FSYNC_PERIOD may have changed.
        self.commit_due.raise();
    }

    pub fn status(&self) -> VnodeStatus {
        let fault = self.log_fault.borrow().as_ref().or(self.flush_fault.borrow().as_ref()).map(Error::to_string);
        VnodeStatus { fault, log_bytes: self.unflushed_log_bytes(), ..self.store.status() }
    }

    /// Refuses new mutations and stops background work. Each of the three tasks then ends: the first once it has
    /// committed and synced what was submitted.
    pub async fn close(&self) {
        self.closing.set(true);
        [&self.commit_due, &self.flush_due, &self.upkeep_due].into_iter().for_each(Signal::raise);
        self.store.close().await;
    }

    fn unflushed_log_bytes(&self) -> u64 {
        self.unflushed_since.get().map_or(0, |(_, logged_before)| self.log.written_bytes() - logged_before)
    }
}

pub(crate) fn verify_entry(bytes: &[u8], path: &Path) -> Result<Frame<Mutation>> {
    Frame::verify_copy(bytes).map_err(|cause| damaged(path, cause))
}
