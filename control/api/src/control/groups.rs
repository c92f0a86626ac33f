//! The groups of writes between the agent and the store, each with the output that waits for it.
//!
//! One group is in flight at a time, and the next gathers meanwhile. If one fails, both are undone,
//! since the second may build on the first. A large change to shared records is spread over several
//! groups, each of which also takes what PFCP has changed, so that PFCP does not wait for all of it.

use std::collections::VecDeque;

use kedge_core::store::{Slot, Write};
use kedge_store::Group;
use kedge_store::cluster::HandoverId;

use super::outbox::{Output, PfcpOutput};

/// The most shared records in one group. A disk takes some tens of milliseconds for them.
const SHARED_RECORDS: usize = 8192;

pub type Handover = (HandoverId, Vec<u8>);

/// What a group in flight stands for.
#[derive(Default)]
pub struct InFlight {
    slots: Vec<Slot>,
    pub handovers: Vec<Handover>,
    pub pfcp: PfcpOutput,
    /// FPC's output waits for the last group of its change.
    pub fpc: Option<Output>,
}

#[derive(Default)]
pub struct Groups {
    in_flight: Option<InFlight>,
    failed: Option<InFlight>,
    /// The shared slots of a change that is being spread: those that are sent, and the others.
    sent: Vec<Slot>,
    unsent: VecDeque<Slot>,
}

impl Groups {
    pub fn is_in_flight(&self) -> bool {
        self.in_flight.is_some()
    }

    /// Whether a change still has groups to come.
    pub fn is_spreading(&self) -> bool {
        !self.unsent.is_empty()
    }

    /// Adds the shared slots that have changed, and gives those for the next group.
    pub fn next_shared(&mut self, changed: Vec<Slot>) -> Vec<Slot> {
        self.unsent.extend(changed);
        let count = self.unsent.len().min(SHARED_RECORDS);
        self.unsent.drain(..count).collect()
    }

    /// Puts a group in flight, and gives it in the store's terms.
    pub fn start(&mut self, writes: Vec<Write>, mut waiting: InFlight) -> Group {
        let (is_first, is_last) = (self.sent.is_empty(), !self.is_spreading());
        let slots = || writes.iter().map(|write| write.0);
        if is_last {
            waiting.slots = std::mem::take(&mut self.sent);
        } else {
            self.sent.extend(slots().filter(|slot| slot.is_shared()));
        }
        waiting.slots.extend(slots());
        let handovers = waiting.handovers.iter().map(|it| it.0.clone()).collect();
        self.in_flight = Some(waiting);
        let writes = writes.into_iter().map(|(slot, bytes)| (slot.key(), bytes));
        Group {
            writes: writes.collect(),
            handovers,
            is_first,
            is_last,
        }
    }

    pub fn stored(&mut self) -> InFlight {
        self.in_flight.take().unwrap_or_default()
    }

    pub fn failed(&mut self) {
        self.failed = self.in_flight.take();
    }

    /// Gives up all that is not stored. Gives its slots, and the group that has failed.
    pub fn abandon(&mut self) -> (Vec<Slot>, InFlight) {
        let mut failed = self.failed.take().unwrap_or_default();
        let mut slots = std::mem::take(&mut failed.slots);
        slots.extend(self.sent.drain(..).chain(self.unsent.drain(..)));
        (slots, failed)
    }
}
