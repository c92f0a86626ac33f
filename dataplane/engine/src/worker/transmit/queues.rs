//! A sliced port's scheduler, and the End Markers that wait for it. One worker owns them.

use std::collections::VecDeque;

use arrayvec::ArrayVec;
use pipeline_spec::{DropReason, SliceId, Time, TraceStep};

use super::Frame;
use super::batch::BatchSink;
use crate::budget::Budget;
use crate::job::{Flags, Receipt};
use crate::scheduler::{Scheduler, Sink, Ticket};
use crate::{BURST, Packet, Ports};

/// Bursts that one call takes from a scheduler, so that receiving has its turn.
const ROUNDS: usize = 8;

pub struct Queues<P> {
    pub scheduler: Scheduler<(P, Option<Receipt>)>,
    arrivals: ArrayVec<((P, Option<Receipt>), Ticket), BURST>,
    markers: VecDeque<EndMarker<P>>,
}

/// It leaves when all that was queued before it has, in its slice or in any.
struct EndMarker<P> {
    packet: P,
    slice: Option<SliceId>,
    since: Time,
}

impl<P: Packet> Queues<P> {
    pub fn new(budget: &Budget) -> Self {
        Self {
            scheduler: Scheduler::new(budget.queued),
            arrivals: ArrayVec::new(),
            markers: VecDeque::with_capacity(budget.markers),
        }
    }

    #[inline(always)]
    pub fn has_arrivals(&self) -> bool {
        !self.arrivals.is_empty()
    }

    /// Whether frames must pass through it: the port has slices, or something still waits.
    pub fn is_active(&self) -> bool {
        self.scheduler.is_active() || !self.markers.is_empty()
    }

    /// Takes a frame, which the next [`Self::run`] queues.
    #[inline]
    pub fn push(
        &mut self,
        frame: Frame<P>,
        sink: &mut BatchSink<'_, '_, P>,
        io: &mut impl Ports<Packet = P>,
    ) {
        let Frame {
            packet,
            ticket,
            receipt,
            flags,
            ..
        } = frame;
        if !flags.intersects(Flags::AFTER_SLICE | Flags::AFTER_ALL) {
            if self.arrivals.is_full() {
                self.run(sink, io);
            }
            let (slice, dscp) = (ticket.slice, ticket.dscp);
            sink.cx.trace(&packet, TraceStep::Slice { slice, dscp });
            self.arrivals.push(((packet, receipt), ticket));
        } else if self.markers.len() < self.markers.capacity() {
            let slice = flags.contains(Flags::AFTER_SLICE).then_some(ticket.slice);
            self.markers.push_back(EndMarker {
                packet,
                slice,
                since: sink.cx.now,
            });
        } else {
            sink.discard((packet, receipt), DropReason::QueueFull);
        }
    }

    /// Queues the arrivals, and sends what is due for as long as the device takes it.
    pub fn run(&mut self, sink: &mut BatchSink<'_, '_, P>, io: &mut impl Ports<Packet = P>) {
        sink.batch.transmit(sink.cx, sink.tracker, io);
        for _ in 0..ROUNDS {
            // A full ring holds the scheduler back.
            let room = if sink.batch.is_empty() { BURST } else { 0 };
            self.scheduler
                .submit(sink.cx.now, &mut self.arrivals, room, sink);
            let may_have_more = room > 0 && sink.batch.is_full();
            sink.batch.transmit(sink.cx, sink.tracker, io);
            if !may_have_more {
                break;
            }
        }
        // Markers of one slice tend to come together, and none can leave before an earlier one.
        let mut blocked = None;
        for _ in 0..self.markers.len() {
            let Some(marker) = self.markers.pop_front() else {
                break;
            };
            let is_behind = || {
                (self.scheduler.oldest(marker.slice)).is_some_and(|oldest| oldest <= marker.since)
            };
            if sink.batch.is_full() || blocked == Some(marker.slice) || is_behind() {
                blocked = Some(marker.slice);
                self.markers.push_back(marker);
            } else {
                sink.send((marker.packet, None), false);
                sink.batch.transmit(sink.cx, sink.tracker, io);
            }
        }
    }

    pub fn clear(&mut self, sink: &mut BatchSink<'_, '_, P>) {
        self.scheduler.drain(sink);
        (self.markers.drain(..))
            .for_each(|marker| sink.cx.discard(marker.packet, DropReason::Shutdown));
    }
}
