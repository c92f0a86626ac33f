//! What makes the node report: a session's counters and timers, and the data plane's events.

use std::net::IpAddr;

use pipeline_spec::{Event, RuleId, Time};

use super::Pfcp;
use crate::counts::Count;
use crate::rules::{FarAction, Urr, find};
use crate::sessions::Session;
use crate::wire::{IeType, Writer};
use crate::{Plane, seid_of};

/// The Report Type (TS 29.244 §8.2.21).
const DOWNLINK_DATA: u8 = 1;
const ERROR_INDICATION: u8 = 4;
const INACTIVITY: u8 = 8;

/// How many sessions are polled between two batches of requests.
const POLLS_AT_ONCE: usize = 512;

impl Pfcp {
    pub(super) fn poll_sessions(&mut self, plane: &mut Plane) {
        for _ in 0..POLLS_AT_ONCE {
            match self.sessions.take_due(plane.now) {
                None => break,
                // Its time is over, so its record is removed.
                Some(session) if session.is_deleted() => session.store(plane),
                Some(mut session) => {
                    self.poll(plane, &mut session);
                    self.keep(plane.now, session);
                }
            }
        }
    }

    fn poll(&mut self, plane: &mut Plane, session: &mut Session) {
        let now = plane.now;
        session.measure(plane);
        session.polling.update_rate(now);
        let urrs = &mut session.rules.urrs;
        let blocked = |urrs: &[Urr]| urrs.iter().filter(|urr| urr.count.is_blocked).count();
        let before = blocked(urrs);
        urrs.iter_mut().for_each(|urr| urr.check_triggers(now));
        if blocked(urrs) != before {
            self.reinstall(plane, session);
            session.store(plane);
        }
        let checkpoint = plane.core.usage.checkpoints.interval;
        if (session.polling).has_old_times(now, &session.rules, checkpoint, self.sessions.len()) {
            session.store(plane);
        }
        if let Some((_, pdr)) = session.polling.paging.take_if(|(at, _)| *at <= now) {
            self.report_downlink_data(session, pdr);
        }
        if (session.polling).has_become_inactive(now, session.rules.inactivity) {
            self.report(session, INACTIVITY, |ies| ies);
        }
    }

    fn report(&mut self, session: &Session, kind: u8, add: impl Fn(&mut Writer) -> &mut Writer) {
        let (seids, mut ies) = ((session.seid, session.remote_seid), Writer::default());
        add(ies.ie(IeType::ReportType, &[kind]));
        if !self.peers.report(session.peer, Some(seids), &ies) {
            self.counts.add(Count::ReportsLost);
        }
    }

    fn report_downlink_data(&mut self, session: &Session, pdr: RuleId) {
        let (rules, notifies) = (&session.rules, FarAction::Buffer { notify: true });
        let pdr = find(&rules.pdrs, pdr.0);
        let Some(pdr) = pdr.filter(|pdr| {
            rules
                .acting_far(pdr)
                .is_some_and(|far| far.action == notifies)
        }) else {
            return;
        };
        self.report(session, DOWNLINK_DATA, |ies| {
            ies.with(IeType::DownlinkDataReport, |report| {
                report.ie(IeType::PdrId, &pdr.id.to_be_bytes());
                // It has the QFI and no paging policy value, which Open5GS would refuse.
                match rules.qfi(pdr) {
                    Some(qfi) => report.ie(IeType::DownlinkDataServiceInformation, &[2, qfi]),
                    None => report,
                }
            })
        });
    }

    /// Takes an event of the data plane, if it is about PFCP's sessions or about all sessions.
    pub fn notice(&mut self, now: Time, event: &Event) {
        let id = match *event {
            Event::PathFailed { peer } => return self.report_path(peer, false),
            Event::PathRestored { peer } => return self.report_path(peer, true),
            Event::Packet {
                session,
                rule,
                ref bytes,
            } if seid_of(session).is_some() => return self.send_gtpu(session, rule, bytes),
            Event::DownlinkData { session, .. } | Event::ErrorIndication { session, .. } => session,
            _ => return,
        };
        let Some(mut session) = seid_of(id).and_then(|seid| self.sessions.take(seid)) else {
            return;
        };
        match *event {
            _ if session.is_deleted() => {}
            Event::DownlinkData { rule, .. } => match session.rules.paging_delay(rule.0) {
                Some(delay) => _ = session.polling.paging.get_or_insert((now + delay, rule)),
                None => self.report_downlink_data(&session, rule),
            },
            Event::ErrorIndication { peer, teid, .. } => {
                self.report(&session, ERROR_INDICATION, |ies| {
                    ies.with(IeType::ErrorIndicationReport, |own| {
                        own.fteid(teid, &[peer])
                    })
                });
            }
            _ => {}
        }
        self.keep(now, session);
    }

    /// Tells every control plane that a GTP-U peer has stopped answering, or answers again.
    fn report_path(&mut self, address: IpAddr, is_up: bool) {
        let (kind, report) = match is_up {
            false => (1, IeType::UserPlanePathFailureReport),
            true => (2, IeType::UserPlanePathRecoveryReport),
        };
        let family = if address.is_ipv4() { 2 } else { 1 };
        let all = self.peers.associations.iter();
        for (peer, path) in Vec::from_iter(all.map(|(&peer, own)| (peer, own.path))) {
            let mut ies = Writer::default();
            (ies.node_id(&self.settings.node_id(path))).ie(IeType::NodeReportType, &[kind]);
            ies.with(report, |report| {
                report.with(IeType::RemoteGtpuPeer, |ie| {
                    ie.bytes(&[family]).address(address)
                })
            });
            if !self.peers.report(peer, None, &ies) {
                self.counts.add(Count::ReportsLost);
            }
        }
    }
}
