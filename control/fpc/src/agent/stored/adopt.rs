//! Taking up records: at the start, from other nodes, and to undo what could not be stored.
//!
//! The store is right, so its entities are never refused. One that cannot be put in force here is
//! a misfit: it is reported, and stays to be read, mended or deleted.

use std::collections::BTreeSet;

use foldhash::HashSet;
use kedge_core::store::{Class, Slot, Write};
use kedge_model::proto::{DataTrees, Tenant};
use kedge_model::{Error, Key, Kind, Result, Serial};
use pipeline_spec::Time;

use super::ribs;
use crate::agent::Agent;
use crate::agent::batch::Batch;
use crate::agent::derive::Work;
use crate::record::Record;

/// Sessions that go to the data plane together, where all do not fit one transaction.
const CHUNK: usize = 256;
/// Up to this many, a node shows its packets all of another node's change at once.
const AT_ONCE: usize = 1 << 16;
/// That of the tenant `default`, in a store that has never changed it.
const FIRST_SERIAL: Serial = 1;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    Start,
    Following,
    Undoing,
}

fn decode<R: kedge_core::store::Record>((slot, bytes): &Write) -> Result<Option<R>> {
    let record = bytes.as_deref().map(|bytes| R::decode(slot.0, bytes));
    record.transpose().map_err(Error::malformed)
}

impl Agent {
    /// `writes` are in the order of their slots. Call [`settle`](Self::settle) afterwards.
    pub fn adopt(&mut self, now: Time, writes: &[Write], occasion: Occasion) {
        let had_misfits = !self.stored.misfits.is_empty();
        for (slot, _) in writes {
            self.core.journal.unmark(*slot);
            if had_misfits {
                self.set_misfit(*slot, None);
            }
        }
        self.stored.may_preempt = occasion == Occasion::Following && self.stored.is_active;
        let (model, rest) = writes.split_at(writes.partition_point(|own| own.0.0 <= Class::Entity));
        if !model.is_empty() {
            self.adopt_model(model, occasion);
            self.announce_preemptions(now);
        }
        self.stored.may_preempt = true;
        // A monitor's first reading needs the usage, and what leaves makes room for what comes.
        let turn = |(slot, bytes): &&Write| (bytes.is_some(), slot.is_shared());
        let mut rest = Vec::from_iter(rest);
        rest.sort_by_key(turn);
        for (count, write) in rest.into_iter().enumerate() {
            let adopted = match write.0.0.is_pfcp() {
                true => decode(write).and_then(|record| self.adopt_pfcp(now, write.0, record)),
                false => decode(write).and_then(|record| self.adopt_other(now, write.0, record)),
            };
            self.set_misfit(write.0, adopted.err());
            if count % CHUNK == CHUNK - 1 {
                self.settle();
            }
        }
        if occasion == Occasion::Undoing {
            self.repeats.clear();
            let slots = writes.iter().map(|write| write.0);
            self.with_pfcp(now, |pfcp, _| pfcp.take_back(slots));
        }
    }

    pub(super) fn set_misfit(&mut self, slot: Slot, cause: Option<Error>) {
        if cause.is_some() || self.stored.misfits.contains_key(&slot) {
            self.stored.misfits.set(slot, cause);
            self.stored.misfits.commit();
        }
    }

    fn adopt_model(&mut self, writes: &[Write], occasion: Occasion) {
        let (mut trees, mut work, mut has_tenants) = (Vec::new(), Work::default(), false);
        for chunk in writes.chunks(CHUNK) {
            for write in chunk {
                let adopted = decode(write).and_then(|record| match record {
                    Some(Record::Entity { tenant, dpn, body }) => {
                        (self.state).adopt(write.0.1, &tenant, dpn.as_ref(), body.into_parts())
                    }
                    Some(Record::Trees(own)) => {
                        own.get().map(|own| trees.push((write.0.1, Some(own))))
                    }
                    _ => {
                        match write.0 {
                            Slot(Class::Trees, number, _) => trees.push((number, None)),
                            Slot(_, serial, _) => self.disown(serial),
                        }
                        Ok(())
                    }
                });
                self.set_misfit(write.0, adopted.err());
            }
            // At the start every session is due, so nobody needs to know what depends on what.
            if occasion == Occasion::Start {
                let touches = self.state.take_touches().into_iter();
                let contexts = touches.filter(|own| own.key.kind == Kind::Context);
                work.sessions.extend(contexts.map(|own| own.serial));
                has_tenants = true;
            }
        }
        self.restore_default_tenant();
        let touches = self.state.take_touches();
        for touch in &touches {
            has_tenants |= touch.key.kind == Kind::Tenant;
            self.mark_dependents(touch, &mut work);
        }
        self.repeats
            .forget_changed(&Vec::from_iter(touches.into_iter().map(|own| own.key)));
        let present = self.stored.unfit_trees.as_ref().unwrap_or(&self.core.trees);
        let trees = (!trees.is_empty()).then(|| self.core.tree_log.adopt(present, trees));
        let trees = trees.map(|trees| self.with_ephemeral_ribs(trees));
        let may_mend = trees.is_some() || has_tenants;
        if has_tenants {
            let reread = self.transact(|agent| agent.reread_tenants(&mut work));
            self.set_misfit(
                Class::Entity.slot(0),
                reread.err().map(|failure| failure.error),
            );
        }
        if work.sessions.len() > AT_ONCE
            || self
                .try_to_fit(trees.clone(), work.sessions.clone(), work.vports.clone())
                .is_err()
        {
            // New trees may need the old sessions gone, and new sessions the new trees.
            self.stored.unfit_trees = trees.or(self.stored.unfit_trees.take());
            let has_fitted = self.fit_trees();
            self.fit(&Vec::from_iter(work.sessions));
            let policy = self.try_to_fit(None, BTreeSet::new(), work.vports);
            policy
                .unwrap_or_else(|error| tracing::warn!("a stored policy is not in force: {error}"));
            if occasion != Occasion::Start && (!has_fitted || self.stored.misfits.len() <= CHUNK) {
                self.retry_misfits();
            }
        } else if may_mend && occasion != Occasion::Start {
            self.retry_misfits();
        }
    }

    fn disown(&mut self, serial: Serial) {
        if self.stored.is_active
            && self
                .state
                .key(serial)
                .is_some_and(|key| key.kind == Kind::Context)
        {
            self.core.journal.mark(Class::Usage.slot(serial));
        }
        self.state.disown(serial);
    }

    fn restore_default_tenant(&mut self) {
        let id = self.default_tenant.clone();
        if self.state.record(&Key::of_tenant(&id)).is_none()
            && self.state.key(FIRST_SERIAL).is_none()
        {
            let empty = Tenant {
                tenant_id: Some(id.to_string()),
                ..Tenant::default()
            };
            let body = (Kind::Tenant, prost::Message::encode_to_vec(&empty));
            self.state
                .adopt(FIRST_SERIAL, &id, None, body)
                .expect("it was just encoded");
        }
    }

    /// They stay for as long as their instances do.
    fn with_ephemeral_ribs(&self, mut stored: DataTrees) -> DataTrees {
        let mut before = self.written_trees().clone();
        for (instance, own) in ribs(&mut before) {
            if let Some((_, ribs)) = ribs(&mut stored).find(|(name, _)| *name == instance) {
                own.retain(|rib| {
                    rib.ephemeral() && ribs.iter().all(|other| other.name != rib.name)
                });
                ribs.append(own);
            }
        }
        stored
    }

    /// In one transaction.
    fn try_to_fit(
        &mut self,
        trees: Option<DataTrees>,
        sessions: BTreeSet<Serial>,
        vports: HashSet<Key>,
    ) -> Result<()> {
        let (mut work, has_trees) = (Work::default(), trees.is_some());
        if !self.stored.misfits.is_empty() {
            work.named.extend(&sessions);
        }
        (work.sessions, work.vports) = (sessions, vports);
        let done = self.transact(|agent| agent.derive_with(trees, work));
        done.map_err(|failure| failure.error)?;
        if has_trees {
            self.stored.unfit_trees = None;
            self.set_misfit(Class::Trees.slot(0), None);
        }
        Ok(())
    }

    /// Says whether the trees are now in force.
    fn fit_trees(&mut self) -> bool {
        let Some(mut trees) = self.stored.unfit_trees.clone() else {
            return true;
        };
        let mut attempt = |trees| self.try_to_fit(Some(trees), BTreeSet::new(), HashSet::default());
        let fitted = attempt(trees.clone()).or_else(|_| {
            ribs(&mut trees).for_each(|(_, ribs)| ribs.retain(|rib| !rib.ephemeral()));
            attempt(trees)
        });
        self.set_misfit(Class::Trees.slot(0), fitted.err());
        self.stored.unfit_trees.is_none()
    }

    /// Halves what fails, until the sessions that are to blame stand alone.
    fn fit(&mut self, sessions: &[Serial]) {
        for chunk in sessions.chunks(CHUNK) {
            let fitted = self.try_to_fit(None, chunk.iter().copied().collect(), HashSet::default());
            match (fitted, chunk) {
                (Ok(()), _) => self.settle(),
                (Err(error), &[only]) => self.set_misfit(Class::Entity.slot(only), Some(error)),
                (Err(_), _) => chunk
                    .chunks(chunk.len().div_ceil(2))
                    .for_each(|half| self.fit(half)),
            }
        }
    }

    /// After a change that may have made room for them.
    pub(in crate::agent) fn retry_misfits(&mut self) {
        if self.stored.misfits.is_empty() {
            return;
        }
        let may_preempt = std::mem::replace(&mut self.stored.may_preempt, false);
        self.fit_trees();
        let slots = self
            .stored
            .misfits
            .keys()
            .filter(|slot| slot.0 == Class::Entity);
        let is_context = |serial: &Serial| {
            self.state
                .key(*serial)
                .is_some_and(|key| key.kind == Kind::Context)
        };
        let mut sessions = Vec::from_iter(slots.map(|slot| slot.1).filter(is_context));
        sessions.sort_unstable();
        self.fit(&sessions);
        self.stored.may_preempt = may_preempt;
    }

    fn adopt_pfcp(
        &mut self,
        now: Time,
        slot: Slot,
        record: Option<kedge_pfcp::Record>,
    ) -> Result<()> {
        let is_off = slot.0 != Class::PfcpNode && record.is_some();
        let mut adopted = match is_off {
            true => Err(Error::unsupported("PFCP's state needs `pfcp` in [control]")),
            false => Ok(()),
        };
        self.with_pfcp(now, |pfcp, plane| adopted = pfcp.adopt(plane, slot, record));
        adopted
    }

    fn adopt_other(&mut self, now: Time, slot: Slot, record: Option<Record>) -> Result<()> {
        let number = slot.1;
        match slot.0 {
            Class::Monitor | Class::DelayedMonitorRequest => self.disown_monitor(number),
            Class::DelayedRequest => drop(self.delayed.remove(number)),
            Class::AppliedFile => drop(self.stored.applied.remove(&number)),
            _ => {}
        }
        match (slot.0, record) {
            (_, Some(Record::Cursors { teid, pools })) => self.cursors.adopt(teid, pools),
            (_, Some(Record::LogicalPort { tenant, port })) => {
                self.adopt_port(slot, Some((tenant, port.get()?)));
            }
            (Class::LogicalPort, None) => self.adopt_port(slot, None),
            (_, Some(Record::Monitor { owner, config })) => {
                let config = config.get()?;
                let id = config.monitor_id().to_owned();
                let adopted = self.adopt_monitor(now, number, &owner, config);
                adopted.map_err(|error| error.at_entry("monitors", "monitor-id", id))?;
            }
            (
                _,
                Some(Record::DelayedMonitorRequest {
                    owner,
                    due,
                    request,
                }),
            ) => {
                self.adopt_waiting(number, owner, due, &request)?;
            }
            (_, Some(Record::DelayedRequest(stored))) => {
                let batch = Batch::adopt(*stored)?;
                self.delayed.add(number, batch.due().unwrap_or(now), batch);
            }
            (_, Some(Record::AppliedFile)) => drop(self.stored.applied.insert(number)),
            (_, Some(Record::Usage(usage))) => self.adopt_usage(number, usage),
            (Class::Usage, None) => self.stored.checkpoints.forget(number),
            _ => {}
        }
        Ok(())
    }
}
