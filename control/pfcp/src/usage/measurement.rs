//! What a URR has measured, and when it must report (TS 29.244 §5.2.2).

use std::time::Duration;

use kedge_core::usage::{AccountId, Totals};
use pipeline_spec::{Time, Volume};
use serde::{Deserialize, Serialize};

use super::because;
use crate::rules::{Urr, Volumes, asks};
use crate::{Seid, session_id};

/// Traffic has stopped after this long without a packet, where the URR gives no time itself.
const STOP_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Spent {
    bytes: [u64; 2],
    time: Duration,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Measurement {
    /// The UR-SEQN of the next report.
    sequence: u32,
    /// The time of the last report, or of the start. `None` until the URR is in force.
    since: Option<Time>,
    /// What has been measured since then.
    unreported: Spent,
    packets: [u64; 2],
    first_and_last: Option<(Time, Time)>,
    of_threshold: Spent,
    of_quota: Spent,
    /// The time of the last packet, or else of the last grant.
    last_active: Time,
    /// While time is being measured, up to when it has been added.
    clock: Option<Time>,
    next_period: Option<Time>,
    expiry: Option<Time>,
    is_flowing: bool,
    /// Whether a packet has come since the triggers were last checked.
    has_news: bool,
    /// Whether there is no quota, so that packets are not forwarded.
    pub is_blocked: bool,
    /// Whether the lack of quota has triggered a report.
    is_told: bool,
    /// Format 1 lacks it.
    #[serde(default, skip_serializing_if = "Books::is_empty")]
    pub books: Books,
}

/// How a URR stands with its account and with its control plane.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Books {
    /// It tells the URR's account from those of the session's earlier URRs with the same id.
    pub serial: u32,
    /// How much of its account the URR has taken into its measurement.
    pub seen: Totals,
    /// What QoS enforcement has dropped since the last report, if the URR has MBQE.
    dropped: [Volume; 2],
    /// The triggers that have come up, and are not in a report yet.
    triggers: u32,
    /// Whether another URR reports the same traffic after QoS enforcement, as with free5GC.
    pub has_twin: bool,
}

impl Books {
    fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// What a URR has measured between two reports. Volumes are uplink and downlink.
pub struct Period {
    pub start: Time,
    pub passed: [Volume; 2],
    pub dropped: [Volume; 2],
    pub time: Duration,
    pub first_and_last: Option<(Time, Time)>,
}

impl Measurement {
    pub fn next_sequence(&mut self) -> u32 {
        let next = self.sequence.wrapping_add(1);
        std::mem::replace(&mut self.sequence, next)
    }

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

    /// Whether the request being served creates it.
    pub fn is_new(&self) -> bool {
        self.count.since.is_none()
    }

    pub fn account(&self, seid: Seid) -> AccountId {
        AccountId {
            owner: session_id(seid).0,
            rule: [self.id, self.count.books.serial],
        }
    }

    /// Measures what its account has gained, and says whether that is anything.
    pub fn catch_up(&mut self, now: Time, total: Totals) -> bool {
        let new = total - std::mem::replace(&mut self.count.books.seen, total);
        if new.is_zero() || self.is_paused {
            return false;
        }
        self.tick(now);
        let count = &mut self.count;
        (count.last_active, count.has_news) = (now, true);
        if !count.is_blocked {
            count.clock = Some(now);
        }
        for (way, usage) in new.0.into_iter().enumerate() {
            let counts_drops = self.is_before_qos && !count.is_blocked;
            if counts_drops {
                count.books.dropped[way] += usage.dropped;
            }
            // Thresholds and quotas follow the volume after QoS enforcement (§5.2.2.3.1).
            count.packets[way] += usage.passed.packets;
            count.spend(|spent| spent.bytes[way] += usage.passed.bytes);
            if usage.passed.packets > 0 || counts_drops && usage.dropped.packets > 0 {
                count.first_and_last.get_or_insert((now, now)).1 = now;
            }
        }
        true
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

    /// Gives what it has measured for a report with this trigger, and measures afresh.
    pub fn end_period(&mut self, now: Time, trigger: u32) -> Period {
        self.tick(now);
        let count = &mut self.count;
        let Spent { bytes, time } = std::mem::take(&mut count.unreported);
        let packets = std::mem::take(&mut count.packets);
        // The part of a second goes into the next report.
        count.unreported.time = Duration::new(0, time.subsec_nanos());
        // §5.2.2.3.1: a query does not put the next threshold off.
        if trigger != because::QUERY {
            count.of_threshold = count.unreported;
        }
        Period {
            start: count.since.replace(now).unwrap_or(now),
            passed: [0, 1].map(|way| Volume {
                packets: packets[way],
                bytes: bytes[way],
            }),
            dropped: std::mem::take(&mut count.books.dropped),
            time,
            first_and_last: count.first_and_last.take(),
        }
    }
}

fn when(holds: bool, trigger: u32) -> u32 {
    if holds { trigger } else { 0 }
}
