//! The FPC front end as a whole. [`Fpc`] holds its parts, and the modules here are plain functions
//! that carry a request, an event or a stored record through them.

mod clients;
pub mod cluster;
mod confirm;
mod env;
pub mod events;
mod fpcp;
mod gather;
mod operations;
pub mod records;
pub mod restore;
mod serving;
mod sessions;
mod trees;

use std::collections::BTreeSet;

use foldhash::HashSet;
use kedge_core::Protocol;
use kedge_core::cluster::Mail;
use kedge_core::usage::AccountId;
use kedge_core::{Core, Transaction};
use kedge_model::proto::{
    ContextPage, DataTrees, EventType, ListContextsRequest, NodeEvent, Tenant,
};
use kedge_model::yang::Path;
use kedge_model::{Id, Key, Kind, Notice, Result, Serial, limits};
use pipeline_spec::SessionId;
use pipeline_spec::{Fill, Time};

pub use self::env::{Env, Others};
pub use self::fpcp::{message, monitor_id};
pub use self::gather::Interest;
pub use self::serving::{Caller, Serving};
use crate::compile::Site;
use crate::counters::{self, Fetched};
use crate::edit::{Edit, Failure, Preemption};
use crate::fpcp::LogicalPorts;
use crate::installed::Installed;
use crate::monitors::Monitors;
use crate::notifications::Notifications;
use crate::peers::Peers;
use crate::requests::{Delayed, ReplyCache};
use crate::state::{Record, State};
use crate::view::{View, listing, tree};

/// It does no I/O and reads no clock. Times are nanoseconds since 1970.
pub struct Fpc {
    state: State,
    installed: Installed,
    fetched: Fetched,
    monitors: Monitors,
    ports: LogicalPorts,
    delayed: Delayed,
    replies: ReplyCache,
    notifications: Notifications,
    /// `None` outside a cluster.
    site: Option<Site>,
    peers: Peers,
    /// Digests of the files that `kedge run` has applied.
    applied: BTreeSet<u64>,
    operators: Option<Vec<String>>,
}

/// Each write of a transaction, with the record that it replaced.
type Writes = Vec<(Key, Option<Record>)>;

impl Fpc {
    pub fn new(core: &Core) -> Self {
        Self {
            state: State::new(),
            installed: Installed::default(),
            fetched: Fetched::default(),
            monitors: Monitors::default(),
            ports: LogicalPorts::new(core.node().role),
            delayed: Delayed::default(),
            replies: ReplyCache::default(),
            notifications: Notifications::default(),
            site: None,
            peers: Peers::default(),
            applied: BTreeSet::new(),
            operators: None,
        }
    }

    /// The certified clients that are operators. Until they are set, and while `default` is the
    /// only tenant, every client may use the node's own trees, listings and counters.
    pub fn set_operators(&mut self, operators: Vec<String>) {
        self.operators = Some(operators);
    }

    pub fn join(&mut self, now: Time, node: String, dpn: Id) {
        self.state.set_home(Some(&dpn));
        let roster = Vec::new();
        (self.site, self.peers) = (Some(Site { node, dpn, roster }), Peers::new(now));
    }

    pub fn site(&self) -> Option<&Site> {
        self.site.as_ref()
    }

    pub fn tenant_of(&self, client: &str) -> Id {
        self.state.tenant_of(client)
    }

    /// The node at `path`, with its ancestors. Contexts are as their clients wrote them.
    pub fn get(&self, core: &Core, path: &str) -> Result<DataTrees> {
        let path = Path::parse::<DataTrees>(path, "")?;
        let mut trees = match Monitors::is_in_list(&path) {
            true => DataTrees::default(),
            false => tree::read_trees(self.view(core), &path)?,
        };
        if path.is_empty() || tree::is_in_tenants(&path) {
            let tenants = trees.tenants.take().unwrap_or_default().tenant;
            trees.tenants = Some(self.monitors.with_monitors(&path, tenants)?);
        }
        path.get(&trees).ok_or_else(|| path.absent())
    }

    pub fn contexts(&self, core: &Core, request: &ListContextsRequest) -> Result<ContextPage> {
        listing::contexts(self.view(core), request)
    }

    /// How many contexts there are, children included.
    pub fn context_count(&self) -> usize {
        self.state.count(Kind::Context)
    }

    /// How full the tables are.
    pub fn fills(&self) -> [Fill; 5] {
        let entities = |name, kind, limit| Fill::new(name, self.state.count(kind), limit);
        [
            entities("tenants", Kind::Tenant, limits::TENANTS),
            entities("vports", Kind::Vport, limits::ENTITIES),
            entities("policies", Kind::Policy, limits::ENTITIES),
            Fill::new("monitors", self.monitors.total(), limits::MONITORS),
            Fill::new("delayed", self.delayed.total(), limits::DELAYED_REQUESTS),
        ]
    }

    /// How many entries the tables have. It returns to where it was when what was added is deleted.
    pub fn entries(&self) -> usize {
        let derived = self.installed.entries() + self.monitors.entries() + self.ports.entries();
        self.state.keys_from(0).count() + self.state.index.len() + derived
    }

    /// When [`advance`](Self::advance) next has something to do.
    pub fn deadline(&self, core: &Core) -> Option<Time> {
        self.planned(core)
            .into_iter()
            .chain(self.monitors.next_turn())
            .min()
    }

    /// The [`deadline`](Self::deadline) of what happens only once.
    pub fn planned(&self, core: &Core) -> Option<Time> {
        let requests = self.delayed.deadline().filter(|_| core.rights.shared);
        requests
            .into_iter()
            .chain(self.monitors.next_scheduled())
            .min()
    }

    /// Whether it has something to change that the nodes of a cluster share.
    pub fn wants_lock(&self, now: Time) -> bool {
        self.delayed.deadline().is_some_and(|due| due <= now) || !self.peers.refused.is_empty()
    }

    /// Runs the requests and the monitors that are due.
    pub fn advance(&mut self, env: &mut Env, now: Time) {
        operations::run_delayed(self, env, now);
        self.with_monitors(env, |all, view, out| all.run_monitors(view, out, now));
        cluster::expire_inquiries(self, env, now);
    }

    /// From now on each periodic or threshold monitor has one more turn, so that the deadlines end.
    pub fn wind_down(&mut self) {
        self.monitors.wind_down();
    }

    /// Brings the accounts of up to `most` entities up to date, from the serial `first` on. Gives
    /// how many it has looked at, and the next serial.
    pub fn read_usage(
        &self,
        core: &mut Core,
        first: Serial,
        most: usize,
    ) -> (usize, Option<Serial>) {
        let (mut serials, mut read) = (self.state.keys_from(first).map(|(serial, _)| serial), 0);
        for session in serials.by_ref().take(most) {
            for bearer in
                (self.installed.sessions.get(&session).iter()).flat_map(|own| &own.bearers)
            {
                let counters = counters::of_slot(core, SessionId(session), bearer.slot);
                (core.usage).observe(AccountId::of_context(bearer.serial), counters);
            }
            read += 1;
        }
        (read, serials.next())
    }

    pub fn has_entity(&self, serial: Serial) -> bool {
        self.state.key(serial).is_some()
    }

    /// Forgets the replies that it keeps for repeated requests, when their changes are undone.
    pub fn forget_replies(&mut self) {
        self.replies.clear();
    }

    pub fn take_notifications(&mut self) -> Vec<Notice> {
        self.notifications.take()
    }

    pub fn take_mail(&mut self) -> Vec<Mail> {
        std::mem::take(&mut self.peers.outbox)
    }

    fn view<'a>(&'a self, core: &'a Core) -> View<'a> {
        View {
            core,
            state: &self.state,
            installed: &self.installed,
            fetched: &self.fetched,
            site: self.site.as_ref(),
            others: None,
        }
    }

    /// Lends the monitors what they read and write, and has the ones that change stored.
    fn with_monitors<T>(
        &mut self,
        env: &mut Env,
        work: impl FnOnce(&mut Monitors, View, &mut Notifications) -> T,
    ) -> T {
        let view = View {
            core: env.core,
            state: &self.state,
            installed: &self.installed,
            fetched: &self.fetched,
            site: self.site.as_ref(),
            others: env.others.sessions(),
        };
        let result = work(&mut self.monitors, view, &mut self.notifications);
        self.monitors
            .take_changed()
            .for_each(|slot| env.core.journal.mark(slot));
        result
    }

    /// Runs `work` as one transaction, and then tells the other parts what it has changed.
    fn transact<T>(
        &mut self,
        env: &mut Env,
        now: Time,
        work: impl FnOnce(&mut Edit) -> Result<T>,
    ) -> Result<(T, Writes), Failure> {
        let mut pause = |core: &mut Core| env.others.pause(core);
        let edit = Edit {
            tx: Transaction::new(env.core, Some(&mut pause)),
            loads: self.state.loads().clone(),
            state: &mut self.state,
            installed: &mut self.installed,
            site: self.site.as_ref(),
            fetched: &self.fetched,
            monitors: &self.monitors,
            options: env.options,
            preemptions: Vec::new(),
            reactivated: HashSet::default(),
        };
        let outcome = edit.run(work);
        self.state.set_home(self.site.as_ref().map(|own| &own.dpn));
        let (result, committed) = outcome?;
        if !committed.orphans.is_empty() {
            env.core.settle();
        }
        self.with_monitors(env, |all, view, out| {
            all.end_orphans(view, committed.orphans);
            for Preemption { context, by } in committed.preemptions {
                let event = NodeEvent {
                    event: Some(EventType::BearerPreempted.into()),
                    tenant_id: Some(context.tenant.to_string()),
                    context_id: Some(context.id.to_string()),
                    preempted_by: Some(by.id.to_string()),
                    ..NodeEvent::default()
                };
                all.raise(view, out, now, event, Some(&context));
            }
            all.announce_endings(out, now);
        });
        let written = || committed.writes.iter().map(|(key, _)| key);
        for key in written().filter(|key| key.kind == Kind::Tenant) {
            let tenant: Option<Tenant> = self.state.get(key);
            if tenant.is_none() {
                self.ports
                    .remove_tenant(&key.tenant)
                    .for_each(|slot| env.core.journal.mark(slot));
            }
            let pools = tenant.unwrap_or_default().pools;
            let exists = |name: &str| pools.iter().any(|pool| pool.name() == name);
            (env.core.cursors_mut(Protocol::Fpc)).keep_pools(&key.tenant, exists);
        }
        self.replies
            .forget_changed(written().inspect(|_| env.step()));
        Ok((result, committed.writes))
    }
}
