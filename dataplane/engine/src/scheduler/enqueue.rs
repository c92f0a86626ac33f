//! Takes packets in, and shares the port's buffers between the queues.
//!
//! A queue may grow only to a multiple of the buffers that are still free (Choudhury and Hahne's
//! dynamic thresholds), and a class likewise within its slice. So floods always leave some free,
//! and a short queue is never refused for a long one's sake.

use pipeline_spec::Time;

use super::counts::Cause;
use super::{Gbr, Outlet, Scheduler, Ticket};

/// Only assured packets may take the last eighth of the buffers.
const RESERVE_SHIFT: u32 = 3;

impl<P> Scheduler<P> {
    /// Queues or discards `packet`. It may discard an older one too, but it sends none.
    #[inline]
    pub fn enqueue(&mut self, now: Time, packet: P, ticket: Ticket, out: &mut impl Outlet<P>) {
        let (plan, nodes) = (&mut *self.plan, &mut self.nodes);
        if plan.contest.winner().is_none() {
            // An idle link earns no credit.
            plan.skip_to(now.0.min(plan.next_alarm()));
        }
        let at = plan.position(ticket.slice);
        let slice = &mut plan.slices[at];
        let index = plan.maps[usize::from(slice.map)].find(&ticket);
        let place = slice.first_class as usize + index;
        let class = &mut plan.classes[place];

        let refusal = if ticket.gbr == Gbr::Assured {
            (class.assured >= nodes.free() << 2).then_some(Cause::Full)
        } else {
            let free = (nodes.free()).saturating_sub(nodes.capacity() >> RESERVE_SHIFT);
            // A short queue may pass its slice's limit, which the other classes may have reached.
            let room = (free << plan.greed).saturating_sub(slice.packets) << 2;
            let limit = room.max(free.div_ceil(4));
            if class.packets < limit {
                class.refusal(now, &ticket, nodes, &mut self.dice)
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

        let clock = plan.link.free_at;
        if class.shaped && class.packets == 0 {
            class.shaper.wake(clock);
        }
        if slice.shaped && slice.packets == 0 {
            slice.shaper.wake(clock);
        }
        plan.tags[place] = plan.tags[place].max(slice.clock);
        class.push(nodes, now, packet, &ticket);
        slice.packets += 1;
        slice.review(index, class, nodes, clock);
        plan.review(at);
    }
}
