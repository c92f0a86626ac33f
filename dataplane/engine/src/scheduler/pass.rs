//! Lets a packet skip the queues when it could be the next to leave them.
//!
//! On a port that is not congested that is every packet. On one that is, it is those of the
//! slices and classes that stay below their share.

use pipeline_spec::Time;

use super::Nanos;
use super::plan::{Place, Plan};
use super::share::TAG_LIMIT;
use super::tournament::OUT;

impl Plan {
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
