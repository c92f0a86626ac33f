//! The prefix lengths in use among addresses that start alike. Most such groups have one length, so
//! a look-up is one probe, or none for an address that is far from every UE.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

const GROUPS: usize = 8 * 256;
const NO_LENGTH: u8 = 129;

/// By length and then by group: the next shorter length that is in use. Nearly all look-ups read
/// only the last row.
pub struct LengthRows(Box<[[AtomicU8; GROUPS]; NO_LENGTH as usize + 1]>);

impl LengthRows {
    pub fn new() -> Self {
        let row = |_| std::array::from_fn(|_| AtomicU8::new(NO_LENGTH));
        let rows: Box<[_]> = (0..=NO_LENGTH).map(row).collect();
        Self((rows.try_into()).unwrap_or_else(|_| unreachable!("it has a row for each length")))
    }

    #[inline(always)]
    pub fn of(&self, group: usize) -> Lengths<'_> {
        Lengths {
            rows: self,
            group: group % GROUPS,
        }
    }
}

/// The prefix lengths in use in one group.
#[derive(Clone, Copy)]
pub struct Lengths<'a> {
    rows: &'a LengthRows,
    group: usize,
}

impl Lengths<'_> {
    #[inline(always)]
    pub fn longest(self) -> Option<u8> {
        self.shorter_than(NO_LENGTH)
    }

    #[inline(always)]
    fn shorter_than(self, length: u8) -> Option<u8> {
        let next = self.rows.0.get(usize::from(length))?[self.group].load(Relaxed);
        (next != NO_LENGTH).then_some(next)
    }

    /// The group's lengths, longest first.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = u8> {
        std::iter::successors(self.longest(), move |&length| self.shorter_than(length))
    }

    pub fn set(self, length: u8, in_use: bool) {
        let shorter = self.shorter_than(length).unwrap_or(NO_LENGTH);
        let (old, new) = if in_use {
            (shorter, length)
        } else {
            (length, shorter)
        };
        for row in &self.rows.0[usize::from(length) + 1..] {
            let next = &row[self.group];
            if next.load(Relaxed) == old {
                next.store(new, Relaxed);
            }
        }
    }
}
