//! Which packets a PDR takes.

use std::net::IpAddr;

use ipnet::IpNet;
use kedge_model::Direction;
use pipeline_spec::{Check, Filter, Ingress, LocalTunnel, Span, TunnelKey, limits};

use super::Compiler;
use crate::kernel;
use crate::rules::{Pdr, Side};
use crate::wire::fault::{Fault, Result, at_most};

impl Compiler<'_> {
    pub(super) fn ingresses(&self, pdr: &Pdr, way: Direction) -> Result<Vec<Ingress>> {
        let Some(end) = &pdr.tunnel else {
            return match way {
                _ if self.prefixes.is_empty() => {
                    Err(Fault::rule("it needs an F-TEID or a UE address"))
                }
                _ if pdr.source == Side::ControlPlane => Err(Fault::rule("it needs an F-TEID")),
                Direction::Uplink => Ok(vec![Ingress::FromUe]),
                Direction::Downlink => Ok(vec![Ingress::ToUe]),
            };
        };
        let is_local = |address: &IpAddr| self.node.addresses().any(|own| own == *address);
        let mut addresses: Vec<_> = end.addresses.iter().copied().filter(is_local).collect();
        if pdr.source == Side::ControlPlane && end.addresses.contains(&self.path.local.ip()) {
            let anchor = kernel::anchor(self.node).filter(|own| !addresses.contains(own));
            addresses.extend(anchor);
        }
        if addresses.is_empty() {
            let address = end.addresses[0];
            return Err(Fault::rule(format_args!(
                "{address} is not an address of this node"
            )));
        }
        if end.teid.0 == 0 {
            return Err(Fault::rule("TEID 0 is for signalling"));
        }
        let (key, check) = (TunnelKey::Gtpu(end.teid), self.check(pdr, way));
        let ingress = |address| Ingress::Tunnel(LocalTunnel { address, key }, check);
        Ok(addresses.into_iter().map(ingress).collect())
    }

    /// A PDR without a UE address still lets no spoofed source out as plain IP.
    fn check(&self, pdr: &Pdr, way: Direction) -> Check {
        let far = self.rules.far(pdr);
        let to = far.and_then(|far| far.destination);
        let is_relayed = far.is_some_and(|far| far.peer.is_some()) || to == Some(Side::Access);
        match way {
            _ if self.prefixes.is_empty() => Check::Nothing,
            _ if pdr.source == Side::ControlPlane || to == Some(Side::ControlPlane) => {
                Check::Nothing
            }
            Direction::Uplink if pdr.ue.is_empty() && is_relayed => Check::Nothing,
            // Data that one base station forwards to another.
            Direction::Uplink if pdr.ue_is_destination && to == Some(Side::Access) => {
                Check::Destination
            }
            Direction::Uplink => Check::Source,
            Direction::Downlink if pdr.ue.is_empty() => Check::Nothing,
            Direction::Downlink => Check::Destination,
        }
    }

    /// The PDR's filters, turned to match packets of this direction. `None` if no packet can match.
    pub(super) fn filters(&self, pdr: &Pdr, way: Direction) -> Result<Option<Vec<Filter>>> {
        let count = pdr.filters.iter().map(|sdf| sdf.filters.len()).sum();
        at_most(count, limits::FILTERS_PER_RULE, "matches in a PDR")?;
        let mut filters: Vec<_> = pdr
            .filters
            .iter()
            .flat_map(|sdf| sdf.filters.to_vec())
            .collect();
        // The data plane checks for all of the session's addresses, and this PDR may have fewer.
        let is_checked = pdr.tunnel.is_none() || self.check(pdr, way) != Check::Nothing;
        let has_all = self
            .prefixes
            .iter()
            .all(|all| pdr.prefixes().any(|own| own == all));
        if is_checked && !pdr.ue.is_empty() && !has_all {
            if filters.is_empty() {
                filters.push(Filter::default());
            }
            let narrowed = |filter| pdr.prefixes().filter_map(move |&own| narrow(filter, own));
            filters = filters.iter().flat_map(narrowed).collect();
            at_most(filters.len(), limits::FILTERS_PER_RULE, "matches in a PDR")?;
            if filters.is_empty() {
                return Ok(None);
            }
        }
        if filters.contains(&Filter::default()) {
            filters.clear();
        }
        // §5.2.1A.2A: a filter is written for the downlink, also in an uplink PDR.
        if way == Direction::Uplink
            && (pdr.tunnel.is_none() || self.check(pdr, way) != Check::Destination)
        {
            filters
                .iter_mut()
                .for_each(|filter| *filter = filter.reversed());
        }
        Ok(Some(filters))
    }
}

/// The part of a downlink filter that is for this prefix.
fn narrow(filter: &Filter, ue: IpNet) -> Option<Filter> {
    let (ue, own) = (Span::from(ue), filter.destination.unwrap_or(ue.into()));
    let both = Span::new(ue.first.max(own.first), ue.last.min(own.last));
    (both.first <= both.last).then(|| Filter {
        destination: Some(both),
        ..filter.clone()
    })
}
