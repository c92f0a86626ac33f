//! Lets a packet skip the queues when it could be the next to leave them.
//!
//! On a port that is not congested that is every packet. On one that is, it is those of the
//! slices and classes that stay below their share.

use pipeline_spec::Time;

use super::dequeue::{CACHED_CLASSES, horizon};
use super::plan::{Place, Plan};
use super::share::TAG_LIMIT;
use super::tournament::OUT;
use super::{Nanos, Scheduler, Ticket};
use crate::tables::prefetch;

impl<P> Scheduler<P> {
    /// Accounts for packets as sent, up to the first that must be queued, and says how many those
    /// are. The caller sends them.
    #[inline]
    pub fn pass<'t>(
        &mut self,
        now: Time,
        mut tickets: impl Iterator<Item = &'t Ticket> + Clone,
    ) -> usize {
        let (plan, horizon) = (&mut *self.plan, horizon(now));
        if plan.classes.len() > CACHED_CLASSES {
            tickets
                .clone()
                .for_each(|ticket| plan.prefetch(plan.index.locate(ticket)));
        }
        plan.catch_up(now);
        // While nothing is queued, only the link can hold back a packet that has no peak rate. It
        // is charged once for all of those.
        let (mut passed, mut owed) = (0, 0);
        let room = plan
            .link
            .bytes_by(horizon)
            .filter(|_| self.nodes.is_empty());
        let mut refused = None;
        for ticket in tickets.by_ref() {
            let place = plan.index.locate(ticket);
            let (class, slice) = (
                &plan.classes[place.class as usize],
                &plan.slices[usize::from(place.slice)],
            );
            if room.is_none_or(|room| owed > room) || class.shaped | slice.shaped {
                refused = Some(ticket);
                break;
            }
            class.counts.sent(ticket.length.into(), 0);
            (passed, owed) = (passed + 1, owed + u32::from(ticket.length) + plan.overhead);
        }
        plan.link.charge(plan.link.free_at, owed);
        for ticket in refused.into_iter().chain(tickets) {
            if !plan.pass(horizon, plan.index.locate(ticket), ticket.length.into()) {
                break;
            }
            passed += 1;
        }
        passed
    }
}

impl Plan {
    #[inline(always)]
    pub(super) fn prefetch(&self, place: Place) {
        prefetch(&self.classes[place.class as usize]);
        prefetch(&self.slices[usize::from(place.slice)]);
    }

    /// An idle link earns no credit.
    #[inline]
    pub(super) fn catch_up(&mut self, now: Time) {
        if self.is_idle() {
            self.skip_to(now.0.min(self.next_alarm()));
        }
    }

    /// Accounts for a packet as sent, if it may leave by `horizon` and wrongs no queued one.
    #[inline(always)]
    pub(super) fn pass(&mut self, horizon: Nanos, place: Place, bytes: u32) -> bool {
        let (clock, first) = (self.link.free_at, self.ready.least());
        let slice = &mut self.slices[usize::from(place.slice)];
        let class = &mut self.classes[place.class as usize];
        if (class.packets > 0) | (clock > horizon) | (first < TAG_LIMIT)
            || self.alarms.least() <= clock - self.epoch
            || slice.shaped && slice.shaper.free_at > clock
            || class.shaped && class.more.shaper.free_at > clock
        {
            return false;
        }
        if first != OUT || !self.newcomers.is_empty() {
            let Some(tag) = slice.weight.within_share(slice.tag, bytes, self.clock) else {
                return false;
            };
            if slice.ready != 0 && slice.high != 1 << place.index {
                let own = &mut self.tags[place.class as usize];
                match class.weight.within_share(*own, bytes, slice.clock) {
                    Some(tag) if slice.ready & slice.high == 0 => *own = tag,
                    _ => return false,
                }
            }
            slice.tag = tag;
        }
        if slice.shaped {
            if slice.packets == 0 {
                slice.shaper.wake(clock);
            }
            slice.shaper.charge(clock, bytes);
        }
        if class.shaped {
            class.more.shaper.wake(clock);
            class.more.shaper.charge(clock, bytes);
        }
        class.counts.sent(bytes, 0);
        if slice.ready != 0 {
            self.review(place.slice.into());
        }
        self.link.charge(clock, bytes + self.overhead);
        true
    }
}
