//! How a link begins: the two nodes agree on a version, prove that they share the cluster's secret, and say who they are.
//!
//! Invariant: nothing else is read from a connection before its proof is checked. The dialler proves first, so a
//! stranger who connects gets nothing to test guesses against. These messages never change, whatever the version.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_lite::{AsyncReadExt, AsyncWriteExt};
use hmac::{Hmac, KeyInit, Mac};
use rkyv::{Archive, Deserialize, Serialize};
use sha2::Sha256;
use tidemill_core::frame::{self, Frame, HEADER_BYTES, Kind, Message};
use tidemill_core::runtime::{self, Clock, Socket, timeout};
use tidemill_core::{DnodeId, Error, Result, bail, error};

use super::wire::{MESSAGE_BYTES_MAX, read_frame};
use super::{AddressBook, Card};
use crate::tls::Tls;

/// The newest version that this build speaks, and the oldest.
const PROTOCOL_VERSION: u32 = 2;
const OLDEST_VERSION: u32 = 2;

const UNPROVEN_BYTES_MAX: usize = 4 << 10;
/// For connecting, and again for the proofs.
const PATIENCE: Duration = Duration::from_secs(2);
const SECRET_REMEDY: &str =
    "give every node the same TIDEMILL_CLUSTER_SECRET, or clusterSecret in its configuration file";

type Nonce = [u8; 16];

#[derive(Archive, Serialize, Deserialize)]
enum Handshake {
    Hello(Box<Offer>),
    /// Offers just the version that both will speak.
    Challenge(Box<Offer>),
    Proof(Box<Proof>),
    /// Follows the proofs, for a node that is joining.
    Admitted(Box<Admission>),
    Refused(Box<Error>),
}

#[derive(Clone, Copy, Archive, Serialize, Deserialize)]
struct Offer {
    oldest: u32,
    newest: u32,
    nonce: Nonce,
}

#[derive(Archive, Serialize, Deserialize)]
struct Proof {
    card: Card,
    tag: [u8; 32],
}

#[derive(Archive, Serialize, Deserialize)]
pub struct Admission {
    pub cluster_id: i64,
    pub created_ms: i64,
    pub dnode: DnodeId,
    /// In JSON.
    pub catalog: Vec<u8>,
}

impl Message for Handshake {
    const KIND: Kind = Kind::PeerHandshake;
}

/// What a node needs to make and take links.
pub struct Doorkeeper {
    pub card: Card,
    pub secret: Option<String>,
    pub is_on_loopback: bool,
    pub tls: Option<Tls>,
    pub book: AddressBook,
}

/// A connection whose other end has proved itself.
pub struct Greeting {
    pub socket: Box<dyn Socket>,
    pub card: Card,
    pub address: SocketAddr,
}

pub enum Visitor {
    Member(Greeting),
    /// Its card has only an endpoint.
    Newcomer(Greeting),
}

impl Greeting {
    /// The answer to a newcomer.
    pub async fn admit(mut self, outcome: Result<Admission>) {
        let answer = outcome.map_or_else(|cause| Handshake::Refused(cause.into()), |it| Handshake::Admitted(it.into()));
        send(&mut self.socket, &answer).await.ok();
    }

    /// A newcomer's wait for that answer.
    pub async fn admission(mut self) -> Result<Admission> {
        match receive(&mut self.socket, None, MESSAGE_BYTES_MAX).await? {
            Handshake::Admitted(admission) => Ok(*admission),
            _ => Err(out_of_step()),
        }
    }
}

impl Doorkeeper {
    /// Without a secret, links stay on this machine.
    pub fn check_reach(&self, address: Option<SocketAddr>) -> Result<()> {
        let is_local = self.is_on_loopback && address.is_none_or(|address| address.ip().to_canonical().is_loopback());
        if !is_local && self.secret.is_none() {
            bail!(LOGIN_REFUSED, "nodes need a cluster secret beyond loopback; {SECRET_REMEDY}");
        }
        Ok(())
    }

    /// Reaches a node by its id, wherever it now is.
    pub async fn dial_node(&self, dnode: DnodeId, clock: &dyn Clock) -> Result<Greeting> {
        let mut cause = error!(UNAVAILABLE, "its address is not known");
        for endpoint in self.book.endpoints(dnode) {
            cause = match self.dial(&endpoint, clock).await {
                Ok(greeting) if greeting.card.dnode == dnode => return Ok(greeting),
                Ok(other) => error!(UNAVAILABLE, "{endpoint} is dnode {} now", other.card.dnode),
                Err(cause) => cause,
            };
        }
        Err(error!(UNAVAILABLE, "dnode {dnode} cannot be reached: {cause}"))
    }

    /// A node that answers but is not ours gives `LOGIN_REFUSED`, `UNSUPPORTED` or `NO_SUCH_DNODE`.
    pub async fn dial(&self, endpoint: &str, clock: &dyn Clock) -> Result<Greeting> {
        let at_endpoint = |cause: Error| Error::new(cause.code, format!("{endpoint}: {cause}"));
        let (mut socket, address) = self.connect(endpoint, clock).await.map_err(at_endpoint)?;
        let prove = async {
            if let (Some(tls), Some((host, _))) = (&self.tls, endpoint.rsplit_once(':')) {
                socket = tls.connect(socket, host.trim_matches(['[', ']'])).await.map_err(broken)?;
            }
            Ok((self.prove(&mut socket).await?, socket))
        };
        let (card, socket) =
            timeout(clock, PATIENCE, prove).await.unwrap_or_else(|| Err(silent())).map_err(at_endpoint)?;
        if card.dnode != DnodeId(0) {
            self.book.meet(card.clone());
        }
        Ok(Greeting { socket, card, address })
    }

    async fn connect(&self, endpoint: &str, clock: &dyn Clock) -> Result<(Box<dyn Socket>, SocketAddr)> {
        let addresses =
            timeout(clock, PATIENCE, runtime::resolve(endpoint)).await.ok_or_else(silent)?.map_err(broken)?;
        let mut outcome = Err(error!(UNAVAILABLE, "the name has no address"));
        for address in addresses {
            let connect = async {
                self.check_reach(Some(address))?;
                timeout(clock, PATIENCE, runtime::connect(address)).await.ok_or_else(silent)?.map_err(broken)
            };
            outcome = connect.await.map(|socket| (socket, address));
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn prove(&self, socket: &mut Box<dyn Socket>) -> Result<Card> {
        let hello = Offer { oldest: OLDEST_VERSION, newest: PROTOCOL_VERSION, nonce: new_nonce() };
        send(socket, &Handshake::Hello(hello.into())).await?;
        let Handshake::Challenge(challenge) = receive(socket, None, UNPROVEN_BYTES_MAX).await? else {
            return Err(out_of_step());
        };
        common_version(&challenge)?;
        send(socket, &self.proof(b"dialler", [hello, *challenge], self.card.clone())).await?;
        self.check_proof(b"listener", [hello, *challenge], receive(socket, None, UNPROVEN_BYTES_MAX).await?)
    }

    /// Takes a connection whose first frame has this header. A refusal has been told to the other end.
    pub async fn answer(
        &self,
        mut socket: Box<dyn Socket>,
        header: [u8; HEADER_BYTES],
        address: SocketAddr,
        clock: &dyn Clock,
    ) -> Result<Visitor> {
        let conversation = async {
            let outcome = self.challenge(&mut socket, header, address).await;
            if let Err(cause) = &outcome {
                send(&mut socket, &Handshake::Refused(cause.clone().into())).await.ok();
            }
            outcome
        };
        let card = timeout(clock, 2 * PATIENCE, conversation).await.ok_or_else(silent)??;
        if card.dnode == DnodeId(0) {
            return Ok(Visitor::Newcomer(Greeting { socket, card, address }));
        }
        self.book.meet(card.clone());
        Ok(Visitor::Member(Greeting { socket, card, address }))
    }

    async fn challenge(
        &self,
        socket: &mut Box<dyn Socket>,
        header: [u8; HEADER_BYTES],
        address: SocketAddr,
    ) -> Result<Card> {
        let Handshake::Hello(hello) = receive(socket, Some(header), UNPROVEN_BYTES_MAX).await? else {
            return Err(out_of_step());
        };
        self.check_reach(Some(address))?;
        let version = common_version(&hello)?;
        let offers = [*hello, Offer { oldest: version, newest: version, nonce: new_nonce() }];
        send(socket, &Handshake::Challenge(offers[1].into())).await?;
        let card = self.check_proof(b"dialler", offers, receive(socket, None, UNPROVEN_BYTES_MAX).await?)?;
        let is_newcomer = card.dnode == DnodeId(0);
        if !is_newcomer && card.cluster_id != self.card.cluster_id {
            bail!(LOGIN_REFUSED, "the two nodes belong to different clusters; a node joins with an empty --data-dir");
        } else if !is_newcomer && !self.book.is_listed(card.dnode) {
            bail!(
                NO_SUCH_DNODE,
                "dnode {} is not in this cluster; if it was dropped, start it on an empty folder",
                card.dnode
            );
        } else if card.dnode == self.card.dnode && card != self.card {
            bail!(LOGIN_REFUSED, "both nodes are dnode {}; a data folder cannot be copied to make a node", card.dnode);
        }
        let shown = if is_newcomer { Card::default() } else { self.card.clone() };
        send(socket, &self.proof(b"listener", offers, shown)).await?;
        Ok(card)
    }

    fn proof(&self, side: &[u8], offers: [Offer; 2], card: Card) -> Handshake {
        let tag = self.digest(side, offers, &card).finalize().into_bytes().into();
        Handshake::Proof(Proof { card, tag }.into())
    }

    fn check_proof(&self, side: &[u8], offers: [Offer; 2], message: Handshake) -> Result<Card> {
        let Handshake::Proof(proof) = message else { return Err(out_of_step()) };
        let checked = self.digest(side, offers, &proof.card).verify_slice(&proof.tag);
        checked.map(|()| proof.card).map_err(|_| error!(LOGIN_REFUSED, "the cluster secrets differ; {SECRET_REMEDY}"))
    }

    fn digest(&self, side: &[u8], offers: [Offer; 2], card: &Card) -> Hmac<Sha256> {
        let key = self.secret.as_deref().unwrap_or_default().as_bytes();
        let mut digest = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
        digest.update(side);
        for Offer { oldest, newest, nonce } in offers {
            digest.update(&[&oldest.to_le_bytes()[..], &newest.to_le_bytes(), &nonce].concat());
        }
        let Card { cluster_id, dnode, endpoint, started_ms } = card;
        digest.update(
            &[&cluster_id.to_le_bytes()[..], &dnode.0.to_le_bytes(), &started_ms.to_le_bytes(), endpoint.as_bytes()]
                .concat(),
        );
        digest
    }
}

fn common_version(&Offer { oldest, newest, .. }: &Offer) -> Result<u32> {
    let version = newest.min(PROTOCOL_VERSION);
    if version < oldest.max(OLDEST_VERSION) {
        bail!(
            UNSUPPORTED,
            "one node speaks versions {oldest} to {newest} of the cluster's protocol, and the other {OLDEST_VERSION} to \
             {PROTOCOL_VERSION}; upgrade the older one"
        );
    }
    Ok(version)
}

fn new_nonce() -> Nonce {
    let mut nonce = Nonce::default();
    getrandom::fill(&mut nonce).expect("the kernel gives random bytes");
    nonce
}

async fn send(socket: &mut Box<dyn Socket>, message: &Handshake) -> Result<()> {
    socket.write_all(Frame::new(message).as_bytes()).await.map_err(broken)?;
    socket.flush().await.map_err(broken)
}

/// Turns a refusal into its error.
async fn receive(
    socket: &mut Box<dyn Socket>,
    read: Option<[u8; HEADER_BYTES]>,
    bytes_max: usize,
) -> Result<Handshake> {
    let mut header = read.unwrap_or_default();
    if read.is_none() {
        socket.read_exact(&mut header).await.map_err(broken)?;
    }
    if !frame::is_of_kind(&header, Kind::PeerHandshake) {
        bail!(BAD_MESSAGE, "that is not a node's --port, or it is out of connections, or only one of the two uses TLS");
    }
    let bytes = read_frame(socket, header, bytes_max, || ()).await?;
    match Frame::<Handshake>::verify(bytes)?.to_message() {
        Handshake::Refused(cause) => Err(*cause),
        message => Ok(message),
    }
}

pub(super) fn broken(cause: io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::UnexpectedEof => error!(UNAVAILABLE, "the connection was closed"),
        _ => error!(UNAVAILABLE, "{cause}"),
    }
}

fn silent() -> Error {
    error!(UNAVAILABLE, "no answer within {PATIENCE:?}")
}

fn out_of_step() -> Error {
    error!(BAD_MESSAGE, "the handshake is out of step")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_common_version_is_spoken() {
        let offer = |oldest, newest| common_version(&Offer { oldest, newest, nonce: Nonce::default() });
        assert_eq!(offer(1, PROTOCOL_VERSION + 5), Ok(PROTOCOL_VERSION));
        assert!(offer(PROTOCOL_VERSION + 1, PROTOCOL_VERSION + 5).unwrap_err().message.contains("upgrade"));
        assert!(offer(0, 0).is_err());
    }

    #[test]
    fn without_a_secret_links_stay_on_loopback() {
        let keeper = |is_on_loopback| Doorkeeper {
            card: Card::default(),
            secret: None,
            tls: None,
            is_on_loopback,
            book: Default::default(),
        };
        assert!(keeper(true).check_reach("127.0.0.2:6030".parse().ok()).is_ok());
        assert!(
            keeper(true).check_reach("192.0.2.1:6030".parse().ok()).is_err()
                && keeper(false).check_reach(None).is_err()
        );
    }

    #[test]
    fn a_proof_holds_only_for_its_secret_side_and_nonces() {
        let keeper = |secret: &str| Doorkeeper {
            card: Card::default(),
            secret: Some(secret.to_owned()),
            is_on_loopback: false,
            tls: None,
            book: AddressBook::default(),
        };
        let [offers, others] = [(); 2].map(|()| [(); 2].map(|()| Offer { oldest: 1, newest: 1, nonce: new_nonce() }));
        let proof = || keeper("right").proof(b"dialler", offers, Card::default());
        assert!(keeper("right").check_proof(b"dialler", offers, proof()).is_ok());
        assert!(keeper("wrong").check_proof(b"dialler", offers, proof()).is_err());
        assert!(keeper("right").check_proof(b"listener", offers, proof()).is_err());
        assert!(keeper("right").check_proof(b"dialler", others, proof()).is_err());
    }
}
