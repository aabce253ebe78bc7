//! One member of a consumer group, kept by the node that its client is connected to.
//!
//! Invariant: a position passes an entry only as that entry's rows are handed out, and only positions are committed
//! unless the client names an offset. So whatever happens, every row is handed out at least once.

use std::rc::Rc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tidemill_core::catalog::CatalogChange;
use tidemill_core::catalog::topic::{Offset, TopicChange};
use tidemill_core::runtime::{Clock, timeout};
use tidemill_core::schema::check_name;
use tidemill_core::{Code, LogIndex, Result, VgroupId, bail, error, limits};
use tidemill_sql::Session;
use tidemill_sql::topic::{Block, GroupRequest, LogReply, LogRequest, Member, OpenTopic, Share};

/// How often the mnode hears of a consumer.
pub const BEAT: Duration = Duration::from_millis(500);
/// How often a group's offsets pass over entries that held nothing for it, lest the log leave them behind.
const SKIP_PERIOD_MS: u64 = 10_000;

/// Where a group starts in a vgroup for which it has no offset.
#[derive(Clone, Copy)]
pub enum Start {
    Earliest,
    Latest,
    Refuse,
}

#[derive(Clone)]
pub struct Settings {
    pub group: String,
    pub client_id: String,
    pub start: Start,
    pub session_timeout_ms: u32,
    pub poll_interval_max_ms: u32,
}

/// A share that this consumer has.
struct Lane {
    share: Share,
    position: LogIndex,
    committed: LogIndex,
    /// Whether the client has been given rows, or has moved the position, since the commit.
    is_owed: bool,
    may_have_more: bool,
}

pub struct Message {
    pub topic: OpenTopic,
    pub vgroup: VgroupId,
    /// Seeking here gives these rows again.
    pub offset: LogIndex,
    pub blocks: Vec<Block>,
}

pub struct Consumer {
    session: Session,
    clock: Rc<dyn Clock>,
    settings: Settings,
    id: u64,
    topics: Vec<(u64, String)>,
    /// In the order in which they are next read.
    lanes: Vec<Lane>,
    subscribed_ms: i64,
    polled_ms: i64,
    renewed_ms: i64,
    rebalanced_ms: i64,
    skipped_ms: i64,
}

impl Consumer {
    /// It is no member until it has rebalanced.
    pub async fn new(session: Session, clock: Rc<dyn Clock>, settings: Settings, names: &[String]) -> Result<Self> {
        check_name("consumer group", &settings.group, limits::TABLE_NAME_BYTES_MAX)?;
        if names.is_empty() {
            bail!(BAD_PARAMETER, "a subscription needs at least one topic; SHOW TOPICS lists them");
        }
        session.cluster.refresh_catalog().await;
        let open = |name: &String| session.open_topic(name).map(|open| (open.topic.id, name.clone()));
        let mut topics = names.iter().map(open).collect::<Result<Vec<_>>>()?;
        topics.sort();
        topics.dedup();
        let now_ms = clock.now_ms();
        Ok(Self {
            session,
            clock,
            settings,
            id: fastrand::u64(..),
            topics,
            lanes: Vec::new(),
            subscribed_ms: now_ms,
            polled_ms: now_ms,
            renewed_ms: 0,
            rebalanced_ms: 0,
            skipped_ms: now_ms,
        })
    }

    pub fn topics(&self) -> impl Iterator<Item = &str> {
        self.topics.iter().map(|(_, name)| name.as_str())
    }

    fn open(&self, id: u64) -> Result<OpenTopic> {
        let (_, name) = self.topics.iter().find(|(known, _)| *known == id).expect("shares are of subscribed topics");
        let open = Some(self.session.open_topic(name)?).filter(|open| open.topic.id == id);
        open.ok_or_else(|| error!(NO_SUCH_TOPIC, "topic `{name}` was dropped and made anew; subscribe again"))
    }

    fn open_named(&self, name: &str) -> Result<OpenTopic> {
        match self.topics.iter().find(|(_, known)| known == name) {
            Some(&(id, _)) => self.open(id),
            None => bail!(NO_SUCH_TOPIC, "this consumer has not subscribed to `{name:.200}`"),
        }
    }

    fn since(&self, then_ms: i64) -> u64 {
        self.clock.now_ms().abs_diff(then_ms)
    }

    fn member(&self) -> Member {
        Member {
            id: self.id,
            group: self.settings.group.clone(),
            client_id: self.settings.client_id.clone(),
            user: self.session.user.name().to_owned(),
            address: self.session.client.clone(),
            topics: self.topics.iter().map(|&(id, _)| id).collect(),
            shares: self.lanes.iter().map(|lane| lane.share).collect(),
            session_timeout_ms: self.settings.session_timeout_ms,
            subscribed_ms: self.subscribed_ms,
            polled_ms: self.polled_ms,
        }
    }

    async fn log(&self, vgroup: VgroupId, request: LogRequest) -> Result<LogReply> {
        self.session.cluster.read_log(vgroup, request).await
    }

    /// Call it every [`BEAT`] between polls. A failure shows at the next poll.
    pub async fn keep_alive(&mut self) {
        if self.since(self.polled_ms) >= self.settings.poll_interval_max_ms.into() {
            if self.renewed_ms != 0 {
                self.leave().await;
            }
        } else if self.since(self.renewed_ms) >= BEAT.as_millis() as u64 {
            let renew = self.session.cluster.ask_groups(GroupRequest::Renew(self.member()));
            if let Some(Ok(reply)) = timeout(&*self.clock, 2 * BEAT, renew).await {
                self.lanes.retain(|lane| reply.shares.iter().any(|(share, _)| *share == lane.share));
            }
            self.renewed_ms = self.clock.now_ms();
        }
    }

    /// The next poll joins again. If the mnode does not hear of it, the session times out.
    pub async fn leave(&mut self) {
        (self.lanes, self.renewed_ms, self.rebalanced_ms) = (Vec::new(), 0, 0);
        timeout(&*self.clock, 2 * BEAT, self.session.cluster.ask_groups(GroupRequest::Leave(self.id))).await;
    }

    /// Shares change hands only here, when the client is done with its last message.
    pub async fn rebalance(&mut self) -> Result<()> {
        self.topics.iter().try_for_each(|&(id, _)| self.open(id).map(drop))?;
        let shares = self.session.cluster.ask_groups(GroupRequest::Rebalance(self.member())).await?.shares;
        self.lanes.retain(|lane| shares.iter().any(|(share, _)| *share == lane.share));
        let (mut gained, mut starts) = (Vec::new(), Vec::new());
        for (share @ (topic, vgroup), committed) in shares {
            if self.lanes.iter().all(|lane| lane.share != share) {
                let index = if let Some(index) = committed { index } else { self.first_offset(vgroup).await? };
                starts.extend(committed.is_none().then_some(Offset { topic, vgroup, index }));
                gained.push(Lane { share, position: index, committed: index, is_owed: false, may_have_more: true });
            }
        }
        // Otherwise the next member would start from a later "latest".
        self.store(starts).await?;
        self.lanes.extend(gained);
        self.lanes.iter_mut().for_each(|lane| lane.may_have_more = true);
        (self.renewed_ms, self.rebalanced_ms) = (self.clock.now_ms(), self.clock.now_ms());
        if self.since(self.skipped_ms) >= SKIP_PERIOD_MS {
            self.skipped_ms = self.clock.now_ms();
            self.commit_lanes(|lane| !lane.is_owed).await?;
        }
        Ok(())
    }

    async fn first_offset(&self, vgroup: VgroupId) -> Result<LogIndex> {
        let log = self.log(vgroup, LogRequest::Bounds).await?;
        match self.settings.start {
            Start::Earliest => Ok(log.begin),
            Start::Latest => Ok(log.end),
            Start::Refuse => {
                bail!(
                    BAD_PARAMETER,
                    "the group has no offset in vgroup {vgroup}; set auto.offset.reset to earliest or latest"
                )
            }
        }
    }

    /// Waits for rows, for ever if `wait` is `None`. Dropping the future loses nothing.
    pub async fn poll(&mut self, wait: Option<Duration>) -> Result<Option<Message>> {
        let (started_ms, mut reads) = (self.clock.now_ms(), 0);
        loop {
            self.polled_ms = self.clock.now_ms();
            if self.since(self.rebalanced_ms) >= BEAT.as_millis() as u64 {
                self.rebalance().await?;
            }
            let left = wait.map_or(BEAT, |wait| wait.saturating_sub(Duration::from_millis(self.since(started_ms))));
            // Even a poll that does not wait looks at every share.
            if left.is_zero() && reads >= self.lanes.len() {
                return Ok(None);
            }
            match self.lanes.iter().position(|lane| lane.may_have_more || left.is_zero()) {
                Some(next) => {
                    self.lanes.rotate_left(next + 1);
                    reads += 1;
                    if let Some(message) = self.read(self.lanes.len() - 1).await? {
                        return Ok(Some(message));
                    }
                }
                None => self.await_write(left.min(BEAT)).await?,
            }
        }
    }

    async fn read(&mut self, lane: usize) -> Result<Option<Message>> {
        let Lane { share: (topic, vgroup), position: offset, .. } = self.lanes[lane];
        let topic = self.open(topic)?;
        let reply = self.log(vgroup, LogRequest::Read(offset, topic.plan(&self.session)?)).await;
        let LogReply { end, last, blocks, .. } = reply.map_err(|mut error| {
            if error.code == Code::OUT_OF_RANGE {
                error.message += "; the rows between are gone from it, so seek past them, and raise WAL_RETENTION_SIZE";
            }
            error
        })?;
        let lane = &mut self.lanes[lane];
        (lane.position, lane.may_have_more) = (last, last < end);
        lane.is_owed |= !blocks.is_empty();
        Ok((!blocks.is_empty()).then_some(Message { topic, vgroup, offset, blocks }))
    }

    async fn await_write(&mut self, wait: Duration) -> Result<()> {
        let (cluster, wait_ms) = (self.session.cluster.clone(), wait.as_millis() as u32);
        let watch = async |lane: &mut Lane| {
            let log = cluster.read_log(lane.share.1, LogRequest::Await(lane.position, wait_ms)).await?;
            lane.may_have_more = log.end > lane.position;
            Ok(())
        };
        let mut watches: FuturesUnordered<_> = self.lanes.iter_mut().map(&watch).collect();
        if watches.is_empty() {
            self.clock.sleep(wait).await;
        }
        watches.next().await.unwrap_or(Ok(()))
    }

    /// Takes back the newest message, which the client did not get.
    pub fn unread(&mut self, message: &Message) {
        if let Some(lane) = self.lanes.iter_mut().find(|lane| lane.share == (message.topic.topic.id, message.vgroup)) {
            (lane.position, lane.may_have_more) = (message.offset, true);
        }
    }

    /// Commits all that has been handed out.
    pub async fn commit(&mut self) -> Result<()> {
        self.commit_lanes(|_| true).await
    }

    async fn commit_lanes(&mut self, is_chosen: fn(&Lane) -> bool) -> Result<()> {
        let moved = self.lanes.iter().filter(|lane| is_chosen(lane) && lane.position != lane.committed);
        let offsets = moved.map(|lane| Offset { topic: lane.share.0, vgroup: lane.share.1, index: lane.position });
        self.store(offsets.collect()).await?;
        for lane in self.lanes.iter_mut().filter(|lane| is_chosen(lane)) {
            (lane.committed, lane.is_owed) = (lane.position, false);
        }
        Ok(())
    }

    async fn store(&self, offsets: Vec<Offset>) -> Result<()> {
        if offsets.is_empty() {
            return Ok(());
        }
        offsets.iter().try_for_each(|offset| self.open(offset.topic).map(drop))?;
        let change = TopicChange::Commit { group: self.settings.group.clone(), offsets };
        self.session.cluster.change_catalog(CatalogChange::Topic(change)).await
    }

    pub async fn commit_offset(&mut self, topic: &str, vgroup: VgroupId, offset: i64) -> Result<()> {
        let (lane, index) = self.locate(topic, vgroup, offset).await?;
        self.store(vec![Offset { topic: self.lanes[lane].share.0, vgroup, index }]).await?;
        let lane = &mut self.lanes[lane];
        (lane.committed, lane.is_owed) = (index, index != lane.position);
        Ok(())
    }

    pub async fn seek(&mut self, topic: &str, vgroup: VgroupId, offset: i64) -> Result<()> {
        let (lane, index) = self.locate(topic, vgroup, offset).await?;
        let lane = &mut self.lanes[lane];
        (lane.position, lane.is_owed, lane.may_have_more) = (index, true, true);
        Ok(())
    }

    /// Checks an offset that the client names.
    async fn locate(&self, topic: &str, vgroup: VgroupId, offset: i64) -> Result<(usize, LogIndex)> {
        let lane = self.lane(topic, vgroup)?;
        let LogReply { begin, end, .. } = self.log(vgroup, LogRequest::Bounds).await?;
        match u64::try_from(offset).map(LogIndex) {
            Ok(index) if (begin..=end).contains(&index) => Ok((lane, index)),
            _ => bail!(OUT_OF_RANGE, "vgroup {vgroup} has no offset {offset}; give {begin} to {end}"),
        }
    }

    fn lane(&self, topic: &str, vgroup: VgroupId) -> Result<usize> {
        let share = (self.open_named(topic)?.topic.id, vgroup);
        self.lanes.iter().position(|lane| lane.share == share).ok_or_else(|| {
            error!(BAD_PARAMETER, "vgroup {vgroup} of `{topic}` is not assigned to this consumer; see its assignment")
        })
    }

    pub fn position(&self, topic: &str, vgroup: VgroupId) -> Result<LogIndex> {
        Ok(self.lanes[self.lane(topic, vgroup)?].position)
    }

    pub fn committed(&self, topic: &str, vgroup: VgroupId) -> Result<Option<LogIndex>> {
        Ok(self.open_named(topic)?.topic.committed(&self.settings.group, vgroup))
    }

    /// Each vgroup that it has of the topic, with its position and the bounds of its log.
    pub async fn assignment(&self, topic: &str) -> Result<Vec<(VgroupId, LogIndex, LogReply)>> {
        let (id, mut all) = (self.open_named(topic)?.topic.id, Vec::new());
        for &Lane { share: (_, vgroup), position, .. } in self.lanes.iter().filter(|lane| lane.share.0 == id) {
            all.push((vgroup, position, self.log(vgroup, LogRequest::Bounds).await?));
        }
        all.sort_by_key(|&(vgroup, ..)| vgroup);
        Ok(all)
    }
}
