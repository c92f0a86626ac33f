//! Routes, next hops, routing instances and the label table.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

use crate::{InstanceId, InterfaceId, Mac, TableId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub prefix: IpNet,
    /// Flows are spread by hash over the gateways whose link is up.
    pub gateways: Vec<Gateway>,
    /// Also carries packets that belong to no session.
    pub transit: bool,
}

/// At least one of the two is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Gateway {
    /// `None` means that the destination itself is on the link.
    pub address: Option<IpAddr>,
    /// `None` means the instance's interface whose subnet holds the address.
    pub interface: Option<InterfaceId>,
}

/// Where a packet goes. What is not given comes from the route to `address`, else to the first
/// segment, else to the packet's destination. So the default follows the routes alone.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct NextHop {
    pub address: Option<IpAddr>,
    pub mac: Option<Mac>,
    pub interface: Option<InterfaceId>,
    pub steering: Option<Steering>,
}

impl NextHop {
    /// The address whose route a packet for `destination` follows.
    pub fn target(&self, destination: IpAddr) -> IpAddr {
        let first_segment = match &self.steering {
            Some(Steering::Segments(segments)) => segments.first().copied().map(IpAddr::V6),
            _ => None,
        };
        self.address.or(first_segment).unwrap_or(destination)
    }
}

/// A header in front of the IP packet.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Steering {
    /// An MPLS label stack, top first.
    Labels(Vec<u32>),
    /// NSH over Ethernet (RFC 8300): a 24-bit service path and the service index.
    ServicePath { path: u32, index: u8 },
    /// SRv6 H.Encaps.Red (RFC 8986 §5.2), in the order visited.
    Segments(Vec<Ipv6Addr>),
}

/// All routing beyond the node's own configuration.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Routing {
    /// An entry for the default instance adds to the node's static routes.
    pub instances: Vec<Instance>,
    pub labels: Vec<Label>,
    /// The rule table that sees each listed interface's packets before anything else does.
    pub filters: Vec<(InterfaceId, TableId)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Instance {
    pub id: InstanceId,
    /// An interface that no instance lists is in the default one.
    pub interfaces: Vec<InterfaceId>,
    pub routes: Vec<Route>,
}

/// What to do with a packet whose top label is `label`: take that label off and put `push` on.
/// So an empty `push` pops, one label swaps, and `[new, label]` pushes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    pub label: u32,
    /// Top first.
    pub push: Vec<u32>,
    /// `None` ends the path here: what lay under the label is received. `push` is then empty.
    pub gateway: Option<Gateway>,
}
