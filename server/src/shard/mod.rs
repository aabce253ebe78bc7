//! One core of the node: its vnodes, its connections and its copy of the catalogue. Nothing here is shared.

mod cluster;
mod connections;
mod fragment;
mod vnodes;

use std::cell::RefCell;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;

use cluster::ShardCluster;
use connections::Connections;
use flume::{Receiver, Sender};
use tidemill_core::Result;
use tidemill_core::catalog::{Catalog, CatalogChange};
use tidemill_core::runtime::{Queue, SystemClock, UringDisk, spawn};
use tidemill_sql::{Maintenance, NodeInfo};
use tidemill_storage::Resources;
use vnodes::Vnodes;

use crate::Budget;
use crate::config::Config;
use crate::front::{Front, FrontSettings, Protocol};
use crate::ingest::LineIngest;
use crate::mailbox::{Letter, Mailboxes, Order, Reply, ReplyTo, Request, stopped};
use crate::mnode::Mnode;

pub const MNODE_CORE: usize = 0;

/// What a core starts from.
pub struct ShardPlan {
    pub core: usize,
    pub config: Config,
    pub info: NodeInfo,
    pub mailboxes: Mailboxes,
    pub inbox: Receiver<Letter>,
    pub listeners: Vec<(Protocol, TcpListener)>,
    /// For the mnode's core, to say when the node is ready to listen.
    pub recovered: Option<Sender<Result<()>>>,
}

pub struct Shard {
    core: usize,
    info: NodeInfo,
    mailboxes: Mailboxes,
    resources: Rc<Resources>,
    catalog: RefCell<Arc<Catalog>>,
    vnodes: Rc<Vnodes>,
}

/// Takes a core's letters out of its mailbox.
struct Postman {
    shard: Rc<Shard>,
    connections: Rc<Connections>,
    /// Each change has a connection waiting for it, which bounds the queue.
    catalog_changes: Sender<(CatalogChange, ReplyTo)>,
}

/// A core's main task. It ends at [`Order::Stop`].
pub async fn run(ShardPlan { core, config, info, mailboxes, inbox, listeners, recovered }: ShardPlan) {
    let budget = Budget::new(config.memory_bytes / config.cpus.len() as u64);
    let resources = Resources::new(Rc::new(UringDisk), Rc::new(SystemClock), config.storage, budget.storage);
    let vnodes = Rc::new(Vnodes::new(resources.clone(), core, mailboxes.clone()));
    let shard = Rc::new(Shard { core, info, mailboxes, resources, catalog: RefCell::default(), vnodes });

    let cluster = Rc::new(ShardCluster(shard.clone()));
    let lines = Rc::new(LineIngest::new(cluster.clone(), budget.series_cache, budget.requests.clone()));
    let Config { access, line_database, query_timeout, zone, .. } = config;
    let settings = FrontSettings { access, line_database, query_timeout, zone };
    let front = Front::new(core, settings, cluster, shard.resources.clock.clone(), lines, budget.requests);
    let connections = Rc::new(Connections::new(shard.clone(), front, listeners));

    let (catalog_changes, changes) = flume::unbounded();
    let (resources, mailboxes) = (shard.resources.clone(), shard.mailboxes.clone());
    let mnode = recovered.map(|recovered| {
        spawn(Queue::Commit, async move {
            let started = Mnode::start(resources, mailboxes).await;
            recovered.send(started.as_ref().map(drop).map_err(Clone::clone)).ok();
            if let Ok(mnode) = started {
                mnode.run(changes).await;
            }
        })
    });
    let ticker = spawn(Queue::Commit, shard.vnodes.clone().run_ticks());
    let postman = Postman { shard: shard.clone(), connections, catalog_changes };
    let stopped_by = spawn(Queue::Commit, postman.run(inbox)).await;

    drop(ticker);
    if let Some(mnode) = mnode {
        mnode.await;
    }
    shard.vnodes.close_all().await;
    stopped_by.into_iter().for_each(|reply_to| reply_to.send(Ok(Reply::Done)));
}

impl Postman {
    /// Never waits for anything but the next letter. Returns whoever gave the order to stop.
    async fn run(self, inbox: Receiver<Letter>) -> Option<ReplyTo> {
        loop {
            match inbox.recv_async().await.ok()? {
                Letter::Mutate(vgroup, frame, reply_to) => match self.shard.vnodes.get(vgroup) {
                    Ok(vnode) => vnode.submit(frame, |outcome| reply_to.send(outcome.map(Reply::Applied))),
                    Err(cause) => reply_to.send(Err(cause)),
                },
                Letter::Query(vgroup, fragment, batches_to) => {
                    fragment::serve(&self.shard, vgroup, fragment, batches_to)
                }
                Letter::Connection(protocol, accepted) => self.connections.serve(protocol, accepted),
                Letter::Call(request, reply_to) => self.answer(request.to_message(), reply_to),
                Letter::Order(Order::Stop, reply_to) => {
                    // Letters that are still queued are dropped, so that their senders hear of the stop.
                    inbox.drain().for_each(drop);
                    return Some(reply_to);
                }
                Letter::Order(order, reply_to) => {
                    let (shard, connections) = (self.shard.clone(), self.connections.clone());
                    reply_later(Queue::Commit, reply_to, async move { obey(order, &shard, &connections).await });
                }
            }
        }
    }

    fn answer(&self, request: Request, reply_to: ReplyTo) {
        let (vnodes, front) = (&self.shard.vnodes, self.connections.front());
        let outcome = match request {
            Request::ChangeCatalog(change) => match self.catalog_changes.send((change, reply_to)) {
                Ok(()) => return,
                Err(refused) => return refused.0.1.send(Err(stopped())),
            },
            Request::Maintain(vgroup, work) => {
                let vnode = vnodes.get(vgroup);
                let queue = if work == Maintenance::Flush { Queue::Flush } else { Queue::Compaction };
                return reply_later(queue, reply_to, async move {
                    match work {
                        Maintenance::Flush => vnode?.flush().await,
                        Maintenance::Compact(range) => vnode?.compact(range).await,
                        Maintenance::Trim => vnode?.trim().await,
                    }
                });
            }
            Request::FindTables(vgroup, names) => vnodes.find_tables(vgroup, &names).map(Reply::Tables),
            Request::Status(vgroup) => Ok(Reply::Status(vnodes.status(vgroup))),
            Request::RunningQueries => Ok(Reply::Queries(front.running_queries())),
            Request::KillQuery(id) => Ok(Reply::Killed(front.kill_query(id))),
        };
        reply_to.send(outcome);
    }
}

async fn obey(order: Order, shard: &Shard, connections: &Rc<Connections>) -> Result<()> {
    match order {
        Order::OpenVnodes(catalog) => return shard.vnodes.open_missing(&catalog).await,
        Order::Adopt(catalog) => {
            shard.catalog.replace(catalog.clone());
            shard.vnodes.adopt(catalog).await;
        }
        Order::Listen => return connections.listen(),
        Order::Drain | Order::Stop => connections.drain().await,
    }
    Ok(())
}

/// The work runs to its end even if the caller stops waiting.
fn reply_later(queue: Queue, reply_to: ReplyTo, work: impl Future<Output = Result<()>> + 'static) {
    spawn(queue, async move { reply_to.send(work.await.map(|()| Reply::Done)) }).detach();
}
