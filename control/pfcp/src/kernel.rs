//! GTP-U to and from a control plane that the node's ports do not reach, such as one on the same
//! host. It goes through the kernel's sockets (TS 29.244 §5.3).

use std::net::{IpAddr, SocketAddr};

use pipeline_spec::{Change, GTPU_PORT, LocalTunnel, Node, RuleId, SessionId, Teid, TunnelKey};

use super::rules::{Side, find};
use super::{Count, Datagram, Path, Pfcp, Plane};

const G_PDU: u8 = 255;
/// Version 1, and GTP rather than GTP'.
const FLAGS: u8 = 0x30;

/// Whether packets to a control plane's `address` take the kernel's way. PFCP itself does, so the
/// ports take over only for one on their own links, or for another address that they can route.
pub fn carries(node: &Node, pfcp: Path, address: IpAddr) -> bool {
    let mut subnets = node.interfaces.iter().flat_map(|link| &link.addresses);
    let is_routed = || node.routes.iter().any(|own| own.prefix.contains(&address));
    address.is_loopback()
        || !subnets.any(|own| own.contains(&address))
            && (address == pfcp.remote.ip() || !is_routed())
}

/// The node's address at which the data plane has the tunnels that the kernel receives.
pub fn anchor(node: &Node) -> Option<IpAddr> {
    node.addresses().next()
}

impl Pfcp {
    /// Sends a packet that a PDR has punted.
    pub(super) fn send_gtpu(&mut self, id: SessionId, pdr: RuleId, packet: &[u8]) {
        let datagram = self.sessions.by_id(id).and_then(|session| {
            let local = self.peers.associations.get(&session.peer)?.path.local;
            let to = session
                .rules
                .acting_far(find(&session.rules.pdrs, pdr.0)?)?
                .peer?;
            let remote = SocketAddr::new(to.address(local.is_ipv4()), GTPU_PORT);
            let length = u16::try_from(packet.len()).ok()?.to_be_bytes();
            let bytes = [
                &[FLAGS, G_PDU],
                &length[..],
                &to.teid.0.to_be_bytes(),
                packet,
            ]
            .concat();
            let path = Path { local, remote };
            Some(Datagram { path, bytes })
        });
        self.counts.add(match datagram {
            Some(_) => Count::KernelGpdusSent,
            None => Count::KernelGpdusDropped,
        });
        self.outbox.extend(datagram);
    }

    pub(super) fn receive_gtpu(&mut self, plane: &mut Plane, datagram: &Datagram) {
        let change = self.accept_gtpu(plane, datagram);
        let is_passed = change.is_some_and(|change| {
            let mut tx = plane.core.begin();
            tx.push(change);
            tx.commit().is_ok()
        });
        self.counts.add(match is_passed {
            true => Count::KernelGpdusReceived,
            false => Count::KernelGpdusDropped,
        });
    }

    /// Only a session's own control plane gets in this way, and only by a PDR for that.
    fn accept_gtpu(&self, plane: &Plane, datagram: &Datagram) -> Option<Change> {
        let &[flags, G_PDU, _, _, a, b, c, d] = datagram.bytes.first_chunk()? else {
            return None;
        };
        let teid = Teid(u32::from_be_bytes([a, b, c, d]));
        let tunnel = LocalTunnel {
            address: anchor(plane.core.node()).filter(|_| flags & 0xf0 == FLAGS)?,
            key: TunnelKey::Gtpu(teid),
        };
        let session = (self.sessions).by_id(plane.core.pipeline().tunnel_holder(&tunnel)?)?;
        let pdrs = session
            .rules
            .pdrs
            .iter()
            .filter(|pdr| pdr.source == Side::ControlPlane);
        let has_tunnel = pdrs.flat_map(|pdr| &pdr.tunnel).any(|own| own.teid == teid);
        let from = datagram.path.remote.ip();
        let fars = session
            .rules
            .fars
            .iter()
            .filter(|far| far.destination == Some(Side::ControlPlane));
        let is_own = self.peers.associations.get(&session.peer)?.has(from)
            || fars
                .flat_map(|far| far.peer)
                .any(|to| to.address(from.is_ipv4()) == from);
        (has_tunnel && is_own).then(|| Change::Inject(tunnel, datagram.bytes.clone()))
    }
}
