//! A packet on its way: what is known of it, and what is to be done with it next.

use ipnet::IpNet;
use pipeline_spec::{
    Consumed, DropReason, InstanceId, InterfaceId, PortId, RuleId, SessionId, Time, limits,
};

use crate::scheduler::Ticket;
use crate::tables::directory::IngressKey;
use crate::tables::index::Hash;
use crate::tables::neighbors::NeighborKey;
use crate::tables::path::PathId;
use crate::wire::icmp::Problem;

pub struct Job<P> {
    pub packet: P,
    pub meta: PacketMeta,
}

#[derive(Clone, Copy, Default)]
pub struct PacketMeta {
    pub next: Verdict,
    /// The IP packet that is being handled. Once a tunnel is parsed it is the user's, within.
    pub ip: Extent,
    pub flags: Flags,
    pub passes: u8,
    /// Where it arrived, or where a packet that the node made is deemed to come from.
    pub interface: InterfaceId,
    pub instance: InstanceId,
    pub ingress: IngressKey,
    /// The TEID or GRE key.
    pub id: u32,
    /// `None` if no session can have it.
    pub hash: Option<Hash>,
    /// Its length is that of the frame as received, until the frame to send is made.
    pub ticket: Ticket,
    pub outer: Outer,
    /// With [`Flags::RELEASED`]: when it was first held.
    pub held_since: Time,
    /// Its number in a trace, while the host thread has it.
    pub traced: u32,
}

impl PacketMeta {
    /// Notes that the packet is led through one more layer.
    #[inline]
    pub fn count_pass(&mut self) -> Result<(), DropReason> {
        self.passes += 1;
        if usize::from(self.passes) > limits::PASSES {
            Err(DropReason::TooDeep)
        } else {
            Ok(())
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Extent {
    pub start: u16,
    pub length: u16,
    pub v6: bool,
}

impl Extent {
    #[inline(always)]
    pub fn new(start: usize, length: usize, v6: bool) -> Self {
        Self {
            start: start as u16,
            length: length as u16,
            v6,
        }
    }

    #[inline(always)]
    pub fn start(self) -> usize {
        self.start.into()
    }

    #[inline(always)]
    pub fn length(self) -> usize {
        self.length.into()
    }

    #[inline(always)]
    pub fn of(self, frame: &[u8]) -> Result<&[u8], DropReason> {
        frame
            .get(self.start()..self.start() + self.length())
            .ok_or(DropReason::Truncated)
    }

    #[inline(always)]
    pub fn of_mut(self, frame: &mut [u8]) -> Result<&mut [u8], DropReason> {
        frame
            .get_mut(self.start()..self.start() + self.length())
            .ok_or(DropReason::Truncated)
    }
}

/// The tunnel that a packet arrived in.
#[derive(Clone, Copy, Default)]
pub struct Outer {
    pub ip: Extent,
    /// Where the GTP-U header starts.
    pub gtpu: u16,
    pub class: u8,
    pub qfi: Option<u8>,
    /// Why the payload is no IP packet to forward. A relay passes it on all the same.
    pub fault: Option<DropReason>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Flags(u16);

bitflags::bitflags! {
    impl Flags: u16 {
        /// May take any route without a session.
        const PERMITTED = 1;
        /// The node made it.
        const GENERATED = 1 << 1;
        /// Goes ahead of the queues, and is for no session.
        const URGENT = 1 << 2;
        /// Came out of a UE's tunnel.
        const FROM_UE = 1 << 3;
        /// Was held for an idle UE, and has passed its meters.
        const RELEASED = 1 << 4;
        const COPY = 1 << 5;
        /// Came under a label that is not in the table, so it may end here but not go on.
        const UNKNOWN_LABEL = 1 << 6;
        /// Its link header, and the device's word on its checksums, are no longer its own.
        const UNWRAPPED = 1 << 7;
        /// A GTP-U message with a TEID that is not a G-PDU.
        const SIGNALLING = 1 << 8;
        /// Leaves after what is now queued in its slice, or in any slice.
        const AFTER_SLICE = 1 << 9;
        const AFTER_ALL = 1 << 10;
        /// Handed to its session's owner as it arrived.
        const UNPARSED = 1 << 11;
    }
}

/// The result of each step of the packet path. `Ok` is a finished frame and its port.
pub type Outcome = Result<PortId, Verdict>;

#[derive(Clone, Copy, Default)]
#[repr(u8)]
pub enum Verdict {
    /// Look for its session.
    #[default]
    Session,
    /// Take it in as an IP packet.
    Ip,
    /// Send it on to the next segment in its routing header.
    Segment,
    /// Route the packet that the node made.
    Originate,
    /// Give it to the session that has this prefix behind its ingress key, whatever its addresses.
    Aimed(IpNet),
    /// Make it a GTP-U echo request on this path. [`PacketMeta::id`] is the sequence number.
    Echo(PathId),
    Transmit(PortId),
    /// Another worker takes the step that [`PacketMeta::next`] names.
    Worker(u8),
    Host(HostTask),
    /// Drop it, and tell its sender.
    Reject(DropReason, ErrorReply),
    Hold {
        entry: u32,
        page: Option<RuleId>,
    },
    /// Let this list of held packets go first.
    Release(u32),
    Drop(DropReason),
    Consumed(Consumed),
    /// Its fragments have left in its place.
    Done,
}

impl From<DropReason> for Verdict {
    #[inline(always)]
    fn from(reason: DropReason) -> Self {
        Self::Drop(reason)
    }
}

/// Rare work on a packet, for the host thread.
#[derive(Clone, Copy)]
pub enum HostTask {
    Arp,
    /// ICMP for the node, or neighbour discovery.
    Icmp,
    /// A UE's router solicitation, and the entry that it came by.
    Solicitation(u32),
    /// GTP-U path management.
    Gtpu,
    Reassemble,
    /// The frame lacks only this neighbour's MAC.
    Resolve(NeighborKey),
    Punt(SessionId, RuleId),
    /// The packet is already counted as dropped.
    Reject(ErrorReply),
}

#[derive(Clone, Copy)]
pub enum ErrorReply {
    Icmp(Problem),
    UnknownTeid,
    UnknownExtension,
}

impl Verdict {
    #[inline(always)]
    pub fn after(outcome: Outcome) -> Self {
        outcome.map_or_else(|next| next, Self::Transmit)
    }

    #[cold]
    pub fn icmp(reason: DropReason, problem: Problem) -> Self {
        Self::Reject(reason, ErrorReply::Icmp(problem))
    }
}

/// What a worker tells the host thread without a packet.
#[derive(Clone, Copy)]
pub enum HostNotice {
    DownlinkData(SessionId, RuleId),
    /// Packets are going to a neighbour that is due to be confirmed.
    Stale(NeighborKey),
}
