//! One SQL statement on the native port: its result goes out in frames, while the client may cancel it.

use std::future::pending;
use std::rc::Rc;

use futures_lite::{FutureExt, StreamExt};
use tidemill_core::frame::Frame;
use tidemill_core::memory::Reservation;
use tidemill_core::runtime::{Queue, spawn, yield_if_needed};
use tidemill_core::{Batch, Result};
use tidemill_net::native::{self, Affected, ArchivedRequest, Heading, Reply};
use tidemill_sql::{Outcome, Session};

use super::wire::{Ending, Wire};
use crate::front::Connection;

/// Frames are gathered up to this size, so that a small result takes one write.
const PIECE_BYTES: usize = 64 << 10;
/// A larger batch is sent in slices of about this size.
const BATCH_BYTES_MAX: usize = 1 << 20;

/// Runs a statement on the query queue, while this task sends its result and listens for a cancellation.
pub async fn run_sql(wire: &mut Wire<'_>, mut session: Session, sql: String) -> Result<Session, Ending> {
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
