//! The client's side of TLS. A server's certificate is always verified: there is no switch to turn that off.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{CertificateError, ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tidemill_core::{Result, bail, error};

use crate::encoding;

const PEM_BYTES_MAX: u64 = 16 << 20;

/// The authorities whose certificates a client believes.
#[derive(Clone)]
pub struct Trust {
    authorities: Arc<[CertificateDer<'static>]>,
    config: Arc<ClientConfig>,
}

impl Trust {
    /// Those of this machine, or of `SSL_CERT_FILE` and `SSL_CERT_DIR` if they are set.
    pub fn system() -> Result<Self> {
        Self::new(rustls_native_certs::load_native_certs().certs, "this machine")
    }

    /// Those in a PEM file, which may be the server's own certificate if it is self-signed.
    pub fn file(path: &Path) -> Result<Self> {
        Self::new(certificates(path)?, &path.display().to_string())
    }

    /// As the flags `--tls` and `--tls-ca` ask. `None` is no TLS.
    pub fn from_flags(tls: bool, authorities: Option<&Path>) -> Result<Option<Self>> {
        authorities.map(Self::file).or_else(|| tls.then(Self::system)).transpose()
    }

    fn new(authorities: Vec<CertificateDer<'static>>, source: &str) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities.iter().cloned());
        if roots.is_empty() {
            bail!(BAD_PARAMETER, "{source} has no certificate that can be trusted; name a PEM file with --tls-ca");
        }
        let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = builder.expect("ring has every default version");
        let config = builder.with_root_certificates(roots).with_no_client_auth().into();
        Ok(Self { authorities: authorities.into(), config })
    }

    pub fn authorities(&self) -> &[CertificateDer<'static>] {
        &self.authorities
    }

    pub fn config(&self) -> Arc<ClientConfig> {
        self.config.clone()
    }
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds in a fraction of the time")]
pub fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// A PEM file's text, in whichever encoding it was saved.
pub fn read_pem(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(PEM_BYTES_MAX).read_to_end(&mut bytes));
    read.map_err(|cause| error!(BAD_PARAMETER, "cannot read {}: {cause}", path.display()))?;
    Ok(encoding::decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes)).into_owned())
}

/// One or more.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect::<Result<Vec<_>, _>>();
    found.ok().filter(|found| !found.is_empty()).ok_or_else(|| {
        let path = path.display();
        error!(BAD_PARAMETER, "{path} holds no certificate in PEM; convert DER with `openssl x509 -inform der`")
    })
}

pub fn server_name(host: &str) -> io::Result<ServerName<'static>> {
    ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
        .map_err(|_| io::Error::new(ErrorKind::InvalidInput, format!("no certificate can name `{host}`")))
}

/// Adds the remedy to a failed handshake's error.
pub fn explain(fault: io::Error) -> io::Error {
    let remedy = match fault.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::BadSignature)) => {
            "name the authority that signed it with --tls-ca"
        }
        Some(rustls::Error::InvalidCertificate(CertificateError::Other(_))) => {
            "a self-signed certificate must be made with basicConstraints=CA:FALSE"
        }
        Some(rustls::Error::InvalidCertificate(_)) => "the server needs a current certificate that names this host",
        _ => "check that the server was started with --tls-cert",
    };
    io::Error::new(fault.kind(), format!("TLS failed: {fault}; {remedy}"))
}

/// A blocking connection, encrypted or not. Writes need a flush to leave.
pub enum Stream {
    Plain(TcpStream),
    Encrypted(Box<StreamOwned<ClientConnection, TcpStream>>),
}

impl Stream {
    /// The socket's reads must time out, so that `timeout` can be looked at.
    pub fn encrypted(mut socket: TcpStream, host: &str, trust: &Trust, timeout: Duration) -> io::Result<Self> {
        let mut connection = ClientConnection::new(trust.config(), server_name(host)?).map_err(io::Error::other)?;
        let started = Instant::now();
        while connection.is_handshaking() {
            match connection.complete_io(&mut socket) {
                Err(fault) if fault.kind() != ErrorKind::WouldBlock => return Err(explain(fault)),
                _ if started.elapsed() > timeout => return Err(explain(ErrorKind::TimedOut.into())),
                _ => {}
            }
        }
        Ok(Self::Encrypted(StreamOwned::new(connection, socket).into()))
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Plain(stream) => stream.read(buffer),
            Self::Encrypted(stream) => stream.read(buffer),
        }
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Plain(stream) => stream.write(bytes),
            Self::Encrypted(stream) => stream.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match self {
            Self::Plain(stream) => stream.flush(),
            Self::Encrypted(stream) => stream.flush(),
        }
    }
}
