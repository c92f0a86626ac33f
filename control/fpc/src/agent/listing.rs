//! Contexts as they are in force, with their counters.

use kedge_model::proto::{
    Context, ContextCounters, ContextPage, ContextStatus, DpnGroup, ListContextsRequest,
};
use kedge_model::{Error, Key, Kind, Result, Serial, limits, parsed};

use super::Agent;
use crate::compile::{Way, group_peer, own_profile};
use crate::model::Link;

const DEFAULT_PAGE: usize = 1000;

impl Agent {
    pub fn contexts(&self, request: &ListContextsRequest) -> Result<ContextPage> {
        let (keys, next_page_token) = self.page(request)?;
        let contexts = keys.into_iter().map(|key| ContextStatus {
            tenant_id: key.tenant.to_string(),
            context: Some(self.live_context(key)),
            on_dpns: self
                .dpns_holding(key)
                .iter()
                .map(|dpn| dpn.to_string())
                .collect(),
            not_in_force: self.misfit(key).map(Error::to_string),
        });
        Ok(ContextPage {
            contexts: contexts.collect(),
            next_page_token,
        })
    }

    /// With the token of the next.
    pub(super) fn page(
        &self,
        request: &ListContextsRequest,
    ) -> Result<(Vec<&Key>, Option<String>)> {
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
        let keys: Vec<_> = match &request.context_id {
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
        let keys = keys.into_iter().take(size).map(|(_, key)| key);
        Ok((keys.collect(), next_page_token))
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
        let usage = self.fetched_usage(key).or_else(|| self.usage(key));
        context.counters = usage.map(|usage| Box::new(usage.into()));
        context
    }

    pub(super) fn context_counters(&self, key: &Key) -> Option<ContextCounters> {
        let own = self.usage(key).filter(|_| self.stored.is_active);
        own.or_else(|| self.fetched_usage(key)).map(Into::into)
    }

    /// The serial of the context's parent, or its own if it has none.
    pub(super) fn session_of(&self, key: &Key) -> Option<Serial> {
        let own = self.state.record(key)?;
        match own.is_child {
            true => Some(self.state.record(&self.parent_of(key)?)?.serial),
            false => Some(own.serial),
        }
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
            let Some(peer) = group_peer(&group, parsed(&own.tunnel_remote_address)).cloned() else {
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
