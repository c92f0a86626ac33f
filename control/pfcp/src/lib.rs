//! The PFCP front end (TS 29.244): the user plane function of N4, Sxa and Sxb.
//!
//! It does no I/O and reads no clock. Datagrams go in with the time, a session's rules are
//! compiled to a [`pipeline_spec::Session`], and what is to be sent waits to be taken.

#![forbid(unsafe_code)]

mod associations;
mod choose;
mod compile;
mod dispatch;
mod fault;
mod flow;
mod install;
mod kernel;
pub mod limits;
mod networks;
mod replies;
mod reports;
mod requests;
mod rules;
mod sessions;
mod settings;
mod status;
mod stored;
mod treatments;
mod usage;
mod watch;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use kedge_core::Claims;
use kedge_core::slicing::Reservations;
use kedge_core::store::Journal;
use kedge_core::trees::Compiled;
use kedge_model::proto::DataTrees;
use pipeline_spec::{Node, Pipeline, SessionId, Time};
use serde::{Deserialize, Serialize};

use self::associations::{Association, PeerId};
use self::choose::Cursors;
pub use self::flow::parse as parse_flow_description;
use self::networks::Uses;
use self::replies::Replies;
use self::sessions::Session;
pub use self::settings::{NodeId, Pool, Settings, SliceMapping};
use self::status::{Count, Counts};
use self::stored::Storing;
pub use self::stored::{Record, Standing};
use self::treatments::Treatments;

/// Sets the ids of PFCP's sessions apart from those of FPC's, which count from one.
const OWN: u64 = 1 << 63;

/// The node's own identifier of a session.
type Seid = u64;

fn session_id(seid: Seid) -> SessionId {
    SessionId(OWN | seid)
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

/// What PFCP shares with the other front ends.
pub struct Plane<'a> {
    pub now: Time,
    pub node: &'a Node,
    pub pipeline: &'a mut dyn Pipeline,
    pub trees: &'a DataTrees,
    pub compiled: &'a Compiled,
    pub ledger: &'a mut Reservations,
    /// Has what FPC's contexts state, also those that the data plane does not have.
    pub claims: &'a Claims,
    pub journal: &'a mut Journal,
}

pub struct Pfcp {
    settings: Settings,
    /// The addresses at which the kernel receives GTP-U for the node.
    kernel_tunnels: Vec<SocketAddr>,
    /// The Recovery Time Stamp.
    started: u32,
    associations: BTreeMap<PeerId, Association>,
    last_peer: PeerId,
    sessions: BTreeMap<Seid, Box<Session>>,
    last_seid: Seid,
    /// When each session is next looked at.
    timers: BTreeSet<(Time, Seid)>,
    /// No association has anything to do before this.
    next_request: Time,
    waiting_bytes: usize,
    cursors: Cursors,
    treatments: Treatments,
    uses: Uses,
    replies: Replies,
    counts: Counts,
    outbox: Vec<Datagram>,
    storing: Storing,
}

impl Pfcp {
    pub fn new(now: Time, settings: Settings, kernel_tunnels: Vec<SocketAddr>) -> Self {
        let started = wire::timestamp(now);
        Self {
            cursors: Cursors::new(started, &settings),
            settings,
            kernel_tunnels,
            started,
            associations: BTreeMap::new(),
            last_peer: 0,
            sessions: BTreeMap::new(),
            // A SEID from before a restart then names no session.
            last_seid: u64::from(started & 0xfffff | 0x100000) << 32,
            timers: BTreeSet::new(),
            next_request: Time(u64::MAX),
            waiting_bytes: 0,
            treatments: Treatments::default(),
            uses: Uses::default(),
            replies: Replies::default(),
            counts: Counts::default(),
            outbox: Vec::new(),
            storing: Storing::default(),
        }
    }

    /// When [`advance`](Self::advance) next has work.
    pub fn deadline(&self) -> Option<Time> {
        let standing = self.storing.standing;
        let session = self
            .timers
            .first()
            .filter(|_| standing == Standing::Serving);
        let has_peers = !self.associations.is_empty() && standing != Standing::Silent;
        let session = session.map(|&(at, _)| at).into_iter();
        session.chain(has_peers.then_some(self.next_request)).min()
    }

    pub fn advance(&mut self, plane: &mut Plane) {
        if self.storing.standing == Standing::Serving {
            self.poll_sessions(plane);
        }
        if self.storing.standing != Standing::Silent {
            self.send_requests(plane.now);
        }
        self.replies.expire(plane.now);
    }

    /// They may be sent once the pipeline has settled.
    pub fn take_datagrams(&mut self) -> Vec<Datagram> {
        std::mem::take(&mut self.outbox)
    }
}
