//! Token buckets, each kept as one word: the time at which the bucket will be full again.
//!
//! A packet conforms while that time is at most the bucket's depth ahead, whatever its size, and
//! may leave a debt. So large packets fare no worse than small ones, and a slow meter needs no
//! minimum depth.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use pipeline_spec::{BitRate, Time};

/// Meters count in 1/256 ns, since a small packet lasts about a nanosecond at 400 Gbit/s.
const TICK_BITS: u32 = 8;
/// The fraction of a tick in the cost of a byte.
const COST_BITS: u32 = 16;
/// A bucket that has been full for this long counts as unused. States are kept this far ahead.
const REST: u64 = 1_000_000_000 << TICK_BITS;

/// The time as meters count it. It wraps, so only differences have meaning.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ticks(u64);

impl From<Time> for Ticks {
    #[inline]
    fn from(time: Time) -> Self {
        // The offset puts a fresh state, which is zero, well into the past.
        Self((time.0 << TICK_BITS).wrapping_add(1 << 62))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Bucket {
    cost_per_byte: u64,
    depth: u64,
    /// How far from full an unused bucket is.
    unused: u64,
    /// The furthest ahead that a packet can leave the state, plus a second, since the workers
    /// that share a bucket do not read the clock at the same moment.
    horizon: u64,
}

impl Bucket {
    /// Without a `depth` the bucket holds 100 ms, which carries TCP's bursts.
    pub fn new(rate: BitRate, depth: Option<Duration>) -> Self {
        let depth = depth.unwrap_or(at_most_4_mb(rate, 100));
        let depth = (depth.min(Duration::from_secs(3600)).as_nanos() as u64) << TICK_BITS;
        let cost_per_byte = (8_000_000_000 << (TICK_BITS + COST_BITS)) / rate.0.max(1);
        let bucket = Self {
            cost_per_byte,
            depth,
            unused: 0,
            horizon: 0,
        };
        Self {
            horizon: REST + 2 * depth + bucket.cost(u16::MAX.into()) + (1_000_000_000 << TICK_BITS),
            ..bucket
        }
    }

    /// For a rate that users' traffic is held to. On a short path TCP answers a policer's drops
    /// with a timeout of 200 ms, and reaches the rate only if the bucket saves up for that long.
    /// So without a `depth` it fills to 250 ms while in use. An unused one starts with 100 ms.
    pub fn for_users(rate: BitRate, depth: Option<Duration>) -> Self {
        let start = Self::new(rate, depth);
        let bucket = Self::new(rate, depth.or(Some(at_most_4_mb(rate, 250))));
        Self {
            unused: bucket.depth - start.depth,
            ..bucket
        }
    }

    /// Within a part in a million.
    pub fn rate(&self) -> BitRate {
        BitRate((8_000_000_000 << (TICK_BITS + COST_BITS)) / self.cost_per_byte.max(1))
    }

    #[inline]
    fn cost(&self, bytes: usize) -> u64 {
        ((u128::from(self.cost_per_byte) * bytes as u128) >> COST_BITS) as u64
    }

    /// How far from full the bucket is. A state that no packet could have left at this rate is
    /// long past, or from a much lower rate, and counts as unused.
    #[inline]
    fn spent(&self, state: u64, now: Ticks) -> u64 {
        let ahead = state.wrapping_sub(now.0);
        if ahead > self.horizon {
            self.unused
        } else {
            ahead.saturating_sub(REST)
        }
    }

    #[inline]
    pub fn conforms(&self, state: u64, now: Ticks) -> bool {
        self.spent(state, now) <= self.depth
    }

    /// The state after taking tokens for `bytes`. Assured packets take them from an empty bucket
    /// too, so the debt is bounded, by one more depth.
    #[inline]
    pub fn charge(&self, state: u64, now: Ticks, bytes: usize) -> u64 {
        let spent = self.spent(state, now).min(2 * self.depth);
        now.0.wrapping_add(REST + spent + self.cost(bytes))
    }

    /// Charges `state` if the packet conforms, and says whether it did.
    #[inline]
    pub fn admit(&self, state: &mut u64, now: Ticks, bytes: usize) -> bool {
        let spent = self.spent(*state, now);
        if spent <= self.depth {
            *state = now.0.wrapping_add(REST + spent + self.cost(bytes));
        }
        spent <= self.depth
    }
}

/// At high rates that many milliseconds would be a flood. It is never below 10 ms.
fn at_most_4_mb(rate: BitRate, milliseconds: u64) -> Duration {
    Duration::from_micros((32_000_000_000_000 / rate.0.max(1)).clamp(10_000, 1000 * milliseconds))
}

/// The state of a bucket that several workers draw on. Each leases tokens in small batches.
#[derive(Debug)]
pub struct Leases {
    state: AtomicU64,
    /// The bytes that each worker has in hand. Negative is a debt.
    credit: Box<[crossbeam_utils::CachePadded<AtomicU64>]>,
}

impl Leases {
    pub fn new(workers: usize) -> Self {
        Self {
            state: AtomicU64::new(0),
            credit: (0..workers).map(|_| Default::default()).collect(),
        }
    }

    /// Whether `worker` may pass a packet now. Follow it with [`Self::charge`] if it does.
    #[inline]
    pub fn conforms(&self, bucket: &Bucket, worker: usize, now: Ticks, bytes: usize) -> bool {
        let credit = &self.credit[worker];
        if credit.load(Relaxed) as i64 > 0 {
            return true;
        }
        // A lease settles the debt and adds a 64th of the bucket, so little is ever stranded.
        let batch = ((u128::from(bucket.depth / 64) << COST_BITS)
            / u128::from(bucket.cost_per_byte.max(1))) as usize;
        let debt = credit.load(Relaxed).wrapping_neg() as usize;
        let lease = (debt + batch.max(bytes)).min(u16::MAX.into());
        let draw = |mut state| bucket.admit(&mut state, now, lease).then_some(state);
        let granted = self.state.fetch_update(Relaxed, Relaxed, draw).is_ok();
        if granted {
            credit.store((lease as u64).wrapping_sub(debt as u64), Relaxed);
        }
        granted
    }

    #[inline]
    pub fn charge(&self, worker: usize, bytes: usize) {
        let credit = &self.credit[worker];
        credit.store(credit.load(Relaxed).wrapping_sub(bytes as u64), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rate that passes of three times `rate`, once the first burst is spent.
    fn passed(rate: u64, size: usize, mut admit: impl FnMut(usize, Ticks) -> bool) -> f64 {
        let gap = size as f64 * 8e9 / (3 * rate) as f64;
        let warm = (0.2e9 / gap).min(4e6) as usize + 10;
        let count = 60_000;
        let mut offer = |n: usize| admit(n, Time(5_000_000_000 + (n as f64 * gap) as u64).into());
        (0..warm).for_each(|n| _ = offer(n));
        let passed = (warm..warm + count).filter(|&n| offer(n)).count();
        (passed * size) as f64 * 8e9 / (count as f64 * gap)
    }

    #[test]
    fn a_rate_holds_from_64_kbit_to_100_gbit() {
        for rate in [
            64_000,
            1_000_000,
            20_000_000,
            1_000_000_000,
            10_000_000_000,
            100_000_000_000,
        ] {
            for size in [46, 1500, 9000] {
                let bucket = Bucket::new(
                    BitRate(rate),
                    (rate > 10_000_000_000).then_some(Duration::from_millis(1)),
                );
                let mut state = 0;
                let got = passed(rate, size, |_, now| bucket.admit(&mut state, now, size));
                assert!(
                    (got / rate as f64 - 1.0).abs() < 0.002,
                    "{rate} {size}: {got}"
                );
            }
        }
    }

    #[test]
    fn a_leased_rate_holds_over_unequal_workers() {
        for rate in [64_000, 20_000_000, 10_000_000_000] {
            let (bucket, leases) = (Bucket::new(BitRate(rate), None), Leases::new(3));
            let got = passed(rate, 500, |n, now| {
                let worker = [0, 0, 0, 1, 2][n % 5];
                let conforms = leases.conforms(&bucket, worker, now, 500);
                if conforms {
                    leases.charge(worker, 500);
                }
                conforms
            });
            assert!((got / rate as f64 - 1.0).abs() < 0.02, "{rate}: {got}");
        }
    }

    #[test]
    fn a_bucket_in_use_saves_up_over_a_tcp_timeout() {
        // A packet is a millisecond.
        let (bucket, mut state) = (Bucket::for_users(BitRate(8_000_000), None), 0);
        let bursts = [5000, 5220, 5900, 9000].map(|millisecond: u64| {
            let now = Time(millisecond * 1_000_000).into();
            (0..)
                .take_while(|_| bucket.admit(&mut state, now, 1000))
                .count()
        });
        assert_eq!(bursts, [101, 220, 251, 101]);
    }

    #[test]
    fn a_debt_from_a_far_lower_rate_does_not_block_a_higher_one() {
        let now = Ticks::from(Time(5_000_000_000));
        let state = Bucket::new(BitRate(1), None).charge(0, now, 1500);
        assert!(!Bucket::new(BitRate(1), None).conforms(state, now));
        assert!(Bucket::new(BitRate(1_000_000), None).conforms(state, now));
    }
}
