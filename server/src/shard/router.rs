//! Takes a request to the replica that can answer it, on this node or another, and tries again through elections.
//!
//! Invariant: all tries at one change bear one ticket, and say whether an earlier one is in doubt, so a leader never
//! applies it twice.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;
use futures_lite::FutureExt;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tidemill_core::catalog::Catalog;
use tidemill_core::frame::Frame;
use tidemill_core::mutation::{Applied, Mutation};
use tidemill_core::runtime::timeout;
use tidemill_core::{Code, DnodeId, Error, Result, VgroupId, error};

use super::Shard;
use crate::mailbox::Letter;
use crate::metrics;
use crate::peer::{Item, Lane};
use crate::replica::{Attempt, Setback, Ticket, group_name};
use crate::request::{OfLeader, OfMnode, OfNode, OfReplica, Reply, Request};

/// How long a group may be without a leader before its requests fail. Several elections fit in it.
pub const PATIENCE: Duration = Duration::from_secs(7);
const RETRY_PERIOD: Duration = Duration::from_millis(25);
/// While an answer is this late, the other replicas are asked who leads.
const DOUBT_PERIOD: Duration = Duration::from_millis(200);

/// What one core knows of where groups are.
#[derive(Default)]
pub(super) struct Routes {
    /// From the catalogue, as they are asked for.
    hosts: RefCell<AHashMap<VgroupId, Rc<[DnodeId]>>>,
    /// Whoever answered last.
    leaders: RefCell<AHashMap<VgroupId, DnodeId>>,
}

impl Routes {
    pub fn forget_hosts(&self) {
        let hosts = self.hosts.take();
        self.leaders.borrow_mut().retain(|group, _| hosts.contains_key(group));
    }
}

impl Shard {
    /// Fails for a vgroup that has been dropped or split.
    pub(crate) fn hosts(&self, group: VgroupId) -> Result<Rc<[DnodeId]>> {
        let mut known = self.routes.hosts.borrow_mut();
        let hosts = known.entry(group).or_insert_with(|| self.catalog().hosts(group).into());
        if hosts.is_empty() { Err(dropped(&self.catalog(), group)) } else { Ok(hosts.clone()) }
    }

    /// Has `attempt` try one replica after another, until the leader answers or there has been none for `patience`.
    pub(super) async fn route<T>(
        self: &Rc<Self>,
        group: VgroupId,
        patience: Duration,
        mut attempt: impl AsyncFnMut(DnodeId, Attempt) -> Result<T, Setback>,
    ) -> Result<T> {
        let (ticket, mut doubt_since_ms, mut first_setback_ms) = (Ticket(fastrand::u64(..)), None, None);
        let mut next = self.routes.leaders.borrow().get(&group).copied();
        for tries in 0_usize.. {
            let (hosts, began_ms) = (self.hosts(group)?, self.clock().now_ms());
            let target = next.filter(|next| hosts.contains(next)).unwrap_or(hosts[tries % hosts.len()]);
            let doubt_ms = doubt_since_ms.map(|since_ms: i64| began_ms.abs_diff(since_ms) as u32);
            let trying = attempt(target, Attempt { ticket, doubt_ms });
            let outcome =
                if hosts.len() == 1 { trying.await } else { trying.or(self.deposed(group, target, &hosts)).await };
            let cause;
            (next, cause) = match outcome {
                Ok(answer) => {
                    self.routes.leaders.borrow_mut().insert(group, target);
                    return Ok(answer);
                }
                Err(Setback::Failed(cause)) => return Err(cause),
                Err(Setback::Declined { cause, .. }) if cause.code == Code::SEALED => (Some(target), cause),
                Err(Setback::Declined { leader, cause }) => (leader, cause),
                Err(Setback::InDoubt(cause)) => {
                    doubt_since_ms.get_or_insert(began_ms);
                    (self.routes.leaders.borrow().get(&group).copied().filter(|&leader| leader != target), cause)
                }
            };
            // With no hint, go round the replicas from the one that failed.
            let after = |position: usize| hosts[(position + 1) % hosts.len()];
            let has_hint = next.is_some_and(|next| hosts.contains(&next));
            next = next.filter(|_| has_hint).or(hosts.iter().position(|&host| host == target).map(after));
            let now_ms = self.clock().now_ms();
            let waited_ms = now_ms.abs_diff(*first_setback_ms.get_or_insert(now_ms.min(began_ms + 1000)));
            if waited_ms >= patience.as_millis() as u64 && tries >= 2 * hosts.len() {
                return Err(self.leaderless(group, &hosts, &cause, doubt_since_ms.is_some()));
            }
            if tries >= hosts.len() {
                self.clock().sleep(RETRY_PERIOD).await;
            }
        }
        unreachable!("the tries end when patience does")
    }

    /// Ends once another replica names a new leader. A paused or cut-off node gives no other sign of having lost its place.
    async fn deposed<T>(self: &Rc<Self>, group: VgroupId, target: DnodeId, hosts: &[DnodeId]) -> Result<T, Setback> {
        loop {
            self.clock().sleep(DOUBT_PERIOD).await;
            let ask = |&host: &DnodeId| {
                timeout(self.clock(), DOUBT_PERIOD, self.call(host, Request::Replica(group, OfReplica::WhoLeads)))
            };
            let mut answers: FuturesUnordered<_> = hosts.iter().filter(|&&host| host != target).map(ask).collect();
            while let Some(answer) = answers.next().await {
                if let Some(Ok(Reply::Leader(Some(leader)))) = answer
                    && leader != target
                {
                    self.routes.leaders.borrow_mut().insert(group, leader);
                    return Err(Setback::InDoubt(error!(
                        UNAVAILABLE,
                        "dnode {target} did not answer, and no longer leads"
                    )));
                }
            }
        }
    }

    fn leaderless(&self, group: VgroupId, hosts: &[DnodeId], cause: &Error, is_in_doubt: bool) -> Error {
        if cause.code == Code::SEALED {
            return error!(
                UNAVAILABLE,
                "vgroup {group} waits for the mnode to finish its split; see SHOW MNODES, then retry"
            );
        }
        let catalog = self.catalog();
        let owner = catalog.database_of(group).map_or_else(String::new, |database| format!(" of `{}`", database.name));
        let hosts: Vec<String> = hosts.iter().map(DnodeId::to_string).collect();
        let need = match &hosts[..] {
            [only] => format!("its only replica is on dnode {only}"),
            several => format!("it needs a majority of its replicas on dnodes {}", several.join(", ")),
        };
        let doubt = if is_in_doubt { "; a change may still take effect" } else { "" };
        error!(
            UNAVAILABLE,
            "{}{owner} has no leader: {need} ({cause}){doubt}; see SHOW DNODES, then retry",
            group_name(group)
        )
    }

    pub(crate) async fn ask_leader(
        self: &Rc<Self>,
        group: VgroupId,
        patience: Duration,
        request: impl Fn(Attempt) -> Request,
    ) -> Result<Reply> {
        self.route(group, patience, async |dnode, attempt| self.call(dnode, request(attempt)).await).await
    }

    pub(crate) async fn mutate_leader(
        self: &Rc<Self>,
        vgroup: VgroupId,
        frame: &Arc<Frame<Mutation>>,
    ) -> Result<Applied> {
        let is_in_doubt = Cell::new(false);
        let attempt = async |dnode: DnodeId, attempt: Attempt| {
            if dnode == self.dnode() {
                return self.mutate_here(vgroup, frame.clone(), attempt).await;
            }
            let item = |call| Item::Mutate { call, vgroup, attempt };
            let reply = self.peers.call(dnode, Lane::Requests, item, vec![frame.clone()]).reply().await?;
            metrics::FORWARDED_WRITES.add(1);
            applied(reply)
        };
        let noting_doubt = async |dnode, tried| {
            // The try counts as in doubt while it lasts, since it may be given up at any point.
            let was_in_doubt = is_in_doubt.replace(true);
            let outcome = attempt(dnode, tried).await;
            if let Err(Setback::Declined { cause, .. }) = &outcome {
                // A leader looks for the ticket before it looks at its seal.
                is_in_doubt.set(was_in_doubt && cause.code != Code::SEALED);
            }
            outcome
        };
        self.route(vgroup, PATIENCE, noting_doubt).await.map_err(|cause| match cause.code {
            Code::VGROUP_SPLIT if is_in_doubt.get() => error!(
                UNAVAILABLE,
                "vgroup {vgroup} was split during this change, and cannot tell whether it was made; rows are safe to send again"
            ),
            _ => cause,
        })
    }

    pub(super) async fn mutate_here(
        &self,
        vgroup: VgroupId,
        frame: Arc<Frame<Mutation>>,
        attempt: Attempt,
    ) -> Result<Applied, Setback> {
        if self.owns(vgroup) {
            return self.replicas.vnode(vgroup)?.group().propose(frame, attempt, None).await;
        }
        let letter = |reply_to| Letter::Mutate(vgroup, frame, attempt, reply_to);
        applied(self.mailboxes.ask(self.mailboxes.core_of(vgroup), letter).await?)
    }

    /// One try at one node.
    pub(crate) async fn call(self: &Rc<Self>, dnode: DnodeId, request: Request) -> Result<Reply, Setback> {
        if dnode == self.dnode() {
            return self.call_here(request).await;
        }
        let lane = match request {
            Request::Replica(_, OfReplica::Image(_))
            | Request::Node(OfNode::FetchCatalog(_))
            | Request::Mnode(OfMnode::Admit(_)) => Lane::Bulk,
            Request::Leader(
                _,
                OfLeader::FindTables(_) | OfLeader::Inherited(..) | OfLeader::ReadLog(_) | OfLeader::Changes(..),
            )
            | Request::Mnode(OfMnode::Change(..)) => Lane::Requests,
            _ => Lane::Control,
        };
        self.peers.call(dnode, lane, |call| Item::Request { call, request }, Vec::new()).reply().await
    }

    pub(super) async fn call_here(self: &Rc<Self>, request: Request) -> Result<Reply, Setback> {
        match request {
            // This one changes nothing, so it needs no task of its own to see it through.
            Request::Leader(group, request) if self.owns(group) => self.answer_as_leader(group, request).await,
            _ => {
                self.mailboxes
                    .ask(self.mailboxes.core_of(request.group()), |to| Letter::Call(Frame::new(&request), to))
                    .await
            }
        }
    }
}

fn applied(reply: Reply) -> Result<Applied, Setback> {
    if let Reply::Applied(applied) = reply { Ok(applied) } else { Err(reply.unexpected().into()) }
}

/// Why the catalogue has no such vgroup.
pub(super) fn dropped(catalog: &Catalog, vgroup: VgroupId) -> Error {
    match catalog.heirs(vgroup).next() {
        Some(_) => error!(VGROUP_SPLIT, "vgroup {vgroup} was split meanwhile; retry"),
        None => error!(NO_SUCH_DATABASE, "the database of vgroup {vgroup} was dropped meanwhile"),
    }
}
