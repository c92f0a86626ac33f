//! What each tenant may use: its quota, and the addresses, slices and instances that are its own.

use std::collections::BTreeMap;
use std::net::IpAddr;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use kedge_model::proto::{Action, Tenant, TenantQuota};
use kedge_model::{Error, Id, Key, Kind, Result, parsed};
use pipeline_spec::{Action as Departure, Ingress, Session};

use super::Agent;
use super::derive::Work;
use crate::compile::Family;
use crate::model::{Link, Touch};

#[derive(Default, PartialEq)]
struct Grants {
    /// None of them overlap.
    prefixes: BTreeMap<IpNet, Id>,
    with_prefixes: HashSet<Id>,
    /// The tenants that list each slice and instance.
    listed: HashMap<Link, Vec<Id>>,
}

/// The tenants' own leaves, in a form that is quick to ask.
#[derive(Default)]
pub struct Tenancy {
    quotas: HashMap<Id, TenantQuota>,
    grants: Grants,
    /// From before the transaction, if it has written a tenant.
    replaced: Option<Box<Self>>,
}

pub fn check_quota(count: usize, quota: Option<u32>, what: &str) -> Result<()> {
    match quota {
        Some(most) if count > most as usize => Err(Error::full(format_args!(
            "the tenant's quota of {most} {what} is reached"
        ))),
        _ => Ok(()),
    }
}

impl Grants {
    /// The granted prefixes that cover `prefix` or lie within it.
    fn overlapping(&self, prefix: IpNet) -> impl Iterator<Item = (&IpNet, &Id)> {
        let before = self.prefixes.range(..prefix).next_back();
        let covering = before.filter(|(own, _)| own.contains(&prefix));
        let after = self.prefixes.range(prefix..);
        covering
            .into_iter()
            .chain(after.take_while(move |(own, _)| prefix.contains(*own)))
    }

    fn add(&mut self, id: &Id, tenant: &Tenant) -> Result<()> {
        let prefixes: Vec<IpNet> = tenant
            .prefixes
            .iter()
            .flat_map(|text| text.parse())
            .collect();
        for prefix in IpNet::aggregate(&prefixes) {
            if let Some((other, holder)) = self.overlapping(prefix).next() {
                let cause = format!("{prefix} overlaps {other} of tenant '{holder}'");
                return Err(Error::in_use(cause).at("kedge:prefixes"));
            }
            self.prefixes.insert(prefix, id.clone());
            self.with_prefixes.insert(id.clone());
        }
        let slices = tenant.slices.iter().map(|&nrp_id| Link::Slice(nrp_id));
        let instances = tenant
            .instances
            .iter()
            .map(|name| Link::Instance(name[..].into()));
        for link in slices.chain(instances) {
            if link == Link::Instance("default".into()) {
                return Err(
                    Error::invalid("the default instance is every tenant's").at("kedge:instances")
                );
            }
            self.listed.entry(link).or_default().push(id.clone());
        }
        Ok(())
    }

    fn lists(&self, tenant: &Id, link: &Link) -> bool {
        self.listed
            .get(link)
            .is_some_and(|all| all.contains(tenant))
    }

    fn check_not_foreign(&self, tenant: &Id, prefix: IpNet) -> Result<()> {
        match self.overlapping(prefix).all(|(_, holder)| holder == tenant) {
            true => Ok(()),
            false => Err(not_granted(prefix)),
        }
    }
}

/// The same for every address that is not the tenant's, whether or not a context has it.
fn not_granted(prefix: IpNet) -> Error {
    Error::denied(format_args!("the tenant may not use {prefix}"))
}

impl Tenancy {
    pub fn quota(&self, tenant: &str) -> TenantQuota {
        self.quotas.get(tenant).copied().unwrap_or_default()
    }

    pub fn lists_slice(&self, tenant: &Id, nrp_id: u32) -> bool {
        self.grants.lists(tenant, &Link::Slice(nrp_id))
    }

    pub fn commit(&mut self) {
        self.replaced = None;
    }

    pub fn roll_back(&mut self) {
        if let Some(before) = self.replaced.take() {
            *self = *before;
        }
    }
}

impl Agent {
    /// Whether the tenant's clients may have so many streams of notifications.
    pub fn check_subscriptions(&self, tenant: &str, count: usize) -> Result<()> {
        check_quota(
            count,
            self.tenancy.quota(tenant).subscriptions,
            "subscriptions",
        )
    }

    /// After a write of a tenant. What exists must fit what is now granted.
    pub(super) fn reread_tenants(&mut self, work: &mut Work) -> Result<()> {
        let mut next = Tenancy::default();
        for key in self.state.holders(&Link::Tenants) {
            let tenant: Tenant = self.state.get(key).unwrap_or_default();
            let added = next.grants.add(&key.tenant, &tenant);
            added.map_err(|error| error.at(key.path()))?;
            next.quotas
                .extend(tenant.quota.map(|quota| (key.tenant.clone(), quota)));
        }
        let is_regranted = next.grants != self.tenancy.grants;
        let mut before = std::mem::replace(&mut self.tenancy, next);
        self.tenancy.replaced = before.replaced.take().or(Some(Box::new(before)));
        if !is_regranted {
            return Ok(());
        }
        work.sessions.extend(self.sessions.keys());
        for link in self.tenancy.grants.listed.keys() {
            for holder in self.state.holders(link) {
                self.check_listed(holder, link)
                    .map_err(|error| error.at(holder.path()))?;
            }
        }
        for tenant in self.state.holders(&Link::Tenants) {
            for action in self.state.members(&tenant.tenant, Kind::Action) {
                self.check_action(action)
                    .map_err(|error| error.at(action.path()))?;
            }
        }
        Ok(())
    }

    pub(super) fn check_grants(&self, touch: &Touch) -> Result<()> {
        let (key, tenancy) = (&touch.key, &self.tenancy);
        let is_unrestricted = tenancy.quotas.is_empty()
            && tenancy.grants.prefixes.is_empty()
            && tenancy.grants.listed.is_empty();
        if is_unrestricted || self.state.record(key).is_none() {
            return Ok(());
        }
        let check = || {
            let (quota, tenant) = (tenancy.quota(&key.tenant), &key.tenant);
            check_quota(self.state.tally(tenant, true), quota.contexts, "contexts")?;
            check_quota(self.state.tally(tenant, false), quota.entities, "entities")?;
            if key.kind == Kind::Tenant {
                check_quota(self.monitors.count(tenant), quota.monitors, "monitors")?;
            }
            for link in &touch.moved {
                if self.state.index.holds(link, touch.serial) {
                    self.check_listed(key, link)?;
                }
            }
            match key.kind {
                Kind::Action => self.check_action(key),
                _ => Ok(()),
            }
        };
        check().map_err(|error| error.at(key.path()))
    }

    /// Another tenant's slice or instance is refused as one that does not exist would be.
    fn check_listed(&self, holder: &Key, link: &Link) -> Result<()> {
        let grants = &self.tenancy.grants;
        if !grants.listed.contains_key(link) || grants.lists(&holder.tenant, link) {
            return Ok(());
        }
        Err(match link {
            Link::Slice(nrp_id) => {
                let leaf = if holder.kind == Kind::Context {
                    "kedge:nrp-id"
                } else {
                    ""
                };
                Error::missing(format_args!("no slice has the nrp-id {nrp_id}")).at(leaf)
            }
            Link::Instance(name) => {
                Error::missing(format_args!("routing instance '{name}' does not exist"))
            }
            _ => return Ok(()),
        })
    }

    /// An action cannot send under another tenant's address.
    fn check_action(&self, key: &Key) -> Result<()> {
        let action: Action = self.state.get(key).unwrap_or_default();
        let rewritten = action.rewrite.and_then(|rewrite| rewrite.source_address);
        let sources = [
            rewritten,
            action.outbound_nat_address,
            action.outbound_napt_address,
        ];
        let mut sources = sources.iter().filter_map(parsed::<IpAddr>);
        sources.try_for_each(|address| {
            (self.tenancy.grants).check_not_foreign(&key.tenant, address.into())
        })
    }

    /// A session's prefixes and both ends of its tunnels must not be another tenant's.
    pub(super) fn check_addresses(&self, family: &Family, session: &Session) -> Result<()> {
        let (parent, grants) = (family.parent(), &self.tenancy.grants);
        if self.state.count(Kind::Tenant) == 1 && grants.prefixes.is_empty() {
            return Ok(());
        }
        let tenant = &parent.key.tenant;
        let instance = (parent.context.instance.as_deref()).map(|name| Link::Instance(name.into()));
        let has_own_instance = instance.is_some_and(|link| grants.lists(tenant, &link));
        for &prefix in &session.prefixes {
            let granted = match grants.with_prefixes.contains(tenant) {
                _ if has_own_instance => Ok(()),
                true => (grants.overlapping(prefix))
                    .any(|(own, holder)| holder == tenant && own.contains(&prefix))
                    .then_some(())
                    .ok_or_else(|| not_granted(prefix)),
                false => grants.check_not_foreign(tenant, prefix),
            };
            let checked = granted.and_then(|()| self.check_not_nested(tenant, session, prefix));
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
    fn check_not_nested(&self, tenant: &Id, session: &Session, prefix: IpNet) -> Result<()> {
        let holder = |prefix| self.core.pipeline.prefix_holder(session.instance, prefix);
        if self.state.count(Kind::Tenant) == 1 || holder(prefix).is_some() {
            return Ok(());
        }
        let wider = std::iter::successors(prefix.supernet(), IpNet::supernet);
        let nearest = wider.filter_map(holder).find_map(|id| self.state.key(id.0));
        match nearest {
            Some(key) if key.tenant != *tenant => Err(Error::in_use(format_args!(
                "the prefix {prefix} is in use by another tenant"
            ))),
            _ => Ok(()),
        }
    }
}
