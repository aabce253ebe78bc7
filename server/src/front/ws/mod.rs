//! TDengine's WebSocket API: one socket's requests, from its login to its end.
//!
//! Invariant: requests overlap and may be answered in any order, but those about one result or one statement take
//! effect in the order sent. A request keeps its place among those in flight until its reply is written, so a client
//! that does not read is soon not read either.

mod client;
mod results;
mod statements;

use std::rc::Rc;

use futures_lite::FutureExt;
use futures_util::future::LocalBoxFuture;
use futures_util::{TryStreamExt, stream};
use serde_json::{Value, json};
use tidemill_core::runtime::timeout;
use tidemill_core::{DIALECT_VERSION, Result, bail};
use tidemill_net::ws::reply::{self, Block};
use tidemill_net::ws::request::{self, Action, Envelope};
use tungstenite::protocol::frame::coding::CloseCode;

use self::client::Client;
use super::websocket::{Ending, Payload, Received, Receiver, WebSocket};
use super::{Connection, Front};

const MESSAGE_BYTES_MAX: usize = 64 << 20;
/// Until the login. Such a message never waits for memory, and so cannot make others wait.
const STRANGER_BYTES_MAX: usize = 64 << 10;
const IN_FLIGHT_MAX: usize = 64;

/// What a request is answered with.
enum Answer {
    /// Those beside the keys that every reply has.
    Keys(Value),
    Block(Block),
    NextBlock(Result<Option<Block>>),
    Silence,
}

pub fn speak<'a>(
    front: &'a Rc<Front>,
    connection: &'a Rc<Connection>,
    socket: &'a WebSocket,
) -> LocalBoxFuture<'a, Result<(), Ending>> {
    Box::pin(async move {
        let (mut receiver, stall) = (socket.receiver(), front.patience().stall);
        let welcome = timeout(front.clock.as_ref(), stall, welcome(front, connection, socket, &mut receiver)).await;
        let late = || Ending::Refused(CloseCode::Policy, format!("no login succeeded within {stall:?}"));
        let Some(client) = &welcome.ok_or_else(late)?? else { return Ok(()) };
        let messages = stream::try_unfold(receiver, async |mut receiver| {
            Ok(receiver.next(MESSAGE_BYTES_MAX).await?.map(|message| (message, receiver)))
        });
        let answering = messages.try_for_each_concurrent(IN_FLIGHT_MAX, |message| {
            answer(front, socket, message, async |id, action| client.act(id, action).await)
        });
        answering.or(async { client.statements.drop_stale_rows(front.clock.as_ref()).await }).await
    })
}

/// Answers one request at a time until a login succeeds, or the node is stopping.
async fn welcome(
    front: &Rc<Front>,
    connection: &Rc<Connection>,
    socket: &WebSocket,
    receiver: &mut Receiver<'_>,
) -> Result<Option<Client>, Ending> {
    let mut client = None;
    while client.is_none()
        && let Some(message) = receiver.next(STRANGER_BYTES_MAX).await?
    {
        let act = async |_, action: Action<'_>| match action {
            Action::Connect(login) => {
                client = Some(Client::log_in(front, connection, *login).await?);
                Ok(version())
            }
            Action::Version => Ok(version()),
            Action::ServerStatus(host) => server_status(front, host),
            _ => bail!(INTERNAL, "this socket has not logged in; send `conn` first"),
        };
        answer(front, socket, message, act).await?;
    }
    Ok(client)
}

/// `act` is given the id of the result or statement, if the request names one.
async fn answer(
    front: &Front,
    socket: &WebSocket,
    message: Received,
    act: impl AsyncFnOnce(u64, Action<'_>) -> Result<Answer>,
) -> Result<(), Ending> {
    let started_nanos = front.clock.now_nanos();
    let (envelope, action): (Envelope, _) = match &message.payload {
        Payload::Text(text) => request::from_text(text),
        Payload::Binary(bytes) => request::from_binary(bytes),
    };
    let answer = async { act(envelope.id, action?).await }.await;
    drop(message);
    let timing_nanos = front.clock.nanos_since(started_nanos);
    let bytes = match answer.unwrap_or_else(|error| Answer::Keys(reply::failure(&envelope, &error))) {
        Answer::Keys(keys) => return socket.send_text(reply::text(&envelope, timing_nanos, keys)).await,
        Answer::Block(block) => reply::block(&envelope, timing_nanos, &block),
        Answer::NextBlock(next) => reply::next_block(&envelope, timing_nanos, next.as_ref().map(Option::as_ref)),
        Answer::Silence => return Ok(()),
    };
    socket.send_binary(bytes).await
}

fn version() -> Answer {
    Answer::Keys(json!({ "version": DIALECT_VERSION }))
}

/// A node answers only for itself. Anyone may ask, so it must not be made to call an address of their choosing.
fn server_status(front: &Front, host: Option<String>) -> Result<Answer> {
    const SERVING: u8 = 2;
    let endpoint = front.cluster.node().endpoint;
    let own = endpoint.rsplit_once(':').map_or(endpoint.as_str(), |(own, _)| own);
    if host.is_some_and(|host| ![own, "localhost"].contains(&host.as_str())) {
        bail!(UNSUPPORTED, "a node tells only its own status; leave out `fqdn`, or connect to that node");
    }
    Ok(Answer::Keys(json!({ "status": SERVING, "details": "" })))
}
