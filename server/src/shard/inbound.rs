//! The listening end of a link: it takes another node's packets and calls to the cores that own their groups.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;

use futures_lite::FutureExt;
use rkyv::util::AlignedVec;
use tidemill_core::frame::{Frame, HEADER_BYTES};
use tidemill_core::runtime::{Queue, Signal, Socket, spawn};
use tidemill_core::{Code, Result, VgroupId, bail};

use super::Shard;
use super::results::Results;
use super::router::PATIENCE;
use crate::mailbox::{Delivery, Letter};
use crate::peer::{Admission, Greeting, Item, Outbox, Visitor, converse};
use crate::replica::Setback;
use crate::request::{OfMnode, Reply, Request};

/// How many batches of a query may be on their way.
const CREDITS: u32 = 4;
/// A node that has been dropped still gets its answers for this long, that to its own DROP DNODE among them.
const FAREWELL_MS: u64 = 5000;

struct Inbound {
    shard: Rc<Shard>,
    outbox: Outbox,
    /// Each has a caller who waits for it, which bounds them.
    calls: RefCell<BTreeMap<u64, Rc<Exchange>>>,
}

#[derive(Default)]
struct Exchange {
    credits: Cell<u32>,
    is_cancelled: Cell<bool>,
    changed: Signal,
}

impl Exchange {
    fn cancel(&self) {
        self.is_cancelled.set(true);
        self.changed.raise();
    }
}

impl Shard {
    /// Returns after the handshake. The link then runs on by itself, since a draining node still needs it.
    pub(super) async fn welcome_peer(
        self: Rc<Self>,
        socket: Box<dyn Socket>,
        header: [u8; HEADER_BYTES],
        address: SocketAddr,
    ) {
        match self.common.doorkeeper.answer(socket, header, address, self.clock()).await {
            // A node may greet itself as its own seed, but has nothing to ask. So a single node serves no link at all.
            Ok(Visitor::Member(greeting)) if greeting.card.dnode == self.dnode() => {}
            Ok(Visitor::Member(greeting)) => {
                let inbound = Rc::new(Inbound { shard: self, outbox: Outbox::default(), calls: RefCell::default() });
                spawn(Queue::Commit, inbound.run(greeting)).detach();
            }
            Ok(Visitor::Newcomer(greeting)) => {
                let admission = self.admit(&greeting.card.endpoint).await;
                greeting.admit(admission).await;
            }
            Err(cause) if cause.code != Code::UNAVAILABLE => {
                self.complain(format!("refused a node at {}: {cause}", address.ip()))
            }
            Err(_) => {}
        }
    }

    async fn admit(self: &Rc<Self>, endpoint: &str) -> Result<Admission> {
        let request = |_| Request::Mnode(OfMnode::Admit(endpoint.to_owned()));
        let (cluster_id, created_ms) = (self.common.info.cluster_id, self.common.info.created_ms);
        match self.ask_leader(VgroupId::MNODE, PATIENCE, request).await? {
            Reply::Admitted(dnode, catalog) => Ok(Admission { cluster_id, created_ms, dnode, catalog }),
            other => Err(other.unexpected()),
        }
    }
}

impl Inbound {
    async fn run(self: Rc<Self>, greeting: Greeting) {
        let (dnode, mut dropped_ms) = (greeting.card.dnode, None);
        let take = async |items| {
            if !self.shard.catalog().nodes.dnodes.contains_key(&dnode) {
                let now_ms = self.shard.clock().now_ms();
                if now_ms.abs_diff(*dropped_ms.get_or_insert(now_ms)) > FAREWELL_MS {
                    bail!(NO_SUCH_DNODE, "it has been dropped");
                }
            }
            self.take(items).await
        };
        let cause = converse(greeting, &self.outbox, self.shard.clock(), take).await;
        if cause.code == Code::BAD_MESSAGE {
            self.shard.complain(format!("closed a link from dnode {dnode}: {cause}"));
        }
        self.calls.take().values().for_each(|exchange| exchange.cancel());
    }

    async fn take(self: &Rc<Self>, items: Vec<(Item, Vec<AlignedVec>)>) -> Result<()> {
        let (mut packets, mailboxes) = (BTreeMap::<usize, Vec<_>>::new(), &self.shard.mailboxes);
        for (item, mut attached) in items {
            let shard = self.shard.clone();
            match item {
                Item::Packet(packet) if shard.owns(packet.group) => shard.replicas.receive(packet, attached),
                Item::Packet(packet) => {
                    packets.entry(mailboxes.core_of(packet.group)).or_default().push((packet, attached))
                }
                Item::Request { call, request } => self.serve(call, async move |_, _| shard.call_here(request).await),
                Item::Mutate { call, vgroup, attempt } => {
                    let frame = Arc::new(Frame::verify(attached.remove(0))?);
                    self.serve(call, async move |_, _| {
                        shard.mutate_here(vgroup, frame, attempt).await.map(Reply::Applied)
                    });
                }
                Item::Query { call, vgroup, reader } => {
                    let fragment = Arc::new(Frame::verify(attached.remove(0))?);
                    self.serve(call, async move |this, exchange| {
                        this.relay(call, exchange, shard.query_here(vgroup, fragment, reader, true).await?).await
                    });
                }
                Item::Task { call } => {
                    let task = Arc::new(Frame::verify(attached.remove(0))?);
                    self.serve(call, async move |this, exchange| {
                        this.relay(call, exchange, shard.task_here(task).await?).await
                    });
                }
                Item::Parcel { call, parcel } => {
                    let core = mailboxes.core_of(parcel.group);
                    let letter = move |reply_to| Letter::Parcel(parcel.into(), attached.remove(0), reply_to);
                    self.serve(call, async move |_, _| shard.mailboxes.ask(core, letter).await);
                }
                Item::Credit { call } => self.calls.borrow().get(&call).into_iter().for_each(|exchange| {
                    exchange.credits.update(|credits| credits.saturating_add(1));
                    exchange.changed.raise();
                }),
                Item::Cancel { call } => {
                    self.calls.borrow().get(&call).into_iter().for_each(|exchange| exchange.cancel())
                }
                _ => bail!(BAD_MESSAGE, "it sent an answer where a request was due"),
            }
        }
        for (core, packets) in packets {
            mailboxes.post(core, Letter::Packets(packets)).await?;
        }
        Ok(())
    }

    fn serve(self: &Rc<Self>, call: u64, work: impl AsyncFnOnce(&Self, &Exchange) -> Result<Reply, Setback> + 'static) {
        let (this, exchange) = (self.clone(), Rc::new(Exchange { credits: CREDITS.into(), ..Exchange::default() }));
        self.calls.borrow_mut().insert(call, exchange.clone());
        let run = async move {
            let answer = async {
                let reply = work(&this, &exchange).await.unwrap_or_else(Reply::Setback);
                this.outbox.push(Item::Reply { call, reply }, Vec::new());
            };
            exchange.changed.until(|| exchange.is_cancelled.get()).or(answer).await;
            this.calls.borrow_mut().remove(&call);
        };
        spawn(Queue::Commit, run).detach();
    }

    async fn relay(&self, call: u64, exchange: &Exchange, results: Results) -> Result<Reply, Setback> {
        loop {
            exchange.changed.until(|| exchange.credits.get() > 0).await;
            match results.next().await {
                Delivery::Started => self.outbox.push(Item::Started { call }, Vec::new()),
                Delivery::Frame(frame) => {
                    exchange.credits.update(|credits| credits - 1);
                    self.outbox.push(Item::Batch { call }, vec![Arc::new(frame)]);
                }
                Delivery::Batch(_) => unreachable!("frames were asked for"),
                Delivery::End(outcome) => return outcome.map(|()| Reply::Done),
            }
        }
    }
}
