//! What each tenant may use: its quota, and the addresses, slices and instances that are its own.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use kedge_model::proto::{Tenant, TenantQuota};
use kedge_model::{Error, Id, Result};

use crate::Resource;

/// The tenants' own settings, indexed for the checks that every change makes.
#[derive(Default)]
pub struct Grants {
    quotas: HashMap<Id, TenantQuota>,
    /// The tenant of each granted prefix. No two prefixes overlap.
    prefixes: BTreeMap<IpNet, Id>,
    with_prefixes: HashSet<Id>,
    /// The tenants that list each slice and routing instance.
    listed: HashMap<Resource, Vec<Id>>,
}

/// Refuses `count` of something if it is above the quota.
pub fn check_quota(count: usize, quota: Option<u32>, what: &str) -> Result<()> {
    match quota {
        Some(most) if count > most as usize => Err(Error::full(format_args!(
            "the tenant's quota of {most} {what} is reached"
        ))),
        _ => Ok(()),
    }
}

/// The error is the same for every foreign address, so it does not tell whether one is in use.
fn allow(is_granted: bool, prefix: IpNet) -> Result<()> {
    match is_granted {
        true => Ok(()),
        false => Err(Error::denied(format_args!(
            "the tenant may not use {prefix}"
        ))),
    }
}

impl Grants {
    pub fn add(&mut self, id: &Id, tenant: &Tenant) -> Result<()> {
        let prefixes = Vec::from_iter(tenant.prefixes.iter().flat_map(|text| text.parse()));
        for prefix in IpNet::aggregate(&prefixes) {
            if let Some((other, holder)) = self.overlapping(prefix).next() {
                let cause = format!("{prefix} overlaps {other} of tenant '{holder}'");
                return Err(Error::in_use(cause).at("kedge:prefixes"));
            }
            self.prefixes.insert(prefix, id.clone());
            self.with_prefixes.insert(id.clone());
        }
        if tenant.instances.iter().any(|name| name == "default") {
            let error = Error::invalid("the default instance is every tenant's");
            return Err(error.at("kedge:instances"));
        }
        let slices = tenant.slices.iter().copied().map(Resource::Slice);
        let names = tenant.instances.iter().map(|name| name[..].into());
        for resource in slices.chain(names.map(Resource::Instance)) {
            self.listed.entry(resource).or_default().push(id.clone());
        }
        self.quotas
            .extend(tenant.quota.map(|own| (id.clone(), own)));
        Ok(())
    }

    pub fn quota(&self, tenant: &str) -> TenantQuota {
        self.quotas.get(tenant).copied().unwrap_or_default()
    }

    /// The tenants that have a quota of sessions, each with that quota.
    pub(crate) fn session_quotas(&self) -> impl Iterator<Item = (&Id, u32)> {
        let quotas = self.quotas.iter();
        quotas.filter_map(|(tenant, quota)| Some((tenant, quota.sessions?)))
    }

    /// Whether no tenant has a quota or anything of its own.
    pub fn is_empty(&self) -> bool {
        self.quotas.is_empty() && self.prefixes.is_empty() && self.listed.is_empty()
    }

    /// Whether both give the same prefixes, slices and instances to the same tenants.
    pub fn has_same_resources(&self, other: &Self) -> bool {
        self.prefixes == other.prefixes && self.listed == other.listed
    }

    /// The slices and instances that some tenant lists. The others are open to all tenants.
    pub fn listed(&self) -> impl Iterator<Item = &Resource> {
        self.listed.keys()
    }

    pub fn lists(&self, tenant: &Id, resource: &Resource) -> bool {
        let tenants = self.listed.get(resource);
        tenants.is_some_and(|all| all.contains(tenant))
    }

    pub fn may_use(&self, tenant: &Id, resource: &Resource) -> bool {
        !self.listed.contains_key(resource) || self.lists(tenant, resource)
    }

    /// Refuses a prefix that overlaps one of another tenant.
    pub fn check_not_foreign(&self, tenant: &Id, prefix: IpNet) -> Result<()> {
        allow(
            self.overlapping(prefix).all(|(_, own)| own == tenant),
            prefix,
        )
    }

    /// A tenant that has prefixes must take its subscribers' addresses from them.
    pub fn check_subscriber_prefix(&self, tenant: &Id, prefix: IpNet) -> Result<()> {
        if !self.with_prefixes.contains(tenant) {
            return self.check_not_foreign(tenant, prefix);
        }
        let covers = |(own, holder): (&IpNet, &Id)| holder == tenant && own.contains(&prefix);
        allow(self.overlapping(prefix).any(covers), prefix)
    }

    /// The granted prefixes that cover `prefix` or lie within it.
    fn overlapping(&self, prefix: IpNet) -> impl Iterator<Item = (&IpNet, &Id)> {
        let before = self.prefixes.range(..prefix).next_back();
        let covering = before.filter(|(own, _)| own.contains(&prefix));
        let after = self.prefixes.range(prefix..);
        let within = after.take_while(move |(own, _)| prefix.contains(*own));
        covering.into_iter().chain(within)
    }
}
