//! The transmit stage: each port's scheduler, if it has one, and its device.
//!
//! A frame that no queue would hold back goes straight from its burst to the device. Any other
//! becomes a [`Frame`], which outlives the burst.

mod batch;
mod queues;
mod receipts;

use pipeline_spec::{DropReason, PortId, Time};

use self::batch::{Batch, BatchSink, outage};
use self::queues::Queues;
pub(super) use self::receipts::Receipts;
use super::context::Context;
use super::counting;
use super::mask::{self, Mask};
use super::vector::{Slot, Vector};
use crate::budget::Budget;
use crate::job::{Flags, PacketMeta, Receipt};
use crate::scheduler::{Plan, Ticket};
use crate::tables::Tables;
use crate::tables::rule::needs;
use crate::wire::ip;
use crate::{Burst, Packet, Ports};

/// A finished frame that may have to wait.
pub struct Frame<P> {
    pub packet: P,
    pub port: PortId,
    pub ticket: Ticket,
    pub receipt: Option<Receipt>,
    pub flags: Flags,
}

impl<P> Frame<P> {
    pub fn new(packet: P, port: PortId, meta: &PacketMeta, receipt: Option<Receipt>) -> Self {
        Self {
            packet,
            port,
            ticket: meta.ticket,
            receipt,
            flags: meta.flags,
        }
    }
}

pub(super) struct Transmitter<P> {
    ports: Box<[Output<P>]>,
    pub receipts: Receipts,
    /// A bit for each port that has something to flush.
    dirty: u32,
    /// A bit for each port whose queues this worker owns and that are in use.
    active: u32,
}

struct Output<P> {
    batch: Batch<P>,
    /// The port's queues, which only its owner has.
    queues: Option<Box<Queues<P>>>,
}

impl<P: Packet> Transmitter<P> {
    pub fn new(worker: usize, tables: &Tables, budget: &Budget) -> Self {
        let ports = (0..)
            .map(PortId)
            .zip(&tables.links.ports)
            .map(|(id, port)| Output {
                batch: Batch::new(id),
                queues: (port.owner == worker).then(|| Box::new(Queues::new(budget))),
            });
        Self {
            ports: ports.collect(),
            receipts: Receipts::new(worker, tables.workers, budget.receipts),
            dirty: 0,
            active: 0,
        }
    }

    /// Gives a port's scheduler a new plan, and returns the old one for the control side to free.
    pub fn adopt(&mut self, now: Time, port: PortId, plan: Box<Plan>) -> Option<Box<Plan>> {
        self.active |= 1 << port.0;
        match &mut self.ports[usize::from(port.0)].queues {
            Some(queues) => queues.scheduler.adopt(now, plan),
            None => Some(plan),
        }
    }

    #[inline(always)]
    pub fn has_queues(&self, cx: &Context<'_>, port: PortId) -> bool {
        (cx.view.slices.queued_ports | self.active) >> port.0 & 1 != 0
    }

    /// Returns the live packets that need not wait in a queue, and charges them to their slices.
    /// On a sliced port only those in `eligible` are considered.
    #[inline]
    pub fn admit(&mut self, vector: &mut Vector<'_, P>, eligible: Mask) -> Mask {
        let cx = vector.cx;
        let mut direct = vector.live;
        let mut left = if cx.view.slices.queued_ports | self.active == 0 {
            0
        } else {
            direct
        };
        while let Some((port, group)) = vector.ports.take_group(&mut left) {
            if self.has_queues(cx, PortId(port)) {
                direct &= !group | self.admit_to_port(vector, PortId(port), group, eligible);
            }
        }
        direct
    }

    #[inline(never)]
    fn admit_to_port(
        &mut self,
        vector: &mut Vector<'_, P>,
        port: PortId,
        group: Mask,
        eligible: Mask,
    ) -> Mask {
        let cx = vector.cx;
        let from_templates = group & !vector.needs.having(needs::FIELDS, group);
        mask::for_each_slot(
            from_templates,
            &mut vector.slots,
            #[inline(always)]
            |_, slot| {
                let ticket = &mut slot.meta.ticket;
                (ticket.dscp, ticket.ecn_capable) = (slot.class >> 2, slot.class & ip::ECN != 0);
                Some(())
            },
        );
        let (Output { batch, queues }, group) =
            (&mut self.ports[usize::from(port.0)], group & eligible);
        self.dirty |= 1 << port.0;
        if let Some(bypass) = cx.view.slices.bypass(port) {
            // Without a session, nothing tells whether a flow's earlier frames are still queued.
            let (receipts, sessionless) = (&self.receipts, !vector.in_session);
            return group
                & !mask::for_each_slot(
                    group,
                    &mut vector.slots,
                    #[inline(always)]
                    |at, slot| {
                        let must_queue =
                            receipts.is_waiting(slot.position) | (sessionless >> at & 1 != 0);
                        bypass
                            .admit(cx.worker, cx.now, &slot.meta.ticket, must_queue)
                            .then_some(())
                    },
                );
        }
        match queues {
            Some(queues) if batch.is_empty() && !queues.has_arrivals() => {
                let tickets = mask::positions(group).map(|at| &vector.slots[at].meta.ticket);
                match queues.scheduler.pass(cx.now, tickets) {
                    passed if passed == group.count_ones() as usize => group,
                    passed => mask::lowest(group, passed),
                }
            }
            _ => 0,
        }
    }

    /// Gives the device the frames of the packets in `mask`, which are in `packets`.
    #[inline]
    pub fn send<'a>(
        &mut self,
        vector: &mut Vector<'a, P>,
        (port, mask): (PortId, Mask),
        packets: &mut Burst<P>,
        io: &mut impl Ports<Packet = P>,
    ) {
        let cx = vector.cx;
        let batch = &mut self.ports[usize::from(port.0)].batch;
        batch.transmit(cx, &mut self.receipts, io);
        if batch.is_empty() && outage(cx, port).is_none() {
            io.transmit(port, packets);
        }
        let count = mask.count_ones() as usize - packets.len();
        let sent = if packets.is_empty() {
            mask
        } else {
            mask::lowest(mask, count)
        };
        let bytes = counting::count_sent(vector, sent);
        cx.counts.sent[usize::from(port.0)].add(count, bytes);
        if !packets.is_empty() {
            self.keep(vector, (port, mask & !sent), packets);
        }
    }

    /// Leaves frames that the device has not taken to the next flush.
    #[cold]
    fn keep(
        &mut self,
        vector: &Vector<'_, P>,
        (port, mask): (PortId, Mask),
        packets: &mut Burst<P>,
    ) {
        let cx = vector.cx;
        if let Some(bypass) = cx.view.slices.bypass(port) {
            bypass.note_full_ring(cx.now);
        }
        for (at, packet) in mask::positions(mask).zip(packets.drain(..)) {
            let receipt = (vector.in_session >> at & 1 != 0)
                .then(|| self.receipt(cx, &vector.slots[at], port));
            self.receipts.open(receipt);
            self.ports[usize::from(port.0)]
                .batch
                .push(cx, &mut self.receipts, packet, receipt);
        }
        self.dirty |= 1 << port.0;
    }

    /// The receipt for a session's frame that is to wait for `port`. An End Marker must follow it.
    #[inline]
    pub fn receipt(&self, cx: &Context<'_>, slot: &Slot<'_>, port: PortId) -> Receipt {
        if self.has_queues(cx, port) {
            (slot.state).set_status(slot.state.status().also_queued_in(slot.meta.ticket.slice));
        }
        counting::receipt(cx, slot)
    }

    /// Takes a frame whose receipt is open. Gives it back if another worker owns its port's queues.
    #[inline]
    pub fn push(
        &mut self,
        cx: &Context<'_>,
        frame: Frame<P>,
        io: &mut impl Ports<Packet = P>,
    ) -> Option<Frame<P>> {
        let has_queues = self.has_queues(cx, frame.port);
        let Output { batch, queues } = &mut self.ports[usize::from(frame.port.0)];
        self.dirty |= 1 << frame.port.0;
        match queues {
            None if has_queues => return Some(frame),
            Some(queues) if has_queues && !frame.flags.contains(Flags::URGENT) => {
                queues.push(
                    frame,
                    &mut BatchSink {
                        cx,
                        tracker: &mut self.receipts,
                        batch,
                    },
                    io,
                );
            }
            _ => {
                if batch.is_full() {
                    batch.transmit(cx, &mut self.receipts, io);
                }
                batch.push(cx, &mut self.receipts, frame.packet, frame.receipt);
            }
        }
        None
    }

    /// Runs the schedulers of the ports that were used, and offers their devices all that is due.
    #[inline]
    pub fn flush(&mut self, cx: &Context<'_>, io: &mut impl Ports<Packet = P>) {
        for port in mask::positions(std::mem::take(&mut self.dirty).into()) {
            let has_queues = self.has_queues(cx, PortId(port as u8));
            let Output { batch, queues } = &mut self.ports[port];
            match queues {
                Some(queues) if has_queues => {
                    queues.run(
                        &mut BatchSink {
                            cx,
                            tracker: &mut self.receipts,
                            batch,
                        },
                        io,
                    );
                    let is_active = queues.is_active() || !batch.is_empty();
                    self.active = self.active & !(1 << port) | u32::from(is_active) << port;
                }
                _ => {
                    batch.transmit(cx, &mut self.receipts, io);
                    batch.discard(cx, &mut self.receipts, DropReason::TransmitFull);
                }
            }
        }
    }

    /// Has the next flush run every scheduler.
    pub fn wake_queues(&mut self) {
        self.dirty |= self.active;
    }

    /// When the next flush has work without a new frame.
    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        let deadline = |port: usize| match self.ports[port].batch.is_empty() {
            true => self.ports[port].queues.as_ref()?.scheduler.deadline(),
            false => Some(Time(0)),
        };
        match self.receipts.has_due() {
            true => Some(Time(0)),
            false => mask::positions(self.active.into())
                .filter_map(deadline)
                .min(),
        }
    }

    /// Drops and counts every frame that waits.
    pub fn clear(&mut self, cx: &Context<'_>) {
        for Output { batch, queues } in &mut self.ports {
            if let Some(queues) = queues {
                queues.clear(&mut BatchSink {
                    cx,
                    tracker: &mut self.receipts,
                    batch,
                });
            }
            batch.discard(cx, &mut self.receipts, DropReason::Shutdown);
        }
    }
}
