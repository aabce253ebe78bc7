//! Commits a consumer's positions to the catalogue, and moves them where the client asks.

use tidemill_core::catalog::CatalogChange;
use tidemill_core::catalog::topic::{Offset, Position, TopicChange};
use tidemill_core::{LogIndex, Result, VgroupId, bail, error};
use tidemill_sql::topic::{LogReply, LogRequest};

use super::{Consumer, Lane};

impl Consumer {
    /// Commits all that has been handed out.
    pub(super) async fn commit(&mut self) -> Result<()> {
        self.commit_lanes(|_| true).await
    }

    pub(super) async fn commit_lanes(&mut self, is_chosen: fn(&Lane) -> bool) -> Result<()> {
        let moved = self.lanes.iter().filter(|lane| is_chosen(lane) && lane.position != lane.committed);
        let offsets = moved.map(|lane| Offset { topic: lane.share.0, vgroup: lane.share.1, position: lane.position });
        self.store(offsets.collect()).await?;
        for lane in self.lanes.iter_mut().filter(|lane| is_chosen(lane)) {
            (lane.committed, lane.is_owed) = (lane.position, false);
        }
        Ok(())
    }

    pub(super) async fn store(&self, offsets: Vec<Offset>) -> Result<()> {
        let Some(group) = self.settings.group.clone().filter(|_| !offsets.is_empty()) else { return Ok(()) };
        offsets.iter().try_for_each(|offset| self.open(offset.topic).map(drop))?;
        self.session.cluster.change_catalog(CatalogChange::Topic(TopicChange::Commit { group, offsets })).await
    }

    pub(super) async fn commit_offset(&mut self, topic: &str, vgroup: VgroupId, offset: i64) -> Result<()> {
        let (at, mut position) = self.locate(topic, vgroup, offset).await?;
        let Lane { share: (topic, _), position: reached, committed, .. } = self.lanes[at];
        // All stored rows share one offset, so naming it must not pass over those that have yet to come.
        if reached.stored.is_some() && reached.index == position.index {
            position = committed;
        }
        self.store(vec![Offset { topic, vgroup, position }]).await?;
        (self.lanes[at].committed, self.lanes[at].is_owed) = (position, position != reached);
        Ok(())
    }

    pub(super) async fn seek(&mut self, topic: &str, vgroup: VgroupId, offset: i64) -> Result<()> {
        let (at, position) = self.locate(topic, vgroup, offset).await?;
        self.lanes[at].move_to(position);
        self.lanes[at].is_owed = true;
        Ok(())
    }

    /// Checks an offset that the client names.
    async fn locate(&self, topic: &str, vgroup: VgroupId, offset: i64) -> Result<(usize, Position)> {
        let lane = self.lane(topic, vgroup)?;
        let (begin, end) = match vgroup {
            VgroupId::MNODE => (LogIndex(0), self.lanes[lane].position.index),
            _ => self.log(vgroup, LogRequest::Bounds).await.map(|log| (log.begin, log.end))?,
        };
        match u64::try_from(offset).map(LogIndex) {
            Ok(index) if (begin..=end).contains(&index) => Ok((lane, index.into())),
            _ => bail!(OUT_OF_RANGE, "vgroup {vgroup} has no offset {offset}; give {begin} to {end}"),
        }
    }

    fn lane(&self, topic: &str, vgroup: VgroupId) -> Result<usize> {
        let share = (self.open_named(topic)?.topic.id, vgroup);
        self.lanes.iter().position(|lane| lane.share == share).ok_or_else(|| {
            error!(BAD_PARAMETER, "vgroup {vgroup} of `{topic}` is not assigned to this consumer; see its assignment")
        })
    }

    pub(super) fn position(&self, topic: &str, vgroup: VgroupId) -> Result<LogIndex> {
        Ok(self.lanes[self.lane(topic, vgroup)?].position.index)
    }

    pub(super) fn committed(&self, topic: &str, vgroup: VgroupId) -> Result<Option<LogIndex>> {
        let open = self.open_named(topic)?;
        Ok(self.settings.group.as_ref().and_then(|group| open.topic.committed(group, vgroup)).map(|it| it.index))
    }

    /// Each vgroup that it has of the topic, with its position and the bounds of its log.
    pub(super) async fn assignment(&self, topic: &str) -> Result<Vec<(VgroupId, LogIndex, LogReply)>> {
        let (id, mut all) = (self.open_named(topic)?.topic.id, Vec::new());
        for lane in self.lanes.iter().filter(|lane| lane.share.0 == id && !lane.is_of_supertables()) {
            all.push((lane.share.1, lane.position.index, self.log(lane.share.1, LogRequest::Bounds).await?));
        }
        all.sort_by_key(|&(vgroup, ..)| vgroup);
        Ok(all)
    }
}
