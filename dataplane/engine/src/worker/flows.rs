//! Packets' flows. The five-tuple is read once, by the first stage that needs it. Every fragment of
//! a packet gives the same flow.

use std::cell::Cell;
use std::time::Duration;

use pipeline_spec::{DropReason, Time};

use super::context::Context;
use super::mask::{Mask, rarely};
use super::vector::{Vector, by_families, each};
use crate::classifier::FiveTuple;
use crate::flow::{Flow, Transport};
use crate::job::PacketMeta;
use crate::tables::index::fold;
use crate::wire::ip::{Fragment, Header, Upper, by_family};
use crate::wire::{be32, transport};
use crate::{BURST, Packet};

/// The five-tuples of a burst, by position.
pub(super) struct Flows {
    tuples: [FiveTuple; BURST],
    /// The packets whose tuples have been read.
    pub known: Mask,
    /// Those that [`hash_each`] was asked for.
    pub hashes: [u32; BURST],
}

impl Flows {
    pub const UNREAD: Self = Self {
        tuples: [FiveTuple::EMPTY; BURST],
        known: 0,
        hashes: [0; BURST],
    };

    /// A packet that is not IP has an empty tuple.
    #[inline(always)]
    pub fn tuples(&self) -> &[FiveTuple; BURST] {
        &self.tuples
    }
}

/// Reads the five-tuples of the packets in `mask`, unless that has been done.
#[inline]
pub(super) fn read<P: Packet>(vector: &mut Vector<'_, P>, mask: Mask) {
    let wanted = mask & !vector.flows.known;
    vector.flows.known |= wanted;
    by_families!(vector.v6, wanted, |H, own| read_family::<H, P>(vector, own));
}

#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn read_family<H: Header, P: Packet>(vector: &mut Vector<'_, P>, mask: Mask) -> Mask {
    let cx = vector.cx;
    each!(vector, mask, |at, packet, slot| {
        let bytes = slot.meta.ip.of(packet.bytes()).ok()?;
        let header = H::view(bytes).ok()?;
        if header.is_regular()
            && transport::has_ports(header.protocol())
            && be32(bytes, H::LEN).is_some()
        {
            let flow = transport::flow(header, &Upper::at(header.protocol(), H::LEN), bytes);
            vector.flows.tuples[at] = FiveTuple::of(&flow);
        } else {
            rarely();
            vector.flows.tuples[at] = FiveTuple::of(&of(cx, packet.bytes(), &slot.meta).ok()?);
        }
        Some(())
    })
}

/// All the fields of the packet that `meta` describes, for what needs more than the five-tuple.
#[inline(never)]
pub(super) fn of(cx: &Context<'_>, frame: &[u8], meta: &PacketMeta) -> Result<Flow, DropReason> {
    let bytes = meta.outer.fault.map_or_else(|| meta.ip.of(frame), Err)?;
    by_family!(meta.ip.v6, |H| {
        let (header, fragments) = (H::view(bytes)?, cx.first_fragments);
        let upper = header.upper(bytes)?;
        let flow = transport::flow(header, &upper, bytes);
        Ok((upper.fragment).map_or(flow, |fragment| fragments.complete(flow, fragment, cx.now)))
    })
}

/// Gives the packets in `mask` the hash by which a flow keeps to one of several ways.
#[inline]
pub(super) fn hash_each<P: Packet>(vector: &mut Vector<'_, P>, mask: Mask) {
    read(vector, mask);
    by_families!(vector.v6, mask, |H, own| hash_family::<H, P>(vector, own));
}

#[multiversion::multiversion(targets("x86_64+avx2+bmi1+bmi2+movbe"))]
fn hash_family<H: Header, P: Packet>(vector: &mut Vector<'_, P>, mask: Mask) -> Mask {
    each!(vector, mask, |at, packet, slot| {
        let header = slot.meta.ip.header::<H>(packet.bytes())?;
        vector.flows.hashes[at] = hash(
            [header.source(), header.destination()],
            &vector.flows.tuples[at],
        );
        Some(())
    })
}

/// The same hash for a packet that is handled out of line. What is not IP hashes by its tunnel.
pub(super) fn hash_of(cx: &Context<'_>, frame: &[u8], meta: &PacketMeta) -> u32 {
    let flow = of(cx, frame, meta).unwrap_or(Flow {
        transport: Transport::Spi(meta.id),
        ..Flow::default()
    });
    hash([flow.source, flow.destination], &FiveTuple::of(&flow))
}

#[inline(always)]
fn hash(addresses: [u128; 2], tuple: &FiveTuple) -> u32 {
    let rest = u64::from(tuple.discriminator()) << 8 | u64::from(tuple.protocol());
    (mix(addresses, rest) >> 32) as u32
}

const ENTRIES: usize = 4096;
const LIFETIME: Duration = Duration::from_secs(5);

/// The transport fields of recent first fragments. A newer one may push an older one out.
pub(super) struct FirstFragments(Box<[Cell<Entry>]>);

#[derive(Clone, Copy, Default)]
struct Entry {
    packet: u64,
    expires: Time,
    protocol: u8,
    transport: Transport,
}

impl FirstFragments {
    pub fn new() -> Self {
        Self(vec![Cell::default(); ENTRIES].into())
    }

    #[cold]
    fn complete(&self, mut flow: Flow, fragment: Fragment, now: Time) -> Flow {
        // An IPv4 id counts per protocol. IPv6's later fragments may not name the protocol.
        let protocol = if flow.v6 { 0 } else { flow.protocol };
        let rest = u64::from(fragment.id) << 8 | u64::from(protocol);
        let packet = mix([flow.source, flow.destination], rest);
        let place = &self.0[(packet >> 52) as usize % ENTRIES];
        let entry = place.get();
        if fragment.offset == 0 {
            place.set(Entry {
                packet,
                expires: now + LIFETIME,
                protocol: flow.protocol,
                transport: flow.transport,
            });
        } else if entry.packet == packet && now < entry.expires {
            (flow.protocol, flow.transport) = (entry.protocol, entry.transport);
        }
        flow
    }
}

/// Mixes the flow's addresses with `rest`. The high bits of the result are the best.
#[inline(always)]
fn mix([source, destination]: [u128; 2], rest: u64) -> u64 {
    let addresses = fold(source).rotate_left(23) ^ fold(destination);
    fold(u128::from(addresses) << 64 | u128::from(rest)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
