//! The thread of a node in a cluster. It follows etcd and carries out its user's commands. After
//! any error it connects afresh, which is also how it recovers from a compacted watch.

use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::connection::Connection;
use super::etcd::{Endpoints, Error, Lease, PATIENCE, Result, broken, check_format, soon};
use super::handover::Handovers;
use super::liveness::{self, Watchers};
use super::lock::WriteLock;
use super::logs::Logs;
use super::membership::Membership;
use super::{Registration, Settings};
use crate::replica::SharedReplica;
use crate::{Command, Event, Group, Schema, StoreError};

const TICK: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(100);
/// How long a node that starts waits for etcd, beyond the lease of its own last run.
const JOIN_TIME: Duration = Duration::from_secs(8);
/// How much of etcd's history is kept.
const HISTORY: Duration = Duration::from_secs(60);

pub struct Session {
    settings: Settings,
    schema: Schema,
    replica: SharedReplica,
    endpoints: Endpoints,
    lease: Option<Lease>,
    logs: Logs,
    membership: Membership,
    lock: WriteLock,
    handovers: Handovers,
    watchers: Watchers,
    /// The revision up to which history is compacted next, and when it was the latest.
    old_revision: (i64, Instant),
}

impl Session {
    pub fn new(
        settings: Settings,
        schema: Schema,
        own: Registration,
        replica: SharedReplica,
    ) -> Self {
        Self {
            endpoints: Endpoints::new(&settings),
            lease: None,
            logs: Logs::new(&settings, schema, &replica),
            membership: Membership::new(&settings, own),
            lock: WriteLock::Free,
            handovers: Handovers::default(),
            watchers: Watchers::default(),
            old_revision: (0, Instant::now()),
            settings,
            schema,
            replica,
        }
    }

    fn explain(&self, cause: &Error) -> String {
        format!("etcd at {}: {cause}", self.endpoints.url())
    }

    pub async fn join(&mut self) -> std::result::Result<Connection, StoreError> {
        let end = Instant::now() + self.settings.lease + JOIN_TIME;
        loop {
            match self.connect().await {
                Ok(etcd) => return Ok(etcd),
                Err(Error::Permanent(error)) => return Err(error),
                Err(cause) if Instant::now() > end => {
                    let cause = format!("cannot join the cluster: {}", self.explain(&cause));
                    return Err(StoreError::Other(cause));
                }
                Err(_) => sleep(RETRY).await,
            }
        }
    }

    /// Returns once the node is registered, has every record and knows its role.
    async fn connect(&mut self) -> Result<Connection> {
        let mut client = self.endpoints.next().await?;
        check_format(&mut client, &self.settings.prefix, self.schema.format).await?;
        let time = self.settings.lease;
        let lease = Lease::ensure(
            &mut self.lease,
            &mut client,
            time,
            &self.endpoints,
            &self.replica,
        );
        let lease = lease.await?;
        if let (Some(address), None) = (self.settings.liveness, self.membership.own.liveness) {
            let listening = liveness::listen(address, self.endpoints.url()).await;
            let refusal = |cause| format!("`liveness` in [cluster] is {address}: {cause}");
            let endpoint = listening.map_err(|cause| StoreError::Other(refusal(cause)))?;
            self.membership.own.liveness = Some(endpoint);
        }
        let mut etcd = Connection::open(client, lease, &self.settings).await?;
        self.lock.release(&mut etcd).await?;
        self.membership.reset(&etcd)?;
        self.handovers.reset();
        self.watchers = Watchers::default();
        self.follow(&etcd, true).await?;
        self.membership.register(&mut etcd).await?;
        self.review(&mut etcd).await?;
        while !self.membership.is_settled() {
            let broadcasts = timeout(PATIENCE, etcd.next_changes()).await;
            let broadcasts = broadcasts.or_else(|_| broken("the watch is silent"))??;
            self.review(&mut etcd).await?;
            (self.replica).emit(broadcasts.into_iter().map(Event::Broadcast));
        }
        Ok(etcd)
    }

    pub async fn run(mut self, mut etcd: Connection, mut commands: UnboundedReceiver<Command>) {
        while let Err(cause) = self.serve(&mut etcd, &mut commands).await {
            let (cause, replica) = (self.explain(&cause), self.replica.clone());
            replica.emit([Event::Unavailable(cause.clone())]);
            let reconnect = async {
                loop {
                    match self.connect().await {
                        Ok(etcd) => return etcd,
                        Err(cause) => tracing::debug!("{}", self.explain(&cause)),
                    }
                    sleep(RETRY).await;
                }
            };
            let mut handovers = Vec::new();
            let refuse = async {
                loop {
                    match commands.recv().await {
                        Some(Command::Write(_)) => replica.emit([Event::Failed(cause.clone())]),
                        Some(Command::HandOver(messages)) => handovers.extend(messages),
                        Some(Command::Stop) | None => return,
                        Some(_) => {}
                    }
                }
            };
            tokio::select! {
                next = reconnect => etcd = next,
                () = refuse => return,
            }
            self.handovers.queue(handovers);
            replica.emit([Event::Available]);
        }
        // The standby need not wait for the lease to lapse.
        _ = soon(etcd.client.lease_revoke(etcd.lease)).await;
    }

    /// Returns without an error when the node stops.
    async fn serve(
        &mut self,
        etcd: &mut Connection,
        commands: &mut UnboundedReceiver<Command>,
    ) -> Result<()> {
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            self.handovers.send(etcd, &self.settings).await?;
            tokio::select! {
                broadcasts = etcd.next_changes() => {
                    let broadcasts = broadcasts?.into_iter();
                    self.review(etcd).await?;
                    self.replica.emit(broadcasts.map(Event::Broadcast));
                }
                command = commands.recv() => match command {
                    Some(Command::Stop) | None => return Ok(()),
                    Some(command) => self.execute(etcd, command).await?,
                },
                _ = ticks.tick() => self.tick(etcd).await?,
            }
        }
    }

    /// Reads the logs up to their heads. A node that has been replaced hears of that first.
    async fn follow(&mut self, etcd: &Connection, is_fresh: bool) -> Result<()> {
        self.replica.emit(self.membership.review_role(etcd, false));
        self.logs.follow(etcd, is_fresh).await
    }

    /// Acts on what the keys now say. A node needs every record before it is active or locks.
    async fn review(&mut self, etcd: &mut Connection) -> Result<()> {
        let mut events = Vec::from_iter(self.membership.review_members(etcd));
        if !events.is_empty() {
            self.watchers.review(etcd);
        }
        // The members come first, so that a node which hears of its successor can name it.
        self.replica.emit(events.drain(..));
        self.follow(etcd, false).await?;
        events.extend(self.membership.review_role(etcd, true));
        let is_active = self.membership.is_active == Some(true);
        events.extend(self.handovers.review(etcd, &self.settings.dpn, is_active));
        events.extend(self.lock.review(etcd));
        self.replica.emit(events);
        self.membership.campaign(etcd).await
    }

    /// A silent member of etcd shows here, since a watch would just wait.
    async fn tick(&mut self, etcd: &mut Connection) -> Result<()> {
        let answer = soon(etcd.client.get(etcd.own_key("member"), None)).await?;
        if self.old_revision.1.elapsed() > HISTORY {
            let latest = answer.header().map_or(0, |header| header.revision());
            let (old, _) = std::mem::replace(&mut self.old_revision, (latest, Instant::now()));
            if self.membership.is_first() {
                self.compact(etcd, old).await;
            }
        }
        self.review(etcd).await
    }

    async fn compact(&self, etcd: &mut Connection, revision: i64) {
        if self.settings.compacts && revision > 0 {
            // It is refused if somebody else has been there first.
            _ = soon(etcd.client.compact(revision, None)).await;
        }
    }

    async fn execute(&mut self, etcd: &mut Connection, command: Command) -> Result<()> {
        match command {
            Command::Write(group) => self.write(etcd, group).await?,
            Command::Lock => self.replica.emit(self.lock.request(etcd).await?),
            Command::Unlock => self.lock.release(etcd).await?,
            Command::Broadcast(message) => etcd.broadcast(message).await?,
            Command::HandOver(messages) => self.handovers.queue(messages),
            Command::CatchUp(done) => {
                self.logs.catch_up(&etcd.client).await?;
                _ = done.send(());
            }
            Command::StepDown => self.membership.step_down(etcd).await?,
            Command::GaveWay if self.membership.is_active == Some(true) => {
                return broken("the standby has announced itself");
            }
            Command::Describe(details) if details != self.membership.own.details => {
                self.membership.own.details = details;
                self.membership.register(etcd).await?;
            }
            Command::GaveWay | Command::Describe(_) | Command::Stop => {}
        }
        Ok(())
    }

    async fn write(&mut self, etcd: &mut Connection, group: Group) -> Result<()> {
        let fences = [WriteLock::fence(etcd), self.membership.fence(etcd)];
        let written = self.logs.write(&etcd.client, &fences, group).await;
        let failed = |cause: &_| self.replica.emit([Event::Failed(self.explain(cause))]);
        let Some(scopes) = written.inspect_err(failed)? else {
            let limit = self.settings.max_bytes;
            let cause = format!("the limit of {limit} bytes, `max_bytes` in [cluster], is reached");
            self.replica.emit([Event::Full, Event::Failed(cause)]);
            return Ok(());
        };
        self.replica.emit([Event::Stored]);
        for scope in scopes {
            if let Some(revision) = self.logs.shorten(&etcd.client, &fences, scope).await? {
                self.compact(etcd, revision).await;
            }
        }
        Ok(())
    }
}
