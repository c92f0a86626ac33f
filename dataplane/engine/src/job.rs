//! A packet on its way: what is known of it, and what is to be done with it next.

use std::ops::{Deref, DerefMut};

use ipnet::IpNet;
use pipeline_spec::{
    Consumed, DropReason, InstanceId, InterfaceId, PortId, RuleId, SessionId, Time, TunnelFormat,
    limits,
};

use crate::scheduler::Ticket;
use crate::tables::directory::{IndexValue, IngressKey, Kind};
use crate::tables::index::Hash;
use crate::tables::neighbors::NeighborKey;
use crate::tables::path::PathId;
use crate::tables::state::QueuedIn;
use crate::wire::icmp::Problem;
use crate::wire::ip::{Header, by_family};

/// A packet that waits outside a burst: for the host thread, for an idle UE, or to enter the path.
pub struct Job<P> {
    pub packet: P,
    pub meta: JobMeta,
}

#[derive(Clone, Copy, Default)]
pub struct JobMeta {
    pub packet: PacketMeta,
    pub next: Verdict,
    /// The packet's number in a trace, while the host thread has it.
    pub traced: u32,
    /// For a packet that has passed its meters and is yet to be counted.
    pub receipt: Option<Receipt>,
    /// With [`Flags::RELEASED`]: when the packet was first held.
    pub held_since: Time,
}

impl JobMeta {
    pub fn new(packet: PacketMeta, next: Verdict) -> Self {
        Self {
            packet,
            next,
            ..Self::default()
        }
    }
}

impl Deref for JobMeta {
    type Target = PacketMeta;

    fn deref(&self) -> &PacketMeta {
        &self.packet
    }
}

impl DerefMut for JobMeta {
    fn deref_mut(&mut self) -> &mut PacketMeta {
        &mut self.packet
    }
}

/// Leads back to the counters of a packet that leaves, or is lost, after its burst has ended.
/// It holds no reference, so it outlives any update of the session.
#[derive(Clone, Copy)]
pub struct Receipt {
    pub entry: IndexValue,
    /// Part of the session's id, in case another session has taken the entry since.
    pub session: u32,
    pub rule: RuleId,
    /// The length of the user's packet.
    pub length: u16,
    /// One more than the position that the rule had in its set.
    pub rank: std::num::NonZeroU16,
}

/// What parsing found, and what later stages add. With its packet it fills one cache line.
#[derive(Clone, Copy, Default)]
pub struct PacketMeta {
    pub ingress: IngressKey,
    /// The TEID or GRE key.
    pub id: u32,
    /// The UE's address, as [`Header::prefix_word`] gives it.
    pub ue: u64,
    /// The hash of the session's key, if parsing has marked the packet as having one.
    pub hash: Hash,
    /// The IP packet that is being handled. Once a tunnel is parsed it is the user's, within.
    pub ip: Extent,
    pub flags: Flags,
    /// Where it arrived, or where a packet that the node made is deemed to come from.
    pub interface: InterfaceId,
    pub instance: InstanceId,
    pub outer: Outer,
    /// What the scheduler is to know of it.
    pub ticket: Ticket,
    pub passes: u8,
}

impl PacketMeta {
    /// The traffic class of the outer header, or zero for a packet that came in no tunnel.
    #[inline]
    pub fn outer_class(&self, frame: &[u8]) -> u8 {
        let class = by_family!(self.outer.v6, |H| H::view(self.outer.of(frame))
            .map(H::class));
        if self.ingress.is(Kind::Plain) {
            0
        } else {
            class.unwrap_or(0)
        }
    }

    /// The traffic class of the user's packet, or the outer one if the payload is not IP.
    #[inline]
    pub fn class(&self, frame: &[u8]) -> Result<u8, DropReason> {
        match self.outer.fault {
            None => by_family!(self.ip.v6, |H| H::view(self.ip.of(frame)?).map(H::class)),
            Some(_) => Ok(self.outer_class(frame)),
        }
    }

    /// Has the packet leave after what its session has put in the queues.
    pub fn leave_after(&mut self, queued_in: QueuedIn) {
        self.flags |= match queued_in {
            QueuedIn::None => Flags::URGENT,
            QueuedIn::One(slice) => {
                self.ticket.slice = slice;
                Flags::AFTER_SLICE
            }
            QueuedIn::Many => Flags::AFTER_ALL,
        };
    }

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
    pub fn start(&self) -> usize {
        self.start.into()
    }

    #[inline(always)]
    pub fn length(&self) -> usize {
        self.length.into()
    }

    #[inline(always)]
    pub fn of<'f>(&self, frame: &'f [u8]) -> Result<&'f [u8], DropReason> {
        frame
            .get(self.start()..self.start() + self.length())
            .ok_or(DropReason::Truncated)
    }

    /// The packet's fixed header.
    #[inline(always)]
    pub fn header<'f, H: Header>(&self, frame: &'f [u8]) -> Option<&'f H> {
        H::view(frame.get(self.start()..self.start() + H::LEN)?).ok()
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
    /// Where the outer IP header starts.
    pub start: u16,
    /// Where the GTP-U header starts.
    pub gtpu: u16,
    pub v6: bool,
    pub qfi: Option<u8>,
    /// Why the payload is no IP packet to forward. A relay passes it on all the same.
    pub fault: Option<DropReason>,
}

impl Outer {
    /// The outer packet, and whatever follows it in the frame.
    #[inline(always)]
    pub fn of(self, frame: &[u8]) -> &[u8] {
        frame.get(self.start.into()..).unwrap_or_default()
    }

    #[inline(always)]
    pub fn source(self, frame: &[u8]) -> Result<u128, DropReason> {
        by_family!(self.v6, |H| H::view(self.of(frame)).map(H::source))
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Flags(u16);

bitflags::bitflags! {
    impl Flags: u16 {
        /// A rule has let the packet take any route without a session.
        const PERMITTED = 1;
        /// The node made the packet.
        const GENERATED = 1 << 1;
        /// The packet goes ahead of the queues, and is for no session.
        const URGENT = 1 << 2;
        /// The packet came out of a UE's tunnel.
        const FROM_UE = 1 << 3;
        /// The packet was held for an idle UE, and has passed its meters.
        const RELEASED = 1 << 4;
        const COPY = 1 << 5;
        /// The packet's label is not in the table, so the packet may end here but not go on.
        const UNKNOWN_LABEL = 1 << 6;
        /// A header was taken off, so the link header and the device's checksum status do not apply.
        const UNWRAPPED = 1 << 7;
        /// A GTP-U message with a TEID that is not a G-PDU.
        const SIGNALLING = 1 << 8;
        /// The packet leaves after what is now queued in its slice, or in any slice.
        const AFTER_SLICE = 1 << 9;
        const AFTER_ALL = 1 << 10;
        /// For the entry at the position [`PacketMeta::id`] of the session [`PacketMeta::ue`],
        /// whatever the packet's addresses are.
        const ADDRESSED = 1 << 11;
        /// The packet has passed its inbound policer, which one between two UEs meets only once.
        const POLICED = 1 << 12;
    }
}

/// Why a packet leaves its burst, or at which stage it enters one.
#[derive(Clone, Copy, Default)]
pub enum Verdict {
    /// Enter at the look-up of its session.
    #[default]
    Session,
    /// Enter as an IP packet that is yet to be parsed.
    Ip,
    /// The same, but first show it to its interface's rule table, which saw only an SRv6 path.
    FilterAgain,
    /// Route the packet that the node made.
    Originate,
    /// Give it to the session that has this prefix under its ingress key, whatever its addresses.
    ToPrefix(IpNet),
    /// Make it a GTP-U message of this type on this path. [`PacketMeta::id`] is the sequence
    /// number of an Echo Request, or the TEID of an End Marker.
    Signal(PathId, u8),
    /// Send it untouched into this tunnel, with this DSCP.
    Mirror(PathId, TunnelFormat, Option<u8>),
    /// The frame is finished.
    Transmit(PortId),
    Host(HostTask),
    /// Drop it, and tell its sender.
    Reject(DropReason, ErrorReply),
    /// Hold it for its idle UE, and page the UE if `page`.
    Hold {
        page: bool,
    },
    /// Let this list of held packets go first.
    Release(u32),
    /// Send it in fragments.
    Fragment,
    Drop(DropReason),
    Consumed(Consumed),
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
    pub fn is_drop(self) -> bool {
        matches!(self, Self::Drop(_) | Self::Reject(..))
    }

    #[inline]
    pub const fn icmp(reason: DropReason, problem: Problem) -> Self {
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
