//! An entry is one way into a session: a tunnel, or the UE's prefixes. Its cache line holds the
//! pointer to its record and, beside that, the state that outlives records.

use pipeline_spec::{SliceId, Usage, Volume};

use super::record::SessionRecord;
use crate::publish::Swap;
use crate::tally::Tally;

/// The words of a line that meters, counters and sequence numbers share.
pub const WORDS: usize = 6;
pub const COUNTER_WORDS: usize = 4;
/// Where the first counter and the first meter of a fresh line come to lie.
pub const HOME_COUNTER: usize = 0;
pub const HOME_METER: usize = WORDS - 1;

/// Only the worker that owns the session writes the words. A line without a record just gives
/// another entry more room.
#[derive(Default)]
#[repr(C, align(64))]
pub struct SessionState {
    pub record: Swap<SessionRecord>,
    status: Tally,
    pub words: [Tally; WORDS],
}

const _: () = assert!(size_of::<SessionState>() == 64);

impl SessionState {
    #[inline(always)]
    pub fn status(&self) -> Status {
        Status(self.status.get())
    }

    #[inline(always)]
    pub fn set_status(&self, status: Status) {
        self.status.set(status.0);
    }

    /// Adds a packet to the counter that starts at `word`.
    #[inline(always)]
    pub fn count(&self, word: usize, passed: bool, length: usize) {
        let at = word + if passed { 0 } else { 2 };
        if let Some([packets, bytes]) = self.words.get(at..at + 2) {
            packets.add(1);
            bytes.add(length as u64);
        }
    }

    pub fn usage(&self, word: usize) -> Usage {
        let volume = |at: usize| Volume {
            packets: self.words[at].get(),
            bytes: self.words[at + 1].get(),
        };
        Usage {
            passed: volume(word),
            dropped: volume(word + 2),
        }
    }
}

/// What a worker remembers of an entry's packets that have not left yet.
#[derive(Clone, Copy, Default)]
pub struct Status(u64);

/// The slices whose queues an entry has fed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum QueuedIn {
    #[default]
    None,
    One(SliceId),
    Many,
}

impl QueuedIn {
    #[inline]
    pub fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::None, either) | (either, Self::None) => either,
            _ if self == other => self,
            _ => Self::Many,
        }
    }
}

impl Status {
    pub const MAX_LISTS: usize = (1 << Self::LIST.1) - 1;
    pub const MAX_IDLE_PERIOD: u32 = (1 << Self::PAGED.1) - 1;

    // Each field's lowest bit and width.
    const LIST: (u32, u32) = (0, 20);
    const QUEUED_IN: (u32, u32) = (20, 13);
    const PAGED: (u32, u32) = (33, 31);
    const MANY: u32 = (1 << Self::QUEUED_IN.1) - 1;

    #[inline(always)]
    fn get(self, (shift, width): (u32, u32)) -> u32 {
        (self.0 >> shift & ((1 << width) - 1)) as u32
    }

    #[inline(always)]
    fn with(self, field: (u32, u32), value: u32) -> Self {
        Self(self.0 ^ u64::from(self.get(field) ^ value) << field.0)
    }

    /// The owner's list of the packets that are held for an idle UE.
    #[inline(always)]
    pub fn list(self) -> Option<u32> {
        self.get(Self::LIST).checked_sub(1)
    }

    pub fn with_list(self, list: Option<u32>) -> Self {
        self.with(Self::LIST, list.map_or(0, |list| list + 1))
    }

    /// The idle period for which the downlink-data event has been raised.
    pub fn paged(self) -> u32 {
        self.get(Self::PAGED)
    }

    pub fn with_paged(self, period: u32) -> Self {
        self.with(Self::PAGED, period)
    }

    #[inline]
    pub fn queued_in(self) -> QueuedIn {
        match self.get(Self::QUEUED_IN) {
            0 => QueuedIn::None,
            Self::MANY => QueuedIn::Many,
            slice => QueuedIn::One(SliceId(slice as u16 - 1)),
        }
    }

    #[inline]
    pub fn also_queued_in(self, slice: SliceId) -> Self {
        let own = u32::from(slice.0) + 1;
        let queued_in = self.get(Self::QUEUED_IN);
        self.with(
            Self::QUEUED_IN,
            if queued_in == 0 || queued_in == own {
                own
            } else {
                Self::MANY
            },
        )
    }
}
