//! The control thread's side of the store.
//!
//! One group of writes is in flight at a time, and the next gathers meanwhile. If one fails, both
//! are undone, since the second may build on the first.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use kedge_core::Rights;
use kedge_core::store::{Slot, Write};
use kedge_fpc::Restore;
use kedge_store::{Command, Event, Store, StoreError};

use super::backend::member_of;
use super::outbox::{Outbox, Output};
use super::queue::DrainReply;
use super::role::Role;
use super::store_status::StoreStatus;
use super::{Backend, now, outbox};
use crate::net::FloatingAddresses;
use crate::{Agent, Health};

/// The log names this many of the records that are not in force at the start.
const LOGGED: usize = 10;

/// The right to change what a cluster's nodes share. A single node always has it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum WriteLock {
    Free,
    Requested,
    /// It has just come, so the changes that have waited run even if another node wants it.
    Acquired {
        is_wanted: bool,
    },
    Held,
    /// It is released after the next group.
    Releasing,
}

/// What is to become of a request that changes shared records.
pub enum Permit<'a> {
    Go,
    Wait,
    Refuse(&'a str),
}

/// Records that are written together, and what is sent once they are stored.
struct Group {
    slots: Vec<Slot>,
    output: Output,
}

pub struct StoreWriter {
    store: Store,
    status: StoreStatus,
    role: Role,
    lock: WriteLock,
    /// Events that have been taken from the store and not yet handled.
    events: Vec<Event>,
    in_flight: Option<Group>,
    failed: Option<Group>,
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
        let (store, role, max_bytes) = match backend {
            Backend::Disk(disk) => (disk.start()?, Role::default(), None),
            Backend::Cluster(cluster) => {
                let settings = &cluster.store;
                agent.set_active(false);
                agent.join(now(), settings.node.clone(), settings.dpn[..].into());
                let (store, member) = cluster.join(agent.node())?;
                let addresses = cluster.pfcp_interface.as_ref().map(|name| {
                    let bad =
                        |cause| StoreError::Other(format!("`pfcp_interface` {name}: {cause}"));
                    FloatingAddresses::start(name, pfcp, settings.lease).map_err(bad)
                });
                let role = Role::in_cluster(member, settings.lease, addresses.transpose()?);
                (store, role, Some(settings.max_bytes))
            }
        };
        let mut writer = Self {
            store,
            status: StoreStatus::new(health, max_bytes),
            role,
            lock: WriteLock::Free,
            events: Vec::new(),
            in_flight: None,
            failed: None,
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

    pub(super) fn is_active(&self) -> bool {
        self.role.is_active()
    }

    pub(super) fn is_writing(&self) -> bool {
        self.in_flight.is_some()
    }

    pub(super) fn permit(&self) -> Permit<'_> {
        let is_held_up = self.undo_cause.is_some() || self.status.is_stalled();
        match (self.status.outage(), self.lock) {
            (Some(cause), _) => Permit::Refuse(cause),
            (None, WriteLock::Acquired { .. } | WriteLock::Held) if !is_held_up => Permit::Go,
            _ => Permit::Wait,
        }
    }

    /// Tells the agent what it may change by itself, and the probes how the store is.
    fn publish(&mut self, agent: &mut Agent) {
        self.status.publish(agent, self.store.bytes());
        let is_refusing = self.status.outage().is_some() || self.undo_cause.is_some();
        let has_lock = matches!(self.lock, WriteLock::Acquired { .. } | WriteLock::Held);
        let rights = Rights {
            shared: has_lock && !is_refusing,
            own: self.role.is_active() && !self.role.is_draining(),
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
        let (mut broadcasts, mut is_elected, mut undone) = (Vec::new(), false, Vec::new());
        loop {
            self.events.extend(self.store.take_events());
            for event in std::mem::take(&mut self.events) {
                match event {
                    Event::Active => is_elected = true,
                    Event::Standby => {
                        is_elected = false;
                        self.become_standby(agent);
                    }
                    Event::Broadcast(bytes) => broadcasts.push(bytes),
                    other => self.handle(agent, outbox, other),
                }
            }
            if self.undo_cause.is_some() && self.in_flight.is_none() {
                undone.extend(self.failed.iter().flat_map(|group| &group.slots));
                undone.extend(agent.take_changed(true, true));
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
        let cause = self.undo_cause.take_if(|_| self.in_flight.is_none());
        if let Some(cause) = cause.filter(|_| !undone.is_empty()) {
            let failed = self.failed.take().map(|group| group.output);
            for output in failed.into_iter().chain([outbox.collect(agent)]) {
                outbox.refuse(agent, output, &cause);
            }
        }
        if is_elected {
            self.role.become_active(agent);
        }
        self.publish(agent);
        if !broadcasts.is_empty() {
            outbox.receive(agent, broadcasts.iter().flat_map(|it| outbox::unpack(it)));
        }
    }

    fn handle(&mut self, agent: &mut Agent, outbox: &Outbox, event: Event) {
        match (event, self.lock) {
            (Event::Stored, _) => {
                self.status.write_ended();
                if let Some(group) = self.in_flight.take() {
                    self.release(agent, outbox, group.output);
                }
            }
            (Event::Failed(cause), _) => {
                self.status.write_ended();
                (self.failed, self.undo_cause) = (self.in_flight.take(), Some(cause));
            }
            (Event::Full, _) => self.status.refused_at_limit(self.store.bytes()),
            (Event::Unavailable(cause), _) => {
                (self.lock, self.undo_cause) = (WriteLock::Free, Some(cause.clone()));
                self.role.fail_drain(&cause);
                self.status.set_outage(Some(cause));
            }
            (Event::Available, _) => self.status.set_outage(None),
            (Event::Locked, _) => self.lock = WriteLock::Acquired { is_wanted: false },
            (Event::LockWanted, WriteLock::Held) => self.lock = WriteLock::Releasing,
            (Event::LockWanted, WriteLock::Acquired { .. }) => {
                self.lock = WriteLock::Acquired { is_wanted: true };
            }
            (Event::Members(members), _) => {
                agent.set_roster(now(), members.into_iter().filter_map(member_of).collect());
            }
            _ => {}
        }
    }

    fn become_standby(&mut self, agent: &mut Agent) {
        if self.role.become_standby(agent) {
            let cause = || "another node has taken this one's place".into();
            self.undo_cause.get_or_insert_with(cause);
        }
    }

    fn release(&self, agent: &mut Agent, outbox: &Outbox, output: Output) {
        let mail = outbox.release(agent, output);
        if self.status.outage().is_none() {
            let broadcasts = outbox::pack(&mail).into_iter().map(Command::Broadcast);
            broadcasts.for_each(|command| self.store.send(command));
        }
    }

    /// Hands the store what has changed, unless it is busy. `has_parked` says that changes wait.
    pub(super) fn flush(&mut self, agent: &mut Agent, outbox: &mut Outbox, has_parked: bool) {
        if self.role.is_superseded(agent, &self.store) {
            self.become_standby(agent);
            self.store.send(Command::GaveWay);
        }
        self.role.report_load(agent, &self.store);
        if self.undo_cause.is_none() {
            self.lock = match self.lock {
                WriteLock::Acquired { is_wanted: true } => WriteLock::Releasing,
                WriteLock::Acquired { is_wanted: false } => WriteLock::Held,
                other => other,
            };
            if self.in_flight.is_none() {
                self.write(agent, outbox);
            }
        }
        if self.lock == WriteLock::Free
            && self.status.outage().is_none()
            && (has_parked || agent.wants_turn(now()))
        {
            self.lock = WriteLock::Requested;
            self.store.send(Command::Lock);
        }
        self.publish(agent);
    }

    fn write(&mut self, agent: &mut Agent, outbox: &mut Outbox) {
        let is_open = self.status.outage().is_none();
        let has_lock = matches!(self.lock, WriteLock::Held | WriteLock::Releasing);
        let slots = agent.take_changed(is_open && has_lock, is_open && self.role.is_active());
        let output = outbox.collect(agent);
        if slots.is_empty() {
            self.release(agent, outbox, output);
            self.role.step_down(&self.store);
        } else {
            let writes = agent.writes(&slots).into_iter();
            let writes = writes.map(|(slot, bytes)| (slot.key(), bytes)).collect();
            self.store.send(Command::Write(writes, Vec::new()));
            self.status.write_started(slots.len());
            self.in_flight = Some(Group { slots, output });
        }
        // The store carries out its commands in order, so this comes after the write.
        if self.lock == WriteLock::Releasing {
            self.lock = WriteLock::Free;
            self.store.send(Command::Unlock);
        }
    }

    pub(super) fn drain(&mut self, agent: &mut Agent, reply: DrainReply) {
        self.role.start_drain(agent, self.status.outage(), reply);
        self.publish(agent);
    }

    pub(super) fn stop(self, agent: &mut Agent) {
        self.role.leave(agent);
        match self.in_flight {
            // A disk that hangs must not keep the process.
            Some(_) => self.store.send(Command::Stop),
            None => self.store.stop(),
        }
    }
}
