//! The first phase of SPLIT VGROUP: the vgroup is sealed, and each of its replicas lays out both halves.
//!
//! Invariant: the vgroup serves nothing from its seal on. Only a rollback lifts that, and after a rollback the halves
//! can never serve. So there is no moment at which both the whole and a half take rows.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tidemill_core::catalog::Vgroup;
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::runtime::timeout;
use tidemill_core::{Code, DnodeId, Result, VgroupId, bail};
use tidemill_sql::Maintenance;

use crate::replica::Setback;
use crate::request::{Fork, OfNode, OfReplica, Request};
use crate::shard::Shard;

/// Writers wait a little longer than this before they fail.
const PAUSE_MAX: Duration = Duration::from_secs(5);
const FLUSH_WAIT_MAX: Duration = Duration::from_secs(30);

/// What is flushed before the seal need not be while writers wait. If this fails, so will the fork.
pub(super) async fn flush_ahead(shard: &Rc<Shard>, whole: VgroupId) {
    let flush = |&dnode: &DnodeId| shard.call(dnode, Request::Replica(whole, OfReplica::Maintain(Maintenance::Flush)));
    timeout(shard.clock(), FLUSH_WAIT_MAX, join_all(shard.hosts(whole).unwrap_or_default().iter().map(flush))).await;
}

pub(super) async fn prepare(shard: &Rc<Shard>, transaction: u64, whole: VgroupId, halves: &[Vgroup]) -> Result<()> {
    let seal_and_fork = async {
        shard.mutate_leader(whole, &Frame::new(&Mutation::Seal(transaction)).into()).await?;
        let fork = Fork { transaction, whole, halves: halves.to_vec() };
        let ask = |&dnode: &DnodeId| shard.call(dnode, Request::Node(OfNode::Fork(fork.clone().into())));
        try_join_all(halves[0].dnodes.iter().map(ask)).await.map(drop).map_err(Setback::into_error)
    };
    let outcome = timeout(shard.clock(), PAUSE_MAX, seal_and_fork).await;
    outcome.unwrap_or_else(|| bail!(UNAVAILABLE, "its replicas were not ready within {PAUSE_MAX:?}; retry"))
}

pub(super) async fn roll_back(shard: &Rc<Shard>, transaction: u64, whole: VgroupId) -> Result<()> {
    match shard.mutate_leader(whole, &Frame::new(&Mutation::Unseal(transaction)).into()).await {
        Err(cause) if !matches!(cause.code, Code::NO_SUCH_DATABASE | Code::VGROUP_SPLIT) => Err(cause),
        _ => Ok(()),
    }
}
