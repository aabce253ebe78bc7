//! The crash simulation with object storage that fails too, and what else must hold of its objects.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use async_trait::async_trait;
use futures_lite::future::{block_on, yield_now};
use tidemill_core::runtime::Disk;
use tidemill_core::testing::{Rng, seed};
use tidemill_core::{Code, DnodeId, Result, TimeRange, VgroupId};
use tidemill_storage::Store;
use tidemill_storage::check::check_vnode;
use tidemill_storage::objects::{ObjectStore, sweep};

use crate::driver::{Life, World};
use crate::rollups::copy_of;

/// A call that fails may have taken effect, and a write may do so much later.
#[derive(Clone)]
pub struct Bucket(Rc<State>);

struct State {
    objects: RefCell<BTreeMap<String, Vec<u8>>>,
    on_their_way: RefCell<Vec<(String, Vec<u8>)>>,
    rng: RefCell<Rng>,
    fails_one_call_in: Cell<Option<u32>>,
    reads: Cell<u64>,
}

impl Bucket {
    fn new(seed: u64) -> Self {
        let (objects, on_their_way, fails_one_call_in, reads) = Default::default();
        Self(Rc::new(State { objects, on_their_way, rng: Rng::with_seed(seed).into(), fails_one_call_in, reads }))
    }

    pub fn fail_one_call_in(&self, calls: Option<u32>) {
        self.0.fails_one_call_in.set(calls);
        self.0.objects.borrow_mut().extend(self.0.on_their_way.take());
    }

    async fn travel(&self) -> io::Result<()> {
        yield_now().await;
        let fails = self.0.fails_one_call_in.get().is_some_and(|calls| self.0.rng.borrow_mut().u32(..calls) == 0);
        if fails { Err(io::Error::other("the link is down")) } else { Ok(()) }
    }

    /// Those that segments have.
    fn ids(&self) -> BTreeSet<String> {
        let objects = self.0.objects.borrow();
        objects.keys().filter_map(|key| Some(key.rsplit_once('/')?.1.split_once('-')?.0.to_owned())).collect()
    }
}

#[async_trait(?Send)]
impl ObjectStore for Bucket {
    async fn put(&self, key: &str, mut bytes: Vec<u8>) -> io::Result<()> {
        self.travel().await.inspect_err(|_| self.0.on_their_way.borrow_mut().push((key.to_owned(), bytes.clone())))?;
        // A store that garbles what it is given, and says nothing.
        if self.travel().await.is_err() {
            *bytes.last_mut().unwrap() ^= 1;
        }
        self.0.objects.borrow_mut().insert(key.to_owned(), bytes);
        self.travel().await
    }

    async fn get(&self, key: &str, Range { start, end }: Range<u64>) -> io::Result<Vec<u8>> {
        self.travel().await?;
        self.0.reads.update(|count| count + 1);
        let objects = self.0.objects.borrow();
        let object = objects.get(key).ok_or(io::ErrorKind::NotFound)?;
        Ok(object[start as usize..object.len().min(end as usize)].to_vec())
    }

    async fn remove(&self, key: &str) -> io::Result<()> {
        self.travel().await?;
        self.0.objects.borrow_mut().remove(key);
        self.travel().await
    }

    async fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.travel().await?;
        let start = format!("{folder}/");
        let names =
            self.0.objects.borrow().keys().filter_map(|key| Some(key.strip_prefix(&start)?.to_owned())).collect();
        self.travel().await.map(|()| names)
    }
}

fn world_with_bucket(seed: u64) -> (Rc<World>, Bucket) {
    let (world, bucket) = (World::new(seed), Bucket::new(seed));
    world.bucket.get_or_init(|| bucket.clone());
    (world, bucket)
}

fn ids_in_file_names(world: &World) -> BTreeSet<String> {
    let id = |(path, _): (std::path::PathBuf, usize)| Some(path.to_str()?.split_once("-o")?.1[..16].to_owned());
    world.disk.files().into_iter().filter_map(id).collect()
}

#[test]
fn no_crash_or_outage_loses_a_row_or_leaves_an_object_behind() {
    let (first_seed, mut reads) = (seed(), 0);
    let worlds = std::env::var("TIDEMILL_CRASHES").map_or(240, |text| text.parse::<u64>().unwrap()) / 40;
    for seed in first_seed..first_seed + worlds {
        let (world, bucket) = world_with_bucket(seed);
        let outcome = (0..40).try_for_each(|_| world.live_and_crash()).and_then(|()| world.heal_and_verify());
        assert_eq!(outcome, Ok(()), "TIDEMILL_SEED={seed}");
        block_on(sweep(&world.resources(), &BTreeSet::new(), &[])).unwrap();
        assert_eq!(bucket.ids(), ids_in_file_names(&world), "TIDEMILL_SEED={seed}");
        reads += bucket.0.reads.get();
    }
    assert!(reads > 10 * worlds, "only {reads} reads reached object storage");
}

/// Runs `work` on a vnode whose rows are all in object storage.
fn with_old_rows(work: impl AsyncFnOnce(Rc<World>, Bucket, Life) -> Result<()> + 'static) {
    let (world, bucket) = world_with_bucket(seed());
    let outcome = world.clone().finish(async move |life| {
        let mut life = life.change_catalog().await?;
        for _ in 0..60 {
            life.change_vnode().await;
        }
        life.vnode.flush().await?;
        world.clock.advance(Duration::from_secs(37 * 3600));
        life.vnode.trim().await?;
        life.vnode.compact(TimeRange::ALL).await?;
        life.vnode.trim().await?;
        let sets = life.vnode.status().file_sets;
        assert!(!sets.is_empty() && sets.iter().all(|set| set.object_bytes > 0), "{sets:?}");
        sweep(&world.resources(), &BTreeSet::new(), &[]).await?;
        work(world, bucket, life).await
    });
    outcome.unwrap();
}

#[test]
fn a_snapshot_gets_objects_of_its_own() {
    with_old_rows(async |world, bucket, life| {
        let (store, view, before) = (life.vnode.store(), life.view(), bucket.ids());
        let (wanted, copy) = (view.observed(store, false).await?, copy_of(&world, store, VgroupId(9)).await?);
        life.vnode.close().await;
        Store::remove(&world.resources(), life.vnode.group().id()).await?;
        sweep(&world.resources(), &[VgroupId(9)].into(), &[]).await?;
        assert!(bucket.ids().len() == before.len() && bucket.ids().is_disjoint(&before));
        assert!(view.observed(&copy, false).await? == wanted);
        Ok(())
    });
}

#[test]
fn a_sweep_spares_what_could_be_restored_and_clears_up_after_dropped_nodes() {
    with_old_rows(async |world, bucket, life| {
        let (resources, before, hosted) = (world.resources(), bucket.ids(), [life.vnode.group().id()].into());
        life.vnode.close().await;
        for (path, _) in world.disk.files().iter().filter(|(path, _)| path.extension().is_some_and(|it| it == "seg")) {
            world.disk.remove(path).await.unwrap();
        }
        for other in ["0/2/00000000000000aa-0", "0/3/00000000000000bb-0", "0/1/notes"] {
            bucket.put(other, vec![0]).await.unwrap();
        }
        assert_eq!(sweep(&resources, &hosted, &[DnodeId(2)]).await?, 1);
        Store::remove(&resources, life.vnode.group().id()).await?;
        assert_eq!(sweep(&resources, &hosted, &[]).await.unwrap_err().code, Code::DAMAGED);
        assert!(bucket.ids().is_superset(&before));
        sweep(&resources, &BTreeSet::new(), &[]).await?;
        assert_eq!(
            Vec::from_iter(bucket.0.objects.take().into_keys()),
            ["0/1/notes", "0/1/tidemill", "0/3/00000000000000bb-0"]
        );
        Ok(())
    });
}

#[test]
fn salvage_tells_a_lost_object_from_an_outage_and_from_a_wrong_bucket() {
    with_old_rows(async |world, bucket, life| {
        life.vnode.close().await;
        let check = async |salvage| {
            check_vnode(&world.resources(), DnodeId::FOUNDER, life.vnode.group().id(), life.database(), salvage).await
        };
        bucket.fail_one_call_in(Some(1));
        assert_eq!(check(true).await.unwrap_err().code, Code::UNAVAILABLE);
        bucket.fail_one_call_in(None);
        let objects = bucket.0.objects.take();
        assert!(check(true).await.unwrap_err().message.contains("give the bucket and prefix"));
        bucket.0.objects.replace(objects);
        assert_eq!(check(false).await?, []);

        let (lost, _) = bucket.0.objects.borrow_mut().pop_first().unwrap();
        let reports = check(true).await?;
        assert!(reports.len() == 1 && reports[0].cause.message.contains(&lost) && !reports[0].lost.is_empty());
        assert_eq!(check(false).await?, []);
        Ok(())
    });
}
