//! What the `[pfcp]` section sets.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Path;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// `None` is the address that a peer sent its request to.
    pub node_id: Option<NodeId>,
    /// Who may speak PFCP to the node. `None` is anyone.
    pub peers: Option<Vec<IpNet>>,
    /// The addresses of chosen F-TEIDs, at most one of each family. Without any they follow from the
    /// links.
    pub tunnel_addresses: Vec<IpAddr>,
    /// The addresses of chosen F-TEIDs for tunnels that come from the core side.
    pub core_tunnel_addresses: Vec<IpAddr>,
    /// Whether to receive control planes' GTP-U on a kernel socket beside PFCP's.
    pub kernel_gtpu: bool,
    pub heartbeat_interval: Duration,
    /// How long a request waits for its response, which is T1 (TS 29.244 §6.4).
    pub timeout: Duration,
    /// How often a request is sent in all.
    pub attempts: u8,
    /// Network instances, each with the routing instance that it means.
    pub network_instances: Vec<(String, String)>,
    pub pools: Vec<Pool>,
    /// A session is in the slice of the first mapping that matches it.
    pub slices: Vec<SliceMapping>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            node_id: None,
            peers: None,
            tunnel_addresses: Vec::new(),
            core_tunnel_addresses: Vec::new(),
            kernel_gtpu: true,
            heartbeat_interval: Duration::from_secs(10),
            timeout: Duration::from_secs(3),
            attempts: 4,
            network_instances: Vec::new(),
            pools: Vec::new(),
            slices: Vec::new(),
        }
    }
}

impl Settings {
    /// The Node ID that a peer on this path is told.
    pub(crate) fn node_id(&self, path: Path) -> NodeId {
        (self.node_id.clone()).unwrap_or(NodeId::Address(path.local.ip()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NodeId {
    Address(IpAddr),
    /// An FQDN in lower case, with labels of 1 to 63 bytes.
    Name(String),
}

impl std::fmt::Display for NodeId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Name(name) => name.escape_debug().fmt(f),
        }
    }
}

/// UE addresses that the node may choose: single IPv4 addresses, or IPv6 prefixes of 64 bits.
#[derive(Clone, Debug, PartialEq)]
pub struct Pool {
    pub prefix: IpNet,
    /// A pool without a DNN serves every session.
    pub dnn: Option<String>,
}

/// A mapping matches a session that has every value that it gives.
#[derive(Clone, Debug, PartialEq)]
pub struct SliceMapping {
    pub sst: Option<u8>,
    pub sd: Option<u32>,
    pub dnn: Option<String>,
    pub nrp_id: u32,
}
