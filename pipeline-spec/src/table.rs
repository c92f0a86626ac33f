//! Rule tables: ordered matches with actions. Filter-based RIBs, ACLs and subscriber policy all
//! compile to them.

use std::net::IpAddr;

use crate::{
    BitRate, Filter, InstanceId, InterfaceId, Mac, NextHop, RemoteTunnel, SessionId, SliceId, Span,
};

/// The first rule that matches takes the packet. A packet that matches none goes on as usual.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Table {
    pub rules: Vec<TableRule>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TableRule {
    /// Unique in the table. A rule's count and rate limits outlive updates that keep its key.
    pub key: u64,
    /// Rules are tried by rising order, and those of equal order as they are listed. Only a table
    /// that will get [more rules](crate::Change::AddRules) needs different orders.
    pub order: u64,
    /// The packet must match one of them.
    pub matches: Vec<Match>,
    /// Done in order. With none that decides its way, the packet goes on as usual.
    pub steps: Vec<Step>,
}

/// Matches a packet that has every given field. A session's policy sees only the user's IP
/// packet, so there the link fields never match.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Match {
    pub interface: Option<InterfaceId>,
    pub source_mac: Option<Masked<Mac>>,
    pub destination_mac: Option<Masked<Mac>>,
    /// The one after any VLAN tags. In a session's policy, that of the packet's IP version.
    pub ether_type: Option<u16>,
    /// Of the outermost tag.
    pub vlan: Option<Span<u16>>,
    pub vlan_priority: Option<Span<u8>>,
    pub top_label: Option<Span<u32>>,
    pub ip: Filter,
    /// The IP packet's length, its header included.
    pub length: Option<Span<u16>>,
    pub ttl: Option<Span<u8>>,
    pub ecn: Option<u8>,
    pub fragment: Option<bool>,
    pub tcp_flags: Option<Masked<u8>>,
}

/// Matches what equals `value` in the bits of `mask`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Masked<T> {
    pub value: T,
    pub mask: T,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Drop,
    /// Let a packet that belongs to no session take any route, `transit` or not.
    Permit,
    /// Send it there. On an interface, no session is looked for. In a policy it replaces the
    /// next hop of the session's rule.
    Forward(NextHop),
    /// Look for sessions and routes in that instance. Implies `Permit`.
    Instance(InstanceId),
    /// Send it into that tunnel. On an interface, no session is looked for.
    Encapsulate(RemoteTunnel),
    /// On an interface this writes the packet's own header. In a policy it is the session's mark.
    SetDscp(u8),
    SetSlice(SliceId),
    /// Drop what exceeds the rate, counted over all IP packets that the rule takes.
    Limit(BitRate),
    /// Drop what exceeds the meter at this position in [`Policy::meters`](crate::Policy).
    SessionLimit(u8),
    Rewrite(Rewrite),
    /// Send a copy to the UE of that session, through its rules for
    /// [`Ingress::ToUe`](crate::Ingress). Copies are not copied again.
    Copy(SessionId),
    /// Send a copy of the IP packet into that tunnel, untouched as a relay does, and with that DSCP
    /// on the outer header. The copy is neither metered nor counted.
    Mirror {
        tunnel: RemoteTunnel,
        dscp: Option<u8>,
    },
}

/// Static NAT or NAPT. Checksums are corrected, and so is the packet that an ICMP error quotes.
/// An address applies only to packets of its family.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Rewrite {
    pub source: Option<IpAddr>,
    pub destination: Option<IpAddr>,
    pub source_port: Option<u16>,
    pub destination_port: Option<u16>,
}
