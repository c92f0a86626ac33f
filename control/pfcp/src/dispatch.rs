//! From a datagram to its procedure, and back.

use pipeline_spec::GTPU_PORT;

use super::fault::{Cause, Fault};
use super::replies::Replies;
use super::wire::{Message, MsgType, VERSION, Writer};
use super::{Count, Datagram, Path, Pfcp, Plane, Standing};

/// A response but for its header.
#[derive(Default)]
pub struct Response {
    /// The peer's SEID, as far as it is known.
    pub seid: u64,
    pub ies: Writer,
}

impl Pfcp {
    pub fn receive(&mut self, plane: &mut Plane, datagram: &Datagram) {
        if self.storing.standing == Standing::Silent {
            return self.counts.add(Count::NotActive);
        }
        let (path, mut rest) = (datagram.path, &datagram.bytes[..]);
        if self.kernel_tunnels.contains(&path.local) && path.local.port() == GTPU_PORT {
            return self.receive_gtpu(plane, datagram);
        }
        let (allowed, from) = (self.settings.peers.as_ref(), path.remote.ip());
        if allowed.is_some_and(|all| !all.iter().any(|peer| peer.contains(&from))) {
            return self.counts.add(Count::PeerNotAllowed);
        }
        loop {
            match Message::take(&mut rest) {
                Some(message) => self.serve(plane, path, &message),
                None => return self.counts.add(Count::Malformed),
            }
            if rest.is_empty() {
                return;
            }
        }
    }

    fn serve(&mut self, plane: &mut Plane, path: Path, message: &Message) {
        use MsgType::*;
        let (kind, sequence) = (message.header.message_type, message.sequence());
        if message.header.version != VERSION && kind != VersionNotSupportedResponse {
            self.counts.add(Count::WrongVersion);
            let bytes = Writer::default().message(VersionNotSupportedResponse, None, sequence);
            return self.outbox.push(Datagram { path, bytes });
        }
        let is_of_session = kind as u8 >= SessionEstablishmentRequest as u8;
        let answer = match kind {
            Unknown => return self.counts.add(Count::UnknownMessage),
            _ if is_of_session != message.header.has_seid => {
                return self.counts.add(Count::Malformed);
            }
            HeartbeatRequest => return self.answer_heartbeat(plane, path, message),
            PfdManagementRequest
            | AssociationSetupRequest
            | AssociationUpdateRequest
            | AssociationReleaseRequest
            | SessionSetDeletionRequest
            | SessionSetModificationRequest
            | SessionEstablishmentRequest
            | SessionModificationRequest
            | SessionDeletionRequest => MsgType::from(kind as u8 + 1),
            NodeReportRequest | SessionReportRequest => {
                return self.counts.add(Count::UnknownMessage);
            }
            _ => return self.take_response(plane, path, message),
        };
        let key = Replies::key(path.remote, message.bytes);
        if let Some(bytes) = self.replies.get(&key) {
            self.counts.add(Count::RequestsRepeated);
            let bytes = bytes.to_vec();
            return self.outbox.push(Datagram { path, bytes });
        }

        let mut response = Response::default();
        if !matches!(
            kind,
            SessionModificationRequest | SessionDeletionRequest | PfdManagementRequest
        ) {
            response.ies.node_id(&self.node_id(path));
        }
        let (own, reply) = (message.header.seid.0, &mut response);
        let is_refusing = self.storing.standing == Standing::Refusing;
        let served = match kind {
            _ if is_refusing => {
                reply.seid = self.peers_seid(path, message);
                Err(Fault::new(Cause::SystemFailure, "the node cannot store it"))
            }
            SessionModificationRequest => self.modify(plane, path, own, message.body(), reply),
            SessionDeletionRequest => self.delete(plane, path, own, message.body(), reply),
            _ => message.body().and_then(|body| match kind {
                SessionEstablishmentRequest => self.establish(plane, path, body, reply),
                AssociationSetupRequest => self.set_up(plane, path, body, &mut reply.ies),
                AssociationUpdateRequest => self.update(plane, path, body, &mut reply.ies),
                AssociationReleaseRequest => self.release(plane, path, body, &mut reply.ies),
                _ => Err(Fault::new(
                    Cause::ServiceNotSupported,
                    "it is not supported",
                )),
            }),
        };
        // A stranger's refusals are not kept, so that it cannot push the peers' replies out.
        let is_kept = served.is_ok() || self.is_peer(path.remote.ip()) && !is_refusing;
        let changed = match kind {
            SessionEstablishmentRequest => Some(self.last_seid),
            SessionModificationRequest => Some(own),
            _ => None,
        };
        let changed = changed.filter(|_| served.is_ok() && plane.journal.is_on);
        match served {
            Ok(()) => self.counts.add(Count::RequestsAccepted),
            Err(fault) => {
                response.ies.fault(&fault);
                self.counts.refusal(plane.now, path.remote, kind, &fault);
            }
        }
        if kind == AssociationSetupRequest {
            self.stamp(&mut response.ies);
        }
        let seid = is_of_session.then_some(response.seid);
        let bytes = response.ies.message(answer, seid, sequence);
        if let Some(seid) = changed {
            self.store_reply(plane, seid, key, &bytes);
        }
        if is_kept {
            self.replies.put(plane.now, key, &bytes);
        }
        self.outbox.push(Datagram { path, bytes });
    }
}
