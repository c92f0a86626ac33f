//! A log of groups of writes in etcd.
//!
//! One key for each record would hold a group to etcd's 128 operations and 1.5 MiB in a
//! transaction. So a group is one entry, cut into parts, and counts once the log's head has moved.

use std::collections::BTreeMap;

use etcd_client::{Client, Compare, CompareOp, DeleteOptions, GetOptions, KeyValue, Txn, TxnOp};

use super::Settings;
use super::etcd::{Result, broken, patiently, soon};
use crate::group::{decode, encode};
use crate::replica::{Scope, SharedReplica};
use crate::{Bytes, Key, Schema, Write};

const PART_BYTES: usize = 512 << 10;
const PARTS_PER_READ: i64 = 64;
/// Roughly what etcd keeps beside an entry's bytes.
const OVERHEAD: usize = 256;
/// The most that an entry adds to a record. Without this allowance, a log of very small records
/// would be too long as soon as it was rewritten.
const ROW_BYTES: usize = 24;
/// A log may be this much longer than twice its own records before it is rewritten.
const SLACK: usize = 512 << 10;

pub struct Log {
    pub head_key: String,
    prefix: String,
    schema: Schema,
    scope: Scope,
    replica: SharedReplica,
    /// The revision at which the log was created.
    created: i64,
    /// The log's first entry, and the last one that the replica has.
    start: i64,
    position: i64,
    /// The size of those entries.
    bytes: usize,
}

impl Log {
    pub fn new(settings: &Settings, schema: Schema, scope: Scope, replica: SharedReplica) -> Self {
        let name = match scope {
            Scope::Shared => "shared".into(),
            Scope::Local => format!("dpn/{}", settings.dpn),
        };
        Self {
            head_key: format!("{}live/head/{name}", settings.prefix),
            prefix: format!("{}log/{name}/", settings.prefix),
            schema,
            scope,
            replica,
            created: 0,
            start: 1,
            position: 0,
            bytes: 0,
        }
    }

    fn key(&self, entry: i64, part: usize) -> String {
        format!("{}{entry:020}/{part:06}", self.prefix)
    }

    pub async fn read_head(&self, client: &Client) -> Result<Option<KeyValue>> {
        let mut found = soon(client.kv_client().get(&*self.head_key, None)).await?;
        Ok(found.take_kvs().pop())
    }

    /// Brings the replica up to `head`. A head that `is_fresh` was just read, so if it is behind
    /// the replica, etcd has been restored from a backup.
    pub async fn follow(
        &mut self,
        client: &Client,
        mut head: Option<KeyValue>,
        is_fresh: bool,
    ) -> Result<()> {
        while let Some(missing) = self.try_follow(client, head.as_ref(), is_fresh).await? {
            // The writer may have rewritten the log since that head, and deleted its old entries.
            let before = head.as_ref().map(KeyValue::version);
            head = self.read_head(client).await?;
            if head.as_ref().map(KeyValue::version) == before {
                return broken(format!("{missing} is missing"));
            }
        }
        Ok(())
    }

    /// Changes nothing if a key is missing, and gives that key.
    async fn try_follow(
        &mut self,
        client: &Client,
        head: Option<&KeyValue>,
        is_fresh: bool,
    ) -> Result<Option<String>> {
        let (last, created) = head.map_or((0, 0), |head| (head.version(), head.create_revision()));
        let is_other = self.position > 0 && (last < self.position || created != self.created);
        if last <= self.position && !(is_fresh && is_other) {
            return Ok(None);
        }
        let start = head.and_then(|head| head.value_str().ok()?.parse().ok());
        let start = start.unwrap_or(1);
        // The entry at the start repeats all that came before it, which is then deleted.
        let is_whole = is_other || self.position == 0 || self.position + 1 < start;
        let first = match is_whole {
            true => start,
            false => self.position.max(start) + 1,
        };
        let (mut writes, bytes) = match self.read(client, first, last).await? {
            Ok(found) => found,
            Err(missing) => return Ok(Some(missing)),
        };
        let mut replica = self.replica.lock();
        for (key, _) in replica.records_in(self.scope).take_while(|_| is_whole) {
            writes.entry(*key).or_insert(None);
        }
        replica.follow(writes);
        self.bytes = match (is_whole, self.position < start) {
            (true, _) => bytes,
            (false, true) => replica.bytes_in(self.scope) + bytes,
            (false, false) => self.bytes + bytes,
        };
        (self.position, self.created, self.start) = (last, created, start);
        Ok(None)
    }

    /// Gives what the entries from `first` to `last` come to and their size, or a missing key.
    async fn read(
        &self,
        client: &Client,
        first: i64,
        last: i64,
    ) -> Result<std::result::Result<(BTreeMap<Key, Option<Bytes>>, usize), String>> {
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
                    let Some(group) = decode(&bytes, self.schema) else {
                        return broken(format!("the entry at {} is damaged", self.key(entry, 0)));
                    };
                    writes.extend(group);
                    total += std::mem::take(&mut bytes).len() + OVERHEAD;
                    (entry, part) = (entry + 1, 0);
                }
            }
            if (entry, part) == before {
                return Ok(Err(self.key(entry, part)));
            }
        }
        Ok(Ok((writes, total)))
    }

    /// Stores the writes as one entry, and carries out `also` in the transaction that makes it count.
    pub async fn append(
        &mut self,
        client: &Client,
        fence: &Compare,
        writes: Vec<Write>,
        also: Vec<TxnOp>,
    ) -> Result<()> {
        self.put(client, fence, &writes, self.start, also).await?;
        self.replica.commit(writes);
        Ok(())
    }

    /// Each part is written only while `fence` holds and nobody else has moved the head. The log
    /// then starts with the entry `start`.
    async fn put(
        &mut self,
        client: &Client,
        fence: &Compare,
        writes: &[Write],
        start: i64,
        mut also: Vec<TxnOp>,
    ) -> Result<()> {
        let (bytes, entry, mut revision) = (encode(writes), self.position + 1, 0);
        let (parts, mut writer) = (bytes.len().div_ceil(PART_BYTES), client.kv_client());
        for (part, data) in bytes.chunks(PART_BYTES).enumerate() {
            let is_last = part + 1 == parts;
            let value = [&[u8::from(is_last)], data].concat();
            let mut operations = vec![TxnOp::put(self.key(entry, part), value, None)];
            if is_last {
                operations.push(TxnOp::put(&*self.head_key, start.to_string(), None));
                operations.append(&mut also);
            }
            let unmoved = Compare::version(&*self.head_key, CompareOp::Equal, self.position);
            let guarded = Txn::new().when([fence.clone(), unmoved]);
            let done = patiently(
                client,
                &self.head_key,
                writer.txn(guarded.and_then(operations)),
            );
            let done = done.await?;
            if !done.succeeded() {
                return broken("another node has taken this one's place");
            }
            revision = done.header().map_or(0, |header| header.revision());
        }
        if self.position == 0 {
            self.created = revision;
        }
        (self.start, self.position) = (start, entry);
        self.bytes += bytes.len() + OVERHEAD;
        Ok(())
    }

    /// Replaces a log that has grown long by one entry. Gives etcd's revision if it did.
    pub async fn shorten(&mut self, client: &Client, fence: &Compare) -> Result<Option<i64>> {
        let all: Vec<_> = {
            let replica = self.replica.lock();
            let records = replica.bytes_in(self.scope);
            if self.bytes < 2 * records + ROW_BYTES * replica.count_in(self.scope) + SLACK {
                return Ok(None);
            }
            let write = |(key, bytes): (&Key, &Bytes)| (*key, Some(bytes.clone()));
            replica.records_in(self.scope).map(write).collect()
        };
        let (start, before) = (self.position + 1, self.bytes);
        self.put(client, fence, &all, start, Vec::new()).await?;
        self.bytes -= before;
        let older = DeleteOptions::new().with_range(self.key(start, 0));
        let mut writer = client.kv_client();
        let delete = writer.delete(self.key(0, 0), Some(older));
        let deleted = patiently(client, &self.head_key, delete).await?;
        Ok(deleted.header().map(|header| header.revision()))
    }
}
