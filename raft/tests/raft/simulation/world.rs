//! The simulated machines, their network and their clock.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;
use tidemill_raft::{Body, Config, LogIndex, Message, ReplicaId, Role, SnapshotTransfer};

use super::clients::Clients;
use super::faults::Weather;
use super::safety::{Milestone, Safety};
use crate::node::{Disk, Node, Output, Packet};

/// The clock advances in steps. A healthy message or sync takes one or two.
pub const TICK_STEPS: usize = 8;
pub const MACHINES: usize = 5;
const FAULTY_STEPS: usize = 100 * TICK_STEPS;
const RECOVERY_STEPS_MAX: usize = 300 * TICK_STEPS;

pub struct World {
    pub rng: Rng,
    pub now: usize,
    pub nodes: Vec<Node>,
    pub machines: [Machine; MACHINES],
    pub weather: Weather,
    pub clients: Clients,
    safety: Safety,
    /// The events of each coming step, with the machine that each is for and its count of power cuts.
    agenda: VecDeque<Vec<(usize, u32, Event)>>,
    counts: BTreeMap<&'static str, u64>,
}

#[derive(Clone, Copy, Default)]
pub struct Machine {
    pub power_cuts: u32,
    pub is_off: bool,
    pub paused_until: usize,
    pub clock_stopped_until: usize,
    /// Until when messages to each other machine are lost.
    pub cut_until: [usize; MACHINES],
}

pub enum Event {
    PowerOn,
    Poll,
    Synced,
    Arrival(Packet),
    /// The payloads had to be read from the disk.
    PayloadsRead(ReplicaId, Message),
    SnapshotEnded(SnapshotTransfer, Option<LogIndex>),
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let config = Config {
            election_ticks: rng.u32(3..=4),
            read_ticks: 12,
            batch_bytes_max: rng.choice([1, 1, 200, 1000]).unwrap(),
            window_bytes_max: rng.choice([1, 300, 2000]).unwrap(),
            backlog_bytes_max: rng.choice([500, 10_000]).unwrap(),
        };
        let founders = rng.choice([1, 2, 3, 3, 3, 4, 5, 5]).unwrap();
        let start = |id| {
            let disk = if id < founders { Disk::founding((0..founders).map(ReplicaId)) } else { Disk::default() };
            Node::start(ReplicaId(id), config, disk, rng.u64(..))
        };
        Self {
            nodes: (0..MACHINES as u64).map(start).collect(),
            weather: Weather::draw(&mut rng),
            rng,
            now: 0,
            machines: Default::default(),
            clients: Clients::default(),
            safety: Safety::default(),
            agenda: VecDeque::new(),
            counts: BTreeMap::new(),
        }
    }

    /// Returns how often each thing of interest happened.
    pub fn run(mut self) -> BTreeMap<&'static str, u64> {
        while self.now < FAULTY_STEPS {
            self.inject_faults();
            self.step();
        }
        self.end_faults();
        let calm_from = self.now;
        while !self.has_recovered(calm_from) {
            assert!(self.now < calm_from + RECOVERY_STEPS_MAX, "no progress after the faults ended");
            self.step();
        }
        self.counts.extend(self.safety.counts());
        self.counts.extend(self.clients.check_history(self.safety.applied()));
        self.counts
    }

    pub fn count(&mut self, what: &'static str) {
        *self.counts.entry(what).or_default() += 1;
    }

    pub fn schedule(&mut self, steps: usize, at: usize, event: Event) {
        if self.agenda.len() < steps {
            self.agenda.resize_with(steps, Vec::new);
        }
        self.agenda[steps - 1].push((at, self.machines[at].power_cuts, event));
    }

    pub fn is_running(&self, at: usize) -> bool {
        !self.machines[at].is_off && self.machines[at].paused_until <= self.now
    }

    /// Any machine that believes itself the leader.
    pub fn some_leader(&mut self) -> Option<usize> {
        let first = self.rng.usize(..MACHINES);
        let mut machines = (first..first + MACHINES).map(|at| at % MACHINES);
        machines.find(|&at| self.is_running(at) && self.nodes[at].replica.role() == Role::Leader)
    }

    /// Follows every input to a replica. Sometimes more inputs come before it is polled.
    pub fn after_input(&mut self, at: usize) {
        match self.safety.check_replica(at, &self.nodes) {
            Some(Milestone::Elected) => self.harass_new_leader(at),
            Some(Milestone::FirstCommit) => self.harass_first_commit(at),
            None => {}
        }
        if self.rng.u8(..) < 32 {
            self.schedule(1, at, Event::Poll);
        } else {
            self.drain(at);
        }
    }

    pub fn after_disk_change(&mut self, at: usize) {
        self.safety.check_disk(at, &self.nodes);
    }

    /// Whether a write begun after the faults has succeeded, and every member has applied it and then served a read.
    fn has_recovered(&mut self, calm_from: usize) -> bool {
        let Some(leader) = self.some_leader() else { return false };
        let mut members = self.nodes[leader].replica.membership().members();
        members.all(|id| self.clients.has_read_a_write_from(id.0 as usize, calm_from))
    }

    fn step(&mut self) {
        self.now += 1;
        for (at, power_cuts, event) in self.agenda.pop_front().unwrap_or_default() {
            let machine = &self.machines[at];
            let is_lost = match event {
                Event::Arrival(_) => machine.is_off,
                _ => power_cuts != machine.power_cuts,
            };
            if is_lost {
                continue;
            }
            match machine.paused_until.saturating_sub(self.now) {
                0 => self.handle(at, event),
                steps => self.schedule(steps, at, event),
            }
        }
        let at = self.now % TICK_STEPS;
        if at < MACHINES && self.is_running(at) && self.machines[at].clock_stopped_until <= self.now {
            self.nodes[at].replica.tick();
            self.after_input(at);
        }
        self.run_a_client();
    }

    fn handle(&mut self, at: usize, event: Event) {
        match event {
            Event::Poll => return self.drain(at),
            Event::PayloadsRead(to, message) => return self.send(at, to, message),
            Event::PowerOn => {
                self.machines[at].is_off = false;
                self.nodes[at].restart(self.rng.u64(..));
                self.safety.forget(at);
            }
            Event::Synced => {
                let write = self.nodes[at].write_under_way().unwrap();
                if write.snapshot.is_some() {
                    self.count("snapshots");
                } else if write.first <= self.nodes[at].disk.last().index {
                    self.count("truncations");
                }
                self.nodes[at].sync();
                self.after_disk_change(at);
            }
            Event::Arrival(packet) => self.nodes[at].receive(packet),
            Event::SnapshotEnded(transfer, delivered) => self.nodes[at].replica.snapshot_ended(transfer, delivered),
        }
        self.after_input(at);
    }

    fn drain(&mut self, at: usize) {
        let mut has_voted = false;
        while let Some(output) = self.nodes[at].poll() {
            match output {
                Output::WriteBegan => {
                    let steps = self.weather.sync_steps(&mut self.rng);
                    self.schedule(steps, at, Event::Synced);
                }
                Output::Send { to, message } => {
                    self.safety.check_promise(&self.nodes[at], to, &message);
                    has_voted |= message.body == Body::VoteGranted;
                    match self.weather.payload_read_steps(&message, &mut self.rng) {
                        Some(steps) => self.schedule(steps, at, Event::PayloadsRead(to, message)),
                        None => self.send(at, to, message),
                    }
                }
                Output::SendSnapshot(transfer) => self.send_snapshot(at, transfer),
                Output::Applied => {
                    self.safety.check_applied(at, &self.nodes[at]);
                    self.clients.on_applied(at, &self.nodes[at]);
                }
                Output::Read(read) => self.clients.on_read(at, read, Some(&self.nodes[at])),
                Output::ReadExpired(read) => self.clients.on_read(at, read, None),
            }
        }
        if has_voted {
            self.harass_voter(at);
        }
    }

    fn send(&mut self, at: usize, to: ReplicaId, message: Message) {
        let Some(packet) = self.nodes[at].pack(to, message) else { return };
        if self.weather.duplicates(&mut self.rng) {
            self.transmit(packet.clone(), 0);
        }
        self.transmit(packet, 0);
    }

    /// The report is independent of the arrival: it may come before it, and be wrong either way.
    fn send_snapshot(&mut self, at: usize, transfer: SnapshotTransfer) {
        let (packet, steps) = (self.nodes[at].pack_snapshot(&transfer), self.rng.usize(1..4 * TICK_STEPS));
        let delivered = (!self.weather.loses(&mut self.rng)).then(|| self.nodes[at].applied());
        self.transmit(packet, steps);
        let report_steps = steps + self.rng.usize(..4);
        self.schedule(report_steps, at, Event::SnapshotEnded(transfer, delivered));
    }

    fn transmit(&mut self, packet: Packet, extra_steps: usize) {
        let (from, to) = (packet.from.0 as usize, packet.to.0 as usize);
        if self.machines[from].cut_until[to] <= self.now && !self.weather.loses(&mut self.rng) {
            let steps = extra_steps + self.weather.message_steps(&mut self.rng);
            self.schedule(steps, to, Event::Arrival(packet));
        }
    }
}
