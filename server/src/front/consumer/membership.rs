//! A consumer's dealings with the mnode, which shares each topic's vgroups out among a group.

use std::time::Duration;

use tidemill_core::catalog::topic::{Cursor, Offset, Position};
use tidemill_core::runtime::timeout;
use tidemill_core::{Result, VgroupId, bail};
use tidemill_sql::topic::{GroupRequest, LogRequest, Member, Share};

use super::{BEAT, Consumer, Lane, Start};

/// How often a group's offsets pass over entries that held nothing for it, lest the log leave them behind.
const SKIP_PERIOD: Duration = Duration::from_secs(10);

impl Consumer {
    fn member(&self) -> Member {
        Member {
            id: self.id,
            group: self.settings.group.clone(),
            client_id: self.settings.client_id.clone(),
            user: self.session.user.name().to_owned(),
            address: self.session.client.clone(),
            topics: self.topics.iter().map(|&(id, _)| id).collect(),
            shares: self.lanes.iter().filter(|lane| !lane.is_of_supertables()).map(|lane| lane.share).collect(),
            session_timeout_ms: self.settings.session_timeout_ms,
            subscribed_ms: self.subscribed_ms,
            polled_ms: self.polled_ms,
        }
    }

    /// Call it every [`BEAT`] between polls. A failure shows at the next poll.
    pub(super) async fn keep_alive(&mut self) {
        let has_overslept = self.since(self.polled_ms).as_millis() >= u128::from(self.settings.poll_interval_max_ms);
        if has_overslept && self.settings.group.is_some() {
            if self.renewed_ms != 0 {
                self.leave().await;
            }
        } else if self.since(self.renewed_ms) >= BEAT {
            let renew = self.session.cluster.ask_groups(GroupRequest::Renew(self.member()));
            if let Some(Ok(reply)) = timeout(&*self.clock, 2 * BEAT, renew).await {
                let is_kept = |lane: &Lane| reply.shares.iter().any(|(share, _)| *share == lane.share);
                self.lanes.retain(|lane| lane.is_of_supertables() || is_kept(lane));
            }
            self.renewed_ms = self.clock.now_ms();
        }
    }

    /// The next poll joins again. If the mnode does not hear of it, the session times out.
    pub(super) async fn leave(&mut self) {
        (self.lanes, self.renewed_ms, self.rebalanced_ms) = (Vec::new(), 0, 0);
        timeout(&*self.clock, 2 * BEAT, self.session.cluster.ask_groups(GroupRequest::Leave(self.id))).await;
    }

    /// Shares change hands only here, when the client is done with its last message.
    pub(super) async fn rebalance(&mut self) -> Result<()> {
        let topics = self.topics.iter().map(|&(id, _)| self.open(id)).collect::<Result<Vec<_>>>()?;
        let mut shares = self.session.cluster.ask_groups(GroupRequest::Rebalance(self.member())).await?.shares;
        let catalog = self.session.cluster.catalog();
        if shares.iter().any(|&((_, vgroup), _)| catalog.database_of(vgroup).is_none()) {
            bail!(VGROUP_SPLIT, "this node and the mnode have yet to agree on a split; retry");
        }
        let with_notices = topics.iter().filter(|open| open.topic.definition.cargo.has_notices());
        shares.extend(with_notices.map(|open| ((open.topic.id, VgroupId::MNODE), Some(Position::default()))));
        let (mut gained, mut starts) = (Vec::new(), Vec::new());
        for &(share @ (topic, vgroup), committed) in &shares {
            if self.lanes.iter().all(|lane| lane.share != share) {
                let start = match committed.or(self.inherited(share)) {
                    Some(position) => position,
                    None => self.first(vgroup).await?,
                };
                starts.extend(committed.is_none().then_some(Offset { topic, vgroup, position: start }));
                let inherited = self.inherited(share).filter(|position| position.index >= start.index);
                gained.push(Lane::new(share, inherited.unwrap_or(start), start));
            }
        }
        // Otherwise the next member would start from a later "latest".
        self.store(starts).await?;
        self.lanes.retain(|lane| shares.iter().any(|(share, _)| *share == lane.share));
        self.lanes.extend(gained);
        self.lanes.iter_mut().for_each(|lane| lane.may_have_more = true);
        (self.renewed_ms, self.rebalanced_ms) = (self.clock.now_ms(), self.clock.now_ms());
        if self.since(self.skipped_ms) >= SKIP_PERIOD {
            self.skipped_ms = self.clock.now_ms();
            self.commit_lanes(|lane| !lane.is_owed).await?;
        }
        Ok(())
    }

    /// How far it had come in a vgroup that was split to make this one.
    fn inherited(&self, (topic, vgroup): Share) -> Option<Position> {
        let catalog = self.session.cluster.catalog();
        let is_ancestor = |lane: &&Lane| lane.share.0 == topic && catalog.heirs(lane.share.1).any(|it| it.id == vgroup);
        self.lanes.iter().find(is_ancestor).map(|lane| lane.position)
    }

    async fn first(&self, vgroup: VgroupId) -> Result<Position> {
        let log = self.log(vgroup, LogRequest::Bounds).await?;
        match self.settings.start {
            Start::Earliest => Ok(log.begin.into()),
            Start::Latest => Ok(log.end.into()),
            Start::Stored => Ok(Position { index: log.end, stored: Some(Cursor::default()) }),
            Start::Refuse => bail!(
                BAD_PARAMETER,
                "the group has no offset in vgroup {vgroup}; set auto.offset.reset to earliest or latest"
            ),
        }
    }
}
