//! The dialling end of one connection to another node.
//!
//! Invariant: when a link fails, every call on it learns whether it may have been carried out. A link is never mended:
//! the next use dials a new one.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_lite::FutureExt;
use rkyv::util::AlignedVec;
use tidemill_core::runtime::{Clock, Queue, spawn};
use tidemill_core::{DnodeId, Error, Result, bail, error};

use super::{Doorkeeper, Item, Outbox, converse};
use crate::replica::{Payload, Setback};
use crate::request::Reply;

/// For this long after a failed dial, calls fail at once and packets are dropped.
const REDIAL_PERIOD: Duration = Duration::from_millis(100);
const IDLE_MAX: Duration = Duration::from_secs(60);
/// Beyond this many waiting items, packets are dropped. Raft sends again what matters.
const QUEUED_ITEMS_MAX: usize = 65_536;

pub enum Answer {
    Started,
    Batch(AlignedVec),
    Reply(Reply),
}

#[derive(Default)]
pub(super) struct Link {
    outbox: Outbox,
    /// Credits bound each channel.
    calls: RefCell<BTreeMap<u64, flume::Sender<Answer>>>,
    was_used: Cell<bool>,
    failure: RefCell<Option<Setback>>,
    is_spent: Cell<bool>,
}

/// A call that is under way. Dropping it cancels the work, unless that is a change.
pub struct Call {
    link: Rc<Link>,
    number: u64,
    answers: flume::Receiver<Answer>,
}

impl Link {
    pub fn dial(doorkeeper: Arc<Doorkeeper>, clock: Rc<dyn Clock>, to: DnodeId) -> Rc<Self> {
        let link = Rc::new(Self::default());
        let running = link.clone();
        spawn(Queue::Commit, async move { running.run(&doorkeeper, &*clock, to).await }).detach();
        link
    }

    pub fn is_spent(&self) -> bool {
        self.is_spent.get()
    }

    pub fn failure(&self) -> Option<Setback> {
        self.failure.borrow().clone()
    }

    pub fn post(&self, item: Item, attached: Vec<Payload>) {
        let is_droppable = matches!(item, Item::Packet(_)) && self.outbox.items() >= QUEUED_ITEMS_MAX;
        if self.failure.borrow().is_none() && !is_droppable {
            self.was_used.set(true);
            self.outbox.push(item, attached);
        }
    }

    pub fn call(self: Rc<Self>, number: u64, item: Item, attached: Vec<Payload>) -> Call {
        let (sender, answers) = flume::unbounded();
        if self.failure.borrow().is_none() {
            self.calls.borrow_mut().insert(number, sender);
        }
        self.post(item, attached);
        Call { link: self, number, answers }
    }

    async fn run(&self, doorkeeper: &Doorkeeper, clock: &dyn Clock, to: DnodeId) {
        match doorkeeper.dial_node(to, clock).await {
            Ok(greeting) => {
                let take =
                    async |items: Vec<_>| items.into_iter().try_for_each(|(item, attached)| self.take(item, attached));
                let cause = converse(greeting, &self.outbox, clock, take).or(self.idle(clock)).await;
                self.fail(Setback::InDoubt(error!(UNAVAILABLE, "the link to dnode {to} was lost: {cause}")));
            }
            Err(cause) => {
                self.fail(Setback::declined(cause));
                clock.sleep(REDIAL_PERIOD).await;
            }
        }
        self.is_spent.set(true);
    }

    async fn idle(&self, clock: &dyn Clock) -> Error {
        while self.was_used.replace(false) || !self.calls.borrow().is_empty() {
            clock.sleep(IDLE_MAX).await;
        }
        error!(UNAVAILABLE, "it was idle")
    }

    fn take(&self, item: Item, mut attached: Vec<AlignedVec>) -> Result<()> {
        let (call, answer) = match item {
            Item::Started { call } => (call, Answer::Started),
            Item::Batch { call } => (call, Answer::Batch(attached.remove(0))),
            Item::Reply { call, reply } => (call, Answer::Reply(reply)),
            _ => bail!(BAD_MESSAGE, "it sent a request where an answer was due"),
        };
        let mut calls = self.calls.borrow_mut();
        let caller = if matches!(answer, Answer::Reply(_)) { calls.remove(&call) } else { calls.get(&call).cloned() };
        caller.map(|caller| caller.send(answer));
        Ok(())
    }

    fn fail(&self, setback: Setback) {
        self.failure.replace(Some(setback));
        self.outbox.clear();
        self.calls.take();
    }
}

impl Call {
    pub async fn next(&self) -> Result<Answer, Setback> {
        let answer = self.answers.recv_async().await;
        let answer =
            answer.map_err(|_| self.link.failure().unwrap_or_else(|| error!(INTERNAL, "the call has ended").into()))?;
        if matches!(answer, Answer::Batch(_)) {
            self.link.post(Item::Credit { call: self.number }, Vec::new());
        }
        Ok(answer)
    }

    /// For a call that has just one answer.
    pub async fn reply(self) -> Result<Reply, Setback> {
        match self.next().await? {
            Answer::Reply(reply) => reply.into_result(),
            _ => bail!(BAD_MESSAGE, "rows came where a reply was due"),
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        if self.link.calls.borrow_mut().remove(&self.number).is_some() {
            self.link.post(Item::Cancel { call: self.number }, Vec::new());
        }
    }
}
