//! The fields of a packet that filters, selectors and rule tables match on.

use pipeline_spec::{InterfaceId, Mac};

/// An IP packet's fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flow {
    /// An IPv4 address is in the low 32 bits.
    pub source: u128,
    pub destination: u128,
    pub v6: bool,
    /// The protocol that follows any IPv6 extension headers.
    pub protocol: u8,
    pub dscp: u8,
    pub ecn: u8,
    pub ttl: u8,
    pub fragment: bool,
    pub length: u16,
    /// The IPv6 flow label, which is zero for IPv4.
    pub flow_label: u32,
    pub transport: Transport,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transport {
    /// Another protocol, a header that is cut short, or a fragment whose first was not seen.
    #[default]
    Unknown,
    Ports {
        source: u16,
        destination: u16,
        /// TCP's flags, which are zero for other protocols.
        tcp_flags: u8,
    },
    Spi(u32),
    /// The ICMP type times 256, plus the code.
    Icmp(u16),
}

/// A frame's fields below IP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Link<'a> {
    pub interface: InterfaceId,
    pub source: Mac,
    pub destination: Mac,
    /// The EtherType that follows any VLAN tags.
    pub ether_type: u16,
    /// The outermost tag's priority, drop eligibility and id, as on the wire.
    pub tag: Option<u16>,
    /// The MPLS stack entries as on the wire, top first.
    pub labels: &'a [[u8; 4]],
}
