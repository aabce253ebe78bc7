//! What the leading mnode knows of the nodes: who is online, under what load, and with which catalogue.
//!
//! None of this is logged. A new leader learns it from the next round of reports.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use tidemill_core::catalog::{CatalogChange, Dnode, Host, NodeChange};
use tidemill_core::runtime::{self, Queue, spawn, timeout};
use tidemill_core::{DnodeId, Result, bail};
use tidemill_sql::DnodeStatus;

use super::Mnode;
use crate::replica::{Attempt, Setback, Ticket};
use crate::request::{OfNode, Reply, Request};
use crate::shard::{LEASE_MS, Shard};

const OFFLINE_AFTER_MS: i64 = 3000;
/// Every node that is online reports within this long of an election, or of its CREATE DNODE.
const ROLL_CALL_MS: i64 = 1500;
const ROLL_CALL_PERIOD: Duration = Duration::from_millis(20);
/// A replica goes only where it leaves this many times the room at which writes stop.
const RESERVES_KEPT_FREE: u64 = 2;
/// Of each core.
const BUSY_PERCENT: u32 = 90;

#[derive(Default)]
pub(super) struct Roster {
    reports: RefCell<BTreeMap<DnodeId, Report>>,
    /// The nodes whose new endpoint is being logged.
    locating: RefCell<BTreeSet<DnodeId>>,
}

struct Report {
    heard_ms: i64,
    status: DnodeStatus,
    /// Of its catalogue.
    version: u64,
}

impl Mnode {
    pub(super) fn hear(self: &Rc<Self>, shard: &Rc<Shard>, status: DnodeStatus, version: u64) -> Result<()> {
        let (id, endpoint, zone, catalog) = (status.id, status.endpoint.clone(), status.zone.clone(), self.catalog());
        let listed = catalog.nodes.dnode(id)?;
        self.roster.reports.borrow_mut().insert(id, Report { heard_ms: self.site.now_ms(), status, version });
        if (!listed.has_joined || listed.endpoint != endpoint || listed.zone != zone)
            && self.roster.locating.borrow_mut().insert(id)
        {
            let (mnode, shard, change) =
                (self.clone(), shard.clone(), CatalogChange::Nodes(NodeChange::Locate(id, endpoint, zone)));
            let locate = async move {
                mnode.change(&shard, change, Attempt::first(Ticket(mnode.site.random()))).await.ok();
                mnode.roster.locating.borrow_mut().remove(&id);
            };
            spawn(Queue::Commit, locate).detach();
        }
        Ok(())
    }

    /// A newcomer need not spell its endpoint as CREATE DNODE did, as long as both mean one address.
    pub(super) async fn admit(&self, endpoint: &str) -> Result<Reply> {
        let catalog = self.catalog();
        let mut found = catalog.nodes.find(endpoint);
        for (&id, awaited) in catalog.nodes.dnodes.iter().filter(|(_, dnode)| !dnode.has_joined) {
            if found.is_none() && is_same_address(&awaited.endpoint, endpoint).await {
                found = Some(id);
            }
        }
        match found {
            None => bail!(NO_SUCH_DNODE, "run CREATE DNODE '{endpoint}' on the cluster"),
            Some(id) if catalog.nodes.dnodes[&id].has_joined => bail!(
                DNODE_EXISTS,
                "{endpoint} is dnode {id}, which has another data folder; start it on that one or, if that is lost, run \
                 RESTORE DNODE {id}"
            ),
            Some(id) => Ok(Reply::Admitted(id, serde_json::to_vec(&catalog).expect("our own types are valid JSON"))),
        }
    }

    /// Gives nodes that may be about to report the time to do so, lest they be taken for offline.
    pub(super) async fn await_roll_call(&self, with_newcomers: bool) {
        let is_awaited = |(&id, dnode): (&DnodeId, &Dnode)| {
            let since_ms = match dnode.has_joined {
                true => self.group.standing().role_since_ms,
                false if with_newcomers => dnode.created_ms,
                false => 0,
            };
            self.site.now_ms().abs_diff(since_ms) < ROLL_CALL_MS as u64 && !self.is_online(id)
        };
        while self.catalog().nodes.dnodes.iter().any(is_awaited) {
            self.site.resources.clock.sleep(ROLL_CALL_PERIOD).await;
        }
    }

    fn is_online(&self, id: DnodeId) -> bool {
        let is_recent = |report: &Report| self.site.now_ms() - report.heard_ms < OFFLINE_AFTER_MS;
        id == self.site.dnode || self.roster.reports.borrow().get(&id).is_some_and(is_recent)
    }

    /// As far as this leader knows: it cannot tell what others heard before its election.
    pub(super) fn offline_for(&self, id: DnodeId) -> Option<Duration> {
        let heard_ms = self.roster.reports.borrow().get(&id).map_or(0, |report| report.heard_ms);
        let silent_ms = self.site.now_ms() - heard_ms.max(self.group.standing().role_since_ms);
        (!self.is_online(id) && silent_ms >= OFFLINE_AFTER_MS).then(|| Duration::from_millis(silent_ms as u64))
    }

    pub(super) fn online(&self, shard: &Shard) -> Vec<Host> {
        let kept_bytes = RESERVES_KEPT_FREE * self.site.resources.settings.disk_reserve_bytes;
        let host = |DnodeStatus { id, cores, zone, is_compute_only, load, .. }| {
            let (room_bytes, is_busy) =
                (load.disk_free_bytes.saturating_sub(kept_bytes), load.cpu_percent > BUSY_PERCENT * cores);
            Host { id, cores, zone, is_compute_only, room_bytes, is_busy }
        };
        self.survey(shard).into_iter().filter(|status| status.offline_cause.is_none()).map(host).collect()
    }

    pub(super) fn survey(&self, shard: &Shard) -> Vec<DnodeStatus> {
        let reports = self.roster.reports.borrow();
        let status = |(&id, dnode): (&DnodeId, &Dnode)| {
            let report = reports.get(&id);
            let cause = match report {
                _ if id == self.site.dnode => return shard.describe(),
                Some(report) if self.is_online(id) => return report.status.clone(),
                _ if !dnode.has_joined => "it has not joined; start it on an empty folder, with --first-ep".to_owned(),
                Some(report) => format!("silent for {} s", (self.site.now_ms() - report.heard_ms) / 1000),
                None => shard.peers().trouble(id).unwrap_or_else(|| "it has not reported".to_owned()),
            };
            let started_ms = report.and_then(|report| report.status.started_ms);
            DnodeStatus {
                id,
                endpoint: dnode.endpoint.clone(),
                offline_cause: Some(cause),
                started_ms,
                zone: dnode.zone.clone(),
                ..Default::default()
            }
        };
        self.catalog().nodes.dnodes.iter().map(status).collect()
    }

    /// Returns once every node has the newest catalogue, or knows that it may not.
    pub(super) async fn publish(&self, shard: &Rc<Shard>) -> Result<(), Setback> {
        let (edition, elected_ms) = (self.edition(), self.group.standing().role_since_ms);
        let tell = async |id: DnodeId| {
            let report = self.roster.reports.borrow().get(&id).map(|report| (report.heard_ms, report.version));
            let (heard_ms, version) = report.unwrap_or_default();
            // An earlier leader may have granted a lease just before the election.
            let lease_ms = (heard_ms.max(elected_ms) + LEASE_MS - self.site.now_ms()).clamp(0, LEASE_MS);
            if version >= edition.version || lease_ms == 0 {
                return;
            }
            let call = shard.call(id, Request::Node(OfNode::CatchUp(edition)));
            if let Some(Ok(_)) = timeout(shard.clock(), Duration::from_millis(lease_ms as u64), call).await {
                self.roster
                    .reports
                    .borrow_mut()
                    .entry(id)
                    .and_modify(|report| report.version = report.version.max(edition.version));
            }
        };
        let catalog = self.catalog();
        let others = catalog
            .nodes
            .dnodes
            .iter()
            .filter(|&(&id, dnode)| id != self.site.dnode && (dnode.has_joined || self.is_online(id)));
        let (here, _) =
            futures_lite::future::zip(shard.catch_up(edition), join_all(others.map(|(&id, _)| tell(id)))).await;
        Ok(here?)
    }
}

async fn is_same_address(one: &str, other: &str) -> bool {
    let (one, other) = futures_lite::future::zip(runtime::resolve(one), runtime::resolve(other)).await;
    matches!((one, other), (Ok(one), Ok(other)) if one.iter().any(|address| other.contains(address)))
}
