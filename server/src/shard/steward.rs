//! The first core's care of the whole node: it reports to the mnode, fetches new catalogues and hands them to every core.
//!
//! Invariant: a node's catalogue only ever moves to a later committed version, so any node is as good a source as the
//! mnode. The mnode acknowledges a change only once each node has adopted it or let its lease run out, and a node whose
//! lease has run out asks before it runs a statement. Only if no mnode answers does it go on with what it has.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use tidemill_core::catalog::{Catalog, Record};
use tidemill_core::runtime::{Queue, Turn, spawn, timeout};
use tidemill_core::{DnodeId, Result, VgroupId, bail, error};
use tidemill_sql::DnodeStatus;
use tidemill_storage::{catalog_files, spare};

use super::Shard;
use super::load::LoadMeter;
use crate::mailbox::Order;
use crate::replica::Setback;
use crate::request::{CatalogUpdate, Edition, OfCore, OfMnode, OfNode, Reply, Request};

const REPORT_PERIOD: Duration = Duration::from_millis(500);
const REPORT_PATIENCE: Duration = Duration::from_secs(1);
/// From the moment when a report is sent.
pub const LEASE_MS: i64 = 2000;
/// The catalogue on the disk may lack the last changes, so a node that has just started waits out an election.
const FIRST_ANSWER_PATIENCE_MS: i64 = 5000;

/// Until when every core may use the catalogue without asking.
#[derive(Default)]
pub struct Lease {
    /// The mnode has said that it is the newest.
    current_until_ms: AtomicI64,
    /// No mnode could be asked.
    excused_until_ms: AtomicI64,
}

#[derive(Default)]
pub(super) struct Steward {
    /// For adopting a catalogue, and for all else that makes or removes vnodes' folders.
    pub turn: Turn,
    refresh_turn: Turn,
    /// The catalogue whose copy is on the disk.
    stored: RefCell<Option<Arc<Catalog>>>,
    is_gossiping: Cell<bool>,
    is_cut_off: Cell<bool>,
    first_unanswered_ms: OnceCell<i64>,
    /// Whether the folder of a replica that has left may still be there.
    pub has_strays: Cell<bool>,
    meter: LoadMeter,
}

impl Shard {
    /// Whether this node's catalogue has every change that was acknowledged.
    pub(super) fn is_catalog_current(&self) -> bool {
        self.is_only_mnode() || self.clock().now_ms() < self.common.lease.current_until_ms.load(Relaxed)
    }

    pub(super) fn must_refresh(&self) -> bool {
        !self.is_catalog_current() && self.clock().now_ms() >= self.common.lease.excused_until_ms.load(Relaxed)
    }

    fn is_only_mnode(&self) -> bool {
        self.hosts(VgroupId::MNODE).is_ok_and(|hosts| *hosts == [self.dnode()])
    }

    /// Returns once every core has the catalogue and has recovered its replicas.
    pub(super) async fn recover(self: &Rc<Self>) -> Result<()> {
        let copy = catalog_files::read_copy(&*self.resources.disk, &self.resources.settings).await?;
        self.steward.stored.replace(copy.clone());
        let mut catalog = copy.unwrap_or_default();
        let mnodes = catalog.hosts(VgroupId::MNODE);
        if mnodes.contains(&self.dnode()) {
            match self.replicas.open_mnode(&catalog).await {
                Err(cause) if mnodes.len() == 1 => return Err(cause),
                _ => catalog = self.newest_catalog(catalog),
            }
        }
        self.adopt(catalog).await?;
        if self.common.is_new_member {
            // So that whoever finds the node serving also finds it in SHOW DNODES.
            self.report().await;
        }
        Ok(())
    }

    pub(super) async fn run_steward(self: Rc<Self>) {
        for round in 0_u64.. {
            self.steward.meter.sample(self.clock().now_ms(), &self.resources, &self.common.meters).await;
            if self.catalog().nodes.dnodes.len() > 1 {
                // A report must not wait for the one before, which may be opening many vnodes.
                let shard = self.clone();
                spawn(Queue::Commit, async move { shard.report().await }).detach();
            }
            if let Ok(mnode) = self.replicas.mnode() {
                mnode.tick(&self);
            }
            if round.is_multiple_of(2) {
                let shard = self.clone();
                spawn(Queue::Commit, async move { shard.tidy().await }).detach();
            }
            self.clock().sleep(REPORT_PERIOD).await;
        }
    }

    /// No step is needed for correctness, and each is tried again soon.
    async fn tidy(&self) {
        let _turn = self.steward.turn.take().await;
        self.store_copy(&self.catalog()).await.ok();
        if self.steward.has_strays.get() {
            self.remove_strays(&self.catalog()).await.ok();
        }
        spare::replenish(&*self.resources.disk, &self.resources.settings).await.ok();
    }

    /// Returns once the catalogue is known to be current, or no mnode can be asked.
    pub(super) async fn refresh(self: &Rc<Self>) {
        let _turn = self.steward.refresh_turn.take().await;
        while self.must_refresh() {
            self.report().await;
            if self.must_refresh() {
                self.clock().sleep(REPORT_PERIOD / 10).await;
            }
        }
    }

    pub(crate) fn describe(&self) -> DnodeStatus {
        let standing = self.replicas.group(VgroupId::MNODE).ok().map(|group| group.standing());
        DnodeStatus {
            id: self.dnode(),
            endpoint: self.common.info.endpoint.clone(),
            offline_cause: None,
            started_ms: Some(self.common.info.started_ms),
            cores: self.mailboxes.cores() as u32,
            zone: self.common.zone.clone(),
            is_compute_only: self.common.is_compute_only,
            load: self.steward.meter.load(),
            mnode: standing.map(|standing| (standing.role, standing.role_since_ms)),
        }
    }

    async fn report(self: &Rc<Self>) {
        let (lease, began_ms) = (&self.common.lease, self.clock().now_ms());
        let demands = match timeout(self.clock(), REPORT_PERIOD / 5, self.ask_cores(OfCore::Demands)).await {
            Some(Ok(Reply::Demands(demands))) => demands,
            _ => Vec::new(),
        };
        let request =
            |_| Request::Mnode(OfMnode::Report(self.describe().into(), self.catalog().version, demands.clone()));
        let answer =
            timeout(self.clock(), REPORT_PATIENCE, self.ask_leader(VgroupId::MNODE, REPORT_PATIENCE / 2, request))
                .await;
        let cause = match answer.unwrap_or_else(|| bail!(UNAVAILABLE, "no mnode answers")) {
            Ok(Reply::Edition(edition)) => match self.catch_up(edition).await {
                Ok(()) => {
                    lease.current_until_ms.fetch_max(began_ms + LEASE_MS, Relaxed);
                    if self.steward.is_cut_off.replace(false) {
                        tracing::info!("the mnode answers again");
                    }
                    return;
                }
                Err(cause) => cause,
            },
            Ok(other) => other.unexpected(),
            Err(cause) => cause,
        };
        // If it took much longer than it may, this node was paused, and the mnode has not been asked since.
        let now_ms = self.clock().now_ms();
        let may_go_on = lease.current_until_ms.load(Relaxed) > 0
            || now_ms - *self.steward.first_unanswered_ms.get_or_init(|| began_ms) >= FIRST_ANSWER_PATIENCE_MS;
        if now_ms - began_ms < LEASE_MS && may_go_on {
            lease.excused_until_ms.fetch_max(now_ms + LEASE_MS, Relaxed);
            if !self.is_catalog_current() && !self.steward.is_cut_off.replace(true) {
                tracing::warn!("this node goes on with the catalogue that it has: {cause}");
            }
        }
        if !self.steward.is_gossiping.replace(true) {
            spawn(Queue::Commit, self.clone().gossip()).detach();
        }
    }

    /// Looks for nodes that have moved, and for a catalogue that names other mnodes.
    async fn gossip(self: Rc<Self>) {
        let doorkeeper = &self.common.doorkeeper;
        join_all(self.common.seeds.iter().map(|seed| doorkeeper.dial(seed, self.clock()))).await;
        let mut others: Vec<DnodeId> = self.catalog().nodes.dnodes.keys().copied().collect();
        others.extend(doorkeeper.book.cards().iter().map(|card| card.dnode));
        others.retain(|&other| other != self.dnode());
        others.sort();
        others.dedup();
        let ask = async |other: DnodeId| {
            if let Some(Ok(Reply::Gossip(edition, cards))) =
                timeout(self.clock(), REPORT_PATIENCE, self.call(other, Request::Node(OfNode::Gossip))).await
            {
                cards.into_iter().for_each(|card| doorkeeper.book.hear_of(card));
                self.catch_up(edition).await.ok();
            }
        };
        join_all(others.into_iter().map(&ask)).await;
        self.steward.is_gossiping.set(false);
    }

    pub(crate) async fn catch_up(self: &Rc<Self>, Edition { source, version }: Edition) -> Result<()> {
        // Even if this core has that version, others may not before the turn ends.
        let _turn = self.steward.turn.take().await;
        let mut catalog = self.newest_catalog(self.catalog());
        if catalog.version < version {
            let malformed = |cause| error!(BAD_MESSAGE, "dnode {source} sent a malformed catalogue: {cause}");
            let request = Request::Node(OfNode::FetchCatalog(catalog.version));
            match self.call(source, request).await.map_err(Setback::into_error)? {
                Reply::Catalog(CatalogUpdate::Whole(json)) => {
                    catalog = serde_json::from_slice(&json).map_err(malformed)?
                }
                Reply::Catalog(CatalogUpdate::Records(records)) => {
                    for json in records {
                        Arc::make_mut(&mut catalog).apply(serde_json::from_slice::<Record>(&json).map_err(malformed)?);
                    }
                }
                other => return Err(other.unexpected()),
            }
        }
        if catalog.version > self.catalog().version { self.adopt(catalog).await } else { Ok(()) }
    }

    /// That one, or the catalogue of this node's mnode if that is later.
    fn newest_catalog(&self, known: Arc<Catalog>) -> Arc<Catalog> {
        let applied = self.replicas.mnode().ok().map(|mnode| mnode.catalog());
        applied.filter(|applied| applied.version > known.version).unwrap_or(known)
    }

    pub(super) fn update_after(&self, version: u64) -> CatalogUpdate {
        let catalog = self.newest_catalog(self.catalog());
        let mnode = self.replicas.mnode().ok().filter(|mnode| mnode.catalog().version == catalog.version);
        let whole = || CatalogUpdate::Whole(serde_json::to_vec(&catalog).expect("our own types are valid JSON"));
        mnode.and_then(|mnode| mnode.records_after(version)).map_or_else(whole, CatalogUpdate::Records)
    }

    async fn adopt(&self, catalog: Arc<Catalog>) -> Result<()> {
        // The copy of a new schema can wait for the next tidying. Without the rest, a restart could miss a replica.
        let stored = self.steward.stored.borrow().clone();
        if stored.is_none_or(|stored| !stored.differs_only_in_schemas(&catalog))
            && let Err(cause) = self.store_copy(&catalog).await
        {
            tracing::warn!("cannot store this node's copy of the catalogue, and will try again: {cause}");
        }
        self.common.doorkeeper.book.list(&catalog.nodes);
        self.mailboxes.order_all(Order::Open(catalog.clone())).await?;
        self.mailboxes.order_all(Order::Adopt(catalog.clone())).await?;
        if let Err(cause) = self.remove_strays(&catalog).await {
            tracing::warn!("the files of a dropped or moved replica stay for now: {cause}");
        }
        Ok(())
    }

    /// A node that has never had company needs no copy, since its own mnode always answers.
    async fn store_copy(&self, catalog: &Arc<Catalog>) -> Result<()> {
        let stored_version = self.steward.stored.borrow().as_ref().map(|stored| stored.version);
        if stored_version.map_or(catalog.nodes.dnodes.len() > 1, |version| version < catalog.version) {
            catalog_files::write_copy(&*self.resources.disk, &self.resources.settings, catalog).await?;
            self.steward.stored.replace(Some(catalog.clone()));
        }
        Ok(())
    }
}
