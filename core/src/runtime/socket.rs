//! The socket seam. Protocols are written against [`Socket`], so tests can give them bytes from memory.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::{FromRawFd, IntoRawFd};
use std::time::Duration;

use futures_lite::{AsyncRead, AsyncWrite};
use glommio::net::{AcceptedTcpStream, TcpListener, TcpStream};

const BACKLOG: i32 = 4096;
const KEEPALIVE_AFTER: Duration = Duration::from_secs(300);

/// A byte stream in both directions.
pub trait Socket: AsyncRead + AsyncWrite + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + 'static> Socket for T {}

/// Listens on an address that nobody else may share. glommio's own `bind` sets SO_REUSEPORT, which would let a second
/// server take half of the connections unnoticed.
pub fn bind(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = socket2::Socket::new(socket2::Domain::for_address(address), socket2::Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    // Connections inherit this. It ends those whose client has vanished, which no idle time-out does.
    socket.set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(KEEPALIVE_AFTER))?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// One core's handle on a listening socket.
pub struct Listener(TcpListener);

impl Listener {
    /// Takes a socket from [`bind`], or a copy of one.
    pub fn adopt(listener: std::net::TcpListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        // SAFETY: the descriptor is an open listening socket, and `into_raw_fd` gave up its ownership.
        Ok(Self(unsafe { TcpListener::from_raw_fd(listener.into_raw_fd()) }))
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
    if let Some(host) = super::host::current() {
        return host.connect(address).await;
    }
    let stream = TcpStream::connect(address).await.map_err(super::uring_disk::os_error)?;
    stream.set_nodelay(true)?;
    Ok(Box::new(stream))
}

/// The addresses of `host:port`. The resolver blocks, and may for long, so a name gets a thread of its own.
pub async fn resolve(endpoint: &str) -> io::Result<Vec<SocketAddr>> {
    if let Ok(address) = endpoint.parse() {
        return Ok(vec![address]);
    }
    let (endpoint, (sender, resolved)) = (endpoint.to_owned(), flume::bounded(1));
    let look_up = move || sender.send(endpoint.to_socket_addrs().map(Vec::from_iter)).ok();
    std::thread::Builder::new().name("resolver".to_owned()).spawn(look_up)?;
    resolved.recv_async().await.map_err(io::Error::other)?
}
