//! The database as one core's statements and writers see it. What another core or node owns is asked for.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::join_all;
use tidemill_core::catalog::{Catalog, CatalogChange, NodeChange, canonical_endpoint};
use tidemill_core::frame::Frame;
use tidemill_core::memory::MemoryPool;
use tidemill_core::mutation::{Applied, ArchivedMutation, Mutation};
use tidemill_core::runtime::timeout;
use tidemill_core::status::VnodeStatus;
use tidemill_core::table::TableMeta;
use tidemill_core::{DnodeId, LogIndex, Result, TableId, VgroupId, bail};
use tidemill_sql::stream::{Changes, Watched};
use tidemill_sql::topic::{GroupReply, GroupRequest, LogReply, LogRequest};
use tidemill_sql::{
    BatchStream, Cluster, ClusterStatus, DnodeStatus, Fragment, Maintenance, NodeInfo, RunningQuery, Task,
};

use super::{PATIENCE, Shard};
use crate::replica::{Setback, TICK};
use crate::request::{OfCore, OfLeader, OfMnode, OfNode, OfReplica, Reply, Request};

/// How long a listing waits for another node, before it shows that node as offline.
const GLANCE: Duration = Duration::from_secs(2);
/// A query's id has its dnode above this bit, less one, so that a single node's ids stay short.
const QUERY_NODE_SHIFT: u32 = 48;

/// A shard, as a handle that a query's stream can keep.
pub struct ShardCluster(pub Rc<Shard>);

impl ShardCluster {
    async fn glance(&self, dnode: DnodeId, request: Request) -> Result<Reply> {
        let call = async { self.0.call(dnode, request).await.map_err(Setback::into_error) };
        if dnode == self.0.dnode() {
            return call.await;
        }
        timeout(self.0.clock(), GLANCE, call)
            .await
            .unwrap_or_else(|| bail!(UNAVAILABLE, "dnode {dnode} does not answer"))
    }

    fn joined_dnodes(&self) -> Vec<DnodeId> {
        self.catalog().nodes.dnodes.iter().filter(|(_, dnode)| dnode.has_joined).map(|(&id, _)| id).collect()
    }

    /// Refuses a new node that could never reach this one, or be reached.
    fn check_new_dnode(&self, endpoint: &str) -> Result<()> {
        let (doorkeeper, address) = (&self.0.common.doorkeeper, canonical_endpoint(endpoint)?.parse().ok());
        doorkeeper.check_reach(address)?;
        crate::join::check_own_endpoint(&doorkeeper.card.endpoint)?;
        if doorkeeper.is_on_loopback && address.is_some_and(|address| !address.ip().to_canonical().is_loopback()) {
            bail!(
                BAD_PARAMETER,
                "this node listens on loopback, where {endpoint} cannot reach it; restart it with --bind"
            );
        }
        Ok(())
    }

    /// The nodes' own word, for when no mnode leads.
    async fn survey_directly(&self) -> ClusterStatus {
        let describe = async |(&id, dnode): (&DnodeId, &tidemill_core::catalog::Dnode)| {
            let cause = match self.glance(id, Request::Node(OfNode::Describe)).await {
                Ok(Reply::Description(status)) => return *status,
                other => other.map_or_else(|cause| cause, Reply::unexpected),
            };
            DnodeStatus {
                id,
                endpoint: dnode.endpoint.clone(),
                offline_cause: Some(cause.message),
                ..Default::default()
            }
        };
        let catalog = self.catalog();
        ClusterStatus { dnodes: join_all(catalog.nodes.dnodes.iter().map(&describe)).await, transactions: Vec::new() }
    }
}

#[async_trait(?Send)]
impl Cluster for ShardCluster {
    fn catalog(&self) -> Arc<Catalog> {
        self.0.catalog()
    }

    async fn refresh_catalog(&self) {
        if self.0.must_refresh() {
            self.0.call_here(Request::Node(OfNode::Refresh)).await.ok();
        }
    }

    fn now_nanos(&self) -> i64 {
        self.0.clock().now_nanos()
    }

    fn query_memory(&self) -> MemoryPool {
        self.0.resources.memory.queries.clone()
    }

    fn node(&self) -> NodeInfo {
        self.0.common.info.clone()
    }

    async fn change_catalog(&self, change: CatalogChange) -> Result<()> {
        if let CatalogChange::Nodes(NodeChange::CreateDnode(endpoint)) = &change {
            self.check_new_dnode(endpoint)?;
        }
        let request = |attempt| Request::Mnode(OfMnode::Change(change.clone().into(), attempt));
        let edition = match self.0.ask_leader(VgroupId::MNODE, PATIENCE, request).await? {
            Reply::Edition(edition) => edition,
            other => return Err(other.unexpected()),
        };
        if self.catalog().version < edition.version {
            let caught_up = self.0.call_here(Request::Node(OfNode::CatchUp(edition))).await;
            // A node that has dropped itself is told nothing more.
            if change != CatalogChange::Nodes(NodeChange::DropDnode(self.0.dnode())) {
                caught_up.map_err(Setback::into_error)?;
            }
        }
        Ok(())
    }

    async fn find_tables(&self, vgroup: VgroupId, names: Vec<String>) -> Result<Vec<Option<(TableId, TableMeta)>>> {
        self.0.find_tables(vgroup, names).await
    }

    async fn read_log(&self, vgroup: VgroupId, request: LogRequest) -> Result<LogReply> {
        let request = |_| Request::Leader(vgroup, OfLeader::ReadLog(request.clone().into()));
        match self.0.ask_leader(vgroup, PATIENCE, request).await? {
            Reply::Log(reply) => Ok(*reply),
            other => Err(other.unexpected()),
        }
    }

    async fn ask_groups(&self, request: GroupRequest) -> Result<GroupReply> {
        let request = |_| Request::Mnode(OfMnode::Groups(request.clone().into()));
        match self.0.ask_leader(VgroupId::MNODE, PATIENCE, request).await? {
            Reply::Groups(reply) => Ok(*reply),
            other => Err(other.unexpected()),
        }
    }

    async fn mutate(&self, vgroup: VgroupId, mutation: Frame<Mutation>) -> Result<Applied> {
        let ArchivedMutation::Write(sections) = mutation.get() else { return self.0.mutate(vgroup, mutation).await };
        let rows: u64 = sections.iter().filter_map(|it| it.runs.last()).map(|run| u64::from(run.end.to_native())).sum();
        let (meters, began_nanos) = (self.0.meters(), self.now_nanos());
        let applied = self.0.mutate(vgroup, mutation).await?;
        meters.written_rows.fetch_add(rows, Relaxed);
        meters.writes.record(self.now_nanos() - began_nanos);
        Ok(applied)
    }

    async fn changes(&self, vgroup: VgroupId, after: Option<LogIndex>, watched: Watched) -> Result<Changes> {
        let request = |_| Request::Leader(vgroup, OfLeader::Changes(after, watched.clone()));
        match self.0.ask_leader(vgroup, PATIENCE, request).await? {
            Reply::Changes(changes) => Ok(*changes),
            other => Err(other.unexpected()),
        }
    }

    async fn maintain(&self, vgroup: VgroupId, work: Maintenance) -> Result<()> {
        let hosts = self.0.hosts(vgroup)?;
        if hosts.len() > 1 {
            self.leader(vgroup).await?;
        }
        let maintain = |&dnode: &DnodeId| self.0.call(dnode, Request::Replica(vgroup, OfReplica::Maintain(work)));
        let (mut is_done, mut absence) = (false, None);
        for outcome in join_all(hosts.iter().map(maintain)).await {
            match outcome {
                Ok(_) => is_done = true,
                Err(Setback::Failed(cause)) => return Err(cause),
                Err(setback) => absence = Some(setback.into_error()),
            }
        }
        absence
            .filter(|_| !is_done)
            .map_or(Ok(()), |cause| bail!(UNAVAILABLE, "vgroup {vgroup} does not answer: {cause}"))
    }

    async fn leader(&self, vgroup: VgroupId) -> Result<DnodeId> {
        let confirm =
            async |dnode, _| self.0.call(dnode, Request::Leader(vgroup, OfLeader::Voters)).await.map(|_| dnode);
        self.0.route(vgroup, PATIENCE, confirm).await
    }

    async fn leads(&self, vgroup: VgroupId) -> bool {
        let here = self.0.dnode();
        self.0.hosts(vgroup).is_ok_and(|hosts| *hosts == [here])
            || matches!(self.0.call_here(Request::Replica(vgroup, OfReplica::WhoLeads)).await, Ok(Reply::Leader(leader)) if leader == Some(here))
    }

    async fn move_leader(&self, vgroup: VgroupId, to: DnodeId) -> Result<()> {
        const TRIES: u32 = 30;
        for _ in 0..TRIES {
            match self.0.ask_leader(vgroup, PATIENCE, |_| Request::Leader(vgroup, OfLeader::HandOver(to))).await? {
                Reply::Leader(leader) if leader == Some(to) => return Ok(()),
                _ => self.0.clock().sleep(TICK).await,
            }
        }
        bail!(
            UNAVAILABLE,
            "dnode {to} did not take over vgroup {vgroup}; retry once SHOW VNODES shows that it has caught up"
        )
    }

    async fn vnodes(&self, vgroup: VgroupId) -> Vec<VnodeStatus> {
        let status = async |&dnode: &DnodeId| {
            let cause = match self.glance(dnode, Request::Replica(vgroup, OfReplica::Status)).await {
                Ok(Reply::Status(status)) => return *status,
                other => other.map_or_else(|cause| cause, Reply::unexpected),
            };
            VnodeStatus { dnode, fault: Some(cause.message), ..VnodeStatus::default() }
        };
        join_all(self.0.hosts(vgroup).unwrap_or_default().iter().map(&status)).await
    }

    async fn survey(&self) -> ClusterStatus {
        let ask = self.0.ask_leader(VgroupId::MNODE, GLANCE / 2, |_| Request::Mnode(OfMnode::Survey));
        match timeout(self.0.clock(), 2 * GLANCE, ask).await {
            Some(Ok(Reply::Survey(status))) => status,
            _ => self.survey_directly().await,
        }
    }

    async fn variables(&self, dnode: DnodeId) -> Result<Vec<(String, String)>> {
        match self.glance(dnode, Request::Node(OfNode::Variables)).await? {
            Reply::Variables(variables) => Ok(variables),
            other => Err(other.unexpected()),
        }
    }

    fn run_fragment(&self, vgroup: VgroupId, fragment: Frame<Fragment>) -> BatchStream {
        self.0.clone().query(vgroup, fragment)
    }

    async fn delegate(&self, task: &Task) -> Result<Option<(DnodeId, BatchStream)>> {
        self.0.delegate(task).await
    }

    async fn running_queries(&self) -> Result<Vec<RunningQuery>> {
        let list = async |dnode: DnodeId| {
            let answer = self.glance(dnode, Request::Node(OfNode::Cores(OfCore::RunningQueries))).await;
            let queries = if let Ok(Reply::Queries(queries)) = answer { queries } else { Vec::new() };
            let node_bits = u64::from(dnode.0 - 1) << QUERY_NODE_SHIFT;
            queries.into_iter().map(move |query| RunningQuery { id: query.id | node_bits, ..query })
        };
        Ok(join_all(self.joined_dnodes().into_iter().map(&list)).await.into_iter().flatten().collect())
    }

    async fn kill_query(&self, id: u64) -> Result<bool> {
        let (dnode, local_id) = (DnodeId((id >> QUERY_NODE_SHIFT) as u32 + 1), id % (1 << QUERY_NODE_SHIFT));
        if !self.joined_dnodes().contains(&dnode) {
            return Ok(false);
        }
        let reply = self.glance(dnode, Request::Node(OfNode::Cores(OfCore::KillQuery(local_id)))).await?;
        Ok(matches!(reply, Reply::Killed(true)))
    }
}
