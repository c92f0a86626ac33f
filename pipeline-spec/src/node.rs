//! What a node starts with: its links, addresses and settings. Only the routes and neighbours can
//! change while it runs.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::{BitRate, InterfaceId, Mac, PortId, Route};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Node {
    pub role: Role,
    pub ports: Vec<Port>,
    pub interfaces: Vec<Interface>,
    /// Addresses of the node that are on no link. They belong to every instance.
    pub loopbacks: Vec<IpAddr>,
    /// Static routes of the default instance. An interface's own subnets need none.
    pub routes: Vec<Route>,
    pub neighbors: Vec<StaticNeighbor>,
    pub settings: Settings,
}

impl Node {
    /// Every address of the node.
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> + '_ {
        let on_links = self.interfaces.iter().flat_map(|link| &link.addresses);
        on_links
            .map(IpNet::addr)
            .chain(self.loopbacks.iter().copied())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// Between tunnels and the IP network: a UPF, PGW-U or LMA.
    #[default]
    Anchor,
    /// Between UEs and tunnels: a MAG.
    Access,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Port {
    pub name: String,
    pub mac: Mac,
    /// `None` where neither the configuration nor the device gives one.
    pub speed: Option<Speed>,
}

/// The rate that a port's slices share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Speed {
    pub rate: BitRate,
    /// The rate is the link's own, so each frame costs 24 more bytes at the port level.
    pub of_link: bool,
}

/// An IP interface: a port's untagged traffic, or one of its VLANs.
#[derive(Clone, Debug, PartialEq)]
pub struct Interface {
    pub name: String,
    pub port: PortId,
    /// None, one or two tags, the outermost first. Tags are matched by id alone.
    pub vlans: Vec<VlanTag>,
    pub addresses: Vec<IpNet>,
    /// The largest IP packet.
    pub mtu: u16,
    /// ARP and neighbour solicitations for these addresses are answered with the port's MAC.
    pub proxied: Vec<IpNet>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VlanTag {
    /// The EtherType that it is sent with: 0x8100 or 0x88a8.
    pub tpid: u16,
    pub id: u16,
}

#[derive(Clone, Debug, PartialEq)]
pub struct StaticNeighbor {
    pub address: IpAddr,
    pub mac: Mac,
    /// `None` means every interface on which the address is looked for.
    pub interface: Option<InterfaceId>,
}

/// What an anchor does with a packet from one of its UEs to another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum UeToUe {
    #[default]
    Tunnel,
    Core,
    Drop,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub max_sessions: usize,
    pub ue_to_ue: UeToUe,
    /// Check outer UDP checksums in software where the device has not.
    pub verify_udp_checksum: bool,
    /// The DSCP for each QCI. Front ends apply it; the data plane sees only the result.
    pub qci_dscp: BTreeMap<u8, u8>,
    /// The time that a meter's bucket holds. `None` is 250 ms, falling to 10 ms at high rates so
    /// that a bucket stays near 4 MB.
    pub meter_burst: Option<Duration>,
    /// Fragment the outer packet, not the inner one, when a packet does not fit its tunnel.
    pub fragment_outer: bool,
    pub clamp_mss: bool,
    /// Take GTP-U's outer source port from the inner flow's hash.
    pub flow_source_port: bool,
    /// ICMP errors per second. Other replies that a stranger can draw have the same bound, each.
    pub replies_per_second: u32,
    /// How long a learnt neighbour is trusted before it is asked again.
    pub neighbor_lifetime: Duration,
    /// GTP-U echo requests to each peer. `None` sends none.
    pub echo: Option<Echo>,
    pub buffering: Buffering,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Echo {
    pub interval: Duration,
    /// T3-RESPONSE (TS 29.281 §12.2).
    pub timeout: Duration,
    /// N3-REQUESTS: a path has failed when this many in a row go unanswered.
    pub attempts: u8,
}

/// Bounds on what is held for idle UEs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Buffering {
    pub packets_per_session: u32,
    pub packets_per_node: u32,
    pub time: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            max_sessions: 2_000_000,
            ue_to_ue: UeToUe::default(),
            verify_udp_checksum: false,
            qci_dscp: BTreeMap::new(),
            meter_burst: None,
            fragment_outer: false,
            clamp_mss: true,
            flow_source_port: false,
            replies_per_second: 1000,
            neighbor_lifetime: Duration::from_secs(30),
            echo: None,
            buffering: Buffering::default(),
        }
    }
}

impl Default for Echo {
    fn default() -> Self {
        Self {
            interval: Duration::from_secs(60),
            timeout: Duration::from_secs(3),
            attempts: 5,
        }
    }
}

impl Default for Buffering {
    fn default() -> Self {
        Self {
            packets_per_session: 128,
            packets_per_node: 4096,
            time: Duration::from_secs(30),
        }
    }
}
