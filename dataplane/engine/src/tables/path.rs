//! The way to a tunnel peer. All sessions behind one peer share it, so a change of route touches
//! paths and not sessions.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use foldhash::HashMap;
use pipeline_spec::{InstanceId, NextHop, RemoteTunnel, TunnelFormat};
use smallvec::SmallVec;
use zerocopy::IntoBytes;

use super::neighbors::Neighbor;
use super::network::Hops;
use crate::wire::checksum::Sum;
use crate::wire::ip::{self, Header};
use crate::wire::{ipv4, ipv4::Ipv4, ipv6::Ipv6};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct PathId(pub u32);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PathKey {
    pub source: Option<IpAddr>,
    pub destination: IpAddr,
    pub instance: InstanceId,
    pub next_hop: NextHop,
    /// For GTP-U, the port that echo requests go to.
    pub gtpu_port: Option<u16>,
}

impl From<&RemoteTunnel> for PathKey {
    fn from(tunnel: &RemoteTunnel) -> Self {
        Self {
            source: tunnel.source,
            destination: tunnel.destination,
            instance: tunnel.instance,
            next_hop: tunnel.next_hop.clone(),
            gtpu_port: match tunnel.format {
                TunnelFormat::Gtpu { port, .. } => Some(port),
                _ => None,
            },
        }
    }
}

/// All that a packet on a path with one next hop needs is in the first cache line.
#[repr(C, align(64))]
pub struct Path {
    /// The source and the destination as on the wire. IPv4 takes the first eight bytes.
    pub addresses: [u8; 32],
    pub address_sum: Sum,
    /// The next hop, if all packets go straight to that one.
    pub only_neighbor: Option<Arc<Neighbor>>,
    /// The sum of IPv4's version, TTL and addresses, as big-endian numbers.
    v4_sum: u32,
    /// The MTU that ICMP has taught. Only the host thread writes it.
    pub learnt_mtu: AtomicU16,
    pub v6: bool,
    header_length: u8,
    /// Whether the key has a next hop of its own.
    pub steered: bool,
    /// The next hops by the routes. Each has a neighbour.
    pub hops: Hops,
    /// The outer source address, or `None` if the node has no address to send from.
    pub source: Option<IpAddr>,
    pub key: PathKey,
}

impl Default for Path {
    /// A path that leads nowhere.
    fn default() -> Self {
        let key = PathKey {
            source: None,
            destination: ip::address(false, 0),
            instance: InstanceId::DEFAULT,
            next_hop: NextHop::default(),
            gtpu_port: None,
        };
        Self::new(key, None, Hops::new())
    }
}

impl Path {
    pub fn new(key: PathKey, source: Option<IpAddr>, hops: Hops) -> Self {
        let v6 = key.destination.is_ipv6();
        let size = if v6 { 16 } else { 4 };
        let mut addresses = [0; 32];
        let ends = [source.map_or(0, ip::bits), ip::bits(key.destination)];
        for (field, address) in addresses.chunks_mut(size).zip(ends) {
            field.copy_from_slice(&address.to_be_bytes()[16 - size..]);
        }
        let hops = if source.is_some() { hops } else { Hops::new() };
        let steered = key.next_hop != NextHop::default() && source.is_some();
        let only_neighbor = match &hops[..] {
            [hop] if !steered => hop.neighbor.clone(),
            _ => None,
        };
        Self {
            addresses,
            address_sum: Sum::of(&addresses),
            v4_sum: u32::from(u16::from_be_bytes(Sum::of(&addresses).folded()))
                + (0x45 + u32::from(ip::HOP_LIMIT)) * 0x100,
            hops,
            only_neighbor,
            learnt_mtu: AtomicU16::new(u16::MAX),
            v6,
            header_length: if v6 { Ipv6::LEN } else { Ipv4::LEN } as u8,
            steered,
            source,
            key,
        }
    }

    #[inline(always)]
    pub fn header_length(&self) -> usize {
        self.header_length.into()
    }

    /// Writes the outer IPv6 header at the start of `packet`, and returns the rest.
    #[inline(always)]
    pub fn write_v6<'p>(
        &self,
        packet: &'p mut [u8],
        protocol: u8,
        class: u8,
        flow_label: u32,
    ) -> Option<&'p mut [u8]> {
        let (header, rest) = packet.split_first_chunk_mut::<{ Ipv6::LEN }>()?;
        let fields = Ipv6::new(0, 0, protocol, ip::HOP_LIMIT, rest.len()).marked(class, flow_label);
        header[..8].copy_from_slice(&fields.as_bytes()[..8]);
        header[8..].copy_from_slice(&self.addresses);
        Some(rest)
    }

    /// Writes the outer IPv4 header at the start of `packet`.
    #[inline(always)]
    pub fn write_v4<'p>(
        &self,
        packet: &'p mut [u8],
        protocol: u8,
        class: u8,
        id: u16,
        dont_fragment: bool,
    ) -> Option<&'p mut [u8]> {
        let total = packet.len();
        let (header, rest) = packet.split_first_chunk_mut::<{ Ipv4::LEN }>()?;
        let flags = u32::from(dont_fragment) * u32::from(ipv4::DONT_FRAGMENT);
        let fields = u32::from(class) + total as u32 + u32::from(id) + flags;
        let sum = self.v4_sum + u32::from(protocol) + fields;
        let checksum = (!sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16;
        header[..2].copy_from_slice(&[0x45, class]);
        header[2..4].copy_from_slice(&(total as u16).to_be_bytes());
        header[4..6].copy_from_slice(&id.to_be_bytes());
        let word = flags << 16 | u32::from(ip::HOP_LIMIT) << 8 | u32::from(protocol);
        header[6..10].copy_from_slice(&word.to_be_bytes());
        header[10..12].copy_from_slice(&checksum.to_be_bytes());
        header[12..].copy_from_slice(&self.addresses[..8]);
        Some(rest)
    }

    #[inline(always)]
    pub fn mtu(&self) -> u16 {
        self.learnt_mtu.load(Relaxed)
    }
}

/// The paths to each peer, kept by the publisher for the host thread.
#[derive(Default)]
pub struct Peers {
    pub paths: HashMap<IpAddr, SmallVec<[PathId; 2]>>,
    /// Peers with a new GTP-U path, where echo requests are sent.
    pub new: Vec<IpAddr>,
}
