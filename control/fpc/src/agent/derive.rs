//! From the entities that were written to all that depends on them.

use std::collections::BTreeSet;

use foldhash::HashSet;
use kedge_core::store::Class;
use kedge_model::proto::Context;
use kedge_model::{Id, Key, Kind, Result, Serial};
use pipeline_spec::SubscriberId;

use super::Agent;
use crate::compile::SharedMeter;
use crate::model::{Link, Touch};

/// What is still to be compiled.
#[derive(Default)]
pub struct Work {
    /// Contexts that are, or were, sessions.
    pub sessions: BTreeSet<Serial>,
    /// Vports whose policy has changed.
    pub vports: HashSet<Key>,
    /// The shared rates that this operation has set.
    pub decided: HashSet<(SubscriberId, SharedMeter)>,
    /// Those whose own contexts were written.
    pub named: HashSet<Serial>,
    /// Tenants whose sessions are all in `sessions`.
    whole_tenants: HashSet<Id>,
    /// Entities whose dependents are all in `sessions` and `vports`.
    spread: HashSet<Key>,
}

impl Agent {
    /// Checks the writes since the last call, and adds the changes that follow from them. Its cost
    /// is that of the writes and of what depends on them.
    pub(super) fn derive(&mut self, mut work: Work) -> Result<()> {
        loop {
            let touches = self.state.take_touches();
            if touches.iter().any(|touch| touch.key.kind == Kind::Tenant) {
                self.reread_tenants(&mut work)?;
            }
            for touch in touches {
                self.check_grants(&touch)?;
                self.check_references(&touch)?;
                self.mark_dependents(&touch, &mut work);
            }
            work.whole_tenants.clear();
            work.spread.clear();
            if work.sessions.is_empty() && work.vports.is_empty() && !self.admit()? {
                return Ok(());
            }
            while let Some(serial) = work.sessions.pop_first() {
                // One that does not fit the node must not fail the changes of what it uses.
                if self
                    .stored
                    .misfits
                    .contains_key(&Class::Entity.slot(serial))
                {
                    if !work.named.contains(&serial) {
                        continue;
                    }
                    self.stored.misfits.set(Class::Entity.slot(serial), None);
                }
                self.install(serial, &mut work)?;
            }
            // After the sessions, which may have given up tables whose vports are gone.
            self.refresh_policy_sets(&mut work)?;
        }
    }

    pub(super) fn mark_dependents(&self, touch: &Touch, work: &mut Work) {
        let Touch { key, serial, moved } = touch;
        match key.kind {
            Kind::Context => {
                work.sessions.insert(*serial);
                self.mark_context(key, work);
                if !self.stored.misfits.is_empty() {
                    let parent = self.parent_of(key).and_then(|own| self.state.record(&own));
                    work.named.insert(parent.map_or(*serial, |own| own.serial));
                }
            }
            Kind::Tenant | Kind::Dpn => {
                return self.mark_holders(&Link::Dpns(key.tenant.clone()), work);
            }
            _ => return self.mark_entity(key, work),
        }
        let copies = self.state.count(Kind::Action) > 0;
        if copies {
            self.mark_holders(&Link::CopyTo(key.clone()), work);
        }
        for link in moved {
            match link {
                Link::Entity(to) if to.kind == Kind::Context => self.mark_context(to, work),
                Link::Entity(to) if to.kind == Kind::Vport && copies => {
                    self.mark_holders(&Link::CopyTo(to.clone()), work);
                }
                Link::Preprovisioned(tenant) => self.mark_tenant(tenant, work),
                _ => {}
            }
        }
    }

    fn mark_entity(&self, key: &Key, work: &mut Work) {
        match key.kind {
            Kind::Context => self.mark_context(key, work),
            Kind::Vport => drop(work.vports.insert(key.clone())),
            _ if work.spread.insert(key.clone()) => {
                self.mark_holders(&Link::Entity(key.clone()), work);
            }
            _ => {}
        }
    }

    pub(super) fn mark_holders(&self, link: &Link, work: &mut Work) {
        for holder in self.state.holders(link) {
            self.mark_entity(holder, work);
        }
    }

    /// Marks the session that the context is a part of.
    fn mark_context(&self, key: &Key, work: &mut Work) {
        let Some(record) = self.state.record(key) else {
            return;
        };
        if record.is_child {
            let parent = self.parent_of(key);
            let parent = parent.and_then(|parent| self.state.record(&parent));
            work.sessions.extend(parent.map(|parent| parent.serial));
            return;
        }
        work.sessions.insert(record.serial);
        let preprovisioned = Link::Preprovisioned(key.tenant.clone());
        if self.state.index.holds(&preprovisioned, record.serial) {
            self.mark_tenant(&key.tenant, work);
        }
    }

    fn mark_tenant(&self, tenant: &Id, work: &mut Work) {
        if work.whole_tenants.insert(tenant.clone()) {
            let contexts = self.state.members(tenant, Kind::Context);
            let records = contexts.filter_map(|key| self.state.record(key));
            work.sessions.extend(records.map(|record| record.serial));
        }
    }

    pub(super) fn parent_of(&self, child: &Key) -> Option<Key> {
        let parent = self.state.get::<Context>(child)?.parent_context?;
        Some(Key::new(&child.tenant, Kind::Context, &parent))
    }
}
