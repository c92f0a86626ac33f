//! What IPv4 and IPv6 have in common. The packet path is generic over [`Header`], so each family
//! gets its own straight code.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use pipeline_spec::DropReason;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::checksum::Sum;
use super::ipv4::Ipv4;
use super::ipv6::Ipv6;

pub const ICMP: u8 = 1;
pub const IP_IN_IP: u8 = 4;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const IPV6_IN_IP: u8 = 41;
pub const GRE: u8 = 47;
pub const ICMPV6: u8 = 58;

pub const HOP_LIMIT: u8 = 64;
pub const IPV6_MIN_MTU: usize = 1280;

/// The bits of the traffic class that ECN uses; all set means congestion.
pub const ECN: u8 = 3;

pub trait Header: FromBytes + IntoBytes + KnownLayout + Immutable + Unaligned + Sized {
    const V6: bool;
    const LEN: usize = size_of::<Self>();
    const ETHER_TYPE: u16;
    /// The protocol number of this family inside another IP packet.
    const IN_IP: u8;
    const ICMP: u8;

    /// Checks the packet that `bytes` start with, and returns its length.
    fn validate(bytes: &[u8], verify_checksum: bool) -> Result<usize, DropReason>;

    /// Finds what follows the options or extension headers of `packet`, which starts with `self`.
    fn upper(&self, packet: &[u8]) -> Result<Upper, DropReason>;

    /// An IPv4 address is in the low 32 bits.
    fn source(&self) -> u128;
    fn destination(&self) -> u128;
    fn length(&self) -> usize;
    /// The DSCP and the ECN bits.
    fn class(&self) -> u8;
    fn set_class(&mut self, class: u8);
    fn flow_label(&self) -> u32;
    fn ttl(&self) -> u8;
    /// The TTL must be above zero.
    fn decrement_ttl(&mut self);
    fn may_fragment(&self) -> bool;
    /// The protocol or extension header that comes next.
    fn protocol(&self) -> u8;
    /// Whether it is of the right version and is followed at once by a whole payload. ICMPv6 is
    /// not regular either, since some of it is for the node wherever it is addressed.
    fn is_regular(&self) -> bool;
    /// Whether the checksum of a header without options is right.
    fn is_intact(&self) -> bool;

    /// The length of the packet that `bytes` start with, if it is both valid and regular.
    #[inline(always)]
    fn regular_length(bytes: &[u8]) -> Option<usize> {
        let header = Self::view(bytes).ok()?;
        let fits = header.length().wrapping_sub(Self::LEN) <= bytes.len() - Self::LEN;
        (header.is_regular() && fits && header.is_intact()).then(|| header.length())
    }

    /// The part of an address that a session's record compares: all of an IPv4 address, and the
    /// top half of an IPv6 one.
    #[inline(always)]
    fn prefix_word(address: u128) -> u64 {
        (if Self::V6 { address >> 64 } else { address }) as u64
    }

    /// Whether its sender must be told if it does not fit a tunnel. An IPv6 sender cannot go
    /// below 1280 bytes.
    #[inline(always)]
    fn must_stay_whole(&self) -> bool {
        if Self::V6 {
            self.length() > IPV6_MIN_MTU
        } else {
            !self.may_fragment()
        }
    }

    /// Whether a router must not pass on packets from or to this address.
    fn is_martian(address: u128) -> bool;

    #[inline(always)]
    fn view(bytes: &[u8]) -> Result<&Self, DropReason> {
        let header = Self::ref_from_prefix(bytes).map_err(|_| DropReason::Truncated)?;
        Ok(header.0)
    }

    #[inline(always)]
    fn view_mut(bytes: &mut [u8]) -> Result<&mut Self, DropReason> {
        let header = Self::mut_from_prefix(bytes).map_err(|_| DropReason::Truncated)?;
        Ok(header.0)
    }

    #[inline(always)]
    fn address(bits: u128) -> IpAddr {
        address(Self::V6, bits)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Upper {
    pub protocol: u8,
    /// Where the upper layer starts, counted from the start of the IP header.
    pub offset: usize,
    pub fragment: Option<Fragment>,
    /// Where an IPv6 routing header starts.
    pub routing: Option<u16>,
}

#[derive(Clone, Copy, Debug)]
pub struct Fragment {
    pub id: u32,
    /// The fragment's offset in bytes.
    pub offset: u16,
    pub more: bool,
    /// Where the fragment's share of the data starts.
    pub data: u16,
    /// IPv6: where the field is that names the fragment header.
    pub named_at: u16,
}

impl Upper {
    /// For a whole packet whose transport header is at `offset`.
    #[inline(always)]
    pub fn at(protocol: u8, offset: usize) -> Self {
        Self {
            protocol,
            offset,
            fragment: None,
            routing: None,
        }
    }

    /// Whether the packet holds the start of its transport header.
    #[inline(always)]
    pub fn is_first(&self) -> bool {
        self.fragment.is_none_or(|fragment| fragment.offset == 0)
    }
}

/// Calls a function that is generic over [`Header`] for the family that a flag names.
macro_rules! by_family {
    ($v6:expr, |$header:ident| $call:expr) => {
        if $v6 {
            type $header = $crate::wire::ipv6::Ipv6;
            $call
        } else {
            type $header = $crate::wire::ipv4::Ipv4;
            $call
        }
    };
}
pub(crate) use by_family;

/// Whether `bytes` start with IPv6, by the version field.
#[inline(always)]
pub fn is_v6(bytes: &[u8]) -> Result<bool, DropReason> {
    match bytes.first().ok_or(DropReason::Truncated)? >> 4 {
        4 => Ok(false),
        6 => Ok(true),
        _ => Err(DropReason::NotIp),
    }
}

#[inline(always)]
pub fn address(v6: bool, bits: u128) -> IpAddr {
    if v6 {
        Ipv6Addr::from_bits(bits).into()
    } else {
        Ipv4Addr::from_bits(bits as u32).into()
    }
}

#[inline(always)]
pub fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// The sum of the pseudo-header that UDP, TCP and ICMPv6 checksums cover.
#[inline]
pub fn pseudo_header(source: u128, destination: u128, protocol: u8, length: usize) -> Sum {
    let addresses = Sum::of(&source.to_be_bytes()).bytes(&destination.to_be_bytes());
    addresses.word(protocol.into()).word(length as u16)
}

/// A whole packet. Both addresses are of one family.
pub fn packet(
    source: IpAddr,
    destination: IpAddr,
    protocol: u8,
    ttl: u8,
    payload: &[u8],
) -> Vec<u8> {
    let (from, to) = (bits(source), bits(destination));
    if source.is_ipv6() {
        [
            Ipv6::new(from, to, protocol, ttl, payload.len()).as_bytes(),
            payload,
        ]
        .concat()
    } else {
        [
            Ipv4::new(from as u32, to as u32, protocol, ttl, payload.len()).as_bytes(),
            payload,
        ]
        .concat()
    }
}

/// The inner packet's ECN bits after decapsulation (RFC 6040 §4.2).
#[inline(always)]
pub fn decapsulated_ecn(outer: u8, inner: u8) -> Result<u8, DropReason> {
    match (outer, inner) {
        (ECN, 0) => Err(DropReason::EcnConflict),
        (ECN, _) => Ok(ECN),
        (1, 2) => Ok(1),
        _ => Ok(inner),
    }
}
