//! Resolving one packet out of line: its rule neither routes nor tunnels, it has no session, it is
//! steered or irregular, it does not fit, or its neighbour is in doubt.

use pipeline_spec::{Check, DropReason, NextHop, TunnelFormat, UeToUe};

use super::Adjacency;
use crate::Packet;
use crate::job::{Flags, HostTask, Outer, PacketMeta, Verdict};
use crate::tables::directory::{IngressKey, Kind};
use crate::tables::network::Route;
use crate::tables::rule::{Action, needs};
use crate::wire::icmp::{self, Problem};
use crate::wire::ip::{self, Header, by_family};
use crate::worker::context::Context;
use crate::worker::host::HostQueue;
use crate::worker::mask::Mask;
use crate::worker::rewrite::Encapsulation;
use crate::worker::vector::{Current, Vector};
use crate::worker::{flows, meter};

const NO_ROUTE: Verdict = Verdict::icmp(DropReason::NoRoute, Problem::NoRoute);

#[inline(never)]
pub fn run<'a, P: Packet>(vector: &mut Vector<'a, P>, host: &mut HostQueue<P>, mask: Mask) {
    let cx = vector.cx;
    let in_session = vector.in_session;
    vector.try_each(mask, |mut current| {
        let (rule, details) = (current.slot.rule, &*current.details);
        let tunnel = match (&rule.action, details.tunnel) {
            (Action::Drop, _) => return Err(DropReason::Denied.into()),
            (&Action::Buffer { notify }, _) => return Err(Verdict::Hold { page: notify }),
            (Action::Punt, _) => {
                return Err(Verdict::Host(HostTask::Punt(
                    current.slot.record.session,
                    rule.id,
                )));
            }
            (_, Some(format)) | (&Action::Tunnel(format), None) => Ok(format),
            (Action::Route(own), None) => Err(details.next_hop.or(own.as_deref())),
        };
        let has_session = in_session >> current.at & 1 != 0;
        let (adjacency, is_regular) = by_family!(current.slot.meta.ip.v6, |H| match tunnel {
            Ok(format) => into_tunnel::<H, P>(cx, host, &mut current, format),
            Err(next_hop) => as_plain_ip::<H, P>(cx, host, &mut current, next_hop, has_session),
        })?;
        let Current { slot, details, .. } = current;
        (slot.link, slot.mac) = (adjacency.link, adjacency.mac.unwrap_or(0));
        (details.adjacency, *current.port) = (Some(adjacency), adjacency.link.port.0);
        let is_own = slot.meta.flags.intersects(Flags::GENERATED | Flags::COPY);
        let by_fields = !is_regular || !adjacency.is_direct() || is_own;
        *current.needs &= !needs::TUNNEL;
        *current.needs |=
            (u8::from(tunnel.is_ok()) * needs::TUNNEL) | (u8::from(by_fields) * needs::FIELDS);
        Ok(())
    });
}

/// The packet's adjacency, and whether the packet itself allows its headers to come from templates.
type Resolved<'a> = Result<(Adjacency<'a>, bool), Verdict>;

fn into_tunnel<'a, H: Header, P: Packet>(
    cx: &Context<'a>,
    host: &mut HostQueue<P>,
    current: &mut Current<'_, 'a, P>,
    format: TunnelFormat,
) -> Resolved<'a> {
    let (slot, packet) = (&mut *current.slot, &mut *current.packet);
    slot.path = cx.view.path(slot.path_id).ok_or(DropReason::NoRoute)?;
    *current.format = slot.rule.tunnel.format;
    let tunnel = Encapsulation::new(slot, current.details, format);
    if !tunnel.is_untouched {
        take_ecn(packet, &slot.meta)?;
    }
    let (meta, frame) = (&slot.meta, packet.bytes());
    let (slice, hash) = (meta.ticket.slice, || flows::hash_of(cx, frame, meta));
    let adjacency = Adjacency::on_path(&cx.view, slot.path, current.details.next_hop, slice, hash);
    let adjacency = adjacency.ok_or(if tunnel.is_untouched {
        DropReason::NoRoute.into()
    } else {
        NO_ROUTE
    })?;
    adjacency.confirm(host);
    if tunnel.is_untouched {
        return Ok((adjacency, false));
    }
    let header = H::view(meta.ip.of(frame)?)?;
    let is_hop = check_ttl(header, meta)?;
    let room = adjacency
        .outer_mtu(slot.path, tunnel.mtu)
        .saturating_sub(tunnel.overhead(None));
    let fits = meta.ip.length() <= room;
    if !fits && is_hop && header.must_stay_whole() && !cx.view.tables.settings.fragment_outer {
        return Err(too_big(if H::V6 {
            room.max(ip::IPV6_MIN_MTU)
        } else {
            room
        }));
    }
    let is_stamped = cx.view.slices.stamp(adjacency.link.port, slice).is_some();
    Ok((
        adjacency,
        fits && !is_stamped && current.details.tunnel.is_none(),
    ))
}

fn as_plain_ip<'a, H: Header, P: Packet>(
    cx: &Context<'a>,
    host: &mut HostQueue<P>,
    current: &mut Current<'_, 'a, P>,
    next_hop: Option<&'a NextHop>,
    has_session: bool,
) -> Resolved<'a> {
    let (rule, meta, packet) = (
        current.slot.rule,
        &mut current.slot.meta,
        &mut *current.packet,
    );
    take_ecn(packet, meta)?;
    let (frame, bytes) = (packet.bytes(), meta.ip.of(packet.bytes())?);
    let header = H::view(bytes)?;
    let route = cx
        .view
        .network
        .route(meta.instance, H::V6, header.destination());
    if has_session && !meta.ingress.is(Kind::Plain) && rule.check != Check::Destination {
        meta.flags |= Flags::FROM_UE;
        // A prefix may cover the node's own addresses, which stay the node's.
        if !matches!(route, Some(Route::Local | Route::Martian)) {
            turn_to_other_ue::<H>(cx, meta, header.destination(), next_hop.is_some())?;
        }
    } else if !has_session && next_hop.is_none() {
        check_transit(meta, route)?;
        meter::police(cx, packet, meta, None)?;
    }
    let (destination, hash) = (H::address(header.destination()), || {
        flows::hash_of(cx, frame, meta)
    });
    let adjacency = match (route, next_hop) {
        (Some(Route::Via { hops, .. }), None) => {
            Adjacency::by_route(&cx.view, hops, destination, hash).ok_or(DropReason::NoRoute)?
        }
        (Some(Route::Local), _) if has_session => return Err(for_node::<H>(bytes, meta)),
        (Some(Route::Martian), _) if has_session => return Err(DropReason::Martian.into()),
        (_, Some(next_hop)) => {
            Adjacency::steered(&cx.view, next_hop, (meta.instance, destination), hash)
                .ok_or(NO_ROUTE)?
        }
        (_, None) => return Err(NO_ROUTE),
    };
    adjacency.confirm(host);
    if !rule.relay {
        check_ttl(header, meta)?;
    }
    let fits = meta.ip.length() <= adjacency.mtu();
    if !fits && !header.may_fragment() && !meta.flags.contains(Flags::GENERATED) {
        return Err(too_big(adjacency.mtu()));
    }
    Ok((adjacency, fits && !rule.relay))
}

/// A packet without a session needs a transit route, or a rule's permission.
fn check_transit(meta: &PacketMeta, route: Option<&Route>) -> Result<(), Verdict> {
    let is_permitted = meta.flags.intersects(Flags::PERMITTED | Flags::GENERATED);
    match route {
        _ if meta.flags.contains(Flags::UNKNOWN_LABEL) => Err(DropReason::UnknownLabel.into()),
        Some(Route::Via { transit, .. }) if *transit || is_permitted => Ok(()),
        Some(Route::Local | Route::Martian) => Err(DropReason::Martian.into()),
        None if is_permitted => Err(NO_ROUTE),
        _ => Err(DropReason::NoContext.into()),
    }
}

/// Sends a packet for another UE back to the look-up, unless the settings say otherwise.
fn turn_to_other_ue<H: Header>(
    cx: &Context<'_>,
    meta: &mut PacketMeta,
    destination: u128,
    is_steered: bool,
) -> Result<(), Verdict> {
    let setting = cx.view.tables.settings.ue_to_ue;
    let to_ue = IngressKey::plain(meta.instance, Check::Destination);
    let goes_to_core = setting == UeToUe::Core || setting == UeToUe::Tunnel && is_steered;
    if goes_to_core
        || cx
            .view
            .find_by_address::<H>(to_ue, 0, destination)
            .is_none()
    {
        return Ok(());
    }
    if setting == UeToUe::Drop {
        return Err(DropReason::UeToUe.into());
    }
    meta.count_pass()?;
    (meta.ingress, meta.id, meta.outer) = (to_ue, 0, Outer::default());
    Err(Verdict::Session)
}

/// Through a tunnel, the node answers pings and nothing else.
fn for_node<H: Header>(bytes: &[u8], meta: &mut PacketMeta) -> Verdict {
    let upper = H::view(bytes).and_then(|header| header.upper(bytes)).ok();
    let whole = upper.filter(|upper| upper.fragment.is_none());
    meta.flags |= Flags::FROM_UE;
    match whole.and_then(|upper| icmp::kind::<H>(&upper, bytes)) {
        Some(kind) if kind == icmp::echo_request(H::V6) => Verdict::Host(HostTask::Icmp),
        _ => DropReason::NodeFromUe.into(),
    }
}

/// Says whether the node is a hop for this packet, which it is not for one that it made.
fn check_ttl(header: &impl Header, meta: &PacketMeta) -> Result<bool, Verdict> {
    match !meta.flags.intersects(Flags::GENERATED | Flags::COPY) {
        true if header.ttl() <= 1 => {
            Err(Verdict::icmp(DropReason::TtlExpired, Problem::TimeExceeded))
        }
        is_hop => Ok(is_hop),
    }
}

fn too_big(mtu: usize) -> Verdict {
    Verdict::icmp(DropReason::TooBig, Problem::TooBig { mtu: mtu as u16 })
}

/// Carries congestion marks from the outer header of a tunnel that ends here (RFC 6040).
pub fn take_ecn(packet: &mut impl Packet, meta: &PacketMeta) -> Result<(), DropReason> {
    let outer = meta.outer_class(packet.bytes()) & ip::ECN;
    if outer & 1 != 0 {
        by_family!(meta.ip.v6, |H| {
            let header = H::view_mut(meta.ip.of_mut(packet.bytes_mut())?)?;
            let class = header.class();
            header.set_class(class & !ip::ECN | ip::decapsulated_ecn(outer, class & ip::ECN)?);
        });
    }
    Ok(())
}
