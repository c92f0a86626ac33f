//! Moves queued packets and running state from one plan to the next.

use std::mem::{replace, take};

use pipeline_spec::Time;

use super::class::Class;
use super::fifo::Nodes;
use super::{Plan, Scheduler};

impl<P> Scheduler<P> {
    /// Switches to `plan`, and returns the old one for the control side to free.
    ///
    /// The packets of a class that is gone go to the front of the class that takes the rest, in
    /// their slice or else in no slice. They are not dropped there.
    pub fn adopt(&mut self, now: Time, plan: Box<Plan>) -> Option<Box<Plan>> {
        let mut old = replace(&mut self.plan, plan);
        let (new, nodes) = (&mut *self.plan, &mut self.nodes);
        new.link.resume(&old.link, now.0);
        let clock = new.link.free_at.max(now.0);

        // Classes that stay go first, since they take their queues over whole.
        for before in &old.slices {
            let at = new.index.position(before.id);
            let slice = &mut new.slices[at];
            if slice.id != before.id {
                continue;
            }
            slice.shaper.resume(&before.shaper, clock);
            slice.tag = (slice.weight).convert(before.weight, before.tag.saturating_sub(old.clock));
            for from in before.classes() {
                let was = &mut old.classes[from];
                let Some(to) = slice
                    .classes()
                    .find(|&to| new.classes[to].more.key == was.more.key)
                else {
                    continue;
                };
                let class = &mut new.classes[to];
                let lead = old.tags[from].saturating_sub(before.clock);
                new.tags[to] = class.weight.convert(was.weight, lead);
                inherit(class, was, nodes);
                class.more.shaper.resume(&was.more.shaper, clock);
            }
        }
        for before in &old.slices {
            let rest = new.index.rest(before.id);
            for was in &mut old.classes[before.classes()] {
                if was.packets > 0 {
                    absorb(&mut new.classes[rest], was, nodes);
                }
            }
        }

        for slice in &mut new.slices {
            for (index, class) in new.classes[slice.classes()].iter().enumerate() {
                slice.packets += class.packets;
                slice.review(index, class, nodes, new.link.free_at);
            }
        }
        new.rebase();
        Some(old)
    }
}

fn inherit<P>(class: &mut Class, was: &mut Class, nodes: &mut Nodes<P>) {
    if was.buffer != 0 && class.buffer == 0 {
        // They were promised a place, which active queue management would take away.
        nodes.prepend(&mut class.plain, take(&mut was.plain));
    } else {
        class.plain = take(&mut was.plain);
    }
    class.more.bearers = take(&mut was.more.bearers);
    class.has_bearers = was.has_bearers;
    class.assured = was.assured;
    class.codel = was.codel;
    class.more.tokens = was.more.tokens;
    class.set_depth(take(&mut was.packets), was.bytes);
}

fn absorb<P>(class: &mut Class, was: &mut Class, nodes: &mut Nodes<P>) {
    nodes.prepend(&mut class.plain, take(&mut was.plain));
    class.assured +=
        was.assured + nodes.prepend(&mut class.more.bearers, take(&mut was.more.bearers));
    class.has_bearers |= was.has_bearers;
    let (packets, bytes) = (was.packets, was.bytes);
    was.set_depth(0, 0);
    class.set_depth(class.packets + packets, class.bytes.wrapping_add(bytes));
}
