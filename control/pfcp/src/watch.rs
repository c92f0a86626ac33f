//! Reading a session's counters, and when to do so next.
//!
//! Workers only count. A session is read sooner the nearer it is to a threshold or quota, so the
//! cost follows the sessions that are about to report, not all that exist.

use std::time::Duration;

use pipeline_spec::{CounterId, Time, Usage, Volume};

use super::rules::{Rules, Urr};
use super::{Plane, Seid, session_id};

/// The least time between two readings of a session with traffic, and of one without.
const BUSY_POLL: Duration = Duration::from_millis(2);
const IDLE_POLL: Duration = Duration::from_millis(20);
/// The most, which is also how finely PFCP tells time.
const SLOW_POLL: Duration = Duration::from_secs(1);
/// The last two grow to this much for each watched session, which bounds the readings a second.
const SPACING: Duration = Duration::from_micros(50);
/// The bytes a second that a session without an MBR is assumed not to exceed.
const FASTEST: u64 = 10_000_000_000 / 8;

pub struct Watch {
    /// Its entry in the timers.
    pub due: Option<Time>,
    last_read: Time,
    /// In bytes a second, between the last two readings.
    rate: u64,
    /// `None` once its inactivity has been reported.
    pub last_active: Option<Time>,
    /// A PDR whose downlink data is reported at that time.
    pub paging: Option<(Time, u16)>,
    /// Since when it has had usage that the store lacks.
    pub unsaved_since: Option<Time>,
}

impl Watch {
    pub fn new(now: Time) -> Self {
        Self {
            due: None,
            last_read: now,
            rate: 0,
            last_active: Some(now),
            paging: None,
            unsaved_since: None,
        }
    }

    pub fn restart_inactivity(&mut self, now: Time) {
        self.last_active = Some(now);
    }

    /// Adds what the PDRs have counted since the last time to their URRs, which are among `urrs`.
    pub fn collect(&mut self, plane: &Plane, seid: Seid, rules: &mut Rules, urrs: &mut [Urr]) {
        let mut bytes = 0;
        for at in 0..rules.pdrs.len() {
            let (id, counted) = (rules.pdrs[at].id, rules.pdrs[at].counted);
            let usage = plane.pipeline.usage(session_id(seid), CounterId(id.into()));
            let usage = usage.unwrap_or_default();
            rules.pdrs[at].counted = usage;
            let since = |now: Volume, before: Volume| Volume {
                packets: now.packets.saturating_sub(before.packets),
                bytes: now.bytes.saturating_sub(before.bytes),
            };
            let new = Usage {
                passed: since(usage.passed, counted.passed),
                dropped: since(usage.dropped, counted.dropped),
            };
            if new == Usage::default() {
                continue;
            }
            bytes += new.passed.bytes + new.dropped.bytes;
            self.last_active = Some(plane.now);
            self.unsaved_since.get_or_insert(self.last_read);
            let (pdr, way) = (&rules.pdrs[at], rules.way(&rules.pdrs[at]));
            for &id in &pdr.urrs {
                if let Some(urr) = urrs.iter_mut().find(|urr| urr.id == id) {
                    urr.add(plane.now, way, new);
                }
            }
        }
        let elapsed = (plane.now - self.last_read).max(BUSY_POLL);
        self.rate = (bytes as f64 / elapsed.as_secs_f64()).ceil() as u64;
        self.last_read = plane.now;
    }

    pub fn next(&self, now: Time, rules: &Rules, watched: usize) -> Option<Time> {
        let spread = SPACING * watched as u32;
        let (idle, slow) = (IDLE_POLL.max(spread), SLOW_POLL.max(spread));
        let left = rules.urrs.iter().filter_map(Urr::bytes_left).min();
        let wait = left.map_or(slow, |left| {
            let at = |rate: u64| Duration::from_secs_f64((left as f64 / rate as f64).min(1e6));
            let at_fastest = at(fastest(rules)).clamp(idle, slow);
            match self.rate {
                0 => at_fastest,
                rate => at(rate.saturating_mul(2)).clamp(BUSY_POLL, at_fastest),
            }
        });
        let is_read = !rules.urrs.is_empty() || rules.inactivity.is_some();
        let inactive = self
            .last_active
            .zip(rules.inactivity)
            .map(|(last, time)| last + time);
        let timers = rules.urrs.iter().map(|urr| urr.next_timer(now));
        let own = [
            is_read.then(|| now + wait),
            inactive,
            self.paging.map(|(at, _)| at),
        ];
        let soonest = timers.chain(own).flatten().min();
        soonest.map(|at| at.max(now + BUSY_POLL))
    }
}

/// The bytes a second that the session's MBRs let through.
fn fastest(rules: &Rules) -> u64 {
    let of_pdrs = rules
        .pdrs
        .iter()
        .filter(|pdr| !pdr.urrs.is_empty())
        .map(|pdr| {
            let rates = rules
                .qers(pdr)
                .map(|qer| qer.mbr[rules.way(pdr) as usize] / 8);
            rates.filter(|&rate| rate > 0).min().unwrap_or(FASTEST)
        });
    of_pdrs.sum::<u64>().clamp(1, FASTEST)
}
