//! The node's own requests to one peer, which are sent again until they are answered.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;

use pipeline_spec::Time;

use super::counts::{Count, Counts};
use super::usage::{Report, SEQUENCES};
use super::wire::{self, MsgType, PORT, Writer};
use super::{Datagram, Path, Seid, Settings, limits};

pub struct Request {
    pub kind: MsgType,
    pub sequence: u32,
    pub session: Option<Seid>,
    bytes: Vec<u8>,
    /// How often it has been sent.
    sent: u32,
    due: Time,
}

impl Request {
    pub fn is_usage(&self) -> bool {
        self.sequence < SEQUENCES
    }

    pub fn is_heartbeat(&self) -> bool {
        self.kind == MsgType::HeartbeatRequest
    }
}

#[derive(Default)]
pub struct Requests {
    last_sequence: u32,
    /// Heartbeats and reports other than of usage. They are given up after the last attempt.
    in_flight: Vec<Request>,
    /// These wait for room in the window, or for the peer to answer a heartbeat again.
    waiting: VecDeque<Request>,
    pub waiting_bytes: usize,
    /// At most one for each session. They are never given up.
    usage_in_flight: Vec<Request>,
    /// The sessions that have usage to report. They take turns, from the one after `last_served`.
    pub reporting: BTreeSet<Seid>,
    last_served: Seid,
    pub next_heartbeat: Time,
    pub is_reachable: bool,
    /// The port at which the peer has answered.
    port: Option<u16>,
}

impl Requests {
    /// Starts afresh with a peer that may remember the numbers of another run or another node.
    pub fn new(now: Time) -> Self {
        Self {
            last_sequence: (now.0 >> 12) as u32,
            next_heartbeat: now,
            is_reachable: true,
            ..Self::default()
        }
    }

    /// Keeps the requests for a peer that has set its association up again.
    pub fn reconnect(&mut self, first_heartbeat: Time) {
        (self.next_heartbeat, self.is_reachable, self.port) = (first_heartbeat, true, None);
    }

    fn number(&mut self, kind: MsgType, session: Option<(Seid, u64)>, ies: &Writer) -> Request {
        self.last_sequence = self.last_sequence.wrapping_add(1);
        let sequence = SEQUENCES | (self.last_sequence % SEQUENCES);
        Request {
            kind,
            sequence,
            session: session.map(|(own, _)| own),
            bytes: wire::message(kind, session.map(|(_, theirs)| theirs), sequence, &ies.0),
            sent: 0,
            due: Time(0),
        }
    }

    /// `session` is the node's SEID and the peer's.
    pub fn push(&mut self, kind: MsgType, session: Option<(Seid, u64)>, ies: &Writer) {
        let request = self.number(kind, session, ies);
        self.waiting_bytes += request.bytes.len();
        self.waiting.push_back(request);
    }

    /// Sends a session's usage report at `due`.
    pub fn push_usage(&mut self, (own, theirs): (Seid, u64), report: &Report, due: Time) {
        let (kind, sequence) = (MsgType::SessionReportRequest, report.sequence);
        self.usage_in_flight.push(Request {
            kind,
            sequence,
            session: Some(own),
            bytes: wire::message(kind, Some(theirs), sequence, &report.ies),
            sent: 0,
            due,
        });
    }

    /// How many more usage reports may be sent. One that is overdue leaves the window, so that a
    /// peer which ignores some sessions still hears of the others.
    pub fn room_for_usage(&self, attempts: u8) -> usize {
        let all = &self.usage_in_flight;
        let recent = all.iter().filter(|own| own.sent <= attempts.into()).count();
        let room = limits::WINDOW.saturating_sub(recent);
        room.min(limits::UNANSWERED_USAGE.saturating_sub(all.len()))
            * usize::from(self.is_reachable)
    }

    /// The next session in turn that has no usage report on its way.
    pub fn next_reporting(&mut self) -> Option<Seid> {
        loop {
            let later = self.reporting.range(self.last_served + 1..).next();
            let seid = *later.or(self.reporting.first())?;
            self.reporting.remove(&seid);
            self.last_served = seid;
            if !(self.usage_in_flight.iter()).any(|own| own.session == Some(seid)) {
                return Some(seid);
            }
        }
    }

    /// Keeps the usage reports for which `holds` is true of the SEID and the sequence number.
    pub fn retain_usage(&mut self, holds: impl Fn(Seid, u32) -> bool) {
        (self.usage_in_flight).retain(|own| own.session.is_some_and(|id| holds(id, own.sequence)));
    }

    /// Whether a peer that answers has yet to get or to acknowledge a report.
    pub fn awaits_answers(&self, with_unsent_usage: bool) -> bool {
        let has_unsent =
            !self.waiting.is_empty() || with_unsent_usage && !self.reporting.is_empty();
        self.is_reachable && (has_unsent || !self.usage_in_flight.is_empty())
    }

    /// Gives up what has had its last attempt. Says whether the peer has just become unreachable.
    pub fn expire(&mut self, now: Time, attempts: u8, counts: &mut Counts) -> bool {
        let was_reachable = self.is_reachable;
        let has_failed = |own: &mut Request| own.due <= now && own.sent >= attempts.into();
        for failed in self.in_flight.extract_if(.., has_failed) {
            match failed.is_heartbeat() {
                true => self.is_reachable = false,
                false => counts.add(Count::ReportsLost),
            }
        }
        was_reachable && !self.is_reachable
    }

    /// Moves what may now be sent into the window. `heartbeat` has the IEs of one.
    pub fn admit(&mut self, now: Time, settings: &Settings, heartbeat: &Writer) {
        if self.next_heartbeat <= now {
            self.next_heartbeat = now + settings.heartbeat_interval;
            if !self.in_flight.iter().any(Request::is_heartbeat) {
                let request = self.number(MsgType::HeartbeatRequest, None, heartbeat);
                self.in_flight.push(request);
            }
        }
        while self.is_reachable
            && self.in_flight.len() < limits::WINDOW
            && let Some(request) = self.waiting.pop_front()
        {
            self.waiting_bytes -= request.bytes.len();
            self.in_flight.push(request);
        }
    }

    /// Sends what is due along the association's path, and says when there is next something to do.
    pub fn transmit(
        &mut self,
        now: Time,
        (path, settings): (Path, &Settings),
        outbox: &mut Vec<Datagram>,
        counts: &mut Counts,
    ) -> Time {
        // §4.2.2 sends requests to port 8805, but a peer may listen only where it sends from. Until
        // it has answered, the two take turns.
        let standard = SocketAddr::new(path.remote.ip(), PORT);
        let other = if standard == path.local {
            path.remote.port()
        } else {
            PORT
        };
        let ports = [path.remote.port(), other].map(|port| self.port.unwrap_or(port));
        let mut next = self.next_heartbeat;
        for request in self.in_flight.iter_mut().chain(&mut self.usage_in_flight) {
            if request.due <= now {
                match request.sent {
                    0 if request.is_heartbeat() => {}
                    0 => counts.add(Count::ReportsSent),
                    _ => counts.add(Count::Retransmissions),
                }
                let (mut path, bytes) = (path, request.bytes.clone());
                path.remote.set_port(ports[request.sent as usize % 2]);
                outbox.push(Datagram { path, bytes });
                (request.sent, request.due) = (request.sent + 1, now + settings.timeout);
            }
            next = next.min(request.due);
        }
        next
    }

    /// Takes out the request that a response from this port answers.
    pub fn answered(&mut self, response: MsgType, sequence: u32, port: u16) -> Option<Request> {
        let open = match sequence < SEQUENCES {
            true => &mut self.usage_in_flight,
            false => &mut self.in_flight,
        };
        let answers = |own: &Request| own.sequence == sequence && own.kind.response() == response;
        let request = open.remove(open.iter().position(answers)?);
        self.port = Some(port);
        Some(request)
    }
}
