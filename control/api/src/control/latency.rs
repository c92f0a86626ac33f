//! How long requests take, from the control thread's queue until every worker uses the change.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The buckets' upper bounds, in microseconds. One more bucket has no bound.
const BOUNDS: [u64; 14] = [
    50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 100_000, 250_000, 1_000_000, 2_500_000,
    10_000_000,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrontEnd {
    Grpc,
    Restconf,
    Pfcp,
}

/// The label values, in the order of [`FrontEnd`].
const NAMES: [&str; 3] = ["grpc", "restconf", "pfcp"];

#[derive(Default)]
pub struct Latencies([Histogram; NAMES.len()]);

#[derive(Default)]
pub struct Histogram {
    buckets: [AtomicU64; BOUNDS.len() + 1],
    nanoseconds: AtomicU64,
    busy: AtomicU64,
}

impl Latencies {
    pub fn record(&self, front_end: FrontEnd, time: Duration) {
        let (histogram, nanoseconds) = (&self.0[front_end as usize], time.as_nanos() as u64);
        let bucket = BOUNDS.partition_point(|bound| bound * 1000 < nanoseconds);
        histogram.buckets[bucket].fetch_add(1, Relaxed);
        histogram.nanoseconds.fetch_add(nanoseconds, Relaxed);
    }

    /// Counts a request that found the queue full.
    pub fn count_busy(&self, front_end: FrontEnd) {
        self.0[front_end as usize].busy.fetch_add(1, Relaxed);
    }

    pub fn by_front_end(&self) -> impl Iterator<Item = (&'static str, &Histogram)> {
        NAMES.into_iter().zip(&self.0)
    }
}

impl Histogram {
    /// Gives each bucket's bound and its own count.
    pub fn buckets(&self) -> impl Iterator<Item = (Option<u64>, u64)> {
        let bounds = BOUNDS.into_iter().map(Some).chain([None]);
        bounds.zip(self.buckets.iter().map(|count| count.load(Relaxed)))
    }

    pub fn sum(&self) -> Duration {
        Duration::from_nanos(self.nanoseconds.load(Relaxed))
    }

    pub fn busy(&self) -> u64 {
        self.busy.load(Relaxed)
    }
}
