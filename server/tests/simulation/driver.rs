//! One world: a disk, a clock and an oracle that outlive the many lives of a node.

use std::cell::{Cell, OnceCell, RefCell};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_lite::future::yield_now;
use tidemill_core::catalog::{Catalog, CatalogChange, Database, Host, Record};
use tidemill_core::memory::MemoryPool;
use tidemill_core::runtime::{Clock, Disk, ManualClock, Signal, SimulatedDisk};
use tidemill_core::scan::TableSelection;
use tidemill_core::status::FileSetStatus;
use tidemill_core::testing::Rng;
use tidemill_core::{DnodeId, Result, TimeRange, bail};
use tidemill_server::mnode::Mnode;
use tidemill_server::replica::{Attempt, Network, Packet, Parcel, Payload, Setback, Site, Ticket};
use tidemill_server::vnode::Vnode;
use tidemill_storage::log::Members;
use tidemill_storage::objects::{ObjectTier, sweep};
use tidemill_storage::{DataDir, DataDirs, Identity, Memory, Resources, Settings, Store};

use crate::model::Change;
use crate::objects::Bucket;
use crate::observe::{View, difference};
use crate::oracle::Oracle;
use crate::scheduler::{Scheduler, Spawner};
use crate::workload::{self, DATABASE};

const DISKS: [(&str, usize); 4] = [("/data", 0), ("/more", 0), ("/warm", 1), ("/cold", 2)];
const RESERVE_BYTES: u64 = 32 << 10;
const STEPS_TO_FINISH_MAX: usize = 5_000_000;

pub struct World {
    pub disk: SimulatedDisk,
    pub clock: Rc<ManualClock>,
    pub oracle: RefCell<Oracle>,
    /// Set before the first start, if the node is to have object storage.
    pub bucket: OnceCell<Bucket>,
    rng: RefCell<Rng>,
}

/// A node between a start and a crash.
pub struct Life {
    world: Rc<World>,
    spawner: Spawner,
    pub rng: Rng,
    site: Rc<Site>,
    mnode: Rc<Mnode>,
    pub vnode: Rc<Vnode>,
}

struct NoPeers;

#[async_trait(?Send)]
impl Network for NoPeers {
    fn send(&self, packet: Packet, _: Vec<Payload>) {
        panic!("a group of one sent {packet:?}");
    }

    async fn deliver(&self, parcel: Parcel, _: Vec<u8>) -> Result<()> {
        panic!("a group of one sent {parcel:?}");
    }
}

/// Repeats what fails for a passing fault.
pub async fn persist<T>(mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    loop {
        match attempt().await {
            Err(cause) if cause.is_retryable() => yield_now().await,
            outcome => return outcome,
        }
    }
}

/// `None` for a passing fault.
fn tolerate<T>(outcome: Result<T>) -> Result<Option<T>> {
    outcome.map(Some).or_else(|cause| if cause.is_retryable() { Ok(None) } else { Err(cause) })
}

impl World {
    pub fn new(seed: u64) -> Rc<Self> {
        let mut rng = Rng::with_seed(seed);
        let disk = SimulatedDisk::new(rng.u64(..));
        futures_lite::future::block_on(async {
            for (path, _) in DISKS {
                disk.create_dir(Path::new(path)).await.unwrap();
            }
            disk.sync_dir(Path::new("/")).await.unwrap();
        });
        let mut oracle = Oracle::default();
        oracle.catalogs.push(Catalog::default());
        Rc::new(Self {
            disk,
            clock: ManualClock::new(1_700_000_000_000_000_000).into(),
            oracle: oracle.into(),
            bucket: OnceCell::new(),
            rng: rng.into(),
        })
    }

    /// Starts a node, lets it work for a random while, then kills it or cuts its power.
    pub fn live_and_crash(self: &Rc<Self>) -> Result<(), String> {
        let mut rng = self.rng.borrow_mut().fork();
        self.disk.fail_one_call_in([None, None, Some(300), Some(30)][rng.usize(..4)]);
        self.disk.leave_room(if rng.u8(..8) == 0 { rng.u64(..4 * RESERVE_BYTES) } else { u64::MAX });
        self.bucket.get().inspect(|bucket| bucket.fail_one_call_in([None, Some(100), Some(12)][rng.usize(..3)]));
        let steps = [100, 1000, 3000][rng.usize(..3)];
        self.run(rng.usize(..steps), async |mut life| {
            loop {
                life = life.act().await?;
            }
        })?;
        self.crash(rng.u8(..4) > 0);
        Ok(())
    }

    pub fn crash(&self, is_power_cut: bool) {
        self.oracle.borrow_mut().crash(is_power_cut);
        if is_power_cut {
            self.disk.cut_power();
        }
    }

    /// Once faults end, the node must take writes again, and tidy up after itself.
    pub fn heal_and_verify(self: &Rc<Self>) -> Result<(), String> {
        self.finish(async |mut life| {
            life.world.clock.advance(Duration::from_millis(1));
            let change = workload::change(&mut life.rng.fork(), &life.view(), life.vnode.store()).await;
            life.submit(vec![change]).await;
            life.vnode.flush().await?;
            life.vnode.trim().await?;
            life.vnode.compact(TimeRange::ALL).await?;
            if life.world.bucket.get().is_some() {
                life.vnode.trim().await?;
            }
            life.verify().await?;
            life.verify_tidiness().await
        })
    }

    /// Starts a node on a sound disk, and runs `work` to its end.
    pub fn finish(self: &Rc<Self>, work: impl AsyncFnOnce(Life) -> Result<()> + 'static) -> Result<(), String> {
        self.disk.fail_one_call_in(None);
        self.disk.leave_room(u64::MAX);
        self.bucket.get().inspect(|bucket| bucket.fail_one_call_in(None));
        if self.run(STEPS_TO_FINISH_MAX, work)? { Ok(()) } else { Err("the node is stuck".to_owned()) }
    }

    /// Whether `work` ended within the steps.
    fn run(
        self: &Rc<Self>,
        steps: usize,
        work: impl AsyncFnOnce(Life) -> Result<()> + 'static,
    ) -> Result<bool, String> {
        let mut scheduler = Scheduler::new(self.rng.borrow_mut().u64(..));
        let (world, spawner, ended) = (self.clone(), scheduler.spawner.clone(), Rc::new(Cell::new(false)));
        let has_ended = ended.clone();
        scheduler.spawner.spawn(async move {
            let outcome = async { work(Life::start(world.clone(), spawner).await?).await }.await;
            let broken = &mut world.oracle.borrow_mut().broken;
            *broken = broken.take().or(outcome.err().map(|cause| cause.message));
            ended.set(true);
        });
        for _ in (0..steps).take_while(|_| !has_ended.get()) {
            if !scheduler.step() {
                self.clock.advance(Duration::from_secs(1));
            }
        }
        scheduler.discard();
        self.oracle.borrow_mut().broken.take().map_or(Ok(has_ended.get()), Err)
    }

    pub fn resources(&self) -> Rc<Resources> {
        let mut rng = self.rng.borrow_mut();
        let others = DISKS[1..].iter().map(|&(path, level)| DataDir { path: path.into(), level });
        let settings = Settings {
            disk_reserve_bytes: RESERVE_BYTES,
            log_file_bytes: [16 << 10, 1 << 20][rng.usize(..2)],
            table_block_bytes: [1, 60, 16 << 10][rng.usize(..3)],
            table_cache_bytes_max: [0, 1 << 10, 1 << 20][rng.usize(..3)],
            ..Settings::new(DataDirs::new(DISKS[0].0.into(), others))
        };
        let memory = Memory {
            cache_blocks: MemoryPool::new("rows", [16 << 10, 4 << 20][rng.usize(..2)]),
            tables: MemoryPool::new("tables", 64 << 20),
            queries: MemoryPool::new("queries", 64 << 20),
            read_cache_bytes: [32 << 10, 8 << 20][rng.usize(..2)],
        };
        let resources = Resources::new(Rc::new(self.disk.clone()), self.clock.clone(), settings, memory);
        if let Some(bucket) = self.bucket.get() {
            resources
                .objects
                .get_or_init(|| ObjectTier::new(Box::new(bucket.clone()), 0, DnodeId::FOUNDER, Arc::default()));
        }
        resources
    }

    pub fn site(&self) -> Rc<Site> {
        let resources = self.resources();
        Site::new(DnodeId::FOUNDER, resources, Rc::new(NoPeers), Default::default(), self.rng.borrow_mut().u64(..))
    }

    async fn change_catalog(&self, site: &Site, mnode: &Mnode, change: CatalogChange) -> Result<()> {
        let record = mnode.catalog().plan(change, self.clock.now_ms(), &[Host::new(site.dnode, 1)])?.unwrap();
        if let Record::AddDatabase(database) = &record {
            Store::create(&site.resources, database.vgroups[0].id, 1, Members::founding(&[site.dnode])).await?;
        }
        let mut next = Catalog::clone(&mnode.catalog());
        next.apply(record.clone());
        self.oracle.borrow_mut().catalogs.push(next.clone());
        let term = mnode.group().leading().unwrap();
        mnode.commit(record, Ticket(site.random()), term).await.map_err(Setback::into_error)?;
        self.oracle.borrow_mut().catalogs = vec![next];
        Ok(())
    }
}

impl Life {
    /// Recovers, and checks that what it finds is one of the states that it may.
    async fn start(world: Rc<World>, spawner: Spawner) -> Result<Self> {
        let site = world.site();
        persist(async || Identity::establish(&world.disk, &site.resources.settings, Identity::founding(0), true).await)
            .await?;
        let mnode = persist(async || {
            let mnode = Mnode::open(site.clone()).await?;
            mnode.tasks().into_iter().for_each(|(_, task)| spawner.spawn(task));
            mnode.group().recovered().await.map(|()| mnode)
        })
        .await?;
        if !world.oracle.borrow().catalogs.contains(&mnode.catalog()) {
            bail!(INTERNAL, "the catalogue came back as {:?}", mnode.catalog());
        }
        Self::start_vnode(world, spawner, site, mnode).await
    }

    async fn start_vnode(world: Rc<World>, spawner: Spawner, site: Rc<Site>, mnode: Rc<Mnode>) -> Result<Self> {
        let mut rng = world.rng.borrow_mut().fork();
        if mnode.catalog().databases.is_empty() {
            world.oracle.borrow_mut().forget_vnode();
            persist(async || world.change_catalog(&site, &mnode, workload::create_database(&mut rng)).await).await?;
        }
        let catalog = mnode.catalog();
        for vgroup in persist(async || Store::list(&site.resources).await).await? {
            if catalog.has_dropped(vgroup) {
                persist(async || Store::remove(&site.resources, vgroup).await).await?;
            }
        }
        let database = catalog.database(DATABASE)?;
        let vnode = persist(async || {
            let vnode = Vnode::open(site.clone(), &Rc::default(), database.vgroups[0].id, database.clone()).await?;
            vnode.set_database(database.clone(), catalog.last_supertable());
            vnode.tasks().into_iter().for_each(|(_, task)| spawner.spawn(task));
            let recovered = vnode.group().recovered().await;
            if recovered.is_err() {
                vnode.close().await;
            }
            recovered.map(|()| vnode)
        })
        .await?;
        let is_durable = vnode.group().standing().fault.is_none();
        vnode.tick(true);

        let life = Self { world, spawner, rng, site, mnode, vnode };
        let view = life.view();
        let found = persist(async || view.observed(life.vnode.store(), false).await).await?;
        let mut oracle = life.world.oracle.borrow_mut();
        if !oracle.recover(|model| view.expected(model) == found) {
            bail!(INTERNAL, "after a restart, {}", difference(&view.expected(&oracle.current), &found));
        }
        if is_durable {
            oracle.all_is_durable();
        }
        drop(oracle);
        Ok(life)
    }

    pub fn database(&self) -> Arc<Database> {
        self.vnode.store().database()
    }

    pub fn view(&self) -> View {
        View { database: self.database(), now_ms: self.world.clock.now_ms() }
    }

    async fn act(mut self) -> Result<Self> {
        if self.world.oracle.borrow().uncertain.len() >= 3 {
            // Each failure doubles the states that a restart may find. One success settles them all.
            self.world.disk.fail_one_call_in(None);
            self.world.disk.leave_room(u64::MAX);
            self.submit(vec![Change::Delete(Vec::new(), TimeRange::ALL)]).await;
        }
        let (vnode, range) = (self.vnode.clone(), workload::range(&mut self.rng.fork(), &self.view()));
        match self.rng.u8(..100) {
            _ if self.database().supertables.is_empty() => return self.change_catalog().await,
            0..6 => return self.change_catalog().await,
            6..12 => {
                if tolerate(vnode.flush().await)?.is_some() {
                    self.world.oracle.borrow_mut().all_is_durable();
                }
            }
            12..17 => self.spawner.spawn(async move { drop(vnode.flush().await) }),
            17..20 => self.spawner.spawn(async move { drop(vnode.compact(range).await) }),
            20..28 => {
                self.world.clock.advance(Duration::from_secs([1, 1000, 30_000][self.rng.usize(..3)]));
                vnode.tick(true);
            }
            28..30 => self.verify().await?,
            30..45 => {
                let (view, model) = (self.view(), self.world.oracle.borrow().current.clone());
                tolerate(view.probe(vnode.store(), &model, &mut self.rng, range).await)?;
            }
            45..50 if self.world.bucket.get().is_some() => self.spawner.spawn(async move { drop(vnode.trim().await) }),
            50..55 if self.world.bucket.get().is_some() => {
                // Without the manifest's help, so that the files' names alone must do.
                let resources = self.site.resources.clone();
                self.spawner.spawn(async move { drop(sweep(&resources, &Default::default(), &[]).await) });
            }
            _ => self.change_vnode().await,
        }
        Ok(self)
    }

    pub async fn change_vnode(&mut self) {
        let mut changes = Vec::new();
        for _ in 0..self.rng.usize(1..4) {
            self.world.clock.advance(Duration::from_millis(1));
            changes.push(workload::change(&mut self.rng.fork(), &self.view(), self.vnode.store()).await);
        }
        self.submit(changes).await;
    }

    /// Returns once every change has its answer.
    pub async fn submit(&mut self, changes: Vec<Change>) {
        let (view, unanswered) = (self.view(), Rc::new((Cell::new(changes.len()), Signal::default())));
        let options = &view.database.options;
        for change in changes {
            let is_durable =
                (options.wal_level, options.wal_fsync_period_ms) == (2, 0) || !matches!(change, Change::Write(_));
            let (frame, world, unanswered) = (workload::frame(&change, &view), self.world.clone(), unanswered.clone());
            let number = world.oracle.borrow_mut().submit(change);
            self.vnode.group().submit(Arc::new(frame), Attempt::first(Ticket(self.site.random())), move |outcome| {
                if let Some(was_taken) =
                    tolerate(outcome.map_err(Setback::into_error)).map_or(Some(false), |taken| taken.map(|_| true))
                {
                    world.oracle.borrow_mut().acknowledge(number, was_taken, is_durable);
                }
                unanswered.0.update(|count| count - 1);
                unanswered.1.raise();
            });
            if self.rng.bool() {
                yield_now().await;
            }
        }
        unanswered.1.until(|| unanswered.0.get() == 0).await;
    }

    pub async fn change_catalog(mut self) -> Result<Self> {
        let change = workload::catalog_change(&mut self.rng.fork(), &self.view());
        tolerate(self.world.change_catalog(&self.site, &self.mnode, change).await)?;
        let catalog = self.mnode.catalog();
        let Some(database) = catalog.databases.get(DATABASE) else {
            self.vnode.close().await;
            while self.vnode.group().stopped().is_none() {
                yield_now().await;
            }
            return Self::start_vnode(self.world, self.spawner, self.site, self.mnode).await;
        };
        self.vnode.set_database(database.clone(), catalog.last_supertable());
        Ok(self)
    }

    pub async fn verify(&mut self) -> Result<()> {
        let view = self.view();
        let Some(found) = tolerate(view.observed(self.vnode.store(), self.rng.bool()).await)? else { return Ok(()) };
        let expected = view.expected(&self.world.oracle.borrow().current);
        if found != expected {
            bail!(INTERNAL, "{}", difference(&expected, &found));
        }
        Ok(())
    }

    /// After a trim and a compaction, nothing is stored but live tables, and one segment a file set on the right tier.
    async fn verify_tidiness(&self) -> Result<()> {
        let (view, store) = (self.view(), self.vnode.store());
        let tables = store.describe(&store.tables(&TableSelection::All).await?).await?;
        let sets = self.vnode.status().file_sets;
        let options = &view.database.options;
        let age = |last: i64| {
            (0..3).filter(|&tier| last < options.oldest_on_tier(tier, self.world.clock.now_nanos())).count()
        };
        let is_in_place = |set: &FileSetStatus| match self.world.bucket.get() {
            Some(_) if set.range.last < options.oldest_local(self.world.clock.now_nanos()) => set.object_bytes > 0,
            _ => set.tier_bytes.get(age(set.range.last)).is_some_and(|&bytes| bytes > 0),
        };
        let segment_files =
            self.world.disk.files().iter().filter(|(path, _)| path.extension().is_some_and(|it| it == "seg")).count();
        if !self.world.oracle.borrow().uncertain.is_empty()
            || tables.iter().any(|(_, table)| view.schema(table).is_none())
            || sets.iter().any(|set| set.segments != 1 || !is_in_place(set))
            || segment_files != sets.len()
        {
            bail!(INTERNAL, "untidy: {sets:?} in {:?}", self.world.disk.files());
        }
        Ok(())
    }
}
