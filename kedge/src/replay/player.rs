//! A node on the captures' clock.

use std::collections::VecDeque;
use std::time::Duration;

use kedge_api::Agent;
use kedge_runtime::Simulation;
use pipeline_spec::{PortId, Time};

use super::arguments::Format;
use super::explain::Explainer;
use super::output::Output;
use crate::request_file::RequestFile;

/// A long silence is crossed in steps, so that what timers send in it is written as it comes.
const LONGEST_STEP: Duration = Duration::from_secs(3600);
/// How long after the last packet and the last file a delayed operation or a scheduled report is
/// still waited for, and for how much of a silence periodic and threshold monitors have their turns.
const LINGER: Duration = Duration::from_secs(3600);

/// Times count from the first packet, but the agent's and the files' count from 1970.
pub struct Player {
    pub agent: Agent,
    pub output: Output,
    pub any_refused: bool,
    simulation: Simulation,
    explainer: Option<Explainer>,
    /// The earliest first.
    requests: VecDeque<(Time, RequestFile)>,
    origin: u64,
    now: Time,
    /// The time of the latest packet or request file.
    last_input: Time,
}

impl Player {
    pub fn new(
        simulation: Simulation,
        agent: Agent,
        output: Output,
        mut requests: Vec<(Time, RequestFile)>,
        origin: u64,
    ) -> Self {
        requests.sort_by_key(|(time, _)| *time);
        Self {
            agent,
            output,
            any_refused: false,
            simulation,
            explainer: None,
            requests: requests.into(),
            origin,
            now: Time(0),
            last_input: Time(0),
        }
    }

    pub fn explain(&mut self, format: Format) {
        self.explainer = Some(Explainer::start(&mut self.agent, Time(self.origin), format));
    }

    /// A packet stamped earlier than the one before it arrives at that one's time.
    pub fn receive(&mut self, stamp: u64, port: PortId, frame: &[u8]) -> anyhow::Result<()> {
        self.run_until(Time(stamp.saturating_sub(self.origin)).max(self.now))?;
        self.last_input = self.now;
        self.simulation.receive(port, frame);
        self.collect()
    }

    /// Carries out what is still to come, and lets the queues drain.
    pub fn finish(&mut self) -> anyhow::Result<()> {
        self.run_until(self.requests.back().map_or(self.now, |(time, _)| *time))?;
        let end = self.now + LINGER;
        while let Some(due) = self
            .since_origin(self.agent.planned())
            .filter(|due| *due <= end)
        {
            self.run_until(due.max(self.now))?;
        }
        // One more turn, so that monitors report on the last packets.
        self.agent.fpc.wind_down();
        while let Some(due) = self.agent_deadline().filter(|due| *due <= end) {
            self.run_until(due.max(self.now))?;
        }
        self.simulation.finish();
        self.collect()?;
        if let Some(explainer) = self.explainer.take() {
            explainer.finish(&mut self.agent)?;
        }
        Ok(())
    }

    fn since_origin(&self, time: Option<Time>) -> Option<Time> {
        time.map(|time| Time(time.0.saturating_sub(self.origin)))
    }

    fn agent_deadline(&self) -> Option<Time> {
        let any = self.since_origin(self.agent.deadline());
        let soon = any.filter(|due| *due <= self.last_input + LINGER);
        soon.or(self.since_origin(self.agent.planned()))
    }

    fn agent_time(&self) -> Time {
        Time(self.origin + self.now.0)
    }

    /// What is due at `end` comes before a packet of that time.
    fn run_until(&mut self, end: Time) -> anyhow::Result<()> {
        loop {
            let next_request = self.requests.front().map(|(time, _)| *time);
            let due = next_request.into_iter().chain(self.agent_deadline()).min();
            let step = due.unwrap_or(end).min(end).min(self.now + LONGEST_STEP);
            self.now = step.max(self.now);
            self.simulation.advance(self.now);
            self.collect()?;
            if due.is_some_and(|due| due <= self.now) {
                if next_request.is_some_and(|time| time <= self.now) {
                    self.apply_next()?;
                }
            } else if self.now == end {
                return Ok(());
            }
        }
    }

    fn apply_next(&mut self) -> anyhow::Result<()> {
        let Some((_, file)) = self.requests.pop_front() else {
            return Ok(());
        };
        self.last_input = self.now;
        let now = self.agent_time();
        let reply = file.submit(|request| Ok(self.agent.apply(now, request)))?;
        self.note(file.refusal(&reply));
        self.simulation.advance(self.now);
        self.output.replies.push(&reply.to_json())
    }

    fn note(&mut self, refusal: Option<String>) {
        if let Some(refusal) = refusal {
            crate::report(&refusal);
            self.any_refused = true;
        }
    }

    /// Lets the agent do what is due, and writes out what has left the node.
    fn collect(&mut self) -> anyhow::Result<()> {
        let now = self.agent_time();
        if let Some(explainer) = &mut self.explainer {
            explainer.collect(&mut self.agent, now)?;
        }
        self.agent.advance(now);
        for notice in self.agent.take_notifications() {
            self.note(
                notice
                    .error()
                    .map(|cause| format!("a delayed operation was refused: {cause}")),
            );
            self.output.events.push(&notice.to_json())?;
        }
        for departure in self.simulation.departures() {
            self.output.record(
                departure.port,
                self.origin + departure.time.0,
                &departure.frame,
            )?;
        }
        Ok(())
    }
}
