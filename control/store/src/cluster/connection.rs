//! A connection to one member of etcd, with a watched copy of the cluster's keys under `live/`.

use std::collections::BTreeMap;

use etcd_client::{
    Client, Compare, CompareOp, EventType, GetOptions, KeyValue, PutOptions, Txn, TxnOp,
    WatchOptions, WatchStream,
};

use super::Settings;
use super::etcd::{Result, broken, describe, patiently, soon};

pub struct Connection {
    pub client: Client,
    /// The node's lease.
    pub lease: i64,
    prefix: String,
    node: String,
    watch: WatchStream,
    keys: BTreeMap<String, KeyValue>,
}

pub fn name_of(key: &KeyValue) -> String {
    String::from_utf8_lossy(key.key()).into_owned()
}

impl Connection {
    pub async fn open(client: Client, lease: i64, settings: &Settings) -> Result<Self> {
        let prefix = format!("{}live/", settings.prefix);
        let mut reader = client.kv_client().max_decoding_message_size(usize::MAX);
        let all = reader.get(&*prefix, Some(GetOptions::new().with_prefix()));
        let mut all = patiently(&client, &prefix, all).await?;
        let next = all.header().map_or(0, |header| header.revision()) + 1;
        let options = WatchOptions::new().with_prefix().with_start_revision(next);
        let mut watcher = client.watch_client().max_decoding_message_size(usize::MAX);
        let keys = all.take_kvs().into_iter();
        Ok(Self {
            watch: soon(watcher.watch(&*prefix, Some(options))).await?,
            keys: keys.map(|key| (name_of(&key), key)).collect(),
            node: settings.node.clone(),
            client,
            lease,
            prefix,
        })
    }

    pub fn key(&self, kind: &str, name: &str) -> String {
        format!("{}{kind}/{name}", self.prefix)
    }

    pub fn own_key(&self, kind: &str) -> String {
        self.key(kind, &self.node)
    }

    pub fn get(&self, key: &str) -> Option<&KeyValue> {
        self.keys.get(key)
    }

    pub fn all(&self, kind: &str) -> impl Iterator<Item = &KeyValue> + use<'_> {
        let first = self.key(kind, "");
        let from = self.keys.range(first.clone()..);
        from.take_while(move |(name, _)| name.starts_with(&first))
            .map(|(_, key)| key)
    }

    /// Holds while the key exists under this node's lease.
    pub fn is_ours(&self, key: &str) -> Compare {
        Compare::lease(key, CompareOp::Equal, self.lease)
    }

    pub fn leased(&self) -> Option<PutOptions> {
        Some(PutOptions::new().with_lease(self.lease))
    }

    /// Puts a key under the node's lease, unless another lease has it. Says whether it did.
    pub async fn claim(&mut self, key: &str, value: impl Into<Vec<u8>>) -> Result<bool> {
        let put = [TxnOp::put(key, value, self.leased())];
        let is_absent = Compare::version(key, CompareOp::Equal, 0);
        let is_free = match self.get(key).map(KeyValue::lease) == Some(self.lease) {
            true => self.is_ours(key),
            false => is_absent,
        };
        let claim = Txn::new().when([is_free]).and_then(put);
        Ok(soon(self.client.txn(claim)).await?.succeeded())
    }

    /// Deletes a key if it is under the node's lease.
    pub async fn release(&mut self, key: &str) -> Result<()> {
        let delete = Txn::new().when([self.is_ours(key)]);
        soon(self.client.txn(delete.and_then([TxnOp::delete(key, None)]))).await?;
        (self.keys).retain(|name, held| name != key || held.lease() != self.lease);
        Ok(())
    }

    /// Waits for keys to change, and gives the other nodes' broadcasts among the changes. It may
    /// be cancelled without loss.
    pub async fn next_changes(&mut self) -> Result<Vec<Vec<u8>>> {
        let message = self.watch.message().await;
        let message = message.or_else(|error| broken(describe(&error)))?;
        let Some(message) = message.filter(|it| !it.canceled() && it.compact_revision() == 0)
        else {
            return broken("the watch has ended, or fallen behind a compaction");
        };
        let (mut broadcasts, mailboxes) = (Vec::new(), self.key("mail", ""));
        for event in message.events() {
            let Some(key) = event.kv() else { continue };
            let name = name_of(key);
            if event.event_type() == EventType::Delete {
                let lease = self.keys.remove(&name).map(|old| old.lease());
                if name == self.own_key("member") && lease == Some(self.lease) {
                    return broken("the node's lease has lapsed");
                }
            } else if !name.starts_with(&mailboxes) {
                self.keys.insert(name, key.clone());
            } else if key.lease() != self.lease {
                broadcasts.push(key.value().to_vec());
            }
        }
        Ok(broadcasts)
    }

    pub async fn broadcast(&mut self, message: Vec<u8>) -> Result<()> {
        let (mut writer, key) = (self.client.kv_client(), self.own_key("mail"));
        let put = writer.put(&*key, message, self.leased());
        patiently(&self.client, &key, put).await.map(drop)
    }
}
