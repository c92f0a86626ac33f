//! Builds the node from the sections, and checks that they agree with each other.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use ipnet::IpNet;
use pipeline_spec::{
    Gateway, Interface, InterfaceId, Mac, Node, Port, PortId, Route, Settings, Speed,
    StaticNeighbor, VlanTag, limits,
};
use toml::Spanned;

use super::links::{self, Addresses, Named};
use super::values::OneOrMany;
use super::{File, Problem};

const CUSTOMER_TAG: u16 = 0x8100;
const SERVICE_TAG: u16 = 0x88a8;
/// RFC 8200 §5.
const MIN_IPV6_MTU: u16 = 1280;

pub(super) fn node(file: &File, settings: Settings) -> Result<Node, Problem> {
    if file.port.is_empty() {
        return Err(Problem {
            place: None,
            cause: "a node needs at least one [[port]]".into(),
        });
    }
    let mut builder = Builder::default();
    file.port
        .iter()
        .try_for_each(|port| builder.add_port(port))?;
    file.interface
        .iter()
        .try_for_each(|interface| builder.add_vlan(interface))?;
    for loopback in &file.loopbacks {
        let address = loopback.get_ref().0.0;
        builder.claim(address, None, loopback)?;
        builder.node.loopbacks.push(address);
    }
    file.route
        .iter()
        .try_for_each(|route| builder.add_route(route))?;
    file.neighbor
        .iter()
        .try_for_each(|neighbor| builder.add_neighbor(neighbor))?;
    Ok(Node {
        role: *file.role,
        settings,
        ..builder.node
    })
}

#[derive(Default)]
struct Builder {
    node: Node,
    names: HashMap<String, InterfaceId>,
    addresses: HashSet<(IpAddr, Option<InterfaceId>)>,
    subnets: HashSet<IpNet>,
    tags: HashSet<(PortId, Vec<u16>)>,
    /// Positions in the node's routes.
    routes: HashMap<IpNet, usize>,
    neighbors: HashSet<(IpAddr, Option<InterfaceId>)>,
}

fn check_room<T>(used: usize, limit: usize, what: &str, place: &Spanned<T>) -> Result<(), Problem> {
    match used < limit {
        true => Ok(()),
        false => Err(Problem::at(
            place,
            format!("the limit of {limit} {what} is passed"),
        )),
    }
}

fn items<T: Clone>(list: Option<&OneOrMany<T>>) -> Vec<T> {
    list.map(|list| list.0.clone()).unwrap_or_default()
}

fn text(name: &Named) -> &str {
    &name.get_ref().0.0
}

impl Builder {
    fn add_port(&mut self, port: &links::Port) -> Result<(), Problem> {
        let index = self.node.ports.len();
        check_room(index, limits::PORTS, "ports", &port.name)?;
        self.node.ports.push(Port {
            name: text(&port.name).into(),
            mac: port.mac().unwrap_or(Mac([2, 0, 0, 0, index as u8, 1])),
            speed: port.speed.map(|rate| Speed {
                rate: rate.0,
                of_link: false,
            }),
        });
        let untagged = Interface {
            name: text(&port.name).into(),
            port: PortId(index as u8),
            vlans: Vec::new(),
            addresses: Vec::new(),
            mtu: port.mtu(),
            proxied: items(port.proxy.as_ref()),
        };
        self.add_interface(untagged, &port.name, &port.addresses)
    }

    fn add_vlan(&mut self, interface: &links::Interface) -> Result<(), Problem> {
        let Some(port) = self
            .node
            .ports
            .iter()
            .position(|port| port.name == text(&interface.port))
        else {
            return Err(Problem::at(&interface.port, "no port has this name"));
        };
        // A port's own interface has the same position.
        let Interface {
            port,
            mtu: port_mtu,
            ..
        } = self.node.interfaces[port];
        let mtu = match &interface.mtu {
            Some(mtu) if mtu.get_ref().get::<u16>() > port_mtu => {
                return Err(Problem::at(
                    mtu,
                    format!("this is above the port's mtu of {port_mtu}"),
                ));
            }
            Some(mtu) => mtu.get_ref().get(),
            None => port_mtu,
        };
        let vlans = tags(interface)?;
        let ids = vlans.iter().map(|tag| tag.id).collect();
        if !self.tags.insert((port, ids)) {
            return Err(Problem::at(
                &interface.vlan,
                "another interface of the port has these tags",
            ));
        }
        let tagged = Interface {
            name: text(&interface.name).into(),
            port,
            vlans,
            addresses: Vec::new(),
            mtu,
            proxied: items(interface.proxy.as_ref()),
        };
        self.add_interface(tagged, &interface.name, &interface.addresses)
    }

    fn add_interface(
        &mut self,
        mut interface: Interface,
        name: &Named,
        addresses: &Addresses,
    ) -> Result<(), Problem> {
        check_room(
            self.node.interfaces.len(),
            limits::INTERFACES,
            "interfaces",
            name,
        )?;
        let id = InterfaceId(self.node.interfaces.len() as u16);
        if self.names.insert(interface.name.clone(), id).is_some() {
            return Err(Problem::at(name, "another port or interface has this name"));
        }
        if let Some(place) = addresses {
            for address in place.get_ref().0.iter().map(|address| address.0) {
                if address.addr().is_ipv6() && interface.mtu < MIN_IPV6_MTU {
                    return Err(Problem::at(
                        place,
                        format!("IPv6 needs an mtu of {MIN_IPV6_MTU} or more"),
                    ));
                }
                self.claim(address.addr(), Some(id), place)?;
                self.subnets.insert(address.trunc());
                interface.addresses.push(address);
            }
        }
        self.node.interfaces.push(interface);
        Ok(())
    }

    /// Interfaces may share an address, since they may be put in different routing instances.
    fn claim<T>(
        &mut self,
        address: IpAddr,
        interface: Option<InterfaceId>,
        place: &Spanned<T>,
    ) -> Result<(), Problem> {
        check_room(self.addresses.len(), limits::ADDRESSES, "addresses", place)?;
        match self.addresses.insert((address, interface)) {
            true => Ok(()),
            false => Err(Problem::at(place, format!("{address} is listed twice"))),
        }
    }

    fn find_interface(&self, name: Option<&Named>) -> Result<Option<InterfaceId>, Problem> {
        let find = |name| {
            let id = self.names.get(text(name)).copied();
            id.ok_or_else(|| Problem::at(name, "no port or interface has this name"))
        };
        name.map(find).transpose()
    }

    fn is_on_a_link(&self, address: IpAddr) -> bool {
        let mut prefixes = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        prefixes.any(|prefix| self.subnets.contains(&prefix))
    }

    fn gateways(&self, route: &links::Route) -> Result<Vec<Gateway>, Problem> {
        let interface = self.find_interface(route.interface.as_ref())?;
        let Some(via) = route.via.as_ref().filter(|via| !via.get_ref().0.is_empty()) else {
            return match interface {
                Some(_) => Ok(vec![Gateway {
                    address: None,
                    interface,
                }]),
                None => Err(Problem::at(
                    &route.prefix,
                    "a route needs `via`, `interface` or both",
                )),
            };
        };
        let gateway = |address| {
            if interface.is_none() && !self.is_on_a_link(address) {
                let cause = format!(
                    "{address} is in no subnet of the node: correct it, or give the route's `interface`"
                );
                return Err(Problem::at(via, cause));
            }
            Ok(Gateway {
                address: Some(address),
                interface,
            })
        };
        via.get_ref()
            .0
            .iter()
            .map(|address| gateway(address.0))
            .collect()
    }

    /// Routes to one prefix become one route with equal-cost gateways.
    fn add_route(&mut self, route: &links::Route) -> Result<(), Problem> {
        let (place, prefix) = (&route.prefix, route.prefix.get_ref().0);
        let gateways = self.gateways(route)?;
        let routes = &mut self.node.routes;
        let position = *self.routes.entry(prefix).or_insert_with(|| {
            routes.push(Route {
                prefix,
                gateways: Vec::new(),
                transit: route.transit,
            });
            routes.len() - 1
        });
        check_room(position, limits::ROUTES, "routes", place)?;
        let merged = &mut routes[position];
        if merged.transit != route.transit {
            return Err(Problem::at(
                place,
                "routes to one prefix must agree on `transit`",
            ));
        }
        for gateway in gateways {
            check_room(
                merged.gateways.len(),
                limits::EQUAL_COST_HOPS,
                "equal-cost gateways",
                place,
            )?;
            if merged.gateways.contains(&gateway) {
                return Err(Problem::at(
                    place,
                    "a gateway is listed twice for this prefix",
                ));
            }
            merged.gateways.push(gateway);
        }
        Ok(())
    }

    fn add_neighbor(&mut self, neighbor: &links::Neighbor) -> Result<(), Problem> {
        let (place, address) = (&neighbor.address, neighbor.address.get_ref().0.0);
        check_room(self.neighbors.len(), limits::NEIGHBORS, "neighbours", place)?;
        let interface = self.find_interface(neighbor.interface.as_ref())?;
        if !self.neighbors.insert((address, interface)) {
            return Err(Problem::at(place, "this neighbour is listed twice"));
        }
        self.node.neighbors.push(StaticNeighbor {
            address,
            mac: *neighbor.mac,
            interface,
        });
        Ok(())
    }
}

fn tags(interface: &links::Interface) -> Result<Vec<VlanTag>, Problem> {
    let outer_tpid = match &interface.outer_tpid {
        None => SERVICE_TAG,
        Some(tpid) if interface.outer_vlan.is_none() => {
            return Err(Problem::at(tpid, "this needs an `outer_vlan`"));
        }
        Some(tpid) if [CUSTOMER_TAG, SERVICE_TAG].contains(tpid.get_ref()) => *tpid.get_ref(),
        Some(tpid) => return Err(Problem::at(tpid, "expected 0x88a8 or 0x8100")),
    };
    let outer = interface.outer_vlan.map(|id| VlanTag {
        tpid: outer_tpid,
        id: id.get(),
    });
    let inner = VlanTag {
        tpid: CUSTOMER_TAG,
        id: interface.vlan.get_ref().get(),
    };
    Ok(outer.into_iter().chain([inner]).collect())
}
