//! The counts that one thread keeps.

use pipeline_spec::{Consumed, DropReason, Generated, limits};

use crate::tally::{Tally, VolumeTally};

#[repr(align(128))]
pub struct Counts {
    pub received: [VolumeTally; limits::PORTS],
    pub sent: [VolumeTally; limits::PORTS],
    pub drops: [Tally; DropReason::ALL.len()],
    pub consumed: [Tally; Consumed::ALL.len()],
    pub generated: [Tally; Generated::ALL.len()],
    pub handed_off: Tally,
}

impl Counts {
    pub fn new() -> Self {
        Self {
            received: Default::default(),
            sent: Default::default(),
            drops: std::array::from_fn(|_| Tally::default()),
            consumed: Default::default(),
            generated: Default::default(),
            handed_off: Tally::default(),
        }
    }

    #[inline]
    pub fn dropped(&self, reason: DropReason, packets: usize) {
        self.drops[reason as usize].add(packets as u64);
    }

    pub fn consumed(&self, kind: Consumed, packets: usize) {
        self.consumed[kind as usize].add(packets as u64);
    }

    pub fn generated(&self, kind: Generated, packets: usize) {
        self.generated[kind as usize].add(packets as u64);
    }
}
