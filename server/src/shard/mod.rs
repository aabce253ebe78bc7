//! One core of the node: its replicas, its connections, its links and its copy of the catalogue.
//!
//! | Files | Job |
//! |---|---|
//! | `acceptor`, `inbound`, `postman` | What comes in: from clients, from other nodes, and from other cores |
//! | `cluster`, `router`, `heirs` | The asking side: what SQL and writers call, and its way to a group's leader |
//! | `answers`, `replicas` | The answering side, and the replicas that it answers from |
//! | `fragment`, `qnodes`, `results`, `queried` | The parts of a query, and the way of their batches |
//! | `topics`, `changes`, `images` | Reading a vnode for consumers, streams and backups |
//! | `steward`, `folders`, `load`, `sweeper` | What the first core does for the whole node |
//! | `streams`, `gauges` | Each core's own chores |

mod acceptor;
mod answers;
mod changes;
mod cluster;
mod folders;
mod fragment;
mod gauges;
mod heirs;
mod images;
mod inbound;
mod load;
mod postman;
mod qnodes;
mod queried;
mod replicas;
mod results;
mod router;
mod steward;
mod streams;
mod sweeper;
mod topics;

use std::cell::{Cell, RefCell};
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;

use acceptor::Acceptor;
use cluster::ShardCluster;
use flume::{Receiver, Sender};
use futures_util::FutureExt;
use images::Images;
pub use images::{ImageReply, ImageRequest, OpenImage};
use postman::Postman;
use qnodes::Qnodes;
pub use qnodes::{QnodeLoad, Seat};
use replicas::Replicas;
pub use router::PATIENCE;
use router::Routes;
use steward::Steward;
pub use steward::{LEASE_MS, Lease};
use tidemill_core::catalog::Catalog;
use tidemill_core::runtime::{Clock, Disk, Queue, spawn};
use tidemill_core::{DnodeId, Result, VgroupId};
use tidemill_sql::NodeInfo;
use tidemill_storage::{Identity, Resources};

use crate::Budget;
use crate::config::Config;
use crate::front::{Front, FrontSettings, Protocol};
use crate::ingest::{LineIngest, Neighbours};
use crate::join::Membership;
use crate::mailbox::{Letter, Mailboxes};
use crate::metrics::{Meters, NodeMeters};
use crate::mnode::Policy;
use crate::peer::{Doorkeeper, Peers};
use crate::replica::Site;
use crate::request::Reply;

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
    pub series_seed: u64,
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
            series_seed: ahash::RandomState::new().hash_one(0),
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
        let mailboxes = shard.mailboxes.clone();
        let tell = Box::new(move |hints| mailboxes.hint(core, &hints));
        let neighbours = Neighbours { seed: shard.common.series_seed, tell };
        let lines = Rc::new(LineIngest::new(cluster.clone(), budget.series_cache, budget.requests.clone(), neighbours));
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
        let acceptor = Acceptor::new(shard.clone(), front, listeners);
        Self { postman: Postman::new(shard, acceptor), inbox, recovered }
    }

    pub fn front(&self) -> Rc<Front> {
        self.postman.acceptor.front().clone()
    }

    /// A core's main task. It ends at [`Order::Stop`](crate::mailbox::Order::Stop).
    pub async fn run(self) {
        let Self { postman, inbox, recovered } = self;
        let shard = postman.shard.clone();
        let recovery = recovered.map(|recovered| {
            let shard = shard.clone();
            spawn(Queue::Commit, async move { drop(recovered.send(shard.recover().await)) })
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
}
