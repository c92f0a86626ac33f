//! GTP-U to and from a control plane that the node's ports do not reach, such as one on the same
//! host. It goes through the kernel's sockets (TS 29.244 §5.3).

use std::net::SocketAddr;

use pipeline_spec::{Change, GTPU_PORT, LocalTunnel, RuleId, SessionId, Teid, TunnelKey};

use super::Pfcp;
use crate::counts::Count;
use crate::kernel::anchor;
use crate::rules::{Side, find};
use crate::{Datagram, Path, Plane};

const G_PDU: u8 = 255;
/// Version 1, and GTP rather than GTP'.
const FLAGS: u8 = 0x30;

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
