//! One core of the node: its replicas, its connections, its links and its copy of the catalogue.

mod answers;
mod changes;
mod cluster;
mod connections;
mod fragment;
mod gauges;
mod heirs;
mod images;
mod inbound;
mod load;
mod qnodes;
mod replicas;
mod router;
mod steward;
mod streams;
mod sweeper;
mod topics;

use std::cell::{Cell, RefCell};
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;

use cluster::ShardCluster;
use connections::Connections;
use flume::{Receiver, Sender};
use futures_util::FutureExt;
use images::Images;
pub use images::{ImageReply, ImageRequest, OpenImage};
use qnodes::Qnodes;
pub use qnodes::{QnodeLoad, Seat};
use replicas::Replicas;
pub use router::PATIENCE;
use router::Routes;
use steward::Steward;
pub use steward::{LEASE_MS, Lease};
use tidemill_core::catalog::Catalog;
use tidemill_core::runtime::{Clock, Disk, Queue, Task, spawn};
use tidemill_core::{DnodeId, Result, VgroupId};
use tidemill_sql::NodeInfo;
use tidemill_storage::{Identity, Resources};

use crate::Budget;
use crate::config::Config;
use crate::front::{Front, FrontSettings, Protocol};
use crate::ingest::LineIngest;
use crate::join::Membership;
use crate::mailbox::{Letter, Mailboxes, Order, ReplyTo};
use crate::metrics::{Meters, NodeMeters};
use crate::mnode::Policy;
use crate::peer::{Doorkeeper, Peers};
use crate::replica::{Setback, Site};
use crate::request::{OfCore, Reply, Request};

/// The core that hosts the mnode, and whose steward speaks for the node.
pub const FIRST_CORE: usize = 0;
const COMPLAINT_PERIOD_MS: i64 = 10_000;

/// What all cores share. On the data path, each writes only to its own meters.
pub struct Common {
    pub info: NodeInfo,
    pub doorkeeper: Arc<Doorkeeper>,
    /// `--first-ep` and `--second-ep`.
    pub seeds: Vec<String>,
    pub lease: Lease,
    pub is_new_member: bool,
    pub zone: Option<String>,
    pub is_compute_only: bool,
    pub policy: Policy,
    pub meters: NodeMeters,
}

impl Common {
    pub fn new(
        config: &Config,
        Membership { identity, doorkeeper, is_new_member }: Membership,
        started_ms: i64,
    ) -> Self {
        let Identity { cluster_id, node_id: id, created_ms } = identity;
        let (endpoint, variables) = (config.endpoint(), config.variables());
        Self {
            info: NodeInfo { id, cluster_id, endpoint, created_ms, started_ms, variables },
            doorkeeper: Arc::new(doorkeeper),
            seeds: config.seeds.clone(),
            lease: Lease::default(),
            is_new_member,
            zone: config.placement.zone.clone(),
            is_compute_only: config.placement.is_compute_only,
            policy: config.placement.policy,
            meters: config.cpus.iter().map(|_| Meters::default()).collect(),
        }
    }
}

/// What a core starts from.
pub struct ShardPlan {
    pub core: usize,
    pub config: Config,
    pub common: Arc<Common>,
    pub mailboxes: Mailboxes,
    pub inbox: Receiver<Letter>,
    pub listeners: Vec<(Protocol, TcpListener)>,
    /// For the first core, to say when the node is ready to listen.
    pub recovered: Option<Sender<Result<()>>>,
}

pub struct Shard {
    core: usize,
    common: Arc<Common>,
    mailboxes: Mailboxes,
    resources: Rc<Resources>,
    catalog: RefCell<Arc<Catalog>>,
    replicas: Rc<Replicas>,
    peers: Rc<Peers>,
    routes: Routes,
    qnodes: Qnodes,
    images: Images,
    steward: Steward,
    complained_ms: Cell<i64>,
}

/// Takes a core's letters out of its mailbox.
struct Postman {
    shard: Rc<Shard>,
    connections: Rc<Connections>,
    /// Those that start once the node has recovered.
    chores: Rc<RefCell<Vec<Task<()>>>>,
}

/// A shard that has yet to run.
pub struct Core {
    postman: Postman,
    inbox: Receiver<Letter>,
    recovered: Option<Sender<Result<()>>>,
}

impl Core {
    pub fn new(plan: ShardPlan, disk: Rc<dyn Disk>, clock: Rc<dyn Clock>) -> Self {
        let ShardPlan { core, config, common, mailboxes, inbox, listeners, recovered } = plan;
        let budget = Budget::new(config.memory_bytes / config.cpus.len() as u64);
        let resources = Resources::new(disk, clock, config.storage, budget.storage);
        config.objects.iter().for_each(|bucket| bucket.attach(&resources, common.info.cluster_id, common.info.id));
        let peers = Rc::new(Peers::new(common.doorkeeper.clone(), resources.clock.clone()));
        let site = Site::new(common.info.id, resources.clone(), peers.clone(), config.raft, fastrand::u64(..));
        let meters = common.meters.clone();
        site.on_log_write(move |nanos| meters[core].log_writes.record(nanos));
        let replicas = Rc::new(Replicas::new(site, core, mailboxes.clone()));
        let (catalog, routes, qnodes, steward, complained_ms) = Default::default();
        let shard = Rc::new(Shard {
            core,
            common,
            mailboxes,
            resources,
            catalog,
            replicas,
            peers,
            routes,
            qnodes,
            images: Images::default(),
            steward,
            complained_ms,
        });

        let cluster = Rc::new(ShardCluster(shard.clone()));
        let lines = Rc::new(LineIngest::new(cluster.clone(), budget.series_cache, budget.requests.clone()));
        let Config { access, line_database, query_timeout, slow_query, zone, .. } = config;
        let meters = shard.common.meters.clone();
        let settings = FrontSettings { access, line_database, query_timeout, slow_query, meters, zone };
        let host = shard.clone();
        let peer_door =
            Box::new(move |socket, header, address| host.clone().welcome_peer(socket, header, address).boxed_local());
        let front = Front::new(
            core,
            settings,
            cluster,
            shard.resources.clock.clone(),
            lines,
            budget.requests,
            (peer_door, shard.clone()),
        );
        let connections = Rc::new(Connections::new(shard.clone(), front, listeners));
        Self { postman: Postman { shard, connections, chores: Rc::default() }, inbox, recovered }
    }

    pub fn front(&self) -> Rc<Front> {
        self.postman.connections.front().clone()
    }

    /// A core's main task. It ends at [`Order::Stop`].
    pub async fn run(self) {
        let Self { postman, inbox, recovered } = self;
        let shard = postman.shard.clone();
        let recovery = recovered.map(|recovered| {
            let shard = shard.clone();
            spawn(Queue::Commit, async move { drop(recovered.send(shard.recover(shard.common.is_new_member).await)) })
        });
        let stopped_by = spawn(Queue::Commit, postman.run(inbox)).await;

        drop(recovery);
        shard.replicas.close_all().await;
        stopped_by.into_iter().for_each(|reply_to| reply_to.send(Ok(Reply::Done)));
    }
}

impl Shard {
    pub(crate) fn dnode(&self) -> DnodeId {
        self.common.info.id
    }

    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        self.catalog.borrow().clone()
    }

    pub(crate) fn clock(&self) -> &dyn Clock {
        &*self.resources.clock
    }

    fn meters(&self) -> &Meters {
        &self.common.meters[self.core]
    }

    pub(crate) fn policy(&self) -> Policy {
        self.common.policy
    }

    pub(crate) fn peers(&self) -> &Peers {
        &self.peers
    }

    fn owns(&self, group: VgroupId) -> bool {
        self.mailboxes.core_of(group) == self.core
    }

    /// For what another node may cause many times a second.
    fn complain(&self, warning: String) {
        let now_ms = self.clock().now_ms();
        if now_ms.abs_diff(self.complained_ms.get()) >= COMPLAINT_PERIOD_MS as u64 {
            self.complained_ms.set(now_ms);
            tracing::warn!("{warning}");
        }
    }

    fn start_chores(self: &Rc<Self>) -> Vec<Task<()>> {
        let (replicas, shard) = (&self.replicas, self.clone());
        let mut chores = vec![
            spawn(Queue::Commit, replicas.clone().run_ticks(move || shard.is_catalog_current())),
            spawn(Queue::Commit, replicas.clone().run_reopenings()),
            spawn(Queue::Commit, replicas.clone().run_room_checks()),
            spawn(Queue::Flush, self.clone().run_gauges()),
            spawn(Queue::Compaction, replicas.clone().run_scrubs()),
        ];
        chores.extend((self.core == FIRST_CORE).then(|| spawn(Queue::Commit, self.clone().run_steward())));
        chores.extend((self.core == FIRST_CORE).then(|| spawn(Queue::Compaction, self.clone().run_sweeps())));
        chores
    }
}

impl Postman {
    /// Never waits for anything but the next letter. Returns whoever gave the order to stop.
    async fn run(self, inbox: Receiver<Letter>) -> Option<ReplyTo> {
        let shard = &self.shard;
        loop {
            match inbox.recv_async().await.ok()? {
                Letter::Mutate(vgroup, frame, attempt, reply_to) => match shard.replicas.vnode(vgroup) {
                    Ok(vnode) => {
                        vnode.group().submit(frame, attempt, |outcome| reply_to.send(outcome.map(Reply::Applied)))
                    }
                    Err(setback) => reply_to.send(Err(setback)),
                },
                Letter::Query(vgroup, fragment, reader, batches_to) => {
                    shard.start_fragment(vgroup, fragment, reader, batches_to, true)
                }
                Letter::Task(task, seat, batches_to) => shard.start_task(task, seat, batches_to),
                Letter::Packets(packets) => {
                    packets.into_iter().for_each(|(packet, payloads)| shard.replicas.receive(packet, payloads))
                }
                Letter::Parcel(parcel, piece, reply_to) => {
                    let group = shard.replicas.group(parcel.group);
                    let store = async move { Ok(group?.receive_parcel(*parcel, &piece).await.map(|()| Reply::Done)?) };
                    reply_later(Queue::Flush, reply_to, store);
                }
                Letter::Connection(protocol, accepted) => self.connections.serve(protocol, accepted),
                Letter::Call(request, reply_to) => self.answer(request.to_message(), reply_to),
                Letter::Order(Order::Stop, reply_to) => {
                    // Letters that are still queued are dropped, so that their senders hear of the stop.
                    inbox.drain().for_each(drop);
                    self.chores.take();
                    return Some(reply_to);
                }
                Letter::Order(order, reply_to) => self.obey(order, reply_to),
            }
        }
    }

    fn answer(&self, request: Request, reply_to: ReplyTo) {
        let (shard, front) = (self.shard.clone(), self.connections.front());
        match request {
            Request::Core(OfCore::RunningQueries) => reply_to.send(Ok(Reply::Queries(front.running_queries()))),
            Request::Core(OfCore::KillQuery(id)) => reply_to.send(Ok(Reply::Killed(front.kill_query(id)))),
            request => reply_later(Queue::Commit, reply_to, async move { shard.answer(request).await }),
        }
    }

    fn obey(&self, order: Order, reply_to: ReplyTo) {
        let (shard, connections, chores) = (self.shard.clone(), self.connections.clone(), self.chores.clone());
        reply_later(Queue::Commit, reply_to, async move {
            match order {
                Order::Open(catalog) => shard.replicas.open_missing(catalog).await?,
                Order::Adopt(catalog) => {
                    shard.catalog.replace(catalog.clone());
                    shard.routes.forget_hosts();
                    shard.replicas.adopt(&catalog).await;
                }
                Order::Start => {
                    chores.replace(shard.start_chores());
                    chores
                        .borrow_mut()
                        .push(spawn(Queue::Query, shard.run_streams(connections.front().logins.clone())));
                }
                Order::CreateDemo => crate::demo::create(connections.front().root_session()?).await?,
                Order::Listen => connections.listen()?,
                Order::HandOver => shard.replicas.hand_over_all().await,
                Order::Drain | Order::Stop => connections.drain().await,
            }
            Ok(Reply::Done)
        });
    }
}

/// The work runs to its end even if the caller stops waiting.
fn reply_later(queue: Queue, reply_to: ReplyTo, work: impl Future<Output = Result<Reply, Setback>> + 'static) {
    spawn(queue, async move { reply_to.send(work.await) }).detach();
}
