//! Limits on the replies that anyone can draw from the node, shared fairly among those who ask.
//!
//! Each kind of reply has one token bucket for the whole node. The more replies a requester has
//! drawn of late, the more tokens it must leave in the bucket. So a lone requester can have the
//! whole rate, but one that floods never takes the tokens that a modest one needs.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pipeline_spec::Time;

use crate::host::{LEVELS, Requester};

/// Each kind has its own allowance, so that a flood of one does not silence the others.
#[derive(Clone, Copy)]
pub enum Reply {
    IcmpError,
    TooBig,
    GtpError,
    Ping,
    GtpEcho,
    Discovery,
    Solicitation,
    RouterAdvertisement,
    Event,
}

const CELLS: usize = 8192;
/// A lone requester's burst is 100 ms of the rate, or this many replies if that is more.
const LEAST_BURST: u64 = 12;
const BURST_NANOSECONDS: u64 = 100_000_000;

pub struct ReplyLimits {
    /// The time for which one reply is saved up, in nanoseconds. `None` allows no replies.
    cost: Option<u64>,
    /// A burst's worth of time, in nanoseconds. The bucket holds twice that.
    window: u64,
    /// For each kind, the time at which its bucket will be full again.
    full_at: [AtomicU64; Reply::Event as usize + 1],
    /// What each requester has drawn, as a count-min sketch.
    drawn: Box<[RecentCount]>,
}

impl ReplyLimits {
    pub fn new(per_second: u32) -> Self {
        let cost = 1_000_000_000_u64.checked_div(per_second.into());
        Self {
            cost,
            window: BURST_NANOSECONDS.max(LEAST_BURST * cost.unwrap_or(0)),
            full_at: Default::default(),
            drawn: (0..CELLS).map(|_| RecentCount::default()).collect(),
        }
    }

    /// Any thread may call it. It writes nothing when it refuses, so a flood causes no contention.
    pub fn allow(&self, kind: Reply, requester: Requester, now: Time) -> bool {
        let Some(cost) = self.cost else { return false };
        let cells = requester.cells(kind as u8, CELLS);
        let read = |cell: usize| self.drawn[cell].get(now, self.window);
        let drawn: u64 = cells.iter().map(|&[a, b]| read(a).min(read(b))).sum();
        let reserve = drawn * cost / (LEVELS as u64 * ONE);
        let take = |full_at: u64| {
            let spent = full_at.saturating_sub(now.0);
            (spent + reserve <= 2 * self.window).then(|| now.0 + spent + cost)
        };
        let bucket = &self.full_at[kind as usize];
        let is_allowed = bucket.fetch_update(Relaxed, Relaxed, take).is_ok();
        if is_allowed {
            for &cell in cells.as_flattened() {
                self.drawn[cell].set(now, read(cell) + ONE);
            }
        }
        is_allowed
    }
}

/// One reply, in the fixed-point unit of a [`RecentCount`].
const ONE: u64 = 256;
const COUNT_BITS: u32 = 28;
const COUNT_MASK: u64 = (1 << COUNT_BITS) - 1;
/// Times are kept in units of 1,024 ns, and wrap after 19 hours.
const TIME_SHIFT: u32 = 10;
const TIME_MASK: u64 = u64::MAX >> COUNT_BITS;
/// Threads do not read the clock at the same moment, so a time may be this far ahead.
const SKEW: u64 = 1 << 20;

/// A count that fades, so that at a steady rate it is the number of replies in one window. The time
/// of its last change is in the high bits. Threads that race lose a reply from the count.
#[derive(Default)]
struct RecentCount(AtomicU64);

impl RecentCount {
    fn get(&self, now: Time, window: u64) -> u64 {
        let (word, window) = (self.0.load(Relaxed), window >> TIME_SHIFT);
        let since = ((now.0 >> TIME_SHIFT) + SKEW).wrapping_sub(word >> COUNT_BITS) & TIME_MASK;
        (word & COUNT_MASK) * window / (window + since.saturating_sub(SKEW))
    }

    fn set(&self, now: Time, count: u64) {
        let word = (now.0 >> TIME_SHIFT) << COUNT_BITS | count.min(COUNT_MASK);
        self.0.store(word, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lets `flooder` ask 20 times as often as the node replies, and `other` a twentieth as often,
    /// for the time of 2,000 replies. Returns the replies to each.
    fn contest(rate: u32, flooder: impl Fn(u64) -> Requester, other: Requester) -> [usize; 2] {
        let (limits, mut replies) = (ReplyLimits::new(rate), [0; 2]);
        for turn in 0..40_000 {
            let now = Time(5_000_000_000 + turn * 50_000_000 / u64::from(rate));
            replies[0] += usize::from(limits.allow(Reply::GtpEcho, flooder(turn), now));
            if turn % 400 == 399 {
                replies[1] += usize::from(limits.allow(Reply::GtpEcho, other, now));
            }
        }
        replies
    }

    #[test]
    fn a_flood_gets_only_what_others_leave_of_the_rate() {
        type Flooder = fn(u64) -> Requester;
        let cases: [(Flooder, Requester); 4] = [
            (|_| Requester::new(0, 1, 1), Requester::new(0, 1, 2)),
            (
                |n| Requester::new(0, 1, (n % 2).into()),
                Requester::new(0, 1, 2),
            ),
            (|n| Requester::new(0, 1, n.into()), Requester::new(0, 2, 0)),
            (|n| Requester::new(0, n, n.into()), Requester::new(1, 0, 0)),
        ];
        for (case, (flooder, other)) in cases.into_iter().enumerate() {
            for rate in [1, 20, 1000] {
                let [flood, others] = contest(rate, flooder, other);
                assert_eq!(others, 100, "case {case} at {rate} a second");
                assert!(
                    (2000..2200).contains(&(flood + others)),
                    "{case}, {rate}: {flood}"
                );
            }
        }
    }
}
