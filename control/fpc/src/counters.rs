//! Contexts' counters across a restart or a failover.

use std::time::Duration;

use foldhash::HashMap;
use kedge_core::Core;
use kedge_core::store::Class;
use kedge_model::proto::MonitorReport;
use kedge_model::{Direction, Serial, limits};
use pipeline_spec::{SessionId, Time, Usage, Volume};
use prost::Message;
use serde_bytes::ByteBuf;

use crate::compile::counter;
use crate::installed::Installed;
use crate::state::State;

/// A sweep takes this long for each entity at least, which bounds its cost.
const SPACING: Duration = Duration::from_micros(50);
const AT_ONCE: usize = 1024;

#[derive(Default)]
pub struct Counters {
    /// How often all counters are stored.
    pub interval: Duration,
    pub fetched: Fetched,
    /// What to add to the data plane's counts, modulo their range.
    carried: HashMap<Serial, [Usage; 2]>,
    /// The sweep's next entity, when it is due, and when the sweep began.
    next: Serial,
    due: Time,
    began: Time,
}

fn combine(a: [Usage; 2], b: [Usage; 2], each: fn(u64, u64) -> u64) -> [Usage; 2] {
    let volume = |a: Volume, b: Volume| Volume {
        packets: each(a.packets, b.packets),
        bytes: each(a.bytes, b.bytes),
    };
    [0, 1].map(|way| Usage {
        passed: volume(a[way].passed, b[way].passed),
        dropped: volume(a[way].dropped, b[way].dropped),
    })
}

impl Counters {
    /// What the context `serial` has counted as the bearer in `slot` of a session, uplink first.
    pub fn read(&self, core: &Core, session: SessionId, serial: Serial, slot: u32) -> [Usage; 2] {
        let usage = |way| core.pipeline().usage(session, counter(slot, way));
        let own = Direction::BOTH.map(|way| usage(way).unwrap_or_default());
        let carried = self.carried.get(&serial);
        carried.map_or(own, |carried| combine(own, *carried, u64::wrapping_add))
    }

    pub fn forget(&mut self, serial: Serial) {
        self.carried.remove(&serial);
    }

    /// Raises a context's counters from `known` to `stored`. They never go back, which they would
    /// if a checkpoint was undone.
    pub fn restore(&mut self, serial: Serial, stored: [Usage; 2], known: [Usage; 2]) {
        let missing = combine(stored, known, u64::saturating_sub);
        let carried = self.carried.entry(serial).or_default();
        *carried = combine(*carried, missing, u64::wrapping_add);
    }

    /// Has the counters of some more contexts stored, if it is time.
    pub fn sweep(&mut self, core: &mut Core, state: &State, installed: &Installed, now: Time) {
        if !core.journal.is_on || !core.rights.own || core.rights.is_refusing || now < self.due {
            return;
        }
        if self.next == 0 {
            self.began = now;
        }
        let mut serials = state.keys_from(self.next).map(|(serial, _)| serial);
        self.mark(core, installed, serials.by_ref().take(AT_ONCE));
        (self.next, self.due) = match serials.next() {
            Some(next) => (next, now + SPACING * AT_ONCE as u32),
            None => (0, self.began + self.interval),
        };
    }

    /// Has the counters of these sessions stored, unless they are zero.
    pub fn mark(
        &self,
        core: &mut Core,
        installed: &Installed,
        serials: impl Iterator<Item = Serial>,
    ) {
        for session in serials {
            let bearers = installed.sessions.get(&session).into_iter();
            for bearer in bearers.flat_map(|own| &own.bearers) {
                let usage = self.read(core, SessionId(session), bearer.serial, bearer.slot);
                if usage != <[Usage; 2]>::default() {
                    core.journal.mark(Class::Usage.slot(bearer.serial));
                }
            }
        }
    }
}

/// What other nodes of a cluster have counted, for a request that is about to read it.
#[derive(Default)]
pub struct Fetched {
    usage: HashMap<Serial, [Usage; 2]>,
    readings: HashMap<u64, MonitorReport>,
    until: Time,
}

impl Fetched {
    pub fn keep(
        &mut self,
        now: Time,
        usage: Vec<(Serial, [Usage; 2])>,
        readings: Vec<(u64, ByteBuf)>,
    ) {
        let decoded =
            |(number, bytes): (_, ByteBuf)| Some((number, MonitorReport::decode(&bytes[..]).ok()?));
        self.usage.extend(usage);
        self.readings
            .extend(readings.into_iter().filter_map(decoded));
        self.until = now + 2 * limits::ANSWER_TIME;
    }

    pub fn usage(&self, context: Serial) -> Option<[Usage; 2]> {
        self.usage.get(&context).copied()
    }

    pub fn reading(&self, monitor: u64) -> Option<MonitorReport> {
        self.readings.get(&monitor).cloned()
    }

    /// Forgets older answers about what is being asked again.
    pub fn forget(&mut self, contexts: &[Serial], monitors: &[u64]) {
        contexts.iter().for_each(|own| _ = self.usage.remove(own));
        monitors
            .iter()
            .for_each(|own| _ = self.readings.remove(own));
    }

    pub fn expire(&mut self, now: Time) {
        if self.until <= now && !(self.usage.is_empty() && self.readings.is_empty()) {
            *self = Self::default();
        }
    }
}
