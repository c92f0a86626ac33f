//! Counts that the data plane keeps.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{ClassKey, Consumed, DropReason, Generated, InterfaceId, Mac, PortId, SliceId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    pub packets: u64,
    pub bytes: u64,
}

impl std::ops::AddAssign for Volume {
    fn add_assign(&mut self, other: Self) {
        self.packets += other.packets;
        self.bytes += other.bytes;
    }
}

/// A session's counter, in the user's IP packets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// What has left the node, or has gone on to another session.
    pub passed: Volume,
    /// What was lost after its rule was chosen, for any reason.
    pub dropped: Volume,
}

/// Once nothing is queued or held, `received + generated = sent + dropped + consumed`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Statistics {
    /// In the order of [`Node::ports`](crate::Node::ports).
    pub ports: Vec<PortStatistics>,
    /// Every reason, also those at zero.
    pub drops: Vec<(DropReason, u64)>,
    pub consumed: Vec<(Consumed, u64)>,
    pub generated: Vec<(Generated, u64)>,
    pub sessions: usize,
    /// Packets that one worker passed to another.
    pub handed_off: u64,
    /// Events that found the queue to the control side full.
    pub events_lost: u64,
}

/// In Ethernet frames without the FCS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortStatistics {
    pub up: bool,
    pub received: Volume,
    pub sent: Volume,
    pub device: DeviceLosses,
}

/// What a device lost outside the packet path, so in neither `received` nor `drops`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeviceLosses {
    /// Frames that found the receive ring full.
    pub missed: u64,
    /// Times that the driver found the pool empty.
    pub no_buffer: u64,
    pub receive_errors: u64,
    pub transmit_errors: u64,
}

/// One class of one slice on one port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClassStatistics {
    pub port: PortId,
    pub slice: SliceId,
    pub class: ClassKey,
    /// True for a policer, which has no depth and no delays.
    pub inbound: bool,
    pub sent: Volume,
    /// Packets that were marked: with ECN by a queue, as yellow by a policer.
    pub marked: u64,
    pub drops: Vec<(DropReason, u64)>,
    pub depth: Volume,
    /// Packets by time in the queue, each bucket with its upper bound. The last one's is
    /// [`Duration::MAX`].
    pub delays: Vec<(Duration, u64)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NeighborStatus {
    pub interface: InterfaceId,
    pub address: IpAddr,
    /// `None` while it is unresolved.
    pub mac: Option<Mac>,
    pub is_static: bool,
}
