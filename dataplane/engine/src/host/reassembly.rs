//! Joining the fragments of packets for the node, whichever workers received them.

use std::collections::BTreeMap;
use std::time::Duration;

use pipeline_spec::{Consumed, DropReason, InstanceId, Time, TraceStep, Wait};

use super::context::HostContext;
use super::timers::Timers;
use crate::job::{Extent, Flags, JobMeta, Verdict};
use crate::wire::fragment;
use crate::wire::ip::{self, Fragment, Header};

/// The wait for missing fragments is short, because a busy tunnel soon reuses a 16-bit id (RFC 4963).
const TIMEOUT: Duration = Duration::from_secs(2);
const PACKETS: usize = 4096;
const FRAGMENTS_PER_PACKET: usize = 128;
const BYTES: usize = 16 << 20;
/// What a fragment costs beyond its data.
const OVERHEAD: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    id: u32,
    addresses: [u128; 2],
    /// `None` for IPv6, where the protocol is no part of a packet's identity.
    protocol: Option<u8>,
    instance: InstanceId,
}

#[derive(Default)]
pub(super) struct Reassembly {
    packets: BTreeMap<Key, Partial>,
    timers: Timers<Key>,
    fragments: usize,
    bytes: usize,
}

#[derive(Default)]
struct Partial {
    /// The fragments that have arrived, by their offset.
    pieces: BTreeMap<usize, Vec<u8>>,
    /// The first fragment's headers and what the worker knew of it.
    first: Option<(Vec<u8>, Fragment, JobMeta)>,
    end: Option<usize>,
    received: usize,
    cost: usize,
    /// A bit for each ECN value that was seen.
    ecn: u8,
    /// Each piece's number in a trace.
    traced: Vec<u32>,
}

impl Reassembly {
    pub fn held(&self) -> usize {
        self.fragments
    }

    pub fn deadline(&self) -> Option<Time> {
        self.timers.next()
    }

    pub fn run_timers(&mut self, context: &HostContext<'_>) {
        while let Some(key) = self.timers.pop(context.now) {
            self.discard(context, key, DropReason::ReassemblyTimeout);
        }
    }

    pub fn add<H: Header>(
        &mut self,
        context: &mut HostContext<'_>,
        frame: &[u8],
        meta: &JobMeta,
    ) -> Result<(), DropReason> {
        let packet = meta.ip.of(frame)?;
        let header = H::view(packet)?;
        let upper = header.upper(packet)?;
        let fragment = upper.fragment.ok_or(DropReason::BadFragment)?;
        let (headers, data) = packet
            .split_at_checked(fragment.data.into())
            .ok_or(DropReason::Truncated)?;
        let (start, end) = (
            usize::from(fragment.offset),
            usize::from(fragment.offset) + data.len(),
        );
        if data.is_empty()
            || fragment.more && data.len() % 8 != 0
            || headers.len() + end > u16::MAX.into()
        {
            return Err(DropReason::BadFragment);
        }
        let addresses = [header.source(), header.destination()];
        let key = Key {
            id: fragment.id,
            addresses,
            protocol: (!H::V6).then_some(upper.protocol),
            instance: meta.instance,
        };
        let cost = packet.len() + OVERHEAD;
        while self.packets.len() >= PACKETS || self.bytes + cost > BYTES {
            let Some(oldest) = self.timers.pop(Time(u64::MAX)) else {
                break;
            };
            self.discard(context, oldest, DropReason::ReassemblyFull);
        }
        let partial = self.packets.entry(key).or_insert_with(|| {
            self.timers.set(key, context.now + TIMEOUT);
            Partial::default()
        });
        // An exact repeat is the network's doing, and spoils nothing (RFC 8200 §4.5).
        if partial
            .pieces
            .get(&start)
            .is_some_and(|known| known == data)
        {
            return Err(DropReason::BadFragment);
        }
        if !partial.has_room(start, end, fragment.more) {
            self.discard(context, key, DropReason::BadFragment);
            return Err(DropReason::BadFragment);
        }
        if start == 0 {
            partial.first = Some((headers.to_vec(), fragment, *meta));
        }
        partial.end = partial.end.or((!fragment.more).then_some(end));
        partial.pieces.insert(start, data.to_vec());
        partial.traced.push(meta.traced);
        partial.ecn |= 1 << (header.class() & ip::ECN);
        (partial.received, partial.cost) = (partial.received + data.len(), partial.cost + cost);
        (self.fragments, self.bytes) = (self.fragments + 1, self.bytes + cost);
        if partial.end == Some(partial.received)
            && let Some(mut whole) = self.remove(key)
        {
            let traced = std::mem::take(&mut whole.traced);
            match whole.join::<H>() {
                Ok((bytes, meta)) => {
                    context
                        .counts
                        .consumed(Consumed::Reassembled, traced.len() - 1);
                    for other in traced.into_iter().filter(|&own| own != meta.traced) {
                        context.trace(other, TraceStep::Consumed(Consumed::Reassembled));
                    }
                    context.enqueue(bytes, meta);
                }
                Err(reason) => traced
                    .iter()
                    .for_each(|&own| context.count_drop(own, reason)),
            }
        } else {
            context.trace(meta.traced, TraceStep::Waiting(Wait::Fragments));
        }
        Ok(())
    }

    fn remove(&mut self, key: Key) -> Option<Partial> {
        self.timers.cancel(key);
        let partial = self.packets.remove(&key)?;
        (self.fragments, self.bytes) = (
            self.fragments - partial.pieces.len(),
            self.bytes - partial.cost,
        );
        Some(partial)
    }

    fn discard(&mut self, context: &HostContext<'_>, key: Key, reason: DropReason) {
        for traced in self.remove(key).into_iter().flat_map(|own| own.traced) {
            context.count_drop(traced, reason);
        }
    }
}

impl Partial {
    fn has_room(&self, start: usize, end: usize, more: bool) -> bool {
        let reach = |(offset, data): (&usize, &Vec<u8>)| offset + data.len();
        let overlaps = self
            .pieces
            .range(..end)
            .next_back()
            .is_some_and(|piece| reach(piece) > start);
        let fits_end = match self.end {
            Some(last) => more && end < last,
            None => {
                more || self
                    .pieces
                    .last_key_value()
                    .is_none_or(|piece| reach(piece) <= start)
            }
        };
        !overlaps && fits_end && self.pieces.len() < FRAGMENTS_PER_PACKET
    }

    fn join<H: Header>(self) -> Result<(Vec<u8>, JobMeta), DropReason> {
        let (mut bytes, first, mut meta) = self.first.ok_or(DropReason::BadFragment)?;
        self.pieces.values().for_each(|piece| bytes.extend(piece));
        if bytes.len() > u16::MAX.into() {
            return Err(DropReason::BadFragment);
        }
        fragment::make_whole(&mut bytes, H::V6, first)?;
        // Congestion that any fragment met must not be lost (RFC 3168 §5.3).
        if self.ecn & 1 << ip::ECN != 0 {
            if self.ecn & 1 != 0 {
                return Err(DropReason::EcnConflict);
            }
            let header = H::view_mut(&mut bytes)?;
            header.set_class(header.class() | ip::ECN);
        }
        meta.count_pass()?;
        (meta.next, meta.ip) = (Verdict::Ip, Extent::new(0, bytes.len(), H::V6));
        (meta.flags, meta.ticket.length) = (meta.flags | Flags::UNWRAPPED, bytes.len() as u16);
        Ok((bytes, meta))
    }
}
