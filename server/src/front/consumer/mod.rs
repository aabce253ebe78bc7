//! One member of a consumer group, kept by the node that its client is connected to.
//!
//! Invariant: a position passes an entry only once all of that entry has been handed out, and only positions are
//! committed unless the client names an offset. So whatever happens, every row is handed out at least once.
//!
//! | File | Job |
//! |---|---|
//! | `membership` | Joining, keeping alive, and taking the shares that are due |
//! | `polling` | Reading the shares in turn, and waiting for writes |
//! | `offsets` | Committing and seeking |
//! | `native`, `tmq` | The two protocols |

mod membership;
pub mod native;
mod offsets;
mod polling;
pub mod tmq;

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use tidemill_core::catalog::topic::Position;
use tidemill_core::notice::Notice;
use tidemill_core::runtime::Clock;
use tidemill_core::schema::check_name;
use tidemill_core::{Result, VgroupId, bail, error, limits};
use tidemill_sql::Session;
use tidemill_sql::topic::{Block, LogReply, LogRequest, OpenTopic, Part, Share};

/// How often the mnode hears of a consumer.
const BEAT: Duration = Duration::from_millis(500);
const CLIENT_ID_BYTES_MAX: usize = 255;
const SESSION_TIMEOUT_MS: u32 = 12_000;
const POLL_INTERVAL_MAX_MS: u32 = 300_000;

/// Where a group starts in a vgroup for which it has no offset.
#[derive(Clone, Copy)]
enum Start {
    Earliest,
    Latest,
    /// The stored rows, and then the log from the moment when their reading began.
    Stored,
    Refuse,
}

struct Settings {
    /// Without one, the consumer has every share and commits nothing.
    group: Option<String>,
    client_id: String,
    start: Start,
    session_timeout_ms: u32,
    poll_interval_max_ms: u32,
    notices_per_message: usize,
}

/// A share that this consumer has. The mnode's stands for the changes to supertables, which every member reads.
struct Lane {
    share: Share,
    position: Position,
    committed: Position,
    /// What a read brought and the client has yet to get, and the position that follows it.
    unsent: (VecDeque<Part>, Position),
    /// Whether the client has been given rows, or has moved the position, since the commit.
    is_owed: bool,
    may_have_more: bool,
}

struct Message {
    topic: OpenTopic,
    vgroup: VgroupId,
    /// Reading from here gives it again.
    from: Position,
    content: Content,
}

enum Content {
    Rows(Block),
    Notices(Vec<Notice>),
}

struct Consumer {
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

impl Lane {
    fn new(share: Share, position: Position, committed: Position) -> Self {
        let is_owed = position != committed;
        Self { share, position, committed, unsent: (VecDeque::new(), position), is_owed, may_have_more: true }
    }

    fn move_to(&mut self, position: Position) {
        (self.position, self.unsent, self.may_have_more) = (position, (VecDeque::new(), position), true);
    }

    fn is_of_supertables(&self) -> bool {
        self.share.1 == VgroupId::MNODE
    }
}

impl Consumer {
    /// It is no member until it has rebalanced.
    async fn new(session: Session, clock: Rc<dyn Clock>, mut settings: Settings, names: &[String]) -> Result<Self> {
        settings.group.iter().try_for_each(|name| check_name("consumer group", name, limits::TABLE_NAME_BYTES_MAX))?;
        settings.client_id.truncate(settings.client_id.floor_char_boundary(CLIENT_ID_BYTES_MAX));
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

    fn since(&self, then_ms: i64) -> Duration {
        Duration::from_millis(self.clock.now_ms().abs_diff(then_ms))
    }

    async fn log(&self, vgroup: VgroupId, request: LogRequest) -> Result<LogReply> {
        self.session.cluster.read_log(vgroup, request).await
    }
}
