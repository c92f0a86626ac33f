//! The control thread's side of the store. It has the agent's changes stored, undoes those that
//! fail, and gives the agent what other nodes have written.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use kedge_core::Rights;
use kedge_core::store::{Slot, Write};
use kedge_fpc::Restore;
use kedge_store::{Command, Event, Store, StoreError};

use super::backend::member_of;
use super::groups::{Groups, Handover, InFlight};
use super::outbox::{Outbox, Output};
use super::queue::DrainReply;
use super::role::Role;
use super::store_status::StoreStatus;
use super::write_lock::WriteLock;
use super::{Backend, now, outbox};
use crate::agent::PfcpSide;
use crate::{Agent, Health};

/// The log names this many of the records that are not in force at the start.
const LOGGED: usize = 10;

/// What is to become of a request that changes shared records.
pub enum Permit {
    Go,
    Wait,
    Refuse(String),
}

pub struct StoreWriter {
    store: Store,
    status: StoreStatus,
    role: Role,
    lock: WriteLock,
    groups: Groups,
    /// Events that have been taken from the store and not yet handled.
    events: Vec<Event>,
    /// Output whose changes were found stored during a pause, when it could not be released.
    stored: Vec<Output>,
    /// The counts of former active nodes that are yet to be stored.
    handovers: Vec<Handover>,
    /// Why all that is not stored must be undone, once nothing is in flight.
    undo_cause: Option<String>,
}

impl StoreWriter {
    /// Returns once the agent has all that is stored. `pfcp` are the addresses of its sockets.
    pub fn start(
        agent: &mut Agent,
        (backend, checkpoint): (Backend, Duration),
        pfcp: Vec<IpAddr>,
        health: Health,
    ) -> Result<Self, StoreError> {
        agent.start_storing(checkpoint);
        let status = StoreStatus::new(health, backend.max_bytes());
        let (store, role) = backend.start(agent, pfcp)?;
        let mut writer = Self {
            store,
            status,
            role,
            lock: WriteLock::Free,
            events: Vec::new(),
            groups: Groups::default(),
            stored: Vec::new(),
            handovers: Vec::new(),
            undo_cause: None,
        };
        writer.load(agent);
        Ok(writer)
    }

    fn load(&mut self, agent: &mut Agent) {
        self.publish(agent);
        let started = Instant::now();
        let records = loop {
            self.events.extend(self.store.take_events());
            if let Some(records) = self.adopt(agent, &[], Restore::AtStart) {
                break records;
            }
        };
        let (time, status) = (started.elapsed(), agent.store_status(LOGGED));
        tracing::info!("loaded {records} stored records in {time:.3?}");
        if let count @ 1.. = status.misfits {
            tracing::warn!(
                "{count} stored records do not fit this node; they are kept, and are not in force"
            );
        }
        for cause in status.misfit_causes {
            tracing::warn!("not in force: {cause}");
        }
    }

    pub(super) fn store(&self) -> &Store {
        &self.store
    }

    pub(super) fn permit(&self) -> Permit {
        let is_held_up = self.undo_cause.is_some() || self.status.is_stalled();
        match self.status.outage() {
            Some(cause) => Permit::Refuse(cause.into()),
            None if self.lock.admits_changes() && !is_held_up => Permit::Go,
            None => Permit::Wait,
        }
    }

    /// Tells the agent what it may change by itself, and the probes how the store is.
    fn publish(&mut self, agent: &mut Agent) {
        self.status.publish(agent, self.store.bytes());
        let is_refusing = self.status.outage().is_some() || self.undo_cause.is_some();
        let rights = Rights {
            shared: self.lock.admits_changes() && !is_refusing,
            own: self.role.is_serving(),
            is_refusing,
        };
        agent.set_rights(now(), rights);
    }

    /// Has the agent take up what is stored in `slots`, and what other nodes have written. Gives
    /// the number of records, or `None` if the store has events that must be handled first.
    fn adopt(&self, agent: &mut Agent, slots: &[Slot], reason: Restore) -> Option<usize> {
        let keys = Vec::from_iter(slots.iter().map(|slot| slot.key()));
        let changes = self.store.take_changes(&keys)?.into_iter();
        let known = changes.filter_map(|(key, bytes)| Some((Slot::of_key(key)?, bytes)));
        let writes: Vec<Write> = known.collect();
        if !writes.is_empty() {
            agent.adopt(now(), &writes, reason);
            agent.settle();
        }
        Some(writes.len())
    }

    /// Acts on the store's events, and on the records that other nodes have written.
    pub(super) fn poll(&mut self, agent: &mut Agent, outbox: &mut Outbox) {
        let (mut broadcasts, mut is_elected) = (Vec::new(), false);
        let (mut undone, mut failed) = (Vec::new(), None);
        loop {
            self.acknowledge(agent, outbox);
            for event in std::mem::take(&mut self.events) {
                is_elected = matches!(event, Event::Active)
                    || is_elected && !matches!(event, Event::Standby);
                broadcasts.extend(self.handle(agent, event));
            }
            if self.undo_cause.is_some() && !self.groups.is_in_flight() && failed.is_none() {
                let (slots, group) = self.groups.abandon();
                (undone, failed) = (
                    [slots, agent.take_changed(true, true)].concat(),
                    Some(group),
                );
            }
            let reason = match undone.is_empty() {
                // In an outage the node cannot tell yet whether it is still the active one.
                true if self.status.outage().is_some() && !is_elected => break,
                true => Restore::FromPeer,
                false => Restore::AfterFailedWrite,
            };
            if self.adopt(agent, &undone, reason).is_some() {
                break;
            }
        }
        if let Some(mut failed) = failed {
            let cause = self.undo_cause.take().unwrap_or_default();
            self.handovers.append(&mut failed.handovers);
            failed.pfcp.refuse(&cause);
            let mut outputs = Vec::from_iter(failed.fpc);
            if !undone.is_empty() {
                outbox.collect_pfcp(&mut agent.pfcp_side()).refuse(&cause);
                outputs.push(outbox.collect(agent));
            }
            (outputs.into_iter()).for_each(|output| outbox.refuse(agent, output, &cause));
        }
        let counts = agent.take_handover(now());
        if !counts.is_empty() {
            self.store.send(Command::HandOver(counts));
        }
        if is_elected {
            self.role.become_active(agent);
        }
        if !self.role.is_active() {
            // They stay in etcd for whichever node is active.
            self.handovers.clear();
        }
        self.publish(agent);
        if !broadcasts.is_empty() {
            outbox.receive(agent, broadcasts.iter().flat_map(|it| outbox::unpack(it)));
        }
    }

    /// Gives a broadcast back, since it must wait for the records that came before it.
    fn handle(&mut self, agent: &mut Agent, event: Event) -> Option<Vec<u8>> {
        match event {
            Event::Failed(cause) => {
                self.status.write_ended();
                self.groups.failed();
                self.undo_cause = Some(cause);
            }
            Event::Full => self.status.refused_at_limit(self.store.bytes()),
            Event::Unavailable(cause) => {
                (self.lock, self.undo_cause) = (WriteLock::Free, Some(cause.clone()));
                self.role.fail_drain(agent, &cause);
                self.status.set_outage(Some(cause));
            }
            Event::Available => self.status.set_outage(None),
            Event::Locked => self.lock = WriteLock::Acquired { is_wanted: false },
            Event::LockWanted => self.lock.note_wanted(),
            Event::Standby => self.become_standby(agent),
            Event::Members(members) => {
                agent.set_roster(now(), members.into_iter().filter_map(member_of).collect());
            }
            Event::Handover(id, counts) => self.handovers.push((id, counts)),
            Event::Broadcast(bytes) => return Some(bytes),
            Event::Stored | Event::Active => {}
        }
        None
    }

    fn become_standby(&mut self, agent: &mut Agent) {
        if self.role.become_standby(agent) {
            let cause = || "another node has taken this one's place".into();
            self.undo_cause.get_or_insert_with(cause);
        }
    }

    /// Takes the store's events, and sends PFCP's output if its group is now stored.
    pub(super) fn acknowledge_pfcp(&mut self, side: &mut PfcpSide<'_>, outbox: &Outbox) {
        self.events.extend(self.store.take_events());
        for _ in self
            .events
            .extract_if(.., |event| matches!(event, Event::Stored))
        {
            self.status.write_ended();
            let group = self.groups.stored();
            outbox.release_pfcp(side, group.pfcp);
            self.stored.extend(group.fpc);
        }
    }

    /// Does the same, and sends FPC's output too.
    fn acknowledge(&mut self, agent: &mut Agent, outbox: &Outbox) {
        self.acknowledge_pfcp(&mut agent.pfcp_side(), outbox);
        self.release(agent, outbox);
    }

    fn release(&mut self, agent: &Agent, outbox: &Outbox) {
        for output in self.stored.drain(..) {
            let mail = outbox.release(agent, output);
            if self.status.outage().is_none() {
                let broadcasts = outbox::pack(&mail).into_iter().map(Command::Broadcast);
                broadcasts.for_each(|command| self.store.send(command));
            }
        }
    }

    /// Hands the store what has changed, unless it is busy. `has_parked` says that changes wait.
    /// Says whether a group is now in flight.
    pub(super) fn flush(
        &mut self,
        agent: &mut Agent,
        outbox: &mut Outbox,
        has_parked: bool,
    ) -> bool {
        if self.role.is_superseded(agent, &self.store) {
            self.become_standby(agent);
            self.store.send(Command::GaveWay);
        }
        self.role.report_load(agent, &self.store);
        let is_open = self.status.outage().is_none();
        if self.undo_cause.is_none() {
            self.role.wind_down(agent);
            self.lock.note_used();
        }
        if self.is_idle() {
            let changed = agent.take_changed(is_open && self.lock.admits_writes(), false);
            let shared = agent.writes(&self.groups.next_shared(changed));
            let output = (!self.groups.is_spreading()).then(|| outbox.collect(agent));
            self.write(&mut agent.pfcp_side(), outbox, shared, output);
            if !self.groups.is_in_flight() {
                self.role.step_down(&self.store);
            }
            // The store carries out its commands in order, so this comes after the write.
            if !self.groups.is_spreading()
                && let Some(unlock) = self.lock.release_if_wanted()
            {
                self.store.send(unlock);
            }
        }
        self.release(agent, outbox);
        if is_open
            && (has_parked || agent.wants_lock(now()))
            && let Some(lock) = self.lock.request()
        {
            self.store.send(lock);
        }
        self.publish(agent);
        self.groups.is_in_flight()
    }

    /// [`flush`](Self::flush) for a pause, in which FPC's records cannot be read.
    pub(super) fn flush_pfcp(&mut self, side: &mut PfcpSide<'_>, outbox: &mut Outbox) {
        if self.is_idle() {
            self.write(side, outbox, Vec::new(), None);
        }
    }

    fn is_idle(&self) -> bool {
        self.undo_cause.is_none() && !self.groups.is_in_flight()
    }

    /// Sends the shared writes with those of the DPN. Without any, the output need not wait.
    fn write(
        &mut self,
        side: &mut PfcpSide<'_>,
        outbox: &mut Outbox,
        mut writes: Vec<Write>,
        fpc: Option<Output>,
    ) {
        let mut waiting = InFlight::default();
        if self.status.outage().is_none() && self.role.is_active() {
            waiting.handovers = std::mem::take(&mut self.handovers);
            for (_, counts) in &waiting.handovers {
                (side.core.usage).receive_handover(&mut side.core.journal, counts);
            }
            let slots = side.core.journal.take(false, true);
            writes.extend(slots.into_iter().map(|slot| side.write(slot)));
        }
        let pfcp = outbox.collect_pfcp(side);
        if writes.is_empty() && waiting.handovers.is_empty() {
            outbox.release_pfcp(side, pfcp);
            return self.stored.extend(fpc);
        }
        (waiting.pfcp, waiting.fpc) = (pfcp, fpc);
        self.status.write_started(writes.len());
        (self.store).send(Command::Write(self.groups.start(writes, waiting)));
    }

    pub(super) fn drain(&mut self, agent: &Agent, reply: DrainReply) {
        self.role.start_drain(agent, self.status.outage(), reply);
    }

    pub(super) fn stop(self, agent: &mut Agent) {
        self.role.leave(agent);
        match self.groups.is_in_flight() {
            // A disk that hangs must not keep the process.
            true => self.store.send(Command::Stop),
            false => self.store.stop(),
        }
    }
}
