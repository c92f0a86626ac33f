//! The PFCP front end (TS 29.244): the user plane function of N4, Sxa and Sxb.
//!
//! It does no I/O and reads no clock. Datagrams go in with the time, a session's rules are
//! compiled to a [`pipeline_spec::Session`], and what is to be sent waits to be taken.

#![forbid(unsafe_code)]

mod choose;
mod compile;
mod counts;
mod flow;
mod heartbeat;
mod kernel;
pub mod limits;
mod networks;
mod peers;
mod policies;
mod replies;
mod requests;
mod rules;
mod service;
mod sessions;
mod settings;
mod usage;
mod wire;

use std::net::SocketAddr;

use kedge_core::{Core, Protocol};
use pipeline_spec::{SessionId, Time};
use serde::{Deserialize, Serialize};

pub use self::flow::parse as parse_flow_description;
pub use self::heartbeat::HeartbeatResponder;
pub use self::service::{Pfcp, Record};
pub use self::settings::{NodeId, Pool, Settings, SliceMapping};

/// The node's own identifier of a session.
type Seid = u64;

fn session_id(seid: Seid) -> SessionId {
    Protocol::Pfcp.session(seid)
}

/// `None` for a session of another protocol.
fn seid_of(id: SessionId) -> Option<Seid> {
    let (protocol, seid) = Protocol::of(id);
    (protocol == Protocol::Pfcp).then_some(seid)
}

/// A UDP datagram, received or to be sent. At local port 2152 it is GTP-U.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub path: Path,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Path {
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

/// Datagrams that have waited for the control thread.
#[derive(Default)]
pub struct Batch {
    /// Each comes with whether a [`HeartbeatResponder`] has answered it.
    pub datagrams: Vec<(Datagram, bool)>,
    /// How many others found no room to wait.
    pub dropped: usize,
}

/// The time, and the core that PFCP shares with FPC.
pub struct Plane<'a> {
    pub now: Time,
    pub core: &'a mut Core,
}
