//! One timer for each key.

use std::collections::{BTreeMap, BTreeSet};

use pipeline_spec::Time;

pub(super) struct Timers<K> {
    by_key: BTreeMap<K, Time>,
    by_time: BTreeSet<(Time, K)>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self {
            by_key: BTreeMap::new(),
            by_time: BTreeSet::new(),
        }
    }
}

impl<K: Copy + Ord> Timers<K> {
    pub fn set(&mut self, key: K, due: Time) {
        self.cancel(key);
        self.by_key.insert(key, due);
        self.by_time.insert((due, key));
    }

    pub fn cancel(&mut self, key: K) {
        if let Some(due) = self.by_key.remove(&key) {
            self.by_time.remove(&(due, key));
        }
    }

    pub fn next(&self) -> Option<Time> {
        self.by_time.first().map(|first| first.0)
    }

    /// Ends the earliest timer, if it is due by `now`.
    pub fn pop(&mut self, now: Time) -> Option<K> {
        let &(_, key) = self.by_time.first().filter(|first| first.0 <= now)?;
        self.cancel(key);
        Some(key)
    }
}
