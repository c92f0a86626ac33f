//! ICMP (RFC 792) and ICMPv6 (RFC 4443).

use std::net::IpAddr;

use super::checksum::Sum;
use super::ip::{self, Header, Upper};

pub const LEN: usize = 8;

pub const ROUTER_SOLICITATION: u8 = 133;
pub const ROUTER_ADVERTISEMENT: u8 = 134;
pub const NEIGHBOR_SOLICITATION: u8 = 135;
pub const NEIGHBOR_ADVERTISEMENT: u8 = 136;
const REDIRECT: u8 = 137;

/// What an error message says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Problem {
    NoRoute,
    NoHost,
    NoPort,
    TimeExceeded,
    TooBig { mtu: u16 },
}

impl Problem {
    pub fn header(self, v6: bool) -> [u8; LEN] {
        let (v4_kind, v6_kind, mtu) = match self {
            Self::NoRoute => ([3, 0], [1, 0], 0),
            Self::NoHost => ([3, 1], [1, 3], 0),
            Self::NoPort => ([3, 3], [1, 4], 0),
            Self::TimeExceeded => ([11, 0], [3, 0], 0),
            Self::TooBig { mtu } => ([3, 4], [2, 0], mtu),
        };
        let ([kind, code], [high, low]) = (if v6 { v6_kind } else { v4_kind }, mtu.to_be_bytes());
        [kind, code, 0, 0, 0, 0, high, low]
    }
}

pub const fn echo_request(v6: bool) -> u8 {
    if v6 { 128 } else { 8 }
}

pub const fn echo_reply(v6: bool) -> u8 {
    if v6 { 129 } else { 0 }
}

/// Whether a message of this type reports on a packet, and quotes it.
pub fn is_error(v6: bool, kind: u8) -> bool {
    if v6 {
        kind < 128
    } else {
        matches!(kind, 3 | 4 | 5 | 11 | 12)
    }
}

/// Whether a message of this ICMPv6 type belongs to neighbour discovery.
#[inline(always)]
pub fn is_discovery(kind: u8) -> bool {
    (ROUTER_SOLICITATION..=REDIRECT).contains(&kind)
}

/// The type of the ICMP message that `packet` holds.
#[inline(always)]
pub fn kind<H: Header>(upper: &Upper, packet: &[u8]) -> Option<u8> {
    let is_icmp = upper.protocol == H::ICMP && upper.is_first();
    is_icmp.then(|| packet.get(upper.offset).copied()).flatten()
}

fn sum(source: IpAddr, destination: IpAddr, message: &[u8]) -> Sum {
    if source.is_ipv4() {
        return Sum::of(message);
    }
    ip::pseudo_header(
        ip::bits(source),
        ip::bits(destination),
        ip::ICMPV6,
        message.len(),
    )
    .bytes(message)
}

pub fn is_intact(source: IpAddr, destination: IpAddr, message: &[u8]) -> bool {
    message.len() >= LEN && sum(source, destination, message).is_valid()
}

/// A whole IP packet around `message`, whose checksum it fills in.
pub fn packet(source: IpAddr, destination: IpAddr, ttl: u8, mut message: Vec<u8>) -> Vec<u8> {
    message[2..4].fill(0);
    let checksum = sum(source, destination, &message).checksum();
    message[2..4].copy_from_slice(&checksum);
    let protocol = if source.is_ipv6() {
        ip::ICMPV6
    } else {
        ip::ICMP
    };
    ip::packet(source, destination, protocol, ttl, &message)
}
