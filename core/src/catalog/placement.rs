//! Which dnodes hold which vgroups.
//!
//! The catalogue says where a group's replicas are wanted. Each group's leader then moves its own membership there.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::burdens::Burdens;
use super::split::no_such_vgroup;
use super::{Catalog, Database, Demands, Record, Transaction, Vgroup};
use crate::{DnodeId, Result, VgroupId, bail};

/// A dnode that is online, as it has reported.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Host {
    pub id: DnodeId,
    pub cores: u32,
    pub zone: Option<String>,
    pub is_compute_only: bool,
    /// How much more it can store.
    pub room_bytes: u64,
    /// Whether its cores have next to no time to spare.
    pub is_busy: bool,
}

impl Host {
    /// One that is idle and empty.
    pub fn new(id: DnodeId, cores: u32) -> Self {
        Self { id, cores, zone: None, is_compute_only: false, room_bytes: u64::MAX, is_busy: false }
    }
}

/// A group, and the dnodes of its replicas. The first is meant to lead.
pub type Placement = (VgroupId, Vec<DnodeId>);

impl Catalog {
    pub fn vgroups(&self) -> impl Iterator<Item = &Vgroup> {
        self.databases.values().flat_map(|database| &database.vgroups)
    }

    /// The groups that a dnode is among the [`Catalog::hosts`] of, the mnodes' included.
    pub fn groups_on(&self, dnode: DnodeId) -> BTreeSet<VgroupId> {
        let wanted =
            self.vgroups().map(|vgroup| (vgroup.id, &vgroup.dnodes)).chain([(VgroupId::MNODE, &self.nodes.mnodes)]);
        let moves = self.transactions.iter().flat_map(Transaction::moves);
        let leaving = moves.filter(|(group, dnodes)| dnodes.contains(&dnode) && !self.placement(*group).is_empty());
        let leaving = leaving.map(|(group, dnodes)| (*group, dnodes));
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
        let mut burdens = Burdens::of(self, online, &Demands::new());
        let mut placements = (0..vgroups).map(|_| burdens.choose(&[], replicas)).collect::<Result<Vec<_>>>()?;
        placements.sort();
        Ok(placements)
    }

    /// Gives each vgroup that many replicas, moving none that can stay.
    pub(super) fn resize(&self, database: &Database, replicas: u32, online: &[Host]) -> Result<Vec<Placement>> {
        let mut burdens = Burdens::of(self, online, &Demands::new());
        let changed = database.vgroups.iter().filter(|vgroup| vgroup.dnodes.len() != replicas as usize);
        changed.map(|vgroup| Ok((vgroup.id, burdens.choose(&vgroup.dnodes, replicas)?))).collect()
    }

    pub(super) fn redistribute(&self, vgroup: VgroupId, dnodes: Vec<DnodeId>, online: &[Host]) -> Result<Record> {
        let placed = self.database_of(vgroup).map(|_| self.placement(vgroup)).ok_or_else(|| no_such_vgroup(vgroup))?;
        if dnodes.len() != placed.len() || (1..dnodes.len()).any(|at| dnodes[..at].contains(&dnodes[at])) {
            bail!(BAD_PARAMETER, "vgroup {vgroup} has {0} replica(s), so name {0} different dnode(s)", placed.len());
        }
        for &id in &dnodes {
            self.nodes.dnode(id)?;
            match online.iter().find(|host| host.id == id) {
                None => bail!(TOO_FEW_DNODES, "dnode {id} is offline; start it, or name another"),
                Some(host) if host.is_compute_only => bail!(BAD_PARAMETER, "dnode {id} is compute-only; name another"),
                Some(_) if self.is_draining(id) => bail!(BAD_PARAMETER, "dnode {id} is being dropped; name another"),
                Some(_) => {}
            }
        }
        Ok(Record::Move { placements: vec![(vgroup, dnodes)] })
    }

    pub(super) fn apply_placements(&mut self, placements: Vec<Placement>) {
        let mut placements = BTreeMap::from_iter(placements);
        if let Some(dnodes) = placements.remove(&VgroupId::MNODE) {
            Arc::make_mut(&mut self.nodes).mnodes = dnodes;
        }
        for database in self.databases.values_mut() {
            if database.vgroup_ids().any(|id| placements.contains_key(&id)) {
                for vgroup in &mut Arc::make_mut(database).vgroups {
                    vgroup.dnodes = placements.remove(&vgroup.id).unwrap_or(std::mem::take(&mut vgroup.dnodes));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hosts(cores: &[u32]) -> Vec<Host> {
        cores.iter().zip(1..).map(|(&cores, id)| Host::new(DnodeId(id), cores)).collect()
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

    #[test]
    fn replicas_go_to_different_zones_and_never_to_a_compute_only_node() {
        let mut hosts = hosts(&[2; 6]);
        hosts.iter_mut().zip(["a", "a", "a", "b", "c", "d"]).for_each(|(host, zone)| host.zone = Some(zone.into()));
        hosts[5].is_compute_only = true;
        assert_eq!(counts(Catalog::default().place(6, 3, &hosts).unwrap().iter().flatten()), [2, 2, 2, 6, 6]);
    }
}
