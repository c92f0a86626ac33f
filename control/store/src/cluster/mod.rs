//! Nodes that share their records through etcd. docs/clustering.md has the design.
//!
//! Under the cluster's prefix there are these keys:
//!
//! | key | holds |
//! |---|---|
//! | `format` | the version of the records |
//! | `live/member/NODE` | a [`Member`], under the node's lease |
//! | `live/active/DPN` | the name of the DPN's active node, under its lease |
//! | `live/turn/NODE` | nothing; the oldest of these keys is the lock on the shared log |
//! | `live/mail/NODE` | the node's latest broadcast |
//! | `live/handover/ID/DPN` | a message from a former active node to the present one |
//! | `live/head/LOG` | where the log starts; the key's version is its last entry's number |
//! | `log/LOG/ENTRY/PART` | a part of a group of writes |
//! | `handed/NODE` | the id of the node's latest handover |

mod connection;
mod etcd;
mod handover;
mod liveness;
mod lock;
mod log;
mod logs;
mod membership;
mod session;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use self::handover::HandoverId;
pub use self::membership::{Details, Member, Registration};
use self::session::Session;
use crate::replica::SharedReplica;
use crate::{Schema, Store, StoreError};

#[derive(Clone, Debug)]
pub struct Settings {
    pub etcd: Vec<String>,
    pub tls: Option<Tls>,
    pub prefix: String,
    pub node: String,
    /// Nodes with the same DPN stand by for each other.
    pub dpn: String,
    pub lease: Duration,
    /// The most that the records may take together.
    pub max_bytes: usize,
    /// Whether to compact etcd's history, which is that of its other users too.
    pub compacts: bool,
    /// Where the other nodes watch this one's process. With an unspecified address, the node takes
    /// the one from which it reaches etcd.
    pub liveness: Option<SocketAddr>,
}

/// The texts of PEM files.
#[derive(Clone, Debug)]
pub struct Tls {
    pub ca: String,
    /// The node's certificate and key.
    pub identity: Option<(String, String)>,
}

/// Returns once the node is registered and has the cluster's records.
pub fn join(
    settings: Settings,
    schema: Schema,
    registration: Registration,
) -> Result<Store, StoreError> {
    let failed = |cause| StoreError::Other(format!("cannot start the cluster's thread: {cause}"));
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().build().map_err(failed)?;
    let replica = SharedReplica::default();
    let (commands, received) = tokio::sync::mpsc::unbounded_channel();
    let mut session = Session::new(settings, schema, registration, replica.clone());
    let connection = runtime.block_on(session.join())?;
    let thread = std::thread::Builder::new().name("kedge-cluster".into());
    let thread = thread.spawn(move || runtime.block_on(session.run(connection, received)));
    Ok(Store {
        replica,
        commands: Arc::new(move |command| drop(commands.send(command))),
        thread: thread.map_err(failed)?,
    })
}
