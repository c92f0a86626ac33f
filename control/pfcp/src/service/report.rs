//! Sending reports and heartbeats, and acting on their responses (TS 29.244 §6.2.9, §6.3.5).

use kedge_core::store::Class;

use super::{Pfcp, Standing};
use crate::counts::Count;
use crate::rules::{Rule, flag};
use crate::sessions::Session;
use crate::wire::fault::Cause;
use crate::wire::{Group, IeType, Message};
use crate::{Path, Plane, heartbeat};

impl Pfcp {
    pub(super) fn send_requests(&mut self, plane: &mut Plane) {
        let (now, settings, counts) = (plane.now, &self.settings, &mut self.counts);
        if now < self.peers.due {
            return;
        }
        // A usage report must be stored before it is sent.
        let may_report = self.standing == Standing::Serving && !self.holds_usage;
        let heartbeat = heartbeat::ies(self.recovery_time_stamp);
        let due = self.peers.associations.values_mut().map(|association| {
            let requests = &mut association.requests;
            if requests.expire(now, settings.attempts, counts) {
                tracing::warn!("PFCP: {} does not answer heartbeats", association.node_id);
                counts.add(Count::PeerFailures);
            }
            requests.admit(now, settings, &heartbeat);
            let mut room = usize::from(may_report) * requests.room_for_usage(settings.attempts);
            while room > 0
                && let Some(seid) = requests.next_reporting()
            {
                if let Some(session) = self.sessions.get_mut(seid)
                    && let seids = (seid, session.remote_seid)
                    && let Some(report) = session.next_report(plane, &mut self.report_numbers)
                {
                    requests.push_usage(seids, report, now);
                    room -= 1;
                }
            }
            let way = (association.path, settings);
            requests.transmit(now, way, &mut self.outbox, counts)
        });
        self.peers.due = due.min().unwrap_or(now + settings.heartbeat_interval);
    }

    pub(super) fn take_response(&mut self, plane: &mut Plane, path: Path, response: &Message) {
        let (kind, sequence, port) = (response.kind, response.sequence, path.remote.port());
        let senders = Vec::from_iter(self.peers.at(path.remote));
        let found = senders.into_iter().find_map(|peer| {
            let association = self.peers.associations.get_mut(&peer)?;
            let request = association.requests.answered(kind, sequence, port)?;
            if !std::mem::replace(&mut association.requests.is_reachable, true) {
                tracing::info!("PFCP: {} answers again", association.node_id);
            }
            Some((peer, request))
        });
        let Some((peer, request)) = found else {
            return self.counts.add(Count::UnexpectedResponses);
        };
        self.peers.due = plane.now;
        let Some(seid) = request.session else {
            if request.is_heartbeat() {
                self.check_stamp(plane, peer, response);
            }
            return;
        };
        let body = response.body().unwrap_or_default();
        let cause = body.flags(IeType::Cause) as u8;
        if cause == Cause::SessionContextNotFound as u8 {
            return self.discard(plane, &[seid]);
        }
        if let Some(mut session) = self.sessions.take(seid) {
            if !session.is_deleted() {
                self.take_buffering_orders(plane, &mut session, body);
            }
            if request.is_usage() {
                self.take_acknowledgement(plane, &mut session, cause);
            }
            match session.is_deleted() {
                true => self.keep_deleted(plane, session),
                false => self.keep(plane.now, session),
            }
        }
    }

    fn take_acknowledgement(&mut self, plane: &mut Plane, session: &mut Session, cause: u8) {
        let seids = (session.seid, session.remote_seid);
        session.store(plane);
        // Sending it again cannot mend a message that the peer finds malformed.
        if (Cause::MandatoryIeMissing as u8..=Cause::MandatoryIeIncorrect as u8).contains(&cause) {
            tracing::warn!(
                "PFCP: session {:#x} loses a report with cause {cause}",
                seids.0
            );
            self.counts.add(Count::ReportsLost);
        } else if cause >= Cause::RequestRejected as u8
            && let Some(requests) = self.peers.requests(session.peer)
            && let Some(report) = session.ledger.renumber(&mut self.report_numbers)
        {
            plane.core.journal.mark(Class::PfcpNode.slot(0));
            return requests.push_usage(seids, report, plane.now + self.settings.timeout);
        }
        self.last_acknowledgement = plane.now;
        session.ledger.remove_first();
    }

    fn take_buffering_orders(&mut self, plane: &mut Plane, session: &mut Session, body: Group) {
        let update = body.get(IeType::UpdateBarWithinSessionReportResponse);
        if let Some(Ok(group)) = update.map(|field| field.group()) {
            session.store(plane);
            let id = group.flags(IeType::BarId) & 0xff;
            for bar in session.rules.bars.iter_mut().filter(|bar| bar.id() == id) {
                // A response cannot be refused, and a bad one changes nothing.
                let _ = bar.update(id, group);
            }
        }
        if body.flags(IeType::PfcpsrrspFlags) & flag::DROP_BUFFERED != 0 {
            session.rules.drops_buffered = true;
            self.reinstall(plane, session);
            session.rules.drops_buffered = false;
        }
    }
}
