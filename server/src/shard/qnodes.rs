//! Sends the heavy parts of queries to the qnode that is least busy, and runs those that come here.
//!
//! Invariant: a task changes nothing, so until its first batch has come another node can take it over. After that its
//! stream ends in an error unless the qnode said that it was complete.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rkyv::{Archive, Deserialize, Serialize};
use tidemill_core::frame::Frame;
use tidemill_core::runtime::{Queue, spawn, timeout};
use tidemill_core::{Batch, DnodeId, Error, Result, error};
use tidemill_sql::{BatchStream, Cluster, Task};

use super::results::{Results, deliver, spawn_producer};
use super::{Shard, ShardCluster};
use crate::mailbox::{BatchesTo, Delivery, Letter, Mailboxes};
use crate::metrics;
use crate::peer::{Item, Lane};
use crate::replica::Setback;
use crate::request::{OfNode, Reply, Request};

/// While a core has queries for qnodes, it asks for their load this often.
const SURVEY_PERIOD_MS: u64 = 500;
/// A qnode that takes longer to answer that, or to begin a task, is passed over until it answers again.
const ANSWER_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, Default, Archive, Serialize, Deserialize)]
pub struct QnodeLoad {
    tasks: u32,
    /// Of one CPU.
    cpu_percent: u32,
    cores: u32,
}

/// What one core knows of the qnodes.
#[derive(Default)]
pub(super) struct Qnodes(RefCell<BTreeMap<DnodeId, Standing>>);

#[derive(Default)]
struct Standing {
    /// As it last said, and with the tasks that this core has sent it since.
    load: QnodeLoad,
    is_away: bool,
    asked_ms: i64,
    is_being_asked: bool,
}

/// Counts a task against a core of this node, for as long as it exists.
pub struct Seat {
    mailboxes: Mailboxes,
    core: usize,
}

impl QnodeLoad {
    /// A task weighs as much as a busy CPU.
    fn pressure(self) -> u64 {
        (100 * u64::from(self.tasks) + u64::from(self.cpu_percent)) / u64::from(self.cores.max(1))
    }
}

impl Seat {
    fn on_idlest_core(mailboxes: &Mailboxes) -> Self {
        // Cores that are equally busy take turns.
        let (cores, first) = (mailboxes.cores(), fastrand::usize(..mailboxes.cores()));
        let core = (first..cores).chain(0..first).min_by_key(|&core| mailboxes.tasks(core).load(Relaxed));
        let core = core.expect("there is a core");
        mailboxes.tasks(core).fetch_add(1, Relaxed);
        metrics::QNODE_TASKS.add(1);
        Self { mailboxes: mailboxes.clone(), core }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.mailboxes.tasks(self.core).fetch_sub(1, Relaxed);
        metrics::ENDED_QNODE_TASKS.add(1);
    }
}

impl Shard {
    /// The coordinator's end. `None` if no qnode takes the task.
    pub(super) async fn delegate(self: &Rc<Self>, task: &Task) -> Result<Option<(DnodeId, BatchStream)>> {
        let task = Arc::new(Frame::new(task));
        for dnode in self.qnodes_by_load() {
            self.note_qnode(dnode, |standing| standing.load.tasks += 1);
            match self.first_of_task(dnode, &task).await {
                Ok((results, first)) => {
                    return Ok(Some((dnode, results.into_stream(first, move |it| lost(dnode, it)))));
                }
                Err(Setback::Failed(cause)) => return Err(cause),
                Err(_) => self.note_qnode(dnode, |standing| standing.is_away = true),
            }
        }
        Ok(None)
    }

    /// Those that are not known to be away. What is out of date is asked for in the background, for later queries.
    fn qnodes_by_load(self: &Rc<Self>) -> Vec<DnodeId> {
        let (catalog, now_ms, mut known) = (self.catalog(), self.clock().now_ms(), self.qnodes.0.borrow_mut());
        known.retain(|dnode, _| catalog.nodes.qnodes.contains_key(dnode));
        let (mut present, mut stale) = (Vec::new(), Vec::new());
        for &dnode in catalog.nodes.qnodes.keys() {
            let standing = known.entry(dnode).or_default();
            if !standing.is_being_asked && now_ms.abs_diff(standing.asked_ms) >= SURVEY_PERIOD_MS {
                (standing.asked_ms, standing.is_being_asked) = (now_ms, true);
                stale.push(dnode);
            }
            present.extend((!standing.is_away).then(|| (standing.load.pressure(), fastrand::u32(..), dnode)));
        }
        drop(known);
        stale.into_iter().for_each(|dnode| spawn(Queue::Commit, self.clone().survey_qnode(dnode)).detach());
        present.sort_unstable();
        present.into_iter().map(|(.., dnode)| dnode).collect()
    }

    async fn survey_qnode(self: Rc<Self>, dnode: DnodeId) {
        let answer = timeout(self.clock(), ANSWER_PATIENCE, self.call(dnode, Request::Node(OfNode::QnodeLoad))).await;
        let load = if let Some(Ok(Reply::QnodeLoad(load))) = answer { Some(load) } else { None };
        self.note_qnode(dnode, |standing| {
            (standing.load, standing.is_away) = (load.unwrap_or_default(), load.is_none());
            standing.is_being_asked = false;
        });
    }

    fn note_qnode(&self, dnode: DnodeId, change: impl FnMut(&mut Standing)) {
        self.qnodes.0.borrow_mut().get_mut(&dnode).into_iter().for_each(change);
    }

    /// Only [`Setback::Failed`] is the query's own fault.
    async fn first_of_task(
        &self,
        dnode: DnodeId,
        task: &Arc<Frame<Task>>,
    ) -> Result<(Results, Option<Batch>), Setback> {
        let results = match dnode == self.dnode() {
            true => self.task_here(task.clone()).await?,
            false => {
                Results::Remote(self.peers.call(dnode, Lane::Requests, |call| Item::Task { call }, vec![task.clone()]))
            }
        };
        if !matches!(timeout(self.clock(), ANSWER_PATIENCE, results.next()).await, Some(Delivery::Started)) {
            return Err(Setback::declined(error!(UNAVAILABLE, "the qnode does not begin")));
        }
        let first = results.next_batch().await?;
        Ok((results, first))
    }

    pub(super) fn qnode_load(&self) -> QnodeLoad {
        let cores = self.mailboxes.cores();
        let tasks: usize = (0..cores).map(|core| self.mailboxes.tasks(core).load(Relaxed)).sum();
        QnodeLoad { tasks: tasks as u32, cpu_percent: self.describe().load.cpu_percent, cores: cores as u32 }
    }

    /// Starts a task on some core of this node.
    pub(super) async fn task_here(&self, task: Arc<Frame<Task>>) -> Result<Results, Setback> {
        let ((batches_to, results), seat) = (Results::local(), Seat::on_idlest_core(&self.mailboxes));
        self.mailboxes.post(seat.core, Letter::Task(task, seat, batches_to)).await.map_err(Setback::declined)?;
        Ok(results)
    }

    /// The qnode's end. Cancelling it cancels its fragments.
    pub(super) fn start_task(self: &Rc<Self>, task: Arc<Frame<Task>>, seat: Seat, batches_to: BatchesTo) {
        let shard = self.clone();
        spawn_producer(batches_to, async move |deliveries| {
            let _seat = seat;
            let (cluster, task): (Rc<dyn Cluster>, Task) = (Rc::new(ShardCluster(shard.clone())), task.to_message());
            cluster.refresh_catalog().await;
            // This node's catalogue may be behind the coordinator's.
            task.vgroups().try_for_each(|vgroup| shard.hosts(vgroup).map(drop)).map_err(Setback::declined)?;
            Ok(deliver(tidemill_sql::execute_task(task, &cluster), deliveries, true).await?)
        });
    }
}

/// The error of a task that has given a batch, and so cannot go to another node.
fn lost(dnode: DnodeId, setback: Setback) -> Error {
    match setback {
        Setback::Failed(cause) => cause,
        other => {
            let cause = other.into_error();
            error!(UNAVAILABLE, "the qnode on dnode {dnode} could not finish the query: {cause}; retry")
        }
    }
}
