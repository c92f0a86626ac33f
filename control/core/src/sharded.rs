//! A hash map that grows in small steps.
//!
//! An ordinary map moves all of its entries when it grows. With half a million of them that takes
//! some tenths of a second, much of it in page faults, and nothing else is served meanwhile. Here
//! the entries are spread over many tables, and each grows by itself.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

const SHARDS: usize = 64;
/// Entries that a shard keeps room for when it is cleared.
const KEPT: usize = 64;

pub struct ShardedMap<K, V> {
    shards: Box<[HashTable<(K, V)>; SHARDS]>,
    hasher: RandomState,
    len: usize,
}

impl<K, V> Default for ShardedMap<K, V> {
    fn default() -> Self {
        Self {
            shards: Box::new(std::array::from_fn(|_| HashTable::new())),
            hasher: RandomState::default(),
            len: 0,
        }
    }
}

/// A table uses the lowest bits of a hash and the highest seven, so this takes others.
fn shard(hash: u64) -> usize {
    (hash >> 40) as usize % SHARDS
}

impl<K: Eq + Hash, V> ShardedMap<K, V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn get_key_value<Q: Eq + Hash>(&self, key: &Q) -> Option<(&K, &V)>
    where
        K: Borrow<Q>,
    {
        let hash = self.hasher.hash_one(key);
        let (key, value) = self.shards[shard(hash)].find(hash, |own| own.0.borrow() == key)?;
        Some((key, value))
    }

    pub fn get<Q: Eq + Hash>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        self.get_key_value(key).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        let hash = self.hasher.hash_one(key);
        let found = self.shards[shard(hash)].find_mut(hash, |own| own.0 == *key);
        found.map(|(_, value)| value)
    }

    pub fn contains_key(&self, key: &K) -> bool {
        self.get(key).is_some()
    }

    /// Returns the value that the key had.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        let (hash, rehash) = (self.hasher.hash_one(&key), |own: &(K, V)| {
            self.hasher.hash_one(&own.0)
        });
        match self.shards[shard(hash)].entry(hash, |own| own.0 == key, rehash) {
            Entry::Occupied(own) => Some(std::mem::replace(&mut own.into_mut().1, value)),
            Entry::Vacant(place) => {
                place.insert((key, value));
                self.len += 1;
                None
            }
        }
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        let hash = self.hasher.hash_one(key);
        let found = self.shards[shard(hash)].find_entry(hash, |own| own.0 == *key);
        let ((_, value), _) = found.ok()?.remove();
        self.len -= 1;
        Some(value)
    }

    /// Also frees the memory of a large map, since clearing takes time in proportion to that.
    pub fn clear(&mut self) {
        for table in self.shards.iter_mut().take_while(|_| self.len > 0) {
            match table.capacity() > KEPT {
                true => *table = HashTable::new(),
                false => table.clear(),
            }
        }
        self.len = 0;
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.shards
            .iter()
            .flatten()
            .map(|(key, value)| (key, value))
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> {
        self.iter().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl Iterator<Item = &V> {
        self.iter().map(|(_, value)| value)
    }
}

impl<K: Eq + Hash, V> std::ops::Index<&K> for ShardedMap<K, V> {
    type Output = V;

    fn index(&self, key: &K) -> &V {
        self.get(key).expect("the map has this key")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_equals_a_plain_map_and_spreads_its_entries() {
        let (mut map, mut plain) = (ShardedMap::default(), BTreeMap::new());
        for step in 0..60_000_u64 {
            let key = step * 7919 % 20_011;
            match step % 3 {
                0 => assert_eq!(map.remove(&key), plain.remove(&key)),
                _ => assert_eq!(map.insert(key, step), plain.insert(key, step)),
            }
        }
        assert_eq!(map.len(), plain.len());
        assert_eq!(
            BTreeMap::from_iter(map.iter().map(|(a, b)| (*a, *b))),
            plain
        );
        assert!(map.shards.iter().all(|own| own.len() < plain.len() / 2));
        map.clear();
        assert_eq!((map.len(), map.iter().count()), (0, 0));
    }
}
