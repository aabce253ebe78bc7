//! What goes wrong, and what an operator does meanwhile.

use fastrand::Rng;
use tidemill_raft::{Body, Change, LogIndex, Message, ReplicaId};

use super::world::{Event, MACHINES, TICK_STEPS, World};

/// Chances in a thousand: for each message, sync or election, and from `partition` on for each step. Each seed has some
/// of them at zero, since a fault that is always present hides the bugs that need its absence. The default is calm.
#[derive(Default)]
pub struct Weather {
    loss: u32,
    duplication: u32,
    lateness: u32,
    slow_disk: u32,
    harassment: u32,
    partition: u32,
    duel: u32,
    pause: u32,
    power_cut: u32,
    compaction: u32,
    transfer: u32,
    change: u32,
}

fn happens(chance: u32, rng: &mut Rng) -> bool {
    chance > 0 && rng.u32(..1000) < chance
}

impl Weather {
    pub fn draw(rng: &mut Rng) -> Self {
        let mut up_to = |most: u32| if rng.u8(..4) == 0 { 0 } else { rng.u32(..=most) };
        Self {
            loss: up_to(150),
            duplication: up_to(100),
            lateness: up_to(150),
            slow_disk: up_to(300),
            harassment: up_to(900),
            partition: up_to(20),
            duel: up_to(20),
            pause: up_to(10),
            power_cut: up_to(25),
            compaction: up_to(100),
            transfer: up_to(20),
            change: up_to(80),
        }
    }

    pub fn loses(&self, rng: &mut Rng) -> bool {
        happens(self.loss, rng)
    }

    pub fn duplicates(&self, rng: &mut Rng) -> bool {
        happens(self.duplication, rng)
    }

    pub fn message_steps(&self, rng: &mut Rng) -> usize {
        if happens(self.lateness, rng) { any_span(rng) } else { rng.usize(1..=2) }
    }

    pub fn sync_steps(&self, rng: &mut Rng) -> usize {
        rng.usize(1..=2) + if happens(self.slow_disk, rng) { rng.usize(..2 * TICK_STEPS) } else { 0 }
    }

    pub fn payload_read_steps(&self, message: &Message, rng: &mut Rng) -> Option<usize> {
        (matches!(message.body, Body::Append(_)) && happens(self.slow_disk / 4, rng)).then(|| any_span(rng))
    }
}

/// From one step to several election timeouts, with the short ones as likely as the long.
fn any_span(rng: &mut Rng) -> usize {
    let most = 2 << rng.u32(..7);
    rng.usize(1..=most)
}

impl World {
    pub fn inject_faults(&mut self) {
        let at = self.rng.usize(..MACHINES);
        if happens(self.weather.partition, &mut self.rng) {
            self.partition();
        }
        if happens(self.weather.duel, &mut self.rng) {
            self.start_duel();
        }
        if happens(self.weather.pause, &mut self.rng) {
            self.machines[at].paused_until = self.now + any_span(&mut self.rng);
        }
        if happens(self.weather.power_cut, &mut self.rng) {
            match self.rng.u8(..10) {
                0 => (0..MACHINES).for_each(|at| self.cut_power_for_a_while(at)),
                _ => self.cut_power_for_a_while(at),
            }
        }
        if happens(self.weather.compaction, &mut self.rng) && self.is_running(at) {
            let node = &mut self.nodes[at];
            let most = if self.rng.bool() { node.applied() } else { node.replica.compactable() };
            node.compact(LogIndex(most.0.saturating_sub(self.rng.u64(..3))));
        }
        if happens(self.weather.transfer, &mut self.rng)
            && let Some(leader) = self.some_leader()
        {
            if self.nodes[leader].replica.transfer_leadership(ReplicaId(at as u64)).is_ok() && at != leader {
                self.count("transfers");
            }
            self.after_input(leader);
        }
        if happens(self.weather.change, &mut self.rng)
            && let Some(leader) = self.some_leader()
        {
            self.change_membership(leader, ReplicaId(at as u64));
        }
    }

    /// The hardest cases need several leaders in a row that each reach only part of the group.
    pub fn harass_new_leader(&mut self, at: usize) {
        if happens(self.weather.harassment, &mut self.rng) {
            let until = self.now + self.rng.usize(4 * TICK_STEPS..12 * TICK_STEPS);
            for other in 0..MACHINES {
                if self.rng.u8(..4) > 0 {
                    self.machines[at].cut_until[other] = until;
                }
            }
        }
    }

    /// A leader that vanishes just after its first commit leaves the most for its successor to get wrong. If its
    /// clock stops too, it goes on believing that it leads, and is asked for reads that would be stale.
    pub fn harass_first_commit(&mut self, at: usize) {
        if happens(self.weather.harassment / 2, &mut self.rng) {
            let until = self.now + self.rng.usize(8 * TICK_STEPS..20 * TICK_STEPS);
            self.machines[at].cut_until = [until; MACHINES];
            if self.rng.bool() {
                self.machines[at].clock_stopped_until = until;
                self.machines.iter_mut().for_each(|machine| machine.cut_until[at] = until);
            }
        }
    }

    /// Brings a voter back in time for a rival's request in the same term.
    pub fn harass_voter(&mut self, at: usize) {
        if happens(self.weather.harassment / 2, &mut self.rng) {
            self.cut_power(at, 1);
        }
    }

    pub fn end_faults(&mut self) {
        self.weather = Weather::default();
        for machine in &mut self.machines {
            (machine.paused_until, machine.clock_stopped_until, machine.cut_until) = (0, 0, [0; MACHINES]);
        }
    }

    /// Cuts the links from one side to the other, and half of the time those back as well.
    fn partition(&mut self) {
        let side = [(); MACHINES].map(|()| self.rng.bool());
        let (until, is_mutual) = (self.now + self.rng.usize(..15 * TICK_STEPS), self.rng.bool());
        for (from, machine) in self.machines.iter_mut().enumerate() {
            for to in (0..MACHINES).filter(|&to| side[from] != side[to] && (side[from] || is_mutual)) {
                machine.cut_until[to] = until;
            }
        }
    }

    /// Pre-vote and random timeouts make rival candidates rare, so all replicas are told to campaign at once.
    fn start_duel(&mut self) {
        for at in 0..MACHINES {
            if self.is_running(at) {
                self.nodes[at].replica.campaign();
                self.after_input(at);
            }
        }
    }

    fn cut_power_for_a_while(&mut self, at: usize) {
        let steps = any_span(&mut self.rng);
        self.cut_power(at, steps);
    }

    /// Also stands for a failed sync, after which a driver does the same.
    fn cut_power(&mut self, at: usize, steps: usize) {
        if self.machines[at].is_off {
            return;
        }
        if self.nodes[at].write_under_way().is_some() {
            self.count("torn writes");
        }
        self.nodes[at].cut_power(&mut self.rng);
        self.after_disk_change(at);
        self.clients.on_power_cut(at);
        self.machines[at].is_off = true;
        self.machines[at].power_cuts += 1;
        self.schedule(steps, at, Event::PowerOn);
    }

    fn change_membership(&mut self, leader: usize, id: ReplicaId) {
        let replica = &mut self.nodes[leader].replica;
        let change = match (replica.membership().contains(id), self.rng.u8(..8)) {
            (false, _) => Change::AddLearner(id),
            (true, 0) => Change::Remove(id),
            (true, 1) => Change::Demote(id),
            (true, _) => Change::Promote(id),
        };
        if replica.change_membership(change).is_ok() {
            self.count("changes");
        }
        self.after_input(leader);
    }
}
