//! Sends packets, each when the link is free for it.

use pipeline_spec::Time;

use super::share::TAG_LIMIT;
use super::slice::members;
use super::{MICROSECOND, MILLISECOND, NEVER, Nanos, Outlet, Scheduler};

/// How much of a late poll is made up for. A worker that shares its core is preempted for about
/// this long.
const CATCH_UP: Nanos = 20 * MILLISECOND;

/// How early a packet may leave, so that a fast link passes a burst in one call.
const AHEAD: Nanos = 2 * MICROSECOND;

impl<P> Scheduler<P> {
    /// Sends what is due, up to `room` packets. No room means that the transmit ring is full, and
    /// that time is not made up for later.
    pub fn dequeue(&mut self, now: Time, mut room: usize, out: &mut impl Outlet<P>) {
        if self.nodes.is_empty() {
            return;
        }
        let credit = if room == 0 { 0 } else { CATCH_UP };
        self.plan.skip_to(now.0.saturating_sub(credit));
        let horizon = now.0.saturating_add(AHEAD).min(NEVER - 1);
        while room > 0 && self.plan.link.free_at <= horizon {
            let alarm = self.plan.next_alarm();
            if alarm <= self.plan.link.free_at {
                self.ring(out);
            } else if let Some(at) = self.plan.contest.winner() {
                self.serve(at, now, out);
                room -= 1;
            } else if alarm <= horizon {
                self.plan.skip_to(alarm);
            } else {
                break;
            }
        }
    }

    /// Reviews the slice whose alarm is due.
    fn ring(&mut self, out: &mut impl Outlet<P>) {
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

    /// Sends one packet of the slice at `at`.
    #[inline]
    fn serve(&mut self, at: usize, now: Time, out: &mut impl Outlet<P>) {
        let (plan, nodes) = (&mut *self.plan, &mut self.nodes);
        let in_turn = plan.contest.least() >= TAG_LIMIT;
        let (slice, clock) = (&mut plan.slices[at], plan.link.free_at);
        let tags = &mut plan.tags[slice.classes()];
        let (index, turn) = slice.choose(tags);
        let class = &mut plan.classes[slice.first_class as usize + index];
        let before = class.packets;
        let Some((packet, entry, mark)) = class.take(nodes, clock, out) else {
            debug_assert!(false, "a ready class holds a packet");
            return;
        };
        let bytes = entry.length.into();
        (class.counts).sent(bytes, now.0.saturating_sub(entry.arrival));
        out.send(packet, mark);

        if class.shaped {
            class.shaper.charge(clock, bytes);
        }
        slice.packets -= before - class.packets;
        slice.review(index, class, nodes, clock);
        slice.charge(tags, index, class.weight, turn, bytes);
        plan.charge(at, in_turn, bytes);
        plan.link.charge(clock, bytes + plan.overhead);
    }
}
