//! The sessions that pass the most, from sweeps over their counters. It costs nothing until
//! somebody asks.

use std::cmp::Reverse;
use std::time::Duration;

use kedge_model::{Serial, limits, proto};
use pipeline_spec::{SessionId, Time};

use super::Agent;
use crate::compile::{Way, counter};

/// Read in one turn, so that requests are not held up.
const TURN: usize = 1024;
/// A sweep is followed by a rest of so many times its length, and at least of [`SHORTEST_REST`].
const REST: u32 = 9;
const SHORTEST_REST: Duration = Duration::from_millis(100);
/// Readings are forgotten if nobody asks for this long.
const KEPT: Duration = Duration::from_secs(120);

#[derive(Default)]
pub struct Busiest {
    /// Of the last whole sweep.
    before: Option<Sweep>,
    current: Option<Sweep>,
    rest_until: Time,
    asked: Time,
}

#[derive(Default)]
struct Sweep {
    began: Time,
    next: Cursor,
    /// In the order of the ids: FPC's, and then PFCP's. Bytes are uplink and downlink.
    readings: Vec<(SessionId, Time, [u64; 2])>,
    /// In bit/s.
    leaders: Vec<(SessionId, [u64; 2])>,
}

#[derive(Clone, Copy)]
enum Cursor {
    Fpc(Serial),
    Pfcp(u64),
}

impl Default for Cursor {
    fn default() -> Self {
        Self::Fpc(0)
    }
}

impl Busiest {
    pub fn expire(&mut self, now: Time) {
        if now - self.asked > KEPT {
            (self.before, self.current) = (None, None);
        }
    }
}

impl Sweep {
    /// A session that this sweep did not meet has begun since.
    fn rates_since(&self, id: SessionId, now: Time, bytes: [u64; 2]) -> [u64; 2] {
        let found = self.readings.binary_search_by_key(&id, |(id, ..)| *id);
        let (_, then, old) = found.map_or((id, self.began, [0; 2]), |at| self.readings[at]);
        let seconds = (now - then).max(SHORTEST_REST).as_secs_f64();
        [0, 1].map(|way| (8.0 * bytes[way].saturating_sub(old[way]) as f64 / seconds) as u64)
    }
}

impl Agent {
    /// Takes one turn of a sweep. Call it until it gives the list.
    pub fn busiest(&mut self, now: Time) -> Option<proto::BusiestSessions> {
        self.busiest.asked = now;
        if now >= self.busiest.rest_until {
            let mut sweep = self.busiest.current.take().unwrap_or(Sweep {
                began: now,
                ..Sweep::default()
            });
            let (read, next) = self.read_volumes(sweep.next);
            for (id, bytes) in read {
                let before = self.busiest.before.as_ref();
                let rates = before.map_or([0; 2], |own| own.rates_since(id, now, bytes));
                sweep
                    .leaders
                    .extend((rates != [0; 2]).then_some((id, rates)));
                sweep.readings.push((id, now, bytes));
            }
            (sweep.leaders).sort_by_key(|(_, [up, down])| Reverse(up.saturating_add(*down)));
            sweep.leaders.truncate(limits::BUSIEST);
            if let Some(next) = next {
                self.busiest.current = Some(Sweep { next, ..sweep });
                return None;
            }
            let rest = (REST * (now - sweep.began)).clamp(SHORTEST_REST, KEPT / 4);
            (self.busiest.before, self.busiest.rest_until) = (Some(sweep), now + rest);
        }
        let leaders = self.busiest.before.iter().flat_map(|own| &own.leaders);
        let sessions = leaders.filter_map(|&(id, rates)| self.busy_session(id, rates));
        Some(proto::BusiestSessions {
            sessions: sessions.collect(),
        })
    }

    fn read_volumes(&self, from: Cursor) -> (Vec<(SessionId, [u64; 2])>, Option<Cursor>) {
        match (from, &self.pfcp) {
            (Cursor::Fpc(first), _) => {
                let mut serials = self.state.keys_from(first).map(|(serial, _)| serial);
                let read = serials.by_ref().take(TURN).filter_map(|serial| {
                    let (id, bearers) = (SessionId(serial), &self.sessions.get(&serial)?.bearers);
                    let bytes = Way::BOTH.map(|way| {
                        let counters = bearers.iter().map(|bearer| counter(bearer.slot, way));
                        let usage = counters.filter_map(|own| self.core.pipeline.usage(id, own));
                        usage.map(|usage| usage.passed.bytes).sum()
                    });
                    Some((id, bytes))
                });
                let read = read.collect();
                let next = serials.next().map_or(Cursor::Pfcp(0), Cursor::Fpc);
                (read, Some(next))
            }
            (Cursor::Pfcp(first), Some(pfcp)) => {
                let mut volumes = pfcp.volumes(&*self.core.pipeline, first);
                let read = volumes.by_ref().take(TURN).collect();
                let next = volumes.next().and_then(|(id, _)| pfcp.seid(id));
                (read, next.map(Cursor::Pfcp))
            }
            (Cursor::Pfcp(_), None) => (Vec::new(), None),
        }
    }

    /// `None` if it has gone.
    fn busy_session(&self, id: SessionId, rates: [u64; 2]) -> Option<proto::BusySession> {
        let pfcp = self.pfcp.as_deref();
        let (seid, key) = (pfcp.and_then(|own| own.seid(id)), self.state.key(id.0));
        let (mut prefixes, _) = match seid {
            Some(seid) => pfcp?.keys(seid)?,
            None => self.session_keys(id.0)?,
        };
        prefixes.sort_unstable();
        prefixes.dedup();
        Some(proto::BusySession {
            tenant_id: key.map(|key| key.tenant.to_string()),
            context_id: key.map(|key| key.id.to_string()),
            seid,
            prefixes: prefixes.iter().map(ToString::to_string).collect(),
            uplink_rate: rates[0],
            downlink_rate: rates[1],
        })
    }
}
