//! Carries transactions from their beginning to their end.
//!
//! Invariant: every step can be repeated, and only the log says which are done. So a new leader needs nothing from the
//! old one: it rolls back what was undecided, and finishes the rest.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tidemill_core::catalog::{Duty, Placement, Record, Stage, Transaction, Vgroup};
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::runtime::{Queue, spawn, timeout};
use tidemill_core::{Code, DnodeId, Error, Result, VgroupId, error};
use tidemill_raft::Term;
use tidemill_sql::TransactionProgress;

use super::{Mnode, split};
use crate::replica::{Setback, TICK, Ticket, group_name};
use crate::request::{OfLeader, OfNode, Reply, Request};
use crate::shard::{PATIENCE, Shard};

/// How long a statement waits for the work that follows its commit. The transaction then goes on without it.
const STATEMENT_WAIT_MAX: Duration = Duration::from_secs(5);
const MOVE_WAIT_MAX: Duration = Duration::from_secs(30);
const RETRY_PERIOD: Duration = Duration::from_secs(1);

impl Mnode {
    /// To be called about twice a second. It takes up what an earlier leader left, and begins the moves that are due.
    pub(crate) fn tick(self: &Rc<Self>, shard: &Rc<Shard>) {
        self.steer_in_background(shard);
        let is_forsaken = |transaction: &Transaction| !self.finishing.borrow().contains_key(&transaction.id);
        let is_due =
            self.catalog().transactions.iter().any(is_forsaken) || self.catalog().version > shard.catalog().version;
        if is_due && !self.is_resuming.replace(true) {
            let (mnode, shard) = (self.clone(), shard.clone());
            let resume = async move {
                shard.catch_up(mnode.edition()).await.ok();
                let turn = mnode.turn.take().await;
                if let Some(term) = mnode.group.leading() {
                    mnode.roll_back_undecided(term).await.ok();
                    mnode.finish_all(&shard);
                }
                drop(turn);
                mnode.is_resuming.set(false);
            };
            spawn(Queue::Commit, resume).detach();
        }
    }

    /// With the turn in hand, nobody is preparing any.
    pub(super) async fn roll_back_undecided(&self, term: Term) -> Result<(), Setback> {
        for transaction in self.catalog().transactions.iter().filter(|it| it.stage == Stage::Preparing) {
            let record = Record::Decide { transaction: transaction.id, stage: Stage::RollingBack };
            self.commit(record, Ticket(self.site.random()), term).await?;
        }
        Ok(())
    }

    pub(super) async fn prepare_and_commit(
        self: &Rc<Self>,
        shard: &Rc<Shard>,
        transaction: Transaction,
        term: Term,
    ) -> Result<(), Setback> {
        let (id, ticket) = (transaction.id, Ticket(transaction.request));
        self.commit(Record::Begin(transaction.clone()), Ticket(self.site.random()), term).await?;
        let (prepared, failure) = match &*transaction.record {
            Record::Split { whole, halves, .. } => {
                // So that the pause does not last until the lease of a node that has just gone runs out.
                self.publish(shard).await.ok();
                (split::prepare(shard, id, *whole, halves).await, "the vgroup was not split")
            }
            _ => {
                let (_, laid_out) =
                    futures_lite::future::zip(self.publish(shard), lay_out(shard, transaction.prepared())).await;
                (laid_out, "the database was not created")
            }
        };
        match prepared {
            Ok(()) => self.commit(Record::Decide { transaction: id, stage: Stage::Committed }, ticket, term).await,
            Err(cause) => {
                self.roll_back_undecided(term).await.ok();
                self.finish_all(shard);
                Err(Error::new(cause.code, format!("{failure}: {cause}")).into())
            }
        }
    }

    /// Waits a bounded time for the end of the transaction that a request began, if it began one.
    pub(super) async fn see_through(self: &Rc<Self>, shard: &Rc<Shard>, ticket: Ticket) -> Result<(), Setback> {
        let catalog = self.catalog();
        let Some(transaction) = catalog.transactions.iter().rfind(|it| it.request == ticket.0) else { return Ok(()) };
        self.finish_all(shard);
        let patience = if transaction.is_long() { MOVE_WAIT_MAX } else { STATEMENT_WAIT_MAX };
        timeout(
            shard.clock(),
            patience,
            self.finished.until(|| !self.finishing.borrow().contains_key(&transaction.id)),
        )
        .await;
        if self.catalog().transaction(transaction.id).is_some()
            && transaction.stage == Stage::Committed
            && self.group.leading().is_none()
        {
            return Err(Setback::InDoubt(error!(UNAVAILABLE, "another mnode is finishing the change")));
        }
        Ok(())
    }

    pub(super) fn finish_all(self: &Rc<Self>, shard: &Rc<Shard>) {
        for transaction in self.catalog().transactions.iter().filter(|it| it.stage != Stage::Preparing) {
            let (id, mut finishing) = (transaction.id, self.finishing.borrow_mut());
            finishing.entry(id).or_insert_with(|| {
                spawn(Queue::Commit, self.clone().finish(shard.clone(), transaction.clone())).detach();
                TransactionProgress { id, failures: 0, tried_ms: self.site.now_ms(), note: String::new() }
            });
        }
    }

    /// Keeps trying for as long as this mnode leads.
    async fn finish(self: Rc<Self>, shard: Rc<Shard>, transaction: Transaction) {
        while self.group.leading().is_some() && self.catalog().transaction(transaction.id).is_some() {
            let outcome = self.try_to_finish(&shard, &transaction).await.map_err(Setback::into_error);
            let Some(outcome) = outcome.transpose() else { break };
            let pause = if outcome.is_ok() { TICK } else { RETRY_PERIOD };
            self.finishing.borrow_mut().entry(transaction.id).and_modify(|progress| {
                progress.failures += u32::from(outcome.is_err());
                (progress.tried_ms, progress.note) =
                    (self.site.now_ms(), outcome.unwrap_or_else(|cause| cause.message));
            });
            shard.clock().sleep(pause).await;
        }
        self.finishing.borrow_mut().remove(&transaction.id);
        self.finished.raise();
    }

    /// `None` once the transaction has ended, and else what it waits for.
    async fn try_to_finish(
        self: &Rc<Self>,
        shard: &Rc<Shard>,
        transaction: &Transaction,
    ) -> Result<Option<String>, Setback> {
        if let (Stage::RollingBack, Record::Split { whole, .. }) = (transaction.stage, &*transaction.record) {
            split::roll_back(shard, transaction.id, *whole).await?;
        }
        self.publish(shard).await?;
        match &transaction.duty {
            _ if transaction.stage == Stage::RollingBack => {}
            Duty::Nothing => {}
            Duty::Elect(vgroups) => drop(try_join_all(vgroups.iter().map(|&vgroup| voters(shard, vgroup))).await?),
            Duty::DropChildren(supertable, vgroups) => {
                let drop_children = async |&vgroup: &VgroupId| {
                    unless_dropped(shard.mutate(vgroup, Frame::new(&Mutation::DropChildren(*supertable))).await)
                };
                join_all(vgroups.iter().map(&drop_children)).await.into_iter().collect::<Result<Vec<_>>>()?;
            }
            Duty::Move(moves) => {
                if let Some(note) = self.follow_moves(shard, moves).await? {
                    return Ok(Some(note));
                }
            }
            &Duty::Drain(id) => {
                if let left @ 1.. = self.catalog().groups_on(id).len() {
                    let is_stuck = !self.is_moving_any() && !self.steer(shard).await?;
                    let why = if is_stuck {
                        "; no node that is online has room for them, or their vgroups lack a majority"
                    } else {
                        ""
                    };
                    return Ok(Some(format!("dnode {id} has {left} replica(s) left{why}")));
                }
            }
            Duty::Balance if self.is_moving_any() || self.steer(shard).await? => {
                return Ok(Some(
                    "the nodes are not even yet; each round of moves is a transaction of its own".to_owned(),
                ));
            }
            Duty::Balance => {}
        }
        let turn = self.turn.take().await;
        let term = self.group.read_as_leader().await?;
        if let Some(Transaction { duty: Duty::Drain(id), .. }) = self.catalog().transaction(transaction.id) {
            self.commit(Record::DropDnode { id: *id }, Ticket(self.site.random()), term).await?;
        }
        self.commit(Record::End { transaction: transaction.id }, Ticket(self.site.random()), term).await?;
        drop(turn);
        self.publish(shard).await.map(|()| None)
    }

    fn is_moving_any(&self) -> bool {
        self.catalog().transactions.iter().any(|transaction| matches!(transaction.duty, Duty::Move(_)))
    }

    /// What the moves wait for. Once they have all arrived, each vgroup is asked to let its first replica lead.
    async fn follow_moves(&self, shard: &Rc<Shard>, moves: &[Placement]) -> Result<Option<String>> {
        let found = try_join_all(moves.iter().map(|(group, _)| voters(shard, *group))).await?;
        let catalog = self.catalog();
        let has_arrived = |group: VgroupId, voters: &[DnodeId]| {
            let wanted = catalog.placement(group);
            voters.len() == wanted.len() && wanted.iter().all(|dnode| voters.contains(dnode))
        };
        let mut moving = moves.iter().zip(found).filter(|((group, _), voters)| !has_arrived(*group, voters));
        if let Some(((group, _), _)) = moving.next() {
            let done = moves.len() - 1 - moving.count();
            return Ok(Some(format!("{done} of {} moved; {} is catching up", moves.len(), group_name(*group))));
        }
        let hand_over = async |&(group, _): &Placement| {
            if let [first, _, ..] = *catalog.placement(group) {
                shard.ask_leader(group, PATIENCE, |_| Request::Leader(group, OfLeader::HandOver(first))).await.ok();
            }
        };
        join_all(moves.iter().filter(|(group, _)| *group != VgroupId::MNODE).map(&hand_over)).await;
        Ok(None)
    }
}

/// Has each node make the folders of its new replicas.
async fn lay_out(shard: &Rc<Shard>, vgroups: &[Vgroup]) -> Result<()> {
    let mut by_dnode = BTreeMap::<DnodeId, Vec<Placement>>::new();
    for Vgroup { id, dnodes, .. } in vgroups {
        dnodes.iter().for_each(|&dnode| by_dnode.entry(dnode).or_default().push((*id, dnodes.clone())));
    }
    let prepare = |(dnode, placements)| shard.call(dnode, Request::Node(OfNode::Prepare(placements)));
    let votes = join_all(by_dnode.into_iter().map(prepare)).await;
    votes.into_iter().find_map(Result::err).map_or(Ok(()), |refusal| Err(refusal.into_error()))
}

/// Empty while the membership is changing, and for a vgroup that has been dropped.
async fn voters(shard: &Rc<Shard>, group: VgroupId) -> Result<Vec<DnodeId>> {
    match unless_dropped(shard.ask_leader(group, PATIENCE, |_| Request::Leader(group, OfLeader::Voters)).await)? {
        Some(Reply::Voters(Some(voters))) => Ok(voters),
        _ => Ok(Vec::new()),
    }
}

/// Dropping or splitting a vgroup settles whatever was left to wait for in it.
fn unless_dropped<T>(outcome: Result<T>) -> Result<Option<T>> {
    outcome.map(Some).or_else(|cause| {
        if matches!(cause.code, Code::NO_SUCH_DATABASE | Code::VGROUP_SPLIT) { Ok(None) } else { Err(cause) }
    })
}
