//! One slice on one port: which of its classes may send, and whose turn it is.

use std::ops::Range;

use pipeline_spec::SliceId;

use super::class::Class;
use super::fifo::Nodes;
use super::shaper::Shaper;
use super::share::{CLOCK_LIMIT, Weight};
use super::{FRAME, NEVER, Nanos};

/// The strict-high class may send this much ahead of waiting assured packets, and earns it back
/// as a sixteenth of what they send. So neither can starve the other.
pub const OVERTAKING: i32 = 4 * FRAME as i32;

/// Why a class was chosen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    High,
    Assured,
    Fair,
}

/// Sets of classes are masks, by position in the slice.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Slice {
    pub first_class: u32,
    pub class_count: u16,
    pub shaped: bool,
    pub is_newcomer: bool,
    pub packets: u32,
    /// The strict-high class, if there is one.
    pub high: u32,
    /// Those that hold packets and are within their PIR.
    pub ready: u32,
    /// Those of `ready` whose next packet is assured.
    pub urgent: u32,
    /// The virtual clock of its classes.
    pub clock: u64,
    pub tag: u64,
    pub weight: Weight,
    /// No class of `waiting` needs a review before this.
    pub class_alarm: Nanos,
    /// Those that need a review at some time.
    pub waiting: u32,

    /// Its keys in the port's contest and alarms.
    pub key: u64,
    pub alarm: Nanos,
    pub shaper: Shaper,
    pub overtaking: i32,
    pub id: SliceId,
}

/// The positions in a mask.
#[inline]
pub fn members(mut mask: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        lowest
    })
}

impl Slice {
    #[inline]
    pub fn classes(&self) -> Range<usize> {
        let first = self.first_class as usize;
        first..first + usize::from(self.class_count)
    }

    /// Brings the masks up to date with the class at `index`.
    #[inline]
    pub fn review<P>(&mut self, index: usize, class: &Class, nodes: &Nodes<P>, now: Nanos) {
        let bit = 1 << index;
        let mut ready = class.packets > 0;
        self.urgent &= !bit;
        if class.shaped | (class.assured > 0) {
            let mut alarm = class.patience_ends(nodes);
            if ready && class.more.shaper.free_at > now {
                ready = false;
                alarm = alarm.min(class.more.shaper.free_at);
            }
            self.urgent |= u32::from(ready && class.is_urgent(nodes)) << index;
            self.waiting |= u32::from(alarm != NEVER) << index;
            self.class_alarm = self.class_alarm.min(alarm);
        }
        self.ready = self.ready & !bit | u32::from(ready) << index;
    }

    /// The class that sends next, given the classes' tags. Some class is ready.
    #[inline]
    pub fn choose(&self, tags: &[u64]) -> (usize, Turn) {
        let high = self.ready & self.high;
        if high != 0 && (self.urgent & !high == 0 || self.overtaking > 0) {
            return (high.trailing_zeros() as usize, Turn::High);
        }
        let (among, turn) = match self.urgent & !high {
            0 => (self.ready, Turn::Fair),
            urgent => (urgent, Turn::Assured),
        };
        if among & (among - 1) == 0 {
            return (among.trailing_zeros() as usize, turn);
        }
        // Looking at every tag takes no branch that depends on which classes are ready.
        let (mut least, mut absent) = (u64::MAX, !among);
        for (index, &tag) in (0..).zip(tags) {
            least = least.min(tag << 5 | index | u64::from(absent & 1).wrapping_neg());
            absent >>= 1;
        }
        (least as usize & 31, turn)
    }

    /// Accounts among the classes for `bytes` that the one at `index` sent, after its review.
    #[inline]
    pub fn charge(&mut self, tags: &mut [u64], index: usize, by: Weight, turn: Turn, bytes: u32) {
        let start = tags[index].max(self.clock);
        match turn {
            Turn::High => {
                if self.urgent & !self.high != 0 {
                    self.overtaking -= bytes as i32;
                }
                return;
            }
            Turn::Assured => {
                self.overtaking = OVERTAKING.min(self.overtaking + (bytes / 16) as i32);
                tags[index] = by.after_advance(start, bytes, self.clock);
            }
            Turn::Fair => {
                self.clock = start;
                tags[index] = by.after(start, bytes);
            }
        }
        // What a class took while no other wanted it is not held against it.
        self.clock = if self.ready == 0 {
            tags[index]
        } else {
            self.clock
        };
        if self.clock >= CLOCK_LIMIT {
            let clock = std::mem::take(&mut self.clock);
            (tags.iter_mut()).for_each(|tag| *tag = tag.saturating_sub(clock));
        }
    }
}
