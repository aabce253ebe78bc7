//! Tells the driver where a database's leaders are, so that its rows need not be forwarded.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use tidemill_core::{Result, VgroupId};
use tidemill_net::native::{Insert, Placement, Reply, VgroupLeader};
use tidemill_sql::Session;

/// Waits through an election, as a write would.
pub async fn locate(session: &Session, database: Option<&str>) -> Result<Reply> {
    let (cluster, database) = (&session.cluster, session.user_database(database)?);
    let leaders = try_join_all(database.vgroup_ids().map(|vgroup| cluster.leader(vgroup))).await?;
    let vgroups = database.vgroups.iter().zip(leaders);
    let vgroups =
        vgroups.map(|(vgroup, leader)| VgroupLeader { first_hash: vgroup.first_hash, dnode: leader.0 }).collect();
    let catalog = cluster.catalog();
    let joined = catalog.nodes.dnodes.iter().filter(|(_, dnode)| dnode.has_joined);
    let endpoints = joined.map(|(id, dnode)| (id.0, dnode.endpoint.clone())).collect();
    Ok(Reply::Placement(Placement { dnode: cluster.node().id.0, endpoints, vgroups }.into()))
}

/// As far as this node knows. If it is wrong, the rows are forwarded like any others.
pub async fn is_leader_of_all(session: &Session, insert: &Insert) -> bool {
    let Ok(database) = session.user_database(insert.database.as_deref()) else { return false };
    let vgroups: BTreeSet<VgroupId> = insert.tables.iter().map(|table| database.vgroup_of(&table.name)).collect();
    for vgroup in vgroups {
        if !session.cluster.leads(vgroup).await {
            return false;
        }
    }
    true
}
