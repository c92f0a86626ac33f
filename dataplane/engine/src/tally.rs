//! A count that one thread writes and any thread reads.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pipeline_spec::Volume;

/// With one writer there is no need for an atomic read-modify-write.
#[derive(Debug, Default)]
#[repr(transparent)]
pub struct Tally(AtomicU64);

impl Tally {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }
}

#[derive(Debug, Default)]
pub struct VolumeTally {
    pub packets: Tally,
    pub bytes: Tally,
}

impl VolumeTally {
    #[inline]
    pub fn add(&self, packets: usize, bytes: usize) {
        self.packets.add(packets as u64);
        self.bytes.add(bytes as u64);
    }

    pub fn get(&self) -> Volume {
        Volume {
            packets: self.packets.get(),
            bytes: self.bytes.get(),
        }
    }
}
