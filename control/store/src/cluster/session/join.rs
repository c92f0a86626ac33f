//! Starting a session: the lease, the logs, and the node's place among the members.

use std::time::Instant;

use etcd_client::{Client, Compare, CompareOp, GetOptions, KeyValue, Txn, TxnOp, WatchOptions};

use super::{Link, Session, Turn, text};
use crate::cluster::Member;
use crate::cluster::etcd::{Result, broken, keep_up, patiently, soon};
use crate::{FORMAT, StoreError};

impl Link {
    pub(super) async fn connect(&mut self) -> Result<Session> {
        let mut client = self.endpoints.next().await?;
        self.check_format(&mut client).await?;
        if self.lease.is_none()
            || soon(client.lease_time_to_live(self.lease(), None))
                .await?
                .ttl()
                <= 0
        {
            let (time, shelf) = (self.settings.lease, self.shelf.clone());
            let id = soon(client.lease_grant(time.as_secs() as i64, None))
                .await?
                .id();
            let task = tokio::spawn(keep_up(self.endpoints.clone(), id, time, shelf));
            self.lease
                .replace((id, task))
                .inspect(|(_, old)| old.abort());
        }
        let live = format!("{}live/", self.settings.prefix);
        let turn = self.own_key("turn");
        let leave = Txn::new().when([self.is_ours(turn.clone())]);
        soon(client.txn(leave.and_then([TxnOp::delete(turn, None)]))).await?;
        let mut reader = client.kv_client().max_decoding_message_size(usize::MAX);
        let all = reader.get(&*live, Some(GetOptions::new().with_prefix()));
        let mut all = patiently(&client, &live, all).await?;
        let next = all.header().map_or(0, |header| header.revision()) + 1;
        let options = WatchOptions::new().with_prefix().with_start_revision(next);
        let mut watcher = client.watch_client().max_decoding_message_size(usize::MAX);
        let mut session = Session {
            watch: soon(watcher.watch(live, Some(options))).await?,
            client,
            keys: all
                .take_kvs()
                .into_iter()
                .map(|key| (text(&key), key))
                .collect(),
            is_active: None,
            roster: Vec::new(),
            turn: Turn::None,
            sessions: self.member.sessions,
        };
        self.check_peers(&session)?;
        for log in &mut self.logs {
            let head = session.keys.get(&log.head_key);
            log.follow(&session.client, &self.shelf, head, true).await?;
        }
        self.register(&mut session).await?;
        // The node knows its role, and itself, before it serves anybody.
        let is_known = |link: &Self, session: &Session| {
            let has_itself = session
                .roster
                .iter()
                .any(|own| own.node == link.member.node);
            has_itself && (session.is_active.is_some() || link.abstains_until > Instant::now())
        };
        self.review(&mut session).await?;
        while !is_known(self, &session) {
            let message = soon(session.watch.message()).await?;
            self.take_events(&mut session, message).await?;
        }
        Ok(session)
    }

    async fn check_format(&self, client: &mut Client) -> Result<()> {
        let key = format!("{}format", self.settings.prefix);
        let found = soon(client.get(&*key, None)).await?;
        let Some(found) = found.kvs().first() else {
            let is_absent = Compare::version(&*key, CompareOp::Equal, 0);
            let put = TxnOp::put(key, FORMAT.to_string(), None);
            return soon(client.txn(Txn::new().when([is_absent]).and_then([put])))
                .await
                .map(drop);
        };
        let place = format!("the cluster at {}", self.settings.prefix);
        match found.value_str().ok().and_then(|text| text.parse().ok()) {
            Some(1..=FORMAT) => Ok(()),
            Some(version @ 1..) => Err(StoreError::Newer { place, version }.into()),
            _ => Err(StoreError::Other(format!("etcd's key {key} is not kedge's")).into()),
        }
    }

    fn check_peers(&self, session: &Session) -> Result<()> {
        let own = &self.member;
        let is_twin = |other: &Member| other.dpn == own.dpn && other.node != own.node;
        let differs = |other: &Member| other.addresses != own.addresses || other.role != own.role;
        match self.members(session).filter(is_twin).find(differs) {
            Some(Member { node, dpn, .. }) => Err(StoreError::Other(format!(
                "node '{node}' is DPN '{dpn}' too, with another role or other addresses; a \
                 standby needs the same"
            ))
            .into()),
            None => Ok(()),
        }
    }

    pub(super) async fn register(&self, session: &mut Session) -> Result<()> {
        let key = self.own_key("member");
        let holder = session.keys.get(&key).map_or(0, KeyValue::lease);
        let is_free = match holder == self.lease() {
            true => self.is_ours(key.clone()),
            false => Compare::version(&*key, CompareOp::Equal, 0),
        };
        let value = serde_json::to_vec(&self.member).expect("a member is plain data");
        let put = Txn::new()
            .when([is_free])
            .and_then([TxnOp::put(key, value, self.leased())]);
        if !soon(session.client.txn(put)).await?.succeeded() {
            return broken(format!("another node has the name '{}'", self.member.node));
        }
        session.sessions = self.member.sessions;
        Ok(())
    }
}
