//! From the entities that were written to all that depends on them.

use std::collections::BTreeSet;

use foldhash::HashSet;
use kedge_core::store::Class;
use kedge_model::{Id, Key, Kind, Result, Serial};
use pipeline_spec::SubscriberId;

use super::Edit;
use super::admission::admit;
use super::grants::{check_grants, reread_tenants};
use super::policies::refresh_policy_sets;
use super::references::check_references;
use super::sessions::install;
use crate::compile::SharedMeter;
use crate::state::{EntityChange, Link};
use crate::view::View;

/// The sessions and policies that a transaction has yet to compile again.
#[derive(Default)]
pub struct Work {
    /// Contexts that are, or were, sessions.
    pub sessions: BTreeSet<Serial>,
    /// Vports whose policy has changed.
    pub vports: HashSet<Key>,
    /// The shared rates that this operation has set.
    pub decided: HashSet<(SubscriberId, SharedMeter)>,
    /// The sessions whose own contexts were written. Only these are retried if they are inactive.
    pub named: HashSet<Serial>,
    /// Tenants whose sessions are all in `sessions`.
    whole_tenants: HashSet<Id>,
    /// Entities whose dependents are all in `sessions` and `vports`.
    spread: HashSet<Key>,
}

/// Checks the writes since the last call, and adds the changes that follow from them. Its cost
/// is that of the writes and of what depends on them.
pub fn derive(edit: &mut Edit, mut work: Work) -> Result<()> {
    loop {
        let changes = edit.state.take_changes();
        if changes.iter().any(|change| change.key.kind == Kind::Tenant) {
            reread_tenants(edit, &mut work)?;
        }
        for change in changes {
            edit.tx.step();
            check_grants(edit, &change)?;
            check_references(edit, &change)?;
            mark_dependents(edit.view(), &change, &mut work);
        }
        work.whole_tenants.clear();
        work.spread.clear();
        if work.sessions.is_empty() && work.vports.is_empty() && !admit(edit)? {
            return Ok(());
        }
        edit.tx.reserve(work.sessions.len());
        edit.installed.sessions.reserve(work.sessions.len());
        while let Some(serial) = work.sessions.pop_first() {
            // One that does not fit the node must not fail the changes of what it uses.
            if edit.tx.inactive.contains(Class::Entity.slot(serial)) {
                if work.named.contains(&serial) {
                    edit.reactivated.insert(serial);
                } else if !edit.reactivated.contains(&serial) {
                    continue;
                }
            }
            edit.tx.step();
            install(edit, serial, &mut work)?;
        }
        // After the sessions, which may have given up tables whose vports are gone.
        refresh_policy_sets(edit, &mut work)?;
    }
}

pub fn mark_dependents(view: View, change: &EntityChange, work: &mut Work) {
    let EntityChange { key, serial, moved } = change;
    match key.kind {
        Kind::Context => {
            work.sessions.insert(*serial);
            mark_context(view, key, work);
            if !view.core.inactive.is_empty() {
                let parent = view
                    .state
                    .parent_of(key)
                    .and_then(|own| view.state.record(&own));
                work.named.insert(parent.map_or(*serial, |own| own.serial));
            }
        }
        Kind::Tenant | Kind::Dpn => {
            return mark_holders(view, &Link::Dpns(key.tenant.clone()), work);
        }
        _ => return mark_entity(view, key, work),
    }
    let copies = view.state.count(Kind::Action) > 0;
    if copies {
        mark_holders(view, &Link::CopyTo(key.clone()), work);
    }
    for link in moved {
        match link {
            Link::Entity(to) if to.kind == Kind::Context => mark_context(view, to, work),
            Link::Entity(to) if to.kind == Kind::Vport && copies => {
                mark_holders(view, &Link::CopyTo(to.clone()), work);
            }
            Link::Preprovisioned(tenant) => mark_tenant(view, tenant, work),
            _ => {}
        }
    }
}

fn mark_entity(view: View, key: &Key, work: &mut Work) {
    match key.kind {
        Kind::Context => mark_context(view, key, work),
        Kind::Vport => drop(work.vports.insert(key.clone())),
        _ if work.spread.insert(key.clone()) => {
            mark_holders(view, &Link::Entity(key.clone()), work);
        }
        _ => {}
    }
}

pub fn mark_holders(view: View, link: &Link, work: &mut Work) {
    for holder in view.state.holders(link) {
        mark_entity(view, holder, work);
    }
}

/// Marks the session that the context is a part of.
fn mark_context(view: View, key: &Key, work: &mut Work) {
    let Some(record) = view.state.record(key) else {
        return;
    };
    if record.is_child {
        let parent = view.state.parent_of(key);
        let parent = parent.and_then(|parent| view.state.record(&parent));
        work.sessions.extend(parent.map(|parent| parent.serial));
        return;
    }
    work.sessions.insert(record.serial);
    let preprovisioned = Link::Preprovisioned(key.tenant.clone());
    if view.state.index.holds(&preprovisioned, record.serial) {
        mark_tenant(view, &key.tenant, work);
    }
}

fn mark_tenant(view: View, tenant: &Id, work: &mut Work) {
    if work.whole_tenants.insert(tenant.clone()) {
        let contexts = view.state.members(tenant, Kind::Context);
        let records = contexts.filter_map(|key| view.state.record(key));
        work.sessions.extend(records.map(|record| record.serial));
    }
}
