//! Finished frames: batched for their port, through its queues if it has slices.

use std::collections::VecDeque;
use std::sync::Arc;

use arrayvec::ArrayVec;
use pipeline_spec::{DropReason, PortId, SliceId, Time, TraceStep};

use super::Pass;
use crate::budget::Budget;
use crate::counts::Counts;
use crate::job::{Flags, PacketMeta, Verdict};
use crate::scheduler::{Plan, Scheduler, Sink, Ticket};
use crate::tables::Tables;
use crate::wire::ethernet;
use crate::wire::ip::{self, Header, by_family};
use crate::{BURST, Burst, Packet, Ports};

/// Bursts that one call takes from a scheduler, so that receiving has its turn.
const ROUNDS: usize = 8;

pub(super) struct Output<P> {
    batches: Box<[Batch<P>]>,
    /// By port. Only its owner has them.
    queues: Box<[Option<Box<Queues<P>>>]>,
    /// A bit for each port: that has something to flush, whose frames go through queues, and
    /// whose queues here are in use.
    dirty: u32,
    queued: u32,
    active: u32,
}

struct Batch<P> {
    packets: Burst<P>,
    bytes: usize,
    port: PortId,
    tables: Arc<Tables>,
    counts: Arc<Counts>,
}

struct Queues<P> {
    scheduler: Scheduler<P>,
    arrivals: ArrayVec<(P, Ticket), BURST>,
    followers: VecDeque<Follower<P>>,
}

/// An End Marker. It leaves when all that was queued before it has.
struct Follower<P> {
    packet: P,
    slice: Option<SliceId>,
    since: Time,
}

impl<P: Packet> Batch<P> {
    /// Offers the device what is waiting.
    #[inline(never)]
    fn transmit(&mut self, io: &mut impl Ports<Packet = P>) {
        if !self.tables.links.port(self.port).is_up() {
            return self.discard_all(DropReason::LinkDown);
        }
        if self.tables.is_passive() {
            return self.discard_all(DropReason::Standby);
        }
        let (packets, bytes) = (self.packets.len(), self.bytes);
        if packets > 0 {
            match self.tables.tracer.is_on() {
                true => self.transmit_and_trace(io),
                false => io.transmit(self.port, &mut self.packets),
            }
            self.bytes = self.packets.iter().map(|packet| packet.bytes().len()).sum();
            self.counts.sent[usize::from(self.port.0)]
                .add(packets - self.packets.len(), bytes - self.bytes);
        }
    }

    #[cold]
    fn transmit_and_trace(&mut self, io: &mut impl Ports<Packet = P>) {
        let (tracer, mut numbers) = (&self.tables.tracer, ArrayVec::<u32, BURST>::new());
        for packet in &self.packets {
            numbers.push(tracer.number(packet));
            if let Some(&number @ 1..) = numbers.last() {
                tracer.push(number, TraceStep::Leaving, packet.bytes());
            }
        }
        io.transmit(self.port, &mut self.packets);
        for &number in &numbers[..numbers.len() - self.packets.len()] {
            tracer.note_number(number, TraceStep::Sent(self.port));
        }
    }

    fn discard_all(&mut self, reason: DropReason) {
        for packet in &self.packets {
            self.tables.tracer.note(packet, TraceStep::Dropped(reason));
        }
        self.counts.dropped(reason, self.packets.len());
        self.packets.clear();
        self.bytes = 0;
    }

    #[inline(always)]
    fn push(&mut self, packet: P, io: &mut impl Ports<Packet = P>) {
        if self.packets.is_full() {
            self.transmit(io);
        }
        self.send(packet, false);
    }
}

impl<P: Packet> Sink<P> for Batch<P> {
    #[inline(always)]
    fn send(&mut self, mut packet: P, mark_ce: bool) {
        if mark_ce {
            _ = mark_congestion(packet.bytes_mut());
        }
        let length = packet.bytes().len();
        match self.packets.try_push(packet) {
            Ok(()) => self.bytes += length,
            Err(full) => self.discard(full.element(), DropReason::TransmitFull),
        }
    }

    #[inline]
    fn discard(&mut self, packet: P, reason: DropReason) {
        self.tables.tracer.note(&packet, TraceStep::Dropped(reason));
        self.counts.dropped(reason, 1);
    }
}

#[cold]
fn mark_congestion(frame: &mut [u8]) -> Result<(), DropReason> {
    let parsed = ethernet::parse(frame)?;
    by_family!(parsed.ether_type == ethernet::IPV6, |H| {
        let header = H::view_mut(&mut frame[parsed.payload..])?;
        header.set_class(header.class() | ip::ECN);
    });
    Ok(())
}

impl<P: Packet> Queues<P> {
    /// Queues the arrivals, and sends what is due for as long as the device takes it.
    fn run(&mut self, now: Time, batch: &mut Batch<P>, io: &mut impl Ports<Packet = P>) {
        batch.transmit(io);
        for _ in 0..ROUNDS {
            // A full ring holds the scheduler back.
            let room = if batch.packets.is_empty() { BURST } else { 0 };
            self.scheduler.submit(now, &mut self.arrivals, room, batch);
            let may_have_more = room > 0 && batch.packets.is_full();
            batch.transmit(io);
            if !may_have_more {
                break;
            }
        }
        // Markers of one slice tend to come together, and none can leave before an earlier one.
        let mut blocked = None;
        for _ in 0..self.followers.len() {
            let Some(follower) = self.followers.pop_front() else {
                break;
            };
            let is_behind = || {
                self.scheduler
                    .oldest(follower.slice)
                    .is_some_and(|oldest| oldest <= follower.since)
            };
            if batch.packets.is_full() || blocked == Some(follower.slice) || is_behind() {
                blocked = Some(follower.slice);
                self.followers.push_back(follower);
            } else {
                batch.send(follower.packet, false);
                batch.transmit(io);
            }
        }
    }
}

impl<P: Packet> Output<P> {
    pub fn new(worker: usize, tables: &Arc<Tables>, counts: &Arc<Counts>, budget: &Budget) -> Self {
        let ports = tables.links.ports.iter();
        let batch = |port| Batch {
            packets: Burst::new(),
            bytes: 0,
            port,
            tables: tables.clone(),
            counts: counts.clone(),
        };
        let queues = || Queues {
            scheduler: Scheduler::new(budget.queued),
            arrivals: ArrayVec::new(),
            followers: VecDeque::with_capacity(budget.followers),
        };
        Self {
            batches: (0..ports.len() as u8).map(PortId).map(batch).collect(),
            queues: ports
                .map(|port| (port.owner == worker).then(|| Box::new(queues())))
                .collect(),
            dirty: 0,
            queued: 0,
            active: 0,
        }
    }

    pub fn adopt(&mut self, now: Time, port: PortId, plan: Box<Plan>) -> Option<Box<Plan>> {
        self.active |= 1 << port.0;
        match &mut self.queues[usize::from(port.0)] {
            Some(queues) => queues.scheduler.adopt(now, plan),
            None => Some(plan),
        }
    }

    #[inline]
    pub fn use_queues(&mut self, sliced_ports: u32) {
        self.queued = sliced_ports | self.active;
    }

    #[inline]
    pub fn flush(&mut self, now: Time, io: &mut impl Ports<Packet = P>) {
        for port in ports_in(std::mem::take(&mut self.dirty)) {
            let batch = &mut self.batches[port];
            match &mut self.queues[port] {
                Some(queues) if self.queued >> port & 1 != 0 => {
                    queues.run(now, batch, io);
                    let is_active = queues.scheduler.is_active()
                        || !batch.packets.is_empty()
                        || !queues.followers.is_empty();
                    self.active = self.active & !(1 << port) | u32::from(is_active) << port;
                }
                _ => {
                    batch.transmit(io);
                    if !batch.packets.is_empty() {
                        batch.discard_all(DropReason::TransmitFull);
                    }
                }
            }
        }
    }

    #[inline(always)]
    pub fn has_queues(&self) -> bool {
        self.queued != 0
    }

    /// Takes a whole burst of `bytes` in one move, if nothing else is waiting for its port.
    #[inline]
    pub fn take_burst(&mut self, port: PortId, packets: &mut Burst<P>, bytes: usize) -> bool {
        let batch = &mut self.batches[usize::from(port.0)];
        let is_free = self.queued >> port.0 & 1 == 0 && batch.packets.is_empty();
        if is_free {
            std::mem::swap(&mut batch.packets, packets);
            batch.bytes = bytes;
            self.dirty |= 1 << port.0;
        }
        is_free
    }

    /// Has the next flush run every scheduler.
    pub fn wake_queues(&mut self) {
        self.dirty |= self.active;
    }

    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        let deadline = |port: usize| match self.batches[port].packets.is_empty() {
            true => self.queues[port].as_ref()?.scheduler.deadline(),
            false => Some(Time(0)),
        };
        ports_in(self.active).filter_map(deadline).min()
    }

    pub fn clear(&mut self) {
        for (batch, queues) in self.batches.iter_mut().zip(&mut self.queues) {
            if let Some(queues) = queues {
                queues.scheduler.drain(batch);
                queues
                    .followers
                    .drain(..)
                    .for_each(|follower| batch.discard(follower.packet, DropReason::Shutdown));
            }
            batch.discard_all(DropReason::Shutdown);
        }
    }
}

#[inline]
fn ports_in(mut bits: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let port = (bits != 0).then(|| bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        port
    })
}

impl<P: Packet, Io: Ports<Packet = P>> Pass<'_, P, Io> {
    #[inline(always)]
    pub(super) fn emit(&mut self, packet: P, meta: &mut PacketMeta, port: PortId) {
        let output = &mut self.state.output;
        output.dirty |= 1 << port.0;
        if output.queued >> port.0 & 1 == 0 {
            output.batches[usize::from(port.0)].push(packet, self.io);
        } else {
            self.enqueue(packet, meta, port);
        }
    }

    /// The same for a packet without an metadata. The ticket is read only if the port has queues.
    #[inline(always)]
    pub(super) fn emit_usual(&mut self, packet: P, ticket: Ticket, port: PortId) {
        let output = &mut self.state.output;
        if output.queued >> port.0 & 1 != 0
            && let Some(queues) = &mut output.queues[usize::from(port.0)]
            && !queues.arrivals.is_full()
        {
            output.dirty |= 1 << port.0;
            return queues.arrivals.push((packet, ticket));
        }
        self.emit(
            packet,
            &mut PacketMeta {
                ticket,
                ..PacketMeta::default()
            },
            port,
        );
    }

    #[inline(never)]
    fn enqueue(&mut self, packet: P, meta: &mut PacketMeta, port: PortId) {
        let output = &mut self.state.output;
        let batch = &mut output.batches[usize::from(port.0)];
        let Some(queues) = &mut output.queues[usize::from(port.0)] else {
            meta.next = Verdict::Transmit(port);
            return self.hand_off(packet, meta, self.view.tables.links.port(port).owner);
        };
        if !meta
            .flags
            .intersects(Flags::URGENT | Flags::AFTER_SLICE | Flags::AFTER_ALL)
        {
            if queues.arrivals.is_full() {
                queues.run(self.now, batch, self.io);
            }
            let (slice, dscp) = (meta.ticket.slice, meta.ticket.dscp);
            (self.view.tables.tracer).note(&packet, TraceStep::Slice { slice, dscp });
            queues.arrivals.push((packet, meta.ticket));
        } else if meta.flags.contains(Flags::URGENT) {
            batch.push(packet, self.io);
        } else if queues.followers.len() < queues.followers.capacity() {
            let slice = meta
                .flags
                .contains(Flags::AFTER_SLICE)
                .then_some(meta.ticket.slice);
            queues.followers.push_back(Follower {
                packet,
                slice,
                since: self.now,
            });
        } else {
            batch.discard(packet, DropReason::QueueFull);
        }
    }
}
