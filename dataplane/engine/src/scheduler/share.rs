//! Start-time fair queueing (Goyal, Vin and Cheng, 1996), for slices and for classes alike.
//!
//! Each contender has a tag, which grows by its bytes over its weight. The least tag goes next,
//! and sets the level's virtual clock. One that returns from idleness starts at that clock.

use pipeline_spec::BitRate;

use super::FRAME;

/// What a byte adds to the heaviest contender's tag. Rounding then errs by 0.1% at most.
const LEAST_COST: f64 = 512.0;
/// Weights span at most 2^23, so that a frame adds less than 2^48.
const MOST_COST: f64 = u32::MAX as f64;
const MOST_DEBT: u64 = 1 << 48;

/// A clock that reaches this is set back to zero, which keeps all tags below [`TAG_LIMIT`].
pub const CLOCK_LIMIT: u64 = 1 << 50;
pub const TAG_LIMIT: u64 = 1 << 51;

#[derive(Clone, Copy, Default)]
pub struct Weight {
    cost_per_byte: u32,
    /// How many bytes that were sent out of turn are held against it.
    most_owed: u32,
}

impl Weight {
    /// The weights of contenders with these guarantees. No guarantee weighs a hundredth of the
    /// least one, or less, so that all such together take at most 0.5% from those that have one.
    pub fn of(cirs: &[BitRate]) -> Vec<Self> {
        let given = || cirs.iter().filter(|cir| cir.0 > 0).map(|cir| cir.0 as f64);
        let without = (cirs.len() - given().count()).max(1) as f64;
        let small = given().reduce(f64::min).map_or(1.0, |least| {
            (least / 100.0).min(given().sum::<f64>() / 200.0 / without)
        });
        let heaviest = given().fold(small, f64::max);
        let weigh = |cir: &BitRate| Self {
            cost_per_byte: (LEAST_COST * heaviest / small.max(cir.0 as f64))
                .round()
                .min(MOST_COST) as u32,
            // 20 ms of the guarantee.
            most_owed: (cir.0 / 400).clamp((16 * FRAME).into(), u32::MAX.into()) as u32,
        };
        cirs.iter().map(weigh).collect()
    }

    /// The tag after sending `bytes` in turn.
    #[inline]
    pub fn after(self, tag: u64, bytes: u32) -> u64 {
        tag + u64::from(self.cost_per_byte) * u64::from(bytes)
    }

    /// The tag after sending `bytes`, unless that would be over a full frame ahead of its turn.
    #[inline]
    pub fn within_share(self, tag: u64, bytes: u32, clock: u64) -> Option<u64> {
        let after = self.after(tag.max(clock), bytes);
        (after <= self.after(clock, FRAME)).then_some(after)
    }

    /// The tag after sending `bytes` out of turn.
    #[inline]
    pub fn after_advance(self, tag: u64, bytes: u32, clock: u64) -> u64 {
        let most = self.after(0, self.most_owed).min(MOST_DEBT);
        self.after(tag, bytes).min(clock + most).max(tag)
    }

    /// The tag, on a clock at zero, that owes as many bytes as `lead` did under `old`. It goes
    /// through floats because adoption is rare and the product does not fit a word.
    pub fn convert(self, old: Self, lead: u64) -> u64 {
        let scale = f64::from(self.cost_per_byte) / f64::from(old.cost_per_byte);
        ((lead as f64 * scale) as u64).min(MOST_DEBT)
    }
}
