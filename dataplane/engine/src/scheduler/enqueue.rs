//! Takes packets in, and shares the port's buffers between the queues.
//!
//! A queue may grow only to a multiple of the buffers that are still free (Choudhury and Hahne's
//! dynamic thresholds), and a class likewise within its slice. So floods always leave some free,
//! and a short queue is never refused for a long one's sake.

use arrayvec::ArrayVec;
use pipeline_spec::Time;

use super::counts::Cause;
use super::dequeue::horizon;
use super::plan::Place;
use super::{Gbr, Scheduler, Sink, Ticket};
use crate::BURST;
use crate::tables::prefetch;

/// Only assured packets may take the last eighth of the buffers.
const RESERVE_SHIFT: u32 = 3;

impl<P> Scheduler<P> {
    /// Queues or discards `packet`. It may discard an older one too, but it sends none.
    pub fn enqueue(&mut self, now: Time, packet: P, ticket: Ticket, out: &mut impl Sink<P>) {
        self.plan.catch_up(now);
        self.admit(now, packet, &ticket, self.plan.index.locate(&ticket), out);
    }

    /// Takes all of `packets` and then sends what is due, up to `room` packets. It is a faster
    /// way to [`Self::enqueue`] each and [`Self::dequeue`].
    pub fn submit(
        &mut self,
        now: Time,
        packets: &mut ArrayVec<(P, Ticket), BURST>,
        mut room: usize,
        out: &mut impl Sink<P>,
    ) {
        let plan = &mut *self.plan;
        let mut places = [Place::default(); BURST];
        for (place, (_, ticket)) in places.iter_mut().zip(&*packets) {
            *place = plan.index.locate(ticket);
            plan.prefetch(*place);
        }
        for place in &places[..packets.len()] {
            prefetch(&*plan.classes[place.class as usize].counts);
        }
        plan.catch_up(now);
        let horizon = horizon(now);
        let ring_full = room == 0;
        for ((packet, ticket), &place) in packets.drain(..).zip(&places) {
            if room > 0 && self.plan.pass(horizon, place, ticket.length.into()) {
                out.send(packet, false);
                room -= 1;
            } else {
                self.admit(now, packet, &ticket, place, out);
            }
        }
        if room > 0 || ring_full {
            self.dequeue(now, room, out);
        }
    }

    #[inline(always)]
    fn admit(
        &mut self,
        now: Time,
        packet: P,
        ticket: &Ticket,
        place: Place,
        out: &mut impl Sink<P>,
    ) {
        let (plan, nodes) = (&mut *self.plan, &mut self.nodes);
        let slice = &mut plan.slices[usize::from(place.slice)];
        let class = &mut plan.classes[place.class as usize];

        let refusal = if ticket.gbr == Gbr::Assured {
            (class.assured >= nodes.free() << 2).then_some(Cause::Full)
        } else {
            let free = (nodes.free()).saturating_sub(nodes.capacity() >> RESERVE_SHIFT);
            // A short queue may pass its slice's limit, which the other classes may have reached.
            let room = (free << plan.greed).saturating_sub(slice.packets) << 2;
            let limit = room.max(free.div_ceil(4));
            if class.packets < limit {
                class.refusal(now, ticket, nodes, &mut self.random)
            } else {
                // A queue that grew while buffers were plenty may be too slow to give them back.
                if class.packets > 2 * limit + 2
                    && nodes.head(&class.plain).is_some_and(|head| !head.assured)
                    && let Some((oldest, _)) = class.pop_plain(nodes)
                {
                    slice.packets -= 1;
                    out.discard(oldest, class.counts.dropped(Cause::Full));
                }
                Some(Cause::Full)
            }
        };
        if let Some(cause) = refusal {
            return out.discard(packet, class.counts.dropped(cause));
        }

        class.push(nodes, now, packet, ticket);
        slice.packets += 1;
        let tag = &mut plan.tags[place.class as usize];
        *tag = slice.clock.max(*tag);
        // A plain packet changes nothing for the port if its slice is already waiting to send.
        if (slice.ready != 0) & !class.shaped & (ticket.gbr == Gbr::No) {
            slice.ready |= 1 << place.index;
            return;
        }
        let clock = plan.link.free_at;
        if class.shaped && class.packets == 1 {
            class.more.shaper.wake(clock);
        }
        if slice.shaped && slice.packets == 1 {
            slice.shaper.wake(clock);
        }
        slice.review(place.index.into(), class, nodes, clock);
        plan.review(place.slice.into());
    }
}
