//! Setting up, updating and releasing an association, and noticing a peer's restart (TS 29.244
//! §6.2.2, §6.2.6 to §6.2.8).

use std::net::IpAddr;

use kedge_core::store::Class;

use super::Pfcp;
use crate::choose::tunnel_addresses;
use crate::counts::Count;
use crate::peers::{Association, PeerId};
use crate::requests::Requests;
use crate::rules::Side;
use crate::wire::fault::{Cause, Fault, Result};
use crate::wire::{Field, Group, IeType, Message, Writer};
use crate::{Path, Plane, heartbeat, limits};

/// UP Function Features (§8.2.25): DDND, FTUP; EMPU, QUOAC, FRRT; MNOP, BUNDL; VTIME, IP6PL.
const FEATURES: [u8; 4] = [0x12, 0x29, 0x50, 0x24];
/// This feature of the third octet is announced where there is a pool.
const UEIP: u8 = 0x04;

impl Pfcp {
    pub(super) fn set_up(
        &mut self,
        plane: &mut Plane,
        path: Path,
        request: Group,
        reply: &mut Writer,
    ) -> Result<()> {
        let node_id = request.need(IeType::NodeId)?.node_id()?;
        let stamp = request.need(IeType::RecoveryTimeStamp)?.u32()?;
        let mut new = Association {
            node_id,
            path,
            others: alternatives(request)?,
            recovery_time_stamp: stamp,
            generation: 0,
            sessions: 0,
            requests: Requests::new(plane.now),
        };
        self.peers.due = plane.now;
        let known = self.peers.named(&new.node_id);
        if let Some(peer) = known
            && let Some(old) = self.peers.associations.get_mut(&peer)
        {
            // A control plane may move, but nobody takes over from one that still answers.
            if !old.has(path.remote.ip()) && old.requests.is_reachable {
                old.requests.next_heartbeat = plane.now;
                let why = format!("{} is associated from {}", new.node_id, old.path.remote);
                return Err(Fault::new(Cause::RequestRejected, why));
            }
            let retains = request.has(IeType::PfcpSessionRetentionInformation);
            if retains {
                reply.ie(IeType::PfcpasRspFlags, &[1]);
            } else if old.recovery_time_stamp != stamp {
                self.restarted(plane, peer, stamp);
            }
            if let Some(old) = self.peers.associations.remove(&peer) {
                new.generation = old.generation + u32::from(!retains);
                (new.sessions, new.requests) = (old.sessions, old.requests);
            }
        } else {
            self.make_room(plane)?;
            self.peers.last_id += 1;
        }
        tracing::info!("PFCP: associated with {} at {}", new.node_id, path.remote);
        (new.requests).reconnect(plane.now + self.settings.heartbeat_interval);
        let peer = known.unwrap_or(self.peers.last_id);
        self.peers.associations.insert(peer, new);
        store(plane, peer);
        if known.is_none() {
            self.forget_replies(peer);
        }

        let mut features = FEATURES;
        features[2] |= UEIP * u8::from(!self.settings.pools.is_empty());
        reply.accepted().ie(IeType::UpFunctionFeatures, &features);
        // A control plane of release 15 that chooses TEIDs itself takes the address from this.
        let addresses = tunnel_addresses(&self.settings, plane.core.node(), Side::Access);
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
        let (peer, others) = (self.peers.sender(path, request)?, alternatives(request)?);
        if !others.is_empty() {
            (self.peers.associations.entry(peer)).and_modify(|own| own.others = others);
            store(plane, peer);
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
        let peer = self.peers.sender(path, request)?;
        self.clear(plane, peer);
        if let Some(gone) = self.peers.associations.remove(&peer) {
            tracing::info!("PFCP: {} has released its association", gone.node_id);
        }
        reply.accepted();
        Ok(())
    }

    /// Forgets a peer's sessions, and the messages to and from it.
    fn clear(&mut self, plane: &mut Plane, peer: PeerId) {
        store(plane, peer);
        if let Some(requests) = self.peers.requests(peer) {
            let next_heartbeat = requests.next_heartbeat;
            *requests = Requests::new(plane.now);
            requests.next_heartbeat = next_heartbeat;
        }
        let own = self.sessions.any_from(0).filter(|own| own.peer == peer);
        let own = Vec::from_iter(own.map(|session| session.seid));
        self.discard(plane, &own);
        self.forget_replies(peer);
    }

    /// A peer that starts afresh may send the very same bytes as a new request.
    fn forget_replies(&mut self, peer: PeerId) {
        (self.replies).forget(|address, _| self.peers.is_at(peer, address));
    }

    /// Peers that have gone for good give way to new ones.
    fn make_room(&mut self, plane: &mut Plane) -> Result<()> {
        let limit = limits::ASSOCIATIONS;
        if self.peers.associations.len() < limit {
            return Ok(());
        }
        let is_dead = |own: &Association| own.sessions == 0 && !own.requests.is_reachable;
        let mut all = self.peers.associations.iter();
        let dead = (all.find_map(|(&peer, own)| is_dead(own).then_some(peer)))
            .ok_or_else(|| Fault::full(format!("the limit of {limit} associations is reached")))?;
        self.clear(plane, dead);
        self.peers.associations.remove(&dead);
        Ok(())
    }

    fn restarted(&mut self, plane: &mut Plane, peer: PeerId, stamp: u32) {
        if let Some(own) = self.peers.associations.get_mut(&peer) {
            let (name, sessions) = (&own.node_id, own.sessions);
            tracing::warn!("PFCP: {name} has restarted, so its {sessions} sessions are deleted");
            own.recovery_time_stamp = stamp;
        }
        self.counts.add(Count::PeerRestarts);
        self.clear(plane, peer);
    }

    /// A newer time stamp tells of a restart. An older one is that of a late message (TS 23.007
    /// §19A).
    pub(super) fn check_stamp(&mut self, plane: &mut Plane, peer: PeerId, heartbeat: &Message) {
        let stamp = (heartbeat.body()).and_then(|body| body.need(IeType::RecoveryTimeStamp)?.u32());
        if let (Ok(stamp), Some(own)) = (stamp, self.peers.associations.get(&peer))
            && stamp.wrapping_sub(own.recovery_time_stamp).cast_signed() > 0
        {
            self.restarted(plane, peer, stamp);
        }
    }

    pub(super) fn heartbeat(
        &mut self,
        plane: &mut Plane,
        path: Path,
        request: &Message,
    ) -> Option<Vec<u8>> {
        if request.body().is_err() {
            self.counts.add(Count::Malformed);
            return None;
        }
        self.counts.add(Count::Heartbeats);
        // A heartbeat has no Node ID, so it counts only where its sender is beyond doubt.
        if let [peer] = Vec::from_iter(self.peers.at(path.remote))[..] {
            self.check_stamp(plane, peer, request);
        }
        Some(heartbeat::response(self.recovery_time_stamp, request))
    }
}

fn store(plane: &mut Plane, peer: PeerId) {
    plane.core.journal.mark(Class::PfcpNode.slot(0));
    plane
        .core
        .journal
        .mark(Class::PfcpAssociation.slot(peer.into()));
}

/// The Alternative SMF IP Addresses (§8.2.129).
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
