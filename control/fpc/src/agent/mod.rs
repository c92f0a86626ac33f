//! The agent's core. It does no I/O and reads no clock.
//!
//! A request writes entities to the [`State`]. [`derive`](Agent::derive) checks what was written
//! and compiles all that depends on it. The changes then go to the data plane in one commit, and if
//! any step fails, everything is rolled back.

mod admission;
mod assign;
mod batch;
mod bundles;
mod busiest;
mod clients;
mod clones;
mod delayed;
mod derive;
mod edit;
mod events;
mod fpcp;
mod listing;
mod load;
mod monitors;
mod operation;
mod pfcp;
mod policy_sets;
mod pools;
mod references;
mod reload;
mod remote;
mod repeats;
mod scope;
mod serving;
mod sessions;
mod shared_rates;
mod status;
mod stored;
mod targets;
mod tenancy;
mod trace;
mod transaction;
mod write;

use kedge_core::Journaled;
use kedge_core::trees::Compiled;
use kedge_model::proto::DataTrees;
use kedge_model::{DEFAULT_TENANT, Id, Notice, Reply, Request, Serial};
use kedge_pfcp::Pfcp;
use pipeline_spec::{Change, Node, Pipeline, SubscriberId, Time};

use self::admission::Preemption;
use self::busiest::Busiest;
use self::delayed::Delayed;
pub use self::edit::FEATURES;
pub use self::fpcp::{PortChange, message as fpcp_message, monitor_id as fpcp_monitor_id};
use self::monitors::Monitors;
use self::policy_sets::PolicySets;
use self::pools::Cursors;
pub use self::reload::Reload;
pub use self::remote::Interest;
use self::remote::Remote;
use self::repeats::Repeats;
pub use self::serving::{Caller, Serving};
use self::sessions::Installed;
use self::shared_rates::SubscriberRate;
use self::stored::Stored;
pub use self::stored::{Occasion, Rights};
use self::tenancy::Tenancy;
use self::trace::Tracing;
use crate::compile::Compiler;
use crate::model::{Link, State};

/// Times are nanoseconds since 1970.
pub struct Agent {
    core: kedge_core::Core,
    state: State,
    default_tenant: Id,
    tenancy: Tenancy,
    operators: Option<Vec<String>>,

    sessions: Journaled<Serial, Installed>,
    subscribers: Journaled<SubscriberId, Vec<SubscriberRate>>,
    policy_sets: PolicySets,
    /// To be announced if the transaction is kept.
    preemptions: Vec<Preemption>,
    /// For the data plane, when the transaction ends.
    changes: Vec<Change>,
    /// The trees from before the transaction, if it has edited them.
    replaced_trees: Option<(DataTrees, Compiled)>,

    pfcp: Option<Box<Pfcp>>,
    cursors: Cursors,
    repeats: Repeats,
    delayed: Delayed,
    monitors: Monitors,
    logical_ports: fpcp::Tables,
    notices: Vec<Notice>,
    last_notification: u32,

    stored: Stored,
    /// `None` outside a cluster.
    remote: Option<Box<Remote>>,
    tracing: Option<Tracing>,
    busiest: Busiest,
}

impl Agent {
    pub fn new(node: Node, pipeline: Box<dyn Pipeline>) -> Self {
        let mut agent = Self {
            core: kedge_core::Core::new(node, pipeline),
            state: State::default(),
            default_tenant: DEFAULT_TENANT.into(),
            tenancy: Tenancy::default(),
            operators: None,
            sessions: Journaled::default(),
            subscribers: Journaled::default(),
            policy_sets: PolicySets::default(),
            preemptions: Vec::new(),
            changes: Vec::new(),
            replaced_trees: None,
            pfcp: None,
            cursors: Cursors::default(),
            repeats: Repeats::default(),
            delayed: Delayed::default(),
            monitors: Monitors::default(),
            logical_ports: fpcp::Tables::default(),
            notices: Vec::new(),
            last_notification: 0,
            stored: Stored::default(),
            remote: None,
            tracing: None,
            busiest: Busiest::default(),
        };
        agent.keep_default_tenant();
        agent.state.take_touches();
        agent.state.commit();
        agent
    }

    pub fn node(&self) -> &Node {
        &self.core.node
    }

    pub fn pipeline(&self) -> &dyn Pipeline {
        &*self.core.pipeline
    }

    pub fn wake_on_event(&mut self, waker: pipeline_spec::EventWaker) {
        self.core.pipeline.wake_on_event(waker);
    }

    /// Carries out a request, and returns once every worker uses the change.
    pub fn apply(&mut self, now: Time, request: Request) -> Reply {
        let reply = self.serving(&Caller::Operator).apply(now, request);
        self.settle();
        reply
    }

    /// Waits until every worker uses what was changed. No reply may be sent before that.
    pub fn settle(&mut self) {
        self.core.pipeline.settle();
    }

    /// When [`advance`](Self::advance) next has something to do.
    pub fn deadline(&self) -> Option<Time> {
        let recurring = self.monitors.next_turn();
        let pfcp = self.pfcp.as_deref().and_then(Pfcp::deadline);
        [self.planned(), recurring, pfcp]
            .into_iter()
            .flatten()
            .min()
    }

    /// The [`deadline`](Self::deadline) of what happens only once.
    pub fn planned(&self) -> Option<Time> {
        let requests = self.next_delayed().filter(|_| self.stored.rights.shared);
        requests
            .into_iter()
            .chain(self.monitors.next_scheduled())
            .min()
    }

    fn next_delayed(&self) -> Option<Time> {
        let of_monitors = self.monitors.next_request();
        self.delayed.deadline().into_iter().chain(of_monitors).min()
    }

    /// Runs the operations that are due, and turns the data plane's events into notifications.
    pub fn advance(&mut self, now: Time) {
        self.announce_endings(now);
        self.take_events(now);
        self.run_delayed(now);
        self.run_monitors(now);
        self.with_pfcp(now, Pfcp::advance);
        self.run_remote(now);
        self.sweep_usage(now);
        self.busiest.expire(now);
    }

    pub fn take_notifications(&mut self) -> Vec<Notice> {
        std::mem::take(&mut self.notices)
    }

    /// The tenant that a client is bound to.
    pub fn tenant_of(&self, client: &str) -> String {
        self.tenant(client).to_string()
    }

    fn tenant(&self, client: &str) -> Id {
        let bound = self.state.holders(&Link::Client(client.into())).next();
        bound
            .map_or(&self.default_tenant, |key| &key.tenant)
            .clone()
    }

    /// How many entries the agent's tables of entities have. It comes back to where it was when
    /// what was added is deleted.
    pub fn entries(&self) -> usize {
        let derived = self.sessions.len() + self.subscribers.len() + self.policy_sets.len();
        let derived = derived + self.monitors.entries() + self.logical_ports.len();
        self.state.keys_from(0).count()
            + self.state.index.len()
            + self.core.reservations.sessions()
            + derived
    }

    fn compiler(&self) -> Compiler<'_> {
        Compiler {
            node: &self.core.node,
            addresses: self.core.addresses(),
            trees: &self.core.compiled,
            state: &self.state,
            site: self.remote.as_ref().map(|remote| &remote.site),
        }
    }
}
