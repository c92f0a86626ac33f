//! The replies to recent requests, so that a retransmission acts once (TS 29.244 §6.4).

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;
use std::net::SocketAddr;

use foldhash::quality::{FixedState, RandomState};
use pipeline_spec::Time;

use super::limits;

/// The sender, and a hash of the whole request. So another request with the same sequence number,
/// as a restarted peer sends, is not taken for a repeat. The hash is the same on every node.
pub type Key = (SocketAddr, u64);

#[derive(Default)]
pub struct Replies {
    kept: HashMap<Key, Box<[u8]>, RandomState>,
    order: VecDeque<(Time, Key)>,
    bytes: usize,
}

impl Replies {
    pub fn key(from: SocketAddr, request: &[u8]) -> Key {
        (from, FixedState::default().hash_one(request))
    }

    pub fn get(&self, key: &Key) -> Option<&[u8]> {
        self.kept.get(key).map(|reply| &**reply)
    }

    pub fn put(&mut self, now: Time, key: Key, reply: &[u8]) {
        if self.kept.contains_key(&key) {
            return;
        }
        self.bytes += reply.len();
        self.kept.insert(key, reply.into());
        self.order.push_back((now + limits::REPLY_TIME, key));
        self.expire(now);
    }

    pub fn expire(&mut self, now: Time) {
        while let Some(&(until, key)) = self.order.front()
            && (until <= now
                || self.order.len() > limits::REPLIES
                || self.bytes > limits::REPLY_BYTES)
        {
            self.order.pop_front();
            self.bytes -= self.kept.remove(&key).map_or(0, |reply| reply.len());
        }
    }

    /// For a peer that starts afresh, and may send the very same bytes as a new request.
    pub fn forget(&mut self, is_gone: impl Fn(SocketAddr) -> bool) {
        self.order.retain(|(_, key)| {
            let gone = is_gone(key.0).then(|| self.kept.remove(key)).flatten();
            self.bytes -= gone.as_ref().map_or(0, |reply| reply.len());
            gone.is_none()
        });
    }
}
