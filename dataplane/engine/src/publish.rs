//! Publication by atomic swap, with quiescent-state reclamation. All of the engine's `unsafe` is
//! here, and loom checks it.
//!
//! A [`Reader`] counts up as it starts and as it ends a burst, so its count is odd while it may
//! hold references. A writer swaps a record out, then notes the odd counts. Once each has changed,
//! no reader can still hold the record. Readers never wait, and one that sleeps holds up nobody.
//!
//! There is one list of readers per process, so any guard protects any record.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::PoisonError;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use crossbeam_utils::CachePadded;
#[cfg(loom)]
use loom::{sync, thread};
#[cfg(not(loom))]
use std::{sync, thread};
use sync::atomic::{AtomicPtr, AtomicU64, fence};
use sync::{Arc, Mutex, MutexGuard};

type Count = Arc<CachePadded<AtomicU64>>;

fn readers() -> MutexGuard<'static, Vec<Count>> {
    #[cfg(not(loom))]
    static READERS: Mutex<Vec<Count>> = Mutex::new(Vec::new());
    #[cfg(loom)]
    loom::lazy_static! { static ref READERS: Mutex<Vec<Count>> = Mutex::new(Vec::new()); }
    READERS.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct Reader(Count);

impl Reader {
    pub fn new() -> Self {
        let count = Count::default();
        readers().push(count.clone());
        Self(count)
    }

    #[inline]
    pub fn pin(&mut self) -> Guard<'_> {
        let odd = (self.0.load(Relaxed) + 1) | 1;
        self.0.store(odd, Release);
        // Pairs with the fence in `Grace::start`: either the writer sees this count, or this
        // reader sees the writer's swaps.
        fence(SeqCst);
        Guard {
            count: &self.0,
            odd,
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        readers().retain(|count| !Arc::ptr_eq(count, &self.0));
    }
}

/// Keeps alive every record that is loaded with it.
pub struct Guard<'a> {
    count: &'a AtomicU64,
    odd: u64,
}

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.count.store(self.odd + 1, Release);
    }
}

/// A place for one immutable record.
pub struct Swap<T>(AtomicPtr<T>, PhantomData<Box<T>>);

impl<T> Default for Swap<T> {
    fn default() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }
}

impl<T: Send + Sync + 'static> Swap<T> {
    #[inline]
    pub fn load<'g>(&'g self, _: &'g Guard<'_>) -> Option<&'g T> {
        // SAFETY: the pointer is null or came from a box in `store`, whose release this load
        // acquires. The box is freed by `drop`, which the borrow of `self` rules out, or by
        // `Retired` after a grace period, which cannot end while the guard lives.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    pub fn store(&self, record: Option<T>, retired: &mut Retired) {
        let new = record.map_or(ptr::null_mut(), |record| Box::into_raw(Box::new(record)));
        if let Some(old) = NonNull::new(self.0.swap(new, AcqRel)) {
            retired.fresh.push(Old(old));
        }
    }
}

impl<T> Drop for Swap<T> {
    fn drop(&mut self) {
        if let Some(record) = NonNull::new(self.0.load(Acquire)) {
            // SAFETY: it came from a box in `store`, and every reference to it borrowed `self`.
            drop(unsafe { Box::from_raw(record.as_ptr()) });
        }
    }
}

/// A record that was swapped out. It is not a `Box`, since readers may still refer to it.
struct Old(NonNull<dyn Send>);

// SAFETY: this is the only owner of a record that is `Send`.
unsafe impl Send for Old {}

/// The readers that were in a burst at some moment, each with its count then.
#[derive(Default)]
struct Grace(Vec<(Count, u64)>);

impl Grace {
    fn start(&mut self) {
        fence(SeqCst);
        let readers = readers();
        let counts = readers.iter().map(|count| (count, count.load(Acquire)));
        let busy = counts.filter(|(_, value)| value % 2 == 1);
        self.0.clear();
        self.0
            .extend(busy.map(|(count, value)| (count.clone(), value)));
    }

    fn has_ended(&mut self) -> bool {
        self.0
            .retain(|(count, value)| count.load(Acquire) == *value);
        self.0.is_empty()
    }
}

/// One writer's records that wait to be freed.
#[derive(Default)]
pub struct Retired {
    fresh: Vec<Old>,
    /// Swapped out before `grace` started.
    waiting: Vec<Old>,
    grace: Grace,
}

impl Retired {
    /// Waits until every reader sees all earlier stores, and frees what they replaced. The
    /// calling thread must hold no guard.
    pub fn synchronize(&mut self) {
        self.start();
        let mut patience = 64_u32;
        while !self.free_if_ripe() {
            patience = patience.saturating_sub(1);
            if patience > 0 || cfg!(loom) {
                thread::yield_now();
            } else {
                // A burst takes microseconds, so the reader has lost its core.
                std::thread::sleep(std::time::Duration::from_micros(20));
            }
        }
    }

    /// Frees what it can without waiting.
    pub fn collect(&mut self) {
        if self.free_if_ripe() && !self.fresh.is_empty() {
            self.start();
            self.free_if_ripe();
        }
    }

    fn start(&mut self) {
        self.waiting.append(&mut self.fresh);
        self.grace.start();
    }

    fn free_if_ripe(&mut self) -> bool {
        if !self.grace.has_ended() {
            return false;
        }
        for Old(record) in self.waiting.drain(..) {
            // SAFETY: the swap gave this list the only ownership of the box, and every reader
            // that could have loaded it has dropped its guard since.
            drop(unsafe { Box::from_raw(record.as_ptr()) });
        }
        true
    }
}

impl Drop for Retired {
    fn drop(&mut self) {
        if !self.fresh.is_empty() || !self.waiting.is_empty() {
            self.synchronize();
        }
    }
}
