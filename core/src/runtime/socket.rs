//! The socket seam. Protocols are written against [`Socket`], so tests can give them bytes from memory.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{FromRawFd, IntoRawFd};

use futures_lite::{AsyncRead, AsyncWrite};
use glommio::net::{AcceptedTcpStream, TcpListener, TcpStream};

/// A byte stream in both directions.
pub trait Socket: AsyncRead + AsyncWrite + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + 'static> Socket for T {}

/// One core's handle on a listening socket.
pub struct Listener(TcpListener);

impl Listener {
    /// Takes a socket that the standard library bound. glommio's own `bind` sets SO_REUSEPORT, which would let a
    /// second server share the port unnoticed.
    pub fn adopt(listener: std::net::TcpListener) -> Self {
        // SAFETY: the descriptor is an open listening socket, and `into_raw_fd` gave up its ownership.
        Self(unsafe { TcpListener::from_raw_fd(listener.into_raw_fd()) })
    }

    pub async fn accept(&self) -> io::Result<Accepted> {
        Ok(Accepted(self.0.shared_accept().await?))
    }
}

/// A connection that belongs to no core yet, and may be sent to any.
pub struct Accepted(AcceptedTcpStream);

impl Accepted {
    /// Ties the connection to this core.
    pub fn into_socket(self) -> io::Result<(Box<dyn Socket>, SocketAddr)> {
        let stream = self.0.bind_to_executor();
        stream.set_nodelay(true)?;
        let peer = stream.peer_addr()?;
        Ok((Box::new(stream), peer))
    }
}

pub async fn connect(address: SocketAddr) -> io::Result<Box<dyn Socket>> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(Box::new(stream))
}
