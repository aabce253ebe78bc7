//! Carries transactions from their beginning to their end.
//!
//! Invariant: every step can be repeated, and only the log says which are done. So a new leader needs nothing from the
//! old one: it rolls back what was undecided, and finishes the rest.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use tidemill_core::catalog::{Duty, Placement, Record, Stage, Transaction};
use tidemill_core::frame::Frame;
use tidemill_core::mutation::Mutation;
use tidemill_core::runtime::{Queue, spawn, timeout};
use tidemill_core::{Code, DnodeId, Error, Result, VgroupId, error};
use tidemill_raft::Term;
use tidemill_sql::TransactionProgress;

use super::Mnode;
use crate::replica::{Setback, TICK, Ticket, group_name};
use crate::request::{OfLeader, OfNode, Reply, Request};
use crate::shard::{PATIENCE, Shard};

/// How long a statement waits for the work that follows its commit. The transaction then goes on without it.
const STATEMENT_WAIT_MAX: Duration = Duration::from_secs(5);
const MOVE_WAIT_MAX: Duration = Duration::from_secs(30);
const RETRY_PERIOD: Duration = Duration::from_secs(1);

impl Mnode {
    /// To be called about twice a second. It takes up what an earlier leader left.
    pub(crate) fn tick(self: &Rc<Self>, shard: &Rc<Shard>) {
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
        &self,
        shard: &Rc<Shard>,
        transaction: Transaction,
        term: Term,
    ) -> Result<(), Setback> {
        let (id, ticket, mut by_dnode) =
            (transaction.id, Ticket(transaction.request), BTreeMap::<DnodeId, Vec<Placement>>::new());
        for vgroup in transaction.prepared() {
            vgroup
                .dnodes
                .iter()
                .for_each(|&dnode| by_dnode.entry(dnode).or_default().push((vgroup.id, vgroup.dnodes.clone())));
        }
        self.commit(Record::Begin(transaction), Ticket(self.site.random()), term).await?;
        let prepare = |(dnode, placements)| shard.call(dnode, Request::Node(OfNode::Prepare(placements)));
        let (_, votes) =
            futures_lite::future::zip(self.publish(shard), join_all(by_dnode.into_iter().map(prepare))).await;
        match votes.into_iter().find_map(Result::err).map(Setback::into_error) {
            None => self.commit(Record::Decide { transaction: id, stage: Stage::Committed }, ticket, term).await,
            Some(cause) => {
                self.roll_back_undecided(term).await.ok();
                Err(Error::new(cause.code, format!("the database was not created: {cause}")).into())
            }
        }
    }

    /// Waits a bounded time for the end of the transaction that a request began, if it began one.
    pub(super) async fn see_through(self: &Rc<Self>, shard: &Rc<Shard>, ticket: Ticket) -> Result<(), Setback> {
        let catalog = self.catalog();
        let Some(transaction) = catalog.transactions.iter().rfind(|it| it.request == ticket.0) else { return Ok(()) };
        self.finish_all(shard);
        let patience = if matches!(transaction.duty, Duty::Move(_)) { MOVE_WAIT_MAX } else { STATEMENT_WAIT_MAX };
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

    fn finish_all(self: &Rc<Self>, shard: &Rc<Shard>) {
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
    async fn try_to_finish(&self, shard: &Rc<Shard>, transaction: &Transaction) -> Result<Option<String>, Setback> {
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
            }
        }
        let turn = self.turn.take().await;
        let term = self.group.read_as_leader().await?;
        self.commit(Record::End { transaction: transaction.id }, Ticket(self.site.random()), term).await?;
        drop(turn);
        self.publish(shard).await.map(|()| None)
    }
}

/// Empty while the membership is changing, and for a vgroup that has been dropped.
async fn voters(shard: &Rc<Shard>, group: VgroupId) -> Result<Vec<DnodeId>> {
    match unless_dropped(shard.ask_leader(group, PATIENCE, |_| Request::Leader(group, OfLeader::Voters)).await)? {
        Some(Reply::Voters(Some(voters))) => Ok(voters),
        _ => Ok(Vec::new()),
    }
}

/// Dropping a database settles whatever was left to do in it.
fn unless_dropped<T>(outcome: Result<T>) -> Result<Option<T>> {
    outcome.map(Some).or_else(|cause| if cause.code == Code::NO_SUCH_DATABASE { Ok(None) } else { Err(cause) })
}
