//! What a URR has measured (TS 29.244 §5.2.2).

use std::time::Duration;

use kedge_core::usage::{AccountId, Totals};
use pipeline_spec::{Time, Volume};
use serde::{Deserialize, Serialize};

use super::{Urr, because};
use crate::{Seid, session_id};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Spent {
    pub(super) bytes: [u64; 2],
    pub(super) time: Duration,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Measurement {
    /// The UR-SEQN of the next report.
    sequence: u32,
    /// The time of the last report, or of the start. `None` until the URR is in force.
    since: Option<Time>,
    /// What has been measured since then.
    pub(super) unreported: Spent,
    packets: [u64; 2],
    pub(super) first_and_last: Option<(Time, Time)>,
    pub(super) of_threshold: Spent,
    pub(super) of_quota: Spent,
    /// The time of the last packet, or else of the last grant.
    pub(super) last_active: Time,
    /// While time is being measured, up to when it has been added.
    pub(super) clock: Option<Time>,
    pub(super) next_period: Option<Time>,
    pub(super) expiry: Option<Time>,
    pub(super) is_flowing: bool,
    /// Whether a packet has come since the triggers were last checked.
    pub(super) has_news: bool,
    /// Whether there is no quota, so that packets are not forwarded.
    pub is_blocked: bool,
    /// Whether the lack of quota has triggered a report.
    pub(super) is_told: bool,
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
    pub(super) triggers: u32,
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

    /// Adds the time that has passed, as far as it is being measured.
    pub(super) fn tick(&mut self, now: Time) {
        let count = &mut self.count;
        if let Some(last) = count.clock {
            let stop = self.idle_time.map(|idle| count.last_active + idle);
            let end = stop.map_or(now, |stop| stop.min(now));
            count.spend(|spent| spent.time += end - last);
            count.clock = (end == now).then_some(now);
        }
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
