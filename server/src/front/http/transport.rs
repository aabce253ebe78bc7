//! A [`Socket`] as hyper wants it, which also gives up on a client that stops reading.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_lite::FutureExt;
use futures_util::future::LocalBoxFuture;
use hyper::rt::ReadBufCursor;
use tidemill_core::runtime::{Clock, Socket};

use super::Progress;
use crate::front::Connection;

const READ_BYTES_MIN: usize = 2 << 10;

pub struct Transport<'a> {
    socket: &'a mut dyn Socket,
    clock: &'a dyn Clock,
    connection: &'a Connection,
    progress: &'a Progress,
    /// A socket reads only into zeroed memory, so it is offered little more than it has lately filled.
    read_bytes: usize,
    /// Runs while the client accepts nothing.
    write_deadline: Option<LocalBoxFuture<'a, ()>>,
}

impl<'a> Transport<'a> {
    pub fn new(
        socket: &'a mut dyn Socket,
        clock: &'a dyn Clock,
        connection: &'a Connection,
        progress: &'a Progress,
    ) -> Self {
        Self { socket, clock, connection, progress, read_bytes: READ_BYTES_MIN, write_deadline: None }
    }

    /// Passes on the outcome of a write, or fails one that has waited for too long.
    fn within_deadline<T>(&mut self, outcome: Poll<io::Result<T>>, context: &mut Context) -> Poll<io::Result<T>> {
        if outcome.is_ready() {
            return outcome;
        }
        let connection = self.connection;
        ready!(self.write_deadline.get_or_insert_with(|| connection.left_unread().boxed_local()).poll(context));
        self.write_deadline = None;
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl hyper::rt::Read for Transport<'_> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, mut buffer: ReadBufCursor) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let room = buffer.initialize_unfilled_to(this.read_bytes.min(buffer.remaining()));
        let offered = room.len();
        let length = ready!(Pin::new(&mut *this.socket).poll_read(context, room))?;
        assert!(length <= offered, "a socket read more than it was offered");
        this.read_bytes = (4 * length).max(this.read_bytes / 2).max(READ_BYTES_MIN);
        // SAFETY: the first `offered` bytes were initialised above, and `length` is no more.
        unsafe { buffer.advance(length) };
        Poll::Ready(Ok(()))
    }
}

impl hyper::rt::Write for Transport<'_> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_write_vectored(self: Pin<&mut Self>, context: &mut Context, parts: &[IoSlice]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        let written = Pin::new(&mut *this.socket).poll_write_vectored(context, parts);
        if written.is_ready() {
            this.write_deadline = None;
            this.progress.active_at_nanos.set(this.clock.now_nanos());
        }
        this.within_deadline(written, context)
    }

    /// hyper flushes only once its own buffer is empty.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut *self.socket).poll_flush(context);
        ready!(self.within_deadline(flushed, context))?;
        Poll::Ready(if self.progress.broken.get() { Err(io::ErrorKind::ConnectionAborted.into()) } else { Ok(()) })
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.socket).poll_close(context)
    }
}
