//! Frames to and from a client of the native port.
//!
//! Invariant: nothing in a frame is read before it is verified. A fault in the framing ends the connection, since the
//! next frame's start is then unknown.

use std::rc::Rc;

use futures_lite::{AsyncReadExt, AsyncWriteExt, FutureExt};
use rkyv::util::AlignedVec;
use tidemill_core::frame::{self, Frame, HEADER_BYTES};
use tidemill_core::memory::Reservation;
use tidemill_core::runtime::{Socket, timeout, yield_if_needed};
use tidemill_core::{Error, Result, bail, error};
use tidemill_net::native::{self, Reply, Request};

use crate::front::connection::BULK_BUFFER_BYTES;
use crate::front::{Connection, Front};

/// Why a connection cannot go on.
pub enum Ending {
    /// There is nobody left to tell.
    Gone,
    Refused(Error),
}

impl<E: Into<Error>> From<E> for Ending {
    fn from(error: E) -> Self {
        Self::Refused(error.into())
    }
}

/// A request and the memory that it holds, or why there was no room for it.
pub type Received = Result<(Frame<Request>, Reservation)>;

pub struct Wire<'a> {
    pub front: &'a Front,
    pub connection: &'a Rc<Connection>,
    pub socket: Box<dyn Socket>,
    pub header: [u8; HEADER_BYTES],
    header_filled: usize,
    /// A request that arrived while a statement was running.
    pub early: Option<Received>,
}

impl<'a> Wire<'a> {
    pub fn new(front: &'a Front, connection: &'a Rc<Connection>, socket: Box<dyn Socket>) -> Self {
        Self { front, connection, socket, header: [0; HEADER_BYTES], header_filled: 0, early: None }
    }

    /// `None` once the node is stopping, or the connection has been unused for too long.
    pub async fn next_request(&mut self, bytes_max: usize) -> Result<Option<Received>, Ending> {
        if let Some(received) = self.early.take() {
            return Ok(Some(received));
        }
        let connection = self.connection;
        let (clock, unused_max) = (self.front.clock.as_ref(), self.front.patience().unused);
        match connection.interruption().or(timeout(clock, unused_max, self.read_header())).await.transpose()? {
            Some(()) => self.read_body(bytes_max).await.map(Some),
            None => Ok(None),
        }
    }

    /// Waits without limit, and is safe to drop midway.
    pub async fn read_header(&mut self) -> Result<(), Ending> {
        while self.header_filled < HEADER_BYTES {
            let length = self.socket.read(&mut self.header[self.header_filled..]).await;
            self.header_filled += length.ok().filter(|&length| length > 0).ok_or(Ending::Gone)?;
        }
        Ok(())
    }

    pub async fn read_body(&mut self, bytes_max: usize) -> Result<Received, Ending> {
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

    pub async fn reply(&mut self, reply: &Reply) -> Result<(), Ending> {
        self.write(Frame::new(reply).as_bytes()).await
    }

    pub async fn write(&mut self, bytes: &[u8]) -> Result<(), Ending> {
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

pub fn not_logged_in() -> Error {
    error!(LOGIN_REFUSED, "a connection must start with a login of at most {} bytes", native::LOGIN_BYTES_MAX)
}
