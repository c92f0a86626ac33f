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
/// What a byte costs at one bit a second.
const BIT_COST: u64 = 8_000_000_000 << (TICK_BITS + COST_BITS);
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

/// A rate as the time that one byte takes. It is a floating-point number of 32 bits, so that each
/// subscriber's record has room for its own rates: 26 bits of mantissa above a shift of 6 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Cost(pub u32);

impl Cost {
    const MANTISSA_BITS: u32 = 26;
    const SHIFT_MASK: u32 = 63;
    /// The shift of a cost that fits the mantissa whole.
    const LARGEST_SHIFT: u32 = 6 + 2 * COST_BITS;

    pub fn of(rate: BitRate) -> Self {
        let exact = BIT_COST / rate.0.max(1);
        let dropped = (u64::BITS - exact.leading_zeros()).saturating_sub(Self::MANTISSA_BITS);
        Self(((exact >> dropped) as u32) << 6 | (Self::LARGEST_SHIFT - dropped))
    }

    /// The time that a byte takes, in ticks times two to the power of [`COST_BITS`].
    fn per_byte(self) -> u64 {
        (u64::from(self.0 >> 6) << (Self::LARGEST_SHIFT - (self.0 & Self::SHIFT_MASK))).max(1)
    }

    /// The ticks that a packet of up to 65,535 bytes takes.
    #[inline(always)]
    fn of_bytes(self, bytes: usize) -> u64 {
        ((u64::from(self.0 & !Self::SHIFT_MASK) << COST_BITS) * bytes as u64).wrapping_shr(self.0)
    }
}

/// How much time a bucket holds. Between the bounds it is the time that 4 MB take, since at high
/// rates the longest would let a flood through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Depth {
    shortest: u64,
    longest: u64,
    /// The most that an unused bucket starts with.
    at_start: u64,
}

impl Depth {
    /// Without a `fixed` depth a bucket holds 100 ms, which carries TCP's bursts.
    pub fn new(fixed: Option<Duration>) -> Self {
        Self::up_to(100, fixed)
    }

    /// For the rates that users' traffic is held to. On a short path TCP answers a policer's drops
    /// with a timeout of 200 ms, and reaches the rate only if the bucket saves up for that long.
    /// So without a `fixed` depth it fills to 250 ms while in use, and starts with 100 ms.
    pub fn for_users(fixed: Option<Duration>) -> Self {
        Self::up_to(250, fixed)
    }

    fn up_to(milliseconds: u64, fixed: Option<Duration>) -> Self {
        let ticks = |default| {
            let depth = fixed.unwrap_or(Duration::from_millis(default));
            (depth.min(Duration::from_secs(3600)).as_nanos() as u64) << TICK_BITS
        };
        Self {
            shortest: ticks(10),
            longest: ticks(milliseconds),
            at_start: ticks(100),
        }
    }

    #[inline(always)]
    pub fn bucket(self, cost: Cost) -> Bucket {
        Bucket { cost, bounds: self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Bucket {
    cost: Cost,
    bounds: Depth,
}

impl Bucket {
    /// See [`Depth::new`].
    pub fn new(rate: BitRate, depth: Option<Duration>) -> Self {
        Depth::new(depth).bucket(Cost::of(rate))
    }

    /// See [`Depth::for_users`].
    pub fn for_users(rate: BitRate, depth: Option<Duration>) -> Self {
        Depth::for_users(depth).bucket(Cost::of(rate))
    }

    /// The rate, within a part in a million.
    pub fn rate(&self) -> BitRate {
        BitRate(BIT_COST / self.cost.per_byte())
    }

    #[inline(always)]
    fn depth(&self) -> u64 {
        let four_megabytes = self.cost.of_bytes(62_500) << 6;
        (four_megabytes.min(self.bounds.longest)).max(self.bounds.shortest)
    }

    /// How far from full the bucket is. It is an error if that is further than its depth.
    #[inline(always)]
    fn spent(&self, state: u64, now: Ticks) -> Result<u64, u64> {
        let ahead = state.wrapping_sub(now.0);
        if ahead <= REST + self.bounds.shortest {
            return Ok(ahead.max(REST) - REST);
        }
        // No packet could have left a state beyond the horizon at this rate, even allowing a second
        // for workers that read the clock at different moments. Such a state is long past, or from
        // a much lower rate, so the bucket counts as unused.
        let depth = self.depth();
        let horizon = 2 * REST + 2 * depth + self.cost.of_bytes(u16::MAX.into());
        match ahead - REST {
            spent if spent <= depth => Ok(spent),
            _ if ahead > horizon => Ok(depth.saturating_sub(self.bounds.at_start)),
            debt => Err(debt.min(2 * depth)),
        }
    }

    #[inline(always)]
    pub fn conforms(&self, state: u64, now: Ticks) -> bool {
        self.spent(state, now).is_ok()
    }

    /// The state after taking tokens for `bytes`, as an error if the packet does not conform.
    /// Assured packets take them from an empty bucket too, so the debt is bounded, by one more depth.
    #[inline(always)]
    pub fn charge(&self, state: u64, now: Ticks, bytes: usize) -> Result<u64, u64> {
        let after = |spent| now.0.wrapping_add(REST + spent + self.cost.of_bytes(bytes));
        self.spent(state, now).map(after).map_err(after)
    }

    /// Charges `state` if the packet conforms, and says whether it did.
    #[inline(always)]
    pub fn admit(&self, state: &mut u64, now: Ticks, bytes: usize) -> bool {
        (self.charge(*state, now, bytes).map(|after| *state = after)).is_ok()
    }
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
        credit.load(Relaxed) as i64 > 0 || self.lease(bucket, credit, now, bytes)
    }

    #[cold]
    fn lease(&self, bucket: &Bucket, credit: &AtomicU64, now: Ticks, bytes: usize) -> bool {
        // A lease settles the debt and adds a 64th of the bucket, so little is ever stranded.
        let batch = ((u128::from(bucket.depth() / 64) << COST_BITS)
            / u128::from(bucket.cost.per_byte())) as usize;
        let debt = credit.load(Relaxed).wrapping_neg() as usize;
        let lease = (debt + batch.max(bytes)).min(u16::MAX.into());
        let draw = |mut state| bucket.admit(&mut state, now, lease).then_some(state);
        let granted = self.state.fetch_update(Relaxed, Relaxed, draw).is_ok();
        if granted {
            credit.store((lease as u64).wrapping_sub(debt as u64), Relaxed);
        }
        granted
    }

    /// Charges the packet if it conforms, and says whether it did.
    #[inline]
    pub fn admit(&self, bucket: &Bucket, worker: usize, now: Ticks, bytes: usize) -> bool {
        let conforms = self.conforms(bucket, worker, now, bytes);
        if conforms {
            self.charge(worker, bytes);
        }
        conforms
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
                leases.admit(&bucket, worker, now, 500)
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
        let state = Bucket::new(BitRate(1), None).charge(0, now, 1500).unwrap();
        assert!(!Bucket::new(BitRate(1), None).conforms(state, now));
        assert!(Bucket::new(BitRate(1_000_000), None).conforms(state, now));
    }
}
