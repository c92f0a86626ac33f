//! The checks of a written entity: its own values, what it refers to, and what refers to it.

use foldhash::HashSet;
use kedge_core::Resource;
use kedge_core::trees::Compiled;
use kedge_model::proto::{Action, Context, Descriptor, Policy, SessionState, Tenant};
use kedge_model::{Direction, Error, Key, Kind, Result, limits, yang};

use super::Edit;
use super::derive::mark_holders;
use crate::compile::{action_kind, descriptor_filters, descriptor_kind};
use crate::edit::derive::Work;
use crate::state::{EntityChange, Link};

/// How many contexts may exist for each session that the data plane has room for.
const CONTEXTS_PER_SESSION: usize = 4;

pub fn check_references(edit: &Edit, change: &EntityChange) -> Result<()> {
    let key = &change.key;
    let checked = match edit.state.record(key) {
        None => check_unused(edit, key),
        Some(record) => (change.moved.iter())
            .filter(|link| edit.state.index.holds(link, record.serial))
            .try_for_each(|link| check_link(edit, key, link))
            .and_then(|()| check_values(edit, key, &record.bytes)),
    };
    checked.map_err(|error| error.at(key.path()))
}

fn check_unused(edit: &Edit, key: &Key) -> Result<()> {
    let links = [Link::Entity(key.clone()), Link::CopyTo(key.clone())];
    let mut holders = links.iter().flat_map(|link| edit.state.holders(link));
    let dangles = |holder: &&Key| {
        let reference = Key::new(&holder.tenant, key.kind, &key.id);
        edit.state.resolve(&reference).is_none()
    };
    match holders.find(dangles) {
        Some(holder) => Err(Error::in_use(format_args!(
            "it is in use by {}",
            holder.as_seen_by(&key.tenant)
        ))),
        None => Ok(()),
    }
}

fn check_link(edit: &Edit, key: &Key, link: &Link) -> Result<()> {
    let of_context = |leaf| if key.kind == Kind::Context { leaf } else { "" };
    match link {
        Link::Entity(to) | Link::CopyTo(to) if edit.state.resolve(to).is_none() => {
            let leaf = match to.kind {
                Kind::Context => "parent-context",
                Kind::Vport => "vports",
                Kind::DpnGroup => "dpn-group",
                _ => "",
            };
            Err(Error::missing(format_args!("{to} does not exist")).at(of_context(leaf)))
        }
        Link::Entity(parent) if parent.kind == Kind::Context => {
            let checked = check_parent(edit, key, parent);
            checked.map_err(|error| error.at("parent-context"))
        }
        Link::Resource(own) if own.number(edit.tx.compiled()).is_none() => {
            Err(absent_resource(key, own))
        }
        Link::Client(client) if edit.state.holders(link).nth(1).is_some() => {
            let cause = format!("client '{client}' is bound to another tenant");
            Err(Error::in_use(cause).at("kedge:clients"))
        }
        _ => Ok(()),
    }
}

fn check_parent(edit: &Edit, child: &Key, parent: &Key) -> Result<()> {
    let above: Context = edit.state.get(parent).unwrap_or_default();
    if above.parent_context.is_some() {
        return Err(Error::invalid(format_args!("{parent} is itself a child")));
    }
    if above.session_state() == SessionState::Outdated {
        return Err(Error::invalid(format_args!("{parent} is outdated")));
    }
    match edit.state.children(child).next() {
        Some(own) => Err(Error::invalid(format_args!("it is the parent of {own}"))),
        None => Ok(()),
    }
}

/// Checks the limits and an entity's own values. A context's values are checked later, when its
/// session is compiled.
fn check_values(edit: &Edit, key: &Key, bytes: &[u8]) -> Result<()> {
    let (most, what) = match key.kind {
        Kind::Tenant => (limits::TENANTS, "tenants"),
        Kind::Context => {
            let sessions = edit.tx.node().settings.max_sessions;
            (sessions.saturating_mul(CONTEXTS_PER_SESSION), "contexts")
        }
        kind => (limits::ENTITIES, kind.place().list),
    };
    if edit.state.count(key.kind) > most {
        return Err(Error::limit(most, what));
    }
    if bytes.len() > limits::ENTITY_BYTES {
        return Err(Error::limit(limits::ENTITY_BYTES, "bytes in an entity"));
    }
    if key.id.is_empty() {
        return Err(Error::invalid("an id cannot be empty"));
    }
    let no_value = || Error::missing("it has no value");
    match key.kind {
        Kind::Tenant => super::pools::check_pools(&yang::decode::<Tenant>(bytes)),
        Kind::Descriptor => {
            let descriptor: Descriptor = yang::decode(bytes);
            descriptor_kind(&descriptor).ok_or_else(no_value)?;
            let mut dirs = Direction::BOTH.into_iter();
            dirs.try_for_each(|dir| descriptor_filters(&descriptor, dir).map(drop))
        }
        Kind::Action => {
            let action: Action = yang::decode(bytes);
            action_kind(&action).ok_or_else(no_value)?;
            edit.compiler().steps(key, &action).map(drop)
        }
        Kind::Policy => check_action_orders(&yang::decode(bytes)),
        _ => Ok(()),
    }
}

fn check_action_orders(policy: &Policy) -> Result<()> {
    for rule in &policy.rules {
        let mut seen = HashSet::default();
        let mut orders = rule.actions.iter().filter_map(|action| action.action_order);
        if let Some(order) = orders.find(|order| !seen.insert(*order)) {
            let error = Error::invalid(format_args!("two actions have the action-order {order}"));
            return Err(error.at_entry("rules", "order", rule.order()));
        }
    }
    Ok(())
}

/// After an edit of the node's trees, refuses the loss of a slice or an instance that is in
/// use, and marks the users of one whose number has changed.
pub fn check_resources(edit: &Edit, before: &Compiled, work: &mut Work) -> Result<()> {
    let mut resources = Vec::from_iter(edit.state.index.resources());
    resources.sort_unstable();
    for resource in resources {
        let link = Link::Resource(resource.clone());
        let numbers = [before, edit.tx.compiled()].map(|trees| resource.number(trees));
        match (numbers, edit.state.holders(&link).next()) {
            ([Some(_), None], Some(holder)) => {
                let cause = format!("{resource} is in use by {holder}");
                return Err(Error::in_use(cause).at(holder.path()));
            }
            ([old, new], _) if old != new => mark_holders(edit.view(), &link, work),
            _ => {}
        }
    }
    Ok(())
}

/// The error for an entity that names a slice or an instance that does not exist.
pub fn absent_resource(holder: &Key, resource: &Resource) -> Error {
    match (resource, holder.kind) {
        (Resource::Slice(_), Kind::Context) => resource.absent().at("kedge:nrp-id"),
        _ => resource.absent(),
    }
}
