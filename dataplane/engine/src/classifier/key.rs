//! A packet's fields as a row of 16-bit lanes, so that eight are compared at once.

use super::Fields;
use crate::flow::{Flow, Link, Transport};

pub const GROUP_LANES: usize = 8;
pub const GROUPS: usize = 5;
pub const LANES: usize = GROUPS * GROUP_LANES;

/// Where each field lies. A wide field lists its lanes from the most significant. The first group
/// holds an IPv4 five-tuple, and most tables need no other.
pub mod lane {
    /// An IPv4 address takes the first two.
    pub const SOURCE: [usize; 8] = [1, 0, 8, 9, 10, 11, 12, 13];
    pub const DESTINATION: [usize; 8] = [3, 2, 16, 17, 18, 19, 20, 21];
    /// The two ports, or the SPI, or ICMP's type and code in the first.
    pub const TRANSPORT: [usize; 2] = [4, 5];
    pub const PROTOCOL: usize = 6;
    /// The bits of [`has`](super::has).
    pub const HAS: usize = 7;
    pub const FLOW_LABEL: [usize; 2] = [14, 15];
    pub const TOP_LABEL: [usize; 2] = [22, 23];
    pub const DSCP: usize = 24;
    pub const ECN: usize = 25;
    pub const LENGTH: usize = 26;
    pub const TTL: usize = 27;
    pub const TCP_FLAGS: usize = 28;
    pub const INTERFACE: usize = 29;
    pub const ETHER_TYPE: usize = 30;
    pub const VLAN: usize = 31;
    pub const SOURCE_MAC: [usize; 3] = [32, 33, 34];
    pub const DESTINATION_MAC: [usize; 3] = [35, 36, 37];
    pub const VLAN_PRIORITY: usize = 38;
}

/// What a packet has. The lanes of what it lacks are zero.
pub mod has {
    pub const IP: u16 = 1;
    pub const V6: u16 = 1 << 1;
    pub const FRAGMENT: u16 = 1 << 2;
    pub const PORTS: u16 = 1 << 3;
    pub const SPI: u16 = 1 << 4;
    pub const ICMP: u16 = 1 << 5;
    pub const LINK: u16 = 1 << 8;
    pub const TAG: u16 = 1 << 9;
    pub const LABEL: u16 = 1 << 10;
    pub const ETHER_TYPE: u16 = 1 << 11;
}

/// The first `N` lanes of a packet's key.
#[derive(Clone, Copy)]
#[repr(align(16))]
pub struct Key<const N: usize>(pub [u16; N]);

/// The key's first group, which is all that most tables, filters and flow hashes need. Of an IPv6
/// address it has the top 32 bits.
pub type FiveTuple = Key<GROUP_LANES>;

impl<const N: usize> Key<N> {
    pub const EMPTY: Self = Self([0; N]);
    /// Whether the key has only the first group of lanes.
    pub const IS_NARROW: bool = N == GROUP_LANES;

    #[inline(always)]
    pub fn group(&self, group: usize) -> [u16; GROUP_LANES] {
        self.0.as_chunks().0[group]
    }

    /// A key is asked only for lanes that it has. For a narrow one that needs no test.
    #[inline(always)]
    pub fn lane(&self, lane: usize) -> u16 {
        self.0[if Self::IS_NARROW { lane % N } else { lane }]
    }
}

impl FiveTuple {
    #[inline(always)]
    pub fn of(flow: &Flow) -> Self {
        let head = |address: u128| (if flow.v6 { address >> 96 } else { address }) as u32;
        let (kind, first, second) = match flow.transport {
            Transport::Ports {
                source,
                destination,
                ..
            } => (has::PORTS, source, destination),
            Transport::Spi(spi) => (has::SPI, (spi >> 16) as u16, spi as u16),
            Transport::Icmp(icmp) => (has::ICMP, icmp, 0),
            Transport::Unknown => (0, 0, 0),
        };
        let mut key = Self::EMPTY;
        key.put(&lane::SOURCE[..2], head(flow.source).into());
        key.put(&lane::DESTINATION[..2], head(flow.destination).into());
        key.0[lane::TRANSPORT[0]] = first;
        key.0[lane::TRANSPORT[1]] = second;
        key.0[lane::PROTOCOL] = flow.protocol.into();
        key.0[lane::HAS] = has::IP
            | kind
            | (u16::from(flow.v6) * has::V6)
            | (u16::from(flow.fragment) * has::FRAGMENT);
        key
    }

    #[inline(always)]
    pub fn protocol(&self) -> u8 {
        self.0[lane::PROTOCOL] as u8
    }

    /// The source and destination ports, if the packet has any.
    #[inline(always)]
    pub fn ports(&self) -> Option<[u16; 2]> {
        (self.0[lane::HAS] & has::PORTS != 0).then(|| lane::TRANSPORT.map(|lane| self.0[lane]))
    }

    /// What tells the flows of one protocol between two hosts apart: the ports or the SPI.
    #[inline(always)]
    pub fn discriminator(&self) -> u32 {
        let [high, low] = lane::TRANSPORT.map(|lane| u32::from(self.0[lane]));
        (high << 16 | low) * u32::from(self.0[lane::HAS] & has::ICMP == 0)
    }
}

impl<const N: usize> Key<N> {
    /// Fills an empty key.
    #[inline(always)]
    pub fn fill(&mut self, fields: Fields<'_>) {
        if let Some(flow) = fields.flow {
            self.0[..GROUP_LANES].copy_from_slice(&FiveTuple::of(flow).0);
        }
        if !Self::IS_NARROW {
            self.fill_rest(fields);
        }
    }

    fn fill_rest(&mut self, fields: Fields<'_>) {
        if let Some(flow) = fields.flow {
            if flow.v6 {
                self.put(&lane::SOURCE[2..], flow.source);
                self.put(&lane::DESTINATION[2..], flow.destination);
                self.put(&lane::FLOW_LABEL, flow.flow_label.into());
            }
            self.0[lane::DSCP] = flow.dscp.into();
            self.0[lane::ECN] = flow.ecn.into();
            self.0[lane::LENGTH] = flow.length;
            self.0[lane::TTL] = flow.ttl.into();
            if let Transport::Ports { tcp_flags, .. } = flow.transport {
                self.0[lane::TCP_FLAGS] = tcp_flags.into();
            }
            self.0[lane::ETHER_TYPE] = if flow.v6 { 0x86dd } else { 0x0800 };
            self.0[lane::HAS] |= has::ETHER_TYPE;
        }
        if let Some(link) = fields.link {
            self.fill_link(link);
        }
    }

    fn fill_link(&mut self, link: &Link<'_>) {
        self.0[lane::HAS] |= has::LINK | has::ETHER_TYPE;
        self.0[lane::INTERFACE] = link.interface.0;
        self.0[lane::ETHER_TYPE] = link.ether_type;
        self.put(&lane::SOURCE_MAC, mac_bits(link.source));
        self.put(&lane::DESTINATION_MAC, mac_bits(link.destination));
        if let Some(tag) = link.tag {
            self.0[lane::HAS] |= has::TAG;
            self.0[lane::VLAN] = tag & 0xfff;
            self.0[lane::VLAN_PRIORITY] = tag >> 13;
        }
        if let Some(&top) = link.labels.first() {
            self.0[lane::HAS] |= has::LABEL;
            self.put(&lane::TOP_LABEL, (u32::from_be_bytes(top) >> 12).into());
        }
    }

    #[inline(always)]
    fn put(&mut self, lanes: &[usize], value: u128) {
        for (place, &lane) in lanes.iter().rev().enumerate() {
            self.0[lane] = (value >> (16 * place)) as u16;
        }
    }
}

#[inline]
pub fn mac_bits(mac: pipeline_spec::Mac) -> u128 {
    let [a, b, c, d, e, f] = mac.0;
    u64::from_be_bytes([0, 0, a, b, c, d, e, f]).into()
}
