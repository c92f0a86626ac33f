//! A map whose changes can be taken back.

use std::collections::BTreeSet;
use std::hash::Hash;

use crate::ShardedMap;

pub struct Journaled<K, V> {
    map: ShardedMap<K, V>,
    undo: Vec<(K, Option<V>)>,
}

impl<K, V> Default for Journaled<K, V> {
    fn default() -> Self {
        Self {
            map: ShardedMap::default(),
            undo: Vec::new(),
        }
    }
}

impl<K, V> std::ops::Deref for Journaled<K, V> {
    type Target = ShardedMap<K, V>;

    fn deref(&self) -> &ShardedMap<K, V> {
        &self.map
    }
}

impl<K: Clone + Eq + Hash, V> Journaled<K, V> {
    /// `None` removes the entry.
    pub fn set(&mut self, key: K, value: Option<V>) {
        let old = self.replace(key.clone(), value);
        self.undo.push((key, old));
    }

    fn replace(&mut self, key: K, value: Option<V>) -> Option<V> {
        match value {
            Some(value) => self.map.insert(key, value),
            None => self.map.remove(&key),
        }
    }

    /// The entries that existed at the last commit and have been set since, as they were then.
    pub fn replaced(&self) -> impl Iterator<Item = (&K, &V)>
    where
        K: Ord,
    {
        let any = self.undo.iter().any(|(_, old)| old.is_some());
        let mut seen = BTreeSet::new();
        let changes = self.undo.iter().take_while(move |_| any);
        let first = changes.filter(move |(key, _)| seen.insert(key));
        first.filter_map(|(key, old)| Some((key, old.as_ref()?)))
    }

    /// Makes room for so many more changes, so that a long journal is never copied to grow.
    pub fn reserve(&mut self, changes: usize) {
        self.undo.reserve(changes);
    }

    /// Keeps the changes. `step` is called for each, since freeing many old values takes a while.
    pub fn commit(&mut self, mut step: impl FnMut()) {
        std::mem::take(&mut self.undo)
            .into_iter()
            .for_each(|_| step());
    }

    /// Takes the changes back, and calls `step` for each.
    pub fn roll_back(&mut self, mut step: impl FnMut()) {
        for (key, old) in std::mem::take(&mut self.undo).into_iter().rev() {
            self.replace(key, old);
            step();
        }
    }
}
