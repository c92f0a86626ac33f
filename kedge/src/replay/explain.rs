//! `--explain`: every packet's way, as `kedge trace` prints it.

use std::io;

use kedge_api::Agent;
use kedge_model::proto::TraceReport;
use pipeline_spec::Time;

use super::arguments::Format;
use crate::remote::print;
use crate::trace::text;

pub struct Explainer {
    format: Format,
    lost_steps: u64,
}

impl Explainer {
    pub fn start(agent: &mut Agent, origin: Time, format: Format) -> Self {
        agent.trace_all(origin);
        Self {
            format,
            lost_steps: 0,
        }
    }

    pub fn collect(&mut self, agent: &mut Agent, now: Time) -> io::Result<()> {
        // The replay's files are still wanted after the reader has gone.
        if !self.tell(&agent.take_trace(now))? {
            agent.end_trace();
        }
        Ok(())
    }

    pub fn finish(mut self, agent: &mut Agent) -> io::Result<()> {
        self.tell(&agent.end_trace())?;
        if let lost @ 1.. = self.lost_steps {
            tracing::warn!("{lost} steps are not explained, as too many came between two packets");
        }
        Ok(())
    }

    fn tell(&mut self, report: &TraceReport) -> io::Result<bool> {
        self.lost_steps += report.lost_steps;
        let ways = report.packets.iter().map(|packet| match self.format {
            Format::Text => text::text(packet, true),
            Format::Json => format!("{}\n", text::to_json(packet)),
        });
        print(&ways.collect::<String>())
    }
}
