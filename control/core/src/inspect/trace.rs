//! A trace: the steps that the data plane notes, collected for each packet that it follows.

use std::collections::BTreeMap;
use std::time::Duration;

use kedge_model::proto::{
    TraceReport, TraceRequest, TracedFrame, TracedPacket, TracedStep, UnseenDrops,
};
use kedge_model::{Error, Result, limits};
use pipeline_spec::{DropReason, Time, TraceEntry, TraceFilter, TraceStep};

use super::Tables;
use super::step_names::{NextHops, name_step, port_name};
use super::trace_filter::{trace_filter, widen};
use crate::Core;

/// How often a live trace looks at the counters, and at the subscriber's addresses.
const REVIEW: Duration = Duration::from_millis(100);
/// A packet that does not wait and has no step for this long has lost its last one.
const SILENCE: Duration = Duration::from_secs(10);
/// Frames can be dropped for these reasons before a trace sees them.
const UNSEEN: [DropReason; 2] = [DropReason::Oversized, DropReason::NoBuffer];

pub struct Tracer {
    request: TraceRequest,
    filter: TraceFilter,
    /// Where a replay's clock starts. `None` on a live node.
    origin: Option<Time>,
    /// The packets that are on their way, by the data plane's numbers.
    open: BTreeMap<u32, OpenPacket>,
    packets: u32,
    next_hops: NextHops,
    next_review: Time,
    /// How much of each count of [`losses`] the trace has already reported.
    told: [u64; 4],
}

struct OpenPacket {
    packet: TracedPacket,
    /// The frame as it was last offered to a device.
    leaving: Option<TraceEntry>,
    /// When the packet is reported as lost, unless it is known to wait in a buffer.
    due: Option<Time>,
}

impl Tracer {
    /// Follows the packets that match, as many as a live node can afford. `running` is the node's
    /// present trace.
    pub fn start(
        core: &mut Core,
        tables: Tables,
        request: TraceRequest,
        running: Option<&Self>,
    ) -> Result<Self> {
        let filter = trace_filter(core, tables, &request)?;
        match running {
            Some(_) => Err(Error::in_use(
                "another trace is running, and a node has one at a time",
            )),
            None => Ok(Self::new(core, request, filter, None)),
        }
    }

    /// Follows every packet of a data plane whose clock starts at `origin`.
    pub fn of_all(core: &mut Core, origin: Time) -> Self {
        Self::new(core, Default::default(), Default::default(), Some(origin))
    }

    fn new(
        core: &mut Core,
        request: TraceRequest,
        filter: TraceFilter,
        origin: Option<Time>,
    ) -> Self {
        core.pipeline.set_trace(Some(filter.clone()));
        Self {
            request,
            filter,
            origin,
            open: BTreeMap::new(),
            packets: 0,
            next_hops: NextHops::default(),
            next_review: Time(0),
            told: losses(core).map(|(_, _, count)| count),
        }
    }

    /// Stops the trace, and reports the packets that are still in the data plane.
    pub fn end(mut self, core: &mut Core) -> TraceReport {
        core.pipeline.set_trace(None);
        let mut report = TraceReport::default();
        self.give_up(&mut report, |_| true);
        report
    }

    /// Reports the packets that have left, been dropped or begun to wait since the last call.
    pub fn take(&mut self, core: &mut Core, tables: Tables, now: Time) -> TraceReport {
        // Counters first, so that a drop that they hold is among the steps if it was followed.
        let is_due = self.origin.is_none() && now >= self.next_review;
        let losses = is_due.then(|| losses(core));
        let trace = core.pipeline.take_trace();
        let mut report = TraceReport {
            skipped_packets: trace.skipped,
            lost_steps: trace.lost_steps,
            ..TraceReport::default()
        };
        for entry in trace.entries {
            report.packets.extend(self.add(core, tables, now, entry));
        }
        if let Some(losses) = losses {
            self.next_review = now + REVIEW;
            self.tell(losses, &mut report);
            let mut excess = self.open.len().saturating_sub(limits::OPEN_TRACES);
            self.give_up(&mut report, |open| {
                let is_excess = excess > 0;
                excess -= usize::from(is_excess);
                is_excess || open.due.is_some_and(|due| due <= now)
            });
            if widen(core, tables, &self.request, &mut self.filter) {
                // The data plane starts afresh with a new filter.
                core.pipeline.set_trace(Some(self.filter.clone()));
                self.give_up(&mut report, |_| true);
            }
        }
        report
    }

    /// Adds one step to its packet, and returns the packet if it is to be reported now.
    fn add(
        &mut self,
        core: &Core,
        tables: Tables,
        now: Time,
        entry: TraceEntry,
    ) -> Option<TracedPacket> {
        let (number, step) = (entry.packet, entry.step);
        let origin = self.origin.unwrap_or_default().0;
        let time = origin.saturating_add(entry.time.0);
        let frame = |port, entry: TraceEntry| TracedFrame {
            port: port_name(core, port),
            time,
            length: entry.length as u32,
            start: entry.frame,
        };
        if let TraceStep::Received(port) = step {
            self.packets = self.packets.wrapping_add(1);
            let packet = TracedPacket {
                number: self.packets,
                received: Some(frame(port, entry)),
                ..TracedPacket::default()
            };
            let (leaving, due) = (None, Some(now + SILENCE));
            let open = OpenPacket {
                packet,
                leaving,
                due,
            };
            self.open.insert(number, open);
            return None;
        }
        let open = self.open.get_mut(&number)?;
        let mut named = match name_step(core, tables, step) {
            Some(named) => named,
            None => {
                open.leaving = Some(entry);
                return None;
            }
        };
        let arrival = open.packet.received.as_ref().map_or(time, |own| own.time);
        named.nanoseconds = time.saturating_sub(arrival);
        if let (TraceStep::Sent(port), Some(leaving)) = (step, open.leaving.take()) {
            named.text += &self.next_hops.describe(core, now, port, &leaving.frame);
            open.packet.sent = Some(frame(port, leaving));
        }
        open.packet.steps.push(named);
        open.due = Some(now + SILENCE);
        let only_dropped = self.request.only_dropped;
        match step {
            TraceStep::Waiting(_) => {
                open.due = None;
                (!only_dropped).then(|| open.packet.clone())
            }
            TraceStep::Dropped(reason) => {
                if let Some(at) = UNSEEN.iter().position(|own| *own == reason) {
                    self.told[at] += 1;
                }
                self.open.remove(&number).map(|open| open.packet)
            }
            TraceStep::Sent(_) | TraceStep::Fragmented | TraceStep::Consumed(_) => {
                let packet = self.open.remove(&number).map(|open| open.packet);
                packet.filter(|_| !only_dropped)
            }
            _ => None,
        }
    }

    fn tell(&mut self, losses: [(&str, &str, u64); 4], report: &mut TraceReport) {
        for ((reason, meaning, count), told) in losses.into_iter().zip(&mut self.told) {
            if count > *told {
                report.unseen_drops.push(UnseenDrops {
                    reason: reason.into(),
                    packets: count - std::mem::replace(told, count),
                    meaning: meaning.into(),
                });
            }
        }
    }

    /// Reports as lost the packets that `is_over` picks. It is asked about the oldest first.
    fn give_up(&mut self, report: &mut TraceReport, mut is_over: impl FnMut(&OpenPacket) -> bool) {
        self.open.retain(|_, open| {
            let is_over = is_over(open);
            if is_over && !self.request.only_dropped {
                let mut packet = std::mem::take(&mut open.packet);
                packet.steps.push(TracedStep {
                    kind: "lost".into(),
                    text: "the trace did not see the rest of its way".into(),
                    nanoseconds: packet.steps.last().map_or(0, |last| last.nanoseconds),
                    ..TracedStep::default()
                });
                report.packets.push(packet);
            }
            !is_over
        });
    }
}

/// The counts of drops that a trace cannot follow, each with its name and meaning.
fn losses(core: &Core) -> [(&'static str, &'static str, u64); 4] {
    let statistics = core.pipeline.statistics();
    let [oversized, no_buffer] = UNSEEN.map(|reason| {
        let count = statistics.drops.iter().find(|(own, _)| *own == reason);
        let count = count.map_or(0, |(_, count)| *count);
        (reason.name(), reason.meaning(), count)
    });
    let devices = || statistics.ports.iter().map(|port| port.device);
    let meaning = "A device's receive ring was full.";
    let count = devices().map(|own| own.missed).sum();
    let missed = ("device_missed", meaning, count);
    let meaning = "A device refused a frame that was damaged or too long.";
    let count = devices().map(|own| own.receive_errors).sum();
    let errors = ("device_receive_errors", meaning, count);
    [oversized, no_buffer, missed, errors]
}
