//! A burst on its way through the stages: its packets, what is known of each, and the masks that
//! say which packets a loop is for.

use arrayvec::ArrayVec;
use pipeline_spec::{GTPU_PORT, NextHop, Rewrite, Time, TunnelFormat};

use super::context::Context;
use super::flows::Flows;
use super::mask::{self, Mask, Tags};
use super::resolve::Adjacency;
use super::rewrite::Cut;
use crate::job::{PacketMeta, Receipt, Verdict};
use crate::tables::directory::SessionRef;
use crate::tables::links::Link;
use crate::tables::path::{Path, PathId};
use crate::tables::record::SessionRecord;
use crate::tables::rule::Rule;
use crate::tables::rule_table::Step;
use crate::tables::state::SessionState;
use crate::wire::gtpu;
use crate::{BURST, Burst};

/// The bits of [`Vector::parsed`].
pub(super) mod parsed {
    /// The user's packet is IPv6.
    pub const V6: u8 = 1;
    /// The packet may need something that the stages' main loops do not test for: it is a SYN, a
    /// fragment or not IP, it has options, its TTL ends here, or its ECN bits change.
    pub const IRREGULAR: u8 = 1 << 1;
    /// Its hash is for the index of tunnel ids, or for that of prefixes.
    pub const BY_ID: u8 = 1 << 2;
    pub const BY_PREFIX: u8 = 1 << 3;
    /// It came in a tunnel without an id, so its sender is part of the key.
    pub const BY_SENDER: u8 = 1 << 4;
    /// It has one of these if it came in a tunnel.
    pub const TUNNELLED: u8 = BY_ID | BY_SENDER;
}

/// A burst's packets by position, until each has gone its way.
pub(super) type Packets<P> = [Option<P>; BURST];

pub(super) struct Vector<'a, P> {
    pub cx: &'a Context<'a>,
    pub packets: Burst<P>,
    /// One for each packet that the burst began with.
    pub slots: ArrayVec<Slot<'a>, BURST>,

    pub details: DetailTable<'a>,
    pub flows: Flows,
    /// The packets that go on to the next stage. Each other has a verdict, or is in `handed_off`.
    pub live: Mask,
    /// Those that have an ingress key, and so may belong to a session.
    pub keyed: Mask,
    /// Those whose user's packet is IPv6, from the look-up on.
    pub v6: Mask,
    /// Those that a rule of a session has taken, and that its counters are to count.
    pub in_session: Mask,
    /// Those that belong to other workers, which `owners` names.
    pub handed_off: Mask,
    /// Whether another worker has handed these packets over.
    pub was_handed_off: bool,
    /// Those that a trace follows.
    pub traced: Mask,
    /// Those whose metering depends on their details: they were held, or their policy has limits.
    pub metered_in_detail: Mask,
    /// Those whose policy has given their tunnel another DSCP.
    pub remarked: Mask,
    /// What parsing found, as the bits of [`parsed`].
    pub parsed: Tags,
    /// What each packet's rule [`needs`](crate::tables::rule::needs).
    pub needs: Tags,
    pub owners: Tags,
    /// The ports that the packets leave by.
    pub ports: Tags,
    /// The tunnels that they go into, as [`Tunnel::format`](crate::tables::rule::Tunnel) has it.
    pub formats: Tags,
}

/// What the stages have found for one packet. A reference is a placeholder until its stage.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct Slot<'a> {
    pub meta: PacketMeta,
    /// The position of the session's entry.
    pub position: u32,
    /// The flow label for an outer IPv6 header.
    pub flow_label: u32,
    pub state: &'a SessionState,
    pub record: &'a SessionRecord,
    pub rule: &'a Rule,
    pub path: &'a Path,
    pub link: &'a Link,
    /// The next hop's MAC, as [`Mac::word`](pipeline_spec::Mac::word) gives it.
    pub mac: u64,
    pub path_id: PathId,
    /// The TEID or GRE key to send.
    pub tunnel_id: u32,
    /// The outer UDP source port for GTP-U.
    pub source_port: u16,
    /// The traffic class of the outermost header that is sent.
    pub class: u8,
}

const _: () = assert!(size_of::<Slot<'_>>() == 128);

impl<'a> Slot<'a> {
    #[inline(always)]
    pub fn new(cx: &Context<'a>, meta: PacketMeta) -> Self {
        let placeholders = &cx.view.tables.placeholders;
        Self {
            meta,
            position: 0,
            flow_label: 0,
            state: &placeholders.state,
            record: &placeholders.record,
            rule: &placeholders.rule,
            path: &placeholders.path,
            link: &placeholders.link,
            mac: 0,
            path_id: PathId(0),
            tunnel_id: 0,
            source_port: GTPU_PORT,
            class: 0,
        }
    }

    #[inline(always)]
    pub fn entry(&self) -> SessionRef<'a> {
        SessionRef {
            position: self.position,
            state: self.state,
            record: self.record,
        }
    }
}

/// What only some packets need beyond their slots.
pub(super) struct Details<'a> {
    /// Why the packet has left the burst, if it has.
    pub verdict: Verdict,
    /// The steps of the policy rule that matched.
    pub steps: &'a [Step],
    /// Undoes the policy's rewrite.
    pub original: Option<Rewrite>,
    // A policy or an interface's table may give these three in the place of the rule's.
    pub dscp: Option<u8>,
    pub next_hop: Option<&'a NextHop>,
    pub tunnel: Option<TunnelFormat>,
    /// The packet goes into that tunnel untouched.
    pub is_mirrored: bool,
    /// The GTP-U message type.
    pub message: u8,
    pub sequence: u32,
    pub adjacency: Option<Adjacency<'a>>,
    pub cut: Option<Cut<'a>>,
    pub held_since: Time,
    /// For a frame that has waited for its neighbour.
    pub receipt: Option<Receipt>,
}

impl Default for Details<'_> {
    #[inline]
    fn default() -> Self {
        Self {
            verdict: Verdict::Session,
            steps: &[],
            original: None,
            dscp: None,
            next_hop: None,
            tunnel: None,
            is_mirrored: false,
            message: gtpu::G_PDU,
            sequence: 0,
            adjacency: None,
            cut: None,
            held_since: Time(0),
            receipt: None,
        }
    }
}

/// Makes a packet's details when they are first asked for, so that they cost the others nothing.
pub(super) struct DetailTable<'a> {
    /// One more than each packet's position in `made`, or zero.
    ranks: Tags,
    made: ArrayVec<Details<'a>, BURST>,
}

impl<'a> DetailTable<'a> {
    #[inline]
    pub fn of(&mut self, at: usize) -> &mut Details<'a> {
        let rank = &mut self.ranks.0[at];
        if *rank == 0 {
            self.made.push(Details::default());
            *rank = self.made.len() as u8;
        }
        &mut self.made[usize::from(*rank) - 1]
    }
}

/// All that a vector has for one packet, for the work that is done out of line.
pub(super) struct Current<'v, 'a, P> {
    pub cx: &'a Context<'a>,
    pub at: usize,
    pub packet: &'v mut P,
    pub slot: &'v mut Slot<'a>,
    pub details: &'v mut Details<'a>,
    pub parsed: &'v mut u8,
    pub needs: &'v mut u8,
    pub port: &'v mut u8,
    pub format: &'v mut u8,
}

impl<'a, P> Vector<'a, P> {
    #[inline(always)]
    pub fn new(cx: &'a Context<'a>) -> Self {
        Self {
            cx,
            packets: Burst::new(),
            slots: ArrayVec::new(),
            details: DetailTable {
                ranks: Tags::default(),
                made: ArrayVec::new(),
            },
            flows: Flows::UNREAD,
            live: 0,
            keyed: 0,
            v6: 0,
            in_session: 0,
            handed_off: 0,
            was_handed_off: false,
            traced: 0,
            metered_in_detail: 0,
            remarked: 0,
            parsed: Tags::default(),
            needs: Tags::default(),
            owners: Tags::default(),
            ports: Tags::default(),
            formats: Tags::default(),
        }
    }

    /// Takes all of `packets` into an empty vector. Each one's slot starts with `meta`.
    #[inline(always)]
    pub fn fill(&mut self, packets: &mut Burst<P>, meta: PacketMeta) {
        std::mem::swap(&mut self.packets, packets);
        fill_slots(
            &mut self.slots,
            &Slot::new(self.cx, meta),
            self.packets.len(),
        );
        self.live = self.all();
    }

    /// Adds a packet to a vector that has room, and returns its position.
    #[inline(always)]
    pub fn push(&mut self, packet: P, meta: PacketMeta) -> usize {
        let at = self.slots.len() % BURST;
        self.packets.push(packet);
        self.slots.push(Slot::new(self.cx, meta));
        self.live |= 1 << at;
        at
    }

    /// Moves the packets to where they can be taken one by one.
    #[inline(always)]
    pub fn take_packets(&mut self) -> Packets<P> {
        let mut packets = [const { None }; BURST];
        (packets.iter_mut().zip(self.packets.drain(..)))
            .for_each(|(place, packet)| *place = Some(packet));
        packets
    }

    #[inline(always)]
    pub fn all(&self) -> Mask {
        mask::first(self.slots.len())
    }

    /// Takes a packet out of the stages that follow.
    #[inline]
    pub fn divert(&mut self, at: usize, verdict: Verdict) {
        self.live &= !(1 << at);
        self.details.of(at).verdict = verdict;
    }

    #[inline]
    pub fn divert_all(&mut self, mask: Mask, verdict: Verdict) {
        mask::positions(mask).for_each(|at| self.divert(at, verdict));
    }

    #[inline]
    pub fn current(&mut self, at: usize) -> Current<'_, 'a, P> {
        Current {
            cx: self.cx,
            at,
            packet: &mut self.packets[at],
            slot: &mut self.slots[at],
            details: self.details.of(at),
            parsed: &mut self.parsed.0[at],
            needs: &mut self.needs.0[at],
            port: &mut self.ports.0[at],
            format: &mut self.formats.0[at],
        }
    }

    /// Runs `step` on the packets in `mask`, and diverts each for which it gives a verdict.
    #[inline]
    pub fn try_each(
        &mut self,
        mask: Mask,
        mut step: impl FnMut(Current<'_, 'a, P>) -> Result<(), Verdict>,
    ) {
        for at in mask::positions(mask) {
            if let Err(verdict) = step(self.current(at)) {
                self.divert(at, verdict);
            }
        }
    }
}

/// Out of line, the compiler copies whole vectors instead of storing each field by itself.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn fill_slots<'a>(slots: &mut ArrayVec<Slot<'a>, BURST>, blank: &Slot<'a>, count: usize) {
    slots.clear();
    slots.extend((0..count.min(BURST)).map(|_| *blank));
}

/// Calls a stage's loop once for each family that the packets in a mask have, and joins the masks
/// that the calls return.
macro_rules! by_families {
    ($v6:expr, $mask:expr, |$header:ident, $own:ident| $call:expr) => {{
        let (v6, mask, mut declined) = ($v6, $mask, 0_u64);
        if let $own @ 1.. = mask & !v6 {
            type $header = $crate::wire::ipv4::Ipv4;
            declined |= $call;
        }
        if let $own @ 1.. = mask & v6 {
            type $header = $crate::wire::ipv6::Ipv6;
            declined |= $call;
        }
        declined
    }};
}
pub(super) use by_families;

/// A stage's loop over the packets in a mask. Its step is given each packet's position, buffer and
/// slot, and it returns the packets for which the step gave `None`.
macro_rules! each {
    ($vector:ident, $mask:expr, |$at:pat_param, $packet:pat_param, $slot:pat_param| $step:expr) => {
        $crate::worker::mask::for_each(
            $mask,
            &mut $vector.packets,
            &mut $vector.slots,
            #[inline(always)]
            |$at, $packet, $slot| $step,
        )
    };
}
pub(super) use each;
