//! Holding entities to what their tenant may use.

use std::net::IpAddr;

use ipnet::IpNet;
use kedge_core::{Grants, Resource, check_quota};
use kedge_model::proto::Action;
use kedge_model::{Error, Id, Key, Kind, Result, parsed};
use pipeline_spec::{Action as Departure, Ingress, Session};

use super::Edit;
use crate::compile::SessionContexts;
use crate::edit::derive::Work;
use crate::edit::references::absent_resource;
use crate::state::{EntityChange, Link};

/// Rebuilds the grants after a tenant was written, and checks the existing entities against them.
pub fn reread_tenants(edit: &mut Edit, work: &mut Work) -> Result<()> {
    let mut next = Grants::default();
    for key in edit.state.holders(&Link::Tenants) {
        let added = next.add(&key.tenant, &edit.state.get(key).unwrap_or_default());
        added.map_err(|error| error.at(key.path()))?;
    }
    let is_same = next.has_same_resources(edit.tx.grants());
    edit.tx.set_grants(next);
    if is_same {
        return Ok(());
    }
    work.sessions.extend(edit.installed.sessions.keys());
    for resource in edit.tx.grants().listed() {
        for holder in edit.state.holders(&Link::Resource(resource.clone())) {
            check_listed(edit, holder, resource).map_err(|error| error.at(holder.path()))?;
        }
    }
    for tenant in edit.state.holders(&Link::Tenants) {
        for action in edit.state.members(&tenant.tenant, Kind::Action) {
            check_action(edit, action).map_err(|error| error.at(action.path()))?;
        }
    }
    Ok(())
}

pub fn check_grants(edit: &Edit, change: &EntityChange) -> Result<()> {
    let (key, grants) = (&change.key, edit.tx.grants());
    if grants.is_empty() || edit.state.record(key).is_none() {
        return Ok(());
    }
    let check = || {
        let (quota, tenant) = (grants.quota(&key.tenant), &key.tenant);
        check_quota(edit.state.tally(tenant, true), quota.contexts, "contexts")?;
        check_quota(edit.state.tally(tenant, false), quota.entities, "entities")?;
        if key.kind == Kind::Tenant {
            check_quota(edit.monitors.count(tenant), quota.monitors, "monitors")?;
            check_quota(edit.tx.sessions().count(tenant), quota.sessions, "sessions")?;
        }
        for link in &change.moved {
            if let Link::Resource(resource) = link
                && edit.state.index.holds(link, change.serial)
            {
                check_listed(edit, key, resource)?;
            }
        }
        match key.kind {
            Kind::Action => check_action(edit, key),
            _ => Ok(()),
        }
    };
    check().map_err(|error| error.at(key.path()))
}

/// An action cannot send under another tenant's address.
fn check_action(edit: &Edit, key: &Key) -> Result<()> {
    let action: Action = edit.state.get(key).unwrap_or_default();
    let rewritten = action.rewrite.and_then(|rewrite| rewrite.source_address);
    let sources = [
        rewritten,
        action.outbound_nat_address,
        action.outbound_napt_address,
    ];
    let mut sources = sources.iter().filter_map(parsed::<IpAddr>);
    sources.try_for_each(|address| {
        edit.tx
            .grants()
            .check_not_foreign(&key.tenant, address.into())
    })
}

/// A session's prefixes and both ends of its tunnels must not be another tenant's.
pub fn check_addresses(edit: &Edit, contexts: &SessionContexts, session: &Session) -> Result<()> {
    let (parent, grants) = (contexts.parent(), edit.tx.grants());
    if edit.state.count(Kind::Tenant) == 1 && grants.is_empty() {
        return Ok(());
    }
    let tenant = &parent.key.tenant;
    let instance = (parent.context.instance.as_deref()).map(|name| Resource::Instance(name.into()));
    let has_own_instance = instance.is_some_and(|own| grants.lists(tenant, &own));
    for &prefix in &session.prefixes {
        let granted = match has_own_instance {
            true => Ok(()),
            false => grants.check_subscriber_prefix(tenant, prefix),
        };
        let checked = granted.and_then(|()| check_not_nested(edit, tenant, session, prefix));
        checked.map_err(|error| error.at("delegated-ip-prefixes").at(parent.key.path()))?;
    }
    for rule in &session.rules {
        let received = match rule.ingress {
            Ingress::Tunnel(tunnel, _) => Some(tunnel.address),
            _ => None,
        };
        let sent = match &rule.action {
            Departure::Tunnel(tunnel) => [tunnel.source, Some(tunnel.destination)],
            _ => [None; 2],
        };
        for address in sent.into_iter().chain([received]).flatten() {
            let checked = grants.check_not_foreign(tenant, address.into());
            checked.map_err(|error| error.at(parent.key.path()))?;
        }
    }
    Ok(())
}

/// The longest prefix wins, so one within another tenant's would take a part of its traffic.
/// A session that has the prefix already keeps it.
fn check_not_nested(edit: &Edit, tenant: &Id, session: &Session, prefix: IpNet) -> Result<()> {
    let holder = |prefix| edit.tx.pipeline().prefix_holder(session.instance, prefix);
    if edit.state.count(Kind::Tenant) == 1 || holder(prefix).is_some() {
        return Ok(());
    }
    let wider = std::iter::successors(prefix.supernet(), IpNet::supernet);
    let nearest = wider.filter_map(holder).find_map(|id| edit.state.key(id.0));
    match nearest {
        Some(key) if key.tenant != *tenant => Err(Error::in_use(format_args!(
            "the prefix {prefix} is in use by another tenant"
        ))),
        _ => Ok(()),
    }
}

/// Another tenant's slice or instance is refused as one that does not exist would be.
fn check_listed(edit: &Edit, holder: &Key, resource: &Resource) -> Result<()> {
    match edit.tx.grants().may_use(&holder.tenant, resource) {
        true => Ok(()),
        false => Err(absent_resource(holder, resource)),
    }
}
