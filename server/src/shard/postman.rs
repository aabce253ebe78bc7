//! Takes a core's letters out of its mailbox, and starts the work that each asks for.
//!
//! Invariant: it never waits for anything but the next letter.

use std::cell::RefCell;
use std::rc::Rc;

use flume::Receiver;
use tidemill_core::Result;
use tidemill_core::runtime::{Queue, Task, spawn, yield_if_needed};
use tidemill_sql::access::Logins;

use super::acceptor::Acceptor;
use super::{FIRST_CORE, Shard};
use crate::mailbox::{Letter, Order, ReplyTo};
use crate::replica::Setback;
use crate::request::{OfCore, Reply, Request};

pub(super) struct Postman {
    pub shard: Rc<Shard>,
    pub acceptor: Rc<Acceptor>,
    /// Those that start once the node has recovered.
    chores: Rc<RefCell<Vec<Task<()>>>>,
}

impl Postman {
    pub fn new(shard: Rc<Shard>, acceptor: Acceptor) -> Self {
        Self { shard, acceptor: Rc::new(acceptor), chores: Rc::default() }
    }

    /// Returns whoever gave the order to stop.
    pub async fn run(self, inbox: Receiver<Letter>) -> Option<ReplyTo> {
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
                Letter::Connection(protocol, accepted) => self.acceptor.serve(protocol, accepted),
                Letter::Hints(hints) => {
                    self.acceptor.front().lines.take_hints(hints);
                    yield_if_needed().await;
                }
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
        let (shard, front) = (self.shard.clone(), self.acceptor.front());
        match request {
            Request::Core(OfCore::RunningQueries) => reply_to.send(Ok(Reply::Queries(front.running_queries()))),
            Request::Core(OfCore::KillQuery(id)) => reply_to.send(Ok(Reply::Killed(front.kill_query(id)))),
            request => reply_later(Queue::Commit, reply_to, async move { shard.answer(request).await }),
        }
    }

    fn obey(&self, order: Order, reply_to: ReplyTo) {
        let (shard, acceptor, chores) = (self.shard.clone(), self.acceptor.clone(), self.chores.clone());
        reply_later(Queue::Commit, reply_to, async move {
            match order {
                Order::Open(catalog) => shard.replicas.open_missing(catalog).await?,
                Order::Adopt(catalog) => {
                    shard.catalog.replace(catalog.clone());
                    shard.routes.forget_hosts();
                    shard.replicas.adopt(&catalog).await;
                }
                Order::Start => drop(chores.replace(start_chores(&shard, acceptor.front().logins.clone()))),
                Order::CreateDemo => crate::demo::create(acceptor.front().root_session()?).await?,
                Order::Listen => acceptor.listen()?,
                Order::HandOver => shard.replicas.hand_over_all().await,
                Order::Drain | Order::Stop => acceptor.drain().await,
            }
            Ok(Reply::Done)
        });
    }
}

/// The work runs to its end even if the caller stops waiting.
fn reply_later(queue: Queue, reply_to: ReplyTo, work: impl Future<Output = Result<Reply, Setback>> + 'static) {
    spawn(queue, async move { reply_to.send(work.await) }).detach();
}

/// The work that nobody asks for. Dropping a task ends it.
fn start_chores(shard: &Rc<Shard>, logins: Rc<Logins>) -> Vec<Task<()>> {
    let (replicas, ticking) = (&shard.replicas, shard.clone());
    let mut chores = vec![
        spawn(Queue::Commit, replicas.clone().run_ticks(move || ticking.is_catalog_current())),
        spawn(Queue::Commit, replicas.clone().run_reopenings()),
        spawn(Queue::Commit, replicas.clone().run_room_checks()),
        spawn(Queue::Flush, shard.clone().run_gauges()),
        spawn(Queue::Compaction, replicas.clone().run_scrubs()),
    ];
    if shard.core == FIRST_CORE {
        chores.push(spawn(Queue::Commit, shard.clone().run_steward()));
        chores.push(spawn(Queue::Compaction, shard.clone().run_sweeps()));
    }
    chores.push(spawn(Queue::Query, shard.clone().run_streams(logins)));
    chores
}
