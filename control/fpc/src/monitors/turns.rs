//! Reports that the clock causes: periodic, scheduled, and of thresholds.

use std::collections::BTreeSet;
use std::time::Duration;

use kedge_model::proto::notification::Kind;
use kedge_model::proto::{EventType, MonitorNotify, MonitorReport};
use kedge_model::{Id, limits};
use pipeline_spec::Time;

use super::stored::reader_elsewhere;
use super::{Entry, Monitors, Number, ReportMode};
use crate::monitors::send_report;
use crate::notifications::Notifications;
use crate::record::Owner;
use crate::view::View;

/// Readings in one go. More wait until the requests that have come have had their turn.
const READINGS_AT_ONCE: usize = 2048;
const SECOND: Duration = Duration::from_secs(1);

/// Where a value was at the last comparison.
#[derive(Clone, Copy, PartialEq)]
pub enum Level {
    Low,
    Between,
    High,
}

/// What a tenant's monitors have read in the present second.
#[derive(Default)]
pub struct ReadingBudget {
    until: Time,
    spent: usize,
    /// Whether a monitor has missed its turn in this second.
    is_short: bool,
    /// Monitors that have been put off since the last reading.
    waiting: u64,
    /// The clients that have been told of a suspension.
    suspended: BTreeSet<Id>,
}

impl Entry {
    pub(super) fn report(
        &self,
        now: Time,
        trigger: EventType,
        reading: MonitorReport,
    ) -> MonitorReport {
        MonitorReport {
            monitor_id: self.config.monitor_id.clone(),
            target: self.config.target.clone(),
            trigger: Some(trigger as u32),
            event: Some(trigger.into()),
            time: Some((now - Time(0)).as_millis() as u64),
            value: if self.config.per_second() {
                Some(self.rate)
            } else {
                reading.value
            },
            ..reading
        }
    }

    /// The threshold that `value` has newly reached.
    pub(super) fn cross(&mut self, value: Option<u64>) -> Option<EventType> {
        let (value, config) = (value?, &self.config);
        let (level, trigger) = if config.hi_thresh.is_some_and(|high| value >= high) {
            (Level::High, Some(EventType::HighThresholdCrossed))
        } else if config.lo_thresh.is_some_and(|low| value <= low) {
            (Level::Low, Some(EventType::LowThresholdCrossed))
        } else {
            (Level::Between, None)
        };
        let before = std::mem::replace(&mut self.level, level);
        trigger.filter(|_| before != level)
    }

    /// Takes in a reading, and returns the value that counts: itself, or the rate up to it.
    fn measure(&mut self, now: Time, value: Option<u64>) -> Option<u64> {
        if !self.config.per_second() {
            return value;
        }
        let (then, before) = std::mem::replace(&mut self.last, (now, value?));
        let growth = u128::from(value?.saturating_sub(before));
        let rate = (growth * SECOND.as_nanos()).checked_div((now - then).as_nanos())?;
        self.rate = rate.try_into().unwrap_or(u64::MAX);
        Some(self.rate)
    }
}

impl Monitors {
    /// From now on each periodic or threshold monitor has one more turn, so that the deadlines end.
    pub fn wind_down(&mut self) {
        self.is_winding_down = true;
    }

    pub fn run_monitors(&mut self, view: View, out: &mut Notifications, now: Time) {
        self.end_with_sessions(view, out, now);
        let mut spent = 0;
        while spent < READINGS_AT_ONCE {
            let firsts = [&self.scheduled, &self.turns].map(BTreeSet::first);
            match firsts.into_iter().flatten().min() {
                Some(&(due, number)) if due <= now => {
                    spent += self.take_turn(view, out, now, due, number)
                }
                _ => return,
            }
        }
    }

    /// Reads one monitor that is due, and reports if it should. Returns how many readings that
    /// took.
    fn take_turn(
        &mut self,
        view: View,
        out: &mut Notifications,
        now: Time,
        due: Time,
        number: Number,
    ) -> usize {
        let entry = &self.entries[&number];
        let owner = entry.owner.clone();
        // The end of a scheduled monitor must be stored, or it would report again.
        let cannot_end = entry.mode.period().is_none() && view.core.rights.is_refusing;
        if cannot_end || reader_elsewhere(view, entry).is_some() {
            let wait = entry.mode.period().unwrap_or(SECOND).max(SECOND);
            self.set_due(number, Some(now + wait));
            return 1;
        }
        let Some(period) = entry.mode.period() else {
            let (reading, cost) = self.reading(view, &owner, &entry.target);
            let report = entry.report(now, EventType::ScheduledReport, reading);
            self.end(number);
            send_report(out, now, &owner, report);
            return cost;
        };
        if let Some(renewal) = self.wait_for_budget(out, now, &owner) {
            self.set_due(number, Some(renewal));
            return 1;
        }
        // Turns that were missed are not made up for, and the rest keep their rhythm.
        let late = (now - due).as_nanos() % period.as_nanos();
        let next = now + (period - Duration::from_nanos(late as u64));
        self.set_due(number, (!self.is_winding_down).then_some(next));

        let (reading, cost) = self.reading(view, &owner, &self.entries[&number].target);
        self.budgets.entry(owner.tenant.clone()).or_default().spent += cost;
        let report = self.entries.get_mut(&number).and_then(|entry| {
            let value = entry.measure(now, reading.value);
            let trigger = match entry.mode {
                ReportMode::Threshold(_) => entry.cross(value)?,
                _ => EventType::PeriodicReport,
            };
            Some(entry.report(now, trigger, reading))
        });
        if let Some(report) = report {
            send_report(out, now, &owner, report);
        }
        cost
    }

    /// When to try again, if the tenant has used up this second's readings (§5.1.2). Monitors that
    /// wait are first in line then, so all have their turns, only less often.
    fn wait_for_budget(
        &mut self,
        out: &mut Notifications,
        now: Time,
        owner: &Owner,
    ) -> Option<Time> {
        let budget = self.budgets.entry(owner.tenant.clone()).or_default();
        let mut resumed = BTreeSet::new();
        if now >= budget.until {
            if !std::mem::take(&mut budget.is_short) {
                resumed = std::mem::take(&mut budget.suspended);
            }
            budget.spent = budget.spent.saturating_sub(limits::MONITOR_READINGS);
            budget.until = now + SECOND;
        }
        let is_spent = budget.spent >= limits::MONITOR_READINGS;
        budget.is_short |= is_spent;
        let is_news = is_spent && budget.suspended.insert(owner.client.clone());
        // Each a little later than the one before, which keeps them in their order.
        budget.waiting = if is_spent { budget.waiting + 1 } else { 0 };
        let renewal = budget.until + Duration::from_nanos(budget.waiting);
        for client in resumed {
            let note = MonitorNotify {
                monitoring_resumed: Some(true),
                ..MonitorNotify::default()
            };
            out.send(now, Some(&owner.tenant), Some(&client), Kind::Notify(note));
        }
        if is_news {
            let note = MonitorNotify {
                monitoring_suspended: Some(true),
                suspension_note: Some(format!(
                    "the tenant's monitors need more than {} readings a second",
                    limits::MONITOR_READINGS
                )),
                ..MonitorNotify::default()
            };
            out.send(
                now,
                Some(&owner.tenant),
                Some(&owner.client),
                Kind::Notify(note),
            );
        }
        is_spent.then_some(renewal)
    }
}
