//! The server's side of the native protocol.
//!
//! Invariant: requests are answered one at a time, in order, and nothing in a frame is read before it is verified.
//! A fault in the framing is reported and ends the connection, since the next frame's start is then unknown.

use std::future::pending;
use std::rc::Rc;

use futures_lite::{AsyncReadExt, AsyncWriteExt, FutureExt, StreamExt};
use rkyv::util::AlignedVec;
use tidemill_core::frame::{self, Frame, HEADER_BYTES, unarchive};
use tidemill_core::memory::Reservation;
use tidemill_core::runtime::{Queue, Socket, spawn, timeout, yield_if_needed};
use tidemill_core::{Batch, Error, Precision, Result, bail, error};
use tidemill_net::credentials::Credentials;
use tidemill_net::native::{
    self, Affected, ArchivedLines, ArchivedRequest, Heading, Insert, Login, RefusedLine, Reply, Request, Welcome,
    Written,
};
use tidemill_sql::{ColumnInsert, Outcome, Session, TableRows};

use super::connection::BULK_BUFFER_BYTES;
use super::consumer::native::Subscription;
use super::queries::{STATEMENT_BYTES_MAX, statement_too_long};
use super::{Connection, Front, User, login, placement};
use crate::backup::Errand;
use crate::ingest::{Format, WriteOptions};

/// Frames are gathered up to this size, so that a small result takes one write.
const PIECE_BYTES: usize = 64 << 10;
/// A larger batch is sent in slices of about this size.
const BATCH_BYTES_MAX: usize = 1 << 20;

pub async fn serve(front: &Front, connection: &Rc<Connection>, socket: Box<dyn Socket>) {
    let mut wire = Wire { front, connection, socket, header: [0; HEADER_BYTES], header_filled: 0, early: None };
    let opening =
        async { timeout(front.clock.as_ref(), front.patience().stall, wire.read_header()).await.and_then(Result::ok) };
    let closing = async {
        connection.closing().await;
        None
    };
    if closing.or(opening).await.is_none() {
        return;
    }
    if frame::is_of_kind(&wire.header, frame::Kind::PeerHandshake) {
        return (front.peer_door)(wire.socket, wire.header, connection.peer).await;
    }
    let (mut subscription, mut errand) = (Subscription::default(), Errand::default());
    let ending = converse(&mut wire, &mut subscription, &mut errand).await;
    subscription.end().await;
    errand.close().await;
    if let Err(Ending::Refused(error)) = ending {
        turn_away(front, wire.socket, error).await;
    }
}

/// Says why the connection ends, and ends it.
pub async fn turn_away(front: &Front, mut socket: Box<dyn Socket>, error: Error) {
    let frame = Frame::new(&Reply::Failed(error.into()));
    timeout(front.clock.as_ref(), front.patience().stall, socket.write_all(frame.as_bytes())).await;
    front.connections.linger(socket.as_mut()).await;
}

/// Why a connection cannot go on.
enum Ending {
    /// There is nobody left to tell.
    Gone,
    Refused(Error),
}

impl<E: Into<Error>> From<E> for Ending {
    fn from(error: E) -> Self {
        Self::Refused(error.into())
    }
}

async fn converse(wire: &mut Wire<'_>, subscription: &mut Subscription, errand: &mut Errand) -> Result<(), Ending> {
    let (user, mut session) = welcome(wire).await?;
    while let Some(received) = wire.next_request(native::REQUEST_BYTES_MAX).or(subscription.attend()).await? {
        let reply = match received {
            Err(error) => Err(error),
            Ok((frame, _memory)) => match frame.get() {
                ArchivedRequest::Login(_) => Err(error!(INVALID_OPERATION, "this connection has logged in already")),
                ArchivedRequest::Sql(statement) if statement.sql.len() > STATEMENT_BYTES_MAX => {
                    Err(statement_too_long())
                }
                ArchivedRequest::Sql(statement) => {
                    session = run_sql(wire, session, statement.sql.to_string()).await?;
                    continue;
                }
                ArchivedRequest::Insert(insert) => {
                    let insert = unarchive(insert.get());
                    drop(frame);
                    insert_columns(&mut session, insert).await
                }
                ArchivedRequest::Locate(locate) => placement::locate(&session, locate.database.as_deref()).await,
                ArchivedRequest::InsertAtLeader(insert) => {
                    let insert: Insert = unarchive(insert.get());
                    drop(frame);
                    match placement::is_leader_of_all(&session, &insert).await {
                        true => insert_columns(&mut session, insert).await,
                        false => placement::locate(&session, insert.database.as_deref()).await,
                    }
                }
                ArchivedRequest::WriteLines(lines) => write_lines(wire.front, &user, lines).await,
                ArchivedRequest::Consume(call) => {
                    subscription.answer(&session, &wire.front.clock, unarchive(call.get())).await
                }
                ArchivedRequest::Backup(call) => {
                    let answer = Box::pin(errand.answer(&wire.front.shard, &session, unarchive(call.get())));
                    answer.await.map(|answer| Reply::Backup(answer.into()))
                }
                // It crossed the end of its statement.
                ArchivedRequest::Cancel => continue,
            },
        };
        wire.reply(&reply.unwrap_or_else(|error| Reply::Failed(error.into()))).await?;
    }
    Ok(())
}

async fn welcome(wire: &mut Wire<'_>) -> Result<(User, Session), Ending> {
    let (front, connection) = (wire.front, wire.connection);
    let first = timeout(front.clock.as_ref(), front.patience().stall, wire.next_request(native::LOGIN_BYTES_MAX)).await;
    let (frame, _memory) = first.transpose()?.flatten().ok_or(Ending::Gone)??;
    let Request::Login(login) = frame.to_message() else { return Err(not_logged_in().into()) };
    let Login { version, user, password, database, zone } = *login;
    if version == 0 {
        bail!(BAD_MESSAGE, "the protocol's versions start at 1");
    }
    let user = front.log_in(Credentials { user, password }, connection).await?;
    let mut session = front.session(user.clone(), connection);
    if let Some(name) = zone {
        session.zone = native::find_zone(&name)?;
    }
    if let Some(name) = database {
        login::select_database(&mut session, &name).await?;
    }
    let (version, server_version) = (version.min(native::PROTOCOL_VERSION), env!("CARGO_PKG_VERSION").to_owned());
    wire.reply(&Reply::Welcome(Welcome { version, server_version, connection: connection.id }.into())).await?;
    Ok((user, session))
}

fn not_logged_in() -> Error {
    error!(LOGIN_REFUSED, "a connection must start with a login of at most {} bytes", native::LOGIN_BYTES_MAX)
}

async fn insert_columns(session: &mut Session, insert: Insert) -> Result<Reply> {
    insert.check_shape()?;
    let Insert { database, supertable, columns, tables, rows } = insert;
    let tables = tables.into_iter().map(|native::TableRows { name, tags, rows }| TableRows { name, tags, rows });
    let rows =
        session.insert_columns(ColumnInsert { database, supertable, columns, tables: tables.collect(), rows }).await?;
    Ok(Reply::Affected(Affected { rows, warnings: Vec::new(), database: session.database.clone(), zone: None }.into()))
}

async fn write_lines(front: &Front, user: &User, lines: &ArchivedLines) -> Result<Reply> {
    let options = WriteOptions {
        database: lines.database.to_string(),
        nanos_per_unit: unarchive::<Precision>(&lines.precision).nanos_per_tick(),
        ttl_days: lines.ttl_days.into(),
        table_name_key: lines.table_name_key.as_deref().map(str::to_owned),
    };
    let report = front.write_schemaless(user, Format::Line, options, &lines.text).await?;
    let first_refusals = report.refusals.into_iter().map(|(line, error)| RefusedLine { line, error }).collect();
    let written = Written { stored_lines: report.stored_lines, refused_lines: report.refused_lines, first_refusals };
    Ok(Reply::Written(written.into()))
}

/// Runs a statement on the query queue, while this task sends its result and listens for a cancellation.
async fn run_sql(wire: &mut Wire<'_>, mut session: Session, sql: String) -> Result<Session, Ending> {
    let query = wire.front.queries.register(wire.connection.id, &session, &sql);
    let (id, (sender, pieces)) = (query.id(), flume::bounded(1));
    let (connection, memory) = (wire.connection.clone(), wire.connection.charge(0));
    let mut output = Output { frames: Vec::new(), pieces: sender, connection, memory };
    let producer = spawn(Queue::Query, async move {
        let outcome = query.run(send_result(&mut session, &sql, &mut output)).await;
        output.add(&outcome.unwrap_or_else(|error| Reply::Failed(error.into())));
        (session, output.frames)
    });
    loop {
        // A request that came early waits its turn, and so does everything behind it.
        let listening = async {
            if wire.early.is_some() {
                return pending().await;
            }
            Event::Header(wire.read_header().await)
        };
        match listening.or(async { Event::Piece(pieces.recv_async().await.ok()) }).await {
            Event::Piece(Some(bytes)) => wire.write(&bytes).await?,
            Event::Piece(None) => break,
            Event::Header(header) => {
                header?;
                match wire.read_body(native::REQUEST_BYTES_MAX).await? {
                    Ok((frame, _)) if matches!(frame.get(), ArchivedRequest::Cancel) => {
                        wire.front.queries.kill(id);
                    }
                    received => wire.early = Some(received),
                }
            }
        }
    }
    let (session, last) = producer.await;
    wire.write(&last).await?;
    Ok(session)
}

enum Event {
    Header(Result<(), Ending>),
    Piece(Option<Vec<u8>>),
}

/// Sends all of the result but its last frame, which it returns.
async fn send_result(session: &mut Session, sql: &str, output: &mut Output) -> Result<Reply> {
    let zone_before = session.zone.clone();
    let mut rows = match session.execute(sql).await? {
        Outcome::Affected { rows, warnings } => {
            let zone = (session.zone != zone_before).then(|| native::zone_name(&session.zone));
            return Ok(Reply::Affected(Affected { rows, warnings, database: session.database.clone(), zone }.into()));
        }
        Outcome::Rows(rows) => rows,
    };
    output.add(&Reply::Heading(Heading { fields: rows.fields, precision: rows.precision }.into()));
    while let Some(batch) = rows.batches.try_next().await? {
        let slices = batch.size_bytes().div_ceil(BATCH_BYTES_MAX);
        if slices <= 1 {
            output.send(batch).await?;
            continue;
        }
        let slice_rows = batch.rows.div_ceil(slices);
        for first in (0..batch.rows).step_by(slice_rows) {
            output.send(batch.slice(first..batch.rows.min(first + slice_rows))).await?;
        }
    }
    Ok(Reply::End)
}

/// A result's way to its connection. It hands over whole frames only, so stopping it anywhere keeps the framing.
struct Output {
    frames: Vec<u8>,
    pieces: flume::Sender<Vec<u8>>,
    connection: Rc<Connection>,
    memory: Reservation,
}

impl Output {
    fn add(&mut self, reply: &Reply) {
        let body_bytes =
            if let Reply::Batch(batch) = reply { batch.size_bytes() + 64 * batch.columns.len() } else { 0 };
        self.frames.extend_from_slice(Frame::with_capacity(reply, body_bytes + 256).as_bytes());
    }

    async fn send(&mut self, batch: Batch) -> Result<()> {
        if batch.rows > 0 {
            self.add(&Reply::Batch(batch.into()));
        }
        if self.frames.len() >= PIECE_BYTES {
            // One piece waits here, one in the channel, and one is being written. Only the first needs room, so that a
            // result is refused at its start or not at all.
            let bytes = 3 * self.frames.len();
            match self.memory.bytes() {
                0 => self.connection.admit(&mut self.memory, bytes).await.inspect_err(|_| self.frames.clear())?,
                _ => self.memory.resize(bytes),
            }
            // This cannot fail while anyone cares: the receiver owns this task.
            self.pieces.send_async(std::mem::take(&mut self.frames)).await.ok();
        }
        yield_if_needed().await;
        Ok(())
    }
}

/// A request and the memory that it holds, or why there was no room for it.
type Received = Result<(Frame<Request>, Reservation)>;

/// Frames to and from the client.
struct Wire<'a> {
    front: &'a Front,
    connection: &'a Rc<Connection>,
    socket: Box<dyn Socket>,
    header: [u8; HEADER_BYTES],
    header_filled: usize,
    /// A request that arrived while a statement was running.
    early: Option<Received>,
}

impl Wire<'_> {
    /// `None` once the node is stopping, or the connection has been unused for too long.
    async fn next_request(&mut self, bytes_max: usize) -> Result<Option<Received>, Ending> {
        if let Some(received) = self.early.take() {
            return Ok(Some(received));
        }
        let connection = self.connection;
        let closing = async {
            connection.closing().await;
            None
        };
        let (clock, unused_max) = (self.front.clock.as_ref(), self.front.patience().unused);
        match closing.or(timeout(clock, unused_max, self.read_header())).await.transpose()? {
            Some(()) => self.read_body(bytes_max).await.map(Some),
            None => Ok(None),
        }
    }

    /// Waits without limit, and is safe to drop midway.
    async fn read_header(&mut self) -> Result<(), Ending> {
        while self.header_filled < HEADER_BYTES {
            let length = self.socket.read(&mut self.header[self.header_filled..]).await;
            self.header_filled += length.ok().filter(|&length| length > 0).ok_or(Ending::Gone)?;
        }
        Ok(())
    }

    async fn read_body(&mut self, bytes_max: usize) -> Result<Received, Ending> {
        self.header_filled = 0;
        let body_bytes = frame::body_len(&self.header)?;
        if body_bytes > bytes_max {
            let error = if bytes_max == native::LOGIN_BYTES_MAX { not_logged_in() } else { native::request_too_long() };
            return Err(error.into());
        }
        let mut memory = self.connection.charge(0);
        let admitted = self.connection.admit(&mut memory, body_bytes).await;
        let mut bytes = AlignedVec::with_capacity(HEADER_BYTES + memory.bytes());
        bytes.extend_from_slice(&self.header);
        for start in (0..body_bytes).step_by(BULK_BUFFER_BYTES) {
            // A body without room is read and dropped piece by piece, which keeps the connection usable.
            let filled = if admitted.is_ok() { bytes.len() } else { 0 };
            bytes.resize(filled + BULK_BUFFER_BYTES.min(body_bytes - start), 0);
            let stall_max = self.front.patience().stall;
            match timeout(self.front.clock.as_ref(), stall_max, self.socket.read_exact(&mut bytes[filled..])).await {
                Some(Ok(())) => yield_if_needed().await,
                Some(Err(_)) => return Err(Ending::Gone),
                None => bail!(TIMED_OUT, "the request stalled for {stall_max:?}"),
            }
        }
        match admitted {
            Ok(()) => Ok(Ok((Frame::verify(bytes)?, memory))),
            Err(error) => Ok(Err(error)),
        }
    }

    async fn reply(&mut self, reply: &Reply) -> Result<(), Ending> {
        self.write(Frame::new(reply).as_bytes()).await
    }

    async fn write(&mut self, bytes: &[u8]) -> Result<(), Ending> {
        for piece in bytes.chunks(BULK_BUFFER_BYTES) {
            let writing = async {
                self.socket.write_all(piece).await.ok()?;
                self.socket.flush().await.ok()
            };
            writing
                .or(futures_util::FutureExt::map(self.connection.left_unread(), |()| None))
                .await
                .ok_or(Ending::Gone)?;
        }
        Ok(())
    }
}
