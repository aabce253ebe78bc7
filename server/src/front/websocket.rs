//! A connection that HTTP has upgraded: whole messages in and out, for any API that speaks WebSocket.
//!
//! tungstenite keeps the protocol's rules and never sees the socket. It is handed one frame at a time, so that memory
//! is granted before a frame is read, and each message gets a new context, so that its buffers end with it.
//!
//! Invariant: every wait for the client has a deadline, and between messages only a small buffer is held.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io::{self, Cursor};
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_lite::{AsyncRead, AsyncWrite, FutureExt};
use futures_util::future::LocalBoxFuture;
use tidemill_core::memory::Reservation;
use tidemill_core::runtime::{Clock, Socket, Turn, timeout, yield_if_needed};
use tungstenite::protocol::frame::coding::{CloseCode, Data, OpCode};
use tungstenite::protocol::frame::{CloseFrame, Frame, FrameHeader};
use tungstenite::protocol::{Role, WebSocketConfig, WebSocketContext};
use tungstenite::{Message, Utf8Bytes};

use super::connection::BULK_BUFFER_BYTES;
use super::{Connection, Front};

const BUFFER_BYTES: usize = 4 << 10;
/// A silent client is pinged at least this often, which also keeps proxies from closing the connection.
const PING_PERIOD: Duration = Duration::from_secs(50);
/// What a close frame has room for.
const REASON_BYTES_MAX: usize = 123;

/// One API's side of the conversation. It returns `Ok` when the node is stopping.
pub type Speaker =
    for<'a> fn(&'a Rc<Front>, &'a Rc<Connection>, &'a WebSocket) -> LocalBoxFuture<'a, Result<(), Ending>>;

/// Why a connection cannot go on.
pub enum Ending {
    /// There is nobody left to tell.
    Gone,
    Refused(CloseCode, String),
}

pub enum Payload {
    Text(Utf8Bytes),
    Binary(Bytes),
}

pub struct Received {
    pub payload: Payload,
    _memory: Reservation,
}

pub async fn serve(front: &Rc<Front>, connection: &Rc<Connection>, socket: Box<dyn Socket>, speak: Speaker) {
    let (clock, (writing, is_torn)) = (front.clock.clone(), Default::default());
    let websocket = WebSocket { socket: RefCell::new(socket), connection: connection.clone(), clock, writing, is_torn };
    let (code, reason) = match speak(front, connection, &websocket).await {
        Ok(()) => (CloseCode::Away, "the node is stopping".to_owned()),
        Err(Ending::Refused(code, reason)) => (code, reason),
        Err(Ending::Gone) => return,
    };
    let reason = reason[..reason.floor_char_boundary(REASON_BYTES_MAX)].into();
    if !websocket.is_torn.get() && websocket.send_frame(Frame::close(Some(CloseFrame { code, reason }))).await.is_ok() {
        front.connections.linger(websocket.socket.into_inner().as_mut()).await;
    }
}

pub struct WebSocket {
    socket: RefCell<Box<dyn Socket>>,
    connection: Rc<Connection>,
    clock: Rc<dyn Clock>,
    writing: Turn,
    /// A frame is partly written, so no other can follow.
    is_torn: Cell<bool>,
}

impl WebSocket {
    /// There must be only one.
    pub fn receiver(&self) -> Receiver<'_> {
        Receiver { websocket: self, buffer: vec![0; BUFFER_BYTES], unread: 0..0 }
    }

    /// Messages leave in the order of these calls.
    pub async fn send_text(&self, text: String) -> Result<(), Ending> {
        self.send_frame(Frame::message(text, OpCode::Data(Data::Text), true)).await
    }

    pub async fn send_binary(&self, bytes: Vec<u8>) -> Result<(), Ending> {
        self.send_frame(Frame::message(bytes, OpCode::Data(Data::Binary), true)).await
    }

    async fn send_frame(&self, frame: Frame) -> Result<(), Ending> {
        let mut bytes = Vec::with_capacity(frame.len());
        frame.format(&mut bytes).expect("a vector takes any bytes");
        self.write(&bytes).await
    }

    async fn write(&self, mut bytes: &[u8]) -> Result<(), Ending> {
        let _memory = self.connection.charge(bytes.len());
        let _turn = self.writing.take().await;
        self.is_torn.set(true);
        while !bytes.is_empty() {
            let writing = poll_fn(|context| Pin::new(&mut *self.socket.borrow_mut()).poll_write(context, bytes));
            let length = self.unless_unread(writing).await;
            bytes = &bytes[length.filter(|&length| length > 0).ok_or(Ending::Gone)?..];
        }
        let flushing = poll_fn(|context| Pin::new(&mut *self.socket.borrow_mut()).poll_flush(context));
        self.unless_unread(flushing).await.ok_or(Ending::Gone)?;
        self.is_torn.set(false);
        Ok(())
    }

    async fn unless_unread<T>(&self, writing: impl Future<Output = io::Result<T>>) -> Option<T> {
        let abandoned = async {
            self.connection.left_unread().await;
            None
        };
        async { writing.await.ok() }.or(abandoned).await
    }

    /// `None` if nothing comes in time. It is safe to drop midway.
    async fn read(&self, room: &mut [u8], patience: Duration) -> Result<Option<usize>, Ending> {
        let reading = poll_fn(|context| Pin::new(&mut *self.socket.borrow_mut()).poll_read(context, room));
        match timeout(self.clock.as_ref(), patience, reading).await {
            Some(Ok(0) | Err(_)) => Err(Ending::Gone),
            length => Ok(length.and_then(Result::ok)),
        }
    }

    async fn read_within_message(&self, room: &mut [u8]) -> Result<usize, Ending> {
        let stall = self.connection.patience().stall;
        let stalled = || Ending::Refused(CloseCode::Policy, format!("the message stalled for {stall:?}"));
        self.read(room, stall).await?.ok_or_else(stalled)
    }
}

pub struct Receiver<'a> {
    websocket: &'a WebSocket,
    buffer: Vec<u8>,
    unread: Range<usize>,
}

impl Receiver<'_> {
    /// Answers pings on the way to the next message. `None` once the node is stopping.
    pub async fn next(&mut self, bytes_max: usize) -> Result<Option<Received>, Ending> {
        let WebSocket { connection, clock, .. } = self.websocket;
        let idle = connection.patience().idle;
        loop {
            yield_if_needed().await;
            if connection.is_closing() || !self.wait_for_bytes().await? {
                return Ok(None);
            }
            let too_slow = || Ending::Refused(CloseCode::Policy, format!("the message took more than {idle:?}"));
            if let Some(received) =
                timeout(clock.as_ref(), idle, self.message(bytes_max)).await.ok_or_else(too_slow)??
            {
                return Ok(Some(received));
            }
        }
    }

    /// Whether they came before the node began to stop.
    async fn wait_for_bytes(&mut self) -> Result<bool, Ending> {
        let (websocket, mut silence) = (self.websocket, Duration::ZERO);
        let idle = websocket.connection.patience().idle;
        let period = PING_PERIOD.min(idle / 2);
        while self.unread.is_empty() {
            let reading = async { Some(websocket.read(&mut self.buffer, period).await) };
            match websocket.connection.interruption().or(reading).await.transpose()? {
                None => return Ok(false),
                Some(Some(length)) => self.unread = 0..length,
                Some(None) => {
                    silence += period;
                    if silence >= idle {
                        return Err(Ending::Refused(CloseCode::Policy, format!("no ping was answered for {idle:?}")));
                    }
                    websocket.send_frame(Frame::ping(Bytes::new())).await?;
                }
            }
        }
        Ok(true)
    }

    /// `None` for a ping or a pong that stands alone.
    async fn message(&mut self, bytes_max: usize) -> Result<Option<Received>, Ending> {
        let config =
            WebSocketConfig::default().read_buffer_size(BUFFER_BYTES).max_frame_size(None).max_message_size(None);
        let mut context = WebSocketContext::new(Role::Server, Some(config));
        let connection = &self.websocket.connection;
        let (mut memory, mut message_bytes, mut has_begun) = (connection.charge(0), 0_u64, false);
        loop {
            let (header_bytes, payload_bytes) = self.peek_header().await?;
            message_bytes = message_bytes.saturating_add(payload_bytes);
            if message_bytes > bytes_max as u64 {
                let reason = format!("the message is longer than {} KiB; send less at once", bytes_max >> 10);
                return Err(Ending::Refused(CloseCode::Size, reason));
            }
            let admitted = connection.admit(&mut memory, message_bytes as usize).await;
            admitted.map_err(|error| Ending::Refused(CloseCode::Again, error.message))?;
            match self.feed(&mut context, header_bytes + payload_bytes as usize).await? {
                Some(Message::Text(text)) => {
                    return Ok(Some(Received { payload: Payload::Text(text), _memory: memory }));
                }
                Some(Message::Binary(bytes)) => {
                    return Ok(Some(Received { payload: Payload::Binary(bytes), _memory: memory }));
                }
                Some(control) => {
                    let mut answer = Feed::default();
                    let is_open = context.flush(&mut answer).is_ok();
                    self.websocket.write(&answer.output).await?;
                    if control.is_close() || !is_open {
                        return Err(Ending::Gone);
                    }
                    if !has_begun {
                        return Ok(None);
                    }
                }
                None => has_begun = true,
            }
            yield_if_needed().await;
        }
    }

    /// The lengths of the next frame's header and payload.
    async fn peek_header(&mut self) -> Result<(usize, u64), Ending> {
        loop {
            let mut cursor = Cursor::new(&self.buffer[self.unread.clone()]);
            if let Some((_, payload_bytes)) = FrameHeader::parse(&mut cursor).map_err(broken)? {
                return Ok((cursor.position() as usize, payload_bytes));
            }
            self.buffer.copy_within(self.unread.clone(), 0);
            self.unread = 0..self.unread.len();
            self.unread.end += self.websocket.read_within_message(&mut self.buffer[self.unread.end..]).await?;
        }
    }

    /// Passes one frame to the context. `None` for a fragment that is not the last.
    async fn feed(&mut self, context: &mut WebSocketContext, frame_bytes: usize) -> Result<Option<Message>, Ending> {
        let mut pass = |input: &[u8]| match context.read(&mut Feed { input, output: Vec::new() }) {
            Err(tungstenite::Error::Io(fault)) if fault.kind() == io::ErrorKind::WouldBlock => Ok(None),
            outcome => outcome.map(Some).map_err(broken),
        };
        let at_hand = self.unread.start..self.unread.end.min(self.unread.start + frame_bytes);
        let mut missing = frame_bytes - at_hand.len();
        self.unread.start = at_hand.end;
        let (mut message, mut piece) = (pass(&self.buffer[at_hand])?, vec![0; missing.min(BULK_BUFFER_BYTES)]);
        while missing > 0 {
            let length = self.websocket.read_within_message(&mut piece[..missing.min(BULK_BUFFER_BYTES)]).await?;
            (message, missing) = (pass(&piece[..length])?, missing - length);
            yield_if_needed().await;
        }
        Ok(message)
    }
}

fn broken(fault: tungstenite::Error) -> Ending {
    let code = if matches!(fault, tungstenite::Error::Utf8(_)) { CloseCode::Invalid } else { CloseCode::Protocol };
    Ending::Refused(code, fault.to_string())
}

/// What tungstenite takes for a socket.
#[derive(Default)]
struct Feed<'a> {
    input: &'a [u8],
    output: Vec<u8>,
}

impl io::Read for Feed<'_> {
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        if self.input.is_empty() { Err(io::ErrorKind::WouldBlock.into()) } else { self.input.read(room) }
    }
}

impl io::Write for Feed<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.output.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Poll};

    use futures_lite::future::{block_on, poll_once};
    use tidemill_core::memory::MemoryPool;
    use tidemill_core::runtime::ManualClock;

    use super::super::connection::{Connections, Limits};
    use super::*;

    /// Sends its bytes and falls silent. It accepts only so many.
    struct Peer {
        sends: Vec<u8>,
        room: Rc<Cell<usize>>,
    }

    impl AsyncRead for Peer {
        fn poll_read(mut self: Pin<&mut Self>, _: &mut Context, room: &mut [u8]) -> Poll<io::Result<usize>> {
            if self.sends.is_empty() {
                return Poll::Pending;
            }
            room[0] = self.sends.remove(0);
            Poll::Ready(Ok(1))
        }
    }

    impl AsyncWrite for Peer {
        fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
            let length = bytes.len().min(self.room.get());
            self.room.update(|room| room - length);
            if length == 0 { Poll::Pending } else { Poll::Ready(Ok(length)) }
        }

        fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
            Poll::Ready(Ok(()))
        }

        fn poll_close(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
            Poll::Ready(Ok(()))
        }
    }

    /// How the work ends, after how many seconds, and how many bytes it wrote. All its memory must then be back.
    fn outcome(sends: &[u8], work: impl AsyncFnOnce(&WebSocket) -> Result<String, Ending>) -> (String, u64, usize) {
        let (memory, clock) = (MemoryPool::new("requests", 1 << 24), Rc::new(ManualClock::new(0)));
        let connections = Rc::new(Connections::new(0, clock.clone(), memory.clone(), Limits::default()));
        let (connection, room) =
            (connections.open(([127, 0, 0, 1], 1).into(), false).unwrap(), Rc::new(Cell::new(100)));
        let socket = RefCell::new(Box::new(Peer { sends: sends.to_vec(), room: room.clone() }) as Box<dyn Socket>);
        let (at_rest, (writing, is_torn)) = (memory.used(), Default::default());
        let websocket = WebSocket { socket, connection, clock: clock.clone(), writing, is_torn };
        let mut work = pin!(work(&websocket));
        let step = |seconds| {
            let ended = block_on(poll_once(&mut work));
            clock.advance(Duration::from_secs(1));
            ended.map(|ended| (ended, seconds))
        };
        let (ended, seconds) = (0..2000).find_map(step).expect("it never ends");
        assert_eq!(memory.used(), at_rest);
        let ended =
            ended.unwrap_or_else(|ending| if let Ending::Refused(_, reason) = ending { reason } else { "gone".into() });
        (ended, seconds, 100 - room.get())
    }

    async fn receive(websocket: &WebSocket) -> Result<String, Ending> {
        match websocket.receiver().next(1 << 20).await? {
            Some(Received { payload: Payload::Text(text), .. }) => Ok(text.to_string()),
            _ => panic!("no text came"),
        }
    }

    #[test]
    fn fragments_are_joined_around_a_ping() {
        let frames = b"\x01\x81\0\0\0\0a\x89\x81\0\0\0\0p\x80\x81\x01\0\0\0c";
        assert_eq!(outcome(frames, receive), ("ab".into(), 0, 3));
    }

    #[test]
    fn a_silent_client_is_pinged_and_then_dropped() {
        assert_eq!(outcome(b"", receive), ("no ping was answered for 900s".into(), 900, 17 * 2));
    }

    #[test]
    fn a_stalled_message_is_dropped() {
        let begun = b"\x82\xFF\0\0\0\0\0\x08\0\0\0\0\0\0abc";
        assert_eq!(outcome(begun, receive), ("the message stalled for 60s".into(), 60, 0));
    }

    #[test]
    fn a_bad_frame_is_refused_at_once() {
        assert!(outcome(b"\x82\xFF\x7F\0\0\0\0\0\0\0\0\0\0\0", receive).0.contains("longer than 1024 KiB"));
        assert!(outcome(b"\x81\x01a", receive).0.contains("unmasked"));
        assert!(outcome(b"\x81\x81\0\0\0\0\xFF", receive).0.contains("UTF-8"));
    }
}
