//! What a session's GBR bearers ask of the node's ports.

use std::net::IpAddr;

use kedge_model::proto::{Preemption, RetentionPriority};
use pipeline_spec::{
    Action, Check, Ingress, Interface, NextHop, Node, PortId, Route, Rule, RuleId, Session, SliceId,
};

/// Allocation and retention priority (TS 23.203 §6.1.7.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Arp {
    /// The priority level, of which one is the highest.
    pub level: u8,
    pub may_preempt: bool,
    pub vulnerable: bool,
}

/// What is not given has the defaults of TS 29.212 §5.3.46 and §5.3.47, and the lowest level.
impl From<Option<RetentionPriority>> for Arp {
    fn from(given: Option<RetentionPriority>) -> Self {
        let given = given.unwrap_or_default();
        Self {
            level: given.priority_level.unwrap_or(15) as u8,
            may_preempt: given.preemption_capability() == Preemption::Enabled,
            vulnerable: given.preemption_vulnerability() != Preemption::Disabled,
        }
    }
}

/// One bearer's guaranteed rate in one direction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Guarantee {
    /// The front end's number for the bearer. The one that has its session's number takes the
    /// whole session with it when it is pre-empted.
    pub bearer: u64,
    pub arp: Arp,
    pub rate: u64,
    pub port: PortId,
    /// The slice that the context names.
    pub named: Option<SliceId>,
    /// Where its packets go, if that is known: an address of the UE in each family.
    pub destinations: [Option<IpAddr>; 2],
}

impl Guarantee {
    /// The guarantees of a session. `bearer` gives the bearer that a rule belongs to, and its ARP.
    pub fn all(node: &Node, session: &Session, bearer: impl Fn(&Rule) -> (u64, Arp)) -> Vec<Self> {
        let (mut all, mut seen) = (Vec::new(), Vec::<(RuleId, _)>::new());
        for rule in &session.rules {
            let Some(meter) = rule.guarantee else {
                continue;
            };
            if seen.contains(&(rule.id, meter.id)) {
                continue;
            }
            seen.push((rule.id, meter.id));
            let to_ue = matches!(
                rule.ingress,
                Ingress::ToUe | Ingress::Tunnel(_, Check::Destination)
            );
            let destinations = [true, false].map(|v4| {
                let mut addresses = session.prefixes.iter().map(|prefix| prefix.addr());
                addresses.find(|address| to_ue && address.is_ipv4() == v4)
            });
            let (bearer, arp) = bearer(rule);
            let port = egress(node, session, rule, destinations[0].or(destinations[1]));
            all.extend(port.map(|port| Self {
                bearer,
                arp,
                rate: meter.rate.0,
                port,
                named: rule.marking.slice,
                destinations,
            }));
        }
        all
    }
}

/// The port that a rule's packets leave by, as far as the configuration tells.
fn egress(node: &Node, session: &Session, rule: &Rule, ue: Option<IpAddr>) -> Option<PortId> {
    let via = |hop: &NextHop, destination: Option<IpAddr>| match hop.interface {
        Some(interface) => Some(node.interfaces.get(usize::from(interface.0))?.port),
        None => towards(node, hop.address.or(destination)?),
    };
    // The port on which the session's tunnel arrives.
    let tunnel_side = || {
        session.rules.iter().find_map(|rule| match rule.ingress {
            Ingress::Tunnel(tunnel, _) => towards(node, tunnel.address),
            _ => None,
        })
    };
    let other_side = || {
        let ports = || (0..node.ports.len() as u8).map(PortId);
        let tunnels = tunnel_side();
        ports()
            .find(|&port| Some(port) != tunnels)
            .or(ports().next())
    };
    match &rule.action {
        Action::Tunnel(tunnel) => {
            via(&tunnel.next_hop, Some(tunnel.destination)).or_else(tunnel_side)
        }
        Action::Buffer { .. } => tunnel_side(),
        Action::Route(hop) => {
            let widest = node
                .routes
                .iter()
                .min_by_key(|route| route.prefix.prefix_len());
            (via(hop, ue).or_else(|| gateway_port(node, widest?))).or_else(other_side)
        }
        Action::Punt | Action::Drop => None,
    }
}

fn on_link(node: &Node, address: IpAddr) -> Option<PortId> {
    let holds = |link: &&Interface| link.addresses.iter().any(|own| own.contains(&address));
    Some(node.interfaces.iter().find(holds)?.port)
}

fn gateway_port(node: &Node, route: &Route) -> Option<PortId> {
    let gateway = route.gateways.first()?;
    match gateway.interface {
        Some(interface) => Some(node.interfaces.get(usize::from(interface.0))?.port),
        None => on_link(node, gateway.address?),
    }
}

fn towards(node: &Node, address: IpAddr) -> Option<PortId> {
    on_link(node, address).or_else(|| {
        let routes = (node.routes.iter()).filter(|route| route.prefix.contains(&address));
        gateway_port(node, routes.max_by_key(|route| route.prefix.prefix_len())?)
    })
}
