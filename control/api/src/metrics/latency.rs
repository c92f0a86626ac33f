//! How long requests take, from the control thread's queue until every worker uses the change.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use super::text::Page;

/// In microseconds.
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

/// In the order of [`FrontEnd`].
const NAMES: [&str; 3] = ["grpc", "restconf", "pfcp"];

#[derive(Default)]
pub struct Latencies([Histogram; NAMES.len()]);

#[derive(Default)]
struct Histogram {
    /// The last has no bound.
    buckets: [AtomicU64; BOUNDS.len() + 1],
    nanoseconds: AtomicU64,
    turned_away: AtomicU64,
}

impl Latencies {
    pub fn record(&self, front_end: FrontEnd, time: Duration) {
        let (own, nanoseconds) = (&self.0[front_end as usize], time.as_nanos() as u64);
        let bucket = BOUNDS.partition_point(|bound| bound * 1000 < nanoseconds);
        own.buckets[bucket].fetch_add(1, Relaxed);
        own.nanoseconds.fetch_add(nanoseconds, Relaxed);
    }

    /// A request found the queue full.
    pub fn turn_away(&self, front_end: FrontEnd) {
        (self.0[front_end as usize].turned_away).fetch_add(1, Relaxed);
    }

    pub(super) fn write(&self, page: &mut Page) {
        let all = || NAMES.iter().zip(&self.0);
        page.histogram(
            "control_latency_seconds",
            "Time from a request's arrival at the agent until every worker uses its change.",
        );
        for (name, own) in all() {
            let bounds = BOUNDS.iter().map(|bound| Some(*bound)).chain([None]);
            let counts = own.buckets.iter().map(|count| count.load(Relaxed));
            let sum = Duration::from_nanos(own.nanoseconds.load(Relaxed));
            page.buckets(&[("front_end", name)], bounds.zip(counts), Some(sum));
        }
        page.counter(
            "control_busy_total",
            "Requests that were refused because too many were waiting.",
        );
        for (name, own) in all() {
            page.sample(&[("front_end", name)], own.turned_away.load(Relaxed));
        }
    }
}
