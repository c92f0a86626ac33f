//! What a context takes from the topology (§4.5).

use std::borrow::Cow;
use std::net::IpAddr;

use kedge_core::cluster::Member;
use kedge_model::proto::{Context, DataPlaneRole, DpnGroup, DpnGroupPeer, Tenant};
use kedge_model::{Error, Id, Key, Kind, Result, parsed};
use pipeline_spec::{Mac, Role};

use super::Compiler;

/// This node's DPN id in a tenant that gives it none.
const LOCAL_DPN: &str = "local";

/// A node's place in its cluster.
pub struct Site {
    pub node: String,
    pub dpn: Id,
    pub roster: Vec<Member>,
}

impl Site {
    /// Whether this is the MAC address of another node of this node's DPN.
    pub fn is_standby(&self, mac: Mac) -> bool {
        let mut partners = self.roster.iter().filter(|own| own.dpn == self.dpn);
        partners.any(|own| own.node != self.node && own.macs.contains(&mac))
    }

    pub fn active(&self, dpn: &str) -> Option<&Member> {
        self.roster
            .iter()
            .find(|own| own.is_active && *own.dpn == *dpn)
    }
}

impl Compiler<'_> {
    /// The DPNs that have a parent context in a cluster: those that it lists, or else its home.
    pub fn dpns_of(&self, key: &Key, parent: &Context) -> Vec<Id> {
        let mut dpns = Vec::from_iter(parent.dpns.iter().map(|own| Id::from(own.dpn_id())));
        if let (true, Some(site)) = (dpns.is_empty(), self.site) {
            let home = self.state.record(key).and_then(|own| self.state.home(own));
            dpns.push(home.unwrap_or(&site.dpn).clone());
        }
        dpns
    }

    pub(super) fn is_here(&self, key: &Key, parent: &Context) -> bool {
        (self.site).is_none_or(|site| self.dpns_of(key, parent).contains(&site.dpn))
    }

    /// The context without the entries of its `dpns` list that are for other DPNs.
    pub(super) fn localized<'c>(&self, context: &'c Context) -> Cow<'c, Context> {
        let mut context = Cow::Borrowed(context);
        if let Some(site) = self.site
            && context.dpns.iter().any(|own| *own.dpn_id() != *site.dpn)
        {
            (context.to_mut().dpns).retain(|own| *own.dpn_id() == *site.dpn);
        }
        context
    }

    /// This node's DPN id: the one in `[cluster]`, or else the tenant's `dpn-id`, or else the
    /// tenant's only DPN.
    pub fn local_dpn(&self, tenant: &Id) -> String {
        if let Some(site) = self.site {
            return site.dpn.to_string();
        }
        let own: Option<Tenant> = self.state.get(&Key::of_tenant(tenant));
        let stated = own.and_then(|own| own.fpc_topology?.dpn_id);
        let mut listed = self.state.members(tenant, Kind::Dpn);
        stated.unwrap_or_else(|| match (listed.next(), listed.next()) {
            (Some(only), None) => only.id.to_string(),
            _ => LOCAL_DPN.into(),
        })
    }

    pub fn check_dpn(&self, tenant: &Id, dpn: &str) -> Result<()> {
        match self.local_dpn(tenant) {
            local if local == dpn => Ok(()),
            _ if self.site.is_some_and(|site| site.active(dpn).is_some()) => Ok(()),
            _ if self.site.is_some() => Err(Error::missing(format_args!(
                "DPN '{dpn}' has no active node in the cluster"
            ))),
            local => Err(Error::unsupported(format_args!(
                "DPN '{dpn}' is not this node, whose dpn-id in fpc-topology is '{local}'"
            ))),
        }
    }

    pub fn dpn_group(&self, tenant: &Id, id: &str) -> Result<DpnGroup> {
        let (key, group) = self.state.follow::<DpnGroup>(tenant, id)?;
        match (group.data_plane_role(), self.node.role) {
            (DataPlaneRole::Access, Role::Anchor) | (DataPlaneRole::Anchor, Role::Access) => Err(
                Error::unsupported(format_args!("{key} has another role than this node")),
            ),
            _ => Ok(group),
        }
    }

    /// The node's address on the way to `remote`, or else its first one of that family.
    pub fn address_towards(&self, remote: Option<IpAddr>) -> Option<IpAddr> {
        let Some(remote) = remote else {
            return self.node.addresses().next();
        };
        let links = || self.node.interfaces.iter().flat_map(|link| &link.addresses);
        let on_link = |peer: IpAddr| links().find(|subnet| subnet.contains(&peer));
        let routes = self.node.routes.iter();
        let routes = routes.filter(|route| route.prefix.contains(&remote));
        let route = routes.max_by_key(|route| route.prefix.prefix_len());
        let gateway = route.and_then(|route| route.gateways.first()?.address);
        let nearest = on_link(remote).or_else(|| on_link(gateway?));
        let nearest = nearest.map(|subnet| subnet.addr()).into_iter();
        let mut candidates = nearest.chain(self.node.addresses());
        candidates.find(|address| address.is_ipv4() == remote.is_ipv4())
    }
}

/// The group's peer whose address is `remote`, or else its first peer.
pub fn group_peer(group: &DpnGroup, remote: Option<IpAddr>) -> Option<&DpnGroupPeer> {
    let peers = &group.dpn_group_peers;
    let is_there = |peer: &&DpnGroupPeer| parsed(&peer.remote_endpoint_address) == remote;
    let named = remote.and_then(|_| peers.iter().find(is_there));
    named.or(peers.first())
}
