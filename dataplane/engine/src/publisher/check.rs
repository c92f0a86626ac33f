//! The rules that `pipeline-spec` states for its types. Workers rely on them.

use std::net::IpAddr;

use foldhash::HashSet;
use pipeline_spec::{
    Action, Check, Filter, Ingress, InterfaceId, NextHop, Node, RemoteTunnel, Rule, Session,
    SliceId, Span, StaticNeighbor, Steering, Step, TableRule, TunnelFormat, TunnelKey, limits,
};

use crate::Resources;
use crate::tables::links::Links;
use crate::wire::ethernet;
use crate::wire::ip::{self, Header, by_family};

/// Why the engine cannot run a node.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadNode(pub(crate) String);

pub(super) type Checked = Result<(), String>;

pub(super) fn ensure(holds: bool, cause: impl FnOnce() -> String) -> Checked {
    if holds { Ok(()) } else { Err(cause()) }
}

pub(super) fn at_most(count: usize, limit: usize, what: &str) -> Checked {
    ensure(count <= limit, || {
        format!("{count} {what} are more than the limit of {limit}")
    })
}

pub(super) fn below(value: impl Into<u64>, end: usize, what: &str) -> Checked {
    let value = value.into();
    ensure(value < end as u64, || {
        format!(
            "{what} {value} is above the highest, {}",
            end.saturating_sub(1)
        )
    })
}

pub(crate) fn check_node(node: &Node, resources: &Resources) -> Result<(), BadNode> {
    let check = || {
        ensure(resources.workers > 0 && !node.interfaces.is_empty(), || {
            "a node needs a worker and an interface".into()
        })?;
        at_most(resources.workers, limits::WORKERS, "workers")?;
        at_most(node.ports.len(), limits::PORTS, "ports")?;
        at_most(node.interfaces.len(), limits::INTERFACES, "interfaces")?;
        at_most(node.addresses().count(), limits::ADDRESSES, "addresses")?;
        let mut seen = HashSet::default();
        for interface in &node.interfaces {
            let name = &interface.name;
            below(interface.port.0, node.ports.len(), "port")?;
            at_most(interface.vlans.len(), 2, "VLAN tags")?;
            ensure(
                interface
                    .vlans
                    .iter()
                    .all(|tag| (1..4095).contains(&tag.id)),
                || format!("{name:?}: a VLAN id is from 1 to 4094"),
            )?;
            let (min, max) = (limits::MIN_MTU, limits::MAX_MTU);
            ensure((min..=max).contains(&interface.mtu), || {
                format!("{name:?}: an MTU is from {min} to {max}")
            })?;
            let key = (
                interface.port,
                ethernet::vlan_key(interface.vlans.iter().map(|tag| tag.id)),
            );
            ensure(seen.insert(key), || {
                format!("{name:?} has the port and the VLAN tags of another interface")
            })?;
        }
        neighbors(node.interfaces.len(), &node.neighbors)
    };
    check().map_err(BadNode)
}

pub(super) fn neighbors(interfaces: usize, neighbors: &[StaticNeighbor]) -> Checked {
    at_most(neighbors.len(), limits::NEIGHBORS, "neighbours")?;
    let mut named = neighbors.iter().filter_map(|neighbor| neighbor.interface);
    named.try_for_each(|id| below(id.0, interfaces, "interface"))
}

pub(super) fn session(links: &Links, session: &Session) -> Checked {
    at_most(
        session.rules.len(),
        limits::RULES_PER_SESSION,
        "rules in a session",
    )?;
    at_most(
        session.prefixes.len(),
        limits::PREFIXES_PER_SESSION,
        "prefixes in a session",
    )?;
    below(session.instance.0, limits::INSTANCES, "instance")?;
    session.rules.iter().try_for_each(|each| rule(links, each))
}

fn rule(links: &Links, rule: &Rule) -> Checked {
    at_most(
        rule.filters.len(),
        limits::FILTERS_PER_RULE,
        "filters on a rule",
    )?;
    at_most(
        rule.meters.len(),
        limits::METERS_PER_RULE,
        "meters on a rule",
    )?;
    at_most(
        rule.counters.len(),
        limits::COUNTERS_PER_RULE,
        "counters on a rule",
    )?;
    rule.filters.iter().try_for_each(filter)?;
    let policy_meters = rule
        .policy
        .as_ref()
        .map_or(&[][..], |policy| &policy.meters);
    at_most(
        policy_meters.len(),
        usize::from(u8::MAX) + 1,
        "meters in a policy",
    )?;
    let mut meters = rule
        .meters
        .iter()
        .chain(&rule.guarantee)
        .chain(policy_meters);
    ensure(meters.all(|meter| meter.rate.0 > 0), || {
        "a meter's rate must be above zero".into()
    })?;
    rule.qfi.map_or(Ok(()), |qfi| below(qfi, 64, "QFI"))?;
    rule.marking.dscp.map_or(Ok(()), dscp)?;
    rule.marking.slice.map_or(Ok(()), slice)?;
    ensure(rule.mtu.is_none_or(|mtu| mtu >= limits::MIN_MTU), || {
        format!("a tunnel's MTU is at least {}", limits::MIN_MTU)
    })?;
    if let Ingress::Tunnel(tunnel, check) = rule.ingress
        && let TunnelKey::KeylessGre { from } | TunnelKey::IpInIp { from } | TunnelKey::Udp { from } =
            tunnel.key
    {
        one_family(from, tunnel.address)?;
        ensure(check != Check::Nothing, || {
            format!("{tunnel} has no identifier, so it needs the UE's prefixes")
        })?;
    }
    match &rule.action {
        Action::Route(hop) => next_hop(links, hop),
        Action::Tunnel(remote) => tunnel(links, remote),
        Action::Buffer { .. } | Action::Punt | Action::Drop => Ok(()),
    }
}

fn filter(filter: &Filter) -> Checked {
    [filter.source, filter.destination]
        .into_iter()
        .flatten()
        .try_for_each(|Span { first, last }| one_family(first, last))
}

fn one_family(one: IpAddr, other: IpAddr) -> Checked {
    ensure(one.is_ipv6() == other.is_ipv6(), || {
        format!("{one} and {other} are not of one IP version")
    })
}

fn dscp(value: u8) -> Checked {
    below(value, 64, "DSCP")
}

pub(super) fn slice(id: SliceId) -> Checked {
    below(id.0, limits::SLICES, "slice")
}

pub(super) fn interface(links: &Links, id: InterfaceId) -> Checked {
    below(id.0, links.interfaces.len(), "interface")
}

pub(super) fn labels(stack: &[u32]) -> Checked {
    at_most(stack.len(), limits::LABELS, "labels in a stack")?;
    stack
        .iter()
        .try_for_each(|&label| below(label, 1 << 20, "label"))
}

pub(super) fn tunnel(links: &Links, tunnel: &RemoteTunnel) -> Checked {
    let peer = tunnel.destination;
    tunnel
        .source
        .map_or(Ok(()), |source| one_family(source, peer))?;
    let is_martian = by_family!(peer.is_ipv6(), |H| H::is_martian(ip::bits(peer)));
    ensure(!is_martian, || {
        format!("{peer} cannot be a tunnel's peer, since no router forwards to it")
    })?;
    if let TunnelFormat::Gtpu {
        container: Some(container),
        ..
    } = tunnel.format
    {
        below(container.qfi, 64, "QFI")?;
    }
    next_hop(links, &tunnel.next_hop)
}

fn next_hop(links: &Links, hop: &NextHop) -> Checked {
    hop.interface.map_or(Ok(()), |id| interface(links, id))?;
    match &hop.steering {
        Some(Steering::Labels(stack)) => labels(stack),
        Some(Steering::ServicePath { path, .. }) => below(*path, 1 << 24, "service path"),
        Some(Steering::Segments(segments)) => {
            at_most(segments.len(), limits::SEGMENTS, "segments")?;
            ensure(!segments.is_empty(), || {
                "a segment list needs a segment".into()
            })?;
            ensure(links.interfaces[0].segment_source.is_some(), || {
                "SRv6 needs an IPv6 address on this node".into()
            })
        }
        None => Ok(()),
    }
}

pub(super) fn table(links: &Links, rules: &[TableRule]) -> Checked {
    at_most(rules.len(), limits::RULES_PER_TABLE, "rules in a table")?;
    let mut keys = HashSet::default();
    for rule in rules {
        ensure(keys.insert(rule.key), || {
            format!("two rules have the key {}", rule.key)
        })?;
        at_most(rule.steps.len(), limits::STEPS_PER_RULE, "steps in a rule")?;
        rule.matches.iter().try_for_each(|each| filter(&each.ip))?;
        rule.steps.iter().try_for_each(|step| match step {
            Step::Forward(hop) => next_hop(links, hop),
            Step::Encapsulate(remote) if remote.format.is_sequenced() => {
                Err("only a session's tunnel can have sequence numbers".into())
            }
            Step::Encapsulate(remote) => tunnel(links, remote),
            Step::Mirror {
                tunnel: remote,
                dscp: value,
            } => tunnel(links, remote).and(value.map_or(Ok(()), dscp)),
            Step::SetDscp(value) => dscp(*value),
            Step::SetSlice(id) => slice(*id),
            Step::Limit(rate) => ensure(rate.0 > 0, || "a rate limit must be above zero".into()),
            _ => Ok(()),
        })?;
    }
    Ok(())
}
