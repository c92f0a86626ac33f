//! Associations and heartbeats (TS 29.244 §6.2.2, §6.2.6 to §6.2.8).

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use kedge_core::store::Class;
use pipeline_spec::Time;

use super::fault::{Cause, Fault, Result};
use super::requests::Requests;
use super::rules::Side;
use super::wire::{Field, Group, IeType, Message, MsgType, Writer};
use super::{Count, Datagram, NodeId, Path, Pfcp, Plane, limits};

pub type PeerId = u32;

/// UP Function Features (§8.2.25): DDND, FTUP; EMPU, QUOAC, FRRT; MNOP, BUNDL; VTIME, IP6PL.
const FEATURES: [u8; 4] = [0x12, 0x29, 0x50, 0x24];
/// In the third octet. It needs a pool.
const UEIP: u8 = 0x04;

pub struct Association {
    pub node_id: NodeId,
    /// Where its setup came from, and where our requests go.
    pub path: Path,
    /// Its Alternative SMF IP Addresses.
    pub others: Vec<IpAddr>,
    /// Its Recovery Time Stamp.
    pub started: u32,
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

/// Whether a datagram from `address` is this peer's. Its port may vary, but not to that of another
/// peer on the same host.
fn is_at(all: &BTreeMap<PeerId, Association>, peer: PeerId, address: SocketAddr) -> bool {
    let is_exact = |own: &Association| own.path.remote == address;
    let own = all.get(&peer);
    own.is_some_and(|own| is_exact(own) || own.has(address.ip()) && !all.values().any(is_exact))
}

impl Pfcp {
    pub(super) fn node_id(&self, path: Path) -> NodeId {
        let stated = self.settings.node_id.clone();
        stated.unwrap_or(NodeId::Address(path.local.ip()))
    }

    pub(super) fn stamp(&self, ies: &mut Writer) {
        ies.u32(IeType::RecoveryTimeStamp, self.started);
    }

    pub(super) fn is_peer(&self, address: IpAddr) -> bool {
        self.associations.values().any(|own| own.has(address))
    }

    pub(super) fn is_from(&self, peer: PeerId, path: Path) -> bool {
        is_at(&self.associations, peer, path.remote)
    }

    fn named(&self, node_id: &NodeId) -> Option<PeerId> {
        let mut all = self.associations.iter();
        all.find_map(|(&peer, own)| (own.node_id == *node_id).then_some(peer))
    }

    /// The association that a request names, if it comes from there.
    pub(super) fn sender(&self, path: Path, request: Group) -> Result<PeerId> {
        let node_id = request.need(IeType::NodeId)?.node_id()?;
        let peer = self.named(&node_id).filter(|&own| self.is_from(own, path));
        peer.ok_or_else(|| {
            let why = format_args!("{node_id} has no association from this address");
            Fault::new(Cause::NoEstablishedPfcpAssociation, why.to_string())
        })
    }

    pub(super) fn set_up(
        &mut self,
        plane: &mut Plane,
        path: Path,
        request: Group,
        reply: &mut Writer,
    ) -> Result<()> {
        let node_id = request.need(IeType::NodeId)?.node_id()?;
        let started = request.need(IeType::RecoveryTimeStamp)?.u32()?;
        let others = alternatives(request)?;
        let known = self.named(&node_id);
        let (mut generation, mut sessions, mut requests) = (0, 0, None);
        if let Some((peer, old)) = known.and_then(|id| Some((id, self.associations.get_mut(&id)?)))
        {
            // A control plane may move, but nobody takes over from one that still answers.
            if !old.has(path.remote.ip()) && old.requests.is_reachable {
                old.requests.next_heartbeat = plane.now;
                self.next_request = plane.now;
                let why = format!("{node_id} is associated from {}", old.path.remote);
                return Err(Fault::new(Cause::RequestRejected, why));
            }
            let retains = request.has(IeType::PfcpSessionRetentionInformation);
            if old.started != started && !retains {
                self.restarted(plane, peer, started);
            } else if retains {
                reply.ie(IeType::PfcpasRspFlags, &[1]);
            }
            if let Some(old) = self.associations.remove(&peer) {
                (generation, sessions) = (old.generation + u32::from(!retains), old.sessions);
                requests = Some(old.requests);
            }
        } else {
            self.make_room(plane)?;
            self.last_peer += 1;
        }
        tracing::info!("PFCP: associated with {node_id} at {}", path.remote);
        let mut requests = requests.unwrap_or_default();
        requests.start(plane.now + self.settings.heartbeat_interval);
        self.next_request = plane.now;
        let association = Association {
            node_id,
            path,
            others,
            started,
            generation,
            sessions,
            requests,
        };
        (self.associations).insert(known.unwrap_or(self.last_peer), association);
        mark(plane, known.unwrap_or(self.last_peer));
        if known.is_none() {
            self.forget_replies(self.last_peer);
        }

        let mut features = FEATURES;
        features[2] |= if self.settings.pools.is_empty() {
            0
        } else {
            UEIP
        };
        reply.accepted().ie(IeType::UpFunctionFeatures, &features);
        // A control plane of release 15 that chooses TEIDs itself takes the address from this.
        let addresses = self.tunnel_addresses(plane, Side::Access);
        if !addresses.is_empty() {
            reply.addressed(IeType::UserPlaneIpResourceInformation, &[], &addresses);
        }
        Ok(())
    }

    pub(super) fn update(
        &mut self,
        plane: &mut Plane,
        path: Path,
        request: Group,
        reply: &mut Writer,
    ) -> Result<()> {
        let (peer, others) = (self.sender(path, request)?, alternatives(request)?);
        if let Some(own) = self
            .associations
            .get_mut(&peer)
            .filter(|_| !others.is_empty())
        {
            own.others = others;
            mark(plane, peer);
        }
        reply.accepted();
        Ok(())
    }

    pub(super) fn release(
        &mut self,
        plane: &mut Plane,
        path: Path,
        request: Group,
        reply: &mut Writer,
    ) -> Result<()> {
        let peer = self.sender(path, request)?;
        self.clear(plane, peer);
        if let Some(gone) = self.associations.remove(&peer) {
            tracing::info!("PFCP: {} has released its association", gone.node_id);
        }
        reply.accepted();
        Ok(())
    }

    /// Forgets a peer's sessions, and the messages to and from it.
    fn clear(&mut self, plane: &mut Plane, peer: PeerId) {
        mark(plane, peer);
        let own = self.sessions.iter().filter(|(_, own)| own.peer == peer);
        let own: Vec<_> = own.map(|(&seid, _)| seid).collect();
        self.discard(plane, &own);
        if let Some(association) = self.associations.get_mut(&peer) {
            self.waiting_bytes -= association.requests.clear();
        }
        self.forget_replies(peer);
    }

    fn forget_replies(&mut self, peer: PeerId) {
        let associations = &self.associations;
        (self.replies).forget(|address| is_at(associations, peer, address));
    }

    /// Peers that have gone for good give way to new ones.
    fn make_room(&mut self, plane: &mut Plane) -> Result<()> {
        if self.associations.len() < limits::ASSOCIATIONS {
            return Ok(());
        }
        let is_dead = |own: &Association| own.sessions == 0 && !own.requests.is_reachable;
        let mut all = self.associations.iter();
        let dead = all.find_map(|(&peer, own)| is_dead(own).then_some(peer));
        let dead = dead.ok_or_else(|| {
            let limit = limits::ASSOCIATIONS;
            Fault::full(format!("the limit of {limit} associations is reached"))
        })?;
        self.clear(plane, dead);
        self.associations.remove(&dead);
        Ok(())
    }

    fn restarted(&mut self, plane: &mut Plane, peer: PeerId, started: u32) {
        if let Some(own) = self.associations.get_mut(&peer) {
            let (name, sessions) = (&own.node_id, own.sessions);
            tracing::warn!("PFCP: {name} has restarted, so its {sessions} sessions are deleted");
            own.started = started;
        }
        self.counts.add(Count::PeerRestarts);
        self.clear(plane, peer);
    }

    /// An older time stamp is that of a late message (TS 23.007 §19A).
    pub(super) fn check_stamp(&mut self, plane: &mut Plane, peer: PeerId, heartbeat: &Message) {
        let stamp = (heartbeat.body()).and_then(|body| body.need(IeType::RecoveryTimeStamp)?.u32());
        if let (Ok(stamp), Some(own)) = (stamp, self.associations.get(&peer))
            && stamp.wrapping_sub(own.started).cast_signed() > 0
        {
            self.restarted(plane, peer, stamp);
        }
    }

    pub(super) fn answer_heartbeat(&mut self, plane: &mut Plane, path: Path, request: &Message) {
        if request.body().is_err() {
            return self.counts.add(Count::Malformed);
        }
        self.counts.add(Count::Heartbeats);
        // A heartbeat has no Node ID, so it counts only where its sender is beyond doubt.
        let mut senders = (self.associations.keys()).filter(|&&peer| self.is_from(peer, path));
        if let (Some(&peer), None) = (senders.next(), senders.next()) {
            self.check_stamp(plane, peer, request);
        }
        let mut ies = Writer::default();
        self.stamp(&mut ies);
        let bytes = ies.message(MsgType::HeartbeatResponse, None, request.sequence());
        self.outbox.push(Datagram { path, bytes });
    }

    /// Tells every control plane that a GTP-U peer has stopped answering, or answers again.
    pub(super) fn report_path(&mut self, now: Time, address: IpAddr, is_up: bool) {
        let (kind, report) = match is_up {
            false => (1, IeType::UserPlanePathFailureReport),
            true => (2, IeType::UserPlanePathRecoveryReport),
        };
        let peers: Vec<_> = (self.associations.iter().map(|(&id, own)| (id, own.path))).collect();
        for (peer, path) in peers {
            let mut ies = Writer::default();
            ies.node_id(&self.node_id(path))
                .ie(IeType::NodeReportType, &[kind]);
            ies.with(report, |report| {
                let family = if address.is_ipv4() { 2 } else { 1 };
                report.with(IeType::RemoteGtpuPeer, |ie| {
                    ie.bytes(&[family]).address(address)
                })
            });
            self.request(now, peer, MsgType::NodeReportRequest, None, ies);
        }
    }
}

fn mark(plane: &mut Plane, peer: PeerId) {
    plane.journal.mark(Class::PfcpNode.slot(0));
    plane.journal.mark(Class::PfcpAssociation.slot(peer.into()));
}

/// §8.2.129.
fn alternatives(request: Group) -> Result<Vec<IpAddr>> {
    let mut all = Vec::new();
    for mut field in request.all(IeType::AlternativeSmfIpAddress) {
        let flags = field.u8().unwrap_or(0);
        all.extend(field.when(flags & 2 != 0, Field::ipv4)?.map(IpAddr::V4));
        all.extend(field.when(flags & 1 != 0, Field::ipv6)?.map(IpAddr::V6));
    }
    match all.len() <= limits::PEER_ADDRESSES {
        true => Ok(all),
        false => Err(Fault::full("it names too many addresses for itself")),
    }
}
