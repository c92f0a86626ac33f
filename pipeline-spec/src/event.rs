//! What the data plane reports by itself.

use std::net::IpAddr;

use crate::{Mac, PortId, RuleId, SessionId, Teid};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A packet is held for an idle UE. Raised once, until the session stops buffering.
    DownlinkData {
        session: SessionId,
        rule: RuleId,
    },
    /// A GTP-U peer has stopped answering echo requests.
    PathFailed {
        peer: IpAddr,
    },
    PathRestored {
        peer: IpAddr,
    },
    /// A GTP-U peer does not know a TEID that this session sends to.
    ErrorIndication {
        session: SessionId,
        peer: IpAddr,
        teid: Teid,
    },
    /// The user's IP packet, from [`Action::Punt`](crate::Action).
    Packet {
        session: SessionId,
        rule: RuleId,
        bytes: Vec<u8>,
    },
    Link {
        port: PortId,
        up: bool,
    },
    /// Another station announces one of the node's addresses.
    Rival {
        mac: Mac,
    },
}
