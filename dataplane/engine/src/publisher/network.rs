//! Building the routing tables.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use foldhash::HashSet;
use ipnet::IpNet;
use pipeline_spec::{self as spec, Gateway, InstanceId, Routing, limits};
use smallvec::SmallVec;

use super::check::{self, at_most, below, ensure};
use crate::prefix_map::PrefixMap;
use crate::shared::Shared;
use crate::tables::links::Interface;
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

/// RFC 1812 §5.3.7, RFC 3927 §7 and RFC 4291. A subnet or route of the same length or longer wins.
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
    at_most(
        static_routes.len() + routes + routing.labels.len(),
        limits::ROUTES,
        "routes and labels",
    )?;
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
        let members: Vec<_> = links
            .interfaces
            .iter()
            .filter(|each| bindings[usize::from(each.id.0)].instance == id)
            .collect();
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
        Box::default()
    };
    Ok(Network {
        bindings: bindings.into(),
        filtered_ports,
        instances,
        homes,
        labels: labels(shared, &routing.labels)?,
    })
}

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
    let mut entries: Vec<(IpNet, Route)> =
        own.map(|address| (address.into(), Route::Local)).collect();
    // No directed broadcasts (RFC 2644).
    let broadcasts =
        subnets().filter(|(_, subnet)| subnet.addr().is_ipv4() && subnet.prefix_len() < 31);
    entries.extend(broadcasts.map(|(_, subnet)| (subnet.broadcast().into(), Route::Martian)));
    for route in routes {
        at_most(
            route.gateways.len(),
            limits::EQUAL_COST_HOPS,
            "next hops of a route",
        )?;
        let hops = route
            .gateways
            .iter()
            .map(|gateway| hop(shared, members, gateway));
        let hops = hops
            .collect::<Result<_, _>>()
            .map_err(|cause| format!("the route to {}: {cause}", route.prefix))?;
        entries.push((
            route.prefix,
            Route::Via {
                hops,
                transit: route.transit,
            },
        ));
    }
    let on_link = |interface| Route::Via {
        hops: [Hop {
            interface,
            neighbor: None,
        }]
        .into(),
        transit: false,
    };
    entries.extend(subnets().map(|(interface, subnet)| (subnet, on_link(interface))));
    entries.extend(MARTIANS.map(|prefix| (prefix, Route::Martian)));
    Ok(PrefixMap::new(entries))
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

fn homes(shared: &Shared, bindings: &[Binding]) -> Box<[SmallVec<[InstanceId; 4]>]> {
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
