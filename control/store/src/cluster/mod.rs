//! Nodes that share their state through etcd. docs/clustering.md has the design.
//!
//! Under the cluster's prefix there are these keys:
//!
//! | key | holds |
//! |---|---|
//! | `format` | the version of the records |
//! | `live/member/NODE` | a [`Member`], under the node's lease |
//! | `live/active/DPN` | the name of the DPN's active node, under its lease |
//! | `live/turn/NODE` | nothing; the oldest may write to the shared log |
//! | `live/mail/NODE` | the node's latest [`Mail`] |
//! | `live/head/LOG` | where the log starts; the key's version is its last entry's number |
//! | `log/LOG/ENTRY/PART` | a part of a group of writes |

mod address;
mod etcd;
mod log;
mod session;

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use pipeline_spec::{Mac, Node, Role, Usage};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

pub use self::address::Floating;
use self::etcd::Endpoints;
use self::session::Link;
use crate::{Backing, Shared, StoreError};

/// What the `[cluster]` section sets.
#[derive(Clone, Debug)]
pub struct Settings {
    pub etcd: Vec<String>,
    /// The authority, the certificate and the key, in PEM.
    pub tls: Option<(PathBuf, Option<(PathBuf, PathBuf)>)>,
    pub prefix: String,
    pub node: String,
    /// Nodes with the same one stand by for each other.
    pub dpn: String,
    pub groups: Vec<String>,
    pub lease: Duration,
    /// The most that the records may take together.
    pub max_bytes: usize,
    /// Whether to compact etcd's history, which is that of its other users too.
    pub compacts: bool,
    /// The kernel's interface that the active node puts its PFCP addresses on.
    pub pfcp_interface: Option<String>,
}

/// A node as the others know it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub node: String,
    pub dpn: Arc<str>,
    pub groups: Vec<String>,
    pub role: Role,
    pub addresses: Vec<IpNet>,
    pub macs: Vec<Mac>,
    pub sessions: u64,
    #[serde(skip)]
    pub is_active: bool,
}

impl Member {
    /// Its address in the subnet of `peer`, or else its first one of that family.
    pub fn address_towards(&self, peer: Option<IpAddr>) -> Option<IpAddr> {
        let all = || self.addresses.iter();
        let on_link = all().find(|own| peer.is_some_and(|peer| own.contains(&peer)));
        let is_alike =
            |own: &&IpNet| peer.is_none_or(|peer| peer.is_ipv4() == own.addr().is_ipv4());
        on_link.or_else(|| all().find(is_alike)).map(IpNet::addr)
    }
}

/// Every node gets all of it, after the changes that were stored before it was sent.
#[derive(Serialize, Deserialize)]
pub enum Mail {
    /// For a DPN's active node: whether these contexts are in force, and these readings.
    Question {
        number: u64,
        from: String,
        dpn: Arc<str>,
        contexts: Vec<u64>,
        monitors: Vec<u64>,
    },
    Answer {
        number: u64,
        to: String,
        dpn: Arc<str>,
        /// A context that is not in force, with the error's type, path and cause.
        refusal: Option<(u64, i32, String, String)>,
        usage: Vec<(u64, [Usage; 2])>,
        readings: Vec<(u64, ByteBuf)>,
    },
    Notice {
        tenant: Option<String>,
        client: Option<String>,
        audience: Option<Vec<String>>,
        notification: ByteBuf,
    },
}

/// The texts that TLS to etcd needs.
pub struct Pem {
    pub authority: String,
    /// The node's certificate and its key.
    pub identity: Option<(String, String)>,
}

/// A cluster that the node is about to join.
pub struct Cluster {
    pub settings: Settings,
    endpoints: Endpoints,
}

impl Cluster {
    /// `pem` has what the files of [`Settings::tls`] hold.
    pub fn new(settings: Settings, pem: Option<Pem>) -> Self {
        let endpoints = Endpoints::new(&settings, pem);
        Self {
            settings,
            endpoints,
        }
    }

    /// Returns once the node is registered and the shelf has the cluster's state.
    pub fn join(self, node: &Node) -> Result<Backing, StoreError> {
        let on_links = node.interfaces.iter().flat_map(|link| &link.addresses);
        let loopbacks = node
            .loopbacks
            .iter()
            .copied()
            .map(<IpNet as From<IpAddr>>::from);
        let member = Member {
            node: self.settings.node.clone(),
            dpn: self.settings.dpn[..].into(),
            groups: self.settings.groups.clone(),
            role: node.role,
            addresses: on_links.copied().chain(loopbacks).collect(),
            macs: node.ports.iter().map(|port| port.mac).collect(),
            sessions: 0,
            is_active: false,
        };
        let failed =
            |cause| StoreError::Other(format!("cannot start the cluster's thread: {cause}"));
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        let runtime = runtime.map_err(failed)?;
        let shelf = Shared::default();
        let (orders, received) = tokio::sync::mpsc::unbounded_channel();
        let mut link = Link::new(self.settings, self.endpoints, member, shelf.clone());
        let session = runtime.block_on(link.join())?;
        let thread = std::thread::Builder::new().name("kedge-cluster".into());
        let thread = thread.spawn(move || runtime.block_on(link.run(session, received)));
        Ok(Backing {
            shelf,
            orders: Arc::new(move |order| drop(orders.send(order))),
            thread: thread.map_err(failed)?,
        })
    }
}
