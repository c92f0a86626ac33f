//! A hash index from 32 bits of hash to 32 bits of value, for one writer and many readers.
//!
//! An entry is only a hint: the record that it leads to holds the full key and has the last word.
//! So entries are eight bytes whatever the key, and a stale one does no harm.

use std::num::NonZeroU32;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::publish::{Guard, Retired, Swap};

const EMPTY: u64 = 0;
/// No hash is zero, so no entry can have this value.
const REMOVED: u64 = 1;
const MIN_SLOTS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hash(NonZeroU32);

impl Default for Hash {
    fn default() -> Self {
        Self(NonZeroU32::MIN)
    }
}

impl Hash {
    /// Fibonacci hashing. It spreads consecutive keys, as pools and TEID counters give them,
    /// almost without collisions.
    #[inline(always)]
    pub fn of(key: u64) -> Self {
        Self::in_top_of(key.wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    #[inline(always)]
    fn in_top_of(word: u64) -> Self {
        Self(NonZeroU32::MIN | (word >> 32) as u32)
    }
}

/// Folds a wide key for [`Hash::of`].
#[inline(always)]
pub fn fold(key: u128) -> u64 {
    let mix = |half: u64, factor: u64| {
        let product = u128::from(half) * u128::from(factor);
        product as u64 ^ (product >> 64) as u64
    };
    mix((key >> 64) as u64, 0xa076_1d64_78bd_642f) ^ mix(key as u64, 0xe703_7ed1_a0b4_28db)
}

pub struct Index(Swap<Slots>);

/// Open addressing with linear probing. Some slot is always empty.
pub struct Slots {
    shift: u32,
    entries: Box<[AtomicU64]>,
}

impl Index {
    pub fn new() -> Self {
        let slots = Swap::default();
        slots.store(Some(Slots::new(MIN_SLOTS)), &mut Retired::default());
        Self(slots)
    }

    #[inline]
    pub fn slots<'a>(&'a self, guard: &'a Guard<'_>) -> &'a Slots {
        self.0.load(guard).expect("an index always has slots")
    }
}

impl Slots {
    fn new(count: usize) -> Self {
        let entries = (0..count).map(|_| AtomicU64::new(EMPTY)).collect();
        Self {
            shift: 32 - count.ilog2(),
            entries,
        }
    }

    #[inline(always)]
    fn home(&self, hash: Hash) -> usize {
        (hash.0.get() >> self.shift) as usize
    }

    #[inline(always)]
    fn after(&self, at: usize) -> usize {
        (at + 1) & (self.entries.len() - 1)
    }

    /// The values under `hash`. There is rarely more than one.
    #[inline(always)]
    pub fn candidates(&self, hash: Hash) -> impl Iterator<Item = u32> {
        let mut at = self.home(hash);
        std::iter::from_fn(move || self.next_from(&mut at, hash))
    }

    #[inline(always)]
    pub fn by_value(&self) -> SlotsRef<'_> {
        SlotsRef {
            shift: self.shift,
            entries: &self.entries,
        }
    }

    #[inline(always)]
    fn next_from(&self, at: &mut usize, hash: Hash) -> Option<u32> {
        loop {
            let entry = self.entries.get(*at)?.load(Acquire);
            *at = self.after(*at);
            if (entry >> 32) as u32 == hash.0.get() {
                return Some(entry as u32);
            }
            if entry == EMPTY {
                return None;
            }
        }
    }

    /// The first slot from the home of `entry` that is empty or `wanted`.
    fn probe(&self, entry: u64, wanted: u64) -> usize {
        let mut at = self.home(Hash::in_top_of(entry));
        while ![EMPTY, wanted].contains(&self.entries[at].load(Relaxed)) {
            at = self.after(at);
        }
        at
    }
}

/// A copy of where the slots are, which a loop can keep in registers.
#[derive(Clone, Copy)]
pub struct SlotsRef<'a> {
    shift: u32,
    entries: &'a [AtomicU64],
}

impl SlotsRef<'_> {
    #[inline(always)]
    pub fn prefetch(self, hash: Hash) {
        if let Some(entry) = self
            .entries
            .get(hash.0.get().wrapping_shr(self.shift) as usize)
        {
            super::prefetch(entry);
        }
    }

    /// The first value under `hash`, unless the search would have to wrap around.
    #[inline(always)]
    pub fn first(self, hash: Hash) -> Option<u32> {
        let mut at = hash.0.get().wrapping_shr(self.shift) as usize;
        loop {
            match self.entries.get(at)?.load(Acquire) {
                entry if (entry >> 32) as u32 == hash.0.get() => return Some(entry as u32),
                EMPTY => return None,
                _ => at += 1,
            }
        }
    }
}

/// The right to change one index. The same entry may be inserted, and then removed, many times.
#[derive(Default)]
pub struct IndexWriter {
    live: usize,
    /// Slots that are not empty.
    used: usize,
}

fn entry(hash: Hash, value: u32) -> u64 {
    u64::from(hash.0.get()) << 32 | u64::from(value)
}

impl IndexWriter {
    pub fn insert(
        &mut self,
        index: &Index,
        guard: &Guard<'_>,
        retired: &mut Retired,
        hash: Hash,
        value: u32,
    ) {
        if (self.used + 1) * 8 > index.slots(guard).entries.len() * 5 {
            // Readers go on with the old slots until the new ones are complete.
            let slots = Slots::new((self.live * 2).next_power_of_two().max(MIN_SLOTS));
            let entries = index
                .slots(guard)
                .entries
                .iter()
                .map(|entry| entry.load(Relaxed));
            for entry in entries.filter(|&entry| entry > REMOVED) {
                slots.entries[slots.probe(entry, EMPTY)].store(entry, Relaxed);
            }
            index.0.store(Some(slots), retired);
            self.used = self.live;
        }
        let (slots, entry) = (index.slots(guard), entry(hash, value));
        let slot = &slots.entries[slots.probe(entry, REMOVED)];
        self.used += usize::from(slot.load(Relaxed) == EMPTY);
        self.live += 1;
        slot.store(entry, Release);
    }

    pub fn remove(&mut self, index: &Index, guard: &Guard<'_>, hash: Hash, value: u32) {
        let (slots, entry) = (index.slots(guard), entry(hash, value));
        let mut at = slots.probe(entry, entry);
        debug_assert_eq!(
            slots.entries[at].load(Relaxed),
            entry,
            "it was never inserted"
        );
        slots.entries[at].store(REMOVED, Release);
        self.live -= 1;
        // No probe needs to pass removed slots at the end of a run.
        let holds = |at: usize, value: u64| slots.entries[at].load(Relaxed) == value;
        while holds(at, REMOVED) && holds(slots.after(at), EMPTY) {
            slots.entries[at].store(EMPTY, Release);
            self.used -= 1;
            at = at.wrapping_sub(1) & (slots.entries.len() - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::publish::Reader;

    #[test]
    fn it_holds_what_a_list_holds_through_growth_and_churn() {
        let (index, mut writer) = (Index::new(), IndexWriter::default());
        let (mut retired, mut reader) = (Retired::default(), Reader::new());
        let mut random = fastrand::Rng::with_seed(2);
        let mut list: Vec<(Hash, u32)> = Vec::new();
        for step in 0..40_000 {
            let guard = reader.pin();
            let hash = Hash::of(fold(random.u128(..3000)));
            if random.usize(..4000) >= list.len() {
                writer.insert(&index, &guard, &mut retired, hash, step % 3);
                list.push((hash, step % 3));
            } else {
                let (hash, value) = list.swap_remove(random.usize(..list.len()));
                writer.remove(&index, &guard, hash, value);
            }
            let found = index.slots(&guard).candidates(hash).count();
            assert_eq!(found, list.iter().filter(|entry| entry.0 == hash).count());
        }
        assert!(
            index.slots(&reader.pin()).entries.len() <= 8192,
            "churn must not grow it"
        );
    }
}
