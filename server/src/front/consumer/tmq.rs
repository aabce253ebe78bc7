//! `/rest/tmq`: one socket is one consumer.
//!
//! Invariant: requests take effect one at a time, in the order sent. A waiting poll ends when another request comes.

use std::rc::Rc;
use std::time::Duration;

use futures_lite::FutureExt;
use futures_util::future::LocalBoxFuture;
use serde_json::{Value, json};
use tidemill_core::runtime::timeout;
use tidemill_core::{DIALECT_VERSION, Result, VgroupId, bail, error};
use tidemill_net::credentials::Credentials;
use tidemill_net::ws::notices::{self, Spelling};
use tidemill_net::ws::reply;
use tidemill_net::ws::request::Envelope;
use tidemill_net::ws::tmq::{self, Arguments, NO_OFFSET, Rows};
use tidemill_sql::expr::text;
use tidemill_sql::topic::statement;
use tungstenite::protocol::frame::coding::CloseCode;

use super::{BEAT, Consumer, Content, Message, POLL_INTERVAL_MAX_MS, SESSION_TIMEOUT_MS, Settings, Start};
use crate::front::login::Proof;
use crate::front::websocket::{Ending, Payload, Received, WebSocket};
use crate::front::{Connection, Front};

const REQUEST_BYTES_MAX: usize = 64 << 10;
const NOTICES_PER_BATCH: usize = 1000;
const SPELLING: Spelling = Spelling { statement, literal: text::literal, plain: text::plain };

pub fn speak<'a>(
    front: &'a Rc<Front>,
    connection: &'a Rc<Connection>,
    socket: &'a WebSocket,
) -> LocalBoxFuture<'a, Result<(), Ending>> {
    Box::pin(async move {
        let (sender, requests) = flume::bounded(1);
        let mut client =
            Client { front, connection, requests, next: None, has_logged_in: false, last_id: 0, subscription: None };
        let listen = async {
            let mut receiver = socket.receiver();
            while let Some(request) = receiver.next(REQUEST_BYTES_MAX).await? {
                sender.send_async(request).await.ok();
            }
            Ok(())
        };
        let ending = client.serve(socket).or(listen).await;
        client.unsubscribe().await;
        ending
    })
}

struct Client<'a> {
    front: &'a Rc<Front>,
    connection: &'a Rc<Connection>,
    requests: flume::Receiver<Received>,
    /// The request that ended a poll.
    next: Option<Received>,
    has_logged_in: bool,
    /// Of the newest message.
    last_id: u64,
    subscription: Option<Subscription>,
}

struct Subscription {
    consumer: Consumer,
    wants_table_names: bool,
    auto_commit_ms: Option<u32>,
    committed_ms: i64,
    newest: Option<(Message, Fetchable)>,
}

/// A message's content as the client will fetch it.
enum Fetchable {
    Rows(Rows),
    Notices(Value),
}

enum Answer {
    Keys(Value),
    Bytes(Vec<u8>),
}

impl Client<'_> {
    async fn serve(&mut self, socket: &WebSocket) -> Result<(), Ending> {
        let (clock, stall) = (self.front.clock.clone(), self.front.patience().stall);
        let opened_ms = clock.now_ms();
        loop {
            match &mut self.subscription {
                Some(subscription) => subscription.consumer.keep_alive().await,
                None if !self.has_logged_in && u128::from(clock.now_ms().abs_diff(opened_ms)) > stall.as_millis() => {
                    return Err(Ending::Refused(CloseCode::Policy, format!("no login succeeded within {stall:?}")));
                }
                None => {}
            }
            if self.next.is_none() {
                self.next = timeout(&*clock, BEAT, self.requests.recv_async()).await.and_then(Result::ok);
            }
            let Some(request) = self.next.take() else { continue };
            let Payload::Text(text) = &request.payload else {
                return Err(Ending::Refused(CloseCode::Unsupported, "a consumer's requests are text".to_owned()));
            };
            let (started_nanos, (envelope, args)) = (clock.now_nanos(), tmq::request(text));
            let answer = async { self.act(&envelope, args?).await }.await;
            let timing_nanos = clock.nanos_since(started_nanos);
            match answer.unwrap_or_else(|error| Answer::Keys(failure(&envelope, &error))) {
                Answer::Keys(keys) => socket.send_text(reply::text(&envelope, timing_nanos, keys)).await?,
                Answer::Bytes(bytes) => socket.send_binary(bytes).await?,
            }
        }
    }

    async fn act(&mut self, envelope: &Envelope, args: Arguments) -> Result<Answer> {
        let keys = match envelope.action.as_str() {
            "version" => json!({ "version": DIALECT_VERSION }),
            "subscribe" => self.subscribe(&args).await.map(|()| json!({ "version": DIALECT_VERSION }))?,
            "unsubscribe" => {
                self.unsubscribe().await;
                json!({})
            }
            "poll" => self.poll(&args).await?,
            "fetch_raw_data" => {
                return Ok(Answer::Bytes(tmq::raw_data(envelope, self.rows(envelope.id).as_deref())));
            }
            "fetch" => self.rows(envelope.id)?.announce_next(envelope),
            "fetch_block" => return self.rows(envelope.id)?.announced_block(envelope).map(Answer::Bytes),
            "fetch_raw" => {
                return Ok(Answer::Bytes(match self.newest(envelope.id)? {
                    Fetchable::Rows(rows) => tmq::raw(envelope, rows),
                    Fetchable::Notices(json) => tmq::raw_notices(envelope, json),
                }));
            }
            "fetch_json_meta" => match self.newest(envelope.id)? {
                Fetchable::Notices(json) => json!({ "message_id": envelope.id, "data": json }),
                Fetchable::Rows(_) => bail!(BAD_PARAMETER, "message {} has rows; use `fetch_raw_data`", envelope.id),
            },
            "commit" => {
                let (last_id, subscription) = (self.last_id, self.subscribed()?);
                // A client that gave up on a poll has not seen what it brought.
                if (1..last_id).contains(&envelope.id) {
                    subscription.take_back();
                }
                subscription.consumer.commit().await?;
                json!({ "message_id": envelope.id })
            }
            action => self.subscribed()?.act(action, args).await?,
        };
        Ok(Answer::Keys(keys))
    }

    fn subscribed(&mut self) -> Result<&mut Subscription> {
        self.subscription.as_mut().ok_or_else(not_subscribed)
    }

    async fn subscribe(&mut self, args: &Arguments) -> Result<()> {
        let text = |name| args.text(&[name]).unwrap_or_default();
        let password = || Credentials::new(text("user"), text("password")).into();
        let proof = args.text(&["bearer_token", "td.connect.token"]).map_or_else(password, Proof::Token);
        let session = self.front.session(self.front.log_in(proof, self.connection).await?, self.connection);
        self.has_logged_in = true;
        let (clock, topics) = (self.front.clock.clone(), args.topics.as_deref().unwrap_or_default());
        let interval_ms = args.millis(&["auto.commit.interval.ms", "auto_commit_interval_ms"], 0, 5000)?;
        let subscription = Subscription {
            wants_table_names: args.flag(&["msg.with.table.name", "with_table_name"])?,
            auto_commit_ms: args.flag(&["enable.auto.commit", "auto_commit"])?.then_some(interval_ms),
            committed_ms: clock.now_ms(),
            consumer: Consumer::new(session, clock, settings(args)?, topics).await?,
            newest: None,
        };
        self.unsubscribe().await;
        let joined = self.subscription.insert(subscription).consumer.rebalance().await;
        if joined.is_err() {
            self.unsubscribe().await;
        }
        joined
    }

    async fn unsubscribe(&mut self) {
        if let Some(mut subscription) = self.subscription.take() {
            subscription.consumer.leave().await;
        }
    }

    async fn poll(&mut self, args: &Arguments) -> Result<Value> {
        let subscription = self.subscription.as_mut().ok_or_else(not_subscribed)?;
        if args.message_id.is_some_and(|received| received != self.last_id) {
            subscription.take_back();
        }
        subscription.newest = None;
        let now_ms = self.front.clock.now_ms();
        if subscription.auto_commit_ms.is_some_and(|period| now_ms.abs_diff(subscription.committed_ms) >= period.into())
        {
            subscription.consumer.commit().await?;
            subscription.committed_ms = now_ms;
        }
        let wait = u64::try_from(args.blocking_time.unwrap_or(0)).ok().map(Duration::from_millis);
        let interruption = async {
            self.next = self.requests.recv_async().await.ok();
            Ok(None)
        };
        let Some(message) = subscription.consumer.poll(wait).or(interruption).await? else {
            return Ok(json!({
                "have_message": false, "topic": "", "database": "", "vgroup_id": 0, "message_type": 0, "message_id": 0, "offset": 0,
            }));
        };
        let content = subscription.encode(&message).inspect_err(|_| subscription.consumer.unread(&message))?;
        self.last_id += 1;
        let keys = json!({
            "have_message": true,
            "topic": message.topic.topic.name,
            "database": message.topic.database.name,
            "vgroup_id": message.vgroup.0,
            "message_type": if matches!(content, Fetchable::Rows(_)) { 1 } else { 2 },
            "message_id": self.last_id,
            "offset": message.from.index.0,
        });
        subscription.newest = Some((message, content));
        Ok(keys)
    }

    fn rows(&mut self, id: u64) -> Result<&mut Rows> {
        match self.newest(id)? {
            Fetchable::Rows(rows) => Ok(rows),
            Fetchable::Notices(_) => bail!(BAD_PARAMETER, "message {id} has no rows; use `fetch_json_meta`"),
        }
    }

    fn newest(&mut self, id: u64) -> Result<&mut Fetchable> {
        match &mut self.subscription.as_mut().ok_or_else(not_subscribed)?.newest {
            Some((_, content)) if id == self.last_id => Ok(content),
            _ => bail!(BAD_PARAMETER, "message {id} is not the newest; read each message before the next poll"),
        }
    }
}

impl Subscription {
    fn take_back(&mut self) {
        if let Some((message, _)) = self.newest.take() {
            self.consumer.unread(&message);
        }
    }

    fn encode(&self, message: &Message) -> Result<Fetchable> {
        let block = match &message.content {
            Content::Rows(block) => block,
            Content::Notices(all) => {
                let mut all: Vec<Value> = all.iter().map(|notice| notices::one(notice, &SPELLING)).collect();
                let wants_batches = self.consumer.settings.notices_per_message > 1;
                return Ok(Fetchable::Notices(if wants_batches { notices::batch(all) } else { all.remove(0) }));
            }
        };
        let has_names = self.wants_table_names && !block.tables.is_empty();
        let (mut rows, mut start) = (Rows::new(&block.fields, message.topic.database.options.precision, has_names), 0);
        if !has_names {
            return rows.push(&block.batch, None).map(|()| Fetchable::Rows(rows));
        }
        for (table, count) in &block.tables {
            rows.push(&block.batch.slice(start..start + *count as usize), Some(table))?;
            start += *count as usize;
        }
        Ok(Fetchable::Rows(rows))
    }

    /// The actions on offsets.
    async fn act(&mut self, action: &str, args: Arguments) -> Result<Value> {
        let (consumer, topic) = (&mut self.consumer, args.topic.unwrap_or_default());
        let (vgroup, offset) = (VgroupId(args.vgroup_id.unwrap_or(0)), args.offset.unwrap_or(0));
        let asked = args.topic_vgroup_ids.iter().flatten().map(|it| (it.topic.as_str(), VgroupId(it.vgroup_id)));
        Ok(match action {
            "list_topics" => json!({ "topics": Vec::from_iter(consumer.topics.iter().map(|(_, name)| name)) }),
            "commit_offset" => {
                consumer.commit_offset(&topic, vgroup, offset).await?;
                json!({ "topic": topic, "vgroup_id": vgroup.0, "offset": offset })
            }
            "seek" => {
                consumer.seek(&topic, vgroup, offset).await?;
                self.newest.take_if(|(message, _)| message.vgroup == vgroup && message.topic.topic.name == topic);
                json!({})
            }
            "assignment" => {
                let shares = consumer.assignment(&topic).await?.into_iter().map(|(vgroup, position, log)| {
                    json!({ "vgroup_id": vgroup.0, "offset": position.0, "begin": log.begin.0, "end": log.end.0 })
                });
                json!({ "assignment": Vec::from_iter(shares) })
            }
            "committed" => {
                let each =
                    asked.map(|(topic, id)| Ok(consumer.committed(topic, id)?.map_or(NO_OFFSET, |it| it.0 as i64)));
                json!({ "committed": each.collect::<Result<Vec<_>>>()? })
            }
            "position" => {
                let each = asked.map(|(topic, vgroup)| Ok(consumer.position(topic, vgroup)?.0));
                json!({ "position": each.collect::<Result<Vec<_>>>()? })
            }
            _ => bail!(UNSUPPORTED, "a consumer has no action {action:?}; use a client of TDengine 3"),
        })
    }
}

fn not_subscribed() -> tidemill_core::Error {
    error!(INVALID_OPERATION, "this socket has no subscription; send `subscribe` first")
}

/// The Rust client drops a reply that lacks its action's keys, and then waits for ever.
fn failure(envelope: &Envelope, error: &tidemill_core::Error) -> Value {
    json!({ "code": error.code.0, "message": error.message, "message_id": envelope.id, "committed": [], "position": [], "data": null })
}

fn settings(args: &Arguments) -> Result<Settings> {
    for names in [["msg.consume.rawdata", "msg_consume_rawdata"], ["enable.replay", "enable_replay"]] {
        if args.flag(&names)? {
            bail!(UNSUPPORTED, "`{}` is not supported; subscribe without it", names[0]);
        }
    }
    let from_stored = args.flag(&["experimental.snapshot.enable", "snapshot_enable"])?;
    let start = match args.text(&["auto.offset.reset", "offset_rest", "offset_reset"]).as_deref() {
        Some("earliest") | None if from_stored => Start::Stored,
        Some("earliest") => Start::Earliest,
        Some("latest") | None => Start::Latest,
        Some("none") => Start::Refuse,
        Some(other) => bail!(BAD_PARAMETER, "`auto.offset.reset` is earliest, latest or none, not {other:.40}"),
    };
    let wants_batches = args.flag(&["msg.enable.batchmeta", "enable_batch_meta"])?;
    Ok(Settings {
        group: Some(args.text(&["group.id", "group_id"]).unwrap_or_default()),
        client_id: args.text(&["client.id", "client_id"]).unwrap_or_default(),
        start,
        session_timeout_ms: args.millis(&["session.timeout.ms", "session_timeout_ms"], 2000, SESSION_TIMEOUT_MS)?,
        poll_interval_max_ms: args.millis(
            &["max.poll.interval.ms", "max_poll_interval_ms"],
            1000,
            POLL_INTERVAL_MAX_MS,
        )?,
        notices_per_message: if wants_batches { NOTICES_PER_BATCH } else { 1 },
    })
}
