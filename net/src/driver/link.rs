//! A client's connection: frames to and from the server.
//!
//! Invariant: a failure to send or to receive closes it, so that no reply is taken for that of a later request.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use rkyv::util::AlignedVec;
use tidemill_core::frame::{self, Frame, FrameError, HEADER_BYTES};
use tidemill_core::{Error, Result, error};

use super::{Settings, unexpected_reply};
use crate::native::{self, Reply, Request};
use crate::tls::{Stream, Trust};

/// How often a client that is waiting looks at its deadline and its interruption.
const WAKE_INTERVAL: Duration = Duration::from_millis(100);
/// A reply's buffer grows by this much at a time, so that a wrong length cannot exhaust memory by itself.
const READ_STEP_BYTES: usize = 4 << 20;

pub(super) struct Link {
    /// `None` once it has failed.
    stream: Option<BufReader<Stream>>,
    /// How long the server may be silent.
    pub timeout: Option<Duration>,
    pub interrupted: Option<Box<dyn Fn() -> bool + Send>>,
    /// Whether the current request has been cancelled.
    cancelled: bool,
}

impl Link {
    /// Its timeout is the one for connecting, until that is replaced.
    pub fn connect(settings: &Settings, trust: Option<&Trust>) -> Result<Self> {
        let Settings { ref host, port, connect_timeout, reply_timeout, .. } = *settings;
        let stream = open(host, port, connect_timeout, reply_timeout).map_err(|fault| {
            error!(UNREACHABLE, "cannot connect to {host}:{port}: {fault}; check that `tidemill serve` listens there")
        })?;
        let stream = match trust {
            Some(trust) => Stream::encrypted(stream, host, trust, connect_timeout)
                .map_err(|fault| error!(UNREACHABLE, "cannot connect to {host}:{port}: {fault}"))?,
            None => Stream::Plain(stream),
        };
        let stream = Some(BufReader::with_capacity(64 << 10, stream));
        Ok(Self { stream, timeout: Some(connect_timeout), interrupted: None, cancelled: false })
    }

    pub fn is_closed(&self) -> bool {
        self.stream.is_none()
    }

    pub fn begin(&mut self, request: &Frame<Request>) -> Result<()> {
        self.cancelled = false;
        self.send(request)
    }

    fn send(&mut self, request: &Frame<Request>) -> Result<()> {
        let stream = self.stream()?.get_mut();
        let written = stream.write_all(request.as_bytes()).and_then(|()| stream.flush());
        written.map_err(|fault| self.lost(&fault))
    }

    pub fn cancel(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.cancelled, true) { Ok(()) } else { self.send(&Frame::new(&Request::Cancel)) }
    }

    /// Turns [`Reply::Failed`] into its error.
    pub fn receive(&mut self) -> Result<Reply> {
        let mut header = [0; HEADER_BYTES];
        self.fill(&mut header)?;
        let frame_bytes = HEADER_BYTES + frame::body_len(&header).map_err(|fault| self.garbled(fault))?;
        let mut bytes = AlignedVec::new();
        bytes.extend_from_slice(&header);
        while bytes.len() < frame_bytes {
            let filled = bytes.len();
            bytes.resize(frame_bytes.min(filled + READ_STEP_BYTES), 0);
            self.fill(&mut bytes[filled..])?;
        }
        match Frame::<Reply>::verify(bytes).map_err(|fault| self.garbled(fault))?.to_message() {
            Reply::Failed(error) => Err(*error),
            reply => Ok(reply),
        }
    }

    fn fill(&mut self, mut buffer: &mut [u8]) -> Result<()> {
        let mut last_heard = Instant::now();
        while !buffer.is_empty() {
            if self.interrupted.as_ref().is_some_and(|interrupted| interrupted()) {
                self.cancel()?;
            }
            match self.stream()?.read(buffer) {
                Ok(0) => return Err(self.lost(&"the server closed it")),
                Ok(length) => (buffer, last_heard) = (&mut buffer[length..], Instant::now()),
                Err(fault) if !matches!(fault.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                    return Err(self.lost(&fault));
                }
                Err(_) => {
                    if let Some(timeout) = self.timeout.filter(|&timeout| last_heard.elapsed() > timeout) {
                        return Err(self.close(error!(TIMED_OUT, "the server did not answer within {timeout:?}")));
                    }
                }
            }
        }
        Ok(())
    }

    fn stream(&mut self) -> Result<&mut BufReader<Stream>> {
        self.stream.as_mut().ok_or_else(|| error!(UNREACHABLE, "the connection is closed; connect again"))
    }

    fn lost(&mut self, cause: &dyn std::fmt::Display) -> Error {
        self.close(error!(UNREACHABLE, "the connection was lost ({cause}); the request may or may not have been run"))
    }

    fn garbled(&mut self, fault: FrameError) -> Error {
        self.close(match fault {
            FrameError::NotAFrame => {
                error!(BAD_MESSAGE, "that is not a native port, such as {}; check the port", native::DEFAULT_PORT)
            }
            other => other.into(),
        })
    }

    pub fn out_of_step(&mut self) -> Error {
        self.close(unexpected_reply())
    }

    fn close(&mut self, error: Error) -> Error {
        self.stream = None;
        error
    }
}

fn open(host: &str, port: u16, connect_timeout: Duration, write_timeout: Option<Duration>) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::new(ErrorKind::NotFound, "the name has no address"));
    for address in (host, port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, connect_timeout));
    }
    let stream = outcome?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(WAKE_INTERVAL))?;
    stream.set_write_timeout(write_timeout)?;
    Ok(stream)
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use tidemill_core::Code;

    use super::*;

    #[test]
    fn only_silence_times_out() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, connect_timeout) = (listener.local_addr().unwrap().port(), Duration::from_secs(2));
        let mut link = Link::connect(&Settings { port, connect_timeout, ..Settings::default() }, None).unwrap();
        let mut server = listener.accept().unwrap().0;
        let dripping = std::thread::spawn(move || {
            for _ in 0..10 {
                std::thread::sleep(3 * WAKE_INTERVAL);
                server.write_all(&[0]).unwrap();
            }
            server
        });
        link.fill(&mut [0; 10]).unwrap();
        let _silent = dripping.join().unwrap();
        link.timeout = Some(WAKE_INTERVAL);
        assert_eq!(link.fill(&mut [0]).unwrap_err().code, Code::TIMED_OUT);
        assert!(link.is_closed());
    }
}
