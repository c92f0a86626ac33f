//! The two ends of a tunnel: what is received, and what is sent.

use std::fmt;
use std::net::IpAddr;

use crate::{InstanceId, NextHop, Teid};

/// TS 29.281 §4.4.2.
pub const GTPU_PORT: u16 = 2152;
/// IP in UDP (RFC 5844 §4).
pub const PMIP_UDP_PORT: u16 = 5437;

/// A tunnel that the node ends. It is found in whichever instance has its address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LocalTunnel {
    /// An address of the node.
    pub address: IpAddr,
    pub key: TunnelKey,
}

/// What tells a received tunnel from the others at its address. A kind with `from` has no
/// identifier, so sessions may share it and are told apart by their prefixes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TunnelKey {
    Gtpu(Teid),
    Gre {
        key: u32,
    },
    KeylessGre {
        from: IpAddr,
    },
    IpInIp {
        from: IpAddr,
    },
    /// Received on [`PMIP_UDP_PORT`].
    Udp {
        from: IpAddr,
    },
}

impl fmt::Display for LocalTunnel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.key {
            TunnelKey::Gtpu(teid) => write!(f, "TEID {teid}"),
            TunnelKey::Gre { key } => write!(f, "GRE key {key}"),
            TunnelKey::KeylessGre { from } => write!(f, "GRE from {from}"),
            TunnelKey::IpInIp { from } => write!(f, "IP-in-IP from {from}"),
            TunnelKey::Udp { from } => write!(f, "UDP from {from}"),
        }?;
        write!(f, " at {}", self.address)
    }
}

/// A tunnel that the node sends into.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RemoteTunnel {
    /// `None` takes the address of the interface that the tunnel leaves by.
    pub source: Option<IpAddr>,
    pub destination: IpAddr,
    pub format: TunnelFormat,
    /// Where the outer packet is routed.
    pub instance: InstanceId,
    /// Steers the outer packet.
    pub next_hop: NextHop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TunnelFormat {
    Gtpu {
        teid: Teid,
        /// The destination port, usually [`GTPU_PORT`].
        port: u16,
        sequenced: bool,
        container: Option<PduContainer>,
    },
    Gre {
        key: Option<u32>,
        sequenced: bool,
    },
    IpInIp,
    /// Sent from [`PMIP_UDP_PORT`] to `port`.
    Udp {
        port: u16,
    },
}

impl TunnelFormat {
    /// The TEID or GRE key.
    pub fn id(self) -> Option<u32> {
        match self {
            Self::Gtpu { teid, .. } => Some(teid.0),
            Self::Gre { key, .. } => key,
            Self::IpInIp | Self::Udp { .. } => None,
        }
    }

    /// The same format with another TEID or key, if it has one.
    #[inline(always)]
    pub fn with_id(mut self, id: u32) -> Self {
        if let Self::Gtpu {
            teid: Teid(own), ..
        }
        | Self::Gre { key: Some(own), .. } = &mut self
        {
            *own = id;
        }
        self
    }

    pub fn is_sequenced(self) -> bool {
        matches!(
            self,
            Self::Gtpu {
                sequenced: true,
                ..
            } | Self::Gre {
                sequenced: true,
                ..
            }
        )
    }
}

/// The PDU session container (TS 38.415 §5.5.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PduContainer {
    /// Below 64.
    pub qfi: u8,
    pub uplink: bool,
}
