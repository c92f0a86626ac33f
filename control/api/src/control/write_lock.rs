//! The right to change what a cluster's nodes share. A single node always has it.

use kedge_store::Command;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WriteLock {
    Free,
    Requested,
    /// It has just come, so the changes that have waited run even if another node wants it.
    Acquired {
        is_wanted: bool,
    },
    Held,
    /// It is released once the changes so far are sent to the store.
    Releasing,
}

impl WriteLock {
    pub fn admits_changes(self) -> bool {
        matches!(self, Self::Acquired { .. } | Self::Held)
    }

    pub fn admits_writes(self) -> bool {
        matches!(self, Self::Held | Self::Releasing)
    }

    pub fn request(&mut self) -> Option<Command> {
        self.step(Self::Free, Self::Requested)
            .then_some(Command::Lock)
    }

    /// Another node waits for the lock.
    pub fn note_wanted(&mut self) {
        let acquired = |is_wanted| Self::Acquired { is_wanted };
        self.step(acquired(false), acquired(true));
        self.step(Self::Held, Self::Releasing);
    }

    /// The changes that waited for the lock have run.
    pub fn note_used(&mut self) {
        if let Self::Acquired { is_wanted } = *self {
            *self = if is_wanted {
                Self::Releasing
            } else {
                Self::Held
            };
        }
    }

    /// Call it when every change has been sent to the store.
    pub fn release_if_wanted(&mut self) -> Option<Command> {
        self.step(Self::Releasing, Self::Free)
            .then_some(Command::Unlock)
    }

    fn step(&mut self, from: Self, to: Self) -> bool {
        let is_taken = *self == from;
        if is_taken {
            *self = to;
        }
        is_taken
    }
}
