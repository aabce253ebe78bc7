//! One world: a disk, a clock and an oracle that outlive the many lives of a node.

use std::cell::{Cell, RefCell};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tidemill_core::catalog::{Catalog, CatalogChange, Database, Record};
use tidemill_core::memory::MemoryPool;
use tidemill_core::runtime::{Clock, Disk, ManualClock, Signal, SimulatedDisk};
use tidemill_core::scan::TableSelection;
use tidemill_core::testing::Rng;
use tidemill_core::{Result, TimeRange, bail};
use tidemill_storage::{CatalogStore, DataDir, DataDirs, Identity, Memory, Resources, Settings, Vnode};

use crate::model::Change;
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
    rng: RefCell<Rng>,
}

/// A node between a start and a crash.
pub struct Life {
    world: Rc<World>,
    spawner: Spawner,
    pub rng: Rng,
    resources: Rc<Resources>,
    catalog: CatalogStore,
    pub vnode: Rc<Vnode>,
}

/// Repeats what fails for a passing fault.
async fn persist<T>(mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    loop {
        match attempt().await {
            Err(cause) if cause.is_retryable() => futures_lite::future::yield_now().await,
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
            rng: rng.into(),
        })
    }

    /// Starts a node, lets it work for a random while, then kills it or cuts its power.
    pub fn live_and_crash(self: &Rc<Self>) -> Result<(), String> {
        let mut rng = self.rng.borrow_mut().fork();
        self.disk.fail_one_call_in([None, None, Some(300), Some(30)][rng.usize(..4)]);
        self.disk.leave_room(if rng.u8(..8) == 0 { rng.u64(..4 * RESERVE_BYTES) } else { u64::MAX });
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
            life.verify().await?;
            life.verify_tidiness().await
        })
    }

    /// Starts a node on a sound disk, and runs `work` to its end.
    pub fn finish(self: &Rc<Self>, work: impl AsyncFnOnce(Life) -> Result<()> + 'static) -> Result<(), String> {
        self.disk.fail_one_call_in(None);
        self.disk.leave_room(u64::MAX);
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
        self.oracle.borrow_mut().broken.take().map_or(Ok(has_ended.get()), Err)
    }

    pub fn resources(&self) -> Rc<Resources> {
        let mut rng = self.rng.borrow_mut();
        let others = DISKS[1..].iter().map(|&(path, level)| DataDir { path: path.into(), level });
        let settings = Settings {
            disk_reserve_bytes: RESERVE_BYTES,
            log_file_bytes: [16 << 10, 1 << 20][rng.usize(..2)],
            ..Settings::new(DataDirs::new(DISKS[0].0.into(), others))
        };
        let memory = Memory {
            cache_blocks: MemoryPool::new("rows", [16 << 10, 4 << 20][rng.usize(..2)]),
            tables: MemoryPool::new("tables", 64 << 20),
            queries: MemoryPool::new("queries", 64 << 20),
            read_cache_bytes: [32 << 10, 8 << 20][rng.usize(..2)],
        };
        Resources::new(Rc::new(self.disk.clone()), self.clock.clone(), settings, memory)
    }

    /// As the mnode does it.
    async fn change_catalog(
        &self,
        resources: &Resources,
        store: &mut CatalogStore,
        change: CatalogChange,
    ) -> Result<()> {
        let record = store.catalog().plan(change, self.clock.now_ms(), 1)?.unwrap();
        if let Record::AddDatabase(database) = &record {
            Vnode::create(resources, database.vgroups[0].id).await?;
        }
        let mut next = Catalog::clone(store.catalog());
        next.apply(record.clone());
        self.oracle.borrow_mut().catalogs.push(next.clone());
        store.commit(record).await?;
        self.oracle.borrow_mut().catalogs = vec![next];
        Ok(())
    }
}

impl Life {
    /// Recovers, and checks that what it finds is one of the states that it may.
    async fn start(world: Rc<World>, spawner: Spawner) -> Result<Self> {
        let (resources, mut rng) = (world.resources(), world.rng.borrow_mut().fork());
        persist(async || Identity::establish(&world.disk, &resources.settings, 0).await).await?;
        let mut catalog =
            persist(async || CatalogStore::open(resources.disk.clone(), &resources.settings).await).await?;
        if !world.oracle.borrow().catalogs.contains(catalog.catalog()) {
            bail!(INTERNAL, "the catalogue came back as {:?}", catalog.catalog());
        }
        if catalog.catalog().databases.is_empty() {
            world.oracle.borrow_mut().forget_vnode();
            persist(async || world.change_catalog(&resources, &mut catalog, workload::create_database(&mut rng)).await)
                .await?;
        }
        for vgroup in persist(async || Vnode::list(&resources).await).await? {
            if catalog.catalog().has_dropped(vgroup) {
                persist(async || Vnode::remove(&resources, vgroup).await).await?;
            }
        }
        let database = catalog.catalog().database(DATABASE)?.clone();
        let vnode =
            persist(async || Vnode::open(resources.clone(), database.vgroups[0].id, database.clone()).await).await?;
        vnode.set_database(database, catalog.catalog().last_supertable());
        let is_durable = vnode.status().fault.is_none();
        let [committer, flusher, keeper] = [(); 3].map(|()| vnode.clone());
        spawner.spawn(async move { committer.run_commits().await });
        spawner.spawn(async move { flusher.run_flushes().await });
        spawner.spawn(async move { keeper.run_upkeep().await });

        let life = Self { world, spawner, rng, resources, catalog, vnode };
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
                vnode.tick();
            }
            28..30 => self.verify().await?,
            30..45 => {
                let (view, model) = (self.view(), self.world.oracle.borrow().current.clone());
                tolerate(view.probe(vnode.store(), &model, &mut self.rng, range).await)?;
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
            self.vnode.submit(frame, move |outcome| {
                if let Some(was_taken) = tolerate(outcome).map_or(Some(false), |taken| taken.map(|_| true)) {
                    world.oracle.borrow_mut().acknowledge(number, was_taken, is_durable);
                }
                unanswered.0.update(|count| count - 1);
                unanswered.1.raise();
            });
            if self.rng.bool() {
                futures_lite::future::yield_now().await;
            }
        }
        unanswered.1.until(|| unanswered.0.get() == 0).await;
    }

    pub async fn change_catalog(mut self) -> Result<Self> {
        let change = workload::catalog_change(&mut self.rng.fork(), &self.view());
        tolerate(self.world.change_catalog(&self.resources, &mut self.catalog, change).await)?;
        let catalog = self.catalog.catalog();
        let Some(database) = catalog.databases.get(DATABASE) else {
            self.vnode.close().await;
            return Box::pin(Self::start(self.world, self.spawner)).await;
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
        let tables = store.tables(&TableSelection::All).await;
        let sets = self.vnode.status().file_sets;
        let options = &view.database.options;
        let age = |last: i64| {
            (0..3).filter(|&tier| last < options.oldest_on_tier(tier, self.world.clock.now_nanos())).count()
        };
        let segment_files =
            self.world.disk.files().iter().filter(|(path, _)| path.extension().is_some_and(|it| it == "seg")).count();
        if !self.world.oracle.borrow().uncertain.is_empty()
            || tables.iter().any(|&id| view.schema(&store.table(id).unwrap()).is_none())
            || sets
                .iter()
                .any(|set| set.segments != 1 || set.tier_bytes.get(age(set.range.last)).is_none_or(|&bytes| bytes == 0))
            || segment_files != sets.len()
        {
            bail!(INTERNAL, "untidy: {sets:?} in {:?}", self.world.disk.files());
        }
        Ok(())
    }
}
