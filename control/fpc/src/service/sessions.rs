//! FPC's sessions, as traces and the list of the busiest see those of every protocol.

use ipnet::IpNet;
use kedge_core::Core;
use kedge_core::inspect::{SessionKeys, SessionTable};
use kedge_model::proto::TraceRequest;
use kedge_model::{Direction, Error, Key, Kind, Result, Serial};
use pipeline_spec::{CounterId, Ingress, RuleId, SessionId, TunnelKey};

use super::Fpc;
use crate::compile::{SessionContexts, counter};
use crate::state::{Link, State};

impl SessionTable for Fpc {
    fn numbers_from(&self, first: u64) -> Box<dyn Iterator<Item = u64> + '_> {
        Box::new(self.state.keys_from(first).map(|(serial, _)| serial))
    }

    fn counters(&self, serial: u64) -> Option<Vec<(CounterId, Direction)>> {
        let bearers = self.installed.sessions.get(&serial)?.bearers.iter();
        let both =
            bearers.flat_map(|bearer| Direction::BOTH.map(|dir| (counter(bearer.slot, dir), dir)));
        Some(both.collect())
    }

    fn keys(&self, core: &Core, serial: Serial) -> Option<SessionKeys> {
        let installed = self.installed.sessions.get(&serial)?;
        let contexts = SessionContexts::load(&self.state, self.state.key(serial)?).ok()?;
        let bearers = self.view(core).compiler().bearers(&contexts).ok()?;
        let own = bearers.iter().flat_map(|bearer| &bearer.prefixes).copied();
        let translated = (installed.bearers.iter().filter_map(|bearer| bearer.policy))
            .flat_map(|set| self.installed.policy_sets.addresses(set))
            .map(|&address| IpNet::from(address));
        let legs = bearers.iter().flat_map(|bearer| &bearer.legs);
        let ids = legs.filter_map(|leg| match leg.ingress? {
            Ingress::Tunnel(tunnel, _) => match tunnel.key {
                TunnelKey::Gtpu(teid) => Some(teid.0),
                TunnelKey::Gre { key } => Some(key),
                _ => None,
            },
            _ => None,
        });
        Some(SessionKeys {
            prefixes: own.chain(translated).collect(),
            tunnel_ids: ids.collect(),
            context: self.state.key(serial).cloned(),
        })
    }

    fn name_rule(&self, session: Serial, rule: RuleId) -> Option<(String, String)> {
        let key = self
            .state
            .key(self.installed.context_of(SessionId(session), rule)?)?;
        let mut text = format!("context {}", key.id);
        if let Some(parent) = self.state.key(session).filter(|parent| *parent != key) {
            text += &format!(", child of {}", parent.id);
        }
        if key.tenant != self.state.default_tenant {
            text += &format!(", tenant {}", key.tenant);
        }
        Some((key.id.to_string(), text))
    }

    fn traced(&self, core: &Core, request: &TraceRequest) -> Result<SessionKeys> {
        let id = request.context_id();
        let key = context_named(&self.state, id, request.tenant_id.as_deref())?;
        let keys = self
            .state
            .session_of(&key)
            .and_then(|serial| self.keys(core, serial));
        keys.ok_or_else(|| {
            Error::missing(format_args!(
                "context '{id}' is not in force on this node, so it takes no packets"
            ))
        })
    }
}

fn context_named(state: &State, id: &str, tenant: Option<&str>) -> Result<Key> {
    let mut found = (state.holders(&Link::Tenants))
        .filter(|own| tenant.is_none_or(|tenant| *own.tenant == *tenant))
        .map(|own| Key::new(&own.tenant, Kind::Context, id))
        .filter(|key| state.record(key).is_some());
    match (found.next(), found.next()) {
        (Some(key), None) => Ok(key),
        (Some(_), Some(_)) => Err(Error::invalid(format_args!(
            "several tenants have a context '{id}'; name the tenant"
        ))),
        (None, _) => {
            let place = tenant.map_or(String::new(), |own| format!(" in tenant '{own}'"));
            let cause = format!("context '{id}' does not exist{place}");
            Err(Error::missing(cause))
        }
    }
}
