//! Building the routing tables.

use std::collections::hash_map::Entry;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use pipeline_spec::{self as spec, Gateway, InstanceId, Routing, limits};
use smallvec::SmallVec;

use super::check::{self, at_most, below, ensure};
use crate::prefix_map::PrefixMap;
use crate::shared::Shared;
use crate::tables::links::{Interface, Links};
use crate::tables::neighbors::NeighborKey;
use crate::tables::network::{Binding, Hop, Label, Network, Route};

const fn v4(first: u8, second: u8, length: u8) -> IpNet {
    IpNet::new_assert(IpAddr::V4(Ipv4Addr::new(first, second, 0, 0)), length)
}

const fn v6(first: u16, length: u8) -> IpNet {
    IpNet::new_assert(
        IpAddr::V6(Ipv6Addr::new(first, 0, 0, 0, 0, 0, 0, 0)),
        length,
    )
}

/// Prefixes that are never routed (RFC 1812 §5.3.7, RFC 3927 §7 and RFC 4291). A subnet or route
/// of the same length or longer wins.
const MARTIANS: [IpNet; 8] = [
    v4(0, 0, 8),
    v4(127, 0, 8),
    v4(169, 254, 16),
    v4(224, 0, 4),
    v4(255, 0, 8),
    v6(0, 127),
    v6(0xfe80, 10),
    v6(0xff00, 8),
];

pub(super) fn build(
    shared: &Shared,
    static_routes: &[spec::Route],
    routing: &Routing,
) -> Result<Network, String> {
    let links = &shared.tables.links;
    let routes: usize = routing
        .instances
        .iter()
        .map(|instance| instance.routes.len())
        .sum();
    let route_count = static_routes.len() + routes + routing.labels.len();
    at_most(route_count, limits::ROUTES, "routes and labels")?;
    let mut bindings = vec![Binding::default(); links.interfaces.len()];
    let mut ids = HashSet::default();
    for instance in &routing.instances {
        below(instance.id.0, limits::INSTANCES, "instance")?;
        ensure(ids.insert(instance.id), || {
            format!("instance {} is given twice", instance.id)
        })?;
        for &interface in &instance.interfaces {
            check::interface(links, interface)?;
            bindings[usize::from(interface.0)].instance = instance.id;
        }
    }
    ids.insert(InstanceId::DEFAULT);
    let mut filtered_ports = 0;
    for &(interface, table) in &routing.filters {
        check::interface(links, interface)?;
        bindings[usize::from(interface.0)].filter = Some(table);
        filtered_ports |= 1 << links.interface(interface).port.0;
    }
    let instance = |id: InstanceId| {
        let own = routing
            .instances
            .iter()
            .filter(|instance| instance.id == id)
            .flat_map(|instance| &instance.routes);
        let members = members(links, &bindings, id);
        let fixed = if id == InstanceId::DEFAULT {
            static_routes
        } else {
            &[]
        };
        ids.contains(&id)
            .then(|| routes_of(shared, &members, own.chain(fixed)))
            .transpose()
    };
    let last = ids.iter().max().map_or(0, |id| id.0);
    let instances = (0..=last)
        .map(InstanceId)
        .map(instance)
        .collect::<Result<_, _>>()?;
    let homes = if ids.len() > 1 {
        homes(shared, &bindings)
    } else {
        Arc::default()
    };
    Ok(Network {
        bindings: bindings.into(),
        filtered_ports,
        instances,
        homes,
        labels: labels(shared, &routing.labels)?.into(),
        route_count,
    })
}

/// Returns a copy of `old` in which an instance also has these routes.
pub(super) fn add(
    shared: &Shared,
    old: &Network,
    id: InstanceId,
    routes: &[spec::Route],
) -> Result<Network, String> {
    let mut new = old.clone();
    new.route_count += routes.len();
    at_most(new.route_count, limits::ROUTES, "routes and labels")?;
    let map = new.instances.get_mut(usize::from(id.0));
    let map = (map.and_then(Option::as_mut)).ok_or_else(|| format!("there is no instance {id}"))?;
    let members = members(&shared.tables.links, &old.bindings, id);
    // As in `routes_of`, the node's own addresses and its subnets' broadcast addresses stay.
    let is_fixed = |length, route: &Route| match route {
        Route::Local => true,
        Route::Martian => length == 32,
        Route::Via { .. } => false,
    };
    *map = map.with(resolve(shared, &members, routes.iter())?, is_fixed);
    Ok(new)
}

fn members<'l>(links: &'l Links, bindings: &[Binding], id: InstanceId) -> Vec<&'l Interface> {
    let is_member = |each: &&Interface| bindings[usize::from(each.id.0)].instance == id;
    links.interfaces.iter().filter(is_member).collect()
}

/// Routes with the same next hops share one record, which keeps it in the workers' caches.
fn resolve<'r>(
    shared: &Shared,
    members: &[&Interface],
    routes: impl Iterator<Item = &'r spec::Route>,
) -> Result<Vec<(IpNet, Arc<Route>)>, String> {
    let (mut known, mut entries) = (HashMap::default(), Vec::new());
    for route in routes {
        let (gateways, transit) = (&route.gateways, route.transit);
        at_most(
            gateways.len(),
            limits::EQUAL_COST_HOPS,
            "next hops of a route",
        )?;
        let record = match known.entry((gateways, transit)) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let hops = gateways.iter().map(|gateway| hop(shared, members, gateway));
                let hops = (hops.collect::<Result<_, _>>())
                    .map_err(|cause| format!("the route to {}: {cause}", route.prefix))?;
                entry.insert(Arc::new(Route::Via { hops, transit }))
            }
        };
        entries.push((route.prefix, record.clone()));
    }
    Ok(entries)
}

/// Builds one instance's table. Of two entries with the same prefix, the one added first wins.
fn routes_of<'r>(
    shared: &Shared,
    members: &[&Interface],
    routes: impl Iterator<Item = &'r spec::Route>,
) -> Result<PrefixMap<Route>, String> {
    let subnets = || {
        members.iter().flat_map(|interface| {
            interface
                .addresses
                .iter()
                .map(|&subnet| (interface.id, subnet))
        })
    };
    let own = subnets()
        .map(|(_, subnet)| subnet.addr())
        .chain(shared.tables.links.loopbacks.iter().copied());
    let mut entries: Vec<(IpNet, Arc<Route>)> = own
        .map(|address| (address.into(), Route::Local.into()))
        .collect();
    // A router must not forward directed broadcasts (RFC 2644).
    let broadcasts =
        subnets().filter(|(_, subnet)| subnet.addr().is_ipv4() && subnet.prefix_len() < 31);
    entries
        .extend(broadcasts.map(|(_, subnet)| (subnet.broadcast().into(), Route::Martian.into())));
    entries.extend(resolve(shared, members, routes)?);
    let on_link = |interface| Route::Via {
        hops: [Hop {
            interface,
            neighbor: None,
        }]
        .into(),
        transit: false,
    };
    entries.extend(subnets().map(|(interface, subnet)| (subnet, on_link(interface).into())));
    entries.extend(MARTIANS.map(|prefix| (prefix, Route::Martian.into())));
    Ok(PrefixMap::default().with(entries, |_, _| false))
}

fn hop(shared: &Shared, members: &[&Interface], gateway: &Gateway) -> Result<Hop, String> {
    let interface = match (gateway.interface, gateway.address) {
        (Some(interface), _) => {
            check::interface(&shared.tables.links, interface).and(Ok(interface))?
        }
        (None, Some(address)) => {
            let subnets = members
                .iter()
                .flat_map(|each| each.addresses.iter().map(|subnet| (each.id, subnet)));
            let closest = subnets
                .filter(|(_, subnet)| subnet.contains(&address))
                .min_by_key(|(_, subnet)| !subnet.prefix_len());
            closest
                .ok_or_else(|| format!("{address} is on no subnet of its routing instance"))?
                .0
        }
        (None, None) => return Err("a next hop needs an address or an interface".into()),
    };
    let neighbor = gateway.address.map(|address| {
        shared
            .neighbors
            .lock()
            .hold(NeighborKey { interface, address })
    });
    Ok(Hop {
        interface,
        neighbor,
    })
}

fn homes(shared: &Shared, bindings: &[Binding]) -> Arc<[SmallVec<[InstanceId; 4]>]> {
    let links = &shared.tables.links;
    let mut homes = vec![SmallVec::new(); links.endpoints.len()];
    for (interface, binding) in links.interfaces.iter().zip(bindings) {
        let addresses = interface
            .addresses
            .iter()
            .map(IpNet::addr)
            .filter(|address| !links.loopbacks.contains(address));
        addresses
            .filter_map(|address| links.endpoints.find(address))
            .for_each(|endpoint| homes[usize::from(endpoint.0)].push(binding.instance));
    }
    homes.into()
}

fn labels(shared: &Shared, labels: &[spec::Label]) -> Result<Box<[Label]>, String> {
    let all: Vec<_> = shared.tables.links.interfaces.iter().collect();
    let compile = |entry: &spec::Label| {
        check::labels(&[entry.label]).and(check::labels(&entry.push))?;
        let hop = entry
            .gateway
            .as_ref()
            .map(|gateway| hop(shared, &all, gateway))
            .transpose()?;
        let is_whole = hop
            .as_ref()
            .map_or(entry.push.is_empty(), |hop| hop.neighbor.is_some());
        ensure(is_whole, || {
            format!("label {} needs the address of a next hop", entry.label)
        })?;
        Ok(Label {
            label: entry.label,
            push: entry.push.as_slice().into(),
            hop,
        })
    };
    let mut labels = labels
        .iter()
        .map(compile)
        .collect::<Result<Box<[Label]>, String>>()?;
    labels.sort_unstable_by_key(|entry| entry.label);
    match labels
        .windows(2)
        .find(|pair| pair[0].label == pair[1].label)
    {
        Some(pair) => Err(format!("label {} is given twice", pair[0].label)),
        None => Ok(labels),
    }
}
