//! Following single packets on their way.

use ipnet::IpNet;

use crate::{BitRate, Consumed, DropReason, PortId, RuleId, SessionId, SliceId, TableId, Time};

/// Chooses frames as they arrive, by all that is given. Addresses, protocols and port numbers are
/// looked for both outside and inside a tunnel.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TraceFilter {
    pub port: Option<PortId>,
    /// A frame must have one of these prefixes, or else one of these TEIDs or GRE keys.
    pub subscriber: Option<(Vec<IpNet>, Vec<u32>)>,
    pub tunnel_id: Option<u32>,
    pub host: Option<IpNet>,
    pub protocol: Option<u8>,
    pub port_number: Option<u16>,
    /// How many frames to follow in a second at most.
    pub rate: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TraceStep {
    /// It has the frame.
    Received(PortId),
    /// The rule of this key in an interface's table has matched.
    Screened(TableId, u64),
    Rule(SessionId, RuleId),
    /// A rule of the session's policy has matched.
    Policy(u64),
    Meter {
        rate: BitRate,
        conforms: bool,
    },
    Guarantee {
        rate: BitRate,
        conforms: bool,
    },
    Slice {
        slice: SliceId,
        dscp: u8,
    },
    HandedOff(u8),
    /// Its later steps may be seconds away.
    Waiting(Wait),
    /// It is offered to the device, which may take more than one attempt. It has the frame.
    Leaving,
    // Each of the rest ends its way.
    Sent(PortId),
    Fragmented,
    Consumed(Consumed),
    Dropped(DropReason),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    IdleUe,
    Neighbor,
    Fragments,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TraceEntry {
    /// Counts the frames that the node has followed.
    pub packet: u32,
    pub time: Time,
    pub step: TraceStep,
    /// The start of the frame, and its whole length.
    pub frame: Vec<u8>,
    pub length: usize,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trace {
    pub entries: Vec<TraceEntry>,
    /// Frames that matched beyond the rate, and steps that found no room.
    pub skipped: u64,
    pub lost_steps: u64,
}
