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
use tidemill_net::ws::reply;
use tidemill_net::ws::request::Envelope;
use tidemill_net::ws::tmq::{self, Arguments, NO_OFFSET, Rows};
use tungstenite::protocol::frame::coding::CloseCode;

use super::consumer::{BEAT, Consumer, Message, Settings, Start};
use super::login::Proof;
use super::websocket::{Ending, Payload, Received, WebSocket};
use super::{Connection, Front};

const REQUEST_BYTES_MAX: usize = 64 << 10;
const CLIENT_ID_BYTES_MAX: usize = 255;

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
    newest: Option<(Message, Rows)>,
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
            let timing_nanos = (clock.now_nanos() - started_nanos).max(0) as u64;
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
                return Ok(Answer::Bytes(tmq::raw_data(envelope, self.rows(envelope.id).as_ref().copied())));
            }
            "fetch_raw" => return Ok(Answer::Bytes(tmq::raw(envelope, self.rows(envelope.id)?))),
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
        let Some(mut message) = subscription.consumer.poll(wait).or(interruption).await? else {
            return Ok(json!({
                "have_message": false, "topic": "", "database": "", "vgroup_id": 0, "message_type": 0, "message_id": 0, "offset": 0,
            }));
        };
        let rows = encode(&mut message, subscription.wants_table_names);
        let rows = rows.inspect_err(|_| subscription.consumer.unread(&message))?;
        self.last_id += 1;
        let keys = json!({
            "have_message": true,
            "topic": message.topic.topic.name,
            "database": message.topic.database.name,
            "vgroup_id": message.vgroup.0,
            "message_type": 1,
            "message_id": self.last_id,
            "offset": message.offset.0,
        });
        subscription.newest = Some((message, rows));
        Ok(keys)
    }

    fn rows(&self, id: u64) -> Result<&Rows> {
        match &self.subscription.as_ref().ok_or_else(not_subscribed)?.newest {
            Some((_, rows)) if id == self.last_id => Ok(rows),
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

    /// The actions on offsets.
    async fn act(&mut self, action: &str, args: Arguments) -> Result<Value> {
        let (consumer, topic) = (&mut self.consumer, args.topic.unwrap_or_default());
        let (vgroup, offset) = (VgroupId(args.vgroup_id.unwrap_or(0)), args.offset.unwrap_or(0));
        let asked = args.topic_vgroup_ids.iter().flatten().map(|it| (it.topic.as_str(), VgroupId(it.vgroup_id)));
        Ok(match action {
            "list_topics" => json!({ "topics": Vec::from_iter(consumer.topics()) }),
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
            _ => bail!(
                UNSUPPORTED,
                "a consumer's action {action:?} is not supported; use a client of TDengine 3.3 or later"
            ),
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
    for names in [
        ["experimental.snapshot.enable", "snapshot_enable"],
        ["msg.consume.rawdata", "msg_consume_rawdata"],
        ["enable.replay", "enable_replay"],
    ] {
        if args.flag(&names)? {
            bail!(UNSUPPORTED, "`{}` is not supported; subscribe without it", names[0]);
        }
    }
    let start = match args.text(&["auto.offset.reset", "offset_rest", "offset_reset"]).as_deref() {
        Some("earliest") => Start::Earliest,
        Some("latest") | None => Start::Latest,
        Some("none") => Start::Refuse,
        Some(other) => bail!(BAD_PARAMETER, "`auto.offset.reset` is earliest, latest or none, not {other:.40}"),
    };
    let mut client_id = args.text(&["client.id", "client_id"]).unwrap_or_default();
    client_id.truncate(client_id.floor_char_boundary(CLIENT_ID_BYTES_MAX));
    Ok(Settings {
        group: args.text(&["group.id", "group_id"]).unwrap_or_default(),
        client_id,
        start,
        session_timeout_ms: args.millis(&["session.timeout.ms", "session_timeout_ms"], 2000, 12_000)?,
        poll_interval_max_ms: args.millis(&["max.poll.interval.ms", "max_poll_interval_ms"], 1000, 300_000)?,
    })
}

/// Takes the blocks out of the message.
fn encode(message: &mut Message, wants_table_names: bool) -> Result<Rows> {
    let blocks = std::mem::take(&mut message.blocks);
    let has_names = wants_table_names && blocks.iter().all(|block| !block.tables.is_empty());
    let mut rows = Rows::new(message.topic.database.options.precision, has_names);
    for block in &blocks {
        if !has_names {
            rows.push(&block.fields, &block.batch, None)?;
            continue;
        }
        let mut start = 0;
        for (table, end) in &block.tables {
            rows.push(&block.fields, &block.batch.slice(start..*end as usize), Some(table))?;
            start = *end as usize;
        }
    }
    Ok(rows)
}
