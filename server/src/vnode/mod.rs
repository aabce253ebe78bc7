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
use tidemill_core::catalog::Database;
use tidemill_core::frame::Frame;
use tidemill_core::mutation::{Applied, Mutation};
use tidemill_core::runtime::{Queue, Signal};
use tidemill_core::scan::VnodeStatus;
use tidemill_core::{Result, SupertableId, VgroupId};
use tidemill_storage::{Store, log_folder};

use crate::replica::{Attempt, Group, Setback, Site, Ticket};

pub struct Vnode {
    site: Rc<Site>,
    group: Rc<Group>,
    machine: Rc<VnodeMachine>,
    started_ms: i64,
    /// The greatest id that a supertable can have in the catalogue that the store's database comes from.
    last_supertable: Cell<SupertableId>,
    upkeep_requested: Cell<bool>,
    upkeep_due: Signal,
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
        let (started_ms, (last_supertable, upkeep_requested, upkeep_due)) = (site.now_ms(), Default::default());
        let vnode = Self { site, group, machine, started_ms, last_supertable, upkeep_requested, upkeep_due };
        vnode.set_database(database, SupertableId::default());
        Ok(Rc::new(vnode))
    }

    /// Each ends once the vnode is closed.
    pub fn tasks(self: &Rc<Self>) -> [(Queue, LocalBoxFuture<'static, ()>); 4] {
        let [replica, sender, flusher, keeper] = [(); 4].map(|()| self.clone());
        [
            (Queue::Commit, async move { replica.group.run().await }.boxed_local()),
            (Queue::Flush, async move { sender.group.run_transfers().await }.boxed_local()),
            (Queue::Flush, async move { flusher.run_flushes().await }.boxed_local()),
            (Queue::Compaction, async move { keeper.run_upkeep().await }.boxed_local()),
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
