//! What is on its way between the machines.

use std::cell::RefCell;
use std::collections::BTreeSet;

use async_trait::async_trait;
use tidemill_core::testing::Rng;
use tidemill_core::{DnodeId, Result, error};
use tidemill_server::replica::{Network, Packet, Parcel, Payload, dnode_of};

#[derive(Clone)]
pub enum Cargo {
    Packet(Packet, Vec<Payload>),
    Parcel(Parcel, Vec<u8>, flume::Sender<Result<()>>),
}

impl Cargo {
    pub fn route(&self) -> (DnodeId, DnodeId) {
        let (Self::Packet(Packet { from, to, .. }, _) | Self::Parcel(Parcel { from, to, .. }, ..)) = self;
        (dnode_of(*from), dnode_of(*to))
    }
}

/// Holds what one machine has sent until the world has looked at it.
#[derive(Default)]
pub struct Outlet(pub RefCell<Vec<Cargo>>);

#[async_trait(?Send)]
impl Network for Outlet {
    fn send(&self, packet: Packet, payloads: Vec<Payload>) {
        self.0.borrow_mut().push(Cargo::Packet(packet, payloads));
    }

    async fn deliver(&self, parcel: Parcel, piece: Vec<u8>) -> Result<()> {
        let (reply, replied) = flume::unbounded();
        self.0.borrow_mut().push(Cargo::Parcel(parcel, piece, reply));
        replied.recv_async().await.unwrap_or_else(|_| Err(error!(UNAVAILABLE, "the parcel was lost")))
    }
}

#[derive(Default)]
pub struct Wires {
    /// Each with the round in which it arrives.
    in_flight: Vec<(u32, Cargo)>,
    /// Each from one machine to another.
    pub cuts: BTreeSet<(DnodeId, DnodeId)>,
    /// In a hundred, how many are lost, and as many are repeated and are late.
    pub trouble_percent: u8,
}

impl Wires {
    pub fn carry(&mut self, cargo: Cargo, round: u32, rng: &mut Rng) {
        let mut is_troubled = || rng.u8(..100) < self.trouble_percent;
        let (is_lost, is_repeated, is_late) = (is_troubled(), is_troubled(), is_troubled());
        if is_lost || self.cuts.contains(&cargo.route()) {
            return;
        }
        if is_repeated {
            self.in_flight.push((round + rng.u32(..40), cargo.clone()));
        }
        self.in_flight.push((round + if is_late { rng.u32(..40) } else { 0 }, cargo));
    }

    /// What a paused machine is sent waits for it.
    pub fn arrivals(&mut self, round: u32, is_paused: impl Fn(DnodeId) -> bool) -> Vec<Cargo> {
        let arrived = self.in_flight.extract_if(.., |(due, cargo)| *due <= round && !is_paused(cargo.route().1));
        arrived.map(|(_, cargo)| cargo).collect()
    }
}
