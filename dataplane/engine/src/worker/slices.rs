//! Finding each packet's slice. Selectors see the packet as it arrived, and then the user's packet
//! if its tunnel ends here. A session's own slice wins over both.

use pipeline_spec::SliceId;

use super::context::Context;
use super::flows;
use super::mask::Mask;
use super::vector::{Vector, by_families, each, parsed};
use crate::Packet;
use crate::classifier::Fields;
use crate::job::PacketMeta;
use crate::selectors::Selectors;
use crate::tables::slices::Selection;
use crate::wire::ip::{Header, by_family};

/// Asks the selectors about the packets in `mask`, which have just been parsed.
#[inline]
pub(super) fn select<P: Packet>(vector: &mut Vector<'_, P>, mask: Mask) {
    let (cx, mask) = (vector.cx, mask & vector.keyed & vector.live);
    let selection = cx.view.slices.selection;
    if selection == Selection::Nothing {
        return;
    }
    let tunnelled = vector.parsed.having(parsed::TUNNELLED, mask);
    if selection == Selection::Destination {
        by_outer_destination(vector, tunnelled);
        let v6 = vector.parsed.having(parsed::V6, mask);
        by_families!(v6, mask, |H, own| by_destination::<H, P>(vector, own));
        return;
    }
    // The filter stage has shown these selectors the outermost headers.
    each!(vector, tunnelled, |_, packet, slot| {
        let meta = &mut slot.meta;
        if meta.ticket.slice == SliceId::NONE {
            let flow = Some(flows::of(cx, packet.bytes(), meta).ok()?);
            meta.ticket.slice =
                (cx.view.slices.selectors).select(meta.interface, Fields::new(&None, &flow))?;
        }
        Some(())
    });
}

#[inline(never)]
fn by_outer_destination<P: Packet>(vector: &mut Vector<'_, P>, mask: Mask) {
    let cx = vector.cx;
    // An ingress key stands for one of the node's addresses, so a run of IPv4 tunnels that have the
    // same key on the same interface needs one search.
    let mut last = None;
    each!(vector, mask, |_, packet, slot| {
        let meta = &mut slot.meta;
        let key = (meta.ingress, meta.interface, meta.ticket.slice);
        match last {
            Some((known, slice)) if known == key => meta.ticket.slice = slice,
            _ => {
                let outer = meta.outer.of(packet.bytes());
                by_family!(meta.outer.v6, |H| select_by_destination::<H>(
                    cx, outer, meta
                ));
                last = (!meta.outer.v6).then_some((key, meta.ticket.slice));
            }
        }
        Some(())
    });
}

#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn by_destination<H: Header, P: Packet>(vector: &mut Vector<'_, P>, mask: Mask) -> Mask {
    let selectors = &vector.cx.view.slices.selectors;
    each!(vector, mask, |_, packet, slot| {
        let meta = &mut slot.meta;
        if meta.outer.fault.is_none() {
            ask(selectors, meta.ip.header::<H>(packet.bytes())?, meta);
        }
        Some(())
    })
}

/// Gives a packet that has no slice yet the one for the header that `bytes` start with.
pub(super) fn select_by_destination<H: Header>(
    cx: &Context<'_>,
    bytes: &[u8],
    meta: &mut PacketMeta,
) {
    if let (Selection::Destination, Ok(header)) = (cx.view.slices.selection, H::view(bytes)) {
        ask(&cx.view.slices.selectors, header, meta);
    }
}

#[inline(always)]
fn ask<H: Header>(selectors: &Selectors, header: &H, meta: &mut PacketMeta) {
    if meta.ticket.slice == SliceId::NONE {
        let (destination, label) = (header.destination(), header.flow_label());
        let slice = selectors.select_destination(meta.interface, H::V6, destination, label);
        meta.ticket.slice = slice.unwrap_or(SliceId::NONE);
    }
}

/// Gives packets the slices and the QCIs that their rules name.
#[inline]
pub(super) fn mark<P>(vector: &mut Vector<'_, P>) {
    let cx = vector.cx;
    if cx.view.slices.queued_ports == 0 {
        return;
    }
    let mask = vector.in_session & vector.live;
    each!(vector, mask, |_, _, slot| {
        let (ticket, marking) = (&mut slot.meta.ticket, slot.rule.marking);
        ticket.qci = marking.qci.unwrap_or(0);
        ticket.slice = marking.slice.unwrap_or(ticket.slice);
        Some(())
    });
}
