//! Following chosen packets. Each carries a number in its buffer, and every thread notes its steps
//! in one bounded queue. With no trace on, this costs a load for each burst.

mod outline;
mod prefilter;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use arrayvec::ArrayVec;
use crossbeam_queue::ArrayQueue;
use pipeline_spec::{BitRate, PortId, Time, Trace, TraceEntry, TraceFilter, TraceStep};

pub use self::outline::{Layer, Outline};
use self::prefilter::Prefilter;
use crate::Packet;
use crate::meter::Bucket;
use crate::publish::{Guard, Retired, Swap};

/// The most that is kept of a frame.
const FRAME_BYTES: usize = 1600;
const ENTRIES: usize = 8192;

struct Entry {
    packet: u32,
    time: Time,
    step: TraceStep,
    length: usize,
    frame: ArrayVec<u8, FRAME_BYTES>,
}

struct Choice {
    filter: TraceFilter,
    prefilter: Option<Prefilter>,
    /// A frame costs it one byte.
    bucket: Option<Bucket>,
}

#[derive(Default)]
pub(crate) struct Tracer {
    /// The first number of this trace, or zero if none is on. Buffers may hold older ones.
    first: AtomicU32,
    last: AtomicU32,
    choice: Swap<Choice>,
    entries: OnceLock<ArrayQueue<Entry>>,
    tokens: AtomicU64,
    now: AtomicU64,
    skipped: AtomicU64,
    lost_steps: AtomicU64,
}

impl Tracer {
    pub fn set(&self, filter: Option<TraceFilter>, retired: &mut Retired) {
        self.first.store(0, Relaxed);
        self.take();
        let choice = filter.map(|filter| Choice {
            bucket: (filter.rate).map(|rate| Bucket::new(BitRate(8 * u64::from(rate)), None)),
            prefilter: Prefilter::new(&filter),
            filter,
        });
        let is_on = choice.is_some();
        self.choice.store(choice, retired);
        if is_on {
            self.entries.get_or_init(|| ArrayQueue::new(ENTRIES));
            let first = self.last.load(Relaxed).wrapping_add(1).max(1);
            self.first.store(first, Relaxed);
        }
    }

    pub fn take(&self) -> Trace {
        let waiting = std::iter::from_fn(|| self.entries.get()?.pop());
        let entries = waiting.take(ENTRIES).map(|entry| TraceEntry {
            packet: entry.packet,
            time: entry.time,
            step: entry.step,
            frame: entry.frame.to_vec(),
            length: entry.length,
        });
        Trace {
            entries: entries.collect(),
            skipped: self.skipped.swap(0, Relaxed),
            lost_steps: self.lost_steps.swap(0, Relaxed),
        }
    }

    #[inline(always)]
    pub fn is_on(&self) -> bool {
        self.first.load(Relaxed) != 0
    }

    /// Steps have the time that any thread last gave here.
    #[inline(always)]
    pub fn set_time(&self, now: Time) {
        if self.is_on() {
            self.now.store(now.0, Relaxed);
        }
    }

    /// Marks each frame as followed or not, and returns a bit for each one that is.
    #[inline(never)]
    pub fn choose(&self, guard: &Guard<'_>, port: PortId, packets: &mut [impl Packet]) -> u64 {
        let Some(Choice {
            filter,
            prefilter,
            bucket,
        }) = self.choice.load(guard)
        else {
            return 0;
        };
        let now = Time(self.now.load(Relaxed)).into();
        let is_allowed = |bucket: &Bucket| {
            let draw = |mut state| bucket.admit(&mut state, now, 1).then_some(state);
            self.tokens.fetch_update(Relaxed, Relaxed, draw).is_ok()
        };
        let (mut followed, mut skipped) = (0, 0);
        for (at, packet) in packets.iter_mut().enumerate() {
            packet.set_mark(0);
            if filter.port.is_some_and(|own| own != port)
                || prefilter
                    .as_ref()
                    .is_some_and(|own| own.rules_out(packet.bytes()))
                || !Outline::of(packet.bytes()).matches(filter)
            {
                continue;
            }
            if skipped > 0 || !bucket.as_ref().is_none_or(is_allowed) {
                skipped += 1;
                continue;
            }
            packet.set_mark(self.last.fetch_add(1, Relaxed).wrapping_add(1));
            self.push(packet.mark(), TraceStep::Received(port), packet.bytes());
            followed |= 1 << at;
        }
        if skipped > 0 {
            self.skipped.fetch_add(skipped, Relaxed);
        }
        followed
    }

    /// The packet's number, or zero if it is not followed.
    #[inline(always)]
    pub fn number(&self, packet: &impl Packet) -> u32 {
        match self.is_on() && self.is_current(packet.mark()) {
            true => packet.mark(),
            false => 0,
        }
    }

    fn is_current(&self, number: u32) -> bool {
        (self.first.load(Relaxed)..=self.last.load(Relaxed)).contains(&number)
    }

    #[inline(always)]
    pub fn note(&self, packet: &impl Packet, step: TraceStep) {
        self.note_number(self.number(packet), step);
    }

    /// For a packet whose buffer is gone.
    #[inline(always)]
    pub fn note_number(&self, number: u32, step: TraceStep) {
        if number != 0 {
            self.push(number, step, &[]);
        }
    }

    #[cold]
    #[inline(never)]
    pub fn push(&self, packet: u32, step: TraceStep, frame: &[u8]) {
        let Some(entries) = self.entries.get() else {
            return;
        };
        let entry = Entry {
            packet,
            time: Time(self.now.load(Relaxed)),
            step,
            length: frame.len(),
            frame: frame.iter().copied().take(FRAME_BYTES).collect(),
        };
        if self.is_on() && self.is_current(packet) && entries.push(entry).is_err() {
            self.lost_steps.fetch_add(1, Relaxed);
        }
    }
}
