//! What befalls the machines, and the work that an operator or the server itself starts.

use std::sync::Arc;

use tidemill_core::{DnodeId, SupertableId, TimeRange};
use tidemill_server::replica::dnode_of;

use crate::machine::Machine;
use crate::world::World;

impl World {
    pub fn cause_trouble(&mut self) {
        // Most that is interesting happens to a leader.
        let at = if self.rng.bool() { self.some_leader() } else { self.rng.usize(..self.machines.len()) };
        let (dnode, other) = (self.machines[at].dnode, self.machines[self.rng.usize(..self.machines.len())].dnode);
        match self.rng.u16(..400) {
            0..5 => self.crash(at, true),
            5..7 => self.crash(at, false),
            7 => (0..self.machines.len()).for_each(|at| self.crash(at, true)),
            8..11 => self.machines[at].is_paused = true,
            11..15 => drop(self.wires.cuts.insert(if self.rng.bool() { (dnode, other) } else { (other, dnode) })),
            15..18 => {
                self.wires.cuts.extend(self.machines.iter().flat_map(|it| [(dnode, it.dnode), (it.dnode, dnode)]))
            }
            18..30 => self.wires.cuts.clear(),
            30..36 => self.wires.trouble_percent = [0, 0, 5, 20][self.rng.usize(..4)],
            36..42 => self.machines[at].disk.fail_one_call_in([None, None, Some(40)][self.rng.usize(..3)]),
            42..45 => self.lose_disk(at),
            45..47 => self.move_replicas(),
            47..50 => self.machines[at].vnode().into_iter().for_each(|vnode| _ = vnode.group().hand_over(None)),
            50..64 => self.maintain(at),
            _ => {}
        }
        for at in 0..self.machines.len() {
            if self.rng.u8(..12) == 0 {
                self.revive(at);
            }
        }
    }

    pub fn end_faults(&mut self) {
        self.wires.cuts.clear();
        self.wires.trouble_percent = 0;
        for at in 0..self.machines.len() {
            self.machines[at].disk.fail_one_call_in(None);
            self.revive(at);
        }
    }

    pub fn revive(&mut self, at: usize) {
        let machine = &mut self.machines[at];
        machine.is_paused = false;
        if machine.life.is_none() {
            machine.start(&self.database, &self.clock, &mut self.rng);
        }
    }

    fn crash(&mut self, at: usize, is_power_cut: bool) {
        if let Some(mut life) = self.machines[at].life.take() {
            life.scheduler.discard();
        }
        self.machines[at].outlet.0.take();
        if is_power_cut {
            self.machines[at].disk.cut_power();
            self.count("power cuts");
        }
    }

    fn maintain(&mut self, at: usize) {
        let (machine, is_compaction) = (&self.machines[at], self.rng.u8(..6) == 0);
        if let Some(vnode) = machine.vnode() {
            machine.spawner().spawn(async move {
                drop(if is_compaction { vnode.compact(TimeRange::ALL).await } else { vnode.flush().await })
            });
        }
    }

    /// Whether the voters are where they are wanted, and each is running and knows it.
    pub fn is_whole(&self) -> bool {
        let (membership, database) = (&self.safety.membership, self.database.borrow());
        let is_member = |dnode: &DnodeId| {
            let vnode = self.machines[dnode.0 as usize - 1].vnode();
            vnode.is_some_and(|it| {
                membership.voters.contains(&it.group().replica()) && it.group().raft().membership() == membership
            })
        };
        membership.members().all(|id| database.vgroups[0].dnodes.contains(&dnode_of(id)))
            && database.vgroups[0].dnodes.iter().all(is_member)
    }

    /// A second loss before the first is mended would be more than three replicas can bear.
    fn lose_disk(&mut self, at: usize) {
        if self.is_whole() && self.safety.membership.voters.len() == 3 && !self.is_moving {
            self.crash(at, false);
            self.machines[at] = Machine::new(self.machines[at].dnode, self.rng.u64(..));
            self.count("lost disks");
        }
    }

    /// Disks are lost only before the first move, since a leader may still act on any earlier placement's entries.
    fn move_replicas(&mut self) {
        if !self.is_moving && !self.is_whole() {
            return;
        }
        let mut dnodes: Vec<DnodeId> = self.machines.iter().map(|machine| machine.dnode).collect();
        self.rng.shuffle(&mut dnodes);
        dnodes.truncate([1, 3, 3][self.rng.usize(..3)]);
        Arc::make_mut(&mut self.database.borrow_mut()).vgroups[0].dnodes = dnodes;
        for vnode in self.machines.iter().filter_map(Machine::vnode) {
            vnode.set_database(self.database.borrow().clone(), SupertableId::default());
        }
        self.is_moving = true;
        self.count("moves");
    }
}
