//! A trace: the steps that the data plane notes, put together into each packet's way.

mod choice;
mod names;

use std::collections::BTreeMap;
use std::time::Duration;

use kedge_model::proto::{
    TraceReport, TraceRequest, TracedFrame, TracedPacket, TracedStep, UnseenDrops,
};
use kedge_model::{Error, Result, limits};
use pipeline_spec::{DropReason, Time, TraceEntry, TraceFilter, TraceStep};

use self::names::NextHops;
use super::Agent;

/// How often a live trace looks at the counters, and at the subscriber's addresses.
const REVIEW: Duration = Duration::from_millis(100);
/// A packet that does not wait and has no step for this long has lost its last one.
const SILENCE: Duration = Duration::from_secs(10);
/// These may strike before there is a packet to follow.
const UNSEEN: [DropReason; 2] = [DropReason::Oversized, DropReason::NoBuffer];

pub struct Tracing {
    request: TraceRequest,
    filter: TraceFilter,
    /// Where a replay's clock starts. `None` on a live node.
    origin: Option<Time>,
    /// The packets that are on their way, by the data plane's numbers.
    open: BTreeMap<u32, Way>,
    packets: u32,
    next_hops: NextHops,
    next_review: Time,
    /// How far the counts of [`Agent::losses`] are explained.
    told: [u64; 4],
}

struct Way {
    packet: TracedPacket,
    /// The frame as it was last offered to a device.
    leaving: Option<TraceEntry>,
    /// When it is given up, unless it waits.
    due: Option<Time>,
}

impl Agent {
    /// Follows the packets that match, as many as a live node can afford.
    pub fn start_trace(&mut self, request: TraceRequest) -> Result<()> {
        let filter = self.trace_filter(&request)?;
        if self.tracing.is_some() {
            return Err(Error::in_use(
                "another trace is running, and a node has one at a time",
            ));
        }
        self.begin_trace(request, filter, None);
        Ok(())
    }

    /// Follows every packet of a data plane whose clock starts at `origin`.
    pub fn trace_all(&mut self, origin: Time) {
        self.begin_trace(Default::default(), Default::default(), Some(origin));
    }

    fn begin_trace(&mut self, request: TraceRequest, filter: TraceFilter, origin: Option<Time>) {
        self.core.pipeline.set_trace(Some(filter.clone()));
        self.tracing = Some(Tracing {
            request,
            filter,
            origin,
            open: BTreeMap::new(),
            packets: 0,
            next_hops: NextHops::default(),
            next_review: Time(0),
            told: self.losses().map(|(_, _, count)| count),
        });
    }

    /// Gives the packets whose ways have not ended.
    pub fn end_trace(&mut self) -> TraceReport {
        self.core.pipeline.set_trace(None);
        let mut report = TraceReport::default();
        if let Some(mut tracing) = self.tracing.take() {
            tracing.give_up(&mut report, |_| true);
        }
        report
    }

    /// The packets whose ways have ended, or come to a wait, since the last call.
    pub fn take_trace(&mut self, now: Time) -> TraceReport {
        let Some(mut tracing) = self.tracing.take() else {
            return TraceReport::default();
        };
        // Counters first, so that a drop that they hold is among the steps if it was followed.
        let is_due = tracing.origin.is_none() && now >= tracing.next_review;
        let losses = is_due.then(|| self.losses());
        let trace = self.core.pipeline.take_trace();
        let mut report = TraceReport {
            skipped_packets: trace.skipped,
            lost_steps: trace.lost_steps,
            ..TraceReport::default()
        };
        for entry in trace.entries {
            report.packets.extend(tracing.add(self, now, entry));
        }
        if let Some(losses) = losses {
            tracing.next_review = now + REVIEW;
            tracing.tell(losses, &mut report);
            let mut excess = tracing.open.len().saturating_sub(limits::OPEN_TRACES);
            tracing.give_up(&mut report, |way| {
                let is_excess = excess > 0;
                excess -= usize::from(is_excess);
                is_excess || way.due.is_some_and(|due| due <= now)
            });
            if self.widen(&tracing.request, &mut tracing.filter) {
                // The data plane starts afresh with a new filter.
                self.core.pipeline.set_trace(Some(tracing.filter.clone()));
                tracing.give_up(&mut report, |_| true);
            }
        }
        self.tracing = Some(tracing);
        report
    }

    /// Each with its name and meaning.
    fn losses(&self) -> [(&'static str, &'static str, u64); 4] {
        let statistics = self.core.pipeline.statistics();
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
}

impl Tracing {
    /// Gives the packet if it is to be reported now.
    fn add(&mut self, agent: &Agent, now: Time, entry: TraceEntry) -> Option<TracedPacket> {
        let (number, step) = (entry.packet, entry.step);
        let origin = self.origin.unwrap_or_default().0;
        let time = origin.saturating_add(entry.time.0);
        let frame = |port, entry: TraceEntry| TracedFrame {
            port: agent.port_name(port),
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
            let way = Way {
                packet,
                leaving,
                due,
            };
            self.open.insert(number, way);
            return None;
        }
        let way = self.open.get_mut(&number)?;
        let mut named = match agent.name_step(step) {
            Some(named) => named,
            None => {
                way.leaving = Some(entry);
                return None;
            }
        };
        let arrival = way.packet.received.as_ref().map_or(time, |own| own.time);
        named.nanoseconds = time.saturating_sub(arrival);
        if let (TraceStep::Sent(port), Some(leaving)) = (step, way.leaving.take()) {
            named.text += &self.next_hops.describe(agent, now, port, &leaving.frame);
            way.packet.sent = Some(frame(port, leaving));
        }
        way.packet.steps.push(named);
        way.due = Some(now + SILENCE);
        let only_dropped = self.request.only_dropped;
        match step {
            TraceStep::Waiting(_) => {
                way.due = None;
                (!only_dropped).then(|| way.packet.clone())
            }
            TraceStep::Dropped(reason) => {
                if let Some(at) = UNSEEN.iter().position(|own| *own == reason) {
                    self.told[at] += 1;
                }
                self.open.remove(&number).map(|way| way.packet)
            }
            TraceStep::Sent(_) | TraceStep::Fragmented | TraceStep::Consumed(_) => {
                let packet = self.open.remove(&number).map(|way| way.packet);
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

    /// Ends the ways that `is_over` picks. It sees the oldest first.
    fn give_up(&mut self, report: &mut TraceReport, mut is_over: impl FnMut(&Way) -> bool) {
        self.open.retain(|_, way| {
            let is_over = is_over(way);
            if is_over && !self.request.only_dropped {
                let mut packet = std::mem::take(&mut way.packet);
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
