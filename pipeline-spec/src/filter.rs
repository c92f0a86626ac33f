//! Matching on an IP packet's fields, named as they are on the wire.

use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// The values from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Span<T> {
    pub first: T,
    pub last: T,
}

impl<T: Copy + PartialOrd> Span<T> {
    pub fn new(first: T, last: T) -> Self {
        Self { first, last }
    }

    pub fn only(value: T) -> Self {
        Self::new(value, value)
    }

    #[inline]
    pub fn contains(&self, value: T) -> bool {
        self.first <= value && value <= self.last
    }
}

impl From<IpNet> for Span<IpAddr> {
    fn from(prefix: IpNet) -> Self {
        Self::new(prefix.network(), prefix.broadcast())
    }
}

/// Matches a packet that has every given field, with a value in its span. So an IPv4 address
/// never matches IPv6, a flow label never matches IPv4, and a port never matches ICMP.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Filter {
    /// Both ends of an address span are of one family.
    pub source: Option<Span<IpAddr>>,
    pub destination: Option<Span<IpAddr>>,
    /// The protocol after any IPv6 extension headers.
    pub protocol: Option<Span<u8>>,
    /// Of TCP, UDP, UDP-Lite, SCTP or DCCP.
    pub source_port: Option<Span<u16>>,
    pub destination_port: Option<Span<u16>>,
    pub dscp: Option<Span<u8>>,
    pub flow_label: Option<Span<u32>>,
    /// Of ESP or AH.
    pub spi: Option<Span<u32>>,
    /// ICMP's or ICMPv6's type times 256, plus its code.
    pub icmp: Option<Span<u16>>,
}

impl Filter {
    /// The filter for the same flow's other direction.
    pub fn reversed(&self) -> Self {
        Self {
            source: self.destination,
            destination: self.source,
            source_port: self.destination_port,
            destination_port: self.source_port,
            ..self.clone()
        }
    }
}
