//! What a FAR does with a PDR's packets.

use std::net::IpAddr;

use kedge_model::Direction;
use pipeline_spec::{
    Action, Change, GTPU_PORT, NextHop, PduContainer, RemoteTunnel, Rule, SessionId, TunnelFormat,
};

use super::Compiler;
use crate::kernel;
use crate::policies::Treatment;
use crate::rules::{Far, FarAction, Pdr, Peer, Rules, Side, find};
use crate::wire::fault::{Fault, Result};

impl Compiler<'_> {
    pub(super) fn forward(&self, pdr: &Pdr, far: &Far, rule: &mut Rule) -> Result<Treatment> {
        let way = self.rules.direction(pdr);
        let to = far.destination.unwrap_or(match way {
            Direction::Uplink => Side::Core,
            Direction::Downlink => Side::Access,
        });
        let mut treatment = Treatment::default();
        rule.action = match (far.action, far.peer) {
            (FarAction::Drop, _) => Action::Drop,
            (FarAction::Buffer { notify }, _) => {
                rule.relay = pdr.tunnel.is_some();
                Action::Buffer { notify }
            }
            (FarAction::Forward, Some(peer))
                if to == Side::ControlPlane && self.is_by_kernel(peer) =>
            {
                Action::Punt
            }
            (FarAction::Forward, Some(peer)) => {
                let qfi = self.qfi(pdr, to);
                let container = qfi.map(|qfi| PduContainer {
                    qfi,
                    uplink: to == Side::Core,
                });
                rule.relay = pdr.tunnel.is_some() || to == Side::ControlPlane;
                // Open5GS drops what reaches it with a QFI.
                rule.removes_container = pdr.removes_container || to == Side::ControlPlane;
                rule.marking.dscp = far.dscp;
                Action::Tunnel(self.tunnel(far, peer, container)?)
            }
            (FarAction::Forward, None) if to == Side::Core && !self.rules.is_relay() => {
                if self.rules.is_not_ip {
                    return Err(Fault::rule("only IP sessions can end at this node"));
                }
                treatment.dscp = far.dscp;
                Action::Route(NextHop::default())
            }
            // Its tunnel is not known yet.
            (FarAction::Forward, None) => Action::Drop,
        };
        if far.duplicates && !matches!(far.action, FarAction::Buffer { .. }) {
            for &(peer, dscp) in &far.copies {
                treatment.copies.push((self.tunnel(far, peer, None)?, dscp));
            }
        }
        Ok(treatment)
    }

    fn is_by_kernel(&self, peer: Peer) -> bool {
        let address = peer.address(self.path.local.is_ipv4());
        address.is_ipv4() == self.path.local.is_ipv4()
            && kernel::carries(self.node, self.path, address)
    }

    /// A gNB needs a QFI on every G-PDU, so a PDR without one of its own, such as Open5GS's for
    /// router advertisements, takes that of the default flow.
    fn qfi(&self, pdr: &Pdr, to: Side) -> Option<u8> {
        let is_passed_on = pdr.tunnel.is_some() && pdr.source != Side::ControlPlane;
        let default = || {
            let last_first = self
                .rules
                .pdrs
                .iter()
                .rev()
                .filter(|own| own.source == Side::Core);
            let mut sharing = last_first.filter(|own| own.far == pdr.far);
            sharing.find_map(|own| self.rules.qfi(own))
        };
        match to {
            Side::ControlPlane => None,
            Side::Access if !is_passed_on => self.rules.qfi(pdr).or_else(default),
            _ => self.rules.qfi(pdr),
        }
    }

    fn address(&self, peer: Peer) -> IpAddr {
        let mut ends = self
            .rules
            .pdrs
            .iter()
            .flat_map(|pdr| &pdr.tunnel)
            .peekable();
        peer.address(match ends.peek() {
            Some(_) => ends.any(|end| end.addresses[0].is_ipv4()),
            None => self.node.addresses().any(|own| own.is_ipv4()),
        })
    }

    fn tunnel(
        &self,
        far: &Far,
        peer: Peer,
        container: Option<PduContainer>,
    ) -> Result<RemoteTunnel> {
        let destination = self.address(peer);
        let is_link_local = match destination {
            IpAddr::V4(own) => own.is_link_local() || own.is_broadcast(),
            IpAddr::V6(own) => own.is_unicast_link_local(),
        };
        if is_link_local
            || destination.is_loopback()
            || destination.is_unspecified()
            || destination.is_multicast()
        {
            return Err(Fault::rule(format_args!("no port can reach {destination}")));
        }
        if !self
            .node
            .addresses()
            .any(|own| own.is_ipv4() == destination.is_ipv4())
        {
            let why = format!("the node has no address of the IP version of {destination}");
            return Err(Fault::rule(why));
        }
        // Base stations check that G-PDUs come from the address that they send to.
        let facing = (self.rules.pdrs.iter()).filter(|pdr| Some(pdr.source) == far.destination);
        let mut ends = facing
            .flat_map(|pdr| &pdr.tunnel)
            .flat_map(|end| &end.addresses)
            .copied();
        let source = ends.find(|end| {
            end.is_ipv4() == destination.is_ipv4() && self.node.loopbacks.contains(end)
        });
        Ok(RemoteTunnel {
            source,
            destination,
            format: TunnelFormat::Gtpu {
                teid: peer.teid,
                port: GTPU_PORT,
                sequenced: false,
                container,
            },
            instance: self.networks.of_far(far.id),
            next_hop: NextHop::default(),
        })
    }

    /// Makes an End Marker for each tunnel that a FAR with SNDEM has left. free5GC leaves that flag
    /// set, so it means nothing while the tunnel stays.
    pub fn end_markers(&self, id: SessionId, before: &Rules) -> Vec<Change> {
        let end = |peer: Peer| (self.address(peer), peer.teid);
        let mut markers = Vec::new();
        for far in self.rules.fars.iter().filter(|far| far.marks_end) {
            if let Some(old) = find(&before.fars, far.id)
                && let Some(peer) = old.peer
                && far.peer.map(end) != Some(end(peer))
                && let Ok(tunnel) = self.tunnel(old, peer, None)
                && let marker = Change::EndMarker(id, tunnel)
                && !markers.contains(&marker)
            {
                markers.push(marker);
            }
        }
        markers
    }
}
