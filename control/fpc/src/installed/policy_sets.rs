//! The compiled policies. Bearers with the same vports share one pair of tables.

use std::sync::Arc;

use kedge_core::{Journaled, Transaction};
use kedge_model::{Direction, Error, Key, Kind, Result};
use pipeline_spec::{Change, Policy, Table, TableId, limits};

use crate::compile::{PolicyKey, PolicyShape};

/// The tables above these are for interfaces, and as many again for PFCP's copies.
const SETS: usize = (limits::TABLES - 2 * limits::INTERFACES) / 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SetId(u16);

impl SetId {
    fn table(self, dir: Direction) -> TableId {
        TableId(u32::from(self.0) * 2 + dir as u32)
    }

    pub fn put(self, tables: [Table; 2]) -> impl Iterator<Item = Change> {
        let tables = Direction::BOTH.into_iter().zip(tables);
        tables.map(move |(dir, table)| Change::PutTable(self.table(dir), table))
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
        Direction::BOTH.map(|dir| {
            id.map(|id| Policy {
                table: id.table(dir),
                meters: self.sets[&id].shape.meters[dir as usize].clone(),
            })
        })
    }

    pub fn addresses(&self, id: SetId) -> &[std::net::IpAddr] {
        &self.sets[&id].shape.addresses
    }

    /// The last of the vports that a table was compiled from, for an error to name.
    pub fn last_vport(&self, table: TableId) -> Option<Key> {
        let key = &self.sets.get(&SetId((table.0 / 2).try_into().ok()?))?.key;
        Some(Key::new(&key.tenant, Kind::Vport, key.vports.last()?))
    }

    pub fn find(&self, key: &mut PolicyKey) -> Option<SetId> {
        let ue = std::mem::take(&mut key.ue);
        let common = self.current.get(key);
        let common = common.filter(|id| !self.sets[id].shape.depends_on_ue);
        key.ue = ue;
        common.or_else(|| self.current.get(key)).copied()
    }

    pub fn add(&mut self, mut key: PolicyKey, shape: PolicyShape) -> Result<SetId> {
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

    /// Counts one more bearer that uses the set.
    pub fn acquire(&mut self, id: SetId) {
        let mut set = self.sets[&id].clone();
        set.bearers += 1;
        self.sets.set(id, Some(set));
    }

    /// The sets that new bearers may take, each with what it was compiled from.
    pub fn current(&self) -> impl Iterator<Item = (SetId, &Arc<PolicyKey>)> {
        self.current.iter().map(|(key, id)| (*id, key))
    }

    /// Says whether the set can take tables of this shape. If not, no new bearer gets it.
    pub fn keep_if_shaped(&mut self, id: SetId, shape: &PolicyShape) -> bool {
        let set = self.sets[&id].clone();
        if *shape != *set.shape {
            self.current.set(set.key, None);
        }
        *shape == *set.shape
    }

    /// The last bearer to release a set removes its tables.
    pub fn release(&mut self, id: SetId, tx: &mut Transaction) {
        let mut set = self.sets[&id].clone();
        set.bearers -= 1;
        if set.bearers > 0 {
            return self.sets.set(id, Some(set));
        }
        if self.current.get(&set.key) == Some(&id) {
            self.current.set(set.key, None);
        }
        self.sets.set(id, None);
        for dir in Direction::BOTH {
            tx.push(Change::RemoveTable(id.table(dir)));
        }
    }

    pub fn len(&self) -> usize {
        self.sets.len() + self.current.len()
    }

    pub fn commit(&mut self) {
        self.sets.commit(|| {});
        self.current.commit(|| {});
    }

    pub fn roll_back(&mut self) {
        self.sets.roll_back(|| {});
        self.current.roll_back(|| {});
    }
}
