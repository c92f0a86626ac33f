//! Recent replies, for clients that send a request again because they missed its reply.

use std::collections::VecDeque;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::LazyLock;

use foldhash::HashMap;
use kedge_core::ShardedMap;
use kedge_model::{Key, limits};

/// A hash of a request's whole body, which includes its client and its `op-id`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest(u64);

impl Digest {
    /// The key is random, so that no client can make two requests collide.
    pub fn of(value: impl Hash) -> Self {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        Self(HASHER.hash_one(value))
    }
}

struct Entry {
    reply: Vec<u8>,
    /// Digests of the keys that the request wrote.
    written: Vec<u64>,
    number: u64,
}

impl Entry {
    fn bytes(&self) -> usize {
        self.reply.len() + 32 * self.written.len()
    }
}

#[derive(Default)]
pub struct ReplyCache {
    hasher: foldhash::quality::RandomState,
    entries: HashMap<Digest, Entry>,
    /// The request that last wrote each entity.
    writers: ShardedMap<u64, Digest>,
    /// The requests from oldest to newest. The number tells an entry from a later one for the same
    /// request.
    order: VecDeque<(Digest, u64)>,
    last_number: u64,
    bytes: usize,
}

impl ReplyCache {
    pub fn reply(&self, request: Digest) -> Option<&[u8]> {
        Some(&self.entries.get(&request)?.reply)
    }

    pub fn remember<'a>(
        &mut self,
        request: Digest,
        reply: Vec<u8>,
        written: impl Iterator<Item = &'a Key>,
    ) {
        self.forget(request);
        self.last_number += 1;
        let written = written.map(|key| self.hasher.hash_one(key));
        let entry = Entry {
            reply,
            written: written
                .inspect(|key| _ = self.writers.insert(*key, request))
                .collect(),
            number: self.last_number,
        };
        self.bytes += entry.bytes();
        while (self.order.len() >= limits::REMEMBERED_REPLIES
            || self.bytes > limits::REMEMBERED_BYTES)
            && let Some((oldest, number)) = self.order.pop_front()
        {
            if self
                .entries
                .get(&oldest)
                .is_some_and(|entry| entry.number == number)
            {
                self.forget(oldest);
            }
        }

        self.order.push_back((request, entry.number));
        self.entries.insert(request, entry);
    }

    pub fn forget(&mut self, request: Digest) {
        let Some(entry) = self.entries.remove(&request) else {
            return;
        };
        self.bytes -= entry.bytes();
        for key in &entry.written {
            if self.writers.get(key) == Some(&request) {
                self.writers.remove(key);
            }
        }
    }

    pub fn clear(&mut self) {
        (self.entries, self.writers, self.order, self.bytes) = Default::default();
    }

    /// Forgets the replies to requests whose entities have changed since, as they are no longer
    /// true.
    pub fn forget_changed<'a>(&mut self, written: impl Iterator<Item = &'a Key>) {
        for key in written {
            if let Some(&request) = self.writers.get(&self.hasher.hash_one(key)) {
                self.forget(request);
            }
        }
    }
}
