//! Answers a request on the core that owns its subject.

use std::rc::Rc;

use ahash::AHashMap;
use tidemill_core::frame::Frame;
use tidemill_core::runtime::{Queue, spawn};
use tidemill_core::table::TableMeta;
use tidemill_core::{Result, VgroupId, bail};
use tidemill_sql::Maintenance;

use super::Shard;
use crate::mailbox::Letter;
use crate::replica::Setback;
use crate::request::{Edition, OfCore, OfLeader, OfNode, OfReplica, Reply, Request};

impl Shard {
    pub(super) async fn answer(self: &Rc<Self>, request: Request) -> Result<Reply, Setback> {
        match request {
            Request::Leader(group, request) => self.answer_as_leader(group, request).await,
            Request::Replica(group, request) => self.answer_as_replica(group, request).await,
            Request::Mnode(request) => self.replicas.mnode()?.answer(self, request).await,
            Request::Node(request) => Ok(self.answer_as_node(request).await?),
            Request::Core(OfCore::Demands) => Ok(Reply::Demands(self.replicas.demands())),
            Request::Core(OfCore::Lingering) => Ok(Reply::Lingering(self.replicas.lingering())),
            Request::Core(_) => bail!(INTERNAL, "the postman answers for a core's connections"),
        }
    }

    pub(super) async fn answer_as_leader(self: &Rc<Self>, id: VgroupId, request: OfLeader) -> Result<Reply, Setback> {
        let group = self.replicas.group(id)?;
        group.read_as_leader().await?;
        let reads_data = !matches!(request, OfLeader::Voters | OfLeader::HandOver(_));
        if matches!(request, OfLeader::ReadLog(_) | OfLeader::Changes(..)) {
            group.recalled().await;
        }
        let reply = match request {
            OfLeader::Inherited(ancestor, mut ids) => {
                let vnode = self.replicas.vnode(id)?;
                ids.retain(|&table| vnode.store().has_inherited(ancestor, table));
                Reply::Inherited(ids)
            }
            OfLeader::FindTables(names) => {
                let found = self.replicas.vnode(id)?.store().describe_named(&names).await?;
                let by_name: AHashMap<&String, _> =
                    found.iter().map(|(id, table)| (&table.name, (*id, table))).collect();
                let find = |name| by_name.get(name).map(|&(id, table)| (id, TableMeta::clone(table)));
                Reply::Tables(names.iter().map(find).collect())
            }
            OfLeader::ReadLog(request) => Reply::Log(self.read_log(id, *request).await?.into()),
            OfLeader::Changes(after, watched) => {
                let vnode = self.replicas.vnode(id)?;
                let read = async move { super::changes::changes(&vnode, after, &watched).await };
                Reply::Changes(spawn(Queue::Query, read).await?.into())
            }
            OfLeader::Voters => Reply::Voters(group.settled_voters()),
            OfLeader::HandOver(to) => {
                if to != self.dnode() {
                    group.hand_over(Some(to));
                }
                Reply::Leader(Some(self.dnode()))
            }
        };
        // Afterwards, so that no reader is left with a position beyond the seal.
        if reads_data {
            self.replicas.vnode(id)?.ensure_unsealed()?;
        }
        Ok(reply)
    }

    async fn answer_as_replica(self: &Rc<Self>, id: VgroupId, request: OfReplica) -> Result<Reply, Setback> {
        match request {
            OfReplica::WhoLeads => Ok(Reply::Leader(self.replicas.group(id)?.standing().leader)),
            OfReplica::Status => Ok(Reply::Status(self.replicas.status(id).into())),
            OfReplica::Image(request) => self.answer_for_image(id, *request).await,
            OfReplica::Fork(fork) => {
                self.replicas.vnode(id)?.fork(fork.transaction, &fork.halves).await?;
                Ok(Reply::Done)
            }
            OfReplica::Maintain(work) => {
                let vnode = self.replicas.vnode(id)?;
                vnode.group().read().await?;
                let queue = if work == Maintenance::Flush { Queue::Flush } else { Queue::Compaction };
                let maintain = async move {
                    let outcome: Result<()> = match work {
                        Maintenance::Flush => vnode.flush().await,
                        Maintenance::Compact(range) => vnode.compact(range).await,
                        Maintenance::Trim => vnode.trim().await,
                    };
                    outcome.inspect_err(|cause| vnode.group().note_damage(cause))
                };
                Ok(spawn(queue, maintain).await.map(|()| Reply::Done)?)
            }
        }
    }

    async fn answer_as_node(self: &Rc<Self>, request: OfNode) -> Result<Reply> {
        match request {
            OfNode::CatchUp(edition) => self.catch_up(edition).await?,
            OfNode::FetchCatalog(after) => return Ok(Reply::Catalog(self.update_after(after))),
            OfNode::Refresh => self.refresh().await,
            OfNode::Prepare(placements) => self.prepare(&placements).await?,
            OfNode::Fork(fork) => self.fork(fork).await?,
            OfNode::Gossip => {
                let edition = Edition { source: self.dnode(), version: self.catalog().version };
                return Ok(Reply::Gossip(edition, self.common.doorkeeper.book.cards()));
            }
            OfNode::Describe => return Ok(Reply::Description(self.describe().into())),
            OfNode::QnodeLoad => return Ok(Reply::QnodeLoad(self.qnode_load())),
            OfNode::Variables => return Ok(Reply::Variables(self.common.info.variables.clone())),
            OfNode::Cores(request) => return self.ask_cores(request).await,
        }
        Ok(Reply::Done)
    }

    pub(super) async fn ask_cores(&self, request: OfCore) -> Result<Reply> {
        let letter = |reply_to| Letter::Call(Frame::new(&Request::Core(request)), reply_to);
        Ok(self.mailboxes.ask_all(letter).await?.into_iter().fold(Reply::Done, merge))
    }
}

/// Joins the answers of two cores.
fn merge(all: Reply, one: Reply) -> Reply {
    match (all, one) {
        (Reply::Queries(all), Reply::Queries(more)) => Reply::Queries([all, more].concat()),
        (Reply::Demands(all), Reply::Demands(more)) => Reply::Demands([all, more].concat()),
        (Reply::Lingering(all), Reply::Lingering(more)) => Reply::Lingering([all, more].concat()),
        (Reply::Killed(true), _) => Reply::Killed(true),
        (_, one) => one,
    }
}
