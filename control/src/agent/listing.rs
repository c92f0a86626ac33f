//! Contexts as they are in force, with their counters.

use pipeline_spec::SessionId;

use super::Agent;
use crate::compile::{Way, counter, own_profile, parsed};
use crate::model::{Key, Kind, Link, Serial};
use crate::proto::{
    Context, ContextCounters, ContextPage, ContextStatus, DpnGroup, ListContextsRequest,
};
use crate::{Error, Result, limits};

const DEFAULT_PAGE: usize = 1000;

impl Agent {
    pub fn contexts(&self, request: &ListContextsRequest) -> Result<ContextPage> {
        let first: Serial = match request.page_token.as_str() {
            "" => 0,
            token => token
                .parse()
                .map_err(|_| Error::invalid("the page token is not one of kedge's"))?,
        };
        let size = match request.page_size as usize {
            0 => DEFAULT_PAGE,
            size => size.min(limits::PAGE),
        };
        let is_wanted = |(serial, key): &(Serial, &Key)| {
            *serial >= first
                && key.kind == Kind::Context
                && request
                    .tenant_id
                    .as_deref()
                    .is_none_or(|tenant| tenant == &*key.tenant)
        };
        let mut keys: Vec<_> = match &request.context_id {
            Some(id) => self.families(id).into_iter().filter(is_wanted).collect(),
            None => self
                .state
                .keys_from(first)
                .filter(is_wanted)
                .take(size + 1)
                .collect(),
        };
        if let Some(id) = request
            .context_id
            .as_ref()
            .filter(|_| keys.is_empty() && first == 0)
        {
            return Err(Error::missing(format_args!(
                "context '{id}' does not exist"
            )));
        }
        let next_page_token = keys.get(size).map(|(serial, _)| serial.to_string());
        keys.truncate(size);
        let contexts = keys.into_iter().map(|(_, key)| ContextStatus {
            tenant_id: key.tenant.to_string(),
            context: Some(self.live_context(key)),
        });
        Ok(ContextPage {
            contexts: contexts.collect(),
            next_page_token,
        })
    }

    /// Every tenant's context of this id, and their children.
    fn families(&self, id: &str) -> Vec<(Serial, &Key)> {
        let tenants = self.state.holders(&Link::Tenants);
        let named = tenants.filter_map(|tenant| {
            self.state
                .resolve(&Key::new(&tenant.tenant, Kind::Context, id))
        });
        let keys = named.flat_map(|(key, _)| std::iter::once(key).chain(self.state.children(key)));
        let mut keys: Vec<_> = keys
            .filter_map(|key| Some((self.state.record(key)?.serial, key)))
            .collect();
        keys.sort_unstable();
        keys
    }

    pub(super) fn live_context(&self, key: &Key) -> Context {
        let mut context = self.with_derived(key, self.state.get(key).unwrap_or_default());
        context.counters = self.context_counters(key).map(Box::new);
        context
    }

    /// `None` unless the data plane has the context.
    pub(super) fn context_counters(&self, key: &Key) -> Option<ContextCounters> {
        let own = self.state.record(key)?;
        let session = match own.is_child {
            true => self.state.record(&self.parent_of(key)?)?.serial,
            false => own.serial,
        };
        let slot = self.sessions.get(&session)?.bearer(own.serial)?.slot;
        let [ul, dl] = Way::BOTH.map(|way| {
            let usage = self.pipeline.usage(SessionId(session), counter(slot, way));
            Some(usage.unwrap_or_default().into())
        });
        Some(ContextCounters { ul, dl })
    }

    /// Fills in the endpoints and the MTU that the context has from its own DPN group (§4.5).
    pub(super) fn with_derived(&self, key: &Key, mut context: Context) -> Context {
        let group = context
            .dpn_group
            .as_ref()
            .map(|id| Key::new(&key.tenant, Kind::DpnGroup, id));
        let Some(group) = group.and_then(|group| self.state.get::<DpnGroup>(&group)) else {
            return context;
        };
        for way in Way::BOTH {
            let own = own_profile(&context, way).into_owned();
            let Some(peer) = group.peer(parsed(&own.tunnel_remote_address)).cloned() else {
                continue;
            };
            let profile = match way {
                Way::Up => context.ul.get_or_insert_default(),
                Way::Down => context.dl.get_or_insert_default(),
            };
            profile.tunnel_local_address = own.tunnel_local_address.or(peer.local_endpoint_address);
            profile.tunnel_remote_address =
                own.tunnel_remote_address.or(peer.remote_endpoint_address);
            profile.mtu_size = own.mtu_size.or(peer.mtu_size);
        }
        context
    }
}
