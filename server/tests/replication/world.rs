//! The machines, the wires between them and the passing of time.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use futures_lite::future::block_on;
use tidemill_core::DnodeId;
use tidemill_core::catalog::{Catalog, CatalogChange, Database, DatabaseOption, Host, Record};
use tidemill_core::runtime::{ManualClock, Synced};
use tidemill_core::testing::Rng;
use tidemill_raft::{Membership, Role};
use tidemill_server::replica::{TICK, replica_id};
use tidemill_server::vnode::Vnode;

use crate::Tally;
use crate::clients::{Call, Clients, read_rows};
use crate::machine::{Machine, Seat};
use crate::network::{Cargo, Wires};
use crate::safety::Safety;

pub const START_MS: i64 = 1_700_000_000_000;
const MACHINES: u32 = 4;
const ROUNDS_PER_TICK: u32 = 3;
const TROUBLED_ROUNDS: u32 = 200;
const HEALING_ROUNDS_MAX: u32 = 1500;

pub struct World {
    pub rng: Rng,
    pub round: u32,
    pub clock: Rc<ManualClock>,
    pub machines: Vec<Machine>,
    pub wires: Wires,
    /// As the catalogue has it, placement included.
    pub database: Rc<RefCell<Arc<Database>>>,
    pub is_moving: bool,
    pub clients: Clients,
    pub safety: Safety,
    pub tally: Tally,
    /// The run of each machine's replica that was last looked at.
    seen: Vec<Weak<Vnode>>,
}

impl World {
    pub fn new(seed: u64, is_sync_skipped: fn(Synced<'_>) -> bool) -> Self {
        let (mut rng, clock) = (Rng::with_seed(seed), Rc::new(ManualClock::new(START_MS * 1_000_000)));
        let mut machines: Vec<Machine> = (1..=MACHINES).map(|id| Machine::new(DnodeId(id), rng.u64(..))).collect();
        let hosts: Vec<Host> = machines.iter().map(|machine| Host::new(machine.dnode, 1)).collect();
        let options = vec![
            DatabaseOption::Vgroups(1),
            DatabaseOption::Replicas([1, 3, 3, 3][rng.usize(..4)]),
            DatabaseOption::Comp(0),
        ];
        let change = CatalogChange::CreateDatabase { name: "sim".into(), options, if_not_exists: false };
        let Ok(Some(Record::AddDatabase(database))) = Catalog::default().plan(change, 0, &hosts) else {
            unreachable!()
        };
        let founders = database.vgroups[0].dnodes.clone();
        for machine in &mut machines {
            if founders.contains(&machine.dnode) {
                machine.found(&founders, &clock, &mut rng);
            }
            machine.disk.skip_syncs(is_sync_skipped);
        }
        let mut safety = Safety::default();
        safety.membership = Membership::of_voters(founders.iter().map(|&dnode| replica_id(dnode, 0)));
        let (database, seen) = (Rc::new(Arc::new(database).into()), machines.iter().map(|_| Weak::new()).collect());
        let (wires, clients, tally) = Default::default();
        Self { rng, round: 0, clock, machines, wires, database, is_moving: false, clients, safety, tally, seen }
    }

    pub fn run(mut self) -> Tally {
        self.end_faults();
        while self.round < TROUBLED_ROUNDS {
            self.cause_trouble();
            self.run_round();
        }
        self.end_faults();
        let healed = self.clients.now();
        while !(self.is_whole() && self.clients.newest_acknowledged > healed) {
            assert!(
                self.round < TROUBLED_ROUNDS + HEALING_ROUNDS_MAX,
                "the group makes no progress: {}",
                self.describe()
            );
            self.run_round();
        }
        self.read_every_replica();
        self.clients.check_history();
        self.tally.insert("elections", self.safety.leaders.len() as u64);
        self.machines.iter_mut().filter_map(|machine| machine.life.as_mut()).for_each(|life| life.scheduler.discard());
        self.tally
    }

    pub fn count(&mut self, what: &'static str) {
        *self.tally.entry(what).or_default() += 1;
    }

    /// Any machine if none believes that it leads.
    pub fn some_leader(&mut self) -> usize {
        let leads =
            |at: &usize| self.machines[*at].vnode().is_some_and(|vnode| vnode.group().raft().role() == Role::Leader);
        let leaders: Vec<usize> = (0..self.machines.len()).filter(leads).collect();
        self.rng.choice(leaders).unwrap_or_else(|| self.rng.usize(..self.machines.len()))
    }

    fn run_round(&mut self) {
        self.round += 1;
        self.clock.advance(TICK / ROUNDS_PER_TICK);
        self.run_clients();
        for at in 0..self.machines.len() {
            self.observe(at);
            if self.machines[at].is_paused {
                continue;
            }
            if let Some(vnode) =
                self.machines[at].vnode().filter(|_| (self.round + at as u32).is_multiple_of(ROUNDS_PER_TICK))
            {
                vnode.group().tick(true);
                if self.rng.u8(..10) == 0 {
                    vnode.tick(true);
                }
                self.observe(at);
            }
            // Each call to the disk takes a few steps, so this is how fast it is.
            for _ in 0..self.rng.usize(..60) {
                if !self.machines[at].life.as_mut().is_some_and(|life| life.scheduler.step()) {
                    break;
                }
                self.observe(at);
            }
        }
        let machines = &self.machines;
        for cargo in self.wires.arrivals(self.round, |dnode| machines[dnode.0 as usize - 1].is_paused) {
            let at = cargo.route().1.0 as usize - 1;
            self.machines[at].receive(cargo, &self.database);
            self.observe(at);
        }
    }

    /// Checks a machine after a step, and sends what it said on its way.
    fn observe(&mut self, at: usize) {
        let machine = &mut self.machines[at];
        let is_empty = machine.life.as_ref().is_some_and(|life| matches!(*life.seat.borrow(), Seat::Empty));
        assert!(!(is_empty && machine.has_replica), "dnode {} cannot open its replica", machine.dnode);
        let vnode = machine.vnode();
        if let Some(vnode) = &vnode {
            let (id, raft) = (vnode.group().replica(), vnode.group().raft());
            machine.has_replica = true;
            if !std::ptr::eq(self.seen[at].as_ptr(), Rc::as_ptr(vnode)) {
                self.seen[at] = Rc::downgrade(vnode);
                self.safety.check_recovered(id, &raft);
            }
            self.safety.check(id, &raft);
        }
        for cargo in self.machines[at].outlet.0.take() {
            match (&cargo, &vnode) {
                (Cargo::Packet(packet, _), Some(vnode)) => self.safety.note_sent(packet, &vnode.group().raft()),
                (Cargo::Parcel(parcel, ..), _) if parcel.last.is_some() => self.count("snapshots"),
                _ => {}
            }
            self.wires.carry(cargo, self.round, &mut self.rng);
        }
    }

    /// Each read joins the history, so a replica whose rows differ from the others' is found out.
    fn read_every_replica(&mut self) {
        let dnodes = self.database.borrow().vgroups[0].dnodes.clone();
        for at in dnodes.into_iter().map(|dnode| dnode.0 as usize - 1) {
            let (began, vnode, (reply, replied)) =
                (self.clients.now(), self.machines[at].vnode().unwrap(), flume::bounded(1));
            let reader = vnode.clone();
            self.machines[at].spawner().spawn(async move {
                while reader.group().read().await.is_err() {
                    reader.group().pause(TICK).await;
                }
                reply.send(()).unwrap();
            });
            while replied.is_empty() {
                assert!(
                    self.round < TROUBLED_ROUNDS + 2 * HEALING_ROUNDS_MAX,
                    "a replica cannot be read: {}",
                    self.describe()
                );
                self.run_round();
            }
            self.clients.record(began, Call::Read(block_on(read_rows(vnode.store())).unwrap()), true);
        }
    }

    fn describe(&self) -> String {
        let describe = |vnode: Rc<Vnode>| {
            let (group, raft) = (vnode.group(), vnode.group().raft());
            format!(
                "\n{:?} {:?} {:?} {:?} {:?}",
                group.replica(),
                group.standing(),
                raft.term(),
                raft.last(),
                raft.membership()
            )
        };
        let replicas: String = self.machines.iter().filter_map(Machine::vnode).map(describe).collect();
        format!("wanted on {:?}{replicas}", self.database.borrow().vgroups[0].dnodes)
    }
}
