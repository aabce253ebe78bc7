//! How cores talk. Each has one bounded mailbox, and what a letter asks or answers is a frame, read where it lies.
//!
//! A mailbox is emptied without waiting for anything, and every reply has a channel of its own. So replies never queue
//! behind requests, and cores that wait on each other cannot deadlock.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use flume::{Receiver, Sender};
use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::catalog::{Catalog, CatalogChange};
use tidemill_core::frame::{Frame, Kind, Message};
use tidemill_core::mutation::{Applied, Mutation};
use tidemill_core::runtime::Accepted;
use tidemill_core::scan::VnodeStatus;
use tidemill_core::table::TableMeta;
use tidemill_core::{Batch, Error, Result, TableId, VgroupId, error};
use tidemill_sql::{Fragment, Maintenance, RunningQuery};

use crate::front::Protocol;

const LETTERS_MAX: usize = 1024;

pub enum Letter {
    Call(Frame<Request>, ReplyTo),
    Mutate(VgroupId, Frame<Mutation>, ReplyTo),
    Query(VgroupId, Frame<Fragment>, BatchesTo),
    Connection(Protocol, Accepted),
    Order(Order, ReplyTo),
}

/// What the mnode and the main thread tell every core.
#[derive(Clone)]
pub enum Order {
    /// Opens the catalogue's vnodes, before any core can learn of them and send them work.
    OpenVnodes(Arc<Catalog>),
    /// Makes the catalogue current, and removes what it has dropped.
    Adopt(Arc<Catalog>),
    Listen,
    /// Stops accepting, and lets the connections finish.
    Drain,
    Stop,
}

#[derive(Debug, Archive, Serialize, Deserialize)]
pub enum Request {
    ChangeCatalog(CatalogChange),
    FindTables(VgroupId, Vec<String>),
    Maintain(VgroupId, Maintenance),
    Status(VgroupId),
    RunningQueries,
    KillQuery(u64),
}

#[derive(Debug, Archive, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Applied(Applied),
    Tables(Vec<Option<(TableId, TableMeta)>>),
    Status(VnodeStatus),
    Queries(Vec<RunningQuery>),
    Killed(bool),
    Failed(Error),
}

impl Message for Request {
    const KIND: Kind = Kind::ShardRequest;
}

impl Message for Reply {
    const KIND: Kind = Kind::ShardReply;
}

pub struct ReplyTo(Sender<Frame<Reply>>);

impl ReplyTo {
    /// The caller may have stopped waiting, which is its own business.
    pub fn send(self, outcome: Result<Reply>) {
        self.0.try_send(Frame::new(&outcome.unwrap_or_else(Reply::Failed))).ok();
    }
}

/// One step of a fragment's result. The end is explicit, so that a fragment which vanishes is never taken for complete.
pub enum Delivery {
    /// From a vnode of the coordinator's own core.
    Batch(Batch),
    Frame(Frame<Batch>),
    End(Result<()>),
}

pub struct BatchesTo {
    pub deliveries: Sender<Delivery>,
    /// Carries nothing. It closes when the coordinator loses interest.
    pub interest: Receiver<()>,
}

struct Mailbox {
    letters: Sender<Letter>,
    /// Read by the other cores when they accept a connection, to pass it to the core that has the fewest.
    connections: AtomicUsize,
}

/// Every core's mailbox.
#[derive(Clone)]
pub struct Mailboxes(Arc<[Mailbox]>);

impl Mailboxes {
    pub fn new(cores: usize) -> (Self, Vec<Receiver<Letter>>) {
        let mailbox = |(letters, inbox)| (Mailbox { letters, connections: AtomicUsize::new(0) }, inbox);
        let (mailboxes, inboxes): (Vec<Mailbox>, _) = (0..cores).map(|_| mailbox(flume::bounded(LETTERS_MAX))).unzip();
        (Self(mailboxes.into()), inboxes)
    }

    pub fn cores(&self) -> usize {
        self.0.len()
    }

    /// Nothing on disk records this, so a node may restart with any number of cores.
    pub fn core_of(&self, vgroup: VgroupId) -> usize {
        vgroup.0 as usize % self.cores()
    }

    pub fn connections(&self, core: usize) -> &AtomicUsize {
        &self.0[core].connections
    }

    pub async fn post(&self, core: usize, letter: Letter) -> Result<()> {
        self.0[core].letters.send_async(letter).await.map_err(|_| stopped())
    }

    pub async fn ask(&self, core: usize, letter: impl FnOnce(ReplyTo) -> Letter) -> Result<Reply> {
        let (reply_to, replies) = flume::bounded(1);
        self.post(core, letter(ReplyTo(reply_to))).await?;
        match replies.recv_async().await.map_err(|_| stopped())?.to_message() {
            Reply::Failed(cause) => Err(cause),
            reply => Ok(reply),
        }
    }

    /// Waits for every core, even if one fails.
    pub async fn ask_all(&self, letter: impl Fn(ReplyTo) -> Letter) -> Result<Vec<Reply>> {
        futures_util::future::join_all((0..self.cores()).map(|core| self.ask(core, &letter)))
            .await
            .into_iter()
            .collect()
    }

    pub async fn order_all(&self, order: Order) -> Result<()> {
        self.ask_all(|reply_to| Letter::Order(order.clone(), reply_to)).await.map(drop)
    }
}

pub fn stopped() -> Error {
    error!(UNAVAILABLE, "the node is stopping; retry once it is back")
}
