//! The database as one core's statements and writers see it. What another core owns is asked for by letter.

use std::rc::Rc;
use std::sync::Arc;

use async_trait::async_trait;
use tidemill_core::catalog::{Catalog, CatalogChange};
use tidemill_core::frame::Frame;
use tidemill_core::memory::MemoryPool;
use tidemill_core::mutation::{Applied, Mutation};
use tidemill_core::scan::VnodeStatus;
use tidemill_core::table::TableMeta;
use tidemill_core::{Error, Result, TableId, VgroupId, error};
use tidemill_sql::{BatchStream, Cluster, Fragment, Maintenance, NodeInfo, RunningQuery};

use super::{MNODE_CORE, Shard, fragment};
use crate::mailbox::{Letter, Reply, Request};

/// A shard, as a handle that a query's stream can keep.
pub struct ShardCluster(pub Rc<Shard>);

impl Shard {
    pub(super) fn owns(&self, vgroup: VgroupId) -> bool {
        self.mailboxes.core_of(vgroup) == self.core
    }

    async fn call(&self, core: usize, request: Request) -> Result<Reply> {
        self.mailboxes.ask(core, |reply_to| Letter::Call(Frame::new(&request), reply_to)).await
    }

    async fn call_owner(&self, vgroup: VgroupId, request: Request) -> Result<Reply> {
        self.call(self.mailboxes.core_of(vgroup), request).await
    }

    async fn call_all(&self, request: Request) -> Result<Vec<Reply>> {
        self.mailboxes.ask_all(|reply_to| Letter::Call(Frame::new(&request), reply_to)).await
    }
}

#[async_trait(?Send)]
impl Cluster for ShardCluster {
    fn catalog(&self) -> Arc<Catalog> {
        self.0.catalog.borrow().clone()
    }

    fn now_nanos(&self) -> i64 {
        self.0.resources.clock.now_nanos()
    }

    fn query_memory(&self) -> MemoryPool {
        self.0.resources.memory.queries.clone()
    }

    fn node(&self) -> NodeInfo {
        self.0.info.clone()
    }

    async fn change_catalog(&self, change: CatalogChange) -> Result<()> {
        self.0.call(MNODE_CORE, Request::ChangeCatalog(change)).await.map(drop)
    }

    async fn find_tables(&self, vgroup: VgroupId, names: Vec<String>) -> Result<Vec<Option<(TableId, TableMeta)>>> {
        if self.0.owns(vgroup) {
            return self.0.vnodes.find_tables(vgroup, &names);
        }
        match self.0.call_owner(vgroup, Request::FindTables(vgroup, names)).await? {
            Reply::Tables(tables) => Ok(tables),
            other => Err(unexpected(&other)),
        }
    }

    async fn mutate(&self, vgroup: VgroupId, mutation: Frame<Mutation>) -> Result<Applied> {
        let Shard { vnodes, mailboxes, .. } = &*self.0;
        if self.0.owns(vgroup) {
            return vnodes.get(vgroup)?.mutate(mutation).await;
        }
        match mailboxes.ask(mailboxes.core_of(vgroup), |reply_to| Letter::Mutate(vgroup, mutation, reply_to)).await? {
            Reply::Applied(applied) => Ok(applied),
            other => Err(unexpected(&other)),
        }
    }

    async fn maintain(&self, vgroup: VgroupId, work: Maintenance) -> Result<()> {
        self.0.call_owner(vgroup, Request::Maintain(vgroup, work)).await.map(drop)
    }

    async fn vnode_status(&self, vgroup: VgroupId) -> Result<VnodeStatus> {
        match self.0.call_owner(vgroup, Request::Status(vgroup)).await? {
            Reply::Status(status) => Ok(status),
            other => Err(unexpected(&other)),
        }
    }

    fn run_fragment(&self, vgroup: VgroupId, fragment: Frame<Fragment>) -> BatchStream {
        fragment::request(self.0.clone(), vgroup, fragment)
    }

    async fn running_queries(&self) -> Result<Vec<RunningQuery>> {
        let queries = |reply| if let Reply::Queries(queries) = reply { queries } else { Vec::new() };
        Ok(self.0.call_all(Request::RunningQueries).await?.into_iter().flat_map(queries).collect())
    }

    async fn kill_query(&self, id: u64) -> Result<bool> {
        Ok(self.0.call_all(Request::KillQuery(id)).await?.iter().any(|reply| matches!(reply, Reply::Killed(true))))
    }
}

fn unexpected(reply: &Reply) -> Error {
    error!(INTERNAL, "a core answered with {reply:?}, which fits another request")
}
