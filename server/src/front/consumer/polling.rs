//! Reads a consumer's shares in turn, and waits for a write when none has more.
//!
//! Invariant: with META, a supertable's change is handed out before any row or child that was read under it.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tidemill_core::{Code, LogIndex, Result};
use tidemill_sql::topic::{LogReply, LogRequest, Part};

use super::{BEAT, Consumer, Content, Lane, Message};

/// While this node's catalogue is behind another's.
const CATCH_UP_PERIOD: Duration = Duration::from_millis(10);

impl Consumer {
    /// Waits for a message, for ever if `wait` is `None`. Dropping the future loses nothing.
    pub(super) async fn poll(&mut self, wait: Option<Duration>) -> Result<Option<Message>> {
        let started_ms = self.clock.now_ms();
        loop {
            match self.poll_since(started_ms, wait).await {
                Err(cause) if cause.code == Code::VGROUP_SPLIT => self.rebalanced_ms = 0,
                outcome => return outcome,
            }
            self.clock.sleep(CATCH_UP_PERIOD).await;
        }
    }

    async fn poll_since(&mut self, started_ms: i64, wait: Option<Duration>) -> Result<Option<Message>> {
        let mut reads = 0;
        loop {
            self.polled_ms = self.clock.now_ms();
            if self.since(self.rebalanced_ms) >= BEAT {
                self.rebalance().await?;
            }
            self.read_supertables()?;
            let unsent = (0..self.lanes.len()).filter(|&at| !self.lanes[at].unsent.0.is_empty());
            if let Some(lane) = unsent.max_by_key(|&at| self.lanes[at].is_of_supertables()) {
                return self.hand_out(lane).map(Some);
            }
            let left = wait.map_or(BEAT, |wait| wait.saturating_sub(self.since(started_ms)));
            // Even a poll that does not wait looks at every share.
            if left.is_zero() && reads >= self.lanes.len() {
                return Ok(None);
            }
            let is_due = |lane: &Lane| !lane.is_of_supertables() && (lane.may_have_more || left.is_zero());
            match self.lanes.iter().position(is_due) {
                Some(next) => {
                    self.lanes.rotate_left(next + 1);
                    self.read(self.lanes.len() - 1).await?;
                }
                None => self.await_write(left.min(BEAT)).await?,
            }
            reads += 1;
        }
    }

    fn hand_out(&mut self, lane: usize) -> Result<Message> {
        let topic = self.open(self.lanes[lane].share.0)?;
        let Lane { share: (_, vgroup), position, unsent: (parts, next), is_owed, .. } = &mut self.lanes[lane];
        let content = match parts.pop_front().expect("the lane has something to send") {
            Part::Rows(block) => Content::Rows(block),
            Part::Notice(first) => {
                let more = std::iter::from_fn(|| match parts.pop_front_if(|part| matches!(part, Part::Notice(_)))? {
                    Part::Notice(notice) => Some(notice),
                    Part::Rows(_) => None,
                });
                Content::Notices(std::iter::once(first).chain(more).take(self.settings.notices_per_message).collect())
            }
        };
        let from = if parts.is_empty() { std::mem::replace(position, *next) } else { *position };
        *is_owed = true;
        Ok(Message { topic, vgroup: *vgroup, from, content })
    }

    /// Takes back the newest message, which the client did not get.
    pub(super) fn unread(&mut self, message: &Message) {
        let lane = self.lanes.iter_mut().find(|lane| lane.share == (message.topic.topic.id, message.vgroup));
        lane.into_iter().for_each(|lane| lane.move_to(message.from));
    }

    async fn read(&mut self, lane: usize) -> Result<()> {
        let Lane { share: (topic, vgroup), position, .. } = self.lanes[lane];
        let open = self.open(topic)?;
        let reply = self.log(vgroup, LogRequest::Read(position, open.plan(&self.session)?)).await;
        let LogReply { end, next, parts, definitions_version, .. } = reply.map_err(|mut error| {
            if error.code == Code::OUT_OF_RANGE {
                error.message += "; the rows between are gone from it, so seek past them, and raise WAL_RETENTION_SIZE";
            }
            error
        })?;
        let is_behind = self.session.cluster.catalog().definitions_version() < definitions_version;
        if is_behind && open.topic.definition.cargo.has_notices() {
            self.clock.sleep(CATCH_UP_PERIOD).await;
            return Ok(());
        }
        let lane = &mut self.lanes[lane];
        lane.position = if parts.is_empty() { next } else { lane.position };
        (lane.unsent, lane.may_have_more) = ((parts.into(), next), next != end.into());
        Ok(())
    }

    /// Looks in the catalogue, whose versions are these lanes' offsets.
    fn read_supertables(&mut self) -> Result<()> {
        for at in 0..self.lanes.len() {
            let Lane { share: (topic, vgroup), position, ref unsent, .. } = self.lanes[at];
            if !self.lanes[at].is_of_supertables() || !unsent.0.is_empty() {
                continue;
            }
            let open = self.open(topic)?;
            // What another member has dealt with need not come again.
            let committed = self.settings.group.as_ref().and_then(|group| open.topic.committed(group, vgroup));
            let known = position.index.max(committed.unwrap_or_default().index);
            let (notices, version) = open.topic.supertable_notices(&open.database, known.0)?;
            let next = LogIndex(version).into();
            if notices.is_empty() {
                self.lanes[at].move_to(next);
                continue;
            }
            // Rows that were read before may have a column that is about to be dropped.
            let of_topic = self.lanes.iter_mut().filter(|lane| lane.share.0 == topic);
            of_topic.for_each(|lane| lane.move_to(lane.position));
            self.lanes[at].unsent = (notices.into_iter().map(Part::Notice).collect(), next);
        }
        Ok(())
    }

    async fn await_write(&mut self, wait: Duration) -> Result<()> {
        let (cluster, wait_ms) = (self.session.cluster.clone(), wait.as_millis() as u32);
        let watch = async |lane: &mut Lane| {
            let log = cluster.read_log(lane.share.1, LogRequest::Await(lane.position.index, wait_ms)).await?;
            lane.may_have_more = log.end > lane.position.index;
            Ok(())
        };
        let of_vgroups = self.lanes.iter_mut().filter(|lane| !lane.is_of_supertables());
        let mut watches: FuturesUnordered<_> = of_vgroups.map(&watch).collect();
        if watches.is_empty() {
            self.clock.sleep(wait).await;
        }
        watches.next().await.unwrap_or(Ok(()))
    }
}
