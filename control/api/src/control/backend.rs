//! Where a node keeps its state, and how it describes itself and its records to the store.

use std::net::IpAddr;
use std::path::Path;

use kedge_core::cluster::Member;
use kedge_core::store::{FORMAT, Slot};
use kedge_store::cluster::{self, Registration};
use kedge_store::{Disk, Schema, Store, StoreError};
use pipeline_spec::Node;

use super::now;
use super::role::{Role, details_of};
use crate::Agent;
use crate::net::FloatingAddresses;

const SCHEMA: Schema = Schema {
    format: FORMAT,
    is_known: |kind| Slot::of_key((kind, 0, 0)).is_some(),
};

pub enum Backend {
    Disk(Disk),
    Cluster(Box<Cluster>),
}

/// What the `[cluster]` section sets.
#[derive(Clone, Debug)]
pub struct Cluster {
    pub store: cluster::Settings,
    pub groups: Vec<String>,
    /// The kernel's interface that the active node puts its PFCP addresses on.
    pub pfcp_interface: Option<String>,
}

pub fn open_disk(folder: &Path) -> Result<Disk, StoreError> {
    Disk::open(folder, SCHEMA)
}

impl Backend {
    pub(super) fn max_bytes(&self) -> Option<usize> {
        match self {
            Self::Disk(_) => None,
            Self::Cluster(cluster) => Some(cluster.store.max_bytes),
        }
    }

    /// `pfcp` are the addresses of the agent's PFCP sockets.
    pub(super) fn start(
        self,
        agent: &mut Agent,
        pfcp: Vec<IpAddr>,
    ) -> Result<(Store, Role), StoreError> {
        let cluster = match self {
            Self::Disk(disk) => return Ok((disk.start()?, Role::default())),
            Self::Cluster(cluster) => cluster,
        };
        let settings = &cluster.store;
        agent.set_active(false);
        agent.join(now(), settings.node.clone(), settings.dpn[..].into());
        let (store, member) = cluster.join(agent.node())?;
        let addresses = cluster.pfcp_interface.as_ref().map(|name| {
            let bad = |cause| StoreError::Other(format!("`pfcp_interface` {name}: {cause}"));
            FloatingAddresses::start(name, pfcp, settings.lease).map_err(bad)
        });
        Ok((
            store,
            Role::in_cluster(member, settings.lease, addresses.transpose()?),
        ))
    }
}

impl Cluster {
    /// Returns once the node is registered and has the cluster's records.
    fn join(&self, node: &Node) -> Result<(Store, Member), StoreError> {
        let on_links = node.interfaces.iter().flat_map(|link| &link.addresses);
        let loopbacks = node.loopbacks.iter().map(|&address| address.into());
        let member = Member {
            node: self.store.node.clone(),
            dpn: self.store.dpn[..].into(),
            groups: self.groups.clone(),
            role: node.role,
            addresses: on_links.copied().chain(loopbacks).collect(),
            macs: node.ports.iter().map(|port| port.mac).collect(),
            sessions: 0,
            pfcp_sessions: 0,
            is_active: false,
        };
        let registration = Registration {
            details: details_of(&member),
            must_match: (&["role", "addresses"], "another role or other addresses"),
        };
        let store = cluster::join(self.store.clone(), SCHEMA, registration)?;
        Ok((store, member))
    }
}

/// Gives `None` for a member whose details cannot be read.
pub fn member_of(member: cluster::Member) -> Option<Member> {
    let is_active = member.is_active;
    let member = serde_json::from_value(serde_json::to_value(member).ok()?).ok()?;
    Some(Member {
        is_active,
        ..member
    })
}
