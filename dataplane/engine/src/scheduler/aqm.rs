//! Early drops: CoDel for the delay, and weighted random drops for what is above a CIR.

use pipeline_spec::DropProbability;

use super::{MILLISECOND, Nanos};

const TARGET: Nanos = 5 * MILLISECOND;
const INTERVAL: Nanos = 100 * MILLISECOND;

/// CoDel takes many seconds to catch up with a flood that ignores it. So once two signals have
/// not helped, whatever has waited this long is dropped, ECN or not.
pub const CEILING: Nanos = 15 * MILLISECOND;

/// The interval over the square root of the count (RFC 8289 §3.3).
const SPACING: [u32; 256] = {
    let mut table = [INTERVAL as u32; 256];
    let mut count = 1;
    while count < table.len() {
        table[count] = (INTERVAL * INTERVAL / count as u64).isqrt() as u32;
        count += 1;
    }
    table
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Pass,
    /// Mark the packet, or drop it if it cannot be marked.
    Signal,
    Drop,
}

/// CoDel (RFC 8289) with a ceiling.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
pub struct Codel {
    next_signal: Nanos,
    /// Sets the spacing. A backlog that returns soon resumes from it.
    count: u8,
    /// Since the delay was last below the target.
    signals: u8,
    above: bool,
}

impl Codel {
    /// Judges a packet that has waited for `delay`. Without a `backlog` behind it, the wait is
    /// only what a frame or two take on a slow link.
    #[inline]
    pub fn judge(&mut self, now: Nanos, delay: Nanos, backlog: bool) -> Verdict {
        if (delay < TARGET) | !backlog {
            self.above = false;
            return Verdict::Pass;
        }
        self.judge_late(now, delay)
    }

    fn judge_late(&mut self, now: Nanos, delay: Nanos) -> Verdict {
        if !self.above {
            let recent = now.saturating_sub(self.next_signal) < 16 * INTERVAL;
            *self = Self {
                next_signal: now.saturating_add(INTERVAL),
                count: self.signals.saturating_sub(1) * u8::from(recent),
                signals: 0,
                above: true,
            };
        }
        if self.signals >= 2 && delay > CEILING {
            return Verdict::Drop;
        }
        if now < self.next_signal {
            return Verdict::Pass;
        }
        self.count = self.count.saturating_add(1);
        self.signals = self.signals.saturating_add(1);
        self.next_signal = now.saturating_add(SPACING[usize::from(self.count)].into());
        Verdict::Signal
    }
}

/// A xorshift generator with a fixed seed, so that a replay repeats.
pub struct Random(u32);

impl Default for Random {
    fn default() -> Self {
        Self(0x9e37_79b9)
    }
}

impl Random {
    /// Whether to drop a packet above the CIR, with the queue at `level` out of `full`. The
    /// chance rises from none to certainty over a quarter of the queue.
    pub fn drops(&mut self, probability: DropProbability, level: u64, full: u64) -> bool {
        self.0 ^= self.0 << 13;
        self.0 ^= self.0 >> 17;
        self.0 ^= self.0 << 5;
        let quarter = match probability {
            DropProbability::High => 1,
            DropProbability::Medium => 2,
            DropProbability::Low => 3,
        };
        let threshold = quarter * 256 + u64::from(self.0 >> 24);
        level.saturating_mul(1024) > full * threshold
    }
}
