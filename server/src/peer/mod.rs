//! The links between nodes. `docs/formats/peers.md` describes their bytes.
//!
//! Each core dials its own links, one for each [`Lane`] of each node that it talks to. It sends packets and calls on
//! them, and gets the answers to its calls on them too. Whatever is waiting when a link can write goes out in one
//! envelope, so the heartbeats of all of a core's groups share a frame.

mod book;
mod handshake;
mod link;
mod wire;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use async_trait::async_trait;
pub use book::{AddressBook, Card};
pub use handshake::{Admission, Doorkeeper, Greeting, Visitor};
use link::Link;
pub use link::{Answer, Call};
use tidemill_core::runtime::Clock;
use tidemill_core::{DnodeId, Result};
pub use wire::{Item, Outbox, converse};

use crate::replica::{Network, Packet, Parcel, Payload, Setback, dnode_of};

/// Each has a connection of its own, so that nothing small ever waits behind something large.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lane {
    /// Heartbeats, votes, acknowledgements and small calls.
    Control,
    /// Appends.
    Log,
    /// Forwarded writes, and queries with their results.
    Requests,
    /// Snapshots and catalogues.
    Bulk,
}

/// One core's links.
pub struct Peers {
    doorkeeper: Arc<Doorkeeper>,
    clock: Rc<dyn Clock>,
    links: RefCell<BTreeMap<(DnodeId, Lane), Rc<Link>>>,
    last_call: Cell<u64>,
}

impl Peers {
    pub fn new(doorkeeper: Arc<Doorkeeper>, clock: Rc<dyn Clock>) -> Self {
        Self { doorkeeper, clock, links: RefCell::default(), last_call: Cell::new(0) }
    }

    /// Sends the item that is made from a new call's number.
    pub(crate) fn call(&self, to: DnodeId, lane: Lane, item: impl FnOnce(u64) -> Item, attached: Vec<Payload>) -> Call {
        self.last_call.update(|last| last + 1);
        self.link(to, lane).call(self.last_call.get(), item(self.last_call.get()), attached)
    }

    /// Why the last attempt to reach the node failed, if it did.
    pub fn trouble(&self, dnode: DnodeId) -> Option<String> {
        self.links.borrow().get(&(dnode, Lane::Control))?.failure().map(|setback| setback.into_error().message)
    }

    fn link(&self, to: DnodeId, lane: Lane) -> Rc<Link> {
        let mut links = self.links.borrow_mut();
        match links.get(&(to, lane)).filter(|link| !link.is_spent()) {
            Some(link) => link.clone(),
            None => {
                let link = Link::dial(self.doorkeeper.clone(), self.clock.clone(), to);
                links.insert((to, lane), link.clone());
                link
            }
        }
    }
}

#[async_trait(?Send)]
impl Network for Peers {
    fn send(&self, packet: Packet, payloads: Vec<Payload>) {
        let lane = if packet.is_append() { Lane::Log } else { Lane::Control };
        self.link(dnode_of(packet.to), lane).post(Item::Packet(packet), payloads);
    }

    async fn deliver(&self, parcel: Parcel, piece: Vec<u8>) -> Result<()> {
        let call =
            self.call(dnode_of(parcel.to), Lane::Bulk, |call| Item::Parcel { call, parcel }, vec![Arc::new(piece)]);
        call.reply().await.map(drop).map_err(Setback::into_error)
    }
}
