//! A node of one core on a [`Host`](tidemill_core::runtime::Host) that is not a real machine, with no ports of its own.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use tidemill_core::Result;
use tidemill_core::runtime::{Clock, Disk, Queue, Socket, Task, spawn};
use tidemill_sql::Session;

use crate::config::Config;
use crate::front::{Front, Protocol};
use crate::join::{self, Machine};
use crate::mailbox::{Mailboxes, Order, stopped};
use crate::shard::{Common, Core, FIRST_CORE, ShardPlan};

pub struct HostedNode {
    front: Rc<Front>,
    _core: Task<()>,
}

impl HostedNode {
    /// Returns once it has joined its cluster and recovered.
    pub async fn start(config: Config, disk: Rc<dyn Disk>, clock: Rc<dyn Clock>) -> Result<Self> {
        let (machine, started_ms) = (Machine { disk: &*disk, clock: &*clock }, clock.now_ms());
        let membership = join::establish(machine, &config, started_ms, |_| true).await?.ok_or_else(stopped)?;
        let common = Arc::new(Common::new(&config, membership, started_ms));
        let ((mailboxes, mut inboxes), (recovered, recovery)) = (Mailboxes::new(1), flume::bounded(1));
        let plan = ShardPlan {
            core: FIRST_CORE,
            config,
            common,
            mailboxes: mailboxes.clone(),
            inbox: inboxes.remove(0),
            listeners: Vec::new(),
            recovered: Some(recovered),
        };
        let core = Core::new(plan, disk, clock);
        let node = Self { front: core.front(), _core: spawn(Queue::Commit, core.run()) };
        recovery.recv_async().await.unwrap_or_else(|_| Err(stopped()))?;
        mailboxes.order_all(Order::Start).await.map(|()| node)
    }

    /// Takes a connection to its native port.
    pub fn accept(&self, socket: Box<dyn Socket>, peer: SocketAddr) {
        spawn(Queue::Ingest, self.front.clone().serve(Protocol::Native, socket, peer)).detach();
    }

    /// With root's rights, which whoever hosts a node has anyway.
    pub fn session(&self) -> Result<Session> {
        self.front.root_session()
    }
}
