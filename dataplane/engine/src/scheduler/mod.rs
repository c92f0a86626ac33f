//! A port's queues, and the scheduler over them: port, slice, class.
//!
//! Slices, and the classes within each, are served by start-time fair queueing with their CIRs
//! as weights. While the CIRs fit the parent, that gives each its CIR and shares the rest in
//! proportion. Shapers take a slice or class out of the contest while it is above its PIR.
//!
//! A turn may be taken up to a full frame early. That lets most packets skip the contest, or the
//! queues altogether, and changes no rate.
//!
//! One worker owns a port's [`Scheduler`]. The control side builds each [`Plan`], with all the
//! memory that it needs, and frees the one that it replaces.

mod adopt;
mod aqm;
mod bypass;
mod class;
mod counts;
mod dequeue;
mod enqueue;
mod fifo;
mod matching;
mod pass;
mod plan;
mod planner;
mod policers;
mod shaper;
mod share;
mod slice;
#[cfg(test)]
mod tests;
mod tournament;

use pipeline_spec::{DropProbability, DropReason, SliceId, Time};

pub use bypass::Bypass;
use fifo::Nodes;
pub use plan::Plan;
pub use planner::Planner;
pub use policers::Policers;

/// Nanoseconds, as in [`Time`].
type Nanos = u64;

const NEVER: Nanos = Nanos::MAX;
const MICROSECOND: Nanos = 1_000;
const MILLISECOND: Nanos = 1_000_000;

/// A full untagged frame at the usual MTU.
const FRAME: u32 = 1514;

/// What the scheduler knows of a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ticket {
    pub slice: SliceId,
    pub dscp: u8,
    /// The bearer's QCI, or zero if it has none.
    pub qci: u8,
    pub mpls_class: Option<u8>,
    /// The length of the frame.
    pub length: u16,
    pub gbr: Gbr,
    /// The drop probability, if an inbound policer has found the packet above its CIR.
    pub yellow: Option<DropProbability>,
    pub ecn_capable: bool,
}

/// Where a packet stands with its bearer's guaranteed bit rate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Gbr {
    /// The bearer has no guaranteed rate.
    #[default]
    No,
    Excess,
    Assured,
}

/// Where packets go when they leave the scheduler.
pub trait Sink<P> {
    fn send(&mut self, packet: P, mark_ce: bool);

    fn discard(&mut self, packet: P, reason: DropReason);
}

pub struct Scheduler<P> {
    nodes: Nodes<P>,
    plan: Box<Plan>,
    random: aqm::Random,
}

impl<P> Scheduler<P> {
    /// A scheduler without slices that can hold `capacity` packets. It never allocates again.
    pub fn new(capacity: usize) -> Self {
        Self {
            nodes: Nodes::new(capacity),
            plan: Plan::open(),
            random: aqm::Random::default(),
        }
    }

    /// Whether packets must pass through it: it has slices, or still holds packets.
    #[inline]
    pub fn is_active(&self) -> bool {
        self.plan.sliced || !self.nodes.is_empty()
    }

    /// When [`Self::dequeue`] next has work. After a call that had room to spare, it is later
    /// than that call.
    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        let plan = &self.plan;
        if self.nodes.is_empty() {
            None
        } else if !plan.is_idle() {
            Some(Time(plan.link.free_at))
        } else {
            Some(Time(plan.next_alarm().max(plan.link.free_at)))
        }
    }

    /// The arrival of the oldest packet in the queues that `slice` uses, or in any.
    pub fn oldest(&self, slice: Option<SliceId>) -> Option<Time> {
        let plan = &self.plan;
        let slices = match slice.map(|id| plan.index.position(id)) {
            Some(at) => &plan.slices[at..=at],
            None => &plan.slices[..],
        };
        (slices.iter().filter(|slice| slice.packets > 0))
            .flat_map(|slice| &plan.classes[slice.classes()])
            .flat_map(|class| [&class.plain, &class.more.bearers])
            .filter_map(|fifo| self.nodes.head(fifo))
            .map(|head| Time(head.arrival))
            .min()
    }

    /// Discards all that it holds.
    pub fn drain(&mut self, out: &mut impl Sink<P>) {
        let plan = &mut *self.plan;
        for at in 0..plan.slices.len() {
            let slice = &mut plan.slices[at];
            for (index, class) in plan.classes[slice.classes()].iter_mut().enumerate() {
                while let Some((packet, _)) =
                    (class.pop_plain(&mut self.nodes)).or_else(|| class.pop_bearer(&mut self.nodes))
                {
                    out.discard(packet, DropReason::Shutdown);
                }
                slice.review(index, class, &self.nodes, 0);
            }
            slice.packets = 0;
            slice.is_newcomer = false;
            plan.review(at);
        }
        plan.newcomers.clear();
    }
}
