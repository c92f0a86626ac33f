//! When a URR must report (TS 29.244 §5.2.2.3.1).

use std::time::Duration;

use pipeline_spec::Time;

use super::measurement::Spent;
use super::{Urr, Volumes, asks};

/// The Usage Report Trigger (§8.2.41).
pub mod because {
    pub const PERIOD: u32 = 1;
    pub const VOLUME_THRESHOLD: u32 = 1 << 1;
    pub const TIME_THRESHOLD: u32 = 1 << 2;
    pub const HOLDING_TIME: u32 = 1 << 3;
    pub const START: u32 = 1 << 4;
    pub const STOP: u32 = 1 << 5;
    pub const QUERY: u32 = 1 << 7;
    pub const VOLUME_QUOTA: u32 = 1 << 8;
    pub const TIME_QUOTA: u32 = 1 << 9;
    pub const LINKED: u32 = 1 << 10;
    pub const TERMINATION: u32 = 1 << 11;
    pub const TERMINATION_BY_NODE: u32 = 1 << 17;
    pub const VALIDITY: u32 = 1 << 19;
}

/// Traffic has stopped after this long without a packet, where the URR gives no time itself.
const STOP_TIME: Duration = Duration::from_secs(10);

impl Urr {
    /// The triggers of the quotas that so much usage exhausts.
    pub(super) fn used_up(&self, spent: Spent) -> u32 {
        let volume = self.volume_quota.left(spent.bytes) == Some(0);
        let time = self.time_quota.is_some_and(|quota| spent.time >= quota);
        when(volume, because::VOLUME_QUOTA) | when(time, because::TIME_QUOTA)
    }

    fn thresholds(&self) -> (Volumes, Option<Duration>) {
        let volume = self
            .asks(asks::VOLUME_THRESHOLD)
            .then_some(self.volume_threshold);
        let time = (self.time_threshold).filter(|_| self.asks(asks::TIME_THRESHOLD));
        (volume.unwrap_or_default(), time)
    }

    /// When the period ends, the traffic counts as stopped, the quota has been held too long, and
    /// the quota expires.
    fn timers(&self) -> [Option<Time>; 4] {
        let count = &self.count;
        let stop = count.last_active + self.idle_time.unwrap_or(STOP_TIME);
        let held = self.holding_time.map(|time| count.last_active + time);
        [
            count.next_period.filter(|_| self.asks(asks::PERIOD)),
            (count.is_flowing && self.asks(asks::STOP)).then_some(stop),
            held.filter(|_| !count.is_blocked && self.asks(asks::HOLDING_TIME)),
            count.expiry.filter(|_| !count.is_blocked),
        ]
    }

    /// Notes the triggers for which it must report. It may run out of quota here.
    pub fn check_triggers(&mut self, now: Time) {
        self.tick(now);
        let timers = self.timers().map(|at| at.is_some_and(|at| at <= now));
        let [period_ends, stops, is_held, expires] = timers;
        let (volume, time) = self.thresholds();
        let (spent, has_news) = (self.count.of_threshold, self.count.has_news);
        let starts = has_news && !self.count.is_flowing;
        let mut due = when(period_ends && !self.is_paused, because::PERIOD)
            | when(
                volume.left(spent.bytes) == Some(0),
                because::VOLUME_THRESHOLD,
            )
            | when(
                time.is_some_and(|time| spent.time >= time),
                because::TIME_THRESHOLD,
            )
            | when(starts && self.asks(asks::START), because::START)
            | when(stops, because::STOP);
        let ends = self.used_up(self.count.of_quota)
            | when(is_held, because::HOLDING_TIME)
            | when(expires, because::VALIDITY);

        let count = &mut self.count;
        (count.is_flowing, count.has_news) = ((count.is_flowing || has_news) && !stops, false);
        if let (true, Some(end), Some(period)) = (period_ends, count.next_period, self.period) {
            count.next_period = Some(if end + period > now { end } else { now } + period);
        }
        // A quota that was zero from the start is reported once there is traffic for it.
        if ends != 0 && !count.is_told && (has_news || !count.is_blocked) {
            due |= if count.is_blocked && due != 0 {
                0
            } else {
                ends
            };
            (count.is_blocked, count.is_told, count.clock) = (true, true, None);
            count.is_flowing &= !is_held;
        }
        count.books.triggers |= due;
        // The report may have to wait, and the next threshold counts from here meanwhile.
        if due & (because::VOLUME_THRESHOLD | because::TIME_THRESHOLD) != 0 {
            count.of_threshold = Spent::default();
        }
    }

    /// Triggers a last report if it has anything to tell.
    pub fn terminate(&mut self, now: Time) {
        self.tick(now);
        let count = &mut self.count;
        if count.first_and_last.is_some()
            || self.measures_time && count.unreported.time.as_secs() > 0
        {
            count.books.triggers |= because::TERMINATION_BY_NODE;
        }
    }

    pub fn owes_report(&self) -> bool {
        self.count.books.triggers != 0
    }

    pub fn take_triggers(&mut self) -> u32 {
        std::mem::take(&mut self.count.books.triggers)
    }

    /// When a trigger is next due if no packet comes.
    pub fn next_timer(&self, now: Time) -> Option<Time> {
        let count = &self.count;
        let limits = [
            (self.thresholds().1, count.of_threshold),
            (self.time_quota, count.of_quota),
        ];
        let reached = limits.map(|(limit, spent)| {
            let left = limit?.saturating_sub(spent.time);
            count.clock.map(|_| now + left)
        });
        self.timers().into_iter().chain(reached).flatten().min()
    }

    /// How many more bytes make a trigger due.
    pub fn bytes_left(&self) -> Option<u64> {
        let count = &self.count;
        let awaits_start = self.asks(asks::START) && !count.is_flowing;
        let awaits_packet = awaits_start || count.is_blocked && !count.is_told;
        let quota = self.volume_quota.left(count.of_quota.bytes);
        let left = [
            self.thresholds().0.left(count.of_threshold.bytes),
            quota.filter(|_| !count.is_blocked),
            awaits_packet.then_some(1),
        ];
        left.into_iter().flatten().min()
    }
}

fn when(holds: bool, trigger: u32) -> u32 {
    if holds { trigger } else { 0 }
}
