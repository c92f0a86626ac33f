//! Nanoseconds from the processor's cycle counter.

use crate::Eal;

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    start: u64,
    /// This has 32 binary places, so that reading the time takes no division.
    nanoseconds_per_cycle: u64,
}

#[inline]
fn cycles() -> u64 {
    // SAFETY: Every x86-64 processor has the instruction.
    #[cfg(target_arch = "x86_64")]
    return unsafe { std::arch::x86_64::_rdtsc() };
    // SAFETY: It reads a register.
    #[cfg(not(target_arch = "x86_64"))]
    return unsafe { dpdk_sys::kedge_cycles() };
}

impl Clock {
    pub fn start(_: Eal) -> Self {
        // SAFETY: EAL has started, and has measured the rate.
        let hertz = unsafe { dpdk_sys::rte_get_tsc_hz() };
        Self {
            start: cycles(),
            nanoseconds_per_cycle: (1_000_000_000 << 32) / hertz,
        }
    }

    /// Returns the time since the clock was started.
    #[inline]
    pub fn nanoseconds(&self) -> u64 {
        let elapsed = cycles().saturating_sub(self.start);
        ((u128::from(elapsed) * u128::from(self.nanoseconds_per_cycle)) >> 32) as u64
    }
}
