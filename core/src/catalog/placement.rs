//! Which dnodes hold which vgroups.
//!
//! The catalogue says where a group's replicas are wanted. Each group's leader then moves its own membership there.

use std::collections::{BTreeMap, BTreeSet};

use super::{Catalog, Database, Record, Transaction};
use crate::{DnodeId, Result, VgroupId, bail, error, limits};

/// A dnode that is online, and so can take replicas.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Host {
    pub id: DnodeId,
    pub cores: u32,
}

/// A group, and the dnodes of its replicas. The first is meant to lead.
pub type Placement = (VgroupId, Vec<DnodeId>);

impl Catalog {
    /// The groups that a dnode is among the [`Catalog::hosts`] of, the mnodes' included.
    pub fn groups_on(&self, dnode: DnodeId) -> BTreeSet<VgroupId> {
        let vgroups = self.databases.values().flat_map(|database| &database.vgroups);
        let wanted = vgroups.map(|vgroup| (vgroup.id, &vgroup.dnodes)).chain([(VgroupId::MNODE, &self.nodes.mnodes)]);
        let moves = self.transactions.iter().flat_map(Transaction::moves);
        let leaving =
            moves.filter(|(group, _)| !self.placement(*group).is_empty()).map(|(group, dnodes)| (*group, dnodes));
        wanted.chain(leaving).filter(|(_, dnodes)| dnodes.contains(&dnode)).map(|(group, _)| group).collect()
    }

    /// Where the group's replicas are wanted. Empty for a group that does not exist.
    pub fn placement(&self, group: VgroupId) -> &[DnodeId] {
        if group == VgroupId::MNODE {
            return &self.nodes.mnodes;
        }
        self.databases.values().find_map(|database| database.vgroup(group)).map_or(&[], |vgroup| &vgroup.dnodes)
    }

    /// Where the group is wanted, and then the dnodes that it is still leaving.
    pub fn hosts(&self, group: VgroupId) -> Vec<DnodeId> {
        let mut hosts = self.placement(group).to_vec();
        let moves = self.transactions.iter().flat_map(Transaction::moves).filter(|(moved, _)| *moved == group);
        for &former in moves.flat_map(|(_, dnodes)| dnodes) {
            hosts.extend((!hosts.is_empty() && !hosts.contains(&former)).then_some(former));
        }
        hosts
    }

    pub fn is_moving(&self, group: VgroupId) -> bool {
        self.transactions.iter().flat_map(Transaction::moves).any(|(moved, _)| *moved == group)
    }

    /// Places new vgroups. Those with the same first dnode come together, so that their ids fall on different cores.
    pub(super) fn place(&self, vgroups: u32, replicas: u32, online: &[Host]) -> Result<Vec<Vec<DnodeId>>> {
        let mut loads = Loads::of(self, online);
        let mut placements = (0..vgroups).map(|_| loads.choose(&[], replicas)).collect::<Result<Vec<_>>>()?;
        placements.sort();
        Ok(placements)
    }

    /// Gives each vgroup that many replicas, moving none that can stay.
    pub(super) fn resize(&self, database: &Database, replicas: u32, online: &[Host]) -> Result<Vec<Placement>> {
        let mut loads = Loads::of(self, online);
        let changed = database.vgroups.iter().filter(|vgroup| vgroup.dnodes.len() != replicas as usize);
        changed.map(|vgroup| Ok((vgroup.id, loads.choose(&vgroup.dnodes, replicas)?))).collect()
    }

    pub(super) fn redistribute(&self, vgroup: VgroupId, dnodes: Vec<DnodeId>, online: &[Host]) -> Result<Record> {
        let missing = || error!(BAD_PARAMETER, "vgroup {vgroup} does not exist; SHOW VGROUPS lists those that do");
        let (database, placed) = (self.database_of(vgroup).ok_or_else(missing)?, self.placement(vgroup));
        if dnodes.len() != placed.len() || (1..dnodes.len()).any(|at| dnodes[..at].contains(&dnodes[at])) {
            bail!(BAD_PARAMETER, "vgroup {vgroup} has {0} replica(s), so name {0} different dnode(s)", placed.len());
        }
        for &id in &dnodes {
            self.nodes.dnode(id)?;
            if online.iter().all(|host| host.id != id) {
                bail!(TOO_FEW_DNODES, "dnode {id} is offline; start it, or name another");
            }
        }
        let (options, placements) = (database.options.clone(), vec![(vgroup, dnodes)]);
        Ok(Record::Place { database: database.name.clone(), options, placements })
    }
}

/// What each online dnode holds, as choices are made.
struct Loads(BTreeMap<DnodeId, Load>);

struct Load {
    cores: u32,
    replicas: u64,
    /// The vgroups that it is meant to lead.
    firsts: u64,
}

impl Load {
    fn per_core(&self, count: u64) -> u64 {
        (count << 20) / u64::from(self.cores.max(1))
    }
}

impl Loads {
    fn of(catalog: &Catalog, online: &[Host]) -> Self {
        let idle = |host: &Host| (host.id, Load { cores: host.cores, replicas: 0, firsts: 0 });
        let mut loads = Self(online.iter().map(idle).collect());
        catalog
            .databases
            .values()
            .flat_map(|database| &database.vgroups)
            .for_each(|vgroup| loads.count(&vgroup.dnodes, 1));
        loads
    }

    fn count(&mut self, dnodes: &[DnodeId], step: i64) {
        for (position, id) in dnodes.iter().enumerate() {
            if let Some(load) = self.0.get_mut(id) {
                load.replicas = load.replicas.saturating_add_signed(step);
                load.firsts = load.firsts.saturating_add_signed(if position == 0 { step } else { 0 });
            }
        }
    }

    /// The least loaded dnodes, beginning with those that hold a replica already.
    fn choose(&mut self, present: &[DnodeId], replicas: u32) -> Result<Vec<DnodeId>> {
        if !(1..=limits::REPLICAS_MAX).contains(&(replicas as usize)) || replicas == 2 {
            bail!(BAD_DATABASE_OPTION, "REPLICA is {replicas}; give 1 or 3, since two replicas could not outlive one");
        }
        if self.0.len() < replicas as usize {
            bail!(
                BAD_DATABASE_OPTION,
                "REPLICA cannot exceed the number of nodes online, which is {}; see SHOW DNODES, and add or start some",
                self.0.len()
            );
        }
        self.count(present, -1);
        let mut chosen: Vec<DnodeId> = self.0.keys().copied().collect();
        chosen.sort_by_key(|id| (!present.contains(id), self.0[id].per_core(self.0[id].replicas)));
        chosen.truncate(replicas as usize);
        chosen.sort_by_key(|id| self.0[id].per_core(self.0[id].firsts));
        self.count(&chosen, 1);
        Ok(chosen)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hosts(cores: &[u32]) -> Vec<Host> {
        cores.iter().zip(1..).map(|(&cores, id)| Host { id: DnodeId(id), cores }).collect()
    }

    fn counts<'a>(dnodes: impl Iterator<Item = &'a DnodeId>) -> Vec<usize> {
        let mut counts = BTreeMap::new();
        dnodes.for_each(|id| *counts.entry(id).or_default() += 1);
        counts.into_values().collect()
    }

    #[test]
    fn replicas_and_leaders_are_spread_evenly() {
        let placed = Catalog::default().place(8, 3, &hosts(&[2; 4])).unwrap();
        assert_eq!(counts(placed.iter().flatten()), [6; 4]);
        assert_eq!(counts(placed.iter().map(|dnodes| &dnodes[0])), [2; 4]);
    }

    #[test]
    fn a_node_with_more_cores_takes_more() {
        assert_eq!(counts(Catalog::default().place(12, 1, &hosts(&[2, 4])).unwrap().iter().flatten()), [4, 8]);
    }
}
