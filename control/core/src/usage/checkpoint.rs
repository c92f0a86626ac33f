//! When usage is stored. A checkpoint reads every session's counters and then writes the pages that
//! have changed, in steps that are short enough to let requests in between.

use std::time::Duration;

use pipeline_spec::{SessionId, Time};

/// Checkpoints are at least this far apart for each session, which bounds their share of a core.
const SPACING: Duration = Duration::from_micros(5);

#[derive(Clone, Copy)]
pub enum Step {
    /// Read the counters of some sessions, from this id on.
    Read(SessionId),
    /// Write some pages, from this one on.
    Write(usize),
}

#[derive(Default)]
pub struct Checkpoints {
    pub interval: Duration,
    /// `None` between two checkpoints.
    step: Option<Step>,
    began: Time,
    sessions: u32,
}

impl Checkpoints {
    pub fn due(&self) -> Time {
        match self.step {
            Some(_) => self.began,
            None => self.began + self.interval.max(SPACING * self.sessions),
        }
    }

    /// The step that is due, if any.
    pub fn step(&mut self, now: Time) -> Option<Step> {
        if self.step.is_none() && self.due() <= now {
            (self.step, self.began, self.sessions) = (Some(Step::Read(SessionId(0))), now, 0);
        }
        self.step
    }

    /// Notes that so many sessions were read, and which is next.
    pub fn have_read(&mut self, sessions: usize, next: Option<SessionId>) {
        self.sessions = self.sessions.saturating_add(sessions as u32);
        self.step = Some(next.map_or(Step::Write(0), Step::Read));
    }

    pub fn have_written(&mut self, next: Option<usize>) {
        self.step = next.map(Step::Write);
    }
}
