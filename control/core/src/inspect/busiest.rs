//! The sessions that pass the most, from sweeps over their counters. It costs nothing until
//! somebody asks.

use std::cmp::Reverse;
use std::time::Duration;

use kedge_model::{limits, proto};
use pipeline_spec::{SessionId, Time};

use super::{SessionKeys, Tables};
use crate::{Core, Protocol};

/// How many sessions are read in one turn, so that requests are not held up.
const TURN: usize = 1024;
/// A sweep is followed by a rest of so many times its length, and at least of [`SHORTEST_REST`].
const REST: u32 = 9;
const SHORTEST_REST: Duration = Duration::from_millis(100);
/// Readings are forgotten if nobody asks for this long.
const KEPT: Duration = Duration::from_secs(120);

#[derive(Default)]
pub struct Busiest {
    /// The readings of the last whole sweep.
    before: Option<Sweep>,
    current: Option<Sweep>,
    rest_until: Time,
    asked: Time,
}

#[derive(Default)]
struct Sweep {
    began: Time,
    /// The session to go on from.
    next: u64,
    /// In the order of the ids: FPC's, and then PFCP's. Bytes are uplink and downlink.
    readings: Vec<(SessionId, Time, [u64; 2])>,
    /// The busiest sessions so far, with their uplink and downlink rates in bit/s.
    leaders: Vec<(SessionId, [u64; 2])>,
}

impl Busiest {
    pub fn expire(&mut self, now: Time) {
        if now - self.asked > KEPT {
            (self.before, self.current) = (None, None);
        }
    }

    /// Takes one turn of a sweep. Call it until it gives the list.
    pub fn advance(
        &mut self,
        core: &Core,
        tables: Tables,
        now: Time,
    ) -> Option<proto::BusiestSessions> {
        self.asked = now;
        if now >= self.rest_until {
            let mut sweep = self.current.take().unwrap_or(Sweep {
                began: now,
                ..Sweep::default()
            });
            let (read, next) = read_volumes(core, tables, SessionId(sweep.next));
            for (id, bytes) in read {
                let before = self.before.as_ref();
                let rates = before.map_or([0; 2], |own| own.rates_since(id, now, bytes));
                sweep
                    .leaders
                    .extend((rates != [0; 2]).then_some((id, rates)));
                sweep.readings.push((id, now, bytes));
            }
            (sweep.leaders).sort_by_key(|(_, [up, down])| Reverse(up.saturating_add(*down)));
            sweep.leaders.truncate(limits::BUSIEST);
            if let Some(SessionId(next)) = next {
                self.current = Some(Sweep { next, ..sweep });
                return None;
            }
            let rest = (REST * (now - sweep.began)).clamp(SHORTEST_REST, KEPT / 4);
            (self.before, self.rest_until) = (Some(sweep), now + rest);
        }
        let leaders = self.before.iter().flat_map(|own| &own.leaders);
        let sessions = leaders.filter_map(|&(id, rates)| busy_session(core, tables, id, rates));
        Some(proto::BusiestSessions {
            sessions: sessions.collect(),
        })
    }
}

impl Sweep {
    /// A session's rates since this sweep read it. One that the sweep did not meet has begun since.
    fn rates_since(&self, id: SessionId, now: Time, bytes: [u64; 2]) -> [u64; 2] {
        let found = self.readings.binary_search_by_key(&id, |(id, ..)| *id);
        let (_, then, old) = found.map_or((id, self.began, [0; 2]), |at| self.readings[at]);
        let seconds = (now - then).max(SHORTEST_REST).as_secs_f64();
        [0, 1].map(|dir| (8.0 * bytes[dir].saturating_sub(old[dir]) as f64 / seconds) as u64)
    }
}

/// The bytes that some sessions from `first` on have passed, and the session to go on from.
fn read_volumes(
    core: &Core,
    tables: Tables,
    first: SessionId,
) -> (Vec<(SessionId, [u64; 2])>, Option<SessionId>) {
    let (protocol, first) = Protocol::of(first);
    let Some(table) = tables.of(protocol) else {
        return (Vec::new(), None);
    };
    let mut ids = table
        .numbers_from(first)
        .map(|number| protocol.session(number));
    let volumes = Vec::from_iter(ids.by_ref().take(TURN).filter_map(|id| {
        let mut bytes = [0; 2];
        for (dir, usage) in table.usage(core, id)? {
            bytes[dir as usize] += usage.passed.bytes;
        }
        Some((id, bytes))
    }));
    let other = (protocol == Protocol::Fpc).then(|| Protocol::Pfcp.session(0));
    (volumes, ids.next().or(other))
}

/// `None` if the session has ended.
fn busy_session(
    core: &Core,
    tables: Tables,
    id: SessionId,
    rates: [u64; 2],
) -> Option<proto::BusySession> {
    let (protocol, number) = Protocol::of(id);
    let SessionKeys {
        mut prefixes,
        context,
        ..
    } = tables.of(protocol)?.keys(core, number)?;
    prefixes.sort_unstable();
    prefixes.dedup();
    Some(proto::BusySession {
        tenant_id: context.as_ref().map(|key| key.tenant.to_string()),
        context_id: context.map(|key| key.id.to_string()),
        seid: (protocol == Protocol::Pfcp).then_some(number),
        prefixes: prefixes.iter().map(ToString::to_string).collect(),
        uplink_rate: rates[0],
        downlink_rate: rates[1],
    })
}
