//! Lets every worker send on a fast sliced port by itself, while nothing there is congested.
//!
//! Queues have nothing to decide while the link, the slice and the class are all below their rates.
//! Workers find that out by leasing tokens for each of the three. When one runs out, its packets go
//! through the queues of the port's owner, and go on doing so until it has had tokens for a while.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use pipeline_spec::{self as spec, BitRate, Speed, Time};

use super::counts::Counts;
use super::plan::{ClassIndex, Plan};
use super::{MILLISECOND, NEVER, Nanos, Ticket};
use crate::meter::{Bucket, Leases};

/// One core can queue all that is slower than this, and does so more exactly.
const SLOWEST: BitRate = BitRate(2_000_000_000);
/// How far ahead of its rate a link, slice or class may get. It covers a burst from each worker.
const DEPTH: Duration = Duration::from_micros(250);
/// How long the queues stay in use after an overload. A rate can be exceeded by at most [`DEPTH`]
/// in this time, which is a quarter of a percent.
const HOLD_DOWN: Nanos = 100 * MILLISECOND;

/// The rates of one port that may be bypassed. All workers share it.
pub struct Bypass {
    index: ClassIndex,
    /// What each frame costs the link beyond its length.
    overhead: usize,
    link: Limit,
    /// The peak rates of the slices, by their positions.
    slices: Box<[Option<Limit>]>,
    classes: Box<[(Option<Limit>, Arc<Counts>)]>,
}

struct Limit {
    /// `None` for a rate that is always left to the queues.
    tokens: Option<(Bucket, Leases)>,
    congested_until: AtomicU64,
}

impl Limit {
    fn new(rate: BitRate, workers: usize) -> Self {
        let is_fast = rate >= SLOWEST;
        Self {
            tokens: is_fast.then(|| (Bucket::new(rate, Some(DEPTH)), Leases::new(workers))),
            congested_until: AtomicU64::new(if is_fast { 0 } else { NEVER }),
        }
    }

    /// Takes tokens even while it is congested, since that is how it learns that the load has fallen.
    #[inline(always)]
    fn admit(&self, worker: usize, now: Time, bytes: usize) -> bool {
        if (self.tokens.as_ref())
            .is_some_and(|(bucket, leases)| !leases.admit(bucket, worker, now.into(), bytes))
        {
            self.congest(now);
        }
        self.congested_until.load(Relaxed) <= now.0
    }

    #[cold]
    fn congest(&self, now: Time) {
        // Writing only once a millisecond keeps the word in every worker's cache.
        let until = now.0.saturating_add(HOLD_DOWN);
        if self.congested_until.load(Relaxed) < until - MILLISECOND {
            self.congested_until.store(until, Relaxed);
        }
    }
}

impl Bypass {
    /// `plan` was made of `given`. There is no bypass for one worker, or for a slow link.
    pub fn new(plan: &Plan, given: &[spec::Slice], speed: Speed, workers: usize) -> Option<Self> {
        if workers == 1 || speed.rate < SLOWEST {
            return None;
        }
        let given: HashMap<_, _> = given.iter().map(|slice| (slice.id, slice)).collect();
        let limit = |pir: Option<BitRate>| pir.map(|pir| Limit::new(pir, workers));
        let (mut slices, mut classes) = (Vec::new(), Vec::new());
        for slice in &plan.slices {
            let given = given.get(&slice.id);
            let pir = given.and_then(|slice| slice.pir);
            slices.push(limit(pir));
            for (at, class) in plan.classes[slice.classes()].iter().enumerate() {
                let own = given.and_then(|slice| slice.classes.get(at)?.pir);
                if pir.into_iter().chain(own).all(|pir| pir >= SLOWEST) {
                    class.counts.expect_bypass(workers);
                }
                classes.push((limit(own), class.counts.clone()));
            }
        }
        Some(Self {
            index: plan.index.clone(),
            overhead: plan.overhead as usize,
            link: Limit::new(speed.rate, workers),
            slices: slices.into(),
            classes: classes.into(),
        })
    }

    /// Says whether `worker` may send the packet itself, and if so counts it as sent. It may not
    /// if the packet `must_queue`, but the packet's load counts all the same.
    #[inline(always)]
    pub fn admit(&self, worker: usize, now: Time, ticket: &Ticket, must_queue: bool) -> bool {
        let (place, bytes) = (self.index.locate(ticket), usize::from(ticket.length));
        let (class, counts) = &self.classes[place.class as usize];
        let admits = |limit: &Option<Limit>| {
            limit
                .as_ref()
                .is_none_or(|limit| limit.admit(worker, now, bytes))
        };
        let passes = admits(class)
            & admits(&self.slices[usize::from(place.slice)])
            & self.link.admit(worker, now, bytes + self.overhead)
            & !must_queue;
        if passes {
            counts.bypassed(worker, bytes);
        }
        passes
    }

    /// The device has refused frames, so it is slower than the link's stated speed.
    pub fn note_full_ring(&self, now: Time) {
        self.link.congest(now);
    }
}
