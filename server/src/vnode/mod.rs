//! One vnode: a replica whose machine is a [`Store`], and the work that keeps its files in order.
//!
//! Nothing here spawns. The shard runs the futures of [`Vnode::tasks`] on their task queues and calls [`Vnode::tick`];
//! the simulations interleave the same futures by a seed.

mod machine;
mod upkeep;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
pub use machine::Neighbours;
use machine::VnodeMachine;
use tidemill_core::catalog::{Database, Demand, Vgroup};
use tidemill_core::frame::Frame;
use tidemill_core::mutation::{Applied, Mutation, sealed};
use tidemill_core::runtime::{Queue, Signal};
use tidemill_core::status::VnodeStatus;
use tidemill_core::{Result, SupertableId, VgroupId};
use tidemill_storage::{Half, Store, log_folder};

use crate::replica::{Attempt, Group, Machine, Setback, Site, Ticket, replica_id};

pub struct Vnode {
    site: Rc<Site>,
    group: Rc<Group>,
    machine: Rc<VnodeMachine>,
    started_ms: i64,
    /// The greatest id that a supertable can have in the catalogue that the store's database comes from.
    last_supertable: Cell<SupertableId>,
    indexing_requested: Cell<bool>,
    upkeep_requested: Cell<bool>,
    object_upkeep_requested: Cell<bool>,
    upkeep_due: Signal,
    /// When its demand was last taken, and how much had been logged by then.
    sampled: Cell<Option<(i64, u64)>>,
}

impl Vnode {
    /// Loads the vnode's files and reads its log, which is replayed once its tasks run.
    pub async fn open(
        site: Rc<Site>,
        neighbours: &Rc<Neighbours>,
        vgroup: VgroupId,
        database: Arc<Database>,
    ) -> Result<Rc<Self>> {
        let resources = site.resources.clone();
        let folder = log_folder(&resources.settings.data_dirs.primary().vnode(vgroup));
        let store = Store::open(resources.clone(), vgroup, database.clone(), Err).await?;
        let machine = VnodeMachine::new(vgroup, resources, store, neighbours);
        let group = Group::open(site.clone(), vgroup, folder, machine.clone()).await?;
        let (started_ms, (last_supertable, upkeep_requested, object_upkeep_requested, upkeep_due, sampled)) =
            (site.now_ms(), Default::default());
        let vnode = Self {
            site,
            group,
            machine,
            started_ms,
            last_supertable,
            indexing_requested: Cell::new(false),
            upkeep_requested,
            object_upkeep_requested,
            upkeep_due,
            sampled,
        };
        vnode.set_database(database, SupertableId::default());
        Ok(Rc::new(vnode))
    }

    /// Each ends once the vnode is closed.
    pub fn tasks(self: &Rc<Self>) -> [(Queue, LocalBoxFuture<'static, ()>); 6] {
        let [replica, sender, flusher, indexer, keeper, uploader] = [(); 6].map(|()| self.clone());
        [
            (Queue::Commit, async move { replica.group.run().await }.boxed_local()),
            (Queue::Flush, async move { sender.group.run_transfers().await }.boxed_local()),
            (Queue::Flush, async move { flusher.run_flushes().await }.boxed_local()),
            (Queue::Flush, async move { indexer.run_indexing().await }.boxed_local()),
            (Queue::Compaction, async move { keeper.run_upkeep().await }.boxed_local()),
            (Queue::Compaction, async move { uploader.run_object_upkeep().await }.boxed_local()),
        ]
    }

    pub fn group(&self) -> &Rc<Group> {
        &self.group
    }

    /// For reading, after [`Group::read`].
    pub fn store(&self) -> &Store {
        &self.machine.store
    }

    /// For a change that starts here, and so is tried only once.
    pub async fn mutate(&self, frame: Frame<Mutation>) -> Result<Applied> {
        let attempt = Attempt::first(Ticket(self.site.random()));
        self.group.propose(Arc::new(frame), attempt, None).await.map_err(Setback::into_error)
    }

    /// Takes the database from a new version of the catalogue, in which no supertable's id exceeds `last_supertable`.
    pub fn set_database(&self, database: Arc<Database>, last_supertable: SupertableId) {
        self.store().set_database(database.clone());
        self.last_supertable.set(last_supertable);
        self.group.set_placement(database.vgroup(self.group.id()).map_or(&[], |vgroup| &vgroup.dnodes));
    }

    /// Fails during a split, after which the halves may have rows that this vnode lacks.
    pub fn ensure_unsealed(&self) -> Result<()> {
        if self.store().is_sealed() { Err(sealed()) } else { Ok(()) }
    }

    /// Lays out this node's replica of each half, as of the seal that the transaction has set.
    pub async fn fork(&self, transaction: u64, halves: &[Vgroup]) -> Result<()> {
        self.group.read().await.map_err(Setback::into_error)?;
        self.machine.flush().await?;
        let (last_hash, dirs) =
            (*self.store().database().hashes_of(self.group.id()).end(), &self.site.resources.settings.data_dirs);
        for (position, Vgroup { id, first_hash, dnodes, .. }) in halves.iter().enumerate() {
            let hashes = *first_hash..=halves.get(position + 1).map_or(last_hash, |next| next.first_hash - 1);
            let half = Half { vgroup: *id, hashes, dnodes, replica: replica_id(self.site.dnode, 0).0 };
            let last = self.store().fork(transaction, half).await?;
            self.group.bequeath(last, &log_folder(&dirs.primary().vnode(*id))).await?;
        }
        Ok(())
    }

    /// The rate is that since the last call, so the first gives nothing.
    pub fn demand(&self) -> Option<Demand> {
        let (now_ms, logged_bytes) = (self.site.now_ms(), self.machine.logged_bytes.get());
        let (then_ms, then_bytes) = self.sampled.replace(Some((now_ms, logged_bytes)))?;
        let written_bytes_per_second = 1000 * (logged_bytes - then_bytes) / now_ms.abs_diff(then_ms).max(1);
        Some(Demand { written_bytes_per_second, stored_bytes: self.store().stored_bytes() })
    }

    pub fn status(&self) -> VnodeStatus {
        let standing = self.group.standing();
        let fault = standing.fault.or_else(|| self.machine.flush_fault.borrow().clone());
        VnodeStatus {
            dnode: self.site.dnode,
            role: standing.role,
            role_since_ms: standing.role_since_ms,
            started_ms: self.started_ms,
            applied: standing.applied,
            fault: fault.map(|fault| fault.message),
            log_bytes: self.machine.unflushed_log_bytes(),
            ..self.store().status()
        }
    }

    /// Refuses new changes and stops background work.
    pub async fn close(&self) {
        self.group.close();
        self.machine.closing.set(true);
        self.machine.flush_due.raise();
        self.upkeep_due.raise();
        self.store().close().await;
    }
}
