//! The kinds of entity, and their names.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::error::predicate;

pub type Id = Arc<str>;

/// Numbers entities in the order of their creation, and is never used twice. The serial of a parent
/// context is also the id of its session.
pub type Serial = u64;

/// The tenant of the clients that no tenant lists.
pub const DEFAULT_TENANT: &str = "default";
/// The tenant whose policy every tenant sees (§4.4).
pub const SHARED_TENANT: &str = "shared";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Kind {
    /// A tenant's own leaves, without its lists of entities.
    Tenant,
    Domain,
    DpnGroup,
    Dpn,
    Descriptor,
    Action,
    Policy,
    PolicyGroup,
    Vport,
    Context,
}

/// Where the entities of a kind are in a tenant.
pub struct Place {
    pub container: &'static str,
    pub list: &'static str,
    /// The word for one entity. With `-id` appended, it is the name of the list's key.
    pub noun: &'static str,
}

impl Kind {
    /// The kinds that a tenant has lists of, which is all but the tenant itself.
    pub const LISTED: [Self; 9] = [
        Self::Domain,
        Self::DpnGroup,
        Self::Dpn,
        Self::Descriptor,
        Self::Action,
        Self::Policy,
        Self::PolicyGroup,
        Self::Vport,
        Self::Context,
    ];

    pub fn place(self) -> Place {
        let (container, list, noun) = match self {
            Self::Tenant => ("", "tenant", "tenant"),
            Self::Domain => ("fpc-topology", "domains", "domain"),
            Self::DpnGroup => ("fpc-topology", "dpn-groups", "dpn-group"),
            Self::Dpn => ("fpc-topology", "dpns", "dpn"),
            Self::Descriptor => ("fpc-policy", "descriptors", "descriptor"),
            Self::Action => ("fpc-policy", "actions", "action"),
            Self::Policy => ("fpc-policy", "policies", "policy"),
            Self::PolicyGroup => ("fpc-policy", "policy-groups", "policy-group"),
            Self::Vport => ("fpc-mobility", "vports", "vport"),
            Self::Context => ("fpc-mobility", "contexts", "context"),
        };
        Place {
            container,
            list,
            noun,
        }
    }

    pub fn is_policy(self) -> bool {
        (Self::Descriptor..=Self::PolicyGroup).contains(&self)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key {
    pub tenant: Id,
    pub kind: Kind,
    pub id: Id,
}

impl Key {
    pub fn new(tenant: &Id, kind: Kind, id: &str) -> Self {
        Self {
            tenant: tenant.clone(),
            kind,
            id: id.into(),
        }
    }

    pub fn of_tenant(tenant: &Id) -> Self {
        Self::new(tenant, Kind::Tenant, tenant)
    }

    /// The key in the tenant `shared` that a reference to this key falls back to, if it is of
    /// policy.
    pub fn shared(&self) -> Option<Self> {
        let falls_back = self.kind.is_policy() && &*self.tenant != SHARED_TENANT;
        falls_back.then(|| Self::new(&SHARED_TENANT.into(), self.kind, &self.id))
    }

    /// The entity's YANG instance identifier.
    pub fn path(&self) -> String {
        let tenant = predicate("tenant-id", &self.tenant);
        let tenant = format!("/ietf-dmm-fpc:tenants/tenant{tenant}");
        if self.kind == Kind::Tenant {
            return tenant;
        }
        let place = self.kind.place();
        let entry = predicate(&format!("{}-id", place.noun), &self.id);
        format!("{tenant}/{}/{}{entry}", place.container, place.list)
    }

    /// How to name it to a client of `tenant`, who may not learn another tenant's names.
    pub fn as_seen_by(&self, tenant: &str) -> String {
        match &*self.tenant == tenant {
            true => self.to_string(),
            false => "another tenant".into(),
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} '{}'", self.kind.place().noun, self.id)
    }
}
