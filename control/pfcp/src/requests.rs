//! The node's own requests: a window of them to each peer, sent again until they are answered.

use std::collections::VecDeque;
use std::net::SocketAddr;

use pipeline_spec::Time;

use super::associations::PeerId;
use super::wire::{Message, MsgType, PORT, Writer};
use super::{Count, Datagram, Path, Pfcp, Plane, Seid, limits};

struct Request {
    kind: MsgType,
    sequence: u32,
    session: Option<Seid>,
    bytes: Vec<u8>,
    sent: u8,
    due: Time,
}

#[derive(Default)]
pub struct Requests {
    last_sequence: u32,
    in_flight: Vec<Request>,
    /// For room in the window, or for the peer to answer a heartbeat again.
    waiting: VecDeque<Request>,
    pub next_heartbeat: Time,
    pub is_reachable: bool,
    /// The port at which it has answered.
    port: Option<u16>,
}

impl Requests {
    pub fn start(&mut self, first_heartbeat: Time) {
        (self.next_heartbeat, self.is_reachable, self.port) = (first_heartbeat, true, None);
    }

    /// Gives the size of those that waited.
    pub fn clear(&mut self) -> usize {
        self.in_flight.clear();
        self.waiting.drain(..).map(|own| own.bytes.len()).sum()
    }

    /// After another run or another node, whose numbers the peer may still remember.
    pub fn renumber(&mut self, now: Time) {
        self.last_sequence = (now.0 >> 12) as u32 & 0xff_ffff;
    }

    /// Forgets those about some sessions, and gives the size of those that waited.
    pub fn withdraw(&mut self, is_about: impl Fn(Seid) -> bool) -> usize {
        let stays = |own: &Request| !own.session.is_some_and(&is_about);
        let gone = self.waiting.iter().filter(|own| !stays(own));
        let bytes = gone.map(|own| own.bytes.len()).sum();
        self.in_flight.retain(stays);
        self.waiting.retain(stays);
        bytes
    }

    fn number(&mut self, kind: MsgType, session: Option<(Seid, u64)>, ies: &Writer) -> Request {
        self.last_sequence = (self.last_sequence + 1) & 0xff_ffff;
        Request {
            kind,
            sequence: self.last_sequence,
            session: session.map(|(own, _)| own),
            bytes: ies.message(kind, session.map(|(_, theirs)| theirs), self.last_sequence),
            sent: 0,
            due: Time(0),
        }
    }

    /// §4.2.2 sends requests to port 8805, but a peer may listen only where it sends from. Until
    /// it has answered, the two take turns.
    fn path(&self, set_up: Path, sent: u8) -> Path {
        let mut remote = set_up.remote;
        let standard = SocketAddr::new(remote.ip(), PORT);
        let tries_standard = sent % 2 == 1 && standard != set_up.local;
        remote.set_port(
            self.port
                .unwrap_or(if tries_standard { PORT } else { remote.port() }),
        );
        Path { remote, ..set_up }
    }
}

impl Pfcp {
    /// `session` is our SEID and the peer's.
    pub(super) fn request(
        &mut self,
        now: Time,
        peer: PeerId,
        kind: MsgType,
        session: Option<(Seid, u64)>,
        ies: Writer,
    ) {
        match self.associations.get_mut(&peer) {
            Some(own) if self.waiting_bytes < limits::WAITING_BYTES => {
                let request = own.requests.number(kind, session, &ies);
                self.waiting_bytes += request.bytes.len();
                own.requests.waiting.push_back(request);
                self.next_request = now;
            }
            _ => self.counts.add(Count::ReportsLost),
        }
    }

    pub(super) fn send_requests(&mut self, now: Time) {
        if now < self.next_request {
            return;
        }
        self.next_request = Time(u64::MAX);
        let (mut heartbeat, attempts) = (Writer::default(), self.settings.attempts);
        self.stamp(&mut heartbeat);
        let is_heartbeat = |own: &Request| own.kind == MsgType::HeartbeatRequest;
        for association in self.associations.values_mut() {
            let requests = &mut association.requests;
            let has_failed = |own: &mut Request| own.due <= now && own.sent >= attempts;
            for failed in requests.in_flight.extract_if(.., has_failed) {
                if !is_heartbeat(&failed) {
                    self.counts.add(Count::ReportsLost);
                } else if std::mem::take(&mut requests.is_reachable) {
                    tracing::warn!("PFCP: {} does not answer heartbeats", association.node_id);
                    self.counts.add(Count::PeerFailures);
                }
            }
            if requests.next_heartbeat <= now {
                requests.next_heartbeat = now + self.settings.heartbeat_interval;
                if !requests.in_flight.iter().any(is_heartbeat) {
                    let request = requests.number(MsgType::HeartbeatRequest, None, &heartbeat);
                    requests.in_flight.push(request);
                }
            }
            while requests.is_reachable
                && requests.in_flight.len() < limits::WINDOW
                && let Some(request) = requests.waiting.pop_front()
            {
                self.waiting_bytes -= request.bytes.len();
                self.counts.add(Count::ReportsSent);
                requests.in_flight.push(request);
            }
            let paths = [0, 1].map(|sent| requests.path(association.path, sent));
            for request in &mut requests.in_flight {
                if request.due <= now {
                    if request.sent > 0 {
                        self.counts.add(Count::Retransmissions);
                    }
                    self.outbox.push(Datagram {
                        path: paths[usize::from(request.sent % 2)],
                        bytes: request.bytes.clone(),
                    });
                    (request.sent, request.due) = (request.sent + 1, now + self.settings.timeout);
                }
                self.next_request = self.next_request.min(request.due);
            }
            self.next_request = self.next_request.min(requests.next_heartbeat);
        }
    }

    pub(super) fn take_response(&mut self, plane: &mut Plane, path: Path, response: &Message) {
        let answers = |own: &Request| {
            own.sequence == response.sequence()
                && own.kind as u8 + 1 == response.header.message_type as u8
        };
        let mut asked = self
            .associations
            .iter()
            .filter(|(peer, _)| self.is_from(**peer, path));
        let found = asked.find_map(|(&peer, own)| {
            Some((peer, own.requests.in_flight.iter().position(answers)?))
        });
        let found = found.and_then(|(id, at)| Some((id, self.associations.get_mut(&id)?, at)));
        let Some((peer, association, position)) = found else {
            return self.counts.add(Count::UnexpectedResponses);
        };
        let requests = &mut association.requests;
        let request = requests.in_flight.remove(position);
        requests.port = Some(path.remote.port());
        if !std::mem::replace(&mut requests.is_reachable, true) {
            tracing::info!("PFCP: {} answers again", association.node_id);
        }
        if !requests.waiting.is_empty() {
            self.next_request = plane.now;
        }
        match (request.kind, request.session, response.body()) {
            (MsgType::HeartbeatRequest, ..) => self.check_stamp(plane, peer, response),
            (_, Some(seid), Ok(body)) => self.take_report_response(plane, seid, body),
            _ => {}
        }
    }
}
