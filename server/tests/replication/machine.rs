//! One machine: a disk that outlives the runs of its replica. It hosts that replica as a shard does.

use std::cell::RefCell;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use futures_lite::future::{block_on, yield_now};
use rkyv::util::AlignedVec;
use tidemill_core::catalog::Database;
use tidemill_core::memory::MemoryPool;
use tidemill_core::runtime::{Disk, ManualClock, SimulatedDisk};
use tidemill_core::testing::Rng;
use tidemill_core::{Code, DnodeId, Result, SupertableId, VgroupId};
use tidemill_raft::Config;
use tidemill_server::replica::{Network, Note, Packet, Payload, Site};
use tidemill_server::vnode::Vnode;
use tidemill_storage::log::Members;
use tidemill_storage::{DataDirs, Memory, Resources, Settings, Store};

use crate::network::{Cargo, Outlet};
use crate::scheduler::{Scheduler, Spawner};

pub const VGROUP: VgroupId = VgroupId(1);

#[derive(Clone)]
pub enum Seat {
    Opening,
    Running(Rc<Vnode>),
    /// It has no replica, or has lost it.
    Empty,
}

/// A machine between a start and a crash.
pub struct Life {
    pub scheduler: Scheduler,
    pub seat: Rc<RefCell<Seat>>,
    site: Rc<Site>,
}

pub struct Machine {
    pub dnode: DnodeId,
    pub disk: SimulatedDisk,
    pub outlet: Rc<Outlet>,
    pub life: Option<Life>,
    pub is_paused: bool,
    /// Whether the disk is meant to hold a replica.
    pub has_replica: bool,
}

impl Machine {
    pub fn new(dnode: DnodeId, seed: u64) -> Self {
        let disk = SimulatedDisk::new(seed);
        block_on(async {
            disk.create_dir(Path::new("/data")).await.unwrap();
            disk.sync_dir(Path::new("/")).await.unwrap();
        });
        Self { dnode, disk, outlet: Rc::default(), life: None, is_paused: false, has_replica: false }
    }

    pub fn found(&mut self, founders: &[DnodeId], clock: &Rc<ManualClock>, rng: &mut Rng) {
        let resources = self.resources(clock, rng);
        block_on(Store::create(&resources, VGROUP, self.dnode.0.into(), Members::founding(founders))).unwrap();
        self.has_replica = true;
    }

    fn resources(&self, clock: &Rc<ManualClock>, rng: &mut Rng) -> Rc<Resources> {
        let settings = Settings {
            log_file_bytes: [16 << 10, 1 << 20][rng.usize(..2)],
            log_retention_bytes: [0, 0, 16 << 10, 1 << 30][rng.usize(..4)],
            table_block_bytes: 1,
            table_cache_bytes_max: [0, 1 << 20][rng.usize(..2)],
            ..Settings::new(DataDirs::new("/data".into(), []))
        };
        let memory = Memory {
            cache_blocks: MemoryPool::new("rows", [24 << 10, 4 << 20, 4 << 20][rng.usize(..3)]),
            tables: MemoryPool::new("tables", 64 << 20),
            queries: MemoryPool::new("queries", 64 << 20),
            read_cache_bytes: 1 << 20,
        };
        Resources::new(Rc::new(self.disk.clone()), clock.clone(), settings, memory)
    }

    pub fn start(&mut self, database: &Rc<RefCell<Arc<Database>>>, clock: &Rc<ManualClock>, rng: &mut Rng) {
        let [batch_bytes_max, window_bytes_max] = [(); 2].map(|()| [1, 1000, 1 << 20][rng.usize(..3)]);
        let raft =
            Config { election_ticks: 3, read_ticks: 8, batch_bytes_max, window_bytes_max, backlog_bytes_max: 2000 };
        let site = Site::new(self.dnode, self.resources(clock, rng), self.outlet.clone(), raft, rng.u64(..));
        let life = Life { scheduler: Scheduler::new(rng.u64(..)), seat: Rc::new(Seat::Opening.into()), site };
        life.scheduler.spawner.spawn(life.open(database.clone(), false));
        self.life = Some(life);
    }

    pub fn vnode(&self) -> Option<Rc<Vnode>> {
        if let Seat::Running(vnode) = &*self.life.as_ref()?.seat.borrow() { Some(vnode.clone()) } else { None }
    }

    pub fn spawner(&self) -> &Spawner {
        &self.life.as_ref().unwrap().scheduler.spawner
    }

    pub fn receive(&self, cargo: Cargo, database: &Rc<RefCell<Arc<Database>>>) {
        let Some(life) = &self.life else { return };
        let seat = life.seat.borrow().clone();
        match (cargo, seat) {
            (Cargo::Parcel(parcel, piece, reply), Seat::Running(vnode)) => {
                self.spawner()
                    .spawn(async move { drop(reply.send(vnode.group().receive_parcel(parcel, &piece).await)) });
            }
            (Cargo::Parcel(..), _) | (_, Seat::Opening) => {}
            (Cargo::Packet(Packet { note: Note::Invite, .. }, _), Seat::Empty) => {
                life.seat.replace(Seat::Opening);
                self.spawner().spawn(life.open(database.clone(), true));
            }
            (Cargo::Packet(packet, payloads), Seat::Running(vnode))
                if matches!(packet.note, Note::Invite) || packet.to == vnode.group().replica() =>
            {
                vnode.group().receive(packet, payloads.iter().map(aligned).collect());
            }
            (Cargo::Packet(packet, _), _) => {
                packet.bounced().into_iter().for_each(|gone| self.outlet.send(gone, Vec::new()))
            }
        }
    }
}

impl Life {
    /// Keeps trying through passing faults, and opens the replica again whenever it stops.
    fn open(&self, database: Rc<RefCell<Arc<Database>>>, mut is_renewed: bool) -> impl Future<Output = ()> + use<> {
        let (site, seat, spawner) = (self.site.clone(), self.seat.clone(), self.scheduler.spawner.clone());
        async move {
            loop {
                let opened: Result<Rc<Vnode>> = async {
                    if is_renewed {
                        Store::remove(&site.resources, VGROUP).await?;
                        Store::create(&site.resources, VGROUP, site.new_replica().0, Members::default()).await?;
                        is_renewed = false;
                    }
                    let known = database.borrow().clone();
                    Vnode::open(site.clone(), &Rc::default(), VGROUP, known).await
                }
                .await;
                match opened {
                    Err(cause) if cause.is_retryable() => yield_now().await,
                    Err(cause) => {
                        assert_eq!(cause.code, Code::DAMAGED, "{cause}");
                        return drop(seat.replace(Seat::Empty));
                    }
                    Ok(vnode) => {
                        vnode.set_database(database.borrow().clone(), SupertableId::default());
                        let [(_, replica), others @ ..] = vnode.tasks();
                        others.into_iter().for_each(|(_, task)| spawner.spawn(task));
                        seat.replace(Seat::Running(vnode.clone()));
                        replica.await;
                        seat.replace(Seat::Opening);
                        vnode.close().await;
                    }
                }
            }
        }
    }
}

fn aligned(payload: &Payload) -> AlignedVec {
    let mut bytes = AlignedVec::new();
    bytes.extend_from_slice(payload.bytes());
    bytes
}
