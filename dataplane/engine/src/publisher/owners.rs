//! Which worker owns each subscriber.
//!
//! Only the owner writes a subscriber's meters and counters. So the owner is chosen once, by RSS
//! on the first session's address, and stays for as long as the subscriber has any session.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use pipeline_spec::{Rss, Session, SubscriberId};

use crate::tables::index::fold;

/// The table is keyed by 32 bits of a hash of the subscriber's id, which halves its size. Two
/// subscribers that collide merely share an owner.
#[derive(Default)]
pub(super) struct Owners(HashMap<u32, Ownership>);

/// The worker is in the low byte, and the number of the subscriber's sessions is above it.
#[derive(Clone, Copy)]
struct Ownership(u32);

const ONE_SESSION: u32 = 1 << 8;
/// A count that gets this high stays there, so the entry is never removed too early.
const SATURATED: u32 = !(ONE_SESSION - 1);

fn key(subscriber: SubscriberId) -> u32 {
    fold(subscriber.0.into()) as u32
}

impl Owners {
    pub fn get(&self, subscriber: SubscriberId) -> Option<u8> {
        self.0.get(&key(subscriber)).map(|entry| entry.0 as u8)
    }

    /// Counts one more session of its subscriber, and returns the owner. When a session is
    /// replaced, call this for the new one before [`Self::release`] for the old one.
    pub fn acquire(&mut self, rss: Rss, session: &Session) -> u8 {
        let first = || Ownership(rss.worker_of_session(session) as u32);
        let entry = self.0.entry(key(session.subscriber)).or_insert_with(first);
        if entry.0 < SATURATED {
            entry.0 += ONE_SESSION;
        }
        entry.0 as u8
    }

    pub fn release(&mut self, subscriber: SubscriberId) {
        if let Entry::Occupied(mut entry) = self.0.entry(key(subscriber)) {
            match entry.get().0 {
                SATURATED.. => {}
                count if count < 2 * ONE_SESSION => _ = entry.remove(),
                _ => entry.get_mut().0 -= ONE_SESSION,
            }
        }
    }
}
