//! The replicas that one core hosts, kept in step with the catalogue. One that cannot be opened fails only itself.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use rkyv::util::AlignedVec;
use tidemill_core::catalog::{Catalog, Demand};
use tidemill_core::runtime::{Queue, Task, Turn, spawn};
use tidemill_core::status::{ReplicaRole, VnodeStatus};
use tidemill_core::{Code, Error, Result, VgroupId, error};
use tidemill_storage::log::Members;
use tidemill_storage::{Store, catalog_files};

use super::router::dropped;
use crate::mailbox::Mailboxes;
use crate::mnode::Mnode;
use crate::replica::{Group, Note, Packet, Setback, Site, TICK, group_name};
use crate::vnode::{Neighbours, Vnode};

const TICKS_BETWEEN_UPKEEPS: u64 = 10;
const TICKS_BETWEEN_REOPENINGS: u64 = 50;
const HANDOVER_TICKS_MAX: u32 = 10;
/// Enough to keep the core busy while others wait for the disk.
const OPENED_AT_ONCE: usize = 2;
const ROOM_CHECK_PERIOD: Duration = Duration::from_millis(500);
const SCRUB_BYTES_PER_SECOND: u64 = 16 << 20;
const SCRUB_PERIOD: Duration = Duration::from_secs(24 * 60 * 60);

pub struct Replicas {
    site: Rc<Site>,
    neighbours: Rc<Neighbours>,
    core: usize,
    mailboxes: Mailboxes,
    /// The last catalogue whose replicas were opened.
    catalog: RefCell<Arc<Catalog>>,
    hosted: RefCell<BTreeMap<VgroupId, Result<Running>>>,
    /// Those whose files are being replaced by empty ones.
    renewing: RefCell<BTreeSet<VgroupId>>,
    /// Those that have left this node. Their files stay for as long as a query reads them.
    departed: RefCell<Vec<Weak<Vnode>>>,
    is_closed: Cell<bool>,
    /// For opening and closing.
    turn: Turn,
}

#[derive(Clone)]
enum Role {
    Vnode(Rc<Vnode>),
    Mnode(Rc<Mnode>),
}

struct Running {
    role: Role,
    tasks: Vec<Task<()>>,
}

impl Running {
    fn group(&self) -> &Rc<Group> {
        match &self.role {
            Role::Vnode(vnode) => vnode.group(),
            Role::Mnode(mnode) => mnode.group(),
        }
    }

    async fn close(self) {
        match &self.role {
            Role::Vnode(vnode) => vnode.close().await,
            Role::Mnode(mnode) => mnode.group().close(),
        }
        join_all(self.tasks).await;
    }
}

impl Replicas {
    pub fn new(site: Rc<Site>, core: usize, mailboxes: Mailboxes) -> Self {
        let (neighbours, catalog, hosted, renewing, departed, is_closed, turn) = Default::default();
        Self { site, neighbours, core, mailboxes, catalog, hosted, renewing, departed, is_closed, turn }
    }

    pub fn group(&self, id: VgroupId) -> Result<Rc<Group>, Setback> {
        self.find(id, |running| Some(running.group().clone()))
    }

    pub fn vnode(&self, id: VgroupId) -> Result<Rc<Vnode>, Setback> {
        self.find(id, |running| if let Role::Vnode(vnode) = &running.role { Some(vnode.clone()) } else { None })
    }

    pub fn mnode(&self) -> Result<Rc<Mnode>, Setback> {
        self.find(
            VgroupId::MNODE,
            |running| if let Role::Mnode(mnode) = &running.role { Some(mnode.clone()) } else { None },
        )
    }

    fn find<T>(&self, id: VgroupId, pick: impl FnOnce(&Running) -> Option<T>) -> Result<T, Setback> {
        let (catalog, dnode) = (self.catalog.borrow(), self.site.dnode);
        match self.hosted.borrow().get(&id) {
            Some(Ok(running)) => pick(running).ok_or_else(|| error!(BAD_MESSAGE, "the mnode is not a vgroup").into()),
            Some(Err(cause)) if catalog.hosts(id).len() <= 1 => {
                Err(Error::new(cause.code, format!("{} is not served: {cause}", group_name(id))).into())
            }
            Some(Err(cause)) => Err(Setback::declined(error!(UNAVAILABLE, "on dnode {dnode}, {cause}"))),
            // The sender will hear of a split from the mnode, and must not act on it before.
            None if catalog.has_dropped(id) && catalog.heirs(id).next().is_none() => Err(dropped(&catalog, id).into()),
            None => Err(Setback::declined(error!(UNAVAILABLE, "dnode {dnode} has no replica of it"))),
        }
    }

    pub fn status(&self, id: VgroupId) -> VnodeStatus {
        let failed = |setback: Setback| VnodeStatus {
            dnode: self.site.dnode,
            role: ReplicaRole::Error,
            fault: Some(setback.into_error().message),
            ..VnodeStatus::default()
        };
        VnodeStatus { core: self.core as u32, ..self.vnode(id).map_or_else(failed, |vnode| vnode.status()) }
    }

    /// Gives a packet to its replica, or answers for one that is lost.
    pub fn receive(self: &Rc<Self>, packet: Packet, payloads: Vec<AlignedVec>) {
        let group = match self.hosted.borrow().get(&packet.group) {
            Some(Ok(running)) => Some(running.group().clone()),
            Some(Err(cause)) if cause.code == Code::DAMAGED => None,
            _ => return,
        };
        match (group, &packet.note) {
            (Some(group), Note::Invite) if !group.is_damaged() => group.receive(packet, payloads),
            (_, Note::Invite) => {
                if self.renewing.borrow_mut().insert(packet.group) {
                    spawn(Queue::Commit, self.clone().renew(packet.group)).detach();
                }
            }
            (Some(group), _) if group.replica() == packet.to => group.receive(packet, payloads),
            _ => packet.bounced().into_iter().for_each(|gone| self.site.network.send(gone, Vec::new())),
        }
    }

    /// Starts an empty replica under a new id. An invitation shows that the group has a majority without the old one.
    async fn renew(self: Rc<Self>, id: VgroupId) {
        let _turn = self.turn.take().await;
        let catalog = self.catalog.borrow().clone();
        if catalog.placement(id).contains(&self.site.dnode) && !self.is_closed.get() {
            self.close(id).await;
            let (resources, replica) = (&*self.site.resources, self.site.new_replica().0);
            let (disk, settings) = (&*resources.disk, &resources.settings);
            let create = async {
                if id == VgroupId::MNODE {
                    catalog_files::remove_replica(disk, settings).await?;
                    return catalog_files::create_replica(disk, settings, replica, Members::default()).await;
                }
                Store::remove(resources, id).await?;
                Store::create(resources, id, replica, Members::default()).await
            };
            if let Err(cause) = create.await {
                tracing::warn!("cannot start a new replica of {}: {cause}", group_name(id));
                self.site.resources.clock.sleep(TICK * TICKS_BETWEEN_UPKEEPS as u32).await;
            }
            self.open_one(id, &catalog).await.ok();
        }
        self.renewing.borrow_mut().remove(&id);
    }

    /// Fails only for files of a newer format, which an older program had best not run beside.
    pub async fn open_missing(&self, catalog: Arc<Catalog>) -> Result<()> {
        let _turn = self.turn.take().await;
        self.catalog.replace(catalog.clone());
        self.open_due(&catalog).await
    }

    /// The mnode is opened first, since it may have a newer catalogue than the node's copy.
    pub async fn open_mnode(&self, catalog: &Catalog) -> Result<()> {
        let _turn = self.turn.take().await;
        self.open_one(VgroupId::MNODE, catalog).await
    }

    async fn open_due(&self, catalog: &Catalog) -> Result<()> {
        let is_due = |id: &VgroupId| {
            self.hosted.borrow().get(id).is_none_or(|found| found.as_ref().is_err_and(Error::is_retryable))
        };
        let due: Vec<VgroupId> = self.placed_here(catalog).into_iter().filter(is_due).collect();
        let opened =
            futures_util::stream::iter(due).map(|id| self.open_one(id, catalog)).buffer_unordered(OPENED_AT_ONCE);
        let outcomes: Vec<Result<()>> = opened.collect().await;
        outcomes
            .into_iter()
            .filter(|outcome| outcome.as_ref().is_err_and(|cause| cause.code == Code::UNSUPPORTED))
            .collect()
    }

    async fn open_one(&self, id: VgroupId, catalog: &Catalog) -> Result<()> {
        let started = self.start(id, catalog).await;
        let outcome = started.as_ref().map(drop).map_err(Error::clone);
        let is_first_try = self.hosted.borrow_mut().insert(id, started).is_none();
        let owner = catalog.database_of(id).map_or_else(String::new, |database| format!(" of `{}`", database.name));
        match &outcome {
            // Its leader has yet to invite it.
            Err(cause) if cause.code == Code::DAMAGED && catalog.is_moving(id) => {}
            Err(cause) if is_first_try && cause.code == Code::DAMAGED && catalog.hosts(id).len() > 1 => {
                let cause = cause.message.rsplit_once("; ").map_or(&*cause.message, |(cause, _remedy)| cause);
                tracing::warn!("{}{owner} will be rebuilt from its other replicas, since {cause}", group_name(id));
            }
            Err(cause) if is_first_try && cause.code != Code::UNSUPPORTED => {
                tracing::error!("{}{owner} is not served: {cause}", group_name(id));
            }
            _ => {}
        }
        outcome
    }

    async fn start(&self, id: VgroupId, catalog: &Catalog) -> Result<Running> {
        let (role, tasks) = match catalog.database_of(id) {
            Some(database) => {
                let vnode = Vnode::open(self.site.clone(), &self.neighbours, id, database.clone()).await?;
                vnode.set_database(database.clone(), catalog.last_supertable());
                (Role::Vnode(vnode.clone()), Vec::from(vnode.tasks()))
            }
            None => {
                let mnode = Mnode::open(self.site.clone()).await?;
                mnode.group().set_placement(catalog.placement(id));
                (Role::Mnode(mnode.clone()), Vec::from(mnode.tasks()))
            }
        };
        let running = Running { role, tasks: tasks.into_iter().map(|(queue, task)| spawn(queue, task)).collect() };
        match running.group().recovered().await {
            Ok(()) => Ok(running),
            Err(cause) => {
                running.close().await;
                Err(cause)
            }
        }
    }

    /// Tells the replicas of the catalogue, and closes those that it no longer places here. The steward removes their files.
    pub async fn adopt(&self, catalog: &Catalog) {
        let _turn = self.turn.take().await;
        for (&id, running) in self.hosted.borrow().iter() {
            match (running.as_ref().map(|running| &running.role), catalog.database_of(id)) {
                (Ok(Role::Vnode(vnode)), Some(database)) => {
                    vnode.set_database(database.clone(), catalog.last_supertable())
                }
                (Ok(Role::Mnode(mnode)), _) => mnode.group().set_placement(catalog.placement(id)),
                _ => {}
            }
        }
        let placed = self.placed_here(catalog);
        let unplaced: Vec<VgroupId> = self.hosted.borrow().keys().copied().filter(|id| !placed.contains(id)).collect();
        for id in unplaced {
            self.departed.borrow_mut().extend(self.vnode(id).as_ref().map(Rc::downgrade));
            self.close(id).await;
        }
    }

    pub fn lingering(&self) -> Vec<VgroupId> {
        self.departed.borrow_mut().retain(|vnode| vnode.strong_count() > 0);
        self.departed.borrow().iter().filter_map(|vnode| Some(vnode.upgrade()?.group().id())).collect()
    }

    /// Of the vgroups that this core leads.
    pub fn demands(&self) -> Vec<(VgroupId, Demand)> {
        let demand =
            |vnode: Rc<Vnode>| vnode.demand().zip(vnode.group().leading()).map(|(it, _)| (vnode.group().id(), it));
        self.vnodes().into_iter().filter_map(demand).collect()
    }

    /// So that a leader can hand over before its disk refuses a write.
    pub async fn run_room_checks(self: Rc<Self>) {
        let resources = &self.site.resources;
        loop {
            let wanted_bytes = 2 * resources.settings.disk_reserve_bytes + resources.memory.cache_blocks.used() as u64;
            let room = resources.ensure_room(wanted_bytes).await;
            self.site.is_cramped.set(room.is_err_and(|cause| cause.code == Code::DISK_FULL));
            resources.clock.sleep(ROOM_CHECK_PERIOD).await;
        }
    }

    async fn close(&self, id: VgroupId) {
        let hosted = self.hosted.borrow_mut().remove(&id);
        if let Some(Ok(running)) = hosted {
            running.close().await;
        }
    }

    pub async fn close_all(&self) {
        let _turn = self.turn.take().await;
        self.is_closed.set(true);
        join_all(self.hosted.take().into_values().flatten().map(Running::close)).await;
    }

    pub async fn hand_over_all(&self) {
        let leaving: Vec<Rc<Group>> = self.groups().into_iter().filter(|group| group.hand_over(None)).collect();
        for _ in 0..HANDOVER_TICKS_MAX {
            if leaving.iter().all(|group| group.standing().role != ReplicaRole::Leader) {
                return;
            }
            self.site.resources.clock.sleep(TICK).await;
        }
    }

    /// One timer for all replicas, so that an idle one costs next to nothing and their heartbeats leave together.
    pub async fn run_ticks(self: Rc<Self>, is_catalog_current: impl Fn() -> bool) {
        for tick in 1_u64.. {
            self.site.resources.clock.sleep(TICK).await;
            let is_current = is_catalog_current();
            self.groups().iter().for_each(|group| group.tick(is_current));
            if tick.is_multiple_of(TICKS_BETWEEN_UPKEEPS) {
                self.vnodes().iter().for_each(|vnode| vnode.tick(is_current));
            }
        }
    }

    /// A passing fault, such as a lack of file descriptors, should not need a restart.
    pub async fn run_reopenings(self: Rc<Self>) {
        loop {
            self.site.resources.clock.sleep(TICK * TICKS_BETWEEN_REOPENINGS as u32).await;
            let _turn = self.turn.take().await;
            for (id, cause) in self.groups().iter().filter_map(|group| Some((group.id(), group.stopped()?))) {
                tracing::error!("{} has stopped here: {cause}", group_name(id));
                self.close(id).await;
                self.hosted.borrow_mut().insert(id, Err(cause));
            }
            if self.hosted.borrow().values().any(Result::is_err) && !self.is_closed.get() {
                let catalog = self.catalog.borrow().clone();
                self.open_due(&catalog).await.ok();
            }
        }
    }

    /// A follower seldom reads its files, so damage could go unnoticed until they were the last good copy.
    pub async fn run_scrubs(self: Rc<Self>) {
        let clock = &self.site.resources.clock;
        loop {
            for vnode in
                self.vnodes().iter().filter(|vnode| !vnode.group().is_alone()).map(Rc::downgrade).collect::<Vec<_>>()
            {
                if let Some(vnode) = vnode.upgrade()
                    && let Err(cause) = vnode.store().scrub(SCRUB_BYTES_PER_SECOND).await
                {
                    vnode.group().note_damage(&cause);
                }
            }
            clock.sleep(SCRUB_PERIOD).await;
        }
    }

    pub fn site(&self) -> &Site {
        &self.site
    }

    pub fn groups(&self) -> Vec<Rc<Group>> {
        self.hosted.borrow().values().flatten().map(|running| running.group().clone()).collect()
    }

    pub fn vnodes(&self) -> Vec<Rc<Vnode>> {
        let vnode = |running: &Running| if let Role::Vnode(vnode) = &running.role { Some(vnode.clone()) } else { None };
        self.hosted.borrow().values().flatten().filter_map(vnode).collect()
    }

    fn placed_here(&self, catalog: &Catalog) -> BTreeSet<VgroupId> {
        catalog.groups_on(self.site.dnode).into_iter().filter(|&id| self.mailboxes.core_of(id) == self.core).collect()
    }
}
