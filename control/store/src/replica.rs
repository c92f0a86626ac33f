//! The copy of the stored records that a node keeps in memory, and the events for its user.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Mutex, MutexGuard};

use crate::{Bytes, Event, FIRST_LOCAL_KIND, Key, Write};

/// Writes that are handled under one hold of the mutex, so that a large group delays nobody.
const WRITES_PER_HOLD: usize = 1024;

/// Whether a record belongs to the whole cluster or to one DPN.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Shared,
    Local,
}

impl Scope {
    pub fn of((kind, ..): Key) -> Self {
        match kind < FIRST_LOCAL_KIND {
            true => Self::Shared,
            false => Self::Local,
        }
    }
}

/// Records and events share one mutex, so that the user sees them in the order in which they came.
#[derive(Default)]
pub struct Replica {
    records: BTreeMap<Key, Bytes>,
    /// The size and the number of the records, by scope.
    bytes: [usize; 2],
    counts: [usize; 2],
    /// The records that the user has not seen since they changed.
    unseen: Vec<Key>,
    events: Vec<Event>,
    waker: Option<Box<dyn Fn() + Send>>,
    pub lease_confirmed: Option<Instant>,
}

impl Replica {
    pub fn get(&self, key: Key) -> Option<&Bytes> {
        self.records.get(&key)
    }

    pub fn records_in(&self, scope: Scope) -> impl Iterator<Item = (&Key, &Bytes)> {
        match scope {
            Scope::Shared => self.records.range(..(FIRST_LOCAL_KIND, 0, 0)),
            Scope::Local => self.records.range((FIRST_LOCAL_KIND, 0, 0)..),
        }
    }

    pub fn bytes_in(&self, scope: Scope) -> usize {
        self.bytes[scope as usize]
    }

    pub fn count_in(&self, scope: Scope) -> usize {
        self.counts[scope as usize]
    }

    pub fn bytes(&self) -> usize {
        self.bytes.iter().sum()
    }

    fn apply(&mut self, (key, bytes): Write) {
        let scope = Scope::of(key) as usize;
        self.bytes[scope] += bytes.as_ref().map_or(0, |new| new.len());
        self.counts[scope] += usize::from(bytes.is_some());
        let old = match bytes {
            Some(bytes) => self.records.insert(key, bytes),
            None => self.records.remove(&key),
        };
        self.counts[scope] -= usize::from(old.is_some());
        self.bytes[scope] -= old.map_or(0, |old| old.len());
    }

    /// Takes in what another node has stored, and tells the user.
    pub fn follow(&mut self, writes: impl IntoIterator<Item = Write>) {
        for (key, bytes) in writes {
            if self.get(key) != bytes.as_ref() {
                self.unseen.push(key);
                self.apply((key, bytes));
            }
        }
        self.wake();
    }

    pub fn take_changes(&mut self, keys: &[Key]) -> Option<Vec<Write>> {
        if !self.events.is_empty() {
            return None;
        }
        let mut all = std::mem::take(&mut self.unseen);
        all.extend(keys);
        all.sort_unstable();
        all.dedup();
        let current = |key| (key, self.get(key).cloned());
        Some(all.into_iter().map(current).collect())
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    pub fn set_waker(&mut self, wake: Box<dyn Fn() + Send>) {
        self.waker = Some(wake);
    }

    fn wake(&self) {
        self.waker.iter().for_each(|wake| wake());
    }
}

#[derive(Clone, Default)]
pub struct SharedReplica(Arc<Mutex<Replica>>);

impl SharedReplica {
    /// The user has yet to see every one of `records`.
    pub fn new(records: BTreeMap<Key, Bytes>) -> Self {
        let mut replica = Replica::default();
        for (key, bytes) in &records {
            replica.bytes[Scope::of(*key) as usize] += bytes.len();
            replica.counts[Scope::of(*key) as usize] += 1;
        }
        replica.unseen = records.keys().copied().collect();
        replica.records = records;
        Self(Arc::new(Mutex::new(replica)))
    }

    pub fn lock(&self) -> MutexGuard<'_, Replica> {
        self.0.lock()
    }

    /// The user gets these events together.
    pub fn emit(&self, events: impl IntoIterator<Item = Event>) {
        let mut replica = self.lock();
        replica.events.extend(events);
        if !replica.events.is_empty() {
            replica.wake();
        }
    }

    /// Drops the writes that would change nothing. `changed` sees each of the others with the size
    /// of the record that it replaces.
    pub fn retain_changes(&self, writes: &mut Vec<Write>, mut changed: impl FnMut(&Write, usize)) {
        let (mut replica, mut count) = (self.lock(), 0);
        writes.retain(|write| {
            count += 1;
            if count % WRITES_PER_HOLD == 0 {
                MutexGuard::bump(&mut replica);
            }
            let old = replica.get(write.0);
            let differs = old != write.1.as_ref();
            if differs {
                changed(write, old.map_or(0, |old| old.len()));
            }
            differs
        });
    }

    /// Takes in the user's own writes, once they are stored.
    pub fn commit(&self, writes: Vec<Write>) {
        let mut replica = self.lock();
        for (count, write) in writes.into_iter().enumerate() {
            if count % WRITES_PER_HOLD == 0 {
                MutexGuard::bump(&mut replica);
            }
            replica.apply(write);
        }
    }
}
