//! What the names in the trees refer to.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::IpAddr;

use foldhash::HashMap;
use kedge_model::proto::DataTrees;
use kedge_model::{Error, Result, proto};
use pipeline_spec::{InstanceId, InterfaceId, Node, SliceId};

use super::{ROUTING, Within, find_instance, parse};

/// The node's interfaces by name.
pub struct Interfaces<'a>(HashMap<&'a str, InterfaceId>);

impl<'a> Interfaces<'a> {
    pub fn of(node: &'a Node) -> Self {
        let names = node.interfaces.iter().map(|link| link.name.as_str());
        Self(names.zip((0..).map(InterfaceId)).collect())
    }

    pub fn find(&self, name: &str) -> Result<InterfaceId> {
        (self.0.get(name).copied()).ok_or_else(|| dangling("interface", name, false))
    }
}

/// The error for a reference to nothing. If that `existed`, this request is deleting it.
pub fn dangling(kind: &str, name: impl Display, existed: bool) -> Error {
    if existed {
        Error::in_use(format_args!(
            "the {kind} '{name}' is in use here, so it cannot be deleted"
        ))
    } else {
        Error::missing(format_args!("there is no {kind} '{name}'"))
    }
}

pub struct Scope<'a> {
    pub node: &'a Node,
    pub interfaces: Interfaces<'a>,
    pub before: &'a DataTrees,
    instances: &'a BTreeMap<String, InstanceId>,
    /// Each interface's instance, if one lists it.
    homes: Vec<Option<(InstanceId, &'a str)>>,
    slice: &'a dyn Fn(u32) -> Option<SliceId>,
}

impl<'a> Scope<'a> {
    pub fn new(
        node: &'a Node,
        tree: &'a proto::Routing,
        instances: &'a BTreeMap<String, InstanceId>,
        before: &'a DataTrees,
        slice: &'a dyn Fn(u32) -> Option<SliceId>,
    ) -> Result<Self> {
        let mut scope = Self {
            node,
            interfaces: Interfaces::of(node),
            before,
            instances,
            homes: vec![None; node.interfaces.len()],
            slice,
        };
        for instance in &tree.instance {
            (scope.adopt_interfaces(instance).within("interface"))
                .within_named("instance", instance.name())
                .within(ROUTING)?;
        }
        Ok(scope)
    }

    /// The configuration file's routes are in the default instance, so the interfaces that they
    /// leave by must stay there.
    pub fn check_configured_routes(&self) -> Result<()> {
        let away = |link: InterfaceId| {
            let home = self.homes[usize::from(link.0)];
            home.filter(|home| home.0 != InstanceId::DEFAULT)
                .map(|home| (link, home.1))
        };
        for route in &self.node.routes {
            for gateway in &route.gateways {
                let links: Vec<_> = match (gateway.interface, gateway.address) {
                    (None, Some(address)) => self.on_link(address).collect(),
                    (named, _) => named.into_iter().collect(),
                };
                let moved: Option<Vec<_>> = links.into_iter().map(away).collect();
                if let Some(&(link, instance)) = moved.iter().flatten().next() {
                    let name = &self.node.interfaces[usize::from(link.0)].name;
                    let cause = format!(
                        "the configuration file's route to {} leaves by '{name}', so move that \
                         route into this instance first",
                        route.prefix
                    );
                    let error = Error::in_use(cause).at("interface");
                    return Err(error.at_entry("instance", "name", instance).at(ROUTING));
                }
            }
        }
        Ok(())
    }

    fn adopt_interfaces(&mut self, instance: &'a proto::RoutingInstance) -> Result<()> {
        let home = (self.instance(instance.name())?, instance.name());
        for name in &instance.interface {
            let position = usize::from(self.interfaces.find(name)?.0);
            if let Some((_, other)) = self.homes[position].replace(home) {
                return Err(Error::invalid(format_args!(
                    "the interface '{name}' is also in the instance '{other}'"
                )));
            }
        }
        Ok(())
    }

    pub fn instance(&self, name: &str) -> Result<InstanceId> {
        find_instance(self.instances, name).ok_or_else(|| {
            let mut earlier = self.before.routing.iter().flat_map(|tree| &tree.instance);
            dangling(
                "routing instance",
                name,
                earlier.any(|old| old.name() == name),
            )
        })
    }

    pub fn slice(&self, nrp_id: u32) -> Result<SliceId> {
        (self.slice)(nrp_id).ok_or_else(|| {
            let lists = self
                .before
                .network_slicing
                .iter()
                .flat_map(|tree| &tree.slice_policies);
            let mut earlier = lists.flat_map(|list| &list.slice_policy);
            dangling(
                "slice with the nrp-id",
                nrp_id,
                earlier.any(|old| old.nrp_id == Some(nrp_id)),
            )
        })
    }

    pub fn home(&self, interface: InterfaceId) -> InstanceId {
        self.homes[usize::from(interface.0)].map_or(InstanceId::DEFAULT, |home| home.0)
    }

    /// Finds an interface that must be in `instance`.
    pub fn interface_in(&self, instance: InstanceId, name: &str) -> Result<InterfaceId> {
        let interface = self.interfaces.find(name)?;
        if self.home(interface) != instance {
            return Err(Error::invalid(format_args!(
                "the interface '{name}' is not in this routing instance"
            )));
        }
        Ok(interface)
    }

    /// The interfaces that have `address` on a subnet.
    pub fn on_link(&self, address: IpAddr) -> impl Iterator<Item = InterfaceId> {
        let all = (0..).map(InterfaceId).zip(&self.node.interfaces);
        all.filter(move |(_, link)| link.addresses.iter().any(|net| net.contains(&address)))
            .map(|(id, _)| id)
    }
}

/// Reads the address of another node.
pub fn peer_address(text: &str, leaf: &str) -> Result<IpAddr> {
    let address: IpAddr = parse(text, leaf)?;
    if address.is_unspecified() || address.is_multicast() || address.is_loopback() {
        return Err(
            Error::invalid(format_args!("{address} cannot be another node's address")).at(leaf),
        );
    }
    Ok(address)
}
