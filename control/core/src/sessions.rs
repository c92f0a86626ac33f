//! The sessions that the data plane has, whichever protocol made them, and who owns each.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use foldhash::HashMap;
use kedge_model::{Error, Id, Result};
use pipeline_spec::SessionId;

use crate::ShardedMap;
use crate::trees::Compiled;

/// Each protocol numbers its sessions by itself. The top bit of a session's id tells them apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Fpc,
    Pfcp,
}

impl Protocol {
    /// `number` is a parent context's serial, or a SEID.
    pub fn session(self, number: u64) -> SessionId {
        SessionId((self as u64) << 63 | number)
    }

    /// The reverse of [`session`](Self::session).
    pub fn of(SessionId(id): SessionId) -> (Self, u64) {
        let protocol = [Self::Fpc, Self::Pfcp][(id >> 63) as usize];
        (protocol, id & (u64::MAX >> 1))
    }
}

/// A part of the node's own trees that a session or a tenant can name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Resource {
    /// A slice, by its `nrp-id`.
    Slice(u32),
    /// A routing instance, by its name.
    Instance(Id),
}

impl Resource {
    /// The error for naming it when it does not exist.
    pub fn absent(&self) -> Error {
        Error::missing(match self {
            Self::Slice(nrp_id) => format!("no slice has the nrp-id {nrp_id}"),
            Self::Instance(_) => format!("{self} does not exist"),
        })
    }

    /// The data plane's number for it, if these trees have it.
    pub fn number(&self, trees: &Compiled) -> Option<u16> {
        match self {
            Self::Slice(nrp_id) => trees.slice(*nrp_id).map(|id| id.0),
            Self::Instance(name) => trees.instance(name).map(|id| id.0),
        }
    }
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Slice(nrp_id) => write!(f, "the slice with nrp-id {nrp_id}"),
            Self::Instance(name) => write!(f, "routing instance '{name}'"),
        }
    }
}

/// Only a committed transaction changes this.
#[derive(Default)]
pub struct Sessions {
    /// The tenant of each session. The second pointer makes an entry half as large.
    owners: ShardedMap<SessionId, Arc<Id>>,
    /// Each tenant that has sessions, and how many.
    counts: HashMap<Id, (Arc<Id>, usize)>,
    /// How many sessions hold each resource, and so keep an edit from removing it.
    holds: BTreeMap<Resource, usize>,
    released: u64,
}

impl Sessions {
    /// The tenant that owns the session, if the data plane has it.
    pub fn owner(&self, id: SessionId) -> Option<&Id> {
        self.owners.get(&id).map(|tenant| &**tenant)
    }

    pub fn total(&self) -> usize {
        self.owners.len()
    }

    /// How many sessions a tenant has, over all protocols.
    pub fn count(&self, tenant: &str) -> usize {
        self.counts.get(tenant).map_or(0, |(_, count)| *count)
    }

    /// How often a session has been replaced or removed, and so may have given up an address.
    pub(crate) fn released(&self) -> u64 {
        self.released
    }

    /// `None` removes the session.
    pub(crate) fn set_owner(&mut self, id: SessionId, tenant: Option<Id>) {
        let before = match tenant {
            Some(tenant) => {
                let entry = self.counts.entry(tenant);
                let (shared, count) = entry.or_insert_with_key(|id| (Arc::new(id.clone()), 0));
                *count += 1;
                self.owners.insert(id, shared.clone())
            }
            None => self.owners.remove(&id),
        };
        let Some(before) = before else { return };
        self.released += 1;
        match self.counts.get_mut(&*before) {
            Some((_, count @ 2..)) => *count -= 1,
            _ => drop(self.counts.remove(&*before)),
        }
    }

    pub(crate) fn add_holds(&mut self, resource: Resource, change: isize) {
        let count = self.holds.remove(&resource).unwrap_or(0);
        let count = count.saturating_add_signed(change);
        self.holds.extend((count > 0).then_some((resource, count)));
    }

    /// Refuses new trees that take away or renumber a resource that is held.
    pub(crate) fn check_holds(&self, before: &Compiled, after: &Compiled) -> Result<()> {
        let mut holds = self.holds.iter();
        match holds.find(|(held, _)| held.number(before) != held.number(after)) {
            Some((held, count)) => Err(Error::in_use(format_args!(
                "{held} is in use by {count} of PFCP's sessions"
            ))),
            None => Ok(()),
        }
    }
}
