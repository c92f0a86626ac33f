//! Contexts' counters across a restart or a failover.

use std::time::Duration;

use foldhash::HashMap;
use kedge_core::store::Class;
use kedge_model::{Key, Serial};
use kedge_pfcp::Pfcp;
use pipeline_spec::{SessionId, Time, Usage, Volume};

use crate::agent::Agent;
use crate::compile::{Way, counter};
use crate::record::Record;

/// A sweep takes this long for each entity at least, which bounds its cost.
const SPACING: Duration = Duration::from_micros(50);
const AT_ONCE: usize = 1024;

#[derive(Default)]
pub struct Checkpoints {
    pub interval: Duration,
    /// What to add to the data plane's counts, modulo their range.
    carried: HashMap<Serial, [Usage; 2]>,
    /// The sweep's next entity, when it is due, and when the sweep began.
    next: Serial,
    due: Time,
    began: Time,
}

impl Checkpoints {
    pub fn forget(&mut self, serial: Serial) {
        self.carried.remove(&serial);
    }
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

impl Agent {
    pub(in crate::agent) fn bearer_usage(
        &self,
        session: SessionId,
        serial: Serial,
        slot: u32,
    ) -> [Usage; 2] {
        let own = Way::BOTH.map(|way| {
            self.core
                .pipeline
                .usage(session, counter(slot, way))
                .unwrap_or_default()
        });
        let carried = self.stored.checkpoints.carried.get(&serial);
        carried.map_or(own, |carried| combine(own, *carried, u64::wrapping_add))
    }

    /// `None` unless the data plane has the context.
    pub(in crate::agent) fn usage(&self, key: &Key) -> Option<[Usage; 2]> {
        let (serial, session) = (self.state.record(key)?.serial, self.session_of(key)?);
        let slot = self.sessions.get(&session)?.bearer(serial)?.slot;
        Some(self.bearer_usage(SessionId(session), serial, slot))
    }

    pub(super) fn usage_record(&mut self, serial: Serial) -> Option<Record> {
        let usage = self.state.key(serial).and_then(|key| self.usage(key));
        if usage.is_none() {
            self.stored.checkpoints.forget(serial);
        }
        usage
            .filter(|usage| *usage != <[Usage; 2]>::default())
            .map(Record::Usage)
    }

    pub(super) fn adopt_usage(&mut self, serial: Serial, stored: [Usage; 2]) {
        let Some(key) = self.state.key(serial) else {
            // Its context was deleted while this DPN had no active node.
            return self.core.journal.mark(Class::Usage.slot(serial));
        };
        // Counts never go back, which they would if a checkpoint was undone.
        let known = self.usage(key).unwrap_or_default();
        let missing = combine(stored, known, u64::saturating_sub);
        let carried = self.stored.checkpoints.carried.entry(serial).or_default();
        *carried = combine(*carried, missing, u64::wrapping_add);
    }

    /// Has the counters of some more contexts stored, if it is time.
    pub(in crate::agent) fn sweep_usage(&mut self, now: Time) {
        let (rights, sweep) = (self.stored.rights, &mut self.stored.checkpoints);
        if !self.core.journal.is_on || !rights.own || rights.is_refusing || now < sweep.due {
            return;
        }
        if sweep.next == 0 {
            sweep.began = now;
        }
        let (first, began, interval) = (sweep.next, sweep.began, sweep.interval);
        let next = self.mark_usage(first, AT_ONCE);
        let sweep = &mut self.stored.checkpoints;
        (sweep.next, sweep.due) = match next {
            Some(next) => (next, now + SPACING * AT_ONCE as u32),
            None => (0, began + interval),
        };
    }

    /// Gives the serial to go on from.
    fn mark_usage(&mut self, first: Serial, most: usize) -> Option<Serial> {
        let mut serials = self.state.keys_from(first).map(|(serial, _)| serial);
        for session in serials.by_ref().take(most) {
            for bearer in self
                .sessions
                .get(&session)
                .iter()
                .flat_map(|own| &own.bearers)
            {
                let usage = self.bearer_usage(SessionId(session), bearer.serial, bearer.slot);
                if usage != <[Usage; 2]>::default() {
                    self.core.journal.mark(Class::Usage.slot(bearer.serial));
                }
            }
        }
        serials.next()
    }

    /// Has all counts stored, before the node stops or hands over.
    pub fn checkpoint(&mut self, now: Time) {
        self.mark_usage(0, usize::MAX);
        self.with_pfcp(now, Pfcp::checkpoint);
    }
}
