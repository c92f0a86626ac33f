//! The replies to recent requests, so that a retransmission acts once (TS 29.244 §6.4).

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;
use std::net::SocketAddr;

use foldhash::quality::{FixedState, RandomState};
use pipeline_spec::Time;

use super::{Seid, limits};

/// The sender, and a hash of the whole request. So another request with the same sequence number,
/// as a restarted peer sends, is not taken for a repeat. The hash is the same on every node.
pub type Key = (SocketAddr, u64);

#[derive(Default)]
pub struct Replies {
    kept: HashMap<Key, Box<[u8]>, RandomState>,
    /// When each expires, and the session that its request changed.
    order: VecDeque<(Time, Key, Option<Seid>)>,
    bytes: usize,
}

impl Replies {
    pub fn key(from: SocketAddr, request: &[u8]) -> Key {
        (from, FixedState::default().hash_one(request))
    }

    pub fn get(&self, key: &Key) -> Option<&[u8]> {
        self.kept.get(key).map(|reply| &**reply)
    }

    pub fn put(&mut self, now: Time, key: Key, session: Option<Seid>, reply: &[u8]) {
        if self.kept.contains_key(&key) {
            return;
        }
        self.bytes += reply.len();
        self.kept.insert(key, reply.into());
        (self.order).push_back((now + limits::REPLY_TIME, key, session));
        self.expire(now);
    }

    pub fn remove(&mut self, key: &Key) {
        self.bytes -= self.kept.remove(key).map_or(0, |reply| reply.len());
    }

    pub fn expire(&mut self, now: Time) {
        while let Some(&(until, key, _)) = self.order.front()
            && (until <= now
                || self.order.len() > limits::REPLIES
                || self.bytes > limits::REPLY_BYTES)
        {
            self.order.pop_front();
            self.remove(&key);
        }
    }

    /// Forgets the replies that `is_void` picks by their receiver and their session.
    pub fn forget(&mut self, is_void: impl Fn(SocketAddr, Option<Seid>) -> bool) {
        self.order.retain(|&(_, key, session)| {
            let is_void = is_void(key.0, session);
            let reply = is_void.then(|| self.kept.remove(&key)).flatten();
            self.bytes -= reply.map_or(0, |reply| reply.len());
            !is_void
        });
    }
}
