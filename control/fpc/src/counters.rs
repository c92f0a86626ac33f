//! What contexts have counted, on this node and on the others of its cluster.

use foldhash::HashMap;
use kedge_core::Core;
use kedge_core::usage::{AccountId, Totals};
use kedge_model::proto::MonitorReport;
use kedge_model::{Direction, Serial, limits};
use pipeline_spec::{SessionId, Time, Usage};
use prost::Message;
use serde_bytes::ByteBuf;

use crate::compile::counter;

/// The data plane's counters for the bearer in `slot` of a session.
pub fn of_slot(core: &Core, session: SessionId, slot: u32) -> Totals {
    let usage = |dir| core.pipeline().usage(session, counter(slot, dir));
    Totals(Direction::BOTH.map(|dir| usage(dir).unwrap_or_default()))
}

/// All that the context `serial` has counted as the bearer in `slot` of a session, uplink first.
pub fn read(core: &Core, session: SessionId, serial: Serial, slot: u32) -> [Usage; 2] {
    (core
        .usage
        .total(AccountId::of_context(serial), of_slot(core, session, slot)))
    .0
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
