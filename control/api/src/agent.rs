//! The control side of a node: the core, with the protocols that stand on it.
//!
//! It only passes each call on to the part that it is for. Like those parts it does no I/O and
//! reads no clock, so a replay drives it just as the server does.

mod pfcp_side;
mod usage;

use std::net::SocketAddr;
use std::time::Duration;

use kedge_core::cluster::{Mail, Member};
use kedge_core::inspect::{Busiest, SessionTable, Tables, Tracer};
use kedge_core::store::{Class, Record as _, Slot, Write};
use kedge_core::{Core, Rights, check_quota, status};
use kedge_fpc::{
    Caller, Env, Fpc, Others, Restore, Serving, Site, cluster, events, records, restore,
};
use kedge_model::{Error, Id, Notice, Reply, Request, Result, proto};
use kedge_pfcp::{Datagram, Pfcp, Plane, Pool, Settings};
use pipeline_spec::{Event, EventWaker, Node, Pipeline, Route, StaticNeighbor, Time};

pub use self::pfcp_side::PfcpSide;

/// Serves what waits for PFCP while FPC pauses in a long request.
pub type PauseHook = Box<dyn FnMut(&mut Core, Option<&mut Pfcp>) + Send>;

/// Records other than entities that are restored before the workers are waited for.
const RESTORED_AT_ONCE: usize = 256;

/// The parts of the configuration file that may change while the node runs.
pub struct Reload {
    pub routes: Vec<Route>,
    pub neighbors: Vec<StaticNeighbor>,
    /// PFCP's pools. A session keeps an address whose pool is gone.
    pub pools: Vec<Pool>,
}

/// Times are nanoseconds since 1970.
pub struct Agent {
    pub core: Core,
    pub fpc: Fpc,
    pub pfcp: Option<Pfcp>,
    pause_hook: Option<PauseHook>,
    tracer: Option<Tracer>,
    busiest: Busiest,
    winding_down_since: Option<Time>,
    /// A standby of this node's DPN has announced the DPN's addresses.
    has_rival: bool,
    /// How many bytes the store holds, and why it takes no more.
    store: (usize, Option<String>),
}

/// PFCP, as FPC sees it.
struct Beside<'a>(Option<&'a mut Pfcp>, Option<&'a mut PauseHook>);

impl Others for Beside<'_> {
    fn pause(&mut self, core: &mut Core) {
        if let Some(hook) = &mut self.1 {
            hook(core, self.0.as_deref_mut());
        }
    }

    fn sessions(&self) -> Option<&dyn SessionTable> {
        self.0.as_deref().map(|pfcp| pfcp as _)
    }
}

fn tables<'a>(fpc: &'a Fpc, pfcp: &'a Option<Pfcp>) -> Tables<'a> {
    Tables([Some(fpc), pfcp.as_ref().map(|pfcp| pfcp as _)])
}

impl Agent {
    pub fn new(node: Node, pipeline: Box<dyn Pipeline>) -> Self {
        let core = Core::new(node, pipeline);
        Self {
            fpc: Fpc::new(&core),
            core,
            pfcp: None,
            pause_hook: None,
            tracer: None,
            busiest: Busiest::default(),
            winding_down_since: None,
            has_rival: false,
            store: (0, None),
        }
    }

    /// The hook is called in requests and in delayed operations, never while records are restored.
    pub fn set_pause_hook(&mut self, hook: Option<PauseHook>) {
        self.pause_hook = hook;
    }

    fn with_fpc(&mut self, may_pause: bool) -> (&mut Fpc, Env<'_>) {
        let hook = self.pause_hook.as_mut().filter(|_| may_pause);
        (
            &mut self.fpc,
            Env::new(&mut self.core, Beside(self.pfcp.as_mut(), hook)),
        )
    }

    fn with_pfcp<T>(
        &mut self,
        now: Time,
        work: impl FnOnce(&mut Pfcp, &mut Plane) -> T,
    ) -> Option<T> {
        let core = &mut self.core;
        Some(work(self.pfcp.as_mut()?, &mut Plane { now, core }))
    }

    /// FPC as one caller sees it.
    pub fn serving<'a>(&'a mut self, caller: &'a Caller) -> Serving<'a> {
        let (fpc, env) = self.with_fpc(true);
        Serving::new(fpc, env, caller)
    }

    /// Carries out an operator's request, and returns once every worker uses the change.
    pub fn apply(&mut self, now: Time, request: Request) -> Reply {
        let reply = self.serving(&Caller::Operator).apply(now, request);
        self.settle();
        reply
    }

    /// See [`Serving::apply_at_start`].
    pub fn apply_at_start(&mut self, now: Time, file: &[u8], request: Request) -> Option<Reply> {
        let reply = self
            .serving(&Caller::Operator)
            .apply_at_start(now, file, request);
        self.settle();
        reply
    }

    /// Applies all of it or nothing. Call [`settle`](Self::settle) before saying that it is done.
    pub fn reload(&mut self, now: Time, new: Reload) -> Result<()> {
        if new.routes != self.node().routes || new.neighbors != self.node().neighbors {
            let mut tx = self.core.begin();
            tx.set_statics(new.routes, new.neighbors)?;
            tx.commit().map_err(|rejection| rejection.into_error(&tx))?;
        }
        self.with_pfcp(now, |pfcp, plane| pfcp.set_pools(plane.core, new.pools));
        let (fpc, mut env) = self.with_fpc(false);
        restore::retry_inactive(fpc, &mut env, now);
        Ok(())
    }

    /// Waits until every worker uses what was changed. No reply may be sent before that.
    pub fn settle(&mut self) {
        self.core.settle();
    }

    pub fn wake_on_event(&mut self, waker: EventWaker) {
        self.core.wake_on_event(waker);
    }

    /// When [`advance`](Self::advance) next has something to do.
    pub fn deadline(&self) -> Option<Time> {
        let pfcp = self.pfcp.as_ref().and_then(Pfcp::deadline);
        let all = [
            self.fpc.deadline(&self.core),
            pfcp,
            usage::next_checkpoint(&self.core),
        ];
        all.into_iter().flatten().min()
    }

    /// The [`deadline`](Self::deadline) of what happens only once.
    pub fn planned(&self) -> Option<Time> {
        self.fpc.planned(&self.core)
    }

    /// Hands the data plane's events to the protocols, and runs what is due.
    pub fn advance(&mut self, now: Time) {
        let taken = self.core.take_events();
        for event in &taken {
            if let Event::Rival { mac } = event {
                self.has_rival |= self.site().is_some_and(|site| site.is_standby(*mac));
            }
            self.with_pfcp(now, |pfcp, _| pfcp.notice(now, event));
        }
        let (fpc, mut env) = self.with_fpc(true);
        events::announce(fpc, &mut env, now, taken);
        fpc.advance(&mut env, now);
        drop(env);
        self.advance_checkpoint(now);
        self.with_pfcp(now, Pfcp::advance);
        self.busiest.expire(now);
    }

    pub fn take_notifications(&mut self) -> Vec<Notice> {
        self.fpc.take_notifications()
    }

    /// `kernel_tunnels` are the sockets at which GTP-U from control planes is received.
    pub fn start_pfcp(&mut self, now: Time, settings: Settings, kernel_tunnels: Vec<SocketAddr>) {
        let core = &mut self.core;
        self.pfcp = Some(Pfcp::new(
            &mut Plane { now, core },
            settings,
            kernel_tunnels,
        ));
    }

    pub fn receive_pfcp(&mut self, now: Time, datagram: &Datagram) {
        self.with_pfcp(now, |pfcp, plane| pfcp.receive(plane, datagram, false));
    }

    pub(crate) fn pfcp_side(&mut self) -> PfcpSide<'_> {
        let (core, pfcp) = (&mut self.core, self.pfcp.as_mut());
        PfcpSide { core, pfcp }
    }

    /// Hands over the responses and requests that wait. Call it after [`settle`](Self::settle).
    pub fn take_datagrams(&mut self) -> Vec<Datagram> {
        self.pfcp_side().take_datagrams()
    }

    pub fn node(&self) -> &Node {
        self.core.node()
    }

    pub fn pipeline(&self) -> &dyn Pipeline {
        self.core.pipeline()
    }

    /// The node of the data trees at `path`, with its ancestors.
    pub fn get(&self, path: &str) -> Result<proto::DataTrees> {
        self.fpc.get(&self.core, path)
    }

    pub fn tenant_of(&self, client: &str) -> String {
        self.fpc.tenant_of(client).to_string()
    }

    /// Whether the tenant's clients may have so many streams of notifications.
    pub fn check_subscriptions(&self, tenant: &str, count: usize) -> Result<()> {
        let quota = self.core.grants().quota(tenant).subscriptions;
        check_quota(count, quota, "subscriptions")
    }

    /// How many entries the tables have. It returns to where it was when what was added is deleted.
    pub fn entries(&self) -> usize {
        self.core.entries() + self.fpc.entries()
    }

    pub fn counters(&self) -> proto::Counters {
        status::counters(&self.core)
    }

    pub fn slices(&self) -> proto::Slices {
        status::slices(&self.core)
    }

    pub fn load(&self) -> proto::Load {
        status::load(&self.core, self.fpc.fills())
    }

    pub fn pfcp_status(&self) -> proto::PfcpStatus {
        self.pfcp.as_ref().map(Pfcp::status).unwrap_or_default()
    }

    pub fn pfcp_sessions(
        &self,
        request: &proto::ListPfcpSessionsRequest,
    ) -> Result<proto::PfcpSessionPage> {
        let list = |pfcp: &Pfcp| pfcp.list(self.pipeline(), request);
        self.pfcp.as_ref().map_or(Ok(Default::default()), list)
    }

    /// Takes one turn of a sweep over all sessions. Call it until it gives the list.
    pub fn busiest(&mut self, now: Time) -> Option<proto::BusiestSessions> {
        self.busiest
            .advance(&self.core, tables(&self.fpc, &self.pfcp), now)
    }

    pub fn start_trace(&mut self, request: proto::TraceRequest) -> Result<()> {
        let (tables, running) = (tables(&self.fpc, &self.pfcp), self.tracer.as_ref());
        self.tracer = Some(Tracer::start(&mut self.core, tables, request, running)?);
        Ok(())
    }

    /// Follows every packet of a data plane whose clock starts at `origin`.
    pub fn trace_all(&mut self, origin: Time) {
        self.tracer = Some(Tracer::of_all(&mut self.core, origin));
    }

    pub fn take_trace(&mut self, now: Time) -> proto::TraceReport {
        let take = |own: &mut Tracer| own.take(&mut self.core, tables(&self.fpc, &self.pfcp), now);
        self.tracer.as_mut().map(take).unwrap_or_default()
    }

    pub fn end_trace(&mut self) -> proto::TraceReport {
        let report = self.tracer.take().map(|own| own.end(&mut self.core));
        report.unwrap_or_default()
    }

    /// From now on the journal notes what changes. Call it before any context exists.
    pub fn start_storing(&mut self, checkpoint: Duration) {
        (self.core.journal.is_on, self.core.claims.keeps_pending) = (true, true);
        self.core.usage.start(checkpoint);
        if self.pfcp.is_some() {
            self.core.journal.mark(Class::PfcpNode.slot(0));
        }
    }

    pub fn set_rights(&mut self, now: Time, rights: Rights) {
        self.core.rights = rights;
        self.begin_term(now);
        self.with_pfcp(now, Pfcp::follow_rights);
    }

    /// It also ends a [`wind_down`](Self::wind_down).
    pub fn set_active(&mut self, is_active: bool) {
        self.core.set_active(is_active);
        if !is_active {
            self.core.halt();
        }
        self.winding_down_since = None;
        self.pfcp.iter_mut().for_each(|pfcp| pfcp.hold_usage(false));
    }

    /// While the store is at its limit, PFCP refuses new sessions and new rules.
    pub fn set_store_full(&mut self, is_full: bool) {
        (self.pfcp.iter_mut()).for_each(|pfcp| pfcp.set_store_full(is_full));
    }

    /// Whether it has something to change that the nodes of a cluster share.
    pub fn wants_lock(&self, now: Time) -> bool {
        self.core.journal.has_shared() || self.fpc.wants_lock(now)
    }

    /// The slots whose records have changed: those that a cluster shares, and the DPN's own.
    pub fn take_changed(&mut self, shared: bool, own: bool) -> Vec<Slot> {
        self.core.journal.take(shared, own)
    }

    /// What these slots should now hold.
    pub fn writes(&mut self, slots: &[Slot]) -> Vec<Write> {
        let write = |&slot: &Slot| match slot.is_shared() {
            true => (
                slot,
                records::record(&mut self.fpc, &self.core, slot).map(|it| it.encode()),
            ),
            false => self.pfcp_side().write(slot),
        };
        slots.iter().map(write).collect()
    }

    /// Takes up what the store has. `writes` are in the order of their slots. Call
    /// [`settle`](Self::settle) afterwards.
    pub fn adopt(&mut self, now: Time, writes: &[Write], reason: Restore) {
        if !self.core.is_active() || self.core.usage.is_superseded_by(writes) {
            self.end_term(now);
        }
        if let (Some(pfcp), Restore::AfterFailedWrite) = (&mut self.pfcp, reason) {
            pfcp.take_back(writes.iter().map(|own| own.0));
        }
        // Only the active node writes its DPN's records. What it now finds there is a write that it
        // took for failed and has undone, so it writes those slots again.
        let is_stale = reason == Restore::FromPeer && self.core.usage.is_in_term();
        let (writes, stale) =
            writes.split_at(writes.partition_point(|own| own.0.is_shared() || !is_stale));
        (stale.iter()).for_each(|(slot, _)| self.core.journal.mark(*slot));
        for (slot, _) in writes {
            self.core.journal.unmark(*slot);
            self.core.inactive.set(*slot, None);
        }
        let (entities, rest) =
            writes.split_at(writes.partition_point(|own| own.0.0 <= Class::Entity));
        if !entities.is_empty() {
            let (fpc, mut env) = self.with_fpc(false);
            restore::entities(fpc, &mut env, now, entities, reason);
        }
        // What leaves makes room for what comes, and a monitor's first reading needs the usage.
        let mut rest = Vec::from_iter(rest);
        rest.sort_by_key(|(slot, bytes)| (bytes.is_some(), slot.is_shared()));
        for (count, write) in (1..).zip(rest) {
            let restored = self.restore(now, write);
            self.core.inactive.set(write.0, restored.err());
            if count % RESTORED_AT_ONCE == 0 {
                self.settle();
            }
        }
        if reason == Restore::AfterFailedWrite {
            self.fpc.forget_replies();
            self.pfcp.iter_mut().for_each(Pfcp::resume_reports);
        }
    }

    fn restore(&mut self, now: Time, write @ (slot, bytes): &Write) -> Result<()> {
        if slot.0 == Class::Usage {
            (self.core.usage).adopt(&mut self.core.journal, *slot, restore::decode(write)?);
            return Ok(());
        }
        if !slot.0.is_pfcp() {
            let (fpc, mut env) = self.with_fpc(false);
            return records::restore(fpc, &mut env, now, *slot, restore::decode(write)?);
        }
        let record = restore::decode(write)?;
        match self.with_pfcp(now, |pfcp, plane| pfcp.adopt(plane, *slot, record)) {
            None if slot.0 != Class::PfcpNode && bytes.is_some() => {
                Err(Error::unsupported("PFCP's state needs `pfcp` in [control]"))
            }
            restored => restored.unwrap_or(Ok(())),
        }
    }

    pub fn note_store(&mut self, bytes: usize, outage: &Option<String>) {
        self.store = (bytes, outage.clone());
    }

    /// The reply has the causes of the first `most` records that are not in force.
    pub fn store_status(&self, most: usize) -> proto::StoreStatus {
        let (inactive, site) = (self.core.inactive.iter(), self.site());
        let members = site.iter().flat_map(|own| &own.roster);
        let members = members.map(|own| proto::ClusterMember {
            node: own.node.clone(),
            dpn: own.dpn.to_string(),
            groups: own.groups.clone(),
            active: own.is_active,
            sessions: own.sessions,
        });
        proto::StoreStatus {
            store: match (self.core.journal.is_on, site) {
                (false, _) => "none".into(),
                (true, None) => "disk".into(),
                (true, Some(_)) => "etcd".into(),
            },
            cause: self.store.1.clone(),
            bytes: self.store.0 as u64,
            misfits: inactive.len() as u64,
            misfit_causes: inactive.take(most).map(|own| own.1.to_string()).collect(),
            active: self.core.is_active(),
            node: site.map(|own| own.node.clone()),
            dpn: site.map(|own| own.dpn.to_string()),
            members: members.collect(),
        }
    }

    pub fn join(&mut self, now: Time, node: String, dpn: Id) {
        self.fpc.join(now, node, dpn);
    }

    /// The node's place in its cluster, if it is in one.
    pub fn site(&self) -> Option<&Site> {
        self.fpc.site()
    }

    pub fn set_roster(&mut self, now: Time, roster: Vec<Member>) {
        let (fpc, mut env) = self.with_fpc(false);
        cluster::set_roster(fpc, &mut env, now, roster);
    }

    /// Call it once the workers use all that was stored before the mail came.
    pub fn receive_mail(&mut self, now: Time, mail: Mail) {
        let (fpc, mut env) = self.with_fpc(false);
        cluster::receive_mail(fpc, &mut env, now, mail);
    }

    pub fn take_mail(&mut self) -> Vec<Mail> {
        self.fpc.take_mail()
    }

    /// Whether a standby of this DPN has announced itself since the last call.
    pub fn take_rival(&mut self) -> bool {
        std::mem::take(&mut self.has_rival)
    }
}
