//! The one packet path: the order of the stages, and the places where packets enter it.

use pipeline_spec::{DropReason, PortId};

use super::context::Context;
use super::dispatch::Dispatcher;
use super::filter::{self, Origin};
use super::handoff::Message;
use super::idle::IdleBuffer;
use super::mask::{self, Mask};
use super::parse::{self, Carried};
use super::pending::Pending;
use super::vector::Vector;
use super::{classify, counting, intake, lookup, meter, resolve, rewrite, slices};
use crate::job::{Flags, Job, JobMeta, Verdict};
use crate::{BURST, Burst, Packet, Ports};

pub(super) struct PacketPath<P> {
    pub idle: IdleBuffer<P>,
    pub pending: Pending<P>,
    pub dispatcher: Dispatcher<P>,
}

impl<P: Packet> PacketPath<P> {
    /// Leads the frames that have arrived on a port through every stage.
    #[inline(never)]
    pub fn receive(
        &mut self,
        cx: &Context<'_>,
        id: PortId,
        packets: &mut Burst<P>,
        io: &mut impl Ports<Packet = P>,
    ) {
        let (tables, mark) = (cx.view.tables, self.pending.mark());
        let port = tables.links.port(id);
        let vector = &mut Vector::new(cx);
        vector.fill(packets, parse::untagged(cx, port));
        if tables.tracer.is_on() {
            vector.traced = tables.tracer.choose(cx.view.guard, id, &mut vector.packets);
        }
        let (mut carried, bytes) = parse::link_headers(vector, port);
        cx.counts.received[usize::from(id.0)].add(vector.slots.len(), bytes);
        if tables.is_passive() {
            return (vector.packets.drain(..))
                .for_each(|packet| cx.discard(packet, DropReason::Standby));
        }
        let mut unparsed = vector.live;
        if cx.view.network.filtered_ports >> id.0 & 1 != 0 || cx.view.slices.needs_all_fields() {
            unparsed &= !filter::run(
                vector,
                (unparsed, carried, Origin::Link),
                &mut self.pending,
                io,
            );
        }
        if let others @ 1.. = unparsed & vector.live & !carried.ip {
            parse::other_protocols(vector, others, &mut carried, &mut self.dispatcher.host);
        }
        parse_ip(vector, carried, unparsed);
        self.forward(vector, mark, io);
    }

    /// Leads parsed packets through the other stages. Packets that are made on the way, or are to
    /// enter the path again, wait in `pending` from `mark` on.
    #[inline(never)]
    fn forward<'a>(
        &mut self,
        vector: &mut Vector<'a, P>,
        mark: usize,
        io: &mut impl Ports<Packet = P>,
    ) {
        let cx = vector.cx;
        lookup::run(vector, &self.idle);
        classify::run(vector, &mut self.pending, io);
        let classified = vector.live;
        resolve::run(vector, &mut self.dispatcher.host);
        meter::run(vector, classified & !vector.live);
        // A copy leaves ahead of its original.
        self.run_pending(cx, mark, io);
        rewrite::run(vector, &mut self.dispatcher.ids);
        if vector.live == vector.all() && vector.traced == 0 {
            self.dispatcher.send_all(vector, io);
        } else {
            self.sort_out(vector, io);
        }
        self.run_pending(cx, mark, io);
    }

    /// For a burst of which some packets have left the stages.
    #[inline(never)]
    fn sort_out<'a>(&mut self, vector: &mut Vector<'a, P>, io: &mut impl Ports<Packet = P>) {
        let packets = &mut vector.take_packets();
        self.dispatcher.hand_off(vector, packets);
        let mut in_order = vector.live & vector.traced;
        for at in mask::positions(vector.all() & !vector.live & !vector.handed_off) {
            let verdict = vector.details.of(at).verdict;
            if matches!(verdict, Verdict::Transmit(_) | Verdict::Fragment) {
                in_order |= 1 << at;
            } else if let Some(packet) = packets[at].take() {
                self.follow(vector, (at, packet), verdict, io);
            }
        }
        self.dispatcher.send(vector, packets, in_order, io);
    }

    /// Follows the verdict on a packet that has no frame to send.
    fn follow<'a>(
        &mut self,
        vector: &mut Vector<'a, P>,
        (at, packet): (usize, P),
        verdict: Verdict,
        io: &mut impl Ports<Packet = P>,
    ) {
        let cx = vector.cx;
        let (slot, mark) = (&vector.slots[at], self.pending.mark());
        let mut meta = JobMeta::new(slot.meta, Verdict::Session);
        meta.held_since = vector.details.of(at).held_since;
        match verdict {
            Verdict::Hold { page } => {
                if !meta.flags.contains(Flags::RELEASED) {
                    (meta.flags, meta.held_since) = (meta.flags | Flags::RELEASED, cx.now);
                }
                meta.receipt = Some(counting::receipt(cx, slot));
                let host = &mut self.dispatcher.host;
                if let Some(woken) = self.idle.hold(cx, host, slot, Job { packet, meta }, page) {
                    self.pending.push(cx, woken.packet, woken.meta);
                }
            }
            Verdict::Release(list) => {
                self.release(cx, list, io);
                self.pending.push(cx, packet, meta);
            }
            _ => {
                return self
                    .dispatcher
                    .divert(vector, (at, packet), &mut self.pending);
            }
        }
        // The packet goes ahead of its burst's later ones, which have seen the session awake.
        self.run_pending(cx, mark, io);
    }

    /// Gives each packet of an idle UE's list to whatever rule now takes it.
    pub fn release(&mut self, cx: &Context<'_>, list: u32, io: &mut impl Ports<Packet = P>) {
        let (Some(mut released), mark) = (self.idle.release(cx, list), self.pending.mark()) else {
            return;
        };
        while let Some(job) = self.idle.next(cx, &mut released) {
            self.pending.push(cx, job.packet, job.meta);
            if self.pending.mark() - mark == BURST {
                self.run_pending(cx, mark, io);
            }
        }
        self.run_pending(cx, mark, io);
    }

    /// Leads the jobs that have waited since `mark` through the path.
    #[inline(always)]
    pub fn run_pending(&mut self, cx: &Context<'_>, mark: usize, io: &mut impl Ports<Packet = P>) {
        while self.pending.mark() > mark {
            self.run_jobs(cx, mark, io);
        }
    }

    #[inline(never)]
    fn run_jobs(&mut self, cx: &Context<'_>, mark: usize, io: &mut impl Ports<Packet = P>) {
        let vector = &mut Vector::new(cx);
        let (carried, to_filter) = intake::jobs(vector, self.pending.take(mark));
        let (mark, mut unparsed) = (self.pending.mark(), vector.live);
        if to_filter != 0 {
            unparsed &= !filter::run(
                vector,
                (to_filter, carried, Origin::Segments),
                &mut self.pending,
                io,
            );
        }
        parse_ip(vector, carried, unparsed);
        self.forward(vector, mark, io);
    }

    /// Takes up to a burst of what one of the other workers has sent.
    #[inline(never)]
    pub fn take_handoffs(
        &mut self,
        cx: &Context<'_>,
        sender: usize,
        io: &mut impl Ports<Packet = P>,
    ) {
        let (vector, dispatcher) = (&mut Vector::new(cx), &mut self.dispatcher);
        for message in dispatcher.handoff.take(sender) {
            match message {
                Message::Parsed(packet, meta, parsed) => {
                    intake::handed_off(vector, packet, meta, parsed)
                }
                Message::Receipt(receipt, is_sent) => {
                    (dispatcher.transmitter.receipts).settle(cx, Some(receipt), is_sent);
                }
                Message::Frame(frame) => {
                    frame.packet.prefetch_descriptor();
                    let returned = dispatcher.transmitter.push(cx, frame, io);
                    debug_assert!(
                        returned.is_none(),
                        "frames are sent only to their port's owner"
                    );
                }
            }
        }
        if vector.live != 0 {
            intake::finish_handoffs(vector);
            self.forward(vector, self.pending.mark(), io);
        }
    }
}

/// The rest of the parse stage, for the IP packets among `mask`.
#[inline(always)]
fn parse_ip<P: Packet>(vector: &mut Vector<'_, P>, carried: Carried, mask: Mask) {
    let carried = Carried {
        ip: carried.ip & mask,
        ..carried
    };
    parse::ip_headers(vector, carried);
    slices::select(vector, carried.ip);
}
