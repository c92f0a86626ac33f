//! Holds a port, slice or class to a rate.

use pipeline_spec::BitRate;
use pipeline_spec::limits::MIN_PIR;

use super::{FRAME, MICROSECOND, MILLISECOND, Nanos};

/// The fraction of a nanosecond in costs.
const COST_BITS: u32 = 20;

/// All the credit that idleness earns: enough to pass a receive burst whole at a high rate.
const IDLE_CREDIT: Nanos = 20 * MICROSECOND;

/// The default has no limit.
#[derive(Clone, Copy, Default)]
pub struct Shaper {
    /// When the next frame may start.
    pub free_at: Nanos,
    cost_per_byte: u64,
    fraction: u32,
    /// The credit that a backlog may earn, to make up for waiting its turn.
    slack: u32,
}

impl Shaper {
    pub fn new(rate: Option<BitRate>) -> Self {
        let Some(rate) = rate else {
            return Self::default();
        };
        // The floor keeps the cost of the largest frame within a word.
        let cost_per_byte = (8_000_000_000_u64 << COST_BITS).div_ceil(rate.max(MIN_PIR).0);
        let frames = (cost_per_byte * u64::from(8 * FRAME)) >> COST_BITS;
        Self {
            cost_per_byte,
            slack: u32::try_from(frames.max(MILLISECOND)).unwrap_or(u32::MAX),
            ..Self::default()
        }
    }

    /// Called when a backlog begins.
    #[inline]
    pub fn wake(&mut self, now: Nanos) {
        self.free_at = self.free_at.max(now.saturating_sub(IDLE_CREDIT));
    }

    #[inline]
    pub fn charge(&mut self, now: Nanos, bytes: u32) {
        let cost = self.cost_per_byte * u64::from(bytes) + u64::from(self.fraction);
        let start = self.free_at.max(now.saturating_sub(self.slack.into()));
        self.free_at = start.saturating_add(cost >> COST_BITS);
        self.fraction = cost as u32 & ((1 << COST_BITS) - 1);
    }

    /// How many bytes it could send and still start another frame by `time`, if it could start any.
    #[inline]
    pub fn bytes_by(&self, time: Nanos) -> Option<u32> {
        let ahead = time.checked_sub(self.free_at)?.min(MILLISECOND) << COST_BITS;
        let bytes = ahead.saturating_sub(self.fraction.into()) / self.cost_per_byte.max(1);
        Some(bytes.min(u32::MAX.into()) as u32)
    }

    /// Whether it would let a full frame start and end by `time`.
    #[inline]
    pub fn has_frame_by(&self, time: Nanos) -> bool {
        let frame = (self.cost_per_byte * u64::from(FRAME)) >> COST_BITS;
        time.saturating_sub(self.free_at) > frame
    }

    /// Carries on from `old`, but owes no more than a jumbo frame costs at the new rate.
    pub fn resume(&mut self, old: &Self, now: Nanos) {
        let most = (self.cost_per_byte * u64::from(6 * FRAME)) >> COST_BITS;
        self.free_at = old.free_at.min(now.saturating_add(most));
    }
}
