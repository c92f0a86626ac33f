//! From a datagram to its procedure (TS 29.244 §6), and back.

use kedge_core::store::Class;
use pipeline_spec::GTPU_PORT;

use super::{Pfcp, Standing};
use crate::counts::Count;
use crate::replies::Replies;
use crate::wire::fault::{Cause, Fault, Result};
use crate::wire::{self, IeType, Message, MsgType, VERSION, Writer};
use crate::{Batch, Datagram, Path, Plane, Seid, heartbeat};

/// A response without its header.
#[derive(Default)]
pub(super) struct Response {
    /// The peer's SEID, as far as it is known.
    pub remote_seid: u64,
    /// The session that the request has changed.
    pub changed: Option<Seid>,
    pub ies: Writer,
}

impl Pfcp {
    pub fn receive_batch(&mut self, plane: &mut Plane, batch: &Batch) {
        self.counts.add_many(Count::QueueFull, batch.dropped);
        for (datagram, is_answered) in &batch.datagrams {
            self.receive(plane, datagram, *is_answered);
        }
    }

    /// `is_answered` says that a [`HeartbeatResponder`](crate::HeartbeatResponder) has answered it.
    pub fn receive(&mut self, plane: &mut Plane, datagram: &Datagram, is_answered: bool) {
        if self.standing == Standing::Silent {
            return self.counts.add(Count::NotActive);
        }
        let (path, mut rest) = (datagram.path, &datagram.bytes[..]);
        if self.kernel_tunnels.contains(&path.local) && path.local.port() == GTPU_PORT {
            return self.receive_gtpu(plane, datagram);
        }
        if !heartbeat::is_allowed(self.settings.peers.as_deref(), path.remote.ip()) {
            return self.counts.add(Count::PeerNotAllowed);
        }
        loop {
            let Some(message) = Message::take(&mut rest) else {
                return self.counts.add(Count::Malformed);
            };
            let response = self.dispatch(plane, path, &message);
            let response = response.filter(|_| !is_answered);
            (self.outbox).extend(response.map(|bytes| Datagram { path, bytes }));
            if rest.is_empty() {
                return;
            }
        }
    }

    /// Gives the response, if the message gets one.
    fn dispatch(&mut self, plane: &mut Plane, path: Path, message: &Message) -> Option<Vec<u8>> {
        use MsgType::*;
        match message.kind {
            kind if message.version != VERSION && kind != VersionNotSupportedResponse => {
                self.counts.add(Count::WrongVersion);
                let sequence = message.sequence;
                return Some(wire::message(
                    VersionNotSupportedResponse,
                    None,
                    sequence,
                    &[],
                ));
            }
            Unknown => self.counts.add(Count::UnknownMessage),
            kind if kind.is_of_session() != message.seid.is_some() => {
                self.counts.add(Count::Malformed);
            }
            HeartbeatRequest => return self.heartbeat(plane, path, message),
            PfdManagementRequest
            | AssociationSetupRequest
            | AssociationUpdateRequest
            | AssociationReleaseRequest
            | SessionSetDeletionRequest
            | SessionSetModificationRequest
            | SessionEstablishmentRequest
            | SessionModificationRequest
            | SessionDeletionRequest => return Some(self.respond(plane, path, message)),
            NodeReportRequest | SessionReportRequest => self.counts.add(Count::UnknownMessage),
            _ => self.take_response(plane, path, message),
        }
        None
    }

    fn respond(&mut self, plane: &mut Plane, path: Path, request: &Message) -> Vec<u8> {
        let (kind, key) = (request.kind, Replies::key(path.remote, request.bytes));
        if let Some(bytes) = self.replies.get(&key) {
            self.counts.add(Count::RequestsRepeated);
            return bytes.to_vec();
        }
        let mut response = Response::default();
        let served = self.serve(plane, path, request, &mut response);
        // A stranger's refusals are not kept, so that it cannot push the peers' replies out.
        let is_kept = served.is_ok()
            || self.peers.has_address(path.remote.ip()) && self.standing != Standing::Refusing;
        match served {
            Ok(()) => self.counts.add(Count::RequestsAccepted),
            Err(fault) => {
                response.ies.fault(&fault);
                self.counts.refusal(plane.now, path.remote, kind, &fault);
            }
        }
        if kind == MsgType::AssociationSetupRequest {
            (response.ies).u32(IeType::RecoveryTimeStamp, self.recovery_time_stamp);
        }
        let seid = kind.is_of_session().then_some(response.remote_seid);
        let bytes = wire::message(kind.response(), seid, request.sequence, &response.ies.0);
        if let Some(seid) = response.changed {
            plane.core.journal.mark(Class::PfcpNode.slot(0));
            plane.core.journal.mark(Class::PfcpSession.slot(seid));
            (self.sessions.get_mut(seid).into_iter()).for_each(|own| own.last_request = Some(key));
        }
        if is_kept {
            self.replies.put(plane.now, key, response.changed, &bytes);
        }
        bytes
    }

    fn serve(
        &mut self,
        plane: &mut Plane,
        path: Path,
        request: &Message,
        response: &mut Response,
    ) -> Result<()> {
        use MsgType::*;
        let session = (request.seid)
            .filter(|_| request.kind != SessionEstablishmentRequest)
            .and_then(|seid| self.sessions.get(seid))
            // To any other peer than its own, a session does not exist.
            .filter(|session| self.peers.is_at(session.peer, path.remote))
            .map(|session| (session.seid, session.remote_seid));
        let stated = || request.body().ok()?.get(IeType::Fseid)?.seid().ok();
        response.remote_seid = match request.kind {
            SessionEstablishmentRequest => stated().unwrap_or(0),
            _ => session.map_or(0, |(_, remote)| remote),
        };
        if !matches!(
            request.kind,
            SessionModificationRequest | SessionDeletionRequest | PfdManagementRequest
        ) {
            response.ies.node_id(&self.settings.node_id(path));
        }
        if self.standing == Standing::Refusing {
            return Err(Fault::new(Cause::SystemFailure, "the node cannot store it"));
        }
        let seid = || {
            let why = || format!("it has no session of SEID {:#x}", request.seid.unwrap_or(0));
            let seid = session.map(|(own, _)| own);
            seid.ok_or_else(|| Fault::new(Cause::SessionContextNotFound, why()))
        };
        let ies = &mut response.ies;
        match request.kind {
            AssociationSetupRequest => self.set_up(plane, path, request.body()?, ies),
            AssociationUpdateRequest => self.update(plane, path, request.body()?, ies),
            AssociationReleaseRequest => self.release(plane, path, request.body()?, ies),
            SessionEstablishmentRequest => self.establish(plane, path, request.body()?, response),
            SessionModificationRequest => self.modify(plane, seid()?, request.body(), response),
            SessionDeletionRequest => self.delete(plane, seid()?, request.body(), response),
            _ => request.body().and(Err(Fault::new(
                Cause::ServiceNotSupported,
                "it is not supported",
            ))),
        }
    }
}
