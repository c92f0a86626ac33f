//! Routes, labels and each interface's place among the routing instances.

use std::net::IpAddr;
use std::sync::Arc;

use pipeline_spec::{InstanceId, InterfaceId, TableId};
use smallvec::SmallVec;

use super::endpoints::Endpoint;
use super::neighbors::Neighbor;
use crate::prefix_map::PrefixMap;
use crate::wire::ip;

/// A copy shares the routes, so it is cheap.
#[derive(Clone)]
pub struct Network {
    /// The routing instance and the rule table of each interface, by its id.
    pub bindings: Arc<[Binding]>,
    /// A bit for each port that has an interface with a rule table.
    pub filtered_ports: u32,
    /// The routes of each instance, by its id.
    pub instances: Box<[Option<PrefixMap<Route>>]>,
    /// For each of the node's addresses, the instances that have it, or none if all do.
    pub homes: Arc<[SmallVec<[InstanceId; 4]>]>,
    /// The label table, sorted by label.
    pub labels: Arc<[Label]>,
    /// How many routes and labels were given, which is held to a limit.
    pub route_count: usize,
}

#[derive(Clone, Copy, Default)]
pub struct Binding {
    pub instance: InstanceId,
    pub filter: Option<TableId>,
}

pub enum Route {
    Via {
        hops: Hops,
        transit: bool,
    },
    /// An address of the node.
    Local,
    /// An address that is never forwarded to.
    Martian,
}

pub type Hops = SmallVec<[Hop; 1]>;

#[derive(Clone)]
pub struct Hop {
    pub interface: InterfaceId,
    /// `None` means that the destination itself is on the link.
    pub neighbor: Option<Arc<Neighbor>>,
}

pub struct Label {
    pub label: u32,
    pub push: Box<[u32]>,
    pub hop: Option<Hop>,
}

impl Network {
    #[inline(always)]
    pub fn binding(&self, interface: InterfaceId) -> Binding {
        self.bindings[usize::from(interface.0)]
    }

    #[inline(always)]
    pub fn route(&self, instance: InstanceId, v6: bool, address: u128) -> Option<&Route> {
        self.routes(instance)?.get(v6, address)
    }

    #[inline(always)]
    pub fn routes(&self, instance: InstanceId) -> Option<&PrefixMap<Route>> {
        self.instances.get(usize::from(instance.0))?.as_ref()
    }

    /// Returns the next hops towards `address`, or none if no route leads there.
    pub fn hops(&self, instance: InstanceId, address: IpAddr) -> &[Hop] {
        match self.route(instance, address.is_ipv6(), ip::bits(address)) {
            Some(Route::Via { hops, .. }) => hops,
            _ => &[],
        }
    }

    #[inline(always)]
    pub fn is_in(&self, endpoint: Endpoint, instance: InstanceId) -> bool {
        // With one instance there is no list at all.
        self.homes
            .get(usize::from(endpoint.0))
            .is_none_or(|homes| homes.is_empty() || homes.contains(&instance))
    }

    pub fn label(&self, label: u32) -> Option<&Label> {
        let position = self
            .labels
            .binary_search_by_key(&label, |entry| entry.label)
            .ok()?;
        Some(&self.labels[position])
    }
}
