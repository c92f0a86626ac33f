//! Instances' routes, and the label table.

use foldhash::HashSet;
use ipnet::IpNet;
use kedge_model::{Error, Result, proto};
use pipeline_spec::{Gateway, Instance, InstanceId, InterfaceId, Label, Route, limits};

use super::scope::{Scope, peer_address};
use super::{Within, parse};

/// Signalled, and never on the wire (RFC 3032 §2.1).
const IMPLICIT_NULL: u32 = 3;

pub fn instances(tree: &proto::Routing, scope: &Scope) -> Result<Vec<Instance>> {
    let routes: usize = tree.instance.iter().map(|one| one.route.len()).sum();
    if scope.node.routes.len() + routes + tree.label.len() > limits::ROUTES {
        return Err(Error::limit(limits::ROUTES, "routes and labels"));
    }
    (tree.instance.iter())
        .map(|one| instance(one, scope).within_named("instance", one.name()))
        .collect()
}

fn instance(given: &proto::RoutingInstance, scope: &Scope) -> Result<Instance> {
    let id = scope.instance(given.name())?;
    let interfaces = given
        .interface
        .iter()
        .map(|name| scope.interfaces.find(name));
    let configured = scope
        .node
        .routes
        .iter()
        .filter(|_| id == InstanceId::DEFAULT);
    let configured: HashSet<_> = configured.map(|route| route.prefix.trunc()).collect();
    let routes = given.route.iter().map(|one| {
        let compiled = match one.prefix().parse::<IpNet>() {
            Ok(prefix) if configured.contains(&prefix.trunc()) => Err(Error::invalid(
                "the configuration file has a route with this prefix",
            )),
            _ => route(one, id, scope),
        };
        compiled.map_err(|error| error.at_entry("route", "prefix", one.prefix()))
    });
    Ok(Instance {
        id,
        interfaces: interfaces.collect::<Result<_>>()?,
        routes: routes.collect::<Result<_>>()?,
    })
}

pub fn route(given: &proto::StaticRoute, instance: InstanceId, scope: &Scope) -> Result<Route> {
    let prefix = parse::<IpNet>(given.prefix(), "prefix")?.trunc();
    if given.via.len() > limits::EQUAL_COST_HOPS {
        return Err(Error::limit(limits::EQUAL_COST_HOPS, "gateways of a route").at("via"));
    }
    let interface = given.interface.as_ref();
    let interface = interface.map(|name| scope.interface_in(instance, name));
    let interface = interface.transpose().within("interface")?;
    let mut gateways = Vec::new();
    for via in &given.via {
        let gateway = gateway(via, interface, Some(instance), scope)?;
        if gateways.contains(&gateway) {
            return Err(Error::invalid(format_args!("{via} is listed twice")).at("via"));
        }
        gateways.push(gateway);
    }
    if gateways.is_empty() {
        interface.ok_or_else(|| Error::invalid("a route needs via or interface"))?;
        gateways.push(Gateway {
            address: None,
            interface,
        });
    }
    Ok(Route {
        prefix,
        gateways,
        transit: given.transit(),
    })
}

/// Without `interface`, exactly one interface (of `instance`, if given) must have it on a subnet.
fn gateway(
    via: &str,
    interface: Option<InterfaceId>,
    instance: Option<InstanceId>,
    scope: &Scope,
) -> Result<Gateway> {
    let address = peer_address(via, "via")?;
    let refuse = |cause: &str| Err(Error::invalid(format_args!("{address} {cause}")).at("via"));
    let in_instance = |link: &InterfaceId| instance.is_none_or(|id| scope.home(*link) == id);
    let links: Vec<_> = scope.on_link(address).filter(in_instance).collect();
    let interface = match (interface, &links[..]) {
        (Some(interface), _) | (None, &[interface]) => interface,
        (None, []) if instance.is_some() => return refuse("is on no subnet of this instance"),
        (None, []) => return refuse("is on no subnet of this node"),
        (None, _) => return refuse("is on a subnet of several interfaces, so name one"),
    };
    let own = &scope.node.interfaces[usize::from(interface.0)].addresses;
    if own.iter().any(|own| own.addr() == address) {
        return refuse("is this node's own address");
    }
    Ok(Gateway {
        address: Some(address),
        interface: Some(interface),
    })
}

/// The labels that name a slice, each with its `nrp-id`.
pub fn slice_labels(trees: &proto::DataTrees) -> Vec<(u32, u32)> {
    let labels = trees.routing.iter().flat_map(|tree| &tree.label);
    labels
        .filter_map(|one| Some((one.in_label(), one.nrp_id?)))
        .collect()
}

pub fn labels(tree: &proto::Routing, scope: &Scope) -> Result<Vec<Label>> {
    let entries = tree.label.iter().map(|one| {
        label(one, scope).map_err(|error| error.at_entry("label", "in-label", one.in_label()))
    });
    entries.collect()
}

fn label(given: &proto::StaticLabel, scope: &Scope) -> Result<Label> {
    let mut push = given.push.clone();
    if !given.pop {
        if push.is_empty() && given.swap.is_none() {
            return Err(Error::invalid("a label needs pop, swap or push"));
        }
        push.push(given.swap.unwrap_or(given.in_label()));
    }
    check_stack(&push)?;
    if let Some(nrp_id) = given.nrp_id {
        scope.slice(nrp_id).within("nrp-id")?;
    }
    let interface = given
        .interface
        .as_ref()
        .map(|name| scope.interfaces.find(name));
    let interface = interface.transpose().within("interface")?;
    let gateway = match &given.via {
        Some(via) => Some(gateway(via, interface, None, scope)?),
        None if given.pop && interface.is_none() => None,
        None => return Err(Error::invalid("this is required to send the packet on").at("via")),
    };
    Ok(Label {
        label: given.in_label(),
        push,
        gateway,
    })
}

pub fn check_stack(labels: &[u32]) -> Result<()> {
    if labels.len() > limits::LABELS {
        return Err(Error::limit(limits::LABELS, "labels in a stack"));
    }
    if labels.contains(&IMPLICIT_NULL) {
        return Err(Error::invalid("the label 3 (implicit null) is never sent"));
    }
    Ok(())
}
