//! The end of a burst: each packet goes to its port, to another thread, or nowhere.

use pipeline_spec::{DropReason, PortId, SliceId, TraceStep};

use super::context::Context;
use super::counting;
use super::handoff::Handoff;
use super::host::HostQueue;
use super::mask::{self, Mask};
use super::pending::Pending;
use super::rewrite::{self, PacketIds};
use super::transmit::{Frame, Transmitter};
use super::vector::{Packets, Vector};
use crate::job::{Flags, HostTask, JobMeta, PacketMeta, Receipt, Verdict};
use crate::scheduler::Gbr;
use crate::wire::ip::by_family;
use crate::{Packet, Ports, wire};

pub(super) struct Dispatcher<P> {
    pub transmitter: Transmitter<P>,
    pub handoff: Handoff<P>,
    pub host: HostQueue<P>,
    pub ids: PacketIds,
}

impl<P: Packet> Dispatcher<P> {
    /// Sends a burst whose packets are all live.
    #[inline]
    pub fn send_all<'a>(&mut self, vector: &mut Vector<'a, P>, io: &mut impl Ports<Packet = P>) {
        let (all, port) = (vector.live, vector.ports.0[0]);
        let direct = self.transmitter.admit(vector, all);
        if all != 0 && vector.ports.equal(port, direct) == all {
            let packets = &mut vector.packets.take();
            return self
                .transmitter
                .send(vector, (PortId(port), all), packets, io);
        }
        let packets = &mut vector.take_packets();
        self.send_part(vector, packets, (direct, all & !direct), io);
    }

    /// Sends the live packets of a burst. Those `in_order` have frames that cannot go straight to
    /// the device, so the burst is split at each of them to keep every flow's order.
    #[inline]
    pub fn send<'a>(
        &mut self,
        vector: &mut Vector<'a, P>,
        packets: &mut Packets<P>,
        in_order: Mask,
        io: &mut impl Ports<Packet = P>,
    ) {
        let direct = self.transmitter.admit(vector, mask::before(in_order)) & !in_order;
        let mut left = vector.live | in_order;
        while left != 0 {
            // A part runs up to and including the next of the `in_order` packets.
            let next = in_order & left;
            let part = left & (next ^ next.wrapping_sub(1));
            self.send_part(vector, packets, (part & direct, part & !direct), io);
            left &= !part;
        }
    }

    /// Gives the devices the `direct` packets, and then has the `waiting` ones wait.
    #[inline(never)]
    fn send_part<'a>(
        &mut self,
        vector: &mut Vector<'a, P>,
        packets: &mut Packets<P>,
        (mut direct, waiting): (Mask, Mask),
        io: &mut impl Ports<Packet = P>,
    ) {
        let cx = vector.cx;
        while let Some((port, group)) = vector.ports.take_group(&mut direct) {
            let frames = &mut mask::positions(group)
                .filter_map(|at| packets[at].take())
                .collect();
            self.transmitter
                .send(vector, (PortId(port), group), frames, io);
        }
        for at in mask::positions(waiting) {
            let Some(packet) = packets[at].take() else {
                continue;
            };
            let (slot, port) = (&vector.slots[at], PortId(vector.ports.0[at]));
            let receipt = (vector.in_session >> at & 1 != 0)
                .then(|| self.transmitter.receipt(cx, slot, port));
            if vector.live >> at & 1 != 0 {
                self.emit(cx, Frame::new(packet, port, &slot.meta, receipt), io);
                continue;
            }
            let details = vector.details.of(at);
            let receipt = receipt.or(details.receipt);
            let (Verdict::Fragment, Some(cut), Some(adjacency)) =
                (details.verdict, details.cut, details.adjacency)
            else {
                self.emit_finished(cx, (packet, slot.meta, receipt), details.verdict, io);
                continue;
            };
            let (mut ids, mut receipt) = (self.ids, receipt);
            let sent = rewrite::send_fragments(
                cx,
                (&mut ids, io),
                (&packet, slot, &adjacency),
                cut,
                |io, piece, meta, verdict| {
                    self.emit_finished(cx, (piece, meta, receipt.take()), verdict, io)
                },
            );
            self.ids = ids;
            match sent {
                Ok(()) => cx.trace(&packet, TraceStep::Fragmented),
                Err(reason) => {
                    self.emit_finished(cx, (packet, slot.meta, receipt), reason.into(), io)
                }
            }
        }
    }

    /// Follows the verdict on a frame that was written field by field.
    fn emit_finished(
        &mut self,
        cx: &Context<'_>,
        (packet, meta, receipt): (P, PacketMeta, Option<Receipt>),
        verdict: Verdict,
        io: &mut impl Ports<Packet = P>,
    ) {
        match verdict {
            Verdict::Transmit(port) => {
                return self.emit(cx, Frame::new(packet, port, &meta, receipt), io);
            }
            Verdict::Host(task) => {
                let meta = JobMeta {
                    receipt,
                    ..JobMeta::new(meta, verdict)
                };
                if self.host.give(cx, packet, meta, task) {
                    return;
                }
            }
            Verdict::Drop(reason) => cx.discard(packet, reason),
            _ => unreachable!("a finished frame is sent, waits for its neighbour, or is dropped"),
        }
        receipt.inspect(|&receipt| counting::redeem(cx, receipt, false));
    }

    /// Gives a frame to its port, here or on the worker that owns the port's queues.
    #[inline]
    fn emit(&mut self, cx: &Context<'_>, frame: Frame<P>, io: &mut impl Ports<Packet = P>) {
        if !self.transmitter.receipts.open(frame.receipt) {
            return (self.transmitter.receipts).lose(
                cx,
                frame.packet,
                frame.receipt,
                DropReason::HandoffFull,
            );
        }
        if let Some(frame) = self.transmitter.push(cx, frame, io) {
            self.handoff
                .send_frame(cx, &mut self.transmitter.receipts, frame);
        }
    }

    /// Gives other workers their sessions' packets, in one batch for each.
    #[inline]
    pub fn hand_off(&mut self, vector: &Vector<'_, P>, packets: &mut Packets<P>) {
        let cx = vector.cx;
        for at in mask::positions(vector.handed_off & vector.traced) {
            packets[at]
                .as_ref()
                .inspect(|packet| cx.trace(*packet, TraceStep::HandedOff(vector.owners.0[at])));
        }
        let mut left = vector.handed_off;
        while let Some((owner, group)) = vector.owners.take_group(&mut left) {
            let parsed = |at: usize| {
                Some((
                    packets[at].take()?,
                    vector.slots[at].meta,
                    vector.parsed.0[at],
                ))
            };
            (self.handoff).send_parsed(
                cx,
                owner,
                group.count_ones() as usize,
                mask::positions(group).filter_map(parsed),
            );
        }
    }

    /// Follows the verdict on a packet that is dropped, is for the host thread, or enters again.
    pub fn divert<'a>(
        &mut self,
        vector: &mut Vector<'a, P>,
        (at, mut packet): (usize, P),
        pending: &mut Pending<P>,
    ) {
        let cx = vector.cx;
        let (slot, details) = (&vector.slots[at], vector.details.of(at));
        let (mut meta, is_counted) = (
            JobMeta::new(slot.meta, details.verdict),
            vector.in_session >> at & 1 != 0,
        );
        let has_passed = match details.verdict {
            Verdict::Drop(reason) => {
                cx.discard(packet, reason);
                false
            }
            Verdict::Reject(reason, reply) => {
                // The sender must find its own packet in the ICMP error.
                if let (Some(original), Ok(bytes)) =
                    (&details.original, meta.ip.of_mut(packet.bytes_mut()))
                {
                    _ = by_family!(meta.ip.v6, |H| wire::rewrite::apply::<H>(bytes, original));
                }
                self.host.reject(cx, packet, meta.packet, reason, reply);
                false
            }
            Verdict::Consumed(kind) => {
                cx.trace(&packet, TraceStep::Consumed(kind));
                cx.counts.consumed(kind, 1);
                true
            }
            Verdict::Host(task @ HostTask::Resolve(_)) => {
                meta.receipt =
                    is_counted.then(|| self.transmitter.receipt(cx, slot, slot.link.port));
                if self.host.give(cx, packet, meta, task) {
                    return;
                }
                false
            }
            Verdict::Host(task) => self.host.give(cx, packet, meta, task),
            _ => {
                // Another UE's session has its own meters, and is not in this one's slice.
                (meta.flags, meta.ticket.gbr) = (meta.flags - Flags::RELEASED, Gbr::No);
                if slot.rule.marking.slice.is_some() {
                    meta.ticket.slice = SliceId::NONE;
                }
                pending.push(cx, packet, meta);
                true
            }
        };
        if is_counted {
            counting::count(&cx.view, slot, has_passed);
        }
    }

    /// Ends a call of the worker: all that is staged goes on its way.
    #[inline]
    pub fn flush(&mut self, cx: &Context<'_>, io: &mut impl Ports<Packet = P>) {
        self.transmitter.flush(cx, io);
        self.handoff.flush(cx, &mut self.transmitter.receipts);
        self.host.wake();
    }
}
