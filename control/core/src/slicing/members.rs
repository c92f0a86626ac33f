//! Topology filters, and where they put each slice.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use kedge_model::proto::{MemberTopology, NetworkSlicing, SlicePolicy, TopologyFilter};
use kedge_model::{Error, Result};
use pipeline_spec::{InterfaceId, Node, PortId};

use super::phb::Behaviours;
use super::selectors;

/// Each filter's interfaces, by its name.
pub struct Topologies<'a>(HashMap<&'a str, BTreeSet<InterfaceId>>);

impl<'a> Topologies<'a> {
    pub fn resolve(node: &Node, tree: &'a NetworkSlicing) -> Result<Self> {
        let filters = (tree.topology_filters.iter()).flat_map(|all| &all.topology_filter);
        let resolved = filters.map(|filter| {
            let list = "kedge:topology-filters/topology-filter";
            let interfaces = interfaces(node, filter);
            let interfaces = interfaces.map_err(|e| e.at_entry(list, "name", filter.name()))?;
            Ok((filter.name(), interfaces))
        });
        resolved.collect::<Result<_>>().map(Self)
    }
}

pub fn every_interface(node: &Node) -> impl Iterator<Item = InterfaceId> + use<> {
    (0..node.interfaces.len() as u16).map(InterfaceId)
}

pub fn port_of(node: &Node, interface: InterfaceId) -> PortId {
    node.interfaces[usize::from(interface.0)].port
}

fn interfaces(node: &Node, filter: &TopologyFilter) -> Result<BTreeSet<InterfaceId>> {
    let absent = |what: &str, name: &str, leaf: &str| {
        Error::missing(format_args!("the node has no {what} \"{name}\"")).at(leaf)
    };
    let named = |name: &String, leaf| {
        let found = node.interfaces.iter().position(|own| own.name == *name);
        let found = found.ok_or_else(|| absent("interface", name, leaf))?;
        Ok::<_, Error>(InterfaceId(found as u16))
    };
    let mut chosen = BTreeSet::new();
    if filter.interface.is_empty() && filter.port.is_empty() {
        chosen.extend(every_interface(node));
    }
    for name in &filter.interface {
        chosen.insert(named(name, "interface")?);
    }
    for name in &filter.port {
        let port = node.ports.iter().position(|port| port.name == *name);
        let port = PortId(port.ok_or_else(|| absent("port", name, "port"))? as u8);
        chosen.extend(every_interface(node).filter(|&own| port_of(node, own) == port));
    }
    for name in &filter.exclude_interface {
        chosen.remove(&named(name, "exclude-interface")?);
    }
    if chosen.is_empty() {
        return Err(Error::invalid("it leaves no interface"));
    }
    Ok(chosen)
}

/// The ports that one slice is on.
#[derive(Default)]
pub struct Membership {
    /// The slice's ports, each with the per-hop behaviour (PHB) that it has there.
    pub phbs: BTreeMap<PortId, Option<u32>>,
    /// Its interfaces, each with the selector that overrides the defaults there. It is empty for
    /// a slice without member topologies, which is everywhere.
    pub overrides: BTreeMap<InterfaceId, Option<u32>>,
}

impl Membership {
    pub fn of(
        node: &Node,
        policy: &SlicePolicy,
        topologies: &Topologies<'_>,
        behaviours: &Behaviours<'_>,
    ) -> Result<Self> {
        let default = behaviours.refer("phb", policy.phb)?;
        let mut own = Self::default();
        for member in (policy.member_topologies.iter()).flat_map(|all| &all.member_topology) {
            let list = "member-topologies/member-topology";
            (behaviours.refer("phb-override", member.phb_override))
                .and_then(|_| own.join(node, policy, member, topologies))
                .map_err(|e| e.at_entry(list, "topology-filter", member.topology_filter()))?;
        }
        if own.overrides.is_empty() {
            own.phbs = (0..node.ports.len() as u8)
                .map(|at| (PortId(at), None))
                .collect();
        }
        (own.phbs.values_mut()).for_each(|phb| *phb = phb.or(default));
        Ok(own)
    }

    fn join(
        &mut self,
        node: &Node,
        policy: &SlicePolicy,
        member: &MemberTopology,
        topologies: &Topologies<'_>,
    ) -> Result<()> {
        let name = member.topology_filter();
        let interfaces = topologies.0.get(name).ok_or_else(|| {
            let cause = format!("kedge:topology-filters has no filter \"{name}\"");
            Error::missing(cause).at("topology-filter")
        })?;
        let selector = member.slice_selector_override;
        if let Some(index) = selector
            && !selectors::all(policy)
                .iter()
                .any(|own| own.index() == index)
        {
            let cause = format!("the slice has no selector with the index {index}");
            return Err(Error::missing(cause).at("slice-selector-override"));
        }
        let clash = |place: String| {
            Error::invalid(format_args!(
                "another member topology has another override on {place}"
            ))
        };
        for &interface in interfaces {
            let port = port_of(node, interface);
            if !agree(self.overrides.entry(interface).or_default(), selector) {
                let name = &node.interfaces[usize::from(interface.0)].name;
                return Err(clash(format!("interface {name}")).at("slice-selector-override"));
            }
            if !agree(self.phbs.entry(port).or_default(), member.phb_override) {
                let name = &node.ports[usize::from(port.0)].name;
                return Err(clash(format!("port {name}")).at("phb-override"));
            }
        }
        Ok(())
    }
}

/// Lets an override win over none, and says whether there is still only one.
fn agree(held: &mut Option<u32>, given: Option<u32>) -> bool {
    given.is_none_or(|given| *held.get_or_insert(given) == given)
}
