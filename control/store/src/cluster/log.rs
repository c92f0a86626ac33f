//! A log of groups of writes in etcd.
//!
//! One key for each record would hold a group to etcd's 128 operations and 1.5 MiB in a
//! transaction. So a group is one entry, cut into parts, and counts once the log's head has moved.

use std::collections::BTreeMap;

use etcd_client::{Client, Compare, CompareOp, DeleteOptions, GetOptions, KeyValue, Txn, TxnOp};
use serde_bytes::Bytes;

use super::etcd::{Result, broken, patiently};
use crate::{Shared, Slot, Write};

const PART_BYTES: usize = 512 << 10;
const PARTS_PER_READ: i64 = 64;
/// What etcd keeps beside an entry's bytes, roughly.
const OVERHEAD: usize = 256;
/// A log may be this much longer than twice its records before it is rewritten.
const SLACK: usize = 4 << 20;

pub struct Log {
    pub head_key: String,
    prefix: String,
    is_shared: bool,
    /// The last entry that the shelf has, and the revision at which that log was created.
    position: i64,
    created: i64,
    /// The first entry that it has.
    start: i64,
    /// Since the log's start.
    bytes: usize,
}

fn encode(writes: &[Write]) -> Vec<u8> {
    let rows = writes.iter();
    let rows = rows.map(|(slot, bytes)| (slot.key(), bytes.as_deref().map(Bytes::new)));
    rmp_serde::to_vec(&Vec::from_iter(rows)).expect("memory takes any group")
}

fn decode(entry: &[u8]) -> Option<Vec<Write>> {
    let rows: Vec<(_, Option<&Bytes>)> = rmp_serde::from_slice(entry).ok()?;
    let write = |(key, bytes): (_, Option<&Bytes>)| {
        Some((Slot::of_key(key)?, bytes.map(|bytes| bytes[..].into())))
    };
    rows.into_iter().map(write).collect()
}

impl Log {
    /// `dpn` is `None` for the log that all nodes share.
    pub fn new(prefix: &str, dpn: Option<&str>) -> Self {
        let name = dpn.map_or("shared".into(), |dpn| format!("dpn/{dpn}"));
        Self {
            head_key: format!("{prefix}live/head/{name}"),
            prefix: format!("{prefix}log/{name}/"),
            is_shared: dpn.is_none(),
            position: 0,
            created: 0,
            start: 1,
            bytes: 0,
        }
    }

    fn key(&self, entry: i64, part: usize) -> String {
        format!("{}{entry:020}/{part:06}", self.prefix)
    }

    pub fn holds(&self, slot: Slot) -> bool {
        slot.is_shared() == self.is_shared
    }

    /// Brings the shelf up to `head`. One that `is_fresh` was just read, so if it is behind the
    /// shelf, etcd has been restored from a backup.
    pub async fn follow(
        &mut self,
        client: &Client,
        shelf: &Shared,
        head: Option<&KeyValue>,
        is_fresh: bool,
    ) -> Result<()> {
        let (last, created) = head.map_or((0, 0), |own| (own.version(), own.create_revision()));
        let is_other = self.position > 0 && (last < self.position || created != self.created);
        if last <= self.position && !(is_fresh && is_other) {
            return Ok(());
        }
        let start = head
            .and_then(|head| head.value_str().ok()?.parse().ok())
            .unwrap_or(1);
        // The entry at the start repeats all that came before it, which is then deleted.
        let is_whole = is_other || self.position == 0 || self.position + 1 < start;
        let first = if is_whole {
            start
        } else {
            self.position.max(start) + 1
        };
        let (mut writes, bytes) = self.read(client, first, last).await?;
        let mut shelf = shelf.lock();
        if is_whole {
            for &slot in shelf.records.keys().filter(|&&slot| self.holds(slot)) {
                writes.entry(slot).or_insert(None);
            }
        }
        writes.into_iter().for_each(|write| shelf.follow(write));
        self.bytes = match (is_whole, self.position < start) {
            (true, _) => bytes,
            (false, true) => shelf.bytes + bytes,
            (false, false) => self.bytes + bytes,
        };
        (self.position, self.created, self.start) = (last, created, start);
        shelf.wake();
        Ok(())
    }

    /// What the entries from `first` to `last` come to, and their size.
    async fn read(
        &self,
        client: &Client,
        first: i64,
        last: i64,
    ) -> Result<(BTreeMap<Slot, Option<crate::Bytes>>, usize)> {
        let mut reader = client.kv_client().max_decoding_message_size(usize::MAX);
        let (mut writes, mut total, mut bytes) = (BTreeMap::new(), 0, Vec::new());
        let (mut entry, mut part) = (first, 0);
        while entry <= last {
            let range = GetOptions::new().with_range(self.key(last + 1, 0));
            let (from, before) = (self.key(entry, part), (entry, part));
            let page = reader.get(from, Some(range.with_limit(PARTS_PER_READ)));
            // A writer that failed may have left parts beyond those of the one that succeeded.
            for found in patiently(client, &self.head_key, page).await?.kvs() {
                let is_next = found.key() == self.key(entry, part).as_bytes();
                let Some((&is_last, data)) = found.value().split_first().filter(|_| is_next) else {
                    continue;
                };
                bytes.extend(data);
                part += 1;
                if is_last == 1 {
                    let Some(group) = decode(&bytes) else {
                        return broken(format!("the entry at {} is damaged", self.key(entry, 0)));
                    };
                    writes.extend(group);
                    total += std::mem::take(&mut bytes).len() + OVERHEAD;
                    (entry, part) = (entry + 1, 0);
                }
            }
            if (entry, part) == before {
                return broken(format!("{} is missing", self.key(entry, part)));
            }
        }
        Ok((writes, total))
    }

    /// Each part is written only while `fence` holds and nobody else has moved the head.
    pub async fn append(
        &mut self,
        client: &Client,
        fence: &Compare,
        writes: &[Write],
    ) -> Result<()> {
        self.put(client, fence, writes, self.start).await
    }

    /// `start` is the entry that the log then starts with.
    async fn put(
        &mut self,
        client: &Client,
        fence: &Compare,
        writes: &[Write],
        start: i64,
    ) -> Result<()> {
        let (bytes, entry, mut revision) = (encode(writes), self.position + 1, 0);
        let parts = bytes.len().div_ceil(PART_BYTES);
        for (part, data) in bytes.chunks(PART_BYTES).enumerate() {
            let is_last = part + 1 == parts;
            let value = [&[u8::from(is_last)], data].concat();
            let mut puts = vec![TxnOp::put(self.key(entry, part), value, None)];
            puts.extend(is_last.then(|| TxnOp::put(&*self.head_key, start.to_string(), None)));
            let unmoved = Compare::version(&*self.head_key, CompareOp::Equal, self.position);
            let transaction = Txn::new().when([fence.clone(), unmoved]).and_then(puts);
            let done =
                patiently(client, &self.head_key, client.kv_client().txn(transaction)).await?;
            if !done.succeeded() {
                return broken("another node has taken this one's place");
            }
            revision = done.header().map_or(0, |header| header.revision());
        }
        if self.position == 0 {
            self.created = revision;
        }
        (self.position, self.bytes) = (entry, self.bytes + bytes.len() + OVERHEAD);
        self.start = start;
        Ok(())
    }

    /// Replaces a log that has grown long by one entry. Gives etcd's revision if it did.
    pub async fn shorten(
        &mut self,
        client: &Client,
        fence: &Compare,
        shelf: &Shared,
    ) -> Result<Option<i64>> {
        let all: Vec<_> = {
            let shelf = shelf.lock();
            if self.bytes < 2 * shelf.bytes + SLACK {
                return Ok(None);
            }
            let own = shelf.records.iter().filter(|(slot, _)| self.holds(**slot));
            own.map(|(slot, bytes)| (*slot, Some(bytes.clone())))
                .collect()
        };
        let (start, before) = (self.position + 1, self.bytes);
        self.put(client, fence, &all, start).await?;
        self.bytes -= before;
        let older = DeleteOptions::new().with_range(self.key(start, 0));
        let mut writer = client.kv_client();
        let delete = writer.delete(self.key(0, 0), Some(older));
        let deleted = patiently(client, &self.head_key, delete).await?;
        Ok(deleted.header().map(|header| header.revision()))
    }
}
