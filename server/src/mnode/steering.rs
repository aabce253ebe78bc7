//! Begins the moves that nobody has to ask for one by one: healing, draining and balancing.
//!
//! The catalogue [decides](tidemill_core::catalog::Catalog::next_moves) afresh each time, from what the nodes have
//! reported. So a new leader needs nothing from the old one.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use tidemill_core::catalog::{Demand, Demands, Outlook, Record};
use tidemill_core::runtime::{Queue, spawn};
use tidemill_core::{DnodeId, VgroupId};

use super::Mnode;
use crate::replica::{Setback, Ticket, group_name};
use crate::shard::Shard;

/// A move does not wait longer than this for a node that went away as it was getting its replica.
const STALL_MAX: Duration = Duration::from_secs(30);
/// Each report moves a vgroup's rate by this fraction of the difference, so that a burst moves no replica.
const SMOOTHING: u64 = 64;

/// What the operator wants of the mnode that leads.
#[derive(Debug, Clone, Copy)]
pub struct Policy {
    pub offline_threshold: Duration,
    pub is_balancing: bool,
}

#[derive(Default)]
pub(super) struct Helm {
    demands: RefCell<Demands>,
    is_steering: Cell<bool>,
}

impl Helm {
    /// Each vgroup's leader speaks for it.
    pub fn hear(&self, reported: Vec<(VgroupId, Demand)>) {
        let mut demands = self.demands.borrow_mut();
        for (vgroup, now) in reported {
            let known = demands.entry(vgroup).or_insert(now);
            let bytes = (SMOOTHING - 1) * known.written_bytes_per_second + now.written_bytes_per_second;
            *known = Demand { written_bytes_per_second: bytes / SMOOTHING, ..now };
        }
    }
}

impl Mnode {
    /// What fails is tried again at the next tick.
    pub(super) fn steer_in_background(self: &Rc<Self>, shard: &Rc<Shard>) {
        if self.group.leading().is_some()
            && self.catalog().nodes.dnodes.len() > 1
            && !self.helm.is_steering.replace(true)
        {
            let (mnode, shard) = (self.clone(), shard.clone());
            let steer = async move {
                mnode.steer(&shard).await.ok();
                mnode.helm.is_steering.set(false);
            };
            spawn(Queue::Commit, steer).detach();
        }
    }

    /// Whether it began any moves.
    pub(super) async fn steer(self: &Rc<Self>, shard: &Rc<Shard>) -> Result<bool, Setback> {
        self.await_roll_call(true).await;
        let _turn = self.turn.take().await;
        let placements = self.catalog().next_moves(&self.outlook(shard));
        if placements.is_empty() {
            return Ok(false);
        }
        let (version, term) = (self.catalog().version, self.group.read_as_leader().await?);
        if version == self.catalog().version {
            for (group, dnodes) in &placements {
                let dnodes: Vec<String> = dnodes.iter().map(DnodeId::to_string).collect();
                tracing::info!("{} is now wanted on dnode {}", group_name(*group), dnodes.join(", "));
            }
            let ticket = Ticket(self.site.random());
            self.commit(self.catalog().begin(Record::Move { placements }, self.site.now_ms(), ticket.0), ticket, term)
                .await?;
            self.finish_all(shard);
        }
        Ok(true)
    }

    fn outlook(&self, shard: &Shard) -> Outlook {
        let (catalog, Policy { offline_threshold, is_balancing }) = (self.catalog(), shard.policy());
        let live: ahash::AHashSet<VgroupId> = catalog.vgroups().map(|vgroup| vgroup.id).collect();
        self.helm.demands.borrow_mut().retain(|vgroup, _| live.contains(vgroup));
        let silent_for = |least: Duration| {
            catalog
                .nodes
                .dnodes
                .keys()
                .copied()
                .filter(|&id| self.offline_for(id).is_some_and(|it| it >= least))
                .collect()
        };
        let (lost, stalled) = (silent_for(offline_threshold), silent_for(STALL_MAX));
        Outlook { online: self.online(shard), lost, stalled, demands: self.helm.demands.borrow().clone(), is_balancing }
    }
}
