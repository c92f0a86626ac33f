//! Reading FPC's entities, together with what the data plane has counted for them.

pub mod listing;
pub mod select;

pub mod tree;

use kedge_core::Core;
use kedge_core::inspect::SessionTable;
use kedge_core::store::Class;
use kedge_model::proto::{Context, ContextCounters, DpnGroup};
use kedge_model::{Direction, Error, Id, Key, Kind, parsed};
use pipeline_spec::{SessionId, Usage};

use crate::compile::{Compiler, Site, group_peer, own_profile};
use crate::counters::Fetched;
use crate::installed::Installed;
use crate::state::State;

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub core: &'a Core,
    pub state: &'a State,
    pub installed: &'a Installed,
    pub fetched: &'a Fetched,
    /// `None` outside a cluster.
    pub site: Option<&'a Site>,
    /// The sessions of the other protocol, for monitors to read.
    pub others: Option<&'a dyn SessionTable>,
}

impl<'a> View<'a> {
    pub fn compiler(self) -> Compiler<'a> {
        Compiler::new(self.core, self.state, self.site)
    }

    /// This node's DPN, in a cluster.
    pub fn dpn(self) -> Option<&'a Id> {
        self.site.map(|site| &site.dpn)
    }

    /// The DPNs of a cluster that have the context. There are none outside a cluster.
    pub fn dpns_holding(self, context: &Key) -> Vec<Id> {
        let root = self
            .site
            .and_then(|_| self.state.key(self.state.session_of(context)?));
        let parent = root.and_then(|key| Some((key, self.state.get::<Context>(key)?)));
        parent.map_or(Vec::new(), |(key, parent)| {
            self.compiler().dpns_of(key, &parent)
        })
    }

    /// Why the session of a stored context is not in force on this node.
    pub fn why_inactive(self, key: &Key) -> Option<&'a Error> {
        let inactive = Some(&self.core.inactive).filter(|all| !all.is_empty())?;
        inactive.cause(Class::Entity.slot(self.state.session_of(key)?))
    }

    /// What this node has counted for a context. `None` unless the data plane has it.
    pub fn usage(self, key: &Key) -> Option<[Usage; 2]> {
        let (serial, session) = (self.state.record(key)?.serial, self.state.session_of(key)?);
        let slot = self.installed.sessions.get(&session)?.bearer(serial)?.slot;
        Some(crate::counters::read(
            self.core,
            SessionId(session),
            serial,
            slot,
        ))
    }

    fn fetched_usage(self, key: &Key) -> Option<[Usage; 2]> {
        self.fetched.usage(self.state.record(key)?.serial)
    }

    /// A context as it is in force, with its counters.
    pub fn live_context(self, key: &Key) -> Context {
        let mut context = self.with_derived(key, self.state.get(key).unwrap_or_default());
        let usage = self.fetched_usage(key).or_else(|| self.usage(key));
        context.counters = usage.map(|usage| Box::new(usage.into()));
        context
    }

    /// A context's counters for a monitor, from whichever node forwards its packets.
    pub fn context_counters(self, key: &Key) -> Option<ContextCounters> {
        let own = self.usage(key).filter(|_| self.core.is_active());
        own.or_else(|| self.fetched_usage(key)).map(Into::into)
    }

    /// Fills in the endpoints and the MTU that the context has from its own DPN group (§4.5).
    pub fn with_derived(self, key: &Key, mut context: Context) -> Context {
        let group = context
            .dpn_group
            .as_ref()
            .map(|id| Key::new(&key.tenant, Kind::DpnGroup, id));
        let Some(group) = group.and_then(|group| self.state.get::<DpnGroup>(&group)) else {
            return context;
        };
        for dir in Direction::BOTH {
            let own = own_profile(&context, dir).into_owned();
            let Some(peer) = group_peer(&group, parsed(&own.tunnel_remote_address)).cloned() else {
                continue;
            };
            let profile = match dir {
                Direction::Uplink => context.ul.get_or_insert_default(),
                Direction::Downlink => context.dl.get_or_insert_default(),
            };
            profile.tunnel_local_address = own.tunnel_local_address.or(peer.local_endpoint_address);
            profile.tunnel_remote_address =
                own.tunnel_remote_address.or(peer.remote_endpoint_address);
            profile.mtu_size = own.mtu_size.or(peer.mtu_size);
        }
        context
    }
}
