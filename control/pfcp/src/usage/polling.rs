//! Reading a session's counters, and when to do so next.
//!
//! Workers only count. A session is read sooner the nearer it is to a threshold or quota, so the
//! cost follows the sessions that are about to report, not all that exist.

use std::time::Duration;

use kedge_core::usage::{Accounts, Totals};
use pipeline_spec::{CounterId, RuleId, Time};

use crate::rules::{Rules, Urr};
use crate::{Plane, Seid, session_id};

/// The least time between two readings of a session with traffic, and of one without.
const BUSY_POLL: Duration = Duration::from_millis(2);
const IDLE_POLL: Duration = Duration::from_millis(20);
/// The longest time between two readings, which is also how finely PFCP tells time.
const SLOW_POLL: Duration = Duration::from_secs(1);
/// The last two grow to this much for each polled session, which bounds the readings a second.
const SPACING: Duration = Duration::from_micros(50);
/// A record that lacks only the times of packets waits this long for each session of the node.
const SLOW_SAVING: Duration = Duration::from_millis(1);
/// The bytes a second that a session without an MBR is assumed not to exceed.
const FASTEST: u64 = 10_000_000_000 / 8;

pub struct Polling {
    last_poll: Time,
    /// What the PDRs have counted since the last poll.
    bytes: u64,
    /// The bytes a second between the last two polls.
    rate: u64,
    /// `None` once the session's inactivity has been reported.
    last_active: Option<Time>,
    /// A PDR whose downlink data is reported at that time.
    pub paging: Option<(Time, RuleId)>,
    /// Since when a URR has had a time that the store lacks.
    pub unsaved_since: Option<Time>,
}

impl Polling {
    pub fn new(now: Time) -> Self {
        Self {
            last_poll: now,
            bytes: 0,
            rate: 0,
            last_active: Some(now),
            paging: None,
            unsaved_since: None,
        }
    }

    pub fn restart_inactivity(&mut self, now: Time) {
        self.last_active = Some(now);
    }

    /// It says so once for each spell without traffic.
    pub fn has_become_inactive(&mut self, now: Time, timer: Option<Duration>) -> bool {
        let is_over = |last: &mut Time| timer.is_some_and(|time| *last + time <= now);
        self.last_active.take_if(is_over).is_some()
    }

    /// Whether the session's record is due to be written for the sake of the times in its URRs.
    /// Their volumes are safe in the accounts, so among many sessions it can wait.
    pub fn has_old_times(
        &self,
        now: Time,
        rules: &Rules,
        least: Duration,
        sessions: usize,
    ) -> bool {
        let spacing = if rules.measures_time() {
            SPACING
        } else {
            SLOW_SAVING
        };
        let wait = least.max(spacing * sessions as u32);
        self.unsaved_since.is_some_and(|since| since + wait <= now)
    }

    /// Puts what the PDRs have counted since the last time into the accounts of their URRs, which
    /// are among `urrs`, and brings those up to date.
    pub fn measure(&mut self, plane: &mut Plane, seid: Seid, rules: &mut Rules, urrs: &mut [Urr]) {
        let (now, mut has_gained) = (plane.now, false);
        let mut add = |accounts: &mut Accounts, urr: &mut Urr, traffic| {
            let total = accounts.add(urr.account(seid), urr.count.books.seen, traffic);
            has_gained |= urr.catch_up(now, total);
        };
        for at in 0..rules.pdrs.len() {
            let pdr = &mut rules.pdrs[at];
            let counter = (plane.core.pipeline()).usage(session_id(seid), CounterId(pdr.id.into()));
            let before = std::mem::replace(&mut pdr.counted, counter.unwrap_or_default());
            if pdr.counted == before {
                continue;
            }
            let pdr = &rules.pdrs[at];
            let way = rules.direction(pdr) as usize;
            let traffic = Totals::one_way(way, pdr.counted) - Totals::one_way(way, before);
            self.bytes += traffic.0[way].passed.bytes + traffic.0[way].dropped.bytes;
            self.last_active = Some(now);
            for &id in &pdr.urrs {
                if let Some(urr) = urrs.iter_mut().find(|urr| urr.id == id) {
                    add(&mut plane.core.usage, urr, traffic);
                }
            }
        }
        // An account also gains what an undone change gives back, and what another node hands over.
        urrs.iter_mut()
            .for_each(|urr| add(&mut plane.core.usage, urr, Totals::default()));
        if has_gained {
            self.unsaved_since.get_or_insert(now);
        }
    }

    pub fn update_rate(&mut self, now: Time) {
        let elapsed = (now - std::mem::replace(&mut self.last_poll, now)).max(BUSY_POLL);
        self.rate = (std::mem::take(&mut self.bytes) as f64 / elapsed.as_secs_f64()).ceil() as u64;
    }

    /// When the session is next polled, among so many that are.
    pub fn next(&self, now: Time, rules: &Rules, polled: usize) -> Option<Time> {
        let spread = SPACING * polled as u32;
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
                .map(|qer| qer.mbr[rules.direction(pdr) as usize] / 8);
            rates.filter(|&rate| rate > 0).min().unwrap_or(FASTEST)
        });
    of_pdrs.sum::<u64>().clamp(1, FASTEST)
}
