//! The node's link to etcd: registering, following the logs, and carrying out the control thread's
//! orders. After any error it starts afresh, which is also how it recovers from a compacted watch.

mod join;
mod orders;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use etcd_client::{
    Client, Compare, CompareOp, EventType, KeyValue, PutOptions, Txn, TxnOp, WatchResponse,
    WatchStream,
};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::JoinHandle;

use super::etcd::{Break, Endpoints, Result, broken, describe, soon};
use super::log::Log;
use super::{Mail, Member, Settings};
use crate::{News, Order, Shared, StoreError};

const TICK: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(100);
/// How long a node that starts waits for etcd, beyond the lease of its own last run.
const JOIN_TIME: Duration = Duration::from_secs(8);
/// How much of etcd's history is kept.
const HISTORY: Duration = Duration::from_secs(60);

/// What outlives a connection.
pub struct Link {
    settings: Settings,
    endpoints: Endpoints,
    member: Member,
    shelf: Shared,
    /// The shared one first.
    logs: [Log; 2],
    lease: Option<(i64, JoinHandle<()>)>,
    abstains_until: Instant,
    /// A revision, and when it was the latest.
    old_revision: (i64, Instant),
}

pub struct Session {
    client: Client,
    watch: WatchStream,
    /// The keys under `live/`.
    keys: BTreeMap<String, KeyValue>,
    // What the control thread was last told.
    is_active: Option<bool>,
    roster: Vec<Member>,
    turn: Turn,
    /// The load in the node's member key.
    sessions: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Turn {
    None,
    /// With a key of this revision.
    Asked(i64),
    Held,
    Wanted,
}

fn text(key: &KeyValue) -> String {
    String::from_utf8_lossy(key.key()).into_owned()
}

impl Link {
    pub fn new(settings: Settings, endpoints: Endpoints, member: Member, shelf: Shared) -> Self {
        let logs = [None, Some(&*settings.dpn)].map(|dpn| Log::new(&settings.prefix, dpn));
        Self {
            settings,
            endpoints,
            member,
            shelf,
            logs,
            lease: None,
            abstains_until: Instant::now(),
            old_revision: (0, Instant::now()),
        }
    }

    fn key(&self, kind: &str, name: &str) -> String {
        format!("{}live/{kind}/{name}", self.settings.prefix)
    }

    fn own_key(&self, kind: &str) -> String {
        self.key(kind, &self.settings.node)
    }

    fn active_key(&self) -> String {
        self.key("active", &self.settings.dpn)
    }

    fn lease(&self) -> i64 {
        self.lease.as_ref().map_or(0, |(id, _)| *id)
    }

    fn leased(&self) -> Option<PutOptions> {
        Some(PutOptions::new().with_lease(self.lease()))
    }

    fn is_ours(&self, key: String) -> Compare {
        Compare::lease(key, CompareOp::Equal, self.lease())
    }

    fn tell(&self, news: News) {
        self.shelf.lock().tell(news);
    }

    fn explain(&self, cause: &Break) -> String {
        format!("etcd at {}: {cause}", self.endpoints.url())
    }

    pub async fn join(&mut self) -> std::result::Result<Session, StoreError> {
        let end = Instant::now() + self.settings.lease + JOIN_TIME;
        loop {
            match self.connect().await {
                Ok(session) => return Ok(session),
                Err(Break::Lasting(error)) => return Err(error),
                Err(cause) if Instant::now() > end => {
                    let cause = self.explain(&cause);
                    return Err(StoreError::Other(format!(
                        "cannot join the cluster: {cause}"
                    )));
                }
                Err(_) => tokio::time::sleep(RETRY).await,
            }
        }
    }

    pub async fn run(mut self, mut session: Session, mut orders: UnboundedReceiver<Order>) {
        while let Err(cause) = self.serve(&mut session, &mut orders).await {
            let (cause, shelf) = (self.explain(&cause), self.shelf.clone());
            self.tell(News::Lost(cause.clone()));
            let reconnect = async {
                loop {
                    match self.connect().await {
                        Ok(session) => return session,
                        Err(cause) => tracing::debug!("{}", self.explain(&cause)),
                    }
                    tokio::time::sleep(RETRY).await;
                }
            };
            let refuse = async {
                loop {
                    match orders.recv().await {
                        Some(Order::Write(_)) => shelf.lock().tell(News::Failed(cause.clone())),
                        Some(Order::Stop) | None => return,
                        Some(_) => {}
                    }
                }
            };
            tokio::select! {
                next = reconnect => session = next,
                () = refuse => return,
            }
            self.tell(News::Found);
        }
        // The standby need not wait for it to lapse.
        _ = soon(session.client.lease_revoke(self.lease())).await;
    }

    fn members<'a>(&self, session: &'a Session) -> impl Iterator<Item = Member> + use<'a> {
        let keys = self.keys_of(session, "member");
        keys.filter_map(|key| serde_json::from_slice(key.value()).ok())
    }

    fn keys_of<'a>(
        &self,
        session: &'a Session,
        kind: &str,
    ) -> impl Iterator<Item = &'a KeyValue> + use<'a> {
        let first = self.key(kind, "");
        let from = session.keys.range(first.clone()..);
        from.take_while(move |(name, _)| name.starts_with(&first))
            .map(|(_, key)| key)
    }

    /// Returns when the node stops.
    async fn serve(
        &mut self,
        session: &mut Session,
        orders: &mut UnboundedReceiver<Order>,
    ) -> Result<()> {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                message = session.watch.message() => {
                    let message = message.or_else(|error| broken(describe(&error)))?;
                    self.take_events(session, message).await?;
                }
                order = orders.recv() => match order {
                    Some(Order::Stop) | None => return Ok(()),
                    Some(order) => self.obey(session, order).await?,
                },
                _ = ticks.tick() => self.tick(session).await?,
            }
        }
    }

    async fn take_events(
        &mut self,
        session: &mut Session,
        message: Option<WatchResponse>,
    ) -> Result<()> {
        let Some(message) = message.filter(|own| !own.canceled() && own.compact_revision() == 0)
        else {
            return broken("the watch has ended, or fallen behind a compaction");
        };
        let (mut mail, mailboxes) = (Vec::<Mail>::new(), self.key("mail", ""));
        for event in message.events() {
            let Some(key) = event.kv() else { continue };
            let name = text(key);
            if event.event_type() == EventType::Delete {
                let old = session.keys.remove(&name);
                if name == self.own_key("member")
                    && old.is_some_and(|old| old.lease() == self.lease())
                {
                    return broken("the node's lease has lapsed");
                }
            } else if !name.starts_with(&mailboxes) {
                session.keys.insert(name, key.clone());
            } else if key.lease() != self.lease() {
                let mut rest = key.value();
                mail.extend(std::iter::from_fn(|| rmp_serde::from_read(&mut rest).ok()));
            }
        }
        self.review(session).await?;
        if !mail.is_empty() {
            self.tell(News::Mail(mail));
        }
        Ok(())
    }

    /// Acts on what the keys now say. The logs come first: a role or a turn needs all of them.
    async fn review(&mut self, session: &mut Session) -> Result<()> {
        for log in &mut self.logs {
            let head = session.keys.get(&log.head_key);
            log.follow(&session.client, &self.shelf, head, false)
                .await?;
        }
        let mut roster = Vec::from_iter(self.members(session));
        for member in &mut roster {
            let active = session.keys.get(&self.key("active", &member.dpn));
            member.is_active = active.is_some_and(|key| key.value() == member.node.as_bytes());
        }
        if roster != session.roster {
            session.roster.clone_from(&roster);
            self.tell(News::Roster(roster));
        }
        match session.keys.get(&self.active_key()) {
            Some(key) => {
                let is_active = key.lease() == self.lease();
                if session.is_active.replace(is_active) != Some(is_active) {
                    self.tell(News::Role { is_active });
                }
            }
            None if Instant::now() >= self.abstains_until => {
                let is_free = Compare::version(self.active_key(), CompareOp::Equal, 0);
                let put = TxnOp::put(self.active_key(), &*self.member.node, self.leased());
                soon(
                    session
                        .client
                        .txn(Txn::new().when([is_free]).and_then([put])),
                )
                .await?;
            }
            None => {}
        }
        let first = self
            .keys_of(session, "turn")
            .map(KeyValue::create_revision)
            .min();
        if Some(session.turn) == first.map(Turn::Asked) {
            session.turn = Turn::Held;
            self.tell(News::Turn);
        }
        if session.turn == Turn::Held && self.keys_of(session, "turn").count() > 1 {
            session.turn = Turn::Wanted;
            self.tell(News::TurnWanted);
        }
        Ok(())
    }

    /// A silent member of etcd shows here, since a watch would just wait.
    async fn tick(&mut self, session: &mut Session) -> Result<()> {
        let answer = soon(session.client.get(self.own_key("member"), None)).await?;
        if session.sessions != self.member.sessions {
            self.register(session).await?;
        }
        if self.old_revision.1.elapsed() > HISTORY {
            let latest = answer.header().map_or(0, |header| header.revision());
            let (old, _) = std::mem::replace(&mut self.old_revision, (latest, Instant::now()));
            if session
                .roster
                .first()
                .is_some_and(|first| first.node == self.member.node)
            {
                self.compact(session, old).await;
            }
        }
        self.review(session).await
    }

    async fn compact(&self, session: &mut Session, revision: i64) {
        if self.settings.compacts && revision > 0 {
            // It is refused if somebody else has been there first.
            _ = soon(session.client.compact(revision, None)).await;
        }
    }
}
