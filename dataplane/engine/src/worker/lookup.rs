//! The lookup stage: from each packet's key to its session's record.
//!
//! Each loop starts the fetches that the next one needs, for all packets, so that their cache
//! misses overlap. An index entry is only a hint. Where it is wrong, a search follows out of line.

use std::hint::select_unpredictable;

use pipeline_spec::{Consumed, DropReason};

use super::context::Context;
use super::idle::IdleBuffer;
use super::mask::{Mask, require};
use super::resolve::take_ecn;
use super::vector::{Vector, by_families, each, parsed};
use crate::Packet;
use crate::job::{ErrorReply, Flags, Outer, PacketMeta, Verdict};
use crate::tables::directory::{IndexValue, IngressKey, Kind, SessionRef};
use crate::tables::index::Slots;
use crate::tables::path::PathId;
use crate::tables::record::Operand;
use crate::tables::rule::needs;
use crate::tables::{View, prefetch};
use crate::wire::ip::{Header, by_family};
use crate::wire::ipv6::Ipv6;
use crate::wire::steering;

/// Finds the sessions of the keyed packets, and marks those that belong to other workers. A hint
/// does not send away a packet that was handed over, so that none can go back and forth.
#[inline]
pub(super) fn run<'a, P: Packet>(vector: &mut Vector<'a, P>, idle: &IdleBuffer<P>) {
    let cx = vector.cx;
    let (keyed, tags) = (vector.keyed & vector.live, &vector.parsed);
    vector.v6 = tags.having(parsed::V6, vector.live);
    let by_id = tags.having(parsed::BY_ID, keyed);
    let by_prefix = tags.having(parsed::BY_PREFIX, keyed & !by_id);
    let by_sender = tags.having(parsed::BY_SENDER, by_prefix);
    let mut found = by_id | by_prefix;
    for (index, mask) in [(cx.view.by_id, by_id), (cx.view.by_prefix, by_prefix)] {
        found &= !match cx.view.tables.workers {
            _ if mask == 0 => 0,
            1 => probe::<P, false>(vector, mask, index),
            _ => probe::<P, true>(vector, mask, index),
        };
    }
    if cx.view.tables.workers > 1 {
        let foreign = found & !vector.owners.equal(cx.worker as u8, found);
        vector.handed_off = if vector.was_handed_off { 0 } else { foreign };
        found &= !foreign;
    }
    found &= !fetch_records(vector, found);
    found &= !each!(vector, found & by_sender, |_, packet, slot| {
        require(slot.meta.outer.source(packet.bytes()) == Ok(slot.record.rule_set.from))
    });
    found &= !by_families!(vector.v6, found, |H, own| verify::<H, P>(vector, own));
    vector.in_session = found;
    if let missed @ 1.. = keyed & !found & !vector.handed_off {
        search_each(vector, idle, missed);
    }
    vector.live &= !vector.handed_off;
}

/// Reads the index, and starts to fetch the state of each session that this worker owns. The
/// sessions are `SHARED` out if there are several workers.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn probe<P, const SHARED: bool>(vector: &mut Vector<'_, P>, mask: Mask, index: &Slots) -> Mask {
    let cx = vector.cx;
    let (index, states, worker) = (index.by_value(), &cx.view.tables.directory.lines, cx.worker);
    each!(vector, mask, |at, _, slot| {
        let value = IndexValue(index.first(slot.meta.hash)?);
        let mut state = states.get(value.line())?;
        if SHARED {
            // Fetching another worker's line would take it out of that worker's cache.
            state = select_unpredictable(value.owner() == worker, state, slot.state);
            vector.owners.0[at] = value.owner() as u8;
        }
        prefetch(state);
        (slot.position, slot.state) = (value.line(), state);
        Some(())
    })
}

#[inline(never)]
fn fetch_records<P>(vector: &mut Vector<'_, P>, mask: Mask) -> Mask {
    let guard = vector.cx.view.guard;
    each!(vector, mask, |_, _, slot| {
        slot.record = slot.state.record.load(guard)?;
        prefetch(slot.record);
        Some(())
    })
}

/// Checks that each record is its packet's, and takes its first rule. That is the right one unless
/// the rule set says that a choice is needed.
#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn verify<H: Header, P>(vector: &mut Vector<'_, P>, mask: Mask) -> Mask {
    let worker = vector.cx.worker as u8;
    each!(vector, mask, |at, _, slot| {
        let (meta, record) = (&mut slot.meta, slot.record);
        let rule_set = &*record.rule_set;
        require(rule_set.ingress_and_owner == meta.ingress.with_owner(worker))?;
        require(record.id == meta.id)?;
        require(record.distance::<H>(meta.ue) < rule_set.spans[usize::from(H::V6)])?;
        require(slot.state.status().list().is_none())?;
        slot.rule = rule_set.rules.first()?;
        (vector.needs.0[at], meta.instance) = (rule_set.needs, rule_set.instance);
        slot.path_id = PathId(record.operand(Operand::HOME_PATH));
        slot.tunnel_id = record.operand(Operand::HOME_TUNNEL_ID);
        Some(())
    })
}

#[inline(never)]
fn search_each<'a, P: Packet>(vector: &mut Vector<'a, P>, idle: &IdleBuffer<P>, mask: Mask) {
    let cx = vector.cx;
    let (mut found, mut foreign, mut owners) = (0, 0, vector.owners);
    vector.try_each(mask, |current| {
        let slot = current.slot;
        let Some(entry) = search(&cx.view, current.packet.bytes(), &slot.meta)? else {
            return no_session(cx, current.packet, &mut slot.meta);
        };
        let rule_set = &*entry.record.rule_set;
        if usize::from(rule_set.owner) != cx.worker {
            slot.meta.count_pass()?;
            (foreign, owners.0[current.at]) = (foreign | 1 << current.at, rule_set.owner);
            return Ok(());
        }
        idle.let_held_go_first(entry)?;
        (slot.position, slot.state, slot.record) = (entry.position, entry.state, entry.record);
        (*current.needs, slot.meta.instance) = (needs::CHOICE, rule_set.instance);
        found |= 1 << current.at;
        Ok(())
    });
    vector.in_session |= found;
    (vector.handed_off, vector.owners) = (vector.handed_off | foreign, owners);
}

/// The whole search for one packet's session.
fn search<'a>(
    view: &View<'a>,
    frame: &[u8],
    meta: &PacketMeta,
) -> Result<Option<SessionRef<'a>>, DropReason> {
    if meta.flags.contains(Flags::ADDRESSED) {
        let entry = view
            .entry(meta.id)
            .filter(|entry| entry.record.session.0 == meta.ue);
        return entry.map(Some).ok_or(DropReason::NoContext);
    }
    if meta.ingress.has_id() {
        return Ok(view.find_by_id(meta.ingress, meta.id));
    }
    let is_plain = meta.ingress.is(Kind::Plain);
    let from = if is_plain {
        0
    } else {
        meta.outer.source(frame)?
    };
    // What the node makes, or a UE sent through its tunnel, is from no UE on a link.
    let is_own = meta.flags.intersects(Flags::GENERATED | Flags::FROM_UE);
    let keys = [meta.ingress, meta.ingress.opposite()];
    let mut keys = keys.into_iter().take(if is_own { 1 } else { 2 });
    by_family!(meta.ip.v6, |H| {
        let header = H::view(meta.ip.of(frame)?)?;
        Ok(keys.find_map(|key| view.find_by_address::<H>(key, from, key.ue_address(header))))
    })
}

/// A plain packet without a session goes on, since a route may carry it.
fn no_session(
    cx: &Context<'_>,
    packet: &mut impl Packet,
    meta: &mut PacketMeta,
) -> Result<(), Verdict> {
    if meta.ingress.is(Kind::Plain) {
        Ok(())
    } else if meta.flags.contains(Flags::SIGNALLING) {
        // An End Marker without a context draws no Error Indication (TS 29.281 §7.3.2).
        Err(Verdict::Consumed(Consumed::GtpSignalling))
    } else if meta.ingress.is(Kind::Gtpu) && meta.id != 0 {
        Err(Verdict::Reject(
            DropReason::UnknownTunnel,
            ErrorReply::UnknownTeid,
        ))
    } else if meta.ingress.is(Kind::IpInIp) && ends_segments(cx, packet.bytes(), meta.outer) {
        // End.DT46 (RFC 8986 §4.8): the inner packet is received in the outer one's place.
        meta.count_pass()?;
        take_ecn(packet, meta)?;
        (meta.ingress, meta.outer) = (IngressKey::default(), Outer::default());
        meta.flags |= Flags::UNWRAPPED;
        Err(Verdict::FilterAgain)
    } else {
        Err(DropReason::UnknownTunnel.into())
    }
}

/// Whether IP in IPv6 is at the end of an SRv6 path. Without a routing header it looks like a
/// tunnel, so then the address must be a loopback.
fn ends_segments(cx: &Context<'_>, frame: &[u8], outer: Outer) -> bool {
    let (bytes, loopbacks) = (outer.of(frame), &cx.view.tables.links.loopbacks);
    let is_last = |at: u16| steering::is_last_segment(bytes, at.into());
    outer.v6
        && Ipv6::view(bytes).is_ok_and(|header| {
            (header.upper(bytes)).is_ok_and(|upper| upper.routing.is_some_and(is_last))
                || loopbacks.contains(&Ipv6::address(header.destination()))
        })
}
