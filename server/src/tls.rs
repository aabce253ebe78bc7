//! TLS on the HTTP and native ports, and on links between nodes. Neither handshake has a time limit of its own.

use std::io;
use std::path::Path;
use std::sync::Arc;

use futures_lite::AsyncBufReadExt;
use futures_rustls::{TlsAcceptor, TlsConnector};
use futures_util::io::BufReader;
use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use tidemill_core::runtime::Socket;
use tidemill_core::{Result, error};
use tidemill_net::tls::{self, Trust};

/// What rustls and the buffer below it hold for a connection that is busy.
pub const TLS_BYTES: usize = 96 << 10;
/// rustls reads 4 KiB at a time. This much holds a whole record.
const READ_BUFFER_BYTES: usize = 17 << 10;
/// The first byte that a TLS client sends. No HTTP request or native frame starts with it.
const HANDSHAKE_RECORD: u8 = 0x16;

/// A node's certificate, and whom it believes about other nodes'.
#[derive(Clone)]
pub struct Tls {
    acceptor: TlsAcceptor,
    connector: TlsConnector,
}

pub enum Greeting {
    Encrypted(Box<dyn Socket>),
    /// The client does not speak TLS, and can be told so on this socket.
    Plain(Box<dyn Socket>),
}

impl Tls {
    /// All three are PEM files. Without `authorities`, other nodes must show this node's own certificate, or one that
    /// its chain signed.
    pub fn load(certificate: &Path, key: &Path, authorities: Option<&Path>) -> Result<Self> {
        let (chain, trust) = (tls::certificates(certificate)?, Trust::file(authorities.unwrap_or(certificate))?);
        let secret = PrivateKeyDer::from_pem_slice(tls::read_pem(key)?.as_bytes()).map_err(|_| {
            error!(BAD_PARAMETER, "{} holds no private key; give one in PEM, without a passphrase", key.display())
        })?;
        let config = ServerConfig::builder_with_provider(tls::provider())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, secret))
            .map_err(|cause| {
                let (certificate, key) = (certificate.display(), key.display());
                error!(BAD_PARAMETER, "cannot use {key} as the key of the first certificate in {certificate}: {cause}")
            })?;
        Ok(Self { acceptor: Arc::new(config).into(), connector: trust.config().into() })
    }

    pub async fn accept(&self, socket: Box<dyn Socket>) -> io::Result<Greeting> {
        let mut socket = BufReader::with_capacity(READ_BUFFER_BYTES, socket);
        match socket.fill_buf().await?.first() {
            Some(&HANDSHAKE_RECORD) => Ok(Greeting::Encrypted(Box::new(self.acceptor.accept(socket).await?))),
            Some(_) => Ok(Greeting::Plain(Box::new(socket))),
            None => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }

    /// Encrypts a connection to another node, whose certificate must name `host`. Writes need a flush to leave.
    pub async fn connect(&self, socket: Box<dyn Socket>, host: &str) -> io::Result<Box<dyn Socket>> {
        let socket = BufReader::with_capacity(READ_BUFFER_BYTES, socket);
        Ok(Box::new(self.connector.connect(tls::server_name(host)?, socket).await.map_err(tls::explain)?))
    }
}
