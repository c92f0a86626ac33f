//! Making a burst of packets that come from no port. Each enters at the stage that it has reached.

use pipeline_spec::{Check, DropReason, Teid, TunnelFormat};

use super::context::Context;
use super::mask::{self, Mask};
use super::parse::Carried;
use super::vector::{Current, Vector, parsed};
use crate::Packet;
use crate::job::{Extent, Flags, Job, PacketMeta, Verdict};
use crate::tables::directory::IngressKey;
use crate::wire::gtpu;

/// Adds a packet that another worker has parsed.
#[inline(always)]
pub(super) fn handed_off<'a, P: Packet>(
    vector: &mut Vector<'a, P>,
    packet: P,
    meta: PacketMeta,
    bits: u8,
) {
    let cx = vector.cx;
    packet.prefetch_descriptor();
    let index = if bits & parsed::BY_ID != 0 {
        cx.view.by_id
    } else {
        cx.view.by_prefix
    };
    index.by_value().prefetch(meta.hash);
    let at = vector.push(packet, meta);
    vector.parsed.0[at] = bits;
    if meta.flags.contains(Flags::RELEASED) {
        vector.metered_in_detail |= 1 << at;
        vector.details.of(at).held_since = cx.now;
    }
}

/// Starts to fetch the frames, which are in the other worker's cache.
#[inline]
pub(super) fn finish_handoffs<P: Packet>(vector: &mut Vector<'_, P>) {
    for (packet, slot) in vector.packets.iter().zip(&vector.slots) {
        packet.prefetch_headers(slot.meta.ip.start());
    }
    (vector.keyed, vector.was_handed_off) = (vector.live, true);
    note_traced(vector);
}

fn note_traced<P: Packet>(vector: &mut Vector<'_, P>) {
    let cx = vector.cx;
    if cx.view.tables.tracer.is_on() {
        let traced =
            mask::positions(vector.all()).filter(|&at| cx.trace_number(&vector.packets[at]) != 0);
        vector.traced = traced.fold(0, |mask, at| mask | 1 << at);
    }
}

/// Adds up to a burst of jobs. Returns those that are yet to be parsed, and those of them that are
/// to be filtered first.
pub(super) fn jobs<'a, P: Packet>(
    vector: &mut Vector<'a, P>,
    jobs: impl Iterator<Item = Job<P>>,
) -> (Carried, Mask) {
    let cx = vector.cx;
    let (mut carried, mut to_filter) = (Carried::default(), 0);
    for Job { packet, meta } in jobs {
        let at = vector.push(packet, meta.packet);
        let (bit, mut current) = (1 << at, vector.current(at));
        *current.parsed = parsed::IRREGULAR | (u8::from(meta.ip.v6) * parsed::V6);
        (current.details.held_since, current.details.receipt) = (meta.held_since, meta.receipt);
        match enter(cx, &mut current, meta.next) {
            Ok(Stage::Filter) => to_filter |= bit,
            Ok(Stage::Lookup) => vector.keyed |= bit,
            Ok(Stage::Parse | Stage::Resolve) => {}
            Err(verdict) => vector.divert(at, verdict),
        }
        if matches!(meta.next, Verdict::Ip | Verdict::FilterAgain) {
            carried.add(at, meta.ip.v6);
        }
        if meta.flags.contains(Flags::RELEASED) {
            vector.metered_in_detail |= bit;
        }
    }
    note_traced(vector);
    (carried, to_filter)
}

enum Stage {
    Filter,
    Parse,
    Lookup,
    Resolve,
}

/// Prepares a job for its first stage. One whose way has ended keeps its verdict.
fn enter<P: Packet>(
    cx: &Context<'_>,
    current: &mut Current<'_, '_, P>,
    next: Verdict,
) -> Result<Stage, Verdict> {
    let (slot, details) = (&mut *current.slot, &mut *current.details);
    let meta = &mut slot.meta;
    match next {
        Verdict::Session => Ok(Stage::Lookup),
        Verdict::Ip | Verdict::FilterAgain => {
            // The parser takes the end of the frame for the end of what carried the packet.
            current
                .packet
                .reframe(0, meta.ip.start() + meta.ip.length(), 0)
                .ok_or(DropReason::Truncated)?;
            (meta.ingress, meta.id, meta.outer) = Default::default();
            Ok(if matches!(next, Verdict::Ip) {
                Stage::Parse
            } else {
                Stage::Filter
            })
        }
        Verdict::Originate => {
            meta.ingress = IngressKey::plain(meta.instance, Check::Destination);
            Ok(if meta.flags.contains(Flags::URGENT) {
                Stage::Resolve
            } else {
                Stage::Lookup
            })
        }
        Verdict::ToPrefix(prefix) => {
            let entry = cx
                .view
                .find_by_prefix(meta.ingress, 0, prefix)
                .ok_or(DropReason::NoContext)?;
            (meta.id, meta.ue) = (entry.position, entry.record.session.0);
            meta.flags |= Flags::ADDRESSED;
            Ok(Stage::Lookup)
        }
        Verdict::Signal(path, message) => {
            let port = cx.view.path(path).and_then(|path| path.key.gtpu_port);
            let sequenced = message == gtpu::ECHO_REQUEST;
            details.tunnel = Some(TunnelFormat::Gtpu {
                teid: Teid(0),
                port: port.ok_or(DropReason::NoRoute)?,
                sequenced,
                container: None,
            });
            (details.message, details.sequence) = (message, meta.id);
            (slot.path_id, slot.tunnel_id) = (path, if sequenced { 0 } else { meta.id });
            (meta.ip, meta.outer.fault) = (Extent::default(), Some(DropReason::NotIp));
            Ok(Stage::Resolve)
        }
        Verdict::Mirror(path, format, dscp) => {
            (details.tunnel, details.dscp, details.is_mirrored) = (Some(format), dscp, true);
            (slot.path_id, slot.tunnel_id) = (path, format.id().unwrap_or(0));
            Ok(Stage::Resolve)
        }
        verdict => Err(verdict),
    }
}
