//! The mnode: a replica of the catalogue and, while it leads, the catalogue's one writer.
//!
//! Invariant: changes are planned one at a time, each against the version that it will follow. A change is acknowledged
//! only once a majority of the mnodes has it and every node has adopted it, or has let its lease run out.

mod groups;
mod machine;
mod roster;
mod split;
mod steering;
mod transactions;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use machine::{CatalogMachine, Logged};
use roster::Roster;
pub use steering::Policy;
use tidemill_core::catalog::{Catalog, CatalogChange, NodeChange, Record, Stage};
use tidemill_core::runtime::{Queue, Signal, Turn};
use tidemill_core::{Result, VgroupId};
use tidemill_raft::Term;
use tidemill_sql::{ClusterStatus, TransactionProgress};
use tidemill_storage::catalog_files;

use crate::replica::{Attempt, Group, Machine, Setback, Site, Ticket};
use crate::request::{Edition, OfMnode, Reply};
use crate::shard::Shard;

/// After this long without a change, the log is folded into the snapshot, which is stored twice.
const QUIET_PERIOD: Duration = Duration::from_secs(1);

pub struct Mnode {
    site: Rc<Site>,
    group: Rc<Group>,
    machine: Rc<CatalogMachine>,
    roster: Roster,
    consumers: groups::Groups,
    helm: steering::Helm,
    /// For planning and logging.
    turn: Turn,
    /// The transactions that a task of this mnode is finishing.
    finishing: RefCell<BTreeMap<u64, TransactionProgress>>,
    finished: Signal,
    is_resuming: Cell<bool>,
}

impl Mnode {
    pub async fn open(site: Rc<Site>) -> Result<Rc<Self>> {
        let machine = Rc::new(CatalogMachine::open(site.resources.clone()).await?);
        let folder = catalog_files::log_folder(&site.resources.settings);
        let group = Group::open(site.clone(), VgroupId::MNODE, folder, machine.clone()).await?;
        let (roster, consumers, helm, turn, finishing, finished, is_resuming) = Default::default();
        Ok(Rc::new(Self { site, group, machine, roster, consumers, helm, turn, finishing, finished, is_resuming }))
    }

    /// Each ends once the group is closed.
    pub fn tasks(self: &Rc<Self>) -> [(Queue, LocalBoxFuture<'static, ()>); 3] {
        let [replica, sender, keeper] = [(); 3].map(|()| self.clone());
        [
            (Queue::Commit, async move { replica.group.run().await }.boxed_local()),
            (Queue::Flush, async move { sender.group.run_transfers().await }.boxed_local()),
            (Queue::Flush, async move { keeper.run_snapshots().await }.boxed_local()),
        ]
    }

    pub fn group(&self) -> &Rc<Group> {
        &self.group
    }

    /// As far as this replica has applied it.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.machine.catalog()
    }

    pub(crate) fn records_after(&self, version: u64) -> Option<Vec<Vec<u8>>> {
        self.machine.records_after(version)
    }

    /// Logs a record that was planned in `term`, against the newest version.
    pub async fn commit(&self, record: Record, ticket: Ticket, term: Term) -> Result<(), Setback> {
        self.group.propose(Arc::new(Logged::new(record)), Attempt::first(ticket), Some(term)).await.map(drop)
    }

    /// Folds the log into the snapshot.
    pub async fn flush(&self) -> Result<()> {
        self.machine.flush().await?;
        self.group.release().await
    }

    /// A failure costs only room, and is tried again soon.
    async fn run_snapshots(&self) {
        let mut is_open = true;
        while is_open {
            let before = self.machine.applied();
            is_open = self.group.pause(QUIET_PERIOD).await;
            let is_long = self.machine.unflushed_log_bytes() >= self.site.resources.settings.log_file_bytes / 4;
            if is_long || self.machine.applied() == before || !is_open {
                self.flush().await.ok();
            }
        }
    }

    pub(crate) async fn answer(self: &Rc<Self>, shard: &Rc<Shard>, request: OfMnode) -> Result<Reply, Setback> {
        self.group.read_as_leader().await?;
        match request {
            OfMnode::Change(change, attempt) => self.change(shard, *change, attempt).await?,
            OfMnode::Report(status, version, demands) => {
                self.helm.hear(demands);
                self.hear(shard, *status, version)?;
            }
            OfMnode::Admit(endpoint) => return Ok(self.admit(&endpoint).await?),
            OfMnode::Groups(request) => {
                return Ok(Reply::Groups(self.consumers.answer(*request, &self.catalog(), self.site.now_ms())?.into()));
            }
            OfMnode::Survey => {
                self.await_roll_call(false).await;
                let transactions = self.finishing.borrow().values().cloned().collect();
                return Ok(Reply::Survey(ClusterStatus { dnodes: self.survey(shard), transactions }));
            }
        }
        Ok(Reply::Edition(self.edition()))
    }

    fn edition(&self) -> Edition {
        Edition { source: self.site.dnode, version: self.catalog().version }
    }

    async fn change(
        self: &Rc<Self>,
        shard: &Rc<Shard>,
        change: CatalogChange,
        attempt: Attempt,
    ) -> Result<(), Setback> {
        use CatalogChange::{AlterDatabase, CreateDatabase, Nodes, Redistribute, Split};
        match &change {
            Nodes(NodeChange::CreateDnode(_)) => {
                // A single node has had no reason to record where it is.
                let here = shard.describe();
                let here = NodeChange::Locate(here.id, here.endpoint, here.zone);
                self.decide(shard, Nodes(here), Attempt::first(Ticket(self.site.random()))).await?;
            }
            Nodes(NodeChange::Locate(..)) => {}
            &Split(vgroup) if vgroup != VgroupId::MNODE => {
                self.await_roll_call(true).await;
                split::flush_ahead(shard, vgroup).await;
            }
            CreateDatabase { .. } | AlterDatabase { .. } | Redistribute { .. } | Nodes(_) => {
                self.await_roll_call(true).await
            }
            _ => {}
        }
        let outcome = self.decide(shard, change, attempt).await;
        if let Ok(()) | Err(Setback::Failed(_)) = outcome {
            self.publish(shard).await?;
            self.see_through(shard, attempt.ticket).await?;
        }
        outcome
    }

    /// Takes a change up to its commit, unless an earlier try has.
    async fn decide(
        self: &Rc<Self>,
        shard: &Rc<Shard>,
        change: CatalogChange,
        attempt: Attempt,
    ) -> Result<(), Setback> {
        let _turn = self.turn.take().await;
        let term = self.group.read_as_leader().await?;
        self.roll_back_undecided(term).await?;
        let (catalog, now_ms, ticket) = (self.catalog(), self.site.now_ms(), attempt.ticket);
        if self.group.has_applied(ticket) || catalog.has_committed(ticket.0) {
            return Ok(());
        }
        let planned = catalog.plan(change, now_ms, &self.online(shard));
        let planned = planned.map(|record| record.map(|record| catalog.begin(record, now_ms, ticket.0)));
        if !matches!(planned, Ok(None | Some(Record::Begin(_)))) {
            // The catalogue vouches only for transactions, and a refusal may be the effect of an earlier try.
            self.group.check_untried(attempt)?;
        }
        match planned? {
            None => Ok(()),
            Some(Record::Begin(transaction)) if transaction.stage == Stage::Preparing => {
                self.prepare_and_commit(shard, transaction, term).await
            }
            Some(record) => self.commit(record, ticket, term).await,
        }
    }
}
