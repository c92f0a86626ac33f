//! Which frames a trace follows.

use std::net::IpAddr;

use ipnet::IpNet;
use kedge_model::proto::TraceRequest;
use kedge_model::{Error, Result, limits};
use pipeline_spec::{PortId, TraceFilter};

use super::Tables;
use crate::{Core, Protocol};

fn narrow<T: TryFrom<u32>>(value: Option<u32>, what: &str) -> Result<Option<T>> {
    let bad = |value| Error::invalid(format_args!("{value} is too large for {what}"));
    (value.map(|value| T::try_from(value).map_err(|_| bad(value)))).transpose()
}

fn host(text: &str) -> Result<IpNet> {
    (text.parse::<IpAddr>().map(IpNet::from))
        .or_else(|_| text.parse())
        .map_err(|_| Error::invalid(format_args!("'{text}' is not an address or a prefix")))
}

pub(super) fn trace_filter(
    core: &Core,
    tables: Tables,
    request: &TraceRequest,
) -> Result<TraceFilter> {
    let port = request.port.as_deref().map(|name| port_named(core, name));
    Ok(TraceFilter {
        port: port.transpose()?,
        subscriber: traced_keys(core, tables, request)?,
        tunnel_id: request.tunnel_id,
        host: request.host.as_deref().map(host).transpose()?,
        protocol: narrow(request.protocol, "a protocol")?,
        port_number: narrow(request.port_number, "a port number")?,
        rate: Some(limits::TRACED_PACKETS),
    })
}

/// Brings the filter up to date, and says so, if the subscriber has a new prefix or tunnel.
pub(super) fn widen(
    core: &Core,
    tables: Tables,
    request: &TraceRequest,
    filter: &mut TraceFilter,
) -> bool {
    let (Some(old), Ok(Some(new))) = (&mut filter.subscriber, traced_keys(core, tables, request))
    else {
        return false;
    };
    let is_covered = new.0.iter().all(|prefix| old.0.contains(prefix))
        && new.1.iter().all(|id| old.1.contains(id));
    if !is_covered {
        *old = new;
    }
    !is_covered
}

fn port_named(core: &Core, name: &str) -> Result<PortId> {
    let names: Vec<_> = core.node.ports.iter().map(|port| &*port.name).collect();
    let at = names.iter().position(|own| *own == name);
    at.map(|at| PortId(at as u8)).ok_or_else(|| {
        let names = names.join(", ");
        Error::missing(format_args!("there is no port '{name}', only {names}"))
    })
}

/// The prefixes of the session that the request names, and the TEIDs and GRE keys that it receives.
fn traced_keys(
    core: &Core,
    tables: Tables,
    request: &TraceRequest,
) -> Result<Option<(Vec<IpNet>, Vec<u32>)>> {
    let protocol = match (&request.context_id, request.seid) {
        (Some(_), Some(_)) => return Err(Error::invalid("name a context or a SEID, not both")),
        (None, _) if request.tenant_id.is_some() => {
            return Err(Error::invalid("a tenant needs a context"));
        }
        (None, None) => return Ok(None),
        (None, Some(_)) => Protocol::Pfcp,
        (Some(_), None) => Protocol::Fpc,
    };
    let absent = || Error::missing(format!("no session has the SEID {}", request.seid()));
    let keys = tables
        .of(protocol)
        .ok_or_else(absent)?
        .traced(core, request)?;
    Ok(Some((keys.prefixes, keys.tunnel_ids)))
}
