//! The engine's publication module, built on loom's atomics and run in every interleaving.

#![cfg(test)]

#[path = "../../src/publish.rs"]
mod publish;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use loom::cell::UnsafeCell;
use loom::sync::Arc;
use loom::thread;
use publish::{Reader, Retired, Swap};

/// Loom fails the run if a read of the cell is not ordered after its creation and before its drop.
struct Record(UnsafeCell<u32>, std::sync::Arc<AtomicBool>);

#[allow(unsafe_code)]
// SAFETY: only `drop` writes the cell. That this races with no read is what is being checked.
unsafe impl Sync for Record {}

impl Record {
    fn new(value: u32) -> Self {
        Self(UnsafeCell::new(value), Default::default())
    }

    #[allow(unsafe_code)]
    fn read(&self) -> u32 {
        let is_freed = self.1.clone();
        thread::yield_now();
        assert!(!is_freed.load(Relaxed), "it was freed under a reader");
        // SAFETY: the pointer is to a live cell, and loom checks for a concurrent write.
        self.0.with(|value| unsafe { *value })
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        self.0.with_mut(|_| ());
        self.1.store(true, Relaxed);
    }
}

/// Runs `write` against readers that each do `bursts` bursts, on a place that starts with 1.
fn check(readers: usize, bursts: usize, write: fn(&Swap<Record>, &mut Retired)) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(3);
    model.check(move || {
        let (place, mut retired) = (Arc::new(Swap::default()), Retired::default());
        place.store(Some(Record::new(1)), &mut retired);
        let spawn = |_| {
            let (place, mut reader) = (place.clone(), Reader::new());
            thread::spawn(move || {
                let seen: Vec<_> = (0..bursts)
                    .map(|_| place.load(&reader.pin()).map_or(u32::MAX, Record::read))
                    .collect();
                assert!(seen.is_sorted(), "a reader went back to an older record");
                reader
            })
        };
        let threads: Vec<_> = (0..readers).map(spawn).collect();
        write(&place, &mut retired);
        threads
            .into_iter()
            .for_each(|thread| drop(thread.join().unwrap()));
    });
}

#[test]
fn a_record_outlives_its_readers() {
    check(2, 1, |place, retired| {
        place.store(Some(Record::new(2)), retired);
        retired.synchronize();
    });
}

#[test]
fn collecting_without_waiting_frees_nothing_in_use() {
    check(1, 2, |place, retired| {
        place.store(Some(Record::new(2)), retired);
        retired.collect();
        place.store(None, retired);
        retired.collect();
    });
}

#[test]
fn a_sleeping_reader_holds_up_nobody() {
    loom::model(|| {
        let (place, mut retired, mut reader) = (Swap::default(), Retired::default(), Reader::new());
        place.store(Some(Record::new(1)), &mut retired);
        let is_freed = place.load(&reader.pin()).unwrap().1.clone();
        place.store(None, &mut retired);
        retired.collect();
        assert!(is_freed.load(Relaxed));
    });
}
