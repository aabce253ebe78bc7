//! Makes the folders of new replicas, and removes those of replicas that have left this node.
//!
//! Invariant: all of it is done with the steward's turn in hand, so no catalogue is adopted meanwhile.

use std::rc::Rc;

use tidemill_core::catalog::{Catalog, Placement};
use tidemill_core::{Result, VgroupId, bail};
use tidemill_storage::log::Members;
use tidemill_storage::{Store, catalog_files};

use super::Shard;
use crate::replica::Setback;
use crate::request::{Fork, OfCore, OfReplica, Reply, Request};

impl Shard {
    /// The caller has the turn.
    pub(super) async fn remove_strays(&self, catalog: &Catalog) -> Result<()> {
        let placed = catalog.groups_on(self.dnode());
        self.steward.has_strays.set(true);
        let mut strays: Vec<VgroupId> = Store::list(&self.resources).await?.difference(&placed).copied().collect();
        strays.retain(|&vgroup| catalog.has_dropped(vgroup) || !catalog.placement(vgroup).is_empty());
        // Dropping a database must give its room back at once, whoever reads it.
        let is_elsewhere =
            |vgroup: VgroupId| !catalog.placement(vgroup).is_empty() || catalog.heirs(vgroup).next().is_some();
        let mut kept = Vec::new();
        if strays.iter().any(|&vgroup| is_elsewhere(vgroup))
            && let Reply::Lingering(lingering) = self.ask_cores(OfCore::Lingering).await?
        {
            kept.extend(strays.extract_if(.., |vgroup| lingering.contains(vgroup) && is_elsewhere(*vgroup)));
        }
        for vgroup in strays {
            Store::remove(&self.resources, vgroup).await?;
        }
        self.steward.has_strays.set(!kept.is_empty());
        let (disk, settings) = (&*self.resources.disk, &self.resources.settings);
        if !placed.contains(&VgroupId::MNODE) && catalog_files::has_replica(disk, settings).await? {
            catalog_files::remove_replica(disk, settings).await?;
        }
        Ok(())
    }

    /// The first phase of SPLIT VGROUP.
    pub(super) async fn fork(self: &Rc<Self>, fork: Box<Fork>) -> Result<()> {
        let (_turn, whole) = (self.steward.turn.take().await, fork.whole);
        if self.is_decided(fork.halves[0].id) {
            bail!(UNAVAILABLE, "the transaction that splits vgroup {whole} has been decided already");
        }
        self.call_here(Request::Replica(whole, OfReplica::Fork(fork))).await.map(drop).map_err(Setback::into_error)
    }

    /// The first phase of CREATE DATABASE. It comes before the catalogue names the vgroups, so a missing folder is damage.
    pub(super) async fn prepare(&self, placements: &[Placement]) -> Result<()> {
        let _turn = self.steward.turn.take().await;
        for (vgroup, dnodes) in placements {
            if self.is_decided(*vgroup) {
                bail!(UNAVAILABLE, "the transaction that creates vgroup {vgroup} has been decided already");
            }
            Store::create(&self.resources, *vgroup, self.dnode().0.into(), Members::founding(dnodes)).await?;
        }
        Ok(())
    }

    /// Whether the transaction that makes this vgroup has been committed or rolled back.
    fn is_decided(&self, vgroup: VgroupId) -> bool {
        self.catalog().has_dropped(vgroup) || !self.catalog().placement(vgroup).is_empty()
    }
}
