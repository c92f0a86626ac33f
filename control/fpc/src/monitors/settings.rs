//! When a monitor reports.

use std::time::Duration;

use kedge_model::proto::{AdminState, EventType, Monitor};
use kedge_model::{Error, Result, limits};
use pipeline_spec::Time;

const INTERVAL: u32 = 100;
/// Over a shorter time a rate is mostly the spacing of bursts.
const RATE_INTERVAL: u32 = 1000;

#[derive(Clone, Debug, PartialEq)]
pub enum ReportMode {
    OnlyProbed,
    /// A period or time of zero: it reports at once, and is not registered.
    Once(EventType),
    Periodic(Duration),
    Threshold(Duration),
    Scheduled(Time),
    Events(Vec<EventType>),
}

fn period(milliseconds: u32, leaf: &str) -> Result<Duration> {
    if milliseconds < limits::MONITOR_PERIOD {
        let cause = format!(
            "{milliseconds} ms is below the limit of {} ms",
            limits::MONITOR_PERIOD
        );
        return Err(Error::invalid(cause).at(leaf));
    }
    Ok(Duration::from_millis(milliseconds.into()))
}

fn event(id: u32) -> Result<EventType> {
    let events = 1..EventType::LowThresholdCrossed as u32;
    let event = EventType::try_from(id as i32)
        .ok()
        .filter(|_| events.contains(&id));
    event.ok_or_else(|| {
        Error::invalid(format_args!(
            "{id} is not the id of an event that can be watched"
        ))
    })
}

impl ReportMode {
    /// Checks when a monitor is to report. `named` is the event that its target names, if any.
    pub fn of(config: &Monitor, named: Option<EventType>, now: Time) -> Result<Self> {
        let has_threshold = config.lo_thresh.or(config.hi_thresh).is_some();
        if config.interval.is_some() && !has_threshold {
            return Err(Error::invalid("only thresholds have one").at("kedge:interval"));
        }
        if let (Some(low), Some(high)) = (config.lo_thresh, config.hi_thresh)
            && low >= high
        {
            return Err(Error::invalid("it must be below hi-thresh").at("lo-thresh"));
        }
        let identities = config.event_identities.iter().map(|&number| number as u32);
        let events = identities
            .chain(config.event_ids.iter().copied())
            .map(event);
        let events = events.collect::<Result<Vec<_>>>()?;
        let time = config
            .report_time
            .map(|at| Time(0) + Duration::from_secs(at.into()));
        let mode = match (config.period, time) {
            (Some(0), _) => Self::Once(EventType::PeriodicReport),
            (Some(milliseconds), _) => Self::Periodic(period(milliseconds, "period")?),
            (_, Some(time)) if time <= now => Self::Once(EventType::ScheduledReport),
            (_, Some(time)) => Self::Scheduled(time),
            _ if has_threshold => {
                let usual = if config.per_second() {
                    RATE_INTERVAL
                } else {
                    INTERVAL
                };
                Self::Threshold(period(config.interval.unwrap_or(usual), "kedge:interval")?)
            }
            _ if !events.is_empty() => Self::Events(events),
            _ => Self::OnlyProbed,
        };
        if config.per_second() && mode.period().is_none() {
            let cause = "a rate needs a period or a threshold";
            return Err(Error::invalid(cause).at("kedge:per-second"));
        }
        match (named, mode) {
            (None, mode) => Ok(mode),
            (Some(event), Self::OnlyProbed) => Ok(Self::Events(vec![event])),
            (Some(event), Self::Events(events)) if events == [event] => Ok(Self::Events(events)),
            _ => Err(
                Error::invalid("an event is reported when it happens, and in no other way")
                    .at("target"),
            ),
        }
    }

    /// The mode that a monitor has in this admin state. A disabled one only answers probes.
    pub fn when(self, state: AdminState) -> Self {
        match state {
            AdminState::Disabled | AdminState::Virtual => Self::OnlyProbed,
            AdminState::Unspecified | AdminState::Enabled => self,
        }
    }

    pub fn first_turn(&self, now: Time) -> Option<Time> {
        match self {
            Self::Scheduled(time) => Some(*time),
            _ => self.period().map(|period| now + period),
        }
    }

    pub fn period(&self) -> Option<Duration> {
        match self {
            Self::Periodic(period) | Self::Threshold(period) => Some(*period),
            _ => None,
        }
    }

    pub fn wants(&self, event: EventType) -> bool {
        matches!(self, Self::Events(events) if events.contains(&event))
    }
}
