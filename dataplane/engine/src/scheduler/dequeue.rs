//! Sends packets, each when the link is free for it.

use pipeline_spec::Time;

use super::class::Quantum;
use super::share::TAG_LIMIT;
use super::slice::members;
use super::tournament::OUT;
use super::{FRAME, MICROSECOND, MILLISECOND, NEVER, Nanos, Scheduler, Sink};
use crate::tables::prefetch;

/// How much of a late poll is made up for. A worker that shares its core is preempted for about
/// this long.
const CATCH_UP: Nanos = 20 * MILLISECOND;

/// How early a packet may leave, so that a fast link passes a burst in one call.
const AHEAD: Nanos = 2 * MICROSECOND;

/// With more classes than this, their state does not stay in the nearest caches.
pub const CACHED_CLASSES: usize = 512;

/// The latest departure that may be made at `now`.
#[inline]
pub fn horizon(now: Time) -> Nanos {
    now.0.saturating_add(AHEAD).min(NEVER - 1)
}

impl<P> Scheduler<P> {
    /// Sends what is due, up to `room` packets. No room means that the transmit ring is full, and
    /// that time is not made up for later.
    pub fn dequeue(&mut self, now: Time, mut room: usize, out: &mut impl Sink<P>) {
        if self.nodes.is_empty() {
            return;
        }
        let credit = if room == 0 { 0 } else { CATCH_UP };
        self.plan.skip_to(now.0.saturating_sub(credit));
        let horizon = horizon(now);
        while room > 0 && self.plan.link.free_at <= horizon {
            if self.plan.next_alarm() <= self.plan.link.free_at {
                self.ring(out);
            } else if let Some(at) = self.plan.next_turn() {
                room = self.serve(at, now, horizon, room, out);
            } else if self.plan.next_alarm() <= horizon {
                self.plan.skip_to(self.plan.next_alarm());
            } else {
                break;
            }
        }
    }

    /// Reviews the slice whose alarm is due.
    #[inline(never)]
    fn ring(&mut self, out: &mut impl Sink<P>) {
        let (plan, nodes) = (&mut *self.plan, &mut self.nodes);
        let Some(at) = plan.alarms.winner() else {
            return;
        };
        let (slice, clock) = (&mut plan.slices[at], plan.link.free_at);
        if slice.class_alarm <= clock {
            slice.class_alarm = NEVER;
            for index in members(std::mem::take(&mut slice.waiting)) {
                let place = slice.first_class as usize + index;
                plan.tags[place] = plan.tags[place].max(slice.clock);
                let class = &mut plan.classes[place];
                let before = class.packets;
                class.give_way(nodes, clock, out);
                slice.packets -= before - class.packets;
                slice.review(index, class, nodes, clock);
            }
        }
        plan.review(at);
    }

    /// Gives the slice at `at` its turn, and returns the room that is left.
    ///
    /// A turn is one packet. Where a full frame could leave at once, it is as many as fill one,
    /// which costs less and holds up other traffic no more.
    #[inline]
    fn serve(
        &mut self,
        at: usize,
        now: Time,
        horizon: Nanos,
        room: usize,
        out: &mut impl Sink<P>,
    ) -> usize {
        let (plan, nodes) = (&mut *self.plan, &mut self.nodes);
        let (slice, clock) = (&mut plan.slices[at], plan.link.free_at);
        let in_turn = slice.key >= TAG_LIMIT;
        let ample = in_turn
            && plan.link.has_frame_by(horizon)
            && (!slice.shaped || slice.shaper.has_frame_by(horizon));
        let mut quantum = Quantum {
            now: now.0,
            clock,
            overhead: plan.overhead,
            limit: FRAME * u32::from(ample),
            spent: 0,
            room,
        };
        let is_cold = plan.classes.len() > CACHED_CLASSES;
        let tags = &mut plan.tags[slice.classes()];
        let classes = &mut plan.classes[slice.classes()];
        if is_cold && ample && slice.key != OUT {
            for class in members(slice.ready).map(|index| &classes[index]) {
                prefetch(&*class.counts);
                nodes.head(&class.plain).into_iter().for_each(prefetch);
            }
        }
        let mut total = 0;
        loop {
            let (index, turn) = slice.choose(tags);
            let class = &mut classes[index];
            let before = class.packets;
            let bytes = class.send(nodes, &mut quantum, out);
            if class.shaped {
                class.more.shaper.charge(clock, bytes);
            }
            slice.packets -= before - class.packets;
            slice.review(index, class, nodes, clock);
            slice.charge(tags, index, class.weight, turn, bytes);
            total += bytes;
            if quantum.is_over() | (slice.ready == 0) {
                break;
            }
        }
        plan.charge(at, total);
        plan.link.charge(clock, quantum.spent);
        quantum.room
    }
}
