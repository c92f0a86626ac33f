//! Which frames a trace follows.

use std::net::IpAddr;

use ipnet::IpNet;
use kedge_model::proto::TraceRequest;
use kedge_model::{Error, Key, Kind, Result, Serial, limits};
use pipeline_spec::{Ingress, PortId, TraceFilter, TunnelKey};

use crate::Agent;
use crate::compile::Family;
use crate::model::Link;

/// A session's prefixes, and the TEIDs and GRE keys that it receives.
type Keys = (Vec<IpNet>, Vec<u32>);

fn narrow<T: TryFrom<u32>>(value: Option<u32>, what: &str) -> Result<Option<T>> {
    let bad = |value| Error::invalid(format_args!("{value} is too large for {what}"));
    (value.map(|value| T::try_from(value).map_err(|_| bad(value)))).transpose()
}

fn host(text: &str) -> Result<IpNet> {
    (text.parse::<IpAddr>().map(IpNet::from))
        .or_else(|_| text.parse())
        .map_err(|_| Error::invalid(format_args!("'{text}' is not an address or a prefix")))
}

impl Agent {
    pub(super) fn trace_filter(&self, request: &TraceRequest) -> Result<TraceFilter> {
        let port = request.port.as_deref().map(|name| self.port_named(name));
        Ok(TraceFilter {
            port: port.transpose()?,
            subscriber: self.traced_keys(request)?,
            tunnel_id: request.tunnel_id,
            host: request.host.as_deref().map(host).transpose()?,
            protocol: narrow(request.protocol, "a protocol")?,
            port_number: narrow(request.port_number, "a port number")?,
            rate: Some(limits::TRACED_PACKETS),
        })
    }

    /// Brings the filter up to date, and says so, if the subscriber has a new prefix or tunnel.
    pub(super) fn widen(&self, request: &TraceRequest, filter: &mut TraceFilter) -> bool {
        let (Some(old), Ok(Some(new))) = (&mut filter.subscriber, self.traced_keys(request)) else {
            return false;
        };
        let is_covered = new.0.iter().all(|prefix| old.0.contains(prefix))
            && new.1.iter().all(|id| old.1.contains(id));
        if !is_covered {
            *old = new;
        }
        !is_covered
    }

    fn port_named(&self, name: &str) -> Result<PortId> {
        let names: Vec<_> = self
            .core
            .node
            .ports
            .iter()
            .map(|port| &*port.name)
            .collect();
        let at = names.iter().position(|own| *own == name);
        at.map(|at| PortId(at as u8)).ok_or_else(|| {
            let names = names.join(", ");
            Error::missing(format_args!("there is no port '{name}', only {names}"))
        })
    }

    fn traced_keys(&self, request: &TraceRequest) -> Result<Option<Keys>> {
        let tenant = request.tenant_id.as_deref();
        match (request.context_id.as_deref(), request.seid) {
            (Some(_), Some(_)) => Err(Error::invalid("name a context or a SEID, not both")),
            (None, _) if tenant.is_some() => Err(Error::invalid("a tenant needs a context")),
            (None, None) => Ok(None),
            (None, Some(seid)) => match self.pfcp.as_ref().and_then(|pfcp| pfcp.keys(seid)) {
                None => Err(Error::missing(format!("no session has the SEID {seid}"))),
                keys => Ok(keys),
            },
            (Some(id), None) => {
                let session = self.session_of(&self.context_named(id, tenant)?);
                match session.and_then(|serial| self.session_keys(serial)) {
                    None => Err(Error::missing(format_args!(
                        "context '{id}' is not in force on this node, so it takes no packets"
                    ))),
                    keys => Ok(keys),
                }
            }
        }
    }

    fn context_named(&self, id: &str, tenant: Option<&str>) -> Result<Key> {
        let mut found = (self.state.holders(&Link::Tenants))
            .filter(|own| tenant.is_none_or(|tenant| *own.tenant == *tenant))
            .map(|own| Key::new(&own.tenant, Kind::Context, id))
            .filter(|key| self.state.record(key).is_some());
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

    pub(in crate::agent) fn session_keys(&self, serial: Serial) -> Option<Keys> {
        let installed = self.sessions.get(&serial)?;
        let family = Family::load(&self.state, self.state.key(serial)?).ok()?;
        let bearers = self.compiler().bearers(&family).ok()?;
        let own = bearers.iter().flat_map(|bearer| &bearer.prefixes).copied();
        let translated = (installed.bearers.iter().filter_map(|bearer| bearer.policy))
            .flat_map(|set| self.policy_sets.addresses(set))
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
        Some((own.chain(translated).collect(), ids.collect()))
    }
}
