//! A consumer on the native port. It lasts as long as its connection.

use std::rc::Rc;
use std::time::Duration;

use tidemill_core::runtime::Clock;
use tidemill_core::{Result, VgroupId, bail};
use tidemill_net::native::Reply;
use tidemill_net::native::topic::{self, Call, Share, Subscribe};
use tidemill_sql::Session;
use tidemill_sql::topic::{Block, statement};

use super::{BEAT, Consumer, Content, Message, POLL_INTERVAL_MAX_MS, SESSION_TIMEOUT_MS, Settings, Start};

const NOTICES_PER_MESSAGE: usize = 1000;

#[derive(Default)]
pub struct Subscription(Option<Consumer>);

impl Subscription {
    /// Keeps the consumer in its group, and never returns. Safe to drop.
    pub async fn attend<T>(&mut self) -> T {
        let Some(consumer) = &mut self.0 else { return std::future::pending().await };
        loop {
            consumer.keep_alive().await;
            consumer.clock.sleep(BEAT).await;
        }
    }

    pub async fn end(&mut self) {
        if let Some(mut consumer) = self.0.take() {
            consumer.leave().await;
        }
    }

    pub async fn answer(&mut self, session: &Session, clock: &Rc<dyn Clock>, call: Call) -> Result<Reply> {
        match (call, &mut self.0) {
            (Call::Subscribe(subscribe), None) => self.subscribe(session, clock, *subscribe).await?,
            (Call::Subscribe(_), Some(_)) => bail!(INVALID_OPERATION, "this connection has a subscription already"),
            (_, None) => bail!(INVALID_OPERATION, "this connection has no subscription; subscribe first"),
            // A longer wait would keep the node from noticing that it is stopping, or that the client has gone.
            (Call::Poll { wait_ms }, Some(consumer)) => {
                let message = consumer.poll(Some(Duration::from_millis(wait_ms.into()).min(BEAT))).await?;
                return Ok(message.map_or(Reply::End, |message| Reply::Delivery(delivery(message).into())));
            }
            (Call::Commit, Some(consumer)) => consumer.commit().await?,
            (Call::Seek(seek), Some(consumer)) => {
                consumer.seek(&seek.topic, VgroupId(seek.vgroup), seek.offset.try_into().unwrap_or(i64::MAX)).await?
            }
            (Call::Assignment, Some(consumer)) => {
                let mut shares = Vec::new();
                for (_, topic) in &consumer.topics {
                    shares.extend(consumer.assignment(topic).await?.into_iter().map(|(vgroup, position, log)| {
                        let (vgroup, offset, begin, end) = (vgroup.0, position.0, log.begin.0, log.end.0);
                        Share { topic: topic.clone(), vgroup, offset, begin, end }
                    }));
                }
                return Ok(Reply::Assignment(shares.into()));
            }
        }
        Ok(Reply::End)
    }

    async fn subscribe(&mut self, session: &Session, clock: &Rc<dyn Clock>, subscribe: Subscribe) -> Result<()> {
        let Subscribe { topics, group, client_id, start } = subscribe;
        let start = match start {
            topic::Start::Latest => Start::Latest,
            topic::Start::Earliest => Start::Earliest,
            topic::Start::Stored => Start::Stored,
        };
        let settings = Settings {
            group,
            client_id,
            start,
            session_timeout_ms: SESSION_TIMEOUT_MS,
            poll_interval_max_ms: POLL_INTERVAL_MAX_MS,
            notices_per_message: NOTICES_PER_MESSAGE,
        };
        let consumer = Consumer::new(session.clone(), clock.clone(), settings, &topics).await?;
        let joined = self.0.insert(consumer).rebalance().await;
        if joined.is_err() {
            self.end().await;
        }
        joined
    }
}

fn delivery(Message { topic: open, vgroup, from, content }: Message) -> topic::Delivery {
    let content = match content {
        Content::Rows(Block { fields, batch, tables }) => {
            let heading = tidemill_net::native::Heading { fields, precision: open.database.options.precision };
            topic::Content::Rows { heading, rows: batch, tables }
        }
        Content::Notices(notices) => topic::Content::Statements(notices.iter().map(statement).collect()),
    };
    let (topic, database) = (open.topic.name.clone(), open.database.name.clone());
    topic::Delivery { topic, database, vgroup: vgroup.0, offset: from.index.0, content }
}
