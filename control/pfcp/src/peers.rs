//! The control planes that have an association with the node.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use pipeline_spec::Time;

use super::requests::Requests;
use super::sessions::Session;
use super::wire::{Group, IeType, MsgType, Writer};
use super::{NodeId, Path, Seid, limits};
use crate::wire::fault::{Cause, Fault, Result};

pub type PeerId = u32;

pub struct Association {
    pub node_id: NodeId,
    /// The path that its setup came by, which the node's requests take too.
    pub path: Path,
    /// Its Alternative SMF IP Addresses.
    pub others: Vec<IpAddr>,
    pub recovery_time_stamp: u32,
    /// How often it has been set up again without a restart.
    pub generation: u32,
    pub sessions: usize,
    pub requests: Requests,
}

impl Association {
    pub fn has(&self, address: IpAddr) -> bool {
        self.path.remote.ip() == address
            || self.node_id == NodeId::Address(address)
            || self.others.contains(&address)
    }
}

#[derive(Default)]
pub struct Peers {
    pub associations: BTreeMap<PeerId, Association>,
    pub last_id: PeerId,
    /// No association has a request to send before this.
    pub due: Time,
}

impl Peers {
    pub fn has_address(&self, address: IpAddr) -> bool {
        self.associations.values().any(|own| own.has(address))
    }

    /// Whether a datagram from `address` is this peer's. Its port may vary, but not to that of
    /// another peer on the same host.
    pub fn is_at(&self, peer: PeerId, address: SocketAddr) -> bool {
        let is_exact = |own: &Association| own.path.remote == address;
        self.associations.get(&peer).is_some_and(|own| {
            is_exact(own) || own.has(address.ip()) && !self.associations.values().any(is_exact)
        })
    }

    /// The peers that a datagram from `address` may be from.
    pub fn at(&self, address: SocketAddr) -> impl Iterator<Item = PeerId> {
        let all = self.associations.keys().copied();
        all.filter(move |&peer| self.is_at(peer, address))
    }

    pub fn named(&self, node_id: &NodeId) -> Option<PeerId> {
        let mut all = self.associations.iter();
        all.find_map(|(&peer, own)| (own.node_id == *node_id).then_some(peer))
    }

    /// The association that a request names, if the request comes from there.
    pub fn sender(&self, path: Path, request: Group) -> Result<PeerId> {
        let node_id = request.need(IeType::NodeId)?.node_id()?;
        let peer = (self.named(&node_id)).filter(|&own| self.is_at(own, path.remote));
        peer.ok_or_else(|| {
            let why = format!("{node_id} has no association from this address");
            Fault::new(Cause::NoEstablishedPfcpAssociation, why)
        })
    }

    /// A peer's requests, for a change that may give it something to send.
    pub fn requests(&mut self, peer: PeerId) -> Option<&mut Requests> {
        self.due = Time(0);
        (self.associations.get_mut(&peer)).map(|own| &mut own.requests)
    }

    /// Queues a report other than of usage, and says whether there was room for it. `session` is
    /// the node's SEID and the peer's.
    pub fn report(&mut self, peer: PeerId, session: Option<(Seid, u64)>, ies: &Writer) -> bool {
        let kind = session.map_or(MsgType::NodeReportRequest, |_| {
            MsgType::SessionReportRequest
        });
        let all = self.associations.values();
        let waiting: usize = all.map(|own| own.requests.waiting_bytes).sum();
        let requests = (self.requests(peer)).filter(|_| waiting < limits::WAITING_BYTES);
        requests.map(|own| own.push(kind, session, ies)).is_some()
    }

    /// Puts a session in line if it has usage to report.
    pub fn note_usage(&mut self, session: &Session) {
        if session.has_usage_to_report()
            && let Some(requests) = self.requests(session.peer)
        {
            requests.reporting.insert(session.seid);
        }
    }

    /// Stops sending a session's usage report. It stays in the session's ledger.
    pub fn recall_usage(&mut self, session: &Session) {
        if let Some(requests) = self.requests(session.peer) {
            requests.reporting.remove(&session.seid);
            requests.retain_usage(|seid, _| seid != session.seid);
        }
    }

    /// Adds to the count of a peer's sessions, or takes from it.
    pub fn count_sessions(&mut self, peer: PeerId, change: isize) {
        let association = self.associations.entry(peer);
        association.and_modify(|own| own.sessions = own.sessions.saturating_add_signed(change));
    }
}
