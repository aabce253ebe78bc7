//! What each online dnode carries, as placements are chosen one after another.

use std::collections::BTreeMap;

use super::{Catalog, Host};
use crate::{DnodeId, Result, VgroupId, bail, limits};

/// What an idle replica weighs. One that is written to at the average rate weighs twice as much.
const IDLE_WEIGHT: u64 = 1000;
/// While the average is below this, rates count for that much less, so that a quiet cluster is not shuffled for nothing.
const NOTABLE_BYTES_PER_SECOND: u64 = 64 << 10;

/// What a vgroup asks of each node that holds it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub struct Demand {
    pub written_bytes_per_second: u64,
    pub stored_bytes: u64,
}

pub type Demands = BTreeMap<VgroupId, Demand>;

pub(super) struct Burdens<'a> {
    catalog: &'a Catalog,
    /// The nodes that may be given replicas.
    pub bearers: BTreeMap<DnodeId, Bearer<'a>>,
    usual_bytes_per_second: u64,
}

pub(super) struct Bearer<'a> {
    pub host: &'a Host,
    pub weight: u64,
    /// The vgroups that it is meant to lead.
    pub firsts: u64,
}

impl Bearer<'_> {
    pub fn per_core(&self, amount: u64) -> u64 {
        (amount << 20) / u64::from(self.host.cores.max(1))
    }

    pub fn burden(&self) -> u64 {
        self.per_core(self.weight)
    }
}

impl<'a> Burdens<'a> {
    pub fn of(catalog: &'a Catalog, online: &'a [Host], demands: &Demands) -> Self {
        let willing = online.iter().filter(|host| !host.is_compute_only && !catalog.is_draining(host.id));
        let bearers = willing.map(|host| (host.id, Bearer { host, weight: 0, firsts: 0 })).collect();
        let all_bytes: u64 = demands.values().map(|demand| demand.written_bytes_per_second).sum();
        let usual_bytes_per_second = (all_bytes / demands.len().max(1) as u64).max(NOTABLE_BYTES_PER_SECOND);
        let mut burdens = Self { catalog, bearers, usual_bytes_per_second };
        for vgroup in catalog.vgroups() {
            burdens.count(&vgroup.dnodes, burdens.weigh(demands.get(&vgroup.id)), 1);
        }
        burdens
    }

    pub fn weigh(&self, demand: Option<&Demand>) -> u64 {
        IDLE_WEIGHT + demand.map_or(0, |it| IDLE_WEIGHT * it.written_bytes_per_second / self.usual_bytes_per_second)
    }

    /// Adds a vgroup's replicas if `sign` is 1, and takes them away if it is -1.
    pub fn count(&mut self, dnodes: &[DnodeId], weight: u64, sign: i64) {
        for (position, id) in dnodes.iter().enumerate() {
            if let Some(bearer) = self.bearers.get_mut(id) {
                bearer.weight = bearer.weight.saturating_add_signed(sign * weight as i64);
                bearer.firsts = bearer.firsts.saturating_add_signed(if position == 0 { sign } else { 0 });
            }
        }
    }

    /// How many of the others are in the dnode's zone. A node without a zone shares it with none.
    pub fn neighbours(&self, dnode: DnodeId, others: impl IntoIterator<Item = DnodeId>) -> usize {
        let zone = |id: DnodeId| match self.bearers.get(&id) {
            Some(bearer) => bearer.host.zone.as_ref(),
            None => self.catalog.nodes.dnodes.get(&id)?.zone.as_ref(),
        };
        zone(dnode).map_or(0, |own| others.into_iter().filter(|&other| zone(other) == Some(own)).count())
    }

    /// Dnodes for an idle vgroup: those that hold it already, then in zones that it lacks, with room, and least burdened.
    pub fn choose(&mut self, present: &[DnodeId], replicas: u32) -> Result<Vec<DnodeId>> {
        if !(1..=limits::REPLICAS_MAX).contains(&(replicas as usize)) || replicas == 2 {
            bail!(BAD_DATABASE_OPTION, "REPLICA is {replicas}; give 1 or 3, since two replicas could not outlive one");
        }
        if self.bearers.len() < replicas as usize {
            bail!(
                BAD_DATABASE_OPTION,
                "REPLICA cannot exceed the number of nodes online that take vnodes, which is {}; see SHOW DNODES, and \
                 add or start some",
                self.bearers.len()
            );
        }
        self.count(present, IDLE_WEIGHT, -1);
        let mut chosen: Vec<DnodeId> = Vec::new();
        while chosen.len() < replicas as usize {
            let rank = |&(&id, bearer): &(&DnodeId, &Bearer)| {
                let neighbours = self.neighbours(id, chosen.iter().copied());
                (!present.contains(&id), neighbours, bearer.host.room_bytes == 0, bearer.burden())
            };
            let best = self.bearers.iter().filter(|(id, _)| !chosen.contains(id)).min_by_key(rank);
            chosen.push(*best.expect("there are enough").0);
        }
        chosen.sort_by_key(|id| self.bearers[id].per_core(self.bearers[id].firsts));
        self.count(&chosen, IDLE_WEIGHT, 1);
        Ok(chosen)
    }
}
