//! Loopback ports that stay one test's own, also while its server is down.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::ops::Range;

/// Below Linux's ephemeral range, so that no outgoing connection takes one.
const CANDIDATES: Range<u16> = 12_000..32_000;

/// A TCP port, leased by holding the UDP port of the same number. Every test process does likewise, and the kernel
/// ends the lease of one that dies.
pub struct Port {
    pub number: u16,
    _lease: UdpSocket,
}

impl Port {
    pub fn lease() -> Self {
        let lease = |number| {
            let lease = UdpSocket::bind((Ipv4Addr::LOCALHOST, number)).ok()?;
            is_free(number).then_some(Self { number, _lease: lease })
        };
        (0..1000).find_map(|_| lease(fastrand::u16(CANDIDATES))).expect("no loopback port is free")
    }
}

fn is_free(number: u16) -> bool {
    // A child that another test is starting holds a copy of the probe until it execs, and so would hold the port.
    let _no_spawning = super::server::SPAWNING.lock();
    TcpListener::bind((Ipv4Addr::LOCALHOST, number)).is_ok()
}
