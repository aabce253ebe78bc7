//! Which consumer reads which vgroup. This is soft state: after an election, members bring it back as they renew.
//!
//! Invariant: within a group, a share goes to a member only once no other has it.

use std::cell::RefCell;
use std::collections::BTreeMap;

use tidemill_core::catalog::Catalog;
use tidemill_core::{Result, bail};
use tidemill_sql::topic::{GroupReply, GroupRequest, Member, Share};

const CONSUMERS_MAX: usize = 10_000;

/// Each member by its id, and when it was last heard from.
#[derive(Default)]
pub(super) struct Groups(RefCell<BTreeMap<u64, (Member, i64)>>);

impl Groups {
    pub fn answer(&self, request: GroupRequest, catalog: &Catalog, now_ms: i64) -> Result<GroupReply> {
        let (mut members, mut reply) = (self.0.borrow_mut(), GroupReply::default());
        members.retain(|_, (member, heard_ms)| now_ms.abs_diff(*heard_ms) < member.session_timeout_ms.into());
        let rebalances = matches!(request, GroupRequest::Rebalance(_));
        match request {
            GroupRequest::List => reply.members = members.values().map(|(member, _)| member.clone()).collect(),
            GroupRequest::Leave(id) => drop(members.remove(&id)),
            GroupRequest::Renew(mut member) | GroupRequest::Rebalance(mut member) => {
                if members.remove(&member.id).is_none() && members.len() >= CONSUMERS_MAX {
                    bail!(OVERLOADED, "there are {CONSUMERS_MAX} consumers already; close some, then retry");
                }
                let peers: Vec<&Member> = members
                    .values()
                    .map(|it| &it.0)
                    .filter(|it| it.group.is_some() && it.group == member.group)
                    .collect();
                if rebalances {
                    member.shares = due(&member, &peers, catalog);
                }
                member.shares.retain(|share| peers.iter().all(|peer| !peer.shares.contains(share)));
                let committed =
                    |&(topic, vgroup): &Share| catalog.topic_by_id(topic)?.1.committed(member.group.as_ref()?, vgroup);
                reply.shares = member.shares.iter().map(|share| (*share, committed(share))).collect();
                members.insert(member.id, (member, now_ms));
            }
        }
        Ok(reply)
    }
}

/// Each topic's vgroups are dealt round its readers, oldest first.
fn due(member: &Member, peers: &[&Member], catalog: &Catalog) -> Vec<Share> {
    let mut shares = Vec::new();
    for (database, topic) in member.topics.iter().filter_map(|&id| catalog.topic_by_id(id)) {
        let others = peers.iter().filter(|peer| peer.topics.contains(&topic.id));
        let rank = others.clone().filter(|it| (it.subscribed_ms, it.id) < (member.subscribed_ms, member.id)).count();
        let vgroups = topic.vgroups(database).into_iter().skip(rank).step_by(others.count() + 1);
        shares.extend(vgroups.map(|vgroup| (topic.id, vgroup)));
    }
    shares
}
