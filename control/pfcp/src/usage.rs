//! What a URR has measured, and when it must report (TS 29.244 §5.2.2).

use std::time::Duration;

use pipeline_spec::{Time, Usage, Volume};
use serde::{Deserialize, Serialize};

use super::rules::{Urr, Volumes, Way, asks};
use super::wire::{IeType, Writer, timestamp};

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
    pub const VALIDITY: u32 = 1 << 19;
}

/// Traffic has stopped after this long without a packet, where the URR gives no time itself.
const STOP_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Spent {
    bytes: [u64; 2],
    time: Duration,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Count {
    sequence: u32,
    /// The last report, or the start. `None` until the URR is in force.
    since: Option<Time>,
    /// Since then.
    unreported: Spent,
    packets: [u64; 2],
    first_and_last: Option<(Time, Time)>,
    of_threshold: Spent,
    of_quota: Spent,
    /// The last packet, or else the last grant.
    last_active: Time,
    /// While time is being measured, up to when it has been added.
    clock: Option<Time>,
    next_period: Option<Time>,
    expiry: Option<Time>,
    is_flowing: bool,
    /// A packet has come since the triggers were last looked at.
    has_news: bool,
    /// There is no quota, so packets are not forwarded.
    pub is_blocked: bool,
    /// The control plane knows that.
    is_told: bool,
}

impl Count {
    fn spend(&mut self, add: impl Fn(&mut Spent)) {
        [
            &mut self.unreported,
            &mut self.of_threshold,
            &mut self.of_quota,
        ]
        .into_iter()
        .for_each(add);
    }
}

impl Urr {
    /// Lets packets flow again, or stops them, as the quota in the request being served says.
    pub fn review_quota(&mut self) {
        let renewed = self.renewed;
        if renewed.volume_quota || renewed.time_quota || renewed.validity {
            let mut spent = self.count.of_quota;
            if renewed.volume_quota {
                spent.bytes = [0; 2];
            }
            if renewed.time_quota {
                spent.time = Duration::ZERO;
            }
            (self.count.is_blocked, self.count.is_told) = (self.used_up(spent) != 0, false);
        }
    }

    /// Starts what the request has set. New limits apply to the usage that is not yet reported
    /// (§5.2.2.3.1).
    pub fn start(&mut self, now: Time) {
        self.tick(now);
        let (renewed, count) = (std::mem::take(&mut self.renewed), &mut self.count);
        let is_granted = renewed.volume_quota || renewed.time_quota || renewed.validity;
        if is_granted || count.since.is_none() {
            count.expiry = self.validity.map(|validity| now + validity);
            count.last_active = now;
        }
        count.since.get_or_insert(now);
        if renewed.period {
            count.next_period = self.period.map(|period| now + period);
        }
        for (spent, volume, time) in [
            (
                &mut count.of_threshold,
                renewed.volume_threshold,
                renewed.time_threshold,
            ),
            (
                &mut count.of_quota,
                renewed.volume_quota,
                renewed.time_quota,
            ),
        ] {
            spent.bytes = if volume {
                count.unreported.bytes
            } else {
                spent.bytes
            };
            spent.time = if time {
                count.unreported.time
            } else {
                spent.time
            };
        }
        if self.is_paused || count.is_blocked {
            count.clock = None;
        } else if self.starts_at_once && count.clock.is_none() {
            (count.clock, count.last_active) = (Some(now), now);
        }
    }

    /// Adds what one of its PDRs has counted since the last time, which is at least one packet.
    pub fn add(&mut self, now: Time, way: Way, usage: Usage) {
        if self.is_paused {
            return;
        }
        self.tick(now);
        let (count, mut volume) = (&mut self.count, usage.passed);
        (count.last_active, count.has_news) = (now, true);
        if !count.is_blocked {
            count.clock = Some(now);
            if self.is_before_qos {
                volume += usage.dropped;
            }
        }
        if volume != Volume::default() {
            count.packets[way as usize] += volume.packets;
            count.spend(|spent| spent.bytes[way as usize] += volume.bytes);
            count.first_and_last.get_or_insert((now, now)).1 = now;
        }
    }

    fn tick(&mut self, now: Time) {
        let count = &mut self.count;
        if let Some(last) = count.clock {
            let stop = self.idle_time.map(|idle| count.last_active + idle);
            let end = stop.map_or(now, |stop| stop.min(now));
            count.spend(|spent| spent.time += end - last);
            count.clock = (end == now).then_some(now);
        }
    }

    fn used_up(&self, spent: Spent) -> u32 {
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

    /// The triggers for which it must report now. It may run out of quota here.
    pub fn due(&mut self, now: Time) -> u32 {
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
        due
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

    /// The content of a Usage Report. Measuring starts afresh.
    pub fn report(&mut self, now: Time, trigger: u32) -> Writer {
        self.tick(now);
        let (count, mut report) = (&mut self.count, Writer::default());
        report
            .u32(IeType::UrrId, self.id)
            .u32(IeType::UrSeqn, count.sequence)
            .ie(IeType::UsageReportTrigger, &trigger.to_le_bytes()[..3]);
        count.sequence = count.sequence.wrapping_add(1);
        // §7.5.8.3: a report of the start or the stop of traffic has no measurement.
        if trigger & !(because::START | because::STOP) == 0 {
            return report;
        }
        report
            .u32(
                IeType::StartTime,
                timestamp(count.since.replace(now).unwrap_or(now)),
            )
            .u32(IeType::EndTime, timestamp(now));
        let Spent { bytes, time } = std::mem::take(&mut count.unreported);
        let packets = std::mem::take(&mut count.packets);
        if self.measures_volume {
            let (flags, pairs) = if self.counts_packets {
                (0x3f, 2)
            } else {
                (7, 1)
            };
            let pairs = [bytes, packets].into_iter().take(pairs);
            let numbers = pairs.flat_map(|[up, down]| [up + down, up, down]);
            report.with(IeType::VolumeMeasurement, |ie| {
                numbers.fold(ie.bytes(&[flags]), |ie, own| ie.bytes(&own.to_be_bytes()))
            });
        }
        if self.measures_time {
            report.u32(IeType::DurationMeasurement, time.as_secs() as u32);
        }
        // The part of a second goes into the next report.
        count.unreported.time = Duration::new(0, time.subsec_nanos());
        if let Some((first, last)) = count.first_and_last.take() {
            report
                .u32(IeType::TimeOfFirstPacket, timestamp(first))
                .u32(IeType::TimeOfLastPacket, timestamp(last));
        }
        // §5.2.2.3.1: a query does not put the next threshold off.
        if trigger != because::QUERY {
            count.of_threshold = count.unreported;
        }
        report
    }
}

fn when(holds: bool, trigger: u32) -> u32 {
    if holds { trigger } else { 0 }
}

/// The reports of the URRs to which `trigger` gives any, and of those that are linked to them or
/// to one that has been `reported`.
pub fn reports(
    urrs: &mut [Urr],
    now: Time,
    mut reported: Vec<u32>,
    mut trigger: impl FnMut(&mut Urr) -> u32,
) -> Vec<Writer> {
    let mut reports = Vec::new();
    for urr in urrs.iter_mut() {
        let trigger = trigger(urr);
        if trigger != 0 {
            reports.push(urr.report(now, trigger));
            reported.push(urr.id);
        }
    }
    while let Some(urr) = urrs.iter_mut().find(|urr| {
        urr.asks(asks::LINKED)
            && !reported.contains(&urr.id)
            && urr.linked.iter().any(|id| reported.contains(id))
    }) {
        reports.push(urr.report(now, because::LINKED));
        reported.push(urr.id);
    }
    reports
}
