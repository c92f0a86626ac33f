//! Neighbours' MAC addresses. Routes and paths point to a neighbour, so one store to it reaches
//! every session behind it.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use foldhash::{HashMap, HashMapExt};
use pipeline_spec::{InterfaceId, Mac, NeighborStatus, Node, StaticNeighbor, limits};

use super::Tables;
use super::arena::{Arena, Positions};
use super::index::{Hash, Index, IndexWriter, fold};
use super::links::Link;
use crate::publish::{Guard, Reader, Retired, Swap};
use crate::wire::ip;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NeighborKey {
    pub interface: InterfaceId,
    pub address: IpAddr,
}

impl NeighborKey {
    #[inline]
    fn hash(self) -> Hash {
        Hash::of(fold(ip::bits(self.address)) ^ u64::from(self.interface.0))
    }
}

#[derive(Debug)]
pub struct Neighbor {
    /// The MAC in the low six bytes, and flags.
    word: AtomicU64,
    pub link: Link,
    pub key: NeighborKey,
}

const KNOWN: u64 = 1 << 48;
/// While this flag is clear, the next packet asks the host thread to confirm the address.
const TRUSTED: u64 = 1 << 49;
const STATIC: u64 = 1 << 50;

fn word(mac: Mac) -> u64 {
    mac.word() | KNOWN | TRUSTED
}

fn mac(word: u64) -> Mac {
    let [mac @ .., _, _] = word.to_le_bytes();
    Mac(mac)
}

impl Neighbor {
    /// The MAC in the low six bytes of a word, if it is known and not due to be confirmed.
    #[inline(always)]
    pub fn trusted_word(&self) -> Option<u64> {
        Some(self.word.load(Relaxed)).filter(|word| word & TRUSTED != 0)
    }

    pub fn mac(&self) -> Option<Mac> {
        let word = self.word.load(Relaxed);
        (word & KNOWN != 0).then(|| mac(word))
    }

    pub fn is_static(&self) -> bool {
        self.word.load(Relaxed) & STATIC != 0
    }

    pub fn set(&self, mac: Option<Mac>) {
        self.learn(|_| mac.map_or(0, word));
    }

    pub fn set_trusted(&self, trusted: bool) {
        self.learn(|word| match trusted && word & KNOWN != 0 {
            true => word | TRUSTED,
            false => word & !TRUSTED,
        });
    }

    /// The host thread may still be asking for a neighbour that a reload has made static.
    fn learn(&self, change: impl Fn(u64) -> u64) {
        let unless_static = |word| (word & STATIC == 0).then(|| change(word));
        _ = self.word.fetch_update(Relaxed, Relaxed, unless_static);
    }

    /// Gives the neighbour a configured MAC, or takes that away.
    fn fix(&self, mac: Option<Mac>) {
        match mac {
            Some(mac) => self.word.store(word(mac) | STATIC, Relaxed),
            None if self.is_static() => _ = self.word.fetch_and(!(STATIC | TRUSTED), Relaxed),
            None => {}
        }
    }
}

/// Each path may keep several neighbours alive beyond those that are learnt.
const CAPACITY: usize =
    2 * (limits::NEIGHBORS + (limits::PATHS + limits::ROUTES) * limits::EQUAL_COST_HOPS);

/// Finds a neighbour by its address, for packets whose destination is itself on the link.
pub struct NeighborTable {
    index: Index,
    entries: Arena<Swap<Arc<Neighbor>>, { super::arena::segments(CAPACITY) }>,
}

impl NeighborTable {
    pub fn new() -> Self {
        Self {
            index: Index::new(),
            entries: Arena::new(),
        }
    }

    #[inline]
    pub fn find<'a>(&'a self, guard: &'a Guard<'_>, key: NeighborKey) -> Option<&'a Neighbor> {
        let positions = self.index.slots(guard).candidates(key.hash());
        let mut neighbors =
            positions.filter_map(|position| self.entries.get(position)?.load(guard));
        neighbors
            .find(|neighbor| neighbor.key == key)
            .map(|neighbor| &**neighbor)
    }
}

/// The writer of the table, shared by the publisher and the host thread. A neighbour stays for as
/// long as either holds it.
pub struct Registry {
    tables: Arc<Tables>,
    statics: HashMap<(Option<InterfaceId>, IpAddr), Mac>,
    entries: HashMap<NeighborKey, (u32, Arc<Neighbor>)>,
    /// Unresolved neighbours that are new, for the host thread to ask ahead of their packets.
    pub wanted: Vec<NeighborKey>,
    sweep_at: usize,
    positions: Positions,
    writer: IndexWriter,
    reader: Reader,
    retired: Retired,
}

impl Registry {
    pub fn new(tables: Arc<Tables>, node: &Node) -> Self {
        let mut registry = Self {
            tables,
            statics: HashMap::new(),
            entries: HashMap::new(),
            wanted: Vec::new(),
            sweep_at: 0,
            positions: Positions::default(),
            writer: IndexWriter::default(),
            reader: Reader::new(),
            retired: Retired::default(),
        };
        registry.set_statics(&node.neighbors);
        registry
    }

    /// A neighbour that is no longer static keeps its MAC until it has been asked.
    pub fn set_statics(&mut self, statics: &[StaticNeighbor]) {
        let entry = |known: &StaticNeighbor| ((known.interface, known.address), known.mac);
        self.statics = statics.iter().map(entry).collect();
        for (&key, (_, neighbor)) in &self.entries {
            neighbor.fix(self.static_mac(key));
        }
        let tables = self.tables.clone();
        for known in statics {
            for interface in &tables.links.interfaces {
                if known
                    .interface
                    .map_or(interface.is_on_link(known.address), |id| id == interface.id)
                {
                    self.hold(NeighborKey {
                        interface: interface.id,
                        address: known.address,
                    });
                }
            }
        }
    }

    fn static_mac(&self, key: NeighborKey) -> Option<Mac> {
        let on = |interface| self.statics.get(&(interface, key.address)).copied();
        on(Some(key.interface)).or_else(|| on(None))
    }

    pub fn get(&self, key: NeighborKey) -> Option<Arc<Neighbor>> {
        self.entries.get(&key).map(|entry| entry.1.clone())
    }

    /// The neighbour, made if need be.
    pub fn hold(&mut self, key: NeighborKey) -> Arc<Neighbor> {
        if let Some(neighbor) = self.get(key) {
            return neighbor;
        }
        if self.entries.len() >= self.sweep_at {
            self.sweep();
        }
        let fixed = self.static_mac(key);
        let neighbor = Arc::new(Neighbor {
            word: AtomicU64::new(0),
            link: self.tables.links.interface(key.interface).link,
            key,
        });
        neighbor.fix(fixed);
        if fixed.is_none() && self.wanted.len() < limits::NEIGHBORS {
            self.wanted.push(key);
        }
        let (table, position) = (&self.tables.neighbors, self.positions.take());
        table
            .entries
            .make(position)
            .store(Some(neighbor.clone()), &mut self.retired);
        self.writer.insert(
            &table.index,
            &self.reader.pin(),
            &mut self.retired,
            key.hash(),
            position,
        );
        self.entries.insert(key, (position, neighbor.clone()));
        self.retired.collect();
        neighbor
    }

    /// Removes the neighbour if only the table still has it.
    pub fn release(&mut self, key: NeighborKey) {
        let Some(&(position, ref neighbor)) = self.entries.get(&key) else {
            return;
        };
        if neighbor.is_static() || Arc::strong_count(neighbor) > 2 {
            return;
        }
        self.entries.remove(&key);
        let table = &self.tables.neighbors;
        self.writer
            .remove(&table.index, &self.reader.pin(), key.hash(), position);
        table.entries.make(position).store(None, &mut self.retired);
        self.positions.give_back(position);
        self.retired.collect();
    }

    fn sweep(&mut self) {
        let keys: Vec<_> = self.entries.keys().copied().collect();
        keys.into_iter().for_each(|key| self.release(key));
        self.sweep_at = (2 * self.entries.len()).max(256);
    }

    pub fn statuses(&mut self) -> Vec<NeighborStatus> {
        self.sweep();
        let status = |neighbor: &Neighbor| NeighborStatus {
            interface: neighbor.key.interface,
            address: neighbor.key.address,
            mac: neighbor.mac(),
            is_static: neighbor.is_static(),
        };
        let mut statuses: Vec<_> = self
            .entries
            .values()
            .map(|entry| status(&entry.1))
            .collect();
        statuses.sort_unstable_by_key(|status| (status.interface, status.address));
        statuses
    }
}
