//! IPv6 and its extension headers (RFC 8200).

use std::net::Ipv6Addr;

use pipeline_spec::{DropReason, Mac, limits};
use zerocopy::network_endian::{U16, U32, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::ip::{self, Fragment, Header, Upper};
use super::{array, ethernet};

const HOP_BY_HOP: u8 = 0;
pub const ROUTING: u8 = 43;
pub const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;

pub const FRAGMENT_LEN: usize = 8;
pub const FLOW_LABEL: u32 = 0xf_ffff;
pub const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub struct Ipv6 {
    /// The version, the traffic class and the flow label.
    pub first: U32,
    pub payload_length: U16,
    pub next_header: u8,
    pub hop_limit: u8,
    pub source: U128,
    pub destination: U128,
}

impl Ipv6 {
    #[inline(always)]
    pub fn new(
        source: u128,
        destination: u128,
        next_header: u8,
        hop_limit: u8,
        payload: usize,
    ) -> Self {
        Self {
            first: U32::new(6 << 28),
            payload_length: U16::new(payload as u16),
            next_header,
            hop_limit,
            source: source.into(),
            destination: destination.into(),
        }
    }

    #[inline(always)]
    pub fn marked(mut self, class: u8, flow_label: u32) -> Self {
        self.first
            .set(6 << 28 | u32::from(class) << 20 | flow_label & FLOW_LABEL);
        self
    }
}

#[inline(always)]
fn is_extension(next_header: u8) -> bool {
    matches!(
        next_header,
        HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS
    )
}

#[inline(never)]
fn walk(packet: &[u8], mut upper: Upper) -> Result<Upper, DropReason> {
    let mut named_at = 6;
    for _ in 0..limits::EXTENSION_HEADERS {
        let at = upper.offset;
        let [next, words, high, low, id @ ..] =
            array::<8>(packet, at).ok_or(DropReason::Truncated)?;
        upper.offset += (usize::from(words) + 1) * 8;
        match upper.protocol {
            HOP_BY_HOP if at != Ipv6::LEN => return Err(DropReason::BadIpHeader),
            FRAGMENT if upper.fragment.is_some() => return Err(DropReason::BadIpHeader),
            FRAGMENT => {
                upper.offset = at + FRAGMENT_LEN;
                let field = u16::from_be_bytes([high, low]);
                // A lone fragment is a whole packet (RFC 6946).
                upper.fragment = (field & !6 != 0).then_some(Fragment {
                    id: u32::from_be_bytes(id),
                    offset: field & !7,
                    more: field & 1 != 0,
                    data: upper.offset as u16,
                    named_at,
                });
            }
            ROUTING => upper.routing = upper.routing.or(Some(at as u16)),
            _ => {}
        }
        if upper.offset > packet.len() {
            return Err(DropReason::Truncated);
        }
        (upper.protocol, named_at) = (next, at as u16);
        if !is_extension(next) || !upper.is_first() {
            return Ok(upper);
        }
    }
    Err(DropReason::TooDeep)
}

/// The link-local address that a MAC gives (RFC 4291 appendix A).
pub fn link_local(Mac([a, b, c, d, e, f]): Mac) -> Ipv6Addr {
    Ipv6Addr::from([
        0xfe,
        0x80,
        0,
        0,
        0,
        0,
        0,
        0,
        a ^ 2,
        b,
        c,
        0xff,
        0xfe,
        d,
        e,
        f,
    ])
}

pub fn solicited_node(address: Ipv6Addr) -> Ipv6Addr {
    Ipv6Addr::from_bits(0xff02 << 112 | 0x1_ff00_0000 | address.to_bits() & 0xff_ffff)
}

pub fn multicast_mac(group: Ipv6Addr) -> Mac {
    let [.., a, b, c, d] = group.octets();
    Mac([0x33, 0x33, a, b, c, d])
}

impl Header for Ipv6 {
    const V6: bool = true;
    const ETHER_TYPE: u16 = ethernet::IPV6;
    const IN_IP: u8 = ip::IPV6_IN_IP;
    const ICMP: u8 = ip::ICMPV6;

    #[inline(always)]
    fn validate(bytes: &[u8], _: bool) -> Result<usize, DropReason> {
        let header = Self::view(bytes)?;
        if header.first.get() >> 28 != 6 {
            return Err(DropReason::BadIpHeader);
        }
        if header.length() > bytes.len() {
            return Err(DropReason::Truncated);
        }
        Ok(header.length())
    }

    #[inline(always)]
    fn upper(&self, packet: &[u8]) -> Result<Upper, DropReason> {
        let upper = Upper::at(self.next_header, Self::LEN);
        if is_extension(self.next_header) {
            walk(packet, upper)
        } else {
            Ok(upper)
        }
    }

    #[inline(always)]
    fn source(&self) -> u128 {
        self.source.get()
    }

    #[inline(always)]
    fn destination(&self) -> u128 {
        self.destination.get()
    }

    #[inline(always)]
    fn length(&self) -> usize {
        Self::LEN + usize::from(self.payload_length.get())
    }

    #[inline(always)]
    fn class(&self) -> u8 {
        (self.first.get() >> 20) as u8
    }

    #[inline]
    fn set_class(&mut self, class: u8) {
        *self = self.marked(class, self.flow_label());
    }

    #[inline(always)]
    fn flow_label(&self) -> u32 {
        self.first.get() & FLOW_LABEL
    }

    #[inline(always)]
    fn ttl(&self) -> u8 {
        self.hop_limit
    }

    #[inline(always)]
    fn decrement_ttl(&mut self) {
        self.hop_limit -= 1;
    }

    #[inline(always)]
    fn may_fragment(&self) -> bool {
        false
    }

    #[inline(always)]
    fn protocol(&self) -> u8 {
        self.next_header
    }

    #[inline(always)]
    fn is_regular(&self) -> bool {
        self.first.get() >> 28 == 6
            && !is_extension(self.next_header)
            && self.next_header != ip::ICMPV6
    }

    #[inline(always)]
    fn is_intact(&self) -> bool {
        true
    }

    /// RFC 4291: unspecified, loopback, link-local and multicast.
    #[inline(always)]
    fn is_martian(address: u128) -> bool {
        matches!((address >> 112) as u16, 0xfe80..=0xfebf | 0xff00..) || address <= 1
    }
}
