//! The frames that wait for a device's transmit ring, apart from those of the burst in hand.

use arrayvec::ArrayVec;
use pipeline_spec::{DropReason, PortId, TraceStep};

use super::Receipts;
use crate::job::Receipt;
use crate::scheduler::Sink;
use crate::wire::ethernet;
use crate::wire::ip::{self, Header, by_family};
use crate::worker::context::Context;
use crate::worker::counting;
use crate::{BURST, Burst, Packet, Ports};

pub struct Batch<P> {
    port: PortId,
    packets: Burst<P>,
    receipts: ArrayVec<Option<Receipt>, BURST>,
}

/// Why a port can send nothing now, if it cannot.
#[inline(always)]
pub fn outage(cx: &Context<'_>, port: PortId) -> Option<DropReason> {
    if !cx.view.tables.links.port(port).is_up() {
        return Some(DropReason::LinkDown);
    }
    cx.view.tables.is_passive().then_some(DropReason::Standby)
}

impl<P: Packet> Batch<P> {
    pub fn new(port: PortId) -> Self {
        Self {
            port,
            packets: Burst::new(),
            receipts: ArrayVec::new(),
        }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.packets.is_full()
    }

    /// Adds a frame, or drops it if there is no room.
    #[inline]
    pub fn push(
        &mut self,
        cx: &Context<'_>,
        tracker: &mut Receipts,
        packet: P,
        receipt: Option<Receipt>,
    ) {
        match self.packets.try_push(packet) {
            Ok(()) => self.receipts.push(receipt),
            Err(full) => tracker.lose(cx, full.element(), receipt, DropReason::TransmitFull),
        }
    }

    /// Offers the device what is waiting.
    #[inline]
    pub fn transmit(
        &mut self,
        cx: &Context<'_>,
        tracker: &mut Receipts,
        io: &mut impl Ports<Packet = P>,
    ) {
        if !self.is_empty() {
            self.offer(cx, tracker, io);
        }
    }

    #[inline(never)]
    fn offer(&mut self, cx: &Context<'_>, tracker: &mut Receipts, io: &mut impl Ports<Packet = P>) {
        if let Some(reason) = outage(cx, self.port) {
            return self.discard(cx, tracker, reason);
        }
        let bytes = |packets: &[P]| {
            packets
                .iter()
                .map(|packet| packet.bytes().len())
                .sum::<usize>()
        };
        let (tracer, offered) = (&cx.view.tables.tracer, bytes(&self.packets));
        let mut numbers = ArrayVec::<u32, BURST>::new();
        for packet in self.packets.iter().take_while(|_| tracer.is_on()) {
            numbers.push(tracer.number(packet));
            if let Some(&number @ 1..) = numbers.last() {
                tracer.push(number, TraceStep::Leaving, packet.bytes());
            }
        }
        io.transmit(self.port, &mut self.packets);
        let sent = self.receipts.len() - self.packets.len();
        for &number in numbers.iter().take(sent) {
            tracer.note_number(number, TraceStep::Sent(self.port));
        }
        cx.counts.sent[usize::from(self.port.0)].add(sent, offered - bytes(&self.packets));
        (self.receipts.drain(..sent)).for_each(|receipt| tracker.settle(cx, receipt, true));
    }

    pub fn discard(&mut self, cx: &Context<'_>, tracker: &mut Receipts, reason: DropReason) {
        for (packet, receipt) in self.packets.drain(..).zip(self.receipts.drain(..)) {
            tracker.lose(cx, packet, receipt, reason);
        }
    }
}

/// Takes what a scheduler lets go of.
pub struct BatchSink<'s, 'a, P> {
    pub cx: &'s Context<'a>,
    pub tracker: &'s mut Receipts,
    pub batch: &'s mut Batch<P>,
}

impl<P: Packet> Sink<(P, Option<Receipt>)> for BatchSink<'_, '_, P> {
    #[inline]
    fn send(&mut self, (mut packet, receipt): (P, Option<Receipt>), mark_ce: bool) {
        // A deleted session's usage is final, so nothing of it may leave any more.
        if receipt.is_some_and(|receipt| counting::entry_of(&self.cx.view, receipt).is_none()) {
            return self.discard((packet, receipt), DropReason::NoContext);
        }
        if mark_ce {
            _ = mark_congestion(packet.bytes_mut());
        }
        self.batch.push(self.cx, self.tracker, packet, receipt);
    }

    #[inline]
    fn discard(&mut self, (packet, receipt): (P, Option<Receipt>), reason: DropReason) {
        self.tracker.lose(self.cx, packet, receipt, reason);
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
