//! What every stage reads: the tables, the time, and which worker this is.

use pipeline_spec::{DropReason, Generated, Time, TraceStep};

use super::flows::FirstFragments;
use crate::counts::Counts;
use crate::meter::Ticks;
use crate::tables::View;
use crate::{Packet, Pool};

/// A worker at one moment, with one view of the tables.
pub(super) struct Context<'a> {
    pub view: View<'a>,
    pub worker: usize,
    pub now: Time,
    pub ticks: Ticks,
    pub counts: &'a Counts,
    pub first_fragments: &'a FirstFragments,
}

impl Context<'_> {
    #[inline(always)]
    pub fn trace(&self, packet: &impl Packet, step: TraceStep) {
        self.view.tables.tracer.note(packet, step);
    }

    /// The packet's number in the running trace, or zero.
    #[inline(always)]
    pub fn trace_number(&self, packet: &impl Packet) -> u32 {
        self.view.tables.tracer.number(packet)
    }

    /// Counts the drop of the packet that had this number in the trace.
    #[inline]
    pub fn count_drop(&self, trace_number: u32, reason: DropReason) {
        self.counts.dropped(reason, 1);
        (self.view.tables.tracer).note_number(trace_number, TraceStep::Dropped(reason));
    }

    #[inline]
    pub fn discard(&self, packet: impl Packet, reason: DropReason) {
        self.count_drop(self.trace_number(&packet), reason);
    }

    /// A buffer for a packet that the worker makes.
    pub fn make<P: Packet>(
        &self,
        pool: &mut impl Pool<Packet = P>,
        kind: Generated,
        length: usize,
    ) -> Option<P> {
        self.counts.generated(kind, 1);
        let mut packet = pool.allocate(length);
        match &mut packet {
            Some(packet) => packet.set_mark(0),
            None => self.counts.dropped(DropReason::NoBuffer, 1),
        }
        packet
    }
}
