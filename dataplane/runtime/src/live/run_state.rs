//! When the packet threads run, sleep and stop.
//!
//! Workers pass packets to each other, so all of them spin while any has work. Once none has, they
//! take naps that grow with the silence.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, Thread};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use pipeline_spec::Time;

/// The silence after which workers start to nap.
const SPIN: Duration = Duration::from_micros(200);
/// A nap ends this much before a deadline, since waking takes time.
const WAKING: Duration = Duration::from_micros(60);
/// How seldom workers write the time of their latest work, to keep that line in each cache.
const NOTING: Duration = Duration::from_micros(50);

/// Nothing here guards other data, and a wake-up that is missed costs one nap.
#[derive(Debug)]
pub struct RunState {
    clock: dpdk::Clock,
    /// `None` keeps the workers spinning.
    longest_nap: Option<Duration>,
    forwarding: AtomicBool,
    stopping: AtomicBool,
    workers: OnceLock<Vec<Thread>>,
    last_work: CachePadded<AtomicU64>,
    napping: CachePadded<AtomicUsize>,
}

impl RunState {
    pub fn new(clock: dpdk::Clock, workers: usize, busy_poll: bool) -> Self {
        // The node wakes about 300 times a second at most, however many workers it has.
        let longest_nap = Duration::from_millis(3) * workers as u32;
        Self {
            clock,
            longest_nap: (!busy_poll).then_some(longest_nap),
            forwarding: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            workers: OnceLock::new(),
            last_work: CachePadded::default(),
            napping: CachePadded::default(),
        }
    }

    #[inline]
    pub fn now(&self) -> Time {
        Time(self.clock.nanoseconds())
    }

    pub fn set_workers(&self, workers: Vec<Thread>) {
        self.workers.get_or_init(|| workers);
    }

    /// Until this is called, workers take up changes to the tables but receive nothing.
    pub fn start_forwarding(&self) {
        self.forwarding.store(true, Relaxed);
        self.note_work(self.now());
    }

    #[inline]
    pub fn is_forwarding(&self) -> bool {
        self.forwarding.load(Relaxed)
    }

    pub fn stop(&self) {
        self.stopping.store(true, Relaxed);
    }

    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    /// Wakes the workers, and keeps them awake for a while.
    #[inline]
    pub fn note_work(&self, now: Time) {
        if self.longest_nap.is_some() && now > Time(self.last_work.load(Relaxed)) + NOTING {
            self.last_work.store(now.0, Relaxed);
            if self.napping.load(Relaxed) > 0 {
                self.workers
                    .get()
                    .into_iter()
                    .flatten()
                    .for_each(Thread::unpark);
            }
        }
    }

    /// Spins or naps for a worker that found nothing to do. A nap ends before `deadline`.
    pub fn back_off(&self, now: Time, deadline: impl FnOnce() -> Option<Time>) {
        let silence = now - Time(self.last_work.load(Relaxed));
        let Some(longest) = self.longest_nap.filter(|_| silence > SPIN) else {
            return std::hint::spin_loop();
        };
        let until_due = deadline().map_or(Duration::MAX, |due| (due - now).saturating_sub(WAKING));
        let nap = (silence / 8).min(longest).min(until_due);
        if !nap.is_zero() {
            self.napping.fetch_add(1, Relaxed);
            thread::park_timeout(nap);
            self.napping.fetch_sub(1, Relaxed);
        }
    }
}
