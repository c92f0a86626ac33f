//! An active node and its standby on a store that can fail, driven as the control thread drives them.

use std::collections::BTreeMap;

use kedge_core::Rights;
use kedge_core::store::{Bytes, CHECKPOINT, Slot, Write};
use kedge_fpc::Restore;
use kedge_pfcp::{Datagram, Settings};
use pipeline_spec::Time;

use crate::rig::Rig;

pub struct Pair {
    pub active: Rig,
    pub standby: Rig,
    records: BTreeMap<Slot, Option<Bytes>>,
    /// The group that is being written, and what is sent once it is stored.
    in_flight: Option<(Vec<Write>, Vec<Datagram>)>,
    is_refusing: bool,
}

fn set_rights(rig: &mut Rig, own: bool, is_refusing: bool) {
    let shared = own && !is_refusing;
    let rights = Rights {
        shared,
        own,
        is_refusing,
    };
    rig.agent.set_rights(rig.now, rights);
}

fn adopt(rig: &mut Rig, writes: &[Write], reason: Restore) {
    rig.agent.adopt(rig.now, writes, reason);
    rig.agent.settle();
    assert_eq!(rig.agent.store_status(1).misfit_causes, [""; 0]);
}

/// A standby that has started from these records.
fn start(now: Time, records: &BTreeMap<Slot, Option<Bytes>>) -> Rig {
    let mut rig = Rig::new();
    rig.now = now.max(rig.now);
    (rig.agent).start_pfcp(rig.now, Settings::default(), Vec::new());
    rig.agent.start_storing(CHECKPOINT);
    rig.agent.set_active(false);
    rig.agent.join(rig.now, "node".into(), "dpn".into());
    set_rights(&mut rig, false, false);
    let all = records.clone().into_iter().filter(|(_, own)| own.is_some());
    adopt(&mut rig, &Vec::from_iter(all), Restore::AtStart);
    rig
}

impl Pair {
    pub fn new() -> Self {
        let records = BTreeMap::new();
        let mut pair = Self {
            active: start(Time(0), &records),
            standby: start(Time(0), &records),
            records,
            in_flight: None,
            is_refusing: false,
        };
        pair.fail_over();
        pair
    }

    fn stored(&self, slots: impl IntoIterator<Item = Slot>) -> Vec<Write> {
        let writes = slots
            .into_iter()
            .map(|slot| (slot, self.records.get(&slot).cloned().flatten()));
        BTreeMap::from_iter(writes).into_iter().collect()
    }

    /// Stores a group after all, which the active node has taken for failed. That node sees it only
    /// if it `is_still_active`.
    pub fn land_late(&mut self, writes: &[Write], is_still_active: bool) {
        self.records.extend(writes.iter().cloned());
        adopt(&mut self.standby, writes, Restore::FromPeer);
        if is_still_active {
            adopt(&mut self.active, writes, Restore::FromPeer);
        }
    }

    /// Starts to write what has changed, unless a group is being written. Gives the datagrams that
    /// this has taken from the node.
    pub fn begin_write(&mut self) -> &[Datagram] {
        if self.in_flight.is_some() {
            return &[];
        }
        let agent = &mut self.active.agent;
        let slots = agent.take_changed(!self.is_refusing, !self.is_refusing);
        let group = (agent.writes(&slots), agent.take_datagrams());
        &self.in_flight.insert(group).1
    }

    /// Stores the group, and gives what is then sent. The standby follows if it `is_connected`.
    pub fn finish_write(&mut self, is_connected: bool) -> Vec<Datagram> {
        let (writes, datagrams) = self.in_flight.take().unwrap_or_default();
        self.records.extend(writes.iter().cloned());
        if is_connected {
            adopt(&mut self.standby, &writes, Restore::FromPeer);
        }
        datagrams
    }

    /// Undoes all that is not stored, and gives the group that has failed.
    pub fn fail_write(&mut self) -> Vec<Write> {
        let (failed, _) = self.in_flight.take().unwrap_or_default();
        let changed = self.active.agent.take_changed(true, true);
        let stored = self.stored(failed.iter().map(|write| write.0).chain(changed));
        adopt(&mut self.active, &stored, Restore::AfterFailedWrite);
        self.active.agent.take_datagrams();
        failed
    }

    pub fn set_refusing(&mut self, is_refusing: bool) {
        self.is_refusing = is_refusing;
        set_rights(&mut self.active, true, is_refusing);
    }

    /// Makes the standby the active node. The other one does not know yet.
    pub fn fail_over(&mut self) {
        std::mem::swap(&mut self.active, &mut self.standby);
        self.in_flight = None;
        self.active.agent.set_active(true);
        self.set_refusing(false);
    }

    /// The replaced node learns of its successor, and hands its counts on, each part twice.
    pub fn give_way(&mut self) {
        let old = &mut self.standby;
        old.agent.set_active(false);
        let parts = old.agent.take_handover(old.now);
        set_rights(old, false, false);
        let changed = old.agent.take_changed(true, true);
        old.agent.take_datagrams();
        let stored = self.stored(self.records.keys().copied().chain(changed));
        adopt(&mut self.standby, &stored, Restore::AfterFailedWrite);
        (parts.iter().chain(&parts)).for_each(|part| self.active.agent.receive_handover(part));
    }

    /// Starts the standby afresh from the store.
    pub fn restart_standby(&mut self) {
        self.standby = start(self.active.now, &self.records);
    }
}
