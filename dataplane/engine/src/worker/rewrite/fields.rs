//! Writing headers field by field, for the packets that no template fits: relays, sequence numbers,
//! steering and stamps, GTP-U signalling, what the node made, and what must be fragmented.

use pipeline_spec::{DropReason, TunnelFormat};

use super::fragments::Cut;
use super::link::{self, Carried};
use super::{OuterHeader, PacketIds, follow_flow, patch};
use crate::Packet;
use crate::job::{Extent, Flags, Verdict};
use crate::tables::directory::Kind;
use crate::tables::path::Path;
use crate::tables::rule::{Action, Place, needs};
use crate::wire::be16;
use crate::wire::fragment::Cutter;
use crate::wire::gtpu::{self, Relayed};
use crate::wire::ip::{self, Header, by_family};
use crate::wire::tunnel::TunnelHeader;
use crate::worker::context::Context;
use crate::worker::flows;
use crate::worker::mask::Mask;
use crate::worker::resolve::Adjacency;
use crate::worker::vector::{Current, Details, Slot, Vector};

/// The tunnel that one packet goes into, by its rule or by what has replaced that.
#[derive(Clone, Copy)]
pub struct Encapsulation<'a> {
    path: &'a Path,
    header: TunnelHeader<'static>,
    /// Where the next sequence number is kept.
    numbering: Option<Place>,
    pub mtu: u16,
    /// The payload passes as it is: it keeps its TTL and its ECN bits, and is never fragmented.
    pub is_untouched: bool,
    /// The outer DSCP, if that is not the payload's.
    dscp: Option<u8>,
    // These three are taken from the payload.
    class: u8,
    v6: bool,
    dont_fragment: bool,
}

impl<'a> Encapsulation<'a> {
    pub fn new(slot: &Slot<'a>, details: &Details<'_>, format: TunnelFormat) -> Self {
        let (rule, is_rules) = (slot.rule, details.tunnel.is_none());
        let mut header = TunnelHeader {
            message: details.message,
            sequence: details.sequence,
            ..TunnelHeader::new(format)
        };
        if let TunnelFormat::Gtpu { sequenced, .. } = &mut header.format {
            *sequenced &= !slot.meta.flags.contains(Flags::SIGNALLING);
        }
        Self {
            path: slot.path,
            header,
            numbering: rule
                .tunnel
                .sequence
                .filter(|_| is_rules && header.format.is_sequenced()),
            mtu: if is_rules { rule.mtu } else { u16::MAX },
            is_untouched: rule.relay || details.is_mirrored || details.message != gtpu::G_PDU,
            dscp: details.dscp.or(rule.marking.dscp),
            class: 0,
            v6: slot.meta.ip.v6,
            dont_fragment: false,
        }
    }

    /// The length of the outer headers, from IP on.
    pub fn overhead(&self, relayed: Option<&Relayed>) -> usize {
        self.path.header_length()
            + TunnelHeader {
                relayed,
                ..self.header
            }
            .length()
    }

    /// Chooses the fields of one outer packet.
    fn outer_header(
        &self,
        cx: &Context<'_>,
        slot: &Slot<'_>,
        ids: &mut PacketIds,
    ) -> (OuterHeader, Carried) {
        let stamp = cx.view.slices.stamp(slot.link.port, slot.meta.ticket.slice);
        let flow_label = match stamp.and_then(|stamp| stamp.flow_label) {
            Some(slice) => slot.flow_label & !slice.mask | slice.value & slice.mask,
            None => slot.flow_label,
        };
        // ECN is copied to the outer header (RFC 6040 §4.1).
        let class = self
            .dscp
            .map_or(self.class, |dscp| dscp << 2 | self.class & ip::ECN);
        let protocol = match self.header.format {
            TunnelFormat::Gtpu { .. } | TunnelFormat::Udp { .. } => ip::UDP,
            TunnelFormat::Gre { .. } => ip::GRE,
            TunnelFormat::IpInIp => by_family!(self.v6, |H| H::IN_IP),
        };
        let (id, dont_fragment) = (ids.next() as u16, self.dont_fragment);
        let header = OuterHeader {
            protocol,
            class,
            flow_label,
            id,
            dont_fragment,
        };
        (
            header,
            Carried {
                v6: self.path.v6,
                class,
                ttl: ip::HOP_LIMIT,
                flow_label,
            },
        )
    }

    /// Writes the outer headers at the start of `outer`, which ends with the payload.
    fn write(
        &self,
        slot: &Slot<'_>,
        relayed: Option<&Relayed>,
        header: OuterHeader,
        outer: &mut [u8],
        may_offload: bool,
    ) -> Result<bool, DropReason> {
        let (start, end) = (self.path.header_length(), self.overhead(relayed));
        let patch = patch(slot, self.v6, outer.len() - end);
        TunnelHeader {
            relayed,
            ..self.header
        }
        .write(&mut outer[start..end], patch);
        by_family!(self.path.v6, |O| header.write::<O>(
            self.path,
            outer,
            may_offload
        ))
        .ok_or(DropReason::Truncated)
    }

    /// Makes the frame for a `payload` that fits. It is the packet's fragment of that `number`.
    pub(super) fn wrap(
        mut self,
        cx: &Context<'_>,
        ids: &mut PacketIds,
        (packet, slot, adjacency): (&mut impl Packet, &mut Slot<'_>, &Adjacency<'_>),
        (payload, relayed): (Extent, Option<&Relayed>),
        number: usize,
    ) -> Result<(), DropReason> {
        self.header.sequence = self.header.sequence.wrapping_add(number as u32);
        let (header, carried) = self.outer_header(cx, slot, ids);
        let parts = (payload, self.overhead(relayed));
        let outer = link::frame(cx, adjacency, packet, parts, &mut slot.meta.ticket, carried)?;
        let may_offload = adjacency.is_direct() && adjacency.link.udp6_offload;
        if self.write(slot, relayed, header, outer, may_offload)? {
            packet.offload_udp6_checksum(adjacency.link.header_length());
        }
        Ok(())
    }

    /// Takes `count` sequence numbers, if the tunnel has any.
    fn number(&mut self, cx: &Context<'a>, slot: &Slot<'a>, count: usize) {
        if let Some(place) = self.numbering {
            let next = cx.view.word(slot.entry(), place);
            self.header.sequence = next.get() as u32;
            next.add(count as u64);
        }
    }
}

#[inline(never)]
pub fn run<'a, P: Packet>(vector: &mut Vector<'a, P>, ids: &mut PacketIds, mask: Mask) {
    let cx = vector.cx;
    vector.try_each(mask, |mut current| {
        let (slot, details) = (&*current.slot, &mut *current.details);
        let adjacency = *details
            .adjacency
            .get_or_insert(Adjacency::new(slot.link, Ok(slot.mac)));
        let format = match (details.tunnel, &slot.rule.action) {
            _ if *current.needs & needs::TUNNEL == 0 => None,
            (Some(format), _) | (None, &Action::Tunnel(format)) => Some(format),
            _ => None,
        };
        by_family!(slot.meta.ip.v6, |H| match format {
            Some(format) => into_tunnel::<H, P>(cx, ids, &mut current, &adjacency, format),
            None => as_plain_ip::<H, P>(cx, &mut current, &adjacency),
        })?;
        // What the node made keeps its place among the frames that the host thread has finished.
        let flags = Flags::GENERATED | Flags::SIGNALLING;
        match adjacency.mac.is_ok() && !current.slot.meta.flags.intersects(flags) {
            true => Ok(()),
            false => Err(adjacency.verdict()),
        }
    });
}

/// Lowers the TTL of a packet that the node neither made nor relays.
fn hop<'p, H: Header>(packet: &'p mut impl Packet, slot: &Slot<'_>) -> Result<&'p H, DropReason> {
    let header = H::view_mut(slot.meta.ip.of_mut(packet.bytes_mut())?)?;
    if !slot.rule.relay && !slot.meta.flags.intersects(Flags::GENERATED | Flags::COPY) {
        header.decrement_ttl();
    }
    Ok(header)
}

fn as_plain_ip<H: Header, P: Packet>(
    cx: &Context<'_>,
    current: &mut Current<'_, '_, P>,
    adjacency: &Adjacency<'_>,
) -> Result<(), Verdict> {
    let (header, ip) = (
        hop::<H>(current.packet, current.slot)?,
        current.slot.meta.ip,
    );
    let carried = Carried {
        v6: H::V6,
        class: header.class(),
        ttl: header.ttl(),
        flow_label: header.flow_label(),
    };
    if ip.length() > adjacency.mtu() {
        current.details.cut = Some(Cut::outermost(ip, adjacency.mtu(), carried));
        return Err(Verdict::Fragment);
    }
    link::frame(
        cx,
        adjacency,
        current.packet,
        (ip, 0),
        &mut current.slot.meta.ticket,
        carried,
    )?;
    Ok(())
}

fn into_tunnel<'a, H: Header, P: Packet>(
    cx: &Context<'a>,
    ids: &mut PacketIds,
    current: &mut Current<'_, 'a, P>,
    adjacency: &Adjacency<'_>,
    format: TunnelFormat,
) -> Result<(), Verdict> {
    let (packet, slot, settings) = (
        &mut *current.packet,
        &mut *current.slot,
        &cx.view.tables.settings,
    );
    let mut tunnel = Encapsulation::new(slot, current.details, format);
    let (mut payload, mut relayed, mut may_cut) = (slot.meta.ip, None, false);
    if tunnel.is_untouched {
        relayed = relay(packet.bytes(), slot, &mut tunnel, &mut payload)?;
    } else {
        let header = hop::<H>(packet, slot)?;
        tunnel.class = header.class();
        tunnel.dont_fragment = header.must_stay_whole() && !settings.fragment_outer;
        may_cut = header.may_fragment() && !settings.fragment_outer;
    }
    if settings.flow_source_port && tunnel.header.message == gtpu::G_PDU {
        follow_flow(slot, flows::hash_of(cx, packet.bytes(), &slot.meta));
    }
    let (relayed, mtu) = (relayed.as_ref(), adjacency.outer_mtu(slot.path, tunnel.mtu));
    let (overhead, total) = (
        tunnel.overhead(relayed),
        tunnel.overhead(relayed) + payload.length(),
    );
    if total <= mtu {
        tunnel.number(cx, slot, 1);
        return Ok(tunnel.wrap(cx, ids, (packet, slot, adjacency), (payload, relayed), 0)?);
    }
    current.details.cut = Some(if may_cut {
        let room = mtu.saturating_sub(overhead);
        tunnel.number(
            cx,
            slot,
            Cutter::new::<H>(payload.of(packet.bytes())?, room, 0)?.count(),
        );
        Cut::users(payload, room, tunnel)
    } else {
        // The payload stays whole, and the outer packet is fragmented.
        let total = u16::try_from(total).or(Err(DropReason::TooBig))?;
        tunnel.dont_fragment = false;
        tunnel.number(cx, slot, 1);
        let (header, carried) = tunnel.outer_header(cx, slot, ids);
        let outer = packet.reframe(payload.start(), payload.length(), overhead);
        tunnel.write(
            slot,
            relayed,
            header,
            outer.ok_or(DropReason::Oversized)?,
            false,
        )?;
        Cut::outermost(Extent::new(0, total.into(), slot.path.v6), mtu, carried)
    });
    Err(Verdict::Fragment)
}

/// Takes what a relay keeps of the tunnel that a payload came in.
fn relay(
    frame: &[u8],
    slot: &mut Slot<'_>,
    tunnel: &mut Encapsulation<'_>,
    payload: &mut Extent,
) -> Result<Option<Relayed>, DropReason> {
    let meta = &mut slot.meta;
    let (outer, inner) = (meta.outer_class(frame), meta.class(frame)?);
    // Congestion that was marked on the way here stays on the outside.
    tunnel.class = inner & !ip::ECN | if outer & ip::ECN != 0 { outer } else { inner } & ip::ECN;
    let (true, TunnelFormat::Gtpu { container, .. }) =
        (meta.ingress.is(Kind::Gtpu), tunnel.header.format)
    else {
        return Ok(None);
    };
    if meta.flags.contains(Flags::SIGNALLING) {
        meta.leave_after(slot.state.status().queued_in());
    }
    let message = &frame[meta.outer.gtpu.into()..];
    let end = usize::from(meta.outer.gtpu) + gtpu::LEN + usize::from(be16(message, 2).unwrap_or(0));
    (tunnel.header.message, payload.length) = (message[1], (end - payload.start()) as u16);
    Relayed::of(message, container.is_some() || slot.rule.removes_container)
}
