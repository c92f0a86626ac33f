//! The two logs that a node writes: the one that the cluster shares, and that of its own DPN.

use std::collections::BTreeMap;

use etcd_client::{Client, Compare, TxnOp};

use super::Settings;
use super::connection::Connection;
use super::etcd::Result;
use super::log::Log;
use crate::replica::{Scope, SharedReplica};
use crate::{Bytes, Group, Key, Schema};

pub struct Logs {
    /// One for each scope.
    logs: [Log; 2],
    replica: SharedReplica,
    max_bytes: usize,
    /// The shared writes of a change whose last group has not come. They become one entry.
    pending: BTreeMap<Key, Option<Bytes>>,
}

impl Logs {
    pub fn new(settings: &Settings, schema: Schema, replica: &SharedReplica) -> Self {
        let log = |scope| Log::new(settings, schema, scope, replica.clone());
        Self {
            logs: [Scope::Shared, Scope::Local].map(log),
            replica: replica.clone(),
            max_bytes: settings.max_bytes,
            pending: BTreeMap::new(),
        }
    }

    /// Reads both logs up to the heads that the connection knows.
    pub async fn follow(&mut self, etcd: &Connection, is_fresh: bool) -> Result<()> {
        for log in &mut self.logs {
            let head = etcd.get(&log.head_key).cloned();
            log.follow(&etcd.client, head, is_fresh).await?;
        }
        Ok(())
    }

    /// Reads the shared log up to its present head.
    pub async fn catch_up(&mut self, client: &Client) -> Result<()> {
        let log = &mut self.logs[Scope::Shared as usize];
        let head = log.read_head(client).await?;
        log.follow(client, head, false).await
    }

    /// Each log is written while its fence holds. Gives the scopes that it wrote to, or `None` if
    /// it wrote nothing because the shared records would grow past the limit. A DPN's own records
    /// hold its usage, so they are stored even past the limit.
    pub async fn write(
        &mut self,
        client: &Client,
        fences: &[Compare; 2],
        group: Group,
    ) -> Result<Option<Vec<Scope>>> {
        let (mut shared, mut local) = (group.writes.into_iter())
            .partition::<Vec<_>, _>(|write| Scope::of(write.0) == Scope::Shared);
        if group.is_first {
            self.pending.clear();
        }
        if !(group.is_first && group.is_last) {
            self.pending.extend(shared.drain(..));
            if group.is_last {
                shared.extend(std::mem::take(&mut self.pending));
            }
        }
        let mut growth = 0;
        self.replica.retain_changes(&mut local, |_, _| {});
        self.replica.retain_changes(&mut shared, |(_, new), old| {
            growth += new.as_ref().map_or(0, |new| new.len() as isize) - old as isize;
        });
        if growth > 0 && self.replica.lock().bytes() + growth as usize > self.max_bytes {
            return Ok(None);
        }
        let deletes = group
            .handovers
            .into_iter()
            .map(|id| TxnOp::delete(id.0, None));
        let mut written = Vec::new();
        for (scope, writes, also) in [
            (Scope::Shared, shared, Vec::new()),
            (Scope::Local, local, deletes.collect()),
        ] {
            if !(writes.is_empty() && also.is_empty()) {
                let (log, fence) = (&mut self.logs[scope as usize], &fences[scope as usize]);
                log.append(client, fence, writes, also).await?;
                written.push(scope);
            }
        }
        Ok(Some(written))
    }

    /// Rewrites a log if it has grown long. Gives etcd's revision if it did.
    pub async fn shorten(
        &mut self,
        client: &Client,
        fences: &[Compare; 2],
        scope: Scope,
    ) -> Result<Option<i64>> {
        (self.logs[scope as usize].shorten(client, &fences[scope as usize])).await
    }
}
