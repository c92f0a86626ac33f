//! The checks of a written entity: its own values, what it refers to, and what refers to it.

use foldhash::HashSet;
use kedge_core::trees::Compiled;
use kedge_model::proto::{Action, Context, Descriptor, Policy, SessionState, Tenant};
use kedge_model::{Error, Key, Kind, Result, limits, yang};

use super::Agent;
use super::derive::Work;
use crate::compile::{Way, action_kind, descriptor_filters, descriptor_kind};
use crate::model::{Link, Touch};

/// Contexts for each session that the data plane has room for.
const CONTEXTS_PER_SESSION: usize = 4;

impl Agent {
    pub(super) fn check_references(&self, touch: &Touch) -> Result<()> {
        let key = &touch.key;
        let checked = match self.state.record(key) {
            None => self.check_unused(key),
            Some(record) => (touch.moved.iter())
                .filter(|link| self.state.index.holds(link, record.serial))
                .try_for_each(|link| self.check_link(key, link))
                .and_then(|()| self.check_values(key, &record.bytes)),
        };
        checked.map_err(|error| error.at(key.path()))
    }

    fn check_unused(&self, key: &Key) -> Result<()> {
        let links = [Link::Entity(key.clone()), Link::CopyTo(key.clone())];
        let mut holders = links.iter().flat_map(|link| self.state.holders(link));
        let dangles = |holder: &&Key| {
            let reference = Key::new(&holder.tenant, key.kind, &key.id);
            self.state.resolve(&reference).is_none()
        };
        match holders.find(dangles) {
            Some(holder) => Err(Error::in_use(format_args!(
                "it is in use by {}",
                holder.as_seen_by(&key.tenant)
            ))),
            None => Ok(()),
        }
    }

    fn check_link(&self, key: &Key, link: &Link) -> Result<()> {
        let of_context = |leaf| if key.kind == Kind::Context { leaf } else { "" };
        match link {
            Link::Entity(to) | Link::CopyTo(to) if self.state.resolve(to).is_none() => {
                let leaf = match to.kind {
                    Kind::Context => "parent-context",
                    Kind::Vport => "vports",
                    Kind::DpnGroup => "dpn-group",
                    _ => "",
                };
                Err(Error::missing(format_args!("{to} does not exist")).at(of_context(leaf)))
            }
            Link::Entity(parent) if parent.kind == Kind::Context => {
                let checked = self.check_parent(key, parent);
                checked.map_err(|error| error.at("parent-context"))
            }
            Link::Slice(nrp_id) => {
                let slice = self.compiler().slice(*nrp_id).map(drop);
                slice.map_err(|error| error.at(of_context("kedge:nrp-id")))
            }
            Link::Instance(name) => self.compiler().instance(Some(name)).map(drop),
            Link::Client(client) if self.state.holders(link).nth(1).is_some() => {
                let cause = format!("client '{client}' is bound to another tenant");
                Err(Error::in_use(cause).at("kedge:clients"))
            }
            _ => Ok(()),
        }
    }

    fn check_parent(&self, child: &Key, parent: &Key) -> Result<()> {
        let above: Context = self.state.get(parent).unwrap_or_default();
        if above.parent_context.is_some() {
            return Err(Error::invalid(format_args!("{parent} is itself a child")));
        }
        if above.session_state() == SessionState::Outdated {
            return Err(Error::invalid(format_args!("{parent} is outdated")));
        }
        match self.state.children(child).next() {
            Some(own) => Err(Error::invalid(format_args!("it is the parent of {own}"))),
            None => Ok(()),
        }
    }

    /// A context's values are checked when its session is compiled.
    fn check_values(&self, key: &Key, bytes: &[u8]) -> Result<()> {
        let (most, what) = match key.kind {
            Kind::Tenant => (limits::TENANTS, "tenants"),
            Kind::Context => {
                let sessions = self.core.node.settings.max_sessions;
                (sessions.saturating_mul(CONTEXTS_PER_SESSION), "contexts")
            }
            kind => (limits::ENTITIES, kind.place().list),
        };
        if self.state.count(key.kind) > most {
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
                let mut ways = Way::BOTH.into_iter();
                ways.try_for_each(|way| descriptor_filters(&descriptor, way).map(drop))
            }
            Kind::Action => {
                let action: Action = yang::decode(bytes);
                action_kind(&action).ok_or_else(no_value)?;
                self.compiler().steps(key, &action).map(drop)
            }
            Kind::Policy => check_action_orders(&yang::decode(bytes)),
            _ => Ok(()),
        }
    }

    /// After an edit of the node's trees: refuses the loss of a slice or an instance that is in
    /// use, and marks the users of one whose id has changed.
    pub(super) fn check_node_links(&self, before: &Compiled, work: &mut Work) -> Result<()> {
        if let Some(pfcp) = &self.pfcp {
            pfcp.check_trees(before, &self.core.compiled)?;
        }
        let mut links: Vec<_> = self.state.index.to_node().collect();
        links.sort_unstable();
        for link in links {
            let (ids, what) = match link {
                Link::Slice(nrp_id) => (
                    [before, &self.core.compiled].map(|trees| trees.slice(*nrp_id).map(|id| id.0)),
                    format!("the slice with nrp-id {nrp_id}"),
                ),
                Link::Instance(name) => (
                    [before, &self.core.compiled].map(|trees| trees.instance(name).map(|id| id.0)),
                    format!("routing instance '{name}'"),
                ),
                _ => continue,
            };
            match (ids, self.state.holders(link).next()) {
                ([Some(_), None], Some(holder)) => {
                    let cause = format!("{what} is in use by {holder}");
                    return Err(Error::in_use(cause).at(holder.path()));
                }
                ([old, new], _) if old != new => self.mark_holders(link, work),
                _ => {}
            }
        }
        Ok(())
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
