//! The compiled policies. Bearers with the same vports share one pair of tables.

use std::sync::Arc;

use kedge_core::Journaled;
use kedge_model::proto::Context;
use kedge_model::{Error, Key, Kind, Result};
use pipeline_spec::{Change, Policy, Table, TableId, limits};

use super::Agent;
use super::derive::Work;
use crate::compile::{Bearer, PolicyKey, PolicyShape, Way};
use crate::model::Link;

/// The tables above these are for interfaces.
const SETS: usize = (limits::TABLES - limits::INTERFACES - kedge_pfcp::limits::TREATMENTS) / 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SetId(u16);

impl SetId {
    fn table(self, way: Way) -> TableId {
        TableId(u32::from(self.0) * 2 + way as u32)
    }

    fn put(self, tables: [Table; 2]) -> impl Iterator<Item = Change> {
        let tables = Way::BOTH.into_iter().zip(tables);
        tables.map(move |(way, table)| Change::PutTable(self.table(way), table))
    }
}

#[derive(Clone)]
struct Set {
    key: Arc<PolicyKey>,
    shape: Arc<PolicyShape>,
    bearers: u32,
}

#[derive(Default)]
pub struct PolicySets {
    sets: Journaled<SetId, Set>,
    /// The sets that new bearers may take. One whose shape is out of date is only in `sets`.
    current: Journaled<Arc<PolicyKey>, SetId>,
    last: u16,
}

impl PolicySets {
    pub fn policies(&self, id: Option<SetId>) -> [Option<Policy>; 2] {
        Way::BOTH.map(|way| {
            id.map(|id| Policy {
                table: id.table(way),
                meters: self.sets[&id].shape.meters[way as usize].clone(),
            })
        })
    }

    pub fn addresses(&self, id: SetId) -> &[std::net::IpAddr] {
        &self.sets[&id].shape.addresses
    }

    /// Of those that a table was compiled from.
    pub fn last_vport(&self, table: TableId) -> Option<Key> {
        let key = &self.sets.get(&SetId((table.0 / 2).try_into().ok()?))?.key;
        Some(Key::new(&key.tenant, Kind::Vport, key.vports.last()?))
    }

    fn find(&self, key: &mut PolicyKey) -> Option<SetId> {
        let ue = std::mem::take(&mut key.ue);
        let common = self.current.get(key);
        let common = common.filter(|id| !self.sets[id].shape.depends_on_ue);
        key.ue = ue;
        common.or_else(|| self.current.get(key)).copied()
    }

    fn add(&mut self, mut key: PolicyKey, shape: PolicyShape) -> Result<SetId> {
        if self.sets.len() == SETS {
            return Err(Error::limit(SETS, "different lists of vports"));
        }
        let id = loop {
            self.last = (self.last + 1) % SETS as u16;
            if !self.sets.contains_key(&SetId(self.last)) {
                break SetId(self.last);
            }
        };
        key.ue.retain(|_| shape.depends_on_ue);
        let (key, shape) = (Arc::new(key), Arc::new(shape));
        self.current.set(key.clone(), Some(id));
        self.sets.set(
            id,
            Some(Set {
                key,
                shape,
                bearers: 0,
            }),
        );
        Ok(id)
    }

    pub fn release(&mut self, id: SetId, changes: &mut Vec<Change>) {
        let mut set = self.sets[&id].clone();
        set.bearers -= 1;
        if set.bearers > 0 {
            return self.sets.set(id, Some(set));
        }
        if self.current.get(&set.key) == Some(&id) {
            self.current.set(set.key, None);
        }
        self.sets.set(id, None);
        changes.extend(Way::BOTH.map(|way| Change::RemoveTable(id.table(way))));
    }

    pub fn len(&self) -> usize {
        self.sets.len() + self.current.len()
    }

    pub fn commit(&mut self) {
        self.sets.commit();
        self.current.commit();
    }

    pub fn roll_back(&mut self) {
        self.sets.roll_back();
        self.current.roll_back();
    }
}

impl Agent {
    /// The tables for the tenant's pre-provisioned vports and then the bearer's own.
    pub(super) fn acquire_policy_set(
        &mut self,
        bearer: &Bearer,
        session: &[Bearer],
    ) -> Result<Option<SetId>> {
        let tenant = &bearer.key.tenant;
        let preprovisioned = self.state.holders(&Link::Preprovisioned(tenant.clone()));
        let mut contexts: Vec<_> = preprovisioned.collect();
        contexts.sort_unstable();
        let contexts = contexts
            .into_iter()
            .filter_map(|key| self.state.get::<Context>(key));
        let mut vports: Vec<_> = contexts.flat_map(|context| context.vports).collect();
        vports.extend_from_slice(&bearer.vports);
        if vports.is_empty() {
            return Ok(None);
        }
        let prefixes = session.iter().flat_map(|bearer| &bearer.prefixes);
        let hosts = prefixes.filter(|prefix| prefix.prefix_len() == prefix.max_prefix_len());
        let mut key = PolicyKey {
            tenant: tenant.clone(),
            vports,
            ue: hosts.map(|host| host.addr()).collect(),
        };
        key.ue.sort_unstable();
        key.ue.dedup();
        let id = match self.policy_sets.find(&mut key) {
            Some(id) => id,
            None => {
                let (tables, shape) = self.compiler().policy(&key)?;
                let id = self.policy_sets.add(key, shape)?;
                self.changes.extend(id.put(tables));
                id
            }
        };
        let mut set = self.policy_sets.sets[&id].clone();
        set.bearers += 1;
        self.policy_sets.sets.set(id, Some(set));
        Ok(Some(id))
    }

    /// Compiles the tables of the vports whose policy has changed. Their sessions are marked only
    /// if they need new meters or addresses.
    pub(super) fn refresh_policy_sets(&mut self, work: &mut Work) -> Result<()> {
        let mut changed = std::mem::take(&mut work.vports);
        changed.retain(|vport| self.state.index.is_held(&Link::Entity(vport.clone())));
        if changed.is_empty() {
            return Ok(());
        }
        let mut affected = Vec::new();
        for (key, &id) in self.policy_sets.current.iter() {
            let mut vports = key
                .vports
                .iter()
                .map(|id| Key::new(&key.tenant, Kind::Vport, id));
            affected.extend(
                vports
                    .find(|vport| changed.contains(vport))
                    .map(|vport| (id, vport)),
            );
        }
        affected.sort_unstable();
        for (id, vport) in affected {
            let set = self.policy_sets.sets[&id].clone();
            let compiled = self.compiler().policy(&set.key);
            let (tables, shape) = compiled.map_err(|error| match error.path.is_empty() {
                true => error.at(vport.path()),
                false => error,
            })?;
            if shape == *set.shape {
                self.changes.extend(id.put(tables));
            } else {
                self.policy_sets.current.set(set.key, None);
                self.mark_holders(&Link::Entity(vport), work);
            }
        }
        Ok(())
    }
}
