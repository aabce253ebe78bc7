//! How cores talk. Each has one bounded mailbox, and what a letter asks or answers is a frame, read where it lies.
//!
//! A mailbox is emptied without waiting for anything, and every reply has a channel of its own. So replies never queue
//! behind requests, and cores that wait on each other cannot deadlock.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use flume::{Receiver, Sender};
use rkyv::util::AlignedVec;
use tidemill_core::catalog::Catalog;
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::runtime::Accepted;
use tidemill_core::{Batch, Error, Result, VgroupId, error};
use tidemill_sql::{Fragment, Task};

use crate::front::Protocol;
use crate::ingest::Hints;
use crate::replica::{Attempt, Packet, Parcel, Setback};
use crate::request::{Reply, Request};
use crate::shard::Seat;

const LETTERS_MAX: usize = 1024;
const LETTERS_BEFORE_HINT_MAX: usize = 32;

pub enum Letter {
    Call(Frame<Request>, ReplyTo),
    Mutate(VgroupId, Arc<Frame<Mutation>>, Attempt, ReplyTo),
    Query(VgroupId, Arc<Frame<Fragment>>, Reader, BatchesTo),
    Task(Arc<Frame<Task>>, Seat, BatchesTo),
    /// From other nodes, each with its payloads.
    Packets(Vec<(Packet, Vec<AlignedVec>)>),
    Parcel(Box<Parcel>, AlignedVec, ReplyTo),
    Connection(Protocol, Accepted),
    Hints(Hints),
    Order(Order, ReplyTo),
}

/// What the steward and the main thread tell every core.
#[derive(Clone)]
pub enum Order {
    /// Opens the catalogue's replicas, before any core can learn of them and send them work.
    Open(Arc<Catalog>),
    /// Makes the catalogue current, and closes what it has dropped.
    Adopt(Arc<Catalog>),
    /// Starts the work that nobody asks for.
    Start,
    /// For one core only.
    CreateDemo,
    Listen,
    /// Passes every leadership on, which spares the other nodes an election.
    HandOver,
    /// Stops accepting, and lets the connections finish.
    Drain,
    Stop,
}

pub struct ReplyTo(Sender<Frame<Reply>>);

impl ReplyTo {
    /// The caller may have stopped waiting, which is its own business.
    pub fn send(self, outcome: Result<Reply, Setback>) {
        self.0.try_send(Frame::new(&outcome.unwrap_or_else(Reply::Setback))).ok();
    }
}

/// Which replica may answer a query. Either confirms with the leader that it has every acknowledged write.
#[derive(Debug, Clone, Copy, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub enum Reader {
    Leader,
    AnyReplica,
}

/// One step of a fragment's result. The end is explicit, so that a fragment which vanishes is never taken for complete.
pub enum Delivery {
    /// The replica is up to date, and has begun.
    Started,
    /// From a vnode of the coordinator's own core.
    Batch(Batch),
    Frame(Frame<Batch>),
    End(Result<(), Setback>),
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
    /// The same for a qnode's tasks.
    tasks: AtomicUsize,
}

/// Every core's mailbox.
#[derive(Clone)]
pub struct Mailboxes(Arc<[Mailbox]>);

impl Mailboxes {
    pub fn new(cores: usize) -> (Self, Vec<Receiver<Letter>>) {
        let mailbox = |(letters, inbox)| (Mailbox { letters, connections: 0.into(), tasks: 0.into() }, inbox);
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

    pub fn tasks(&self, core: usize) -> &AtomicUsize {
        &self.0[core].tasks
    }

    pub async fn post(&self, core: usize, letter: Letter) -> Result<()> {
        self.0[core].letters.send_async(letter).await.map_err(|_| stopped())
    }

    /// To every other core but those that are well behind with their letters.
    pub fn hint(&self, from_core: usize, hints: &Hints) {
        for (_, Mailbox { letters, .. }) in self.0.iter().enumerate().filter(|(core, _)| *core != from_core) {
            if letters.len() < LETTERS_BEFORE_HINT_MAX {
                letters.try_send(Letter::Hints(hints.clone())).ok();
            }
        }
    }

    pub async fn ask(&self, core: usize, letter: impl FnOnce(ReplyTo) -> Letter) -> Result<Reply, Setback> {
        let (reply_to, replies) = flume::bounded(1);
        self.post(core, letter(ReplyTo(reply_to))).await.map_err(Setback::declined)?;
        replies.recv_async().await.map_err(|_| Setback::InDoubt(stopped()))?.to_message().into_result()
    }

    /// Waits for every core, even if one fails.
    pub async fn ask_all(&self, letter: impl Fn(ReplyTo) -> Letter) -> Result<Vec<Reply>> {
        futures_util::future::join_all((0..self.cores()).map(|core| self.ask(core, &letter)))
            .await
            .into_iter()
            .map(|outcome| outcome.map_err(Setback::into_error))
            .collect()
    }

    pub async fn order_all(&self, order: Order) -> Result<()> {
        self.ask_all(|reply_to| Letter::Order(order.clone(), reply_to)).await.map(drop)
    }
}

pub fn stopped() -> Error {
    error!(UNAVAILABLE, "the node is stopping; retry once it is back")
}
