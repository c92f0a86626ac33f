//! The filter stage: the interface's rule table, and the slice selectors that need more than a
//! destination. ARP and neighbour discovery pass every table, so no rule can cut a link.
//!
//! It runs between the link header and the rest of parsing, since a rule may change the routing
//! instance or the addresses, on which the packet's key depends.

use pipeline_spec::{DropReason, SliceId, TraceStep};

use super::mask::Mask;
use super::matches::{self, Matches};
use super::parse::{Carried, is_discovery};
use super::pending::Pending;
use super::vector::{Current, Slot, Vector, by_families, each, parsed};
use super::{flows, meter, slices};
use crate::classifier::Fields;
use crate::flow::Link;
use crate::job::{Extent, Flags, PacketMeta, Verdict};
use crate::tables::rule_table::{Rule, Step};
use crate::wire::ip::{self, Header, by_family};
use crate::wire::{ethernet, rewrite, steering};
use crate::{Packet, Pool};

/// Where the packets that are filtered come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Link,
    /// They came out of an SRv6 path, so they have no link header of their own.
    Segments,
}

/// Filters the packets in `mask`. Returns those that a rule sends on without a session.
#[inline(never)]
pub(super) fn run<'a, P: Packet>(
    vector: &mut Vector<'a, P>,
    (mask, carried, origin): (Mask, Carried, Origin),
    pending: &mut Pending<P>,
    pool: &mut impl Pool<Packet = P>,
) -> Mask {
    let cx = vector.cx;
    let (ip, exempt) = find_ip(vector, mask, carried);
    let mask = mask & vector.live;
    let read = |packet: &'_ P, meta: &PacketMeta, at: usize| {
        (ip >> at & 1 != 0)
            .then(|| flows::of(cx, packet.bytes(), meta).ok())
            .flatten()
    };
    if origin == Origin::Link && cx.view.slices.needs_all_fields() {
        each!(vector, mask, |at, packet, slot| {
            let (link, flow) = (
                Some(link_fields(packet.bytes(), &slot.meta, origin)),
                read(packet, &slot.meta, at),
            );
            let slice =
                (cx.view.slices.selectors).select(slot.meta.interface, Fields::new(&link, &flow));
            slot.meta.ticket.slice = slice.unwrap_or(SliceId::NONE);
            Some(())
        });
    }
    let (mut matches, bindings) = (Matches::new(), &cx.view.network.bindings[..]);
    let table_of = |slot: &Slot<'_>| bindings[usize::from(slot.meta.interface.0)].filter;
    let fields_of = |at: usize| {
        let (packet, meta) = (&vector.packets[at], &vector.slots[at].meta);
        (
            Some(link_fields(packet.bytes(), meta, origin)),
            read(packet, meta, at),
        )
    };
    let orphans = matches::find(vector, mask & !exempt, table_of, fields_of, &mut matches);
    vector.divert_all(orphans, DropReason::Denied.into());
    let mut sent_on = 0;
    for &(at, rule) in &matches {
        let is_ip = ip >> at & 1 != 0;
        if !matches!(*rule.steps, [] | [Step::Permit]) {
            vector.flows.known &= !(1 << at);
        }
        match obey(vector.current(at), rule, is_ip, pending, pool) {
            Ok(has_exit) => sent_on |= Mask::from(has_exit) << at,
            Err(verdict) => vector.divert(at, verdict),
        }
    }
    sent_on
}

/// Checks the frames' outermost IP packets and reads their flows. Returns the frames that have
/// one, and those that pass every table.
#[inline(always)]
fn find_ip<P: Packet>(vector: &mut Vector<'_, P>, mask: Mask, carried: Carried) -> (Mask, Mask) {
    let others = mask & !carried.ip
        | by_families!(carried.v6, mask & carried.ip, |H, own| regular::<H, P>(
            vector, own
        ));
    let (mut ip, mut exempt, mut v6) = (mask & !others, 0, carried.v6);
    vector.try_each(others, |current| {
        let (frame, meta, bit) = (
            current.packet.bytes(),
            &mut current.slot.meta,
            1 << current.at,
        );
        let payload = frame.get(meta.ip.start()..).ok_or(DropReason::Truncated)?;
        let ether_type = match carried.ip & bit {
            0 => ethernet::parse(frame)?.ether_type,
            _ => ethernet::of_family(carried.v6 & bit != 0),
        };
        let Some((skipped, is_v6)) = ip_under(ether_type, payload)? else {
            exempt |= if ether_type == ethernet::ARP { bit } else { 0 };
            return Ok(());
        };
        by_family!(is_v6, |H| {
            let bytes = &payload[skipped..][..H::validate(&payload[skipped..], true)?];
            H::view(bytes)?.upper(bytes)?;
            exempt |= if skipped == 0 && is_discovery(H::view(bytes)?, bytes) {
                bit
            } else {
                0
            };
            meta.ip = Extent::new(meta.ip.start() + skipped, bytes.len(), is_v6);
        });
        (ip, v6) = (ip | bit, v6 | if is_v6 { bit } else { 0 });
        Ok(())
    });
    vector.v6 = v6;
    flows::read(vector, ip);
    (ip, exempt)
}

#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn regular<H: Header, P: Packet>(vector: &mut Vector<'_, P>, mask: Mask) -> Mask {
    each!(vector, mask, |_, packet, slot| {
        let ip = &mut slot.meta.ip;
        let length = H::regular_length(packet.bytes().get(ip.start()..)?)?;
        (ip.length, ip.v6) = (length as u16, H::V6);
        Some(())
    })
}

/// How far into a frame's payload an IP packet starts, and whether it is IPv6.
fn ip_under(ether_type: u16, payload: &[u8]) -> Result<Option<(usize, bool)>, DropReason> {
    Ok(match ether_type {
        ethernet::IPV4 | ethernet::IPV6 => Some((0, ether_type == ethernet::IPV6)),
        ethernet::NSH => Some(steering::parse_nsh(payload)?),
        ethernet::MPLS => {
            let skipped = 4 * steering::label_stack(payload)?.len();
            let under = &payload[skipped..];
            let is_valid = |&v6: &bool| by_family!(v6, |H| H::validate(under, true)).is_ok();
            ip::is_v6(under)
                .ok()
                .filter(is_valid)
                .map(|v6| (skipped, v6))
        }
        _ => None,
    })
}

fn link_fields<'p>(bytes: &'p [u8], meta: &PacketMeta, origin: Origin) -> Link<'p> {
    let interface = meta.interface;
    match ethernet::parse(bytes) {
        Ok(frame) if origin == Origin::Link => Link {
            interface,
            source: ethernet::source(bytes),
            destination: ethernet::destination(bytes),
            ether_type: frame.ether_type,
            tag: frame.tag,
            labels: match frame.ether_type {
                ethernet::MPLS => {
                    steering::label_stack(&bytes[frame.payload..]).unwrap_or_default()
                }
                _ => &[],
            },
        },
        _ => Link {
            interface,
            ether_type: ethernet::of_family(meta.ip.v6),
            ..Link::default()
        },
    }
}

/// Takes a rule's steps. Says whether they have given the packet a way out.
fn obey<'a, P: Packet>(
    current: Current<'_, 'a, P>,
    rule: &'a Rule,
    is_ip: bool,
    pending: &mut Pending<P>,
    pool: &mut impl Pool<Packet = P>,
) -> Result<bool, Verdict> {
    let Current {
        cx,
        packet,
        slot,
        details,
        ..
    } = current;
    let meta = &mut slot.meta;
    let length = if is_ip {
        meta.ip.length()
    } else {
        packet.bytes().len()
    };
    rule.counts[cx.worker].add(1, length);
    if let Some(table) = cx.view.network.binding(meta.interface).filter {
        cx.trace(packet, TraceStep::Screened(table, rule.key));
    }
    if is_ip && !matches!(*rule.steps, [] | [Step::Permit]) {
        // The selectors see the destination before a rule can rewrite it.
        let bytes = meta.ip.of(packet.bytes())?;
        by_family!(meta.ip.v6, |H| slices::select_by_destination::<H>(
            cx, bytes, meta
        ));
    }
    for step in &rule.steps {
        match step {
            Step::Drop => return Err(DropReason::Denied.into()),
            Step::Permit => meta.flags |= Flags::PERMITTED,
            Step::Instance(instance) => {
                (meta.instance, meta.flags) = (*instance, meta.flags | Flags::PERMITTED)
            }
            Step::SetSlice(slice) => meta.ticket.slice = *slice,
            Step::Limit(bucket, leases) if leases.admit(bucket, cx.worker, cx.ticks, length) => {}
            Step::Limit(..) => return Err(DropReason::OverRate.into()),
            Step::Forward(next_hop) => (details.next_hop, details.tunnel) = (Some(next_hop), None),
            Step::Encapsulate(path, format) => {
                (details.next_hop, details.tunnel) = (None, Some(*format));
                (slot.path_id, slot.tunnel_id) = (*path, format.id().unwrap_or(0));
            }
            // The other steps need an IP packet, or a session.
            _ if !is_ip => {}
            Step::SetDscp(dscp) => rewrite::set_dscp(meta.ip.of_mut(packet.bytes_mut())?, *dscp)?,
            Step::Rewrite(change) => {
                let bytes = meta.ip.of_mut(packet.bytes_mut())?;
                by_family!(meta.ip.v6, |H| rewrite::apply::<H>(bytes, change))?;
            }
            Step::Copy(_) | Step::Mirror(..) => pending.copy(cx, pool, packet, meta, step),
            Step::SessionLimit(_) => {}
        }
    }
    if details.next_hop.is_none() && details.tunnel.is_none() {
        return Ok(false);
    }
    if !is_ip {
        return Err(DropReason::NotIp.into());
    }
    by_family!(meta.ip.v6, |H| {
        let header = H::view(meta.ip.of(packet.bytes())?)?;
        if H::is_martian(header.source()) || H::is_martian(header.destination()) {
            return Err(DropReason::Martian.into());
        }
    });
    meter::police(cx, packet, meta, None)?;
    *current.parsed = u8::from(meta.ip.v6) * parsed::V6;
    Ok(true)
}
