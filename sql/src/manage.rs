//! Carries out the statements that manage nodes and placement.

use futures_util::future::join_all;
use tidemill_core::catalog::{CatalogChange, Duty, NodeChange, Transaction, canonical_endpoint};
use tidemill_core::status::ReplicaRole;
use tidemill_core::{Result, VgroupId, bail, error};

use crate::Session;
use crate::ast::{ClusterStatement, DnodeName};

impl Session {
    pub(crate) async fn manage(&self, statement: ClusterStatement, warnings: &mut Vec<String>) -> Result<()> {
        let change = match statement {
            ClusterStatement::CreateDnode(endpoint) => NodeChange::CreateDnode(endpoint),
            ClusterStatement::DropDnode { dnode, is_unsafe } => {
                warnings.extend(
                    is_unsafe.then(|| "UNSAFE has no effect: no dnode is dropped at the cost of rows".to_owned()),
                );
                NodeChange::DropDnode(match dnode {
                    DnodeName::Id(id) => id,
                    DnodeName::Endpoint(endpoint) => {
                        let found = self.cluster.catalog().nodes.find(&canonical_endpoint(&endpoint)?);
                        found
                            .ok_or_else(|| error!(NO_SUCH_DNODE, "no dnode is at {endpoint}; SHOW DNODES lists them"))?
                    }
                })
            }
            ClusterStatement::RestoreDnode(id) => NodeChange::RestoreDnode(id),
            ClusterStatement::CreateMnode(id) => NodeChange::CreateMnode(id),
            ClusterStatement::DropMnode(id) => NodeChange::DropMnode(id),
            ClusterStatement::CreateQnode(id) => NodeChange::CreateQnode(id),
            ClusterStatement::DropQnode(id) => NodeChange::DropQnode(id),
            ClusterStatement::Redistribute { vgroup, dnodes } => {
                return self.change_placement(CatalogChange::Redistribute { vgroup, dnodes }, warnings).await;
            }
            ClusterStatement::Split(vgroup) => return self.user.change_catalog(CatalogChange::Split(vgroup)).await,
            ClusterStatement::Balance => return self.change_placement(CatalogChange::Balance, warnings).await,
            ClusterStatement::KillTransaction(id) => {
                return self.user.change_catalog(CatalogChange::KillTransaction(id)).await;
            }
            ClusterStatement::BalanceLeaders { vgroup, database } => {
                let catalog = self.cluster.catalog();
                let vgroups: Vec<VgroupId> = match (vgroup, database) {
                    (Some(id), _) if catalog.database_of(id).is_none() => {
                        bail!(BAD_PARAMETER, "vgroup {id} does not exist; SHOW VGROUPS lists those that do")
                    }
                    (Some(id), _) => vec![id],
                    (None, Some(name)) => self.user_database(Some(&name.text))?.vgroup_ids().collect(),
                    (None, None) => catalog.databases.values().flat_map(|database| database.vgroup_ids()).collect(),
                };
                return join_all(vgroups.into_iter().map(|id| self.restore_leader(id))).await.into_iter().collect();
            }
        };
        self.change_placement(CatalogChange::Nodes(change), warnings).await
    }

    /// For a change that may start a move, which can outlast its statement.
    pub(crate) async fn change_placement(&self, change: CatalogChange, warnings: &mut Vec<String>) -> Result<()> {
        let version = self.cluster.catalog().version;
        self.user.change_catalog(change).await?;
        let catalog = self.cluster.catalog();
        let has_work = |it: &Transaction| !matches!(it.duty, Duty::Drain(id) if catalog.groups_on(id).is_empty());
        let unfinished = catalog.transactions.iter().find(|it| it.id > version && it.is_long() && has_work(it));
        warnings.extend(
            unfinished.map(|it| format!("replicas are still being copied; SHOW TRANSACTION {} follows that", it.id)),
        );
        Ok(())
    }

    /// Placement has spread the first replicas evenly, so the first that is there is the one to lead.
    async fn restore_leader(&self, vgroup: VgroupId) -> Result<()> {
        let vnodes = self.cluster.vnodes(vgroup).await;
        match vnodes.iter().find(|vnode| crate::system::is_serving(vnode)) {
            Some(first) if first.role != ReplicaRole::Leader => self.cluster.move_leader(vgroup, first.dnode).await,
            _ => self.cluster.leader(vgroup).await.map(drop),
        }
    }
}
