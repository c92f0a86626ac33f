//! What the nodes of a cluster know about each other, and what they send each other.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use pipeline_spec::{Mac, Role, Usage};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

/// A node as the others know it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub node: String,
    pub dpn: Arc<str>,
    pub groups: Vec<String>,
    pub role: Role,
    pub addresses: Vec<IpNet>,
    pub macs: Vec<Mac>,
    pub sessions: u64,
    /// Those of its sessions that PFCP has made.
    #[serde(default)]
    pub pfcp_sessions: u64,
    #[serde(skip)]
    pub is_active: bool,
}

impl Member {
    /// Its address in the subnet of `peer`, or else its first one of that family.
    pub fn address_towards(&self, peer: Option<IpAddr>) -> Option<IpAddr> {
        let all = || self.addresses.iter();
        let on_link = all().find(|own| peer.is_some_and(|peer| own.contains(&peer)));
        let is_alike =
            |own: &&IpNet| peer.is_none_or(|peer| peer.is_ipv4() == own.addr().is_ipv4());
        on_link.or_else(|| all().find(is_alike)).map(IpNet::addr)
    }
}

/// Every node gets all of it, after the changes that were stored before it was sent.
#[derive(Serialize, Deserialize)]
pub enum Mail {
    /// For a DPN's active node: whether these contexts are in force, and these readings.
    Question {
        number: u64,
        from: String,
        dpn: Arc<str>,
        contexts: Vec<u64>,
        monitors: Vec<u64>,
    },
    Answer {
        number: u64,
        to: String,
        dpn: Arc<str>,
        /// A context that is not in force, with the error's type, path and cause.
        refusal: Option<(u64, i32, String, String)>,
        usage: Vec<(u64, [Usage; 2])>,
        readings: Vec<(u64, ByteBuf)>,
    },
    Notice {
        tenant: Option<String>,
        client: Option<String>,
        audience: Option<Vec<String>>,
        notification: ByteBuf,
    },
}
