//! One class's statistics. The port's worker writes them and the control side reads them.

use std::sync::OnceLock;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use pipeline_spec::{ClassKey, ClassStatistics, DropReason, PortId, SliceId, Volume};

use super::{MICROSECOND, MILLISECOND, NEVER, Nanos};
use crate::tally::{Tally, VolumeTally};

/// The delay histogram's upper bounds. Each is at least twice the one before.
const BOUNDS: [Nanos; 13] = [
    10 * MICROSECOND,
    100 * MICROSECOND,
    MILLISECOND,
    2 * MILLISECOND,
    5 * MILLISECOND,
    10 * MILLISECOND,
    20 * MILLISECOND,
    50 * MILLISECOND,
    100 * MILLISECOND,
    200 * MILLISECOND,
    500 * MILLISECOND,
    1000 * MILLISECOND,
    NEVER,
];

/// The bucket of each power of two. Any other delay is in that of the power below, or the next.
const BUCKETS: [u8; 64] = {
    let mut table = [0; 64];
    let (mut power, mut bucket) = (0, 0);
    while power < table.len() {
        if 1 << power > BOUNDS[bucket] {
            bucket += 1;
        }
        table[power] = bucket as u8;
        power += 1;
    }
    table
};

#[derive(Clone, Copy)]
pub enum Cause {
    Full,
    Delay,
    AboveCir,
}

const REASONS: [DropReason; 3] = [
    DropReason::QueueFull,
    DropReason::QueueDelay,
    DropReason::QueueAboveCir,
];

/// A packet with a short wait touches only the first cache line.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Counts {
    pub depth: VolumeTally,
    sent_bytes: Tally,
    delays: [Tally; BOUNDS.len()],
    pub marked: Tally,
    drops: [Tally; REASONS.len()],
    /// By worker: what it has sent by itself, past the queues.
    bypassed: OnceLock<Box<[CachePadded<VolumeTally>]>>,
}

impl Counts {
    #[inline]
    pub fn sent(&self, bytes: u32, delay: Nanos) {
        if delay <= BOUNDS[0] {
            self.delays[0].add(1);
        } else {
            let below = usize::from(BUCKETS[delay.ilog2() as usize]);
            self.delays[below + usize::from(delay > BOUNDS[below])].add(1);
        }
        self.sent_bytes.add(bytes.into());
    }

    pub fn expect_bypass(&self, workers: usize) {
        (self.bypassed).get_or_init(|| (0..workers).map(|_| Default::default()).collect());
    }

    #[inline(always)]
    pub fn bypassed(&self, worker: usize, bytes: usize) {
        if let Some(by_worker) = self.bypassed.get() {
            by_worker[worker].add(1, bytes);
        }
    }

    /// Counts a drop, and gives its public name.
    #[inline]
    pub fn dropped(&self, cause: Cause) -> DropReason {
        self.drops[cause as usize].add(1);
        REASONS[cause as usize]
    }

    pub fn read(&self, port: PortId, slice: SliceId, class: ClassKey) -> ClassStatistics {
        let bounds = BOUNDS.map(|bound| match bound {
            NEVER => Duration::MAX,
            _ => Duration::from_nanos(bound),
        });
        let (mut delays, mut bytes) = (
            self.delays.each_ref().map(Tally::get),
            self.sent_bytes.get(),
        );
        for bypassed in self
            .bypassed
            .get()
            .into_iter()
            .flatten()
            .map(|own| own.get())
        {
            delays[0] += bypassed.packets;
            bytes += bypassed.bytes;
        }
        let drops = self.drops.iter().map(Tally::get);
        ClassStatistics {
            port,
            slice,
            class,
            inbound: false,
            sent: Volume {
                packets: delays.iter().sum(),
                bytes,
            },
            marked: self.marked.get(),
            drops: REASONS.into_iter().zip(drops).collect(),
            depth: self.depth.get(),
            delays: bounds.into_iter().zip(delays).collect(),
        }
    }
}
