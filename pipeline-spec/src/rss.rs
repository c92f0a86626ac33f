//! Receive side scaling (RSS): which worker a NIC gives a packet to.
//!
//! Every port has the same Toeplitz key and the same redirection table, so the worker can be
//! worked out in advance. A subscriber belongs to the worker that its address hashes to. A TEID or
//! a further address that is chosen to hash there too spares its packets a hand-off between workers.

use std::net::IpAddr;

use crate::{Ingress, Session, Teid, TunnelKey};

/// The key of Microsoft's RSS specification, which many drivers have as their default. A device
/// with a longer key repeats it.
pub const RSS_KEY: [u8; 40] = [
    0x6d, 0x5a, 0x56, 0xda, 0x25, 0x5b, 0x0e, 0xc2, 0x41, 0x67, 0x25, 0x3d, 0x43, 0xa3, 0x8f, 0xb0,
    0xd0, 0xca, 0x2b, 0xcb, 0xae, 0x7b, 0x30, 0xb4, 0x77, 0xcb, 0x2d, 0xa3, 0x80, 0x30, 0xf2, 0x0c,
    0x6a, 0x42, 0xb7, 0x3b, 0xbe, 0xac, 0x01, 0xfa,
];

/// The length of the redirection table, which the low bits of the hash index. A device with a
/// shorter table agrees with it wherever the number of workers is a power of two.
pub const RSS_ENTRIES: usize = 512;

/// The Toeplitz hash of `input` under [`RSS_KEY`].
pub fn toeplitz(input: &[u8]) -> u32 {
    let mut hash = 0;
    for (at, byte) in input.iter().enumerate() {
        // Each bit that is set adds the 32 bits of the key that start at its own position.
        let window = u64::from_be_bytes(std::array::from_fn(|n| RSS_KEY[(at + n) % RSS_KEY.len()]));
        for bit in (0..8).filter(|bit| byte & (0x80 >> bit) != 0) {
            hash ^= (window >> (32 - bit)) as u32;
        }
    }
    hash
}

/// The redirection table of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rss {
    workers: usize,
}

impl Rss {
    /// `workers` is at least one.
    pub fn new(workers: usize) -> Self {
        Self { workers }
    }

    pub fn workers(self) -> usize {
        self.workers
    }

    /// The worker that receives packets with this hash.
    pub fn worker_of_hash(self, hash: u32) -> usize {
        hash as usize % RSS_ENTRIES % self.workers
    }

    /// The worker that receives a UE's packets. For a prefix, pass its first address: trailing
    /// zeros add nothing to the hash, so that agrees with a NIC that hashes only the prefix.
    pub fn worker_of_address(self, address: IpAddr) -> usize {
        self.worker_of_hash(match address {
            IpAddr::V4(address) => toeplitz(&address.octets()),
            IpAddr::V6(address) => toeplitz(&address.octets()),
        })
    }

    /// The worker that receives a tunnel's packets from a NIC that hashes the TEID.
    pub fn worker_of_teid(self, teid: Teid) -> usize {
        self.worker_of_hash(toeplitz(&teid.0.to_be_bytes()))
    }

    /// The worker that owns a subscriber whose first session is this one. The IPv4 address
    /// decides, else the IPv6 prefix, else the first TEID that the session receives.
    pub fn worker_of_session(self, session: &Session) -> usize {
        let addresses = session.prefixes.iter().map(|prefix| prefix.network());
        if let Some(address) = addresses.min_by_key(IpAddr::is_ipv6) {
            return self.worker_of_address(address);
        }
        let teid = session.rules.iter().find_map(|rule| match rule.ingress {
            Ingress::Tunnel(tunnel, _) => match tunnel.key {
                TunnelKey::Gtpu(teid) => Some(teid),
                _ => None,
            },
            _ => None,
        });
        match teid {
            Some(teid) => self.worker_of_teid(teid),
            None => (session.subscriber.0 % self.workers as u64) as usize,
        }
    }
}
